"""The conditional likelihood ratio statistic and its conditional distribution."""

from functools import cache

import numpy as np
from scipy import special

from .._numerics.linalg import cholesky, eigh, gram, multiply, relative_eigenvalues, solve_triangular, transpose
from .._summaries.moment_stats import KroneckerStats, MomentStats
from .._types import Array
from .references import Conditional, chi_square_log_density, chi_square_reach, end_clustered_nodes

# An infinite root, from a direction without noise, is held here so that arithmetic stays finite.
_LARGEST_ROOT = 1e18


def quasi_likelihood_ratio(s: Array, k: Array, r: Array) -> Array:
    """`(S - r + sqrt((S - r)^2 + 4 K r)) / 2`, in a form that does not cancel when r is large."""
    root = np.sqrt((s - r) ** 2 + 4 * k * r)
    return np.where(r > s, 2 * k * r / (root + r - s), (s - r + root) / 2)


def rank_roots(stats: MomentStats, jacobian: Array) -> Array:
    """Ascending measures of how far the adjusted Jacobian is from rank deficiency: N x p.

    For one parameter this is its Wald statistic. For more, they are the roots of `n D'G^-1 D` relative
    to the Jacobian's noise given the moments, averaged over moments. That is exact under
    homoskedasticity, and never depends on units, order or the instruments' basis.
    """
    count, moments, parameters = jacobian.shape
    if isinstance(stats, KroneckerStats):
        explained, noise = _pencil(stats)
        # The combinations that are uncorrelated with the residual, from a Householder reflection. Regressing
        # on the residual instead would lose every digit where the reduced form is nearly singular.
        normal = noise[:, :, :1] / np.linalg.norm(noise[:, :, :1], axis=1, keepdims=True)
        normal[:, 0] += 1
        basis = np.eye(1 + parameters)[:, 1:] - normal * transpose(normal[:, 1:] / normal[:, :1])
        explained, noise = (multiply(transpose(basis), multiply(part, basis)) for part in (explained, noise))
        return np.minimum(relative_eigenvalues(explained, noise), _LARGEST_ROOT)
    factor = cholesky(stats.block("f", "f", True)[:, 0, :, 0])
    whitener = solve_triangular(factor, np.eye(moments)[None])
    whitened = multiply(whitener, jacobian)
    cross = whitener[:, None] @ stats.block("q", "f", True)[:, :, :, 0] @ transpose(whitener)[:, None]
    variance = stats.block("q", "q", True)
    if parameters > 1:
        noise = np.einsum("njalb,nab->njl", variance, gram(whitener)) - np.einsum("njab,nlab->njl", cross, cross)
        return np.minimum(relative_eigenvalues(stats.n * gram(whitened), noise / moments), _LARGEST_ROOT)
    total = whitener @ variance[:, 0, :, 0] @ transpose(whitener)
    noise = total - cross[:, 0] @ transpose(cross[:, 0])
    factor = cholesky(noise)
    roots = np.sum(solve_triangular(factor, whitened) ** 2, axis=1)
    if (singular := np.isnan(roots[:, 0])).any():
        # A combination of derivatives that has no noise pins the rank down, unless it is also zero.
        values, vectors = eigh(noise[singular])
        size = np.einsum("nii->n", total[singular]) + gram(whitened[singular])[:, 0, 0]
        parts = (transpose(vectors) @ whitened[singular])[:, :, 0] ** 2
        roots[singular, 0] = np.sum(parts / np.maximum(values, 1e-13 * size[:, None]), axis=1)
    return np.minimum(stats.n * roots, _LARGEST_ROOT)


def joint_roots(stats: KroneckerStats) -> Array:
    """The roots of the moments and the Jacobian together. In linear IV the least is S at LIML."""
    return np.minimum(relative_eigenvalues(*_pencil(stats)), _LARGEST_ROOT)


def _pencil(stats: KroneckerStats) -> tuple[Array, Array]:
    """The explained cross-products and the error covariance of the residual and its derivatives, rescaled."""
    explained = stats.n * gram(np.concatenate([stats.mean, stats.jacobian], axis=2))
    cross = stats.errors("q", "f")
    noise = np.block([[stats.variance, transpose(cross)], [cross, stats.errors("q", "q")]])
    scale = np.einsum("nii->ni", explained / stats.n + noise)[:, :, None] ** -0.5
    return scale * explained * transpose(scale), scale * noise * transpose(scale)


class CLRReference(Conditional):
    """The statistic's distribution given `roots`, when K and J = S - K are independent chi-squares.

    With one column of roots it is that of the quasi-likelihood ratio. With one for each parameter it
    is that of Moreira's statistic, which also depends on the direction of the score.
    """

    def __init__(self, df: int, overidentified: int, roots: Array) -> None:
        self.df, self._extra, self._roots, self.count = df, overidentified, roots, len(roots)

    def limits(self, alpha: float) -> tuple[float, float]:
        return float(special.chdtri(self.df, alpha)), float(special.chdtri(self.df + self._extra, alpha))

    def tail(self, statistic: Array, index: Array) -> Array:
        """Integrates over J along the curve on which the statistic equals z.

        With direction u of the score and roots r, that curve is K = z / sum(u r / (r - x)) and
        J = x + z - K, for x from 0 to the least root.
        """
        roots = np.maximum(self._roots[index], 1e-200)
        z, least = np.maximum(statistic, 1e-200)[:, None], roots[:, :1]
        nodes, weights = end_clustered_nodes(40 + 4 * int(np.sqrt(self._extra)))
        top = np.minimum(least, chi_square_reach(0, self._extra))
        x = top * nodes
        ratios = roots[:, :, None] / (roots[:, :, None] - x[:, None])
        total = np.zeros(len(z))
        for direction, mass in zip(*_directions(roots.shape[1]), strict=True):
            # `excess` is the sum less one, computed so that it stays accurate as x goes to zero.
            excess = np.einsum("j,njx->nx", direction, ratios / roots[:, :, None]) * x
            growth = np.einsum("j,njx->nx", direction, ratios**2 / roots[:, :, None])
            density = np.exp(chi_square_log_density(self._extra, x + z * excess / (1 + excess)))
            stretch = 1 + z * growth / (1 + excess) ** 2
            total += mass * (density * stretch * special.chdtrc(self.df, z / (1 + excess)) * top) @ weights
        integral = total + special.chdtrc(self._extra, (z + least)[:, 0])
        return np.clip(integral, special.chdtrc(self.df, z[:, 0]), special.chdtrc(self.df + self._extra, z[:, 0]))


@cache
def _directions(dimension: int) -> tuple[Array, Array]:
    """Quadrature over the squared coordinates of a uniform unit vector: its points and their weights.

    Each coordinate takes a beta share of what the earlier ones leave. Those of the larger roots matter less
    and less, so they get fewer nodes.
    """
    points, weights, left = np.empty((1, 0)), np.ones(1), np.ones(1)
    for j in range(dimension - 1):
        roots, masses = special.roots_jacobi((9, 3, 1)[min(j, 2)], (dimension - j - 3) / 2, -0.5)
        shares = (1 + roots) / 2
        points = np.column_stack([np.repeat(points, len(shares), axis=0), np.outer(left, shares).ravel()])
        weights, left = np.outer(weights, masses / masses.sum()).ravel(), np.outer(left, 1 - shares).ravel()
    return np.column_stack([points, left]), weights
