"""Confidence sets for one parameter, and regions for two."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._inversion.quadrics import Quadric
from .._inversion.shape import Shape
from .._types import Array, Interval
from .base import Provenance, Result, interval_text, method_label, number, percent

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class CurvePoints(NamedTuple):
    values: Array
    pvalues: Array
    window: Interval
    """The part worth showing; the values go further."""


class Curve:
    """Parameter values and their p-values, computed when first drawn or stored.

    Until then it holds the model, which may not be picklable; so pickling computes it.
    """

    def __init__(self, compute: Callable[[], CurvePoints]) -> None:
        self._compute: Callable[[], CurvePoints] | None = compute
        self._points = CurvePoints(np.empty(0), np.empty(0), (0.0, 1.0))

    def points(self) -> CurvePoints:
        if self._compute is not None:
            self._points, self._compute = self._compute(), None
        return self._points

    def __getstate__(self) -> dict[str, Any]:
        return {"_points": self.points(), "_compute": None}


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

    def _heading(self, kind: str) -> str:
        return f"{percent(1 - self.alpha)} {method_label(self.method, self.nuisance, self.variant)} confidence {kind}"

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None, color: Any = None) -> "Axes":
        """Draw on `ax`, or on new axes. Each further set on the same axes gets another style."""
        from .plots import draw

        return draw(self, ax, label, color)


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

    def _title(self) -> str:
        return f"{self._heading('set')} for {self.name}"

    def _rows(self) -> list[tuple[str, str]]:
        undefined = [("Undefined on", interval_text(self.undefined, 6))] if self.undefined else []
        return [("Set", interval_text(self.intervals, 6, self._edges)), *undefined]


@dataclass(frozen=True, repr=False, eq=False)
class Plane:
    """A region's geometry. The shapes' levels are the second parameter if `swapped`, else the first."""

    accepted: Shape
    undefined: Shape
    swapped: bool
    window: tuple[Interval, Interval]
    """What a plot shows: the region with a margin, or the central part of an unbounded one."""
    centre: Array | None
    """Without bounds: the point from which the region runs straight out to infinity."""
    quadric: Quadric | None

    def contains(self, point: tuple[float, float]) -> bool:
        if self.quadric is not None:
            return point in self.quadric
        level, position = point[::-1] if self.swapped else point
        if self.centre is not None:
            reach = 0.999 * (self.accepted.levels[-1] - self.centre[0])
            shrink = reach / max(reach, abs(level - self.centre[0]))
            level, position = self.centre + shrink * (np.array([level, position]) - self.centre)
        return self.accepted.contains(level, position)

    def outlines(self, shape: Shape) -> list[Array]:
        """Each strip's corners in order, as rows (first parameter, second parameter)."""
        polygons = [np.vstack([strip[:, [0, 1]], strip[::-1, [0, 2]]]) for strip in shape.strips()]
        return [polygon[:, ::-1] if self.swapped else polygon for polygon in polygons]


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

    def _title(self) -> str:
        return f"{self._heading('region')} for ({', '.join(self.names)})"

    def _rows(self) -> list[tuple[str, str]]:
        if self.extent is None:
            return [("Region", "empty")]
        ranges = [(f"{name} within", interval_text([span])) for name, span in zip(self.names, self.extent, strict=True)]
        return [("Area", number(self.area)), *ranges]
