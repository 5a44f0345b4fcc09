"""A model's whole sample and its splits, each built and checked when first needed."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._declaration.covariances import Covariance
from .._design.design import Design
from .._errors import DataError, listing, warn
from .._types import Array
from .sample import Sample


class Samples:
    """`masks` mark each split's testing rows. `before_split` runs once, before the first is used."""

    def __init__(
        self,
        design: Design,
        cov: Covariance,
        masks: list[Array],
        residuals: int,
        parameters: int,
        before_split: Callable[[], None] | None = None,
    ) -> None:
        self.design, self.cov, self.masks = design, cov, masks
        self._residuals, self._parameters, self._before_split = residuals, parameters, before_split
        self._halves: dict[int, tuple[Sample, Sample]] = {}
        self.notes: list[str] = []

    @cached_property
    def whole(self) -> Sample:
        return self._build(np.arange(self.design.n), "sample")

    def structural(self) -> "Samples":
        """The samples with the whole one's covariance from structural residuals, as estimation needs."""
        changed = copy.copy(self)
        changed.whole = self.whole.with_residuals(reduced_form=False)
        return changed

    def halves(self, split: int) -> tuple[Sample, Sample]:
        """A split's testing sample and weighting sample."""
        if split not in self._halves:
            if self._before_split is not None:
                self._before_split()
                self._before_split = None
            mask = self.masks[split]
            testing = self._build_half(np.flatnonzero(mask), "testing subsample")
            self._halves[split] = testing, self._build_half(np.flatnonzero(~mask), "weighting subsample")
        return self._halves[split]

    def _build_half(self, rows: Array, label: str) -> Sample:
        check_size(len(rows), "rows", self._residuals * self.whole.instruments.size, 0, label)
        sample = self._build(rows, label)
        if sample.instruments.size * self._residuals < self._parameters:
            raise DataError(
                f"Only {sample.instruments.size} instruments vary independently in the {label}: too few moments "
                f"for {self._parameters} parameters. If the rows are sorted, use split=Split.random()."
            )
        lost = np.flatnonzero(self.whole.bases.independent & ~sample.bases.independent)
        names = [self.design.names[j] for j in lost if j >= self.design.controls]
        # Repeated splits would say much the same thing many times.
        if names and not any(label in note for note in self.notes):
            self.notes.append(f"Dropped instruments that are redundant within the {label}: {listing(names)}.")
            warn(self.notes[-1])
        return sample

    def _build(self, rows: Array, label: str) -> Sample:
        sample = Sample(self.design, rows, self.cov)
        moments = self._residuals * sample.instruments.size
        check_size(sample.n, "rows", moments, sample.partialled, label)
        if sample.clusters is not None:
            check_size(sample.clusters, "clusters", moments, 0, label)
        return sample


def check_size(count: int, unit: str, moments: int, controls: int, label: str) -> None:
    # With no more units than moments the covariance is singular, or fits the mean exactly.
    if count <= moments + controls:
        split = ", a more even split, or a method that does not split (s, k, clr)" if "sub" in label else ""
        beside = f" and {controls} controls" if controls else ""
        raise DataError(
            f"The {label} is too small: it has {count} {unit} for {moments} moments{beside}, and needs at "
            f"least {moments + controls + 1}. Use more {unit} or fewer moments{split}."
        )
