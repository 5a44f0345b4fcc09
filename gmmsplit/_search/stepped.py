"""The solver for a statistic that is a step function of the parameters, where no descent can find the minimum.

One free parameter is scanned, and several are searched by differential evolution. As in `solver.py`, the value that is
minimised is the *excess* of the statistic's root over its limit.
"""

import numpy as np

from .._numerics.descent import Landscape
from .._numerics.evolution import evolve
from .._numerics.lines import Reading, sample_steps
from .._numerics.search import EXACT, Minima, descend
from .._types import Array
from .effort import Budget
from .pool import SteppedPool
from .problem import Problem
from .slices import Slices
from .solution import Solution

# A population has converged on one step when its median excess is this close to its least.
_CONVERGED = 1e-4
# A population is unlikely to reach acceptance if its least excess would still be above this after falling by four times
# its distance from the median.
_HOPELESS = 0.5


def _jumps(problem: Problem) -> list[bool]:
    """Return whether the moments jump in each of the free parameters."""
    return [problem.source.space.names[j] in problem.source.jumps for j in problem.restriction.free]


def has_steps(problem: Problem) -> bool:
    """Return whether the moments can jump while the null is held fixed."""
    return any(_jumps(problem)) or bool(problem.source.jumps and problem.restriction.function is not None)


def solve_steps(problem: Problem, slices: Slices, budget: Budget, hints: Array | None, stop_below: float) -> Solution:
    """Return the lowest points that are found under each null. The arguments are those of `solver.solve`."""
    assert isinstance(problem.pool, SteppedPool)
    landscape = slices.landscape(problem.scores)
    known = problem.pool.cloud_under(slices)
    known = slices.locate(known if hints is None else np.concatenate([hints, known], axis=1))
    known = np.where(np.isfinite(known), known, known[:, -1:])
    if slices.dimension == 1:
        minima = _along_lines(problem, slices, known[:, :4], stop_below)
    else:
        minima = _by_evolution(problem, slices, landscape, known, budget.is_thorough, stop_below)
    # A descent adds digits in the parameters in which the moments are smooth.
    if not all(_jumps(problem)):
        minima |= descend(landscape, minima.starts[:, :1], problem.limits, EXACT, stop_below)
    return Solution(slices, minima)


def _along_lines(problem: Problem, slices: Slices, known: Array, stop_below: float) -> Minima:
    """Visit every step that could be the lowest, down to a width of about 1e-7 of the range."""

    def read(line: Array, position: Array) -> Reading:
        (score,) = slices.evaluate(problem.scores, line, slices.reparam.from_cube(position[:, None]))
        return np.linalg.norm(score, axis=1) - problem.limits.objective, score

    hinted = slices.reparam.locate(known.reshape(-1, 1), problem=slices.everyone).reshape(len(known), -1)
    nodes = np.hstack([np.tile(np.linspace(0, 1, 33), (len(known), 1)), hinted])
    samples = sample_steps(read, np.repeat(slices.everyone, nodes.shape[1]), nodes.ravel(), stop_below)
    excess = np.nan_to_num(samples.value, nan=np.inf)
    best = np.lexsort((excess, samples.line))[np.searchsorted(samples.line, slices.everyone)]
    return Minima(slices.reparam.from_cube(samples.position[best, None])[:, None], excess[best, None])


def _by_evolution(
    problem: Problem, slices: Slices, landscape: Landscape, known: Array, is_thorough: bool, stop_below: float
) -> Minima:
    """Return the best point of each run of differential evolution: four long runs if `is_thorough`, or else one."""

    def excess(index: Array, variables: Array) -> Array:
        with np.errstate(all="ignore"):
            return problem.limits.excess(landscape.squares(index, variables))

    def is_done(excesses: Array) -> Array:
        least = excesses[:, 0]
        spread = excesses[:, excesses.shape[1] // 2] - excesses[:, 0]
        hopeless = (least - 4 * spread > _HOPELESS) & (stop_below > -np.inf or not is_thorough)
        return np.asarray((least < stop_below) | (spread < _CONVERGED) | hopeless)

    count, factor = (4, 2) if is_thorough else (1, 1)
    size = 10 + 6 * slices.dimension
    generations = (30 + 8 * slices.dimension) * factor
    runs = []
    for seed in range(count):
        # Each run starts from different known points. The fourth uses only fresh draws, to find a minimum far from them
        # all.
        near = np.roll(known, -seed * size // 2, axis=1)[:, : size * factor * (seed < 3)]
        population = np.concatenate([near, slices.draws(4 if near.size else 3 * size, seed)], axis=1)
        with np.errstate(invalid="ignore"):
            runs.append(evolve(excess, population, (landscape.low, landscape.high), generations, seed, is_done))
    return Minima.sorted(np.hstack([run.points[:, :1] for run in runs]), np.hstack([run.excess[:, :1] for run in runs]))
