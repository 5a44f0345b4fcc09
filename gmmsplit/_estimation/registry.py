"""Every estimator, and the one place where `estimator=` is resolved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from .._errors import unknown_name
from . import iv, leave_out
from .gmm import Estimate, Estimator


@dataclass(frozen=True)
class EstimatorChoice:
    """One choice for `estimator=`, with the function that runs it."""

    name: str
    label: str
    run: Callable[[Estimator], Estimate]
    uses_split: bool = False
    keeps_first_step: bool = False
    """Whether the estimate depends on the first step's weights."""
    is_plain_iv: bool = True
    """Whether the estimator reduces to the simple IV estimator when there is just one instrument."""
    has_own_variance: bool = False
    """Whether its standard errors do without the model's covariance, and so without its correction for leverage."""


# A model's default is the first of its list.
GMM_ESTIMATORS = (
    EstimatorChoice("two-step", "Two-step GMM", Estimator.two_step, keeps_first_step=True),
    EstimatorChoice("iterated", "Iterated GMM", Estimator.iterated),
    EstimatorChoice("cue", "Continuously updated GMM", Estimator.cue),
)
IV_ESTIMATORS = (
    EstimatorChoice("2sls", "2SLS", iv.two_stage_least_squares),
    EstimatorChoice("liml", "LIML", iv.liml),
    EstimatorChoice("fuller", "Fuller", partial(iv.liml, fuller=1.0), is_plain_iv=False),
    EstimatorChoice("ussiv", "USSIV", iv.ussiv, uses_split=True, is_plain_iv=False),
    EstimatorChoice("ujive", "UJIVE", leave_out.ujive, is_plain_iv=False, has_own_variance=True),
    EstimatorChoice("fejiv", "FEJIV", leave_out.fejiv, is_plain_iv=False, has_own_variance=True),
    *GMM_ESTIMATORS,
)
# A dynamic panel has its own first step, and so computes these estimates itself. It does not call their `run`.
PANEL_ESTIMATORS = (GMM_ESTIMATORS[0], EstimatorChoice("one-step", "One-step GMM", iv.two_stage_least_squares))
ESTIMATORS = (*IV_ESTIMATORS, *PANEL_ESTIMATORS[1:])
EstimatorName = Literal["2sls", "liml", "fuller", "ussiv", "ujive", "fejiv", "two-step", "iterated", "cue", "one-step"]


def find_estimator(name: object, choices: tuple[EstimatorChoice, ...] = ESTIMATORS) -> EstimatorChoice:
    by_name = {choice.name: choice for choice in choices}
    if name is not None and str(name).lower() not in by_name:
        raise unknown_name("estimator", name, by_name)
    return choices[0] if name is None else by_name[str(name).lower()]
