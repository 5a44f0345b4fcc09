"""The groups that fixed effects define, whether they are absorbed or written as dummies."""

import numpy as np

from .._types import Array
from .bases import dense
from .design import Design, SampleDesign

# A group of at most this number of rows counts as small. Dividing a group of T rows between two samples estimates its
# effect twice, which loses a further 1 / (T - 1) of its information.
_LARGEST_SMALL_GROUP = 10


def singletons(design: Design, whole: SampleDesign) -> Array:
    """Return a mask of the rows that their own effects or controls fit exactly, so that they carry no information."""
    if whole.shrinkage is None:
        return np.zeros(design.n, dtype=bool)
    if whole.shrinkage.is_exact:
        return np.asarray(whole.shrinkage.kept[0] == 0)
    assert design.effects is not None
    alone = np.zeros(design.n, dtype=bool)
    # Leaving one row out can leave another alone, so this repeats until nothing changes.
    while True:
        before = alone.sum()
        for codes in design.effects:
            alone |= np.bincount(codes, ~alone * (1 if whole.counts is None else whole.counts))[codes] == 1
        if alone.sum() == before:
            break
    return alone


def small_groups(design: Design) -> Array | None:
    """Return a label for each row, or None if no group of the finest effect is small.

    The rows of a small group share a label, and every other row has its own.
    """
    partitions = [*([] if design.effects is None else design.effects), *_dummy_partitions(design)]
    if not partitions:
        return None
    codes = max(partitions, key=lambda each: np.count_nonzero(np.bincount(each)))
    small = np.bincount(codes)[codes] <= _LARGEST_SMALL_GROUP
    return np.where(small, codes, codes.max() + 1 + np.arange(design.n)) if small.any() else None


def _dummy_partitions(design: Design) -> list[Array]:
    """Return codes for each run of controls that are dummies of disjoint groups. Code 0 is the omitted level."""
    partitions: list[Array] = []
    controls = design.columns[:, : design.controls]
    controls = controls if isinstance(controls, np.ndarray) else controls.tocsc()
    for j in range(design.controls):
        column = dense(controls[:, [j]]).ravel()
        members = column == 1
        if members.all() or (column[~members] != 0).any():
            continue
        if not partitions or partitions[-1][members].any():
            partitions.append(np.zeros(len(column), dtype=int))
        partitions[-1][members] = j + 1
    return [codes if design.cell is None else codes[design.cell] for codes in partitions if len(np.unique(codes)) > 2]
