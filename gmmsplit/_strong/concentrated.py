"""Concentrating out the strong parameters that are neither controls nor part of an index, by Neyman's C(alpha).

In each sample they solve as many moments of their own, `A'f = 0`, given the other parameters. The combinations of
moments that are kept, `N'f`, are those that they do not move: `N'D = 0` for their plain Jacobian D. What is left is an
ordinary summary with fewer moments and parameters, so every test applies to it unchanged.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._moments.residuals import for_replications, or_first
from .._numerics.descent import Descent, Stopping
from .._numerics.linalg import TINY, inverse, squared_norm, transpose
from .._numerics.steps import Limits
from .._search.least_squares import SumOfSquares
from .._search.pool import pool_of
from .._sources.guide import Guide
from .._sources.moment_source import MomentSource
from .._sources.moment_stats import MomentStats
from .._sources.pilot import SLOPE_STEP, PilotEstimate
from .._sources.reparametrization import Geometry
from .._sources.samples import Samples
from .._sources.source import WHOLE, Batch, Role, Series, Source
from .._sources.store import Store
from .._types import Array

# The strong parameters' error adds this much to the root of a statistic, after a descent and after a linear solve.
_NOISE = 1e-6
_LINEAR_NOISE = 1e-10
_DESCENT = Stopping(iterations=100, tolerance=1e-14, first_damping=0.5)
_STRIDES = 4
_STRIDE = Stopping(iterations=6, tolerance=1e-2, relative=1e-3, first_damping=0.5)
# A smaller singular value of a Jacobian with unit columns counts as zero. It is above the error of a numerical
# derivative.
_NO_SLOPE = 1e-7
# This is enough for the whole sample and a split's two sides, at a few nulls.
_REMEMBERED_BATCHES = 32
_STEPS_TO_LEAST_S = 6


@dataclass(frozen=True)
class _Stage:
    """Strong parameters that minimise the first-step criterion of the moments of some residuals."""

    parameters: list[int]
    residuals: Array
    is_fixed: bool
    """Whether those residuals hold no other parameters, so that one fit serves every point."""


class _ConcentratedGuide(Guide):
    def __init__(self, base: Guide, strong: list[int]) -> None:
        self._base = base
        self._strong = strong
        self._free = base.space.others(strong)
        super().__init__(base.space.select(self._free))

    @cached_property
    def geometry(self) -> Geometry | None:
        return None if self._base.geometry is None else self._base.geometry.without(self._strong)

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self._base.pilot.select(self._free)


class ConcentratedSource(Source):
    def __init__(self, base: MomentSource, strong: list[int]) -> None:
        self.base = base
        self.strong = strong
        self.free = base.space.others(strong)
        self.space = base.space.select(self.free)
        self.splits = base.splits
        self.kronecker = base.kronecker
        self.samples = base.samples
        self.jumps = base.jumps
        self.unconcentrated = (base, self.free)
        self.store = Store()
        is_linear = set(strong) <= set(base.guide.linear_parameters)
        self._is_linear = is_linear
        passes, noise = (3, _LINEAR_NOISE) if is_linear else (20, _NOISE)
        self.cost = replace(
            base.cost, entries=passes * base.cost.entries, parameters=(), noise=max(base.cost.noise, noise)
        )
        self.guide = _ConcentratedGuide(base.guide, strong)
        self.moments = base.moments - len(strong)
        self.replications = base.replications
        self._recent: dict[Hashable, Array] = {}
        self._references: dict[tuple[Role, int], tuple[Array, Array]] = {}

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        self.base.check_inverse(role, split)

    def as_series(self) -> Series | str:
        return self.base.as_series()

    @property
    def prices_assets(self) -> bool:
        return self.base.prices_assets or (self.base.is_plain_system and self._are_anchored)

    @property
    def can_leave_terms_out(self) -> bool:
        """Away from the minimum of S, the leave-one-out score has zeros at which J is small although S is large."""
        return super().can_leave_terms_out and self._are_anchored

    @property
    def _are_anchored(self) -> bool:
        """Whether the strong parameters have residuals of their own, as a factor's mean has.

        S then rises as soon as they leave those residuals' solution. Otherwise its minimum over them can lie far away.
        """
        return all(stage.is_fixed for stage in self._stages)

    @property
    def anchors(self) -> dict[str, float]:
        fixed = [j for stage in self._stages if stage.is_fixed for j in stage.parameters]
        return {self.base.space.names[j]: float(self.reference(WHOLE, 0)[0][0, j]) for j in fixed}

    def row_moments(self, points: Array, replication: Array | None = None) -> Array:
        replication = or_first(replication, len(points))
        return self.base.row_moments(self.complete(points, replication, 0, WHOLE), replication)

    def correction_notes(self) -> list[str]:
        return self.base.correction_notes()

    def with_samples(self, samples: Samples) -> Self:
        return type(self)(self.base.with_samples(samples), self.strong)

    def at(self, points: Array, replication: Array | None = None, split: int = 0) -> Batch:
        return _ConcentratedBatch(self, points, replication, split)

    @cached_property
    def _start(self) -> Array:
        """Every fit starts from the model's own estimate, so none depends on what was asked before."""
        if self._is_linear and self.base.space.bounded:  # any start will do, which spares a search
            return np.tile(self.base.guide.safe_point, (self.replications, 1))
        estimate = pool_of(self.base).one_step[:, 0]
        return np.where(np.isfinite(estimate), estimate, self.base.guide.safe_point)

    def _jacobian(self, points: Array, replication: Array | None, role: Role, split: int) -> Array:
        return self.base.map(lambda batch: (batch.stats(role).jacobian,), points, replication, split)[0]

    @cached_property
    def _stages(self) -> list[_Stage]:
        """The first stage fits the parameters that are identified by residuals which hold no others.

        The second fits the rest.
        """
        base = self.base
        holds = np.full((len(base.space), base.equations), bool(base.jumps))
        corners = [base.space.low, base.space.high] if base.space.bounded else []
        for point in [self._start[0], *base.space.probes(), *corners]:
            if holds[self.free].any(axis=0).all():
                break
            with np.errstate(all="ignore"):
                holds |= (np.abs(base.residuals.derivatives(point[None])[0]) > 0).any(axis=2)
        jacobian = np.nan_to_num(self._jacobian(self._start[:1], None, WHOLE, 0)[0])
        residual = base.whole.design.residual_of_moment
        alone = np.asarray(~holds[self.free].any(axis=0))
        while True:
            identified = _identified(jacobian[alone[residual]])
            remaining = alone & ~holds[~identified].any(axis=0)
            if np.array_equal(remaining, alone):
                break
            alone = remaining
        own = [j for j in self.strong if holds[j, alone].any()]
        stages = (
            _Stage(own, alone, True),
            _Stage([j for j in self.strong if j not in own], np.ones(len(alone), dtype=bool), False),
        )
        return [stage for stage in stages if stage.parameters]

    def _used(self, stage: _Stage, role: Role, split: int) -> Array:
        return np.asarray(stage.residuals[self.base.sample(role, split).design.residual_of_moment])

    def own_moments(self, jacobian: Array, role: Role, split: int) -> Array:
        """Return A, from the Jacobian in all the parameters.

        Instruments are orthonormal, so these are 2SLS's weights.
        """
        own = np.concatenate(
            [jacobian[:, :, each.parameters] * self._used(each, role, split)[:, None] for each in self._stages], 2
        )
        return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))

    def reference(self, role: Role, split: int) -> tuple[Array, Array]:
        """Return each replication's start, after any fixed stage, and a basis that begins with its own moments."""
        if (role, split) not in self._references:
            start = self._start.copy()
            everyone = np.arange(self.replications)
            for stage in (each for each in self._stages if each.is_fixed):
                start = self._fitted(stage, start, everyone, split, role)
            own = self.own_moments(self._jacobian(start, everyone, role, split), role, split)
            self._references[role, split] = start, np.linalg.qr(np.nan_to_num(own), "complete")[0]
        return self._references[role, split]

    def complete(self, points: Array, replication: Array, split: int, role: Role) -> Array:
        """Return the points with the strong parameters filled in, or NaN where that fails.

        Several tests of the same nulls, as in a simulation, share the work.
        """
        key = points.tobytes(), replication.tobytes(), split, role
        if (full := self._recent.get(key)) is None:
            full = self.reference(role, split)[0][replication]
            full[:, self.free] = points
            for stage in (each for each in self._stages if not each.is_fixed):
                full = self._fitted(stage, full, replication, split, role)
            # Replaced and never changed, since threads share it.
            self._recent = dict([*self._recent.items(), (key, full)][-_REMEMBERED_BATCHES:])
        return full

    def _fitted(self, stage: _Stage, full: Array, replication: Array, split: int, role: Role) -> Array:
        base = self.base
        pool = pool_of(self.base)
        own = stage.parameters
        is_linear = set(own) <= set(base.guide.linear_parameters)
        weights = np.diag(1.0 * self._used(stage, role, split))[None]
        # A descent's tolerances suit a criterion on the scale of a statistic.
        weights = weights if is_linear else pool.equal_weights[:, :1, :1] * weights
        criterion = SumOfSquares.of_moments(base.in_fixed_basis(), weights, role, split)
        if is_linear:
            return criterion.solve_linear(full, replication, own)[0]
        scale = pool.axis(own, np.inf).step_scale
        origin = self._start[replication]

        def descend(points: Array, starts: Array, stopping: Stopping) -> Descent:
            landscape = replace(criterion.landscape(points, replication, own), scale=scale)
            return Descent(landscape, np.arange(len(points)), starts, Limits(), stopping).run()

        # From afar a descent can fall into either of two valleys by chance, so the estimate's own is followed.
        followed = origin[:, own]
        before = followed
        for stride in range(1, 0 if stage.is_fixed else _STRIDES):
            found = descend(origin + stride / _STRIDES * (full - origin), 2 * followed - before, _STRIDE)
            before = followed
            followed = found.points
        found = descend(full, 2 * followed - before, _DESCENT)
        full[:, own] = np.where(np.isfinite(found.excess)[:, None], found.points, np.nan)
        return full

    def least_s(self, full: Array, replication: Array, split: int) -> Array:
        """Move the strong parameters from their own moments' solution towards the minimum of S.

        The number of Gauss-Newton steps is fixed, so the result is continuous. Their curvature is too small where S is
        large for its degrees of freedom, and full steps would leap between valleys there. So each is divided by
        1 + S / dof.
        """
        strong = self.strong
        space = self.base.space
        axes = np.tile(np.eye(len(space))[:, strong], (len(full), 1, 1))
        for _ in range(_STEPS_TO_LEAST_S):
            stats = self.base.at(full, replication, split).along(WHOLE, axes, None)
            slopes = stats.whiten(stats.adjusted_jacobian())
            step = inverse(transpose(slopes) @ slopes) @ transpose(slopes) @ stats.whiten(stats.mean)
            damping = 1 + squared_norm(stats.standardized_mean[:, :, 0]) / self.covariance().degrees_of_freedom
            full = full.copy()
            full[:, strong] = np.clip(
                full[:, strong] - step[:, :, 0] / damping[:, None], space.low[strong], space.high[strong]
            )
        return full

    def kept_moments(self, jacobian: Array, replication: Array, split: int, role: Role) -> Array:
        """Return N: an orthonormal basis of the combinations of moments that this Jacobian's columns do not move."""
        # From a basis that nearly fits already, Householder's signs do not flip between neighbouring points.
        reference = for_replications(self.reference(role, split)[1], replication)
        turn = np.linalg.qr(transpose(reference) @ jacobian, "complete")[0]
        return np.asarray(reference @ turn[:, :, len(self.strong) :])

    def jacobian_changes(self, full: Array, paths: Array, replication: Array, split: int, role: Role) -> Array:
        """Return the derivatives of the strong parameters' Jacobian along the paths: points x paths x k x strong."""
        space = self.base.space
        step = SLOPE_STEP * pool_of(self).pilot.scale
        ends = np.stack([np.clip(space.high - full, 0, None), np.clip(full - space.low, 0, None)], axis=1)
        ends = np.minimum(ends[:, :, self.free], step) * [[1], [-1]]
        points = full[:, None, None] + ends[..., None] * transpose(paths)[:, None]
        points[..., self.strong] = np.clip(points, space.low, space.high)[..., self.strong]
        jacobians = self._jacobian(points.reshape(-1, len(space)), np.repeat(replication, ends[0].size), role, split)
        above, below = jacobians[:, :, self.strong].reshape(*ends.shape, -1, len(self.strong)).swapaxes(0, 1)
        return np.asarray((above - below) / (ends[:, 0] - ends[:, 1])[..., None, None])


