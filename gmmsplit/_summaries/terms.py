"""Means and covariances of the moments ("f") and their derivatives ("q") at a batch of points.

`RowTerms` passes over the rows for each point. `SeparableTerms` combines the cross-products of a
basis that many points share. With a series' columns a (m for "f", p m for "q") and L instruments,
means are points x a x L, and covariances points x a x L x b x L.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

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
    def mean(self, kind: str) -> Array: ...

    def covariance(self, left: str, right: str, centered: bool) -> Array: ...

    def cross(self, weights: Array) -> Array | None:
        """V_qf times weights of points x m x L, as points x (p m) x L; None if forming V_qf is as fast."""


class ErrorTerms(Terms, Protocol):
    """What a single homoskedastic residual needs besides."""

    def error_covariance(self, left: str, right: str) -> Array:
        """The homoskedastic covariance of the series themselves: points x a x b."""

    def mean_square(self) -> Array:
        """The mean of the squared residuals."""


class RowTerms:
    """`evaluate` gives the series of one kind over all the model's rows."""

    def __init__(self, sample: Sample, evaluate: Callable[[str], Array]) -> None:
        self._sample, self._evaluate = sample, evaluate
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

    def covariance(self, left: str, right: str, centered: bool) -> Array:
        return self._sample.blocks(self._noise(left), self._noise(right), centered).swapaxes(2, 3)

    def cross(self, weights: Array) -> Array | None:
        weighed = self._sample.weighed(self._noise("f"), weights)
        return None if weighed is None else self._sample.instruments.means(by_residual(self._noise("q"), weighed))

    def along(self, paths: Array) -> "RowTerms":
        """The terms with some combinations (points x p x any) of the derivatives in their place."""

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
    """ResidualBasis series (tiles x size x rows) in one sample, and their cross-products.

    They are orthonormalised first. Large means and collinear columns then cancel in the coefficients,
    as they would in the residuals themselves, and not in squares, which would lose twice the digits.
    """

    def __init__(self, sample: Sample, series: Array) -> None:
        self.sample = sample
        columns, triangle = np.linalg.qr(transpose(sample.design.prepare(series)))
        self.series = np.ascontiguousarray(transpose(columns)) * np.sqrt(sample.rows)
        self.triangle = triangle / np.sqrt(sample.rows)
        self._covariances: dict[bool, Array] = {}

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

    def covariance(self, centered: bool) -> Array:
        if centered not in self._covariances:
            self._covariances[centered] = np.ascontiguousarray(self.sample.blocks(self.noise, self.noise, centered))
        return self._covariances[centered]


class SeparableTerms:
    """Points come in equal tiles, each of which uses the entry of `basis` that `tile` names.

    `table` is size x (1 + p) x m x points. With a `pivot` order, each derivative is made orthonormal to
    the residuals and to earlier derivatives; see `Batch.for_score`.
    """

    def __init__(self, basis: ResidualBasis, tile: Array, table: Array, leading: int, pivot: list[int] | None) -> None:
        self._basis, self._tile = basis, tile
        size, columns, residuals, self._count = table.shape
        by_tile = table.reshape(size, columns * residuals, len(tile), -1).transpose(2, 0, 1, 3)
        self._width = by_tile.shape[3]
        weights = self._of(basis.triangle) @ by_tile.reshape(len(tile), size, -1)
        weights = weights.reshape(len(tile), -1, columns, residuals, self._width)
        if pivot is not None:
            order = [0, *(1 + j for j in pivot)]
            moved = weights.transpose(0, 4, 1, 3, 2)
            moved[..., order] = orthonormalize(moved[..., order].reshape(self._count, -1, columns)).reshape(moved.shape)
        derivatives = weights[:, :, 1:].reshape(*weights.shape[:2], -1, self._width)
        self._weights = {"f": weights[:, :leading, 0], "q": derivatives}

    def _of(self, stack: Array) -> Array:
        return for_replications(stack, self._tile)

    def mean(self, kind: str) -> Array:
        weights = self._weights[kind]
        tiles, size, columns, width = weights.shape
        means = transpose(self._of(self._basis.means)[:, :size]) @ weights.reshape(tiles, size, -1)
        return batch_first(
            means.reshape(tiles, -1, columns, width).transpose(2, 1, 0, 3).reshape(columns, -1, self._count)
        )

    def covariance(self, left: str, right: str, centered: bool) -> Array:
        return self._combine(self._basis.covariance(centered), left, right)

    def cross(self, weights: Array) -> Array | None:
        first, second = self._weights["q"], self._weights["f"]
        (tiles, size, a, width), leading, span = first.shape, second.shape[1], weights.shape[2]
        products = self._of(self._basis.covariance(self._basis.sample.covariance.centered)[:, :, :leading])
        products = products.transpose(0, 1, 3, 2, 4).reshape(len(products), size * span, -1)
        by_tile = weights.reshape(tiles, width, -1, span).transpose(0, 2, 3, 1)
        mixed = np.einsum("tbrw,trlw->tblw", second, by_tile).reshape(tiles, -1, width)
        result = np.einsum("tsaw,tslw->altw", first, (products @ mixed).reshape(tiles, size, span, width))
        return batch_first(result.reshape(a, span, -1))

    def error_covariance(self, left: str, right: str) -> Array:
        return self._combine(self._basis.error_covariance[..., None, None], left, right)[:, :, 0, :, 0]

    def mean_square(self) -> Array:
        return np.sum(self._weights["f"] ** 2, axis=1).mean(axis=1).ravel()

    def _combine(self, products: Array, left: str, right: str) -> Any:
        first, second = self._weights[left], self._weights[right]
        (tiles, size, a, width), (_, other_size, b, _) = first.shape, second.shape
        products = self._of(products[:, :size, :other_size])
        span = products.shape[-1]
        if runs_across_batch(self._count, span * self._weights["f"].shape[2]) and a * b * size * other_size <= 1000:
            # One matrix product for each tile, whose result already has the points last.
            pairs = (first[:, :, None, :, None] * second[:, None, :, None]).reshape(tiles, size * other_size, -1)
            blocks = transpose(products.reshape(len(products), size * other_size, -1)) @ pairs
            blocks = blocks.reshape(tiles, span, span, a, b, width).transpose(3, 1, 4, 2, 0, 5)
            return batch_first(np.ascontiguousarray(blocks).reshape(a, span, b, span, -1))
        half = first.transpose(0, 3, 2, 1).reshape(tiles, -1, size) @ products.reshape(len(products), size, -1)
        second = second.transpose(0, 3, 2, 1).reshape(self._count, 1, b, other_size)
        blocks = second @ half.reshape(self._count, a, other_size, -1)
        return blocks.reshape(-1, a, b, span, span).swapaxes(2, 3)
