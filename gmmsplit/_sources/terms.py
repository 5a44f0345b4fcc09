"""Means and covariances of the moments ("f") and their derivatives ("q") at a batch of points.

`RowTerms` passes over the rows for each point. `SeparableTerms` combines the cross-products of a
basis that many points share. With a series' columns a (m for "f", p m for "q") and L instruments,
means are points x a x L, and covariances points x a x L x b x L.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._covariances.base import Form
from .._moments.residuals import for_replications
from .._numerics.linalg import (
    batch_first,
    orthonormalize,
    runs_across_batch,
    symmetric_power,
    transpose,
    triangular_factor,
)
from .._types import Array
from .sample import Sample, by_residual


class Terms(Protocol):
    """One way to compute the means and covariances of the moments and their derivatives."""

    def mean(self, kind: str) -> Array:
        """Return the means of one kind of series times the instruments."""

    def covariance(self, left: str, right: str, form: Form) -> Array:
        """Return the covariance between two kinds of series times the instruments."""

    def cross(self, weights: Array) -> Array | None:
        """Return V_qf times weights (points x m x L) as points x (p m) x L, or None if forming V_qf is as fast."""


class ErrorTerms(Terms, Protocol):
    """`Terms` with the two further quantities that a single homoskedastic residual needs."""

    def error_covariance(self, left: str, right: str) -> Array:
        """Return the homoskedastic covariance of the series themselves, as points x a x b."""

    def mean_square(self) -> Array:
        """Return the mean of the squared residuals."""


class RowTerms:
    """Terms that are computed from the rows. `evaluate` gives the series of one kind over all the model's rows."""

    def __init__(self, sample: Sample, evaluate: Callable[[str], Array]) -> None:
        self._sample = sample
        self._evaluate = evaluate
        self._prepared: dict[str, Array] = {}
        self._noises: dict[str, Array] = {}

    def _series(self, kind: str) -> Array:
        if kind not in self._prepared:
            self._prepared[kind] = self._sample.design.prepare(self._evaluate(kind))
        return self._prepared[kind]

    def _noise(self, kind: str) -> Array:
        if kind not in self._noises:
            self._noises[kind] = self._sample.noise(self._series(kind))
        return self._noises[kind]

    def mean(self, kind: str) -> Array:
        return self._sample.instruments.means(self._series(kind))

    def covariance(self, left: str, right: str, form: Form) -> Array:
        return self._sample.blocks(self._noise(left), self._noise(right), form).swapaxes(2, 3)

    def cross(self, weights: Array) -> Array | None:
        weighed = self._sample.weighed(self._noise("f"), weights)
        return None if weighed is None else self._sample.instruments.means(by_residual(self._noise("q"), weighed))

    def along(self, paths: Array) -> "RowTerms":
        """Return the terms whose derivatives are the combinations `paths` (points x p x any) of the present ones."""

        def evaluate(kind: str) -> Array:
            series = self._evaluate(kind)
            if kind == "f":
                return series
            return (transpose(paths) @ series.reshape(*paths.shape[:2], -1)).reshape(len(paths), -1, series.shape[2])

        return RowTerms(self._sample, evaluate)

    def error_covariance(self, left: str, right: str) -> Array:
        return self._sample.covariance.error_covariance(self._noise(left), self._noise(right))

    def mean_square(self) -> Array:
        return np.mean(self._series("f") ** 2, axis=(1, 2))


