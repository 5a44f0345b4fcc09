"""Turning columns of cells into numbers, dates or text, without guessing what a number means.

A decimal mark is the point or comma before a number's decimals, and a mark of a missing value is text such as "NA". A
typed file is one that stores numbers and dates as such, as Excel, Stata and Parquet files do.
"""

import datetime
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._data.table import EXACT_INTEGERS, holds_collections
from .._errors import DataError, warn
from .._types import Array
from .numbers import PlainNumbers, matches, readings

_MISSING = {"", ".", "..", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # These are Stata's extended missing values.
_CURRENCIES = "$€£¥"
# This matches cells that hold more than their number needs: redundant zeros, an exponent on a whole number, a redundant
# sign or a currency symbol.
_DECORATED = rf"^-?0\d|[.,]\d*[1-9]0+$|^-?\d+[eE]\d+$|^\+|^-0$|[{_CURRENCIES}]"
# This matches cells that look like identifiers, such as 02134 or 12E3. A month or a day may have a leading zero too, so
# two digits alone do not count.
_CODE = r"^0\d[\d.]+$|^[-+(]0\d|^\d+[eE]\d+$"
_DATE = r"^\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?$"


class Cells:
    """A column's distinct cells that are not missing, their values as numbers, and which cell each row has.

    `column` is pyarrow text from a text file, or else whatever objects a typed file holds. `codes` gives each row's
    cell, or -1 if it is missing. `point` and `comma` are the cells' values under each decimal mark.
    """

    def __init__(self, column: Any, missing: Any) -> None:
        self.objects: Array | None = None
        self.is_typed = not isinstance(column, pa.Array | pa.ChunkedArray)
        if self.is_typed and pd.api.types.infer_dtype(column, skipna=True) != "string":
            codes, self.objects = pd.factorize(np.array([*column, None], dtype=object)[:-1])
            texts = pa.array(map(str, self.objects), pa.string())
        else:
            column = pa.array(pd.Series(column), pa.string(), from_pandas=True) if self.is_typed else column
            encoded = (column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column).dictionary_encode()
            codes = encoded.indices.fill_null(-1).to_numpy()
            texts = encoded.dictionary
        texts = pc.utf8_trim_whitespace(pc.replace_substring(texts, "\u200b", ""))
        present = ~pc.is_in(pc.utf8_lower(texts), missing).to_numpy(zero_copy_only=False)
        self._has_na = bool(pc.any(pc.equal(texts, "NA")).as_py())
        self.texts = pc.filter(texts, present)
        self.codes = np.r_[np.where(present, np.cumsum(present) - 1, -1), -1][codes]
        self.point, self.comma, looks_numeric = readings(self.texts)
        self.is_text = np.ones(len(self.texts), dtype=bool)
        if self.objects is not None:
            self.objects = self.objects[present]
            self.is_text = np.array([isinstance(cell, str) for cell in self.objects], dtype=bool)
            self.objects[self.is_text] = pc.filter(self.texts, self.is_text).to_pylist()
            values = np.array([_value(cell) for cell in self.objects[~self.is_text]], dtype=float)
            self.point[~self.is_text] = self.comma[~self.is_text] = values
            looks_numeric[~self.is_text] = ~np.isnan(values)
        self.is_numeric = bool(2 * looks_numeric[self.codes[self.codes >= 0]].sum() >= np.sum(self.codes >= 0))

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks that some cell needs in order to be a number, with the commoner mark first."""
        point = np.isnan(self.point)
        comma = np.isnan(self.comma)
        counts = {".": int(np.sum(comma & ~point)), ",": int(np.sum(point & ~comma))}
        return sorted((mark for mark in counts if counts[mark]), key=lambda mark: (-counts[mark], mark))

    def would_merge(self, values: Array) -> bool:
        """Return whether a typed file has distinct text cells, such as 1.1 and 1.10, that would become one number."""
        texts = pc.filter(self.texts, self.is_text)
        return self.is_typed and len(pd.unique(values[self.is_text])) < pc.count_distinct(texts).as_py()

    def merged_pair(self, values: Array) -> tuple[str, str] | None:
        """Return two cells of a text file that are one number, such as 1.1 and 1.10, 7 and 07, or 44 and +44."""
        is_shared = pd.Series(values).duplicated(keep=False).to_numpy()
        for code in np.flatnonzero(matches(self.texts, _DECORATED) & is_shared)[:1]:
            other = next(j for j in np.flatnonzero(values == values[code]) if j != code)
            first, second = self.texts.take(sorted([code, other])).to_pylist()
            return first, second
        return None

    def changed_code(self) -> int | None:
        """Return the position of a cell, such as 02134 or 12E3, that looks like a code which a number would garble."""
        is_code = matches(self.texts, _CODE) & self.is_text
        if matches(self.texts, "[.,]").any():  # Among decimals, 1E5 is surely a number.
            is_code &= ~matches(self.texts, "[eE]")
        elif matches(self.texts, r"^\+").all():  # Telephone codes are written with a plus sign.
            is_code = self.is_text
        if is_code.any():
            return int(is_code.argmax())
        with_symbol = [matches(self.texts, f"[{symbol}]") for symbol in _CURRENCIES]
        first_cells = [int(each.argmax()) for each in with_symbol if each.any()]
        return max(first_cells) if len(first_cells) > 1 else None

    @property
    def may_hide_namibia(self) -> bool:
        """Whether "NA", which counts as missing, stands among codes of two capital letters."""
        return self._has_na and len(self.texts) > 1 and bool(matches(self.texts, "^[A-Z]{2}$").all())

    def exact(self, values: Array) -> Array:
        """Return the cells as integers if they are whole numbers that floats would round, and otherwise `values`."""
        if not (np.abs(values) >= EXACT_INTEGERS).any() or not matches(self.texts, r"^[-+]?\d{1,300}$").all():
            return values
        try:
            whole = np.array(pc.cast(self.texts, pa.int64()).to_numpy())
        except pa.ArrowInvalid:
            whole = np.array([int(text) for text in self.texts.to_pylist()], dtype=object)
        return values if all(float(each) == int(each) for each in whole) else whole

    def by_row(self, values: Array) -> Any:
        """Return a column with each row's value, given the `values` of the distinct cells."""
        if values.dtype == float:
            return whole_if_possible(np.r_[values, np.nan][self.codes])
        if values.dtype == object:
            return pd.Series(np.r_[values, None][self.codes], dtype=object).array
        absent = self.codes < 0
        return pd.arrays.IntegerArray(values[self.codes], absent) if absent.any() else values[self.codes]

    def as_dates_or_text(self) -> Any:
        """Return the column as dates if every cell is one, and otherwise as its text or objects."""
        is_date = (
            matches(self.texts, _DATE) if self.objects is not None or matches(self.texts[:1], _DATE).all() else False
        )
        if self.objects is not None:
            is_date |= np.array([isinstance(cell, datetime.date) for cell in self.objects], dtype=bool)
        if np.all(is_date):
            cells = self.texts.to_numpy(zero_copy_only=False) if self.objects is None else self.objects
            dates = pd.to_datetime(np.r_[cells, None], format="ISO8601", errors="coerce")
            if not dates[:-1].isna().any():
                return dates[self.codes]
        if self.objects is not None:
            return np.r_[self.objects, None][self.codes]
        return self.texts.take(pa.array(self.codes, mask=self.codes < 0)).to_pandas()


def _value(cell: Any) -> float:
    return np.nan if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | bytes) else float(cell)


