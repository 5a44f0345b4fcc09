"""What every covariance offers: as the user's choice, and once it is bound to the rows of one sample."""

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

# For each moment, without and with centring or a reduced form: the rows that keep a simulated 5% qLL-S test under 6.5%.
_ROWS_FOR_DRIFT = (30, 100)

# Independent rows need no `small_sample` if there are so many for each moment, and a 5% test has at most this size.
_ROWS_FOR_A_MOMENT = 20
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
    """Its spelling as a string, and on the command line."""
    _serial: ClassVar[bool] = False
    """Whether neighbouring rows are dependent, so that their order matters."""
    _kronecker: ClassVar[bool] = False
    """Whether it is the residuals' covariance times the instruments' second moments."""

    @abstractmethod
    def _bind(self, design: SampleDesign, small_sample: bool) -> "CovarianceEstimator": ...

    @property
    def _clusters(self) -> list[Column]:
        """The labels that the row index must hold."""
        return []

    @property
    def _needs_instruments(self) -> bool:
        """Whether it treats residuals and instruments apart, and not only their products."""
        return self._kronecker

    def _check_rows(self, index: RowIndex, counted: bool) -> None:
        """Refuse rows that it does not suit. `counted` says whether they have frequency weights."""
        if self._serial and index.entity is not None:
            raise SpecificationError(
                f"cov={self._name!r} is for one time series, and entity= declares a panel. Cluster by the entity, "
                "which is the default, or use DriscollKraay()."
            )
        if self._serial and counted:
            raise SpecificationError(f"cov={self._name!r} needs one row for each period, and so no frequency weights.")

    def _for_rows(self, index: RowIndex) -> "Covariance":
        """The choice with whatever it leaves to the sample size fixed, once for the whole model."""
        return self

    def _tuned(self, persistence: Callable[[], Persistence]) -> tuple["Covariance", str | None]:
        """The choice with whatever it leaves to the moments' persistence fixed, and any warning about that."""
        return self, None

    def _for_small_sample(self) -> "Covariance":
        """The choice without the options that `small_sample=True` overrides."""
        return self

    def _for_fallback(self) -> "Covariance":
        """The choice whose small-sample form stands in at the points where this one is indefinite."""
        return self

    def _describe(self, index: RowIndex) -> str:
        """What the provenance adds to its name."""
        return ""

    def _split_units(self, index: RowIndex) -> Array:
        """Numbers, from 0, what a split must keep whole."""
        return index.unit

    def _random_split_problem(self, index: RowIndex, shifted: bool) -> str | None:
        """`shifted` says whether the model takes lags or leads."""
        if index.ties or not (self._serial or shifted):
            return None
        return (
            "With HAC, HAR, lags or leads the rows are dependent, so a random split is not valid. Use Split.ordered()."
        )

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        """Why the two sides of the user's own mask would be dependent."""
        if not (index.ties and np.intersect1d(index.unit[testing], index.unit[~testing]).size):
            return None
        kind = "a cluster" if index.entity is None else "an entity or a cluster"
        return f"The split mask divides {kind}, so its two sides would be dependent. Keep them whole."


