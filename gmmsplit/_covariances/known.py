"""The covariance of rows that were built to have it, which is therefore known exactly."""

from dataclasses import dataclass, replace

import numpy as np

from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._numerics.linalg import transpose
from .._types import Array
from .base import Covariance, CovarianceEstimator, cross_products, demeaned, row_moments
from .serial import OverTime


@dataclass(frozen=True)
class Known(Covariance):
    """The covariance of `MinimumDistance`, whose artificial rows reproduce the covariance that the user gave."""

    _name = "known"

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return _KnownEstimator(design, small_sample=False, centered=True)


class _KnownEstimator(CovarianceEstimator):
    """The centred covariance of the artificial rows. It has no sampling error, so it needs no corrections."""

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = row_moments(instruments, left, True)
        second = first if right is left else row_moments(instruments, right, True)
        return cross_products(first, second, instruments, self.n)

    def weigh(self, series: Array) -> Array:
        return demeaned(series)

    @property
    def terms(self) -> tuple[int, str]:
        return self.n, "rows"

    @property
    def degrees_of_freedom(self) -> float:
        return np.inf

    def error_covariance(self, left: Array, right: Array) -> Array:
        return np.asarray(demeaned(left) @ transpose(demeaned(right)) / self.n)

    @property
    def first_stage_rows(self) -> float:
        return self.n

    def true_size(self, df: int, alpha: float) -> float:
        return alpha

    def needs_small_sample(self, moments: int) -> bool:
        return False

    @property
    def groupings(self) -> list[tuple[Array | None, str]]:
        return []

    @property
    def over_time(self) -> OverTime:
        return replace(super().over_time, why_no_series="this model has no rows.")
