"""White's (1980) covariance for independent rows: `G = sum f f' / n`."""

from dataclasses import dataclass

import numpy as np

from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._distributions.calibration import Hotelling
from .._distributions.references import ChiSquare
from .._types import Array
from .base import Covariance, CovarianceEstimator, cross_products, demeaned, row_moments


@dataclass(frozen=True)
class Robust(Covariance):
    """White's (1980) covariance, for independent rows with any heteroskedasticity.

    Parameters
    ----------
    center : bool, default False
        Subtract the moments' mean first. That alone makes small samples reject too often; prefer ``small_sample=True``.
    reduced_form : bool, default False
        Use what is left of the residuals after regressing them on the instruments, as Stata's weakiv does.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.Robust(reduced_form=True))
    robust, reduced form
    """

    center: bool = False
    reduced_form: bool = False

    _name = "robust"

    def __str__(self) -> str:
        return "robust" + (", centred" if self.center else "") + (", reduced form" if self.reduced_form else "")

    @property
    def _needs_instruments(self) -> bool:
        return self.reduced_form

    def _for_small_sample(self) -> "Robust":
        return Robust()

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return _RobustEstimator(design, small_sample, self)


class _RobustEstimator(CovarianceEstimator):
    """White's covariance on the rows of one sample."""

    has_independent_rows = True

    def __init__(self, design: SampleDesign, small_sample: bool, choice: Robust) -> None:
        super().__init__(design, small_sample, choice.center)
        self.reduced_form = bool(choice.reduced_form)
        self.has_independent_terms = design.counts is None
        # A product of two moments holds a row's weight twice, but a frequency weight belongs in it only once. So the
        # products are divided by these weights.
        self._weights = None if design.counts is None else design.counts / design.counts.mean()

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        if self._weights is None and not instruments.prefers_grams(left.shape[1], right.shape[1]):
            first = row_moments(instruments, left, centered)
            second = first if right is left else row_moments(instruments, right, centered)
            return cross_products(first, second, instruments, self.n)
        products = (left[:, :, None] * right[:, None]).reshape(len(left), -1, self.design.n)
        grams = instruments.weighted_grams(products if self._weights is None else products / self._weights)
        grams = grams.reshape(-1, left.shape[1], right.shape[1], *grams.shape[2:])
        if centered:
            grams -= instruments.means(left)[:, :, None, :, None] * instruments.means(right)[:, None, :, None, :]
        return grams

    def weigh(self, series: Array) -> Array:
        if self._weights is not None:
            return series / self._weights - (series.mean(axis=-1, keepdims=True) if self.centered else 0)
        return demeaned(series) if self.centered else series

    @property
    def terms(self) -> tuple[int, str]:
        return self.design.free_rows, "rows"

    @property
    def degrees_of_freedom(self) -> float:
        return self.design.free_rows - 1

    @property
    def ceiling(self) -> float:
        return np.inf if self.centered or self.reduced_form else self.design.free_rows

    def describe_sample(self) -> str:
        net = f" ({self.design.free_rows:,} net of the controls)" if self.design.free_rows < self.n else ""
        return f"{self.n:,} rows{net}"

    def true_size(self, df: int, alpha: float) -> float:
        if not self.reduced_form:
            return super().true_size(df, alpha)
        # Reduced-form residuals are too small, and no longer normalise the mean. By simulation, that is like a
        # centred covariance with half the degrees of freedom.
        critical = ChiSquare(df).critical_value(alpha) * self.design.dof / self.design.free_rows
        return float(Hotelling(max(self.design.dof / 2, df)).reference(df).pvalue(critical))
