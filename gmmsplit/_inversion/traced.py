"""The confidence sets of a rule that are found by tracing, which `tracer.py` describes.

The sets are kept in the model's store. Its tests and regions take their *feasible* points, which are parameter values
that the test accepts, as starting points. A *piece* is one interval of a set, and a *surrogate* is an interpolation of
critical values that each cost a simulation.
"""

from dataclasses import replace

import numpy as np

from .._numerics.steps import Limits
from .._search.problem import Problem
from .._search.solution import SearchDiagnostics
from .._sources.reparametrization import FAR_NUISANCE, FAR_TESTED, Reparametrization
from .._subsets.combined import rejections_needed
from .._subsets.rule import Feasibility, Rule, SimulatedValues
from .._subsets.simulated_projection import SIMULATION_NOISE, principal_steps
from .._types import Array
from .axis_problem import AxisProblem
from .surrogate import Surrogate
from .tracer import JUST_OUTSIDE, TracedSet, Tracer

# If the critical values at the ends were predicted this well, their errors can move the ends but hardly change the
# pieces.
_SAME_SHAPE = 0.1
# A point this close to a simulated one, in the unit cube, shares its critical value.
_SAME_VALUE = 0.02
# A set is traced at most this number of times, each with the critical values that the earlier traces simulated.
_MOST_TRACES = 4
# An end is moved at most this number of times, each after the critical value has been simulated there.
_MOST_CORRECTIONS = 5
# A score is divided by the root of its critical value and multiplied by this, which then is its limit. That keeps the
# excess on about the scale of a t statistic.
_SCALED_LIMIT = 2.5


def traced_set(rule: Rule, axis: Reparametrization) -> TracedSet | None:
    """Return the set for the rule's one tested value, or None if the set has to be scanned."""
    sets = [_trace(each, axis) for each in rule.feasibility()] if rule.searches else []
    if len(sets) > 1:
        return _accepted_by_most(sets) if all(each.is_defined for each in sets) else None
    return sets[0] if sets else None


def projections(rule: Rule) -> list[TracedSet]:
    """Return the values that each of a region's two parameters takes in it, or nothing if they cannot be traced."""
    parts = rule.feasibility()
    if len(parts) != 1 or parts[0].simulated is not None:
        return []
    (problem,) = parts[0].problems
    return [_trace(Feasibility((problem.testing([j]),))) for j in problem.restriction.tested]


def feasible_points_near(rule: Rule, nulls: Array) -> Array | None:
    """For nulls of one or two parameters, return the nearest points of the rule's own sets: nulls x any x p."""
    if not rule.searches or nulls.shape[1] > 2:
        return None
    if nulls.shape[1] == 1:
        sets = [_trace(each) for each in rule.feasibility()]
        near = [points for each in sets for points in (each.hints(nulls), each.interpolated(nulls))]
    else:
        near = [each.hints(nulls[:, j, None]) for j, each in enumerate(projections(rule))]
    return np.concatenate(near, axis=1) if any(each.size for each in near) else None


def _trace(feasibility: Feasibility, axis: Reparametrization | None = None) -> TracedSet:
    """Return one split's set. A parameter's set is stored. A function's set is not, and needs the function's `axis`."""
    problems = feasibility.problems
    problem = feasibility.problems[0]

    def trace(axis: Reparametrization) -> TracedSet:
        if feasibility.simulated is None:
            return Tracer(problems, axis).trace()
        return _SimulatedTrace(problems, feasibility.simulated, axis).trace()

    if problem.restriction.function is not None:
        assert axis is not None
        # A value that the function cannot take has no solution, which is not a failure of the statistic.
        return replace(trace(axis), is_defined=True)
    tested = problem.restriction.tested
    return problem.source.store.get((problem.key, *tested), lambda: trace(problem.pool.axis(tested, FAR_TESTED)))


def _accepted_by_most(sets: list[TracedSet]) -> TracedSet:
    """Return the set for repeated splits, which holds the nulls that too few of the splits reject."""
    events = sorted(
        (end, side) for each in sets for pair in each.intervals for end, side in zip(pair, (-1, 1), strict=True)
    )
    needed = len(sets) - rejections_needed(len(sets)) + 1
    count = 0
    ends = []
    for end, side in events:
        if count - min(side, 0) == needed:
            ends.append(end)
        count -= side
    on_bound = any(each.diagnostics.on_bound and set(ends) & set(np.ravel(each.intervals)) for each in sets)
    return TracedSet(
        list(zip(ends[::2], ends[1::2], strict=True)),
        np.concatenate([each.nulls for each in sets]),
        np.vstack([each.points for each in sets]),
        replace(SearchDiagnostics.of_any([each.diagnostics for each in sets]), on_bound=on_bound),
        any(each.unresolved for each in sets),
    )


