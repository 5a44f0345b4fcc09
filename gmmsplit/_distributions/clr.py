"""The conditional distribution of the likelihood ratio statistic."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy import special

from .._types import Array
from .references import LEAST_ROOT, Conditional, chi_square_log_density, chi_square_reach, end_clustered_nodes

# After this number of bisections, one secant step gives a critical value to ten digits.
_BISECTIONS = 18


class CLRReference(Conditional):
    """The CLR statistic's distribution given `roots`, when K and J = S - K are independent chi-squares.

    The roots are the rank statistics, which measure the strength of identification. With one column of roots, this is
    the distribution of the quasi-likelihood ratio. With a column for each parameter, it is that of Moreira's statistic,
    which also depends on the direction of the score.
    """

    def __init__(self, df: int, overidentified: int, roots: Array) -> None:
        self.df = df
        self._extra = overidentified
        self._roots = roots
        self.count = len(roots)

    def limits(self, alpha: float) -> tuple[float, float]:
        return float(special.chdtri(self.df, alpha)), float(special.chdtri(self.df + self._extra, alpha))

    def tail(self, statistic: Array, index: Array) -> Array:
        """Return the p-values, by integrating over J along the curve on which the statistic equals its value z.

        With direction u of the score and roots r, that curve is K = z / sum(u r / (r - x)) and
        J = x + z - K, for x from 0 to the least root.
        """
        roots = np.maximum(self._roots[index], LEAST_ROOT)
        z = np.maximum(statistic, LEAST_ROOT)[:, None]
        least = roots[:, :1]
        nodes, weights = end_clustered_nodes(40 + 4 * int(np.sqrt(self._extra)))
        top = np.minimum(least, chi_square_reach(0, self._extra))
        x = top * nodes
        ratios = roots[:, :, None] / (roots[:, :, None] - x[:, None])
        total = np.zeros(len(z))
        for direction, mass in zip(*_directions(roots.shape[1]), strict=True):
            # `excess` is the sum less one, computed so that it stays accurate as x goes to zero.
            excess = np.einsum("j,njx->nx", direction, ratios / roots[:, :, None]) * x
            growth = np.einsum("j,njx->nx", direction, ratios**2 / roots[:, :, None])
            density = np.exp(chi_square_log_density(self._extra, x + z * excess / (1 + excess)))
            stretch = 1 + z * growth / (1 + excess) ** 2
            total += mass * (density * stretch * special.chdtrc(self.df, z / (1 + excess)) * top) @ weights
        integral = total + special.chdtrc(self._extra, (z + least)[:, 0])
        return np.clip(integral, special.chdtrc(self.df, z[:, 0]), special.chdtrc(self.df + self._extra, z[:, 0]))


@lru_cache(maxsize=64)
def critical_function(df: int, overidentified: int, alpha: float) -> Callable[[Array], Array]:
    """Return the quasi-likelihood ratio's critical value as a function of the rank statistic r.

    It is a Chebyshev interpolant in `r / (r + the largest value)`, which costs a search far less than quadrature.
    """
    low, high = special.chdtri([df, df + overidentified], alpha)
    if not overidentified:
        return lambda roots: np.full(len(roots), low)
    degrees = np.arange(24 + 12 * int(np.sqrt(overidentified)))
    angles = np.pi * (degrees + 0.5) / len(degrees)
    reference = CLRReference(df, overidentified, high * np.tan(angles / 2)[:, None] ** 2)
    below = np.full(len(angles), low)
    above = np.full(len(angles), high)
    # Bisection, and then one secant step, spare a quick set the import of SciPy's root finders.
    for _ in range(_BISECTIONS):
        is_low = reference.pvalue(middle := (below + above) / 2) > alpha
        below = np.where(is_low, middle, below)
        above = np.where(is_low, above, middle)
    before = reference.pvalue(below)
    after = reference.pvalue(above)
    values = below + (above - below) * (before - alpha) / (before - after)
    weights = np.cos(np.outer(degrees, angles)) @ values * np.where(degrees, 2, 1) / len(degrees)
    return lambda roots: np.cos(np.outer(2 * np.arctan(np.sqrt(np.maximum(roots, 0) / high)), degrees)) @ weights


@cache
def _directions(dimension: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a quadrature over the squared coordinates of a uniform unit vector.

    Each coordinate takes a beta-distributed share of what the earlier ones leave. The coordinates of the larger roots
    matter less and less, so they get fewer nodes.
    """
    points = np.empty((1, 0))
    weights = np.ones(1)
    left = np.ones(1)
    for j in range(dimension - 1):
        roots, masses = special.roots_jacobi((9, 3, 1)[min(j, 2)], (dimension - j - 3) / 2, -0.5)
        shares = (1 + roots) / 2
        points = np.column_stack([np.repeat(points, len(shares), axis=0), np.outer(left, shares).ravel()])
        weights = np.outer(weights, masses / masses.sum()).ravel()
        left = np.outer(left, 1 - shares).ravel()
    return np.column_stack([points, left]), weights
