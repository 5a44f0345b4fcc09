"""Kleibergen's (2005) KJ test: reject if K does, or if J = S - K does. The two are independent.

    p = min(p_K (1 - (1 - w) p_K) / w,  p_J (1 - w p_J) / (1 - w)),   w = 0.8,

as in Stata's weakiv, so a 5% test spends 4.03% on K and 1.01% on J. J is large where K is zero far from any good fit,
and so removes those values. The statistic is the chi-squared value that has this p-value.
"""

import numpy as np
from scipy import special

from .._distributions.references import ChiSquare, Fixed
from .._numerics.linalg import TINY, squared_norm
from .._sources.source import Batch
from .._types import Array
from .base import Capabilities, Evaluation, with_length
from .k import scores_of
from .s import PartOfS

# This is w, the approximate share of the level that is spent on K.
_SHARE_OF_K = 0.8


class KJTest(PartOfS):
    """The test that rejects if either K or J does."""

    name = "kj"
    label = "KJ"
    capabilities = Capabilities(tests_the_model=True, efficient=True)

    def fixed_reference(self, split: int) -> Fixed:
        return ChiSquare(len(self.in_order)) if self.overidentified else self.criterion.fixed_reference(split)

    def evaluate(self, batch: Batch) -> Evaluation:
        return self.evaluate_subset(batch, self.in_order, 0) if self.overidentified else self.criterion.evaluate(batch)

    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation:
        df = len(order) - nuisance
        along, j_score = scores_of(self, batch, order)
        k_score = along[:, nuisance:]
        if not self.overidentified:
            return self.calibrated(batch, k_score, df)
        k = squared_norm(k_score)
        j = squared_norm(j_score)
        calibration = self.calibration_at(batch)
        of_k = self.score_calibration(calibration)
        k = _on_common_scale(k / of_k.inflation(j), of_k.reference(df, self.overidentified), _SHARE_OF_K, df)
        j = _on_common_scale(j, calibration.reference(self.overidentified), 1 - _SHARE_OF_K, df)
        return Evaluation(np.maximum(k, j), with_length(k_score, k), ChiSquare(df), with_length(j_score, j))


def _on_common_scale(statistic: Array, reference: Fixed, share: float, df: int) -> Array:
    """Return the chi-squared value whose p-value is the least overall level at which this part, K or J, rejects."""
    own = reference.pvalue(statistic)
    overall = np.minimum(own * (1 - (1 - share) * own) / share, 1)
    # Where the p-value underflows, the statistic itself is used, so that the result keeps increasing.
    return np.where(own < TINY, np.maximum(statistic, special.chdtri(df, TINY)), special.chdtri(df, overall))
