"""Kernels, and the weighting of series over time by one of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .. import _limits
from .._design.bases import times
from .._errors import unknown_name
from .._numerics.linalg import TINY
from .._types import Array
from .base import CovarianceEstimator
from .serial import OverTime

# Up to this many rows, one matrix product beats the Fourier transform.
_MOST_DENSE_ROWS = 500
# Below this angle the quadratic-spectral formula loses digits, and two terms of its Taylor series are good to 1e-10.
_SMALL_ANGLE = 1e-2
# The quadratic-spectral matrix is numerically singular, so `ceiling` adds this ridge to it. A frequency with less
# weight than this is taken to carry none of the moments' mean.
_LEAST_WEIGHT = 1e-9
# Longer gaps in time are shortened to this for a kernel that never reaches zero, if W is held densely. The weights by
# distance then serve only to judge autocorrelation, which has died out at this distance.
_FAR_APART = 2000

_DRIFT_PROBLEM = (
    "a kernel's errors at low frequencies pass for drift. In simulations a 5% test rejected from none to nearly half "
    "of the true nulls. For one time series, use cov=HAR()."
)


@dataclass(frozen=True)
class Kernel:
    """A kernel, which weights each autocovariance by its lag."""

    name: str
    weight: Callable[[Array], Array]
    """The weight as a function of the distance in time divided by `lags + 1`."""
    rate: float
    """Newey and West's (1994) rate, at which the number of lags grows with the sample."""
    is_triangle: bool = False
    """Whether the kernel is Bartlett's triangle, which can be applied as two moving sums."""
    ends: bool = True
    """Whether the weight is zero beyond the last lag."""

    def automatic_lags(self, rows: int) -> int:
        return int(4 * (rows / 100) ** self.rate)


def _quadratic_spectral(x: Array) -> Array:
    angle = np.maximum(6 * np.pi * x / 5, _SMALL_ANGLE)
    exact = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
    return np.where(angle > _SMALL_ANGLE, exact, 1 - (6 * np.pi * x / 5) ** 2 / 10)


KERNELS = (
    Kernel("bartlett", lambda x: np.maximum(1 - x, 0), 2 / 9, is_triangle=True),
    Kernel("parzen", lambda x: np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3), 4 / 25),
    Kernel("quadratic-spectral", _quadratic_spectral, 2 / 25, ends=False),
)
KernelName = Literal["bartlett", "parzen", "quadratic-spectral", "qs"]


def find_kernel(name: object) -> Kernel:
    by_name = {kernel.name: kernel for kernel in KERNELS}
    spelling = str(name).lower().replace("_", "-").replace(" ", "-")
    spelling = {"qs": "quadratic-spectral"}.get(spelling, spelling)
    if spelling not in by_name:
        raise unknown_name("kernel", name, by_name)
    return by_name[spelling]


def _with_short_gaps(time: Array, longest: int) -> Array:
    """Return the times counted from 0, with every gap shortened to at most `longest`."""
    periods, place = np.unique(time, return_inverse=True)
    return np.asarray(np.r_[0, np.cumsum(np.minimum(np.diff(periods), longest))][place])


