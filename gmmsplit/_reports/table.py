"""Several models side by side, as journals print them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

import numpy as np

from .._declaration.formula import INTERCEPT
from .._errors import SpecificationError, unknown_name
from .._estimation.registry import find_estimator
from .._notes import Role, prefixed, with_role
from . import latex
from .base import ByName, escape_html, html_notes, number, percent, wrapped
from .grid import Grid, Numbers, Row, checked_digits
from .notes import MARKED_END
from .results import Diagnostics, two_sided
from .sets import ConfidenceSet
from .specification import Specification, category_of
from .summary import Summary

if TYPE_CHECKING:
    import pandas as pd

_TEXT_WIDTH = 130
# More columns than this are too many for a page, even with each end of an interval on a line of its own.
_MOST_ACROSS = 7


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """The outcome of `table`. It prints in a terminal or a notebook.

    Attributes
    ----------
    headings : tuple of str
        One for each column.
    summaries : tuple of Summary
        Each column's results, with all their digits.
    notes : tuple of str
        The notes of all the columns. Only those that change the reading of a number are printed.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> gs.table({"Baseline": model}).headings
    ('Baseline',)
    """

    headings: tuple[str, ...]
    summaries: tuple[Summary, ...]
    _params: tuple[str, ...]
    _controls: tuple[str, ...] | bool
    _groups: ByName[tuple[str, ...]]
    _labels: ByName[str]
    _digits: int

    def __post_init__(self) -> None:
        checked_digits(self._digits)
        terms = dict.fromkeys(term for each in self._specifications for term in (*each.controls, *each.effects))
        for member in (member for members in self._groups.values() for member in members):
            if not any(_covers(member, term) for term in terms):
                raise unknown_name("control or effect", member, terms)
        for name in () if isinstance(self._controls, bool) else self._controls:
            if name not in self._estimated_controls:
                if any(name in each.effects for each in self._specifications):
                    raise SpecificationError(f"{name!r} is a fixed effect, which gets a row of Yes and No by itself.")
                raise unknown_name("control", name, self._estimated_controls)

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of all the columns. Only those that change the reading of a number are printed."""
        columns: dict[str, list[int]] = {}
        for j, summary in enumerate(self.summaries):
            for note in summary.notes:
                columns.setdefault(note, []).append(j)
        for_all = [note for note, own in columns.items() if len(own) == len(self.summaries)] + [MARKED_END]
        notes = (note if note in for_all else prefixed(f"{_numbered(own)}: ", note) for note, own in columns.items())
        return tuple(with_role(notes, *Role))

    @property
    def _specifications(self) -> list[Specification]:
        """Each column's specification. A summary that was pickled without one gives only its rows and covariance."""
        return [
            each._specification
            or Specification(observations=each.provenance.rows_used, covariance=each.provenance.covariance)
            for each in self.summaries
        ]

    @property
    def _estimated_controls(self) -> list[str]:
        return list(dict.fromkeys(row[0] for each in self.summaries if each.fit for row in each.fit._control_rows))

    def _label(self, name: str) -> str:
        """Return the label of a name. An interaction without a label of its own takes those of its parts."""
        parts = name.split(":")
        is_labelled = len(parts) > 1 and any(part in self._labels for part in parts)
        return self._labels.get(
            name, " × ".join(self._labels.get(part, part) for part in parts) if is_labelled else name
        )

    def _grid(self, digits: int | None) -> Grid:
        digits = self._digits if digits is None else checked_digits(digits)
        outcomes = tuple(self._label(each.outcome) for each in self._specifications)
        numbers = tuple(_numbered([j]) for j in range(len(self.summaries)))
        header = [Row("", cells) for cells in dict.fromkeys([self.headings, numbers])]
        header += [Row("Outcome", outcomes)] if len(set(outcomes)) > 1 else []
        estimates = []
        for name in self._params:
            estimates += _estimate_rows(self._label(name), self._estimates(name), digits)
            estimates += self._set_rows(name, digits)
        return Grid([header, estimates + self._control_rows(digits), self._indicator_rows(), self._count_rows(digits)])

    def _estimates(self, name: str) -> list[tuple[float, float] | None]:
        """Return each column's estimate and standard error. A parameter of one column can be a control of another."""
        found = []
        for summary, specification in zip(self.summaries, self._specifications, strict=True):
            estimate = summary._estimate(name)
            if estimate is None and summary.fit and name in specification.controls:
                estimate = next((row[1:] for row in summary.fit._control_rows if row[0] == name), None)
            found.append(estimate)
        return found

    def _sets(self, name: str) -> dict[str, list[ConfidenceSet | None]]:
        """Return each row's sets, by its label. The recommended sets share a row, whatever their tests."""
        every = [(j, found) for j, each in enumerate(self.summaries) for found in each.sets if found.name == name]
        is_mixed = len({found._label for _, found in every if found._is_automatic}) > 1
        named = {found._label for _, found in every if not (is_mixed and found._is_automatic)}
        rows: dict[str, list[ConfidenceSet | None]] = {}
        for j, found in every:
            for test, belongs in (("robust", is_mixed and found._is_automatic), (found._label, found._label in named)):
                if belongs:
                    rows.setdefault(f"{percent(1 - found.alpha)} {test} set", [None] * len(self.summaries))[j] = found
        return rows

    def _set_rows(self, name: str, digits: int) -> list[Row]:
        return [
            Row(
                label,
                tuple(Numbers(each._text(digits)) if each else "" for each in sets),
                f"{self._label(name)}: {label}",
            )
            for label, sets in self._sets(name).items()
        ]

    def _control_rows(self, digits: int) -> list[Row]:
        if not (names := self._controls):
            return []
        if names is True:
            effects = {name for each in self._specifications for name in each.effects}
            shown = (name for name in self._estimated_controls if category_of(name) not in effects)
            names = tuple(sorted(shown, key=lambda name: name == INTERCEPT))
        by_model = [{row[0]: row[1:] for row in each.fit._control_rows} if each.fit else {} for each in self.summaries]
        # What is a control in one column can be a parameter in another.
        estimates = {
            name: [own.get(name) or each._estimate(name) for own, each in zip(by_model, self.summaries, strict=True)]
            for name in names
            if name not in self._params
        }
        return [row for name, each in estimates.items() for row in _estimate_rows(self._label(name), each, digits)]

    def _indicator_rows(self) -> list[Row]:
        """Return the rows of Yes and No, for the user's groups of controls and for the fixed effects."""

        def cell(members: Sequence[str], specification: Specification | None) -> str:
            if specification is None:
                return ""
            terms = (*specification.controls, *specification.effects)
            present = [any(_covers(member, term) for term in terms) for member in members]
            return "Yes" if all(present) else "Some" if any(present) else "No"

        def cells(members: Sequence[str]) -> tuple[str, ...]:
            return tuple(cell(members, each._specification) for each in self.summaries)

        # Effects with the same label count as one effect, which different data sets name differently.
        spellings: dict[str, list[str]] = {}
        known = [member for members in self._groups.values() for member in members]
        for effect in (effect for each in self._specifications for effect in each.effects):
            if not any(_covers(member, effect) for member in known):
                label = self._label(effect)
                label = label if label.endswith(("effects", "FE", "dummies")) else f"{label} fixed effects"
                spellings.setdefault(label, []).append(effect)
                known.append(effect)
        rows = [Row(label, cells(members)) for label, members in self._groups.items()]
        for label, effects in spellings.items():
            rows.append(Row(label, tuple("Yes" if each == "Some" else each for each in cells(effects))))
        return rows

    def _count_rows(self, digits: int) -> list[Row]:
        strengths = [each.diagnostics and each.diagnostics.kleibergen_paap_f for each in self.summaries]
        rows = {
            "Observations": [f"{each.observations:,}" if each.observations else "" for each in self._specifications],
            "Clusters": [" and ".join(f"{count:,}" for _, count in each.clusters) for each in self._specifications],
            "First-stage F": [_number(value, digits) if isinstance(value, float) else "" for value in strengths],
        }
        panels = [_panel_cells(each.diagnostics, digits) for each in self.summaries]
        rows |= {label: [own.get(label, "") for own in panels] for cells in panels for label in cells}
        return [Row(self._label(label), tuple(cells)) for label, cells in rows.items() if any(cells)]

    def _legend(self) -> str:
        """Return what the cells are, in the words of a paper's footnote."""
        specifications = self._specifications

        def covariance(each: Specification) -> str:
            names = [self._label(name) for name, _ in each.clusters]
            text = f"clustered by {' and '.join(names)}" if names and all(names) else each.covariance
            return text + (f", with {each.correction}" if each.correction else "")

        weights = [None if each.weights is None else self._label(each.weights) or "yes" for each in specifications]
        singletons = [each.provenance.rows_singleton for each in self.summaries]
        outcomes = {self._label(each.outcome) for each in specifications}
        facts: dict[str, Sequence[str | None]] = {
            "Outcome": list(outcomes) if len(outcomes) == 1 else [],
            "Estimator": [each.fit and find_estimator(each.fit.estimator).label or None for each in self.summaries],
            "Standard errors, in parentheses": [covariance(each) for each in specifications],
            "Weights": weights,
            "Singletons dropped": [f"{count:,}" if count else None for count in singletons],
        }
        for name in self._params:
            for sets in self._sets(name).values():
                if len({found._label for found in sets if found}) > 1:
                    facts[f"Robust set for {self._label(name)}"] = [found._label if found else None for found in sets]
        sentences = [f"{subject}: {_by_column(values)}." for subject, values in facts.items() if any(values)]
        if any(each.diagnostics and len(each.diagnostics.first_stage_f) > 1 for each in self.summaries):
            sentences.append("With several endogenous regressors, the first-stage F is Kleibergen and Paap's.")
        return " ".join(sentences)

    @property
    def _caveats(self) -> list[str]:
        return with_role(self.notes, Role.CAVEAT)

    def to_text(self, digits: int | None = None) -> str:
        """Write the table as plain text.

        Parameters
        ----------
        digits : int, optional
            The number of significant digits, if not the one given to `table`.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> "[0.22, 0.38]" in gs.table([model]).to_text(2)
        True
        """
        lines = self._grid(digits).to_text(_TEXT_WIDTH)
        return "\n".join([*lines, *wrapped([self._legend()], ""), *wrapped(self._caveats)])

    def to_html(self, digits: int | None = None) -> str:
        """Write the table as HTML, which Word and Excel can open.

        Parameters
        ----------
        digits : int, optional
            As in `to_text`.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> "<table>" in gs.table([model]).to_html()
        True
        """
        return (
            f"<div>{self._grid(digits).to_html()}<p>{escape_html(self._legend())}</p>{html_notes(self._caveats)}</div>"
        )

    def to_latex(
        self, digits: int | None = None, *, caption: str | None = None, label: str | None = None, notes: bool = True
    ) -> str:
        """Write a LaTeX ``table`` that needs no package, and that shrinks to fit the page.

        Parameters
        ----------
        digits : int, optional
            As in `to_text`.
        caption, label : str, optional
            The caption is LaTeX, and is not escaped.
        notes : bool, default True
            If false, the caveats are left out, but for the meaning of a marked end.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> "tab:educ" in gs.table([model]).to_latex(caption="Schooling", label="tab:educ")
        True
        """
        count = len(self.summaries)
        shown = [note for note in self._caveats if notes or note == MARKED_END]
        # This gives the fewest blocks that fit, with nearly equal numbers of columns.
        across = -(-count // -(-count // _MOST_ACROSS))
        heading = latex.heading(caption, "Estimates and confidence sets", label)
        return latex.table(heading, self._grid(digits), across, [], [self._legend(), *shown])

    def to_frame(self, digits: int | None = None) -> pd.DataFrame:
        """Return the printed cells. For numbers, use the frames of the `summaries`.

        Parameters
        ----------
        digits : int, optional
            As in `to_text`.

        Returns
        -------
        pandas.DataFrame
            Text, with a column for each model and a name for each row. A label that starts with ``=`` gets a space
            before it, so that ``to_excel`` does not write it as a formula.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> gs.table([model]).to_frame().loc["educ: 95% CLR set", "(1)"]
        '[0.218, 0.381]'
        """
        import pandas as pd

        rows = [row for row in self._grid(digits).rows if row.name or row.label]
        cells = [[_never_a_formula(cell) for cell in row.cells] for row in rows]
        names = [_never_a_formula(row.name or row.label) for row in rows]
        return pd.DataFrame(cells, index=names, columns=[_never_a_formula(each) for each in self.headings])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _never_a_formula(text: str) -> str:
    """Return text that a frame's `to_excel` leaves as text, although it starts with = as a formula does."""
    return f" {text}" if text.startswith("=") else str(text)


def _estimate_rows(label: str, estimates: Sequence[tuple[float, ...] | None], digits: int) -> list[Row]:
    values = tuple(_number(each[0], digits) if each else "" for each in estimates)
    errors = tuple(Numbers(f"({number(each[1], digits)})") if each else "" for each in estimates)
    return [Row(label, values), *([Row("", errors, f"{label}: standard error")] if any(errors) else [])]


def _panel_cells(found: Diagnostics | None, digits: int) -> dict[str, str]:
    """Return a dynamic panel's counts and p-values by row label, or nothing for another model."""
    if found is None or found.units is None:
        return {}
    pvalues = {f"AR({order}) p-value": two_sided(z) for order, z in found.serial_correlation.items()}
    pvalues["Hansen's J p-value"] = found.j_test.pvalue if found.j_test else np.nan
    cells = {label: "" if np.isnan(value) else Numbers(f"{value:.{digits}f}") for label, value in pvalues.items()}
    return {"Units": f"{found.units:,}", "Instruments": f"{found.instruments:,}", **cells}


def _number(value: float, digits: int) -> str:
    return "undefined" if np.isnan(value) else Numbers(number(value, digits))


def _covers(member: str, term: str) -> bool:
    """Return whether a group's member names this term, its category, or a pattern with * that it matches."""
    if any(sorted(member.split(":")) == sorted(each.split(":")) for each in (term, category_of(term)) if each):
        return True  # The order of an interaction's parts does not matter.
    return "*" in member and fnmatchcase(term, member.replace("[", "[[]"))


def _numbered(columns: Iterable[int]) -> str:
    return ", ".join(f"({j + 1})" for j in columns)


def _by_column(values: Sequence[str | None]) -> str:
    """Return the value that all columns share, or else each value with the numbers of its columns."""
    if len(set(values)) == 1:
        return str(values[0])
    columns = {value: [j for j, each in enumerate(values) if each == value] for value in values if value}
    return "; ".join(f"{value} in {_numbered(own)}" for value, own in columns.items())
