"""The coefficients of the controls that a linear model has partialled out, and their standard errors.

With the controls' moments `f_w` and the instruments' `f_z`, they set `f_w - B f_z` to zero. B is zero for 2SLS, LIML,
Fuller and USSIV. For efficient GMM it is `G_wz G_zz^-1`, which gives GMM on all the moments together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._design.bases import side_by_side
from .._moments.residuals import LinearResiduals
from .._summaries.moment_source import MomentSource
from .._types import Array
from .gmm import Estimate


def partialled_controls(estimate: Estimate) -> list[tuple[str, float, float]]:
    """Each independent control's name, estimate and variance."""
    names, values, to_terms, variance, _ = _in_orthonormal_basis(estimate)
    return list(zip(names, values, np.einsum("ij,ij->i", to_terms @ variance, to_terms), strict=True))


def with_controls(estimate: Estimate, terms: Sequence[str]) -> Estimate:
    """Return the estimate with some controls' coefficients after the parameters."""
    names, values, to_terms, variance, with_params = _in_orthonormal_basis(estimate)
    chosen = [names.index(term) for term in terms]
    own, cross = to_terms[chosen] @ variance @ to_terms[chosen].T, to_terms[chosen] @ with_params
    covariance = np.block([[estimate.covariance, cross.T], [cross, own]])
    return replace(estimate, params=np.r_[estimate.params, values[chosen]], covariance=covariance, on_bound=None)


def _in_orthonormal_basis(estimate: Estimate) -> tuple[list[str], Array, Array, Array, Array]:
    """Return the terms' names and estimates, and the matrix that gives those from the coefficients of a basis.

    Then come the covariance of these coefficients, and their covariance with the parameters.
    """
    source = estimate.source
    assert isinstance(source, MomentSource) and isinstance(source.residuals, LinearResiduals)
    sample, whole = source.samples.whole, source.samples.designs.design
    design, count = sample.design, sample.design.controls.size
    if not count:
        return [], np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.empty((0, len(estimate.params)))
    columns, both = source.residuals.columns[:, :, 0], side_by_side(design.controls, design.instruments)
    weighted = columns[..., design.rows] * (1 if design.root_weights is None else design.root_weights)
    means, left = both.means(weighted)[0].T, design.partial_out(weighted)[0]

    def covariance(params: Array, shift: Array) -> Array:
        errors = (np.r_[1, -params] @ left + design.controls.fitted(shift[None])[0])[None, None]
        return np.asarray(sample.blocks(errors, errors, sample.covariance.centered, both)[0, 0, 0])

    combine = np.eye(count, both.size)
    if estimate.weighted_at is not None:
        first = covariance(estimate.weighted_at, np.zeros(count))
        combine[:, count:] = -np.linalg.solve(first[count:, count:], first[count:, :count]).T
    moments = means @ np.r_[1, -estimate.params]
    coefficients, slopes = combine @ moments, combine @ means[:, 1:]
    spread = combine @ covariance(estimate.params, moments[:count] - coefficients)
    spread *= sample.covariance.variance_factor(len(estimate.params)) / sample.n
    with_params = -spread[:, count:] @ estimate.influence - slopes @ estimate.covariance
    cross = spread[:, count:] @ estimate.influence @ slopes.T
    variance = spread @ combine.T + cross.T - with_params @ slopes.T
    kept = np.flatnonzero(design.independent[: whole.controls])
    to_terms = design.transform[kept, :count]
    return [whole.names[j] for j in kept], to_terms @ coefficients, to_terms, variance, with_params
