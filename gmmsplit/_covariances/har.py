"""The equal-weighted cosine covariance of Lazarus, Lewis, Stock and Watson (2018).

    G = sum of c c' / terms,

where c runs over the first `terms` coefficients of the moments' orthonormal cosine transform (DCT-II), without the
constant. Those coefficients are nearly independent and Gaussian, so statistics have F distributions, and the covariance
has `terms` degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import _limits
from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis, times
from .._design.design import SampleDesign
from .._errors import NumericalError, SpecificationError, check_count
from .._numerics.linalg import TINY
from .._types import Array
from .base import Covariance, CovarianceEstimator, cross_products, demeaned, row_moments
from .persistence import Persistence
from .serial import OverTime, block_sums

# The estimator's relative bias is about `curvature * (pi terms / n)^2 / 3`, which this bound holds to 5%.
_THRICE_THE_BIAS = 0.15
# A negative autocorrelation is capped at this size. At -0.5 an MA(1) has a long-run variance of zero, and no number of
# terms would be small enough.
_MOST_NEGATIVE = 0.4
# Up to this many entries, a product with the matrix of cosines beats the Fourier transform.
_MOST_DENSE_ENTRIES = 150_000


@dataclass(frozen=True)
class HAR(Covariance):
    """The recommended covariance for a time series, which allows heteroskedasticity and autocorrelation.

    It is the equal-weighted cosine estimator of Lazarus, Lewis, Stock and Watson (2018). Its tests always use F
    critical values.

    Parameters
    ----------
    terms : int, optional
        The number of cosine frequencies. Fewer allow for more persistence, and cost power. By default it follows from
        the moments' autocorrelation at the first-step estimate.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.HAR(terms=40))
    HAR, 40 cosine terms
    """

    terms: int | None = None

    _name = "har"
    _serial = True

    def __post_init__(self) -> None:
        if self.terms is not None:
            object.__setattr__(self, "terms", check_count("terms", self.terms, 1))

    def __str__(self) -> str:
        return f"HAR, {'automatic' if self.terms is None else self.terms} cosine terms"

    def _for_rows(self, index: RowIndex) -> HAR:
        if self.terms is not None and self.terms >= len(index):
            raise SpecificationError(f"HAR(terms={self.terms}) needs more rows than terms, and there are {len(index)}.")
        return self

    def _tuned(self, persistence: Callable[[], Persistence]) -> tuple[HAR, str | None]:
        if self.terms is not None:
            return self, None
        if not (found := persistence()).is_measured:
            raise NumericalError(
                "HAR cannot choose its terms: at the first-step estimate a moment is constant or undefined. "
                "Give HAR(terms=...)."
            )
        wanted = _terms_for(found.worst, found.rows)
        # This number of terms gives each half of a split an invertible covariance.
        least = 2 * found.moments + 2
        least = min(least, found.rows - 1)
        if wanted >= least:
            # Negative autocorrelation makes tests conservative, which is no cause for alarm.
            return HAR(max(min(wanted, _terms_for(found.mean, found.rows)), least)), None
        return HAR(least), (
            f"The moments' autocorrelation ({found.worst:.2f}) and the {found.rows:,} rows call for at most {wanted} "
            f"cosine terms, but {found.moments} moments need {least}, which were used. The tests may reject too "
            "often. Use fewer moments, or a longer sample."
        )

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        # Until the number of terms is chosen, only the first step is computed. That uses no covariance, so any will do.
        terms = design.n // 2 if self.terms is None else round(self.terms * design.share)
        return _CosineEstimator(design, min(terms, design.n - 1))


def _terms_for(r: float, rows: int) -> int:
    """Return the largest number of terms that keeps the bias to 5% at autocorrelation `r`, up to half the rows.

    The curvature of the spectrum at zero is taken to be an AR(1)'s if r is positive, and otherwise an MA(1)'s.
    """
    curvature = r / (1 - r) ** 2 if r >= 0 else min(-r, _MOST_NEGATIVE) / (1 - 2 * min(-r, _MOST_NEGATIVE))
    return int(min(rows / np.pi * np.sqrt(_THRICE_THE_BIAS / (curvature + TINY)), rows / 2))


class _CosineEstimator(CovarianceEstimator):
    """The cosine covariance on the rows of one sample. It always uses small-sample critical values."""

    has_independent_terms = True

    def __init__(self, design: SampleDesign, terms: int) -> None:
        super().__init__(design, small_sample=True)
        self._terms = terms
        self._time = design.index.time - design.index.time.min()
        self._span = int(self._time.max()) + 1
        self._cosines = None
        if self.n * terms <= _MOST_DENSE_ENTRIES:
            angles = np.pi * np.outer(self._time + 0.5, np.arange(1, terms + 1)) / self._span
            self._cosines = np.sqrt(2 / self._span) * np.cos(angles)
        else:
            _limits.check_span(self._span, self.n)

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = self._transform(instruments, left)
        second = first if right is left else self._transform(instruments, right)
        # A gap in time counts as zeros, which dilute the variance.
        return cross_products(first, second, instruments, self._terms * self.n / self._span)

    def weigh(self, series: Array) -> Array | None:
        if self._cosines is None:
            return None
        return demeaned(times(times(demeaned(series), self._cosines), self._cosines.T)) * self._span / self._terms

    def independent_terms(self, moments: Array) -> Array:
        """Return the sums over consecutive blocks, which have as many degrees of freedom as the cosine terms.

        The cosine terms themselves would not serve a leave-one-out score. Each involves every row, so a row would still
        affect its own weight after one term was left out.
        """
        return block_sums(moments[..., self.design.index.order], self._terms + 1)

    def _transform(self, instruments: OrthonormalBasis, series: Array) -> Array:
        # The moments need centring only if time has gaps, since the cosines otherwise sum to zero.
        moments = row_moments(instruments, series, centered=self._span > self.n)
        if self._cosines is not None:
            return times(moments, self._cosines)
        import scipy.fft

        padded = np.zeros((*moments.shape[:2], self._span))
        padded[..., self._time] = moments
        return np.asarray(scipy.fft.dct(padded, norm="ortho", overwrite_x=True)[..., 1 : self._terms + 1])

    @property
    def terms(self) -> tuple[int, str]:
        return self._terms, "cosine terms"

    @property
    def bias(self) -> float:
        return 1.0

    @property
    def degrees_of_freedom(self) -> float:
        return self._terms

    @property
    def over_time(self) -> OverTime:
        frequencies = np.pi * np.arange(1, self._terms + 1) / self._span
        return replace(
            super().over_time,
            share_captured=lambda persistence: float(persistence.spectrum(frequencies).mean()),
            remedy="Use fewer terms, or let HAR() choose them.",
        )
