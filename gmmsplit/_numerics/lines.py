"""Adaptive sampling of a function along many lines at once.

A statistic is the squared length of a smooth score vector. Between two samples where the statistic is large, that
vector may still swing past zero and leave a *valley*: a dip in the statistic that can be far thinner than the spacing.
So a function reports such vectors, its *scores*, with its values, and an interval is subdivided for as long as the
scores or the local curvature leave room for a hidden dip.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array, Interval
from .linalg import squared_norm

Reading = tuple[Array, ...]
"""The values at some points (NaN where undefined), followed by any scores."""

LineFunction = Callable[[Array, Array], Reading]
"""A function of each point's line number and its position, between 0 and 1, on that line."""

_QUARTERS = np.array([0.25, 0.5, 0.75])
_THIRDS = np.array([1, 2]) / 3
_NEW_POINTS = len(_QUARTERS)
# Interpolation errors are only estimated from neighbouring samples, so they are multiplied by this factor.
_SAFETY = 3.0
# This number of rounds is more than enough to narrow an interval to the precision of a float.
_MOST_ROUNDS = 60
# Sampling of a line stops at this number of samples. Only a function that is rough everywhere needs more.
_MOST_SAMPLES_PER_LINE = 4000
# A line that has needed this number of samples counts as rough, which means that it is full of small jumps.
_ROUGH_LINE = 700
# A statistic's root has about this error when its covariance has a condition number of a million.
ROUNDING_NOISE = 1e-10
# A score that changes direction within a shorter interval than this has jumped, as it does where the Jacobian changes
# sign.
_THINNEST_TURN = 1e-9
# A rough line is not subdivided beyond this width, which keeps its samples within the budget.
_THINNEST_ON_ROUGH_LINE = 1e-4
# If each value comes from a search, neighbouring searches may end in different local minima. The jumps between their
# values then look like room for a crossing at any scale. So sampling stops at a share of the span of the line's
# negative (accepted) samples: 0.04 between two negative samples, and 0.002 elsewhere.
_THINNEST_SEARCHED = 0.04, 0.002


@dataclass(frozen=True)
class LineSamples:
    """Points sorted by line and then by position, with the function's reading at each."""

    line: Array
    position: Array
    reading: Reading

    @property
    def value(self) -> Array:
        return self.reading[0]

    def take(self, index: Array) -> "LineSamples":
        return LineSamples(self.line[index], self.position[index], tuple(part[index] for part in self.reading))

    def local_minima(self) -> "LineSamples":
        """Return the samples with a finite value that is a local minimum along their line."""
        value = np.where(np.isnan(self.value), np.inf, self.value)
        new_line = self.line[1:] != self.line[:-1]
        below_previous = np.r_[True, new_line | (value[1:] < value[:-1])]
        below_next = np.r_[new_line | (value[:-1] <= value[1:]), True]
        return self.take(np.flatnonzero(below_previous & below_next & np.isfinite(value)))

    def unresolved(self) -> bool:
        """Return whether sampling stopped at its budget on some line."""
        return bool(np.bincount(self.line).max() >= _MOST_SAMPLES_PER_LINE)


