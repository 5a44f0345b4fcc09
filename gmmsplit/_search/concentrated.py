"""Concentrating out parameters that the user declares well identified.

In each sample they are set to their continuously updated estimate given the other parameters, and
the combinations of moments that this estimate uses up are removed. What is left is an ordinary
summary with fewer moments and parameters, so every test applies to it unchanged. Its S is the
minimum of S over the strong parameters, and its K is Kleibergen's (2005) subset statistic.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._covariances.base import CovarianceTraits
from .._distributions.references import ChiSquare
from .._numerics.descent import Descent, Landscape, Stopping
from .._numerics.linalg import TINY, cholesky, gram, solve_triangular, transpose
from .._numerics.quadratic import form
from .._numerics.search import descend
from .._numerics.steps import Goal, Quadratics
from .._summaries.moment_source import MomentBatch, MomentSource
from .._summaries.moment_stats import MomentStats
from .._summaries.pilot import PilotEstimate
from .._summaries.reparametrization import Geometry
from .._summaries.source import WHOLE, Batch, Role, Source
from .._types import Array
from .least_squares import SumOfSquares
from .pool import pool_of
from .restriction import Restriction
from .slices import Slices

_NEARBY_STANDARD_ERRORS, _STIFFNESS = 8.0, 3.0
# Between these p-values of S at the first step, a null becomes so false that its exact statistic no longer matters.
_PLAINLY_FALSE = (1e-3, 1e-5)
# Where a minimum is about to vanish, the last of these steps is at least 0.88 of the one before. Fading starts earlier.
_WATCHED_STEPS, _SLOW_STEPS = 16, (0.8, 0.88)
# Under a null that is rejected this strongly, each of many dummies would distort its own group to lower S, slowly and
# to no purpose. So between this S and twice it, the coefficients fade into those that their own moments give.
_MANY_TERMS, _HOPELESS, _HOPELESS_BY_MOMENT = 20, 100.0, 5.0
# They do so too where a few rows hold most of the squared residuals, since S is then a maze of dips. These are shares
# of the number of rows that effectively count at the estimate.
_FEW_ROWS_DOMINATE = (0.15, 0.25)
# As a share of a column's largest entry.
_ROUNDED_ZERO = 1e-12
# In standard errors.
_SHORT_STEP, _JUMP, _FAR_DESCENT, _SIDES = 1e-2, 0.1, 0.25, np.array([-3.0, 3.0])
# K is not at a minimum in the strong parameters, so it inherits the error of their estimate.
_NOISE = 1e-6
# The first step only has to come within a small part of a standard error. Both start close, and need little caution.
_FIRST_STEP = Stopping(rounds=40, tolerance=1e-7, caution=0.5)
_SECOND_STEP = Stopping(rounds=60, tolerance=1e-14, caution=0.5)
# Enough for the whole sample and a split's two sides, at a few nulls.
_REMEMBERED_BATCHES = 32


class ConcentratedSource(Source):
    noise = _NOISE

    def __init__(self, base: MomentSource, strong: list[int]) -> None:
        self.base, self.strong, self.free = base, strong, base.space.others(strong)
        self.space, self.splits, self.kronecker = base.space.select(self.free), base.splits, base.kronecker
        self.why_no_split = base.why_no_split
        self.entries_by_point = 20 * base.entries_by_point  # for the rounds of the inner estimate
        self.piece_size, self.unconcentrated = base.piece_size, (base, self.free)
        self.moments, self.replications = base.moments - len(strong), base.replications
        self._recent: dict[Hashable, Array] = {}

    @cached_property
    def geometry(self) -> Geometry | None:
        return None if self.base.geometry is None else self.base.geometry.without(self.strong)

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self.base.pilot.select(self.free)

    def covariance(self, role: Role = WHOLE, split: int = 0) -> CovarianceTraits:
        return self.base.covariance(role, split)

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        self.base.check_inverse(role, split)

    def as_series(self) -> tuple[int, int] | str:
        return self.base.as_series()

    def for_small_sample(self) -> "ConcentratedSource":
        return ConcentratedSource(self.base.for_small_sample(), self.strong)

    def at(self, points: Array, replication: Array, split: int) -> Batch:
        return _ConcentratedBatch(self, points, replication, split)

    def complete(self, points: Array, replication: Array, split: int, role: Role) -> Array:
        """The points with the strong parameters filled in, or NaN where that fails.

        Several tests of the same nulls, as in a simulation, share the work.
        """
        key = points.tobytes(), replication.tobytes(), split, role
        if (full := self._recent.get(key)) is None:
            full = self._completed(points, replication, split, role)
            # Replaced and never changed, since threads share it.
            self._recent = dict([*self._recent.items(), (key, full)][-_REMEMBERED_BATCHES:])
        return full

    def inner_estimate_jumps(self, before: Array, after: Array, role: Role) -> Array:
        first = np.zeros(len(before), dtype=int)
        start, end = (self.complete(points, first, 0, role) for points in (before, after))
        return np.asarray(form(self._information(start, first, 0, role), (end - start)[:, self.strong]) > _JUMP**2)

    def _information(self, full: Array, replication: Array, split: int, role: Role) -> Array:
        (found,) = self.base.map(lambda batch: (batch.stats(role).information(self.strong),), full, replication, split)
        return np.nan_to_num(found)

    def _completed(self, points: Array, replication: Array, split: int, role: Role) -> Array:
        """S can also dip far from the truth, where a few rows dominate its covariance. So the strong parameters are
        first fitted with fixed weights, which have no such dips, and S is then minimised from there. Every point starts
        from the model's own estimate, which keeps them all on one branch.
        """
        base, pool = self.base, pool_of(self.base)
        estimate = np.where(np.isfinite(pool.one_step[:, 0]), pool.one_step[:, 0], base.safe_point)
        full = estimate[replication]
        full[:, self.free] = points
        full = base.settle(full)
        share = self._share_fitted(full, estimate[0], split, role) if base.settled_parameters else np.ones(len(points))
        if (index := np.flatnonzero(share)).size:
            fitted = self._fitted(full[index], replication[index], split, role)
            full[index] = fitted + (1 - share[index, None]) * (full[index] - fitted)
        return full

    def _share_fitted(self, points: Array, estimate: Array, split: int, role: Role) -> Array:
        """How far to move from an index's own fit to the minimum of S: all the way, unless that has no meaning."""
        base, first = self.base, np.zeros(len(points), dtype=int)
        squares = np.sum(base.residuals.values(np.vstack([estimate, points]), np.r_[0, first]) ** 2, axis=1)
        rows = 1 / np.sum((squares / squares.sum(axis=1, keepdims=True)) ** 2, axis=1)
        share = np.interp(np.nan_to_num(rows[1:] / rows[0], nan=1), _FEW_ROWS_DOMINATE, (0, 1))
        if len(base.settled_parameters) >= _MANY_TERMS:
            (mean,) = base.map(lambda batch: (batch.stats(role).standardized_mean,), points, first, split)
            limit = _HOPELESS + _HOPELESS_BY_MOMENT * self.moments
            share *= np.interp(np.nan_to_num(np.sum(mean**2, axis=(1, 2))), (limit, 2 * limit), (1, 0))
        return share

    def _fitted(self, full: Array, replication: Array, split: int, role: Role) -> Array:
        base, strong, pool, points = self.base, self.strong, pool_of(self.base), full[:, self.free]
        # Instruments are orthonormal, so equal weights are those of 2SLS.
        size = base.sample(role, split).design.moments
        first_step = SumOfSquares.of_moments(base, pool.equal_weights[:, :size, :size], role, split)
        full, everyone = first_step.solve_linear(full, replication, strong)[0], np.arange(len(points))
        slices = pool.slices(Restriction(self.free, strong), points, replication)

        def on_base(read: Callable[[MomentStats], Iterable[Array]]) -> Callable[[Array, Array], tuple[Array, ...]]:
            return lambda x, whose: base.map(lambda batch: tuple(read(batch.stats(role))), x, whose, split)

        criterion = on_base(MomentStats.criterion)
        landscape = slices.landscape(
            on_base(lambda stats: [stats.standardized_mean[:, :, 0]]), lambda *where: Quadratics(*criterion(*where))
        )
        is_linear = set(strong) <= set(base.linear_parameters)
        # An index's own moments have one solution, whereas under a false null fixed weights can send it to infinity.
        if not is_linear and not set(strong) <= set(base.settled_parameters):
            fitting = replace(first_step.landscape(full, replication, strong), scale=landscape.scale)
            full[:, strong] = Descent(fitting, everyone, full[:, strong], Goal(), _FIRST_STEP).run().points
        metric = self._information(full, replication, split, role)
        if is_linear:
            return _lower_minimum(slices, landscape, full, metric)
        full[:, strong] = _minimum_nearby(landscape, full[:, strong], metric, size - len(strong))
        return full


