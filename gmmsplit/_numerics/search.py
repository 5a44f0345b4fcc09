"""Global minimisation on the unit cube, for many problems at once.

Adaptive scans along lines through the cube find its valleys; local descent then starts from the
lowest of them that lie apart from each other.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .descent import Goal, Objective, descend
from .lines import Reading, sample_minima

# On a line, minima this close were found by subdividing one valley.
_SAME_VALLEY = 1e-3
# Gains in the merit at which descents stop: enough to rank valleys, and enough for seven digits of an end.
_ROUGH_GAIN, _FINAL_GAIN = 1e-3, 1e-9


@dataclass(frozen=True)
class Effort:
    """How hard to search. Lines and starts are per dimension."""

    nodes: int
    lines: int
    starts: int
    finalists: int
    rounds: int = 10
    """How often a scan may subdivide its lines."""


QUICK = Effort(nodes=5, lines=1, starts=1, finalists=1, rounds=0)
"""For a problem with one minimum."""
MODERATE = Effort(nodes=25, lines=2, starts=1, finalists=1, rounds=3)
"""For parameters that are known to be well identified."""
STANDARD = Effort(nodes=49, lines=8, starts=4, finalists=3)
"""For the many neighbouring problems of an inversion, which share their solutions."""
THOROUGH = Effort(nodes=257, lines=40, starts=20, finalists=8)
"""For a single test."""


@dataclass(frozen=True)
class Minima:
    """Each problem's best few points in ascending order of merit, which is infinite for none."""

    points: Array
    merit: Array
    met_undefined: Array


def spread_points(count: int, dimension: int) -> Array:
    """Evenly spread points in the unit cube, starting at its centre (a Kronecker sequence)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1


def search(objective: Objective, hints: Array, goal: Goal, effort: Effort, enough: float = -np.inf) -> Minima:
    """Minimise each problem's merit, or bring it below `enough`.

    `hints` (problems x any number x dimension) are extra starting points.
    """
    count, _, dimension = hints.shape
    with np.errstate(all="ignore"):
        points, merit, met_undefined = _scan(objective, count, dimension, goal, effort)
        starts = effort.finalists if dimension == 1 else effort.starts * dimension
        points, merit = lowest_apart(points, merit, starts, _SAME_VALLEY if dimension == 1 else 0.1)
        if dimension == 1:
            # The scan has all but found the minimum of a line; valleys far above it cannot win.
            merit = np.where(merit < merit[:, :1] + goal.weight, merit, np.inf)
        usable = np.hstack([np.isfinite(merit), np.isfinite(hints).all(axis=2)])
        points = np.concatenate([points, hints], axis=1)
        if dimension > 1:
            points, merit = _descend_all(objective, points, usable, goal, False, 12, _ROUGH_GAIN, enough)
            points, merit = lowest_apart(points, merit, effort.finalists, 0.01)
            usable = np.isfinite(merit)
        points, merit = polish(objective, points, usable, goal, enough)
    order = np.argsort(merit, axis=1, kind="stable")
    points = np.take_along_axis(points, order[:, :, None], axis=1)
    return Minima(points, np.take_along_axis(merit, order, axis=1), met_undefined)


def polish(
    objective: Objective, points: Array, usable: Array, goal: Goal, enough: float = -np.inf
) -> tuple[Array, Array]:
    """Take the usable points (problems x starts x dimension) to local minima."""
    with np.errstate(all="ignore"):
        return _descend_all(objective, points, usable, goal, True, 60, _FINAL_GAIN, enough)


def _descend_all(
    objective: Objective,
    points: Array,
    usable: Array,
    goal: Goal,
    newton: bool,
    iterations: int,
    tolerance: float,
    enough: float,
) -> tuple[Array, Array]:
    points, merit = np.where(usable[:, :, None], points, 0.5), np.full(usable.shape, np.inf)
    if usable.any():
        points[usable], merit[usable] = descend(
            objective,
            np.nonzero(usable)[0],
            points[usable],
            goal,
            newton=newton,
            iterations=iterations,
            tolerance=tolerance,
            enough=enough,
        )
    return points, merit


def _scan(objective: Objective, count: int, dimension: int, goal: Goal, effort: Effort) -> tuple[Array, Array, Array]:
    """The local minima along lines parallel to the axes, padded to a rectangle by problem."""
    lines = 1 if dimension == 1 else effort.lines * dimension
    nodes = effort.nodes if dimension == 1 else max(5, 2 * int(np.sqrt(effort.nodes)) - 1)
    through = spread_points(lines, dimension)
    along = np.eye(dimension, dtype=bool)[np.arange(lines) % dimension]

    def locate(line: Array, position: Array) -> Array:
        return np.where(along[line % lines], position[:, None], through[line % lines])

    def read(line: Array, position: Array) -> Reading:
        residuals = objective(line // lines, locate(line, position))
        return goal.merit(residuals), *residuals

    line = np.repeat(np.arange(count * lines), nodes)
    position = np.tile(np.linspace(0, 1, nodes), count * lines)
    slack, rounds = (0.05, effort.rounds) if dimension == 1 else (1.0, min(effort.rounds, 3))
    samples = sample_minima(read, line, position, slack, rounds)
    # A face of the cube is a bound or infinity, where a failure says nothing about the space inside.
    undefined = np.isnan(samples.value) & (samples.position > 0) & (samples.position < 1)
    met_undefined = np.bincount(samples.line // lines, undefined, minlength=count) > 0

    minima = samples.local_minima()
    problem = minima.line // lines
    slot = np.arange(len(problem)) - np.searchsorted(problem, problem)
    merit = np.full((count, slot.max(initial=0) + 1), np.inf)
    points = np.full((*merit.shape, dimension), 0.5)
    merit[problem, slot], points[problem, slot] = minima.value, locate(minima.line, minima.position)
    return points, merit, met_undefined


def lowest_apart(points: Array, merit: Array, wanted: int, distance: float) -> tuple[Array, Array]:
    """Greedily pick each problem's lowest points that are at least `distance` apart."""
    rows = np.arange(len(points))
    picked, picked_merit = [], []
    for _ in range(min(wanted, merit.shape[1])):
        best = merit.argmin(axis=1)
        picked.append(points[rows, best])
        picked_merit.append(merit[rows, best])
        merit = np.where(np.abs(points - picked[-1][:, None]).max(axis=2) < distance, np.inf, merit)
    return np.stack(picked, axis=1), np.stack(picked_merit, axis=1)
