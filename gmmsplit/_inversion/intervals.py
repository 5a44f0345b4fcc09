"""Confidence sets for one tested value: traced if the rule allows it, and otherwise by a scan of the whole range.

*Tracing* extends accepted points to the ends of their intervals (`tracer.py`). A *scan* samples the rule's *excess*,
which is negative where the null is accepted, on the range mapped to the unit interval. A *piece* is one interval of the
set, and a *run* is a stretch of consecutive samples with the same decision.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._numerics.lines import LineSamples, Reading, sample_crossings, union
from .._sources.reparametrization import Reparametrization
from .._types import Array, Interval
from .evaluator import RuleEvaluator
from .interpolated import with_interpolated_critical_values
from .stepped import scan_steps
from .traced import traced_set
from .tracer import TracedSet

_ACCEPTED = 0
_REJECTED = 1
_UNDEFINED = 2
# A scan locates an end to this tolerance on the unit interval. The tolerance matters only where the excess jumps.
_EXACT_END = 1e-14
# This looser tolerance applies if each null is costly or needs a search, which is too slow to locate a jump fully.
_SEARCHED_END = 1e-10
# A break in a set that is shorter than this is closed, since it would not show in the seven correct digits of an end.
_SHORTEST_BREAK = 1e-7
# An end is checked at this share of its piece's width outside it, which is ten times the error of the end.
_JUST_OUTSIDE = 1e-5


@dataclass(frozen=True)
class LineSet:
    """Intervals of accepted values, and of values where the test is undefined."""

    intervals: list[Interval]
    undefined: list[Interval]
    nuisance_on_bound: bool = False
    """Whether a nuisance parameter lies on a bound at an end of the set."""
    unresolved: bool = False
    """Whether the search or the scan stopped at its budget before the ends were settled."""
    hints: Callable[[Array], Array] | None = None
    """A function that returns points from which the searches under any nulls may start."""

    @property
    def has_undefined_gap(self) -> bool:
        """Whether the test is undefined anywhere between two pieces."""
        ends = np.ravel(self.intervals)
        return len(ends) > 2 and any(low < ends[-2] and high > ends[1] for low, high in self.undefined)

    def with_undefined(self) -> "LineSet":
        """Return the set of all the values that were not rejected."""
        return replace(self, intervals=union([*self.intervals, *self.undefined]))


def runs(
    samples: LineSamples, noise: float, keeps_undefined: bool = False, shortest_break: float = _SHORTEST_BREAK
) -> tuple[Array, Array]:
    """Return two tables of (line, start, end): the runs of accepted samples, and the runs of undefined ones.

    With `keeps_undefined`, the first table counts undefined samples as accepted.
    """
    if keeps_undefined:
        values = np.where(np.isnan(samples.value), -np.inf, samples.value)
        return runs(replace(samples, reading=(values,)), noise, False, shortest_break)[0], runs(samples, noise)[1]
    line = samples.line
    position = samples.position
    value = samples.value
    state = np.where(np.isnan(value), _UNDEFINED, np.where(value <= 0, _ACCEPTED, _REJECTED))
    same_line = line[1:] == line[:-1]
    state = _without_false_breaks(state, samples, noise, shortest_break)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(value[:-1] / (value[:-1] - value[1:]), nan=0.5)
    border = position[:-1] + np.clip(share, 0, 1) * np.diff(position)
    changes = np.flatnonzero(~same_line | (state[1:] != state[:-1]))
    starts = np.r_[0.0, np.where(same_line, border, 0.0)[changes]]
    ends = np.r_[np.where(same_line, border, 1.0)[changes], 1.0]
    first = np.r_[0, changes + 1]
    table = np.column_stack([line[first], starts, ends])
    return table[state[first] == _ACCEPTED], table[state[first] == _UNDEFINED]


def _without_false_breaks(state: Array, samples: LineSamples, noise: float, shortest: float) -> Array:
    """Accept a rejected run between two accepted ones if it is too faint or too short to be more than noise."""
    same_line = np.diff(samples.line) == 0
    first = np.flatnonzero(np.r_[True, ~same_line | (state[1:] != state[:-1])])
    accepted = state[first] == _ACCEPTED
    continues = np.r_[False, same_line][first]
    enclosed = continues & np.r_[False, accepted[:-1]] & np.r_[(continues & accepted)[1:], False]
    length = np.diff(np.r_[samples.position[first], 1]) + np.diff(samples.position, prepend=0)[first]
    faint = enclosed & ((np.maximum.reduceat(samples.value, first) < 10 * noise) | (length < shortest))
    return np.where(np.repeat(faint, np.diff(np.r_[first, len(state)])), _ACCEPTED, state)


def invert_line(evaluator: RuleEvaluator, seeds: Callable[[], Array], bounded: bool) -> LineSet:
    """Return the confidence set for one tested value.

    `seeds` gives values that are probably accepted. Without bounds, the ends of the unit interval stand for infinity.
    """
    rule = evaluator.rule
    axis = evaluator.reparam
    if (traced := traced_set(rule, axis)) is not None:
        evaluator.note(traced.diagnostics)
        intervals = values_of(traced, axis, bounded)
        undefined = [] if traced.is_defined else _scanned(evaluator, _undefined_runs(evaluator, intervals), bounded)
        return LineSet(intervals, undefined, bool(traced.diagnostics.on_bound), traced.unresolved, traced.hints)
    nodes = rule.effort.line_nodes[rule.searches or rule.is_costly]
    start = np.r_[np.linspace(0, 1, nodes), evaluator.coordinates(seeds())[:, 0]]
    start = start[np.isfinite(start)]
    on_bound = False
    if rule.is_stepped:
        samples, on_bound = scan_steps(evaluator, start)
    else:
        samples = _with_few_simulations(evaluator, start) if rule.simulated else _scan(evaluator, start)
    for _ in range(3 * (rule.searches and not rule.is_stepped)):
        missed, on_bound = _check_thoroughly(evaluator, samples, runs(samples, rule.noise)[0])
        if not missed.size:
            break
        start = np.r_[start, missed]
        samples = _scan(evaluator, start)
    intervals, undefined = (_scanned(evaluator, table, bounded) for table in runs(samples, rule.noise))
    return LineSet(intervals, undefined, on_bound, samples.unresolved() and not rule.is_stepped)


def values_of(traced: TracedSet, axis: Reparametrization, bounded: bool) -> list[Interval]:
    """Return a traced set's intervals as values of what is tested."""
    ends = np.reshape(traced.intervals, (-1, 1))
    # A piece that stops just short of a bound has met an undefined point on the bound itself, and includes it.
    for edge in axis.bounds:
        ends = np.where(np.abs(ends - edge) < _SHORTEST_BREAK * axis.step_scale(edge[None]), edge, ends)
    return _intervals(ends, axis.values(ends), bounded)


