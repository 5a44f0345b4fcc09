"""From another package's fit to a model that is shown to reproduce it."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .._errors import GmmsplitWarning, NumericalError, SpecificationError
from .._estimation.registry import find_estimator
from .._fitted.fitted import EXACT, Fitted, Unsupported
from .._fitted.registry import package_of, read_fitted
from .._notes import detail
from .._reports.base import number
from .._reports.results import Fit
from .iv_arrays import formula_and_data
from .row_model import RowModel

# Small-sample factors seldom move a standard error by more than this ratio.
_USUAL_RATIO = 1.15

Linear = TypeVar("Linear", bound=RowModel)


def refit(declare: Callable[..., Linear], result: object, overrides: Mapping[str, Any]) -> Linear:
    """The fit is reproduced with its own options, and only then do the user's `overrides` take their place."""
    fitted, package = read_fitted(result), package_of(result)
    own = dict(fitted.options)
    if not isinstance(fitted.cov, Unsupported):
        own["cov"] = fitted.cov
    elif "cov" not in overrides:
        raise SpecificationError(
            f"We cannot honour this {package} fit's {fitted.cov.option}. Choose a covariance yourself, as in "
            "from_fitted(result, cov='robust')."
        )
    formula, data = formula_and_data(fitted.outcome, fitted.endogenous, fitted.instruments, fitted.controls)
    if (others := fitted.other_columns) is not None:
        data = data.assign(
            **{name: each.array for name, each in others.items() if isinstance(name, str) and name not in data}
        )
    checked = own | ({} if fitted.weighting is None else {"cov": fitted.weighting})
    with warnings.catch_warnings():
        if overrides:  # these would be about a model that the user does not get
            warnings.simplefilter("ignore", GmmsplitWarning)
        model = declare(formula, data, **checked)
    fit = _reproduced(model, fitted, str(package))
    notes: list[str] = [
        detail(f"Read from a {package} fit, whose estimate was reproduced. Rows that it had dropped are not counted.")
    ]
    if overrides:
        model = declare(formula, data, **(own | dict(overrides)))
    else:
        notes += _other_errors(fit, fitted, str(package))
    default = find_estimator(fit.estimator)
    model._ESTIMATORS = (default, *(each for each in model._ESTIMATORS if each is not default))
    model._notes += notes
    return model


def _reproduced(model: RowModel, fitted: Fitted, package: str) -> Fit:
    """Return our fit that comes closest to theirs, if it is close enough."""
    theirs = np.array([fitted.estimates[name] for name in fitted.endogenous], dtype=float)
    misses: list[tuple[float, int, Fit]] = []
    for estimator in fitted.estimators:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GmmsplitWarning)  # the user's own fit() will give them
            fit = model._fit(estimator, small_sample=False, n_jobs=1, progress=False)
        # A standard error that is undefined, or that dwarfs the estimate, is no measure of what counts as the same.
        scale = np.fmin(list(fit.std_errors.values()), 100 * np.abs(theirs))
        shares = np.nan_to_num(np.abs(list(fit.params.values()) - theirs) / scale, nan=np.inf)
        misses.append((shares.max(), int(shares.argmax()), fit))
        if shares.max() <= EXACT:
            break
    share, worst, fit = min(misses, key=lambda miss: miss[0])
    if share > fitted.tolerance:
        name = model.params[worst]
        raise NumericalError(
            f"We cannot reproduce this {package} fit: its coefficient on {name} is {number(theirs[worst], 7)}, and our "
            f"{find_estimator(fit.estimator).label} estimate is {number(fit.params[name], 7)}. It may have an option "
            "that we do not read, or its data may have changed. Declare the model with IV(formula, data) instead."
        )
    return fit


def _other_errors(fit: Fit, fitted: Fitted, package: str) -> list[str]:
    """Return a note on the first standard error that is unlike theirs."""
    for name, ours in zip(fitted.endogenous, fit.std_errors.values(), strict=True):
        if not 1 / _USUAL_RATIO < ours / (theirs := fitted.std_errors[name]) < _USUAL_RATIO:
            return [
                f"The standard error of {name} is {number(theirs, 3)} in {package}, and {number(ours, 3)} in this "
                "model's plain fit(). The manual's page on coming from other programs lists our conventions."
            ]
    return []
