"""The fastest form of a callable, which is used for as long as it keeps agreeing with direct calls.

A shortcut is such a faster form. It is either a trace, which is the callable's operations recorded as SymPy
expressions, or a linear function that is fitted to a few calls.
"""

import warnings

import numpy as np

from .._declaration.leaves import Leaf
from .._declaration.space import Space
from .._errors import warn
from .._numerics.search import spread_points
from .._types import Array, MomentFunction
from .callables import CallableResiduals, agree
from .calls import Columns, Mode, ShortcutFailed
from .jumps import find_jumps
from .residuals import LinearResiduals, Residuals
from .symbolic import SymbolicResiduals
from .tracing import trace

# An exact Jacobian is compared with finite differences at this number of points.
_JACOBIAN_POINTS = 3
# Finite differences may be this far from an exact Jacobian, relative to its largest entry, as they are approximate.
_SAME_JACOBIAN = 1e-4
# Finite differences may also be off by this share of the residuals' size over the bounds' width, since rounding swamps
# a derivative that is tiny next to the residuals.
_DIFFERENCE_FLOOR = 1e-7
# This is the relative difference allowed between a shortcut and direct calls. The two differ only in the order of their
# roundings, but cancellation can magnify that.
_SAME_VALUES = 1e-8
# Residuals past this size are not compared. The order of operations then decides whether one overflows, and no
# statistic is of use either way.
_EXPLODED = 1e100
# One check of a shortcut computes about this number of residuals in all, which limits its cost on large data.
_CHECKED_ENTRIES = 10_000_000
# These are the least and the greatest limit on the number of points in one check.
_CHECKED_POINTS = (16, 128)
# Parameters without bounds are checked at these orders of magnitude.
_SIZES_WITHOUT_BOUNDS = 10.0 ** np.arange(-3, 7)


