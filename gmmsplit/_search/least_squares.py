"""Least-squares fits, which give starting points near the local minima of a statistic.

A statistic divides the moments by their own standard deviation, so it is flat away from a tight fit, and a descent on
it gets nowhere. A sum of squares with fixed weights keeps falling all the way to that fit. It also has exact
derivatives, and the parameters that enter linearly have a closed form.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._moments.residuals import for_replications
from .._numerics.descent import Landscape, Stopping
from .._numerics.linalg import TINY, squared_norm, transpose
from .._numerics.search import Minima, descend
from .._numerics.steps import Limits, Quadratics
from .._sources.source import WHOLE, Batch, Role, Source
from .._types import Array

# A fit only has to come near its local minimum, which it has once a step gains under a thousandth of the sum of
# squares.
_FIT = Stopping(iterations=30, tolerance=1e-6, relative=3e-4, first_damping=1.0)
# This ridge keeps the normal equations solvable when two linear parameters move the residuals alike.
_RIDGE = 1e-12
# Draws crowd towards zero down to this share of the bounds' width, since wide bounds are rarely centred on the truth.
_FINEST_SCALE = 1e-4


@dataclass(frozen=True)
class SumOfSquares:
    """A least-squares criterion, given by two functions that each take points and their replications."""

    source: Source
    models: Callable[[Array, Array], Quadratics]
    """A function that returns the sum's quadratic models, with derivatives for all the parameters."""
    terms: Callable[[Array, Array], Iterable[Array]]
    """A function that returns the terms that are squared, in blocks of shape points x terms."""

    @classmethod
    def of_moments(cls, source: Source, whitener: Array, role: Role = WHOLE, split: int = 0) -> "SumOfSquares":
        """Return the criterion `n |whitener f|^2`, with a whitener for each replication."""

        def moments(points: Array, replication: Array, with_jacobian: bool) -> Array:
            def read(batch: Batch) -> tuple[Array, ...]:
                stats = batch.stats(role)
                return (
                    np.sqrt(stats.n)
                    * (np.concatenate([stats.mean, stats.jacobian], axis=2) if with_jacobian else stats.mean),
                )

            return np.asarray(for_replications(whitener, replication) @ source.map(read, points, replication, split)[0])

        def models(points: Array, replication: Array) -> Quadratics:
            both = moments(points, replication, True)
            return Quadratics.of(both[:, :, 0], transpose(both[:, :, 1:]))

        return cls(source, models, lambda points, replication: [moments(points, replication, False)[:, :, 0]])

    def landscape(self, origins: Array, replication: Array, free: list[int], exact: bool = True) -> Landscape:
        """Return the criterion as a function of the `free` parameters, with each problem's others as in `origins`."""
        low = self.source.space.low[free]
        high = self.source.space.high[free]

        def where(problem: Array, values: Array) -> tuple[Array, Array]:
            points = origins[problem]
            points[:, free] = values
            return points, replication[problem]

        return Landscape(
            lambda *variables: (np.vstack(list(self.terms(*where(*variables)))),),
            low,
            high,
            lambda values: np.minimum(high - low, 4 * np.abs(values) + (high - low) / 20),
            (lambda *variables: self.models(*where(*variables)).along(free)) if exact else None,
        )

    @property
    def _has_cheap_models(self) -> bool:
        """Whether the exact `models` should be used in place of finite differences.

        If the user's function has to be called, its Jacobian costs more than twice as many calls as differences in the
        free parameters do.
        """
        return not (self.source.cost.calls_function and self.source.space.bounded)

    def solve_linear(self, points: Array, replication: Array, free: list[int]) -> tuple[Array, Array]:
        """Solve for the `free` parameters that enter linearly. Return the new points and their sums of squares."""
        space = self.source.space
        linear = [j for j in free if j in self.source.guide.linear_parameters]
        with np.errstate(all="ignore"):
            if not linear:
                return points, np.concatenate([squared_norm(piece) for piece in self.terms(points, replication)])
            # In linear parameters a finite difference is exact for any step, and a long step loses least to rounding.
            landscape = self.landscape(points, replication, linear, self._has_cheap_models)
            values = points[:, linear]
            models = landscape.models(np.arange(len(points)), values, landscape.scale(values) / 10)
            size = np.sqrt(np.einsum("nmii->ni", models.hessian)) + TINY**0.25
            system = np.nan_to_num(models.hessian[:, 0] / size[:, :, None] / size[:, None], posinf=0, neginf=0)
            steps = np.linalg.solve(system + _RIDGE * np.eye(len(linear)), (models.gradient[:, 0] / size)[:, :, None])
            solved = points.copy()
            solved[:, linear] = np.clip(values - steps[:, :, 0] / size, space.low[linear], space.high[linear])
            return solved, np.maximum(models.predict(solved[:, linear] - values)[:, 0], 0)

    def fit(self, starts: Array, replication: Array, free: list[int], wanted: int, stopping: Stopping = _FIT) -> Minima:
        """Return the `wanted` best distinct fits from the starts (problems x any x p), moving only what is `free`."""
        count, each, size = starts.shape
        points, squares = self.solve_linear(starts.reshape(-1, size), np.repeat(replication, each), free)
        found = Minima.sorted(points.reshape(starts.shape), Limits().excess(squares.reshape(count, each, 1)))
        if not self.source.space.bounded:
            return Minima(found.points[:, :1], found.excess[:, :1])
        landscape = self.landscape(found.points[:, 0], replication, free, self._has_cheap_models)
        chosen = Minima(found.points[:, :, free], found.excess).distinct(landscape, wanted, 0.1)
        fits = descend(landscape, chosen.starts, Limits(), stopping).distinct(landscape, wanted, 0.01)
        points = np.repeat(found.points[:, :1], fits.excess.shape[1], axis=1)
        points[:, :, free] = fits.points
        return Minima(points, fits.excess)


def draws(source: Source, count: int, seed: int = 0) -> Array:
    """Return points all over the box, and at every scale around zero. Parameters that need no scan get a safe value."""
    space = source.space
    rng = np.random.default_rng(seed)
    width = space.high - space.low
    anchor = np.clip(0, space.low, space.high)
    finest = np.where(anchor == 0, _FINEST_SCALE * width, np.minimum(np.abs(anchor), width))
    start = np.arcsinh((space.low - anchor) / finest)
    stop = np.arcsinh((space.high - anchor) / finest)
    shares = rng.random((count, len(space)))
    even = space.low + shares * width
    logarithmic = anchor + finest * np.sinh(start + shares * (stop - start))
    # Each parameter is drawn either uniformly or on a logarithmic scale. Some draws are uniform in every parameter,
    # some in none, and most in a few.
    points = np.where(rng.random(shares.shape) < 2 * rng.random((count, 1)) - 0.5, even, logarithmic)
    linear = [*source.guide.linear_parameters, *source.guide.settled_parameters]
    points[:, linear] = source.guide.safe_point[linear]
    return np.clip(points, space.low, space.high)
