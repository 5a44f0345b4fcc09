"""The set of nulls that a searched rule accepts, built from witnesses: points at which its merit is negative.

The set is the shadow, on one axis, of the region where that holds. From each witness a constrained descent pushes the
null both ways, to the ends of its piece. Global search is spent only on the gaps between the pieces, and whatever it
finds there is a new witness. So the set holds every accepted point that was met, and each end has a witness.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._numerics.descent import Descent, Landscape, Stopping
from .._numerics.linalg import TINY
from .._numerics.lines import union
from .._numerics.search import EXACT, Minima, descend
from .._numerics.steps import Quadratics
from .._search.slices import Slices
from .._summaries.reparametrization import Reparametrization
from .._types import Array, Interval
from .rule import Trail
from .searched import SearchRule, starts_disagree

# A push ends when its advance is worth less merit than this, which gives an end about eight digits.
_PUSH = Stopping(rounds=80, tolerance=1e-8, caution=2.0)
# A descent that only has to find the sign of its minimum.
_SIGN = replace(EXACT, rounds=30, tolerance=1e-7, relative=0.02)
# As a share of a piece's width: a gap is searched from this far outside it, which is the accuracy promised for an end.
_JUST_OUTSIDE = 1e-6
# Nulls inside the pieces that are checked one by one, in case a push has leapt over a gap.
_CHECKS_ON_AXIS, _CHECKS_IN_PIECE = 49, 7
# Enough to tell which nulls' minima are lowest.
_PROFILE = Stopping(rounds=12, tolerance=1e-2, relative=0.03)
# A point that passes over fewer entries than this costs less than a descent's own arithmetic, so more are tried.
_CHEAP = 200
_MOST_WITNESSES, _MOST_ROUNDS = 6, 16


class View:
    """One rule as a single landscape, whose first variable is the null's place on the axis."""

    def __init__(self, rule: SearchRule, axis: Reparametrization) -> None:
        self.rule, self.axis = rule, axis
        self.feasible = max(rule.noise, 3 * _PUSH.tolerance)
        """A merit this small counts as zero."""
        template = self.slices(axis.from_cube(np.full((1, 1), 0.5))[:, 0])
        inner, variables = rule.landscape(template), [*rule.restriction.tested, *rule.restriction.free]

        def residuals(problem: Array, points: Array) -> tuple[Array, ...]:
            slices = self.slices(points[:, 0])
            return slices.evaluate(rule.residuals, slices.everyone, points[:, 1:])

        def exact(problem: Array, points: Array) -> Quadratics:
            assert rule.exact is not None
            return rule.exact(points[:, np.argsort(variables)], 0 * problem).along(variables)

        low, high = (np.r_[outer, own] for outer, own in zip(axis.limits, (inner.low, inner.high), strict=True))
        self.landscape = Landscape(
            residuals,
            low,
            high,
            lambda points: np.hstack([axis.step_scale(points[:, :1]), inner.scale(points[:, 1:])]),
            exact if inner.exact else None,
            inner.noise,
        )

    def slices(self, places: Array) -> Slices:
        first = np.zeros(len(places), dtype=int)
        return self.rule.slices(self.axis.values(first, places[:, None]), first)

    def places(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.axis.variables(np.zeros(len(points), dtype=int), self.rule.restriction.nulls(points))[:, 0]

    def variables(self, places: Array, points: Array) -> Array:
        return np.column_stack([places, self.slices(places).locate(points[:, None])[:, 0]])

    def points(self, variables: Array) -> Array:
        return self.slices(variables[:, 0]).all_points(variables[:, None, 1:])[:, 0]

    def push(
        self,
        starts: Array,
        sides: Array,
        low: Array | float = -np.inf,
        high: Array | float = np.inf,
        watch: Callable[[Array, Array, Array], None] | None = None,
    ) -> Descent:
        """Each start's place goes as far to its side, -1 or 1, as its merit can stay at zero."""
        stopping = replace(_PUSH, tolerance=max(_PUSH.tolerance, self.rule.noise / 10))
        return self.descent(starts, stopping, low, high, sides).run(watch=watch)

    def accepts_elsewhere(self, points: Array, intervals: list[Interval]) -> bool:
        """Whether any of the points is accepted, and lies well outside the intervals."""
        if not len(points):
            return False
        places, ends = self.places(points), np.reshape(intervals, (-1, 2))
        slack = 1000 * _JUST_OUTSIDE * np.diff(ends)[:, 0]
        outside = ((places[:, None] < ends[:, 0] - slack) | (places[:, None] > ends[:, 1] + slack)).all(axis=1)
        merit = self.rule.goal.merit(self.landscape.squares(places, self.variables(places, points)))
        return bool((outside & (merit < 0)).any())

    def descent(
        self, starts: Array, stopping: Stopping, low: Array | float, high: Array | float, push: Array | None = None
    ) -> Descent:
        """Each start is a problem of its own, whose place stays between `low` and `high`."""
        box = np.tile(self.landscape.low, (len(starts), 1)), np.tile(self.landscape.high, (len(starts), 1))
        box[0][:, 0], box[1][:, 0] = np.maximum(low, box[0][:, 0]), np.minimum(high, box[1][:, 0])
        return Descent(self.landscape, np.arange(len(starts)), starts, self.rule.goal, stopping, box, push)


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
        self._met_undefined = self._in_doubt = False
        self.is_defined = True
        """Whether the merit was defined somewhere under every null tried."""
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
                self._intervals, nulls, self._points, self._ends_on_bound(), self._met_undefined, self._in_doubt
            )

    def _search_gaps(self, pool: Array) -> None:
        """Fresh starts are drawn until a round of them finds nothing, and agrees on its lowest minimum."""
        spent = 0
        for attempt in range(_MOST_ROUNDS):
            before, disagree = list(self._intervals), False
            for position, view in enumerate(self._views):
                if not len(gaps := self._gaps()):
                    return
                starts = self._valleys(position, gaps, pool, attempt)
                gap = gaps[np.clip(np.searchsorted(gaps[:, 0], starts[:, 0], side="right") - 1, 0, None)]
                witnesses, merit = self._witnesses(view, starts, gap[:, 0], gap[:, 1])
                disagree |= bool(starts_disagree(np.sort(merit)[None])[0])
                self._grow(view, witnesses)
            spent += self._intervals == before
            self._in_doubt = self._intervals != before or disagree
            if not self._in_doubt or spent == 3:
                return

    def _gaps(self) -> Array:
        ends = np.reshape(self._intervals, (-1, 2))
        scale = self._axis.step_scale(ends.reshape(-1, 1)).reshape(-1, 2)
        margins = _JUST_OUTSIDE * (np.diff(ends) + _JUST_OUTSIDE * scale)
        gaps = np.r_[self._low, (ends + margins * [-1, 1]).ravel(), self._high].reshape(-1, 2)
        return gaps[gaps[:, 0] < gaps[:, 1]]

    def _places_in(self, gaps: Array, total: float, attempt: int) -> Array:
        """About so many places, spread over the gaps. A short gap gets more than its share."""
        first = np.zeros(gaps.size, dtype=int)
        cube = self._axis.locate(first, self._axis.values(first, gaps.reshape(-1, 1))).reshape(-1, 2)
        shares = np.sqrt(np.diff(cube)[:, 0] + TINY)
        counts, shift = np.ceil(total * shares / shares.sum()).astype(int), (0.5 + 0.618 * attempt) % 1
        across = [low + (high - low) * (np.arange(n) + shift) / n for (low, high), n in zip(cube, counts, strict=True)]
        return self._axis.from_cube(np.concatenate(across)[:, None])[:, 0]

    def _valleys(self, position: int, gaps: Array, pool: Array, attempt: int) -> Array:
        """The most promising minima under nulls across the gaps and at their edges.

        The null is held still at first. Free to move, a descent would slide to the gap's edge, past any shallow piece.
        """
        view = self._views[position]
        rule, dimension = view.rule, len(view.landscape.low) - 1
        # After the first round most of a gap has been searched already.
        across = self._places_in(gaps, (20 if attempt == 0 else 10) / np.sqrt(len(self._views)), attempt)
        edges = np.array([end for end in gaps.ravel() if (position, end) not in self._searched_ends])
        self._searched_ends.update((position, end) for end in edges)
        # Just outside a piece is where another valley is the most likely to go on further.
        inner = edges[(edges > self._low) & (edges < self._high)]
        places = np.sort(np.r_[across, edges, np.repeat(inner, 0 if dimension == 1 else dimension)])
        slices = view.slices(places)
        landscape = rule.landscape(slices)
        starts, undefined = slices.candidates(
            landscape, rule.goal, 2 if dimension == 1 or rule.source.entries_by_point < _CHEAP else 1, attempt
        )
        self._met_undefined |= bool(undefined.any())
        self.is_defined &= bool(np.isfinite(starts[:, 0]).all())
        first = np.r_[True, np.diff(places) > 0]
        if dimension > 1 and len(pool):
            # Good points of other nulls are brought to these by least squares, which follows a valley however thin.
            fits = rule.pool.fits_under(slices, pool[(np.arange(len(places)) + attempt) % len(pool), None])
            starts = np.concatenate([starts, slices.locate(fits)], axis=1)
        if len(self._places):
            nearest = slices.locate(self._points[np.abs(self._places - places[:, None]).argmin(axis=1), None])
            nearest[~(first & np.isin(places, inner))] = np.nan
            starts = np.concatenate([starts, nearest], axis=1)
        found = descend(
            landscape, starts, rule.goal, _PROFILE if dimension > 1 else replace(_PROFILE, rounds=2), -view.feasible
        )
        if self._advance is not None:
            self._advance(len(places))
        every = np.concatenate([np.broadcast_to(places[:, None, None], (*found.merit.shape, 1)), found.points], axis=2)
        profile = np.minimum.reduceat(found.merit[:, 0], np.flatnonzero(first))[np.cumsum(first) - 1]
        padded = np.r_[np.inf, profile[first], np.inf]
        dips = ((padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:]))[np.cumsum(first) - 1] & (
            found.merit[:, 0] == profile
        )
        dips = Minima.sorted(every[None, dips, 0], found.merit[None, dips, 0]).distinct(view.landscape, 12)
        lowest = Minima.sorted(
            every.reshape(1, -1, 1 + dimension),
            np.where(found.merit < -view.feasible, np.inf, found.merit).reshape(1, -1),
        )
        chosen = np.vstack(
            [
                every[found.merit < -view.feasible],
                (dips | lowest.distinct(view.landscape, 8, 0.02)).distinct(view.landscape, 20).starts[0],
            ]
        )
        return chosen[np.isfinite(chosen).all(axis=1)]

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

    def _covers(self, places: Array) -> Array:
        ends = np.reshape(self._intervals, (-1, 2))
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
        self._intervals = union([*self._intervals, *pieces])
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
        places = np.unique(places[~self._covers(places) & ~np.isin(places, np.r_[known, self._barriers])])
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

    def ends(self) -> tuple[Array, Array, Array]:
        """The ends that are not those of the axis: their places, their sides (-1 or 1) and their witnesses."""
        places, sides = np.ravel(self._intervals), np.tile([-1, 1], len(self._intervals))
        inner = (places > self._low) & (places < self._high)
        nearest = [np.abs(self._places - place).argmin() for place in places[inner]]
        return places[inner], sides[inner], self._points[nearest]

    def _ends_on_bound(self) -> bool:
        (places, _, points), view = self.ends(), self._views[0]
        return bool(len(places) and view.slices(places).on_bound(view.variables(places, points)[:, 1:]).any())
