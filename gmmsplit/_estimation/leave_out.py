"""UJIVE and FEJIV, whose instruments leave out each row's or cluster's own first-stage error.

Their standard errors allow for many instruments, for clusters, and for effects that differ across instruments. The
letters are those of `_leave_out/operator.py`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._errors import NumericalError
from .._leave_out.requirements import check_leaving_out
from .._notes import detail
from .._types import Array
from .gmm import Estimate, Estimator

if TYPE_CHECKING:  # This module imports SciPy's sparse graphs, which other estimators do not need.
    from .._leave_out.design import LeaveOutDesign

# If the condition number exceeds this, fewer than four digits of the estimate are right.
_LARGEST_CONDITION = 1e12
# With standard errors that are too small by this share, a 5% Wald test rejects 7% of true nulls.
_TOLERABLE_SHORTFALL = 0.08
# A warning is given if the controls' part of the outcome moves UJIVE by this many standard errors.
_LARGE_MOVE = 0.5
_ABOUT_ERRORS = "The standard errors allow for heteroskedasticity, many instruments, and effects that differ."


def fejiv(estimator: Estimator) -> Estimate:
    """Return Chao, Swanson and Woutersen's estimate `(X'AX)^-1 X'Ay`, with the variance of the leave-out score."""
    from .._leave_out.design import leave_out_design
    from .._leave_out.score import linear_sums

    check_leaving_out(estimator.source, "FEJIV")
    design = leave_out_design(estimator.source)
    sums = linear_sums(estimator.source)
    bread = _inverse(sums.products[0, 1:, 1:], "FEJIV")
    t = bread @ sums.products[0, 1:, 0]
    variance = sums.parts(t[None], np.zeros(1, dtype=int)).variance()[0]
    from_t = np.linalg.inv(sums.to_t[0])
    covariance = from_t @ bread @ variance @ (from_t @ bread).T
    found = _estimate(estimator, design, sums.instruments[0], sums.centre[0] + from_t @ t, covariance)
    return replace(found, cautions=(*design.cautions(), *design.diagonal_cautions()))


def ujive(estimator: Estimator) -> Estimate:
    """Return Kolesár's estimate, with the instruments `(H - DM) X`, as R's ManyIV computes it for independent rows.

    Those instruments are orthogonal to the controls only on average, so y and X enter as they are.
    """
    from .._leave_out.design import leave_out_design
    from .._leave_out.score import linear_columns

    check_leaving_out(estimator.source, "UJIVE")
    design = leave_out_design(estimator.source)
    design.check_diagonal()
    operator = design.operator
    blocks = operator.blocks
    (columns,) = linear_columns(estimator.source)
    raw = design.weighted(columns).T
    partialled = design.partialled(columns[None])[0].T
    first_stage_errors = operator.residuals(partialled[:, 1:])
    instruments = partialled[:, 1:] - first_stage_errors - blocks.times(operator.ujive_blocks, first_stage_errors)
    lengths = np.linalg.norm(partialled[:, 1:], axis=0)
    scales = np.outer(lengths, lengths)
    bread = _inverse(instruments.T @ raw[:, 1:] / scales, "UJIVE") / scales
    params = bread @ instruments.T @ raw[:, 0]

    weights = np.r_[1, -params][:, None]
    errors = partialled @ weights
    left_out = blocks.times(blocks.pattern.transposed(operator.ujive_blocks), raw @ weights)
    fitted_errors = errors - operator.residuals(errors + left_out)
    by_row = (instruments * errors + first_stage_errors * fitted_errors).T
    terms, restored = (bread @ design.cluster_sums(each) for each in (by_row, by_row * design.inflation))
    if estimator.source.covariance().small_sample:
        terms = restored
    on_rows = design.sample.partial_out(design.by_row(instruments.T)[None])[0]
    found = _estimate(estimator, design, on_rows, params, terms @ terms.T)

    cautions = design.cautions()
    std_errors = np.linalg.norm(terms, axis=1)
    if (shortfall := np.max(1 - std_errors / np.linalg.norm(restored, axis=1))) > _TOLERABLE_SHORTFALL:
        cautions.append(
            f"UJIVE's standard errors are too small by about {shortfall:.0%}, since the controls and effects are many "
            "for the rows. small_sample=True corrects them, and FEJIV's need no correction."
        )
    # The controls' part of the residual is noise, which the standard errors allow for.
    if np.max(np.abs(bread @ instruments.T @ errors[:, 0]) / std_errors) > _LARGE_MOVE:
        cautions.append(
            "UJIVE depends on the outcome's mean and on its fixed effects, and here they move it by over half a "
            "standard error. FEJIV does not depend on them."
        )
    return replace(found, cautions=tuple(cautions))


def _inverse(matrix: Array, name: str) -> Array:
    """Invert the products of the instruments and the regressors, where the regressors have unit length."""
    if not np.isfinite(matrix).all() or not np.linalg.svd(matrix, compute_uv=False)[-1] * _LARGEST_CONDITION > 1:
        raise NumericalError(f"{name} is undefined: the fitted regressors are unrelated to the actual ones.")
    return np.linalg.inv(matrix)


def _estimate(
    estimator: Estimator, design: "LeaveOutDesign", instruments: Array, params: Array, covariance: Array
) -> Estimate:
    """Return the estimate on the exactly identified model with these instruments, from which the controls come."""
    if not (np.diag(covariance) > 0).all():
        raise NumericalError("The estimate has no standard errors: no two rows or clusters share an instrument.")
    source = estimator.source
    narrow = source.with_instruments(instruments[None], source.covariance().small_sample)
    return replace(
        Estimator(narrow).report(params, None),
        covariance=covariance,
        j_statistic=None,
        notes=(detail(_ABOUT_ERRORS), *design.details()),
        cautions=tuple(design.cautions()),
    )
