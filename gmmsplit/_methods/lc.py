"""Andrews' (2018) linear combination test, for all the parameters, some of them, or a function h.

    LC = K_h + a S,   (1 + a) chi2(m) + a chi2(k - m),

where K_h is the part of K that concerns the m tested values. S removes the pieces of K's set that lie far from any
good fit. The weight a is that at which comparing LC with K's own critical value would cost five percentage points of
coverage. Other parameters are projected out.
"""

import copy
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from .._distributions.chi_square_sums import ChiSquareSum
from .._distributions.references import ChiSquare
from .._errors import SpecificationError
from .._numerics.linalg import multiply, orthonormalize, solve_triangular, squared_norm, transpose
from .._search.restriction import Restriction
from .._sources.moment_stats import MomentStats
from .._sources.source import Batch, Source
from .._types import Array
from .base import Capabilities, Evaluation, JointTest, with_length

# This loss of coverage defines the weight a, and is the smallest distortion cutoff that can be reported.
LEAST_DISTORTION = 0.05
# The weight a is solved for almost to rounding, which is cheap because the result is cached.
_WEIGHT_TOLERANCE = 1e-13


class LCTest(JointTest):
    """The linear combination test. Its statistic depends on what is tested and on the level, which `aimed` sets."""

    name = "lc"
    label = "LC"
    capabilities = Capabilities(tests_the_model=True, efficient=True)
    has_efficient_weights: ClassVar[bool] = True
    """Whether K_h uses the efficient weights. If not, it has equal weights, and goes with the one-step estimator."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._restriction = Restriction(self.in_order, [])
        self._alpha = 0.05

    def aimed(self, restriction: Restriction, alpha: float) -> Self:
        if alpha >= 1 - LEAST_DISTORTION:
            raise SpecificationError(f"The LC test needs an alpha below {1 - LEAST_DISTORTION}, not {alpha}.")
        aimed = copy.copy(self)
        aimed._restriction = restriction
        aimed._alpha = alpha
        return aimed

    @property
    def _tested(self) -> int:
        return self._restriction.count

    @property
    def weight(self) -> float:
        return _weight(self._tested, self.source.moments, self._alpha)

    def distortion(self, weight: float) -> float:
        """Return the coverage that is lost if the statistic with this weight is compared with K_h's critical value."""
        return _distortion(weight, self._tested, self.source.moments, self._alpha)

    def fixed_reference(self, split: int) -> ChiSquareSum:
        return _distribution(self.weight, self._tested, self.source.moments)

    @property
    def ceiling(self) -> float:
        return (1 + self.weight) * super().ceiling

    def weighted(self, stats: MomentStats, jacobian: Array) -> Array:
        """Return the Jacobian multiplied by a square root of the estimator's weight matrix."""
        return stats.whiten(jacobian)

    def score_along(self, stats: MomentStats, directions: Array) -> Array:
        """Return the standardised moments along orthonormal combinations of the `weighted` Jacobian's columns."""
        return np.einsum("nkj,nk->nj", directions, stats.standardized_mean[:, :, 0])

    def scores(self, batch: Batch) -> tuple[Array, Array]:
        """Return the scores of K_h and of S."""
        order = self._restriction.order
        function = self._restriction.function
        stats = batch.stats(self.role) if function else batch.for_score(self.role, order)
        weighted = self.weighted(stats, stats.adjusted_jacobian()[:, :, order])
        # With one moment the span is everything, even where the Jacobian is zero.
        basis = np.ones_like(weighted) if weighted.shape[1] == 1 else orthonormalize(weighted)
        directions = basis[:, :, -self._tested :]
        if function:
            slopes = solve_triangular(
                multiply(transpose(weighted), basis), function.gradient(batch.points)[:, order, None]
            )
            directions = orthonormalize(multiply(basis, slopes))
        own = self.score_along(stats, directions)
        whole = stats.standardized_mean[:, :, 0]
        if (calibration := self.calibration_at(batch)).is_negligible:
            return own, whole
        # K_h and the rest of S are F statistics, and become the chi-squared values with the same p-values.
        k = squared_norm(own)
        s = squared_norm(whole)
        extra = self.source.moments - len(order)
        j = np.maximum(s - squared_norm(self.score_along(stats, basis)), 0)
        new_k = calibration.reference(self._tested, extra).as_chi_square(k / calibration.inflation(j))
        rest = self.source.moments - self._tested
        new_rest = calibration.reference(rest).as_chi_square(np.maximum(s - k, 0)) if rest else 0
        return with_length(own, new_k), with_length(whole, new_k + new_rest)

    def evaluate(self, batch: Batch) -> Evaluation:
        own, whole = self.scores(batch)
        score = np.hstack([own, np.sqrt(self.weight) * whole])
        return Evaluation(squared_norm(score), score, self.fixed_reference(batch.split))


def _distribution(weight: float, tested: int, moments: int) -> ChiSquareSum:
    return ChiSquareSum(tested, (1 + weight, weight), (tested, moments - tested))


def _distortion(weight: float, tested: int, moments: int, alpha: float) -> float:
    return float(_distribution(weight, tested, moments).pvalue(ChiSquare(tested).critical_value(alpha))) - alpha


@lru_cache(maxsize=256)
def _weight(tested: int, moments: int, alpha: float) -> float:
    """Return the weight a at which comparing LC with K_h's critical value loses `LEAST_DISTORTION` of coverage."""
    from scipy.optimize import brentq

    def excess(weight: float) -> float:
        """Return the loss of coverage with this weight, minus `LEAST_DISTORTION`."""
        return _distortion(weight, tested, moments, alpha) - LEAST_DISTORTION

    # At the upper end of the bracket, even the term (1 + a) chi2(m) alone loses more than `LEAST_DISTORTION`.
    top = 1.01 * ChiSquare(tested).critical_value(alpha) / ChiSquare(tested).critical_value(alpha + LEAST_DISTORTION)
    return float(brentq(excess, 0, top - 1, xtol=_WEIGHT_TOLERANCE))
