"""Newey and West's (1987) kernel covariance: `G = f'Wf / n`, where W weights each pair of rows by their distance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._errors import check_count
from .._types import Array
from .base import Covariance, CovarianceEstimator, cross_products, demeaned, row_moments
from .kernels import KernelName, Smoothed, Smoother, find_kernel
from .serial import block_sums


@dataclass(frozen=True)
class HAC(Covariance):
    """Newey and West's (1987) covariance for a time series, as other programs compute it. `HAR` holds its size better.

    Parameters
    ----------
    lags : int, optional
        By default it follows from the number of rows.
    kernel : {"bartlett", "parzen", "quadratic-spectral", "qs"}
        Lag j has the kernel's weight at ``j / (lags + 1)``.
    center : bool, default False
        Subtract the moments' mean first. That alone makes small samples reject too often; prefer ``small_sample=True``.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.HAC(lags=4))
    HAC, bartlett kernel, 4 lags
    """

    lags: int | None = None
    kernel: KernelName = "bartlett"
    center: bool = False

    _name = "hac"
    _serial = True

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", check_count("lags", self.lags, 0))
        object.__setattr__(self, "kernel", find_kernel(self.kernel).name)

    def __str__(self) -> str:
        lags = "automatic" if self.lags is None else self.lags
        return f"HAC, {self.kernel} kernel, {lags} lags" + (", centred" if self.center else "")

    def _for_rows(self, index: RowIndex) -> HAC:
        """Fill in the automatic number of lags. It uses no residuals, so it is the same at every parameter value."""
        return replace(self, lags=find_kernel(self.kernel).automatic_lags(len(index))) if self.lags is None else self

    def _for_small_sample(self) -> HAC:
        return replace(self, center=False)

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        assert self.lags is not None
        smoother = Smoother(find_kernel(self.kernel), self.lags, design.index.time)
        return _KernelEstimator(design, small_sample, smoother, self.center)


class _KernelEstimator(Smoothed):
    """The kernel covariance on the rows of one sample."""

    has_independent_terms = True

    def __init__(self, design: SampleDesign, small_sample: bool, smoother: Smoother, centered: bool) -> None:
        super().__init__(design, small_sample, centered)
        self._smoother = smoother

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = row_moments(instruments, left, centered)
        second = first if right is left else row_moments(instruments, right, centered)
        return cross_products(first, self._smoother(second), instruments, self.n)

    def weigh(self, series: Array) -> Array:
        return demeaned(self._smoother(demeaned(series))) if self.centered else self._smoother(series)

    def independent_terms(self, moments: Array) -> Array:
        """Return the sums over consecutive blocks, which have as many degrees of freedom as the kernel."""
        count = min(int(np.ceil(self.degrees_of_freedom)) + 1, self.n)
        return block_sums(moments[..., self.design.index.order], count)

    @property
    def terms(self) -> tuple[int, str]:
        return self.n, "rows"

    @property
    def degrees_of_freedom(self) -> float:
        return self._smoother.degrees_of_freedom * self.design.free_rows / self.n

    def inverse_problem(self, moments: int) -> tuple[int, str] | None:
        # With fewer degrees of freedom than moments, the F distribution's denominator would have less than one.
        if self.small_sample and self.degrees_of_freedom < moments:
            return int(np.ceil(self.n * moments / self.degrees_of_freedom)), "rows"
        return super().inverse_problem(moments)

    def describe_sample(self) -> str:
        return f"{self.n:,} rows with {self._smoother.lags} lags"
