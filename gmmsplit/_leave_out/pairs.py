"""Sums over all pairs of clusters, which the variances of leave-out statistics need.

For series a and b, let `u(a, b)` be the matrix with the entry `a_g' A_gj b_j` for clusters g and j. This module gives
the sum of `u(a, b) * u(c, d)` over all g != j, for every four of some series, without forming those matrices.

With Q for the columns and `F = [Q, Theta Q]`, the operator is `F K F' - Theta`, for a matrix K that has twice as many
rows as Q has columns. So the sum is a trace of products of K and the cross-products of the clusters' sums of `a F`.
Within a piece of the span, K is dense. Between pieces it has a low rank.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse

from .._design.bases import dense
from .._design.sparse_span import CHUNK_ENTRIES
from .._numerics.parallel import count_work
from .._types import Array
from .clusters import Chunk
from .operator import LeaveOutOperator

# The matrices K of all the pieces are kept for later calls if they have no more entries than this, which is 160 MB.
_MOST_KEPT_ENTRIES = 20_000_000
# With up to this many independent rows, a batch of points is quickest with the squares of all the entries of A.
_MOST_ROWS_FOR_SQUARES = 2_000

Grams = list[list[Any]]
"""The cross-products of the clusters' sums, for each two series."""


def _grams(sums: list[Any]) -> Grams:
    return [[first.T @ second for second in sums] for first in sums]


def _added(total: Grams | None, more: Grams) -> Grams:
    if total is None:
        return more
    return [[old + new for old, new in zip(*rows, strict=True)] for rows in zip(total, more, strict=True)]