def _identified(jacobian: Array) -> Array:
    """Return a mask of the columns that are no combination of the others."""
    scaled = jacobian / (np.linalg.norm(jacobian, axis=0) + TINY)
    _, values, directions = np.linalg.svd(np.vstack([scaled, np.zeros((1, scaled.shape[1]))]))
    return np.asarray(np.sum(directions[np.sum(values > _NO_SLOPE) :] ** 2, axis=0) < _NO_SLOPE)


class _Reduction:
    """One sample's own and kept moments, at a batch of points."""

    def __init__(self, source: ConcentratedSource, points: Array, replication: Array, split: int, role: Role) -> None:
        self._source = source
        self._where = (replication, split, role)
        self._full = source.complete(points, *self._where)
        self.batch: Batch = source.base.at(self._full, replication, split)
        jacobian = self.batch.stats(role).jacobian
        self._strong_jacobian = jacobian[:, :, source.strong]
        own = source.own_moments(jacobian, role, split)
        self._influence = inverse(transpose(own) @ self._strong_jacobian) @ transpose(own)
        """`(A'D)^-1 A'`. The strong estimate's error is minus this times the moments."""
        # As a free parameter moves, the strong ones follow; its derivative is taken along that path.
        self._paths = np.zeros((len(points), jacobian.shape[2], len(source.free)))
        self._paths[:, source.free] = np.eye(len(source.free))
        self._paths[:, source.strong] = -self._influence @ jacobian[:, :, source.free]
        is_defined = np.isfinite(self._paths).all(axis=(1, 2), keepdims=True)
        self.kept = np.where(is_defined, source.kept_moments(self._strong_jacobian, *self._where), np.nan)

    def stats(self, order: list[int] | None, free_paths: Array | None = None) -> MomentStats:
        source = self._source
        kept = self.kept
        influence = self._influence
        paths = self._paths if free_paths is None else self._paths @ free_paths
        full = self._full
        where = self._where

        @cache
        def turning() -> Array:
            """N turns as a free parameter moves, which carries the strong estimate's error into the Jacobian."""
            return np.asarray(
                -transpose(kept)[:, None] @ source.jacobian_changes(full, paths, *where) @ influence[:, None]
            )

        return self.batch.along(where[2], paths, order).reduce(kept, None if source.base.residuals.linear else turning)

    def keep(self, weights: Array) -> Array:
        """Return weights on all the moments as weights on those kept, after adding the own moments that this needs."""
        own = transpose(self._influence) @ (transpose(self._strong_jacobian) @ weights)
        return np.asarray(transpose(self.kept) @ (weights - own))


