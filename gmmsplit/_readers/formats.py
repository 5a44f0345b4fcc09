"""What kind of file a path holds, under any compression."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from .._errors import DataError, listing

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# This table gives each unsupported format's usual suffixes, and a pattern for how its files begin.
_UNSUPPORTED = {
    "R data": (".rds .rda .rdata", rb"RD[ABX][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n"),
    "SPSS": (".sav .zsav .por", rb"\$FL[23]@"),
    "SAS": (".sas7bdat .xpt", rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}"),
    "EViews": (".wf1 .wf2", rb"New MicroTSP|EViews File"),
    "MATLAB": (".mat", rb"MATLAB \d\.\d MAT-file"),
    "Feather": (".feather .arrow", rb"ARROW1\0|FEA1\0"),
    "HDF5": (".h5 .hdf5", rb"\x89HDF"),
    "NumPy": (".npy .npz", rb"\x93NUMPY"),
    "pickle": (".pkl .pickle", rb"\x80[\x04\x05]\x95"),
    "SQLite": (".sqlite", rb"SQLite format 3"),
    "JSON": (".json .jsonl", rb'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:'),
    "HTML or XML": (".html .htm .xml", rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype html|html[\s>]|table[\s>]))"),
    "OpenDocument": (".ods", rb"PK\x03\x04[\s\S]{26}mimetypeapplication/vnd\.oasis"),
    "PDF": (".pdf", rb"%PDF-"),
    "Zstandard, 7z, RAR or tar": (".zst .7z .rar .tar", rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|[\s\S]{257}ustar[\0 ]"),
}
# A file's format is recognised from this number of bytes at its start.
_HEAD_BYTES = 2000


@dataclass(frozen=True)
class Content:
    """A file's bytes, which can be read more than once without being held in memory."""

    open: Callable[[], IO[bytes]]
    name: str
    head: bytes

    @classmethod
    def of(cls, file: Path) -> "Content":
        # A pipe can be read only once, so its bytes are kept in memory.
        opener = partial(file.open, "rb") if file.is_file() else partial(io.BytesIO, file.read_bytes())
        content = cls._opened(opener, file.name.lower())._unpacked()
        if not content.head.strip() and not content.read().strip():
            raise DataError("the file is empty.")
        return content._supported()

    @classmethod
    def _opened(cls, opener: Callable[[], Any], name: str) -> "Content":
        with opener() as stream:
            return cls(opener, name, stream.read(_HEAD_BYTES))

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def _unpacked(self) -> "Content":
        """Return the content of a compressed file or an archive of one file. Any other file is returned as it is."""
        for magic, module in _COMPRESSIONS.items():
            if self.head.startswith(magic):
                packed = self.read()
                name = re.sub(r"\.(gz|gzip|bz2|xz)$", "", self.name)
                return self._opened(partial(_decompressed, module, packed), name)
        if not self._supported().head.startswith(b"PK\x03\x04"):
            return self
        archive = zipfile.ZipFile(io.BytesIO(self.read()))
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if "[Content_Types].xml" in members:
            return self  # An Excel workbook is itself a zip archive.
        # The World Bank's downloads come with files of metadata beside the data.
        members = [member for member in members if not member.startswith("Metadata_")] or members
        if len(members) != 1:
            raise DataError(f"the archive must hold one file, but holds: {listing(members)}. Unpack it first.")
        return self._opened(partial(archive.open, members[0]), members[0].lower())

    def _supported(self) -> "Content":
        """Return this content, or raise an error that names its format if that cannot be read."""
        for label, (suffixes, start) in _UNSUPPORTED.items():
            if re.match(start, self.head) or self.name.endswith(tuple(suffixes.split())):
                raise DataError(
                    f"this format is not supported ({label}). Save the data as CSV, Stata, Excel or Parquet."
                )
        return self

    @property
    def is_parquet(self) -> bool:
        return self.head.startswith(b"PAR1") or self.name.endswith(".parquet")

    @property
    def is_stata(self) -> bool:
        return bool(re.match(rb"<stata_dta>|[qrs][\x01\x02]\x01\0", self.head)) or self.name.endswith(".dta")

    @property
    def is_workbook(self) -> bool:
        return self.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or self.name.endswith((".xlsx", ".xlsm"))


def _decompressed(module: Any, packed: bytes) -> Any:
    return module.open(io.BytesIO(packed))
