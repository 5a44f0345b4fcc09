"""What a set keeps in order to be drawn: a p-value curve, or the geometry of a region.

A region is held as intervals of one parameter at a grid of values of the other, which are called levels. A strip is a
polygon that joins such intervals across neighbouring levels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inversion.quadrics import Quadric
from .._inversion.shape import Shape
from .._types import Array, Interval


class CurvePoints(NamedTuple):
    """The points of a p-value curve."""

    values: Array
    pvalues: Array
    window: Interval
    """The range of values that is worth showing. The values themselves go further."""


class Curve:
    """Parameter values and their p-values, computed when first drawn or stored.

    Until then the curve holds the model, which may not be picklable, so pickling computes the points.
    """

    def __init__(self, compute: Callable[[], CurvePoints]) -> None:
        self._compute: Callable[[], CurvePoints] | None = compute
        self._points = CurvePoints(np.empty(0), np.empty(0), (0.0, 1.0))

    def points(self) -> CurvePoints:
        if self._compute is not None:
            self._points = self._compute()
            self._compute = None
        return self._points

    def __getstate__(self) -> dict[str, Any]:
        return {"_points": self.points(), "_compute": None}


class Ellipse(NamedTuple):
    """The points `centre + root u`, for unit vectors u. The root is NaN if only the centre is known."""

    centre: Array
    root: Array


@dataclass(frozen=True, repr=False, eq=False)
class Plane:
    """A region's geometry. The shapes' levels are the second parameter if `swapped`, else the first."""

    accepted: Shape
    undefined: Shape
    swapped: bool
    window: tuple[Interval, Interval]
    """The ranges that a plot shows: the region with a margin, or the central part of an unbounded one."""
    centre: Array | None
    """The point from which the region runs straight out to infinity, if the parameters have no bounds."""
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
        """Return each strip's corners in order, as rows of (first parameter, second parameter)."""
        polygons = [np.vstack([strip[:, [0, 1]], strip[::-1, [0, 2]]]) for strip in shape.strips()]
        return [polygon[:, ::-1] if self.swapped else polygon for polygon in polygons]

    def pieces(self) -> list[list[Array]]:
        """Return the outlines of the accepted strips, grouped into pieces where they touch."""
        if not (strips := self.accepted.strips()):
            return []
        first = np.array([strip[0] for strip in strips])
        last = np.array([strip[-1] for strip in strips])
        touch = (last[:, :1] == first[:, 0]) & (last[:, 1:2] <= first[:, 2]) & (first[:, 1] <= last[:, 2:])
        labels = np.arange(len(strips))
        polygons = self.outlines(self.accepted)
        for earlier, later in np.argwhere(touch):
            labels[labels == labels[later]] = labels[earlier]
        return [[polygons[j] for j in np.flatnonzero(labels == piece)] for piece in np.unique(labels)]
