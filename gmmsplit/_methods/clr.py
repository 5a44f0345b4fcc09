"""The conditional likelihood ratio test of Moreira (2003), in Kleibergen's (2005) form for GMM.

    CLR = (S - r + sqrt((S - r)^2 + 4 K r)) / 2,

which is compared with its distribution given the rank statistic r. CLR moves from S to K as identification
strengthens.

With F references, K, J and r are each converted to allow for the error in the covariance. If r were left as it is, it
would be far too large where S is, and CLR would accept the spurious zero that K has there.
"""

from collections.abc import Callable

import numpy as np

from .._distributions.calibration import Calibration
from .._distributions.clr import CLRReference
from .._distributions.references import ChiSquare, Fixed
from .._numerics.linalg import TINY, squared_norm
from .._search.restriction import Restriction
from .._sources.moment_stats import KroneckerStats, MomentStats
from .._sources.source import Batch
from .._types import Array
from .base import Capabilities, Evaluation, with_length
from .k import k_and_j_scores, k_score, scores_of
from .rank import joint_roots, rank_roots
from .s import PartOfS

# This is the tolerance for the critical likelihood ratio in the closed-form set. The set's ends move with the square
# root of that ratio, and are then accurate to rounding.
_RATIO_TOLERANCE = 1e-13