def sample_crossings(
    function: LineFunction,
    line: Array,
    position: Array,
    tolerance: float,
    noise: float = ROUNDING_NOISE,
    follow_turns: bool = False,
    is_searched: bool = False,
) -> LineSamples:
    """Sample until every change between negative, positive and undefined is located.

    Where the sign changes, the secant between the two samples then finds the root to `tolerance`, or as
    well as the `noise` in the function's values allows: sampling any closer would find false crossings.
    With `follow_turns`, sampling also goes on wherever a score changes direction, whatever the values are.
    If the function `is_searched`, each value is only an upper bound, which a second try may lower.
    """

    def propose(samples: LineSamples) -> tuple[Array, Array]:
        value = samples.value
        width = np.diff(samples.position)
        left = value[:-1]
        right = value[1:]
        bend = _bend(samples, value[:, None])
        crossing = ((left <= 0) != (right <= 0)) & np.isfinite(left + right)
        # The root lies within `slack` of the secant's, as a share of the interval.
        secant = left / (left - right)
        slack = bend * secant * (1 - secant) / np.abs(left - right)
        converging = crossing & (bend < 0.5 * np.abs(left - right))
        around_root = secant[:, None] + np.minimum(slack, 0.25)[:, None] * np.array([-1.0, 0.0, 1.0])
        shares = np.where(converging[:, None], around_root, _QUARTERS)
        inexact = (slack * width > tolerance) & (slack * np.abs(left - right) > noise)
        refine = np.where(converging, inexact, crossing | _may_cross(samples, value))
        if is_searched:
            is_inside = np.maximum(left, right) <= 0
            thinnest = np.where(is_inside, *_THINNEST_SEARCHED) * _negative_span(samples)[1:]
            refine &= converging | (width > thinnest)
            # The higher end may be a miss, so it is searched again now that its neighbours' solutions are known.
            shares = np.column_stack([shares, np.where(is_inside | converging, np.nan, right > left)])
        if follow_turns:
            refine |= ~crossing & _turns(samples) & (width > _THINNEST_TURN)
        refine &= np.fmax(np.abs(left), np.abs(right)) > 5 * noise
        # A line that has needed this many samples is full of small jumps, which finer sampling would not resolve.
        refine &= (
            converging | (width > _THINNEST_ON_ROUGH_LINE) | (np.bincount(samples.line)[samples.line[1:]] < _ROUGH_LINE)
        )
        # The edges of an undefined stretch are located too, unless a line has many of them. Rounding then makes the
        # function flicker between defined and undefined, and the edges mean nothing.
        edge = (np.isfinite(left) != np.isfinite(right)) & (np.diff(samples.line) == 0)
        refine |= edge & (np.bincount(samples.line[1:], edge)[samples.line[1:]] <= 8)
        return refine & (width > tolerance), shares

    return _refine(function, line, position, propose, _MOST_ROUNDS)


def sample_minima(function: LineFunction, line: Array, position: Array, slack: float, rounds: int) -> LineSamples:
    """Sample until nothing lower than each line's least value, less `slack`, can be hidden."""

    def propose(samples: LineSamples) -> tuple[Array, Array]:
        least = np.full(samples.line[-1] + 1, np.inf)
        np.fmin.at(least, samples.line, samples.value)
        refine = _may_cross(samples, samples.value - least[samples.line] + slack)
        return refine, np.broadcast_to(_QUARTERS, (len(refine), 3))

    return _refine(function, line, position, propose, rounds)


def sample_steps(function: LineFunction, line: Array, position: Array, stop_below: float) -> LineSamples:
    """Sample a step function until its lowest step is found, or one below `stop_below`.

    Between two samples, the score is assumed to differ from the nearer sample's score by no more than the distance
    between the two samples' scores.
    """

    def propose(samples: LineSamples) -> tuple[Array, Array]:
        least = np.full(samples.line[-1] + 1, np.inf)
        np.fmin.at(least, samples.line, samples.value)
        least = least[samples.line[1:]]
        distance = np.sqrt(squared_norm(np.diff(samples.reading[1], axis=0)))
        lower = np.fmin(samples.value[1:], samples.value[:-1])
        refine = (lower - distance <= least) & (distance > 10 * ROUNDING_NOISE)
        refine |= np.isnan(samples.value[1:]) != np.isnan(samples.value[:-1])
        return refine & (least >= stop_below), np.broadcast_to(_THIRDS, (len(refine), 2))

    return _refine(function, line, position, propose, 11)


