"""Critical values that stand alone, without a model."""

from typing import Any as _Any

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

from ._distributions.css_exact import ExactCSSReference as _ExactCSSReference
from ._distributions.gkm import GKMReference as _GKMReference
from ._distributions.tf import tf_critical_values as _tf_critical_values
from ._errors import SpecificationError as _SpecificationError
from ._errors import check_count as _check_count
from ._errors import check_fraction as _check_fraction

__all__ = ["css", "gkm", "tf"]


def css(rho: _ArrayLike, k: int, alpha: float = 0.05) -> _Any:
    """The critical value of Wright's (2008) CSS test of one parameter under homoskedasticity.

    `rho` (a number or an array) is the correlation between the structural and first-stage errors, and
    `k` the number of instruments. The value comes from quadrature, so it has no simulation error.
    """
    values = _np.asarray(rho, dtype=float)
    if not (_np.abs(values) <= 1).all():
        raise _SpecificationError(f"rho is a correlation and must lie between -1 and 1, not {rho!r}.")
    reference = _ExactCSSReference(_check_count("k", k, 1), values.ravel())
    return reference.critical_value(_check_fraction("alpha", alpha)).reshape(values.shape)[()]


def gkm(kappa: _ArrayLike, df: int, alpha: float = 0.05) -> _Any:
    """The conditional critical value of Guggenberger, Kleibergen and Mavroeidis's (2017) subvector AR test.

    `kappa` (a number or an array) is the largest root, and `df` the number of instruments less the
    number of parameters not under test.
    """
    values = _np.asarray(kappa, dtype=float)
    if not (values >= 0).all():
        raise _SpecificationError(f"kappa is the largest root and cannot be negative or NaN, but is {kappa!r}.")
    reference = _GKMReference(_check_count("df", df, 1), values.ravel())
    critical = reference.critical_value(_check_fraction("alpha", alpha)).reshape(values.shape)
    return _np.minimum(critical, values)[()]


def tf(f: _ArrayLike, alpha: float = 0.05) -> _Any:
    """The tF critical value of Lee, McCrary, Moreira and Porter (2022), for the first-stage F `f`."""
    values = _np.asarray(f, dtype=float)
    if not (values >= 0).all():
        raise _SpecificationError(f"f is a first-stage F and cannot be negative or NaN, but is {f!r}.")
    return _tf_critical_values(values, _check_fraction("alpha", alpha))[()]
