"""Weighted removal of fixed effects, without forming their dummies densely."""

from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._errors import NumericalError
from .._numerics.linalg import TINY
from .._types import Array
from .categories import Absorption, Categories, dummies, renumbered

# If the effects other than the largest have at most this number of levels, the projection is direct and its rank exact.
_MOST_DIRECT_LEVELS = 2000
# The iterative solver works close to rounding, since what is left of a column decides whether it is redundant.
_SOLVER_TOLERANCE = 1e-14
# The iterative absorber estimates leverages from this number of random series. A row's error is then about a fifth of
# its leverage on the smaller effects, and it averages out over the rows.
_PROBES = 50
# Each random series is solved to this looser tolerance, which is still far below the noise of the estimate.
_PROBE_TOLERANCE = 1e-6


def absorber_of(effects: Array, scale: Array) -> "DirectAbsorber | IterativeAbsorber":
    """Return the projection off some sets of dummies, which have a row of codes each.

    Series and dummies are both multiplied by `scale`. A code of -1 leaves a row out of that set.
    """
    codes = sorted(map(renumbered, effects), key=lambda each: -each.max())
    if sum(each.max() + 1 for each in codes[1:]) <= _MOST_DIRECT_LEVELS:
        return DirectAbsorber(np.array(codes), scale)
    return IterativeAbsorber(codes, scale)


class DirectAbsorber:
    """A function that removes fixed effects from series by solving the normal equations directly."""

    has_exact_leverage = True

    def __init__(self, effects: Array, scale: Array) -> None:
        categories = Categories(effects, scale != 0)
        self._scale = scale
        self._fit = Absorption(categories, scale[None] ** 2)
        # A second pass recovers the digits that normal equations lose. Group means alone lose none.
        self._passes = 1 if categories.others is None else 2
        self.rank = int(categories.rank)

    def __call__(self, h: Array) -> Array:
        series = h.reshape(1, -1, h.shape[-1])
        for _ in range(self._passes):
            series = series - self._scale * self._fit(self._scale * series)
        return series.reshape(h.shape)

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(self._scale**2 * self._fit.own_entries()[0])


class IterativeAbsorber:
    """A function that removes fixed effects from series: the largest by group means, and the others by LSMR."""

    has_exact_leverage = False

    def __init__(self, effects: list[Array], scale: Array) -> None:
        self._largest, *others = (_orthonormal_dummies(codes, scale) for codes in effects)
        self._rest = scipy.sparse.hstack(others, format="csr")
        self.rank: int = self._largest.shape[1]
        # Each connected group of levels makes one dummy redundant. The rank is then exact for two effects, and an upper
        # bound for more.
        for matrix in others:
            links = scipy.sparse.block_array([[None, self._largest.T @ matrix], [matrix.T @ self._largest, None]])
            self.rank += matrix.shape[1] - scipy.sparse.csgraph.connected_components(links, directed=False)[0]

    def __call__(self, h: Array) -> Array:
        columns = self._demean(h.reshape(-1, h.shape[-1]).T)
        return np.array([self._iterate(column) for column in columns.T]).reshape(h.shape)

    @cached_property
    def leverage(self) -> Array:
        on_largest = np.asarray(self._largest.power(2).sum(axis=1))
        # The rest of a row's leverage is estimated from random series with the largest effect removed. It follows from
        # the share of their variance in that row that the other effects explain.
        rng = np.random.default_rng(0)
        fitted = np.zeros(len(on_largest))
        left = np.zeros(len(on_largest))
        for _ in range(_PROBES):
            series = self._demean(rng.choice([-1.0, 1.0], len(on_largest)))
            residual = self._iterate(series, _PROBE_TOLERANCE)
            fitted += (series - residual) ** 2
            left += residual**2
        # This factor removes the bias of the correction 1 / (1 - h), which is a ratio of such sums.
        fitted *= 1 - 2 / _PROBES
        return 1 - (1 - on_largest) * np.where(left > _PROBE_TOLERANCE, left / (fitted + left + TINY), 0)

    def _demean(self, columns: Array) -> Array:
        return np.asarray(columns - self._largest @ (self._largest.T @ columns))

    def _iterate(self, column: Array, tolerance: float = _SOLVER_TOLERANCE) -> Array:
        rest = self._rest
        operator = scipy.sparse.linalg.LinearOperator(
            rest.shape, matvec=lambda x: self._demean(rest @ x), rmatvec=lambda y: rest.T @ self._demean(y)
        )
        solution, reason, *_ = scipy.sparse.linalg.lsmr(
            operator, column, atol=tolerance, btol=tolerance, conlim=0, maxiter=20_000
        )
        if reason == 7:
            raise NumericalError("Absorbing the fixed effects did not converge. Absorb fewer, or coarser, ones.")
        return np.asarray(column - operator @ solution)


def _orthonormal_dummies(codes: Array, scale: Array) -> scipy.sparse.csr_array:
    matrix = dummies(codes) * scale[:, None]
    lengths = np.sqrt(matrix.power(2).sum(axis=0))
    return scipy.sparse.csr_array(matrix / lengths)
