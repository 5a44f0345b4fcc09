"""When each row was observed, and which rows belong together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._errors import DataError, SpecificationError, listing
from .._types import Array, Column, Columns
from .periods import read_periods
from .table import Table, several
from .timeline import SEASON, Timeline

# Gaps in time deserve a warning if they cost a lag more than this number of rows for each entity. Without gaps, a lag
# costs one.
_FAR_MORE_ROWS = 4
# The gaps must also cost more than this share of all the rows, so that a few gaps in a long series pass.
_MANY_GAPS = 0.1


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The times and units of some of a table's rows. Lags, covariances and splits all read them here.

    Every array of codes counts from 0, and has -1 for a missing label.
    """

    position: Array
    """Each row's place in the user's data."""
    clusters: tuple[Array, ...] = ()
    timeline: Timeline | None = None
    group: Array | None = None
    """The labels of independent rows that are best kept together anyway, such as those of a small fixed effect."""
    entity: Array | None = None
    """Each row's entity, numbered in the order of the labels so that no result depends on the order of the rows."""
    period: Array | None = None
    period_length: str = ""
    """The length of a period in words, or "" if it is one unit of a plain count."""
    _sources: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        table: Table,
        clusters: Sequence[Column] = (),
        entity: Column | None = None,
        time: Columns | None = None,
    ) -> "RowIndex":
        index = cls(np.arange(table.length), tuple(table.codes(each, "Cluster") for each in clusters), Timeline(table))
        if entity is not None:
            index = replace(index, entity=table.ranks(entity, "entity"))
        if time is None:
            return index
        if len(columns := [table.labels(each, "time") for each in several(time)]) not in (1, 2):
            raise SpecificationError("time takes one column, or two: the year and its quarter or month.")
        period, length = read_periods(columns, " and ".join(repr(column.name) for column in columns))
        index = replace(index, period=period, period_length=length)
        if (pair := index._first_duplicate()) is not None:
            labels = [*([] if entity is None else table.factors(entity, "entity")), *columns]
            remedy = "For a panel, give entity= too." if entity is None else "Drop or combine the duplicates."
            raise DataError(
                f"Rows {pair[0]} and {pair[1]} (counting from 0) are duplicates: both have "
                f"{listing(f'{column.name} = {column[pair[0]]}' for column in labels)}. "
                f"Each unit can have only one row in a period. {remedy}"
            )
        return index

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> "RowIndex":
        """Return the index of some of the rows, whose positions must be ascending."""
        if len(rows) == len(self):
            return self
        group, entity, period = (
            None if each is None else each[rows] for each in (self.group, self.entity, self.period)
        )
        clusters = tuple(by_first_appearance(codes[rows]) for codes in self.clusters)
        return replace(self, position=self.position[rows], clusters=clusters, group=group, entity=entity, period=period)

    def repeated(self, rows: Array) -> "RowIndex":
        """Return the index of stacked equations, where `rows` gives each one's row. Every row must have an equation."""
        entity, period = (None if each is None else each[rows] for each in (self.entity, self.period))
        clusters = tuple(codes[rows] for codes in self.clusters)
        return replace(self, position=self.position[rows], clusters=clusters, entity=entity, period=period)

    @property
    def time(self) -> Array:
        """Each row's period.

        Without `time=`, consecutive rows of the data are consecutive periods, so a row that is left out makes a gap.
        """
        return self.position if self.period is None else self.period

    @cached_property
    def order(self) -> Array | slice:
        """The indices that sort the rows by entity, and then by time."""
        keys = [each for each in (self.period, self.entity) if each is not None]
        return np.lexsort(keys) if keys else slice(None)

    @property
    def missing(self) -> dict[str, Array]:
        """A mask of the rows that lack each kind of label, keyed by the label's description."""
        labels = {"the entity": self.entity, "the time": self.period}
        labels |= zip(("the cluster label", "the second cluster label"), self.clusters, strict=False)
        return {name: codes < 0 for name, codes in labels.items() if codes is not None}

    @property
    def ties(self) -> list[Array]:
        """The codes that mark rows as dependent."""
        return [*self.clusters, *([] if self.entity is None else [self.entity])]

    @cached_property
    def unit(self) -> Array:
        """Each row's unit, which a split keeps whole.

        A unit is a set of rows that clusters and entities tie together, or else a group, or else a single row.
        """
        labels = _linked(self.ties) if self.ties else np.arange(len(self)) if self.group is None else self.group
        unit = np.empty(len(self), dtype=int)
        unit[self.order] = by_first_appearance(labels[self.order])
        return unit

    @property
    def is_one_series(self) -> bool:
        """Whether the rows are a single time series, as `time=` or else the data's own dates show."""
        if self.entity is not None:
            return False
        return self.period is not None or (self.timeline is not None and self.timeline.is_time_series)

    @cached_property
    def _keys(self) -> Array:
        """A number for each pair of an entity and a period, which is -1 if either is missing."""
        entity = 0 if self.entity is None else self.entity
        return np.where((self.time < 0) | (entity < 0), -1, entity * (self.time.max() + 1) + self.time)

    def _first_duplicate(self) -> Array | None:
        """Return the first two rows that have the same entity and period, or None."""
        rows = np.argsort(self._keys, kind="stable")
        repeats = np.flatnonzero((np.diff(self._keys[rows]) == 0) & (self._keys[rows[1:]] >= 0))
        return rows[repeats[0] : repeats[0] + 2] if repeats.size else None

    def source(self, lag: int) -> Array:
        """Return, for each row, the same entity's row `lag` periods earlier (later if negative), or else -1."""
        if lag and self.entity is not None and self.period is None:
            raise SpecificationError("Lags, leads and differences in a panel need time= as well as entity=.")
        if not lag:
            return np.arange(len(self))
        if lag not in self._sources:
            rows = np.argsort(self._keys, kind="stable")
            earlier = self.time - lag
            found = np.empty(len(self), dtype=int)
            found[rows] = rows[np.searchsorted(self._keys[rows], self._keys[rows] - lag).clip(max=len(self) - 1)]
            exists = (self._keys[found] == self._keys - lag) & (self._keys >= 0)
            self._sources[lag] = np.where(exists & (earlier >= 0) & (earlier <= self.time.max()), found, -1)
        return self._sources[lag]

    def shift(self, values: Array, lag: int) -> Array:
        """Return each row's value `lag` periods earlier, or NaN if there is none. Rows are along the last axis."""
        if lag == 0:
            return values
        source = self.source(lag)
        return np.where(source < 0, np.nan, values.take(source, axis=-1))

    def order_problem(self, shifted: bool, absorbed: Sequence[object] = ()) -> str | None:
        """Return a warning if the periods may not be what the user thinks, or else None.

        `shifted` says whether lags or leads are taken. `absorbed` holds the fixed effects, which may reveal a panel.
        """
        if self.period is not None:
            return self._spacing_problem(shifted)
        names = (each if isinstance(each, str) else getattr(each, "name", "") for each in absorbed)
        has_units = any(not SEASON.fullmatch(str(name).lower()) for name in names)
        units = "clusters" if self.clusters else "the absorbed units" if has_units else None
        return None if self.timeline is None else self.timeline.problem(units if shifted else None)

    def _spacing_problem(self, shifted: bool) -> str | None:
        """Return a warning if few rows are one period apart, or if gaps make a lag lose many rows."""
        placed = np.flatnonzero(self._keys >= 0)
        rows = placed[np.argsort(self._keys[placed])]
        steps = np.diff(self.time[rows])[slice(None) if self.entity is None else np.diff(self.entity[rows]) == 0]
        gaps = np.sum(steps > 1)
        units = len(rows) - len(steps)
        # A lag of one period should cost one row of each unit.
        costs_rows = shifted and gaps > max(_FAR_MORE_ROWS * units, _MANY_GAPS * len(rows))
        if not len(steps) or (np.mean(steps == 1) >= 0.25 and not costs_rows):
            return None
        return (
            f"The times make one period {self.period_length or 1} long, but only {np.mean(steps == 1):.0%} of the rows "
            "follow their unit's previous one that closely, and a lag loses the others. If a period is meant to be "
            "longer, give time= a column that counts the periods, such as the year."
        )


def by_first_appearance(codes: Array) -> Array:
    """Return the codes renumbered from 0, in the order in which they first appear."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[inverse])


def _linked(ties: list[Array]) -> Array:
    """Return labels that two rows share if a chain of equal codes joins them."""
    from scipy.sparse import coo_array, csgraph

    labels = ties[0]
    for codes in ties[1:]:
        first = labels.max() + 1
        size = labels.max() + codes.max() + 2
        links = coo_array((np.ones(len(codes)), (labels, first + codes)), (size, size))
        labels = csgraph.connected_components(links, directed=False)[1][labels]
    return labels
