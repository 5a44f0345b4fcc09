"""From another package's fit to a model that is shown to reproduce it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._build.iv import as_read_from_fit, build_iv
from .._build.iv_arrays import formula_and_data
from .._build.linear import without_leverage_correction
from .._build.options import IVOptions
from .._build.prepared import Prepared
from .._declaration.formula import Formula
from .._errors import GmmsplitWarning, SpecificationError, listing
from .._notes import detail
from .._readers.fitted import Fitted, Unsupported
from .._readers.registry import package_of, read_fitted
from . import stored
from .fitting import quiet_fit
from .reproduce import check_standard_errors, other_errors, reproduce


def refit(result: object, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], Prepared]:
    """Return the arguments of `build_iv` for a fit, and the model that they give.

    The fit is reproduced with its own options, and only then do the user's `overrides` take their place.
    """
    fitted = read_fitted(result)
    package = package_of(result)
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
    arguments = stored.snapshot({"formula": formula, "data": data, **own})
    if fitted.weighting is not None:
        arguments["cov"] = fitted.weighting
    with warnings.catch_warnings():
        if overrides:  # The warnings would be about a model that the user does not get.
            warnings.simplefilter("ignore", GmmsplitWarning)
        model = build_iv(**arguments)
    # A GMM estimate takes its weights from the covariance, which other programs do not correct for leverage.
    plain = model if fitted.weighting is None else without_leverage_correction(model)
    fit, notes = reproduce(plain, fitted, str(package))
    if "cov" not in overrides:
        check_standard_errors(model, fitted, str(package))
    what = "J statistic" if notes else "estimate"
    notes.append(
        detail(f"Read from a {package} fit, whose {what} was reproduced. Rows that it had dropped are not counted.")
    )
    if plain is not model:
        notes.append(detail("That was without the correction for leverage, which moves our estimate a little."))
    if overrides:
        for name in overrides.keys() - IVOptions.__annotations__:
            raise TypeError(f"from_fitted() got an unexpected keyword argument {name!r}")
        if not fitted.has_row_labels:
            overrides = {name: _by_position(name, value, data) for name, value in overrides.items()}
        if "absorb" in overrides and "absorb" in own:
            formula = _for_other_effects(formula, fitted, str(package))
        arguments = stored.snapshot({"formula": formula, "data": data, **own, **overrides})
        model = build_iv(**arguments)
    else:
        notes += other_errors(fit if plain is model else quiet_fit(model, fit.estimator), fitted, str(package))
    return arguments | {"estimator": fit.estimator, "notes": notes}, as_read_from_fit(model, fit.estimator, notes)


def _for_other_effects(formula: Formula, fitted: Fitted, package: str) -> Formula:
    """Return the formula with the constant that the fit's own effects had absorbed."""
    if fitted.demeaned:
        raise SpecificationError(
            f"This {package} fit keeps {listing(fitted.demeaned, 5)} only net of its own fixed effects, so absorb= "
            "cannot replace those. Fit it again with the effects that you want, or declare it with IV(formula, data)."
        )
    return replace(formula, controls="1" + formula.controls.removeprefix("0"))


def _by_position(option: str, value: Any, data: Any) -> Any:
    """Return an option with each series matched to the rows by position, for a fit that has lost the row labels.

    Such a fit numbers its rows, and a series' labels may be those same numbers in another order. The match is then
    ambiguous. A column of the same name in the data settles it, and without one the series is refused.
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
    in_order = value.set_axis(data.index)
    stored = data.get(value.name)
    is_permuted = not value.index.equals(data.index) and value.index.is_unique and value.index.isin(data.index).all()
    if not is_permuted or (stored is not None and stored.equals(in_order)):
        return in_order
    if stored is not None and stored.equals(value.reindex(data.index)):
        return value.reindex(data.index)
    raise SpecificationError(
        f"This fit has not kept the row labels of its data, so the series in {option}= cannot be matched to its rows. "
        "Name a column of the data instead. Or, if the series is in the order of the fit's rows, give its to_numpy()."
    )
