"""Bell and McCaffrey's (2002) correction for the leverage of whole clusters on the controls.

Partialling the controls out shrinks a cluster's residuals by `I - P_gg`, where P projects on the controls. With few
unequal clusters that can be large although no single row has much leverage. Multiplying the residuals by
`(I - P_gg)^(-1/2)` undoes it.
"""

from dataclasses import dataclass

import numpy as np

from .._design.design import SampleDesign
from .._design.shrinkage import FITTED_EXACTLY, MUCH_LEVERAGE
from .._moments.residuals import for_replications
from .._numerics.linalg import transpose
from .._types import Array


@dataclass(frozen=True)
class _Block:
    """One cluster's `(I - P_gg)^(-1/2)`, as `I + directions diag(stretch) directions'` for each replication."""

    rows: Array
    directions: Array
    stretch: Array


class ClusterLeverage:
    """The correction of each residual of a design. It leaves alone the replications in which it does not matter."""

    def __init__(self, design: SampleDesign, cluster: Array) -> None:
        members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
        self._equations = design.equations
        shares = [_share_lost(each, members) for each in dict.fromkeys(self._equations)]
        # The small-sample covariance's factor C / (C - 1) restores this much already.
        self.matters: Array = np.max(shares, axis=0) - 1 / len(members) > MUCH_LEVERAGE
        """A flag for each replication."""
        self._blocks = {}
        if self.matters.any():
            self._blocks = {each: [self._block(each, rows) for rows in members] for each in set(self._equations)}

    def _block(self, design: SampleDesign, rows: Array) -> _Block:
        controls = np.nan_to_num(design.controls.in_rows(rows)) / np.sqrt(design.n)
        directions, roots, _ = np.linalg.svd(controls, full_matrices=False)
        kept = 1 - roots**2
        # A control that lies within the cluster leaves no residual in its direction, so there is nothing to restore.
        stretch = np.where(kept > FITTED_EXACTLY, kept, 1) ** -0.5 - 1
        return _Block(rows, directions, stretch * self.matters[:, None])

    def restore(self, series: Array, replication: Array | None) -> Array:
        """Correct series of batch x columns x n. With m equations, column j belongs to equation j mod m."""

        def for_batch(stack: Array) -> Array:
            return stack if replication is None else for_replications(stack, replication)

        restored = series.copy()
        for position, equation in enumerate(self._equations):
            own = restored[:, position :: len(self._equations)]
            for block in self._blocks[equation]:
                directions = for_batch(block.directions)
                along = own[:, :, block.rows] @ directions
                own[:, :, block.rows] += (along * for_batch(block.stretch)[:, None]) @ transpose(directions)
        return restored


def _share_lost(design: SampleDesign, members: list[Array]) -> Array:
    """Return the share of the moments' variance that the controls take, if the errors are independent and alike.

    It is `sum of tr(H_gg P_gg) / k`, where H projects on the instruments. With a row in each cluster, that is the
    design's own `leverage_share`.
    """
    total = np.zeros(len(design.recipe))
    for rows in members if design.controls.size else []:
        cross = transpose(design.controls.in_rows(rows)) @ design.instruments.in_rows(rows) / design.n
        total += np.sum(cross**2, axis=(1, 2))
    return total / max(design.instruments.size, 1)