def _refine(
    function: LineFunction,
    line: Array,
    position: Array,
    propose: Callable[[LineSamples], tuple[Array, Array]],
    rounds: int,
) -> LineSamples:
    """Evaluate the function at the given points, and then add the points that `propose` asks for, in rounds.

    `propose` returns which intervals to subdivide, and the shares of each interval at which to sample. Any share after
    the first three is 0 or 1 to evaluate an end of the interval again, or NaN for none.
    """
    active = _merge([LineSamples(line, position, function(line, position))])
    finished = []
    for _ in range(rounds):
        with np.errstate(all="ignore"):
            refine, shares = propose(active)
        affordable = np.bincount(active.line) < _MOST_SAMPLES_PER_LINE
        index = np.flatnonzero(refine & (np.diff(active.line) == 0) & affordable[active.line[1:]])
        low = active.position[index, None]
        high = active.position[index + 1, None]
        fresh = np.where(shares[index] == 1, high, low + shares[index] * (high - low))
        inside = (fresh > low) & (fresh < high)
        if not inside.any():
            break
        inside[:, _NEW_POINTS:] = np.isfinite(fresh[:, _NEW_POINTS:])
        line = np.broadcast_to(active.line[index, None], fresh.shape)[inside]
        position = fresh[inside]
        busy = np.bincount(line, minlength=len(affordable))[active.line] > 0
        finished.append(active.take(~busy))
        active = _merge([active.take(busy), LineSamples(line, position, function(line, position))])
    return _merge([*finished, active])


def _merge(parts: list[LineSamples]) -> LineSamples:
    """Return the samples of all the parts, sorted, with one reading at each point."""
    line = np.concatenate([part.line for part in parts])
    position = np.concatenate([part.position for part in parts])
    reading = tuple(np.concatenate(pieces) for pieces in zip(*(part.reading for part in parts), strict=True))
    # If a point has two readings, the lower one is kept.
    order = np.lexsort((reading[0], position, line))
    distinct = np.r_[True, (np.diff(line[order]) != 0) | (np.diff(position[order]) != 0)]
    return LineSamples(line, position, reading).take(order[distinct])


def _bend(samples: LineSamples, curve: Array) -> Array:
    """For each interval, return a bound B such that `curve` stays within B s (1 - s) of its chord.

    Here s runs from 0 to 1 across the interval. The bound is estimated from second differences.
    """
    width = np.where(np.diff(samples.line) == 0, np.diff(samples.position), np.nan)
    slope = np.diff(curve, axis=0) / width[:, None]
    curvature = np.sqrt(squared_norm(np.diff(slope, axis=0))) / (width[1:] + width[:-1])
    curvature = np.where(np.isfinite(curvature), curvature, 0)
    return _SAFETY * np.maximum(np.r_[0, curvature], np.r_[curvature, 0]) * width**2


def _negative_span(samples: LineSamples) -> Array:
    """For each sample, return the distance between the first and the last negative samples of its line."""
    first = np.ones(samples.line[-1] + 1)
    last = np.zeros(samples.line[-1] + 1)
    is_negative = samples.value <= 0
    np.minimum.at(first, samples.line[is_negative], samples.position[is_negative])
    np.maximum.at(last, samples.line[is_negative], samples.position[is_negative])
    return np.asarray((last - first)[samples.line])


def _turns(samples: LineSamples) -> Array:
    """Return whether some score points in quite different directions at the two ends of each interval."""
    turns = np.zeros(len(samples.line) - 1, dtype=bool)
    for score in samples.reading[1:]:
        direction = score / np.sqrt(squared_norm(score) + 0.01)[:, None]
        turns |= squared_norm(np.diff(direction, axis=0)) > 0.25
    return turns


def _may_cross(samples: LineSamples, height: Array) -> Array:
    """Return whether `height` may pass through zero inside each interval whose ends share a sign."""
    left = height[:-1]
    right = height[1:]
    bend = _bend(samples, height[:, None])
    for score in samples.reading[1:]:
        length = np.sqrt(squared_norm(score))
        # Even if the score moves in a straight line, it can come nearer to the origin than it is at either end.
        swing = 2.5 * squared_norm(np.diff(score, axis=0)) / (length[1:] + length[:-1])
        bend = np.fmax(bend, np.where(left > 0, swing + _bend(samples, score), 0))
    # The chord of the height, less B s (1 - s), reaches zero exactly when the bound B exceeds the right-hand side.
    return bend > (np.sqrt(np.abs(left)) + np.sqrt(np.abs(right))) ** 2


def union(intervals: list[Interval]) -> list[Interval]:
    """Return the union of the intervals, as sorted intervals that do not overlap."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], float(high)))
        else:
            merged.append((float(low), float(high)))
    return merged
