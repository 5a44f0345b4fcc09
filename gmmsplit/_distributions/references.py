"""Reference distributions, for batches of statistics.

A *margin* is negative where a test accepts and positive where it rejects. It is continuous in the
parameters and on the scale of a t statistic, so inversion can look for its zeros.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._numerics.linalg import TINY
from .._types import Array

# Roots are held between these, so that their products and quotients stay finite. Neither moves a p-value.
LEAST_ROOT, LARGEST_ROOT = 1e-200, 1e18
# As fine as the quadrature behind a critical value.
_ROOT_TOLERANCE = 1e-12


class Reference(ABC):
    df: int

    @abstractmethod
    def pvalue(self, statistic: Array) -> Array: ...

    @abstractmethod
    def critical_value(self, alpha: float) -> Array | float: ...

    def margin(self, statistic: Array, alpha: float) -> Array:
        return np.sqrt(statistic) - np.sqrt(self.critical_value(alpha))

    def verdict(self, statistic: Array, alpha: float) -> Array:
        """Numbers with the sign of `margin`, which may be cheaper."""
        return self.margin(statistic, alpha)


@dataclass(frozen=True)
class ChiSquare(Reference):
    """The chi-squared distribution; with `dof`, `df` times the F distribution instead."""

    df: int
    dof: int | None = None

    def pvalue(self, statistic: Array) -> Array:
        if self.dof is None:
            return special.chdtrc(self.df, statistic)
        return special.fdtrc(self.df, self.dof, statistic / self.df)

    def critical_value(self, alpha: float) -> float:
        if self.dof is None:
            return float(special.chdtri(self.df, alpha))
        return float(self.dof * (1 / special.betaincinv(self.dof / 2, self.df / 2, alpha) - 1))


class Conditional(Reference):
    """A distribution that differs from point to point, and whose tail comes from quadrature."""

    count: int

    @abstractmethod
    def tail(self, statistic: Array, index: Array) -> Array:
        """P-values of finite statistics at the points that `index` names."""

    @abstractmethod
    def limits(self, alpha: float) -> tuple[float, float]:
        """Bounds on the critical value that hold at every point."""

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

        def excess(value: Array, index: Array) -> Array:
            return self.tail(value.ravel(), index.ravel().astype(int)).reshape(value.shape) - alpha

        low, high = self.limits(alpha)
        with np.errstate(all="ignore"):
            bracket = (0.99 * low, 1.01 * high)
            root = find_root(excess, bracket, args=(np.arange(self.count),), tolerances={"xrtol": _ROOT_TOLERANCE})
        return np.where(root.success, np.clip(root.x, low, high), np.nan)

    def margin(self, statistic: Array, alpha: float) -> Array:
        return normal_score(self.pvalue(statistic), statistic) - normal_score(np.array(alpha), np.array(0))

    def verdict(self, statistic: Array, alpha: float) -> Array:
        low, high = self.limits(alpha)
        in_doubt = (statistic > low) & (statistic <= high)
        return np.where(in_doubt, alpha - self._tail_where(statistic, in_doubt), statistic - low)


def normal_score(pvalue: Array, statistic: Array) -> Array:
    """The |z| with this two-sided p-value. Where that underflows, the statistic keeps it rising."""
    return np.where(pvalue < TINY, np.maximum(np.sqrt(statistic), 37.1), -special.ndtri(pvalue / 2))


@cache
def end_clustered_nodes(count: int) -> tuple[Array, Array]:
    """Quadrature on (0, 1) after the substitution x = sin^2 t, which smooths square roots at both ends."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    angles = (roots + 1) * np.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.pi / 4


def chi_square_log_density(df: int, x: Array) -> Array:
    return special.xlogy(df / 2 - 1, x) - x / 2 - df / 2 * np.log(2) - special.gammaln(df / 2)


def chi_square_reach(start: Array | float, df: int) -> Array:
    """A point past which the density is negligible, next to its value at `start` or at its mode."""
    return np.asarray(np.maximum(start, df) + 10 * np.sqrt(df) + 60)
