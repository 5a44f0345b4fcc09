"""Which rows a model uses, and how they are split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._covariances.base import Covariance
from .._data.row_index import RowIndex
from .._data.table import Table, is_sorted
from .._declaration.splits import Split, testing_counts, testing_masks
from .._design.design import Design, SampleDesign
from .._errors import DataError, SpecificationError, listing, warn
from .._notes import detail
from .._reports import notes
from .._reports.base import Provenance
from .._sources.samples import NO_VALID_SPLIT, Samples
from .._types import Array
from .iv_data import Variables
from .weights import RowWeights


class Rows:
    """The rows that a model uses, and counts of those that it leaves out.

    `everything` indexes all the table's rows, and `missing` says where each input is missing among them. `shifted` says
    whether the model has lags or leads, and `counted` whether it has frequency weights.
    """

    def __init__(
        self,
        table: Table,
        everything: RowIndex,
        missing: dict[str, Array],
        sample: ArrayLike | None,
        cov: Covariance,
        *,
        shifted: bool,
        wanted: Array | bool = True,
        absorbed: Sequence[object] = (),
        counted: bool = False,
    ) -> None:
        self._table = table
        self.everything = everything
        self._shifted = shifted
        dependent = shifted or cov._serial
        cov._check_rows(everything, counted)
        self.is_time_series = cov._serial or everything.is_one_series or (shifted and everything.entity is None)
        problem = everything.order_problem(shifted, absorbed) if dependent else None
        self._notes = [problem] if problem else []
        if problem:
            warn(problem)
        elif dependent and everything.period_length:
            self._notes.append(detail(f"By the times in the data, one period is {everything.period_length}."))
        wanted = np.ones(table.length, dtype=bool) & wanted
        if sample is not None:
            wanted &= table.mask(sample, "sample")
        missing = {**missing, **everything.missing}
        self.used = np.flatnonzero(wanted & ~np.logical_or.reduce([~wanted, *missing.values()]))
        if not self.used.size:
            worst = max(missing, key=lambda name: int(missing[name][wanted].sum()), default=None)
            cause = f"every row has a missing value, most often in {worst}" if wanted.any() else "sample= selects none"
            raise DataError(f"No rows are left: {cause}.")
        self.excluded = int((~wanted).sum())
        self.dropped = int(wanted.sum()) - len(self.used)
        self.index = everything.take(self.used)
        self.declared_cov = cov
        self.cov = cov._for_rows(self.index)
        self.singletons = 0
        self._separated = 0

    def drop_missing(self, missing: Array, what: str) -> None:
        """Drop the rows that lack `what`. `missing` is a mask over the rows in use."""
        if missing.all():
            raise DataError(f"No rows are left: every row has a missing value in {what}.")
        self.dropped += int(missing.sum())
        self._keep(np.flatnonzero(~missing))

    def drop_singletons(self, kept: Array) -> None:
        """Keep only the rows in use at the positions `kept`, and count the others as singletons."""
        self.singletons += len(self.used) - len(kept)
        self._keep(kept)

    def drop_separated(self, separated: Array, terms: list[str]) -> None:
        """Drop the rows that these `terms` of an index fit only as their coefficients go to infinity, and warn."""
        self._separated += int(separated.sum())
        self._notes.append(notes.separated(int(separated.sum()), terms, None))
        warn(self._notes[-1])
        self._keep(np.flatnonzero(~separated))

    def _keep(self, kept: Array) -> None:
        self.used = self.used[kept]
        self.index = self.index.take(kept)
        self.cov = self.declared_cov._for_rows(self.index)

    def splitting(
        self,
        split: Split | ArrayLike | None,
        variables: dict[str, Array],
        *,
        ordered_by_default: bool,
        groups: Array | None = None,
        counts: Array | None = None,
    ) -> "Splitting":
        """Return the split that the user asked for, or else the default one for these rows.

        `variables` are the model's variables on the rows in use. An ordered split can mislead if the rows are sorted by
        one of them. A random split of independent rows keeps `groups` whole, unless there are frequency weights, which
        `counts` gives.
        """
        explicit = split is not None
        divides_rows = not self.index.ties and not self.cov._serial
        if split is None:
            in_order = self.cov._serial or (ordered_by_default and not self.index.ties)
            split = Split.ordered() if in_order else Split.random()
        if isinstance(split, str):
            raise SpecificationError(
                f"split takes Split.ordered(), Split.random(), Split.repeated(n) or a mask, not {split!r}."
            )
        caution = None
        whole = ""
        if not isinstance(split, Split):
            masks = [self._table.mask(split, "split")[self.used]]
            if problem := self.cov._split_problem(masks[0], self.index):
                raise SpecificationError(problem)
        else:
            if groups is not None and not split._is_ordered and not self.index.ties and counts is None:
                self.index = replace(self.index, group=groups)
                whole = ", small groups kept whole"
            units = self.cov._split_units(self.index)
            if len(self.index.ties) > 1 and not units.any():
                if explicit:
                    raise SpecificationError(f"split= cannot be used here, because {NO_VALID_SPLIT}")
                return Splitting([], "none has independent sides", False, None)
            masks = (
                testing_counts(split, counts) if divides_rows and counts is not None else testing_masks(split, units)
            )
            caution = self._caution(split, variables, explicit)
        each = np.ones(len(self.used)) if counts is None else counts
        testing = int((each * masks[0] if masks[0].dtype == bool else masks[0]).sum())
        count = int(each.sum())
        sizes = f"; {testing:,} testing and {count - testing:,} weighting rows" if len(masks) == 1 else ""
        return Splitting(
            masks, f"{split if isinstance(split, Split) else 'from a mask'}{whole}{sizes}", explicit, caution
        )

    def _caution(self, split: Split, variables: dict[str, Array], explicit: bool) -> str | None:
        """Return a warning if this kind of split does not suit the rows. A repeated split is refused instead."""
        if not split._is_ordered and (problem := self.cov._random_split_problem(self.index, self._shifted)):
            if split._is_repeated:
                raise SpecificationError(problem)
            return problem
        names = [name for name, values in variables.items() if is_sorted(values[self.index.order])]
        # A trend in a time series is sorted by nature, and there is no other way to split one.
        if split._is_ordered and names and (explicit or not self.is_time_series):
            return (
                f"The rows are sorted by {listing(names)}, so an ordered split gives two unlike samples and the "
                "split-sample tests may mislead. For independent rows, use split=Split.random()."
            )
        return None

    def provenance(self, covariance: str, split: str | None, moments: int, remarks: list[str]) -> Provenance:
        counts = len(self.used), self.dropped, self.excluded
        return Provenance(
            covariance, split, *counts, moments, (*self._notes, *remarks), self.singletons, self._separated
        )


def select_rows(
    table: Table,
    everything: RowIndex,
    missing: dict[str, Array],
    sample: ArrayLike | None,
    cov: Covariance,
    *,
    shifted: bool,
    weights: RowWeights,
    formulas: Sequence[Variables],
    formulas_are: str = "the formula",
    absorbed: Sequence[object] = (),
) -> Rows:
    """Return the rows of the sample that have a weight, every input, and a category in each term of the `formulas`."""
    rows = Rows(
        table,
        everything,
        missing,
        sample,
        cov,
        shifted=shifted,
        wanted=weights.wanted,
        absorbed=absorbed,
        counted=weights.counted,
    )
    for variables in formulas:
        rows.drop_missing(variables.lack_a_category(rows.used), f"a category of {formulas_are}")
    return rows


@dataclass(frozen=True)
class Splitting:
    """The splits of a model's rows. Each of the `masks` marks the testing sample of one split."""

    masks: list[Array]
    description: str
    explicit: bool
    """Whether the user asked for the split. If so it is checked at once, and otherwise only when a method uses it."""
    caution: str | None
    why_none: str = NO_VALID_SPLIT
    """The reason that there is no split, if there are no masks."""

    def samples(
        self, design: Design, rows: Rows, residuals: int, parameters: int, whole: SampleDesign | None = None
    ) -> Samples:
        if design.homoskedastic != rows.cov._kronecker:
            design = replace(design, homoskedastic=rows.cov._kronecker)
        return Samples(design, self.masks, residuals, parameters, rows.cov, whole, self.caution, self.why_none)
