"""A system in which each residual has controls of its own, which are partialled out of it and of its instruments."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .._numerics.linalg import independent_columns, triangular_factor
from .._types import Array
from .bases import DenseBasis
from .design import Design, SampleDesign, sample_design
from .shrinkage import RowShrinkage


@dataclass(frozen=True, eq=False)
class SystemDesign(SampleDesign):
    """The design of a system in one sample, with one of the `parts` for each equation.

    `instruments` span those of all the equations. Degrees of freedom count the controls of the equation that has most.
    """

    parts: tuple[SampleDesign, ...] = ()

    @property
    def equations(self) -> tuple[SampleDesign, ...]:
        return self.parts

    @cached_property
    def leverage_share(self) -> Array:
        return np.asarray(np.max([part.leverage_share for part in self.parts], axis=0))

    @property
    def residual_of_moment(self) -> Array:
        return np.repeat(np.arange(self.residuals), [part.instruments.size for part in self.parts])

    def partial_out(self, h: Array) -> Array:
        """Partial out each equation's own controls. With m equations, series j belongs to equation j mod m."""
        by_residual = h.reshape(len(h), -1, self.residuals, self.n)
        left = [part.partial_out(by_residual[:, :, r]) for r, part in enumerate(self.parts)]
        return np.stack(left, axis=2).reshape(h.shape)

    def transfer_to(self, other: SampleDesign) -> Array:
        from scipy.linalg import block_diag

        pairs = zip(self.parts, other.equations, strict=True)
        return np.asarray(block_diag(*(own.transfer_to(theirs)[0] for own, theirs in pairs)))[None]


class _ByEquation(RowShrinkage):
    """The shrinkage of each equation by its own controls. `kept` has a further axis for the equations."""

    def __init__(self, parts: list[RowShrinkage]) -> None:
        super().__init__(max(part.count for part in parts), all(part.is_exact for part in parts))
        self._parts = parts

    @cached_property
    def kept(self) -> Array:
        return np.stack([part.kept for part in self._parts], axis=1)

    def _nested(self, cluster: Array) -> tuple[int, Array]:
        found = [part.nested(cluster) for part in self._parts]
        crossing = max(part.count - count for part, (count, _) in zip(self._parts, found, strict=True))
        return self.count - crossing, np.stack([kept for _, kept in found], axis=1)

    def matters(self, kept: Array) -> Array:
        return np.asarray(np.any([part.matters(kept[:, r]) for r, part in enumerate(self._parts)], axis=0))


def system_design(design: Design, rows: Array, residuals: int, corrected: bool | None) -> SampleDesign:
    """Return what `sample_design` does, but with each residual's own controls and effects if the design has any."""
    if design.uses is None or not (design.controls or design.effects is not None):
        return sample_design(design, rows, residuals, corrected)
    absorbs = np.zeros((residuals, 0), dtype=bool) if design.absorbs is None else design.absorbs
    kinds, kind = np.unique(np.hstack([design.uses, absorbs]), axis=0, return_inverse=True)
    own = [_one_equation(design, *np.split(each, [len(design.names)])) for each in kinds]
    if len(own) == 1:
        return sample_design(own[0], rows, residuals, corrected)
    built = [sample_design(each, rows, 1, corrected) for each in own]
    if len({each.shrinkage is None for each in built}) > 1:
        built = [sample_design(each, rows, 1, True) for each in own]
    parts = tuple(built[j] for j in kind.ravel())
    instruments, selection = _joint_instruments(parts)
    largest = max(parts, key=lambda part: part.partialled)
    shrinkages = [part.shrinkage for part in parts if part.shrinkage is not None]
    shared = {each.name: getattr(largest, each.name) for each in fields(SampleDesign)}
    return replace(
        SystemDesign(**shared, parts=parts),
        instruments=instruments,
        selection=selection,
        independent=np.any([part.independent for part in parts], axis=0),
        shrinkage=_ByEquation(shrinkages) if shrinkages else None,
        residuals=residuals,
    )


def equation_design(design: Design, residual: int) -> Design:
    """Return the design of one residual, without the columns and effects that only the others use."""
    if design.uses is None:
        return design
    own = design.uses[residual]
    absorbs = np.zeros(0, dtype=bool) if design.absorbs is None else design.absorbs[residual]
    return replace(
        _one_equation(design, own, absorbs),
        columns=design.columns[..., own],
        names=tuple(np.array(design.names)[own]),
        controls=int(own[: design.controls].sum()),
    )


def _one_equation(design: Design, columns: Array, effects: Array) -> Design:
    """Return the design of the equation that uses these columns and effects.

    The other columns become zeros, which count as redundant, so that every column keeps its position.
    """
    absorbed = design.effects[effects] if design.effects is not None and effects.any() else None
    return replace(design, columns=design.columns * columns, effects=absorbed, uses=None, absorbs=None)


def _joint_instruments(parts: tuple[SampleDesign, ...]) -> tuple[DenseBasis, Array]:
    """Return a basis that spans every equation's instruments, and the selection of each equation's own from it."""
    from scipy.linalg import block_diag

    own = [part.instruments.fitted(np.eye(part.instruments.size)).T for part in parts]
    together = np.hstack(own)
    rows = parts[0].n
    independent = independent_columns(triangular_factor(together), np.linalg.norm(together, axis=0))
    basis = np.linalg.qr(together[:, independent])[0] * np.sqrt(rows)
    return DenseBasis(basis), block_diag(*(basis.T @ each / rows for each in own))[None]
