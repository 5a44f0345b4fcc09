"""The bounding distribution of the CSS statistic for one parameter and homoskedastic errors, by quadrature.

The bound is attained with irrelevant instruments, where the statistic is X^2 / 2 with
`X = rho Y + sqrt(2 (1 - rho^2)) N`. Here Y = c (R1 + R2), each R is chi(k), c is one coordinate of a uniform unit
vector in k dimensions, N is standard normal, and all are independent.
"""

from functools import cache

import numpy as np
from scipy import special

from .._types import Array
from .references import Conditional, chi_square_log_density, end_clustered_nodes

# The distribution of Y is tabulated at these values, for linear interpolation.
_FINE_GRID = np.linspace(0, 24, 24001)


class ExactCSSReference(Conditional):
    """The bounding distribution with k `moments`, given the `correlation` rho at each point."""

    df = 1

    def __init__(self, moments: int, correlation: Array) -> None:
        self._moments = moments
        self._rho = np.minimum(np.abs(correlation), 1)
        self.count = len(correlation)

    def limits(self, alpha: float) -> tuple[float, float]:
        return css_limits(1, alpha)

    def tail(self, statistic: Array, index: Array) -> Array:
        rho = self._rho[index][:, None]
        x = np.sqrt(2 * np.maximum(statistic, 0))[:, None]
        spread = np.sqrt(2 * (1 - rho**2))
        log_tail, density = _distribution_of_y(self._moments)
        result = np.full(len(x), np.nan)
        # The integral is over whichever of Y and N leaves the smoother integrand.
        over_y = rho[:, 0] < 0.95
        nodes, weights = _half_line_nodes()
        mass = weights * np.interp(nodes, _FINE_GRID, density)
        shift = rho[over_y] * nodes
        both_signs = special.ndtr((shift - x[over_y]) / spread[over_y]) + special.ndtr(
            (-shift - x[over_y]) / spread[over_y]
        )
        result[over_y] = both_signs @ mass / mass.sum()
        normal = np.linspace(-8, 8, 65)
        needed = (x[~over_y] - spread[~over_y] * normal) / rho[~over_y]
        beyond = np.exp(np.interp(np.abs(needed), _FINE_GRID, log_tail))
        mass = np.exp(-(normal**2) / 2)
        result[~over_y] = 2 * np.where(needed > 0, beyond, 1 - beyond) @ mass / mass.sum()
        return clip_css_pvalue(result, statistic, 1)


def css_limits(parameters: int, alpha: float) -> tuple[float, float]:
    """Return bounds on the CSS statistic's critical value.

    Strong identification gives the lower one. The upper one follows because each half's statistic is chi-squared.
    """
    return float(special.chdtri(parameters, alpha)), float(2 * special.chdtri(parameters, alpha / 2))


def clip_css_pvalue(pvalue: Array, statistic: Array, parameters: int) -> Array:
    """Clip p-values to the range that the bounds of `css_limits` imply."""
    upper = np.minimum(2 * special.chdtrc(parameters, statistic / 2), 1)
    return np.clip(pvalue, special.chdtrc(parameters, statistic), upper)


@cache
def _half_line_nodes() -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights on (0, 16), beyond which Y has negligible mass."""
    roots, weights = np.polynomial.legendre.leggauss(64)
    return 8 * (roots + 1), 8 * weights


@cache
def _distribution_of_y(moments: int) -> tuple[Array, Array]:
    """Return the log of P(Y > y), and Y's density, on the fine grid.

    In polar form R1 + R2 is a chi(2k) radius times sqrt(1 + cos t), where t has density cos^(k-1) t.
    Given that sum, c^2 has a beta distribution, which leaves the radius and the angle to integrate.
    """
    from scipy.interpolate import CubicSpline

    nodes, weights = np.polynomial.legendre.leggauss(16)
    angle = min(np.pi / 2, 7 / np.sqrt(moments)) * (nodes + 1) / 2
    angle_mass = weights * np.cos(angle) ** (moments - 1)
    grid = np.r_[np.linspace(0, 4, 33), np.linspace(4.25, 24, 40)]
    least = (grid[:, None] / np.sqrt(1 + np.cos(angle)))[:, :, None]  # Y > y needs at least this radius.
    start = np.maximum(least, np.sqrt(2 * moments) - 6)
    length = np.sqrt(2 * moments + least**2) + 6 - start
    nodes, weights = end_clustered_nodes(40)
    radius = start + length * nodes
    density = 2 * radius * np.exp(chi_square_log_density(2 * moments, radius**2))
    beyond = special.betainc((moments - 1) / 2, 0.5, 1 - (least / radius) ** 2) if moments > 1 else 1.0
    tail = (density * beyond * length) @ weights @ angle_mass / (2 * angle_mass.sum())
    spline = CubicSpline(grid, np.log(tail))
    log_tail = spline(_FINE_GRID)
    return log_tail, -spline(_FINE_GRID, 1) * np.exp(log_tail)
