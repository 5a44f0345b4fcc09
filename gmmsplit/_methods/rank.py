"""How far a Jacobian is from losing rank: what CLR conditions on, and what `rank_f` reports."""

import numpy as np

from .._distributions.references import LARGEST_ROOT
from .._numerics.linalg import cholesky, eigh, gram, multiply, relative_eigenvalues, solve_triangular, transpose
from .._sources.moment_stats import KroneckerStats, MomentStats
from .._types import Array

# A variance below this share of the derivatives' size is the rounding of a difference of variances.
_NO_NOISE = 1e-13
# A root beyond this many times the number of moments has nothing but rounding errors in its denominator.
NO_SAMPLING_ERROR = 1e11


def rank_roots(stats: MomentStats, jacobian: Array) -> Array:
    """Return measures of how far the adjusted Jacobian is from rank deficiency, as N x p in ascending order.

    For one parameter the measure is the Jacobian's Wald statistic. For more, the measures are the eigenvalues of `n
    D'G^-1 D` relative to the Jacobian's variance given the moments, averaged over moments. That is exact under
    homoskedasticity, and never depends on units, order or the instruments' basis.
    """
    count, moments, parameters = jacobian.shape
    if isinstance(stats, KroneckerStats):
        explained, noise = _pencil(stats)
        # A Householder reflection gives the combinations that are uncorrelated with the residual. Regressing on the
        # residual instead would lose every digit where the reduced form is nearly singular.
        normal = noise[:, :, :1] / np.linalg.norm(noise[:, :, :1], axis=1, keepdims=True)
        normal[:, 0] += 1
        basis = np.eye(1 + parameters)[:, 1:] - normal * transpose(normal[:, 1:] / normal[:, :1])
        explained, noise = (multiply(transpose(basis), multiply(part, basis)) for part in (explained, noise))
        return np.minimum(relative_eigenvalues(explained, noise), LARGEST_ROOT)
    factor = cholesky(stats.block("f", "f", True)[:, 0, :, 0])
    whitener = solve_triangular(factor, np.eye(moments)[None])
    whitened = multiply(whitener, jacobian)
    cross = whitener[:, None] @ stats.block("q", "f", True)[:, :, :, 0] @ transpose(whitener)[:, None]
    variance = stats.block("q", "q", True)
    if parameters > 1:
        total = np.einsum("njalb,nab->njl", variance, gram(whitener))
        noise = total - np.einsum("njab,nlab->njl", cross, cross)
        signal = stats.n * gram(whitened)
        # The noise is a difference of variances. Where both it and the signal are below the rounding error of that
        # difference, the rank cannot be measured.
        condition = np.max(np.sum(factor**2, axis=2) / np.einsum("nii->ni", factor) ** 2, axis=1, keepdims=True)
        is_lost = np.einsum("nii->ni", signal + noise) < _NO_NOISE * condition * np.einsum("nii->ni", total)
        signal[is_lost.any(axis=1)] = np.nan
        return np.minimum(relative_eigenvalues(signal, noise / moments), LARGEST_ROOT)
    total = whitener @ variance[:, 0, :, 0] @ transpose(whitener)
    noise = total - cross[:, 0] @ transpose(cross[:, 0])
    factor = cholesky(noise)
    roots = np.sum(solve_triangular(factor, whitened) ** 2, axis=1)
    if (singular := np.isnan(roots[:, 0])).any():
        # A combination of derivatives that has no noise pins the rank down, unless it is also zero.
        values, vectors = eigh(noise[singular])
        size = np.einsum("nii->n", total[singular]) + gram(whitened[singular])[:, 0, 0]
        parts = (transpose(vectors) @ whitened[singular])[:, :, 0] ** 2
        roots[singular, 0] = np.sum(parts / np.maximum(values, _NO_NOISE * size[:, None]), axis=1)
    return np.minimum(stats.n * roots, LARGEST_ROOT)


def joint_roots(stats: KroneckerStats) -> Array:
    """Return the eigenvalues for the moments and the Jacobian together. In linear IV the least is S at LIML."""
    return np.minimum(relative_eigenvalues(*_pencil(stats)), LARGEST_ROOT)


def _pencil(stats: KroneckerStats) -> tuple[Array, Array]:
    """Return the explained cross-products and the error covariance of the residual and its derivatives, rescaled."""
    explained = stats.n * gram(np.concatenate([stats.mean, stats.jacobian], axis=2))
    cross = stats.errors("q", "f")
    noise = np.block([[stats.variance, transpose(cross)], [cross, stats.errors("q", "q")]])
    scale = np.einsum("nii->ni", explained / stats.n + noise)[:, :, None] ** -0.5
    return scale * explained * transpose(scale), scale * noise * transpose(scale)
