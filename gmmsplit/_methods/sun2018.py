"""K and LC with the weights of 2SLS, as in Sun's (2018) twostepweakiv for Stata. Her S is the usual one.

    K = n f' D (D' G D)^-1 D' f,

on orthonormal instruments, with the adjusted Jacobian D. LC's distortion cutoff then concerns the 2SLS Wald interval.
"""

from dataclasses import replace

import numpy as np

from .._numerics.linalg import cholesky, multiply, orthonormalize, solve_triangular, transpose
from .._sources.moment_stats import MomentStats
from .._sources.source import Batch
from .._types import Array
from .k import KTest
from .lc import LCTest
from .s import STest

VARIANT = "sun2018"
_STRAY_PIECES = "K can be zero far from any good fit, so a piece may be spurious. method='lc' removes such pieces."


def _score_along(stats: MomentStats, weights: Array) -> Array:
    """Return `sqrt(n) weights' f`, whitened by its own variance."""
    variance = multiply(transpose(weights), stats.times_covariance(weights))
    return solve_triangular(cholesky(variance), np.sqrt(stats.n) * multiply(transpose(weights), stats.mean))[:, :, 0]


class SunS(STest):
    """The usual S test, listed so that the variant accepts it."""

    variant = VARIANT


class SunK(KTest):
    """K with the weights of 2SLS."""

    variant = VARIANT
    capabilities = replace(
        KTest.capabilities,
        stray_pieces=_STRAY_PIECES,
    )

    def score(self, batch: Batch, order: list[int]) -> Array:
        if not self.overidentified:
            return super().score(batch, order)
        stats = batch.in_fixed_basis().for_score(self.role, order)
        return _score_along(stats, orthonormalize(stats.adjusted_jacobian()[:, :, order]))


class SunLC(LCTest):
    """LC with the weights of 2SLS."""

    variant = VARIANT
    has_efficient_weights = False

    def scores(self, batch: Batch) -> tuple[Array, Array]:
        return super().scores(batch.in_fixed_basis())

    def weighted(self, stats: MomentStats, jacobian: Array) -> Array:
        return jacobian

    def score_along(self, stats: MomentStats, directions: Array) -> Array:
        return _score_along(stats, directions)
