"""A text file as pieces of whole records, which pyarrow parses if they are regular and the csv module if not."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._errors import DataError, warn
from .._types import Array
from .formats import Content
from .layout import SAMPLED_ROWS, Block, Grid, Layout

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
# The delimiters are in order of preference, since a file that splits evenly on semicolons uses its commas as decimal
# marks.
_DELIMITERS = ("\t", ";", "|", ",")
# The pieces at the two ends of a file, where titles and notes are, have about this number of characters. They are short
# because they are read row by row.
EDGE = 1 << 16
# Any other piece is at least this number of times as long.
_EDGES_IN_A_PIECE = 32
# Pieces of a wide file grow towards this number of rows, since the fixed cost of each column would dominate with fewer.
_LEAST_ROWS_IN_A_PIECE = 1000
# The delimiter and the length of a line are judged from this number of characters at the start.
_SAMPLED_CHARACTERS = 1 << 20


class TextFile:
    """A text file whose encoding and delimiter are given or detected, and whose rows can be read more than once."""

    def __init__(self, content: Content, encoding: str | None, delimiter: str | None) -> None:
        self._content = content
        head = content.head
        encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
        if encoding is None and head.count(0) > len(head) // 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        self._encoding = encoding
        self._is_windows = False
        if encoding is None and (line := self._first_bad_line("utf-8")):
            self._is_windows = True
            # Numbers read the same in every Windows code page, but the file does not say which one its text is in.
            if b"\0" not in head:
                warn(f"Line {line} is not UTF-8, so Windows-1252 was assumed. If names look wrong, give the encoding.")
        start = "".join(itertools.islice(self._chunks(), _SAMPLED_CHARACTERS // EDGE))
        # Excel lets a first line such as "sep=;" declare the delimiter.
        declared = re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', start)
        self._skipped = declared.end() if declared else 0
        delimiter = delimiter or (declared[1] if declared else _detect_delimiter(start))
        self.delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
        if len(self.delimiter) != 1:
            raise DataError(f"the delimiter must be one character, not {delimiter!r}.")
        line_length = len(start) // (1 + _line_breaks(start))
        usual = EDGE * _EDGES_IN_A_PIECE
        self._piece_size = int(np.clip(_LEAST_ROWS_IN_A_PIECE * line_length, usual, 8 * usual))

    def _decoded(self, encoding: str) -> Iterator[str]:
        try:
            decoder = codecs.getincrementaldecoder(encoding)()
        except LookupError:
            raise DataError(f"there is no encoding named {encoding!r}.") from None
        with self._content.open() as stream:
            while chunk := stream.read(EDGE):
                yield codecs.charmap_decode(chunk, "strict", _WINDOWS)[0] if self._is_windows else decoder.decode(chunk)
        yield decoder.decode(b"", final=True)

    def _first_bad_line(self, encoding: str) -> int:
        """Return the number of the first line that is not valid in this encoding, or 0 if the whole file is valid."""
        try:
            for _ in self._decoded(encoding):
                pass
        except UnicodeDecodeError:
            content = self._content.read()
            try:
                content.decode(encoding)
            except UnicodeDecodeError as error:
                return content.count(b"\n", 0, error.start) + 1
        return 0

    def _chunks(self) -> Iterator[str]:
        chunks = self._decoded(self._encoding or "utf-8")
        try:
            for chunk in chunks:
                # These characters are padding if they come at the very end.
                if "\0" in chunk or chunk.endswith("\x1a"):
                    chunk = (chunk + "".join(chunks)).rstrip("\0\x1a")
                    if "\0" in chunk:
                        raise DataError("this is not a text, Stata, Excel or Parquet file.")
                yield chunk.replace("\ufeff", "")
        except UnicodeDecodeError:
            line = self._first_bad_line(str(self._encoding))
            raise DataError(f"line {line} is not valid {self._encoding}. Give the file's real encoding.") from None

    def _pieces(self) -> Iterator[tuple[str, bool]]:
        """Yield pieces of whole records, each with whether it is the last. The first and the last are short."""
        held: list[str] = []
        size = 0
        wanted = 2 * EDGE
        skipped = self._skipped
        for chunk in self._chunks():
            held.append(chunk[skipped:])
            size = size + len(chunk)
            skipped = 0
            if size >= wanted:
                piece, rest = _cut("".join(held))
                held = [rest]
                size = len(rest)
                wanted = max(self._piece_size, 2 * len(rest))
                yield from [(piece, False)] if piece else []
        piece, rest = _cut("".join(held))
        yield from [(piece, False), (rest, True)] if piece else [(rest, True)]

    def blocks(self, layout: Layout) -> Iterator[Block]:
        """Yield the table's rows in blocks.

        A piece that may hold anything but data goes through `layout` row by row.
        """
        line = 0
        for text, is_last in self._pieces():
            if self.delimiter == " ":
                text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text)
            columns = None if is_last or not layout.is_in_body else self._columns(text, layout.fields)
            if columns is not None and layout.is_regular(columns):
                yield from layout.release()
                lines = line + _ends_of_rows(columns, text)
                for row in np.flatnonzero(np.diff(lines, prepend=line) > 1):
                    self._check_quotes(layout, int(lines[row]), [column[row].as_py() for column in columns])
                yield layout.block(columns, lines)
                line = int(lines[-1])
                continue
            grid = self._rows(text, line, is_last)
            for (before, _), (number, cells) in itertools.pairwise([(line, []), *grid]):
                if number > before + 1:
                    self._check_quotes(layout, number, cells)
            yield from layout.feed(grid, is_last)
            line += _line_breaks(text)
            if layout.is_finished:
                return

    def _check_quotes(self, layout: Layout, last_line: int, cells: list[str]) -> None:
        """Record one warning if a quoted value seems to have swallowed whole rows."""
        start = "A quoted value"
        if (rows := _swallowed_rows(cells, self.delimiter)) and start not in " ".join(layout.remarks):
            layout.remarks.append(
                f"{start} that ends on line {last_line} holds what look like {rows} whole rows. If its quotation "
                "marks are stray ones, those rows are lost: remove the marks, or double them inside quotes."
            )

    def _rows(self, text: str, lines_before: int, is_last: bool) -> Grid:
        reader = _fields(text, self.delimiter)
        grid = [(lines_before + reader.line_num, cells) for cells in reader]
        if is_last and grid and sum(cell.count("\n") for cell in grid[-1][1]) > 1 and text.count('"') % 2:
            place = f"line {grid[-2][0]}" if len(grid) > 1 else "the start"
            raise DataError(f"a quotation mark after {place} is never closed.")
        return grid

    def _columns(self, text: str, fields: int) -> list[Any] | None:
        """Return a piece's columns as pyarrow parses them, or None unless every row has exactly `fields` fields."""
        quoted = '"' in text
        delimiter = self.delimiter
        if delimiter == " " and "  " in text:
            text = "" if quoted else re.sub("  +", " ", text)
        # A quotation mark after a space is left to the csv module, since pyarrow would take it for part of the value.
        if quoted and delimiter != " " and ' "' in text and re.search(rf'[{re.escape(delimiter)}\r\n] +"', f"\n{text}"):
            return None
        content = text.encode()
        names = [str(j) for j in range(fields)]
        with contextlib.suppress(ValueError):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            )
            return [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]
        return None


