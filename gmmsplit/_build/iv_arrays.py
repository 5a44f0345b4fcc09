"""From arrays to the formula and the frame that declare the same linear model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._data.table import Table
from .._declaration.formula import Formula
from .._errors import DataError, SpecificationError


def formula_and_data(y: Any, endog: Any, instruments: Any, exog: Any) -> tuple[Any, Any]:
    """Return a formula and a frame for the arguments of `IV.from_arrays`."""
    import pandas as pd

    # Other packages use a frame without columns to say that there are no controls.
    if hasattr(exog, "columns") and not len(exog.columns):
        exog = None
    columns: dict[str, Any] = {}
    groups: dict[str, Any] = {"y": y, "x": endog, "z": instruments, "w": exog}
    for what, part, limit in (
        ("parameters", endog, _limits.PARAMETERS),
        ("instruments", instruments, _limits.MOMENTS),
        ("controls", exog, _limits.CONTROLS),
    ):
        width = len(part) if isinstance(part, Mapping) else math.prod(np.shape(part)[1:2])
        _limits.check_limit(what, width, limit, "Give a row for each observation, and use fewer columns.")
    indexes = [part.index for part in groups.values() if isinstance(part, pd.Series | pd.DataFrame)]
    if any(len(index) == len(indexes[0]) and not index.equals(indexes[0]) for index in indexes):
        raise DataError("The pandas inputs have different row labels. Align them, or pass plain arrays.")
    terms = {}
    for prefix, part in groups.items():
        names = []
        for name, values in _named_columns(part, prefix):
            while name in columns and not pd.Series(columns[name]).equals(pd.Series(values)):
                name += "_"
            columns[name] = values
            names.append(f"`{name}`")
        terms[prefix] = " + ".join(names)
        if prefix != "w" and not names:
            raise SpecificationError("from_arrays needs an outcome, endogenous regressors and instruments.")
    table = Table(columns)
    data = pd.DataFrame({name: table.series(name) for name in columns})
    formula = Formula(terms["y"], f"0 + {terms['w']}" if terms["w"] else "0", terms["x"], terms["z"], {})
    return formula, data.set_axis(indexes[0]) if indexes else data


def _named_columns(part: Any, prefix: str) -> list[tuple[str, Any]]:
    """Return each column's name and values. A column without a name gets the `prefix` and its position."""
    if part is None:
        return []
    if hasattr(part, "columns") or isinstance(part, Mapping):
        table = Table(part)
        labels = list(getattr(part, "columns", part))
        pairs = [(label, table.series(str(label))) for label in labels]
    elif np.ndim(part) == 1:
        pairs = [(getattr(part, "name", None), part)]
    elif np.ndim(part) == 2:
        pairs = [(None, column) for column in np.transpose(part)]
    else:
        raise DataError(
            f"Arrays must have one or two dimensions, with a row for each observation, not shape {np.shape(part)}."
        )
    default = "y" if prefix == "y" and len(pairs) == 1 else prefix + "{}"
    return [
        (label.replace("`", "'") if isinstance(label, str) and label else default.format(j), values)
        for j, (label, values) in enumerate(pairs)
    ]
