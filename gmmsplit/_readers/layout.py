"""Finding the table among the rows of a text file or a worksheet, which come a piece at a time."""

import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._errors import DataError
from .._types import Array
from .header import (
    FileRow,
    count_code_rows,
    find_header,
    holds_names,
    is_filled,
    is_name,
    is_remark,
    is_value,
    may_be_header,
)
from .numbers import WORDS, begin_like_numbers

Grid = list[tuple[int, list[Any]]]
"""Rows of cells, each with its number in the file."""

# The header and the delimiter are found from this number of first rows. As many last rows are held back, in case they
# are notes.
SAMPLED_ROWS = 200
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
# The title and header of a second table, and the rows that show it to be one, lie within this number of rows.
_CONTEXT = 4


@dataclass(frozen=True)
class Block:
    """Some rows of the table: a column for each cell of the header, and the rows' numbers in the file."""

    columns: list[Any]
    numbers: Array


class Layout:
    """The state of a search for the table in a file: its header, its body, and any notes or second table below.

    `word` is what messages call a row: "line" in a text file, and "row" in a worksheet. `missing` holds the marks of a
    missing value.
    """

    def __init__(self, word: str, missing: set[str]) -> None:
        self.word = word
        self._missing = missing
        self.header: list[Any] = []
        self.preamble = ""
        self.is_finished = False
        self.remarks: list[str] = []
        """The warnings for the user, which mostly say what was left out."""
        self._held: list[FileRow] = []
        self._after_gap = False
        self._unfilled: list[int] = []
        """The numbers of the lines that have only delimiters."""
        self._ends: list[int] = []
        """The numbers of the first and last row of each block so far."""

    @property
    def _is_empty(self) -> bool:
        return not self._ends

    def feed(self, grid: Grid, is_last: bool) -> Iterator[Block]:
        """Take more rows of the file, and yield those that surely belong to the table.

        The last rows are held back, since what follows may show them to be notes.
        """
        for number, cells in grid:
            if has_cells := any(map(is_filled, cells)):
                self._held.append(FileRow(number, cells, self._after_gap))
            elif len(cells) > 1 and self.word == "line":
                # This is how pandas writes a row whose values are all missing.
                self._unfilled.append(number)
            self._after_gap = not has_cells
        if not self.header:
            if len(self._held) < SAMPLED_ROWS and not is_last:
                return
            self._read_header()
        if (end := self._second_table(is_last)) is not None:
            start = self._held[end]
            title = next(filter(is_filled, start.cells))
            self.remarks.append(f"Left out a second table, from {self._place(start)}: {str(title).strip()[:60]!r}.")
            del self._held[end:]
        self.is_finished = is_last or end is not None
        if self.is_finished:
            self._drop_footer()
        yield from self.release(0 if self.is_finished else SAMPLED_ROWS)
        if self.is_finished and self._is_empty:
            raise DataError("there are no rows of data below the header.")
        if self.is_finished and (inner := [each for each in self._unfilled if self._ends[0] < each < self._ends[-1]]):
            self.remarks.append(
                f"Left out {len(inner):,} of the table's lines, from line {inner[0]}, whose fields are all empty. If "
                "they are periods without data, give the model time=, or its lags will cross them."
            )

    def release(self, kept: int = 0) -> Iterator[Block]:
        """Yield the rows that were held back, except for the last `kept`, after checking their numbers of fields."""
        cut = max(len(self._held) - kept, 0)
        rows = [row for row in self._held[:cut] if not self._repeats_header(row)]
        self._held = self._held[cut:]
        for row in rows:
            if len(row.cells) < self._width or any(map(is_filled, row.cells[len(self.header) :])):
                raise DataError(
                    f"{self._place(row)} has {len(row.cells)} fields, but the header on {self._header_place} has "
                    f"{self._width}. Look for a missing value with no delimiter, or a delimiter inside a value that "
                    "has no quotes."
                )
        if rows:
            columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
            yield self.block(columns, np.array([row.number for row in rows]))

    def block(self, columns: list[Any], numbers: Array) -> Block:
        """Return the columns as a block, padded or cut to the header's width, and record its first and last rows."""
        self._ends += [*numbers[:1], *numbers[-1:]]
        return Block(
            [*columns, *[[""] * len(numbers)] * (len(self.header) - len(columns))][: len(self.header)], numbers
        )

    def _place(self, row: FileRow) -> str:
        return f"{self.word} {row.number}"

    def _repeats_header(self, row: FileRow) -> bool:
        return len(self._written_header) > 1 and row.cells == self._written_header

    def _read_header(self) -> None:
        """Find the header among the rows that are held, and learn the table's width and its numeric columns."""
        rows = self._held
        if len(rows) < 2:
            raise DataError("there are no rows of data below a header.")
        start = find_header(rows[:SAMPLED_ROWS])
        self.preamble = " ".join(str(cell) for row in rows[:start] for cell in row.cells)
        self.header = rows[start].cells
        self._written_header = self.header
        self._header_place = self._place(rows[start])
        body = rows[start + 1 :]
        if not holds_names(self.header):
            raise DataError(
                f"{self._header_place} should hold the columns' names, but holds mostly numbers. "
                "Add or rename a header."
            )
        # If the body holds only words, nothing shows that the chosen row of words is the header.
        is_like_body = not any(is_value(cell) for row in body[:SAMPLED_ROWS] for cell in row.cells)
        if start and not rows[start].after_gap and (is_like_body or may_be_header(rows[start - 1].cells, self.header)):
            self.remarks.append(
                f"Took {self._header_place} for the header, and left out {self._place(rows[start - 1])}, which may be "
                "a header too. Check the columns' names."
            )
        if codes := count_code_rows(body, self._missing):
            labels = ", ".join(f"{self._place(row)} ({str(row.cells[0]).strip()!r})" for row in body[:codes])
            self.remarks.append(f"Left out {labels}, below the header: these are codes, not observations.")
        body = body[codes:]
        self._held = body
        plain = [row.cells for row in body[:SAMPLED_ROWS] if not (self._repeats_header(row) or is_remark(row.cells))]
        self.fields = statistics.mode(map(len, plain)) if plain else len(self.header)
        if {*map(len, plain)} == {len(self.header) + 1} and any(is_filled(cells[-1]) for cells in plain):
            if len({cells[0] for cells in plain}) < len(plain):
                raise DataError(
                    f"every row has one field more than the header on {self._header_place}. Check the delimiter."
                )
            self.header = ["", *self.header]  # R writes no header above its row names.
        self._width = max(j for j, cell in enumerate(self.header) if is_filled(cell)) + 1
        self._first_keys = [cells[0] for cells in plain[:2]]
        self._numeric = [
            j
            for j, column in enumerate(zip_longest(*plain[:20], fillvalue=""))
            if sum(map(is_value, column)) > sum(map(self._is_word, column))
        ]

    def _is_word(self, cell: Any) -> bool:
        """Return whether a cell holds text that is not a number, a date, a truth value or a mark of a missing value."""
        return is_name(cell) and not is_value(cell) and cell.strip().lower() not in (*self._missing, *WORDS)

    def _second_table(self, is_last: bool) -> int | None:
        """Return the position among the held rows at which a second table starts, or None.

        A second table starts at a header or a title that an empty row, or another title, sets apart.
        """
        rows = self._held
        for j in range(self._is_empty, len(rows) - (1 if is_last else _CONTEXT)):
            row = rows[j]
            is_titled = j > 0 and is_remark(rows[j - 1].cells)
            if not (row.after_gap or is_titled) or not any(map(is_value, rows[j + 1].cells)):
                continue
            if self._repeats_header(row):
                is_new = is_titled or self._starts_anew(rows[j - 1 : j + 3])
            elif is_remark(row.cells):
                is_new = (
                    row.after_gap and 0 in self._numeric and self._is_word(row.cells[0]) and "#" not in row.cells[0]
                )
                is_new = is_new and not is_remark(rows[j + 1].cells) and not self._repeats_header(rows[j + 1])
            else:
                # If every row follows an empty one, an empty row sets nothing apart.
                is_new = (is_titled or not rows[j + 1].after_gap) and self._is_another_header(row.cells)
            if is_new:
                while j > 1 and _is_title(rows[j - 1]):
                    j -= 1
                return j
        return None

    def _starts_anew(self, rows: list[FileRow]) -> bool:
        """Return whether the first column starts again after a repeated header, or turns from months to years."""
        if len(rows) < 3:
            return False
        before, *after = (row.cells[0] for row in (rows[0], *rows[2:]))
        if after == self._first_keys and len(set(after)) > 1:
            return True
        return (
            _is_whole(before) and _is_whole(after[0]) and abs(len(str(before).strip()) - len(str(after[0]).strip())) > 1
        )

    def _is_another_header(self, cells: list[Any]) -> bool:
        """Return whether a row has distinct names, with words in the table's numeric columns, and is not a total."""
        names = [cell for cell in cells if is_filled(cell)]
        in_place = [cells[j] for j in self._numeric if j < len(cells) and is_filled(cells[j])]
        return (
            bool(in_place)
            and all(map(self._is_word, in_place))
            and all(map(is_name, names))
            and len(set(names)) == len(names)
            and str(cells[0]).strip().lower().rstrip(":") not in _TOTALS
        )

    def _drop_footer(self) -> None:
        """Drop any notes and labelled totals from the end of the held rows, and record a warning."""
        if len(self._written_header) == 1:
            return
        rows = [row for row in self._held if not self._repeats_header(row)]
        end = len(rows)
        while end:
            cells = rows[end - 1].cells
            if not is_remark(cells) and str(cells[0]).strip().lower().rstrip(":") not in _TOTALS:
                break
            # In a column of labels, a full-width row with only its label is an observation with missing values.
            is_label = is_remark(cells) and is_name(rows[0].cells[0]) and " " not in cells[0].strip()
            if is_label and len(cells) == len(self._written_header):
                break
            end -= 1
        if end < len(rows) and (end or not self._is_empty):
            note = rows[end]
            self.remarks.append(
                f"Left out a note or total at the end of the table, from {self._place(note)}: "
                f"{str(note.cells[0])[:60]!r}."
            )
        self._held = rows[:end]

    @property
    def is_in_body(self) -> bool:
        """Whether the last rows were ordinary ones, so that more of the same would need no closer look."""
        if not self.header or self._after_gap or self.fields < self._width:
            return False
        return not any(row.after_gap or is_remark(row.cells) for row in self._held[-_CONTEXT:] if self._width > 1)

    def is_regular(self, columns: list[Any]) -> bool:
        """Return whether a parsed piece is free of empty rows, headers, titles and surplus values."""
        trim = pc.utf8_trim_whitespace
        if any(pc.any(pc.not_equal(trim(column), "")).as_py() for column in columns[len(self.header) :]):
            return False
        numeric = [j for j in self._numeric if j < len(columns)]
        header = [str(cell).strip() for cell in self._written_header[: len(columns)]]
        # Nearly every row has a cell that starts like a number, which shows at once that the row is data.
        if numeric and not any(map(is_value, header)):
            rows = _rows_where(columns, lambda j, cells: pa.array(~begin_like_numbers(cells)), numeric)
            if not len(rows):
                return True
            columns = [column.take(rows) for column in columns]
        for cells_of_row in ([""] * len(columns), header):
            same = _rows_where(
                columns, lambda j, cells, row=cells_of_row: pc.equal(trim(cells), row[j]), range(len(cells_of_row))
            )
            if len(same):
                return False
        # A title or another header has words where the table has numbers.
        rows = _rows_where(columns, lambda j, cells: pc.match_substring_regex(cells, r"^\s*(\pL|$)"), numeric)
        marks = pa.array([*self._missing, *WORDS])
        return not len(rows) or all(
            pc.all(pc.is_in(pc.utf8_lower(trim(columns[j].take(rows))), marks)).as_py() for j in numeric
        )


def _rows_where(columns: list[Any], test: Any, positions: Any) -> Array:
    """Return the rows that pass the test in each of some columns. This is fast, as few pass in the first."""
    rows = np.arange(len(columns[0]))
    for j in positions:
        cells = columns[j] if len(rows) == len(columns[j]) else columns[j].take(rows)
        if not len(rows := rows[test(j, cells).to_numpy(zero_copy_only=False)]):
            break
    return rows


def _is_title(row: FileRow) -> bool:
    """Return whether a row is a title, and not an observation that has only its label."""
    return is_remark(row.cells) and (row.after_gap or " " in row.cells[0].strip())


def _is_whole(cell: Any) -> bool:
    return re.fullmatch(r"\s*\d{4,}\s*", str(cell)) is not None
