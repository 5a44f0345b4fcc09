"""What is read from another package's fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._covariances.base import Covariance

# A coefficient is reproduced if it is within this share of its standard error. The second is for estimators that
# iterate, which other packages stop early.
EXACT = 1e-4
ITERATED = 2e-2


@dataclass(frozen=True)
class Unsupported:
    """A covariance that this package does not have."""

    option: str
    """As its user wrote it."""


@dataclass(frozen=True)
class JointCriterion:
    """The J statistic of a fit that updates its weights with the controls' coefficients among its parameters."""

    value: float
    is_centred: bool


@dataclass(frozen=True)
class Fitted:
    """The four groups of columns are pandas frames over the rows that the fit used."""

    outcome: Any
    endogenous: Any
    instruments: Any
    controls: Any
    estimates: Mapping[str, float]
    std_errors: Mapping[str, float]
    cov: Covariance | Unsupported
    estimators: tuple[str, ...] = ("2sls",)
    """Ours that it may be."""
    weighting: Covariance | None = None
    """The covariance whose inverse weights a GMM estimate."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Those of `IV`, beside the covariance."""
    other_columns: Any = None
    """A frame of the columns that options may name."""
    tolerance: float = EXACT
    criterion: JointCriterion | None = None
    """With one, the fit's estimator is only a relative of ours, and this is what can be reproduced."""
    has_row_labels: bool = True
    """Whether the frames have the user's own row labels. Otherwise the package has numbered the rows anew."""
    demeaned: tuple[str, ...] = ()
    """The columns that are net of the fit's fixed effects, and so suit no other effects."""
