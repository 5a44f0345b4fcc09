"""Weighted least squares on the terms X of an index, for weights that change from one point to the next.

Categories are absorbed, so their dummies are never formed. Weights have shape points x n, and series have shape
points x any x n.
"""

import numpy as np

from .._numerics.linalg import independent_columns, inverse, transpose, triangular_factor
from .._types import Array
from .categories import Absorption, Categories


class IndexDesign:
    """An index's columns (n x any) and categories (any x n codes), less any that are redundant in the sample."""

    def __init__(self, columns: Array, effects: Array, weights: Array) -> None:
        self.effects = Categories(effects, weights > 0) if len(effects) else None
        left = columns.T[None]
        if self.effects is not None and columns.size:
            absorb = Absorption(self.effects, weights[None])
            for _ in range(2):  # A large mean leaves rounding error along the dummies after one pass.
                left = left - absorb(weights * left)
        scaled = left[0].T * np.sqrt(weights)[:, None]
        self.independent = independent_columns(triangular_factor(scaled), np.sqrt(weights @ columns**2))
        self.transform = np.linalg.inv(triangular_factor(scaled[:, self.independent])) * np.sqrt(weights.sum())
        self.basis = self.transform.T @ left[0, self.independent]
        """The independent columns net of the categories, made orthonormal by `transform`: any x n."""
        self.rank: int = len(self.basis) + (0 if self.effects is None else self.effects.rank)


class WeightedTerms:
    """The matrix X'WX of an index's terms, factored for each point's weights."""

    def __init__(self, terms: IndexDesign, weights: Array) -> None:
        self._weights = weights
        self._basis = terms.basis[None]
        self._absorb = None if terms.effects is None else Absorption(terms.effects, weights)
        if self._absorb is not None and terms.basis.size:
            self._basis = self._basis - self._absorb(weights[:, None] * self._basis)
        self._inverse = inverse((self._basis * weights[:, None]) @ transpose(self._basis))

    def solve(self, series: Array) -> Array:
        """Return `X (X'WX)^-1 X' series`. For the weighted fit of z, pass `weights * z`."""
        fitted = series @ transpose(self._basis) @ self._inverse @ self._basis
        return np.asarray(fitted if self._absorb is None else fitted + self._absorb(series))

    def own_entries(self) -> Array:
        """Return `x'(X'WX)^-1 x` for each point and row."""
        own = np.sum((self._inverse @ self._basis) * self._basis, axis=1)
        return np.asarray(own if self._absorb is None else own + self._absorb.own_entries())

    def leverage(self) -> Array:
        return np.asarray(self._weights * self.own_entries())