def _undefined_runs(evaluator: RuleEvaluator, accepted: list[Interval]) -> Array:
    """Return the runs outside a traced set in which a search finds no point with a defined statistic."""
    low, high = np.reshape(accepted, (-1, 2)).T
    nodes = evaluator.rule.effort.line_nodes[True]

    def read(_: Array, position: Array) -> Reading:
        nulls = evaluator.nulls(position[:, None])
        value = np.ones(len(position))
        if (outside := ~((nulls >= low) & (nulls <= high)).any(axis=1)).any():
            value[outside] += 0 * evaluator.read(position[outside, None])[0]
        return (value,)

    return runs(sample_crossings(read, np.zeros(nodes, dtype=int), np.linspace(0, 1, nodes), _SEARCHED_END), 0)[1]


def _scanned(evaluator: RuleEvaluator, table: Array, bounded: bool) -> list[Interval]:
    """Return a table from `runs` as intervals of the tested value."""
    ends = table[:, 1:].reshape(-1, 1)
    return _intervals(ends, evaluator.nulls(ends), bounded)


def _intervals(ends: Array, values: Array, bounded: bool) -> list[Interval]:
    """Pair the values into intervals. Without bounds, the positions 0 and 1 in `ends` become infinite values."""
    if not bounded:
        values = np.where(ends == 0, -np.inf, np.where(ends == 1, np.inf, values))
    return [(float(low), float(high)) for low, high in values.reshape(-1, 2)]


def _scan(evaluator: RuleEvaluator, start: Array) -> LineSamples:
    """Sample the excess, beginning at the positions in `start`, until every change of its sign is located."""
    tolerance = _SEARCHED_END if evaluator.rule.searches or evaluator.rule.is_costly else _EXACT_END
    line = np.zeros(len(start), dtype=int)
    return sample_crossings(
        lambda _, x: evaluator.read(x[:, None]),
        line,
        start,
        tolerance,
        evaluator.rule.noise,
        not evaluator.rule.searches,
    )


def _with_few_simulations(evaluator: RuleEvaluator, start: Array) -> LineSamples:
    """Scan with interpolated critical values, then find each end with simulated ones.

    Where the interpolation's error could change the set's shape, every critical value is simulated instead.
    """
    from scipy.optimize import brentq

    interpolated, error = with_interpolated_critical_values(evaluator, 1)
    doubt = 0.02 + 2 * error
    samples = _scan(interpolated, start)
    excess = cache(lambda x: float(evaluator.read(np.array([[x]]))[0][0]))
    clear = np.flatnonzero(~(np.abs(samples.value) < doubt))
    position = list(samples.position[clear])
    value = list(samples.value[clear])
    if not clear.size or clear[0] or clear[-1] < len(samples.value) - 1:
        return _scan(evaluator, start)
    for left, right in zip(clear, clear[1:], strict=False):
        low, high = samples.position[[left, right]]
        signs = np.sign(samples.value[[left, right]])
        if signs.prod() < 0 and (np.sign([excess(low), excess(high)]) == signs).all():
            root = brentq(excess, low, high, xtol=_SEARCHED_END * (high - low) + np.spacing(high))
            # These two samples straddle the root, so the secant between them lands on it.
            position += [np.nextafter(root, 0), np.nextafter(root, 1)]
            value += list(signs)
        elif signs.prod() < 0 or right > left + 1:
            return _scan(evaluator, start)
    order = np.argsort(position)
    return LineSamples(np.zeros(len(order), dtype=int), np.array(position)[order], (np.array(value)[order],))


def _check_thoroughly(evaluator: RuleEvaluator, samples: LineSamples, accepted: Array) -> tuple[Array, bool]:
    """Repeat the closest rejections with the search that a single test uses.

    The result is the positions that this search accepts, whose solutions the evaluator now remembers, and whether a
    nuisance value at an end of the set lies on a bound.
    """
    ends = accepted[:, 1:] + _JUST_OUTSIDE * (accepted[:, 2:] - accepted[:, 1:2]) * [-1, 1]
    ends = ends[(ends > 0) & (ends < 1)]
    minima = samples.local_minima()
    rejected = minima.take(np.flatnonzero(minima.value > 0))
    doubtful = np.r_[ends, rejected.position[np.argsort(rejected.value)[:4]]]
    if not doubtful.size:
        return doubtful, False
    found = evaluator.profile(doubtful[:, None], evaluator.rule.effort.test)
    return doubtful[found.excess < -30 * evaluator.rule.noise], bool(
        np.asarray(found.diagnostics.on_bound)[: len(ends)].any()
    )
