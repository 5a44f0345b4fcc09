"""Block-diagonal matrices, held as one flat vector of their blocks' entries."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array


class BlockPattern:
    """The layout of a matrix whose diagonal blocks have these `sizes`.

    Neighbouring blocks of equal size are handled as one stack, so the sizes should mostly be sorted.
    """

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.starts = np.r_[0, np.cumsum(sizes)]
        """The first row of each block, and then the number of rows."""
        offsets = np.r_[0, np.cumsum(sizes**2)]
        self.entries = int(offsets[-1])
        edges = np.r_[0, 1 + np.flatnonzero(np.diff(sizes)), len(sizes)]
        self._runs = [
            (int(sizes[first]), slice(*self.starts[[first, last]]), slice(*offsets[[first, last]]))
            for first, last in zip(edges, edges[1:], strict=False)
        ]

    def stacks(self, values: Array) -> Iterator[Array]:
        """Yield views of a matrix's blocks, as stacks of shape any x size x size."""
        for size, _, entries in self._runs:
            yield values[entries].reshape(-1, size, size)

    def row_stacks(self, series: Array) -> Iterator[Array]:
        """Yield the rows of some series that belong to each of those stacks, as any x size x series."""
        for size, rows, _ in self._runs:
            yield series[rows].reshape(-1, size, series.shape[1])

    def transposed(self, values: Array) -> Array:
        return np.concatenate([stack.swapaxes(1, 2).ravel() for stack in self.stacks(values)])

    def times(self, values: Array, series: Array) -> Array:
        """Return a matrix times some series."""
        pairs = zip(self.stacks(values), self.row_stacks(series), strict=True)
        # With blocks of one entry, broadcasting is several times as fast as a stack of products.
        parts = [stack * rows if stack.shape[1] == 1 else stack @ rows for stack, rows in pairs]
        return np.concatenate([part.reshape(-1, series.shape[1]) for part in parts])

    def blocks_of(self, left: Array, right: Array) -> Array:
        """Return the diagonal blocks of `left right'`."""
        pairs = zip(self.row_stacks(left), self.row_stacks(right), strict=True)
        return np.concatenate([(first @ second.swapaxes(1, 2)).ravel() for first, second in pairs])

    def traces(self, values: Array) -> Array:
        return np.concatenate([np.einsum("gii->g", stack) for stack in self.stacks(values)])

    def sums(self, series: Array) -> Array:
        """Return the sums of some series over the rows of each block."""
        return series if self.entries == len(self.sizes) else np.add.reduceat(series, self.starts[:-1])

    def weighted_sums(self, weights: Array) -> Any:
        """Return the sparse matrix that multiplies the rows by these weights, and sums them within blocks."""
        return scipy.sparse.csr_array((weights, np.arange(len(weights)), self.starts))

    def sparse(self, values: Array) -> Any:
        return scipy.sparse.csr_array((values, *self._positions), shape=(self.starts[-1], self.starts[-1]))

    @cached_property
    def _positions(self) -> tuple[Array, Array]:
        """The column of each entry, and the position of each row's first entry."""
        lengths = np.repeat(self.sizes, self.sizes)
        pointers = np.r_[0, np.cumsum(lengths)]
        shifts = np.repeat(self.starts[:-1], self.sizes) - pointers[:-1]
        columns = np.arange(self.entries) + np.repeat(shifts, lengths)
        return columns.astype(np.int32), pointers.astype(np.int32)
