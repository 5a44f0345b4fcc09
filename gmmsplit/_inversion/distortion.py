"""The weight behind Andrews' (2018) distortion cutoff.

It is the least `a` at which the set `{K_h + a S <= c}` lies inside the Wald set, and so the largest `(c - K_h) / S`
outside that. Dinkelbach's method finds it: minimise `K_h + a S` outside, take the ratio as the next `a`, and repeat.
"""

from collections.abc import Callable

import numpy as np

from .._methods.base import TwoStepTest
from .._numerics.linalg import TINY, squared_norm
from .._numerics.search import EXACT, ROUGH, descend
from .._numerics.steps import Goal
from .._search.pool import pool_of
from .._search.restriction import Restriction
from .._types import Array

# Weights on the constraint, each of which one descent can follow from the last.
_PRESSURES = (30.0, 1e3, 1e5)
# How far inside the Wald set the last of them may leave a point, and the change in the weight that ends the search.
_INSIDE, _SETTLED = 2e-4, 1e-5
_MOST_ROUNDS = 8


def largest_weight(test: TwoStepTest, critical: float, wald: Callable[[Array], Array], seeds: Array) -> float:
    """`wald` gives each point's distance from the estimate, which is 1 on the Wald set's edge. `seeds` are points."""
    source, weight, first = test.source, test.weight, np.zeros(1, dtype=int)
    slices = pool_of(source).slices(Restriction([], test.in_order), np.empty((1, 0)), first)

    def residuals(points: Array, replication: Array) -> tuple[Array, ...]:
        own, whole = source.map(test.scores, points, replication)
        return np.hstack([own, np.sqrt(weight) * whole]), 1 / (wald(points)[:, None] + TINY)

    landscape, goal = slices.landscape(residuals), Goal(0.0, 1.0, _PRESSURES[0])
    starts = np.concatenate([slices.locate(seeds[None]), slices.candidates(landscape, goal, 8)[0]], axis=1)
    found = descend(landscape, starts, goal, ROUGH).distinct(landscape, 10)
    for _ in range(_MOST_ROUNDS):
        for pressure in _PRESSURES:
            found = descend(landscape, found.starts, Goal(0.0, 1.0, pressure), EXACT).distinct(landscape, 10)
        points = slices.all_points(found.starts)[0]
        with np.errstate(all="ignore"):
            points = points[wald(points) > 1 - _INSIDE]
            if not len(points):
                break
            own, whole = source.map(test.scores, points, np.zeros(len(points), dtype=int))
            ratio = np.nanmax((critical - squared_norm(own)) / squared_norm(whole), initial=0.0)
        if ratio <= weight * (1 + _SETTLED):
            break
        weight = float(min(ratio, TINY**-0.1))
    return weight
