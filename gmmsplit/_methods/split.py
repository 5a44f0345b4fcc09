"""The split-sample score test of Chaudhuri, Richardson, Robins and Zivot (2010), (3.1), and Wright (2008).

    g = sqrt(n1) W' f1,   W = G2^-1 D2,   g' (W' G1 W)^-1 g is chi-squared with p degrees of freedom.

Sample 2 gives the weights, so they are independent of the moments in sample 1 however weak the Jacobian is.
"""

from dataclasses import replace

import numpy as np

from .._numerics.linalg import cholesky, multiply, orthonormalize, solve_triangular, squared_norm, transpose
from .._sources.moment_source import closed_form_basis
from .._sources.source import TESTING, WEIGHTING, Batch, Role, Source
from .._types import Array
from .base import Capabilities, JointTest, QuadraticRatio, ScoreTest
from .s import STest


class CrossWeighted(JointTest):
    """A test on the moments of one side of a split, weighted by the other."""

    def cross_score(self, batch: Batch, tested: Role, weighted: Role, whitened: Array) -> tuple[Array, Array]:
        """Return the score g and its variance. `whitened` spans the whitened Jacobian of the `weighted` side."""
        testing = batch.stats(tested)
        weights = batch.carry(batch.stats(weighted).as_weights(whitened), weighted, tested)
        score = np.sqrt(testing.n) * multiply(transpose(weights), testing.mean)
        return score, self.variance(batch, tested, weights, whitened)

    def variance(self, batch: Batch, tested: Role, weights: Array, whitened: Array) -> Array:
        """Return the score's variance `W' G1 W`, with the covariance of the `tested` side."""
        return multiply(transpose(weights), batch.stats(tested).times_covariance(weights))


class SplitTest(CrossWeighted, ScoreTest):
    """The split-sample score test, whose weights come from the weighting sample."""

    name = "split"
    label = "Split-sample"
    capabilities = Capabilities(
        uses_split=True, default_nuisance=("robins",), in_default_summary=lambda source: source.splits > 0
    )

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.criterion = STest(source)

    def score(self, batch: Batch, order: list[int]) -> Array:
        weighting = batch.stats(WEIGHTING)
        # Only the span matters, and an orthonormal basis is the best conditioned.
        whitened = orthonormalize(weighting.whiten(weighting.jacobian)[:, :, order])
        score, variance = self.cross_score(batch, TESTING, WEIGHTING, whitened)
        return solve_triangular(cholesky(variance), score)[:, :, 0]

    def beside(self, batch: Batch, score: Array, nuisance: int) -> Array:
        return squared_norm(score[:, :nuisance])

    def beside_df(self, nuisance: int) -> int:
        return nuisance

    def estimating_score(self, batch: Batch, order: list[int], nuisance: int) -> Array:
        return self.score(batch, order)[:, :nuisance]

    def score_ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        if (basis := closed_form_basis(self.source, TESTING, split)) is None:
            return None
        assert self.source.linear_equation is not None
        weights = orthonormalize(self.source.linear_equation.first_stage_weights(split)[:, :, order])
        return QuadraticRatio(transpose(weights) @ basis.explained, basis.error_root, basis.triangle)

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        return self.score_ratio(order, split)

    def estimating_ratio(self, order: list[int], nuisance: int, split: int) -> QuadraticRatio | None:
        ratio = self.score_ratio(order, split)
        return ratio and replace(ratio, scores=ratio.scores[:, :nuisance])
