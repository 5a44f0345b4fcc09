"""A planar set, stored as the intervals that it cuts from a stack of parallel lines.

Each line lies at one *level* of the first coordinate, and a *position* is a value of the second. A *slice* is the array
of the set's intervals on one line.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array, Interval


def alike(first: Array, second: Array) -> bool:
    """Return whether two slices' intervals can be joined one to one."""
    return first.shape == second.shape and bool((np.isinf(first) == np.isinf(second)).all())


def between(first: Array, second: Array, share: float) -> Array:
    """Return the slice part of the way from one to another: interpolated if they are alike, else the nearer."""
    if not alike(first, second):
        return first if share < 0.5 else second
    finite = np.isfinite(first)
    return np.where(finite, (1 - share) * np.where(finite, first, 0) + share * np.where(finite, second, 0), first)


@dataclass(frozen=True, eq=False)
class Shape:
    """A planar set, in which `slices[i]` holds the (low, high) intervals on the line at `levels[i]`."""

    levels: Array
    slices: tuple[Array, ...]

    def extent(self, infinite_edges: bool) -> tuple[Interval, Interval] | None:
        """Return the ranges of levels and of positions that the set takes up, or None if it is empty.

        With `infinite_edges`, the first and the last level stand for infinity.
        """
        filled = [j for j, piece in enumerate(self.slices) if len(piece)]
        if not filled:
            return None
        levels = self.levels.copy()
        ends = np.vstack(self.slices)
        low = float(ends.min())
        high = float(ends.max())
        if infinite_edges:
            # Positions that are still growing at the last level grow without limit.
            levels[[0, -1]] = -np.inf, np.inf
            outermost = np.vstack([self.slices[0], self.slices[-1]])
            low = -np.inf if low in outermost else low
            high = np.inf if high in outermost else high
        return (float(levels[filled[0]]), float(levels[filled[-1]])), (low, high)

    def at(self, level: float) -> Array:
        """Return the slice at any level, from the two stored slices beside it."""
        if not self.levels[0] <= level <= self.levels[-1]:
            return np.empty((0, 2))
        above = int(np.clip(np.searchsorted(self.levels, level), 1, len(self.levels) - 1))
        low, high = self.levels[above - 1 : above + 1]
        return between(self.slices[above - 1], self.slices[above], (level - low) / (high - low))

    def contains(self, level: float, position: float) -> bool:
        intervals = self.at(level)
        return bool(((intervals[:, 0] <= position) & (position <= intervals[:, 1])).any())

    def area(self) -> float:
        widths = [np.sum(piece[:, 1] - piece[:, 0]) for piece in self.slices]
        return float(np.trapezoid(widths, self.levels))

    def strips(self) -> list[Array]:
        """Return the set as strips that do not overlap, each with rows (level, low, high)."""
        breaks = [j for j in range(1, len(self.slices)) if not alike(self.slices[j - 1], self.slices[j])]
        padded = np.r_[self.levels[0], self.levels, self.levels[-1]]
        borders = (padded[1:] + padded[:-1]) / 2
        strips = []
        for start, stop in zip([0, *breaks], [*breaks, len(self.slices)], strict=True):
            levels = np.r_[borders[start], self.levels[start:stop], borders[stop]]
            ends = np.array([self.slices[start], *self.slices[start:stop], self.slices[stop - 1]])
            strips += [np.column_stack([levels, ends[:, piece]]) for piece in range(ends.shape[1])]
        return strips

    def boundary(self) -> list[Array]:
        """Return lines of (level, position) along the set's edge: the strips' sides, and their uncovered ends."""
        strips = self.strips()
        lines = [strip[:, [0, side]] for strip in strips for side in (1, 2)]
        ends: dict[float, list[float]] = {}
        for level, low, high in (strip[row] for strip in strips for row in (0, -1)):
            ends.setdefault(level, []).extend([low, high])
        # Sorted ends pair up into the stretches that a strip covers on one side of the level only.
        for level, positions in ends.items():
            lines += [np.column_stack([[level, level], pair]) for pair in np.sort(positions).reshape(-1, 2)]
        return lines