class CLRTest(PartOfS):
    """The conditional likelihood ratio test."""

    name = "clr"
    label = "CLR"
    capabilities = Capabilities(efficient=True, in_default_summary=lambda source: len(source.space) == 1)

    def evaluate(self, batch: Batch) -> Evaluation:
        return self.evaluate_subset(batch, self.in_order, 0)

    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation:
        if self.leaves_terms_out:
            score, rest, roots = self._parts(batch, order, nuisance, None)
            statistic = quasi_likelihood_ratio(squared_norm(score) + squared_norm(rest), squared_norm(score), roots)
            return Evaluation(statistic, score, CLRReference(score.shape[1], self.overidentified, roots[:, None]))
        stats = batch.for_score(self.role, order)
        df = len(order) - nuisance
        jacobian = stats.adjusted_jacobian()
        score = k_score(stats, jacobian[:, :, order])
        all_k = squared_norm(score)
        score = score[:, nuisance:]
        k = squared_norm(score)
        s = squared_norm(stats.standardized_mean[:, :, 0])
        if not self.overidentified:
            return self.calibrated(batch, score, df)
        calibration = self.calibration_at(batch)
        roots = self._rank_statistic(stats, jacobian, calibration)
        corrected = quasi_likelihood_ratio(s, k, roots[:, 0])
        statistic = corrected
        if not calibration.is_negligible:
            new_k, new_j = self._as_chi_squares(calibration, df, k, np.maximum(s - all_k, 0))
            corrected = quasi_likelihood_ratio(new_k + new_j + all_k - k, new_k, roots[:, 0])
        if not isinstance(stats, KroneckerStats) or len(order) == 1:
            return Evaluation(corrected, score, CLRReference(df, self.overidentified, roots[:, :1]))
        # With several parameters under homoskedasticity, the formula only bounds the likelihood ratio, so the ratio
        # itself is used.
        joint = joint_roots(stats)
        if nuisance:  # For one tested parameter, the test conditions on Kleibergen's (2021) statistic.
            roots = np.maximum(joint[:, 0] + joint[:, 1] - s, 0)[:, None] if df == 1 else roots[:, :1]
        ratio = np.maximum(s - joint[:, 0], 0) * (corrected + TINY) / (statistic + TINY)
        return Evaluation(ratio, score, CLRReference(df, self.overidentified, roots))

    @property
    def _acts_like_k(self) -> bool:
        """Whether one parameter's rank statistic rests on too few terms to have an F distribution."""
        covariance = self.source.covariance(self.role)
        is_scalar = len(self.in_order) == 1 and self.overidentified > 0
        return is_scalar and covariance.small_sample and not covariance.can_measure_strength(self.source.moments)

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        if not self._acts_like_k:
            return []
        return [
            f"With {self.source.moments} moments, {self.source.covariance(self.role).describe_sample()} are too few to "
            "measure the strength of identification. CLR then acts like K, and can accept values far from any good "
            "fit. Use the KJ test, method='kj', which removes such pieces."
        ]

    def _rank_statistic(self, stats: MomentStats, jacobian: Array, calibration: Calibration) -> Array:
        """Return the roots that measure the strength of identification, allowing for the error in the covariance."""
        if (summed := stats.for_rank) is not stats:
            stats = summed
            jacobian = summed.adjusted_jacobian()
        roots = rank_roots(stats, jacobian)
        if calibration.is_negligible or self._acts_like_k:
            return roots
        return calibration.rank_statistic(roots, squared_norm(stats.standardized_mean[:, :, 0]), self.source.moments)

    def _as_chi_squares(self, calibration: Calibration, df: int, k: Array, j: Array) -> tuple[Array, Array]:
        """Return the chi-squared values with the same p-values as K and J, which are independent F statistics."""
        of_k = self.score_calibration(calibration)
        new_k = of_k.reference(df, self.overidentified).as_chi_square(k / of_k.inflation(j))
        return new_k, calibration.reference(self.overidentified).as_chi_square(j) if self.overidentified else j

    def parts(self, batch: Batch, restriction: Restriction) -> tuple[Array, Array, Array]:
        """Return the efficient score, the vector whose squared length is J, and the rank statistic.

        The two lengths are on the chi-squared scale.
        """
        paths = restriction.paths(batch.points)
        order = restriction.order if paths is None else self.in_order
        return self._parts(batch, order, len(order) - restriction.count, paths)

    def _parts(self, batch: Batch, order: list[int], nuisance: int, paths: Array | None) -> tuple[Array, Array, Array]:
        stats = batch.for_score(self.role, order, paths)
        jacobian = stats.adjusted_jacobian()
        if self.leaves_terms_out:
            score, rest = scores_of(self, batch, order, paths)
        else:
            score, rest = k_and_j_scores(stats, jacobian[:, :, order])
        score = score[:, nuisance:]
        rest = rest if self.overidentified else rest[:, :0]
        if not (calibration := self.calibration_at(batch)).is_negligible:
            k, j = self._as_chi_squares(calibration, score.shape[1], squared_norm(score), squared_norm(rest))
            score = with_length(score, k)
            rest = with_length(rest, j)
        # Under exact identification there is no J, so any rank statistic gives the same test.
        if not self.overidentified:
            return score, rest, np.ones(len(score))
        return score, rest, self._rank_statistic(stats, jacobian, calibration)[:, 0]

    def fixed_reference(self, split: int) -> Fixed | None:
        return None if self.overidentified else self.criterion.fixed_reference(split)

    def accepted_shares(self, least: float, most: float, alpha: float) -> tuple[float, float] | None:
        """Solve for the largest accepted likelihood ratio `z = S - least`, whose rank statistic is `most - z`."""
        from scipy.optimize import brentq

        if not self.calibration(0).is_negligible:
            return None

        def excess(z: float) -> float:
            reference = CLRReference(1, self.overidentified, np.array([[most - z]]))
            return float(reference.pvalue(np.array([z]))[0] - alpha)

        top = min(most - least, 1.01 * ChiSquare(self.source.moments).critical_value(alpha))
        if excess(top) >= 0:
            return 1.0, 0.0
        return float(brentq(excess, 10 * _RATIO_TOLERANCE, top, xtol=_RATIO_TOLERANCE)) / (most - least), 0.0


def quasi_likelihood_ratio(s: Array, k: Array, r: Array) -> Array:
    """Return the CLR formula of the module's docstring, in a form that avoids cancellation when r is large."""
    root = np.sqrt((s - r) ** 2 + 4 * k * r)
    return np.where(r > s, 2 * k * r / (root + r - s), (s - r + root) / 2)
