"""A model's whole sample and its splits, each built and checked when first needed."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._covariances.base import Covariance
from .._design.design import Design, SampleDesign
from .._design.system import system_design
from .._errors import DataError, listing, warn
from .._types import Array
from .sample import Sample

NO_VALID_SPLIT = (
    "no split of these rows has independent sides: their clusters, with any entities, tie them all together. "
    "Use a method that does not split, such as s, k or clr."
)


class SplitDesigns:
    """The designs of the whole sample and of each split's sides, which every covariance shares.

    `masks` mark each split's testing rows, or count each row's testing observations. `before_split` runs once,
    before the first is used.
    """

    def __init__(
        self,
        design: Design,
        masks: list[Array],
        residuals: int,
        parameters: int,
        before_split: Callable[[], None] | None = None,
    ) -> None:
        self.design, self.masks, self.residuals = design, masks, residuals
        self._parameters, self._before_split = parameters, before_split
        self._halves: dict[int, tuple[SampleDesign, SampleDesign]] = {}
        self.notes: list[str] = []

    @cached_property
    def whole(self) -> SampleDesign:
        return self._build(self.design, np.arange(self.design.n), "sample", None)

    def halves(self, split: int) -> tuple[SampleDesign, SampleDesign]:
        if split not in self._halves:
            if self._before_split is not None:
                self._before_split()
                self._before_split = None
            mask = self.masks[split]
            rest = ~mask if mask.dtype == bool else self.design.weights - mask
            self._halves[split] = (
                self._build_half(mask, "testing subsample"),
                self._build_half(rest, "weighting subsample"),
            )
        return self._halves[split]

    def _build_half(self, mask: Array, label: str) -> SampleDesign:
        design, rows = self.design if mask.dtype == bool else replace(self.design, weights=mask), np.flatnonzero(mask)
        check_size(design.observations(rows), "rows", self.whole.moments, 0, label)
        half = self._build(design, rows, label, self.whole.shrinkage is not None)
        if half.moments < self._parameters:
            raise DataError(
                f"Only {half.instruments.size} instruments vary independently in the {label}: too few moments "
                f"for {self._parameters} parameters. If the rows are sorted, use split=Split.random()."
            )
        lost = np.flatnonzero(self.whole.independent & ~half.independent)
        names = [self.design.names[j] for j in lost if j >= self.design.controls]
        # Repeated splits would say much the same thing many times.
        if names and not any(label in note for note in self.notes):
            self.notes.append(f"Dropped instruments that are redundant within the {label}: {listing(names)}.")
            warn(self.notes[-1])
        return half

    def _build(self, design: Design, rows: Array, label: str, corrected: bool | None) -> SampleDesign:
        built = system_design(design, rows, self.residuals, corrected)
        check_size(built.observations, "rows", built.moments, built.partialled, label)
        return built


class Samples:
    """Those designs with a covariance bound to each."""

    def __init__(self, designs: SplitDesigns, cov: Covariance, small_sample: bool = False) -> None:
        self.designs, self.small_sample = designs, small_sample
        self.cov = cov._for_small_sample() if small_sample else cov
        self._halves: dict[int, tuple[Sample, Sample]] = {}

    @cached_property
    def whole(self) -> Sample:
        return self._bind(self.designs.whole)

    def halves(self, split: int) -> tuple[Sample, Sample]:
        """A split's testing sample and weighting sample."""
        if split not in self._halves:
            testing, weighting = self.designs.halves(split)
            self._halves[split] = self._bind(testing), self._bind(weighting)
        return self._halves[split]

    def with_whole(self, sample: Sample) -> "Samples":
        changed = copy.copy(self)
        changed.whole = sample
        return changed

    def _bind(self, design: SampleDesign) -> Sample:
        covariance = self.cov._bind(design, self.small_sample)
        # One residual's instruments may be endogenous in another's equation, and so must not be taken out of it.
        return Sample(covariance) if design.selection is None else Sample(covariance).with_residuals(reduced_form=False)


def check_size(count: int, unit: str, moments: int, controls: int, label: str) -> None:
    # With no more rows than moments the covariance is singular, or fits the mean exactly.
    if count <= moments + controls:
        beside = f" and {controls} controls" if controls else ""
        raise too_small(label, f"{count} {unit} for {moments} moments{beside}", moments + controls + 1, unit)


def too_small(label: str, held: str, needed: int, unit: str, advice: str = "") -> DataError:
    split = ", a more even split, or a method that does not split (s, k, clr)" if "sub" in label else ""
    return DataError(
        f"The {label} is too small: it has {held}, and needs at least {needed}. "
        f"Use more {unit} or fewer moments{split}. {advice}".rstrip()
    )