def _lower_minimum(slices: Slices, landscape: Landscape, start: Array, metric: Array) -> Array:
    """The points at S's minimum in parameters that enter linearly, from their first-step estimates.

    Where S is flat, as under a false null, that estimate can lie on a ridge between two minima. A descent then falls
    to either side by chance, so both sides are tried wherever it has gone far.
    """
    found = descend(landscape, slices.locate(start[:, None]), Goal(), _SECOND_STEP)
    moved = slices.all_points(found.points)[:, 0] - start
    distance = np.sqrt(form(metric, moved[:, slices.restriction.free]))
    if (far := distance > _FAR_DESCENT).any():
        sides = start[:, None] + _SIDES[:, None] * (moved / np.where(far, distance, np.nan)[:, None])[:, None]
        found |= descend(landscape, slices.locate(sides), Goal(), _SECOND_STEP)
    return np.where(np.isfinite(found.merit[:, :1]), slices.all_points(found.points[:, :1])[:, 0], np.nan)


def _minimum_nearby(landscape: Landscape, start: Array, metric: Array, df: int) -> Array:
    """S's local minimum next to each first-step estimate, fading into that estimate where there ceases to be one.

    Under a true null there is one. As the null grows false it flattens and vanishes, and a descent would then slide
    into one of S's dips. Gauss-Newton steps shrink ever more slowly on the way there, which gives a continuous warning.
    """
    assert landscape.exact is not None
    everyone = np.arange(len(start))
    models = landscape.exact(everyone, start)
    defined, limits = np.isfinite(models.value[:, 0]), [ChiSquare(df).critical_value(each) for each in _PLAINLY_FALSE]
    falseness, slowest = np.interp(models.value[:, 0], limits, (0, 1)), np.zeros(len(start))
    index = np.flatnonzero(falseness > 0)
    points, models, last = start[index], models.take(index), None
    for _ in range(_WATCHED_STEPS):
        if not index.size:
            break
        models = models if last is None else landscape.exact(index, points)
        factor = cholesky(models.hessian[:, 0])
        steps = solve_triangular(factor, solve_triangular(factor, transpose(models.gradient)), transposed=True)[:, :, 0]
        steps = np.clip(points - steps, landscape.low, landscape.high) - points
        ratio = np.zeros(len(index))
        if last is not None:
            ratio = np.einsum("ni,nij,nj->n", steps, metric[index], last) / (form(metric[index], last) + TINY)
            slowest[index] = np.fmax(slowest[index], ratio)
        # Steps that alternate show more curvature than is needed, and tiny ones that the minimum is at hand.
        going = (slowest[index] < _SLOW_STEPS[1]) & (ratio > -0.5) & (form(metric[index], steps) > _SHORT_STEP**2)
        index, points, last = index[going], (points + steps)[going], steps[going]
    share = 1 - falseness * np.interp(slowest, _SLOW_STEPS, (0, 1))
    result, index = np.where(defined[:, None], start, np.nan), np.flatnonzero(share > 0)
    if index.size:
        moved = (
            Descent(_kept_near(landscape, start, metric), index, start[index], Goal(), _SECOND_STEP).run().points
            - start[index]
        )
        near = np.interp(
            np.sqrt(form(metric[index], moved)), (_NEARBY_STANDARD_ERRORS - 1, _NEARBY_STANDARD_ERRORS), (1, 0)
        )
        result[index] += (share[index] * near)[:, None] * moved
    return result


