"""Reading a data file, as people really save one, into a clean frame."""

import io
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError, GmmsplitError, SpecificationError, listing, unknown_name, warn
from .cells import CellReader
from .layout import Grid, decode, locate_table, split_fields

if TYPE_CHECKING:
    import pandas as pd

_UNSUPPORTED = (".sav", ".rds", ".rda", ".rdata", ".sas7bdat", ".json", ".pkl", ".ods", ".feather", ".zst", ".pdf")
# A printed total may be the sum of values with more digits than the file shows.
_ROUNDED_SUM = 1e-4


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str] = (),
    text: Iterable[str] = (),
) -> "pd.DataFrame":
    """Read CSV or TSV (also as .gz, .bz2, .xz or .zip), Stata, Excel or Parquet into a pandas frame.

    The encoding, delimiter, decimal mark and header row are detected; where a file is ambiguous, the error
    names the column and row, and the option that settles it. `missing` adds to the usual marks of a missing
    value (an empty cell, ".", "NA", "#N/A", ...). `text` names columns to leave exactly as
    they are written. Stata's value labels are ignored, so labelled numbers stay numbers.
    """
    options = {"sheet": sheet, "delimiter": delimiter, "decimal": decimal, "encoding": encoding, "missing": missing}
    return read_file(path, lambda name: True, text=text, **options)


def read_file(path: Any, matters: Callable[[str], bool], **options: Any) -> "pd.DataFrame":
    """Stray text in a numeric column is an error only if that column `matters`."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if options["decimal"] not in (None, ".", ","):
        raise SpecificationError(f"decimal must be '.' or ',', not {options['decimal']!r}.")
    file = Path(path).expanduser()
    try:
        return _read(file, matters, **options)
    except GmmsplitError as error:
        raise DataError(f"{file.name}: {error}") from None
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.") from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {file}: it is damaged, or not what its name says ({error}).") from error


def _read(
    file: Path,
    matters: Callable[[str], bool],
    sheet: str | int | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    missing: Iterable[str],
    text: Iterable[str],
) -> "pd.DataFrame":
    import pandas as pd

    content, name = _decompress(file.read_bytes(), file.name.lower())
    if not content.strip():
        raise DataError("the file is empty.")
    if name.endswith(_UNSUPPORTED):
        raise DataError("this format is not supported. Save the data as CSV, Stata, Excel or Parquet.")
    stream, stored, separator = io.BytesIO(content), None, None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # remarks on styles, not on data
        if content.startswith(b"PAR1") or name.endswith(".parquet"):
            stored = pd.read_parquet(stream)
        elif content.startswith(b"<stata_dta>") or name.endswith(".dta"):
            stored = pd.read_stata(stream, convert_categoricals=False)
        elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or name.endswith((".xlsx", ".xlsm")):
            grid = _worksheet(stream, sheet)
        else:
            grid, separator = split_fields(decode(content, encoding), delimiter)
    reader = CellReader(decimal, separator, _listed(missing), _listed(text), matters)
    if stored is None:
        names, columns, places = locate_table(grid, ragged_allowed=separator is None)
        return _without_sums(reader.frame(names, columns, places), places[-1])
    places = [f"row {row}" for row in range(1, len(stored) + 1)]
    frame = reader.frame([str(name) for name in stored], [column for _, column in stored.items()], places)
    return frame.set_axis(stored.index)


def _listed(marks: Any) -> list[Any]:
    return list(marks) if isinstance(marks, Iterable) and not isinstance(marks, str) else [marks]


def _without_sums(frame: "pd.DataFrame", last_place: str) -> "pd.DataFrame":
    """Drop a last row that holds the sums of the others, although it has no label to say so."""
    numbers = frame.select_dtypes("number").dropna(axis=1, subset=frame.index[-1:]).to_numpy(dtype=float)
    if (
        len(frame) < 4
        or np.count_nonzero(numbers[-1]) < 2
        or not np.allclose(np.nansum(numbers[:-1], axis=0), numbers[-1], rtol=_ROUNDED_SUM)
    ):
        return frame
    warn(f"Left out {last_place}, the last of the table, because it holds the sums of the others.")
    return frame.iloc[:-1]


def _decompress(content: bytes, name: str) -> tuple[bytes, str]:
    import bz2
    import gzip
    import lzma
    import zipfile

    for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if content.startswith(magic):
            return module.decompress(content), name.rsplit(".", 1)[0]
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
            if "[Content_Types].xml" in members:
                return content, name  # a workbook is itself an archive
            if len(members) != 1:
                raise DataError(f"the archive must hold one file, but holds: {listing(members)}. Unpack it first.")
            return archive.read(members[0]), members[0].lower()
    return content, name


def _worksheet(stream: io.BytesIO, sheet: str | int | None) -> Grid:
    import pandas as pd

    sheets = pd.read_excel(stream, sheet_name=None, header=None, dtype=object, na_filter=False)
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
    return [(f"row {number}", cells) for number, cells in enumerate(sheets[sheet].to_numpy().tolist(), 1)]