class Smoother:
    """A function that multiplies series by W, the matrix of kernel weights.

    The weights follow from the rows' `time`, which may be in any order and have gaps.
    """

    def __init__(self, kernel: Kernel, lags: int, time: Array) -> None:
        self.lags = lags
        self.time = time
        self._is_triangle = kernel.is_triangle
        self._window = lags + 1
        self._matrix = None
        if len(time) <= _MOST_DENSE_ROWS:
            self._matrix = kernel.weight(np.abs(time[:, None] - time) / self._window)
        if np.ptp(time) >= len(time) and (self._matrix is not None or kernel.ends):
            time = _with_short_gaps(time, self._window if kernel.ends else _FAR_APART)
        span = int(np.ptp(time)) + 1
        self._span = span
        _limits.check_span(span, len(time))
        self._places = time - time.min()
        self.weights = np.trim_zeros(kernel.weight(np.arange(span) / self._window), "b")
        """The kernel's weight at each distance in time, starting from 0."""
        self._rows = slice(span) if (np.diff(time) == 1).all() else self._places
        self._spectrum = None
        self._length = span + min(self._window, span)
        if self._matrix is None and (not kernel.is_triangle or self._window > span):
            import scipy.fft

            self._length = scipy.fft.next_fast_len(span + len(self.weights), real=True)
            # This is the transform of the two-sided kernel, which counts lag 0 once.
            self._spectrum = 2 * scipy.fft.rfft(self.weights, self._length).real - 1

    def _sum_of_squares(self) -> float:
        """Return the sum of the squares of all the entries of W."""
        if self._matrix is not None:
            return float(np.sum(self._matrix**2))
        pairs: Array = self._span - np.arange(len(self.weights))
        if self._span > len(self.time):
            present = np.bincount(self._places)
            pairs = np.fft.irfft(np.abs(np.fft.rfft(present, 2 * self._span)) ** 2)[: len(self.weights)].round()
        return float(2 * pairs @ self.weights**2 - len(self.time))

    @cached_property
    def _traces(self) -> tuple[float, float]:
        """The traces of A and of its square, where `A = M W M / n` and M demeans."""
        n = len(self.time)
        sums = self(np.ones((1, n)))[0]
        return 1 - sums.mean() / n, (self._sum_of_squares() - 2 * sums @ sums / n + sums.mean() ** 2) / n**2

    @property
    def bias(self) -> float:
        return self._traces[0]

    @property
    def degrees_of_freedom(self) -> float:
        return self._traces[0] ** 2 / (self._traces[1] + TINY)

    def share_captured(self, autocorrelation: float) -> float:
        """Return the share of an AR(1)'s long-run variance that the kernel captures."""
        seen = float(2 * self.weights @ autocorrelation ** np.arange(len(self.weights)) - 1)
        return seen * (1 - autocorrelation) / (1 + autocorrelation)

    @cached_property
    def ceiling(self) -> float:
        """An upper bound on the uncentred S statistic, or infinity if none is at hand.

        It bounds `1'W^-1 1`, which is the most that `1'f (f'Wf)^-1 f'1` can be.
        """
        if self._is_triangle:
            # Bartlett's W is a sum over windows, so S is the squared length of a projection of a vector of ones,
            # divided by the window's length. That vector has an entry for each window that holds a row.
            return float((np.minimum(np.diff(np.sort(self.time)), self._window).sum() + self._window) / self._window)
        if self._matrix is None:
            return np.inf
        return float(
            np.linalg.solve(self._matrix + _LEAST_WEIGHT * np.eye(len(self.time)), np.ones(len(self.time))).sum()
        )

    def __call__(self, series: Array) -> Array:
        if self._matrix is not None:
            return times(series, self._matrix)
        flat = series.reshape(-1, series.shape[-1])
        smoothed = np.empty(flat.shape)
        step = max(1, 500_000 // self._length)
        padded = np.zeros((min(step, len(flat)), self._length))
        smooth = self._by_moving_sums if self._spectrum is None else self._by_transform
        for start in range(0, len(flat), step):
            block = flat[start : start + step]
            padded[: len(block), self._rows] = block
            smoothed[start : start + step] = smooth(padded[: len(block)])[:, self._rows]
        return smoothed.reshape(series.shape)

    def _by_moving_sums(self, padded: Array) -> Array:
        """Apply Bartlett's kernel, as a sum over the window behind and then a sum over the window ahead."""
        for _ in range(2):
            totals = np.cumsum(padded, axis=1)
            sums = totals.copy()
            sums[:, self._window :] -= totals[:, : -self._window]
            padded = sums[:, ::-1]
        return padded / self._window

    def _by_transform(self, padded: Array) -> Array:
        import scipy.fft

        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(padded) * self._spectrum, self._length, overwrite_x=True))


class Smoothed(CovarianceEstimator):
    """The base of the estimators that use a `Smoother`, whether it weights rows or the sums within periods."""

    _smoother: Smoother

    @property
    def bias(self) -> float:
        return self._smoother.bias

    @property
    def ceiling(self) -> float:
        return np.inf if self.centered else self._smoother.ceiling

    @property
    def over_time(self) -> OverTime:
        return replace(
            super().over_time,
            drift_problem=lambda moments: _DRIFT_PROBLEM,
            share_captured=lambda persistence: self._smoother.share_captured(persistence.worst),
        )
