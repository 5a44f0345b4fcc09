"""Projections on thousands of sparse columns, such as judges' dummies beside fixed effects.

Such columns usually fall into *pieces* that share no row, as the judges and months of different courts do. A few other
columns, such as a continuous control or a dummy for each year, run through all the pieces. They form the *border*. The
inverse of the columns' cross-products is then a small dense matrix for each piece, plus a matrix of low rank, so
nothing as large as the square of all the columns is ever formed.

Series have shape n x any in this module.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.linalg import lapack, solve_triangular

from .. import _limits
from .._numerics.linalg import independent_columns, triangular_factor
from .._numerics.parallel import count_work
from .._types import Array
from .bases import dense
from .categories import dummies, renumbered

# The columns have unit length, so rounding leaves a pivot of at most about 1e-12 where one is redundant.
_REDUNDANT = 1e-10
# Dense products are faster than sparse ones once this share of a matrix is filled.
_DENSE_SHARE = 0.1
# Small pieces are joined up to about this many columns, since each piece costs a turn of a Python loop.
_COLUMNS_IN_PIECE = 64
# Up to this many columns in all, one piece is as quick as any partition.
_FEW_COLUMNS = 150
# A pass over one entry of a piece's rows takes about as long as this many operations of a dense matrix product.
_COST_OF_AN_ENTRY = 100
# Clusters are kept within pieces as long as that leaves no piece with more columns than this.
_WIDEST_FOR_CLUSTERS = 2_000
# The rows of a piece are taken in chunks with about this many entries, which bounds the memory.
CHUNK_ENTRIES = 1_000_000


def compact(matrix: Any) -> Any:
    """Return a sparse matrix in the form, dense or sparse, in which products with it are faster."""
    return matrix.toarray() if matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape) else matrix


@dataclass(frozen=True)
class Cells:
    """Groups of rows that are the same but for a factor, which is the root of each row's weight."""

    codes: Array
    scale: Array


@dataclass(frozen=True)
class SparseColumns:
    """Controls and instruments as one sparse matrix, whose columns have unit length."""

    matrix: Any
    is_control: Array
    family: Array
    """A number for each column. The columns of one effect or term share a number, and go into the border together."""
    cells: "Cells | None" = None

    @classmethod
    def of(cls, controls: Sequence[Any], instruments: Sequence[Any]) -> "SparseColumns":
        """Join some matrices, each of which is one family. Columns of zeros are left out."""
        parts = [scipy.sparse.csc_array(each) for each in (*controls, *instruments)]
        family = np.repeat(np.arange(len(parts)), [each.shape[1] for each in parts])
        matrix = scipy.sparse.hstack(parts, format="csc")
        lengths = np.sqrt(matrix.power(2).sum(axis=0))
        kept = np.flatnonzero(lengths)
        scaled = matrix[:, kept] @ scipy.sparse.diags_array(1 / lengths[kept])
        return cls(scipy.sparse.csr_array(scaled), family[kept] < len(controls), family[kept])

    def with_controls(self, extra: Any) -> "SparseColumns":
        """Return the columns with further controls, which must have unit length."""
        count = extra.shape[1]
        return SparseColumns(
            scipy.sparse.hstack([self.matrix, extra], format="csr"),
            np.r_[self.is_control, np.ones(count, dtype=bool)],
            np.r_[self.family, np.full(count, self.family.max() + 1)],
            self.cells,
        )


def effect_dummies(effects: Array | None, scale: Array) -> list[Any]:
    """Return the dummies of each fixed effect, with every row multiplied by its `scale`."""
    return [] if effects is None else [dummies(renumbered(codes)) * scale[:, None] for codes in effects]


def raw_columns(
    columns: Any,
    names: Sequence[str],
    cell: Array | None,
    controls: int,
    effects: Array | None,
    scale: Array,
    absorber: Any,
) -> SparseColumns:
    """Return a design's sparse columns, of which the first are `controls`, beside the dummies of its effects.

    With a `cell` for each row, the `columns` have one row for each cell.

    Cross-products square a matrix's condition. That does no harm to dummies, but it does to columns such as the powers
    of a year. So the columns that are mostly not zero are made orthonormal first, net of the effects.
    """
    columns = scipy.sparse.csr_array(columns)
    weighted = scipy.sparse.csc_array((columns if cell is None else columns[cell]) * scale[:, None])
    is_control = np.arange(weighted.shape[1]) < controls
    is_dense = np.diff(weighted.indptr) > _DENSE_SHARE * len(scale)
    filled = weighted[:, is_dense].toarray()
    lengths = np.linalg.norm(filled, axis=0)
    if filled.size and absorber is not None:
        filled = absorber(absorber(filled.T)).T
    independent = independent_columns(triangular_factor(filled), lengths)
    basis = filled[:, independent] @ np.linalg.inv(triangular_factor(filled[:, independent]))
    count = int(is_control[is_dense][independent].sum())
    term = np.unique([re.sub(r"\[.*?\]", "", name) for name in names], return_inverse=True)[1]

    def by_term(wanted: Array) -> list[Any]:
        return [weighted[:, np.flatnonzero(wanted & (term == each))] for each in np.unique(term[wanted])]

    found = SparseColumns.of(
        [*effect_dummies(effects, scale), *by_term(is_control & ~is_dense), basis[:, :count]],
        [*by_term(~is_control & ~is_dense), basis[:, count:]],
    )
    return found if cell is None else replace(found, cells=Cells(cell, scale))


