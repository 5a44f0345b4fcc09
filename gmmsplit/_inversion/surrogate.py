"""A smooth stand-in for critical values that each cost a simulation.

SciPy's `RBFInterpolator` would serve, but importing it takes about as long as the whole of a typical set.
"""

from collections.abc import Callable

import numpy as np

from .._subsets.rule import SimulatedValues
from .._subsets.simulated_projection import SIMULATION_NOISE
from .._types import Array

# Critical values change over about this distance in the unit cube.
_LENGTH = 0.15


class Surrogate:
    """The root of the critical value, as a Gaussian process through the points at which it has been simulated.

    `locate` maps points to coordinates in which the range of interest is about one unit long.
    """

    def __init__(self, simulated: SimulatedValues, locate: Callable[[Array], Array]) -> None:
        self._simulate = simulated.at
        self._locate = locate
        self.low, self.high = np.sqrt([simulated.low, simulated.high])
        self._nodes: list[Array] = []
        self._mean = self.low
        self._weights = np.empty(0)
        self.roots = np.empty(0)

    def __call__(self, points: Array) -> Array:
        return np.clip(self._mean + _matern(self.distances(points)) @ self._weights, self.low, self.high)

    def distances(self, points: Array) -> Array:
        """Return the distance from each point to each one that has been simulated."""
        coordinates = self._locate(points)
        return distances(coordinates, np.reshape(self._nodes, (-1, coordinates.shape[1])))

    def learn(self, points: Array) -> Array:
        """Simulate at the points. Return the error of the earlier prediction at each point where that succeeded."""
        if not len(points):
            return np.empty(0)
        predicted = self(points)
        roots = np.sqrt(self._simulate(points))
        if (usable := np.isfinite(roots)).any():
            self._nodes.extend(self._locate(points[usable]))
            self.roots = np.r_[self.roots, roots[usable]]
            nodes = np.array(self._nodes)
            # The noise variance is kept small, so that the fit follows the simulated values closely and a set agrees
            # with its test.
            covariance = _matern(distances(nodes, nodes)) + (SIMULATION_NOISE / 3) ** 2 * np.eye(len(nodes))
            self._mean = float(self.roots.mean())
            self._weights = np.linalg.solve(covariance, self.roots - self._mean)
        return np.asarray(np.abs(roots - predicted)[usable])


def _matern(distance: Array) -> Array:
    """Return Matern's covariance of order 3/2, which is smooth enough for a descent."""
    return np.asarray((1 + distance / _LENGTH) * np.exp(-distance / _LENGTH))


def distances(first: Array, second: Array) -> Array:
    return np.sqrt(sum(np.subtract.outer(*pair) ** 2 for pair in zip(first.T, second.T, strict=True)))
