"""Estimates, Wald intervals and robust sets side by side, in each output format."""

import dataclasses
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._distributions.tf import LEVELS
from .._errors import SpecificationError
from .._estimation.registry import find_estimator
from .._types import Interval
from . import latex
from .base import (
    Provenance,
    aligned,
    escape_html,
    html_notes,
    html_rows,
    interval_text,
    number,
    percent,
    provenance_rows,
    wrapped,
)
from .drawing import add_shared_legend, drawn_sets, new_panels
from .notes import MARKED_END
from .plots import plot
from .results import Diagnostics, Fit
from .sets import ConfidenceSet

if TYPE_CHECKING:
    import pandas as pd

JSON_FORMAT_VERSION = 1
_TEXT_WIDTH = 100
_CONTROLS = "Controls (standard errors)"


@dataclass(frozen=True, repr=False)
class Summary:
    """The outcome of `GMM.summary`. It prints as a table, in a terminal or a notebook.

    Attributes
    ----------
    title : str
        The model's description.
    params : tuple of str
        The parameters and functions that it reports.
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
        Its caveats, in plain words.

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

    @property
    def _controls(self) -> list[tuple[str, float, float]]:
        return self.fit._control_rows if self.fit and self._shows_controls else []

    def _control_cells(self, digits: int) -> list[tuple[str, str]]:
        return [(name, f"{number(value, digits)} ({number(error, digits)})") for name, value, error in self._controls]

    def _wald(self, name: str) -> Interval | None:
        return self.fit.wald_intervals(self.alpha).get(name) if self.fit else None

    def _tf(self, name: str) -> Interval | None:
        single = self.fit and self.fit._single_instrument
        applies = single and single[0] == name and not np.isnan(single[1]) and LEVELS[0] <= self.alpha <= LEVELS[1]
        return self.fit.tf_interval(self.alpha) if self.fit and applies else None

    def _table(self, digits: int) -> tuple[list[str], list[list[str]]]:
        """Row labels, and a column of cells for each parameter."""
        if not isinstance(digits, int) or digits < 1:
            raise SpecificationError(
                f"digits must be a positive whole number, not {digits!r}. The table is returned as a string; "
                "to save it, use Path(name).write_text(...)."
            )
        cells: dict[str, dict[str, str]] = {}
        level = percent(1 - self.alpha)
        for name in self.params:
            if self.fit and (wald := self._wald(name)):
                for label, text in (
                    (f"{find_estimator(self.fit.estimator).label} estimate", number(self.fit.params[name], digits)),
                    ("Standard error", f"({number(self.fit.std_errors[name], digits)})"),
                    (f"{level} Wald", interval_text([wald], digits)),
                ):
                    cells.setdefault(label, {})[name] = text
            if tf := self._tf(name):
                cells[f"{level} tF"] = {name: interval_text([tf], digits)}
        for found in self.sets:
            label = f"{level} {found._label}"
            unsettled = found.is_empty and found.undefined
            text = "none found" if unsettled else found._text(digits)
            cells.setdefault(label, {})[found.name] = text
        return list(cells), [[row.get(name, "") for row in cells.values()] for name in self.params]

    def _details(self) -> list[tuple[str, str]]:
        j_test = [("J test", str(self.fit.j_test))] if self.fit and self.fit.j_test and self.fit.j_test.df else []
        return [*(self.diagnostics._rows() if self.diagnostics else []), *j_test, *provenance_rows(self.provenance)]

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
        from statsmodels.iolib.table import SimpleTable

        labels, columns = self._table(digits)
        blocks: list[list[int]] = [[]]
        room = free = _TEXT_WIDTH - max(map(len, labels), default=0)
        for position, (name, column) in enumerate(zip(self.params, columns, strict=True)):
            width = 3 + max(map(len, [name, *column]))
            if width > free and blocks[-1]:
                blocks, free = [*blocks, []], room
            blocks[-1].append(position)
            free -= width
        style = {"colsep": "   ", "data_aligns": "l", "header_align": "l", "table_dec_above": "-"}
        tables = [
            SimpleTable(
                list(zip(*(columns[j] for j in block), strict=True)),
                [self.params[j] for j in block],
                labels,
                txt_fmt=style,
            ).as_text()
            for block in blocks
            if labels
        ]
        if controls := self._control_cells(digits):
            tables += [_CONTROLS, *aligned(controls), tables[-1].splitlines()[-1]]
        lines = [self.title, *tables, *aligned(self._details()), "", *wrapped(self.notes)]
        return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines()).rstrip()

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
        labels, columns = self._table(digits)
        header = "".join(f"<th>{escape_html(name)}</th>" for name in ("", *self.params))
        body = "".join(
            f'<tr><th style="text-align:left">{escape_html(label)}</th>'
            + "".join(f"<td>{cell.replace(' U ', ' &cup; ').replace('inf', '&infin;')}</td>" for cell in cells)
            + "</tr>"
            for label, *cells in zip(labels, *columns, strict=True)
        )
        table = f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
        if controls := self._control_cells(digits):
            table += f"<b>{_CONTROLS}</b>{html_rows(controls)}"
        return f"<div><b>{escape_html(self.title)}</b>{table}{html_rows(self._details())}{html_notes(self.notes)}</div>"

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
        shown = [note for note in self.notes if notes or note == MARKED_END]
        heading = rf"\caption{{{caption or latex.escape(self.title)}}}" + (rf"\label{{{label}}}" if label else "")
        return latex.table(
            heading, self.params, *self._table(digits), self._control_cells(digits), self._details(), shown
        )

    def to_frame(self) -> "pd.DataFrame":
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
            estimate = (self.fit.params[name], self.fit.std_errors[name]) if self.fit and wald else (np.nan, np.nan)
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
            labels, handles = list(dict.fromkeys(found._label for found in self.sets)), {}
            for found in (found for found in self.sets if names.index(found.name) < len(axes)):
                panel = found._draw(axes[names.index(found.name)], None, None, labels.index(found._label))
                handles[found._label] = drawn_sets(panel)[-1]
                handles[found._label].set_label(found._label)  # each panel says for itself if the set is empty
            add_shared_legend(axes, list(handles.values()))
        return axes

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _plain(value: Any) -> Any:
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
