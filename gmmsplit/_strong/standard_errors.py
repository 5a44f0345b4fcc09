"""The coefficients of indices that were fitted to their own moments, and their standard errors.

A coefficient is a weighted sum `c' index` of the fitted index. Its error comes from the own moments, and from that
of the parameters' estimate, which the index follows. Both are means of some instrument times the residuals.
"""

from functools import partial

import numpy as np

from .. import _limits
from .._covariances.base import Form
from .._design.weighted import IndexDesign
from .._estimation.gmm import Estimate
from .._types import Array
from .indexed_source import IndexedSource

# Each term needs a few series as long as the data, so only this number of terms is handled at a time.
_TERMS_AT_ONCE = 20


def index_coefficients(source: IndexedSource, estimate: Estimate) -> list[tuple[str, float, float]]:
    """Return each term's name, estimate and variance. Categories are left out if they are too many to write out."""
    fit = source.fit
    moments = source.orthogonal(estimate.params[None])
    covariance = source.covariance()
    solution = moments.solution
    found: list[tuple[str, float, float]] = []
    through_estimate = -np.einsum("kp,krt->prt", estimate.influence, moments.instruments[0])
    factor = covariance.variance_factor(len(estimate.params) / source.equations) / covariance.n

    def in_form(influence: Array, form: Form) -> Array:
        return np.asarray(moments.covariance(influence, form)[0])

    for i, index in enumerate(fit.indices):
        index = index.written_out if index.width <= _limits.INDEX_TERMS else index
        weights = fit.moments.weights[fit.own[i]]
        terms = IndexDesign(index.columns, index.effects, weights)
        names = [
            term if len(fit.indices) == 1 else f"{index.name}: {term}"
            for term in np.array(index.terms)[terms.independent].tolist()
        ]
        for start in range(0, len(names), _TERMS_AT_ONCE):
            part = slice(start, start + _TERMS_AT_ONCE)
            sums = terms.transform[part] @ terms.basis * (weights / weights.sum())
            own = solution.linearized.solve(
                (sums[:, None] * np.eye(len(fit.indices))[i, :, None])[None], transposed=True
            )
            influence = np.tensordot(sums @ solution.paths[0, :, i].T, through_estimate, 1)
            influence = influence - covariance.design.n * moments.in_sample(moments.on_own_residuals(own))
            variances = factor * np.diag(covariance.of_estimates(partial(in_form, influence)))
            found += zip(names[part], sums @ solution.indices[0, i], variances, strict=True)
    return found