def _cut(text: str) -> tuple[str, str]:
    """Cut the text in two, after a line break outside quotation marks that leaves at least `EDGE` characters."""
    stop = max(len(text) - EDGE, 0)
    mark = "\n" if "\n" in text else "\r"
    place = text.rfind(mark, 0, stop) + 1
    quotes = text.count('"', 0, place) if '"' in text else 0
    while place and quotes % 2:
        earlier = text.rfind(mark, 0, text.rfind('"', 0, place)) + 1
        quotes = quotes - text.count('"', earlier, place)
        place = earlier
    return text[:place], text[place:]


def _line_breaks(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _ends_of_rows(columns: list[Any], text: str) -> Array:
    """Return the line of the piece on which each row ends."""
    lines = np.ones(len(columns[0]), dtype=int)
    if '"' in text and text.count("\n") > len(lines):
        lines += sum(pc.count_substring(column, "\n").to_numpy() for column in columns)
    return np.cumsum(lines)


def _fields(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(text: str) -> str:
    """Return the delimiter that splits the first rows most evenly."""

    def evenness(delimiter: str) -> tuple[float, int]:
        """Return the share of rows with the commonest number of fields, and the row at which they begin.

        The share is 0 if those rows have only one field.
        """
        try:
            rows = itertools.islice(_fields(text, delimiter), SAMPLED_ROWS)
            widths = [len(row) for row in rows if any(row)]
        except csv.Error:  # With the wrong delimiter, a wide row is one overlong field.
            return 0.0, 0
        width, count = max(Counter(widths).items(), key=lambda item: (item[1], item[0]), default=(1, 0))
        starts = (j for j, pair in enumerate(itertools.pairwise([*widths, width])) if pair == (width, width))
        return (count / len(widths), next(starts, 0)) if width > 1 else (0.0, 0)

    found = {delimiter: evenness(delimiter) for delimiter in _DELIMITERS}
    if best := max(share for share, _ in found.values()):
        # A title or a note that happens to hold commas must not tip the choice. The true delimiter splits the header
        # as it does the rows, so its rows begin first.
        return min((each for each in found if found[each][0] >= 0.8 * best), key=lambda each: found[each][1])
    return " " if evenness(" ")[0] > 0.6 else ","


def _swallowed_rows(cells: list[str], delimiter: str) -> int:
    """Return the number of whole rows that a cell seems to hold, as one between stray quotation marks does, or 0."""
    for cell in cells:
        if (breaks := _line_breaks(cell)) and cell.count(delimiter) == breaks * (len(cells) - 1):
            return breaks
    return 0
