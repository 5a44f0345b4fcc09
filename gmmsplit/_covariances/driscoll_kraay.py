"""Driscoll and Kraay's (1998) covariance: a kernel covariance of the moments' sums within periods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import times
from .._design.design import SampleDesign
from .._errors import SpecificationError, check_count
from .._types import Array
from .base import Covariance, CovarianceEstimator
from .kernels import KernelName, Smoothed, Smoother, find_kernel
from .one_way import OneWayEstimator
from .serial import OverTime

_ONE_CUT = (
    "With a Driscoll-Kraay covariance, the rows of one period and of nearby periods are dependent, and so would the "
    "two sides of this split be. It must cut the periods in two, as Split.ordered() does."
)


@dataclass(frozen=True)
class DriscollKraay(Covariance):
    """Driscoll and Kraay's (1998) covariance, for a long panel whose units share shocks.

    It allows any dependence among units, and dependence over time that dies out. The model needs ``entity=`` and
    ``time=``, and can be split only in the order of time.

    Parameters
    ----------
    lags : int, optional
        By default it follows from the number of periods.
    kernel : {"bartlett", "parzen", "quadratic-spectral", "qs"}
        Lag j has the kernel's weight at ``j / (lags + 1)``.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.DriscollKraay(lags=2))
    Driscoll-Kraay, bartlett kernel, 2 lags
    """

    lags: int | None = None
    kernel: KernelName = "bartlett"

    _name = "driscoll-kraay"
    _serial = True

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", check_count("lags", self.lags, 0))
        object.__setattr__(self, "kernel", find_kernel(self.kernel).name)

    def __str__(self) -> str:
        return f"Driscoll-Kraay, {self.kernel} kernel, {'automatic' if self.lags is None else self.lags} lags"

    def _check_rows(self, index: RowIndex, counted: bool) -> None:
        if index.period is None:
            raise SpecificationError(
                "A Driscoll-Kraay covariance sums over units in each period: give entity= and time=."
            )

    def _for_rows(self, index: RowIndex) -> DriscollKraay:
        automatic = find_kernel(self.kernel).automatic_lags(len(np.unique(index.time)))
        return replace(self, lags=automatic) if self.lags is None else self

    def _describe(self, index: RowIndex) -> str:
        return f" ({len(np.unique(index.time)):,} periods)"

    def _split_units(self, index: RowIndex) -> Array:
        return np.unique(index.time, return_inverse=True)[1]

    def _random_split_problem(self, index: RowIndex, shifted: bool) -> str:
        raise SpecificationError(_ONE_CUT)

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        first = index.time[testing]
        second = index.time[~testing]
        overlap = len(first) and len(second) and first.min() <= second.max() and second.min() <= first.max()
        return _ONE_CUT if overlap else None

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        assert self.lags is not None
        periods, codes = np.unique(design.index.time, return_inverse=True)
        return _PeriodEstimator(design, small_sample, codes, Smoother(find_kernel(self.kernel), self.lags, periods))


class _PeriodEstimator(Smoothed, OneWayEstimator):
    """A covariance that is clustered by period, with kernel weights between the periods' sums."""

    group = "period"

    def __init__(self, design: SampleDesign, small_sample: bool, codes: Array, smoother: Smoother) -> None:
        super().__init__(design, small_sample, codes)
        self._smoother = smoother

    def _smooth(self, sums: Array) -> Array:
        return self._smoother(sums)

    @property
    def over_time(self) -> OverTime:
        return replace(
            super().over_time,
            series=lambda moments: (times(moments, self._membership), self._smoother.time),
            why_no_series=None,
            remedy="Use more lags, with small_sample=True.",
        )

    @property
    def degrees_of_freedom(self) -> float:
        return self._smoother.degrees_of_freedom

    @cached_property
    def _shares(self) -> None:
        return None  # The adjustment for unequal sizes holds only for independent terms.

    def inverse_problem(self, moments: int) -> tuple[int, str] | None:
        if self.small_sample and self.count > moments > self.degrees_of_freedom:
            return int(np.ceil(self.count * moments / self.degrees_of_freedom)), "periods"
        return super().inverse_problem(moments)

    def describe_sample(self) -> str:
        return f"{self.count:,} periods with {self._smoother.lags} lags"