class ResidualBasis:
    """The series (tiles x size x rows) of which the residuals are combinations, and their cross-products in one sample.

    The series are orthonormalised first. Large means and collinear columns then cancel in the coefficients, as they
    would in the residuals themselves, and not in squares, which would lose twice the digits.
    """

    def __init__(self, sample: Sample, series: Array) -> None:
        self.sample = sample
        columns, triangle = np.linalg.qr(transpose(sample.design.prepare(series)))
        self.series = np.ascontiguousarray(transpose(columns)) * np.sqrt(sample.rows)
        self.triangle = triangle / np.sqrt(sample.rows)
        self._covariances: dict[Form, Array] = {}

    @cached_property
    def means(self) -> Array:
        return self.sample.instruments.means(self.series)

    @cached_property
    def noise(self) -> Array:
        return self.sample.noise(self.series)

    @cached_property
    def error_covariance(self) -> Array:
        return self.sample.covariance.error_covariance(self.noise, self.noise)

    @cached_property
    def explained(self) -> Array:
        """The original series' coordinates on the instruments, times root n: tiles x L x size."""
        return np.asarray(np.sqrt(self.sample.n) * transpose(self.means) @ self.triangle)

    @cached_property
    def explained_root(self) -> Array:
        """A square root of `explained' explained`, with no more rows than columns."""
        return triangular_factor(self.explained)

    @cached_property
    def error_root(self) -> Array:
        """A square root of the original series' homoskedastic covariance."""
        return np.asarray(symmetric_power(self.error_covariance, 0.5, 0.0) @ self.triangle)

    def covariance(self, form: Form) -> Array:
        if form not in self._covariances:
            self._covariances[form] = np.ascontiguousarray(self.sample.blocks(self.noise, self.noise, form))
        return self._covariances[form]


