"""Guggenberger, Kleibergen and Mavroeidis's (2017) conditional distribution of the subvector AR statistic."""

import numpy as np
from scipy import special

from .._numerics.linalg import TINY
from .._types import Array
from .references import LARGEST_ROOT, LEAST_ROOT, Conditional, chi_square_reach, end_clustered_nodes


class GKMReference(Conditional):
    """The distribution with the paper's density (2.12), given the largest root kappa.

    That density is proportional to the chi-squared one times `sqrt(kappa - x)`, on `0 <= x <= kappa`.
    """

    def __init__(self, df: int, largest_root: Array) -> None:
        self.df = df
        self._kappa = np.minimum(largest_root, LARGEST_ROOT)
        self.count = len(largest_root)

    def limits(self, alpha: float) -> tuple[float, float]:
        return 0.0, float(special.chdtri(self.df, alpha))

    def tail(self, statistic: Array, index: Array) -> Array:
        kappa = np.maximum(self._kappa[index], LEAST_ROOT)
        cut = np.clip(statistic, 0, kappa)
        below = self._log_mass(np.zeros(len(cut)), np.minimum(cut, chi_square_reach(0, self.df)), kappa)
        above = self._log_mass(cut, np.minimum(kappa, chi_square_reach(cut, self.df)), kappa)
        return special.expit(above - below)

    def _log_mass(self, low: Array, high: Array, kappa: Array) -> Array:
        """Return the log of the unnormalised probability between `low` and `high`.

        Logs are needed because, with hundreds of degrees of freedom, the density underflows below a small kappa.
        """
        nodes, weights = end_clustered_nodes(40 + 3 * int(np.sqrt(self.df)))
        # Integrating over sqrt(x) removes the pole that one degree of freedom puts at zero.
        start = np.sqrt(low)[:, None]
        length = (np.sqrt(high) - np.sqrt(low))[:, None]
        root = start + length * nodes
        logs = special.xlogy(self.df - 1, root) - root**2 / 2 + np.log(np.maximum(kappa[:, None] - root**2, 0)) / 2
        peak = np.maximum(logs.max(axis=1), -1 / TINY)
        return np.asarray(peak + np.log(np.exp(logs - peak[:, None]) @ weights * length[:, 0]))
