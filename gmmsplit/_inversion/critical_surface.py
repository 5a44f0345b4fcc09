"""Simulated critical values interpolated from a few points near a set's boundary.

A region takes tens of thousands of points, and a critical value costs as much as a thousand statistics.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.lines import sample_crossings
from .._types import Array
from .oracle import Oracle

_LINES, _NODES = 49, 25
_POINTS_IN_ROUND, _MOST_ROUNDS = 6, 12
# In units of the statistic. The simulation's own standard error is about twice this.
_TARGET_ERROR = 0.03


@dataclass(frozen=True)
class _Surface:
    """Interpolation by a linear radial basis, which cannot overshoot far."""

    nodes: Array
    weights: Array
    limits: tuple[float, float]

    @classmethod
    def through(cls, nodes: Array, values: Array) -> "_Surface":
        system = np.ones((len(nodes) + 1, len(nodes) + 1))
        system[:-1, :-1], system[-1, -1] = _distances(nodes, nodes), 0
        return cls(nodes, np.linalg.lstsq(system, np.r_[values, 0])[0], (values.min(), values.max()))

    def __call__(self, points: Array) -> Array:
        return np.clip(_distances(points, self.nodes) @ self.weights[:-1] + self.weights[-1], *self.limits)


def _distances(first: Array, second: Array) -> Array:
    from scipy.spatial.distance import cdist

    return np.asarray(cdist(first, second))


def with_interpolated_critical_values(oracle: Oracle, dimension: int) -> float:
    """Replace the oracle's rule by one that interpolates. Returns the largest error at the last points checked."""
    exact = oracle.rule
    low, high = exact.critical_limits
    oracle.rule = exact.using(lambda nulls: np.full(len(nulls), low))
    lines, count = (_LINES, _NODES) if dimension == 2 else (1, 3 * _NODES)
    line, position = np.divmod(np.arange(lines * count), count)

    def locate(line: Array, position: Array) -> Array:
        return np.column_stack([line / (_LINES - 1), position])[:, -dimension:]

    samples = sample_crossings(lambda *where: oracle.read(locate(*where)), line, position / (count - 1), 1e-9, 0.02)
    points = locate(samples.line, samples.position)
    statistic = np.nan_to_num((samples.value + np.sqrt(low)) ** 2, nan=np.inf)
    near = (statistic > 0.7 * low) & (statistic < high)
    if not near.any():  # no line meets the boundary, so any piece is small, and lies at the least statistic
        near = statistic == statistic.min()
    points, statistic = points[near], statistic[near]
    scale = np.maximum(np.ptp(points, axis=0), 1e-3)

    nodes, values, errors = np.empty((0, dimension)), np.empty(0), np.empty(0)
    predicted, worst = np.full(len(points), low), 0.0
    for _ in range(_MOST_ROUNDS):
        chosen = _most_informative(
            points / scale, np.abs(statistic - predicted), nodes, errors, dimension * _POINTS_IN_ROUND
        )
        found = exact.critical_values(oracle.nulls(points[chosen])) if chosen.size else np.empty(0)
        chosen, found = chosen[np.isfinite(found)], found[np.isfinite(found)]
        if not len(found):
            break
        surprise = np.abs(found - predicted[chosen])
        nodes, values, errors = (
            np.vstack([nodes, points[chosen] / scale]),
            np.r_[values, found],
            np.r_[errors, surprise],
        )
        surface = _Surface.through(nodes, values)
        predicted, worst = surface(points / scale), float(surprise.max())
        if worst < _TARGET_ERROR:
            break
    if len(values):
        chart = oracle.chart
        oracle.rule = exact.using(lambda nulls: surface(chart.locate(np.zeros(len(nulls), dtype=int), nulls) / scale))
    else:
        oracle.rule = exact
    return worst


def _most_informative(points: Array, margin: Array, nodes: Array, errors: Array, count: int) -> Array:
    """Points close to the boundary, far from earlier nodes, and beside those that were badly predicted."""
    distance, roughness = np.ones(len(points)), np.ones(len(points))
    if len(nodes):
        distances = _distances(points, nodes)
        distance, roughness = distances.min(axis=1), errors[distances.argmin(axis=1)] + _TARGET_ERROR
    chosen = []
    for _ in range(count):
        best = int(np.argmax(distance * roughness / (1 + margin**2 * 4)))
        if distance[best] == 0:
            break
        chosen.append(best)
        distance = np.minimum(distance, np.linalg.norm(points - points[best], axis=1))
    return np.array(chosen, dtype=int)
