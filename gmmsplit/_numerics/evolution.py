"""Minimisation without derivatives, for many problems at once, by Storn and Price's (1997) differential evolution.

Trial points are built from differences between the members of a population, so they adapt to the shape of the objective
and cross the flat steps of a step function. SciPy's version takes one problem at a time. The value that is minimised is
called the *excess*, as in `steps.Limits`.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .search import Minima

Excess = Callable[[Array, Array], Array]
"""A function of each point's problem number and variables that returns the objective, or infinity if undefined."""

# Each member of a population moves towards a random one of the best members, which are this share of them all.
_ELITE = 0.2
# No population is stopped before this generation, since its first members may agree only by chance.
_LEAST_GENERATIONS = 12


def evolve(
    excess: Excess,
    population: Array,
    box: tuple[Array, Array],
    generations: int,
    seed: int,
    is_done: Callable[[Array], Array],
    floor: Array | float = -np.inf,
) -> Minima:
    """Return the evolved populations, as problems x size x dimension.

    `is_done` takes the sorted excesses of each population, and returns which populations may stop. All the points below
    a problem's `floor` count as equally good, so its population spreads over them. Every problem gets the same random
    numbers, which makes its result independent of the others.
    """
    count, size, dimension = population.shape
    rng = np.random.default_rng(seed)
    active = np.arange(count)
    floors = np.broadcast_to(floor, count)[:, None]

    def evaluate(points: Array) -> Array:
        values = excess(np.repeat(active, size), points.reshape(-1, dimension)).reshape(-1, size)
        return np.maximum(values, floors[active])

    found = Minima.sorted(population, evaluate(population))
    for generation in range(generations):
        if generation >= _LEAST_GENERATIONS and not (active := active[~is_done(found.excess[active])]).size:
            break
        points = found.points[active]
        excesses = found.excess[active]
        elite = rng.integers(max(int(_ELITE * size), 2), size=size)
        first = rng.permutation(size)
        # A member at the floor gains nothing by moving towards the best ones, which would only reduce the population's
        # spread.
        pull = rng.uniform(0.3, 1, (size, 1)) * (excesses > floors[active])[:, :, None]
        trials = points + pull * (points[:, elite] - points)
        trials += rng.uniform(0.2, 1, (size, 1)) * (points[:, first] - points[:, np.roll(first, 1)])
        trials = np.where((trials < box[0]) | (trials > box[1]), (points + np.clip(trials, *box)) / 2, trials)
        values = evaluate(trials)
        better = values <= excesses
        moved = Minima.sorted(np.where(better[:, :, None], trials, points), np.minimum(values, excesses))
        found.points[active] = moved.points
        found.excess[active] = moved.excess
    return found
