"""From a prepared model to its estimates and diagnostics."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import _limits
from .._build.prepared import Prepared
from .._errors import GmmsplitWarning, SpecificationError, warn
from .._estimation.controls import with_controls
from .._estimation.gmm import Estimator
from .._estimation.registry import find_estimator
from .._numerics.parallel import Runner
from .._reports import notes
from .._reports.results import Diagnostics, Fit
from .._sources.moment_source import MomentSource
from .._sources.source import no_jacobian
from .estimates import diagnose, diagnose_vast, fit_result, single_instrument, with_least_s
from .guard import Guard


def why_no_estimate(model: Prepared) -> str:
    cause = no_jacobian(model.sources.full.jumps)
    return f"Standard errors and diagnostics need a Jacobian. {cause} The S set applies."


def estimator_of(model: Prepared, small_sample: bool = False) -> Estimator:
    """Return the model's estimator, which is cached so that later calls reuse its first step."""
    source = model.estimation.source()
    return source.store.get(
        (Estimator, bool(small_sample)),
        lambda: _estimator_on(model, source.for_small_sample() if small_sample else source),
    )


def _estimator_on(model: Prepared, source: MomentSource) -> Estimator:
    if source.jumps:
        raise SpecificationError(why_no_estimate(model))
    return Estimator(source, model.sources.tested.anchors)


def fit(
    guard: Guard,
    estimator: object,
    small_sample: bool = False,
    n_jobs: int = 1,
    progress: bool = False,
    controls: Sequence[str] = (),
) -> Fit:
    """Return the fit. The coefficients of any `controls` follow the parameters, and are in their covariance."""
    model = guard.prepared
    estimation = model.estimation
    names = (*model.declared, *controls)
    if estimation.panel is not None:
        _warn_of_doubts(model)
        found = estimation.panel().fit(estimator, names, model.provenance(False), small_sample)
        return replace(found, notes=(*found.notes, *model.doubts.all), _specification=model.specification)

    choice = find_estimator(estimator, estimation.choices)
    with Runner(n_jobs, progress, "Estimating"), np.errstate(all="ignore"):
        estimate = choice.run(estimator_of(model, small_sample))
    guard.confirm(model.declared, estimate.params[None, : len(model.declared)])
    if estimate.cautions is None:
        _warn_of_doubts(model)
        doubts = model.doubts.all
    else:
        doubts = [*estimate.cautions, *model.doubts.about_rows]
        for caution in estimate.cautions:
            warn(caution)
    found = fit_result(
        choice,
        with_controls(estimate, controls) if controls else estimate,
        names,
        guard.later(partial(estimation.controls_of, estimate)),
        model.provenance(choice.uses_split, small_sample, not choice.has_own_variance),
        [*doubts, *estimate.notes, *estimation.notes(choice)],
        estimation.has_panel_lags,
    )
    if model.sources.tested.anchors and found.j_test is not None and found.j_test.df:
        found = with_least_s(found, estimator_of(model), estimator_of(model, True) if small_sample else None)
    single = single_instrument(model.sources.tested) if choice.is_plain_iv else None
    return replace(found, _single_instrument=single, _specification=model.specification)


def quiet_fit(model: Prepared, estimator: str) -> Fit:
    """Return a fit that the user has not asked for, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GmmsplitWarning)
        return fit(Guard(model), estimator)


def _warn_of_doubts(model: Prepared) -> None:
    """Warn if the moments are biased, or their covariance is poorly estimated.

    These are warnings as well as notes, because an interval that is taken from a fit does not carry the fit's notes.
    """
    for doubt in model.doubts.biases + model.doubts.thin_covariance:
        warn(doubt)


def diagnostics(model: Prepared, estimator: object = None) -> Diagnostics:
    """Return the model's diagnostics. Only those of a dynamic panel depend on the `estimator`."""
    if model.sources.tested.whole.design.is_vast:
        return diagnose_vast(model.sources.tested, model.provenance(False))
    estimated = model.estimation.source()
    # The rank F needs the covariance of all the derivatives, which is too large with many coefficients among them.
    is_wide = len(estimated.space) * estimated.moments > _limits.MOMENTS and estimated is not model.sources.full
    for_rank = _estimator_on(model, model.sources.full) if is_wide else estimator_of(model)
    found = diagnose(model.sources.tested, for_rank, model.provenance(False))
    if model.estimation.panel is not None:
        # These three are left out: the Cragg-Donald F assumes independent errors, and the effective F and its critical
        # values concern the bias of 2SLS.
        no_values = Diagnostics.effective_f_critical_values
        found = replace(found, cragg_donald_f=None, effective_f=None, effective_f_critical_values=no_values)
        found = model.estimation.panel().with_tests(found, estimator)
    return replace(found, notes=(*found.notes, *model.doubts.thin_covariance))


def summary_diagnostics(model: Prepared, estimator: object, small_sample: bool) -> Diagnostics:
    """Return the diagnostics for a summary.

    With `small_sample`, the small-sample covariance stands in where a two-way covariance leaves an F undefined.
    """
    found = diagnostics(model, estimator)
    if small_sample and model.sources.tested.covariance().can_be_indefinite and np.isnan(found.kleibergen_paap_f or 0):
        found = diagnose(model.small_sample_source, estimator_of(model), model.provenance(False, True))
        return replace(found, notes=(notes.F_FALLBACK, *found.notes, *model.doubts.thin_covariance))
    return found


def correction_of(model: Prepared, estimator: object, small_sample: bool) -> str:
    """Return the name of what corrects the standard errors, if anything does."""
    if model.estimation.panel is None:
        return "small-sample corrections" if small_sample else ""
    return "Windmeijer's correction" if find_estimator(estimator, model.estimation.choices).keeps_first_step else ""
