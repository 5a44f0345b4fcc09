"""The clustered covariance: `G = sum s s' / n`, over the sums s of the moments within clusters."""

from dataclasses import dataclass

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._errors import SpecificationError
from .._types import Array, Column
from .base import Covariance, CovarianceEstimator, cross_products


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
        return f"{self} ({index.unit.max() + 1:,} clusters)"

    def _allows_random_split(self, shifted: bool) -> bool:
        return True

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        if np.intersect1d(index.unit[testing], index.unit[~testing]).size:
            return "The split mask divides a cluster, so its two sides would be dependent. Keep clusters whole."
        return None

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return _ClusterEstimator(design)


class _ClusterEstimator(CovarianceEstimator):
    def __init__(self, design: SampleDesign) -> None:
        from scipy.sparse import csr_array

        super().__init__(design)
        self._sizes = np.bincount(design.index.unit)
        self._count = len(self._sizes)
        self._membership = csr_array((np.ones(self.n), design.index.unit, np.arange(self.n + 1)))

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = self._sums(instruments, left, centered)
        second = first if right is left else self._sums(instruments, right, centered)
        return cross_products(first, second, instruments, self.n)

    def _sums(self, instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
        sums = instruments.cluster_sums(series, self._membership)
        if centered:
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
        return self._count

    @property
    def first_stage_rows(self) -> float:
        return self.n * self.design.dof / (self.n - 1) * (self._count - 1) / self._count
