"""A fit of `pyfixest.feols`, as version 0.60 stores it."""

import re
from typing import Any

import numpy as np

from .._covariances.base import Covariance
from .._covariances.cluster import Cluster
from .._covariances.driscoll_kraay import DriscollKraay
from .._covariances.hac import HAC
from .._covariances.homoskedastic import Homoskedastic
from .._covariances.robust import Robust
from .._errors import SpecificationError
from .fitted import Fitted, Unsupported

_PLAIN: dict[str, Covariance] = {"iid": Homoskedastic(), "hetero": Robust(), "HC1": Robust()}
_WEIGHT_TYPES = {"aweights": "analytic", "fweights": "frequency"}


def read(result: Any) -> Fitted:
    import pandas as pd

    if hasattr(result, "all_fitted_models"):
        raise SpecificationError(
            "This pyfixest result holds several fits. Take one from its to_list(), or give them all to gmmsplit.table."
        )
    if not result._is_iv:
        raise SpecificationError("This pyfixest fit has no instruments, so it is not an IV regression.")
    if result._lean:
        raise SpecificationError("A fit with lean=True keeps no data. Fit it again without that option.")
    if "[" in (result._fixef or ""):
        raise SpecificationError(f"Varying slopes, as in {result._fixef!r}, cannot be absorbed. Make them controls.")
    data = getattr(result, "_data", None)
    weights = np.ravel(result._weights)
    index = pd.RangeIndex(len(weights)) if data is None else data.index

    def frame(matrix: Any, names: list[str]) -> Any:
        """Return one of the fit's matrices as a frame, with its weighting undone.

        The matrices are also net of the fixed effects. That does no harm, since we absorb those again.
        """
        columns = dict(zip(names, np.reshape(matrix, (len(index), -1)).T / np.sqrt(weights), strict=True))
        # An option may name a column of the model, and then means the user's own values.
        columns |= {name: data[name].to_numpy(dtype=float) for name in names if data is not None and name in data}
        return pd.DataFrame(columns, index)

    regressors, exogenous = (list(map(str, names)) for names in (result._coefnames, result._coefnames_z))
    x = frame(result._X, regressors)
    z = frame(result._Z, exogenous)
    # The formula says which variables are endogenous, since pyfixest drops from Z any control that the instruments
    # span.
    endogenous = set(map(str, result._endogvard.columns))
    declared = {*regressors, *map(str, result._collin_vars or ())}
    options: dict[str, Any] = {"absorb": _effects(result, index)} if result._has_fixef else {}
    if result._has_weights:
        options["weights"] = pd.Series(weights, index, name=result._weights_name)
        options["weight_type"] = _WEIGHT_TYPES[result._weights_type]
    cov, placing = _covariance(result, data, index)
    return Fitted(
        outcome=frame(result._Y, [str(result._depvar)]),
        endogenous=x[[name for name in regressors if name in endogenous]],
        instruments=z[[name for name in exogenous if name not in declared]],
        controls=x[[name for name in regressors if name not in endogenous]],
        estimates=dict(result.coef()),
        std_errors=dict(result.se()),
        cov=cov,
        options=options | placing,
        other_columns=data,
        has_row_labels=False,
        demeaned=_demeaned(result, data, [str(result._depvar), *regressors, *exogenous]),
    )


def _demeaned(result: Any, data: Any, names: list[str]) -> tuple[str, ...]:
    """Return the terms that pyfixest keeps only net of its fixed effects, or has dropped as collinear."""
    lost = [name for name in names if data is None or name not in data]
    spanned = map(str, [*(result._collin_vars or ()), *(result._collin_vars_z or ())])
    return tuple(dict.fromkeys([*lost, *spanned])) if result._has_fixef else ()


def _effects(result: Any, index: Any) -> list[Any]:
    """Return the fixed effects' columns of codes, with the formula's names and order in place of pyfixest's own."""
    written = {re.sub(r"\s*\^\s*", "_", each.strip()): each.strip() for each in result._fixef.split("+")}
    columns = {re.sub(r"^__fixed_effect__\((.*)\)$", r"\1", name): each for name, each in result._fe.items()}
    names = sorted(columns, key=lambda name: [*written, name].index(name))
    return [columns[name].set_axis(index).rename(re.sub(r"\s*\^\s*", ":", written.get(name, name))) for name in names]


def _covariance(result: Any, data: Any, index: Any) -> tuple[Covariance | Unsupported, dict[str, Any]]:
    """Return the fit's covariance, and the options `time` and `entity` if it needs them."""
    # The diagnostics of pyfixest overwrite an iid fit's `_vcov_type_detail` for their own first stage, but leave its
    # `_vcov_type` alone.
    kind = "iid" if result._vcov_type == "iid" else result._vcov_type_detail
    if kind in _PLAIN:
        return _PLAIN[kind], {}
    if kind == "CRV1":
        names = list(result._clustervar)
        # These columns are matched by position, as pyfixest matches them, whatever row labels they came with.
        columns = [result._cluster_df[name].set_axis(index) for name in names]
        is_stored = data is not None and all(each.name in data and data[each.name].equals(each) for each in columns)
        return Cluster(names if is_stored else columns), {}
    if kind not in ("NW", "DK"):
        return Unsupported(f"vcov={kind!r}"), {}
    if kind == "NW" and result._panel_id is not None:
        return Unsupported("vcov='NW' with a panel_id"), {}
    # The periods that occur are numbered consecutively, because pyfixest treats them so.
    periods, time = np.unique(data[result._time_id], return_inverse=True)
    if kind == "NW":
        return HAC(result._lag), {"time": time}
    lags = int(len(periods) ** 0.25) if result._lag is None else result._lag
    return DriscollKraay(lags), {"time": time, "entity": result._panel_id}
