"""Columns that differ from a combination of the others only by the rounding of the stored data.

Shares that sum to one do not quite do so in single precision, and what is left would pass for an instrument. A fixed
tolerance cannot tell that from a true small difference, as between powers of the year. So the data are rounded a second
time: a direction that this changes by a good part of its length is noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._types import Array
from .bases import dense
from .design import Design, SampleDesign, sample_design

# A basis vector is examined if it is what remains after cancelling columns that are over this multiple of its length.
_CANCELLATION = 300
# A basis vector is noise if rounding again changes it by more than this share of its length. Pure noise changes by
# about all of its length.
_NOISE_SHARE = 0.3
# A change above this share of a column's size is ignored, since it comes from a comparison that has flipped.
_JUMP = 1e-2


def without_noise(design: Design, whole: SampleDesign, rounded_again: Callable[[], Any]) -> tuple[Design, SampleDesign]:
    """Return the design and its bases with such columns set to zero, so that they are dropped as redundant.

    `rounded_again` builds the design's columns from data with new rounding errors.
    """
    columns = design.columns

    @cache
    def errors(width: int) -> Array:
        again = rounded_again()
        if again.shape != columns.shape:
            return np.zeros((columns.shape[0], width))
        change = dense(again[:, :width] - columns[:, :width])
        return np.where(np.abs(change) <= _JUMP * size[:width], change, 0)

    size = np.sqrt(np.asarray((columns * columns).mean(axis=0)).ravel())
    while True:
        # If the instruments' basis is deferred, only the controls are examined.
        covered = slice(len(whole.transform))
        suspect = np.flatnonzero(size[covered] @ np.abs(whole.transform) > _CANCELLATION)
        if not suspect.size:
            break
        changes = errors(covered.stop) @ whole.transform[:, suspect]
        changes = changes if design.cell is None else changes[design.cell]
        noisy = suspect[np.average(changes**2, axis=0, weights=design.weights) > _NOISE_SHARE**2]
        if not noisy.size:
            break
        kept = np.arange(len(size)) != np.flatnonzero(whole.independent)[noisy[0]]
        zeroed = design.columns * kept if isinstance(columns, np.ndarray) else design.columns.multiply(kept).tocsr()
        design = replace(design, columns=zeroed)
        whole = sample_design(design, np.arange(design.n))
    return design, whole
