"""A search problem about one tested value, in which that value is a variable like the nuisance parameters.

The *axis* is the range of the tested value, in the optimiser's units, and a *position* is a point on it. The *excess*
is negative at the points that the test accepts, which are called *feasible*. A *piece* is one interval of the
confidence set.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.descent import Descent, Landscape, Stopping
from .._numerics.steps import Quadratics
from .._search.effort import Budget
from .._search.problem import Problem
from .._search.slices import Slices
from .._search.solution import Solution
from .._search.solver import solve
from .._sources.reparametrization import Reparametrization
from .._types import Array


class AxisProblem:
    """A problem whose variables are the null's position on the axis, and then those that the null leaves free."""

    def __init__(self, problem: Problem, axis: Reparametrization) -> None:
        self.problem = problem
        self.axis = axis
        self.dimension = len(problem.restriction.free)
        self.tolerance = max(problem.noise, 3 * problem.effort.end.tolerance)
        """The largest excess that counts as zero."""
        self.resolution = max(self.tolerance, problem.roughness)
        """The least distance of an excess from zero that is evidence of another piece, or of a gap between pieces."""
        inner = problem.landscape(self.slices(axis.from_cube(np.full((1, 1), 0.5))[:, 0]))
        order = [*problem.restriction.tested, *problem.restriction.free]

        def scores(_: Array, variables: Array) -> tuple[Array, ...]:
            slices = self.slices(variables[:, 0])
            return slices.evaluate(problem.scores, slices.everyone, variables[:, 1:])

        def exact(index: Array, variables: Array) -> Quadratics:
            assert problem.exact is not None
            return problem.exact(variables[:, np.argsort(order)], 0 * index).along(order)

        low, high = (np.r_[outer, own] for outer, own in zip(axis.bounds, (inner.low, inner.high), strict=True))
        self.landscape = Landscape(
            scores,
            low,
            high,
            lambda variables: np.hstack([axis.step_scale(variables[:, :1]), inner.scale(variables[:, 1:])]),
            exact if inner.exact else None,
            inner.noise,
            inner.roughness,
        )

    def nulls(self, positions: Array) -> Array:
        return self.axis.values(positions[:, None])

    def slices(self, positions: Array) -> Slices:
        return self.problem.slices(self.nulls(positions))

    def positions(self, points: Array) -> Array:
        """Return the position of the null that each point satisfies."""
        with np.errstate(all="ignore"):
            return self.axis.variables(self.problem.restriction.nulls(points))[:, 0]

    def variables(self, positions: Array, points: Array) -> Array:
        """Return the variables that give the free parameters their values in the points, at these positions."""
        return np.column_stack([positions, self.slices(positions).locate(points[:, None])[:, 0]])

    def points(self, variables: Array) -> Array:
        """Return the points in all the parameters for rows of variables."""
        return self.slices(variables[:, 0]).all_points(variables[:, None, 1:])[:, 0]

    def solve(
        self,
        positions: Array,
        budget: Budget,
        hints: Array | None,
        stop_below: float,
        seed: int = 0,
        fit_from: Array | None = None,
    ) -> Solution:
        """Search under the null at each position, which is held fixed."""
        return solve(self.problem, self.nulls(positions), budget, hints, stop_below, seed, fit_from)

    def descent(
        self, starts: Array, stopping: Stopping, low: Array | float, high: Array | float, direction: Array | None = None
    ) -> Descent:
        """Return a descent from each start, whose position is free to move between `low` and `high`."""
        lows = np.tile(self.landscape.low, (len(starts), 1))
        highs = np.tile(self.landscape.high, (len(starts), 1))
        lows[:, 0] = np.maximum(low, lows[:, 0])
        highs[:, 0] = np.minimum(high, highs[:, 0])
        box = (lows, highs)
        return Descent(self.landscape, np.arange(len(starts)), starts, self.problem.limits, stopping, box, direction)

    def extend(
        self,
        starts: Array,
        directions: Array,
        low: Array | float = -np.inf,
        high: Array | float = np.inf,
        watch: Callable[[Array, Array, Array], None] | None = None,
    ) -> Descent:
        """Move each start's position as far in its direction, -1 or 1, as the point can stay feasible."""
        stopping = self.problem.effort.end
        stopping = replace(stopping, tolerance=max(stopping.tolerance, self.problem.noise / 10))
        return self.descent(starts, stopping, low, high, directions).run(watch=watch)
