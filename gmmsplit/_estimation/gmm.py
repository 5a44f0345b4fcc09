"""Two-step, iterated and continuously updated GMM."""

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

_MOST_ITERATIONS = 1000
# In standard errors: how far a further step may promise to move an estimate that counts as converged.
_CONVERGED = 1e-4
# As a share of the bounds' width.
_LONGEST_DIFFERENCE = 1e-6
_ADVICE = "The robust tests and confidence sets need no estimate, and still apply."
# Also in standard errors: a move that ends the iteration, a step for a difference of gradients, and rounding.
_SETTLED = 1e-7
_CURVATURE_STEP = 1e-5
_EXACT = 1e-10
# A Jacobian's column with less than this share of its own leaves fewer than four digits.
_SINGULAR = 1e-12
# An optimum is located to about this, so a Jacobian this close to losing rank may do so exactly there.
_NEARLY_SINGULAR = 1e-7
# This close to a face of the cube, which stands for infinity, an estimate is 100,000 times the data's scale.
_AT_INFINITY = 1e-7


@dataclass(frozen=True)
class Estimate:
    source: MomentSource
    """Its whole sample is the one that was used."""
    params: Array
    covariance: Array
    influence: Array
    """k x p. To first order, the estimate's error is `-influence' f` at the truth."""
    j_statistic: float | None
    on_bound: Array | None = None
    weighted_at: Array | None = None
    """If its weights came from the estimated covariance: the point at which that was taken."""


class Estimator:
    """Weights are given by a whitener H, for the objective `n |H f|^2`; None means continuous updating."""

    def __init__(self, source: MomentSource, anchors: Mapping[str, float] | None = None) -> None:
        """`anchors` are the values at which the first step holds some strong parameters."""
        self.source = source.for_estimation()
        self._held = {source.space.position(name): value for name, value in (anchors or {}).items()}
        self._size = len(source.space)
        self._pool = pool_of(self.source)
        self._identity = np.eye(source.moments)

    def at(self, params: Array) -> MomentStats:
        return self.source.at(params[None]).stats(WHOLE)

    @cached_property
    def one_step(self) -> Array:
        """With orthonormal instruments, equal weights give two-stage least squares."""
        return self._minimize(
            self._pool.equal_weights[0] if self.source.space.bounded else self._identity,
            lambda: self._pool.one_step,
            "one-step",
        )

    @cached_property
    def first_step(self) -> Array:
        """The point at which two-step GMM takes its weights.

        With equal weights, many moments could pull a factor's mean far from the one moment that determines it.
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
        """Without a point for the weights, they are equal."""
        stats = self.at(params)
        whitener = self._identity if weighted_at is None else self._whitener(weighted_at)
        j_statistic = stats.n * np.sum((whitener @ stats.mean[0]) ** 2)
        on_bound = (params <= self.source.space.low) | (params >= self.source.space.high)
        try:
            covariance, influence = self._sandwich(stats, whitener, _NEARLY_SINGULAR if on_bound.any() else _SINGULAR)
        except NumericalError:
            if not on_bound.any():
                raise
            # On a bound they would not apply anyway.
            covariance, influence = (np.full((rows, self._size), np.nan) for rows in (self._size, len(whitener)))
        return Estimate(self.source, params, covariance, influence, float(j_statistic), on_bound, weighted_at)

    def _sandwich(self, stats: MomentStats, whitener: Array, singular: float) -> tuple[Array, Array]:
        """The sandwich, which is `(n D'G^-1 D)^-1` when the weights are those of the estimate itself."""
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
        """The best minimum from the pool's `starts`, unless there is one `near` a given point."""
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
        if whitener is not None:  # the pool's fits are rough, and its weights may differ a little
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
        """Finish with Newton steps on the exact gradient, and say whether that is then zero."""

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
                    # The Jacobian has nearly lost rank, and a standard error reaches far beyond the quadratic part.
                    steps = np.diag(longest)[free]
                curvature = (
                    (self._map(gradient, params + steps) - slope) @ steps.T
                    if np.isfinite(steps).all()
                    else np.nan * steps
                )
                convex = np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature + curvature.T)[0] > 0
                shares = np.linalg.solve(curvature.T, steps @ slope) if convex else None
                if shares is not None and whitener is None:
                    # S can curve where its Jacobian says that it is flat, so the gain that Newton promises counts too.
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
    """The covariance and influence of an estimate that sets `weights' f` to zero, whose derivative is `bread`."""
    influence = np.linalg.solve(bread, weights.T).T[None]
    covariance = source.covariance().of_estimates(lambda form: stats.covariance_of(influence, form)[0] / stats.n)
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        hint = source.covariance().singular_hint()
        raise NumericalError(f"The estimate has no standard errors: the fit is exact, or overflows.{hint} {_ADVICE}")
    return covariance * source.covariance().variance_factor(len(bread) / source.equations), influence[0]
