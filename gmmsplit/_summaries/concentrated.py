"""Concentrating out parameters that the user declares well identified.

In each sample they are set to their continuously updated estimate given the other parameters, and
the combinations of moments that this estimate uses up are removed. What is left is an ordinary
summary with fewer moments and parameters, so every test applies to it unchanged. Its S is the least
S over the strong parameters, and its K is Kleibergen's (2005) subset statistic.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.descent import Goal
from .._numerics.linalg import cholesky, gram, solve_triangular, transpose
from .._numerics.search import QUICK, search
from .._types import Array
from .charts import FAR_NUISANCE, Geometry
from .source import Batch, MomentBatch, MomentSource, Source
from .summary import Summary


class ConcentratedSource(Source):
    def __init__(self, base: MomentSource, strong: list[int]) -> None:
        self.base, self.strong, self.free = base, strong, base.space.others(strong)
        self.space, self.samples, self.scalar = base.space.select(self.free), base.samples, base.scalar
        self.moments, self.replications = base.moments - len(strong), base.replications

    @cached_property
    def geometry(self) -> Geometry | None:
        return None if self.base.geometry is None else self.base.geometry.without(self.strong)

    def batches(self, points: Array, who: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        for first in range(0, len(points), self.base.piece_size):
            index = np.arange(first, min(first + self.base.piece_size, len(points)))
            yield index, _ConcentratedBatch(self, points[index], who[index], split)

    def complete(self, points: Array, who: Array, split: int, role: str) -> tuple[Array, Array]:
        """The points with the strong parameters filled in (NaN on failure), and which hit a bound."""
        full = np.zeros((len(points), len(self.base.space)))
        full[:, self.free] = points
        chart = self.base.chart(self.strong, full, who, FAR_NUISANCE)

        def standardized_means(problem: Array, coordinates: Array) -> tuple[Array, ...]:
            trial = full[problem]
            trial[:, self.strong] = chart.place(problem, coordinates)
            return self.base.map(
                lambda batch: (batch.summary(role).standardized_mean[:, :, 0],), trial, who[problem], split
            )

        everyone = np.arange(len(points))
        nearest_zero = chart.locate(everyone, np.zeros((len(points), len(self.strong))))
        hints = nearest_zero[:, None][:, : len(self.strong) - 1]  # one line covers a single parameter
        minima = search(standardized_means, hints, Goal(), QUICK)
        best = minima.points[:, 0]
        full[:, self.strong] = np.where(np.isfinite(minima.merit[:, :1]), chart.place(everyone, best), np.nan)
        return full, ((best == 0) | (best == 1)).any(axis=1)


@dataclass(frozen=True)
class _Reduction:
    batch: MomentBatch
    moments: Array
    summary: Summary


class _ConcentratedBatch(Batch):
    def __init__(self, source: ConcentratedSource, points: Array, who: Array, split: int) -> None:
        self._source, self._points, self._who, self.split = source, points, who, split
        self._reductions: dict[str, _Reduction] = {}

    def summary(self, role: str) -> Summary:
        return self._reduction(role).summary

    def for_score(self, role: str, order: list[int]) -> Summary:
        source = self._source
        full = self._reduction(role).batch.for_score(role, [*source.strong, *(source.free[j] for j in order)])
        return self._reduce(full)[1]

    def carry(self, weights: Array, origin: str, target: str) -> Array:
        """The weights' regression on the moments that remain in the target sample."""
        giver, taker = self._reduction(origin), self._reduction(target)
        carried = taker.batch.carry(giver.moments @ weights, origin, target)
        covariances = transpose(taker.moments) @ taker.batch.summary(target).times_covariance(carried)
        return taker.summary.as_weights(taker.summary.whiten(covariances))

    def _reduction(self, role: str) -> _Reduction:
        if role not in self._reductions:
            points, _ = self._source.complete(self._points, self._who, self.split, role)
            batch = self._source.base.at(points, self._who, self.split)
            self._reductions[role] = _Reduction(batch, *self._reduce(batch.summary(role)))
        return self._reductions[role]

    def _reduce(self, full: Summary) -> tuple[Array, Summary]:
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
