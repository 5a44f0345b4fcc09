"""A linear system at points where the usual formulas would lose every digit.

Far from the fit, each derivative is nearly a combination of the moments. And if two equations share a regressor and an
instrument, some moments are nearly combinations of others, both far out and where the equations nearly coincide. A
covariance would square those cancellations.

S, K and CLR do not change when the moments are replaced by linear combinations of themselves, nor when such
combinations are taken from the derivatives. So each moment and each derivative is written here as a vector of
coefficients on fixed orthonormal series, and the vectors are made orthogonal before any covariance is formed. The
coefficients are homogeneous coordinates, in which the limit at infinity is an ordinary point.
"""

import numpy as np

from .._covariances.base import Form
from .._moments.residuals import for_replications
from .._numerics.linalg import orthonormalize, solve_triangular, transpose
from .._types import Array
from .moment_stats import Ingredients, MomentStats, general_stats
from .sample import Sample

# This is the largest relative rounding error allowed in a moment or derivative. Beyond it, the statistic is undefined.
_MOST_ROUNDING = 1e-3
_ROUNDING = float(np.finfo(float).eps)


class StableSystem:
    """The fixed series of one sample, from `columns` [y, X] of shape replications x (1 + p) x m x rows."""

    def __init__(self, sample: Sample, columns: Array) -> None:
        self._sample = sample
        count, width, equations, rows = columns.shape
        prepared = sample.design.prepare(columns.reshape(count, -1, rows))
        # Means and covariances can rest on different series, so one basis has to span both.
        both = np.concatenate([prepared, sample.corrected(sample.noise(prepared))], axis=2)
        used = both.any(axis=(0, 2))
        basis, triangle = np.linalg.qr(transpose(both[:, used]))
        for_means, self._noise = np.split(transpose(basis), 2, axis=2)
        on_basis = np.zeros((*triangle.shape[:2], width * equations))
        on_basis[:, :, used] = triangle
        on_basis = on_basis.reshape(*triangle.shape[:2], width, equations)

        span = sample.instruments.size
        selection = sample.design.selection
        if selection is None:
            selection = np.eye(equations * span)[None]
        selection = selection.reshape(len(selection), equations, span, -1)
        on_products = np.einsum("...sae,...eli->...slai", on_basis, selection)
        moments = on_products.shape[4]
        # The moments of all the columns seldom need every product of a series and an instrument.
        self._products, coefficients = np.linalg.qr(on_products.reshape(len(on_products), -1, width * moments))
        self._coefficients = coefficients.reshape(*coefficients.shape[:2], width, moments).swapaxes(1, 2)
        means = sample.instruments.means(for_means)
        self._means = transpose(self._products) @ means.reshape(len(means), -1, 1)
        self._covariances: dict[Form, Array] = {}

    def _covariance(self, form: Form) -> Array:
        if form not in self._covariances:
            sample = self._sample
            blocks = sample.covariance.blocks_in(form, sample.instruments, self._noise, self._noise)
            size = self._products.shape[1]
            of_products = blocks.swapaxes(2, 3).reshape(-1, size, size)
            self._covariances[form] = transpose(self._products) @ of_products @ self._products
        return self._covariances[form]

    def stats(self, points: Array, replication: Array, paths: Array | None, order: list[int] | None) -> MomentStats:
        """Return the statistics in a basis of the moments that is chosen for each point.

        The arguments are those of `Batch.for_score`. The change of basis is triangular, so whitened vectors are the
        same as in the usual basis.
        """
        columns = for_replications(self._coefficients, replication)
        columns = np.broadcast_to(columns, (len(points), *columns.shape[1:]))
        moments = columns[:, 0] - np.einsum("nj,njrk->nrk", points, columns[:, 1:])
        slopes = -columns[:, 1:] if paths is None else -np.einsum("nji,njrk->nirk", paths, columns[:, 1:])
        moments, slopes = _made_orthogonal(moments, slopes, order)
        weights = {"f": transpose(moments)[:, None], "q": transpose(slopes)}
        count, size, moment_count = moments.shape
        means = for_replications(self._means, replication)[:, None]

        def block(left: str, right: str, form: Form) -> Array:
            covariance = for_replications(self._covariance(form), replication)
            first = weights[left].reshape(count, -1, size)
            second = weights[right].reshape(count, -1, size)
            product = first @ covariance @ transpose(second)
            return np.asarray(product.reshape(count, weights[left].shape[1], moment_count, -1, moment_count))

        ingredients = Ingredients(
            self._sample.n,
            self._sample.design.dof,
            mean=lambda: (weights["f"] @ means)[:, 0],
            jacobian=lambda: transpose((weights["q"] @ means)[..., 0]),
            orientation=lambda: None,
        )
        return general_stats(ingredients, block, self._sample.covariance)


def _made_orthogonal(moments: Array, slopes: Array, order: list[int] | None) -> tuple[Array, Array]:
    """Return orthonormal moments (N x r x k), and their derivatives (N x p x r x k) less any part along them.

    With an `order`, each derivative is also made orthonormal to those before it. Whatever is left of a vector is NaN if
    rounding could account for a noticeable part of it.
    """
    basis, triangle = np.linalg.qr(moments)
    diagonal = np.einsum("nii->ni", triangle)
    basis = basis * np.sign(diagonal)[:, None, :]
    triangle = triangle * np.sign(diagonal)[:, :, None]
    errors = _ROUNDING * np.linalg.norm(moments, axis=1) / np.abs(diagonal)
    is_lost = ~(errors < _MOST_ROUNDING).all(axis=1)
    basis[is_lost] = np.nan
    triangle[is_lost] = np.nan

    inverse = transpose(solve_triangular(transpose(triangle), np.eye(moments.shape[2])[None]))
    whole = slopes @ inverse[:, None]
    along = transpose(basis)[:, None] @ whole
    left = whole - basis[:, None] @ along
    if order is None:
        return basis, left
    flat = transpose(left.reshape(*left.shape[:2], -1))[:, :, order]
    orthonormal = orthonormalize(flat)
    lengths = np.einsum("naj,naj->nj", orthonormal, flat)
    # A derivative inherits the errors of the moments that were taken from it.
    inherited = np.linalg.norm(errors[:, None, :, None] * along, axis=(2, 3))
    is_kept = inherited[:, order] < _MOST_ROUNDING * lengths
    orthonormal = np.where(is_kept[:, None], orthonormal, np.nan)
    left[:, order] = transpose(orthonormal).reshape(left.shape)
    return basis, left
