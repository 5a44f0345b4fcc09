"""Concentrating out the strong parameters that are neither controls nor part of an index, by Neyman's C(alpha).

In each sample, the strong parameters solve an equal number of "own moments", `A'f = 0`, given the other, "free"
parameters. The "kept moments", `N'f`, are the combinations that the strong parameters do not move: `N'D = 0` for their
unadjusted Jacobian D. What is left is an ordinary `MomentStats` with fewer moments and parameters, so every test
applies to it unchanged.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._design.design import sample_design
from .._design.system import equation_design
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
from .._sources.source import NEEDS_ONE_RESIDUAL, WHOLE, Batch, FirstStep, Role, RowEquation, Series, Source
from .._sources.store import Store
from .._types import Array

# After a descent, the error in the strong parameters adds about this much to the square root of a statistic.
_NOISE = 1e-6
# After a linear solve the error is only rounding, and adds about this much.
_LINEAR_NOISE = 1e-10
# The final descent runs almost to rounding, since its error goes into every statistic.
_DESCENT = Stopping(iterations=100, tolerance=1e-14, first_damping=0.5)
# The way from the model's estimate to a point is covered in this number of strides, with a new fit after each.
_STRIDES = 4
# The fits along the way only provide a start for the next one, so they stop early.
_STRIDE = Stopping(iterations=6, tolerance=1e-2, relative=1e-3, first_damping=0.5)
# A singular value below this counts as zero, in a Jacobian whose columns have unit length. The tolerance is above the
# error of a numerical derivative.
_NO_SLOPE = 1e-7
# The fits of this number of batches are cached, which covers the whole sample and a split's two sides at a few nulls.
_REMEMBERED_BATCHES = 32
# `least_s` takes this number of Gauss-Newton steps.
_STEPS_TO_LEAST_S = 6


@dataclass(frozen=True)
class _Stage:
    """A group of strong parameters that are fitted together.

    They minimise the first-step GMM objective of the moments of those residuals that the mask `residuals` marks.
    """

    parameters: list[int]
    residuals: Array
    is_fixed: bool
    """Whether those residuals hold no other parameters, so that one fit serves every point."""


class _ConcentratedGuide(Guide):
    """The search's guide to the free parameters, which is derived from the guide to all the parameters."""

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
    """The kept moments of `base`, as a function of the parameters that are not among the `strong` positions."""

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
        """Whether the leave-one-out score can be used, which needs the strong parameters at the minimum of S.

        Away from that minimum, the score has zeros at which J is small although S is large.
        """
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

    @property
    def row_equation(self) -> RowEquation | str:
        return self.guide.store.get(RowEquation, self._row_equation)

    def _row_equation(self) -> RowEquation | str:
        base = self.base
        if base.jumps or base.cost.is_fitted:
            return base.row_equation
        if not self._are_anchored:
            return "strong parameters that are linear controls, or have residuals of their own. Leave out strong="
        (stage,) = self._stages
        if np.count_nonzero(~stage.residuals) != 1:
            return NEEDS_ONE_RESIDUAL
        position = int(stage.residuals.argmin())
        design = equation_design(base.samples.design, position)
        points = self.reference(WHOLE, 0)[0]
        everyone = np.arange(self.replications)
        used = self._used(stage, WHOLE, 0)
        jacobian = self._jacobian(points, everyone, WHOLE, 0)[:, used][:, :, stage.parameters]
        moments = base.row_moments(points, everyone)[:, used]
        influence = -inverse(transpose(jacobian) @ jacobian) @ transpose(jacobian) @ moments / design.n
        first_step = FirstStep(stage.parameters, points[:, stage.parameters], influence)
        whole = sample_design(design, np.arange(design.n))
        return RowEquation(base.residuals, design, whole, self.guide.store, position, first_step)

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
        """The model's one-step estimate. Every fit starts there, so that none depends on what was asked before."""
        # A linear solve gives the same answer from any start, so the search for an estimate is skipped.
        if self._is_linear and self.base.space.bounded:
            return np.tile(self.base.guide.safe_point, (self.replications, 1))
        estimate = pool_of(self.base).one_step[:, 0]
        return np.where(np.isfinite(estimate), estimate, self.base.guide.safe_point)

    def _jacobian(self, points: Array, replication: Array | None, role: Role, split: int) -> Array:
        return self.base.map(lambda batch: (batch.stats(role).jacobian,), points, replication, split)[0]

    @cached_property
    def _stages(self) -> list[_Stage]:
        """The groups of strong parameters, in the order in which they are fitted.

        The first group is identified by residuals that contain no other parameters. The second group is the rest.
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
        """Return a mask of the moments that belong to a stage's residuals."""
        return np.asarray(stage.residuals[self.base.sample(role, split).design.residual_of_moment])

    def own_moments(self, jacobian: Array, role: Role, split: int) -> Array:
        """Return A, the weights of the own moments, from the Jacobian in all the parameters.

        The instruments are orthonormal, so these are the weights of 2SLS.
        """
        own = np.concatenate(
            [jacobian[:, :, each.parameters] * self._used(each, role, split)[:, None] for each in self._stages], 2
        )
        return np.asarray(own / np.linalg.norm(own, axis=1, keepdims=True))

    def reference(self, role: Role, split: int) -> tuple[Array, Array]:
        """Return each replication's starting point, and an orthonormal basis of the moments there.

        The parameters of any fixed stage are already fitted. The first columns of the basis span the own moments.
        """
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
            # The cache is replaced and never changed in place, since threads share it.
            self._recent = dict([*self._recent.items(), (key, full)][-_REMEMBERED_BATCHES:])
        return full

    def _fitted(self, stage: _Stage, full: Array, replication: Array, split: int, role: Role) -> Array:
        """Return the points `full`, which hold all the parameters, with those of one stage fitted."""
        base = self.base
        pool = pool_of(self.base)
        own = stage.parameters
        is_linear = set(own) <= set(base.guide.linear_parameters)
        weights = np.diag(1.0 * self._used(stage, role, split))[None]
        # The weights are rescaled, because a descent's tolerances suit an objective on the scale of a statistic.
        weights = weights if is_linear else pool.equal_weights[:, :1, :1] * weights
        criterion = SumOfSquares.of_moments(base.in_fixed_basis(), weights, role, split)
        if is_linear:
            return criterion.solve_linear(full, replication, own)[0]
        scale = pool.axis(own, np.inf).step_scale
        origin = self._start[replication]

        def descend(points: Array, starts: Array, stopping: Stopping) -> Descent:
            landscape = replace(criterion.landscape(points, replication, own), scale=scale)
            return Descent(landscape, np.arange(len(points)), starts, Limits(), stopping).run()

        # From a distant start, a descent can reach either of two local minima by chance. So the minimum that holds the
        # estimate is followed to the point in strides, each of which starts by extrapolating the last two.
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
        """Move the strong parameters from the solution of their own moments towards the minimum of S.

        The number of Gauss-Newton steps is fixed, so the result is continuous. The Gauss-Newton Hessian is too small
        where S is large for the covariance's degrees of freedom, and full steps would leap between local minima there.
        So each step is divided by 1 + S / dof.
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
        # The QR factorisation starts from a basis that nearly fits already, so that the signs of its Householder
        # reflections do not flip between neighbouring points.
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
        """The matrix `(A'D)^-1 A'`. The error in the strong parameters' estimate is minus this times the moments."""
        # As a free parameter moves, the strong ones follow; its derivative is taken along that path.
        self._paths = np.zeros((len(points), jacobian.shape[2], len(source.free)))
        self._paths[:, source.free] = np.eye(len(source.free))
        self._paths[:, source.strong] = -self._influence @ jacobian[:, :, source.free]
        is_defined = np.isfinite(self._paths).all(axis=(1, 2), keepdims=True)
        self.kept = np.where(is_defined, source.kept_moments(self._strong_jacobian, *self._where), np.nan)

    def stats(self, order: list[int] | None, free_paths: Array | None = None) -> MomentStats:
        """Return the statistics of the kept moments, with derivatives by the free parameters or along `free_paths`."""
        source = self._source
        kept = self.kept
        influence = self._influence
        paths = self._paths if free_paths is None else self._paths @ free_paths
        full = self._full
        where = self._where

        @cache
        def turning() -> Array:
            """Return the derivatives of N', which carry the strong parameters' estimation error into the Jacobian."""
            return np.asarray(
                -transpose(kept)[:, None] @ source.jacobian_changes(full, paths, *where) @ influence[:, None]
            )

        return self.batch.along(where[2], paths, order).reduce(kept, None if source.base.residuals.linear else turning)

    def keep(self, weights: Array) -> Array:
        """Return weights on all the moments as weights on those kept, after adding the own moments that this needs."""
        own = transpose(self._influence) @ (transpose(self._strong_jacobian) @ weights)
        return np.asarray(transpose(self.kept) @ (weights - own))


class _ConcentratedBatch(Batch):
    """A batch of the kept moments, in which the strong parameters are fitted separately in each sample."""

    def __init__(self, source: ConcentratedSource, points: Array, replication: Array | None, split: int) -> None:
        super().__init__(points, replication, split, source.base.residuals.linear)
        self._source = source
        replication = self.replication
        self._reduction = cache(lambda role: _Reduction(source, points, replication, split, role))

    def along(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        return self._reduction(role).stats(order, paths)

    @cached_property
    def _at_least_s(self) -> Batch:
        """The batch of all the moments, with the strong parameters moved towards the minimum of S."""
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
        """The statistics with the strong parameters at the minimum of S.

        They keep the moments that are orthogonal to the strong parameters' adjusted Jacobian, which hold all of S
        there.
        """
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
