"""Projection of a test, such as CSS, when each critical value costs a simulation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._methods.base import JointTest
from .._numerics.descent import Goal
from .._numerics.linalg import squared_norm
from .._numerics.search import lowest_apart, spread_points
from .._types import Array
from .restriction import Restriction, Slices
from .rule import JointRule, Judgement, Outcome
from .searched import SearchRule

_CANDIDATES = 128
# The roughness of the root of a simulated critical value, between neighbouring points.
_NOISE = 1e-3
# The fourth root of the rounding error, which is best for a second difference.
_CURVATURE_STEP = 1e-4


class SimulatedProjection(SearchRule):
    """The statistic is minimised first. Only if the limits on the critical value then leave the answer
    open does a second search weigh the statistic against critical values, at a few dozen points."""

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

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, hints, thorough)
        best, root = minima.points[:, 0].copy(), minima.merit[:, 0] + self._low
        # The same scale as the joint test's margin, which simulates nothing outside the limits.
        margin = np.where(np.isfinite(root), root - (0.98 * self._low + 1.02 * self._high) / 2, np.nan)
        for problem in np.flatnonzero((root > 0.98 * self._low) & (root < 1.02 * self._high)):
            starts = minima.points[problem, np.isfinite(minima.merit[problem])]
            best[problem], margin[problem] = self._refine(slices, int(problem), starts, by_pvalue=False)
        return Judgement(margin, (), best, slices.on_bound(best), minima.met_undefined)

    def verdict(self, nulls: Array, replication: Array) -> Array:
        return self.judge(nulls, replication).margin

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True) -> Outcome:
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, None, thorough)
        best = minima.points[:, 0].copy()
        for problem in np.flatnonzero(np.isfinite(minima.merit[:, 0]) & (minima.merit[:, 0] + self._low > _NOISE)):
            starts = minima.points[problem, np.isfinite(minima.merit[problem])]
            if 0.98 * self._low < minima.merit[problem, 0] + self._low < 1.02 * self._high:
                # Starting where the decision was made keeps the p-value on the same side of alpha.
                starts = self._refine(slices, int(problem), starts, by_pvalue=False)[0][None]
            best[problem] = self._refine(slices, int(problem), starts, by_pvalue=True)[0] if thorough else starts[0]
        outcome = self._joint.outcome(slices.points(slices.everyone, best), replication)
        return replace(outcome, on_bound=slices.on_bound(best), met_undefined=minima.met_undefined)

    def _refine(self, slices: Slices, problem: int, starts: Array, *, by_pvalue: bool) -> tuple[Array, float]:
        """A pattern search, which is not misled by the fine roughness of simulated values."""

        def measure(points: Array, replication: Array) -> tuple[Array, ...]:
            value = (
                1 - self._joint.outcome(points, replication).pvalue
                if by_pvalue
                else self._joint.judge(points, replication).margin + 100
            )
            return (value[:, None],)

        def lengths(residuals: tuple[Array, ...]) -> Array:
            return np.nan_to_num(np.sqrt(squared_norm(residuals[0])), nan=np.inf)

        def value(coordinates: Array) -> Array:
            found = lengths(slices.objective(measure)(np.full(len(coordinates), problem), coordinates))
            return found if by_pvalue else found - 100

        def root(coordinates: Array) -> Array:
            return lengths(slices.objective(self.residuals)(np.full(len(coordinates), problem), coordinates))

        with np.errstate(all="ignore"):
            # Away from the statistic's minima, a larger critical value may still win.
            pool = np.vstack([starts, spread_points(_CANDIDATES * slices.dimension, slices.dimension)])
            roots = root(pool)
            roots[roots > roots.min() + self._high - self._low] = np.inf
            spread, kept = lowest_apart(pool[None], roots[None], 8, 0.04)
            candidates = np.vstack([starts[:1], spread[0, np.isfinite(kept[0])]])
            values = value(candidates)
            best, least = candidates[values.argmin()], float(values.min())
            # Stride along the statistic's own principal axes, as far as raises it by a set amount.
            axes = self._principal_steps(root, best)
            for stride in (1.0, 0.5, 0.25, 0.12):
                if not by_pvalue and abs(least) > 0.4 * stride:
                    break
                trials = np.clip(best + stride * np.vstack([axes, -axes]), 0, 1)
                values = value(trials)
                if values.min() < least:
                    best, least = trials[values.argmin()], float(values.min())
        return best, least

    @staticmethod
    def _principal_steps(root: Callable[[Array], Array], centre: Array) -> Array:
        axes = np.eye(len(centre))
        steps = np.where(centre > 0.5, -_CURVATURE_STEP, _CURVATURE_STEP)[:, None] * axes
        first, second = np.triu_indices(len(centre))
        squares = root(np.vstack([centre, centre + steps, centre + steps[first] + steps[second]])) ** 2
        single, double = squares[1 : 1 + len(centre)], squares[1 + len(centre) :]
        hessian = np.zeros(axes.shape)
        mixed = (double - single[first] - single[second] + squares[0]) / (
            np.diag(steps)[first] * np.diag(steps)[second]
        )
        hessian[first, second] = hessian[second, first] = np.nan_to_num(mixed, posinf=0, neginf=0)
        curvatures, directions = np.linalg.eigh(hessian)
        return np.asarray((directions * np.minimum(0.04, np.sqrt(0.5 / np.abs(curvatures)))).T)
