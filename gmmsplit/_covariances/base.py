"""What every covariance offers: as the user's choice, and once it is bound to the rows of one sample.

A covariance's terms are the quantities whose outer products it sums, such as rows or the sums within clusters.
Shrinkage is the loss of variance that partialling out causes in each row's residual; see `_design/shrinkage.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._design.shrinkage import RowShrinkage
from .._distributions.calibration import LARGE_SAMPLE, Calibration, Hotelling
from .._distributions.references import ChiSquare
from .._errors import SpecificationError
from .._numerics.linalg import transpose
from .._types import Array, Column
from .cluster_leverage import ClusterLeverage
from .persistence import Persistence
from .serial import OverTime

# A simulated 5% qLL-S test rejects under 6.5% of true nulls with these numbers of rows for each moment. The first is
# for the plain covariance, and the second for one that is centred or uses reduced-form residuals.
_ROWS_FOR_DRIFT = (30, 100)

# With independent rows, `small_sample` is recommended if there are fewer rows than this for each moment.
_ROWS_FOR_A_MOMENT = 20
# It is also recommended if the approximate true size of a 5% test exceeds this.
_TOLERABLE_SIZE = 0.055

Form = bool | Literal["first way", "cells"]
"""Which of an estimator's matrices is meant. True is the centred one, and False the uncentred.

A two-way estimator also has the term of its first dimension alone, and that of the cells.
"""


class Covariance(ABC):
    """A choice for `cov=`: a frozen dataclass of the user's options, whose `str` describes it.

    Users hold these objects, so what only the package calls starts with an underscore.
    """

    _name: ClassVar[str]
    """The covariance's name as a string, and on the command line."""
    _serial: ClassVar[bool] = False
    """Whether neighbouring rows are dependent, so that their order matters."""
    _kronecker: ClassVar[bool] = False
    """Whether the moments' covariance is the residuals' covariance times the instruments' second moments."""

    @abstractmethod
    def _bind(self, design: SampleDesign, small_sample: bool) -> "CovarianceEstimator":
        """Return the estimator of this covariance on one sample's rows."""

    @property
    def _clusters(self) -> list[Column]:
        """The labels that the row index must hold."""
        return []

    @property
    def _needs_instruments(self) -> bool:
        """Whether the covariance needs the residuals and the instruments separately, and not only their products."""
        return self._kronecker

    def _check_rows(self, index: RowIndex, counted: bool) -> None:
        """Raise an error if the covariance does not suit the rows. `counted` says that they have frequency weights."""
        if self._serial and index.entity is not None:
            raise SpecificationError(
                f"cov={self._name!r} is for one time series, and entity= declares a panel. Cluster by the entity, "
                "which is the default, or use DriscollKraay()."
            )
        if self._serial and counted:
            raise SpecificationError(f"cov={self._name!r} needs one row for each period, and so no frequency weights.")

    def _for_rows(self, index: RowIndex) -> "Covariance":
        """Return the covariance with any option that depends on the sample size filled in, once for the whole model."""
        return self

    def _tuned(self, persistence: Callable[[], Persistence]) -> tuple["Covariance", str | None]:
        """Return the covariance with any option that depends on autocorrelation filled in, and any warning about it."""
        return self, None

    def _for_small_sample(self) -> "Covariance":
        """Return the covariance without the options that `small_sample=True` overrides."""
        return self

    def _for_fallback(self) -> "Covariance":
        """Return the covariance whose small-sample form is used at the points where this one is indefinite."""
        return self

    def _describe(self, index: RowIndex) -> str:
        """Return what a result's provenance adds after the covariance's name, such as the number of clusters."""
        return ""

    def _split_units(self, index: RowIndex) -> Array:
        """Return each row's group, numbered from 0. A split must keep every group on one side."""
        return index.unit

    def _random_split_problem(self, index: RowIndex, shifted: bool) -> str | None:
        """Return why a random split would be invalid, or None. `shifted` says that the model takes lags or leads."""
        if index.ties or not (self._serial or shifted):
            return None
        return (
            "With HAC, HAR, lags or leads the rows are dependent, so a random split is not valid. Use Split.ordered()."
        )

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        """Return why the two sides of the user's own mask would be dependent, or None if they would not be."""
        if not (index.ties and np.intersect1d(index.unit[testing], index.unit[~testing]).size):
            return None
        kind = "a cluster" if index.entity is None else "an entity or a cluster"
        return f"The split mask divides {kind}, so its two sides would be dependent. Keep them whole."