class _ConcentratedBatch(Batch):
    def __init__(self, source: ConcentratedSource, points: Array, replication: Array | None, split: int) -> None:
        super().__init__(points, replication, split, source.base.residuals.linear)
        self._source = source
        replication = self.replication
        self._reduction = cache(lambda role: _Reduction(source, points, replication, split, role))

    def along(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        return self._reduction(role).stats(order, paths)

    @cached_property
    def _at_least_s(self) -> Batch:
        source = self._source
        where = (self.replication, self.split)
        full = source.complete(self.points, *where, WHOLE)
        return source.base.at(source.least_s(full, *where), *where)

    def _with_strong_first(self, paths: Array | None) -> Array:
        """Return paths in all the parameters: one along each strong parameter, and then the free ones'."""
        source = self._source
        count = len(self._source.strong)
        found = np.zeros((len(self.points), len(source.base.space), len(source.base.space)))
        found[:, source.strong, :count] = np.eye(count)
        found[:, source.free, count:] = np.eye(len(source.free)) if paths is None else paths
        return found

    @cached_property
    def _least_stats(self) -> MomentStats:
        """The moments that the strong parameters' adjusted Jacobian does not move hold all of S at its minimum."""
        source = self._source
        batch = self._at_least_s
        slopes = batch.stats(WHOLE).adjusted_jacobian()[:, :, source.strong]
        kept = source.kept_moments(slopes, self.replication, self.split, WHOLE)
        return batch.along(WHOLE, self._with_strong_first(None)[:, :, len(source.strong) :], None).reduce(kept)

    def for_criterion(self, role: Role) -> MomentStats:
        return self._least_stats if role == WHOLE and self._source.leaves_terms_out else self.stats(role)

    def independent_terms(self, paths: Array | None = None) -> tuple[Array, Array]:
        return self._at_least_s.independent_terms(self._with_strong_first(paths))

    def whitened_series(self) -> Array:
        return self._reduction(WHOLE).batch.whitened_series()

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        giver = self._reduction(origin)
        taker = self._reduction(target)
        return taker.keep(taker.batch.carry(giver.kept @ weights, origin, target))
