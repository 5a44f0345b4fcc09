"""A joint test whose simulated critical values are interpolated from a few points near its set's boundary.

A region takes tens of thousands of points, and a critical value costs as much as a thousand statistics. A *node* of the
interpolation is a point at which the critical value has been simulated. The *excess* is the root of the statistic less
that of the critical value.
"""

import numpy as np

from .._numerics.lines import sample_crossings
from .._types import Array
from .evaluator import RuleEvaluator
from .surrogate import Surrogate, distances

# The first scan of a region, which uses the lowest possible critical value, runs along this number of lines.
_LINES = 49
# Each of those lines begins with this number of points. The single line of a set has three times as many.
_NODES = 25
# Each round simulates this number of critical values for each tested parameter.
_POINTS_IN_ROUND = 4
# The interpolation is used as it is after this number of rounds, which limits the cost.
_MOST_ROUNDS = 24
# The rounds end when the root of the critical value is predicted this well, which is the simulation's own standard
# error.
_TARGET_ERROR = 0.01
# The simulation's noise is what ends the first scan, so its tolerance in the cube can be far below any width that
# matters.
_ANY_WIDTH = 1e-9
# The points whose decision depends on the critical value may all lie on one line. Distances are then scaled as if those
# points spread this far.
_LEAST_EXTENT = 1e-3
# A point within this share of the region from a node is not simulated, since its critical value is the same.
_SAME_NODE = 1e-4


def with_interpolated_critical_values(evaluator: RuleEvaluator, dimension: int) -> tuple[RuleEvaluator, float]:
    """Return an evaluator whose rule interpolates, and its largest error in the excess when that was last checked."""
    exact = evaluator.rule
    simulated = evaluator.rule.simulated
    assert simulated is not None
    lowest = evaluator.with_rule(exact.using(lambda nulls: np.full(len(nulls), simulated.low)))
    lines, count = (_LINES, _NODES) if dimension == 2 else (1, 3 * _NODES)
    line, position = np.divmod(np.arange(lines * count), count)

    def locate(line: Array, position: Array) -> Array:
        return np.column_stack([line / (_LINES - 1), position])[:, -dimension:]

    samples = sample_crossings(
        lambda *where: lowest.read(locate(*where)), line, position / (count - 1), _ANY_WIDTH, 0.02
    )
    points = locate(samples.line, samples.position)
    root = samples.value + np.sqrt(simulated.low)
    in_doubt = points[root < np.sqrt(simulated.high)]
    scale = np.maximum(np.ptp(in_doubt, axis=0), _LEAST_EXTENT) if len(in_doubt) else np.ones(dimension)
    surrogate = Surrogate(simulated, lambda nulls: evaluator.coordinates(nulls) / scale)
    nulls = evaluator.nulls(points)

    errors = np.empty(0)
    recent = [np.inf]
    for _ in range(_MOST_ROUNDS):
        candidates = np.clip(_near_boundary(samples.line, points, root - surrogate(nulls), surrogate.high - root), 0, 1)
        to_nodes = surrogate.distances(evaluator.nulls(candidates))
        chosen = _most_informative(candidates / scale, to_nodes, surrogate.roots, errors, dimension * _POINTS_IN_ROUND)
        if not len(found := surrogate.learn(evaluator.nulls(candidates[chosen]))):
            break
        errors = np.r_[errors, found]
        recent = [recent[-1], float(found.max())]
        if max(recent) < _TARGET_ERROR:
            break
    rule = exact.using(lambda nulls: surrogate(nulls) ** 2) if len(errors) else exact
    return evaluator.with_rule(rule), max((error for error in recent if np.isfinite(error)), default=0.0)


def _near_boundary(line: Array, points: Array, excess: Array, room: Array) -> Array:
    """Return the points at or near the predicted boundary, which are the candidates for simulation.

    They are the points where the predicted excess changes sign, and those where it comes close to zero. The latter
    count only if `room` is positive, which means that the largest possible critical value would accept them.
    """
    same_line = np.diff(line) == 0
    crossing = np.flatnonzero(same_line & (excess[:-1] * excess[1:] < 0))
    share = (excess[crossing] / (excess[crossing] - excess[crossing + 1]))[:, None]
    size = np.nan_to_num(np.abs(excess), nan=np.inf)
    nearest = np.r_[True, ~same_line | (size[1:] < size[:-1])] & np.r_[~same_line | (size[:-1] <= size[1:]), True]
    nearest[crossing] = False
    nearest[crossing + 1] = False
    dips = nearest & (size < 0.4) & (room > 0)
    # Without a crossing, any accepted region is small, and lies where the excess on the lines is nearest to zero.
    if not crossing.size:
        dips |= size == size.min()
    boundary = (1 - share) * points[crossing] + share * points[crossing + 1]
    # If one line meets a part of the region and the next line does not, that part's tip lies somewhere between them.
    counts = np.bincount(line[crossing], minlength=line[-1] + 1)
    spacing = (points[-1] - points[0]) * np.eye(points.shape[1])[0] / max(line[-1], 1)
    tips = [
        boundary[counts[line[crossing]] > counts[np.clip(line[crossing] + side, 0, line[-1])]] + side * step * spacing
        for side in (-1, 1)
        for step in (0.33, 0.67, 1.0)
    ]
    return np.vstack([boundary, points[dips], *tips])


def _most_informative(candidates: Array, to_nodes: Array, roots: Array, errors: Array, count: int) -> list[int]:
    """Return the indices of up to `count` candidates at which a simulation would teach most.

    A candidate ranks high if it is far from the nodes, and if the nearest nodes differ from each other or were badly
    predicted.
    """
    distance = np.ones(len(candidates))
    roughness = np.ones(len(candidates))
    if len(roots):
        nearest = np.argsort(to_nodes, axis=1)[:, :3]
        distance = to_nodes.min(axis=1)
        reach = np.take_along_axis(to_nodes, nearest, axis=1).max(axis=1)
        change = np.ptp(roots[nearest], axis=1) + errors[nearest[:, 0]] + _TARGET_ERROR
        roughness = change / np.sqrt(reach + _ANY_WIDTH)
    chosen = []
    for _ in range(count):
        best = int(np.argmax(distance * roughness))
        if distance[best] < _SAME_NODE:
            break
        chosen.append(best)
        distance = np.minimum(distance, distances(candidates, candidates[[best]])[:, 0])
    return chosen
