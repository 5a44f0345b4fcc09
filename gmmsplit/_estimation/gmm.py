"""Two-step, iterated and continuously updated GMM.

The minimisations start from the model's pool, which is a cache of rough estimates by several objectives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import NumericalError
from .._numerics.linalg import TINY, cholesky, solve_triangular, transpose
from .._numerics.search import EXACT
from .._search.invertible import check_invertible
from .._search.least_squares import SumOfSquares
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.moment_stats import MomentStats
from .._sources.source import WHOLE, Batch
from .._types import Array

# Iterated GMM gives up after this number of updates of its weights.
_MOST_ITERATIONS = 1000
# An estimate has converged if a further step would move it by less than this number of standard errors.
_CONVERGED = 1e-4
# A finite-difference step is at most this share of the bounds' width, so that it stays where the objective is nearly
# quadratic.
_LONGEST_DIFFERENCE = 1e-6
_ADVICE = "The robust tests and confidence sets need no estimate, and still apply."
# Iterated GMM stops when a round moves each parameter by no more than this number of standard errors.
_SETTLED = 1e-7
# The Hessian is a finite difference of gradients, over a step of this number of standard errors.
_CURVATURE_STEP = 1e-5
# Newton's method stops within this number of standard errors of the optimum, because the rest is rounding.
_EXACT = 1e-10
# The Jacobian is singular if the earlier columns leave less than this share of some column's length. Fewer than four
# digits would then be right.
_SINGULAR = 1e-12
# This looser tolerance applies on a bound. An optimum is located only to about this accuracy, so a Jacobian this close
# to losing rank may lose it exactly at the true optimum.
_NEARLY_SINGULAR = 1e-7
# A search without bounds runs in a unit cube whose faces stand for infinity. An estimate this close to a face is
# 100,000 times the data's scale, and is treated as infinite.
_AT_INFINITY = 1e-7


@dataclass(frozen=True)
class Estimate:
    """An estimate of the parameters, with its covariance and its J statistic."""

    source: MomentSource
    """The source whose whole sample gave the estimate. For USSIV, that is the split's testing sample."""
    params: Array
    covariance: Array
    influence: Array
    """A k x p matrix such that, to first order, the estimate's error is `-influence' f` at the true parameters."""
    j_statistic: float | None
    on_bound: Array | None = None
    weighted_at: Array | None = None
    """The point at which the covariance was evaluated for the weights, or None if the weights did not use it."""
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] | None = None
    """An estimator with a variance of its own gives its warnings here, in place of those on the model's covariance."""