class _SimulatedTrace:
    """The tracing of a set whose critical values are simulated.

    The set is traced with a surrogate for the critical values, which are then simulated at the points that decided it.
    """

    def __init__(self, problems: tuple[Problem, ...], simulated: SimulatedValues, axis: Reparametrization) -> None:
        self._problem = problems[0]
        self._axis = axis
        whole = self._problem.pool.axis(list(range(len(self._problem.source.space))), FAR_NUISANCE)
        self._surrogate = Surrogate(simulated, lambda points: whole.locate(points))
        self._scaled = [self._over_surrogate(each) for each in problems]
        self._line = AxisProblem(self._scaled[0], axis)

    def _over_surrogate(self, problem: Problem) -> Problem:
        """Return the problem with its score rescaled by the surrogate, so that it has the same limit at every point."""

        def scores(points: Array, replication: Array | None) -> tuple[Array, ...]:
            return (problem.scores(points, replication)[0] * (_SCALED_LIMIT / self._surrogate(points))[:, None],)

        return replace(problem, scores=scores, limits=Limits(_SCALED_LIMIT), least_noise=SIMULATION_NOISE / 10)

    def trace(self) -> TracedSet:
        """Return the set, which is traced again until the newly simulated critical values leave its shape unchanged."""
        problem = self._problem
        positions = self._axis.from_cube(np.linspace(0, 1, 9)[:, None])[:, 0]
        with np.errstate(all="ignore"):
            lowest = AxisProblem(problem, self._axis).solve(positions, problem.effort.plot, None, -np.inf).points[:, 0]
            known = np.vstack([lowest, problem.pool.points[0, :1]])
            known = known[np.isfinite(known).all(axis=1)]
            self._surrogate.learn(self._in_reach(known))
            for _ in range(_MOST_TRACES):
                tracer = Tracer(self._scaled, self._axis)
                found = tracer.trace(known)
                positions, sides, ends = tracer.ends()
                misses = self._in_reach(tracer.near_misses)
                error = self._surrogate.learn(ends).max(initial=0)
                self._surrogate.learn(self._unlike_any_simulated(misses)[:4])
                moved, ends = self._corrected(positions, sides, ends)
                every = np.ravel(found.intervals)
                every[np.isin(every, positions)] = moved
                if error < _SAME_SHAPE and (np.diff(every) > 0).all() and not self._accepts_outside(misses, every):
                    intervals = [(float(low), float(high)) for low, high in every.reshape(-1, 2)]
                    nulls = np.r_[found.nulls, self._line.nulls(moved)[:, 0]]
                    points = np.vstack([found.points, ends])
                    return replace(found, intervals=intervals, nulls=nulls, points=points)
                known = np.vstack([ends, misses, found.points[:: 1 + len(found.points) // 8]])
        return found

    def _unlike_any_simulated(self, points: Array) -> Array:
        """Return the points that are not close to any at which the critical value has been simulated."""
        return points[self._surrogate.distances(points).min(axis=1, initial=np.inf) > _SAME_VALUE]

    def _in_reach(self, points: Array) -> Array:
        """Return the points at which the critical value may matter.

        The largest possible critical value would accept them, and their statistic is not far below the least.
        """
        if not len(points):
            return points
        root = np.linalg.norm(self._problem.scores(points, None)[0], axis=1)
        return points[(root < self._surrogate.high) & (root > 0.5 * self._surrogate.low)]

    def _accepts_outside(self, points: Array, ends: Array) -> bool:
        """Return whether any of the points is feasible now, and lies well outside the pieces with these ends."""
        if not len(points):
            return False
        positions = self._line.positions(points)
        low, high = ends.reshape(-1, 2).T
        slack = 1000 * JUST_OUTSIDE * (high - low)
        outside = ((positions[:, None] < low - slack) | (positions[:, None] > high + slack)).all(axis=1)
        (score,) = self._scaled[0].scores(points, None)
        return bool((outside & (np.linalg.norm(score, axis=1) < _SCALED_LIMIT)).any())

    def _corrected(self, positions: Array, sides: Array, ends: Array) -> tuple[Array, Array]:
        """Return the ends' positions and points, extended again until the critical values there have been simulated."""
        if not len(ends):
            return positions, ends
        line = self._line
        surrogate = self._surrogate
        # In a wide valley the critical value's slope moves an end along the valley, so that slope is learnt first.
        slices = line.slices(positions)
        variables = line.variables(positions, ends)
        steps = 0.7 * principal_steps(self._problem, slices, variables[:, 1:])
        beside = np.clip(variables[:, None, 1:] + np.concatenate([steps, -steps], axis=1), *slices.reparam.bounds)
        surrogate.learn(self._unlike_any_simulated(slices.all_points(beside).reshape(-1, ends.shape[1])))
        moving = np.arange(len(ends))
        for _ in range(_MOST_CORRECTIONS):
            variables[moving] = line.extend(variables[moving], sides[moving]).points
            ends = line.points(variables)
            errors = np.array([surrogate.learn(ends[j, None]).max(initial=0) for j in moving])
            if not (moving := moving[errors > SIMULATION_NOISE / 2]).size:
                break
        return variables[:, 0], ends
