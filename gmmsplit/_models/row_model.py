"""What the models that have rows of data share."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from .. import _limits
from .._errors import DataError, SpecificationError, listing
from .._moments.residuals import LinearResiduals
from .._numerics.linalg import independent_columns
from .._reports.base import Provenance
from .._summaries.moment_source import MomentSource
from .._summaries.samples import SplitDesigns
from .._summaries.source import TESTING, Source
from .._types import Array, Data
from .model import Model
from .rows import Rows, Splitting

# A regressor with less than this share of its length left is a combination of the others, up to rounding.
_COLLINEAR = 1e-11


class RowModel(Model):
    _rows: Rows
    _splitting: Splitting
    _notes: list[str]
    _full: MomentSource
    _designs: SplitDesigns
    """Those of the source that tests use."""

    def _finish(self) -> None:
        """Check what only the assembled model shows."""
        source, names = self._full, self._full.space.names
        _limits.check_limit("moments", source.moments, _limits.MOMENTS, "Weak-identification tests need far fewer.")
        if source.moments < len(names):
            raise SpecificationError(
                f"There are fewer moments ({source.moments}, after dropping any that are redundant) than parameters "
                f"({len(names)}: {listing(names)}). Add instruments or moments, or fix some parameters."
            )
        if isinstance(source.residuals, LinearResiduals) and not source.space.bounded:
            _check_regressors(source, source.residuals)
        if self._splitting.explicit:
            self._source.covariance(TESTING)

    @abstractmethod
    def _with_data(self, data: Data) -> "RowModel":
        """The same declaration on other data."""

    @abstractmethod
    def _stacked(self, columns: Mapping[str, Array]) -> Source | None:
        """A source over replications (columns are replications x rows), if the declaration allows one."""

    @property
    def _layout_columns(self) -> list[str]:
        """The columns that must be the same in every replication of a stack."""
        clusters = self._rows.cov._clusters
        return [clusters] if isinstance(clusters, str) else []

    def _provenance(self, with_split: bool) -> Provenance:
        if not with_split:
            return self._rows.provenance(None, self._source.moments, self._notes)
        caution = [self._splitting.caution] if self._splitting.caution else []
        remarks = [*self._notes, *caution, *self._designs.notes]
        return self._rows.provenance(self._splitting.description, self._source.moments, remarks)


def _check_regressors(source: MomentSource, residuals: LinearResiduals) -> None:
    """A search without bounds takes its scale from the regressors and the outcome, so they must be independent."""
    assert source.geometry is not None
    weights = source.samples.designs.design.weights
    sizes = np.sqrt(np.sum(residuals.columns[0] ** 2 * (1 if weights is None else weights), axis=(1, 2)))
    # The outcome goes last, so that a collinear regressor is not blamed on it.
    independent = independent_columns(np.roll(source.geometry.root[0], -1, axis=1), np.roll(sizes, -1), _COLLINEAR)
    if not independent[:-1].all():
        raise SpecificationError(
            f"Not identified: {listing(np.array(source.space.names)[~independent[:-1]])}. Its regressor is "
            "collinear with the other regressors or the controls; remove one of them."
        )
    if not independent[-1]:
        raise DataError("The regressors and controls fit the outcome exactly, so there is nothing to test.")
