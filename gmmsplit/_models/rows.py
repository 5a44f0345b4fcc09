"""Which rows a model uses, and how they are clustered and split."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._data.table import Table, is_sorted
from .._data.timeline import ADVICE, Timeline
from .._declaration.covariances import HAC, Cluster, as_covariance, with_lags_chosen
from .._declaration.splits import Split, testing_masks
from .._design.design import Design
from .._errors import DataError, SpecificationError, listing, warn
from .._reports.base import Provenance
from .._summaries.samples import Samples
from .._types import Array


class Rows:
    """`missing` maps a description of each input to where it is missing, over all the table's rows."""

    def __init__(
        self,
        table: Table,
        missing: dict[str, Array],
        sample: Any,
        cov: Any,
        *,
        lagged: bool,
        wanted: Array | bool = True,
    ) -> None:
        self._table = table
        cov = as_covariance(cov)
        self.dependent = lagged or isinstance(cov, HAC)
        timeline = Timeline(table)
        self.is_time_series = self.dependent or timeline.is_time_series
        problem = timeline.problem() if self.dependent else None
        if lagged and isinstance(cov, Cluster) and not timeline.found:
            problem = f"Lags and leads run across clusters. {ADVICE} In a panel, build lags within each unit."
        self._notes = [problem] if problem else []
        if problem:
            warn(problem)
        wanted = np.ones(table.length, dtype=bool) & wanted
        if sample is not None:
            wanted &= table.mask(sample, "sample")
        clusters = table.codes(cov.column, "Cluster") if isinstance(cov, Cluster) else None
        if clusters is not None:
            missing = {**missing, "the cluster label": clusters < 0}
        self.used = np.flatnonzero(wanted & ~np.logical_or.reduce([~wanted, *missing.values()]))
        if not self.used.size:
            worst = max(missing, key=lambda name: int(missing[name][wanted].sum()), default=None)
            cause = f"every row has a missing value, most often in {worst}" if wanted.any() else "sample= selects none"
            raise DataError(f"No rows are left: {cause}.")
        self.excluded, self.dropped = int((~wanted).sum()), int(wanted.sum()) - len(self.used)
        self.cov = with_lags_chosen(cov, len(self.used))
        self._automatic = " (automatic)" if self.cov is not cov else ""
        self.cluster = None if clusters is None else _by_first_appearance(clusters[self.used])

    def splitting(self, split: Any, variables: dict[str, Array], *, ordered_by_default: bool) -> "Splitting":
        """`variables` are the model's own, on the rows used: an ordered split must not follow any of them."""
        explicit, count = split is not None, len(self.used)
        if split is None:
            split = Split.ordered() if ordered_by_default and self.cluster is None else Split.random()
        if isinstance(split, str):
            raise SpecificationError(
                f"split takes Split.ordered(), Split.random(), Split.repeated(n) or a mask, not {split!r}."
            )
        caution = None
        if not isinstance(split, Split):
            masks = [self._table.mask(split, "split")[self.used]]
            if self.cluster is not None and np.intersect1d(self.cluster[masks[0]], self.cluster[~masks[0]]).size:
                raise SpecificationError(
                    "The split mask divides a cluster, so its two sides would be dependent. Keep clusters whole."
                )
        else:
            masks = testing_masks(split, np.arange(count) if self.cluster is None else self.cluster)
            caution = self._caution(split, variables, explicit)
        testing = int(masks[0].sum())
        sizes = f"; {testing:,} testing and {count - testing:,} weighting rows" if len(masks) == 1 else ""
        return Splitting(masks, f"{split if isinstance(split, Split) else 'from a mask'}{sizes}", explicit, caution)

    def _caution(self, split: Split, variables: dict[str, Array], explicit: bool) -> str | None:
        if split.kind != "ordered" and self.dependent and self.cluster is None:
            problem = (
                "With HAC, lags or leads the rows are dependent, so a random split is not valid. Use Split.ordered()."
            )
            if split.kind == "repeated":
                raise SpecificationError(problem)
            return problem
        names = [name for name, values in variables.items() if is_sorted(values)]
        # A trend in a time series is sorted by nature, and there is no other way to split one.
        if split.kind == "ordered" and names and (explicit or not self.is_time_series):
            return (
                f"The rows are sorted by {listing(names)}, so an ordered split gives two unlike samples and the "
                "split-sample tests may mislead. For independent rows, use split=Split.random()."
            )
        return None

    def provenance(self, split: str | None, moments: int, notes: list[str]) -> Provenance:
        clusters = "" if self.cluster is None else f" ({self.cluster.max() + 1:,} clusters)"
        covariance = f"{self.cov}{self._automatic}{clusters}"
        return Provenance(
            covariance, split, len(self.used), self.dropped, self.excluded, moments, (*self._notes, *notes)
        )


@dataclass(frozen=True)
class Splitting:
    masks: list[Array]
    description: str
    explicit: bool
    """A split that the user asked for is checked at once; a default one, only if a method uses it."""
    caution: str | None

    def samples(self, design: Design, rows: Rows, residuals: int, parameters: int) -> Samples:
        return Samples(
            design, rows.cov, self.masks, residuals, parameters, partial(warn, self.caution) if self.caution else None
        )


def _by_first_appearance(codes: Array) -> Array:
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[inverse])
