"""The distribution that a bootstrap's draws give a statistic, at each of a batch of points."""

import numpy as np

from .._types import Array
from .references import Reference, normal_score

# A draw within this share of the statistic ties with it, as when it differs only in a cluster whose moments are zero.
_TIE = 1e-9


def largest_rejected_rank(alpha: float, draws: int) -> int:
    """Return the largest rank, counted from the top, at which a test rejects. The data count as one of the `draws`."""
    return int(alpha * draws + _TIE)


class Resampled(Reference):
    """The distribution of a statistic's bootstrap draws.

    `others` are the draws other than the data's own, as points x draws. An undefined draw counts against rejection.
    """

    def __init__(self, df: int, others: Array) -> None:
        self.df = df
        self._others = np.where(np.isnan(others), np.inf, others * (1 + _TIE))

    def pvalue(self, statistic: Array) -> Array:
        share = (1 + np.sum(self._others >= statistic[:, None], axis=1)) / (1 + self._others.shape[1])
        return np.where(np.isnan(statistic), np.nan, share)

    def critical_value(self, alpha: float) -> Array:
        rank = largest_rejected_rank(alpha, 1 + self._others.shape[1])
        return np.partition(self._others, -rank, axis=1)[:, -rank]

    def excess(self, statistic: Array, alpha: float) -> Array:
        return self.t_ratio(statistic, alpha) - normal_score(np.array(alpha), np.array(0))

    def t_ratio(self, statistic: Array, alpha: float) -> Array:
        """Return a t ratio built from the critical value, which unlike the p-value is continuous in the parameters."""
        return np.asarray(np.sqrt(statistic / self.critical_value(alpha)) * normal_score(np.array(alpha), np.array(0)))
