"""Reference distributions, for batches of statistics.

The *excess* of a statistic over its critical value is negative where the test accepts, and positive where it rejects.
It is continuous in the parameters and on the scale of a t statistic, so inversion can look for its zeros.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
from scipy import special

from .._numerics.linalg import TINY
from .._types import Array

# The roots on which a distribution is conditioned are held above this, so that quotients of them stay finite. The limit
# moves no p-value.
LEAST_ROOT = 1e-200
# Roots are held below this, so that products of them stay finite. This limit moves no p-value either.
LARGEST_ROOT = 1e18
# A critical value is found to this relative tolerance, which is as fine as the quadrature behind it.
_ROOT_TOLERANCE = 1e-12


class Reference(ABC):
    """The distribution with which a statistic is compared, at each of a batch of points."""

    df: int

    @abstractmethod
    def pvalue(self, statistic: Array) -> Array: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> Array | float: ...

    def excess(self, statistic: Array, alpha: float) -> Array:
        return np.sqrt(statistic) - np.sqrt(self.critical_value(alpha))

    def excess_sign(self, statistic: Array, alpha: float) -> Array:
        """Return numbers with the sign of `excess`, which may be cheaper to compute."""
        return self.excess(statistic, alpha)

    def t_ratio(self, statistic: Array, alpha: float) -> Array:
        """Return a continuous number that exceeds the normal critical value where the test rejects."""
        return normal_score(self.pvalue(statistic), statistic)


class Fixed(Reference):
    """A distribution that is the same at every point."""

    @abstractmethod
    def pvalue(self, statistic: Array | float) -> Array: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> float: ...

    @abstractmethod
    def as_chi_square(self, statistic: Array) -> Array:
        """Return the chi-squared values that have the same p-values as the statistics."""


@dataclass(frozen=True)
class ChiSquare(Fixed):
    df: int

    def pvalue(self, statistic: Array | float) -> Array:
        return special.chdtrc(self.df, statistic)

    def critical_value(self, alpha: float) -> float:
        return float(special.chdtri(self.df, alpha))

    def as_chi_square(self, statistic: Array) -> Array:
        return statistic


@dataclass(frozen=True)
class ScaledF(Fixed):
    """The distribution of `scale` times a ratio of chi-squares with `numerator` and `denominator` degrees of freedom.

    The scale and the denominator may instead be arrays with an entry for each point, as the critical value then is.
    """

    df: int
    scale: float
    numerator: float
    denominator: float

    def pvalue(self, statistic: Array | float) -> Array:
        return special.fdtrc(
            self.numerator, self.denominator, statistic / self.scale * self.denominator / self.numerator
        )

    def critical_value(self, alpha: float) -> float:
        return cast(float, self.quantile(np.array(alpha))[()])

    def quantile(self, pvalue: Array) -> Array:
        return np.asarray(self.scale * (1 / special.betaincinv(self.denominator / 2, self.numerator / 2, pvalue) - 1))

    def as_chi_square(self, statistic: Array) -> Array:
        # Each tail keeps its digits only when it is computed as the small one.
        upper = self.pvalue(statistic)
        result = np.empty(np.shape(statistic))
        small = upper > 0.5
        denominator, scale = (np.broadcast_to(each, small.shape)[small] for each in (self.denominator, self.scale))
        lower = special.betainc(self.numerator / 2, denominator / 2, statistic[small] / (scale + statistic[small]))
        result[small] = 2 * special.gammaincinv(self.df / 2, lower)
        result[~small] = special.chdtri(self.df, upper[~small])
        # Where the p-value underflows, about minus twice its logarithm is used, so that the result keeps rising.
        beyond = np.maximum(self.denominator * np.log1p(statistic / self.scale), special.chdtri(self.df, TINY))
        return np.where(upper < TINY, beyond, result)


@dataclass(frozen=True)
class Inflated(Reference):
    """A fixed distribution times a factor for each point."""

    fixed: Fixed
    factor: Array | float

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", self.fixed.df)

    def pvalue(self, statistic: Array) -> Array:
        return self.fixed.pvalue(statistic / self.factor)

    def critical_value(self, alpha: float) -> Array | float:
        return self.factor * self.fixed.critical_value(alpha)

    def excess(self, statistic: Array, alpha: float) -> Array:
        return self.fixed.excess(statistic / self.factor, alpha)


class Converted(Reference):
    """A large-sample distribution, for a statistic that `small_sample` first converts to the chi-squared scale."""

    def __init__(self, large_sample: Reference, small_sample: ScaledF) -> None:
        self._large = large_sample
        self._small = small_sample
        self.df = large_sample.df

    def pvalue(self, statistic: Array) -> Array:
        return self._large.pvalue(self._small.as_chi_square(statistic))

    def critical_value(self, alpha: float) -> Array:
        return self._small.quantile(special.chdtrc(self._small.df, self._large.critical_value(alpha)))

    def excess(self, statistic: Array, alpha: float) -> Array:
        return self._large.excess(self._small.as_chi_square(statistic), alpha)


class Conditional(Reference):
    """A distribution that differs from point to point, and whose tail comes from quadrature."""

    count: int

    @abstractmethod
    def tail(self, statistic: Array, index: Array) -> Array:
        """Return the p-values of finite statistics at the points that `index` names."""

    @abstractmethod
    def limits(self, alpha: float) -> tuple[float, float]:
        """Return bounds on the critical value that hold at every point."""

    def _tail_where(self, statistic: Array, wanted: Array) -> Array:
        result = np.where(statistic == np.inf, 0.0, np.nan)
        index = np.flatnonzero(wanted & np.isfinite(statistic))
        with np.errstate(all="ignore"):
            for start in range(0, len(index), 2048):
                piece = index[start : start + 2048]
                result[piece] = np.clip(self.tail(statistic[piece], piece), 0, 1)
        return result

    def pvalue(self, statistic: Array) -> Array:
        return self._tail_where(statistic, np.ones(len(statistic), dtype=bool))

    def critical_value(self, alpha: float) -> Array:
        from scipy.optimize.elementwise import find_root

        def error(value: Array, index: Array) -> Array:
            return self.tail(value.ravel(), index.ravel().astype(int)).reshape(value.shape) - alpha

        low, high = self.limits(alpha)
        with np.errstate(all="ignore"):
            bracket = (0.99 * low, 1.01 * high)
            root = find_root(error, bracket, args=(np.arange(self.count),), tolerances={"xrtol": _ROOT_TOLERANCE})
        return np.where(root.success, np.clip(root.x, low, high), np.nan)

    def excess(self, statistic: Array, alpha: float) -> Array:
        return self.t_ratio(statistic, alpha) - normal_score(np.array(alpha), np.array(0))

    def excess_sign(self, statistic: Array, alpha: float) -> Array:
        low, high = self.limits(alpha)
        in_doubt = (statistic > low) & (statistic <= high)
        return np.where(in_doubt, alpha - self._tail_where(statistic, in_doubt), statistic - low)


def normal_score(pvalue: Array, statistic: Array) -> Array:
    """Return the |z| with this two-sided p-value. If the p-value underflows, the statistic's root keeps it rising."""
    return np.where(pvalue < TINY, np.maximum(np.sqrt(statistic), 37.1), -special.ndtri(pvalue / 2))


@cache
def end_clustered_nodes(count: int) -> tuple[Array, Array]:
    """Return nodes and weights on (0, 1) from the substitution x = sin^2 t, which smooths square roots at both ends."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    angles = (roots + 1) * np.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.pi / 4


def chi_square_log_density(df: int, x: Array) -> Array:
    return special.xlogy(df / 2 - 1, x) - x / 2 - df / 2 * np.log(2) - special.gammaln(df / 2)


def chi_square_reach(start: Array | float, df: int) -> Array:
    """Return a point past which the chi-squared density is negligible, beside its value at `start` or at its mode."""
    return np.asarray(np.maximum(start, df) + 10 * np.sqrt(df) + 60)
