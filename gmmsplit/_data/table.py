"""One view of a pandas frame, a Polars frame or a mapping of columns."""

import copy
import re
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError, listing, unknown_name, warn
from .._types import Array
from .dates import STATA_DATES, in_stata_units

if TYPE_CHECKING:
    import pandas as pd


NUMBER_LIKE = re.compile(r"[\s$€£¥(+\-\u2212]*[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?[\s$€£¥%)]*")
"""A number in any of the ways that people write one."""
EXACT_INTEGERS = 2**53
"""Past this size, a float cannot hold every whole number."""

# These kinds of dtype hold text: objects and pandas' own strings, and Arrow's strings and bytes.
_TEXT = "OUS"


class Table:
    """Named columns of equal length. Rows are counted by position, from 0."""

    def __init__(self, data: Any) -> None:
        import pandas as pd

        if isinstance(data, pd.DataFrame):
            columns = list(data.items())
        elif hasattr(data, "get_columns"):
            columns = [(column.name, _from_polars(column)) for column in data.get_columns()]
        elif isinstance(data, Mapping):
            columns = list(data.items())
        else:
            raise DataError(
                f"data must be a pandas or Polars frame, or a mapping of columns, not {type(data).__name__}. "
                "To read a file, use gmmsplit.read_table(path)."
            )
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        self._stata_units = data.attrs.get(STATA_DATES, {}) if isinstance(data, pd.DataFrame) else {}
        self._columns = {str(name): column for name, column in columns}
        names = [str(name) for name, _ in columns]
        self._repeated = {name for name in self._columns if len(names) > len(self._columns) and names.count(name) > 1}
        shapes = {name: np.shape(column) for name, column in self._columns.items()}
        lengths = {shape[0] if shape else None for shape in shapes.values()}
        if len(lengths) > 1 or None in lengths:
            found = listing(f"{name} {shape}" for name, shape in shapes.items())
            raise DataError(f"The columns must all have the same length, but their shapes are: {found}.")
        self.length: int = next(iter(lengths), 0) or 0
        if not self.length:
            raise DataError("The data has no rows.")

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        extended = copy.copy(self)
        extended._columns = self._columns | dict(columns)
        return extended

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def series(self, name: str) -> "pd.Series":
        """Return the column as it was given, indexed by position."""
        import pandas as pd

        if name not in self._columns:
            raise unknown_name("column", name, self._columns)
        if name in self._repeated:
            raise DataError(f"More than one column is named {name!r}. Rename or drop the others.")
        column = self._columns[name]
        if np.ndim(column) != 1:
            raise DataError(f"Column {name!r} has shape {np.shape(column)}. Give one value for each row.")
        series = pd.Series(column, copy=False).reset_index(drop=True)
        if holds_collections(series):
            raise DataError(f"Column {name!r} holds lists or records. Give one number or label for each row.")
        return series

    def is_label(self, name: str) -> bool:
        """Return whether the column holds categories, or text in which no value looks like a number.

        Any other column counts as numeric, so that `numeric` reports its stray text.
        """
        import pandas as pd

        column = self.series(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
            return False
        values = column.dropna().unique()
        return len(values) > 0 and not any(
            isinstance(value, bool | np.bool_) or NUMBER_LIKE.fullmatch(str(value)) for value in values
        )

    def fits_floats(self, name: str) -> bool:
        """Return whether the column holds numbers that stay distinct as floats, unlike long identifiers."""
        column = self.series(name)
        if column.dtype.kind in "iu":
            return not bool(((column > EXACT_INTEGERS) | (column < -EXACT_INTEGERS)).any())
        return column.dtype.kind in "bf"

    def numeric(self, name: str) -> Array:
        """Return a copy of the column as floats, with NaN for missing values."""
        import pandas as pd

        column = self.series(name)
        if column.dtype.kind == "M" and name in self._stata_units:
            return in_stata_units(column, self._stata_units[name])
        if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
            raise DataError(f"Column {name!r} holds {column.dtype} values. Convert it to real numbers.")
        if not pd.api.types.is_numeric_dtype(column):
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            stray = np.flatnonzero(numbers.isna() & column.notna())
            if stray.size:
                raise DataError(
                    f"Column {name!r} must be numeric, but row {stray[0]} (counting from 0) holds "
                    f"{column[stray[0]]!r}. Correct it or mark it as missing; if the column holds categories, "
                    f"use dummies (C({name}) in an IV formula)."
                )
            column = numbers
        return np.array(column.to_numpy(dtype=float, na_value=np.nan))

    def labels(self, column: Any, what: str) -> "pd.Series":
        """Return a column that is given by name or as values. A name may also be that of a level of a pandas index."""
        import pandas as pd

        if isinstance(column, str) and column not in self and self.index is not None and column in self.index.names:
            return pd.Series(self.index.get_level_values(column), name=column)
        table, name = self.holding(column, what)
        return table.series(name).rename(name)

    def factors(self, column: Any, what: str) -> list["pd.Series"]:
        """Return a list of the one column that `labels` finds, or of those in an interaction such as "state:year"."""
        is_interaction = isinstance(column, str) and column not in self
        return [self.labels(each, what) for each in (interacted(column) if is_interaction else [column])]

    def codes(self, column: Any, what: str = "A column") -> Array:
        """Return integer codes for the distinct values of a column or an interaction, with -1 for missing or blank."""
        import pandas as pd

        codes, *others = map(_codes, self.factors(column, what))
        for other in others:
            known = (codes >= 0) & (other >= 0)
            codes[known] = pd.factorize((codes * (other.max() + 1) + other)[known])[0]
            codes[~known] = -1
        return codes

    def ranks(self, column: Any, what: str) -> Array:
        """Return codes that follow the sorted order of the labels, and not the order of the rows."""
        codes = self.codes(column, what)
        first = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
        labels = [np.asarray(each.iloc[first]) for each in reversed(self.factors(column, what))]
        order = np.lexsort([each.astype(str) if each.dtype == object else each for each in labels])
        return np.asarray(np.r_[np.argsort(order), -1][codes])

    def holding(self, column: Any, what: str) -> tuple["Table", str]:
        """Return a table that holds the column, and its name there. The column is given by name or as values."""
        if isinstance(column, str):
            return self, column
        if np.shape(column) == (self.length, 1):
            (column,) = several(column) if hasattr(column, "columns") else np.asarray(column).T
        if np.shape(column) != (self.length,):
            raise DataError(
                f"{what} must name a column, or have one value for each of the data's {self.length} rows, "
                f"but its shape is {np.shape(column)}."
            )
        return Table({what: self._aligned(column)}), what

    def _aligned(self, values: Any) -> Any:
        """Return the values, matched by label if they are a pandas series with the data's labels in another order."""
        import pandas as pd

        if not isinstance(values, pd.Series) or self.index is None or values.index.equals(self.index):
            return values
        same_rows = len(values) == self.length and values.index.is_unique and self.index.isin(values.index).all()
        return values.reindex(self.index) if same_rows else values

    def mask(self, values: Any, what: str) -> Array:
        """Return a user's mask over the rows as a boolean array, after checking it."""
        import pandas as pd

        mask = np.asarray(self._aligned(values))
        if mask.shape != (self.length,):
            raise DataError(
                f"{what} must be a boolean mask with one entry for each of the data's {self.length} rows, "
                f"but its shape is {mask.shape}."
            )
        if mask.dtype != bool and (pd.isna(mask).any() or not np.isin(mask, (0, 1)).all()):
            raise DataError(f"{what} must hold only True and False, with no missing values.")
        return mask.astype(bool)


def holds_collections(column: "pd.Series") -> bool:
    """Return whether the column holds lists, records or arrays, judging by its first value that is not missing."""
    present = (
        (each for each in column if each is not None and each is not np.nan) if column.dtype == object else iter(())
    )
    return isinstance(next(present, None), list | dict | set | np.ndarray)


def several(columns: Any) -> list[Any]:
    """Return one or more columns, each given by name or as values, as a list."""
    if columns is None or isinstance(columns, str):
        return [] if columns is None else [columns]
    if hasattr(columns, "columns"):
        return [columns[name] for name in columns.columns]
    if isinstance(columns, list | tuple) and all(isinstance(each, str) or np.ndim(each) == 1 for each in columns):
        return list(columns)
    return list(np.transpose(columns)) if np.ndim(columns) == 2 else [columns]


def interacted(name: str) -> list[str]:
    """Return the names of the columns in an interaction such as "state:year"."""
    return [part.strip() for part in name.split(":")] if ":" in name else [name]


def _codes(labels: "pd.Series") -> Array:
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    if (
        labels.dtype.kind == "f"
        and len(distinct)
        and abs(distinct).max() > 2 ** (24 if labels.dtype.itemsize == 4 else 53)
    ):
        warn(f"The labels of {labels.name!r} have more digits than a float can hold, so some may have merged.")
    warn_of_near_duplicates(distinct, labels.name)
    # Stata, and many exports, write a missing string as a blank one.
    is_blank = (
        [isinstance(label, str | bytes) and not label.strip() for label in distinct]
        if labels.dtype.kind in _TEXT
        else []
    )
    if any(is_blank):
        codes = np.r_[np.where(is_blank, -1, np.cumsum(np.logical_not(is_blank)) - 1), -1][codes]
    return np.asarray(codes)


def warn_of_near_duplicates(labels: Any, name: object) -> None:
    """Warn of distinct labels that differ only in case, spacing or Unicode form."""
    if labels.dtype.kind not in _TEXT:
        return
    first: dict[str, object] = {}
    for label in labels.tolist():
        key = " ".join(unicodedata.normalize("NFKC", str(label)).replace("\u200b", "").casefold().split())
        if key and (other := first.setdefault(key, label)) is not label:
            warn(
                f"{name!r} has labels, such as {other!a} and {label!a}, that differ only in case, spacing or Unicode "
                "form. They are taken to be different. If they are the same, clean the column."
            )
            return


def _from_polars(column: Any) -> Any:
    import pandas as pd

    # NumPy would turn these integers into floats, and round long ones.
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(np.array(column.fill_null(0).to_numpy()), column.is_null().to_numpy())
    if getattr(column.dtype, "time_zone", None):  # NumPy would get the times in UTC, and lose the local dates.
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    values = column.to_numpy()
    is_category = str(column.dtype).startswith(("Categorical", "Enum"))
    return pd.Categorical(values) if is_category else values


def is_sorted(values: Array) -> bool:
    """Return whether the values are not all the same, and only ever rise or only ever fall."""
    return bool(values[0] != values[-1] and ((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()))


def check_finite(name: str, values: Array, rows: Array) -> None:
    """Refuse infinite or undefined values; `rows` gives each value's position in the data."""
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        kind = "infinite" if np.isinf(values[bad[0]]) else "undefined (NaN)"
        raise DataError(
            f"{name} is {kind} in row {rows[bad[0]]} (counting from 0), and not finite in {bad.size} rows in "
            "all. Correct the data, mark those values as missing, or leave the rows out with sample=."
        )
