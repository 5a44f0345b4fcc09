"""The jackknife sums of Mikusheva and Sun (2022), for one regressor. With `e = y - x b`, and over pairs i != j:

    Q(e) = sum P_ij e_i e_j,      V(e) = 2 sum w_ij e_i (Me)_i e_j (Me)_j,      w_ij = P_ij^2 / (M_ii M_jj + P_ij^2).

P projects on the instruments, after the controls, and M = I - P. Q is quadratic in b and V quartic. No n x n matrix is
formed: equal rows share a cell, and pairs of cells are taken in blocks.
"""

from dataclasses import dataclass

import numpy as np

from .._design.bases import OrthonormalBasis, residualize
from .._design.design import SampleDesign
from .._design.shrinkage import FITTED_EXACTLY
from .._numerics.linalg import TINY
from .._types import Array
from .source import Source

# With more distinct rows than this, the P_ij^2 in w's denominator is left out, so that V needs no sum over pairs.
_MOST_CELLS = 20_000
# That approximation changes V by less than the square of the largest leverage. So it starts at this lower number of
# distinct rows if every leverage is small.
_MOST_CELLS_IF_SMALL = 4_000
# A leverage below this counts as small, since the approximation then changes V by less than 0.1%.
_SMALL_LEVERAGE = 0.03
# This number of cells is paired with all the later cells at a time, which bounds the memory.
_BLOCK = 200


@dataclass(frozen=True)
class Jackknife:
    """Q (the `numerator`) and V (the `variance`) as polynomials in `t = (b - centre) / scale`.

    The lowest power comes first. Each array has a leading axis of replications.
    """

    centre: Array
    scale: Array
    numerator: Array
    variance: Array
    bias: float
    """The statistic's mean under a true null, in standard deviations, that comes from partialling out the controls."""
    free_rows: int
    """The number of rows, less the number of controls and instruments."""

    @property
    def first_stage_f(self) -> float:
        with np.errstate(all="ignore"):
            return float(self.numerator[0, -1] / np.sqrt(self.variance[0, -1]))


def why_no_jackknife(source: Source) -> str | None:
    """Return what the jackknife needs and this model lacks, or None if the jackknife applies."""
    if source.linear_equation is None or len(source.space) > 1:
        return "one linear equation with one endogenous regressor"
    design = source.whole.design
    if not source.whole.covariance.has_independent_rows or design.counts is not None:
        return "independent rows, without clusters, a time-series covariance or frequency weights"
    return None


def jackknife_of(source: Source) -> Jackknife:
    return source.guide.store.get(Jackknife, lambda: _jackknife(source))


def _jackknife(source: Source) -> Jackknife:
    assert source.linear_equation is not None
    design = source.samples.design
    columns = source.linear_equation.columns
    cell = design.cell if design.weights is None else None
    parts = [
        _sums(source.whole.design.take(np.array([j])), columns[[j % len(columns)]], cell)
        for j in range(source.replications)
    ]
    centre, scale, numerator, variance = map(np.array, zip(*parts, strict=True))
    return Jackknife(centre, scale, numerator, variance, jackknife_bias(source), source.whole.design.dof)


def _sums(design: SampleDesign, columns: Array, cell: Array | None) -> tuple[float, float, Array, Array]:
    """Return one replication's centre and scale, and the coefficients of Q and of V."""
    basis = design.instruments
    y, x = design.prepare(columns)[0]
    centre = x @ y / (x @ x)
    scale = np.linalg.norm(y - centre * x) / np.linalg.norm(x)
    series = np.array([y - centre * x, -scale * x]) / (scale * np.linalg.norm(x))
    left = residualize(series[None], basis)[0]
    leverage = basis.leverage()[0]
    products = series @ (series - left).T - (series * leverage) @ series.T
    powers = np.array([series[0] * left[0], series[0] * left[1] + series[1] * left[0], series[1] * left[1]])
    return centre, float(scale), by_power(products), 2 * by_power(_over_pairs(basis, powers, leverage, cell))


def by_power(sums: Array) -> Array:
    """Return the coefficients of the polynomial in which each entry multiplies t to the sum of its indices."""
    return np.bincount(np.indices(sums.shape).sum(axis=0).ravel(), sums.ravel())


def _over_pairs(basis: OrthonormalBasis, series: Array, leverage: Array, cell: Array | None) -> Array:
    """Return `sum w_ij a_i b_j` over the pairs of rows i != j, for each two series a and b."""
    rows = len(leverage)
    # A row that is fitted exactly has P_ij = 0 with every other row, so it adds nothing.
    kept = np.where(1 - leverage > FITTED_EXACTLY, 1 - leverage, np.inf)
    _, first, cell = np.unique(np.arange(rows) if cell is None else cell, return_index=True, return_inverse=True)
    if len(first) > (_MOST_CELLS_IF_SMALL if leverage.max() < _SMALL_LEVERAGE else _MOST_CELLS):
        grams = basis.weighted_grams((series / kept)[None])[0].reshape(len(series), -1)
        return np.asarray(grams @ grams.T - (series * (leverage / kept) ** 2) @ series.T)
    sums = np.array([np.bincount(cell, each) for each in series])
    scaled = basis.in_rows(first)[0] / np.sqrt(rows * kept[first, None])
    total = -(series * (leverage**2 / (kept**2 + leverage**2))) @ series.T
    for start in range(0, len(first), _BLOCK):
        own = slice(start, start + _BLOCK)
        onward = slice(start, None)
        weights = (scaled[own] @ scaled[onward].T) ** 2
        weights /= 1 + weights
        weights[:, :_BLOCK] /= 2
        half = sums[:, own] @ (weights @ sums[:, onward].T)
        total += half + half.T
    return total


def jackknife_bias(source: Source) -> float:
    """Return the statistic's mean under a true null, in standard deviations, that is due to the controls.

    Under homoskedasticity, Q's mean is proportional to the sum of each row's leverage on the instruments times its
    leverage on the controls.
    """
    design = source.whole.design
    own = design.instruments.leverage()[0]
    others = design.controls.leverage()[0] + (0 if design.absorber is None else design.absorber.leverage)
    return float(own @ others / np.sqrt(2 * own @ (1 - own) + TINY))
