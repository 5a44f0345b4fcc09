"""The jackknife Anderson-Rubin test of Mikusheva and Sun (2022), for one regressor and many instruments.

    AR = Q(e) / sqrt(V(e)),   standard normal and one-sided,

with the sums of `_sources/jackknife.py`. Leaving out each row's own term keeps the size when the instruments are a
sizeable share of the rows, under any heteroskedasticity.

With clusters or many controls, Q is `e'Ae` for the operator of `_leave_out/operator.py`, and V is twice the sum of
`(e_g' A_gj e_j)^2` over pairs of clusters. That form is ours.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from .._distributions.references import Fixed
from .._errors import SpecificationError
from .._leave_out.requirements import check_leaving_out, why_no_leaving_out
from .._sources.jackknife import jackknife_bias, jackknife_of, why_no_jackknife
from .._sources.source import Batch, Source
from .._types import Array, Interval
from .base import Capabilities, Evaluation, JointTest
from .polynomial_sets import PolynomialLine

if TYPE_CHECKING:  # This module imports SciPy's sparse graphs, which the plain sums do not need.
    from .._leave_out.design import LeaveOutDesign

# The normal critical value is used with more than this number of instruments. With fewer, it would let a 5% test reject
# over 5.7% of true nulls.
_ENOUGH_FOR_NORMAL = 100
# A bias of this number of standard deviations adds about a percentage point to the size of a 5% test.
TOLERABLE_BIAS = 0.1


@dataclass(frozen=True)
class Standardized(Fixed):
    """The distribution of an F variable minus one, divided by its large-sample standard deviation.

    With infinite `denominator` degrees of freedom it is a standardised chi-squared. `is_normal` gives the normal limit
    of that.
    """

    df: int
    is_normal: bool
    denominator: float = np.inf

    @property
    def _spread(self) -> float:
        return float(np.sqrt(2 / self.df + 2 / self.denominator))

    def pvalue(self, statistic: Array | float) -> Array:
        if self.is_normal:
            return np.asarray(special.ndtr(-statistic))
        f = np.maximum(1 + self._spread * statistic, 0)
        is_large = np.isinf(self.denominator)
        return np.asarray(
            special.chdtrc(self.df, self.df * f) if is_large else special.fdtrc(self.df, self.denominator, f)
        )

    def critical_value(self, alpha: float) -> float:
        if self.is_normal:
            return float(-special.ndtri(alpha))
        is_large = np.isinf(self.denominator)
        f = (
            special.chdtri(self.df, alpha) / self.df
            if is_large
            else special.fdtri(self.df, self.denominator, 1 - alpha)
        )
        return float((f - 1) / self._spread)

    def as_chi_square(self, statistic: Array | float) -> Array:
        return np.asarray(special.chdtri(self.df, self.pvalue(statistic)))

    def excess(self, statistic: Array, alpha: float) -> Array:
        return statistic - self.critical_value(alpha)


def _needs_operator(source: Source) -> bool:
    """Return whether Mikusheva and Sun's own sums do not apply, or would be biased by the controls."""
    if why_no_jackknife(source) is not None or source.whole.design.is_vast:
        return True
    return jackknife_bias(source) > TOLERABLE_BIAS and why_no_leaving_out(source) is None


class JackknifeTest(JointTest):
    """The jackknife Anderson-Rubin test.

    Its numerator and variance are polynomials in t, which is the coefficient after centring and scaling.
    """

    name = "jar"
    label = "Jackknife AR"
    capabilities = Capabilities(tests_the_model=True, uses_covariance=False)

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if source.linear_equation is None or len(source.space) > 1:
            raise SpecificationError(
                "The jackknife AR test needs one linear equation with one endogenous regressor. Use method='s'."
            )
        self._design: LeaveOutDesign | None = None
        self._instruments = source.moments
        if not _needs_operator(source):
            self._sums = jackknife_of(source)
            return
        from .._leave_out.design import leave_out_design
        from .._leave_out.score import jackknife_sums

        check_leaving_out(source, "The jackknife AR test")
        self.uses_operator = True
        self._design = leave_out_design(source)
        self._instruments = self._design.instruments
        self._sums = jackknife_sums(source)
        self.remark = next(iter(self._design.details()), None)

    def fixed_reference(self, split: int) -> Standardized:
        count = self._instruments
        # The variance is estimated, so it is treated like the denominator of an F statistic.
        if self.source.covariance().small_sample:
            return Standardized(count, False, self._sums.free_rows)
        return Standardized(count, count > _ENOUGH_FOR_NORMAL and not self.uses_operator)

    def _statistic(self, t: Array, replication: Array) -> Array:
        """Return the statistic at each t. It is set to zero where the estimated variance is not positive."""
        numerator, variance = (
            polynomial.polyval(t, each[replication].T, False) for each in (self._sums.numerator, self._sums.variance)
        )
        return np.asarray(numerator / np.sqrt(np.where(variance <= 0, np.inf, variance)))

    def evaluate(self, batch: Batch) -> Evaluation:
        replication = batch.replication
        t = (batch.points[:, 0] - self._sums.centre[replication]) / self._sums.scale[replication]
        statistic = self._statistic(t, replication)
        return Evaluation(statistic, statistic[:, None], self.fixed_reference(batch.split))

    @property
    def _line(self) -> PolynomialLine:
        return PolynomialLine(self._sums.centre[0], self._sums.scale[0], self.source.space)

    def exact_intervals(self, alpha: float) -> list[Interval]:
        critical = self.fixed_reference(0).critical_value(alpha)
        (numerator,) = self._sums.numerator
        (variance,) = self._sums.variance

        def is_accepted(t: Array) -> Array:
            return self._statistic(t, np.zeros(len(t), dtype=int)) <= critical

        return self._line.where(is_accepted, [np.convolve(numerator, numerator) - critical**2 * variance, variance])

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        variance = self._sums.variance[0]
        found = [
            f"The jackknife variance is not positive from {low:.4g} to {high:.4g}. To be safe, the statistic is taken "
            "as zero there, so those values are not rejected."
            for low, high in self._line.where(lambda t: polynomial.polyval(t, variance) <= 0, [variance])
        ]
        if self._design is not None:
            found += self._design.cautions() + self._design.diagonal_cautions()
        if self._sums.bias > TOLERABLE_BIAS:
            size = special.ndtr(special.ndtri(0.05) + self._sums.bias)
            found.append(
                "The controls are too many for the jackknife AR test. Partialling them out mixes the rows, which "
                f"shifts the statistic by about {self._sums.bias:.2f}: a 5% test rejects roughly {size:.0%} of true "
                "nulls. Use fewer controls, or method='s'."
            )
        return found
