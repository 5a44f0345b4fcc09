"""What the builders of `IV` and `DynamicPanel` share: one linear equation, whose controls are partialled out."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._declaration.space import Space
from .._design.bases import dense
from .._design.design import Design, SampleDesign
from .._errors import listing
from .._moments.residuals import LinearResiduals
from .._notes import detail
from .._sources.moment_source import MomentSource
from .._types import Array
from .finish import finish, report
from .prepared import Prepared, Sources
from .rows import Rows, Splitting


def linear_source(
    columns: Array, space: Space, design: Design, rows: Rows, split: Splitting, whole: SampleDesign | None = None
) -> MomentSource:
    """Return the source of one linear equation.

    `columns` are y and X, as replications x (1 + p) x n. `whole` holds the design's orthonormal bases in the whole
    sample, if they have been built already.
    """
    samples = split.samples(design, rows, 1, len(space), whole)
    return MomentSource(LinearResiduals(columns[:, :, None]), space, samples)


def redundancy_notes(design: Design, whole: SampleDesign, expected: Collection[str]) -> list[str]:
    """Return notes that name the redundant columns, apart from the controls whose redundancy is `expected`."""
    redundant = [(j, name) for j, name in enumerate(design.names[: len(whole.independent)]) if not whole.independent[j]]
    instruments = [name for j, name in redundant if j >= design.controls]
    controls = [name for j, name in redundant if j < design.controls and name not in expected]
    notes: list[str] = []
    if instruments:
        names = listing(instruments)
        report(notes, f"Dropped redundant instruments, collinear with others or with the controls: {names}.")
    elif count := len(design.names) - design.controls - whole.instruments.size:
        # The instruments' basis is deferred, so only the number of the redundant ones is known.
        report(notes, f"Dropped {count:,} redundant instruments, collinear with others or with the controls.")
    if controls:
        notes.append(detail(f"Dropped redundant controls: {listing(controls)}."))
    return notes


def control_names(source: MomentSource) -> tuple[str, ...]:
    """Return the names of the controls that are not redundant."""
    design = source.samples.design
    return tuple(design.names[j] for j in np.flatnonzero(source.whole.design.independent[: design.controls]))


def with_free_controls(model: Prepared, names: tuple[str, ...]) -> Prepared:
    """Return the model in which each of these controls is a regressor, and its own instrument."""
    source = model.sources.partialled
    design = source.samples.design
    assert source.linear_equation is not None
    kept = [design.names.index(name) for name in model.estimation.control_names if name not in names]
    moved = [design.names.index(name) for name in names]
    order = [*kept, *moved, *range(design.controls, len(design.names))]
    regressors = dense(design.columns[:, moved])[slice(None) if design.cell is None else design.cell]
    columns = np.concatenate([source.linear_equation.columns, regressors.T[None]], axis=1)
    design = replace(
        design, columns=design.columns[:, order], names=tuple(design.names[j] for j in order), controls=len(kept)
    )
    space = Space.declared([*source.space.names, *names])
    freed = linear_source(columns, space, design, model.rows, model.split)
    notes = list(model.notes)
    sources, doubts = finish(freed, freed, model.rows, model.split, notes)
    return replace(
        _on_sources(model, sources),
        declared=tuple(dict.fromkeys([*model.declared, *names])),
        notes=tuple(notes),
        doubts=doubts,
    )


def without_leverage_correction(model: Prepared) -> Prepared:
    """Return the model with a covariance that is not corrected for leverage, as other programs compute it.

    A model that has no such correction is returned itself.
    """
    source = model.sources.partialled
    if source.whole.design.shrinkage is None:
        return model
    plain = source.with_samples(source.samples.with_shrinkage(None))
    return _on_sources(model, Sources(plain, plain, plain))


def _on_sources(model: Prepared, sources: Sources) -> Prepared:
    estimation = replace(model.estimation, source=lambda: sources.full, control_names=control_names(sources.full))
    return replace(model, sources=sources, estimation=estimation)
