"""The leave-out operator of one model, with the checks that say when it applies."""

from functools import cached_property

import numpy as np

from .. import _limits
from .._design.bases import DenseBasis
from .._design.categories import dummies
from .._design.design import Design, SampleDesign, sample_design
from .._design.shrinkage import FITTED_EXACTLY
from .._design.sparse_span import SparseColumns, effect_dummies, raw_columns
from .._errors import DataError, NumericalError
from .._notes import detail
from .._sources.source import RowEquation, Source
from .._types import Array
from .operator import LeaveOutOperator
from .pairs import PairSums
from .requirements import equation_of

# Clusters are refused if more than this share of the instruments vary within a single one.
_MOST_CONFINED = 0.5
# With more than this share there is a warning, since the other instruments may identify another average of effects.
_FEW_CONFINED = 0.05
# They are also refused if more than this share of the operator's diagonal blocks cannot be removed.
_MOST_LEFTOVER = 0.25
# A note is given if what is left of those blocks could shift a statistic by this many standard deviations, which adds
# about half a point to the size of a 5% test.
_TOLERABLE_SHIFT = 0.2
# A note is given if the instruments vary, in effect, in fewer clusters or rows than this.
_FEW_CLUSTERS = 20
_BY_ASSIGNMENT = "Cluster at the level at which cases are assigned, such as the shift, and not by judge or court."


