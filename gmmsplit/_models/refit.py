"""From another package's fit to a model that is shown to reproduce it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._declaration.formula import Formula
from .._errors import GmmsplitWarning, NumericalError, SpecificationError, listing
from .._estimation.registry import find_estimator
from .._fitted.fitted import EXACT, Fitted, Unsupported
from .._fitted.registry import package_of, read_fitted
from .._notes import detail
from .._reports.base import number
from .._reports.results import Fit
from .iv_arrays import formula_and_data
from .linear_model import LinearModel

# Small-sample factors seldom move a standard error by more than this ratio.
_USUAL_RATIO = 1.15

Linear = TypeVar("Linear", bound=LinearModel)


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
    # The covariance weights a GMM estimate, and other programs do not correct it for leverage.
    plain = model if fitted.weighting is None else model._without_leverage_correction()
    fit = _reproduced(plain, fitted, str(package))
    notes: list[str] = [
        detail(f"Read from a {package} fit, whose estimate was reproduced. Rows that it had dropped are not counted.")
    ]
    if plain is not model:
        notes.append(detail("That was without the correction for leverage, which moves our estimate a little."))
    if overrides:
        if not fitted.has_row_labels:
            overrides = {name: _by_position(name, value, data) for name, value in overrides.items()}
        if "absorb" in overrides and "absorb" in own:
            formula = _for_other_effects(formula, fitted, str(package))
        model = declare(formula, data, **(own | dict(overrides)))
    else:
        fit = fit if plain is model else _quiet_fit(model, fit.estimator)
        notes += _other_errors(fit, fitted, str(package))
    default = find_estimator(fit.estimator)
    model._ESTIMATORS = (default, *(each for each in model._ESTIMATORS if each is not default))
    model._notes += notes
    return model


def _for_other_effects(formula: Formula, fitted: Fitted, package: str) -> Formula:
    """Return the formula with the constant that the fit's own effects had absorbed."""
    if fitted.demeaned:
        raise SpecificationError(
            f"This {package} fit keeps {listing(fitted.demeaned, 5)} only net of its own fixed effects, so absorb= "
            "cannot replace those. Fit it again with the effects that you want, or declare it with IV(formula, data)."
        )
    return replace(formula, controls="1" + formula.controls.removeprefix("0"))


def _by_position(option: str, value: Any, data: Any) -> Any:
    """Return an option whose series go with the rows in order, for a fit that has lost the user's row labels.

    The fit's own numbers can look like a series' labels in another order. A column of the same name then tells which
    order is meant, and otherwise nothing does.
    """
    import pandas as pd

    if getattr(value, "_clusters", None):
        return replace(value, column=_by_position(option, value.column, data))
    if isinstance(value, pd.DataFrame):
        return [_by_position(option, column, data) for _, column in value.items()]
    if isinstance(value, list | tuple) and any(isinstance(each, pd.Series) for each in value):
        return [_by_position(option, each, data) for each in value]
    if not isinstance(value, pd.Series) or len(value) != len(data):
        return value
    in_order, stored = value.set_axis(data.index), data.get(value.name)
    is_permuted = not value.index.equals(data.index) and value.index.is_unique and value.index.isin(data.index).all()
    if not is_permuted or (stored is not None and stored.equals(in_order)):
        return in_order
    if stored is not None and stored.equals(value.reindex(data.index)):
        return value.reindex(data.index)
    raise SpecificationError(
        f"This fit has not kept the row labels of its data, so the series in {option}= cannot be matched to its rows. "
        "Name a column of the data instead. Or, if the series is in the order of the fit's rows, give its to_numpy()."
    )


def _quiet_fit(model: LinearModel, estimator: str) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GmmsplitWarning)  # the user's own fit() will give them
        return model._fit(estimator, small_sample=False, n_jobs=1, progress=False)


def _reproduced(model: LinearModel, fitted: Fitted, package: str) -> Fit:
    """Return our fit that comes closest to theirs, if it is close enough."""
    theirs = np.array([fitted.estimates[name] for name in fitted.endogenous], dtype=float)
    misses: list[tuple[float, int, Fit]] = []
    for estimator in fitted.estimators:
        fit = _quiet_fit(model, estimator)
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