class CheckedCallable:
    """A callable with its fastest form, `residuals`, which is a trace, a linear function or direct calls."""

    def __init__(self, function: MomentFunction, data: Columns, space: Space) -> None:
        self._function = function
        self._data = data
        self._space = space
        direct = CallableResiduals(function, data, space)
        self.direct = direct
        self._most_points = int(np.clip(_CHECKED_ENTRIES // (direct.count * len(data.rows)), *_CHECKED_POINTS))
        self.residuals: Residuals = direct
        self.jumps: tuple[str, ...] = ()
        if not len(points := direct.mild_points[:_JACOBIAN_POINTS]):
            return  # The model reports that the residuals are never finite, and names the row at fault.
        self._points = points
        self._differences = direct.derivatives(points)
        # A jump is a step in some rows but not in all, so rows that always move together have none.
        if not getattr(function, "rows_move_together", False):
            self.jumps = find_jumps(direct.values_or_nan, space, direct.mild_points)
        modes: tuple[Mode | None, ...] = () if self.jumps else ("forward", "reverse", None)
        for mode in modes:
            direct.mode = mode
            if mode is None or self._has_right_jacobian(direct):
                break
        direct.may_fall_back = True
        if (traced := self._traced()) is not None:
            self.jumps = traced.jumps(space)
        if direct.mode is None and not self.jumps:
            instead = (
                "finite differences give its Jacobian, which is slower and less exact"
                if traced is None
                else "its Jacobian comes from a trace of its operations, checked against finite differences alone"
            )
            warn(
                f"autograd cannot follow the moment function, so {instead}. To avoid this, write it with "
                "autograd.numpy and autograd.scipy in place of numpy and scipy, or declare the moments as strings."
            )
        self.residuals = traced or self._linear() or direct

    def confirm(self, points: Array) -> None:
        """Raise `ShortcutFailed` unless the residuals are the callable's at these points, or at many of them."""
        if self.residuals is not self.direct and not self._is_the_function(self.residuals, points):
            self.residuals = self.direct
            raise ShortcutFailed

    def has_fixed_slope(self, parameter: int) -> bool:
        """Return whether the derivative with respect to the parameter is the same everywhere.

        Direct calls cannot prove this, so they are checked at a sample of points.
        """
        if self.residuals is not self.direct:
            return self.residuals.has_fixed_slope(parameter)
        slope = self.direct.derivatives(self._points[:1])[0, parameter]
        for point in self._thinned(check_points(self._space)):
            at_zero = np.where(np.arange(len(point)) == parameter, 0, point)
            values, rest = self.direct.values_or_nan(np.array([point, at_zero]))
            if np.isfinite(values).all() and not _same_values(
                rest + point[parameter] * slope, values, _SAME_JACOBIAN / 100
            ):
                return False
        return True

    def _thinned(self, points: Array) -> Array:
        """Return evenly spaced ones among the points, no more than one check can afford."""
        return points[np.unique(np.linspace(0, len(points) - 1, min(len(points), self._most_points)).astype(int))]

    def _is_the_function(self, candidate: Residuals, points: Array) -> bool:
        """Return whether the candidate's values agree with direct calls at a sample of these points."""
        return candidate.count == self.direct.count and all(
            _same_values(candidate.values(point)[0], self.direct.values_or_nan(point)[0])
            for point in self._thinned(points)[:, None]
        )

    def _has_right_jacobian(self, candidate: Residuals) -> bool:
        """Return whether the candidate's derivatives agree with finite differences of direct calls."""
        points = self._points
        space = self._space
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                slopes = candidate.derivatives(points)
        except Exception:  # The errors of autograd on code that it cannot follow are of many kinds.
            return False
        # Differences are inexact for derivatives that are tiny next to the residuals themselves.
        size = np.abs(self.direct.values(points)).max(axis=(1, 2))[:, None, None]
        floor = _DIFFERENCE_FLOOR * size / np.where(space.bounded, space.high - space.low, 1)[:, None]
        return agree(slopes, self._differences, _SAME_JACOBIAN, floor)

    def _traced(self) -> SymbolicResiduals | None:
        """Return the callable as SymPy expressions, or None if it cannot be traced or the trace fails its checks."""
        data = self._data
        names = self._space.names
        if any(column.dtype != float for column in data.read.values()):
            return None
        expressions = trace(self._function, names, list(data.read), lambda read: Columns(data.table, data.rows, read))
        if expressions is None:
            return None
        columns = {Leaf(name, 0): column[None] for name, column in data.read.items()}
        traced = SymbolicResiduals(expressions, names, columns, len(data.rows))
        is_right = self._is_the_function(traced, check_points(self._space))
        return traced if is_right and (self.jumps or self._has_right_jacobian(traced)) else None

    def _linear(self) -> LinearResiduals | None:
        """Return the linear residuals that match the callable at the origin and the unit vectors.

        The result is None if the parameters have bounds, or if the two disagree at other points.
        """
        if self._space.bounded:
            return None
        size = len(self._space)
        columns = self.direct.values(np.vstack([np.zeros(size), np.eye(size)]))
        columns[1:] = columns[0] - columns[1:]
        linear = LinearResiduals(columns[None])
        return linear if self._is_the_function(linear, check_points(self._space)) else None


def check_points(space: Space) -> Array:
    """Return points all over the space: spread out, at its corners, and at round values that code treats specially."""
    probes = space.probes()
    size = len(space)
    spread = spread_points(41, size)[1:]
    if space.bounded:
        edges = np.stack([space.low, space.high])
        spread[::2] = np.round(spread[::2])
        far = space.low + spread * (space.high - space.low)
    else:
        edges = np.outer([-1, 1], np.full(size, _SIZES_WITHOUT_BOUNDS[-3]))
        far = (2 * spread - 1) * np.resize(_SIZES_WITHOUT_BOUNDS, len(spread))[:, None]
    special = np.vstack([np.outer([0, 1, -1], np.ones(size)), edges])
    along_axes = np.where(np.eye(size, dtype=bool), special[:, None], probes[0]).reshape(-1, size)
    return np.clip(np.vstack([probes, far, along_axes]), space.low, space.high)


def _same_values(found: Array, expected: Array, tolerance: float = _SAME_VALUES) -> bool:
    """Return whether two sets of residuals agree. Two sets that are both undefined or huge count as agreeing."""
    usable = [bool((np.abs(each) < _EXPLODED).all()) for each in (found, expected)]
    return agree(found, expected, tolerance, 0.0) if any(usable) else True
