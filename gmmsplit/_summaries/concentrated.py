"""Concentrating out parameters that the user declares well identified.

In each sample they are set to their continuously updated estimate given the other parameters, and
the combinations of moments that this estimate uses up are removed. What is left is an ordinary
summary with fewer moments and parameters, so every test applies to it unchanged. Its S is the
minimum of S over the strong parameters, and its K is Kleibergen's (2005) subset statistic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariances.base import CovarianceTraits
from .._numerics.descent import Goal, Objective
from .._numerics.linalg import cholesky, gram, solve_triangular, transpose
from .._numerics.search import MODERATE, QUICK, polish, search
from .._types import Array
from .moment_source import MomentBatch, MomentSource
from .moment_stats import MomentStats
from .pilot import PilotEstimate
from .reparametrization import FAR_NUISANCE, Geometry, Reparametrization
from .source import WHOLE, Batch, Role, Source

_NEARBY_STANDARD_ERRORS = 8.0
# K is not at a minimum in the strong parameters, so it inherits the error of their estimate.
_NOISE = 1e-6
# Above the error of a numerical derivative of a linear term.
_SAME_SLOPE = 1e-7


class ConcentratedSource(Source):
    noise = _NOISE

    def __init__(self, base: MomentSource, strong: list[int]) -> None:
        self.base, self.strong, self.free = base, strong, base.space.others(strong)
        self.space, self.splits, self.kronecker = base.space.select(self.free), base.splits, base.kronecker
        self.piece_size = base.piece_size
        self.moments, self.replications = base.moments - len(strong), base.replications

    @cached_property
    def geometry(self) -> Geometry | None:
        return None if self.base.geometry is None else self.base.geometry.without(self.strong)

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self.base.pilot.select(self.free)

    @cached_property
    def _linear_in_strong(self) -> bool:
        points = self.base.space.probes()[:2]
        points[:, self.free] = self.safe_point
        slopes = self.base.residuals.derivatives(points, np.zeros(2, dtype=int))[:, self.strong]
        with np.errstate(invalid="ignore"):
            return bool(np.abs(slopes[0] - slopes[1]).max() <= _SAME_SLOPE * np.abs(slopes).max() < np.inf)

    def covariance(self, role: Role = WHOLE, split: int = 0) -> CovarianceTraits:
        return self.base.covariance(role, split)

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        self.base.check_inverse(role, split)

    def for_small_sample(self) -> "ConcentratedSource":
        return ConcentratedSource(self.base.for_small_sample(), self.strong)

    def at(self, points: Array, replication: Array, split: int) -> Batch:
        return _ConcentratedBatch(self, points, replication, split)

    def complete(self, points: Array, replication: Array, split: int, role: Role) -> Array:
        """The points with the strong parameters filled in, or NaN where that fails.

        S can also dip far from the truth, where a few rows dominate its covariance. So the global search
        uses fixed weights, which have no such dips, and S is then minimised from there.
        """
        full = np.zeros((len(points), len(self.base.space)))
        full[:, self.free] = points
        reparam, everyone = (
            self.base.reparametrize(self.strong, full, replication, FAR_NUISANCE),
            np.arange(len(points)),
        )

        def on_cube(read: Callable[[MomentStats], Array]) -> Objective:
            def objective(problem: Array, coordinates: Array) -> tuple[Array, ...]:
                trial = full[problem]
                trial[:, self.strong] = reparam.place(problem, coordinates)
                return self.base.map(lambda batch: (read(batch.stats(role)),), trial, replication[problem], split)

            return objective

        start = np.full((len(points), 1, len(self.strong)), 0.5)
        if self.space.bounded:
            start[:, 0] = reparam.locate(everyone, self.base.pilot.centre[None, self.strong])
        # Instruments are orthonormal, so equal weights are those of 2SLS; only their scale is needed.
        (scale,) = on_cube(lambda stats: stats.moment_scale())(everyone, start[:, 0])
        scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
        means = on_cube(lambda stats: np.sqrt(stats.n) * stats.mean[:, :, 0])
        effort = QUICK if self._linear_in_strong else MODERATE
        start = search(lambda problem, x: (means(problem, x)[0] / scale[problem],), start, Goal(), effort).points[:, :1]
        statistic = on_cube(lambda stats: stats.standardized_mean[:, :, 0])
        if self._linear_in_strong:
            best, merit = polish(statistic, start, np.ones(start.shape[:2], dtype=bool), Goal())
        else:
            (metric,) = on_cube(lambda stats: np.sqrt(stats.n) * stats.whiten(stats.jacobian[:, :, self.strong]))(
                everyone, start[:, 0]
            )
            best, merit = _minimum_nearby(statistic, reparam, start, np.nan_to_num(metric))
        full[:, self.strong] = np.where(np.isfinite(merit), reparam.place(everyone, best[:, 0]), np.nan)
        return full


def _minimum_nearby(
    objective: Objective, reparam: Reparametrization, start: Array, metric: Array
) -> tuple[Array, Array]:
    """A local minimum within some standard errors of `start`; or `start` itself, if the descent leaves that range.

    Under a true null it does not leave. Under a false one it would slide into one of those dips.
    """
    everyone = np.arange(len(start))
    origin = reparam.place(everyone, start[:, 0])

    def excess(problem: Array, coordinates: Array) -> Array:
        moved = np.einsum("nkj,nj->nk", metric[problem], reparam.place(problem, coordinates) - origin[problem])
        return np.maximum(np.linalg.norm(moved, axis=1, keepdims=True) - _NEARBY_STANDARD_ERRORS, 0)

    def penalised(problem: Array, coordinates: Array) -> tuple[Array, ...]:
        return (np.hstack([objective(problem, coordinates)[0], 3 * excess(problem, coordinates)]),)

    best, merit = polish(penalised, start, np.ones(start.shape[:2], dtype=bool), Goal())
    return np.where(excess(everyone, best[:, 0])[:, None] > 0, start, best), merit


@dataclass(frozen=True)
class _Reduction:
    batch: MomentBatch
    moments: Array
    stats: MomentStats


class _ConcentratedBatch(Batch):
    def __init__(self, source: ConcentratedSource, points: Array, replication: Array, split: int) -> None:
        self._source, self._points, self._replication, self.split = source, points, replication, split
        self._reductions: dict[str, _Reduction] = {}

    def stats(self, role: Role) -> MomentStats:
        return self._reduction(role).stats

    def for_score(self, role: Role, order: list[int]) -> MomentStats:
        source = self._source
        full = self._reduction(role).batch.for_score(role, [*source.strong, *(source.free[j] for j in order)])
        return self._reduce(full)[1]

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        """The weights' regression on the moments that remain in the target sample."""
        giver, taker = self._reduction(origin), self._reduction(target)
        carried = taker.batch.carry(giver.moments @ weights, origin, target)
        covariances = transpose(taker.moments) @ taker.batch.stats(target).times_covariance(carried)
        return taker.stats.as_weights(taker.stats.whiten(covariances))

    def _reduction(self, role: Role) -> _Reduction:
        if role not in self._reductions:
            points = self._source.complete(self._points, self._replication, self.split, role)
            batch = self._source.base.at(points, self._replication, self.split)
            self._reductions[role] = _Reduction(batch, *self._reduce(batch.stats(role)))
        return self._reductions[role]

    def _reduce(self, full: MomentStats) -> tuple[Array, MomentStats]:
        strong, free = self._source.strong, self._source.free
        jacobian = full.adjusted_jacobian()
        moments = np.linalg.qr(jacobian[:, :, strong], mode="complete")[0][:, :, len(strong) :]
        # As a free parameter moves, the strong ones follow; its derivative is taken along that path.
        whitened = full.whiten(jacobian)
        factor = cholesky(gram(whitened[:, :, strong]))
        half = solve_triangular(factor, transpose(whitened[:, :, strong]) @ whitened[:, :, free])
        paths = np.zeros((len(jacobian), jacobian.shape[2], len(free)))
        paths[:, free], paths[:, strong] = np.eye(len(free)), -solve_triangular(factor, half, transposed=True)
        moments = np.where(np.isfinite(paths).all(axis=(1, 2), keepdims=True), moments, np.nan)
        return moments, full.reduce(moments, paths)
