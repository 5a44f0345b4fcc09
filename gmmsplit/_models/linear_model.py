"""What `IV` and `DynamicPanel` share: one linear equation, whose controls are partialled out."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from .._declaration.space import Space
from .._design.bases import dense
from .._design.design import Design, SampleDesign
from .._errors import listing, warn
from .._moments.residuals import LinearResiduals
from .._notes import detail
from .._sources.moment_source import MomentSource
from .._types import Array
from .row_model import RowModel


class LinearModel(RowModel):
    _space: Space

    def _linear_source(self, columns: Array, design: Design, whole: SampleDesign | None = None) -> MomentSource:
        samples = self._splitting.samples(design, self._rows, 1, len(self._space), whole)
        return MomentSource(LinearResiduals(columns[:, :, None]), self._space, samples)

    def _without_leverage_correction(self) -> Self:
        """Return the model with the covariance as other programs compute it, or itself if that is what it has."""
        whole, source = self._partialled.whole.design, self._partialled
        if whole.shrinkage is None:
            return self
        other = copy.copy(self)
        other._full = other._partialled = other._source = source.with_samples(source.samples.with_shrinkage(None))
        return other

    def _take_from_fit(self, estimator: str, notes: list[str]) -> None:
        self._ESTIMATORS = tuple(sorted(self._ESTIMATORS, key=lambda each: each.name != estimator))
        self._notes += notes
        self._arguments |= {"estimator": estimator, "notes": notes}

    def _describe(self, design: Design, whole: SampleDesign, are_expected: Collection[str]) -> list[str]:
        """Return notes on the redundant columns, but for the controls that `are_expected` to be so at times."""
        redundant = [(j, name) for j, name in enumerate(design.names) if not whole.independent[j]]
        instruments = [name for j, name in redundant if j >= design.controls]
        controls = [name for j, name in redundant if j < design.controls and name not in are_expected]
        remarks = []
        if instruments:
            remarks.append(
                f"Dropped redundant instruments, collinear with others or with the controls: {listing(instruments)}."
            )
            warn(remarks[0])
        if controls:
            remarks.append(detail(f"Dropped redundant controls: {listing(controls)}."))
        return remarks

    @cached_property
    def _control_names(self) -> tuple[str, ...]:
        design, independent = self._partialled.samples.design, self._partialled.whole.design.independent
        return tuple(
            name for name, is_kept in zip(design.names[: design.controls], independent, strict=False) if is_kept
        )

    def _with_free(self, names: tuple[str, ...]) -> Self:
        """Each of these controls becomes a regressor that is its own instrument."""
        design, residuals = self._partialled.samples.design, self._partialled.residuals
        assert isinstance(residuals, LinearResiduals)
        kept = [design.names.index(name) for name in self._control_names if name not in names]
        moved = [design.names.index(name) for name in names]
        order = [*kept, *moved, *range(design.controls, len(design.names))]
        regressors = dense(design.columns[:, moved])[slice(None) if design.cell is None else design.cell]
        other = copy.copy(self)
        other._space, other._notes = Space.declared([*self._space.names, *names]), list(self._notes)
        other._full = other._partialled = other._linear_source(
            np.concatenate([residuals.columns[:, :, 0], regressors.T[None]], axis=1),
            replace(
                design,
                columns=design.columns[:, order],
                names=tuple(design.names[j] for j in order),
                controls=len(kept),
            ),
        )
        other._finish()
        return other
