"""The most power that a 5% test based on GKM's two roots can have, by the method of Elliott, Mueller and Watson (2015).

Under the null the smaller population root is zero, and the larger is unknown. The Neyman-Pearson test of any mixture of
those nulls bounds the power of every valid test, and the least favourable mixture gives the lowest bound. Everything is
computed by quadrature over the sample roots, so there is no simulation error.
"""

import numpy as np
from scipy import special

LEVEL, SERIES_TERMS = 0.05, 45
NULLS = np.r_[0, np.geomspace(0.1, 130, 41)]
ANGLES = (np.arange(24) + 0.5) * np.pi / 48


class Roots:
    """A grid for the eigenvalues, `largest` and `least`, of a 2 x 2 noncentral Wishart matrix."""

    def __init__(self, instruments):
        nodes, weights = np.polynomial.legendre.leggauss(80)
        first, weights = 8 * (nodes[:, None] + 1), 8 * weights[:, None]
        step = np.minimum(first, 10.5) / 160
        second = step * (np.arange(160) + 0.5)
        self.largest, self.least = np.broadcast_to(first**2, second.shape).ravel(), (second**2).ravel()
        area = (4 * first * second * weights * step).ravel()
        central = (self.largest * self.least) ** ((instruments - 3) / 2) * (self.largest - self.least)
        self._central = area * central * np.exp(-(self.largest + self.least) / 2) / (4 * special.gamma(instruments - 1))
        self._half = instruments / 2

    def probabilities(self, first, second):
        """Each point's probability, when the population roots are `first` and `second`."""
        share = np.cos(ANGLES[: 1 if first == second else None, None]) ** 2
        along, across = first * self.largest + second * self.least, first * self.least + second * self.largest
        trace, determinant = (share * along + (1 - share) * across) / 4, first * second * self.largest * self.least / 16
        return self._central * np.exp(-(first + second) / 2) * self._series(trace, determinant).mean(axis=0)

    def _series(self, trace, determinant):
        """The hypergeometric function 0F1 of a 2 x 2 matrix, as a series in the scalar one.

        It is summed from its last term, since the scalar function's recurrence is stable in that direction.
        """
        if not determinant.any():
            return special.hyp0f1(self._half, trace)
        order = self._half + 2 * SERIES_TERMS
        above, scalar = special.hyp0f1(order + 1, trace), special.hyp0f1(order, trace)
        total = scalar
        for j in range(SERIES_TERMS, 0, -1):
            for _ in range(2):
                above, scalar, order = scalar, scalar + trace * above / (order * (order - 1)), order - 1
            total = scalar + total * determinant / (j * (self._half + j - 1.5) * order * (order + 1))
        return total


def power_bound(nulls, alternative):
    """`nulls` has a row of probabilities for each null. One gains weight while the test rejects it too often."""
    weights = np.full(len(nulls), np.exp(-2))
    for rate in np.repeat([8, 2], 300):
        weights *= np.exp(rate * (nulls @ (alternative > weights @ nulls) - LEVEL))
    mixture = weights @ nulls / weights.sum()
    order = np.argsort(mixture / np.maximum(alternative, 1e-300))
    return np.interp(LEVEL, np.cumsum(mixture[order]), np.cumsum(alternative[order]))


def powers(instruments, critical_functions, alternatives):
    """Percentages at each pair of population roots: the bound's, and each test's."""
    roots = Roots(instruments)
    nulls = np.array([roots.probabilities(each, 0) for each in NULLS])
    rejects = {name: roots.least > critical(roots.largest) for name, critical in critical_functions.items()}
    found = [roots.probabilities(*each) for each in alternatives]
    curves = {"power bound": [power_bound(nulls, each) for each in found]}
    curves |= {name: np.array(found) @ where for name, where in rejects.items()}
    return {name: 100 * np.array(values) for name, values in curves.items()}
