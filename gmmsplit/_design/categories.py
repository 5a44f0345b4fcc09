"""Weighted least squares on the dummies of some categories, solved directly and without forming the dummies densely.

The category with the most levels is removed by group means. The others need a small matrix for each connected block of
levels, such as a year of a trade panel. A code of -1 means that a row has no dummy in that category.
Weights have shape points x n, and series have shape points x any x n.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.linalg import lapack

from .. import _limits
from .._numerics.linalg import inverse
from .._types import Array
from .bases import dense

# A level is redundant if its Cholesky pivot is below this. The dummies are scaled to unit length, so rounding leaves
# such a level a pivot of about 1e-13.
_REDUNDANT_LEVEL = 1e-10
# Smaller blocks are joined up to about this many levels, since each costs a turn of a Python loop.
_LEVELS_IN_BLOCK = 100
# Sparse products are slower than dense ones unless less than this share of the entries is filled.
_SPARSE_SHARE = 0.05
# Leverages are computed for only as many groups at a time as fit in a dense array of this number of entries (32 MB).
_MOST_ENTRIES = 4_000_000
# Up to this number of series, it is faster to multiply each by a sparse matrix separately.
_FEW_SERIES = 8


def renumbered(codes: Array) -> Array:
    """Return the codes as 0, 1, 2 and so on, in their order and without gaps. A code of -1 is kept."""
    is_used = np.bincount(codes.ravel() + 1, minlength=1) > 0
    is_used[0] = True
    return np.asarray((np.cumsum(is_used) - 2)[codes + 1])


def dummies(codes: Array, levels: int | None = None) -> Any:
    """Return the dummies as a sparse matrix of rows x levels. A code of -1 gives a row of zeros."""
    rows = np.flatnonzero(codes >= 0)
    shape = len(codes), codes.max() + 1 if levels is None else levels
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape)


@dataclass(frozen=True)
class _LinkedLevels:
    """One block of levels, which share no row with the levels of any other block."""

    rows: Array
    groups: Array
    """The rows' levels of the largest category, numbered within the block."""
    codes: Array
    """The rows' levels of the other categories, also numbered within the block, with -1 for a redundant level."""
    levels: slice
    """The positions of this block's levels among all the levels of the other categories."""

    @cached_property
    def _overlap(self) -> "_Counts":
        return _Counts(np.broadcast_to(self.groups, self.codes.shape), self.codes, self.groups.max() + 1, self.size)

    @cached_property
    def _pairs(self) -> "_Counts":
        count = len(self.codes)
        return _Counts(np.repeat(self.codes, count, axis=0), np.tile(self.codes, (count, 1)), self.size, self.size)

    @property
    def size(self) -> int:
        return int(self.levels.stop - self.levels.start)

    def factor(self, weights: Array) -> tuple[Any, Array]:
        """Return the other dummies' means in each group, and their cross-products after subtracting those means."""
        weights = weights[self.rows]
        overlap = self._overlap(weights)
        totals = np.bincount(self.groups + 1, weights, overlap.shape[0] + 1)[1:]
        means = overlap * (1 / totals)[:, None]
        means = means if isinstance(means, np.ndarray) else means.tocsr()
        return means, dense(self._pairs(weights)) - dense(overlap.T @ means)

    def own_entries(self, means: Any, inverted: Array) -> Array:
        """Return `x' inverted x` for each row, where x is the row's dummies less their means in its group."""
        padded = np.pad(inverted, (0, 1))  # A code of -1 reads the zeros at the end.
        found = padded[self.codes[:, None], self.codes].sum(axis=(0, 1))
        step = max(_MOST_ENTRIES // self.size, 1)
        for start in range(0, means.shape[0], step):
            part = means[start : start + step]
            inside = (self.groups >= start) & (self.groups < start + step)
            product = part @ padded[:-1]
            groups = self.groups[inside] - start
            squares = np.asarray((part * product[:, :-1]).sum(axis=1))
            found[inside] += squares[groups] - 2 * product[groups, self.codes[:, inside]].sum(axis=0)
        return np.asarray(found)


class _Counts:
    """A function that sums the rows' weights into a cross-tabulation of two sets of codes.

    `first` and `second` have shape any x rows. They give the row and the column of the table to which a weight is
    added.
    """

    def __init__(self, first: Array, second: Array, height: int, width: int) -> None:
        kept = (first >= 0) & (second >= 0)
        self._rows = np.nonzero(kept)[1]
        self._places = (first * width + second)[kept]
        self._shape = (height, width)
        self._pattern = None
        if len(self._places) < _SPARSE_SHARE * height * width > _LEVELS_IN_BLOCK**2:
            filled, self._places = np.unique(self._places, return_inverse=True)
            self._pattern = filled % width, np.searchsorted(filled, width * np.arange(height + 1))

    def __call__(self, weights: Array) -> Any:
        if self._pattern is not None:
            return scipy.sparse.csr_array((np.bincount(self._places, weights[self._rows]), *self._pattern), self._shape)
        return np.bincount(self._places, weights[self._rows], self._shape[0] * self._shape[1]).reshape(self._shape)


class _Levels:
    """The dummies D of some categories, from codes (any x n) in one numbering. A code of -1 has no dummy."""

    def __init__(self, codes: Array) -> None:
        self._codes = codes
        self._count = codes.max() + 1
        self._transposed = scipy.sparse.csr_array(sum(dummies(each, self._count).T for each in codes))

    def sums(self, series: Array) -> Array:
        """Return `D' series`, the sums of the series within each level."""
        flat = series.reshape(-1, series.shape[-1])
        # SciPy would first transpose a few long series, which takes longer than the products.
        found = [self._transposed @ each for each in flat] if len(flat) <= _FEW_SERIES else flat @ self._transposed.T
        return np.reshape(found, (*series.shape[:-1], self._count))

    def spread(self, values: Array) -> Array:
        """Return `D values`, which gives each row the sum of its levels' values."""
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        first, *others = (np.take(padded, each, axis=-1) for each in self._codes)
        return np.asarray(sum(others, first))


class Categories:
    """The categories on the `active` rows, without their redundant levels."""

    def __init__(self, effects: Array, active: Array) -> None:
        rows = np.flatnonzero(active)
        codes = sorted((renumbered(each[rows]) for each in effects), key=lambda each: -each.max())
        largest = np.full(len(active), -1)
        largest[rows] = codes[0]
        self.blocks: list[_LinkedLevels] = []
        others = np.full(effects[1:].shape, -1)
        count = 0
        has_others = len(codes) > 1 and codes[1].max() >= 0
        blocks = _connected(codes) if has_others else []
        for members in blocks:
            groups = renumbered(codes[0][members])
            own = _independent_levels(groups, np.array(codes[1:])[:, members])
            if size := own.max() + 1:
                self.blocks.append(_LinkedLevels(rows[members], groups, own, slice(count, count + size)))
                others[:, rows[members]] = np.where(own < 0, -1, own + count)
                count = count + size
        self.largest = _Levels(largest[None])
        self.others = _Levels(others) if count else None
        self.rank: int = largest.max() + 1 + count


def _connected(codes: list[Array]) -> list[Array]:
    """Return the positions of each block's rows."""
    starts = np.cumsum([0, *(each.max() + 1 for each in codes)])
    levels = np.where(np.array(codes) < 0, -1, codes + starts[:-1, None])
    # Each row links all its levels to one of them. A row that has none may join any block.
    anchor = np.maximum(levels.max(axis=0), 0)
    ends = np.where(levels < 0, anchor, levels)[:-1].ravel()
    links = np.ones(len(ends)), (np.tile(anchor, len(codes) - 1), ends)
    graph = scipy.sparse.coo_array(links, (starts[-1], starts[-1]))
    component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(component[starts[1] :], minlength=component.max() + 1)
    remedy = "Use fewer or coarser ones, or if the model is linear, IV with absorb=."
    _limits.check_limit("linked levels beside the largest category's", sizes.max(), _limits.CONTROLS, remedy)
    block = (np.cumsum(sizes) // _LEVELS_IN_BLOCK)[component[anchor]]
    order = np.argsort(block, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(block[order])))


def _independent_levels(groups: Array, codes: Array) -> Array:
    """Return the levels of all but the largest category in one numbering, with -1 for those that are redundant."""
    codes = renumbered(np.where(codes < 0, -1, codes * len(codes) + np.arange(len(codes))[:, None]))
    if codes.max() < 0:
        return codes
    block = _LinkedLevels(np.arange(len(groups)), groups, codes, slice(0, codes.max() + 1))
    lengths = np.sqrt(np.bincount(codes[codes >= 0]))
    scaled = block.factor(np.ones(len(groups)))[1] / np.outer(lengths, lengths)
    _, pivots, rank, _ = lapack.dpstrf(scaled, tol=_REDUNDANT_LEVEL)
    # LAPACK accepts any positive first pivot whatever the tolerance, so that pivot is checked here.
    rank = rank if scaled.diagonal().max() > _REDUNDANT_LEVEL else 0
    numbers = np.full(block.size + 1, -1)  # A code of -1 reads the last entry.
    numbers[np.sort(pivots[:rank] - 1)] = np.arange(rank)
    return np.asarray(numbers[codes])


class Absorption:
    """A function that multiplies series by `D (D'WD)^-1 D'`, for the categories' dummies D and the weights W."""

    def __init__(self, effects: Categories, weights: Array) -> None:
        self._effects = effects
        self._weights = weights[:, None]
        self._reciprocals = 1 / effects.largest.sums(self._weights)
        factors = [[block.factor(each) for each in weights] for block in effects.blocks]
        self._means = [[means for means, _ in each] for each in factors]
        self._inverses = [np.array([_symmetric_inverse(products) for _, products in each]) for each in factors]

    def _by_groups(self, series: Array) -> Array:
        return self._effects.largest.spread(self._effects.largest.sums(series) * self._reciprocals)

    def __call__(self, series: Array) -> Array:
        fitted = self._by_groups(series)
        effects = self._effects
        if effects.others is None:
            return fitted
        sums = effects.others.sums(series - self._weights * fitted)
        parts = [sums[..., block.levels] @ each for block, each in zip(effects.blocks, self._inverses, strict=True)]
        rest = effects.others.spread(np.concatenate(parts, axis=-1))
        return np.asarray(fitted + rest - self._by_groups(self._weights * rest))

    def own_entries(self) -> Array:
        """Return the diagonal of `D (D'WD)^-1 D'`, as points x n."""
        found = self._effects.largest.spread(self._reciprocals[:, 0])
        for block, means, inverses in zip(self._effects.blocks, self._means, self._inverses, strict=True):
            found[:, block.rows] += [block.own_entries(*pair) for pair in zip(means, inverses, strict=True)]
        return found


def _symmetric_inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix, by Cholesky's method if it is positive definite.

    That method takes a third of the time, but weights that are derivatives can make the matrix indefinite.
    """
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.asarray(inverse(matrix[None])[0])
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    found = upper + upper.T
    np.fill_diagonal(found, upper.diagonal())
    return np.asarray(found)
