"""The keywords that public calls pass on, typed so that a checker catches a misspelt one."""

from collections.abc import Iterable, Mapping
from typing import Literal, Required, TypedDict, cast

from numpy.typing import ArrayLike

from .._covariances.base import Covariance
from .._covariances.registry import CovarianceName
from .._declaration.panel_lags import PanelLags
from .._declaration.splits import Split
from .._methods.registry import MethodName, VariantName
from .._subsets.registry import NuisanceName
from .._types import Column, Columns, Data, Expression

WeightType = Literal["analytic", "frequency"]
InstrumentList = Expression | PanelLags | Iterable[Expression | float | PanelLags]
Starts = Mapping[str, float] | Iterable[Mapping[str, float]]


class _Unstated(int):
    """A false value that can be told apart from an explicit `False`, and that prints as one in signatures."""

    def __repr__(self) -> str:
        return "False"


UNSTATED = cast(bool, _Unstated())
"""The default of `small_sample`. It is false for a named method, and lets `method="auto"` choose."""


class RuleOptions(TypedDict, total=False):
    nuisance: NuisanceName | None
    first_step_alpha: float | None
    first_step: MethodName | None
    variant: VariantName | None
    small_sample: bool


class TestOptions(RuleOptions, total=False):
    """The options of one test in `simulate`."""

    method: Required[MethodName]
    alpha: float


class SummaryOptions(RuleOptions, total=False):
    n_jobs: int
    progress: bool


class SetOptions(SummaryOptions, total=False):
    alpha: float


class IVOptions(TypedDict, total=False):
    cov: CovarianceName | Covariance
    split: Split | ArrayLike | None
    sample: ArrayLike | None
    weights: Column | None
    weight_type: WeightType
    absorb: Columns | None
    entity: Column | None
    time: Columns | None
    auxiliary: Data | None
