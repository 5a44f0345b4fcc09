"""When each row was observed, and which rows belong together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Column
from .table import Table
from .timeline import SEASON, Timeline


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The times and units of some of a table's rows. Lags, covariances and splits all read them here."""

    position: Array
    """Each row's place in the user's data, counting from 0."""
    cluster: Array | None = None
    """Numbered from 0 in order of first appearance, with -1 for a missing label."""
    timeline: Timeline | None = None
    group: Array | None = None
    """Labels of independent rows that are nonetheless best kept together, such as a small fixed effect's."""

    @classmethod
    def of(cls, table: Table, clusters: Column | None = None) -> "RowIndex":
        codes = None if clusters is None else table.codes(clusters, "Cluster")
        return cls(np.arange(table.length), codes, Timeline(table))

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> "RowIndex":
        """`rows` are ascending."""
        if len(rows) == len(self):
            return self
        cluster = None if self.cluster is None else by_first_appearance(self.cluster[rows])
        return replace(
            self, position=self.position[rows], cluster=cluster, group=None if self.group is None else self.group[rows]
        )

    @property
    def time(self) -> Array:
        """Consecutive rows of the data are consecutive periods, so a row that is left out leaves a gap."""
        return self.position

    @property
    def missing(self) -> dict[str, Array]:
        """The rows that cannot be placed, by what they lack."""
        return {} if self.cluster is None else {"the cluster label": self.cluster < 0}

    @property
    def unit(self) -> Array:
        """What a split keeps whole: each row's cluster, or else its group, or else the row itself."""
        if self.cluster is not None:
            return self.cluster
        return np.arange(len(self)) if self.group is None else by_first_appearance(self.group)

    @property
    def has_rising_dates(self) -> bool:
        return self.timeline is not None and self.timeline.is_time_series

    def shift(self, values: Array, lag: int) -> Array:
        """Each row's value `lag` periods earlier (later if negative), or NaN. Rows are along the last axis."""
        if lag == 0:
            return values
        result = np.full(values.shape, np.nan)
        if lag > 0:
            result[..., lag:] = values[..., :-lag]
        else:
            result[..., :lag] = values[..., -lag:]
        return result

    def order_problem(self, shifted: bool, absorbed: Sequence[object] = ()) -> str | None:
        """Why consecutive rows may not be consecutive periods. `shifted` says whether lags or leads are taken."""
        names = (each if isinstance(each, str) else getattr(each, "name", "") for each in absorbed)
        has_units = any(not SEASON.fullmatch(str(name).lower()) for name in names)
        units = "clusters" if self.cluster is not None else "the absorbed units" if has_units else None
        return None if self.timeline is None else self.timeline.problem(units if shifted else None)


def by_first_appearance(codes: Array) -> Array:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[inverse])