class SeparableTerms:
    """Terms that are combined from the cross-products of a `ResidualBasis`, with no pass over the rows.

    The points come in runs of equal length, called tiles, and `tile` names the entry of `basis` that each run uses.
    `table` holds the coefficients of the residuals and their derivatives on the basis's original series, as size x (1 +
    p) x m x points. The residuals use only the `leading` series.

    With `paths`, the derivatives are taken along those directions. With a `pivot` order, each derivative is made
    orthonormal to the residuals and to earlier derivatives; see `Batch.along`.
    """

    def __init__(
        self,
        basis: ResidualBasis,
        tile: Array,
        table: Array,
        leading: int,
        paths: Array | None,
        pivot: list[int] | None,
    ) -> None:
        self._basis = basis
        self._tile = tile
        self._table = table
        self._leading = leading
        self._paths = paths
        self._pivot = pivot
        self._count = table.shape[3]
        self._width = self._count // len(tile)

    def _by_tile(self, table: Array) -> Array:
        """Rearrange a table of coefficients as tiles x size x (columns m width)."""
        by_tile = table.reshape(len(table), -1, len(self._tile), self._width).transpose(2, 0, 1, 3)
        return by_tile.reshape(len(self._tile), len(table), -1)

    def _in_basis(self, table: Array) -> Array:
        """Return a table's coefficients on the orthonormal basis, as tiles x size x columns x m x width."""
        weights = self._of(self._basis.triangle)[:, : len(table), : len(table)] @ self._by_tile(table)
        return weights.reshape(len(self._tile), -1, *table.shape[1:3], self._width)

    @cached_property
    def _residuals(self) -> Array:
        return self._in_basis(self._table[: self._leading, :1])[:, :, 0]

    @cached_property
    def _derivatives(self) -> Array:
        table = self._table[:, 1:]
        weights = self._in_basis(table if self._paths is None else np.einsum("sjmn,nji->simn", table, self._paths))
        if self._pivot is not None:
            both = np.concatenate([self._in_basis(self._table[:, :1]), weights[:, :, self._pivot]], axis=2)
            moved = both.transpose(0, 4, 1, 3, 2)
            moved = orthonormalize(moved.reshape(self._count, -1, moved.shape[4])).reshape(moved.shape)
            weights[:, :, self._pivot] = moved.transpose(0, 2, 4, 3, 1)[:, :, 1:]
        return weights.reshape(*weights.shape[:2], -1, self._width)

    def _weights(self, kind: str) -> Array:
        return self._residuals if kind == "f" else self._derivatives

    def _of(self, stack: Array) -> Array:
        return for_replications(stack, self._tile)

    def mean(self, kind: str) -> Array:
        means = transpose(self._of(self._basis.means))
        is_direct = kind == "q" and self._pivot is None
        if is_direct:  # This avoids computing the derivatives' coefficients on the orthonormal basis.
            means = means @ self._of(self._basis.triangle) @ self._by_tile(self._table[:, 1:])
        else:
            weights = self._weights(kind)
            means = means[:, :, : weights.shape[1]] @ weights.reshape(*weights.shape[:2], -1)
        means = means.reshape(*means.shape[:2], -1, self._width).transpose(2, 1, 0, 3)
        means = batch_first(means.reshape(*means.shape[:2], self._count))
        return self._along_paths(means) if is_direct else means

    def _along_paths(self, found: Array) -> Array:
        """Combine results for each parameter (points x (p m) x L) into results along each of the paths."""
        if self._paths is None:
            return found
        combined = transpose(self._paths) @ found.reshape(*self._paths.shape[:2], -1)
        return combined.reshape(self._count, -1, found.shape[2])

    def covariance(self, left: str, right: str, form: Form) -> Array:
        return self._combine(self._basis.covariance(form), left, right)

    def cross(self, weights: Array) -> Array | None:
        second = self._residuals
        span = weights.shape[2]
        tiles, leading, _, width = second.shape
        covariance = self._basis.sample.covariance
        products = self._of(self._basis.covariance(covariance.centered)[:, :, :leading])
        products = products.transpose(0, 1, 3, 2, 4).reshape(len(products), -1, leading * span)
        by_tile = weights.reshape(tiles, width, -1, span).transpose(0, 2, 3, 1)
        mixed = np.einsum("tbrw,trlw->tblw", second, by_tile).reshape(tiles, -1, width)
        by_basis = (products @ mixed).reshape(tiles, -1, span * width)
        if self._pivot is None:
            first = self._by_tile(self._table[:, 1:])
            by_basis = transpose(self._of(self._basis.triangle)) @ by_basis
        else:
            first = self._derivatives
        size = first.shape[1]
        result = np.einsum(
            "tsaw,tslw->altw", first.reshape(tiles, size, -1, width), by_basis.reshape(tiles, size, span, width)
        )
        result = batch_first(result.reshape(-1, span, self._count))
        return self._along_paths(result) if self._pivot is None else result

    def error_covariance(self, left: str, right: str) -> Array:
        return self._combine(self._basis.error_covariance[..., None, None], left, right)[:, :, 0, :, 0]

    def mean_square(self) -> Array:
        return np.sum(self._weights("f") ** 2, axis=1).mean(axis=1).ravel()

    def _combine(self, products: Array, left: str, right: str) -> Any:
        """Return the covariance of two kinds of series, from the covariances (`products`) of the basis's series."""
        first = self._weights(left)
        second = self._weights(right)
        tiles, size, a, width = first.shape
        _, other_size, b, _ = second.shape
        products = self._of(products[:, :size, :other_size])
        span = products.shape[-1]
        if runs_across_batch(self._count, span * self._weights("f").shape[2]) and a * b * size * other_size <= 1000:
            # A small problem takes one matrix product for each tile, whose result already has the points last.
            pairs = (first[:, :, None, :, None] * second[:, None, :, None]).reshape(tiles, size * other_size, -1)
            blocks = transpose(products.reshape(len(products), size * other_size, -1)) @ pairs
            blocks = blocks.reshape(tiles, span, span, a, b, width).transpose(3, 1, 4, 2, 0, 5)
            return batch_first(np.ascontiguousarray(blocks).reshape(a, span, b, span, -1))
        half = first.transpose(0, 3, 2, 1).reshape(tiles, -1, size) @ products.reshape(len(products), size, -1)
        second = second.transpose(0, 3, 2, 1).reshape(self._count, 1, b, other_size)
        blocks = second @ half.reshape(self._count, a, other_size, -1)
        return blocks.reshape(-1, a, b, span, span).swapaxes(2, 3)
