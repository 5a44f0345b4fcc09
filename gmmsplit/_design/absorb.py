"""Weighted removal of fixed effects, without forming their dummies densely."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg.lapack
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._errors import NumericalError
from .._numerics.linalg import TINY
from .._types import Array

# Up to this many levels beside the largest effect, the projection is direct and its rank exact.
_MOST_DIRECT_LEVELS = 2000
# The dummies have unit length, so rounding leaves a pivot of at most about 1e-12 where a level is redundant.
_REDUNDANT_LEVEL = 1e-10
# Close to rounding, since what is left of a column decides whether it is redundant.
_SOLVER_TOLERANCE = 1e-14
# With more levels, leverages are estimated from so many random series, each solved to far within its own noise.
# A row's error is then about a fifth of its leverage on the smaller effects, and it averages out over the rows.
_PROBES, _PROBE_TOLERANCE = 50, 1e-6
_BLOCK_ENTRIES = 2_000_000


class Absorber:
    """Projects series off some sets of dummies. Series and dummies are both multiplied by `scale`.

    A code of -1 leaves a row out of that set.
    """

    def __init__(self, effects: Array, scale: Array) -> None:
        dummies = []
        for codes in effects:
            rows = np.flatnonzero(codes >= 0)
            level = np.unique(codes[rows], return_inverse=True)[1]
            length = np.sqrt(np.bincount(level, scale[rows] ** 2))
            dummies.append(
                scipy.sparse.csr_array((scale[rows] / length[level], (rows, level)), (len(scale), len(length)))
            )
        dummies.sort(key=lambda matrix: -matrix.shape[1])
        # One effect's dummies are orthonormal, so the largest is removed exactly, by group means.
        self._largest = dummies[0]
        self._rest = scipy.sparse.hstack(dummies[1:], format="csr") if len(dummies) > 1 else None
        self._inverse: Array | None = None
        self.rank: int = self._largest.shape[1]
        if self._rest is None:
            return
        overlap = self._largest.T @ self._rest
        if self._rest.shape[1] <= _MOST_DIRECT_LEVELS:
            # Both are symmetric and nearly full, so they are made dense in whatever order they are stored.
            whole, shared = ((each.T @ each).T.toarray(order="C") for each in (self._rest, overlap.tocsr()))
            self._inverse, rank = _generalized_inverse(whole - shared)
            self.rank += rank
            return
        # Each connected group of levels costs one dummy: exact for two effects, an upper bound for more.
        for matrix in dummies[1:]:
            links = scipy.sparse.block_array([[None, self._largest.T @ matrix], [matrix.T @ self._largest, None]])
            self.rank += matrix.shape[1] - scipy.sparse.csgraph.connected_components(links, directed=False)[0]

    def __call__(self, h: Array) -> Array:
        columns = self._demean(h.reshape(-1, h.shape[-1]).T)
        if self._rest is not None and self._inverse is not None:
            for _ in range(2):  # the second pass recovers the digits that normal equations lose
                columns = columns - self._demean(self._rest @ (self._inverse @ (self._rest.T @ columns)))
        elif self._rest is not None:
            columns = np.column_stack([self._iterate(column) for column in columns.T])
        return columns.T.reshape(h.shape)

    @property
    def has_exact_leverage(self) -> bool:
        return self._rest is None or self._inverse is not None

    @cached_property
    def leverage(self) -> Array:
        leverage = np.asarray(self._largest.power(2).sum(axis=1))
        if self._rest is None:
            return leverage
        if self.has_exact_leverage:
            return leverage + self._leverage_on_rest()
        # What the largest effect leaves of a row is divided as a random series is, between its fit and its residual.
        rng, fitted, left = np.random.default_rng(0), np.zeros(len(leverage)), np.zeros(len(leverage))
        for _ in range(_PROBES):
            series = self._demean(rng.choice([-1.0, 1.0], len(leverage)))
            residual = self._iterate(series, _PROBE_TOLERANCE)
            fitted, left = fitted + (series - residual) ** 2, left + residual**2
        fitted *= 1 - 2 / _PROBES  # which makes the correction, a ratio of such sums, unbiased
        return 1 - (1 - leverage) * np.where(left > _PROBE_TOLERANCE, left / (fitted + left + TINY), 0)

    def _leverage_on_rest(self) -> Array:
        """Return `d'Ad` for each row, where A is the inverse and `d = r - l o` is its demeaned row of smaller dummies.

        l is its entry in the largest effect, and o is its level's row of the overlap. Multiplying out needs only a few
        entries of A and of `o A` for each row, and never a whole d.
        """
        assert self._rest is not None and self._inverse is not None
        (own,), (level,) = _entries(self._largest)
        (values, columns), overlap = _entries(self._rest), (self._largest.T @ self._rest).tocsr()
        found = np.einsum("at,bt,abt->t", values, values, self._inverse[columns[:, None], columns])
        order, step = np.argsort(level, kind="stable"), max(_BLOCK_ENTRIES // len(self._inverse), 1)
        starts = range(0, overlap.shape[0], step)
        for start, rows in zip(starts, np.split(order, np.searchsorted(level[order], starts[1:])), strict=True):
            block, place = overlap[start : start + step], level[rows] - start
            products = block @ self._inverse
            cross = np.sum(values[:, rows] * products[place, columns[:, rows]], axis=0)
            found[rows] += own[rows] * (own[rows] * block.multiply(products).sum(axis=1)[place] - 2 * cross)
        return np.asarray(np.maximum(found, 0))

    def _demean(self, columns: Array) -> Array:
        return np.asarray(columns - self._largest @ (self._largest.T @ columns))

    def _iterate(self, column: Array, tolerance: float = _SOLVER_TOLERANCE) -> Array:
        rest = self._rest
        assert rest is not None
        operator = scipy.sparse.linalg.LinearOperator(
            rest.shape, matvec=lambda x: self._demean(rest @ x), rmatvec=lambda y: rest.T @ self._demean(y)
        )
        solution, reason, *_ = scipy.sparse.linalg.lsmr(
            operator, column, atol=tolerance, btol=tolerance, conlim=0, maxiter=20_000
        )
        if reason == 7:
            raise NumericalError("Absorbing the fixed effects did not converge. Absorb fewer, or coarser, ones.")
        return np.asarray(column - operator @ solution)


def _generalized_inverse(gram: Array) -> tuple[Array, int]:
    """Return the inverse for a largest set of independent levels, with zeros for the others; and their number."""
    inverse = np.zeros(gram.shape)
    if gram.diagonal().max() <= _REDUNDANT_LEVEL:  # LAPACK would take the first pivot whatever its size
        return inverse, 0
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=_REDUNDANT_LEVEL)
    upper = np.triu(scipy.linalg.lapack.dpotri(factor[:rank, :rank])[0])
    inverse[np.ix_(pivots[:rank] - 1, pivots[:rank] - 1)] = upper + np.triu(upper, 1).T
    return inverse, int(rank)


def _entries(matrix: Any) -> tuple[Array, Array]:
    """Return the few values in each row of a sparse matrix, and their columns, as entries x rows. Zeros fill up."""
    counts = np.diff(matrix.indptr)
    slot = np.arange(max(counts.max(), 1))[:, None]
    place = np.where(slot < counts, matrix.indptr[:-1] + slot, -1)
    return np.r_[matrix.data, 0][place], np.r_[matrix.indices, 0][place]
