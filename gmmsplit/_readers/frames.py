"""Assembling a frame from a text, Excel, Stata or Parquet file."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._data.dates import STATA_DATES, STATA_UNITS, in_stata_units
from .._data.table import EXACT_INTEGERS
from .._errors import DataError, listing, unknown_name, warn
from .._types import Array
from .cells import CellReader, Cells, whole_if_possible
from .formats import Content
from .header import is_filled
from .layout import Grid, Layout
from .numbers import PlainNumbers
from .text import TextFile

# A last row counts as a total if it is within this share of the other rows' sum. A printed total may be the sum of
# values with more digits than the file shows.
_ROUNDED_SUM = 1e-4


class FrameBuilder:
    """The builder of a frame from a file's cells. `text` names the columns to leave as they are written."""

    def __init__(self, reader: CellReader, text: list[str]) -> None:
        self._reader = reader
        self._text = set(text)

    def of_text(self, file: TextFile) -> pd.DataFrame:
        """Return the frame of a text file.

        Plain numbers are converted as they come. A column that later proves to hold anything else is read again.
        """
        layout = Layout("line", self._reader.missing)
        numbers: list[Array] = []
        columns: dict[int, Any] = {}
        for block in file.blocks(layout):
            for j, cells in enumerate(map(_as_arrow, block.columns)):
                if not numbers:
                    is_plain = is_filled(layout.header[j]) or j == 0 and any(map(is_filled, block.columns[j]))
                    is_plain &= _name(layout.header, j) not in self._text
                    columns[j] = PlainNumbers(self._reader.marks) if is_plain else []
                if isinstance(columns[j], PlainNumbers) and not columns[j].add(cells):
                    columns[j] = None if numbers else []
                if isinstance(columns[j], list):
                    columns[j].append(cells)
            numbers.append(block.numbers)

        def read_again(positions: list[int]) -> None:
            columns.update({j: [] for j in positions})
            if not positions:
                return
            for block in file.blocks(Layout("line", self._reader.missing)):
                for j in positions:
                    columns[j].append(_as_arrow(block.columns[j]))

        def scan_texts() -> None:
            for j in [j for j, column in columns.items() if isinstance(column, list)]:
                cells = pa.chunked_array(columns.pop(j))
                if is_filled(layout.header[j]) or pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py():
                    columns[j] = self._scan(_name(layout.header, j), cells)

        read_again([j for j, column in columns.items() if column is None])
        scan_texts()
        marks = _marks(columns.values())
        plain = {j: column for j, column in columns.items() if isinstance(column, PlainNumbers)}
        read_again([j for j, column in plain.items() if not self._reader.accepts(column, marks)])
        scan_texts()
        names = [_name(layout.header, j) for j in sorted(columns)]
        return self._of_layout(layout, names, [columns.pop(j) for j in sorted(columns)], np.concatenate(numbers))

    def of_grid(self, grid: Grid) -> pd.DataFrame:
        """Return the frame of a worksheet's rows."""
        layout = Layout("row", self._reader.missing)
        (block,) = layout.feed(grid, True)
        kept = [j for j, cells in enumerate(block.columns) if any(map(is_filled, (layout.header[j], *cells)))]
        names = [_name(layout.header, j) for j in kept]
        columns = [self._scan(name, block.columns[j]) for name, j in zip(names, kept, strict=True)]
        return self._of_layout(layout, names, columns, block.numbers)

    def of_stored(self, stored: pd.DataFrame) -> pd.DataFrame:
        """Return the frame of a Stata or Parquet file, which has its columns' names and types already."""
        names = [_cleaned(str(name)) for name in stored]
        columns = [self._scan(name, column) for name, (_, column) in zip(names, stored.items(), strict=True)]
        frame = self._frame(names, columns, lambda row: f"row {row + 1}").set_axis(stored.index)
        frame.attrs.update({key: stored.attrs[key] for key in stored.attrs.keys() & {STATA_DATES}})
        return frame

    def _scan(self, name: str, column: Any) -> Any:
        if name not in self._text:
            return self._reader.scan(column)
        cells = column.to_pylist() if isinstance(column, pa.ChunkedArray) else column
        return np.array([None if pd.isna(cell) else str(cell).strip() or None for cell in cells], dtype=object)

    def _of_layout(self, layout: Layout, names: list[str], columns: list[Any], numbers: Array) -> pd.DataFrame:
        for remark in layout.remarks:
            warn(remark)
        frame = self._frame(names, columns, lambda row: f"{layout.word} {numbers[row]} (row {row + 1} of the data)")
        _check_declared_codes(frame, layout.preamble)
        return _without_sums(frame, f"{layout.word} {numbers[-1]}")

    def _frame(self, names: list[str], columns: list[Any], place: Callable[[int], str]) -> pd.DataFrame:
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise DataError(f"more than one column is named {listing(map(repr, repeated))}. Rename the others.")
        if absent := sorted(self._text - set(names)):
            raise unknown_name("column", absent[0], names)
        marks = _marks(columns)
        result = {}
        for name in names:
            column = columns.pop(0)  # Taking the column out of the list lets its pieces be freed.
            if isinstance(column, PlainNumbers):
                joined = np.concatenate(column.pieces)
                column.pieces = []
                column = whole_if_possible(joined)
            elif isinstance(column, Cells):
                column = self._reader.convert(name, column, marks, place)
            result[name] = self._reader.without_codes(pd.Series(column, copy=False))
        return pd.DataFrame(result, copy=False)