class CovarianceEstimator(ABC):
    """A covariance on one sample. Series have shape batch x columns x n, with the controls partialled out.

    A subclass must give `blocks`, `terms` and `degrees_of_freedom`. It should set
    `has_independent_rows` if they are.
    """

    kronecker: bool = False
    """Whether the moments' covariance is the residuals' covariance times the instruments' second moments."""
    reduced_form: bool = False
    """Whether the covariance is built from the series' residuals on the instruments."""
    has_independent_rows: bool = False
    has_independent_terms: bool = False
    """Whether the rows fall into groups that are independent, or nearly so, whose sums `independent_terms` gives."""
    independent_clusters: Array | None = None
    """Each row's cluster, numbered from 0, if the covariance assumes only that clusters are independent; else None."""
    can_be_indefinite: bool = False
    """Whether the covariance can fail to be positive definite by chance, even at the true values."""
    counts_cells_twice: bool = False
    """Whether `blocks` is the sum of two one-way covariances, so that part of the "cells" form must be subtracted."""

    def __init__(self, design: SampleDesign, small_sample: bool, centered: bool = False) -> None:
        self.design = design
        self.n = design.observations
        self.small_sample = small_sample
        self.centered = small_sample or bool(centered)

    @abstractmethod
    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        """Return the long-run covariance of series times instruments, as batch x left x right x L x L."""

    def blocks_in(self, form: Form, instruments: OrthonormalBasis, left: Array, right: Array) -> Array:
        """Return the blocks in any `Form`. Only a two-way covariance has forms that `blocks` does not give."""
        return self.blocks(instruments, left, right, bool(form))

    def weigh(self, series: Array) -> Array | None:
        """Return `A series` if the covariance of any moments f and g is `f'Ag / n`, and otherwise None.

        With this shortcut, K need not form V_qf, the covariance of the derivatives with the moments.
        """
        return None

    def independent_terms(self, moments: Array) -> Array:
        """Return the sums of the moments by row within independent groups. By default each row is its own group."""
        return moments

    def error_covariance(self, left: Array, right: Array) -> Array:
        """Return the homoskedastic covariance of the series themselves, as batch x left x right."""
        divisor = self.design.dof if self.reduced_form else self.design.free_rows
        return left @ transpose(right) * (self.n / self.design.n / divisor)

    @property
    @abstractmethod
    def terms(self) -> tuple[int, str]:
        """The number of terms that the covariance sums, and their name in a message, such as "clusters"."""

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> float:
        """The number of independent terms in a sample covariance that is as noisy as this one."""

    @property
    def ceiling(self) -> float:
        """A value that S cannot exceed on any data. Without centring, a large mean inflates its own covariance."""
        return np.inf

    def can_measure_strength(self, moments: int) -> bool:
        """Return whether there are enough terms for the joint covariance of `moments` moments and their derivatives."""
        return self.kronecker or self.degrees_of_freedom >= 2 * moments

    def power_problem(self, df: int, alpha: float) -> str | None:
        """Return why a test of `df` moments would seldom reject even a very false null, although its size is right."""
        return None

    def singular_hint(self) -> str:
        """Return a further sentence for messages about an undefined statistic, with a space before it."""
        return ""

    def of_estimates(self, in_form: Callable[[Form], Array]) -> Array:
        """Return the covariance of some estimates, given a function that computes it from any one form."""
        return in_form(self.centered)

    def variance_factor(self, coefficients: float) -> float:
        """Return the factor on the variance of estimates, given the number of `coefficients` for each residual."""
        return 1.0

    @property
    def bias(self) -> float:
        """The expectation of the centred covariance, as a multiple of the true one."""
        return self.degrees_of_freedom / (self.degrees_of_freedom + 1)

    def _kept(self, shrinkage: RowShrinkage) -> Array | None:
        """Return the share of each row's variance that partialling out leaves, or None if no correction is needed."""
        return shrinkage.kept

    @property
    def cluster_leverage(self) -> ClusterLeverage | None:
        """The correction for the leverage of whole clusters, if it applies."""
        return None

    def row_scale(self, shrinkage: RowShrinkage | None) -> Array | None:
        """Return the factor on each series that undoes shrinkage and bias before `blocks`, or None if none is needed.

        The factor has shape batch x (1 or residuals) x n.
        """
        if shrinkage is None or (kept := self._kept(shrinkage)) is None:
            return np.full((1, 1, 1), self.bias**-0.5) if self.small_sample else None
        variance = kept.reshape(len(kept), -1, self.design.n) * (self.bias if self.small_sample else 1)
        return np.divide(1, np.sqrt(variance), out=np.zeros(variance.shape), where=variance != 0)

    @cached_property
    def calibration(self) -> Calibration:
        """The adjustment of the reference distributions for the estimation error in this covariance."""
        return self._hotelling if self.small_sample else LARGE_SAMPLE

    @cached_property
    def _hotelling(self) -> Hotelling:
        return Hotelling(self.degrees_of_freedom)

    def true_size(self, df: int, alpha: float) -> float:
        """Return about how often a test of `df` Gaussian moments at level `alpha` rejects a true null."""
        if self.small_sample:
            return alpha
        critical = ChiSquare(df).critical_value(alpha)
        # Without centring, S is `x / (1 + (1 - bias) x)` of its centred value x.
        room = 1.0 if self.centered else 1 - critical * (1 - self.bias)
        if room <= 0 or self.degrees_of_freedom < df:
            return float(self.centered)
        return float(self._hotelling.reference(df).pvalue(critical * self.bias / room))

    def needs_small_sample(self, moments: int) -> bool:
        """Return whether the manual recommends `small_sample=True` for this number of moments."""
        if self.small_sample:
            return False  # HAR always has the small-sample critical values.
        if not self.has_independent_rows:
            return True
        is_short = self.design.free_rows < _ROWS_FOR_A_MOMENT * moments
        is_uneven = not self.kronecker and self.design.has_much_leverage
        return is_short or is_uneven or self.true_size(moments, 0.05) > _TOLERABLE_SIZE

    @property
    def groupings(self) -> list[tuple[Array | None, str]]:
        """The ways in which the covariance groups the rows into terms.

        Each entry holds the rows' groups, or None for single rows, and the name of those groups.
        """
        return [] if self.kronecker else [(None, "rows" if self.has_independent_rows else "periods")]

    def inverse_problem(self, moments: int) -> tuple[int, str] | None:
        """Return the number and name of the terms that an inverse would need, or None if there are enough."""
        count, kind = self.terms
        # With no more terms than moments the covariance is singular, or fits the mean exactly.
        return (moments + 1, kind) if count <= moments else None

    def describe_sample(self) -> str:
        """Return a phrase for notes that says what the covariance is estimated from, such as "50 clusters"."""
        return "{:,} {}".format(*self.terms)

    def describe_correction(self, shrinkage: RowShrinkage) -> list[str]:
        """Return a note for the provenance, if there is anything to say."""
        return [f"{self._leverage_correction(shrinkage)}."]

    def _leverage_correction(self, shrinkage: RowShrinkage) -> str:
        leverage = "leverage" if shrinkage.is_exact else "estimated leverage"
        return (
            f"The covariance is corrected for {self._controls(shrinkage)}: each row's term is divided by one less its "
            f"{leverage} on them"
        )

    def _controls(self, shrinkage: RowShrinkage) -> str:
        if len(set(self.design.equations)) > 1:
            return "each equation's controls"
        return f"the {shrinkage.count:,} controls" + ("" if self.design.absorber is None else " and fixed effects")

    @property
    def over_time(self) -> OverTime:
        """What the covariance assumes about dependence over time. By default it allows for no autocorrelation."""
        index = self.design.index
        why = None
        if index.ties:
            why = "these rows are a panel or are clustered. With cov=DriscollKraay() it tests their sums by period."
        elif self.design.counts is not None:
            why = "rows with frequency weights are not one."
        return OverTime(lambda moments: (moments[..., index.order], index.time[index.order]), why, self._drift_problem)

    def _drift_problem(self, moments: int) -> str | None:
        """Return why a test of drift in this number of moments would reject too often, or None."""
        enough = _ROWS_FOR_DRIFT[self.reduced_form or self.centered] * moments
        if self.n >= enough or (self.small_sample and not self.kronecker):
            return None
        return (
            f"for {moments} moments it needs about {enough:,} periods, and with fewer it rejects too often. "
            "Use cov=HAR(), or if the moments have no autocorrelation, the default with small_sample=True."
        )

    @property
    def first_stage_rows(self) -> float:
        """The number that replaces n in a first-stage F statistic, as in Stata's ivreg2.

        It does not count the degrees of freedom that `row_scale` has already made up for.
        """
        return self.n * self.design.dof / self.design.free_rows


def row_moments(instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
    """Return each series times each instrument, as batch x (columns L) x n."""
    moments = instruments.series(series)
    if centered:
        moments -= moments.mean(axis=-1, keepdims=True)
    return moments.reshape(len(moments), -1, moments.shape[-1])


def cross_products(first: Array, second: Array, instruments: OrthonormalBasis, divisor: float) -> Array:
    """Return the sum of products of two arrays of batch x (columns L) x terms, over `divisor`, as L x L blocks."""
    products = first @ transpose(second) / divisor
    size = instruments.size
    return products.reshape(len(products), -1, size, second.shape[1] // size, size).swapaxes(2, 3)


def demeaned(series: Array) -> Array:
    return np.asarray(series - series.mean(axis=-1, keepdims=True))
