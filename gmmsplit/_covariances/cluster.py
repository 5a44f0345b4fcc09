"""The clustered covariance: `G = sum s s' / n`, over the sums s of the moments within clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis, times
from .._design.design import SampleDesign
from .._design.shrinkage import MANY_CONTROLS, Shrinkage
from .._distributions.calibration import Hotelling
from .._errors import SpecificationError
from .._types import Array, Column
from .base import Covariance, CovarianceEstimator, cross_products, demeaned
from .persistence import Persistence

# Clusters whose sizes vary by less than this share of their mean leave F values within a point of their level.
_UNEQUAL = 0.6
# With more clusters than this, F values are close to chi-squared ones however unequal the clusters are.
_MOST_UNEQUAL_CLUSTERS = 200


@dataclass(frozen=True)
class Cluster(Covariance):
    """A covariance that allows any dependence among rows with the same value of `column`.

    `column` is a column's name, or an array with one label for each row.
    """

    column: Column

    _name = "cluster"

    def __post_init__(self) -> None:
        if isinstance(self.column, list | tuple) and 0 < len(self.column) < 4 and isinstance(self.column[0], str):
            raise SpecificationError("Clustering is one-way: name one column, as a string.")

    def __str__(self) -> str:
        return f"clustered by {self.column}" if isinstance(self.column, str) else "clustered"

    @property
    def _clusters(self) -> Column:
        return self.column

    def _describe(self, index: RowIndex) -> str:
        return f" ({index.unit.max() + 1:,} clusters)"

    def _allows_random_split(self, shifted: bool) -> bool:
        return True

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        if np.intersect1d(index.unit[testing], index.unit[~testing]).size:
            return "The split mask divides a cluster, so its two sides would be dependent. Keep clusters whole."
        return None

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return _ClusterEstimator(design, small_sample)


class _ClusterEstimator(CovarianceEstimator):
    def __init__(self, design: SampleDesign, small_sample: bool) -> None:
        from scipy.sparse import csr_array

        super().__init__(design, small_sample)
        assert design.index.cluster is not None
        self._cluster = design.index.cluster
        self._sizes = np.bincount(self._cluster)
        self._count = len(self._sizes)
        self._membership = csr_array((np.ones(self.n), self._cluster, np.arange(self.n + 1)))

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = self._sums(instruments, left, centered)
        second = first if right is left else self._sums(instruments, right, centered)
        return cross_products(first, second, instruments, self.n)

    def weigh(self, series: Array) -> Array:
        sums = times(series, self._membership)
        return np.asarray((demeaned(sums) if self.centered else sums)[..., self._cluster])

    def _sums(self, instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
        sums = instruments.cluster_sums(series, self._membership)
        if self.small_sample:
            sums -= sums.mean(axis=-1, keepdims=True)
        elif centered:
            sums -= sums.sum(axis=-1, keepdims=True) / self.n * self._sizes
        return sums.reshape(len(sums), -1, self._count)

    @property
    def terms(self) -> tuple[int, str]:
        return self._count, "clusters"

    @property
    def degrees_of_freedom(self) -> float:
        return self._count - 1

    @property
    def ceiling(self) -> float:
        return np.inf if self.centered else self._count

    @cached_property
    def _nested(self) -> tuple[int, Array | None]:
        """The controls and effects that lie within clusters, and what is kept after the others, if they are many."""
        if (shrinkage := self.design.shrinkage) is None:
            return 0, None
        count, kept = shrinkage.nested(self._cluster)
        if shrinkage.count - count <= MANY_CONTROLS * (self.n - count):
            return count, None
        return shrinkage.count, np.divide(shrinkage.kept, kept, out=np.zeros(shrinkage.kept.shape), where=kept > 0)

    @property
    def kept(self) -> Array | None:
        return self._nested[1]

    @cached_property
    def _masses(self) -> Array:
        """The clusters' sizes, or their total weights."""
        weights = self.design.root_weights
        return self._sizes if weights is None else np.bincount(self._cluster, weights**2)

    @cached_property
    def _hotelling(self) -> Hotelling:
        """A sum's variance grows at least in step with its cluster's size, so assuming that errs on the safe side."""
        shares = np.sort(self._masses / self._masses.mean())
        unequal = shares.std() > _UNEQUAL and self._count <= _MOST_UNEQUAL_CLUSTERS
        return Hotelling(self.degrees_of_freedom, tuple(shares.tolist()) if unequal else None)

    def power_problem(self, df: int, alpha: float) -> str | None:
        """Under a very false null the sums are in proportion to the sizes, whose spread then counts as noise."""
        limit = (self._count - 1) * self._masses.mean() ** 2
        if not self.small_sample or limit > self._masses.var() * self.calibration.reference(df).critical_value(alpha):
            return None
        return (
            f"The {self._count} clusters are so unequal that the test may not reject even a very false null. Weights "
            "that give the clusters more equal totals, or fewer moments, would add power."
        )

    def describe_correction(self, shrinkage: Shrinkage) -> str:
        if self.kept is not None:
            return super().describe_correction(shrinkage)[:-1] + ", but for those that are nested in clusters."
        return (
            f"{self._nested[0]:,} fixed effects and controls are nested in clusters, and use up no degrees of freedom."
        )

    def share_captured(self, persistence: Persistence) -> float:
        return 1.0  # the rows' order says nothing about dependence between clusters

    @property
    def first_stage_rows(self) -> float:
        made_up = self._nested[0]  # degrees of freedom that are not lost, or that `row_scale` restores
        return self.n * (self.design.dof + made_up) / (self.n - 1) * (self._count - 1) / self._count
