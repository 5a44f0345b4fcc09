"""The qLL-S test of Magnusson and Mavroeidis (2014): S, plus evidence that the moments' mean drifts over time.

    qLL-S = B + (10/11) S,   B = sum_j lambda_j |d_j|^2,   lambda_j = (1 - r)^2 / ((1 - r)^2 + 4 r sin^2(pi j / 2T)),

where r = 1 - 10/T, and d_j is term j of the whitened moments' cosine transform. B is Elliott and Mueller's (2006)
statistic, which they write as a recursion. A first stage that shifts makes the moments drift under a false null.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from .._distributions.chi_square_sums import ChiSquareSum
from .._errors import DataError, SpecificationError
from .._numerics.linalg import squared_norm
from .._sources.source import Batch, Source
from .._types import Array
from .base import Capabilities, Evaluation, JointTest, with_length

# This is the 10 in r = 1 - 10/T, which sets the amount of drift against which the test is designed to have power.
_DRIFT = 10
_SHARE_OF_S = _DRIFT / (1 + _DRIFT)
# This number of terms of B's limit are kept exactly. The rest are replaced by one scaled chi-squared term with the same
# mean and variance.
_EXACT_TERMS = 40
# Shorter samples are refused. With this number of periods r is one half, and with ten it would be zero.
_LEAST_PERIODS = 20
# The user is warned if changing variances would make a 5% test reject more than this share of true nulls.
_TOLERABLE_SIZE = 0.075
# The series of moments are formed for about this number of values at a time, which limits the memory used.
_SERIES_ENTRIES = 1_500_000


class QLLTest(JointTest):
    """The qLL-S test, for a single time series."""

    name = "qll"
    label = "qLL-S"
    capabilities = Capabilities(tests_the_model=True, needs_jacobian=False)
    remark = "qLL-S reads the rows in the order of time, and also rejects if the parameters are not stable."

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if isinstance(series := source.as_series(), str):
            raise SpecificationError(f"The qLL-S test is for a time series, and {series}")
        self._periods, self._moments, self._drift_problem = series
        if self._periods < _LEAST_PERIODS:
            raise DataError(f"The qLL-S test needs at least {_LEAST_PERIODS} periods, and there are {self._periods}.")
        r = 1 - _DRIFT / self._periods
        angles = np.pi * np.arange(1, self._periods) / (2 * self._periods)
        self._weights = (1 - r) ** 2 / ((1 - r) ** 2 + 4 * r * np.sin(angles) ** 2)

    @cached_property
    def _limit(self) -> tuple[Array, Array]:
        """B's weights as T grows, and their degrees of freedom for each moment."""
        weights = _DRIFT**2 / (_DRIFT**2 + (np.pi * np.arange(1, 100 * _EXACT_TERMS)) ** 2)
        exact = weights[:_EXACT_TERMS]
        mean = (_DRIFT / np.tanh(_DRIFT) - 1) / 2 - exact.sum()
        square = np.sum(weights[_EXACT_TERMS:] ** 2)
        return np.r_[exact, square / mean], np.r_[np.ones(_EXACT_TERMS), mean**2 / square]

    def fixed_reference(self, split: int) -> ChiSquareSum:
        """Return the limiting distribution.

        B uses all the moments, whereas S loses one degree of freedom to each strong parameter.
        """
        weights, counts = self._limit
        return ChiSquareSum(
            self.source.moments, (*weights, _SHARE_OF_S), (*(self._moments * counts), self.source.moments)
        )

    @property
    def ceiling(self) -> float:
        return np.inf

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        if self._drift_problem:
            return [f"The qLL-S test does not keep its size with this covariance: {self._drift_problem}"]
        with np.errstate(all="ignore"):
            size = self._size_with_variances_of(first_step().whitened_series()[0])
        if not size > _TOLERABLE_SIZE:
            return []
        return [
            "The qLL-S test assumes that the moments' variance is the same throughout the sample, and at the "
            f"first-step estimate it is not. A 5% test may then reject about {size:.0%} of true nulls. S does not "
            "need that assumption."
        ]

    def _size_with_variances_of(self, series: Array) -> float:
        """Return the approximate true size of a 5% test if the moments' variance changes over time as in `series`.

        B weights the products of nearby periods, so a variance that changes over time alters its distribution.
        """
        # `own_weight` is proportional to the diagonal of B's matrix, which doubles at the ends of the sample.
        fraction = (np.arange(self._periods) + 0.5) / self._periods
        own_weight = 1 + np.exp(-2 * _DRIFT * fraction) + np.exp(-2 * _DRIFT * (1 - fraction))
        series = series - series.mean(axis=1, keepdims=True)
        squares = np.sum(series**2, axis=0)
        mean_ratio = np.mean(own_weight * squares) / (own_weight.mean() * squares.mean())
        blocks = np.array_split(series, min(_DRIFT, self._periods // 10), axis=1)
        variance_ratio = np.mean([_squared_products(block) for block in blocks]) / _squared_products(series)

        weights, counts = self._limit
        k = self._moments
        df = self.source.moments
        means = np.array([k * weights @ counts, _SHARE_OF_S * df])
        variances = 2 * np.array([k * weights**2 @ counts, _SHARE_OF_S**2 * df])
        margin = self.fixed_reference(0).critical_value(0.05) - means.sum()
        spread = np.sqrt(variances @ [variance_ratio, 1] / variances.sum())
        return float(special.ndtr(special.ndtri(0.05) * (1 - means[0] * (mean_ratio - 1) / margin) / spread))

    def evaluate(self, batch: Batch) -> Evaluation:
        # A batch is sized for statistics whose cost need not grow with the rows. The cost of B does grow, so the batch
        # is cut into parts.
        step = max(1, _SERIES_ENTRIES // (self._moments * int(self.source.covariance().n)))
        count = len(batch.points)
        parts = (slice(start, start + step) for start in range(0, count, step))
        batches = (self.source.at(batch.points[part], batch.replication[part], batch.split) for part in parts)
        drift = np.concatenate([self._drift(each) for each in ([batch] if count <= step else batches)])
        mean = batch.stats(self.role).standardized_mean[:, :, 0]
        if not (calibration := self.calibration(batch.split)).is_negligible:
            mean = with_length(mean, calibration.reference(self.source.moments).as_chi_square(squared_norm(mean)))
            drift = self._in_large_samples(drift)
        score = np.column_stack([np.sqrt(_SHARE_OF_S) * mean, np.sqrt(drift)])
        return Evaluation(squared_norm(score), score, self.fixed_reference(batch.split))

    def _drift(self, batch: Batch) -> Array:
        """Return B at each point of the batch."""
        import scipy.fft

        terms = scipy.fft.dct(batch.whitened_series(), norm="ortho")[:, :, 1:]
        return np.asarray(np.einsum("nkj,nkj->nj", terms, terms) @ self._weights)

    def _in_large_samples(self, drift: Array) -> Array:
        """Return B, shifted and rescaled to have the mean and variance of its limit."""
        covariance = self.source.covariance()
        k = self._moments
        weights, counts = self._limit
        mean, variance = _drift_moments(self._weights, k, covariance.degrees_of_freedom)
        return np.maximum(k * weights @ counts + (drift - mean) * np.sqrt(2 * k * weights**2 @ counts / variance), 0)


def _drift_moments(weights: Array, moments: int, degrees_of_freedom: float) -> tuple[float, float]:
    """Return the mean and variance of `sum weights_j |d_j|^2`, where each whitened term d_j has `moments` entries.

    The covariance is taken to be the mean outer product of the first `degrees_of_freedom` cosine terms. After
    whitening, those terms form a random projection, and the later terms are too large, as in Hotelling's distribution.
    """
    count = min(max(round(degrees_of_freedom), moments + 2), len(weights))
    inside = weights[:count]
    outside = weights[count:]
    room = max(count - moments - 1, 1)
    spread = 2 * moments * (count - moments) * count**2 / ((count - 1) * (count + 2)) * inside.var()
    later = moments * count / room * outside.sum()
    spread += 2 * later**2 / (moments * room) + 2 * moments * (count / room) ** 2 * outside @ outside
    return float(moments * inside.sum() + later), float(spread)


def _squared_products(series: Array) -> float:
    """Return the mean of `(u_s' u_t)^2` over pairs of different periods."""
    count = series.shape[1]
    return float(np.sum((series @ series.T) ** 2) - np.sum(np.sum(series**2, axis=0) ** 2)) / (count * (count - 1))
