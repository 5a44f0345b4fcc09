"""Weighted sums of independent chi-squared variables.

The tail is the inverse Laplace transform, as in Imhof (1961), but along a parabola through the saddle point. There the
integrand neither oscillates nor cancels, so a short sum keeps six digits or more, however small the probability is.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from .._numerics.linalg import TINY
from .._types import Array
from .references import Fixed

# These are the trapezoid rule's nodes along the path, in units of the saddle's width.
_NODES = np.arange(0, 20, 0.125)
# This is added to the parabola's curvature, in the same units, so that the path is never a straight line.
_LEAST_BEND = 0.02
# The curvature that is taken from the path of steepest descent is capped at this.
_MOST_BEND = 0.1
# The sum stops at the first node where the integrand's logarithm rises by this much. A smaller rise is allowed, since
# it can occur next to the saddle.
_NO_RISE = 0.05
# This number of bisections locates the saddle point to about 1e-12 of its bracket.
_BISECTIONS = 40
# A critical value is found to this relative tolerance, which is well below the error of the tail probability.
_QUANTILE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ChiSquareSum(Fixed):
    """The distribution of a sum of independent chi-squared variables times `weights`.

    `df` does not affect p-values. A result prints it, and `as_chi_square` converts to it.
    """

    df: int
    weights: tuple[float, ...]
    counts: tuple[float, ...]
    """Each term's degrees of freedom."""

    def pvalue(self, statistic: Array | float) -> Array:
        values = np.ravel(statistic).astype(float)
        result = np.where(values <= TINY**0.5, 1.0, np.where(values > TINY**-0.5, 0.0, np.nan))
        index = np.flatnonzero(np.isnan(result) & np.isfinite(values))
        for part in np.array_split(index, 1 + len(index) // 100):
            result[part] = self._tail(values[part])
        return result.reshape(np.shape(statistic))

    def _tail(self, x: Array) -> Array:
        weights = np.array(self.weights)
        counts = np.array(self.counts)
        upper = x > weights @ counts
        # There is a saddle point on each side of the pole at zero. The left one gives the lower tail.
        low = np.where(upper, 0, -(counts.sum() / 2 + 1) / x)
        high = np.where(upper, 0.5 / weights.max(), 0)
        for _ in range(_BISECTIONS):
            saddle = (low + high) / 2
            rising = (weights / (1 - 2 * saddle[:, None] * weights)) @ counts - 1 / saddle > x
            low = np.where(rising, low, saddle)
            high = np.where(rising, saddle, high)
        slopes = weights / (1 - 2 * saddle[:, None] * weights)
        width = (2 * slopes**2 @ counts + saddle**-2) ** -0.5
        # The parabola takes its curvature from the path of steepest descent. A nearly normal sum needs none, and its
        # integrand would grow again along a path that bent more.
        bend = np.minimum(width**3 * (4 / 3 * slopes**3 @ counts), _MOST_BEND)[:, None] + _LEAST_BEND
        path = saddle[:, None] + width[:, None] * (1j * _NODES + bend * _NODES**2)
        exponent = -np.log(1 - 2 * path[:, :, None] * weights) @ counts / 2 - path * x[:, None]
        is_falling = np.logical_and.accumulate(np.diff(exponent.real, prepend=np.inf) < _NO_RISE, axis=1)
        terms = (np.exp(np.where(is_falling, exponent, -np.inf)) / path * (1j + 2 * bend * _NODES)).imag
        integral = width * _NODES[1] / np.pi * (terms.sum(axis=1) - terms[:, 0] / 2)
        return np.clip(np.where(upper, integral, 1 + integral), 0, 1)

    def critical_value(self, alpha: float) -> float:
        return _quantile(self, alpha)

    def as_chi_square(self, statistic: Array) -> Array:
        return np.asarray(special.chdtri(self.df, self.pvalue(statistic)))


@lru_cache(maxsize=256)
def _quantile(distribution: ChiSquareSum, alpha: float) -> float:
    from scipy.optimize import brentq

    top = 1.01 * max(distribution.weights) * special.chdtri(sum(distribution.counts), alpha)
    return float(brentq(lambda x: float(distribution.pvalue(x)) - alpha, 0, top, rtol=_QUANTILE_TOLERANCE))
