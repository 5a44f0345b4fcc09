"""What all results share: immutability, provenance and printing."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from .._methods.registry import find_test
from .._notes import Role, with_role
from .._subsets.registry import find_nuisance
from .._types import Interval
from .._version import __version__

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

# Numbers from this size on are printed with an exponent, since a longer row of digits is harder to read.
_LONGEST_WHOLE_NUMBER = 1e7


class _Frozen(Mapping[_Key, _Value]):
    """A read-only mapping that can be pickled and hashed."""

    def __init__(self, pairs: Iterable[tuple[_Key, _Value]] = ()) -> None:
        self._values = dict(pairs)

    def __getitem__(self, name: _Key) -> _Value:
        return self._values[name]

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


class ByName(_Frozen[str, _Value]):
    """A read-only mapping whose keys are names, such as those of parameters."""

    pass


class ByLevel(_Frozen[float, float]):
    """A read-only mapping whose keys are levels, such as the tolerated biases of the effective F."""

    pass


class ByOrder(_Frozen[int, float]):
    """A read-only mapping whose keys are orders of serial correlation."""

    pass


class Deferred(Generic[_Value]):
    """A value that is computed when it is first read or pickled. Its function keeps a reference to the model."""

    def __init__(self, compute: Callable[[], _Value]) -> None:
        self._compute = compute

    @cached_property
    def value(self) -> _Value:
        return self._compute()

    def __getstate__(self) -> dict[str, _Value]:
        return {"value": self.value}


def by_name(names: Iterable[str], values: Iterable[float]) -> ByName[float]:
    return ByName(zip(names, map(float, values), strict=True))


@dataclass(frozen=True)
class Provenance:
    """The sample and the conventions behind a result.

    Attributes
    ----------
    covariance : str
        Its description, with any lags or terms that were chosen.
    split : str or None
        Its description, or None if the result uses no split.
    rows_used : int
        Zero for a `MinimumDistance` model.
    rows_dropped : int
        For missing values, including those that lags and leads create.
    rows_excluded : int
        By ``sample=``, or by a weight of zero.
    rows_singleton : int
        Dropped because their own fixed effects or controls fit them exactly.
    rows_separated : int
        Dropped because only an infinite coefficient of the controls would fit them.
    moments : int
        After dropping redundant ones, and net of those that controls and strong parameters use up.
    notes : tuple of str
        What was done to the model, such as dropping an instrument.
    gmmsplit_version : str
        The version that computed the result. It is "0.1.0" for both releases before 0.3.0.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> model.provenance.rows_used
    3010
    """

    covariance: str
    split: str | None
    rows_used: int
    rows_dropped: int
    rows_excluded: int
    moments: int
    notes: tuple[str, ...] = ()
    rows_singleton: int = field(default=0, repr=False)
    rows_separated: int = field(default=0, repr=False)
    gmmsplit_version: str = field(default=__version__, repr=False, compare=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle without a version is older than this field, and must not take the running version as its default.
        vars(self).update({"gmmsplit_version": "0.1.0", **state})


def provenance_rows(provenance: Provenance) -> list[tuple[str, str]]:
    rows = f"{provenance.rows_used:,} used, {provenance.rows_dropped:,} dropped for missing values"
    rows += f", {provenance.rows_excluded:,} outside the sample" if provenance.rows_excluded else ""
    rows += f", {provenance.rows_singleton:,} dropped as singletons" if provenance.rows_singleton else ""
    rows += f", {provenance.rows_separated:,} dropped as separated" if provenance.rows_separated else ""
    counts = [("Rows", rows)] if provenance.rows_used else []
    split = [("Split", provenance.split)] if provenance.split else []
    return [("Covariance", provenance.covariance), *split, ("Moments", str(provenance.moments)), *counts]


class Result:
    """The base class of results, which prints a title, labelled values and notes in a terminal or a notebook."""

    provenance: Provenance
    notes: tuple[str, ...]

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._rows() + provenance_rows(self.provenance)
        notes = self.notes + self.provenance.notes
        return "\n".join([self._title(), *facts_as_text(rows, notes), *wrapped(remarks(notes))])

    def _repr_html_(self) -> str:
        rows = self._rows() + provenance_rows(self.provenance)
        notes = self.notes + self.provenance.notes
        return f"<div><b>{escape_html(self._title())}</b>{facts_as_html(rows, notes)}{html_notes(remarks(notes))}</div>"


def remarks(notes: Iterable[str]) -> list[str]:
    """Return the notes that are printed as a list below a result. Notes on the method go with the provenance."""
    return with_role(notes, Role.CAVEAT, Role.ASIDE)


def method_rows(notes: Iterable[str]) -> list[tuple[str, str]]:
    """Return one labelled row that joins the notes on the method, or no row if there are none."""
    details = with_role(notes, Role.DETAIL)
    return [("Details", " ".join(details))] if details else []


def facts_as_text(rows: list[tuple[str, str]], notes: Iterable[str]) -> list[str]:
    """Return labelled values in two columns, and below them what the notes say of the method."""
    methods = [f"{label}: {text}" for label, text in method_rows(notes)]
    return [*aligned(rows), *(_filled(text, "  ", "    ") for text in methods)]


def facts_as_html(rows: list[tuple[str, str]], notes: Iterable[str]) -> str:
    return html_rows(rows + method_rows(notes))


def aligned(rows: list[tuple[str, str]]) -> list[str]:
    width = max(len(label) for label, _ in rows)
    return [f"  {label:<{width}}  {value}" for label, value in rows]


def wrapped(notes: Iterable[str], bullet: str = "* ") -> list[str]:
    return [_filled(note, bullet, " " * len(bullet)) for note in notes]


def _filled(text: str, first: str, later: str) -> str:
    return textwrap.fill(text, 100, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)


def escape_html(text: str) -> str:
    # A notebook would read the text between two dollar signs, or after a backslash, as mathematics, unless an HTML
    # element separates them.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def html_rows(rows: list[tuple[str, str]]) -> str:
    cell = ' style="text-align:left"'
    body = "".join(
        f"<tr><th{cell}>{escape_html(label)}</th><td{cell}>{escape_html(value)}</td></tr>" for label, value in rows
    )
    return f"<table>{body}</table>"


def html_notes(notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape_html(note)}</li>" for note in notes)
    return f"<ul>{items}</ul>" if items else ""


def method_label(method: str, nuisance: str | None, variant: str | None, first_step: str | None = None) -> str:
    first = first_step and f"{find_test(first_step).label} first"
    details = [detail for detail in (find_nuisance(nuisance).label, first, variant) if detail]
    return find_test(method).label + (f" ({', '.join(details)})" if details else "")


def number(value: float, digits: int = 4) -> str:
    """Format a number to `digits` significant digits, or as a whole number if it is moderately large."""
    if 10**digits <= abs(value) < _LONGEST_WHOLE_NUMBER:
        return f"{value:.0f}"
    short = f"{value + 0.0:.{digits}g}"
    # A rounded number keeps its trailing zeros, so that 1.0002 does not pass for exactly 1.
    return short if float(short) == value else f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def assignments(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 6)}" for name, value in values.items())


def interval_text(
    intervals: Iterable[Interval], digits: int = 4, edges: Iterable[float] = (), resolution: float = 0.0
) -> str:
    """Return a union of intervals as text, with more digits if the ends need them to differ.

    Ends that are among `edges` are marked with *. An end that is located only to the share `resolution` of its piece's
    width gets no digits beyond that.
    """
    pieces = [(end, high - low) for low, high in intervals for end in (low, high)]
    if not pieces:
        return "empty"
    ends = [end for end, _ in pieces]
    shown = [digits if end in edges else _resolved_digits(end, width, resolution, digits) for end, width in pieces]
    while min(shown) < 15 and len({float(each) for each in map(number, ends, shown)}) < len(set(ends)):
        shown = [max(each, min(shown) + 1) for each in shown]
    marks = ["*" if end in edges and np.isfinite(end) else "" for end in ends]
    texts = [text + mark for text, mark in zip(map(number, ends, shown), marks, strict=True)]
    return " U ".join(
        f"{'(' if low == '-inf' else '['}{low}, {high}{')' if high == 'inf' else ']'}"
        for low, high in zip(texts[::2], texts[1::2], strict=True)
    )


def _resolved_digits(end: float, width: float, resolution: float, most: int) -> int:
    """Return the number of significant digits of an end whose last digit is no finer than its error.

    The error is the share `resolution` of the piece's width, or of the end itself if the piece is unbounded.
    """
    if not (resolution and width and end and np.isfinite(end)):
        return most
    error = resolution * (width if np.isfinite(width) else abs(end))
    return int(np.clip(np.floor(np.log10(abs(end))) - np.ceil(np.log10(error)) + 1, min(2, most), most))