class LeaveOutDesign:
    """The operator on the rows of one data set. Series have shape batch x any x rows.

    The `sample` holds the design's bases in one `replication`. With frequency weights, the operator has a row for each
    observation, so that it leaves out one copy at a time.
    """

    def __init__(self, design: Design, sample: SampleDesign, cluster: Array | None, replication: int) -> None:
        self.sample = sample
        self._copies: Array | slice = slice(None)
        if sample.counts is not None:
            remedy = "Give them as analytic weights, and cluster by the row."
            _limits.check_limit("observations to leave out", sample.observations, _limits.COUNTED_ROWS, remedy)
            self._copies = np.repeat(np.arange(sample.n), sample.counts.astype(int))
        self._cluster = None if cluster is None else cluster[self._copies]
        self._membership = None if self._cluster is None else dummies(self._cluster)
        self.operator = LeaveOutOperator(self._columns(design), self._cluster)
        self.instruments = self.operator.span.instruments
        """The number of instruments that the operator uses."""
        if self.instruments + self.operator.confined != sample.instruments.size:
            raise NumericalError(
                "The sparse controls and instruments are too nearly collinear to leave rows out accurately. Centre any "
                "trend that is interacted with a category."
            )
        self._check_clusters()
        self.pair_sums = PairSums(self.operator)
        self._nested: Array | float = 1.0
        if cluster is not None and sample.partialled:
            shrinkage = sample.shrinkage or sample_design(design, np.arange(design.n), corrected=True).shrinkage
            assert shrinkage is not None
            nested = shrinkage.nested(cluster)[1]
            self._nested = nested[replication % len(nested)][self._copies]

    def _columns(self, design: Design) -> SparseColumns:
        sample = self.sample
        effects = None if design.effects is None else design.effects[:, self._copies]
        scale = self.by_observation(np.ones(sample.n) if sample.root_weights is None else sample.root_weights)
        if isinstance(sample.instruments, DenseBasis):
            rows = np.arange(sample.n)
            controls, instruments = (
                self.by_observation(basis.in_rows(rows)[0].T).T for basis in (sample.controls, sample.instruments)
            )
            return SparseColumns.of([*effect_dummies(effects, scale), controls], [instruments])
        if sample.counts is None:
            return raw_columns(
                design.columns, design.names, design.cell, design.controls, effects, scale, sample.absorber
            )
        cell = np.arange(design.n) if design.cell is None else design.cell
        return raw_columns(design.columns, design.names, cell[self._copies], design.controls, effects, scale, None)

    def _check_clusters(self) -> None:
        declared = self.sample.instruments.size
        confined = self.operator.confined
        if self._cluster is not None and confined > _MOST_CONFINED * declared:
            raise DataError(
                f"The clusters contain whole instruments: {confined:,} of the {declared:,} vary within a single "
                f"cluster, so the other clusters cannot estimate their first stage. {_BY_ASSIGNMENT}"
            )
        if not self.instruments:
            raise DataError(
                "Every instrument varies in a single row, so the other rows cannot estimate its first stage. Use "
                "coarser instruments."
            )

    def check_diagonal(self) -> None:
        """Refuse a design in which the operator cannot keep clusters from predicting themselves."""
        if (leftover := self.operator.leftover) > _MOST_LEFTOVER:
            remedy = "Use coarser instruments or effects." if self._cluster is None else _BY_ASSIGNMENT
            raise DataError(
                f"The {self.unit}s cannot be left out of their own first stage: {leftover:.0%} of their own weight "
                f"would remain. The instruments and controls each vary in too few {self.unit}s. {remedy}"
            )

    @property
    def unit(self) -> str:
        """The word for what is left out."""
        return "row" if self._cluster is None else "cluster"

    def by_observation(self, weighted: Array) -> Array:
        """Return series that have the sample's weights, on the operator's rows."""
        if self.sample.counts is None:
            return weighted
        return np.asarray((weighted / self.sample.root_weights)[..., self._copies])

    def by_row(self, series: Array) -> Array:
        """Undo `by_observation`."""
        if self.sample.counts is None:
            return series
        return np.asarray(series[..., np.cumsum(self.sample.counts).astype(int) - 1] * self.sample.root_weights)

    def shared_by_copies(self, terms: Array) -> Array:
        """Return each row's term of a sum, divided among the observations that the row stands for."""
        return terms if self.sample.counts is None else np.asarray((terms / self.sample.counts)[..., self._copies])

    def weighted(self, series: Array) -> Array:
        """Return series of the data with their weights, on the operator's rows."""
        root = self.sample.root_weights
        return self.by_observation(series if root is None else series * root)

    def partialled(self, series: Array) -> Array:
        """Return series of the data with their weights and without the controls, on the operator's rows."""
        found = self.by_observation(self.sample.prepare(series))
        if not self.operator.confined:
            return found
        return found - self.operator.span.controls(as_columns(found)).T.reshape(found.shape)

    def leave_out(self, series: Array) -> Array:
        """Return `A series`."""
        return self.operator(as_columns(series)).T.reshape(series.shape)

    def own_products(self, series: Array) -> Array:
        """Return `sum of a_g' H_gg b_g / k` for each two series, as batch x any x any."""
        own = self.operator.blocks.times(self.operator.of_instruments, as_columns(series)).T.reshape(series.shape)
        return np.asarray(series @ own.swapaxes(1, 2) / self.instruments)

    def cluster_sums(self, terms: Array) -> Array:
        if self._membership is None:
            return terms
        return np.asarray(self._membership.T @ as_columns(terms)).T.reshape(*terms.shape[:-1], -1)

    @cached_property
    def inflation(self) -> Array:
        """The factor on each row that restores the variance which partialling out the controls takes from it.

        Effects that are nested in a cluster take nothing from the cluster's sum, and so do not count.
        """
        kept = 1 - self.operator.span.controls.leverage()
        ratio = np.divide(self._nested, kept, out=np.zeros(len(kept)), where=kept > FITTED_EXACTLY)
        return np.asarray(np.sqrt(ratio))

    @cached_property
    def effective_clusters(self) -> float:
        """The number of equal clusters whose leverage on the instruments would be as concentrated as these have it."""
        blocks = self.operator.blocks
        leverage = np.bincount(blocks.cluster_of_block, blocks.pattern.traces(self.operator.of_instruments))
        return float(self.instruments**2 / (leverage @ leverage))

    @property
    def has_few_clusters(self) -> bool:
        return self.effective_clusters < _FEW_CLUSTERS

    @property
    def _loses_many_instruments(self) -> bool:
        return self._cluster is not None and self.operator.confined > _FEW_CONFINED * self.sample.instruments.size

    def _about_confined(self) -> str:
        return (
            f"{self.operator.confined:,} of the {self.sample.instruments.size:,} instruments each vary within a single "
            f"{self.unit}, so the other {self.unit}s cannot estimate their first stage. They are treated as controls."
        )

    def details(self) -> list[str]:
        """Return a note on any instruments that were set aside, unless that is among the `cautions`."""
        return [detail(self._about_confined())] if self.operator.confined and not self._loses_many_instruments else []

    def cautions(self) -> list[str]:
        """Return the warnings about this design that hold for every leave-out test and estimate."""
        found = [self._about_confined()] if self._loses_many_instruments else []
        if self.has_few_clusters:
            found.append(
                f"The instruments vary in very few {self.unit}s: in effect {self.effective_clusters:.0f}. Leaving "
                "out relies on many. With so few, a 5% test can reject 10% of true nulls, or have no power. Prefer "
                "method='s' with small_sample=True, and fewer instruments if it needs that."
            )
        return found

    def diagonal_cautions(self) -> list[str]:
        """Return a warning if what is left of the operator's diagonal can bias a statistic."""
        # With errors of equal variance, the bias is at most the trace, and the standard deviation is about root k.
        trace = self.operator.blocks.pattern.traces(self.operator.diagonal).sum()
        if (shift := abs(trace) / np.sqrt(self.instruments)) <= _TOLERABLE_SHIFT:
            return []
        return [
            f"Some cells of the instruments and controls are too small to leave each {self.unit} out exactly. What "
            f"remains can shift the statistic by {shift:.2f} standard deviations. Drop or merge the smallest cells."
        ]


def as_columns(series: Array) -> Array:
    """Return series of any leading shape as the columns of one matrix, as the operator takes them."""
    return series.reshape(-1, series.shape[-1]).T


def leave_out_design(source: Source, replication: int = 0) -> LeaveOutDesign:
    """Return the design of one replication. Replications that have the same instruments and controls share it."""
    equation = equation_of(source)
    own = replication if varies_by_replication(equation) else 0

    def build() -> LeaveOutDesign | DataError:
        sample = equation.whole.take(np.array([own]))
        try:
            return LeaveOutDesign(equation.design, sample, source.covariance().independent_clusters, own)
        except DataError as error:
            return error

    key = LeaveOutDesign, own
    if key not in equation.design.shared:
        equation.design.shared[key] = build()
    found: LeaveOutDesign | DataError = equation.design.shared[key]
    if isinstance(found, DataError):
        raise DataError(*found.args)
    return found


def varies_by_replication(equation: RowEquation) -> bool:
    return bool(equation.design.columns.ndim == 3)
