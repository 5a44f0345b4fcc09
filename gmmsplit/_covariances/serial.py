"""What a covariance assumes about dependence over time. This serves the few methods that look at the series."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .persistence import Persistence


def _without_lags(persistence: Persistence) -> float:
    return (1 - persistence.worst) / (1 + persistence.worst)


@dataclass(frozen=True)
class OverTime:
    series: Callable[[Array], tuple[Array, Array]]
    """Takes the moments by row. Returns them as series in the order of time, and their times."""
    why_no_series: str | None = None
    """Why those are not one time series."""
    drift_problem: Callable[[int], str | None] = lambda moments: None
    """Returns why a test of drift in so many moments would miss its size."""
    share_captured: Callable[[Persistence], float] = _without_lags
    """Returns how much of the long-run variance the covariance sees, if the moments are an AR(1)."""
    remedy: str = "Use cov=HAR(), which adapts to them."
    """What to do if that is too little."""


def block_sums(series: Array, count: int) -> Array:
    """Return the sums of series, which are in the order of time, over so many consecutive blocks of equal length."""
    return np.asarray(np.add.reduceat(series, np.arange(count) * series.shape[-1] // count, axis=-1))