class Estimator:
    """The GMM estimators of one model.

    Weights are given by a whitener H, for the objective `n |H f|^2`. A whitener of None means continuous updating.
    """

    def __init__(self, source: MomentSource, anchors: Mapping[str, float] | None = None) -> None:
        """`anchors` are the values at which the first step holds some strong parameters."""
        self.source = source.for_estimation()
        self._held = {source.space.position(name): value for name, value in (anchors or {}).items()}
        self._size = len(source.space)
        self._pool = pool_of(self.source)

    @cached_property
    def _identity(self) -> Array:
        self.source.whole.design.check_can_form()
        return np.eye(self.source.moments)

    def at(self, params: Array) -> MomentStats:
        return self.source.at(params[None]).stats(WHOLE)

    @cached_property
    def one_step(self) -> Array:
        """The estimate with equal weights, which on orthonormal instruments is two-stage least squares."""
        return self._minimize(
            self._pool.equal_weights[0] if self.source.space.bounded else self._identity,
            lambda: self._pool.one_step,
            "one-step",
        )

    @cached_property
    def first_step(self) -> Array:
        """The point at which two-step GMM takes its weights.

        It is the one-step estimate, but with any anchored parameters, such as a factor's mean, held at their values.
        With equal weights, many moments could otherwise pull that mean far from the one moment that determines it.
        """
        if not self._held:
            return self.one_step
        found = self._pool.one_step_holding(self._held)[0]
        if not np.isfinite(found).all():
            raise NumericalError("The one-step objective is undefined at every point tried.")
        return np.asarray(found)

    def two_step(self) -> Estimate:
        def starts() -> Array:
            own = [self.first_step[None, None]] if self._held else []
            return np.concatenate([self._pool.two_step, *own], axis=1)

        check_invertible(self.source)
        whitener = self._whitener(self.first_step)
        return self.report(self._minimize(whitener, starts, "two-step"), self.first_step)

    @cached_property
    def least_s(self) -> float:
        """The minimum of S over all the parameters, or NaN if S is undefined wherever it was tried."""
        points = self._pool.cue[0]
        values = self._map(lambda stats: np.sum(stats.standardized_mean**2, axis=(1, 2)), points)
        return float(np.fmin.reduce(values))

    def iterated(self) -> Estimate:
        params = self.two_step().params
        for _ in range(_MOST_ITERATIONS):
            whitener = self._whitener(params)
            previous = params
            params = self._minimize(whitener, lambda: self._pool.points, "iterated", params)
            estimate = self.report(params, previous)
            errors = np.nan_to_num(np.sqrt(np.diag(estimate.covariance)), nan=0.0)
            if (np.abs(params - previous) <= _SETTLED * np.where(errors > 0, errors, np.abs(params))).all():
                return estimate
        raise NumericalError(f"Iterated GMM did not converge in {_MOST_ITERATIONS} rounds. Try 'cue'. {_ADVICE}")

    def cue(self) -> Estimate:
        check_invertible(self.source)
        params = self._minimize(None, lambda: self._pool.cue, "continuously updated")
        return self.report(params, params)

    def report(self, params: Array, weighted_at: Array | None) -> Estimate:
        """Return the `Estimate` at `params`, with the efficient weights at `weighted_at`, or equal weights if None."""
        stats = self.at(params)
        whitener = self._identity if weighted_at is None else self._whitener(weighted_at)
        j_statistic = stats.n * np.sum((whitener @ stats.mean[0]) ** 2)
        on_bound = (params <= self.source.space.low) | (params >= self.source.space.high)
        try:
            covariance, influence = self._sandwich(stats, whitener, _NEARLY_SINGULAR if on_bound.any() else _SINGULAR)
        except NumericalError:
            if not on_bound.any():
                raise
            # Standard errors would not apply on a bound anyway, so they are NaN and no error is raised.
            covariance, influence = (np.full((rows, self._size), np.nan) for rows in (self._size, len(whitener)))
        return Estimate(self.source, params, covariance, influence, float(j_statistic), on_bound, weighted_at)

    def _sandwich(self, stats: MomentStats, whitener: Array, singular: float) -> tuple[Array, Array]:
        """Return the sandwich covariance and the influence matrix.

        The covariance is `(n D'G^-1 D)^-1` when the weights are evaluated at the estimate itself.
        """
        basis, triangle = np.linalg.qr(whitener @ stats.jacobian[0])
        lengths = np.linalg.norm(triangle, axis=0)
        if not (np.abs(np.diag(triangle)) > singular * lengths).all():
            raise NumericalError(
                f"The Jacobian is singular at the optimum, so the parameters are not identified there. {_ADVICE}"
            )
        return sandwich(stats, whitener.T @ basis, triangle, self.source)

    def _whitener(self, params: Array) -> Array:
        whitener = self.at(params).whiten(self._identity[None])[0]
        if not np.isfinite(whitener).all():
            raise NumericalError(
                f"The moments' covariance is singular at {params}, so GMM has no weights there. Look for an "
                "exact fit, or for instruments that are non-zero in very few rows or clusters."
                + self.source.covariance().singular_hint()
            )
        return whitener

    def _minimize(
        self, whitener: Array | None, starts: Callable[[], Array], name: str, near: Array | None = None
    ) -> Array:
        """Return the parameters that minimise the objective.

        A linear model without bounds has a closed form for fixed weights. Otherwise Newton's method starts from `near`,
        if that is given. If it is not, or does not converge, the best local minimum from the pool's `starts` is used.
        """
        space = self.source.space
        if whitener is not None and not space.bounded:
            stats = self.at(np.zeros(self._size))
            jacobian = whitener @ stats.jacobian[0]
            lengths = np.linalg.norm(jacobian, axis=0) + TINY
            return np.asarray(
                -np.linalg.lstsq(jacobian / lengths, whitener @ stats.mean[0, :, 0], rcond=_SINGULAR / 100)[0] / lengths
            )
        params, finished = (near, False) if near is None else self._newton(whitener, near)
        if not finished:
            params, finished = self._newton(whitener, self._best(whitener, starts(), name))
        if finished:
            assert params is not None
            return params
        raise NumericalError(
            f"The {name} estimator did not converge: its objective is flat, or still falling, at {params}. "
            f"The parameters may be weakly identified, or the bounds too wide. {_ADVICE}"
        )

    def _best(self, whitener: Array | None, starts: Array, name: str) -> Array:
        """Return the best local minimum from the `starts`, and refuse one that is undefined or at infinity."""
        # The pool's estimates are rough, and its weights may differ a little from these, so they are refined.
        if whitener is not None:
            objective = SumOfSquares.of_moments(self.source, whitener[None])
            everything = list(range(self._size))
            starts = objective.fit(starts, np.arange(1), everything, 6, EXACT).starts
        best = starts[0, 0]
        geometry = self.source.guide.geometry
        if not np.isfinite(best).all():
            raise NumericalError(f"The {name} objective is undefined at every point tried.")
        if not self.source.space.bounded:
            assert geometry is not None
            if (np.abs(geometry.whole.locate(best[None]) - 0.5) > 0.5 - _AT_INFINITY).any():
                raise NumericalError(f"The {name} estimator did not converge: it runs off to infinity. {_ADVICE}")
        return np.asarray(best)

    def _map(self, function: Callable[[MomentStats], Array], points: Array) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            return (function(batch.stats(WHOLE)),)

        return self.source.map(read, points)[0]

    def _newton(self, whitener: Array | None, params: Array) -> tuple[Array, bool]:
        """Refine a minimum by Newton steps on the exact gradient, and return it and whether it has converged."""

        def gradient(stats: MomentStats) -> Array:
            if whitener is None:
                return (transpose(stats.whiten(stats.adjusted_jacobian())) @ stats.whiten(stats.mean))[:, :, 0]
            return (transpose(whitener @ stats.jacobian) @ whitener @ stats.mean)[:, :, 0]

        space = self.source.space
        best = params
        least = np.inf
        with np.errstate(all="ignore"):
            for _ in range(12):
                stats = self.at(params)
                slope = gradient(stats)[0]
                free = ~(((params <= space.low) & (slope > 0)) | ((params >= space.high) & (slope < 0)))
                if not free.any():
                    return params, True
                # Steps are measured against the gradient's own sampling noise.
                weights = (
                    stats.as_weights(stats.whiten(stats.jacobian))
                    if whitener is None
                    else whitener.T @ whitener @ stats.jacobian
                )
                weights = weights[:, :, free]
                noise = cholesky(transpose(weights) @ stats.times_covariance(weights) / stats.n)
                distance = np.linalg.norm(solve_triangular(noise, slope[None, free, None]))
                steps = np.zeros((int(free.sum()), len(params)))
                information = cholesky(stats.information(free))
                steps[:, free] = _CURVATURE_STEP * solve_triangular(information, np.eye(len(steps))[None])[0]
                longest = _LONGEST_DIFFERENCE * (space.high - space.low)
                if space.bounded and not (np.abs(steps) <= longest).all():
                    # The Jacobian has nearly lost rank, so a standard error reaches far beyond the range in which the
                    # objective is quadratic.
                    steps = np.diag(longest)[free]
                curvature = (
                    (self._map(gradient, params + steps) - slope) @ steps.T
                    if np.isfinite(steps).all()
                    else np.nan * steps
                )
                convex = np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature + curvature.T)[0] > 0
                shares = np.linalg.solve(curvature.T, steps @ slope) if convex else None
                if shares is not None and whitener is None:
                    # S can have curvature where its Jacobian suggests that it is flat, so the decrease that a Newton
                    # step predicts also measures the distance to the optimum.
                    distance = np.fmin(distance, np.sqrt(stats.n * abs(shares @ steps @ slope)))
                if not distance < least:
                    break
                best = params
                least = float(distance)
                if distance < _EXACT or shares is None:
                    break
                params = np.clip(params - shares @ steps, space.low, space.high)
        return best, least < _CONVERGED


def sandwich(stats: MomentStats, weights: Array, bread: Array, source: MomentSource) -> tuple[Array, Array]:
    """Return the covariance and the influence matrix of an estimate that sets `weights' f` to zero.

    `bread` is the derivative of `weights' f` with respect to the parameters.
    """
    influence = np.linalg.solve(bread, weights.T).T[None]
    covariance = source.covariance().of_estimates(lambda form: stats.covariance_of(influence, form)[0] / stats.n)
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        hint = source.covariance().singular_hint()
        raise NumericalError(f"The estimate has no standard errors: the fit is exact, or overflows.{hint} {_ADVICE}")
    return covariance * source.covariance().variance_factor(len(bread) / source.equations), influence[0]
