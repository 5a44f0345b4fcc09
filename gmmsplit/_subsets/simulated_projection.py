"""Projection of a test, such as CSS, when each critical value costs a simulation."""

from dataclasses import replace

import numpy as np

from .._methods.base import JointTest
from .._numerics.search import screen
from .._numerics.steps import Limits
from .._search.effort import Budget
from .._search.problem import Problem
from .._search.restriction import Restriction
from .._search.slices import Slices
from .._search.solution import Solution
from .._search.solver import solve
from .._types import Array
from .joint import JointRule
from .rule import Feasibility, Profile, Statistics
from .searched import SearchRule

# The root of a simulated critical value differs by about this much between neighbouring points.
SIMULATION_NOISE = 1e-3
# The fourth root of the rounding error is the best step for a second difference.
_CURVATURE_STEP = 1e-4


class SimulatedProjection(SearchRule):
    """Projection in two searches, which keeps the number of simulations small.

    The first search minimises the statistic. Only if the lower and upper limits on the critical value then leave the
    answer open does a second search compare the statistic with simulated critical values, at a few dozen points.
    """

    def __init__(self, test: JointTest, restriction: Restriction, split: int, alpha: float) -> None:
        self._joint = JointRule(test, test.in_order, alpha, split)
        assert self._joint.simulated is not None
        self._low, self._high = np.sqrt([self._joint.simulated.low, self._joint.simulated.high])

        def scores(points: Array, replication: Array | None) -> tuple[Array, ...]:
            return test.source.map(lambda batch: (test.evaluate(batch).score,), points, replication, split)

        key = type(test), *restriction.tested, split, alpha
        super().__init__(Problem(test.source, restriction, scores, Limits(self._low), None, key, SIMULATION_NOISE))

    def feasibility(self) -> list[Feasibility]:
        return [Feasibility((self.problem,), self._joint.simulated)]

    def _is_open(self, root: Array) -> Array:
        """Return whether the limits leave the answer open, with the same slack as the joint test's excess has."""
        return np.asarray((root > 0.98 * self._low) & (root < 1.02 * self._high))

    def _decide(self, found: Solution, hints: Array | None) -> Solution:
        """Return the solution with the least excess over the critical value itself, and not over its lower limit."""
        best = found.minima.points[:, 0].copy()
        root = found.excess + self._low
        excess = root - (0.98 * self._low + 1.02 * self._high) / 2
        starts = found.minima.starts[:, :4]
        starts = starts if hints is None else np.concatenate([starts, found.slices.locate(hints)], axis=1)
        for j in np.flatnonzero(self._is_open(root)):
            best[j], excess[j] = self._refine(found.slices.take(np.array([j])), starts[j], by_pvalue=False)
        return found.decided_by(best, excess)

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        found = self._decide(solve(self.problem, nulls, budget, hints, replication=replication), hints)
        return Profile(found.excess, (), found.best, found.diagnostics)

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        return self.profile(nulls, self.effort.scan, replication=replication).excess

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = solve(self.problem, nulls, budget, hints)
        if budget.is_thorough:
            decided = self._decide(found, hints)
            root = found.excess + self._low
            best = decided.minima.points[:, 0].copy()
            for j in np.flatnonzero(root > SIMULATION_NOISE):
                # Starting where the decision was made keeps the p-value on the same side of alpha.
                starts = best[j, None] if self._is_open(root[j]) else found.minima.starts[j, :4]
                best[j] = self._refine(found.slices.take(np.array([j])), starts, by_pvalue=True)[0]
            found = found.decided_by(best, decided.excess)
        return replace(self._joint.statistics(found.best, budget), diagnostics=found.diagnostics)

    def _refine(self, slices: Slices, starts: Array, *, by_pvalue: bool) -> tuple[Array, float]:
        """Return the variables with the largest p-value or the least excess under one null, and the minimised value.

        That value is the excess, or minus the p-value if `by_pvalue`. The method is a pattern search, which is not
        misled by the fine roughness of simulated values.
        """
        problem = self.problem
        space = self.problem.source.space
        budget = self.effort.scan
        landscape = problem.landscape(slices)

        def value(variables: Array) -> Array:
            points = slices.all_points(variables[None])[0]
            replication = np.repeat(slices.replication, len(variables))
            found = (
                -self._joint.statistics(points, budget).pvalue
                if by_pvalue
                else self._joint.profile(points, budget, replication=replication).excess
            )
            return np.where(
                np.isfinite(found) & ((points >= space.low) & (points <= space.high)).all(axis=1), found, np.inf
            )

        with np.errstate(all="ignore"):
            # Away from the statistic's minima, a larger critical value may still give a lower excess.
            starts = starts[np.isfinite(starts).all(axis=1)]
            spread = screen(landscape, slices.draws(self.effort.simulated_draws * slices.dimension), problem.limits)
            reach = screen(landscape, starts[None, :1], problem.limits).excess[0, 0] + self._high - self._low
            spread = spread.distinct(landscape, 6, 0.04)
            candidates = np.vstack([starts, spread.points[0, spread.excess[0] < reach]])
            values = value(candidates)
            best = candidates[values.argmin()]
            least = float(values.min())
            axes = principal_steps(problem, slices, best[None])[0]
            for stride in (1.0, 0.5, 0.25, 0.12):
                if not by_pvalue and abs(least) > 0.4 * stride:
                    break
                trials = np.clip(best + stride * np.vstack([axes, -axes]), landscape.low, landscape.high)
                values = value(trials)
                if values.min() < least:
                    best = trials[values.argmin()]
                    least = float(values.min())
        return best, least


def principal_steps(problem: Problem, slices: Slices, centres: Array) -> Array:
    """For each null, return steps along the statistic's principal axes, each long enough to raise it by a quarter."""
    landscape = problem.landscape(slices)
    count, dimension = centres.shape
    scale = landscape.scale(centres)
    signs = np.where(landscape.high - centres < centres - landscape.low, -1, 1)
    steps = np.eye(dimension) * (_CURVATURE_STEP * signs * scale)[:, None]
    first, second = np.triu_indices(dimension)
    stencil = centres[:, None] + np.concatenate([0 * steps[:, :1], steps, steps[:, first] + steps[:, second]], axis=1)
    squares = landscape.squares(np.repeat(slices.everyone, stencil.shape[1]), stencil.reshape(-1, dimension)).reshape(
        count, -1
    )
    single = squares[:, 1 : 1 + dimension]
    double = squares[:, 1 + dimension :]
    mixed = (double - single[:, first] - single[:, second] + squares[:, :1]) * signs[:, first] * signs[:, second]
    hessian = np.zeros((count, dimension, dimension))
    hessian[:, first, second] = hessian[:, second, first] = np.nan_to_num(
        mixed / _CURVATURE_STEP**2, posinf=0, neginf=0
    )
    curvatures, directions = np.linalg.eigh(hessian)
    lengths = np.minimum(0.04, np.sqrt(0.5 / np.abs(curvatures)))
    return np.asarray((directions * lengths[:, None]).swapaxes(1, 2) * scale[:, None])
