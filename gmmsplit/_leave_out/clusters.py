"""The blocks that each cluster has in a projection, without forming the pairs of rows of a large cluster.

A cluster's block of any matrix `Q N Q'` lies in the span of the few columns of Q that are not zero in the cluster. So a
large cluster's rows are replaced by their *coordinates* in an orthonormal basis of that span. A small cluster keeps its
rows as its coordinates, and an independent row is a cluster of one.

Series have shape n x any in this module.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .. import _limits
from .._design.categories import dummies, renumbered
from .._design.sparse_span import CHUNK_ENTRIES, Piece, Projection, SparseSpan, compact, members
from .._numerics.linalg import TINY
from .._numerics.parallel import count_work
from .._types import Array
from .pattern import BlockPattern

# A cluster with up to this many rows has too few pairs to repay a basis of its own.
_SMALL_CLUSTER = 16
# A direction with less than this share of a cell's largest variance is rounding.
_NO_VARIANCE = 1e-14
_TOO_LARGE = "Use smaller clusters, or fewer controls and instruments that vary within a cluster."


@dataclass(frozen=True)
class Chunk:
    """Some whole clusters of one piece, which are few enough to be held densely."""

    matrix: Any
    """The coordinates of the piece's columns, as a dense or a sparse matrix."""
    pattern: BlockPattern
    rows: slice
    """The place of these coordinates among those of all the clusters."""
    entries: slice
    """The place of these clusters' blocks among the entries of all the blocks."""


def _to_coordinates(piece: Piece, cluster: Array) -> tuple[Any, Any, Array, Array]:
    """Return the map from a piece's rows to coordinates, its columns in those, and each block's size and cluster.

    The blocks are in the order of their sizes.
    """
    codes = renumbered(cluster)
    counts = np.bincount(codes)
    sizes = counts.copy()
    if counts.max() > _SMALL_CLUSTER:
        touched = np.diff((dummies(codes).T.tocsr() @ abs(piece.matrix)).indptr)
        sizes = np.where(counts > _SMALL_CLUSTER, np.clip(touched, 1, counts), counts)
    _limits.check_limit("entries in the clusters' bases", int(counts @ sizes), _limits.CLUSTER_ENTRIES, _TOO_LARGE)
    order = np.argsort(sizes, kind="stable")
    first = np.empty(len(sizes), dtype=int)
    first[order] = np.cumsum(sizes[order]) - sizes[order]

    by_cluster = np.argsort(codes, kind="stable")
    is_reduced = sizes < counts
    plain = by_cluster[~is_reduced[codes[by_cluster]]]
    place = np.arange(len(plain)) - np.searchsorted(codes[plain], codes[plain])
    shape = int(sizes.sum()), len(codes)
    selection = scipy.sparse.csr_array((np.ones(len(plain)), (first[codes[plain]] + place, plain)), shape)
    bases, triangles = [], []
    for code, rows in enumerate(members(codes, len(counts)) if is_reduced.any() else []):
        if is_reduced[code]:
            own = piece.matrix[rows]
            columns = np.unique(own.indices) if own.nnz else np.zeros(1, dtype=int)
            basis, triangle = np.linalg.qr(own[:, columns].toarray())
            coordinates = first[code] + np.arange(sizes[code])
            bases.append((basis.T, coordinates, rows))
            triangles.append((triangle, coordinates, columns))
    mapping = selection + _assembled(bases, shape)
    columns = selection @ piece.matrix + _assembled(triangles, (shape[0], piece.matrix.shape[1]))
    original = np.empty(len(counts), dtype=int)
    original[codes] = cluster
    return mapping, columns, sizes[order], original[order]


