"""Orthonormal bases (Z'Z = n I) for the instruments or the controls of one sample.

Statistics do not change when instruments are recombined, so they are computed in such a basis, which
is the best conditioned. Series `h` have shape batch x columns x n throughout.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.linalg import transpose
from .._types import Array

# A block of rows that is made dense has about this number of entries (8 MB).
_BLOCK_ENTRIES = 1_000_000
# Arrays of about this number of entries stay near the processor's cache.
_CACHED_ENTRIES = 200_000
# The rows' sparse outer products are stored only up to this number of entries, which bounds their memory.
_MOST_PAIRS = 20_000_000
# A sparse basis is used only if its condition number is below this. Cross-products square it, which leaves ten digits.
_WELL_CONDITIONED = 1e3


def row_blocks(rows: int, columns: int) -> list[slice]:
    """Return slices of the rows, each of which is small enough to hold densely."""
    step = max(_BLOCK_ENTRIES // max(columns, 1), 2 * columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def times(series: Array, matrix: Any) -> Array:
    """Return `series @ matrix`, as a single product when the matrix is shared by the whole batch."""
    if matrix.ndim == 3:
        return np.asarray(series @ matrix)
    flat = series.reshape(math.prod(series.shape[:-1]), series.shape[-1]) @ matrix
    return np.asarray(flat).reshape(*series.shape[:-1], matrix.shape[1])


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """A basis held as an n x L matrix, or as one such matrix for each replication."""

    matrix: Array
    columns: Any = None
    """Independent columns with the same span, which may be mostly dummies."""

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def take(self, replication: Array) -> "DenseBasis":
        return self if self.matrix.ndim == 2 else DenseBasis(self.matrix[replication])

    def means(self, h: Array) -> Array:
        """Return the means of each series times each column of the basis, which are its regression coefficients."""
        return times(h, self.matrix) / h.shape[-1]

    def fitted(self, coefficients: Array) -> Array:
        """Return the series that have these coefficients on the basis."""
        return times(coefficients, transpose(self.matrix))

    def in_rows(self, rows: Array) -> Array:
        """Return some rows of the basis, as (1 or replications) x rows x L."""
        return (self.matrix if self.matrix.ndim == 3 else self.matrix[None])[:, rows]

    def series(self, h: Array) -> Array:
        """Return each series times each instrument, as batch x columns x L x n."""
        return h[:, :, None] * self._by_instrument

    def cluster_sums(self, h: Array, membership: Any) -> Array:
        """Return the sums of `series(h)` within clusters. `membership` holds their dummies, as rows x clusters."""
        return np.stack([times(self.series(h[:, [j]])[:, 0], membership) for j in range(h.shape[1])], axis=1)

    def leverage(self, combinations: Array | None = None) -> Array:
        """Return each row's leverage, as (1 or replications) x n.

        The leverage is on the whole basis, or on a stack of orthonormal `combinations` of its columns.
        """
        basis = self.matrix if combinations is None else self.matrix @ combinations
        return np.atleast_2d(np.einsum("...j,...j->...", basis, basis)) / self.matrix.shape[-2]

    def prefers_grams(self, left: int, right: int) -> bool:
        """Return whether `weighted_grams` is faster than forming the series, with these numbers on each side."""
        return self.matrix.ndim == 2 and left * right < (left + right) * self.size

    def weighted_grams(self, weights: Array) -> Array:
        """Return the means of `weight z z'` for each series of weights, as batch x columns x L x L."""
        if self._sparse_products is not None:
            pairs, transform = self._sparse_products
            grams = times(weights, pairs).reshape(*weights.shape[:2], self.size, self.size)
            return np.asarray(transform.T @ grams @ transform / weights.shape[-1])
        if self.matrix.ndim == 2 and self.matrix.size * self.size <= _CACHED_ENTRIES:
            grams = times(weights, self._outer_products).reshape(*weights.shape[:2], self.size, self.size)
            return grams / weights.shape[-1]
        grams = np.zeros(
            (max(len(weights), len(self.matrix) * (self.matrix.ndim == 3)), weights.shape[1], self.size, self.size)
        )
        step = max(_CACHED_ENTRIES // (4 * self.size), 1000)
        for start in range(0, weights.shape[-1], step):
            block = DenseBasis(self.matrix[..., start : start + step, :])
            for j in range(weights.shape[1]):
                grams[:, j] += times(block.series(weights[:, [j], start : start + step])[:, 0], block.matrix)
        return grams / weights.shape[-1]

    @cached_property
    def _sparse_products(self) -> tuple[Any, Array] | None:
        """Each row's outer product in a sparse basis of the same span, and the map from that basis to this one.

        It is None if the sparse basis would save no work, or would lose too many digits.
        """
        if self.columns is None:
            return None
        from scipy.sparse import csr_array

        rows = len(self.matrix)
        columns = dense(self.columns)
        dummies = columns[:, np.count_nonzero(columns, axis=0) < rows / 5]
        inside = self.matrix.T @ dummies / rows
        # The dense columns are replaced by an orthonormal complement, so that their conditioning is not squared.
        rest = np.linalg.qr(inside, mode="complete")[0][:, dummies.shape[1] :]
        coordinates = np.hstack([inside, rest])
        raw = np.hstack([dummies, self.matrix @ rest])
        width = np.count_nonzero(raw, axis=1).max()
        is_sound = np.linalg.cond(coordinates / np.linalg.norm(coordinates, axis=0)) < _WELL_CONDITIONED
        if 3 * width > self.size or rows * width**2 > _MOST_PAIRS or not is_sound:
            return None
        where = np.argsort(raw == 0, axis=1, kind="stable")[:, :width]
        values = np.take_along_axis(raw, where, axis=1)
        products = values[:, :, None] * values[:, None]
        places = where[:, :, None] * self.size + where[:, None]
        pairs = csr_array((products.ravel(), places.ravel(), width**2 * np.arange(rows + 1)), (rows, self.size**2))
        return pairs, np.linalg.inv(coordinates)

    @cached_property
    def _by_instrument(self) -> Array:
        return np.ascontiguousarray(transpose(self.matrix))[..., None, :, :]

    @cached_property
    def _outer_products(self) -> Array:
        return (self.matrix[:, :, None] * self.matrix[:, None, :]).reshape(len(self.matrix), -1)


@dataclass(frozen=True, eq=False)
class CellBasis:
    """The basis `membership @ cells @ transform`, which is never formed whole.

    `cells` holds the distinct rows of the raw columns, and may be sparse. The sparse `membership`
    sends each row to its cell, scaled by the root of its weight.
    """

    membership: Any
    cells: Any
    transform: Array

    @property
    def size(self) -> int:
        return self.transform.shape[1]

    def take(self, replication: Array) -> "CellBasis":
        return self

    def means(self, h: Array) -> Array:
        return times(times(h, self.membership), self.cells) @ self.transform / h.shape[-1]

    def fitted(self, coefficients: Array) -> Array:
        return times(times(coefficients @ self.transform.T, self.cells.T), self.membership.T)

    def in_rows(self, rows: Array) -> Array:
        return np.asarray(self.membership[rows] @ self.cells @ self.transform)[None]

    def series(self, h: Array) -> Array:
        return h[:, :, None] * self.fitted(np.eye(self.size))

    def cluster_sums(self, h: Array, membership: Any) -> Array:
        sums = [
            (membership.T @ self.membership.multiply(column[:, None]) @ self.cells @ self.transform).T
            for column in h.reshape(-1, h.shape[-1])
        ]
        return np.reshape(sums, (*h.shape[:2], self.size, -1))

    def leverage(self, combinations: Array | None = None) -> Array:
        transform = self.transform if combinations is None else self.transform @ combinations[0]
        by_cell = [np.sum((self.cells[rows] @ transform) ** 2, axis=1) for rows in row_blocks(*self.cells.shape)]
        return np.asarray(self.membership.power(2) @ np.concatenate(by_cell))[None] / self.membership.shape[0]

    def prefers_grams(self, left: int, right: int) -> bool:
        return True

    def weighted_grams(self, weights: Array) -> Array:
        by_cell = times(weights, self.membership.power(2))
        grams = np.zeros((*weights.shape[:2], self.size, self.size))
        for rows in row_blocks(*self.cells.shape):
            block = self.cells[rows] @ self.transform
            for index in np.ndindex(weights.shape[:2]):
                grams[index] += (block.T * by_cell[index][rows]) @ block
        return grams / weights.shape[-1]


@dataclass(frozen=True, eq=False)
class DeferredBasis:
    """The basis of very many sparse instruments, which is formed only if a method needs it.

    Its size, its leverages and the projection on it are known without that.
    """

    size: int
    row_leverage: Array
    project: Callable[[Array], Array]
    """A function that projects the columns of an n x any matrix on the basis."""
    form: Callable[[], DenseBasis | CellBasis]

    def take(self, replication: Array) -> "DeferredBasis":
        return self

    def leverage(self, combinations: Array | None = None) -> Array:
        return self.row_leverage[None] if combinations is None else self.form().leverage(combinations)

    def means(self, h: Array) -> Array:
        return self.form().means(h)

    def fitted(self, coefficients: Array) -> Array:
        return self.form().fitted(coefficients)

    def in_rows(self, rows: Array) -> Array:
        return self.form().in_rows(rows)

    def series(self, h: Array) -> Array:
        return self.form().series(h)

    def cluster_sums(self, h: Array, membership: Any) -> Array:
        return self.form().cluster_sums(h, membership)

    def prefers_grams(self, left: int, right: int) -> bool:
        return self.form().prefers_grams(left, right)

    def weighted_grams(self, weights: Array) -> Array:
        return self.form().weighted_grams(weights)


OrthonormalBasis = DenseBasis | CellBasis | DeferredBasis


def side_by_side(first: OrthonormalBasis, second: OrthonormalBasis) -> OrthonormalBasis:
    """Join two bases of one sample, which must be orthogonal to each other."""
    if isinstance(first, CellBasis) and isinstance(second, CellBasis):
        return replace(first, transform=np.hstack([first.transform, second.transform]))
    return DenseBasis(transpose(np.concatenate([each.fitted(np.eye(each.size)) for each in (first, second)], axis=-2)))


def residualize(h: Array, span: OrthonormalBasis) -> Array:
    """Return the residuals of the series' regression on the basis."""
    return h - span.fitted(span.means(h))
