"""Kernel weighting of series over time, for HAC covariances."""

import numpy as np

from .._declaration.covariances import HAC
from .._design.bases import times
from .._types import Array

# Up to this many rows, one matrix product beats the Fourier transform.
_MOST_DENSE_ROWS = 500


def kernel_weights(cov: HAC, distance: Array) -> Array:
    """The weight of the autocovariance at each distance in time."""
    assert cov.lags is not None
    x = np.abs(distance) / (cov.lags + 1)
    if cov.kernel == "bartlett":
        return np.maximum(1 - x, 0)
    if cov.kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)
    angle = np.maximum(6 * np.pi * x / 5, 1e-2)
    exact = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
    return np.where(angle > 1e-2, exact, 1 - (6 * np.pi * x / 5) ** 2 / 10)  # the exact form cancels near 0


class Smoother:
    """Multiplies series by the matrix of kernel weights. Rows keep their `time`, gaps included."""

    def __init__(self, cov: HAC, time: Array) -> None:
        assert cov.lags is not None
        self._matrix = kernel_weights(cov, time[:, None] - time) if len(time) <= _MOST_DENSE_ROWS else None
        span = int(time[-1] - time[0]) + 1
        self._rows = slice(span) if span == len(time) else time - time[0]
        self._window, self._spectrum = cov.lags + 1, None
        self._length = span + min(self._window, span)
        if self._matrix is None and (cov.kernel != "bartlett" or self._window > span):
            import scipy.fft

            weights = np.trim_zeros(kernel_weights(cov, np.arange(span)), "b")
            self._length = scipy.fft.next_fast_len(span + len(weights), real=True)
            # With both sides of the kernel, counting lag 0 once.
            self._spectrum = 2 * scipy.fft.rfft(weights, self._length).real - 1

    def __call__(self, series: Array) -> Array:
        if self._matrix is not None:
            return times(series, self._matrix)
        flat = series.reshape(-1, series.shape[-1])
        smoothed, step = np.empty(flat.shape), max(1, 500_000 // self._length)
        padded = np.zeros((min(step, len(flat)), self._length))
        smooth = self._by_moving_sums if self._spectrum is None else self._by_transform
        for start in range(0, len(flat), step):
            block = flat[start : start + step]
            padded[: len(block), self._rows] = block
            smoothed[start : start + step] = smooth(padded[: len(block)])[:, self._rows]
        return smoothed.reshape(series.shape)

    def _by_moving_sums(self, padded: Array) -> Array:
        """Bartlett's triangle is a sum over the window behind, and then over the window ahead."""
        for _ in range(2):
            totals = np.cumsum(padded, axis=1)
            sums = totals.copy()
            sums[:, self._window :] -= totals[:, : -self._window]
            padded = sums[:, ::-1]
        return padded / self._window

    def _by_transform(self, padded: Array) -> Array:
        import scipy.fft

        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(padded) * self._spectrum, self._length, overwrite_x=True))
