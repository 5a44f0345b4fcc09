"""What a covariance assumes about dependence over time. This serves the few methods that look at the series."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .persistence import Persistence


def _without_lags(persistence: Persistence) -> float:
    """Return the share of an AR(1)'s long-run variance that a covariance without lags captures."""
    return (1 - persistence.worst) / (1 + persistence.worst)


@dataclass(frozen=True)
class OverTime:
    """How a covariance sees the moments as a time series, and how much autocorrelation it allows for."""

    series: Callable[[Array], tuple[Array, Array]]
    """A function that turns the moments by row into series in the order of time, and also returns their times."""
    why_no_series: str | None = None
    """The reason why the moments are not one time series, or None if they are."""
    drift_problem: Callable[[int], str | None] = lambda moments: None
    """A function of the number of moments that returns why a test of their drift would have the wrong size, or None."""
    share_captured: Callable[[Persistence], float] = _without_lags
    """A function that returns the share of the long-run variance that is captured, if the moments are an AR(1)."""
    remedy: str = "Use cov=HAR(), which adapts to them."
    """The advice to the user if that share is too small."""


def block_sums(series: Array, count: int) -> Array:
    """Return the sums of series, which are in the order of time, over `count` consecutive blocks of equal length."""
    return np.asarray(np.add.reduceat(series, np.arange(count) * series.shape[-1] // count, axis=-1))
