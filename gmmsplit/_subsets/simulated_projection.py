"""Projection of a test, such as CSS, when each critical value costs a simulation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._methods.base import JointTest
from .._numerics.search import screen
from .._numerics.steps import Goal
from .._search.restriction import Restriction
from .._search.slices import Slices
from .._summaries.reparametrization import FAR_NUISANCE, Reparametrization
from .._types import Array
from .rule import JointRule, Judgement, Outcome, Trail
from .traced import TracedRule
from .view import View
from .witnesses import Tracer

# The roughness of the root of a simulated critical value, between neighbouring points.
_NOISE = 1e-3
# The fourth root of the rounding error, which is best for a second difference.
_CURVATURE_STEP = 1e-4
# If critical values at the ends were predicted this well, their errors can move the ends but hardly change the pieces.
_SAME_SHAPE = 0.1
_MOST_TRACES, _MOST_CORRECTIONS = 4, 5


class SimulatedProjection(TracedRule):
    """A test minimises the statistic first. Only if the limits on the critical value then leave the answer open
    does a second search weigh the statistic against critical values, at a few dozen points."""

    noise = _NOISE

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, limits: tuple[float, float]
    ) -> None:
        super().__init__(test, restriction, split)
        self._joint = JointRule(test, test.in_order, alpha, split)
        self._low, self._high = np.sqrt(limits)
        self.goal = Goal(self._low)

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        return self.map(lambda batch: (self.test.evaluate(batch).score,), points, replication)

    def shadows(self) -> list[Trail]:
        return []  # its goal has only a bound on the critical value

    def _is_open(self, root: Array) -> Array:
        """Whether the limits leave the answer open, with the same slack as the joint test's margin."""
        return np.asarray((root > 0.98 * self._low) & (root < 1.02 * self._high))

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        slices = self.slices(nulls, replication)
        found = self.minimize(slices, hints, thorough)
        best, root = found.minima.points[:, 0].copy(), found.minima.merit[:, 0] + self._low
        margin = np.where(np.isfinite(root), root - (0.98 * self._low + 1.02 * self._high) / 2, np.nan)
        for j in np.flatnonzero(self._is_open(root)):
            best[j], margin[j] = self._refine(slices.take(np.array([j])), found.minima.starts[j], by_pvalue=False)
        return Judgement(margin, (), slices.points(slices.everyone, best), slices.diagnostics(found, best))

    def verdict(self, nulls: Array, replication: Array) -> Array:
        return self.judge(nulls, replication).margin

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        slices = self.slices(nulls, replication)
        found = self.minimize(slices, hints, True) if thorough else self.sketch(slices, hints, self.goal)
        best, root = found.minima.points[:, 0].copy(), found.minima.merit[:, 0] + self._low
        for j in np.flatnonzero(np.isfinite(root) & (root > _NOISE) & thorough):
            own, starts = slices.take(np.array([j])), found.minima.starts[j]
            if self._is_open(root[j]):
                # Starting where the decision was made keeps the p-value on the same side of alpha.
                start, margin = self._refine(own, starts, by_pvalue=False)
                if margin > 0 and (witnesses := self.witnesses_near(own)) is not None:
                    start = self._refine(own, np.vstack([start, own.locate(witnesses)[0]]), by_pvalue=False)[0]
                starts = start[None]
            best[j] = self._refine(own, starts, by_pvalue=True)[0]
        outcome = self._joint.outcome(slices.points(slices.everyone, best), replication)
        return replace(outcome, diagnostics=slices.diagnostics(found, best))

    def _refine(self, slices: Slices, starts: Array, *, by_pvalue: bool) -> tuple[Array, float]:
        """For one null, a pattern search, which is not misled by the fine roughness of simulated values."""
        landscape, space = self.landscape(slices), self.source.space

        def value(variables: Array) -> Array:
            points, replication = slices.all_points(variables[None])[0], np.repeat(slices.replication, len(variables))
            found = (
                -self._joint.outcome(points, replication).pvalue
                if by_pvalue
                else self._joint.judge(points, replication).margin
            )
            return np.where(
                np.isfinite(found) & ((points >= space.low) & (points <= space.high)).all(axis=1), found, np.inf
            )

        with np.errstate(all="ignore"):
            # Away from the statistic's minima, a larger critical value may still win.
            starts = starts[np.isfinite(starts).all(axis=1)]
            spread = screen(landscape, slices.draws(128 * slices.dimension), self.goal)
            reach = self.goal.merit(landscape.squares(np.zeros(1, dtype=int), starts[:1]))[0] + self._high - self._low
            spread = spread.distinct(landscape, 6, 0.04)
            candidates = np.vstack([starts[:4], spread.points[0, spread.merit[0] < reach]])
            values = value(candidates)
            best, least = candidates[values.argmin()], float(values.min())
            axes = _principal_steps(slices, self, best[None])[0]
            for stride in (1.0, 0.5, 0.25, 0.12):
                if not by_pvalue and abs(least) > 0.4 * stride:
                    break
                trials = np.clip(best + stride * np.vstack([axes, -axes]), landscape.low, landscape.high)
                values = value(trials)
                if values.min() < least:
                    best, least = trials[values.argmin()], float(values.min())
        return best, least

    @classmethod
    def trace_together(
        cls,
        rules: list["SimulatedProjection"],
        axis: Reparametrization,
        advance: Callable[[int], None] | None,
    ) -> Trail:
        """Trace with critical values that are interpolated, and simulate them wherever that decided anything."""
        first = rules[0]
        whole = first.pool.axis(first.test.in_order, FAR_NUISANCE)
        surface = _Surface(whole, lambda points: np.sqrt(first._joint.critical_values(points)), first._low, first._high)
        smoothed = [_Interpolated(rule, surface) for rule in rules]
        view = View(smoothed[0], axis)
        with np.errstate(all="ignore"):
            slices = view.slices(axis.from_cube(np.linspace(0, 1, 9)[:, None])[:, 0])
            floors = slices.all_points(first.sketch(slices, None, first.goal).minima.starts[:, :1])[:, 0]
            known = np.vstack([floors, first.pool.points[0, :1]])
            known = known[np.isfinite(known).all(axis=1)]
            surface.learn(first._in_reach(known))
            for _ in range(_MOST_TRACES):
                tracer = Tracer(smoothed, axis, advance)
                trail = tracer.trace(known)
                places, sides, ends = tracer.ends()
                misses = first._in_reach(tracer.near_misses)
                surprise = surface.learn(ends)
                # A miss next to an end shares its critical value.
                surface.learn(misses[surface.distance(misses) > 0.02][:4])
                moved, ends = first._corrected(view, surface, places, sides, ends)
                every = np.ravel(trail.intervals)
                every[np.isin(every, places)] = moved
                intervals = [(float(low), float(high)) for low, high in every.reshape(-1, 2)]
                if (
                    surprise < _SAME_SHAPE
                    and (np.diff(every) > 0).all()
                    and not view.accepts_elsewhere(misses, intervals)
                ):
                    nulls = np.r_[trail.nulls, view.slices(moved).nulls[:, 0]]
                    return replace(trail, intervals=intervals, nulls=nulls, points=np.vstack([trail.points, ends]))
                known = np.vstack([ends, misses, trail.points[:: 1 + len(trail.points) // 8]])
        return trail

    def _in_reach(self, points: Array) -> Array:
        """Those that the largest possible critical value would accept, and the least would not surely."""
        if not len(points):
            return points
        root = np.linalg.norm(self.residuals(points, np.zeros(len(points), dtype=int))[0], axis=1)
        return points[(root < self._high) & (root > 0.5 * self._low)]

    def _corrected(
        self, view: View, surface: "_Surface", places: Array, sides: Array, ends: Array
    ) -> tuple[Array, Array]:
        """The ends' places and witnesses, pushed again until the critical values there have been simulated."""
        if not len(ends):
            return places, ends
        # Across a wide valley the critical value's slope moves an end along it.
        slices, variables = view.slices(places), view.variables(places, ends)
        steps = 0.7 * _principal_steps(slices, self, variables[:, 1:])
        beside = np.clip(variables[:, None, 1:] + np.concatenate([steps, -steps], axis=1), *slices.reparam.limits)
        beside = slices.all_points(beside).reshape(-1, ends.shape[1])
        surface.learn(beside[surface.distance(beside) > 0.02])
        moving = np.arange(len(ends))
        for _ in range(_MOST_CORRECTIONS):
            variables[moving] = view.push(variables[moving], sides[moving]).points
            ends = view.points(variables)
            if not (moving := moving[[surface.learn(ends[j, None]) > _NOISE / 2 for j in moving]]).size:
                break
        return variables[:, 0], ends


def _principal_steps(slices: Slices, rule: TracedRule, centres: Array) -> Array:
    """For each null, steps along the statistic's own principal axes, as far as raises it by a set amount."""
    landscape, (count, dimension) = rule.landscape(slices), centres.shape
    scale = landscape.scale(centres)
    signs = np.where(landscape.high - centres < centres - landscape.low, -1, 1)
    steps = np.eye(dimension) * (_CURVATURE_STEP * signs * scale)[:, None]
    first, second = np.triu_indices(dimension)
    stencil = centres[:, None] + np.concatenate([0 * steps[:, :1], steps, steps[:, first] + steps[:, second]], axis=1)
    squares = landscape.squares(np.repeat(slices.everyone, stencil.shape[1]), stencil.reshape(-1, dimension)).reshape(
        count, -1
    )
    single, double = squares[:, 1 : 1 + dimension], squares[:, 1 + dimension :]
    mixed = (double - single[:, first] - single[:, second] + squares[:, :1]) * signs[:, first] * signs[:, second]
    hessian = np.zeros((count, dimension, dimension))
    hessian[:, first, second] = hessian[:, second, first] = np.nan_to_num(
        mixed / _CURVATURE_STEP**2, posinf=0, neginf=0
    )
    curvatures, directions = np.linalg.eigh(hessian)
    lengths = np.minimum(0.04, np.sqrt(0.5 / np.abs(curvatures)))
    return np.asarray((directions * lengths[:, None]).swapaxes(1, 2) * scale[:, None])


@dataclass
class _Surface:
    """The root of the critical value, as a Gaussian process through the points at which it has been simulated."""

    whole: Reparametrization
    simulate: Callable[[Array], Array]
    low: float
    high: float

    def __post_init__(self) -> None:
        self._nodes, self._values = np.empty((0, len(self.whole.limits[0]))), np.empty(0)
        self._mean, self._weights = self.low, np.empty(0)

    def _cube(self, points: Array) -> Array:
        return self.whole.locate(np.zeros(len(points), dtype=int), points)

    def _kernel(self, cube: Array) -> Array:
        """Matern's, which is smooth enough for a descent. Critical values change over a good share of the cube."""
        distance = np.linalg.norm(cube[:, None] - self._nodes, axis=2) / 0.15
        return np.asarray((1 + distance) * np.exp(-distance))

    def __call__(self, points: Array) -> Array:
        return np.clip(self._mean + self._kernel(self._cube(points)) @ self._weights, self.low, self.high)

    def distance(self, points: Array) -> Array:
        """In the cube, from the nearest simulated point."""
        return np.linalg.norm(self._cube(points)[:, None] - self._nodes, axis=2).min(axis=1, initial=np.inf)

    def learn(self, points: Array) -> float:
        """Returns the largest error of what it had predicted at the points."""
        if not len(points):
            return 0.0
        predicted, values = self(points), self.simulate(points)
        usable = np.isfinite(values)
        self._nodes, self._values = (
            np.vstack([self._nodes, self._cube(points[usable])]),
            np.r_[self._values, values[usable]],
        )
        if len(self._values):
            # It follows the simulation's own roughness closely, as a test does.
            self._mean, noise = float(self._values.mean()), (_NOISE / 3) ** 2 * np.eye(len(self._values))
            self._weights = np.linalg.solve(self._kernel(self._nodes) + noise, self._values - self._mean)
        return float(np.abs(values - predicted)[usable].max(initial=0))


class _Interpolated(TracedRule):
    """The score over its interpolated critical value, on the scale of a t statistic."""

    goal = Goal(2.5)

    def __init__(self, rule: SimulatedProjection, surface: _Surface) -> None:
        super().__init__(rule.test, rule.restriction, rule.split)
        self._rule, self._surface, self.noise = rule, surface, _NOISE / 10

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        return (self._rule.residuals(points, replication)[0] * (self.goal.radius / self._surface(points))[:, None],)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        return self._rule.outcome(nulls, replication, thorough, hints)
