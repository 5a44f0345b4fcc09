"""A model's whole sample and its splits, each built and checked when first needed."""

import copy
from dataclasses import replace

import numpy as np

from .._covariances.base import Covariance
from .._design.bases import OrthonormalBasis
from .._design.design import Design, SampleDesign
from .._design.shrinkage import RowShrinkage
from .._design.system import system_design
from .._errors import DataError, listing, warn
from .._types import Array
from .sample import Sample

NO_VALID_SPLIT = (
    "no split of these rows has independent sides: their clusters, with any entities, tie them all together. "
    "Use a method that does not split, such as s, k or clr."
)


class Samples:
    """The whole sample and each split's two sides, with a covariance bound to each.

    `masks` mark each split's testing rows, or count each row's testing observations. `whole` is the design's basis on
    all its rows, if that has been built already. `caution` is a warning that is given when a split is first used.
    """

    def __init__(
        self,
        design: Design,
        masks: list[Array],
        residuals: int,
        parameters: int,
        cov: Covariance,
        whole: SampleDesign | None = None,
        caution: str | None = None,
        why_no_split: str = NO_VALID_SPLIT,
    ) -> None:
        self.design = design
        self.masks = masks
        self.cov = cov
        self.why_no_split = why_no_split
        self._parameters = parameters
        self._whole_design = whole_design(design, residuals) if whole is None else whole
        self.whole = self._bind(self._whole_design, small_sample=False)
        self._small_sample = False
        self._halves: dict[int, tuple[Sample, Sample]] = {}
        # These three do not depend on the covariance, so the copies that have another one share them.
        self._half_designs: dict[int, tuple[SampleDesign, SampleDesign]] = {}
        self._unsaid = [caution] if caution else []
        self.notes: list[str] = []

    def with_covariance(self, cov: Covariance, small_sample: bool = False) -> "Samples":
        changed = copy.copy(self)
        changed.cov = cov._for_small_sample() if small_sample else cov
        changed._small_sample = small_sample
        changed.whole = changed._bind(self._whole_design, small_sample)
        changed._halves = {}
        return changed

    def with_shrinkage(self, shrinkage: RowShrinkage | None) -> "Samples":
        """Return the samples with another correction for leverage, or with none."""
        whole = replace(self._whole_design, shrinkage=shrinkage)
        caution = next(iter(self._unsaid), None)
        return Samples(
            self.design, self.masks, whole.residuals, self._parameters, self.cov, whole, caution, self.why_no_split
        )

    def with_whole(self, sample: Sample) -> "Samples":
        """Return a copy in which `sample` takes the place of the whole sample."""
        changed = copy.copy(self)
        changed.whole = sample
        return changed

    def with_instruments(self, basis: OrthonormalBasis, small_sample: bool) -> "Samples":
        """Return the whole sample alone, with another basis in place of its instruments."""
        changed = copy.copy(self)
        changed.masks = []
        changed._whole_design = replace(self._whole_design, instruments=basis, selection=None)
        return changed.with_covariance(self.cov, small_sample)

    def halves(self, split: int) -> tuple[Sample, Sample]:
        """Return a split's testing sample and weighting sample."""
        if split not in self._halves:
            testing, weighting = self._designs_of(split)
            self._halves[split] = self._bind(testing, self._small_sample), self._bind(weighting, self._small_sample)
        return self._halves[split]

    def _bind(self, design: SampleDesign, small_sample: bool) -> Sample:
        sample = Sample(self.cov._bind(design, small_sample))
        # One equation's instruments may be endogenous in another, so they must not be regressed out of its residual. A
        # system whose equations have their own instruments therefore uses structural residuals.
        return sample if design.selection is None else sample.with_residuals(reduced_form=False)

    def _designs_of(self, split: int) -> tuple[SampleDesign, SampleDesign]:
        if split not in self._half_designs:
            if self._unsaid:
                warn(self._unsaid.pop())
            mask = self.masks[split]
            rest = ~mask if mask.dtype == bool else self.design.weights - mask
            self._half_designs[split] = (
                self._half_design(mask, "testing subsample"),
                self._half_design(rest, "weighting subsample"),
            )
        return self._half_designs[split]

    def _half_design(self, mask: Array, label: str) -> SampleDesign:
        """Build and check the design of one side of a split, and warn of any instruments that it loses."""
        whole = self._whole_design
        design = self.design if mask.dtype == bool else replace(self.design, weights=mask)
        rows = np.flatnonzero(mask)
        check_size(design.observations(rows), "rows", whole.moments, 0, label)
        half = system_design(design, rows, whole.residuals, corrected=whole.shrinkage is not None)
        check_size(half.observations, "rows", half.moments, half.partialled, label)
        if half.moments < self._parameters:
            raise DataError(
                f"Only {half.instruments.size} instruments vary independently in the {label}: too few moments "
                f"for {self._parameters} parameters. If the rows are sorted, use split=Split.random()."
            )
        lost = np.flatnonzero(whole.formed.independent & ~half.independent)
        names = [self.design.names[j] for j in lost if j >= self.design.controls]
        # Repeated splits would say much the same thing many times.
        if names and not any(label in note for note in self.notes):
            self.notes.append(f"Dropped instruments that are redundant within the {label}: {listing(names)}.")
            warn(self.notes[-1])
        return half


def whole_design(design: Design, residuals: int = 1) -> SampleDesign:
    """Return the design's bases on all its rows, which must be enough for its moments."""
    built = system_design(design, np.arange(design.n), residuals, corrected=None)
    check_size(built.observations, "rows", built.moments, built.partialled, "sample")
    return built


def check_size(count: int, unit: str, moments: int, controls: int, label: str) -> None:
    """Raise `DataError` unless the sample's `count` exceeds the number of its moments and controls."""
    # With no more rows than moments the covariance is singular, or fits the mean exactly.
    if count <= moments + controls:
        beside = f" and {controls} controls" if controls else ""
        raise too_small(label, f"{count} {unit} for {moments} moments{beside}", moments + controls + 1, unit)


def too_small(label: str, held: str, needed: int, unit: str, advice: str = "") -> DataError:
    """Return the error for a sample that has only what `held` describes, and needs `needed` of the `unit`."""
    split = ", a more even split, or a method that does not split (s, k, clr)" if "sub" in label else ""
    return DataError(
        f"The {label} is too small: it has {held}, and needs at least {needed}. "
        f"Use more {unit} or fewer moments{split}. {advice}".rstrip()
    )
