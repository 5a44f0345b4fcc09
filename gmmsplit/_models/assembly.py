"""From residuals and a design to sources, with the controls partialled out or the indices fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._build.rows import Rows, Splitting
from .._declaration.space import Space
from .._design.design import Design
from .._moments.residuals import LinearResiduals, Residuals, Restricted
from .._sources.moment_source import MomentSource
from .._types import Array

if TYPE_CHECKING:  # these import SymPy, which waits until a model is declared
    from .._strong.coefficient_source import WithCoefficients
    from .._strong.controls import Controls
    from .._strong.indexed_source import IndexedSource


@dataclass(frozen=True)
class Regressors:
    """Some of one residual's controls. `columns` are rows x names, or a stack of those over replications."""

    residual: int
    names: tuple[str, ...]
    columns: Array
    effects: Sequence[Array] = ()


def regressors_of(controls: "Controls") -> list[Regressors]:
    pairs = zip(controls.indices, controls.own, strict=True)
    return [Regressors(own, index.terms, index.columns, list(index.effects)) for index, own in pairs]


@dataclass(frozen=True)
class Assembly:
    """`strong` are positions in the space, and `kept` those of the residuals that are not redundant."""

    space: Space
    strong: list[int]
    rows: Rows
    splitting: Splitting
    kept: list[int]

    def with_controls(self, design: Design, controls: list[Regressors]) -> Design:
        """The instruments that the controls span are then redundant, and drop out."""
        if not controls:
            return design
        parts = [*(each.columns for each in controls), design.columns]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        columns = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)
        names, effects = (
            [name for each in controls for name in each.names],
            [e for each in controls for e in each.effects],
        )
        changed = replace(
            design,
            columns=columns,
            names=(*names, *design.names),
            controls=len(names),
            effects=np.array(effects) if effects else None,
        )
        if len(self.kept) == 1:
            return replace(changed, uses=None, controls_have_moments=not effects)
        owns = np.equal.outer(self.kept, [each.residual for each in controls])
        uses = np.ones((len(self.kept), len(design.names)), dtype=bool) if design.uses is None else design.uses
        uses = np.hstack([np.repeat(owns, [len(each.names) for each in controls], axis=1), uses])
        return replace(changed, uses=uses, absorbs=np.repeat(owns, [len(each.effects) for each in controls], axis=1))

    def partialled(
        self, residuals: Residuals, design: Design, parameters: list[int], jumps: tuple[str, ...]
    ) -> MomentSource:
        """`parameters` are the positions of those whose regressors are among the design's controls."""
        free = self.space.others(parameters)
        if parameters or len(self.kept) < residuals.count:
            residuals = Restricted(residuals, len(self.space), free, self.kept)
        if residuals.linear:
            residuals = LinearResiduals.of(residuals, len(free))
        samples = self.splitting.samples(design, self.rows, residuals.count, len(free))
        strong = [place for place, j in enumerate(free) if j in self.strong]
        return MomentSource(residuals, self.space.select(free), samples, jumps, strong)

    def indexed(self, controls: "Controls", design: Design, jumps: tuple[str, ...]) -> "IndexedSource":
        from .._strong.indexed_source import IndexedSource

        # Its residuals are only those that are kept.
        own = replace(self, kept=list(range(len(self.kept)))).with_controls(design, regressors_of(controls))
        samples = self.splitting.samples(own, self.rows, len(self.kept), len(controls.function.space))
        return IndexedSource(controls.fit, samples, jumps)

    def with_coefficients(self, controls: "Controls", design: Design) -> tuple[MomentSource, "WithCoefficients"]:
        """The indices' coefficients become parameters. Their terms lead the design's columns, and are written out."""
        from .._strong.coefficient_source import CoefficientSource, WithCoefficients

        indices, first = (
            [each.written_out for each in controls.indices],
            sum(len(each.terms) for each in controls.indices),
        )
        residuals, uses = WithCoefficients(controls.fit, indices), design.uses
        if uses is not None:
            uses = np.hstack(
                [np.repeat(controls.function.holds.T, [len(each.terms) for each in indices], 1), uses[:, first:]]
            )
        design = replace(
            design,
            columns=np.hstack([*(each.columns for each in indices), design.columns[:, first:]]),
            names=(*(term for each in indices for term in each.terms), *design.names[first:]),
            uses=uses,
        )
        samples = self.splitting.samples(design, self.rows, residuals.count, len(residuals.space))
        if self.space.bounded:
            return CoefficientSource(residuals, samples), residuals
        return MomentSource(LinearResiduals.of(residuals, len(residuals.space)), residuals.space, samples), residuals
