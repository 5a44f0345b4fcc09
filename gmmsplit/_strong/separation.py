"""Separated rows, which an index can fit only by going to infinity.

A residual is one-sided if no value of the index changes its sign, as with a count of zero or any binary outcome. Rows
are separated if some combination of the terms moves one-sided residuals towards zero, and leaves all the others alone.
`sides` is each row's sign if it is one-sided, and otherwise 0.
"""

import numpy as np
import scipy.sparse

from .._design.categories import dummies
from .._errors import NumericalError
from .._types import Array


def separated_levels(effects: Array, sides: Array, active: Array) -> list[tuple[int, Array]]:
    """Return the levels whose rows are all one-sided with the same sign, each set with its category's position.

    Leaving out such levels can expose further ones, so the search repeats until it finds none.
    """
    found: list[tuple[int, Array]] = []
    active = active.copy()
    while True:
        before = len(found)
        for position, codes in enumerate(effects):
            rows = np.bincount(codes, active)
            total = np.bincount(codes, sides * active)
            if (levels := np.flatnonzero((rows > 0) & (np.abs(total) == rows))).size:
                found.append((position, levels))
                active &= ~np.isin(codes, levels)
        if len(found) == before:
            return found


def separating_combination(columns: Array, effects: Array, sides: Array, active: Array) -> Array:
    """Return a combination of the terms that is at least 1 in size on separated rows, and 0 on the other active ones.

    It solves a linear programme, which maximises the sum of `min(1, side * combination)` over the one-sided rows.
    """
    from scipy.optimize import linprog

    terms = scipy.sparse.hstack([scipy.sparse.csr_array(columns), *map(dummies, effects)], format="csr")
    one_sided = active & (sides != 0)
    two_sided = active & (sides == 0)
    count = int(one_sided.sum())
    size = terms.shape[1]
    solution = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        scipy.sparse.hstack([terms[one_sided] * -sides[one_sided, None], scipy.sparse.eye_array(count)]),
        np.zeros(count),
        scipy.sparse.hstack([terms[two_sided], scipy.sparse.csr_array((int(two_sided.sum()), count))]),
        np.zeros(two_sided.sum()),
        [(None, None)] * size + [(0, 1)] * count,
    )
    if not solution.success:
        raise NumericalError(f"The search for rows that the controls separate failed: {solution.message}")
    return np.asarray(terms @ solution.x[:size] * active)
