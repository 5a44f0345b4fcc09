"""Confidence sets for one parameter, and regions for two."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Interval
from . import drawing, marks
from .base import Deferred, Provenance, Result, interval_text, method_label, number, percent
from .outlines import Curve, Ellipse, Plane

# Pickles from the first release look for `Curve`, `CurvePoints` and `Plane` in this module.
from .outlines import CurvePoints as CurvePoints

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class _Inverted(Result):
    """The base class of confidence sets and regions, which both come from inverting a test."""

    method: str
    variant: str | None
    nuisance: str | None
    alpha: float
    touches_bounds: bool
    provenance: Provenance
    notes: tuple[str, ...]
    first_step: str | None = field(default=None, kw_only=True)
    distortion_cutoff: float | None = field(default=None, kw_only=True)

    @property
    def _label(self) -> str:
        return method_label(self.method, self.nuisance, self.variant, self.first_step)

    def _heading(self, kind: str) -> str:
        return f"{percent(1 - self.alpha)} {self._label} confidence {kind}"

    def plot(self, ax: Axes | None = None, *, label: str | None = None, color: Any = None) -> Axes:
        """Draw a set's p-value curve, with the set as a bar below it; or a region, with the estimate and Wald ellipse.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Each further set on the same axes gets another style.
        label : str, optional
            Its name in the legend.
        color : Matplotlib colour, optional
            That of its lines.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> model.confidence_set("educ", method="s").plot().figure.savefig("educ.png")
        """
        axes = self._draw(ax, label, color)
        self._mark(axes, color)
        drawing.add_legend(axes)
        return axes

    def _draw(self, ax: Axes | None, label: str | None, color: Any, style: int | None = None) -> Axes:
        axes = drawing.given_or_new(ax)
        self._draw_on(axes, drawing.Pen.next_on(axes, self._legend_text(label), color, style))
        horizontal, vertical = self._axis_names
        axes.set_xlabel(axes.get_xlabel() or drawing.as_text(horizontal))
        axes.set_ylabel(axes.get_ylabel() or drawing.as_text(vertical))
        return axes

    def _mark(self, ax: Axes, color: Any = None) -> None:
        """Add any marks that depend on the axes' final range."""

    def _legend_text(self, label: str | None) -> str:
        text = drawing.as_text(label or self._label)
        return f"{text}: empty" if self.is_empty else text

    @property
    def is_empty(self) -> bool:
        raise NotImplementedError

    @property
    def _axis_names(self) -> tuple[str, str]:
        raise NotImplementedError

    def _draw_on(self, ax: Axes, pen: drawing.Pen) -> None:
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class ConfidenceSet(_Inverted):
    """The values of one parameter, or of one function, that a test does not reject. ``x in found`` tests a value.

    It computes its p-value curve when it is first plotted or pickled, and holds on to its model until then.

    Attributes
    ----------
    name : str
        The parameter or function.
    intervals : tuple of pairs
        Its pieces, in order. An end is infinite only if the set is truly unbounded.
    undefined : tuple of pairs
        Where the statistic could not be computed. These values are not rejected. They are in `intervals` only with a
        two-way covariance, which can be indefinite at the true value.
    nuisance_on_bound : bool
        Whether an end was decided by a value of another parameter that lies on its own bound.
    is_empty, is_unbounded : bool
        Whether every value is rejected, and whether the set reaches infinity.
    touches_bounds : bool
        Whether it reaches a bound of the search, beyond which it may go on.
    distortion_cutoff : float or None
        For "lc", the loss of coverage that a reader must tolerate in order to use the Wald set instead.
    alpha : float
        One less the coverage.
    method, variant, nuisance, first_step : str or None
        The options of the test. `nuisance` is None if no parameter was left free.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> found = model.confidence_set("educ", method="s")
    >>> 0.25 in found, found.is_unbounded
    (True, False)
    """

    name: str
    intervals: tuple[Interval, ...]
    undefined: tuple[Interval, ...]
    nuisance_on_bound: bool
    _edges: tuple[float, ...]
    """The ends that lie at a bound of the search."""
    _curve: Curve = field(compare=False)
    _lacks_power: bool = False
    """Whether the covariance estimator may be the reason that the set is wide."""
    _resolution: float = 0.0
    """The accuracy with which the set's method locates an end, as a share of the piece's width."""
    _cut_ends: tuple[float, ...] = ()
    """The ends that are decided by the bounds of other parameters."""
    _is_automatic: bool = False
    """Whether `method="auto"` chose the set's test."""

    @property
    def _marked(self) -> tuple[float, ...]:
        """The ends that come from the bounds of this parameter or another, and so are printed with a *."""
        ends = (end for interval in self.intervals for end in interval if np.isfinite(end))
        return tuple(end for end in ends if end in self._edges or end in self._cut_ends)

    def _text(self, digits: int) -> str:
        if self.is_empty and self.undefined:
            return "none found"
        return interval_text(self.intervals, digits, self._marked, self._resolution)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected."""
        return not self.intervals

    @property
    def is_unbounded(self) -> bool:
        """Whether it reaches infinity."""
        return bool(np.isinf(self.intervals).any())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the set.

        Returns
        -------
        pandas.DataFrame
            One row for each interval, with the columns ``low`` and ``high``.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> len(model.confidence_set("educ", method="s").to_frame())
        1
        """
        import pandas as pd

        return pd.DataFrame(np.reshape(self.intervals, (-1, 2)), columns=["low", "high"])

    @property
    def _axis_names(self) -> tuple[str, str]:
        return self.name, "p-value"

    def _draw_on(self, ax: Axes, pen: drawing.Pen) -> None:
        drawing.draw_curve(ax, pen, self._curve.points(), self.alpha)
        drawing.draw_intervals(ax, pen, self.intervals, self._marked, self.undefined)

    def _title(self) -> str:
        return f"{self._heading('set')} for {self.name}"

    def _rows(self) -> list[tuple[str, str]]:
        undefined = [("Undefined on", interval_text(self.undefined, 6))] if self.undefined else []
        return [("Set", self._text(6)), *undefined]


