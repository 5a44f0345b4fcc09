"""Turning columns of cells into numbers, dates or text, without guessing what a number means."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError, listing, unknown_name
from .._types import Array
from .layout import clean_name
from .table import NUMBER_LIKE

if TYPE_CHECKING:
    import pandas as pd

_MISSING = {"", ".", "..", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's extended missing values
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?")
_DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}")
_SYMBOLS = str.maketrans(
    {"\u2212": "-", "\u2019": " ", "'": " ", "\xa0": " ", "\u202f": " ", "\u2009": " "} | dict.fromkeys("$€£¥")
)
_OTHER_MARK = {".": ",", ",": "."}
# Thousands come in groups of three, or in the Indian style, of two before the last three.
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{2,3}})*[{other} ]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


def _readings(cell: Any) -> tuple[float | None, float | None]:
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it is no number."""
    if not isinstance(cell, str):
        value = None if isinstance(cell, datetime.date | datetime.time | bytes) else float(cell)
        return value, value
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()], _WORDS[cell.lower()]
    text, factor = cell.translate(_SYMBOLS).strip(), 1.0
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1].strip()
    if text.endswith("%"):
        text, factor = text[:-1].strip(), 100.0
    point, comma = (
        float(text.replace(" ", "").replace(_OTHER_MARK[mark], "").replace(",", ".")) / factor
        if pattern.fullmatch(text)
        else None
        for mark, pattern in _PATTERNS.items()
    )
    return point, comma


@dataclass(frozen=True)
class _Column:
    """A column's distinct cells that are not missing, their readings, and which of them each row has (or -1)."""

    cells: list[Any]
    readings: list[tuple[float | None, float | None]]
    codes: Array

    @cached_property
    def is_numeric(self) -> bool:
        numbers = np.array(
            [_looks_numeric(cell, pair) for cell, pair in zip(self.cells, self.readings, strict=True)], dtype=bool
        )
        present = self.codes[self.codes >= 0]
        return bool(2 * numbers[present].sum() >= len(present))

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks that some cell can only be read with, the commoner first."""
        needs = ["." if comma is None else "," for point, comma in self.readings if (point is None) != (comma is None)]
        return sorted(set(needs), key=lambda mark: (-needs.count(mark), mark))


def _looks_numeric(cell: Any, pair: tuple[float | None, float | None]) -> bool:
    return pair != (None, None) or (
        isinstance(cell, str) and bool(NUMBER_LIKE.fullmatch(cell)) and not _DOTTED_DATE.fullmatch(cell)
    )


def _as_text(column: Any) -> Array:
    import pandas as pd

    return np.array([None if pd.isna(cell) else str(cell).strip() or None for cell in column], dtype=object)


class CellReader:
    """`delimiter` is a text file's, or None. A column with stray text is an error if it `matters`, or else text."""

    def __init__(
        self,
        decimal: str | None,
        delimiter: str | None,
        missing: Iterable[str],
        text: Iterable[str],
        matters: Callable[[str], bool],
    ) -> None:
        self._decimal, self._delimiter, self._text, self._matters = decimal, delimiter, set(text), matters
        marks = {str(mark).strip().lower() for mark in missing}
        self._missing = _MISSING | marks
        # A code such as -99 is missing however the file stores or spells it.
        self._missing_numbers = [value for mark in marks if (value := _readings(mark)[0]) is not None]

    def frame(self, names: list[str], columns: Sequence[Any], places: list[str]) -> "pd.DataFrame":
        import pandas as pd

        names = [clean_name(name) for name in names]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise DataError(f"more than one column is named {listing(map(repr, repeated))}. Rename the others.")
        if absent := sorted(self._text - set(names)):
            raise unknown_name("column", absent[0], names)
        scanned = [
            _as_text(column) if name in self._text else self._scan(column)
            for name, column in zip(names, columns, strict=True)
        ]
        marks = {
            mark for column in scanned if isinstance(column, _Column) and column.is_numeric for mark in column.marks
        }
        result = {}
        for name, column in zip(names, scanned, strict=True):
            result[name] = self._convert(name, column, marks, places) if isinstance(column, _Column) else column
        frame = pd.DataFrame(result)
        for label, values in frame.select_dtypes("number").items() if self._missing_numbers else []:
            frame[label] = values.mask(values.isin(self._missing_numbers))
        return frame

    def _scan(self, column: Any) -> Any:
        """A column that a file stores with a type of its own is kept as it is."""
        import pandas as pd

        if isinstance(column, pd.Series) and not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
            # Small integers and single precision would overflow, or round, in the user's own arithmetic.
            wider = {"i": np.int64, "f": float}.get(column.dtype.kind) if isinstance(column.dtype, np.dtype) else None
            return (column.astype(wider) if wider else column).array
        codes, distinct = pd.factorize(np.array(list(column) + [None], dtype=object)[:-1])
        cells = [cell.replace("\u200b", "").strip() if isinstance(cell, str) else cell for cell in distinct]
        present = np.array([str(cell).lower() not in self._missing for cell in cells], dtype=bool)
        cells = [cell for cell, keep in zip(cells, present, strict=True) if keep]
        renumbered = np.r_[np.where(present, np.cumsum(present) - 1, -1), -1]
        return _Column(cells, [_readings(cell) for cell in cells], renumbered[codes].astype(int))

    def _convert(self, name: str, column: _Column, file_marks: set[str], places: list[str]) -> Any:
        import pandas as pd

        if column.is_numeric:
            try:
                values = np.array([*self._numbers(name, column, file_marks, places), np.nan])[column.codes]
            except DataError:
                if self._matters(name):
                    raise
            else:
                whole = bool((np.abs(values) < 2**53).all() and (values == np.round(values)).all())
                return values.astype(np.int64) if whole else values
        cells = np.array([*column.cells, None], dtype=object)[column.codes]
        if all(isinstance(cell, datetime.date) or _DATE.fullmatch(str(cell)) for cell in column.cells):
            dates = pd.to_datetime(cells, format="ISO8601", errors="coerce")
            if np.count_nonzero(dates.isna()) == (column.codes < 0).sum():
                return dates
        return cells

    def _numbers(self, name: str, column: _Column, file_marks: set[str], places: list[str]) -> list[float]:
        # The column's own cells say most about its decimal mark, and then the rest of the file.
        known = self._decimal or next(iter(column.marks), None) or (min(file_marks) if len(file_marks) == 1 else None)
        percentages = {isinstance(cell, str) and cell.endswith("%") for cell in column.cells}
        values = []
        for code, (cell, (point, comma)) in enumerate(zip(column.cells, column.readings, strict=True)):
            value = comma if known == "," else point
            if value is None and point == comma:
                problem = (
                    "which is not a number. Correct it, or use the missing option (for such marks) or the text option"
                )
            elif value is None:
                problem = f"but its other numbers have the decimal mark {known!r}. Write them all in one way"
            elif known is None and point != comma and ("," in cell or self._delimiter == ";" or "," in file_marks):
                problem = f"which could be {point:g} or {comma:g}. Set the decimal option to '.' or ','"
            elif len(percentages) > 1 and str(cell).endswith("%"):
                problem = "but not all its numbers are percentages. Write them all in one way"
            else:
                values.append(value)
                continue
            row = int(np.argmax(column.codes == code))
            place = places[row] if places[row] == f"row {row + 1}" else f"{places[row]} (row {row + 1} of the data)"
            raise DataError(f"column {name!r} is numeric, but {place} holds {cell!r}, {problem}.")
        return values