def _kept_near(landscape: Landscape, start: Array, metric: Array) -> Landscape:
    """With a penalty that stops a descent which has gone too far from `start`, in the metric of the information."""

    def exact(problem: Array, values: Array) -> Quadratics:
        assert landscape.exact is not None
        found, moved = landscape.exact(problem, values), values - start[problem]
        pull = (metric[problem] @ moved[:, :, None])[:, :, 0]
        distance = np.sqrt(np.maximum(np.sum(pull * moved, axis=1), TINY))
        excess = _STIFFNESS * np.maximum(distance - _NEARBY_STANDARD_ERRORS, 0)
        penalty = Quadratics.of(
            excess[:, None], (_STIFFNESS * (excess > 0) / distance)[:, None, None] * pull[:, :, None]
        )
        bending = (2 * _STIFFNESS * excess / distance)[:, None, None, None] * metric[problem][:, None]
        return Quadratics(
            found.value + penalty.value, found.gradient + penalty.gradient, found.hessian + penalty.hessian + bending
        )

    return replace(landscape, exact=exact)


@dataclass(frozen=True)
class _Reduction:
    batch: MomentBatch
    moments: Array
    stats: MomentStats


class _ConcentratedBatch(Batch):
    def __init__(self, source: ConcentratedSource, points: Array, replication: Array, split: int) -> None:
        self._source, self.points, self.replication, self.split = source, points, replication, split
        self._reductions: dict[str, _Reduction] = {}

    def stats(self, role: Role) -> MomentStats:
        return self._reduction(role).stats

    def whitened_series(self) -> Array:
        return self._reduction(WHOLE).batch.whitened_series()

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
            points = self._source.complete(self.points, self.replication, self.split, role)
            batch = self._source.base.at(points, self.replication, self.split)
            self._reductions[role] = _Reduction(batch, *self._reduce(batch.stats(role)))
        return self._reductions[role]

    def _reduce(self, full: MomentStats) -> tuple[Array, MomentStats]:
        strong, free = self._source.strong, self._source.free
        jacobian = full.adjusted_jacobian()
        used = jacobian[:, :, strong]
        # The sign of a pivot picks the basis, and that of a rounded zero would change from point to point.
        used = np.where(np.abs(used) < _ROUNDED_ZERO * np.abs(used).max(axis=1, keepdims=True), 0.0, used)
        moments = np.linalg.qr(used, mode="complete")[0][:, :, len(strong) :]
        # As a free parameter moves, the strong ones follow; its derivative is taken along that path.
        whitened = full.whiten(jacobian)
        factor = cholesky(gram(whitened[:, :, strong]))
        half = solve_triangular(factor, transpose(whitened[:, :, strong]) @ whitened[:, :, free])
        paths = np.zeros((len(jacobian), jacobian.shape[2], len(free)))
        paths[:, free], paths[:, strong] = np.eye(len(free)), -solve_triangular(factor, half, transposed=True)
        moments = np.where(np.isfinite(paths).all(axis=(1, 2), keepdims=True), moments, np.nan)
        return moments, full.reduce(moments, paths)
