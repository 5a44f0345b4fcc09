"""Telling a table's header from the titles above it, and from the rows of codes below it."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from .._data.dates import LOOKS_LIKE_A_DATE, YEARS, of_calendar_numbers
from .._data.table import NUMBER_LIKE

# At most this number of rows below the header are taken for codes. More such rows are probably data.
_MOST_CODE_ROWS = 3
# A cell with this number of words, or more, is taken for prose and not for a column's name.
_WORDS_IN_PROSE = 5


class FileRow(NamedTuple):
    """A row of a file that is not empty, with its number in the file."""

    number: int
    cells: list[Any]
    after_gap: bool
    """Whether an empty row comes just before this one."""


def is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def is_name(cell: Any) -> bool:
    """Return whether a cell holds text that does not look like a number."""
    return isinstance(cell, str) and bool(cell.strip()) and not NUMBER_LIKE.fullmatch(cell)


def is_value(cell: Any) -> bool:
    """Return whether a cell holds a number or a date."""
    return is_filled(cell) and (not is_name(cell) or bool(LOOKS_LIKE_A_DATE.fullmatch(cell.strip())))


def is_remark(cells: list[Any]) -> bool:
    """Return whether a row is a comment, or has text in its first cell alone, as a title or a note does."""
    return is_name(cells[0]) and (cells[0].lstrip().startswith("# ") or not any(map(is_filled, cells[1:])))


def holds_names(cells: list[Any]) -> bool:
    """Return whether a row can be a header.

    A header holds mostly names, or labels and then periods in order as in a wide table, or the column numbers that
    pandas writes.
    """
    filled = [cell for cell in cells if is_filled(cell)]
    if 2 * sum(map(is_name, filled)) >= len(filled):
        return True
    texts = [str(cell).strip().removesuffix(".0") for cell in filled if not is_name(cell)]
    if is_filled(cells[0]) and not is_name(cells[0]):
        return False
    if all(isinstance(cell, datetime.date) for cell in filled if not is_name(cell)):
        return len(texts) > 1 and texts == sorted(set(texts))
    if not all(text.isdecimal() for text in texts):
        return False
    numbers = list(map(int, texts))
    if not is_filled(cells[0]) and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return True
    are_periods = all(YEARS[0] < each < YEARS[1] for each in numbers) or of_calendar_numbers(np.array(numbers, float))
    steps = np.sign(np.diff(numbers))
    return bool(are_periods) and len(steps) > 0 and abs(steps.sum()) == len(steps)


def find_header(rows: list[FileRow]) -> int:
    """Return the position of the header among a file's first rows."""
    sample = [row.cells for row in rows]
    filled = sorted(sum(map(is_filled, cells)) for cells in sample)
    # A header is about as full as the fuller rows, but for an unnamed index.
    enough = max(filled[len(filled) * 3 // 4] - 1, min(2, filled[-1]))

    def is_full(cells: list[Any]) -> bool:
        return sum(map(is_filled, cells)) + (len(cells) == 2 and not is_filled(cells[0])) >= enough

    start = next((j for j, cells in enumerate(sample) if is_full(cells)), 0)
    if start and _has_unnamed_levels(sample[start - 1], sample[start]) and _holds_values(sample[start]):
        return start - 1
    # Prose with commas in it, or a line of the form "Source, ...", can be as full as a header. The real header then
    # comes after an empty row.
    for j in range(start + 1, len(rows) - 1):
        if _holds_values(sample[j - 1]):
            break
        is_prose = any(isinstance(cell, str) and len(cell.split()) >= _WORDS_IN_PROSE for cell in sample[start])
        is_apart = any(row.after_gap for row in rows[start + 1 : j + 1])
        is_wider = sum(map(is_filled, sample[j])) > sum(map(is_filled, sample[start])) + 1
        is_header = is_full(sample[j]) and holds_names(sample[j]) and not _holds_values(sample[j])
        if is_apart and is_header and (is_prose or is_wider) and _holds_values(sample[j + 1]):
            return j
    while start + 2 < len(sample) and sum(map(is_name, sample[start + 1])) > sum(map(is_filled, sample[start])):
        if _has_unnamed_levels(sample[start], sample[start + 1]) and _holds_values(sample[start + 1]):
            break
        start += 1
    return start


def _has_unnamed_levels(cells: list[Any], below: list[Any]) -> bool:
    """Return whether a row is empty above the first columns and names the rest, as pandas writes an unnamed index."""
    filled = list(map(is_filled, cells))
    return len(cells) == len(below) and filled == sorted(filled) and filled[-1] > filled[0]


def may_be_header(cells: list[Any], below: list[Any]) -> bool:
    """Return whether a row that was taken for a title has names in the places of the columns below it."""
    return _has_unnamed_levels(cells, below) or (len(cells) == len(below) > 2 and sum(map(is_filled, cells)) > 1)


def _holds_values(cells: list[Any]) -> bool:
    """Return whether a row holds numbers or typed dates, and is not the header of a wide table."""
    values = [cell for cell in cells if is_value(cell)]
    is_wide_header = len(values) > 2 and 2 * sum(map(is_name, cells)) < len(values) and holds_names(cells)
    return any(not is_name(cell) for cell in values) and not is_wide_header


def count_code_rows(body: list[FileRow], missing: set[str]) -> int:
    """Return the number of rows of codes below the header, such as FRED-MD's "Transform:".

    Such a row has a word where the date should be, and then one digit for each series.
    """

    def holds_codes(cells: list[Any]) -> bool:
        label = str(cells[0]).strip().lower()
        codes = [str(cell).strip() for cell in cells[1:] if is_filled(cell)]
        is_label = is_name(cells[0]) and label not in missing and not re.search(r"\d", label)
        return is_label and bool(codes) and all(re.fullmatch(r"\d(\.0+)?", code) for code in codes)

    count = next((j for j, row in enumerate(body) if not holds_codes(row.cells)), 0)
    keys = [row.cells[0] for row in body[count : count + 20]]
    are_dates = all(map(_is_period, keys))
    return count if count <= _MOST_CODE_ROWS and len(keys) > 1 and are_dates else 0


def _is_period(cell: Any) -> bool:
    text = str(cell).strip()
    return isinstance(cell, datetime.date) or bool(
        LOOKS_LIKE_A_DATE.fullmatch(text) or re.fullmatch(r"[12]\d{3}[\d.]{0,4}", text)
    )
