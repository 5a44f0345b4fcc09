"""Two-step, iterated and continuously updated GMM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._distributions.calibration import LARGE_SAMPLE, Calibration
from .._errors import NumericalError
from .._numerics.descent import Goal
from .._numerics.linalg import TINY, cholesky, gram, solve_triangular, transpose
from .._numerics.search import Effort, search
from .._summaries.moment_stats import MomentStats
from .._summaries.reparametrization import FAR_NUISANCE
from .._summaries.source import WHOLE, Batch, Source
from .._types import Array

_ONE = np.zeros(1, dtype=int)
_MOST_ITERATIONS = 1000
# In standard errors: how far a further step may promise to move an estimate that counts as converged.
_CONVERGED = 1e-4
_ADVICE = "The robust tests and confidence sets need no estimate, and still apply."
# Also in standard errors: a move that ends the iteration, a step for a difference of gradients, and rounding.
_SETTLED, _CURVATURE_STEP, _EXACT = 1e-7, 1e-5, 1e-10
# A Jacobian's column with less than this share of its own leaves fewer than four digits.
_SINGULAR = 1e-12
# This close to a face of the cube, which stands for infinity, an estimate is 100,000 times the data's scale.
_AT_INFINITY = 1e-7


@dataclass(frozen=True)
class Estimate:
    params: Array
    covariance: Array
    j_statistic: float | None
    on_bound: Array | None = None
    calibration: Calibration = LARGE_SAMPLE
    efficient: bool = False
    """Whether its weights came from the estimated covariance."""


class Estimator:
    """Weights are given by a whitener H, for the objective `n |H f|^2`; None means continuous updating."""

    def __init__(self, source: Source) -> None:
        self.source = source.for_estimation()
        self._size = len(source.space)
        self._identity = np.eye(source.moments)

    def at(self, params: Array) -> MomentStats:
        return self.source.at(params[None], _ONE, 0).stats(WHOLE)

    @cached_property
    def one_step(self) -> Array:
        """With orthonormal instruments, equal weights give two-stage least squares."""
        return self._minimize(self._identity, [], "one-step")

    def two_step(self) -> Estimate:
        self.source.check_inverse()
        whitener = self._whitener(self.one_step)
        return self.report(self._minimize(whitener, [self.one_step], "two-step"), whitener)

    def iterated(self) -> Estimate:
        params = self.two_step().params
        for _ in range(_MOST_ITERATIONS):
            whitener = self._whitener(params)
            previous, params = params, self._minimize(whitener, [params], "iterated", globally=False)
            estimate = self.report(params, whitener)
            if (np.abs(params - previous) <= _SETTLED * np.sqrt(np.diag(estimate.covariance))).all():
                return estimate
        raise NumericalError(f"Iterated GMM did not converge in {_MOST_ITERATIONS} rounds. Try 'cue'. {_ADVICE}")

    def cue(self) -> Estimate:
        self.source.check_inverse()
        try:
            starts = [self.one_step, self.two_step().params]
        except NumericalError:
            starts = []  # they are only starting points, and the search has others
        params = self._minimize(None, starts, "continuously updated")
        return self.report(params, self._whitener(params))

    def report(self, params: Array, whitener: Array) -> Estimate:
        stats = self.at(params)
        j_statistic = stats.n * np.sum((whitener @ stats.mean[0]) ** 2)
        on_bound = (params <= self.source.space.low) | (params >= self.source.space.high)
        covariance, calibration = self.covariance(stats, whitener), self.source.covariance().calibration
        return Estimate(params, covariance, float(j_statistic), on_bound, calibration, efficient=True)

    def covariance(self, stats: MomentStats, whitener: Array) -> Array:
        """The sandwich, which is `(n D'G^-1 D)^-1` when the weights are those of the estimate itself."""
        basis, triangle = np.linalg.qr(whitener @ stats.jacobian[0])
        lengths = np.linalg.norm(triangle, axis=0)
        if not (np.abs(np.diag(triangle)) > _SINGULAR * lengths).all():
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
            )
        return whitener

    def _minimize(self, whitener: Array | None, starts: list[Array], name: str, globally: bool = True) -> Array:
        space = self.source.space
        if whitener is not None and not space.bounded:
            stats = self.at(np.zeros(self._size))
            jacobian = whitener @ stats.jacobian[0]
            lengths = np.linalg.norm(jacobian, axis=0) + TINY
            return np.asarray(
                -np.linalg.lstsq(jacobian / lengths, whitener @ stats.mean[0, :, 0], rcond=_SINGULAR / 100)[0] / lengths
            )
        params, finished = starts[0] if starts else np.empty(0), False
        for wide in (True,) if globally else (False, True):
            params, finished = self._newton(whitener, self._search(whitener, starts, name) if wide else params)
            if finished:
                return params
        raise NumericalError(
            f"The {name} estimator did not converge: its objective is flat, or still falling, at {params}. "
            f"The parameters may be weakly identified, or the bounds too wide. {_ADVICE}"
        )

    def _search(self, whitener: Array | None, starts: list[Array], name: str) -> Array:
        size = self._size
        reparam = self.source.reparametrize(list(range(size)), np.zeros((1, size)), _ONE, FAR_NUISANCE)
        if whitener is self._identity:
            # The search's tolerances suit a statistic, so give the objective about that scale.
            whitener = whitener / (np.nanmin(self._map(MomentStats.moment_scale, self.source.space.probes())) + TINY)

        def residuals(stats: MomentStats) -> Array:
            return (stats.standardized_mean if whitener is None else np.sqrt(stats.n) * whitener @ stats.mean)[:, :, 0]

        hints = np.array([self.source.safe_point, *starts])
        hints = np.vstack([np.full((1, size), 0.5), reparam.locate(np.zeros(len(hints), dtype=int), hints)])
        effort = Effort(257 if size == 1 else 81, max(2, 64 // size**2), max(2, 48 // size**2), 6)
        minima = search(
            lambda problem, x: (self._map(residuals, reparam.place(problem, x)),), hints[None], Goal(), effort
        )
        best = minima.points[:, 0]
        if not np.isfinite(minima.merit[0, 0]):
            raise NumericalError(f"The {name} objective is undefined at every point tried.")
        if not self.source.space.bounded and (np.abs(best - 0.5) > 0.5 - _AT_INFINITY).any():
            raise NumericalError(f"The {name} estimator did not converge: it runs off to infinity. {_ADVICE}")
        return reparam.place(_ONE, best)[0]

    def _map(self, function: Callable[[MomentStats], Array], points: Array) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            return (function(batch.stats(WHOLE)),)

        return self.source.map(read, points, np.zeros(len(points), dtype=int))[0]

    def _newton(self, whitener: Array | None, params: Array) -> tuple[Array, bool]:
        """Finish with Newton steps on the exact gradient, and say whether that is then zero."""

        def gradient(stats: MomentStats) -> Array:
            if whitener is None:
                return (transpose(stats.whiten(stats.adjusted_jacobian())) @ stats.whiten(stats.mean))[:, :, 0]
            return (transpose(whitener @ stats.jacobian) @ whitener @ stats.mean)[:, :, 0]

        space, best, least = self.source.space, params, np.inf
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
                if not distance < least:
                    break
                best, least = params, float(distance)
                steps = np.zeros((int(free.sum()), len(params)))
                information = cholesky(stats.n * gram(stats.whiten(stats.jacobian[:, :, free])))
                steps[:, free] = _CURVATURE_STEP * solve_triangular(information, np.eye(len(steps))[None])[0]
                if distance < _EXACT or not np.isfinite(steps).all():
                    break
                curvature = (self._map(gradient, params + steps) - slope) @ steps.T
                if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature + curvature.T)[0] <= 0:
                    break
                params = np.clip(params - np.linalg.solve(curvature.T, steps @ slope) @ steps, space.low, space.high)
        return best, least < _CONVERGED


def sandwich(stats: MomentStats, weights: Array, bread: Array, source: Source) -> Array:
    """The covariance of an estimate that sets `weights' f` to zero, whose derivative is `bread`."""
    influence = np.linalg.solve(bread, weights.T).T[None]
    covariance = (transpose(influence) @ stats.times_covariance(influence))[0] / stats.n
    if not (np.isfinite(covariance).all() and (np.diag(covariance) > 0).all()):
        raise NumericalError(f"The estimate has no standard errors: the fit is exact, or overflows. {_ADVICE}")
    return np.asarray(covariance * source.covariance().variance_factor(len(bread) / source.equations))
