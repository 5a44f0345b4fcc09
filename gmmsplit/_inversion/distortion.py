"""The weight on S from which Andrews' (2018) distortion cutoff is computed.

The weight is the least `a` at which the set `{K_h + a S <= c}` lies inside the Wald set. It is therefore the largest
`(c - K_h) / S` outside the Wald set. Dinkelbach's method finds it: minimise `K_h + a S` outside the Wald set, take the
ratio at that minimum as the next `a`, and repeat.
"""

from collections.abc import Callable

import numpy as np

from .._methods.lc import LCTest
from .._numerics.linalg import TINY, squared_norm
from .._numerics.search import LIGHT_PENALTY, ROUGH, descend, descend_with_penalty
from .._numerics.steps import Limits
from .._search.pool import pool_of
from .._search.restriction import Restriction
from .._types import Array

# The penalty method may leave a point this far inside the Wald set, so such a point still counts as outside.
_INSIDE = 2e-4
# The search ends when the weight grows by less than this share, which is beyond the cutoff's four digits.
_SETTLED = 1e-5
# This weight on the constraint gives the cutoff four digits.
_PENALTY = 1e5
# Dinkelbach's method converges faster than linearly, so a few rounds are enough.
_MOST_ROUNDS = 8


def largest_weight(test: LCTest, critical: float, wald: Callable[[Array], Array], seeds: Array) -> float:
    """Return the weight. `wald` gives each point's distance from the estimate, which is 1 on the Wald set's edge."""
    source = test.source
    weight = test.weight
    slices = pool_of(source).slices(Restriction([], test.in_order), np.empty((1, 0)))

    def scores(points: Array, replication: Array | None) -> tuple[Array, ...]:
        own, whole = source.map(test.scores, points, replication)
        return np.hstack([own, np.sqrt(weight) * whole]), 1 / (wald(points)[:, None] + TINY)

    landscape = slices.landscape(scores)
    limits = Limits(0.0, 1.0, LIGHT_PENALTY)
    starts = np.concatenate([slices.locate(seeds[None]), slices.candidates(landscape, limits, 8)[0]], axis=1)
    found = descend(landscape, starts, limits, ROUGH).distinct(landscape, 10)
    for _ in range(_MOST_ROUNDS):
        found = descend_with_penalty(landscape, found.starts, Limits(0.0, 1.0, _PENALTY), 10, np.inf)
        points = slices.all_points(found.starts)[0]
        with np.errstate(all="ignore"):
            points = points[wald(points) > 1 - _INSIDE]
            if not len(points):
                break
            own, whole = source.map(test.scores, points)
            ratio = np.nanmax((critical - squared_norm(own)) / squared_norm(whole), initial=0.0)
        if ratio <= weight * (1 + _SETTLED):
            break
        weight = float(min(ratio, TINY**-0.1))
    return weight
