"""Confidence sets for one parameter, by scanning its whole range."""

from dataclasses import dataclass

import numpy as np

from .._numerics.lines import Samples, sample_crossings
from .._types import Array, Interval
from .oracle import Oracle

_ACCEPTED, _REJECTED, _UNDEFINED = 0, 1, 2


@dataclass(frozen=True)
class LineSet:
    """Intervals of accepted values, and of values where the test is undefined."""

    intervals: list[Interval]
    undefined: list[Interval]
    nuisance_on_bound: bool = False
    unresolved: bool = False


def runs(samples: Samples, noise: float) -> tuple[Array, Array]:
    """Rows (line, start, end) for each run of accepted samples, and for each run of undefined ones."""
    line, position, value = samples.line, samples.position, samples.value
    state = np.where(np.isnan(value), _UNDEFINED, np.where(value <= 0, _ACCEPTED, _REJECTED))
    same_line = line[1:] == line[:-1]
    state = _without_false_breaks(state, value, same_line, noise)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(value[:-1] / (value[:-1] - value[1:]), nan=0.5)
    border = position[:-1] + np.clip(share, 0, 1) * np.diff(position)
    changes = np.flatnonzero(~same_line | (state[1:] != state[:-1]))
    starts = np.r_[0.0, np.where(same_line, border, 0.0)[changes]]
    ends = np.r_[np.where(same_line, border, 1.0)[changes], 1.0]
    first = np.r_[0, changes + 1]
    table = np.column_stack([line[first], starts, ends])
    return table[state[first] == _ACCEPTED], table[state[first] == _UNDEFINED]


def _without_false_breaks(state: Array, value: Array, same_line: Array, noise: float) -> Array:
    """Accept a rejected run between two accepted ones if it never rises clearly above the noise."""
    first = np.flatnonzero(np.r_[True, ~same_line | (state[1:] != state[:-1])])
    accepted, continues = state[first] == _ACCEPTED, np.r_[False, same_line][first]
    enclosed = continues & np.r_[False, accepted[:-1]] & np.r_[(continues & accepted)[1:], False]
    faint = enclosed & (np.maximum.reduceat(value, first) < 10 * noise)
    return np.where(np.repeat(faint, np.diff(np.r_[first, len(state)])), _ACCEPTED, state)


def invert_line(oracle: Oracle, seeds: Array, bounded: bool) -> LineSet:
    """`seeds` are values that are probably accepted. Without bounds, the line's ends stand for infinity."""
    rule = oracle.rule
    nodes = 49 if rule.searches else 129 if rule.simulated else 513
    start = np.r_[np.linspace(0, 1, nodes), oracle.coordinates(seeds)[:, 0]]
    start = start[np.isfinite(start)]
    # This matters only at a jump, which a search is too slow to pin down to the last digit.
    tolerance = 1e-10 if rule.searches else 1e-14
    on_bound = False
    for _ in range(4):
        samples = sample_crossings(lambda _, x: oracle.read(x[:, None]), np.zeros(len(start), dtype=int), start, tolerance, rule.noise)
        accepted, undefined = runs(samples, rule.noise)
        if not rule.searches:
            break
        missed, on_bound = _check_thoroughly(oracle, samples, accepted)
        if not missed.size:
            break
        start = np.r_[start, missed]

    def as_intervals(table: Array) -> list[Interval]:
        ends = table[:, 1:].reshape(-1, 1)
        values = oracle.nulls(ends)
        if not bounded:
            values = np.where(ends == 0, -np.inf, np.where(ends == 1, np.inf, values))
        return [(float(low), float(high)) for low, high in values.reshape(-1, 2)]

    return LineSet(as_intervals(accepted), as_intervals(undefined), on_bound, samples.unresolved())


def _check_thoroughly(oracle: Oracle, samples: Samples, accepted: Array) -> tuple[Array, bool]:
    """Repeat the closest rejections with the search that a single test uses.

    Returns those that it accepts, whose solutions the oracle now remembers, and whether a nuisance value
    at an end of the set lies on a bound.
    """
    ends = accepted[:, 1:] + 1e-5 * (accepted[:, 2:] - accepted[:, 1:2]) * [-1, 1]
    ends = ends[(ends > 0) & (ends < 1)]
    minima = samples.local_minima()
    rejected = minima.take(np.flatnonzero(minima.value > 0))
    doubtful = np.r_[ends, rejected.position[np.argsort(rejected.value)[:4]]]
    if not doubtful.size:
        return doubtful, False
    found = oracle.judge(doubtful[:, None], thorough=True)
    return doubtful[found.gap < -30 * oracle.rule.noise], bool(np.asarray(found.on_bound)[: len(ends)].any())
