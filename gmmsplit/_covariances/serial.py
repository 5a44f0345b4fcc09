"""What a covariance assumes about dependence over time. Only qLL-S and the check for persistence need this."""

from collections.abc import Callable
from dataclasses import dataclass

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
