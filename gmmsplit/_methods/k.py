"""Kleibergen's (2005) K test: the part of S that lies along the Jacobian.

    K = n f' G^-1 D (D' G^-1 D)^-1 D' G^-1 f,   chi-squared with p degrees of freedom,

where D is the Jacobian less its regression on the moments, which makes the two independent.
"""

import numpy as np

from .._distributions.calibration import Calibration
from .._numerics.linalg import orthonormalize, squared_norm
from .._sources.moment_stats import MomentStats
from .._sources.source import Batch, Role
from .._types import Array
from .base import Capabilities, ScoreTest, always
from .s import PartOfS


class KTest(PartOfS, ScoreTest):
    """Kleibergen's score test."""

    name = "k"
    label = "K"
    capabilities = Capabilities(
        efficient=True,
        stray_pieces=(
            "K is zero at every turning point of S, so a piece may surround a worst fit. method='kj' removes such "
            "pieces."
        ),
        default_nuisance=("robins",),
        in_default_summary=always,
    )

    def calibration(self, split: int, role: Role | None = None) -> Calibration:
        return self.score_calibration(super().calibration(split, role))

    def score(self, batch: Batch, order: list[int]) -> Array:
        if self.leaves_terms_out:
            return self.leave_one_out_score(batch, order)
        stats = batch.for_score(self.role, order)
        return k_score(stats, stats.adjusted_jacobian()[:, :, order])

    def beside(self, batch: Batch, score: Array, nuisance: int) -> Array:
        """Return J = S - K."""
        return np.maximum(squared_norm(self.criterion.score(batch)) - squared_norm(score), 0)

    def beside_df(self, nuisance: int) -> int:
        return self.overidentified

    def accepted_shares(self, least: float, most: float, alpha: float) -> tuple[float, float] | None:
        """Solve `K = spread^2 x (1 - x) / (most - spread x)` for the shares x of S's range at which K is critical.

        K is zero at both ends of the range, so it accepts values next to each.
        """
        critical = self.fixed_reference(0).critical_value(alpha)
        spread = most - least
        if (np.sqrt(most) - np.sqrt(least)) ** 2 <= critical:
            return 1.0, 0.0
        root = np.sqrt((spread + critical) ** 2 - 4 * critical * most)
        return (
            2 * critical * most / (spread * (spread + critical + root)),
            2 * critical * least / (spread * (spread - critical + root)),
        )


def scores_of(test: PartOfS, batch: Batch, order: list[int], paths: Array | None = None) -> tuple[Array, Array]:
    """Return a test's score, and the vector whose squared length is J."""
    if not test.leaves_terms_out:
        stats = batch.for_score(test.role, order, paths)
        return k_and_j_scores(stats, stats.adjusted_jacobian()[:, :, order])
    stats = batch.for_criterion(test.role) if test.source.unconcentrated else batch.for_score(test.role, order)
    return test.leave_one_out_score(batch, order, paths), k_and_j_scores(stats, stats.adjusted_jacobian())[1]


def k_and_j_scores(stats: MomentStats, jacobian: Array) -> tuple[Array, Array]:
    """Return `k_score`, and the rest of the whitened mean. The squared length of that rest is J."""
    basis = orthonormalize(stats.whiten(jacobian))
    mean = stats.standardized_mean[:, :, 0]
    along = np.einsum("nkj,nk->nj", basis, mean)
    return along, mean - np.einsum("nkj,nj->nk", basis, along)


def k_score(stats: MomentStats, jacobian: Array) -> Array:
    """Return the whitened mean's coordinates in the span of the whitened Jacobian."""
    if jacobian.shape[1] == jacobian.shape[2] == 1:
        # With one moment the span is taken to be the whole space, even where the Jacobian is zero.
        return stats.standardized_mean[:, :, 0]
    basis = orthonormalize(stats.whiten(jacobian))
    return np.einsum("nkj,nk->nj", basis, stats.standardized_mean[:, :, 0])