@dataclass(frozen=True)
class _Partition:
    """The piece of each row and of each column. A column of the border has the piece -1."""

    of_row: Array
    of_column: Array

    @property
    def widths(self) -> Array:
        """The number of columns that each piece's rows can have, those of the border included."""
        counts = np.bincount(self.of_column + 1, minlength=self.of_row.max() + 2)
        return np.asarray(counts[1:] + counts[0], dtype=float)

    @property
    def cost(self) -> float:
        return float(np.sum(self.widths**3) + _COST_OF_AN_ENTRY * np.bincount(self.of_row) @ self.widths)


def _partition_with(incidence: Any, group: Array, in_border: Array) -> _Partition:
    """Return the pieces that a border leaves. `incidence` is groups x columns, and `group` is each row's group."""
    links = incidence[:, ~in_border].tocoo()
    groups, local = links.shape
    graph = scipy.sparse.coo_array((links.data, (links.row, groups + links.col)), (groups + local, groups + local))
    count, component = scipy.sparse.csgraph.connected_components(graph, directed=False)
    widths = np.bincount(component[groups:], minlength=count)
    before = np.cumsum(widths) - widths
    piece = renumbered(before // max(_COLUMNS_IN_PIECE, int(in_border.sum())))[component]
    of_column = np.full(len(in_border), -1)
    of_column[~in_border] = piece[groups:]
    return _Partition(piece[group], of_column)


def _partitions(columns: SparseColumns, cluster: Array | None, may_border: Array) -> Iterator[_Partition]:
    """Yield the partitions for some choices of the families that form the border. No cluster is divided."""
    incidence = abs(columns.matrix)
    group = np.arange(incidence.shape[0]) if cluster is None else cluster
    if cluster is not None:
        incidence = dummies(cluster).T.tocsr() @ incidence
    sizes = np.bincount(columns.family)
    rows_in_column = np.bincount(columns.family[columns.matrix.indices]) / np.maximum(sizes, 1)
    # The families whose columns fill the most rows are the likeliest to run through all the pieces.
    families = np.unique(columns.family[may_border])
    families = families[np.argsort(-rows_in_column[families], kind="stable")]
    totals = np.r_[0, np.cumsum(sizes[families])]
    # Of the borders that are about equally large, only the largest is tried.
    grades = np.floor(2 * np.log2(1 + totals))
    for count in np.flatnonzero(np.diff(grades, append=np.inf)):
        if totals[count] <= min(_limits.CONTROLS, len(columns.family) - 1):
            yield _partition_with(incidence, group, np.isin(columns.family, families[:count]))


def _best_partition(columns: SparseColumns, cluster: Array | None) -> _Partition:
    rows, width = columns.matrix.shape
    if width <= _FEW_COLUMNS:
        return _Partition(np.zeros(rows, dtype=int), np.zeros(width, dtype=int))
    best = min(_partitions(columns, cluster, np.ones(width, dtype=bool)), key=lambda each: each.cost)
    if cluster is not None and best.widths.max() > _WIDEST_FOR_CLUSTERS:
        # A few defendants who appear in two courts would join all the courts. Clusters may be divided if no instrument
        # is in the border, because only the controls then tie the rows of different pieces.
        best = min(best, *_partitions(columns, None, columns.is_control), key=lambda each: each.cost)
    remedy = "Use coarser effects or fewer instruments, or analyse separate regions by themselves."
    widest = int(best.widths.max())
    _limits.check_limit("instruments and effects that are linked by their rows", widest, _limits.LINKED_COLUMNS, remedy)
    return best


@dataclass(frozen=True)
class Piece:
    rows: Array
    columns: Array
    """The positions of the piece's own columns, and then of the border's."""
    own: int
    """The number of its own columns."""
    matrix: Any
    """The sparse matrix of those rows and columns."""
    distinct: Any
    """That matrix with one unweighted row for each cell, or the matrix itself if the rows are not in cells."""
    cell: Array
    """Each row's place among the distinct ones."""


def _piece(columns: SparseColumns, rows: Array, own: Array, border: Array) -> Piece:
    positions = np.r_[own, border]
    matrix = columns.matrix[rows][:, positions]
    if columns.cells is None:
        return Piece(rows, positions, len(own), matrix, matrix, np.arange(len(rows)))
    _, first, cell = np.unique(columns.cells.codes[rows], return_index=True, return_inverse=True)
    distinct = scipy.sparse.csr_array(matrix[first] / columns.cells.scale[rows[first], None])
    return Piece(rows, positions, len(own), matrix, distinct, cell)


def _factor(gram: Array, wanted: Array) -> tuple[Array, Array]:
    """Return a largest independent set of the `wanted` columns, and the upper Cholesky factor of their products."""
    positions = np.flatnonzero(wanted)
    # LAPACK would take the first pivot whatever its size.
    if gram.diagonal()[positions].max(initial=0) <= _REDUNDANT:
        return positions[:0], np.empty((0, 0))
    factor, pivots, rank, _ = lapack.dpstrf(gram[np.ix_(positions, positions)], tol=_REDUNDANT, overwrite_a=True)
    return positions[pivots[:rank] - 1], np.triu(factor[:rank, :rank])


def _inverse(gram: Array, wanted: Array) -> tuple[Array, int]:
    """Return a generalised inverse for the `wanted` columns, with zeros for the others, and its rank."""
    kept, factor = _factor(gram, wanted)
    found = np.zeros(gram.shape)
    if len(kept):
        upper = lapack.dpotri(factor, overwrite_c=True)[0]
        found[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
    return found, len(kept)


class Projection:
    """The projection `Q S Q'` on the `wanted` columns of Q, where `S = B + L L'` inverts their cross-products.

    B has one block for the own columns of each piece. The columns of `Q L` are an orthonormal basis of what those leave
    of the border.
    """

    def __init__(self, columns: SparseColumns, pieces: list[Piece], wanted: Array) -> None:
        matrix = columns.matrix
        self._matrix = matrix
        self._weights = 1.0 if columns.cells is None else columns.cells.scale**2
        self._pieces = pieces
        border = pieces[0].columns[pieces[0].own :]
        self.blocks: list[Array] = []
        self.rank = 0
        left = np.zeros((len(border), len(border)))
        net_of_pieces = np.zeros((matrix.shape[1], len(border)))
        net_of_pieces[border] = np.eye(len(border))
        for piece in pieces:
            own = slice(piece.own)
            shared = slice(piece.own, None)
            rows = compact(piece.matrix)
            gram = dense(rows.T @ rows)
            block, rank = _inverse(gram[own, own], wanted[piece.columns[own]])
            coefficients = block @ gram[own, shared]
            net_of_pieces[piece.columns[own]] = -coefficients
            left += gram[shared, shared] - gram[shared, own] @ coefficients
            self.blocks.append(block)
            self.rank += rank
            count_work(1)
        kept, factor = _factor(left, wanted[border])
        self.low_rank: Array = solve_triangular(factor, net_of_pieces[:, kept].T, trans="T").T
        self.rank += len(kept)

    def __call__(self, series: Array) -> Array:
        sums = self._matrix.T @ series
        coefficients = self.low_rank @ (self.low_rank.T @ sums)
        for piece, block in zip(self._pieces, self.blocks, strict=True):
            own = piece.columns[: piece.own]
            coefficients[own] += block @ sums[own]
        return np.asarray(self._matrix @ coefficients)

    def inverse_in(self, position: int) -> Array:
        """Return the entries of S for the columns of one piece."""
        piece = self._pieces[position]
        if piece.own == len(piece.columns):
            return self.blocks[position]
        low_rank = self.low_rank[piece.columns]
        found = low_rank @ low_rank.T
        found[: piece.own, : piece.own] += self.blocks[position]
        return np.asarray(found)

    def leverage(self) -> Array:
        found = np.zeros(self._matrix.shape[0])
        for position, piece in enumerate(self._pieces):
            inverse = self.inverse_in(position)
            step = max(CHUNK_ENTRIES // max(len(piece.columns), 1), 1)
            chunks = (piece.distinct[start : start + step] for start in range(0, piece.distinct.shape[0], step))
            by_cell = np.concatenate([rows.multiply(compact(rows) @ inverse).sum(axis=1) for rows in chunks])
            found[piece.rows] = by_cell[piece.cell]
        return np.asarray(found * self._weights)


class SparseSpan:
    """The projections on the controls, and on the controls and instruments together.

    Each `cluster` lies within one piece, unless that would make the pieces too large.
    """

    def __init__(self, columns: SparseColumns, cluster: Array | None = None) -> None:
        self.columns = columns
        partition = _best_partition(columns, cluster)
        count = partition.of_row.max() + 1
        border, *own_columns = members(partition.of_column + 1, count + 1)
        pairs = zip(members(partition.of_row, count), own_columns, strict=True)
        self.pieces = [_piece(columns, rows, own, border) for rows, own in pairs]
        self.controls = Projection(columns, self.pieces, columns.is_control)
        self.everything = Projection(columns, self.pieces, np.ones(len(columns.is_control), dtype=bool))
        self.instruments = self.everything.rank - self.controls.rank
        """The number of instruments that are not redundant."""

    def on_instruments(self, series: Array) -> Array:
        """Project series on the instruments, after the controls are partialled out of those."""
        return self.everything(series) - self.controls(series)


def members(codes: Array, count: int) -> list[Array]:
    """Return the positions that have each code, from 0 to `count - 1`."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=count))[:-1])
