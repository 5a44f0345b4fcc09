"""Estimates, Wald intervals and robust sets side by side, in each output format."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._distributions.tf import LEVELS
from .._estimation.registry import find_estimator
from .._notes import Role, with_role
from .._types import Interval
from . import latex
from .base import (
    ByName,
    Provenance,
    aligned,
    escape_html,
    facts_as_html,
    facts_as_text,
    html_notes,
    html_rows,
    interval_text,
    number,
    percent,
    provenance_rows,
    remarks,
    wrapped,
)
from .drawing import add_shared_legend, drawn_sets, new_panels
from .grid import Grid, Numbers, Row, checked_digits
from .notes import MARKED_END
from .plots import plot
from .results import Diagnostics, Fit
from .sets import ConfidenceSet
from .specification import Specification

if TYPE_CHECKING:
    import pandas as pd

JSON_FORMAT_VERSION = 1
_TEXT_WIDTH = 100
# Every caveat is printed. Notes that only explain the table are added until there are this many in all.
_USUAL_NOTES = 3


@dataclass(frozen=True, repr=False)
class Summary:
    """The outcome of `GMM.summary`. It prints as a table, in a terminal or a notebook.

    Attributes
    ----------
    title : str
        The model's description.
    params : tuple of str
        The parameters and functions that it reports, or their labels.
    alpha : float
        One less the coverage.
    fit : Fit or None
        None if there is no estimate.
    sets : tuple of ConfidenceSet
        One for each method and parameter.
    diagnostics : Diagnostics or None
        None if they could not be computed.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        All its notes, in plain words. Those that change the reading of a number come first, and are always printed.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> [found.method for found in model.summary().sets]
    ['s', 'k', 'clr', 'split', 'css']
    """

    title: str
    params: tuple[str, ...]
    alpha: float
    fit: Fit | None
    sets: tuple[ConfidenceSet, ...]
    diagnostics: Diagnostics | None
    provenance: Provenance
    notes: tuple[str, ...]
    _shows_controls: bool = False
    _specification: Specification | None = field(default=None, compare=False)
    _functions: ByName[tuple[str, float, float]] = field(default=ByName(), compare=False)
    """The expression, estimate and standard error of each of `params` that is a function or has a label."""
    _strong: tuple[str, ...] = ()
    """The names in `params` that have no sets, since they are declared to be well identified."""

    @property
    def _controls(self) -> list[tuple[str, float, float]]:
        return self.fit._control_rows if self.fit and self._shows_controls else []

    def _estimate(self, name: str) -> tuple[float, float] | None:
        """Return the estimate and standard error of a parameter or function, or None if there is no estimate."""
        if name in self._functions:
            return self._functions[name][1:]
        return (self.fit.params[name], self.fit.std_errors[name]) if self.fit and name in self.fit.params else None

    def _wald(self, name: str) -> Interval | None:
        estimate = self._estimate(name)
        return self.fit._wald(*estimate, self.alpha) if self.fit and estimate else None

    def _tf(self, name: str) -> Interval | None:
        single = self.fit and self.fit._single_instrument
        name = self._functions.get(name, [name])[0]
        applies = single and single[0] == name and not np.isnan(single[1]) and LEVELS[0] <= self.alpha <= LEVELS[1]
        return self.fit.tf_interval(self.alpha) if self.fit and applies else None

    def _grid(self, digits: int) -> Grid:
        """Return the main table, with a column for each parameter that is not strong."""
        names = [name for name in self.params if name not in self._strong]
        level = percent(1 - self.alpha)
        cells: dict[str, dict[str, str]] = {}
        for name in names:
            if self.fit and (estimate := self._estimate(name)) and (wald := self._wald(name)):
                for label, text in (
                    (f"{find_estimator(self.fit.estimator).label} estimate", number(estimate[0], digits)),
                    ("Standard error", f"({number(estimate[1], digits)})"),
                    (f"{level} Wald", interval_text([wald], digits)),
                ):
                    cells.setdefault(label, {})[name] = text
            if tf := self._tf(name):
                cells.setdefault(f"{level} tF", {})[name] = interval_text([tf], digits)
        for found in self.sets:
            cells.setdefault(f"{level} {found._label}", {})[found.name] = found._text(digits)
        rows = [Row(label, tuple(Numbers(row.get(name, "")) for name in names)) for label, row in cells.items()]
        return Grid([[Row("", tuple(names))], rows])

    def _beside(self, digits: int) -> tuple[str, list[tuple[str, str]]]:
        """Return a heading, and the estimates and standard errors of the strong parameters and the controls."""
        strong = [(name, *estimate) for name in self._strong if (estimate := self._estimate(name))]
        kinds = [kind for kind, rows in (("strong parameters", strong), ("controls", self._controls)) if rows]
        cells = [(name, f"{number(x, digits)} ({number(error, digits)})") for name, x, error in strong + self._controls]
        return " and ".join(kinds).capitalize(), cells

    @property
    def _printed_notes(self) -> list[str]:
        return remarks(self.notes)[: max(len(with_role(self.notes, Role.CAVEAT)), _USUAL_NOTES)]

    @property
    def _pointer(self) -> list[str]:
        """A line that says how many notes are not printed, or no line if all are."""
        left = len(with_role(self.notes, Role.CAVEAT, Role.ASIDE, Role.REPEAT)) - len(self._printed_notes)
        return [f"The summary's notes attribute has {left} more."] if left else []

    def _details(self) -> list[tuple[str, str]]:
        j_test = [("J test", str(self.fit.j_test))] if self.fit and self.fit.j_test and self.fit.j_test.df else []
        rows = [*(self.diagnostics._rows() if self.diagnostics else []), *j_test, *provenance_rows(self.provenance)]
        return list(dict.fromkeys(rows))

    def to_text(self, digits: int = 4) -> str:
        """Write the table as plain text.

        Parameters
        ----------
        digits : int, default 4
            The number of significant digits.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.summary("s").to_text().splitlines()[0]
        'IV regression of lwage'
        """
        lines = self._grid(checked_digits(digits)).to_text(_TEXT_WIDTH)
        heading, beside = self._beside(digits)
        if beside:
            lines += [f"{heading} (standard errors)", *aligned(beside), *lines[-1:]]
        lines += [*facts_as_text(self._details(), self.notes), "", *wrapped(self._printed_notes), *self._pointer]
        return "\n".join([self.title, *lines]).rstrip()

    def to_html(self, digits: int = 4) -> str:
        """Write the table as HTML, which Word and Excel can open.

        Parameters
        ----------
        digits : int, default 4
            The number of significant digits.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> "<table>" in model.summary("s").to_html()
        True
        """
        table = self._grid(checked_digits(digits)).to_html()
        heading, beside = self._beside(digits)
        if beside:
            table += f"<b>{heading} (standard errors)</b>{html_rows(beside)}"
        below = facts_as_html(self._details(), self.notes) + html_notes(self._printed_notes) + "".join(self._pointer)
        return f"<div><b>{escape_html(self.title)}</b>{table}{below}</div>"

    def to_latex(
        self, digits: int = 4, *, caption: str | None = None, label: str | None = None, notes: bool = True
    ) -> str:
        """Write a LaTeX ``table`` that needs no package.

        Parameters
        ----------
        digits : int, default 4
            The number of significant digits.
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
        >>> "tab:educ" in model.summary("s").to_latex(caption="Schooling", label="tab:educ")
        True
        """
        grid = self._grid(checked_digits(digits))
        heading, beside = self._beside(digits)
        widest = max(
            (len(piece) for column in grid.columns for cell in column for piece in cell.split(" U ")), default=0
        )
        across = max(1, min(len(grid.columns), latex.PAGE_CHARACTERS // (3 + widest)))
        below = [Row(heading, ()), *(Row(name, (cell,)) for name, cell in beside)] if beside else []
        facts = [f"{name}: {value}." for name, value in self._details()]
        facts += with_role(self.notes, Role.DETAIL) if notes else []
        shown = [note for note in self._printed_notes if notes or note == MARKED_END]
        return latex.table(latex.heading(caption, self.title, label), grid, across, below, [" ".join(facts), *shown])

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the Wald intervals and the sets.

        Returns
        -------
        pandas.DataFrame
            One row for each interval. An empty set has one row, with NaN for ``low`` and ``high``.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.summary("s").to_frame()["method"].tolist()
        ['wald', 's']
        """
        import pandas as pd

        rows: list[tuple[Any, ...]] = []
        for name in self.params:
            wald = self._wald(name)
            estimate = self._estimate(name) or (np.nan, np.nan)
            rows += [(name, *estimate, "wald", None, *wald, False, False)] if wald else []
            rows += [(name, *estimate, "tf", None, *tf, False, False)] if (tf := self._tf(name)) else []
            for found in (found for found in self.sets if found.name == name):
                for interval in found.intervals or [(np.nan, np.nan)]:
                    rows.append(
                        (name, *estimate, found.method, found.nuisance, *interval, found.is_empty, found.touches_bounds)
                    )
        for name, value, error in self._controls:
            assert self.fit is not None
            rows.append((name, value, error, "wald", None, *self.fit._wald(value, error, self.alpha), False, False))
        columns = [
            "parameter",
            "estimate",
            "std_error",
            "method",
            "nuisance",
            "low",
            "high",
            "is_empty",
            "touches_bounds",
        ]
        return pd.DataFrame(rows, columns=columns)

    def to_json(self) -> str:
        """Write everything as strict JSON. Infinities are the strings "inf" and "-inf", and NaN is null.

        Returns
        -------
        str

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> import json
        >>> json.loads(model.summary("s").to_json())["format_version"]
        1
        """
        fit = (
            None
            if self.fit is None
            else {**_plain(self.fit), "wald_intervals": _plain(self.fit.wald_intervals(self.alpha))}
        )
        sets = [
            {**_plain(found), "is_empty": found.is_empty, "is_unbounded": found.is_unbounded} for found in self.sets
        ]
        version = self.provenance.gmmsplit_version
        document = {"format_version": JSON_FORMAT_VERSION, "gmmsplit_version": version, **_plain(self)}
        document.update(fit=fit, sets=sets, provenance=_plain(self.provenance))
        if fit:
            fit["tf_interval"] = _plain(next(filter(None, map(self._tf, self.params)), None))
        if self._functions:
            document["functions"] = {
                name: _plain({"expression": text, "estimate": x, "std_error": error, "wald_interval": self._wald(name)})
                for name, (text, x, error) in self._functions.items()
            }
        if fit and self._shows_controls:
            fit["controls"] = {name: _plain({"estimate": x, "std_error": error}) for name, x, error in self._controls}
        return json.dumps(document, indent=2, allow_nan=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the methods' p-value curves, in one panel for each parameter. Several panels share one legend.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            One for each parameter.

        Returns
        -------
        array of matplotlib.axes.Axes

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.summary(["s", "clr"]).plot()[0].figure.savefig("curves.png")
        """
        names = [name for name in self.params if any(found.name == name for found in self.sets)]
        axes = new_panels(max(len(names), 1)) if ax is None else np.ravel(ax)
        if len(names) == 1:
            plot([found for found in self.sets if found.name == names[0]], axes[0])
        elif names:
            labels = list(dict.fromkeys(found._label for found in self.sets))
            handles = {}
            for found in (found for found in self.sets if names.index(found.name) < len(axes)):
                panel = found._draw(axes[names.index(found.name)], None, None, labels.index(found._label))
                handles[found._label] = drawn_sets(panel)[-1]
                # The shared label omits "empty", since each panel says for itself whether its set is empty.
                handles[found._label].set_label(found._label)
            add_shared_legend(axes, list(handles.values()))
        return axes

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it, without a result's private fields or its provenance."""
    if dataclasses.is_dataclass(value):
        names = [each.name for each in dataclasses.fields(value) if each.name[0] != "_" and each.name != "provenance"]
        return {name: _plain(getattr(value, name)) for name in names}
    if hasattr(value, "items"):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value
