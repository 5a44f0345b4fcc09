"""The global search of the gaps between a set's pieces: where it looks, and which of its minima are worth following.

A *piece* is one interval of the confidence set, and a *gap* is a stretch of the tested value's axis outside the pieces.
A *valley* is a local minimum over the nuisance parameters, followed as the null moves. Where the *excess* in a valley
falls below zero, the test accepts and there is a new piece.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import TINY
from .._numerics.search import Minima
from .._sources.reparametrization import Reparametrization
from .._types import Array
from .axis_problem import AxisProblem


@dataclass(frozen=True)
class Valleys:
    """The result of one round of the search of the gaps."""

    starts: Array
    """The most promising minima, in the variables of the `AxisProblem`."""
    least: Array
    """The least excess under each null, which is NaN if it had no defined point."""
    met_undefined: bool
    """Whether the search met points at which the statistic is undefined."""


def positions_across(axis: Reparametrization, gaps: Array, total: float, attempt: int) -> Array:
    """Return about `total` positions in the gaps, which differ for each `attempt`.

    Each gap's count follows the root of its length, so a short gap gets more than its proportional share.
    """
    cube = axis.locate(axis.values(gaps.reshape(-1, 1))).reshape(-1, 2)
    shares = np.sqrt(np.diff(cube)[:, 0] + TINY)
    counts = np.ceil(total * shares / shares.sum()).astype(int)
    shift = (0.5 + 0.618 * attempt) % 1
    across = [low + (high - low) * (np.arange(n) + shift) / n for (low, high), n in zip(cube, counts, strict=True)]
    return axis.from_cube(np.concatenate(across)[:, None])[:, 0]


def find_valleys(line: AxisProblem, across: Array, beside: Array, ends: Array, pool: Array, attempt: int) -> Valleys:
    """Search the nulls `across` the gaps, and those just `beside` the pieces, whose `ends` are feasible points.

    Each null is held fixed. If it were free to move, a descent would slide to the gap's edge, past any shallow piece.
    """
    effort = line.problem.effort
    # Just outside a piece is where another valley is most likely to reach further, so it is searched several times.
    repeats = effort.beside_ends(line.dimension)
    positions = np.r_[across, np.repeat(beside, repeats)]
    hints = np.full((len(positions), 2, ends.shape[1]), np.nan)
    if len(beside):
        hints[len(across) :] = _perturbed(line, positions[len(across) :], np.repeat(ends, repeats, axis=0), attempt)
        hints[len(across) :: repeats, 0] = ends
    fit_from = pool[(np.arange(len(positions)) + attempt) % len(pool), None] if len(pool) else None
    found = line.solve(positions, effort.gap, hints, -line.resolution, attempt, fit_from)
    starts = _worth_following(line, positions, found.minima, effort.valleys)
    return Valleys(starts, found.excess, bool(np.any(found.flags.met_undefined)))


def _perturbed(line: AxisProblem, positions: Array, points: Array, seed: int) -> Array:
    """Return two random points near each of the points.

    Competing local minima often differ in only one or two parameters, so only some of the parameters are moved.
    """
    slices = line.slices(positions)
    rng = np.random.default_rng(seed)
    shape = (len(points), 2, line.dimension)
    near = slices.locate(points[:, None])
    moves = (
        rng.standard_normal(shape) * rng.choice([0, 0.05, 0.3], shape) * slices.reparam.step_scale(near[:, 0])[:, None]
    )
    return slices.all_points(np.clip(near + moves, *slices.reparam.bounds))


def with_positions(positions: Array, found: Minima) -> tuple[Array, Array]:
    """Return the minima under the null at each position as rows of an `AxisProblem`'s variables, and their excesses."""
    free = found.points.reshape(found.excess.size, -1)
    return np.column_stack([np.repeat(positions, found.excess.shape[1]), free]), found.excess.ravel()


def _worth_following(line: AxisProblem, positions: Array, found: Minima, wanted: int) -> Array:
    """Return the feasible minima, and up to `wanted` of the lowest others that lie apart."""
    every, excess = with_positions(positions, found)
    feasible = excess < -line.resolution
    others = Minima.sorted(every[None], np.where(feasible, np.inf, excess)[None]).distinct(line.landscape, wanted, 0.01)
    return np.vstack([every[feasible], others.points[0, np.isfinite(others.excess[0])]])
