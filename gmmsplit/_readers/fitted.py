"""What is read from another package's fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._covariances.base import Covariance

# A coefficient counts as reproduced if it is within this share of its standard error. Estimators with a closed form
# differ between packages only by rounding.
EXACT = 1e-4
# This looser share applies to estimators that iterate, because other packages stop the iterations early.
ITERATED = 2e-2


@dataclass(frozen=True)
class Unsupported:
    """A covariance that this package does not have."""

    option: str
    """The other package's option that asked for the covariance, as the user wrote it."""


@dataclass(frozen=True)
class JointCriterion:
    """The J statistic of a fit that updates its weights with the controls' coefficients among its parameters."""

    value: float
    is_centred: bool


@dataclass(frozen=True)
class Fitted:
    """The data, options and results of another package's fit.

    The four groups of columns are pandas frames over the rows that the fit used.
    """

    outcome: Any
    endogenous: Any
    instruments: Any
    controls: Any
    estimates: Mapping[str, float]
    std_errors: Mapping[str, float]
    cov: Covariance | Unsupported
    estimators: tuple[str, ...] = ("2sls",)
    """The names of our estimators that may match the fit."""
    weighting: Covariance | None = None
    """The covariance whose inverse weights a GMM estimate."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The options for `IV`, other than the covariance."""
    other_columns: Any = None
    """A frame of the columns that options may name."""
    tolerance: float = EXACT
    """The share of its standard error within which each coefficient must be reproduced."""
    criterion: JointCriterion | None = None
    """The J statistic to reproduce in place of the coefficients, if the fit's estimator is only a relative of ours."""
    has_row_labels: bool = True
    """Whether the frames have the user's own row labels. Otherwise the package has numbered the rows anew."""
    demeaned: tuple[str, ...] = ()
    """The columns that are net of the fit's fixed effects, and so suit no other effects."""
