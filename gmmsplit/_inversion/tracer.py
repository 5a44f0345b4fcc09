"""The confidence set for one tested value, traced from feasible points.

A point is *feasible* if the test accepts it, which is when its *excess* is negative. The set is the projection of the
feasible points onto one axis. Its intervals are called *pieces*, and the stretches outside them *gaps*. A *valley* is a
local minimum over the nuisance parameters, followed as the null moves. The *pool* is the model's stock of estimates,
from which the search starts.

From each feasible point, a constrained descent minimises and maximises the tested value, which gives the two ends of
its piece. Global search is spent only on the gaps, and any feasible point that it finds there begins a new piece. So
the set holds every feasible point that was met, and each of its ends has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._numerics.lines import union
from .._numerics.search import SAME_VALLEY, Minima, descend
from .._search.problem import Problem
from .._search.solution import SearchDiagnostics
from .._search.solver import starts_disagree
from .._sources.reparametrization import Reparametrization
from .._types import Array, Interval
from .axis_problem import AxisProblem
from .gaps import find_valleys, positions_across, with_positions

# The search of a gap begins this share of a piece's width outside the piece, which is the accuracy of an end.
JUST_OUTSIDE = 1e-6
# A gap narrower than this share of a piece's width is closed, since it is only ten times the error of an end.
_NARROWEST_GAP = 1e-5
# A round that moves no end by this share of its piece's width has only refined the ends, and found nothing new.
_NEW = 1e-4
# The search of the gaps ends after this number of rounds that found nothing new, even if its starts still disagree.
_MOST_IDLE_ROUNDS = 3
# A local minimum whose excess is in this range lies in a different valley from the set's own, and is not far from
# acceptance.
_RIVAL = (0.02, 1.0)
# A null that a quick search rejects by less than this excess is a close call, which a thorough search may accept.
_CLOSE_CALL = 1.5


@dataclass(frozen=True)
class TracedSet:
    """A confidence set that was traced, with the feasible points that prove it.

    The `intervals` are positions on the axis. Each of the feasible `points` satisfies the null in its row of `nulls`.
    """

    intervals: list[Interval]
    nulls: Array
    points: Array
    diagnostics: SearchDiagnostics
    unresolved: bool
    """Whether an end was still creeping outward when the search stopped."""
    is_defined: bool = True
    """Whether every null that was tried had a point with a defined statistic."""

    def hints(self, nulls: Array) -> Array:
        """Return the feasible points on each side of each null, as nulls x 2 x p."""
        if not len(self.nulls):
            return np.empty((len(nulls), 0, self.points.shape[1]))
        order = np.argsort(self.nulls)
        above = np.searchsorted(self.nulls[order], nulls[:, 0])
        return np.asarray(self.points[order[np.clip(above[:, None] + [-1, 0], 0, len(order) - 1)]])

    def interpolated(self, nulls: Array) -> Array:
        """Return a point between the two `hints`, as nulls x 1 x p. It stays in a thin valley, where they would not."""
        if not len(self.nulls):
            return self.hints(nulls)
        order = np.argsort(self.nulls)
        return np.transpose([np.interp(nulls[:, 0], self.nulls[order], each) for each in self.points[order].T])[:, None]


class Tracer:
    """The state of the tracing of one set.

    If there are several `problems`, they are the same null on a function, solved for different parameters. Where one of
    them leaves the search only a sliver of the parameter space, another may leave it room.
    """

    def __init__(self, problems: Sequence[Problem], axis: Reparametrization) -> None:
        self._lines = [AxisProblem(each, axis) for each in problems]
        self._axis = axis
        self._effort = problems[0].effort
        (self._low,), (self._high,) = axis.bounds
        self._intervals: list[Interval] = []
        self._possible = [(self._low, self._high)]
        """The intervals outside which no null can be accepted."""
        self._positions = np.empty(0)
        self._points = np.empty((0, len(problems[0].source.space)))
        self._barriers = np.array([self._low, self._high])
        """The axis's ends, and the rejected nulls that have turned up inside pieces. No piece extends past one."""
        self._searched_ends: set[tuple[AxisProblem, float]] = set()
        self._tested_ends: list[float] = []
        self._close_calls = np.empty(0)
        self._met_undefined = False
        self._in_doubt = False
        self._unresolved = False
        self._is_defined = True
        self._doubts: list[SearchDiagnostics] = []
        self.near_misses = self._points
        """The lowest infeasible points of the last search."""

    def trace(self, known: Array | None = None) -> TracedSet:
        """Return the set. The tracing starts from the pool's points, and from any others that are `known`."""
        first = self._lines[0]
        if self._effort.counts_calls and first.problem.constraint_alone is not None:
            known = self._relax()
        with np.errstate(all="ignore"):
            pool = first.problem.pool.points[0]
            pool = pool if known is None else np.vstack([known, pool])
            pool = pool[np.isfinite(pool).all(axis=1)]
            for line in self._lines:
                positions = line.positions(pool)
                if (usable := np.isfinite(positions)).any():
                    starts = line.variables(positions[usable], pool[usable])
                    self._add_pieces(line, self._descend(line, starts, self._low, self._high)[0])
            self._search_gaps(pool)
            positions, _, ends = self.ends()
            on_bound = len(ends) and first.slices(positions).on_bound(first.variables(positions, ends)[:, 1:]).any()
            own = SearchDiagnostics(met_undefined=self._met_undefined, in_doubt=self._in_doubt)
            diagnostics = replace(SearchDiagnostics.of_any([own, *self._doubts]), on_bound=bool(on_bound))
            nulls = first.nulls(self._positions)[:, 0]
            return TracedSet(self._intervals, nulls, self._points, diagnostics, self._unresolved, self._is_defined)

    def _relax(self) -> Array:
        """Trace the set of the constraint alone, and return the points at its ends.

        That set takes far fewer calls of the user's function, and contains this one, so only its inside has to be
        searched.
        """
        outer = Tracer([line.problem.relaxed() for line in self._lines], self._axis)
        found = outer.trace()
        self._possible = found.intervals
        self._is_defined = found.is_defined
        self._doubts = [found.diagnostics]
        return outer.ends()[2]

    def ends(self) -> tuple[Array, Array, Array]:
        """Return the ends that are not those of the axis: their positions, their sides (-1 or 1) and their points."""
        positions = np.ravel(self._intervals)
        sides = np.tile([-1, 1], len(self._intervals))
        inner = (positions > self._low) & (positions < self._high)
        return positions[inner], sides[inner], self._nearest_points(positions[inner])

    def _nearest_points(self, positions: Array) -> Array:
        return self._points[[np.abs(self._positions - position).argmin() for position in positions]]

    @property
    def _pieces(self) -> Array:
        return np.reshape(self._intervals, (-1, 2))

    def _covers(self, positions: Array, slack: float = 0.0) -> Array:
        """Return whether each position is in a piece, after that is widened by a share `slack` on each side."""
        ends = self._pieces + slack * np.diff(self._pieces) * [-1, 1]
        return np.asarray(((positions[:, None] >= ends[:, 0]) & (positions[:, None] <= ends[:, 1])).any(axis=1))

    def _gaps(self) -> Array:
        """Return the stretches that remain to be searched, as rows (low, high) that stop just short of the pieces."""
        ends = self._pieces
        scale = self._axis.step_scale(ends.reshape(-1, 1)).reshape(-1, 2)
        # An end that keeps creeping outward may be stalled at the edge of the moments' domain. A wider margin then
        # steps past that edge.
        margin = _NARROWEST_GAP if self._unresolved else JUST_OUTSIDE
        outside = ends + margin * (np.diff(ends) + JUST_OUTSIDE * scale) * [-1, 1]
        gaps = np.r_[self._low, outside.ravel(), self._high].reshape(-1, 1, 2)
        low, high = np.reshape(self._possible, (-1, 2)).T
        gaps = np.column_stack([np.maximum(gaps[..., 0], low).ravel(), np.minimum(gaps[..., 1], high).ravel()])
        return gaps[gaps[:, 0] < gaps[:, 1]]

    def _search_gaps(self, pool: Array) -> None:
        """Search the gaps in rounds, until one finds nothing new and its starts agree on their lowest minimum."""
        idle = 0
        has_rivals = self._lines[0].problem.pool.has_rival_fits
        for attempt in range(self._effort.gap_rounds):
            before = self._pieces
            disagree = False
            for line in self._lines:
                if not len(gaps := self._gaps()):
                    self._in_doubt = False
                    self._unresolved = False
                    return
                feasible, excess = self._descend_in_gaps(line, self._valleys(line, gaps, pool, attempt), gaps)
                disagree |= bool(starts_disagree(np.sort(excess)[None])[0])
                has_rivals |= bool(((excess > _RIVAL[0]) & (excess < _RIVAL[1])).any())
                self._add_pieces(line, feasible)
            if has_rivals and self._effort.tests_ends and not self._has_grown(before):
                disagree |= self._test_nulls()
            grew = self._has_grown(before)
            self._in_doubt = grew or disagree
            self._unresolved = not grew and not np.array_equal(self._pieces, before)
            idle += not grew
            if idle == _MOST_IDLE_ROUNDS or not (self._in_doubt or self._unresolved):
                return

    def _has_grown(self, before: Array) -> bool:
        """Return whether the number of pieces has changed, or an end has moved by more than a refinement."""
        after = self._pieces
        return after.shape != before.shape or bool((np.abs(after - before) > _NEW * np.diff(after)).any())

    def _test_nulls(self) -> bool:
        """Search the nulls just outside the pieces, and some that were barely rejected, with a single test's budget.

        Return whether that found a piece which the quicker search had missed, so that there may be more.
        """
        line = self._lines[0]
        gaps = self._gaps()
        before = len(self._intervals)
        ends = np.setdiff1d(gaps, [*np.ravel(self._possible), *self._tested_ends])
        self._tested_ends.extend(ends)
        close = np.sort(self._close_calls[~self._covers(self._close_calls)])
        self._close_calls = np.empty(0)
        # The close calls need no second search if only good fits can be feasible, since least squares finds those, or
        # if there is one free parameter, since its line is scanned in full.
        count = 0 if line.problem.needs_good_fit or line.dimension == 1 else min(len(close), self._effort.close_calls)
        spread = ((np.arange(count) + 0.5) * len(close) / max(count, 1)).astype(int)
        if not len(positions := np.r_[ends, close[spread]]):
            return False
        found = line.solve(positions, replace(self._effort.test, final=self._effort.sign), None, -line.resolution)
        starts, excess = with_positions(positions, found.minima)
        # A near miss may be on the slope of a piece that lies between the nulls that were tried.
        self._add_pieces(line, self._descend_in_gaps(line, starts[excess < _RIVAL[1]], gaps)[0])
        return len(self._intervals) > before

    def _valleys(self, line: AxisProblem, gaps: Array, pool: Array, attempt: int) -> Array:
        """Return promising starts in the gaps, from a search under nulls across them and at their new edges."""
        count = self._effort.gap_nulls / (2 if attempt else 1) / np.sqrt(len(self._lines))
        edges = np.array([end for end in gaps.ravel() if (line, end) not in self._searched_ends])
        self._searched_ends.update((line, end) for end in edges)
        is_inner = ~np.isin(edges, self._possible)
        across = np.r_[positions_across(self._axis, gaps, count, attempt), edges[~is_inner]]
        beside = edges[is_inner]
        valleys = find_valleys(line, across, beside, self._nearest_points(beside), pool, attempt)
        self._close_calls = np.r_[self._close_calls, across[valleys.least[: len(across)] < _CLOSE_CALL]]
        self._met_undefined |= valleys.met_undefined
        self._is_defined &= not np.isnan(valleys.least).any()
        return valleys.starts

    def _descend(
        self, line: AxisProblem, starts: Array, low: Array | float, high: Array | float
    ) -> tuple[Array, Array]:
        """Return the feasible points that descents from the starts reach, and the excess of every descent."""
        if not len(starts):
            return starts, np.full(1, np.inf)
        stopping = replace(self._effort.sign, tolerance=max(self._effort.sign.tolerance, line.tolerance))
        found = line.descent(starts, stopping, low, high).run(-line.resolution)
        is_feasible = found.excess < -line.resolution
        misses = Minima.sorted(found.points[None], np.where(is_feasible, np.inf, found.excess)[None])
        misses = misses.distinct(line.landscape, 8, 0.02)
        self.near_misses = line.points(misses.points[0])[np.isfinite(misses.excess[0])]
        return found.points[is_feasible], found.excess

    def _descend_in_gaps(self, line: AxisProblem, starts: Array, gaps: Array) -> tuple[Array, Array]:
        """Descend from the starts, keeping each one's null within the gap in which it begins."""
        gap = gaps[np.clip(np.searchsorted(gaps[:, 0], starts[:, 0], side="right") - 1, 0, None)]
        return self._descend(line, starts, gap[:, 0], gap[:, 1])

    def _add_pieces(self, line: AxisProblem, feasible: Array) -> None:
        """Extend the set until it holds all these feasible points, and has no piece with a rejected null inside."""
        for _ in range(self._effort.gap_rounds):
            if not len(feasible := feasible[~self._covers(feasible[:, 0])]):
                return
            # The points that are farthest from the set come first, since their pieces may cover the others.
            distance = np.abs(feasible[:, :1] - self._pieces.ravel()).min(axis=1, initial=self._high - self._low)
            chosen = Minima.sorted(feasible[None], -distance[None])
            chosen = chosen.distinct(line.landscape, self._effort.pieces_at_once, 0.02)
            starts = chosen.points[0, np.isfinite(chosen.excess[0])]
            while len(starts):
                starts = self._add_checked(line, self._paths(line, starts))

    def _paths(self, line: AxisProblem, starts: Array) -> list[Array]:
        """Extend each feasible start both ways, and return its *path*: the feasible points that it met, in order."""
        stops = self._barriers
        if not (self._effort.crosses_pieces or self._covers(starts[:, 0]).any()):
            stops = np.union1d(stops, self._pieces)
        count = len(starts)
        above = np.clip(np.searchsorted(stops, starts[:, 0], side="right"), 1, len(stops) - 1)
        low = np.tile(stops[above - 1], 2)
        high = np.tile(stops[above], 2)
        owners = [np.arange(count)]
        met = [starts]

        def record(index: Array, variables: Array, excess: Array) -> None:
            owners.append(index[excess <= line.tolerance] % count)
            met.append(variables[excess <= line.tolerance])

        found = line.extend(np.tile(starts, (2, 1)), np.repeat([-1, 1], count), low, high, record)
        # A descent may have stopped just outside the feasible set, and is then led back into it.
        if (outside := np.flatnonzero(found.excess > line.tolerance)).size:
            back = line.descent(found.points[outside], self._effort.sign, low[outside], high[outside]).run(
                line.tolerance
            )
            record(outside, back.points, back.excess)
        owner = np.concatenate(owners)
        variables = np.vstack(met)
        return [own[np.argsort(own[:, 0])] for own in (variables[owner == j] for j in range(count))]

    def _add_checked(self, line: AxisProblem, paths: list[Array]) -> Array:
        """Add the pieces that the paths span, less the stretch around any null inside them that is rejected.

        A long step can cross a gap. So this returns the feasible points on each side of such a null, to be extended
        again.
        """
        pieces = union([(own[0, 0], own[-1, 0]) for own in paths])
        checked, rejected = self._check(line, pieces, paths)
        feasible = np.vstack([*paths, checked])
        neighbours: list[Array] = []
        self._positions = np.r_[self._positions, feasible[:, 0]]
        self._points = np.vstack([self._points, line.points(feasible)])
        for position in rejected:
            before = feasible[feasible[:, 0] < position]
            after = feasible[feasible[:, 0] > position]
            left = before[before[:, 0].argmax()]
            right = after[after[:, 0].argmin()]
            parts = [part for low, high in pieces for part in ((low, min(high, left[0])), (max(low, right[0]), high))]
            pieces = [part for part in parts if part[0] <= part[1]]
            neighbours = [*neighbours, left, right]
        self._barriers = np.unique(np.r_[self._barriers, rejected])
        self._intervals = _without_narrow_gaps(
            union([*self._intervals, *pieces]), max(_NARROWEST_GAP, line.problem.roughness), self._axis
        )
        return np.unique(np.reshape(neighbours, (-1, feasible.shape[1])), axis=0)

    def _check(self, line: AxisProblem, pieces: list[Interval], paths: list[Array]) -> tuple[Array, Array]:
        """Search some nulls inside the new pieces. Return their feasible points, and the positions that have none."""
        in_piece, on_axis = self._effort.inner_nulls
        grid = self._axis.grid(on_axis)
        every = np.vstack(paths)
        inside = [np.r_[grid[(grid > a) & (grid < b)], np.linspace(a, b, in_piece + 2)[1:-1]] for a, b in pieces]
        positions = np.concatenate([*inside, self._beyond_ends(pieces, paths)])
        is_known = self._covers(positions, _NARROWEST_GAP) | np.isin(positions, np.r_[every[:, 0], self._barriers])
        if not len(positions := np.unique(positions[~is_known])):
            return every[:0], positions
        # Each path that spans a null gives it a start, by interpolation. The first of them is usually feasible.
        starts = np.full((len(positions), len(paths), line.dimension), np.nan)
        for j, own in enumerate(paths):
            starts[:, j] = np.transpose([np.interp(positions, own[:, 0], each, np.nan, np.nan) for each in own.T[1:]])
        slices = line.slices(positions)
        problem = line.problem
        first = np.take_along_axis(starts, np.isfinite(starts[:, :, :1]).argmax(axis=1)[:, None], axis=1)
        found = descend(
            problem.landscape(slices), first, problem.limits, replace(self._effort.sign, iterations=8), line.resolution
        )
        best = found.points[:, 0]
        excess = found.excess[:, 0]
        if (index := np.flatnonzero(excess >= line.resolution)).size:
            near = np.argsort(np.abs(every[:, 0] - positions[index, None]), axis=1)[:, :4]
            hints = np.concatenate([slices.take(index).all_points(starts[index]), line.points(every)[near]], axis=1)
            found = line.solve(positions[index], self._effort.scan, hints, line.resolution).minima
            best[index] = found.points[:, 0]
            excess[index] = found.excess[:, 0]
        return np.column_stack([positions, best])[excess < line.resolution], positions[excess >= line.resolution]

    def _beyond_ends(self, pieces: list[Interval], paths: list[Array]) -> Array:
        """Return the nulls halfway from the end of each path to the next feasible point beyond it.

        If one path has stopped inside a piece, another path may have stepped over a gap that begins there.
        """
        known = np.unique(np.concatenate([self._positions, *(own[:, 0] for own in paths)]))
        halfway = (known[1:] + known[:-1]) / 2
        low, high = np.transpose(pieces)
        stops = np.vstack([*self._intervals, *(own[[0, -1], 0] for own in paths)])
        # Paths that stop at the same end differ in their last digits, which is no gap.
        is_wide = np.diff(known) > SAME_VALLEY * self._axis.step_scale(halfway[:, None])[:, 0]
        halfway = halfway[is_wide & (np.isin(known[1:], stops[:, 0]) | np.isin(known[:-1], stops[:, 1]))]
        return halfway[((halfway[:, None] > low) & (halfway[:, None] < high)).any(axis=1)]


def _without_narrow_gaps(pieces: list[Interval], share: float, axis: Reparametrization) -> list[Interval]:
    """Return the pieces, joined across the gaps that are narrower than a share of either neighbour.

    A neighbour that runs out to very wide bounds counts only as far as the axis's own scale at the gap.
    """
    narrow = [
        (left[1], right[0])
        for left, right in pairwise(pieces)
        if right[0] - left[1] < share * max(left[1] - left[0], right[1] - right[0])
        and right[0] - left[1] < share * axis.step_scale(np.array([[left[1]]]))[0, 0]
    ]
    return union([*pieces, *narrow])
