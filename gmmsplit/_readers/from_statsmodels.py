"""A fit of IV2SLS, IVGMM or LinearIVGMM from `statsmodels.sandbox.regression.gmm`, as version 0.14 stores it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._covariances.base import Covariance
from .._covariances.cluster import Cluster
from .._covariances.hac import HAC
from .._covariances.homoskedastic import Homoskedastic
from .._covariances.robust import Robust
from .._errors import SpecificationError
from .fitted import ITERATED, Fitted, Unsupported

_LINEAR = ("IV2SLS", "IVGMM", "LinearIVGMM")
_PLAIN: dict[str, Covariance] = {
    **dict.fromkeys(["nonrobust", "iid"], Homoskedastic()),
    **dict.fromkeys(["HC0", "HC1", "cov"], Robust()),
}


def read(result: Any) -> Fitted:
    import pandas as pd

    model: Any = getattr(result, "model", None)
    if type(model).__name__ not in _LINEAR:
        raise SpecificationError(
            f"This {type(result).__name__} is not a linear IV fit. Give the result of fit() on IV2SLS, IVGMM or "
            "LinearIVGMM."
        )
    index = model.data.row_labels
    names = list(map(str, model.exog_names))
    x = pd.DataFrame(model.exog, index, names)
    z = pd.DataFrame(np.asarray(model.instrument).astype(float).reshape(len(x), -1), index)
    z.columns = list(map(str, getattr(model.instrument, "columns", [f"z{j}" for j in range(z.shape[1])])))
    # The fit does not say which regressors are exogenous, but they are the ones that are also instruments.
    same = np.array([[np.array_equal(a, b) for b in z.to_numpy().T] for a in x.to_numpy().T])
    if same.any(axis=1).all():
        raise SpecificationError("Every regressor of this fit is also an instrument, so it is not an IV regression.")
    fitted = Fitted(
        outcome=pd.DataFrame({str(model.endog_names): model.endog}, index),
        endogenous=x.loc[:, ~same.any(axis=1)],
        instruments=z.loc[:, ~same.any(axis=0)],
        controls=x.loc[:, same.any(axis=1)],
        estimates=dict(zip(names, result.params, strict=True)),
        std_errors=dict(zip(names, result.bse, strict=True)),
        cov=Homoskedastic(),
    )
    if not hasattr(result, "options_other"):
        return replace(fitted, cov=_covariance("cov_type", result.cov_type, getattr(result, "cov_kwds", {})))
    cov = _covariance("weights_method", result.options_other["weights_method"], dict(result.wargs))
    if isinstance(cov, Unsupported):
        raise SpecificationError(f"We have no GMM estimator with {cov.option}. Fit the model by IV2SLS instead.")
    # The fit does not store how many steps it took, so it may be any of these estimators.
    estimators = ("2sls", "two-step", "iterated", "cue")
    return replace(fitted, cov=cov, weighting=cov, estimators=estimators, tolerance=ITERATED)


def _covariance(option: str, kind: str, settings: Mapping[str, Any]) -> Covariance | Unsupported:
    if kind in _PLAIN:
        return _PLAIN[kind]
    if "groups" in settings and "maxlags" not in settings:
        return Cluster(np.squeeze(settings["groups"]))
    kernel = getattr(settings.get("kernel") or settings.get("weights_func"), "__name__", "weights_bartlett")
    if kind.upper() != "HAC":
        return Unsupported(f"{option}={kind!r}")
    if kernel != "weights_bartlett":
        return Unsupported(f"the kernel {kernel}")
    return HAC(settings.get("maxlags", settings.get("maxlag")))
