"""Confidence sets for one parameter, and regions for two."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Interval
from . import drawing
from .base import Provenance, Result, interval_text, method_label, number, percent
from .outlines import Curve, Plane
from .outlines import CurvePoints as CurvePoints  # pickles from the first release name all three here

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class _Inverted(Result):
    method: str
    variant: str | None
    nuisance: str | None
    alpha: float
    touches_bounds: bool
    """Whether the set reaches a bound of the search, beyond which it may go on."""
    provenance: Provenance
    notes: tuple[str, ...]
    first_step: str | None = field(default=None, kw_only=True)
    """The test that a Robins test's first step inverts, if it is not the usual one."""
    distortion_cutoff: float | None = field(default=None, kw_only=True)
    """For LC: the loss of coverage that a reader must tolerate in order to use the Wald set instead."""

    @property
    def _label(self) -> str:
        return method_label(self.method, self.nuisance, self.variant, self.first_step)

    def _heading(self, kind: str) -> str:
        return f"{percent(1 - self.alpha)} {self._label} confidence {kind}"

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None, color: Any = None) -> "Axes":
        """Draw on `ax`, or on new axes. Each further set on the same axes gets another style."""
        axes = self._draw(ax, label, color)
        axes.legend(frameon=True, framealpha=0.9, edgecolor="none", fontsize="small")
        return axes

    def _draw(self, ax: "Axes | None", label: str | None, color: Any) -> "Axes":
        axes = drawing.given_or_new(ax)
        self._draw_on(axes, drawing.Pen.next_on(axes, self._legend_text(label), color))
        horizontal, vertical = self._axis_names
        axes.set_xlabel(axes.get_xlabel() or drawing.as_text(horizontal))
        axes.set_ylabel(axes.get_ylabel() or drawing.as_text(vertical))
        return axes

    def _legend_text(self, label: str | None) -> str:
        text = drawing.as_text(label or self._label)
        return f"{text}: empty" if self.is_empty else text

    @property
    def is_empty(self) -> bool:
        raise NotImplementedError

    @property
    def _axis_names(self) -> tuple[str, str]:
        raise NotImplementedError

    def _draw_on(self, ax: "Axes", pen: drawing.Pen) -> None:
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class ConfidenceSet(_Inverted):
    """The values of one parameter, or of one function of the parameters, that a test does not reject."""

    name: str
    intervals: tuple[Interval, ...]
    undefined: tuple[Interval, ...]
    """Where the statistic could not be computed. These values are neither accepted nor rejected."""
    nuisance_on_bound: bool
    """Whether an end of the set was decided by a nuisance value on one of its own bounds."""
    _edges: tuple[float, ...]
    _curve: Curve = field(compare=False)
    _lacks_power: bool = False
    """Whether the covariance may be why it is wide."""

    @property
    def is_empty(self) -> bool:
        return not self.intervals

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf(self.intervals).any())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each interval, with columns `low` and `high`."""
        import pandas as pd

        return pd.DataFrame(np.reshape(self.intervals, (-1, 2)), columns=["low", "high"])

    @property
    def _axis_names(self) -> tuple[str, str]:
        return self.name, "p-value"

    def _draw_on(self, ax: "Axes", pen: drawing.Pen) -> None:
        drawing.draw_curve(ax, pen, self._curve.points(), self.alpha)
        drawing.draw_intervals(ax, pen, self.intervals, self._edges, self.undefined)

    def _title(self) -> str:
        return f"{self._heading('set')} for {self.name}"

    def _rows(self) -> list[tuple[str, str]]:
        undefined = [("Undefined on", interval_text(self.undefined, 6))] if self.undefined else []
        return [("Set", interval_text(self.intervals, 6, self._edges)), *undefined]


@dataclass(frozen=True, repr=False)
class ConfidenceRegion(_Inverted):
    """The values of two parameters that a test does not reject."""

    names: tuple[str, str]
    area: float
    """Infinite for an unbounded region."""
    undefined_area: float
    """The area where the statistic could not be computed: neither accepted nor rejected."""
    extent: tuple[Interval, Interval] | None
    """The least and greatest value of each parameter in the region; None if it is empty."""
    _plane: Plane = field(compare=False)

    @property
    def is_empty(self) -> bool:
        return self.extent is None

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf(self.area))

    def __contains__(self, point: tuple[float, float]) -> bool:
        first, second = point
        return self._plane.contains((float(first), float(second)))

    def to_frame(self) -> "pd.DataFrame":
        """The corners of polygons that together make up the region: both parameters, and `polygon`."""
        import pandas as pd

        outlines = self._plane.outlines(self._plane.accepted)
        frame = pd.DataFrame(np.vstack([np.empty((0, 2)), *outlines]), columns=list(self.names))
        polygon = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
        frame.insert(2, "polygon", polygon, allow_duplicates=True)
        return frame

    @property
    def _axis_names(self) -> tuple[str, str]:
        return self.names

    def _draw_on(self, ax: "Axes", pen: drawing.Pen) -> None:
        drawing.draw_region(ax, pen, self._plane, bool(self.undefined_area))

    def _title(self) -> str:
        return f"{self._heading('region')} for ({', '.join(self.names)})"

    def _rows(self) -> list[tuple[str, str]]:
        if self.extent is None:
            return [("Region", "empty")]
        ranges = [(f"{name} within", interval_text([span])) for name, span in zip(self.names, self.extent, strict=True)]
        return [("Area", number(self.area)), *ranges]
