"""The `Fit` and `Diagnostics` results, which are built here from estimates and first-stage statistics."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .._errors import listing, warn
from .._estimation.gmm import Estimate, Estimator
from .._estimation.registry import EstimatorChoice
from .._estimation.strength import FirstStage, cragg_donald_by_projection
from .._methods.rank import NO_SAMPLING_ERROR, rank_roots
from .._notes import aside
from .._reports import notes
from .._reports.base import ByLevel, ByName, Deferred, Provenance, by_name
from .._reports.results import Diagnostics, Fit, JTest
from .._search.invertible import redundant_sums
from .._sources.jackknife import jackknife_of, why_no_jackknife
from .._sources.source import Source
from .._types import Array

# A bias above this in the jackknife F gets a note. That F has a standard deviation of one when the instruments are
# irrelevant.
_MISLEADING_BIAS = 0.5
# If standard errors are too small by this share, a 95% Wald interval covers about 91% of the time.
_TOLERABLE_SHORTFALL = 0.13
# With this number of instruments for each of the covariance's degrees of freedom, irrelevant instruments give a robust
# F of 1.5 or more.
_CROWDED = 1 / 3
# A 5% test whose true size is below this has little power against any misspecification.
_HARDLY_REJECTS = 0.01

ControlsOf = Callable[[], list[tuple[str, float, float]]]
"""A function that returns each control's name, estimate and variance."""


def fit_result(
    choice: EstimatorChoice,
    estimate: Estimate,
    names: tuple[str, ...],
    controls: ControlsOf,
    provenance: Provenance,
    general: list[str],
    has_panel_lags: bool,
) -> Fit:
    """Return the `Fit` for an estimate, with its J test and its notes.

    `names` are those of the leading parameters, which are the user's own. `general` are further notes to attach.
    """
    source = estimate.source
    own = slice(len(names))
    df = source.moments - len(source.space)
    calibration = source.covariance().calibration
    on_bound = () if estimate.on_bound is None else tuple(np.array(names)[estimate.on_bound[own]].tolist())
    remarks = []
    if on_bound:
        remarks.append(
            f"The estimate of {listing(on_bound)} lies on a bound, so it is not an interior optimum, and the "
            "standard errors and the J test do not apply. Widen the bounds, or rely on the robust sets."
        )
        warn(remarks[0])
        if np.isnan(estimate.covariance).any():
            remarks.append(
                "The standard errors are NaN: at the estimate, the Jacobian is singular or the fit is exact."
            )
    j_test = None
    statistic = estimate.j_statistic
    if statistic is not None:
        j_test = JTest(statistic, calibration.j_pvalue(statistic, df) if df else np.nan, df)
    elif df and not choice.uses_split and (covariance := source.covariance()).inverse_problem(source.moments):
        remarks.append(f"There is no J test: {covariance.describe_sample()} are too few for {source.moments} moments.")
    elif df and not choice.uses_split and redundant_sums(source):
        remarks.append("There is no J test: some moments repeat others once they are summed within clusters.")
    factor, dof = calibration.of_estimate(df, None if estimate.weighted_at is None else statistic)
    if estimate.weighted_at is not None and dof is None:
        remarks += _noisy_weights(source, df, has_panel_lags)
    variances = factor * estimate.covariance[own, own]

    if (np.diag(variances) < 0).any():
        remarks.append(_negative_variance(np.array(names)[np.diag(variances) < 0], source))

    def control_rows() -> list[tuple[str, float, float]]:
        rows = controls()
        if negative := [term for term, _, variance in rows if variance < 0]:
            warn(_negative_variance(negative, source))
        return [(term, float(x), float(_root(factor * variance))) for term, x, variance in rows]

    return Fit(
        estimator=choice.name,
        params=by_name(names, estimate.params[own]),
        std_errors=by_name(names, _root(np.diag(variances))),
        covariance=ByName((row, by_name(names, values)) for row, values in zip(names, variances, strict=True)),
        j_test=j_test,
        on_bound=on_bound,
        provenance=provenance,
        notes=(*remarks, *general),
        dof=dof,
        _controls=Deferred(control_rows),
    )


def with_least_s(fit: Fit, declared: Estimator, corrected: Estimator | None) -> Fit:
    """Return the fit with the minimum of S as its J statistic.

    Where the prices of risk are weakly identified, the two-step objective rejects a true model in most samples. Skewed
    moments inflate a centred S, so S comes from the estimator with the `declared` covariance. If S could hardly ever
    reject with that covariance, the estimator that is `corrected` for small samples takes its place, if the fit has
    one.
    """
    assert fit.j_test is not None
    df = fit.j_test.df
    estimator = declared
    remarks = []
    covariance = declared.source.covariance()
    if covariance.true_size(df, 0.05) < _HARDLY_REJECTS:
        estimator = corrected or declared
        remarks = [] if corrected else [notes.j_lacks_power(declared.source.moments, covariance.describe_sample())]
    with np.errstate(all="ignore"):
        statistic = estimator.least_s
    used = estimator.source.covariance()
    j_test = JTest(statistic, used.calibration.j_pvalue(statistic, df), df)
    return replace(fit, j_test=j_test, notes=(*fit.notes, *remarks, notes.j_is_least_s(used.centered)))


