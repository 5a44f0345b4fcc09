"""The choice of a clustered covariance, in one dimension or in two."""

from __future__ import annotations

from dataclasses import dataclass

from .._data.row_index import RowIndex
from .._data.table import several
from .._design.design import SampleDesign
from .._errors import SpecificationError
from .._types import Column, Columns
from .base import Covariance, CovarianceEstimator
from .one_way import OneWayEstimator
from .two_way import TwoWayEstimator


@dataclass(frozen=True)
class Cluster(Covariance):
    """A covariance that allows any dependence within clusters, in one dimension or two.

    Parameters
    ----------
    column : str, array, or list of two
        A column's name, or a label for each row. Two give the two-way covariance of Cameron, Gelbach and Miller
        (2011). That can fail to be positive definite, and tests are then undefined; with ``small_sample=True`` it
        cannot.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.Cluster(["firm", "year"]))
    clustered by firm and year
    """

    column: Columns

    _name = "cluster"

    def __post_init__(self) -> None:
        if len(columns := self._clusters) not in (1, 2):
            raise SpecificationError(f"Clustering is one-way or two-way: give one column or two, not {len(columns)}.")
        if all(isinstance(each, str) for each in columns):
            object.__setattr__(self, "column", columns[0] if len(columns) == 1 else tuple(columns))

    def __str__(self) -> str:
        names = [each for each in self._clusters if isinstance(each, str)]
        return f"clustered by {' and '.join(names)}" if len(names) == len(self._clusters) else "clustered"

    @property
    def _clusters(self) -> list[Column]:
        columns = several(self.column)
        # A longer list of strings is itself a column of labels.
        return [columns] if len(columns) > 3 and isinstance(columns[0], str) else columns

    def _describe(self, index: RowIndex) -> str:
        return f" ({' and '.join(f'{codes.max() + 1:,}' for codes in index.clusters)} clusters)"

    def _for_fallback(self) -> Cluster:
        return _SumOfWays(self.column)

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        if len(design.index.clusters) == 2:
            return TwoWayEstimator(design, small_sample)
        return OneWayEstimator(design, small_sample, design.index.clusters[0], are_independent=True)


class _SumOfWays(Cluster):
    """The sum of the two one-way covariances, which is used where the usual two-way covariance is indefinite.

    At such points the covariance that is clustered by cells is too noisy for any of it to be subtracted.
    """

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return TwoWayEstimator(design, small_sample, keeps_sum=True)