def _by_traces(grams: Grams, middle: Array) -> Array:
    """Return the sums over all pairs, equal ones included, from the cross-products of the clusters' sums."""
    flat = [each if isinstance(each, np.ndarray) else each.tocsr() for row in grams for each in row]
    total = np.zeros((len(flat), len(flat)))
    step = max(4 * CHUNK_ENTRIES // (len(middle) * len(flat)), 1)
    for start in range(0, len(middle), step):
        part = slice(start, start + step)
        columns = np.ascontiguousarray(middle[part].T)
        left = np.array([(each[part] @ middle).ravel() for each in flat])
        right = np.array([(each @ columns).T.ravel() for each in flat])
        total += left @ right.T
    return total.reshape((len(grams),) * 4).transpose(1, 2, 0, 3)


def _by_pairs(sums: list[Array], middle: Array) -> Array:
    """Return the same from the sums themselves, which is quicker if there are fewer clusters than columns."""
    halves = [each @ middle for each in sums]
    pairs = np.array([(half @ second.T).ravel() for half in halves for second in sums])
    return np.asarray(pairs @ pairs.T).reshape((len(sums),) * 4)


class PairSums:
    def __init__(self, operator: LeaveOutOperator) -> None:
        self._operator = operator
        self._blocks = operator.blocks
        span = operator.span
        self._rank = span.everything.low_rank.shape[1]
        self._has_border = len(span.pieces) > 1 and self._rank + span.controls.low_rank.shape[1] > 0
        self._is_small = sum((2 * len(piece.columns)) ** 2 for piece in span.pieces) <= _MOST_KEPT_ENTRIES

    def _middles(self) -> Iterator[tuple[Array, Array]]:
        """Yield each piece's K, and its rows of a matrix R for which K is `R Omega R'` between different pieces."""
        span = self._operator.span
        products = self._blocks.cross_products(self._operator.theta)
        shared = self._blocks.through_border(products)
        total = np.sum(shared, axis=0)
        for position, piece in enumerate(span.pieces):
            inverse = span.everything.inverse_in(position)
            factor = span.everything.low_rank[piece.columns]
            width = len(inverse)
            middle = np.zeros((2 * width, 2 * width))
            middle[:width, width:] = inverse
            middle[width:, :width] = inverse
            corner = middle[:width, :width]
            corner += inverse
            corner -= span.controls.inverse_in(position)
            corner -= inverse @ (products[position] @ inverse)
            corner -= factor @ (total - shared[position]) @ factor.T

            partner = (factor - factor @ total) / 2
            partner[: piece.own] -= span.everything.blocks[position] @ (products[position] @ factor)[: piece.own]
            of_controls = span.controls.low_rank[piece.columns]
            zeros = np.zeros(factor.shape), np.zeros(of_controls.shape)
            yield middle, np.block([[factor, partner, of_controls], [zeros[0], factor, zeros[1]]])

    @cached_property
    def _kept_middles(self) -> list[tuple[Array, Array]]:
        return list(self._middles())

    @cached_property
    def _omega(self) -> Array:
        size = 2 * self._rank + self._operator.span.controls.low_rank.shape[1]
        omega = -np.eye(size)
        omega[: 2 * self._rank, : 2 * self._rank] = np.roll(np.eye(2 * self._rank), self._rank, axis=1)
        return omega

    @staticmethod
    def _cluster_sums(chunk: Chunk, series: Array, corrections: Array) -> list[Any]:
        """Return the sums of `a F` within the chunk's clusters, for each series a. `corrections` are `Theta a`."""
        found = []
        for pair in zip(series[chunk.rows].T, corrections[chunk.rows].T, strict=True):
            if isinstance(chunk.matrix, np.ndarray):
                found.append(np.hstack([chunk.pattern.sums(each[:, None] * chunk.matrix) for each in pair]))
            else:
                halves = [chunk.pattern.weighted_sums(each) @ chunk.matrix for each in pair]
                found.append(scipy.sparse.hstack(halves, format="csr"))
        return found

    def _of_one(self, rows: Array) -> Array:
        """Return the sums for series of shape n x any."""
        pattern = self._blocks.pattern
        series = self._blocks.to_coordinates @ rows
        corrections = pattern.times(self._operator.theta, series)
        # `F K F'` also has diagonal blocks, whose share of the sum is taken out first.
        own = corrections + pattern.times(self._operator.diagonal, series)
        equal = pattern.sums((series[:, :, None] * own[:, None]).reshape(len(series), -1))
        total = -(equal.T @ equal).reshape((rows.shape[1],) * 4)

        layers = [np.hsplit(each, 2) for each in self._blocks.layers(np.hstack([series, corrections]))]
        between: Grams | None = None
        middles: Iterable[tuple[Array, Array]] = self._kept_middles if self._is_small else self._middles()
        for chunks, (middle, factor) in zip(self._blocks.chunks, middles, strict=True):
            has_few_clusters = len(layers) * sum(len(chunk.pattern.sizes) for chunk in chunks) <= len(middle)
            collected = []
            within: Grams | None = None
            in_border: Grams | None = None
            for chunk, layer in product(chunks, layers):
                sums = self._cluster_sums(chunk, *layer)
                if has_few_clusters and isinstance(chunk.matrix, np.ndarray):
                    collected.append(sums)
                else:
                    within = _added(within, _grams(sums))
                if self._has_border:
                    in_border = _added(in_border, _grams([dense(each @ factor) for each in sums]))
            if within is None:
                total += _by_pairs([np.vstack(each) for each in zip(*collected, strict=True)], middle)
            else:
                total += _by_traces(within, middle)
            if in_border is not None:
                # The form of low rank is summed over all pairs below, but it holds only between pieces.
                total -= _by_traces(in_border, self._omega)
                between = _added(between, in_border)
        return np.asarray(total if between is None else total + _by_traces(between, self._omega))

    @cached_property
    def _squares(self) -> Array:
        squares = self._operator(np.eye(self._blocks.to_coordinates.shape[1])) ** 2
        np.fill_diagonal(squares, 0)
        return squares

    def __call__(self, series: Array) -> Array:
        """Return the sums for series of shape batch x s x n, as an array of batch x s x s x s x s."""
        batch, count, rows = series.shape
        if batch > 1 and len(self._blocks.pattern.sizes) == rows <= _MOST_ROWS_FOR_SQUARES:
            products = (series[:, :, None] * series[:, None]).reshape(batch, -1, rows)
            weighed = (products.reshape(-1, rows) @ self._squares).reshape(products.shape)
            found = (weighed @ products.swapaxes(1, 2)).reshape(batch, count, count, count, count)
            return np.asarray(found.transpose(0, 1, 3, 2, 4))
        count_work(1)
        return np.array([self._of_one(each.T) for each in series])
