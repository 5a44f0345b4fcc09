"""Instruments whose moments are zero at every value of the coefficients.

In a court where nobody is treated and nobody reoffends, the effects fit the outcome and the regressor exactly. The
instruments that vary only there tell nothing, and would make the moments' covariance singular.
"""

from dataclasses import replace

import numpy as np

from .._types import Array
from .design import Design, SampleDesign

# A row is fitted exactly if this share of a typical row's size is left of it, which is rounding.
_EXACT_FIT = 1e-11
# A combination of the instruments is confined to those rows if less than this share of its sum of squares is elsewhere.
_CONFINED = 1e-12
# A coefficient below this is rounding, among coefficients that are about one.
_NO_COEFFICIENT = 1e-8


def without_quiet_instruments(design: Design, whole: SampleDesign, columns: Array) -> Design | None:
    """Return the design whose instruments are orthogonal to all such combinations, or None if there are none.

    `columns` are y and X, as 1 x (1 + p) x n. As many instruments as there are combinations become redundant. The
    regressors' fitted values do not change, and so neither does 2SLS.
    """
    if design.homoskedastic or whole.form is not None:
        return None
    left = np.abs(whole.prepare(columns)[0])
    is_quiet = (left <= _EXACT_FIT * left.mean(axis=1, keepdims=True)).all(axis=0)
    # A combination that is confined to some rows gives them a total leverage of one.
    if not is_quiet.any() or whole.instruments.leverage()[0, is_quiet].sum() < 1 - _NO_COEFFICIENT:
        return None
    shares, axes = np.linalg.eigh(whole.instruments.weighted_grams(1.0 * ~is_quiet[None, None])[0, 0])
    quiet = axes[:, shares < _CONFINED]
    if quiet.shape[1] in (0, len(axes)):
        return None
    kept = np.eye(len(design.names))
    own = slice(design.controls, None)
    kept[own, own] -= whole.recipe[0] @ quiet @ quiet.T @ whole.coordinates[0]
    sizes = np.sqrt(np.asarray((design.columns * design.columns).sum(axis=0)).ravel())
    kept[np.abs(kept) * sizes[:, None] <= _NO_COEFFICIENT * sizes] = 0
    if isinstance(design.columns, np.ndarray):
        return replace(design, columns=design.columns @ kept)
    from scipy.sparse import csr_array

    return replace(design, columns=csr_array(design.columns @ csr_array(kept)))
