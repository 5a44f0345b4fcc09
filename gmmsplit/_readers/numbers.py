"""Reading whole arrays of text as numbers, with either a point or a comma as the decimal mark."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._data.table import EXACT_INTEGERS
from .._types import Array

OTHER_MARK = {".": ",", ",": "."}
WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
# Thousands come in groups of three, or in the Indian style, of two before the last three.
_PATTERNS = {
    mark: rf"^[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{2,3}})*[{other} ]\d{{3}})"
    rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"
    for mark, other in OTHER_MARK.items()
}
_SURELY_TEXT = r"[a-df-zA-DF-Z:/]|\d-"
# This is `NUMBER_LIKE` of `_data/table.py`, in the syntax of pyarrow's regular expressions.
_NUMBER_LIKE = r"^[\s\pZ$€£¥(+\-\x{2212}]*[.,]?\p{Nd}[\p{Nd}.,'\x{2019}\s\pZ]*(?:[eE][-+]?\d+)?[\s\pZ$€£¥%)]*$"
_DOTTED_DATE = r"^\d{1,4}\.\d\d?\.\d{1,4}$"
_ZERO = ord("0")
_PLAIN_BYTES = b"0123456789+-eE.,"
_NOT_SPACES = bytes(range(33, 127))


def matches(cells: Any, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False))


def readings(cells: Any) -> tuple[Array, Array, Array]:
    """Return each cell's value with a decimal point, its value with a decimal comma, and whether it looks numeric.

    A value is NaN where the cell is not a number under that mark.
    """
    values = np.full((2, len(cells)), np.nan)
    looks = np.zeros(len(cells), dtype=bool)
    is_text = matches(cells, _SURELY_TEXT)
    short = np.flatnonzero(is_text & (pc.binary_length(cells).to_numpy() <= max(map(len, WORDS))))
    word = pc.index_in(pc.utf8_lower(cells.take(short)), pa.array(WORDS)).fill_null(-1).to_numpy()
    values[:, short] = np.array([*WORDS.values(), np.nan])[word]
    rows = np.flatnonzero(~is_text)
    written = cells.take(rows)
    text = pc.replace_substring_regex(pc.replace_substring(written, "\u2212", "-"), "[$€£¥]", "")
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, "[\u2019'\xa0\u202f\u2009]", " "))
    # Accountants write a negative number in parentheses.
    text = pc.replace_substring_regex(text, r"^\(\s*(.*?)\s*\)$", r"-\1")
    factor = np.where(matches(text, "%$"), 100.0, 1.0)
    text = pc.replace_substring_regex(text, r"\s*%$", "")
    for row, mark in zip(values, OTHER_MARK, strict=True):
        is_number = matches(text, _PATTERNS[mark])
        if len(numbers := pc.filter(text, is_number)):
            row[rows[is_number]] = _floats(_without_thousands(numbers, mark, _bytes(numbers))) / factor[is_number]
    looks[rows] = matches(written, _NUMBER_LIKE) & ~matches(written, _DOTTED_DATE)
    return values[0], values[1], looks | ~np.isnan(values).all(axis=0)


def _without_thousands(cells: Any, mark: str, content: bytes) -> Any:
    """Return the cells without separators of thousands, and with a point for the decimal `mark`."""
    for old in (" ", OTHER_MARK[mark]):
        if old.encode() in content:
            cells = pc.replace_substring(cells, old, "")
    if mark == ".":
        return cells
    validity, offsets, text = cells.buffers()  # One byte replaces another, so the cells' offsets stay valid.
    text = pa.py_buffer(text.to_pybytes().replace(b",", b"."))
    return pa.Array.from_buffers(pa.string(), len(cells), [validity, offsets, text], offset=cells.offset)


def _floats(cells: Any) -> Array:
    return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def _offsets(cells: Any) -> Array:
    """Return where each cell starts in pyarrow's buffer of text, and then where the last one ends."""
    return np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1, 4 * cells.offset)


def _bytes(cells: Any) -> bytes:
    """Return all the cells' text, end to end."""
    offsets = _offsets(cells)
    content = cells.buffers()[2]
    return b"" if content is None else bytes(content[offsets[0] : offsets[-1]].to_pybytes())


def begin_like_numbers(cells: Any) -> Array:
    """Return which cells start with a digit or a minus sign. Most numbers pass this quick test, and words do not."""
    offsets = _offsets(cells)
    content = np.frombuffer(_bytes(cells) + b" ", np.uint8)
    first = content[offsets[:-1] - offsets[0]]
    return np.asarray((((first >= ord("0")) & (first <= ord("9"))) | (first == ord("-"))) & (np.diff(offsets) > 0))


def _has_idle_start(starts: Array, ends: Array, text: Array, is_whole: bool) -> bool:
    """Return whether a cell starts with a plus sign, or with a redundant zero other than that of a month such as 07."""
    first = text[starts]
    if (first == ord("+")).any():
        return True
    is_negative = first == ord("-")
    digits = starts + is_negative
    zeros = np.flatnonzero(text.take(digits, mode="clip") == _ZERO)
    if is_whole:
        return bool((is_negative[zeros] | (ends[zeros] - starts[zeros] > 2)).any())
    after = digits[zeros] + 1
    following = text[after[after < ends[zeros]]]
    return bool(((following >= _ZERO) & (following <= ord("9"))).any())


