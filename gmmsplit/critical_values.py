"""Critical values that stand alone, without a model."""

from __future__ import annotations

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
    """The critical value of Wright's (2008) CSS test of one parameter under homoskedasticity, by quadrature.

    Parameters
    ----------
    rho : float or array_like
        The correlation between the structural and first-stage errors.
    k : int
        The number of instruments.
    alpha : float, default 0.05
        The level.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.critical_values.css(0.9, 5).round(2))
    6.34
    """
    values = _np.asarray(rho, dtype=float)
    if not (_np.abs(values) <= 1).all():
        raise _SpecificationError(f"rho is a correlation and must lie between -1 and 1, not {rho!r}.")
    reference = _ExactCSSReference(_check_count("k", k, 1), values.ravel())
    return reference.critical_value(_check_fraction("alpha", alpha)).reshape(values.shape)[()]


def gkm(kappa: _ArrayLike, df: int, alpha: float = 0.05) -> _Any:
    """The conditional critical value of Guggenberger, Kleibergen and Mavroeidis's (2017) subvector AR test.

    Parameters
    ----------
    kappa : float or array_like
        The largest root, which measures how strongly the other parameters are identified.
    df : int
        The number of instruments less the number of those parameters.
    alpha : float, default 0.05
        The level.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.critical_values.gkm(20, 4).round(2))
    8.75
    """
    values = _np.asarray(kappa, dtype=float)
    if not (values >= 0).all():
        raise _SpecificationError(f"kappa is the largest root and cannot be negative or NaN, but is {kappa!r}.")
    reference = _GKMReference(_check_count("df", df, 1), values.ravel())
    critical = reference.critical_value(_check_fraction("alpha", alpha)).reshape(values.shape)
    return _np.minimum(critical, values)[()]


def tf(f: _ArrayLike, alpha: float = 0.05) -> _Any:
    """The tF critical value of Lee, McCrary, Moreira and Porter (2022), which replaces 1.96 with one instrument.

    Parameters
    ----------
    f : float or array_like
        The first-stage F. At or below the chi-squared critical value, 3.84 for 5%, the result is infinite.
    alpha : float, default 0.05
        The level, from 0.001 to 0.1.

    Returns
    -------
    float or numpy.ndarray

    Examples
    --------
    >>> import gmmsplit as gs
    >>> gs.critical_values.tf([3, 10, 105]).round(2)
    array([ inf, 3.43, 1.96])
    """
    values = _np.asarray(f, dtype=float)
    if not (values >= 0).all():
        raise _SpecificationError(f"f is a first-stage F and cannot be negative or NaN, but is {f!r}.")
    return _tf_critical_values(values, _check_fraction("alpha", alpha))[()]
