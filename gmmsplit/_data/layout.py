"""Finding the table in a text file or a worksheet: its encoding, fields, header and extent."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from typing import Any

from .._errors import DataError, warn
from .table import NUMBER_LIKE

Grid = list[tuple[str, list[Any]]]
"""Rows of cells, each with its place in the file, such as "line 7"."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference: a file that splits evenly on semicolons uses its commas as decimal marks.
_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLED_ROWS = 200
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2000].count(0) > len(content[:2000]) // 4:
        encoding = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if encoding is not None:
            raise DataError(f"line {line} is not valid {encoding}. Give the file's real encoding.") from None
        # Numbers read the same in every Windows code page, but the file does not say which one its text is in.
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = codecs.charmap_decode(content, "strict", text)[0]
        if "\0" not in text:
            warn(f"Line {line} is not UTF-8, so Windows-1252 was assumed. If names look wrong, give the encoding.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise DataError("this is not a text, Stata, Excel or Parquet file.")
    return text


def split_fields(text: str, delimiter: str | None) -> tuple[Grid, str]:
    """The text's rows, and the delimiter between their fields."""
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter or _detect_delimiter(text[:1_000_000])
    if len(delimiter) != 1:
        raise DataError(f"the delimiter must be one character, not {delimiter!r}.")
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text)
    reader, grid = _fields(text, delimiter), []
    for cells in reader:
        grid.append((f"line {reader.line_num}", cells))
    if grid and sum(cell.count("\n") for cell in grid[-1][1]) > 1 and text.count('"') % 2:
        raise DataError(f"a quotation mark after {grid[-2][0] if len(grid) > 1 else 'the start'} is never closed.")
    return grid, delimiter


def _fields(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(text: str) -> str:
    def evenness(delimiter: str) -> float:
        """The share of rows with the commonest number of fields, if that is more than one."""
        widths = Counter(len(row) for row in itertools.islice(_fields(text, delimiter), _SAMPLED_ROWS) if any(row))
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        return count / widths.total() if width > 1 else 0.0

    shares = {delimiter: evenness(delimiter) for delimiter in _DELIMITERS}
    if best := max(shares.values()):
        # A title or a note that happens to hold commas must not tip the choice.
        return next(delimiter for delimiter, share in shares.items() if share >= 0.8 * best)
    return " " if evenness(" ") > 0.6 else ","


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _is_name(cell: Any) -> bool:
    return isinstance(cell, str) and bool(cell.strip()) and not NUMBER_LIKE.fullmatch(cell)


def _is_remark(cells: list[Any]) -> bool:
    return _is_name(cells[0]) and (cells[0].lstrip().startswith("# ") or not any(map(_is_filled, cells[1:])))


def locate_table(grid: Grid, *, ragged_allowed: bool) -> tuple[list[str], list[Any], list[str]]:
    """The table's names, its columns and each row's place, without titles, notes or empty rows and columns."""
    grid = [(place, cells) for place, cells in grid if any(map(_is_filled, cells))]
    if len(grid) < 2:
        raise DataError("there are no rows of data below a header.")
    sample = [cells for _, cells in grid[:_SAMPLED_ROWS]]
    filled = sorted(sum(map(_is_filled, cells)) for cells in sample)
    # A header is about as full as the fuller rows, but for an unnamed index; and it is mostly names.
    enough = max(filled[len(filled) * 3 // 4] - 1, min(2, filled[-1]))
    start = next((j for j, cells in enumerate(sample) if sum(map(_is_filled, cells)) >= enough), 0)
    while start + 2 < len(sample) and sum(map(_is_name, sample[start + 1])) > sum(map(_is_filled, sample[start])):
        start += 1
    (header_place, header), body = grid[start], grid[start + 1 :]
    if 2 * sum(map(_is_name, header)) < sum(map(_is_filled, header)):
        raise DataError(
            f"{header_place} should hold the columns' names, but holds mostly numbers. Add or rename a header."
        )
    body = _without_footer([row for row in body if row[1] != header], len(header)) if len(header) > 1 else body
    if not body:
        raise DataError("there are no rows of data below the header.")
    if all(len(cells) == len(header) + 1 for _, cells in body) and any(_is_filled(cells[-1]) for _, cells in body):
        if len({cells[0] for _, cells in body}) < len(body):
            raise DataError(f"every row has one field more than the header on {header_place}. Check the delimiter.")
        header = ["", *header]  # R writes its row names without a name
    width = max(j for j, cell in enumerate(header) if _is_filled(cell)) + 1
    for place, cells in body:
        if len(cells) != width and (
            len(cells) < width or (not ragged_allowed and any(map(_is_filled, cells[len(header) :])))
        ):
            raise DataError(
                f"{place} has {len(cells)} fields, but the header on {header_place} has {width}. Look for a "
                "missing value with no delimiter, or a delimiter inside a value that has no quotes."
            )
    names, columns = [], []
    for j, column in enumerate(itertools.zip_longest(header, *(cells for _, cells in body), fillvalue="")):
        if any(map(_is_filled, column)):
            names.append(str(column[0]) if _is_filled(column[0]) else f"column_{j + 1}")
            columns.append(column[1:])
    return names, columns, [place for place, _ in body]


def _without_footer(body: Grid, width: int) -> Grid:
    end = len(body)
    while end and (_is_remark(cells := body[end - 1][1]) or str(cells[0]).strip().lower().rstrip(":") in _TOTALS):
        # In a column of labels, a full-width row with only its label is an observation with missing values.
        if len(cells) == width and _is_remark(cells) and _is_name(body[0][1][0]) and " " not in cells[0].strip():
            break
        end -= 1
    if 0 < end < len(body):
        warn(f"Left out a note or total at the end of the table, from {body[end][0]}: {str(body[end][1][0])[:60]!r}.")
    return body[:end]


def clean_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())
