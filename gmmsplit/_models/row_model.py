"""What the models that have rows of data share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from .. import _limits
from .._build.rows import Rows, Splitting
from .._covariances.persistence import Persistence
from .._covariances.support import thin_support
from .._data.table import interacted, several
from .._design.shrinkage import MUCH_LEVERAGE
from .._errors import DataError, NumericalError, SpecificationError, listing, warn
from .._moments.residuals import LinearResiduals
from .._notes import detail
from .._numerics.linalg import independent_columns
from .._reports import notes
from .._reports.base import Provenance
from .._reports.specification import Specification, name_of
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.source import TESTING, WHOLE, Source
from .._types import Array, Data
from .model import Model

# A regressor with less than this share of its length left is a combination of the others, up to rounding.
_COLLINEAR = 1e-11
# With this share of the long-run variance, a 5% test of one moment rejects 7% of true nulls.
_ENOUGH_CAPTURED = 0.85
# Where weights raise the leverage by more than this, simulated 5% tests reject about 7% of true nulls.
_UNEVEN_LEVERAGE = 0.09


class RowModel(Model):
    _rows: Rows
    _splitting: Splitting
    _notes: list[str]
    _layout: list[Any]
    """The options, beside the covariance, whose columns place or weight the rows."""
    _full: MomentSource
    _partialled: MomentSource
    """With the controls partialled out, but any other strong parameters still in it."""

    def _concentrated(self, source: MomentSource) -> Source:
        return source

    @cached_property
    def _persistence(self) -> Persistence:
        return measure_persistence(self._partialled)[0]

    def _finish(self) -> None:
        """Check what only the assembled model shows, and let the covariance adapt to its moments."""
        source, names = self._full, self._full.space.names
        _limits.check_limit("moments", source.moments, _limits.MOMENTS, "Weak-identification tests need far fewer.")
        if source.moments < len(names):
            raise SpecificationError(
                f"There are fewer moments ({source.moments}, after dropping any that are redundant) than parameters "
                f"({len(names)}: {listing(names)}). Add instruments or moments, or fix some parameters."
            )
        if isinstance(source.residuals, LinearResiduals) and not source.space.bounded:
            _check_regressors(source, source.residuals)
        cov, problem = self._rows.cov._tuned(lambda: self._persistence)
        if problem:
            self._notes.append(problem)
            warn(problem)
        shared, self._full = self._partialled is self._full, self._full.with_covariance(cov)
        self._partialled = self._full if shared else self._partialled.with_covariance(cov)
        self._source = self._concentrated(self._partialled)
        if self._splitting.explicit:
            self._source.covariance(TESTING)
        self._first_split_notes = len(self._partialled.samples.notes)

    def _as_data(self, drawn: Any) -> Data:
        """What a simulation has drawn, as columns."""
        data: Data = drawn
        return data

    @abstractmethod
    def _with_data(self, data: Data) -> RowModel:
        """The same declaration on other data."""

    @abstractmethod
    def _stacked(self, columns: Mapping[str, Array]) -> MomentSource | None:
        """`_partialled` over replications (columns are replications x rows), if the declaration allows that."""

    def _stacks(self, columns: Mapping[str, Array], size: int) -> list[tuple[Array, Source]]:
        """Sources for the replications that share a covariance and its corrections, each with their positions."""
        stack = self._stacked(columns)
        if stack is None or stack.replications != size:
            return []
        persistences, sharing = cache(lambda: measure_persistence(stack)), dict[tuple[str, bool], list[int]]()
        try:
            tuned = [self._rows.cov._tuned(partial(lambda j: persistences()[j], j))[0] for j in range(size)]
        except NumericalError:
            return []  # one at a time, the replications that are at fault will show
        has_leverage = np.broadcast_to(stack.samples.whole.design.leverage_share > MUCH_LEVERAGE, size)
        for j, cov in enumerate(tuned):
            sharing.setdefault((str(cov), bool(has_leverage[j])), []).append(j)
        if len(sharing) == 1:
            return [(np.arange(size), self._concentrated(stack.with_covariance(tuned[0])))]
        stacks = []
        for members in sharing.values():
            part = self._stacked({name: each if len(each) == 1 else each[members] for name, each in columns.items()})
            assert part is not None
            stacks.append((np.array(members), self._concentrated(part.with_covariance(tuned[members[0]]))))
        return stacks

    @property
    def _layout_columns(self) -> list[str]:
        """The columns that must be the same in every replication of a stack."""
        given = [*self._rows.cov._clusters, *(each for columns in self._layout for each in several(columns))]
        return [name for each in given if isinstance(each, str) for name in interacted(each)]

    @property
    def provenance(self) -> Provenance:
        """The covariance, the split, the rows and moments in use, and what was dropped."""
        # What a split drops is found when a question first needs it, and belongs to that question's result.
        found, later = self._provenance(True), self._partialled.samples.notes[self._first_split_notes :]
        return replace(found, notes=tuple(note for note in found.notes if note not in later))

    def _provenance(self, with_split: bool, small_sample: bool = False) -> Provenance:
        cov, rows = self._partialled.samples.cov, self._rows
        calibration = (self._small_sample_source if small_sample else self._source).covariance().calibration
        automatic = "" if cov is rows.declared_cov else " (automatic)"
        name = f"{cov._for_small_sample() if small_sample else cov}{automatic}{cov._describe(rows.index)}"
        remarks = [*self._notes, *(self._small_sample_corrections if small_sample else self._corrections)]
        if with_split:
            remarks += [
                *([self._splitting.caution] if self._splitting.caution else []),
                *self._partialled.samples.notes,
            ]
        split = self._splitting.description if with_split else None
        return rows.provenance(name + calibration.describe(), split, self._source.moments, remarks)

    def _of_rows(self, weights: object) -> Specification:
        """Return the part of the specification that the rows and the covariance decide."""
        cov, codes = self._partialled.samples.cov, self._rows.index.clusters
        return Specification(
            observations=self._partialled.whole.design.observations,
            covariance=str(cov),
            clusters=tuple((name_of(each), int(own.max()) + 1) for each, own in zip(cov._clusters, codes, strict=True)),
            weights=None if weights is None else name_of(weights),
        )

    def _correction_notes(self, source: Source) -> list[str]:
        return [detail(note) for note in source.correction_notes()]

    @cached_property
    def _corrections(self) -> list[str]:
        return self._correction_notes(self._source)

    @cached_property
    def _small_sample_corrections(self) -> list[str]:
        return self._correction_notes(self._small_sample_source)

    @cached_property
    def _thin_covariance(self) -> list[str]:
        design, source = self._partialled.samples.design, self._partialled

        def first_stages() -> Array:
            return source.at(pool_of(source).one_step[0, :1]).stats(WHOLE).jacobian[0].T

        is_plain = (
            source.moments == self._partialled.whole.design.instruments.size
            and source.equations == 1
            and not source.jumps
        )
        found = thin_support(source.covariance(), design.names[design.controls :], first_stages if is_plain else None)
        return [] if found is None else [notes.thin_support(found)]

    @cached_property
    def _covariance_notes(self) -> list[str]:
        found = self._thin_covariance + self._heavy_rows()
        if not self._rows.is_time_series or not self._persistence.is_significant:
            return found
        over_time = self._partialled.covariance().over_time
        share = over_time.share_captured(self._persistence)
        too_persistent = notes.too_persistent(self._persistence.worst, share, over_time.remedy)
        return found + notes.applicable({too_persistent: not share > _ENOUGH_CAPTURED})

    def _heavy_rows(self) -> list[str]:
        """Dividing by one less the leverage restores too little of a row whose weight gives it a large variance."""
        design = self._partialled.whole.design
        if design.root_weights is None or not self._partialled.covariance().has_independent_rows:
            return []
        share = float(design.leverage_share[0])
        is_uneven = share - design.partialled / design.observations > _UNEVEN_LEVERAGE
        return notes.applicable({notes.heavy_rows(share): is_uneven})


def _check_regressors(source: MomentSource, residuals: LinearResiduals) -> None:
    """A search without bounds takes its scale from the regressors and the outcome, so they must be independent."""
    assert source.guide.geometry is not None
    weights = source.samples.design.weights
    sizes = np.sqrt(np.sum(residuals.columns[0] ** 2 * (1 if weights is None else weights), axis=(1, 2)))
    # The outcome goes last, so that a collinear regressor is not blamed on it.
    independent = independent_columns(
        np.roll(source.guide.geometry.root[0], -1, axis=1), np.roll(sizes, -1), _COLLINEAR
    )
    if not independent[:-1].all():
        raise SpecificationError(
            f"Not identified: {listing(np.array(source.space.names)[~independent[:-1]])}. Its regressor is "
            "collinear with the other regressors or the controls; remove one of them."
        )
    if not independent[-1]:
        raise DataError("The regressors and controls fit the outcome exactly, so there is nothing to test.")


def measure_persistence(source: MomentSource) -> list[Persistence]:
    """That of the moments at the first-step estimate, in each replication."""
    with np.errstate(all="ignore"):
        moments = source.row_moments(pool_of(source).one_step[:, 0], np.arange(source.replications))
        return Persistence.measure(*source.covariance().over_time.series(moments))
