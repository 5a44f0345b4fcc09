"""The set of nulls that a searched rule accepts, built from witnesses: points at which its merit is negative.

The set is the shadow, on one axis, of the region where that holds. From each witness a constrained descent pushes the
null both ways, to the ends of its piece. Global search is spent only on the gaps between the pieces, and whatever it
finds there is a new witness. So the set holds every accepted point that was met, and each end has a witness.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._numerics.lines import union
from .._numerics.search import EXACT, Minima, descend
from .._search.solution import SearchDiagnostics
from .._summaries.reparametrization import Reparametrization
from .._types import Array, Interval
from .gaps import find_valleys, places_across, without_cracks
from .rule import Trail
from .searched import SearchRule, starts_disagree
from .view import JUST_OUTSIDE, View

# A descent that only has to find the sign of its minimum.
_SIGN = replace(EXACT, rounds=30, tolerance=1e-7, relative=0.02)
# Nulls inside the pieces that are checked one by one, in case a push has leapt over a gap.
_CHECKS_ON_AXIS, _CHECKS_IN_PIECE = 49, 7
_MOST_WITNESSES, _MOST_ROUNDS, _MOST_IDLE_ROUNDS = 6, 10, 3
# As shares of a piece's width. A round that moves ends by less than the first has found nothing new. From ends that
# have moved, longer strides are tried too, in case the valley is too rough for a push.
_STRIDES = np.array([1e-4, 2e-3, 3e-2])
# As a share of a piece's width. Where the merit is too rough to resolve, a gap this near to it is closed, not explored.
_CRACK = 1e-5
# A local minimum with a merit in this range is another valley than the set's own, and not far from acceptance.
_RIVAL = (0.02, 1.0)
# Of the nulls that a quick search rejects by less than this merit, so many are searched again.
_CLOSE_MERIT, _CLOSE_CALLS = 1.5, 6


class Tracer:
    """Several `rules` are the same null, solved for different parameters. Where one is cramped, another has room."""

    def __init__(
        self, rules: Sequence[SearchRule], axis: Reparametrization, advance: Callable[[int], None] | None = None
    ) -> None:
        self._views, self._axis, self._advance = [View(rule, axis) for rule in rules], axis, advance
        (self._low,), (self._high,) = axis.limits
        self._intervals: list[Interval] = []
        self._places, self._points = np.empty(0), np.empty((0, len(rules[0].source.space)))
        self._barriers = np.array([self._low, self._high])
        """The axis's ends, and the nulls at which a check has failed. No push crosses one."""
        self._searched_ends: set[tuple[int, float]] = set()
        self._tested_ends: list[float] = []
        self._close_calls = np.empty(0)
        self._met_undefined = self._in_doubt = self._unresolved = False
        self._is_defined = True
        self.near_misses = np.empty((0, len(rules[0].source.space)))
        """The lowest points that the last search of the gaps rejected."""

    def trace(self, known: Array | None = None) -> Trail:
        """`known` points are tried as witnesses, beside those of the pool."""
        with np.errstate(all="ignore"):
            pool = self._views[0].rule.pool.points[0]
            pool = pool if known is None else np.vstack([known, pool])
            pool = pool[np.isfinite(pool).all(axis=1)]
            for view in self._views:
                places = view.places(pool)
                if (usable := np.isfinite(places)).any():
                    starts = view.variables(places[usable], pool[usable])
                    self._grow(view, self._witnesses(view, starts, self._low, self._high)[0])
            self._search_gaps(pool)
            nulls = self._axis.values(np.zeros(len(self._places), dtype=int), self._places[:, None])[:, 0]
            return Trail(
                self._intervals,
                nulls,
                self._points,
                SearchDiagnostics(self._ends_on_bound(), self._met_undefined, self._in_doubt),
                self._unresolved,
                self._is_defined,
            )

    def _search_gaps(self, pool: Array) -> None:
        """Fresh starts are drawn until a round of them finds nothing, and agrees on its lowest minimum."""
        idle, has_rivals = 0, False
        for attempt in range(_MOST_ROUNDS):
            before, disagree = np.reshape(self._intervals, (-1, 2)), False
            for position, view in enumerate(self._views):
                if not len(gaps := self._gaps()):
                    self._in_doubt = self._unresolved = False
                    return
                witnesses, merit = self._witnesses_in_gaps(view, self._valleys(position, gaps, pool, attempt), gaps)
                disagree |= bool(starts_disagree(np.sort(merit)[None])[0])
                has_rivals |= bool(((merit > _RIVAL[0]) & (merit < _RIVAL[1])).any())
                self._grow(view, witnesses)
            if has_rivals and np.array_equal(np.reshape(self._intervals, (-1, 2)), before):
                disagree |= self._test_nulls()
            after = np.reshape(self._intervals, (-1, 2))
            grew = after.shape != before.shape or bool((np.abs(after - before) > _STRIDES[0] * np.diff(after)).any())
            self._in_doubt, self._unresolved = grew or disagree, not grew and not np.array_equal(after, before)
            idle += not grew
            if idle == _MOST_IDLE_ROUNDS or not (self._in_doubt or self._unresolved):
                return

    def _test_nulls(self) -> bool:
        """Nulls just outside the pieces, and some that were barely rejected, get a test's own search.

        Returns whether that found a piece which the quicker search had missed, so that there may be more.
        """
        view, gaps, before = self._views[0], self._gaps(), len(self._intervals)
        ends = np.setdiff1d(gaps, [self._low, self._high, *self._tested_ends])
        self._tested_ends.extend(ends)
        close = np.sort(self._close_calls[~self._covers(self._close_calls)])
        # Fits lead to every valley of a rule that accepts only good fits, and a line is scanned in full.
        count = 0 if view.rule.accepts_only_good_fits or view.dimension == 1 else min(len(close), _CLOSE_CALLS)
        self._close_calls = np.empty(0)
        if not len(places := np.r_[ends, close[((np.arange(count) + 0.5) * len(close) / max(count, 1)).astype(int)]]):
            return False
        found = view.rule.minimize(view.slices(places), None, True, -view.feasible, finish=_SIGN).minima
        starts = np.column_stack([np.repeat(places, found.merit.shape[1]), found.points.reshape(found.merit.size, -1)])
        # A near miss may be on the slope of a piece that lies between the nulls tried.
        starts = starts[found.merit.ravel() < _RIVAL[1]]
        self._grow(view, self._witnesses_in_gaps(view, starts, gaps)[0])
        return len(self._intervals) > before

    def _gaps(self) -> Array:
        ends = np.reshape(self._intervals, (-1, 2))
        scale = self._axis.step_scale(ends.reshape(-1, 1)).reshape(-1, 2)
        margins = JUST_OUTSIDE * (np.diff(ends) + JUST_OUTSIDE * scale)
        gaps = np.r_[self._low, (ends + margins * [-1, 1]).ravel(), self._high].reshape(-1, 2)
        return gaps[gaps[:, 0] < gaps[:, 1]]

    def _valleys(self, position: int, gaps: Array, pool: Array, attempt: int) -> Array:
        # After the first round most of a gap has been searched already.
        across = places_across(self._axis, gaps, (20 if attempt == 0 else 10) / np.sqrt(len(self._views)), attempt)
        edges = np.array([end for end in gaps.ravel() if (position, end) not in self._searched_ends])
        self._searched_ends.update((position, end) for end in edges)
        is_inner = (edges > self._low) & (edges < self._high)
        beside = edges[is_inner]
        nearest = [np.abs(self._places - place).argmin() for place in beside]
        valleys = find_valleys(
            self._views[position], np.r_[across, edges[~is_inner]], beside, self._points[nearest], pool, attempt
        )
        self._close_calls = np.r_[self._close_calls, across[valleys.least[: len(across)] < _CLOSE_MERIT]]
        self._met_undefined |= valleys.met_undefined
        self._is_defined &= valleys.is_defined
        if self._advance is not None:
            self._advance(len(across) + len(edges))
        if not (attempt and len(beside)):
            return valleys.starts
        ends = np.reshape(self._intervals, (-1, 2))
        piece = ends[np.abs(ends - beside[:, None, None]).min(axis=2).argmin(axis=1)]
        strides = beside[:, None] + (np.sign(beside - piece[:, 0]) * np.diff(piece)[:, 0])[:, None] * _STRIDES
        further = self._views[position].variables(
            np.clip(strides.ravel(), self._low, self._high), np.repeat(self._points[nearest], len(_STRIDES), axis=0)
        )
        return np.vstack([valleys.starts, further[~self._covers(further[:, 0])]])

    def _witnesses(self, view: View, starts: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
        """The accepted points that descents from the starts reach, and all their merits."""
        if not len(starts):
            return starts, np.full(1, np.inf)
        found = view.descent(starts, replace(_SIGN, tolerance=max(_SIGN.tolerance, view.feasible)), low, high).run(
            -view.feasible
        )
        rejected = np.where(found.merit < -view.feasible, np.inf, found.merit)
        misses = Minima.sorted(found.points[None], rejected[None]).distinct(view.landscape, 8, 0.02)
        self.near_misses = view.points(misses.points[0])[np.isfinite(misses.merit[0])]
        return found.points[found.merit < -view.feasible], found.merit

    def _witnesses_in_gaps(self, view: View, starts: Array, gaps: Array) -> tuple[Array, Array]:
        gap = gaps[np.clip(np.searchsorted(gaps[:, 0], starts[:, 0], side="right") - 1, 0, None)]
        return self._witnesses(view, starts, gap[:, 0], gap[:, 1])

    def _covers(self, places: Array, slack: float = 0.0) -> Array:
        ends = np.reshape(self._intervals, (-1, 2))
        ends = ends + slack * np.diff(ends) * [-1, 1]
        return np.asarray(((places[:, None] >= ends[:, 0]) & (places[:, None] <= ends[:, 1])).any(axis=1))

    def _grow(self, view: View, witnesses: Array) -> None:
        """Extend the set from witnesses until it holds them all, and has no piece with a rejected null inside."""
        for _ in range(_MOST_ROUNDS):
            if not len(witnesses := witnesses[~self._covers(witnesses[:, 0])]):
                return
            order = Minima.sorted(witnesses[None], np.zeros((1, len(witnesses))))
            chosen = order.distinct(view.landscape, _MOST_WITNESSES, 0.02)
            restart = self._push(view, chosen.points[0, np.isfinite(chosen.merit[0])])
            while len(restart):
                restart = self._push(view, restart)

    def _push(self, view: View, witnesses: Array) -> Array:
        """Add each witness's piece. Returns the accepted points next to any rejected null that turns up inside one."""
        count, above = len(witnesses), np.searchsorted(self._barriers, witnesses[:, 0], side="right")
        above = np.clip(above, 1, len(self._barriers) - 1)
        low, high = np.tile(self._barriers[above - 1], 2), np.tile(self._barriers[above], 2)
        owners, path = [np.arange(count)], [witnesses]

        def record(index: Array, points: Array, merit: Array) -> None:
            owners.append(index[merit <= view.feasible] % count)
            path.append(points[merit <= view.feasible])

        pushed = view.push(np.tile(witnesses, (2, 1)), np.repeat([-1, 1], count), low, high, record)
        if (outside := np.flatnonzero(pushed.merit > view.feasible)).size:  # it stopped before it was back inside
            back = view.descent(pushed.points[outside], _SIGN, low[outside], high[outside]).run(view.feasible)
            record(outside, back.points, back.merit)
        owner, points = np.concatenate(owners), np.vstack(path)
        paths = [own[np.argsort(own[:, 0])] for own in (points[owner == j] for j in range(count))]
        pieces = union([(own[0, 0], own[-1, 0]) for own in paths])
        checked, rejected = self._check(view, pieces, paths)
        points = np.vstack([points, checked])
        self._places, self._points = np.r_[self._places, points[:, 0]], np.vstack([self._points, view.points(points)])
        restart = []
        for place in rejected:
            before, after = points[points[:, 0] < place], points[points[:, 0] > place]
            left, right = before[before[:, 0].argmax()], after[after[:, 0].argmin()]
            pieces = [
                part
                for low, high in pieces
                for part in ((low, min(high, left[0])), (max(low, right[0]), high))
                if part[0] <= part[1]
            ]
            restart += [left, right]
        self._barriers = np.unique(np.r_[self._barriers, rejected])
        self._intervals = without_cracks(union([*self._intervals, *pieces]), _CRACK)
        return np.unique(np.reshape(restart, (-1, points.shape[1])), axis=0)

    def _check(self, view: View, pieces: list[Interval], paths: list[Array]) -> tuple[Array, Array]:
        """Accepted points at nulls inside the new pieces, and the nulls that turn out to have none."""
        grid = self._axis.from_cube(np.linspace(0, 1, _CHECKS_ON_AXIS)[:, None])[:, 0]
        places = np.concatenate(
            [
                np.r_[grid[(grid > low) & (grid < high)], np.linspace(low, high, _CHECKS_IN_PIECE + 2)[1:-1]]
                for low, high in pieces
            ]
        )
        known = np.concatenate([own[:, 0] for own in paths])
        places = np.r_[places, self._beyond_ends(pieces, paths)]
        places = np.unique(places[~self._covers(places, _CRACK) & ~np.isin(places, np.r_[known, self._barriers])])
        if not len(places):
            return paths[0][:0], places
        starts = np.full((len(places), len(paths), paths[0].shape[1] - 1), np.nan)
        for j, own in enumerate(paths):
            starts[:, j] = np.transpose([np.interp(places, own[:, 0], each, np.nan, np.nan) for each in own.T[1:]])
        slices, rule, enough = view.slices(places), view.rule, view.feasible
        first = np.take_along_axis(starts, np.isfinite(starts[:, :, :1]).argmax(axis=1)[:, None], axis=1)
        found = descend(rule.landscape(slices), first, rule.goal, replace(_SIGN, rounds=8), enough)
        best, merit = found.points[:, 0], found.merit[:, 0]
        if (index := np.flatnonzero(merit >= enough)).size:
            every = np.vstack(paths)
            near = np.argsort(np.abs(every[:, 0] - places[index, None]), axis=1)[:, :4]
            part = slices.take(index)
            hints = np.concatenate([part.all_points(starts[index]), view.points(every)[near]], axis=1)
            found = rule.minimize(part, hints, False, enough).minima
            best[index], merit[index] = found.points[:, 0], found.merit[:, 0]
        return np.column_stack([places, best])[merit < enough], places[merit >= enough]

    def _beyond_ends(self, pieces: list[Interval], paths: list[Array]) -> Array:
        """Where one push has stopped inside a piece, another may have leapt: halfway to the next witness."""
        known = np.unique(np.concatenate([self._places, *(own[:, 0] for own in paths)]))
        halfway, (low, high) = (known[1:] + known[:-1]) / 2, np.transpose(pieces)
        stops = np.vstack([*self._intervals, *(own[[0, -1], 0] for own in paths)])
        # Pushes that stop at the same end differ in their last digits, which is no gap.
        is_wide = np.diff(known) > _STRIDES[1] * self._axis.step_scale(halfway[:, None])[:, 0]
        halfway = halfway[is_wide & (np.isin(known[1:], stops[:, 0]) | np.isin(known[:-1], stops[:, 1]))]
        return halfway[((halfway[:, None] > low) & (halfway[:, None] < high)).any(axis=1)]

    def ends(self) -> tuple[Array, Array, Array]:
        """The ends that are not those of the axis: their places, their sides (-1 or 1) and their witnesses."""
        places, sides = np.ravel(self._intervals), np.tile([-1, 1], len(self._intervals))
        inner = (places > self._low) & (places < self._high)
        nearest = [np.abs(self._places - place).argmin() for place in places[inner]]
        return places[inner], sides[inner], self._points[nearest]

    def _ends_on_bound(self) -> bool:
        (places, _, points), view = self.ends(), self._views[0]
        return bool(len(places) and view.slices(places).on_bound(view.variables(places, points)[:, 1:]).any())
