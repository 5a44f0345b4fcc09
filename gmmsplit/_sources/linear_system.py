"""Several residuals that are linear in the parameters, as in a factor model's pricing errors.

The residuals are one combination of the 1 + p columns [y, X], each of which has a series for every equation. So a
point's covariance is a weighted sum of (1 + p)^2 fixed matrices, however many equations there are.
"""

import numpy as np

from .._covariances.base import Form
from .._moments.residuals import for_replications
from .._numerics.linalg import TINY, batch_first, orthonormalize, transpose
from .._types import Array
from .sample import Sample


class LinearSystem:
    """The cross-products, in one sample, of `columns`: replications x (1 + p) x m x rows."""

    def __init__(self, sample: Sample, columns: Array) -> None:
        self.sample = sample
        (count, _, self.residuals, _) = columns.shape
        series = sample.design.prepare(columns.reshape(count, -1, columns.shape[3]))
        series = series.reshape(len(series), -1, self.residuals, sample.rows)
        # As in `ResidualBasis`, the columns are orthonormalised first, so that cross-products lose few digits. Each
        # equation is scaled by the size of its own outcome for that step.
        size = np.sqrt(np.mean(series[:, :1] ** 2, axis=3, keepdims=True))
        size = np.where(size > TINY, size, 1.0)
        basis, self.triangle = np.linalg.qr(transpose((series / size).reshape(*series.shape[:2], -1)))
        self.size = basis.shape[2]
        series = (transpose(basis).reshape(len(basis), self.size, self.residuals, -1) * size).reshape(
            len(basis), -1, sample.rows
        )
        means = sample.instruments.means(series)
        self.means = means.reshape(len(means), self.size, -1)
        self._noise = sample.noise(series)
        self._covariances: dict[Form, Array] = {}

    def covariance(self, form: Form) -> Array:
        """Return the covariances between the columns' moments, as replications x columns x columns x k x k."""
        if form not in self._covariances:
            blocks = self.sample.blocks(self._noise, self._noise, form)
            moments = self.means.shape[2]
            blocks = blocks.reshape(-1, self.size, self.residuals, self.size, self.residuals, *blocks.shape[3:])
            self._covariances[form] = blocks.transpose(0, 1, 3, 2, 5, 4, 6).reshape(
                -1, self.size, self.size, moments, moments
            )
        return self._covariances[form]


class SystemTerms:
    """The `Terms` of a linear system at a batch of points. `paths` and `pivot` are as in `SeparableTerms`."""

    def __init__(
        self, system: LinearSystem, points: Array, replication: Array, paths: Array | None, pivot: list[int] | None
    ) -> None:
        self._system = system
        self._replication = replication
        self._count = len(points)
        triangle = for_replications(system.triangle, replication)
        weights = -np.broadcast_to(triangle, (len(points), *triangle.shape[1:]))
        weights[:, :, 0] = (weights[:, :, 1:] @ points[:, :, None])[:, :, 0] - weights[:, :, 0]
        if paths is not None:
            weights = np.concatenate([weights[:, :, :1], weights[:, :, 1:] @ paths], axis=2)
        if pivot is not None:
            order = [0, *(1 + j for j in pivot)]
            weights[:, :, order] = orthonormalize(weights[:, :, order])
        self._weights = {"f": transpose(weights[:, :, :1]), "q": transpose(weights[:, :, 1:])}

    def _times(self, rows: Array, matrices: Array) -> Array:
        """Multiply `rows` (points x any x r) by the matrix (r x c) that belongs to each point's replication."""
        if len(matrices) > 1:
            return np.asarray(rows @ matrices[self._replication])
        # The product is computed with the points on the last axis, the layout in which small matrices are factored.
        product = matrices[0].T @ np.ascontiguousarray(rows.transpose(1, 2, 0))
        return batch_first(product)

    def mean(self, kind: str) -> Array:
        return self._times(self._weights[kind], self._system.means).reshape(
            self._count, -1, self._system.sample.instruments.size
        )

    def covariance(self, left: str, right: str, form: Form) -> Array:
        first = self._weights[left]
        second = self._weights[right]
        products = self._system.covariance(form)
        a = first.shape[1]
        b = second.shape[1]
        moments = products.shape[3]
        span = self._system.sample.instruments.size
        pairs = (first[:, :, None, :, None] * second[:, None, :, None, :]).reshape(self._count, a * b, -1)
        blocks = self._times(pairs, products.reshape(len(products), -1, moments**2))
        blocks = blocks.reshape(self._count, a, b, moments, moments).swapaxes(2, 3)
        return blocks.reshape(self._count, -1, span, b * self._system.residuals, span)

    def cross(self, weights: Array) -> Array:
        products = self._system.covariance(self._system.sample.covariance.centered)
        size, moments = products.shape[2:4]
        mixed = (self._weights["f"][:, 0, :, None] * weights.reshape(self._count, 1, -1)).reshape(self._count, 1, -1)
        by_column = self._times(mixed, products.transpose(0, 2, 4, 1, 3).reshape(len(products), size * moments, -1))
        return np.asarray(self._weights["q"] @ by_column.reshape(self._count, size, moments))
