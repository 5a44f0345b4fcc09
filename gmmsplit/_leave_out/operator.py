"""The leave-out operator, a projection on the instruments in which no cluster predicts itself.

Let P project on the controls and instruments together, let `M = I - P`, and let H be P less the projection on the
controls. The operator is

    A = H - M Theta M,

where the block-diagonal Theta, with a block for each cluster or independent row, makes the diagonal blocks of A zero.
A is symmetric and annihilates the controls, and it leaves the instruments as they are. For independent rows it is that
of Chao, Swanson and Woutersen's FEJIV.

Series have shape n x any in this module.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._design.sparse_span import SparseColumns, SparseSpan
from .._types import Array
from .clusters import blocks_of

# A leverage within this of one counts as one. Leverages come from normal equations, and have about ten right digits.
_EXACT = 1e-7
# The iteration for Theta ends when this share of the diagonal blocks is left.
_TOLERANCE = 1e-9
# It has stalled if the equations shrink what is left below this share. No Theta of a moderate size removes that part,
# and a larger one would add far more noise than the bias that it removes.
_STALLED = 1e-2
# Without a stall the equations have a condition of at most 100, for which this number of steps is ample.
_MOST_STEPS = 120


class LeaveOutOperator:
    """The operator for some columns, with each row's `cluster`, or for independent rows if that is None.

    A combination of the instruments that varies in only one cluster cannot be estimated from the others. It becomes a
    control. For independent rows that is the same as dropping each row whose leverage is one.
    """

    def __init__(self, columns: SparseColumns, cluster: Array | None) -> None:
        self._cluster = cluster
        self._project_on(columns)
        declared = self.span.instruments
        if (confined := self._confined_directions()).shape[1]:
            self._project_on(columns.with_controls(confined))
        self.confined = declared - self.span.instruments
        """The number of instruments that were lost in that way."""

    def _project_on(self, columns: SparseColumns) -> None:
        self.span = SparseSpan(columns, self._cluster)
        self.blocks = blocks_of(self.span, self._cluster)
        self._of_everything = self.blocks.of_projection(self.span.everything)
        self.of_instruments = self._of_everything - self.blocks.of_projection(self.span.controls)
        """The diagonal blocks of H."""

    def _confined_directions(self) -> Any:
        """Return the series within single clusters that the instruments fit exactly, but the controls do not."""
        pattern = self.blocks.pattern
        coordinates = np.arange(pattern.starts[-1])[:, None]
        stacks = (
            pattern.stacks(self._of_everything),
            pattern.stacks(self.of_instruments),
            pattern.row_stacks(coordinates),
        )
        parts = [scipy.sparse.csr_array((0, len(coordinates)))]
        for everything, instruments, places in zip(*stacks, strict=True):
            suspects = np.flatnonzero(np.einsum("gii->g", everything) > 1 - _EXACT)
            if not suspects.size:
                continue
            leverages, axes = np.linalg.eigh(everything[suspects])
            exact = axes * (leverages > 1 - _EXACT)[:, None]
            shares, combinations = np.linalg.eigh(exact.swapaxes(1, 2) @ instruments[suspects] @ exact)
            block, which = np.nonzero(shares > _EXACT)
            directions = (exact @ combinations)[block, :, which]
            pointers = np.arange(len(block) + 1) * directions.shape[1]
            layout = directions.ravel(), places[suspects[block]].ravel(), pointers
            parts.append(scipy.sparse.csr_array(layout, (len(block), len(coordinates))))
        return (scipy.sparse.vstack(parts, format="csr") @ self.blocks.to_coordinates).T

    def _blocks_of_correction(self, theta: Array) -> Array:
        """Return the diagonal blocks of `M Theta M`."""
        found = self.blocks.of_sandwich(theta)
        found += theta
        # Large clusters have tens of millions of entries in all, so the rest is taken off in place, chunk by chunk.
        for pattern, entries in self.blocks.parts():
            stacks = (pattern.stacks(each[entries]) for each in (found, self._of_everything, theta))
            for result, projection, own in zip(*stacks, strict=True):
                side = projection @ own
                result -= side + side.swapaxes(1, 2)
        return found

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        """Theta, and the diagonal blocks that it leaves in A.

        The equations are symmetric and positive semidefinite. The method of conjugate residuals solves them, and it
        minimises what is left if tiny cells allow no exact solution.
        """
        left = self.of_instruments.copy()
        theta = np.zeros(len(left))
        direction = np.zeros(len(left))
        effect = np.zeros(len(left))
        goal = _TOLERANCE * np.linalg.norm(left)
        previous = np.inf
        for _ in range(_MOST_STEPS):
            if np.linalg.norm(left) <= goal:
                break
            image = self._blocks_of_correction(left)
            if np.linalg.norm(image) < _STALLED * np.linalg.norm(left):
                break
            current = left @ image
            direction *= current / previous
            direction += left
            effect *= current / previous
            effect += image
            del image
            step = current / (effect @ effect)
            theta += step * direction
            left -= step * effect
            previous = current
        return theta, left

    @property
    def theta(self) -> Array:
        return self._solution[0]

    @property
    def diagonal(self) -> Array:
        """The diagonal blocks of A, which are zero if Theta is exact."""
        return self._solution[1]

    @property
    def leftover(self) -> float:
        """The length of A's diagonal blocks, as a share of the length of H's."""
        return float(np.linalg.norm(self.diagonal) / np.linalg.norm(self.of_instruments))

    def residuals(self, series: Array) -> Array:
        """Return `M series`."""
        return series - self.span.everything(series)

    def __call__(self, series: Array) -> Array:
        """Return `A series`."""
        fitted = self.span.everything(series)
        correction = self.residuals(self.blocks.times(self.theta, series - fitted))
        return fitted - self.span.controls(series) - correction

    @cached_property
    def ujive_blocks(self) -> Array:
        """The blocks `H_gg M_gg^-1` of the matrix D, for which `H - D M` has zero diagonal blocks too."""
        pattern = self.blocks.pattern
        found = []
        for everything, own in zip(
            pattern.stacks(self._of_everything), pattern.stacks(self.of_instruments), strict=True
        ):
            leverages, axes = np.linalg.eigh(everything)
            # An effect that is nested in a cluster has a leverage of one, and H is zero along it.
            reciprocals = 1 / np.where(leverages > 1 - _EXACT, np.inf, 1 - leverages)
            found.append((own @ (axes * reciprocals[:, None]) @ axes.swapaxes(1, 2)).ravel())
        return np.concatenate(found)