class CovarianceEstimator(ABC):
    """A covariance on one sample. Series have shape batch x columns x n, with the controls partialled out.

    A subclass must give `blocks`, `terms` and `degrees_of_freedom`. The other defaults suit independent terms.
    """

    kronecker: bool = False
    """Whether it is the residuals' covariance times the instruments' second moments."""
    reduced_form: bool = False
    """Whether it is built from what the instruments leave of the series."""
    has_independent_rows: bool = False
    has_independent_terms: bool = False
    """Whether the rows fall into groups that are independent, or nearly so, whose sums `independent_terms` gives."""
    independent_clusters: Array | None = None
    """If it assumes only that some clusters are independent, this gives each row's cluster, numbered from 0."""
    can_be_indefinite: bool = False
    """Whether it can fail to be positive definite by chance, even at the true values."""
    counts_cells_twice: bool = False
    """Whether its blocks are the sum of two ways of clustering, from which some of the "cells" form is to be taken."""

    def __init__(self, design: SampleDesign, small_sample: bool, centered: bool = False) -> None:
        self.design = design
        self.n = design.observations
        self.small_sample = small_sample
        self.centered = small_sample or bool(centered)

    @abstractmethod
    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        """The long-run covariance of series times instruments: batch x left x right x L x L."""

    def blocks_in(self, form: Form, instruments: OrthonormalBasis, left: Array, right: Array) -> Array:
        return self.blocks(instruments, left, right, bool(form))

    def weigh(self, series: Array) -> Array | None:
        """`A series`, if the covariance of any moments f and g is `f'Ag / n`. It spares K the blocks of V_qf."""
        return None

    def independent_terms(self, moments: Array) -> Array:
        """From moments by row, return their sums in those groups. This default keeps the rows apart."""
        return moments

    def error_covariance(self, left: Array, right: Array) -> Array:
        """The homoskedastic covariance of the series themselves: batch x left x right."""
        divisor = self.design.dof if self.reduced_form else self.design.free_rows
        return left @ transpose(right) * (self.n / self.design.n / divisor)

    @property
    @abstractmethod
    def terms(self) -> tuple[int, str]:
        """How many terms it sums, and what they are."""

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> float:
        """The number of independent terms in a sample covariance that is as noisy as this one."""

    @property
    def ceiling(self) -> float:
        """A value that S cannot exceed on any data. Without centring, a large mean inflates its own covariance."""
        return np.inf

    def can_measure_strength(self, moments: int) -> bool:
        """Return whether it has enough terms for the joint covariance of so many moments and their derivatives."""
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
        """Return the factor on the variance of estimates, with so many `coefficients` for each residual."""
        return 1.0

    @property
    def bias(self) -> float:
        """The mean of its centred form, relative to the truth."""
        return self.degrees_of_freedom / (self.degrees_of_freedom + 1)

    def _kept(self, shrinkage: RowShrinkage) -> Array | None:
        """The share of each row's variance that it sees after partialling out, if that is corrected."""
        return shrinkage.kept

    @property
    def cluster_leverage(self) -> ClusterLeverage | None:
        """The correction for the leverage of whole clusters, if it applies."""
        return None

    def row_scale(self, shrinkage: RowShrinkage | None) -> Array | None:
        """What multiplies each series before `blocks`, to undo shrinkage and bias: batch x (1 or residuals) x n."""
        if shrinkage is None or (kept := self._kept(shrinkage)) is None:
            return np.full((1, 1, 1), self.bias**-0.5) if self.small_sample else None
        variance = kept.reshape(len(kept), -1, self.design.n) * (self.bias if self.small_sample else 1)
        return np.divide(1, np.sqrt(variance), out=np.zeros(variance.shape), where=variance != 0)

    @cached_property
    def calibration(self) -> Calibration:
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
        """Return whether the manual recommends `small_sample=True` for so many moments."""
        if self.small_sample or not self.has_independent_rows:
            return not self.small_sample  # HAR has those critical values in any case
        is_short = self.design.free_rows < _ROWS_FOR_A_MOMENT * moments
        is_uneven = not self.kronecker and self.design.has_much_leverage
        return is_short or is_uneven or self.true_size(moments, 0.05) > _TOLERABLE_SIZE

    @property
    def groupings(self) -> list[tuple[Array | None, str]]:
        """The groups whose sums it compares. Each entry has the rows' groups, or None for single rows, and a name."""
        return [] if self.kronecker else [(None, "rows" if self.has_independent_rows else "periods")]

    def inverse_problem(self, moments: int) -> tuple[int, str] | None:
        """If it has too few terms for an inverse, return how many it would need and what they are."""
        count, kind = self.terms
        # With no more terms than moments the covariance is singular, or fits the mean exactly.
        return (moments + 1, kind) if count <= moments else None

    def describe_sample(self) -> str:
        """Return what it is estimated from, in the words of a note."""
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
        """This default looks at no lags."""
        index = self.design.index
        why = None
        if index.ties:
            why = "these rows are a panel or are clustered. With cov=DriscollKraay() it tests their sums by period."
        elif self.design.counts is not None:
            why = "rows with frequency weights are not one."
        return OverTime(lambda moments: (moments[..., index.order], index.time[index.order]), why, self._drift_problem)

    def _drift_problem(self, moments: int) -> str | None:
        enough = _ROWS_FOR_DRIFT[self.reduced_form or self.centered] * moments
        if self.n >= enough or (self.small_sample and not self.kronecker):
            return None
        return (
            f"for {moments} moments it needs about {enough:,} periods, and with fewer it rejects too often. "
            "Use cov=HAR(), or if the moments have no autocorrelation, the default with small_sample=True."
        )

    @property
    def first_stage_rows(self) -> float:
        """What stands for n in a first-stage F, as in Stata's ivreg2. `row_scale` has made up for any shrinkage."""
        return self.n * self.design.dof / self.design.free_rows


def row_moments(instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
    """Each series times each instrument: batch x (columns L) x n."""
    moments = instruments.series(series)
    if centered:
        moments -= moments.mean(axis=-1, keepdims=True)
    return moments.reshape(len(moments), -1, moments.shape[-1])


def cross_products(first: Array, second: Array, instruments: OrthonormalBasis, divisor: float) -> Array:
    """From two arrays of batch x (columns L) x terms, the blocks of their sum of products over `divisor`."""
    products = first @ transpose(second) / divisor
    size = instruments.size
    return products.reshape(len(products), -1, size, second.shape[1] // size, size).swapaxes(2, 3)


def demeaned(series: Array) -> Array:
    return np.asarray(series - series.mean(axis=-1, keepdims=True))