@dataclass(frozen=True, repr=False)
class ConfidenceRegion(_Inverted):
    """The values of two parameters that a test does not reject. ``(x, y) in region`` tests a point.

    Attributes
    ----------
    names : tuple of str
        The two parameters.
    area : float
        Infinite for an unbounded region.
    extent : pair of pairs, or None
        The least and greatest value of each parameter in the region. It is None if the region is empty.
    undefined_area : float
        The area where the statistic could not be computed, which is not rejected. It is part of the region only with a
        two-way covariance.
    is_empty, is_unbounded : bool
        Whether every value is rejected, and whether the set reaches infinity.
    touches_bounds : bool
        Whether it reaches a bound of the search, beyond which it may go on.
    distortion_cutoff : float or None
        For "lc", the loss of coverage that a reader must tolerate in order to use the Wald set instead.
    alpha : float
        One less the coverage.
    method, variant, nuisance, first_step : str or None
        The options of the test. `nuisance` is None if no parameter was left free.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> formula = "lwage ~ [educ + exper ~ motheduc + huseduc + age + kidslt6]"
    >>> model = gs.IV(formula, gs.datasets.load("mroz"), cov="homoskedastic")
    >>> region = model.confidence_set(["educ", "exper"], method="s")
    >>> (0.08, 0.01) in region, (0.3, 0.01) in region
    (True, False)
    """

    names: tuple[str, str]
    area: float
    undefined_area: float
    extent: tuple[Interval, Interval] | None
    _plane: Plane = field(compare=False)
    _wald: Deferred[Ellipse | None] | None = field(default=None, compare=False)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected."""
        return self.extent is None

    @property
    def is_unbounded(self) -> bool:
        """Whether it reaches infinity."""
        return bool(np.isinf(self.area))

    def __contains__(self, point: tuple[float, float]) -> bool:
        first, second = point
        return self._plane.contains((float(first), float(second)))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the corners of polygons that together make up the region.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter, and ``polygon``, which numbers them.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> formula = "lwage ~ [educ + exper ~ motheduc + huseduc + age + kidslt6]"
        >>> model = gs.IV(formula, gs.datasets.load("mroz"), cov="homoskedastic")
        >>> region = model.confidence_set(["educ", "exper"], method="s")
        >>> list(region.to_frame())
        ['educ', 'exper', 'polygon']
        """
        import pandas as pd

        outlines = self._plane.outlines(self._plane.accepted)
        frame = pd.DataFrame(np.vstack([np.empty((0, 2)), *outlines]), columns=list(self.names))
        polygon = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
        frame.insert(2, "polygon", polygon, allow_duplicates=True)
        return frame

    @property
    def _axis_names(self) -> tuple[str, str]:
        return self.names

    def _draw_on(self, ax: Axes, pen: drawing.Pen) -> None:
        drawing.draw_region(ax, pen, self._plane, bool(self.undefined_area))
        if self._wald is not None and self._wald.value is not None:
            marks.draw_wald(ax, self._wald.value, self.alpha, pen)

    def _mark(self, ax: Axes, color: Any = None) -> None:
        own = drawing.STYLES[(len(drawing.drawn_sets(ax)) - 1) % len(drawing.STYLES)][0]
        marks.ring_slivers(ax, self._plane, color or own)

    def _title(self) -> str:
        return f"{self._heading('region')} for ({', '.join(self.names)})"

    def _rows(self) -> list[tuple[str, str]]:
        if self.extent is None:
            return [("Region", "empty")]
        ranges = [(f"{name} within", interval_text([span])) for name, span in zip(self.names, self.extent, strict=True)]
        return [("Area", number(self.area)), *ranges]
