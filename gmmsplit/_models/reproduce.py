"""The checks that a model, as it was read from another package's fit, reproduces that fit."""

import numpy as np

from .._build.linear import without_leverage_correction
from .._build.prepared import Prepared
from .._design.bases import side_by_side
from .._errors import NumericalError
from .._estimation.registry import find_estimator
from .._readers.fitted import EXACT, Fitted
from .._reports.base import number
from .._reports.results import Fit
from .fitting import quiet_fit

# Conventions that we do not share seldom move a standard error by more than this ratio.
_USUAL_RATIO = 1.15
# Two J statistics are the same within this share, which allows for a fit that stopped iterating early.
_SAME_CRITERION = 0.01
# Two variances are the same within this ratio, once any factors for degrees of freedom are allowed for.
_SAME_VARIANCE = 1.02
_ADVICE = (
    "It may have an option that we do not read, or its data may have changed. Declare the model with "
    "IV(formula, data) instead."
)


def reproduce(model: Prepared, fitted: Fitted, package: str) -> tuple[Fit, list[str]]:
    """Return our fit that is closest to the other package's, and a note if it differs.

    A fit that cannot be reproduced is refused.
    """
    theirs = np.array([fitted.estimates[name] for name in fitted.endogenous], dtype=float)
    misses: list[tuple[float, int, Fit]] = []
    for estimator in fitted.estimators:
        fit = quiet_fit(model, estimator)
        # Differences are measured in standard errors. One that is undefined, or that dwarfs the estimate, would be a
        # useless unit, so the unit is at most 100 times the estimate.
        scale = np.fmin(list(fit.std_errors.values()), 100 * np.abs(theirs))
        shares = np.nan_to_num(np.abs(list(fit.params.values()) - theirs) / scale, nan=np.inf)
        misses.append((shares.max(), int(shares.argmax()), fit))
        if shares.max() <= EXACT:
            break
    share, worst, fit = min(misses, key=lambda miss: miss[0])
    if share <= fitted.tolerance:
        return fit, []
    name = model.declared[worst]
    difference = (
        f"its coefficient on {name} is {number(theirs[worst], 7)}, and our {find_estimator(fit.estimator).label} "
        f"estimate is {number(fit.params[name], 7)}"
    )
    if not _has_same_criterion(model, fitted):
        raise NumericalError(f"We cannot reproduce this {package} fit: {difference}. {_ADVICE}")
    return fit, [
        f"The {package} fit updates its weights with the controls among its parameters, and we partial them out first. "
        f"So {difference}. The robust tests and sets use neither."
    ]


def _has_same_criterion(model: Prepared, fitted: Fitted) -> bool:
    """Return whether our rows and covariance give the other package's J statistic at its own coefficients.

    The controls' moments are included, as they are in that package.
    """
    if fitted.criterion is None:
        return False
    residuals = fitted.outcome.iloc[:, 0].to_numpy(dtype=float)
    for frame in (fitted.endogenous, fitted.controls):
        residuals = residuals - frame.to_numpy(dtype=float) @ [fitted.estimates[name] for name in frame]
    sample = model.sources.partialled.whole
    design = sample.design
    errors = residuals[model.rows.used][None, None]
    if design.root_weights is not None:
        errors = errors * design.root_weights
    instruments = side_by_side(design.controls, design.instruments)
    mean = instruments.means(errors)[0, 0]
    covariance = sample.blocks(errors, errors, fitted.criterion.is_centred, instruments)[0, 0, 0]
    ours = sample.n * mean @ np.linalg.lstsq(covariance, mean)[0]
    return bool(np.isclose(ours, fitted.criterion.value, rtol=_SAME_CRITERION, atol=0))


def check_standard_errors(model: Prepared, fitted: Fitted, package: str) -> None:
    """Refuse a 2SLS fit whose standard errors are not those of the covariance that was read from it.

    The coefficients cannot show a wrong cluster or kernel. For one-way clusters and independent rows, programs differ
    only in their factors for degrees of freedom.
    """
    covariance = model.sources.tested.covariance()
    is_conventional = covariance.has_independent_terms or covariance.kronecker
    if fitted.estimators != Fitted.estimators or not is_conventional or model.rows.cov._serial:
        return
    whole = model.sources.partialled.whole.design
    rows = max(len(fitted.outcome), whole.observations)
    factor = _SAME_VARIANCE * rows / max(whole.dof - 1, 1)
    if covariance.independent_clusters is not None:
        factor *= 1 + 1 / covariance.degrees_of_freedom
    fit = quiet_fit(without_leverage_correction(model), "2sls")
    for name, ours in zip(fitted.endogenous, fit.std_errors.values(), strict=True):
        theirs = fitted.std_errors[name]
        if theirs**2 > factor * ours**2 or ours**2 > factor * theirs**2:
            raise NumericalError(
                f"We cannot reproduce this {package} fit: its standard error of {name} is {number(theirs, 4)}, and "
                f"ours with its covariance ({model.rows.cov}) is {number(ours, 4)}. {_ADVICE} Or give cov= yourself."
            )


def other_errors(fit: Fit, fitted: Fitted, package: str) -> list[str]:
    """Return a note on the first standard error that differs much from the other package's."""
    for name, ours in zip(fitted.endogenous, fit.std_errors.values(), strict=True):
        theirs = fitted.std_errors[name]
        if not 1 / _USUAL_RATIO < ours / theirs < _USUAL_RATIO:
            return [
                f"The standard error of {name} is {number(theirs, 3)} in {package}, and {number(ours, 3)} in this "
                "model's plain fit(). The manual's page on coming from other programs lists our conventions."
            ]
    return []
