"""The coefficients of the controls that a linear model has partialled out, and their standard errors.

With the controls' moments `f_w` and the instruments' `f_z`, the coefficients set `f_w - B f_z` to zero. B is zero for
2SLS, LIML, Fuller and USSIV. For efficient GMM it is `G_wz G_zz^-1`, which gives GMM on all the moments together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._covariances.base import Form
from .._design.bases import side_by_side
from .._types import Array
from .gmm import Estimate


def partialled_controls(estimate: Estimate) -> list[tuple[str, float, float]]:
    """Return the name, estimate and variance of each control that is not redundant."""
    names, values, covariance = _beside_parameters(estimate)
    return list(zip(names, values, np.diag(covariance)[len(estimate.params) :], strict=True))


def with_controls(estimate: Estimate, terms: Sequence[str]) -> Estimate:
    """Return the estimate with some controls' coefficients after the parameters."""
    _, values, covariance = _beside_parameters(estimate, terms)
    return replace(estimate, params=np.r_[estimate.params, values], covariance=covariance, on_bound=None)


def _beside_parameters(estimate: Estimate, terms: Sequence[str] | None = None) -> tuple[list[str], Array, Array]:
    """Return the controls' names and estimates, and the joint covariance of the parameters and those controls.

    `terms` selects the controls. The default is every control that is not redundant.
    """
    source = estimate.source
    assert source.linear_equation is not None
    sample = source.whole
    whole = source.samples.design
    design = sample.design.formed
    count = sample.design.controls.size
    if not count:
        return [], np.empty(0), estimate.covariance
    columns = source.linear_equation.columns
    both = side_by_side(design.controls, design.instruments)
    weighted = columns[..., design.rows] * (1 if design.root_weights is None else design.root_weights)
    means = both.means(weighted)[0].T
    left = design.partial_out(weighted)[0]
    factor = sample.covariance.variance_factor(len(estimate.params)) / sample.n

    def covariance(params: Array, shift: Array, form: Form) -> Array:
        errors = (np.r_[1, -params] @ left + design.controls.fitted(shift[None])[0])[None, None]
        return np.asarray(sample.blocks(errors, errors, form, both)[0, 0, 0])

    combine = np.eye(count, both.size)
    if estimate.weighted_at is not None:
        first = covariance(estimate.weighted_at, np.zeros(count), sample.covariance.centered)
        combine[:, count:] = -np.linalg.solve(first[count:, count:], first[count:, :count]).T
    moments = means @ np.r_[1, -estimate.params]
    coefficients = combine @ moments
    slopes = combine @ means[:, 1:]
    positions = {whole.names[j]: j for j in np.flatnonzero(design.independent[: whole.controls])}
    names = list(positions if terms is None else terms)
    to_terms = design.transform[[positions[name] for name in names], :count]

    def joint(form: Form) -> Array:
        own = estimate.covariance
        # The estimate's own covariance has already combined the forms of a two-way covariance, so it is computed again
        # in this one form.
        if sample.covariance.counts_cells_twice:
            of_moments = covariance(estimate.params, np.zeros(count), form)[count:, count:]
            own = factor * estimate.influence.T @ of_moments @ estimate.influence
        spread = factor * combine @ covariance(estimate.params, moments[:count] - coefficients, form)
        through_params = spread[:, count:] @ estimate.influence
        with_params = -through_params - slopes @ own
        variance = spread @ combine.T + slopes @ through_params.T - with_params @ slopes.T
        cross = to_terms @ with_params
        return np.block([[own, cross.T], [cross, to_terms @ variance @ to_terms.T]])

    return names, to_terms @ coefficients, sample.covariance.of_estimates(joint)