class PlainNumbers:
    """A column that has so far held only plain numbers with one decimal mark, and marks of missing values.

    Most columns are of this kind. Their text is not kept, and pyarrow alone converts it, which saves memory and time.
    """

    def __init__(self, missing: Any) -> None:
        self._missing = missing
        self._longest_bare_mark = max(
            len(mark) for mark in missing.to_pylist() if not mark.encode().translate(None, _PLAIN_BYTES)
        )
        self.pieces: list[Array] = []
        self.mark: str | None = None
        self.needs_mark = False
        """Whether some cell is a number only with this decimal mark. A cell such as 1.234 is one with either mark."""
        self._is_padded = False
        self._shapes = set[int]()

    def add(self, cells: Any) -> bool:
        """Convert and keep more cells, or return False if they are not all plain numbers or missing values."""
        content = _bytes(cells)
        is_bare = not content.translate(None, _PLAIN_BYTES)
        if not is_bare or np.diff(_offsets(cells)).min() <= self._longest_bare_mark:
            cells = pc.utf8_trim_whitespace(cells) if not is_bare and content.translate(None, _NOT_SPACES) else cells
            is_missing = pc.is_in(cells if is_bare else pc.ascii_lower(cells), self._missing)
            if is_missing.true_count:
                cells = pc.if_else(is_missing, pa.scalar(None, pa.string()), cells)
            content = _bytes(cells)
            if not is_bare and content.translate(None, _PLAIN_BYTES):
                return False
        marks = [mark for mark in OTHER_MARK if mark.encode() in content]
        if len(marks) == 2:  # One of the two marks separates thousands.
            marks = [self.mark] if self.mark else marks
            if not (marks := [m for m in marks if pc.all(pc.match_substring_regex(cells, _PATTERNS[m])).as_py()][:1]):
                return False
        if marks and self.mark not in (None, marks[0]):
            return False
        try:
            values = _floats(_without_thousands(cells, marks[0], content) if marks else cells)
        except pa.ArrowInvalid:
            return False
        if marks and not self.needs_mark:
            self.mark = marks[0]
            other = _PATTERNS[OTHER_MARK[marks[0]]]
            self.needs_mark = any(pc.match_substring_regex(part, other).false_count for part in (cells[:50], cells))
        if self._may_be_labels(cells, content, values):
            return False
        self.pieces.append(values)
        # Long whole numbers may be identifiers, which need their text.
        return bool(marks) or not (np.abs(values) >= EXACT_INTEGERS).any()

    def _may_be_labels(self, cells: Any, content: bytes, values: Array) -> bool:
        """Return whether some cells have redundant zeros, as 1.10 and 07 do, while the cells' shapes differ.

        Two distinct labels may then be read as one number. This quick test looks at a few bytes of each cell. If it
        finds a risk, the column is read again as `Cells`, which decides.
        """
        if not self.mark and (b"e" in content or b"E" in content):  # The cells may be codes such as 10E1.
            return True
        if not content:
            return False
        offsets = _offsets(cells)
        text = np.frombuffer(content, np.uint8)
        offsets = offsets - offsets[0] if offsets[0] else offsets
        starts = offsets[:-1]
        ends = offsets[1:]
        if _has_idle_start(starts[ends > starts], ends[ends > starts], text, is_whole=not self.mark):
            return True
        if len(self._shapes) < 2:
            self._shapes |= self._shapes_of(starts, ends, text)
        if len(self._shapes) == 1:
            self._is_padded = True  # Cells of one shape cannot merge with each other, but may merge with later ones.
        elif self.mark:
            last = np.flatnonzero(text.take(ends - 1, mode="clip") == _ZERO)
            trailing = ends[last[values[last] % 1 > 0]]
            # The zero that ends an exponent, as in 1e-10, is not redundant.
            self._is_padded |= bool(len(trailing)) and not np.isin(text[trailing - 3], list(b"+-")).all()
        else:
            leading = np.flatnonzero(text.take(starts, mode="clip") == _ZERO)
            self._is_padded |= bool((ends[leading] > starts[leading] + 1).any())
        return self._is_padded and len(self._shapes) > 1

    def _shapes_of(self, starts: Array, ends: Array, text: Array) -> set[int]:
        """Return the first cell's shape, together with 0 if other cells have another shape.

        The shape of a whole number is minus its length. That of any other is its length from the decimal mark on.
        """
        starts, ends = (each if (ends > starts).all() else each[ends > starts] for each in (starts, ends))
        first = text[starts[0] : ends[0]].tobytes()
        if self.mark and (place := first.find(self.mark.encode())) >= 0:
            shape = len(first) - place
            is_alike = text.take(ends - shape, mode="clip") == first[place]
        else:
            shape = -len(first)
            is_alike = ends - starts == len(first)
        return {shape} if is_alike.all() else {shape, 0}