def _assembled(blocks: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Any:
    """Return the sparse matrix that holds some dense blocks, each of which comes with its rows and its columns."""
    if not blocks:
        return scipy.sparse.csr_array(shape)
    values = np.concatenate([block.ravel() for block, _, _ in blocks])
    rows = np.concatenate([np.repeat(own, len(columns)) for _, own, columns in blocks], dtype=np.int32)
    columns = np.concatenate([np.tile(own, len(rows)) for _, rows, own in blocks], dtype=np.int32)
    return scipy.sparse.csr_array((values, (rows, columns)), shape)


def _chunks(columns: Any, sizes: Array, row: int, entry: int) -> list[Chunk]:
    """Cut a piece's blocks into chunks. `row` and `entry` count the coordinates and entries of the earlier pieces."""
    columns = compact(columns)
    chunk_of_block = (np.cumsum(sizes) - sizes) * columns.shape[1] // CHUNK_ENTRIES
    chunks = []
    start = 0
    for part in np.split(sizes, 1 + np.flatnonzero(np.diff(chunk_of_block))):
        pattern = BlockPattern(part)
        stop = start + int(part.sum())
        rows = slice(row + start, row + stop)
        chunks.append(Chunk(columns[start:stop], pattern, rows, slice(entry, entry + pattern.entries)))
        start = stop
        entry += pattern.entries
    return chunks


class Blocks:
    """The diagonal blocks of matrices that are built from the columns of a `SparseSpan`.

    A cluster that the span divides has a block in each piece. The subclasses say how the rows become coordinates.
    """

    span: SparseSpan
    chunks: list[list[Chunk]]
    """The chunks of each piece."""
    to_coordinates: Any
    pattern: BlockPattern
    cluster_of_block: Array

    def _add_piece(self, columns: Any, sizes: Array) -> None:
        last = self.chunks[-1][-1] if self.chunks else None
        self.chunks.append(_chunks(columns, sizes, last.rows.stop if last else 0, last.entries.stop if last else 0))
        _limits.check_limit(
            "pairs within clusters", self.chunks[-1][-1].entries.stop, _limits.CLUSTER_PAIRS, _TOO_LARGE
        )
        count_work(1)

    def parts(self) -> list[tuple[BlockPattern, slice]]:
        """Return the pattern in parts of a moderate size, each with the place of its entries."""
        return [(chunk.pattern, chunk.entries) for chunks in self.chunks for chunk in chunks]

    def _for_chunks(self) -> Array:
        """Return an empty array for the blocks of all the chunks."""
        return np.empty(self.chunks[-1][-1].entries.stop)

    def _from_chunks(self, values: Array) -> Array:
        """Return a matrix's blocks, from those that the chunks give."""
        return values

    def _to_chunks(self, theta: Array) -> Array:
        return theta

    def layers(self, series: Array) -> list[Array]:
        """Return some arrays with the chunks' rows, which together give the cross-products that these series give."""
        return [series]

    def times(self, blocks: Array, series: Array) -> Array:
        """Multiply series over the rows by a block-diagonal matrix."""
        return np.asarray(self.to_coordinates.T @ self.pattern.times(blocks, self.to_coordinates @ series))

    def of_projection(self, projection: Projection) -> Array:
        """Return a projection's diagonal blocks."""
        found = self._for_chunks()
        for position, chunks in enumerate(self.chunks):
            inverse = projection.inverse_in(position)
            for chunk in chunks:
                columns = chunk.matrix if isinstance(chunk.matrix, np.ndarray) else chunk.matrix.toarray()
                found[chunk.entries] = chunk.pattern.blocks_of(chunk.matrix @ inverse, columns)
        return self._from_chunks(found)

    def cross_products(self, theta: Array) -> list[Any]:
        """Return `Q' Theta Q` over the rows of each piece, for a block-diagonal Theta. It may be dense or sparse."""
        theta = self._to_chunks(theta)

        def of_chunk(chunk: Chunk) -> Any:
            own = theta[chunk.entries]
            if isinstance(chunk.matrix, np.ndarray):
                return chunk.matrix.T @ chunk.pattern.times(own, chunk.matrix)
            return chunk.matrix.T @ (chunk.pattern.sparse(own) @ chunk.matrix)

        return [sum(map(of_chunk, chunks)) for chunks in self.chunks]

    def through_border(self, products: list[Any]) -> list[Array]:
        """Return `L' Q' Theta Q L` for each piece, from its `cross_products`. `Projection` explains L."""
        factors = (self.span.everything.low_rank[piece.columns] for piece in self.span.pieces)
        return [factor.T @ (each @ factor) for factor, each in zip(factors, products, strict=True)]

    def of_sandwich(self, theta: Array) -> Array:
        """Return the diagonal blocks of `P Theta P`, where P projects on the controls and instruments."""
        projection = self.span.everything
        products = self.cross_products(theta)
        shared = self.through_border(products)
        total = np.sum(shared, axis=0)
        found = self._for_chunks()
        for position, (piece, chunks) in enumerate(zip(self.span.pieces, self.chunks, strict=True)):
            inverse = projection.inverse_in(position)
            half = np.ascontiguousarray((products[position] @ inverse).T)
            # The rows of the other pieces reach this one only through the border.
            factor = projection.low_rank[piece.columns]
            others = total - shared[position]
            for chunk in chunks:
                blocks = chunk.pattern.blocks_of(chunk.matrix @ half, chunk.matrix @ inverse)
                if others.size:
                    basis = chunk.matrix @ factor
                    blocks += chunk.pattern.blocks_of(basis @ others, basis)
                found[chunk.entries] = blocks
            count_work(1)
        return self._from_chunks(found)


class ClusterBlocks(Blocks):
    def __init__(self, span: SparseSpan, cluster: Array) -> None:
        self.span = span
        self.chunks = []
        mappings = []
        sizes = []
        clusters = []
        for piece in span.pieces:
            mapping, columns, own_sizes, own_clusters = _to_coordinates(piece, cluster[piece.rows])
            layout = mapping.data, piece.rows[mapping.indices].astype(np.int32), mapping.indptr.astype(np.int32)
            mappings.append(scipy.sparse.csr_array(layout, (mapping.shape[0], len(cluster))))
            sizes.append(own_sizes)
            clusters.append(own_clusters)
            self._add_piece(columns, own_sizes)
        self.to_coordinates = scipy.sparse.vstack(mappings, format="csr")
        self.pattern = BlockPattern(np.concatenate(sizes))
        self.cluster_of_block = np.concatenate(clusters)


class CellBlocks(Blocks):
    """Independent rows that repeat, as in a census. The chunks hold only one row for each cell."""

    def __init__(self, span: SparseSpan, scale: Array) -> None:
        self.span = span
        self.chunks = []
        self._scale = scale
        self._cell = np.empty(len(scale), dtype=int)
        for piece in span.pieces:
            self._add_piece(piece.distinct, np.ones(piece.distinct.shape[0], dtype=int))
            self._cell[piece.rows] = self.chunks[-1][0].rows.start + piece.cell
        self.to_coordinates = scipy.sparse.eye_array(len(scale), format="csr")
        self.pattern = BlockPattern(np.ones(len(scale), dtype=int))
        self.cluster_of_block = np.arange(len(scale))

    def parts(self) -> list[tuple[BlockPattern, slice]]:
        return [(self.pattern, slice(None))]

    def _from_chunks(self, values: Array) -> Array:
        return np.asarray(values[self._cell] * self._scale**2)

    def _to_chunks(self, theta: Array) -> Array:
        return np.bincount(self._cell, theta * self._scale**2)

    def layers(self, series: Array) -> list[Array]:
        weighted = series.T * self._scale
        lengths = np.linalg.norm(weighted, axis=1) + TINY
        weighted /= lengths[:, None]
        products = np.array([[np.bincount(self._cell, first * second) for second in weighted] for first in weighted])
        variances, axes = np.linalg.eigh(products.T)
        is_used = variances > _NO_VARIANCE * variances[:, -1:]
        roots = axes * np.sqrt(variances * is_used)[:, None] * lengths[:, None]
        return [roots[:, :, j] for j in np.flatnonzero(is_used.any(axis=0))]


def blocks_of(span: SparseSpan, cluster: Array | None) -> Blocks:
    if cluster is not None:
        return ClusterBlocks(span, cluster)
    if span.columns.cells is not None:
        return CellBlocks(span, span.columns.cells.scale)
    return ClusterBlocks(span, np.arange(span.columns.matrix.shape[0]))
