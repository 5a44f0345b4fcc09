"""Reading a data file, as people really save one, into a clean frame."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import DataError, GmmsplitError, SpecificationError
from .formats import Content

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Stata, Excel or Parquet file. Text files may be compressed.

    The encoding, delimiter, decimal mark and header row are detected. Where a file is ambiguous, the error names the
    column and row, and the option that settles it. Stata's value labels are ignored, so numbers stay numbers.

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str or int, optional
        A worksheet's name, or its position from 0.
    delimiter, decimal, encoding : str, optional
        These override what is detected.
    missing : list, optional
        Marks or codes of a missing value, beside an empty cell, ".", "NA" and their like.
    text : list of str, optional
        Columns to leave exactly as they are written.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import pathlib
    >>> import gmmsplit as gs
    >>> _ = pathlib.Path("wages.csv").write_text("wage;age\n12,5;31\n-99;45\n")
    >>> gs.read_table("wages.csv", missing=[-99]).to_dict("list")
    {'wage': [12.5, nan], 'age': [31, 45]}
    """
    options = {"sheet": sheet, "delimiter": delimiter, "decimal": decimal, "encoding": encoding, "missing": missing}
    return read_file(path, lambda name: True, text=text, **options)


def read_file(path: Any, matters: Callable[[str], bool], **options: Any) -> pd.DataFrame:
    """Read a file as `read_table` does. Stray text in a numeric column is an error only if that column `matters`."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if options["decimal"] not in (None, ".", ","):
        raise SpecificationError(f"decimal must be '.' or ',', not {options['decimal']!r}.")
    file = Path(path).expanduser()
    try:
        return _read(file, matters, **options)
    except GmmsplitError as error:
        raise DataError(f"{file.name}: {error}") from None
    except Warning:  # The user has asked for warnings to be raised as errors.
        raise
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.") from error
    except Exception as error:  # Each library has its own errors for a damaged file.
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
) -> pd.DataFrame:
    from . import frames
    from .cells import CellReader
    from .text import TextFile

    def builder(separator: str | None = None) -> frames.FrameBuilder:
        return frames.FrameBuilder(CellReader(decimal, separator, _listed(missing), matters), _listed(text))

    content = Content.of(file)
    if content.is_parquet:
        return builder().of_stored(frames.stored_parquet(content))
    if content.is_stata:
        return builder().of_stored(frames.stored_stata(content))
    if content.is_workbook:
        return builder().of_grid(frames.worksheet(content, sheet))
    lines = TextFile(content, encoding, delimiter)
    return builder(lines.delimiter).of_text(lines)


def _listed(marks: Any) -> list[Any]:
    return list(marks) if isinstance(marks, Iterable) and not isinstance(marks, str) else [marks]
