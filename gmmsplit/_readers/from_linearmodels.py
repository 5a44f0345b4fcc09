"""A fit of `linearmodels.iv`'s IV2SLS, IVLIML, IVGMM or IVGMMCUE, as version 7 stores it."""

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
from .fitted import ITERATED, Fitted, JointCriterion, Unsupported

_UNADJUSTED = ("unadjusted", "homoskedastic", "homo", "HomoskedasticCovariance")
_HETEROSKEDASTIC = ("robust", "heteroskedastic", "hccm", "HeteroskedasticCovariance")
# This table gives our estimator for each pair of kappa and Fuller's constant.
_K_CLASS: dict[tuple[float | None, float], str] = {(1, 0): "2sls", (None, 0): "liml", (None, 1): "fuller"}
# For each kernel name of linearmodels, this table gives our kernel and what to add to its bandwidth to get our lags.
_KERNELS: dict[str, tuple[Any, int]] = {
    **dict.fromkeys(["bartlett", "newey-west"], ("bartlett", 0)),
    **dict.fromkeys(["parzen", "gallant"], ("parzen", 0)),
    **dict.fromkeys(["qs", "quadratic-spectral", "andrews"], ("qs", -1)),
}


def read(result: Any) -> Fitted:
    model: Any = getattr(result, "model", None)
    if not hasattr(model, "instruments") or not getattr(getattr(model, "endog", None), "shape", (0, 0))[1]:
        raise SpecificationError(
            f"This {type(result).__name__} is not a fit of one equation with endogenous regressors. Give the result "
            "of fit() on IV2SLS, IVLIML, IVGMM or IVGMMCUE."
        )
    weights = model.weights.pandas.iloc[:, 0]
    fitted = Fitted(
        outcome=model.dependent.pandas,
        endogenous=model.endog.pandas,
        instruments=model.instruments.pandas,
        controls=model.exog.pandas,
        estimates=dict(result.params),
        std_errors=dict(result.std_errors),
        cov=_covariance("cov_type", result.cov_type, result.cov_config),
        options={} if np.ptp(weights) == 0 else {"weights": weights.to_numpy()},
    )
    if hasattr(result, "weight_type"):
        is_exact = model.instruments.shape[1] == model.endog.shape[1]
        if is_exact:
            return fitted
        if result.weight_type not in _UNADJUSTED:
            return _as_gmm(fitted, result)
        # With homoskedastic weights, GMM is 2SLS and the continuously updated estimator is LIML.
        return replace(fitted, estimators=("liml",), tolerance=ITERATED) if "CUE" in result.method else fitted
    return replace(fitted, estimators=(_k_class(model._kappa, model._fuller),))


def _k_class(kappa: float | None, fuller: float) -> str:
    if (kappa, fuller) not in _K_CLASS:
        option = (
            f"fuller={fuller:g}"
            if kappa is None
            else f"kappa={kappa:g}" + (f" with fuller={fuller:g}" if fuller else "")
        )
        raise SpecificationError(f"{option} is not among our estimators, which are 2SLS, LIML and Fuller's with 1.")
    return _K_CLASS[kappa, fuller]


def _as_gmm(fitted: Fitted, result: Any) -> Fitted:
    """Return the fit with the estimator, weighting and covariance that match an overidentified GMM result."""
    # Up to version 7.0 the result holds the weights' type in place of their settings.
    settings = result.weight_config if isinstance(result.weight_config, Mapping) else result.model._weight.config
    is_cue = "CUE" in result.method
    is_updated = is_cue or result.iterations > 2
    is_centred = bool(settings.get("center"))
    cov = fitted.cov
    if is_updated and "clusters" in settings:
        # Centring hardly moves an estimate whose weights are updated, so our uncentred clusters can stand in.
        settings = {**settings, "center": False}
        cov = _covariance("cov_type", result.cov_type, {**result.cov_config, "center": False})
    weighting = _covariance("weight_type", result.weight_type, settings)
    if isinstance(weighting, Unsupported):
        raise SpecificationError(f"We have no GMM estimator with {weighting.option}. Fit the model by 2SLS instead.")
    if not is_cue and result.iterations < 2:
        return fitted
    # In linearmodels the covariance and the weights can be centred separately. We have one covariance for both, and it
    # is centred as the weights are, since those determine the estimate.
    if not isinstance(cov, Unsupported) and not _are_alike(cov, weighting):
        cov = Unsupported(
            f"cov_type={result.cov_type!r} with settings other than those of weight_type={result.weight_type!r}"
        )
    fitted = replace(fitted, cov=cov if isinstance(cov, Unsupported) else weighting, weighting=weighting)
    if not is_updated:
        return replace(fitted, estimators=("two-step",))
    criterion = JointCriterion(float(result.j_stat.stat), is_centred)
    return replace(fitted, estimators=("cue",) if is_cue else ("iterated",), tolerance=ITERATED, criterion=criterion)


def _are_alike(first: Covariance, second: Covariance) -> bool:
    """Return whether two covariances have the same clusters or, if they have none, differ at most in centring."""
    if first._clusters or second._clusters:
        return np.array_equal(np.array(first._clusters), np.array(second._clusters))
    return first._for_small_sample() == second._for_small_sample()


def _covariance(option: str, kind: str, config: Mapping[str, Any]) -> Covariance | Unsupported:
    center = bool(config.get("center"))
    if kind in _UNADJUSTED:
        return Homoskedastic()
    if kind in _HETEROSKEDASTIC:
        return Robust(center)
    if "clusters" in config:
        if center:
            return Unsupported(f"{option}={kind!r} with center=True")
        return Robust() if config["clusters"] is None else Cluster(np.squeeze(config["clusters"]))
    if config.get("kernel") not in _KERNELS:
        return Unsupported(f"{option}={kind!r}")
    kernel, shift = _KERNELS[config["kernel"]]
    bandwidth = config["bandwidth"]
    if bandwidth is None or bandwidth % 1:
        return Unsupported(f"bandwidth={bandwidth!r}")
    return HAC(int(bandwidth) + shift, kernel, center) if bandwidth else Robust(center)