def _noisy_weights(source: Source, overidentified: int, has_panel_lags: bool) -> list[str]:
    """Return a note if standard errors that take the estimated weights as known are much too small.

    With Gaussian moments, q overidentifying restrictions and a covariance of d degrees of freedom, the estimate's true
    variance is larger by a factor of about d / (d - q), and its estimated variance is smaller by the same factor.
    """
    covariance = source.covariance()
    share = overidentified / covariance.degrees_of_freedom
    if covariance.kronecker or share <= _TOLERABLE_SHORTFALL:
        return []
    return [notes.noisy_weights(overidentified, covariance.describe_sample(), share, has_panel_lags)]


def _root(variance: Array | float) -> Array:
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def _negative_variance(names: Iterable[str], source: Source) -> str:
    return (
        f"The standard error of {listing(names, 5)} is NaN, since its estimated variance is negative."
        + source.covariance().singular_hint()
    )


def first_stage_of(source: Source) -> FirstStage | None:
    equation = source.linear_equation
    return None if equation is None else FirstStage(equation)


def single_instrument(source: Source) -> tuple[str, float] | None:
    """Return the regressor's name and its first-stage F if there is one regressor and one instrument, or else None."""
    stage = first_stage_of(source) if source.moments == 1 else None
    return None if stage is None else (source.space.names[0], stage.first_stage_f(0))


def diagnose_vast(source: Source, provenance: Provenance) -> Diagnostics:
    """Return the one first-stage statistic that needs no covariance matrix of the instruments."""
    assert source.linear_equation is not None
    note = (
        "The instruments are too many for a robust first-stage F. With so many, an F near one can still be informative."
    )
    return Diagnostics(provenance, (note,), cragg_donald_f=cragg_donald_by_projection(source.linear_equation))


def diagnose(source: Source, estimator: Estimator, provenance: Provenance) -> Diagnostics:
    """Return the first-stage statistics of a single linear equation, or the rank F of any other model.

    `source` is the one that tests use, in which the controls are partialled out.
    """
    if (stage := first_stage_of(source)) is not None:
        each = range(len(source.space.names))
        found = Diagnostics(
            provenance,
            first_stage_f=by_name(source.space.names, map(stage.first_stage_f, each)),
            conditional_f=by_name(source.space.names, map(stage.conditional_f, each)),
            cragg_donald_f=stage.cragg_donald_f(),
            kleibergen_paap_f=stage.kleibergen_paap_f(),
            effective_f=stage.effective_f(),
            effective_f_critical_values=ByLevel(stage.effective_f_critical_values().items()),
            jackknife_f=None if why_no_jackknife(source) else jackknife_of(source).first_stage_f,
        )
        values = [*found.first_stage_f.values(), *found.conditional_f.values(), found.kleibergen_paap_f or 0]
        remarks = [f"A first-stage F is undefined (NaN): {stage.why_undefined()}"] if np.isnan(values).any() else []
        covariance = source.covariance()
        is_crowded = not covariance.kronecker and source.moments > _CROWDED * covariance.degrees_of_freedom
        if is_crowded and not np.isnan(values).all():
            remarks.append(notes.inflated_f(source.moments, covariance.describe_sample()))
        if np.isnan(found.cragg_donald_f or 0):
            remarks.append("Another F is NaN: with the controls partialled out, the regressors are linearly dependent.")
        if found._prints_jackknife_f and np.isnan(found.jackknife_f or 0):
            remarks.append("The jackknife F is undefined (NaN): its estimated variance is not positive.")
        elif found._prints_jackknife_f and (bias := jackknife_of(source).bias) > _MISLEADING_BIAS:
            remarks.append(
                f"The jackknife F is too large by about {bias:.1f}, since the controls and fixed effects are many "
                "for the rows. Do not compare it with 4.14."
            )
        return replace(found, notes=tuple(remarks))
    with np.errstate(all="ignore"):
        stats = estimator.at(estimator.two_step().params)
        rank = rank_roots(stats, stats.adjusted_jacobian())[0, 0] / source.moments
    remark: str = aside(
        "The rank F has no critical value. It is taken at the two-step estimate, which may itself mislead."
    )
    if np.isnan(rank):
        remark = (
            "The rank F is undefined (NaN): at the two-step estimate, the moments' centred covariance is singular, "
            "or a combination of the derivatives is zero in every row."
        )
    elif rank > NO_SAMPLING_ERROR:
        rank = np.inf
        remark = (
            "The rank F is infinite only because the moments' derivatives have no sampling error. It then says "
            "nothing about the strength of identification; the widths of the robust sets do."
        )
    return Diagnostics(provenance, (remark,), rank_f=float(rank))
