"""The jackknife Anderson-Rubin test of Mikusheva and Sun (2022), for one regressor and many instruments.

    AR = Q(e) / sqrt(V(e)),   standard normal and one-sided,

with the sums of `_sources/jackknife.py`. Leaving out each row's own term keeps the size when the instruments are a
sizeable share of the rows, under any heteroskedasticity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from .._distributions.references import Fixed
from .._errors import SpecificationError
from .._numerics.lines import union
from .._sources.jackknife import jackknife_of, why_no_jackknife
from .._sources.source import Batch, Source
from .._types import Array, Interval
from .base import Capabilities, Evaluation, JointTest

# The normal critical value is used with more than this number of instruments. With fewer, it would let a 5% test reject
# over 5.7% of true nulls.
_ENOUGH_FOR_NORMAL = 100
# A bias of this number of standard deviations adds about a percentage point to the size of a 5% test.
TOLERABLE_BIAS = 0.1
# A polynomial's root counts as real if its imaginary part is below this share of its modulus. Rounding splits a double
# root by about the square root of the rounding error.
_REAL_ROOT = 1e-6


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


class JackknifeTest(JointTest):
    """The jackknife Anderson-Rubin test.

    Its numerator and variance are polynomials in t, which is the coefficient after centring and scaling.
    """

    name = "jar"
    label = "Jackknife AR"
    capabilities = Capabilities(tests_the_model=True, uses_covariance=False)

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if (needed := why_no_jackknife(source)) is not None:
            raise SpecificationError(f"The jackknife AR test needs {needed}. Use method='s'.")
        self._sums = jackknife_of(source)

    def fixed_reference(self, split: int) -> Standardized:
        moments = self.source.moments
        # The variance is estimated, so it is treated like the denominator of an F statistic.
        if self.source.covariance().small_sample:
            return Standardized(moments, False, self._sums.free_rows)
        return Standardized(moments, moments > _ENOUGH_FOR_NORMAL)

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

    def _stretches(self, *polynomials: Array) -> tuple[list[Interval], Array]:
        """Return the coefficient's intervals between the polynomials' real roots, and a value of t inside each."""
        roots = np.concatenate([polynomial.polyroots(each) for each in polynomials])
        roots = np.unique(roots.real[np.abs(roots.imag) <= _REAL_ROOT * np.abs(roots)])
        padded = (
            np.r_[-1, 1]
            if not len(roots)
            else np.r_[roots[0] - 2 - 2 * abs(roots[0]), roots, roots[-1] + 2 + 2 * abs(roots[-1])]
        )
        ends = np.r_[-np.inf, self._sums.centre[0] + self._sums.scale[0] * roots, np.inf]
        ends = np.clip(ends, self.source.space.low, self.source.space.high).tolist()
        return list(zip(ends, ends[1:], strict=False)), (padded[1:] + padded[:-1]) / 2

    def exact_intervals(self, alpha: float) -> list[Interval]:
        """Return the confidence set, whose ends are roots of polynomials, so that no scan is needed."""
        critical = self.fixed_reference(0).critical_value(alpha)
        (numerator,) = self._sums.numerator
        (variance,) = self._sums.variance
        stretches, inside = self._stretches(np.convolve(numerator, numerator) - critical**2 * variance, variance)
        accepted = self._statistic(inside, np.zeros(len(inside), dtype=int)) <= critical
        return union([each for each, is_in in zip(stretches, accepted, strict=True) if is_in and each[0] < each[1]])

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        stretches, inside = self._stretches(self._sums.variance[0])
        signs = polynomial.polyval(inside, self._sums.variance[0])
        found = [
            f"The jackknife variance is not positive from {low:.4g} to {high:.4g}. To be safe, the statistic is taken "
            "as zero there, so those values are not rejected."
            for (low, high), sign in zip(stretches, signs, strict=True)
            if sign <= 0 and low < high
        ]
        if self._sums.bias > TOLERABLE_BIAS:
            size = special.ndtr(special.ndtri(0.05) + self._sums.bias)
            found.append(
                "The controls are too many for the jackknife AR test. Partialling them out mixes the rows, which "
                f"shifts the statistic by about {self._sums.bias:.2f}: a 5% test rejects roughly {size:.0%} of true "
                "nulls. Use fewer controls, or method='s'."
            )
        return found
