"""The package's errors and its one warning class."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class GmmsplitError(ValueError):
    """The base of every error that gmmsplit raises on purpose. It is a ``ValueError``.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> issubclass(gs.DataError, gs.GmmsplitError)
    True
    """


class DataError(GmmsplitError):
    """The data cannot be read, or cannot support the model.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> try:
    ...     gs.GMM("y - mean", {"y": []}, ["mean"])
    ... except gs.DataError as error:
    ...     print(error)
    The data has no rows.
    """


class SpecificationError(GmmsplitError):
    """The model, or the question asked of it, is not well defined.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> try:
    ...     gs.datasets.load("cart")
    ... except gs.SpecificationError as error:
    ...     print(error)
    Unknown data set 'cart'. Did you mean 'card'?
    """


class NumericalError(GmmsplitError):
    """A statistic is undefined where it was asked for, or an estimator did not converge.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.GMM("y - sqrt(b)", {"y": [4, 1, 8, 2, 6, 3, 7, 5]}, {"b": (-1, 9)})
    >>> try:
    ...     model.test({"b": -1}, method="s")
    ... except gs.NumericalError as error:
    ...     print(str(error).split(".")[0])
    The S statistic is undefined at b = -1
    """


class GmmsplitWarning(UserWarning):
    """A caveat. One that bears on a result is repeated in its notes, or in its provenance's.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", gs.GmmsplitWarning)
    ...     model = gs.GMM(["y - mean", "y - mean"], {"y": [4, 1, 8, 2, 6, 3, 7, 5]}, ["mean"])
    >>> model.provenance.notes
    ("Dropped redundant moments: 'y - mean'.",)
    """


def warn(message: str) -> None:
    """Issue a `GmmsplitWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, GmmsplitWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown_name(kind: str, name: object, known: Iterable[str]) -> SpecificationError:
    """Return the error for a name that is not among `known`, with the nearest known name as a suggestion."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower()[:100], by_lower_case, n=1)
    hint = f"Did you mean {by_lower_case[close[0]]!r}?" if close else f"Choose from: {listing(choices)}."
    return SpecificationError(f"Unknown {kind} {name!r}. {hint}")


def check_fraction(name: str, value: object) -> float:
    """Return `value` as a float, and refuse it unless it is strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_count(name: str, value: object, least: int) -> int:
    """Return `value` as an int, and refuse it unless it is a whole number no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)