def _as_arrow(cells: Any) -> Any:
    return cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())


def _cleaned(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def _name(header: list[Any], position: int) -> str:
    return _cleaned(str(header[position])) if is_filled(header[position]) else f"column_{position + 1}"


def _marks(columns: Any) -> set[str]:
    """Return the decimal marks that the file's numeric columns need."""
    plain = {str(each.mark) for each in columns if isinstance(each, PlainNumbers) and each.needs_mark}
    return plain | {mark for each in columns if isinstance(each, Cells) and each.is_numeric for mark in each.marks}


def _check_declared_codes(frame: pd.DataFrame, preamble: str) -> None:
    """Warn if the table holds numbers that the text above its header calls missing, as in Ken French's files."""
    if said := re.search(r"(?i)missing.{0,80}", preamble):
        numbers = frame.select_dtypes("number")
        codes = [code for code in re.findall(r"-\d+(?:\.\d+)?", said[0]) if (numbers == float(code)).any(axis=None)]
        if codes:
            warn(
                f"The text above the header mentions missing values and {listing(codes)}, which the table holds. "
                "They were read as numbers. If they are codes, give them to the missing option."
            )


def _without_sums(frame: pd.DataFrame, last_place: str) -> pd.DataFrame:
    """Drop a last row that holds the sums of the others, although it has no label to say so."""
    numbers = [column for _, column in frame.items() if column.dtype.kind in "iuf" and pd.notna(column.iloc[-1])]
    if len(frame) < 4 or sum(column.iloc[-1] != 0 for column in numbers) < 2:
        return frame
    if not all(np.isclose(each[:-1].astype(float).sum(), float(each.iloc[-1]), rtol=_ROUNDED_SUM) for each in numbers):
        return frame
    warn(f"Left out {last_place}, the last of the table, because it holds the sums of the others.")
    return frame.iloc[:-1]


def stored_parquet(content: Content) -> pd.DataFrame:
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(pa.BufferReader(content.read()))
    stored = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # With a missing value, pandas makes floats of integers, which would round long ones.
        is_rounded = pa.types.is_integer(column.type) and name in stored and stored[name].dtype.kind == "f"
        if is_rounded and (stored[name].abs() >= EXACT_INTEGERS).any():
            stored[name] = pd.arrays.IntegerArray(np.array(column.fill_null(0)), np.array(column.is_null()))
    return stored


def stored_stata(content: Content) -> pd.DataFrame:
    """Return a Stata file's frame, with dates as dates. Its `attrs` record the unit in which Stata counted each."""
    packed = content.read()
    stored = pd.read_stata(io.BytesIO(packed), convert_categoricals=False)
    if dated := [name for name, column in stored.items() if column.dtype.kind == "M"]:
        counts = pd.read_stata(io.BytesIO(packed), convert_categoricals=False, convert_dates=False, columns=dated)
        stored.attrs[STATA_DATES] = {
            name: min(STATA_UNITS, key=lambda unit: np.nansum(abs(in_stata_units(stored[name], unit) - counts[name])))
            for name in dated
        }
    return stored


def worksheet(content: Content, sheet: str | int | None) -> Grid:
    """Return a worksheet's numbered rows, with errors as their text and merged cells filled downwards."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # These warnings are about styles, not data.
        sheets = pd.read_excel(io.BytesIO(content.read()), sheet_name=None, header=None, dtype=object, na_filter=False)
    names = list(sheets)
    if sheet is None:
        filled = [name for name in names if not sheets[name].empty] or names
        sheet = filled[0]
        if len(filled) > 1:
            warn(f"Reading sheet {sheet!r}, the first of {listing(filled)}. The sheet option chooses another.")
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        sheet = names[sheet]
    if sheet not in sheets:
        raise unknown_name("sheet", sheet, names)
    rows = sheets[sheet].to_numpy().tolist()
    # The pandas reader gives NaN for an error such as #DIV/0!, and for nothing else.
    if failed := np.argwhere(sheets[sheet].isna().to_numpy()).tolist():
        codes = _error_codes(content, str(sheet))
        for row, column in failed:
            rows[row][column] = codes.get((row, column), rows[row][column])
    for top, bottom, left in _merged_down(content, str(sheet)):
        if left >= len(rows[0]):
            continue
        for row in rows[top + 1 : bottom]:
            row[left] = rows[top][left]
    return list(enumerate(rows, 1))


def _error_codes(content: Content, sheet: str) -> dict[tuple[int, int], str]:
    """Return the text of each cell that holds an error, by its row and column."""
    if not content.head.startswith(b"PK"):
        import xlrd

        found = xlrd.open_workbook(file_contents=content.read())[sheet]
        cells = ((i, j, cell) for i, row in enumerate(found.get_rows()) for j, cell in enumerate(row))
        return {
            (i, j): xlrd.error_text_from_code[cell.value] for i, j, cell in cells if cell.ctype == xlrd.XL_CELL_ERROR
        }
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        found = openpyxl.load_workbook(io.BytesIO(content.read()), read_only=True, data_only=True)[sheet]
        found.reset_dimensions()  # Some programs write a wrong size.
        errors = (cell for row in found.iter_rows() for cell in row if cell.data_type == "e")
        return {(cell.row - 1, cell.column - 1): str(cell.value) for cell in errors}


def _merged_down(content: Content, sheet: str) -> list[tuple[int, int, int]]:
    """Return each merged cell's first row, the row after its last, and its first column.

    A file stores such a cell's value only in the first row, although it applies to them all.
    """
    packed = content.read()
    if not content.head.startswith(b"PK"):
        import xlrd

        return [each[:3] for each in xlrd.open_workbook(file_contents=packed, formatting_info=True)[sheet].merged_cells]
    archive = zipfile.ZipFile(io.BytesIO(packed))
    if not any(b"mergeCell " in archive.read(name) for name in archive.namelist() if "worksheets/" in name):
        return []  # This spares most files a second, slower reading.
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        merged = openpyxl.load_workbook(io.BytesIO(packed), data_only=True)[sheet].merged_cells.ranges
    return [(each.min_row - 1, each.max_row, each.min_col - 1) for each in merged]
