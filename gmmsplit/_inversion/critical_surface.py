"""Simulated critical values interpolated from a few points near a set's boundary.

A region takes tens of thousands of points, and a critical value costs as much as a thousand statistics.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.lines import sample_crossings
from .._types import Array
from .evaluator import RuleEvaluator

_LINES, _NODES = 49, 25
_POINTS_IN_ROUND, _MOST_ROUNDS = 4, 24
# In units of the statistic. This is the simulation's own standard error.
_TARGET_ERROR = 0.05
# In the cube, far below any width that matters: the simulation's noise is what ends a scan.
_ANY_WIDTH = 1e-9
# The doubtful points may lie on one line. Distances are then scaled as if they spread this far.
_LEAST_EXTENT = 1e-3
# Critical values do not change over so small a share of the region, and closer nodes would be ill conditioned.
_SAME_NODE = 1e-4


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
    """SciPy's `cdist` takes longer to import than all of these do to compute."""
    return np.sqrt(sum(np.subtract.outer(*pair) ** 2 for pair in zip(first.T, second.T, strict=True)))


def with_interpolated_critical_values(evaluator: RuleEvaluator, dimension: int) -> float:
    """Replace the evaluator's rule by one that interpolates. Returns the largest error at the last points checked."""
    exact = evaluator.rule
    low, high = exact.critical_limits
    evaluator.rule = exact.using(lambda nulls: np.full(len(nulls), low))
    lines, count = (_LINES, _NODES) if dimension == 2 else (1, 3 * _NODES)
    line, position = np.divmod(np.arange(lines * count), count)

    def locate(line: Array, position: Array) -> Array:
        return np.column_stack([line / (_LINES - 1), position])[:, -dimension:]

    samples = sample_crossings(
        lambda *where: evaluator.read(locate(*where)), line, position / (count - 1), _ANY_WIDTH, 0.02
    )
    points = locate(samples.line, samples.position)
    root = samples.value + np.sqrt(low)
    in_doubt = points[root < np.sqrt(high)]
    scale = np.maximum(np.ptp(in_doubt, axis=0), _LEAST_EXTENT) if len(in_doubt) else np.ones(dimension)
    points = points / scale

    nodes, values, errors = np.empty((0, dimension)), np.empty(0), np.empty(0)
    predicted, recent = np.full(len(points), low), [np.inf]
    for _ in range(_MOST_ROUNDS):
        candidates = _near_boundary(samples.line, points, root - np.sqrt(predicted), np.sqrt(high) - root)
        chosen = _most_informative(candidates, nodes, values, errors, dimension * _POINTS_IN_ROUND)
        found = exact.critical_values(evaluator.nulls(np.clip(chosen * scale, 0, 1))) if len(chosen) else np.empty(0)
        chosen, found = chosen[np.isfinite(found)], found[np.isfinite(found)]
        if not len(found):
            break
        surprise = np.abs(found - (_Surface.through(nodes, values)(chosen) if len(nodes) else low))
        nodes, values, errors = np.vstack([nodes, chosen]), np.r_[values, found], np.r_[errors, surprise]
        surface = _Surface.through(nodes, values)
        predicted, recent = surface(points), [recent[-1], float(surprise.max())]
        if max(recent) < _TARGET_ERROR:
            break
    if not len(values):
        evaluator.rule = exact
        return 0.0
    reparam = evaluator.reparam
    evaluator.rule = exact.using(lambda nulls: surface(reparam.locate(np.zeros(len(nulls), dtype=int), nulls) / scale))
    return max(error for error in recent if np.isfinite(error))


def _near_boundary(line: Array, points: Array, margin: Array, room: Array) -> Array:
    """Where the predicted margin changes sign, and its dips that a larger critical value, with `room`, would accept."""
    same_line = np.diff(line) == 0
    crossing = np.flatnonzero(same_line & (margin[:-1] * margin[1:] < 0))
    share = (margin[crossing] / (margin[crossing] - margin[crossing + 1]))[:, None]
    size = np.nan_to_num(np.abs(margin), nan=np.inf)
    nearest = np.r_[True, ~same_line | (size[1:] < size[:-1])] & np.r_[~same_line | (size[:-1] <= size[1:]), True]
    nearest[crossing] = nearest[crossing + 1] = False
    dips = nearest & (size < 0.4) & (room > 0)
    if not crossing.size:  # any piece is then small, and lies where the lines come closest to one
        dips |= size == size.min()
    boundary = (1 - share) * points[crossing] + share * points[crossing + 1]
    # A piece that one line meets and the next does not has its tip somewhere between them.
    counts = np.bincount(line[crossing], minlength=line[-1] + 1)
    spacing = (points[-1] - points[0]) * np.eye(points.shape[1])[0] / max(line[-1], 1)
    tips = [
        boundary[counts[line[crossing]] > counts[np.clip(line[crossing] + side, 0, line[-1])]] + side * step * spacing
        for side in (-1, 1)
        for step in (0.33, 0.67, 1.0)
    ]
    return np.vstack([boundary, points[dips], *tips])


def _most_informative(candidates: Array, nodes: Array, values: Array, errors: Array, count: int) -> Array:
    """Candidates that are far from earlier nodes, where the values change fast or were badly predicted."""
    distance, roughness = np.ones(len(candidates)), np.ones(len(candidates))
    if len(nodes):
        distances = _distances(candidates, nodes)
        nearest = np.argsort(distances, axis=1)[:, :3]
        distance, reach = distances.min(axis=1), np.take_along_axis(distances, nearest, axis=1).max(axis=1)
        roughness = (np.ptp(values[nearest], axis=1) + errors[nearest[:, 0]] + _TARGET_ERROR) / np.sqrt(
            reach + _ANY_WIDTH
        )
    chosen = []
    for _ in range(count):
        best = int(np.argmax(distance * roughness))
        if distance[best] < _SAME_NODE:
            break
        chosen.append(best)
        distance = np.minimum(distance, np.linalg.norm(candidates - candidates[best], axis=1))
    return candidates[chosen]