def whole_if_possible(values: Array) -> Array:
    """Return floats as integers if all are whole. A look at the first few rules most columns out quickly."""
    is_whole = all(
        (np.abs(part) < EXACT_INTEGERS).all() and (part == np.round(part)).all() for part in (values[:9], values)
    )
    return values.astype(np.int64) if is_whole else values


class CellReader:
    """The converter of a file's cells into columns, under the user's options.

    `delimiter` is that of a text file, or None. Stray text in a numeric column is an error if `matters` is true of the
    column's name. Otherwise the column is kept as text.
    """

    def __init__(
        self, decimal: str | None, delimiter: str | None, missing: Iterable[Any], matters: Callable[[str], bool]
    ) -> None:
        self._decimal = decimal
        self._delimiter = delimiter
        self._matters = matters
        own = sorted({str(mark).strip().lower() for mark in missing})
        self.missing = _MISSING | set(own)
        self.marks = pa.array(sorted(self.missing))
        # A code such as -99 is missing however the file stores or spells it.
        codes = readings(pa.array(own, pa.string()))[0]
        self.codes = codes[~np.isnan(codes)]

    def scan(self, column: Any) -> Any:
        """Return a column of text or objects as `Cells`. A column with a type of its own keeps its values."""
        if isinstance(column, pd.Series) and holds_collections(column):
            return column.array
        if not isinstance(column, pd.Series) or column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            return Cells(column, self.marks)
        # Missing-value codes are matched at the stored precision, before it is widened.
        column = self.without_codes(column)
        # Small integers and single precision would overflow, or round, in the user's own arithmetic.
        wider = {"i": np.int64, "f": float}.get(column.dtype.kind) if isinstance(column.dtype, np.dtype) else None
        return (column.astype(wider) if wider else column).array

    def without_codes(self, column: pd.Series) -> pd.Series:
        """Return a numeric column with the user's codes for missing values, such as -99, marked as missing."""
        if not len(self.codes) or column.dtype.kind not in "iuf":
            return column
        with np.errstate(over="ignore"):
            codes = self.codes.astype(column.dtype.type if column.dtype.kind == "f" else float)
        is_code = np.isin(column.to_numpy(dtype=codes.dtype, na_value=np.nan), codes)
        if is_code.any() and column.dtype.kind != "f":
            is_long = (column.abs() > EXACT_INTEGERS).any()
            column = (
                column.convert_dtypes()
                if is_long
                else column.astype(float)
                if isinstance(column.dtype, np.dtype)
                else column
            )
        return column.mask(is_code)

    def accepts(self, column: PlainNumbers, file_marks: set[str]) -> bool:
        """Return whether the column was surely read with the right decimal mark. If not, it must be read again."""
        if self._decimal or column.needs_mark:
            return column.mark in (None, self._decimal or column.mark)
        return column.mark is None or (column.mark == "." and not self._doubts(file_marks))

    def _mark(self, own: list[str], file_marks: set[str]) -> str | None:
        """Return a column's decimal mark, from the option, or else its own cells, or else the rest of the file."""
        return self._decimal or next(iter(own), None) or (min(file_marks) if len(file_marks) == 1 else None)

    def _doubts(self, file_marks: set[str]) -> bool:
        """Return whether the file shows signs of decimal commas, so that a point may separate thousands."""
        return self._delimiter == ";" or "," in file_marks

    def convert(self, name: str, column: Cells, file_marks: set[str], place: Callable[[int], str]) -> Any:
        """Return a column as numbers, dates or text, and warn where reading numbers may have changed labels.

        `file_marks` are the decimal marks that the file's columns need. `place` describes a row for a message.
        """
        if column.is_numeric:
            try:
                values = column.exact(self._numbers(name, column, file_marks, place))
            except DataError:
                if self._matters(name):
                    raise
            else:
                pair = None if column.is_typed else column.merged_pair(values)
                if pair and self._matters(name):
                    warn(
                        f"Column {name!r} has {pair[0]!r} and {pair[1]!r}, which were read as one number. If they are "
                        "labels, name the column in the text option."
                    )
                if not column.would_merge(values) and (not pair or self._matters(name)):
                    if not pair and self._matters(name) and (code := column.changed_code()) is not None:
                        warn(
                            f"In column {name!r}, {column.texts[code].as_py()!r} was read as the number "
                            f"{values[code]:.15g}. If the column holds codes, name it in the text option."
                        )
                    return column.by_row(values)
        if column.may_hide_namibia:
            warn(f"Column {name!r} has 'NA' among its codes, and it was read as missing. The text option keeps it.")
        return column.as_dates_or_text()

    def _numbers(self, name: str, column: Cells, file_marks: set[str], place: Callable[[int], str]) -> Array:
        """Return the distinct cells as numbers, or raise an error that names the first faulty or ambiguous one."""
        known = self._mark(column.marks, file_marks)
        point = column.point
        comma = column.comma
        values = comma if known == "," else point
        is_percentage = matches(column.texts, "%$")
        is_ambiguous = (point != comma) & (matches(column.texts, ",") | self._doubts(file_marks))
        is_doubtful = is_ambiguous & (known is None)
        problems = {
            "which is not a number. Correct it, or use the missing option (for such marks) or the text option": (
                np.isnan(point) & np.isnan(comma)
            ),
            f"but its other numbers have the decimal mark {known!r}. Write them all in one way": np.isnan(values),
            "which could be {:g} or {:g}. Set the decimal option to '.' or ','": is_doubtful,
            "but not all its numbers are percentages. Write them all in one way": is_percentage & ~is_percentage.all(),
        }
        if not (is_faulty := np.logical_or.reduce(list(problems.values()))).any():
            if is_ambiguous.any() and not (self._decimal or column.marks) and self._matters(name):
                code = int(is_ambiguous.argmax())
                warn(
                    f"In column {name!r}, {column.texts[code].as_py()!r} could be {point[code]:g} or {comma[code]:g}. "
                    f"It was read as {values[code]:g}, because other columns seem to have the decimal mark {known!r}. "
                    "If those hold codes, it may be wrong. The decimal option settles it."
                )
            return values
        code = int(is_faulty.argmax())
        problem = next(text for text, applies in problems.items() if applies[code]).format(point[code], comma[code])
        cell = column.texts[code].as_py() if column.objects is None else column.objects[code]
        raise DataError(
            f"column {name!r} is numeric, but {place(int(np.argmax(column.codes == code)))} holds {cell!r}, {problem}."
        )
