"""Bell and McCaffrey's (2002) correction for the leverage of whole clusters on the controls.

Partialling out shrinks a cluster's residuals by `I - P_gg`, where P projects on the controls and effects. With few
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

# The correction is made only if the number of rows times the squared number of controls is at most this, which takes a
# second or two. Beyond it, rows are corrected one by one.
_MOST_OPERATIONS = 2e9
# This number of extra random series keeps the basis of the absorbed effects well conditioned.
_SPARE_PROBES = 5


@dataclass(frozen=True)
class _Block:
    """One cluster's `(I - P_gg)^(-1/2)`, as `I + directions diag(stretch) directions'` for each replication."""

    rows: Array
    directions: Array
    stretch: Array


class _Span:
    """An orthonormal basis of one equation's controls, and of its absorbed effects that cross clusters."""

    def __init__(self, design: SampleDesign, cluster: Array) -> None:
        self._design = design
        self._effects = np.zeros((design.n, 0))
        count = 0
        if design.absorber is not None and design.shrinkage is not None:
            count, project = design.shrinkage.crossing_effects(cluster)
        self.is_affordable = design.n * (count + design.controls.size) ** 2 <= _MOST_OPERATIONS
        if count and self.is_affordable:
            # The projections of a few more random series than there are effects span those effects.
            probes = np.random.default_rng(0).standard_normal((1, count + _SPARE_PROBES, design.n))
            self._effects = np.linalg.svd(project(probes)[0].T, full_matrices=False)[0][:, :count]

    def in_rows(self, rows: Array) -> Array:
        """Return some rows of the basis, as (1 or replications) x rows x columns."""
        controls = self._design.controls.in_rows(rows) / np.sqrt(self._design.n)
        effects = np.broadcast_to(self._effects[rows], (*controls.shape[:2], self._effects.shape[1]))
        return np.concatenate([controls, effects], axis=2)

    def share_lost(self, members: list[Array]) -> Array:
        """Return the share of the moments' variance that partialling out removes, if the errors are i.i.d.

        That is `sum of tr(H_gg P_gg) / k`, where H projects on the instruments. With a row in each cluster, it is the
        design's own `leverage_share`.
        """
        instruments = self._design.instruments
        total = np.zeros(len(self._design.recipe))
        if not self.is_affordable or not self._design.controls.size + self._effects.shape[1]:
            return total
        for rows in members:
            total += np.sum((transpose(self.in_rows(rows)) @ instruments.in_rows(rows)) ** 2, axis=(1, 2))
        return total / (self._design.n * max(instruments.size, 1))


class ClusterLeverage:
    """The correction for every equation of a design. It leaves alone the replications in which it does not matter."""

    def __init__(self, design: SampleDesign, cluster: Array) -> None:
        members = np.split(np.argsort(cluster, kind="stable"), np.cumsum(np.bincount(cluster))[:-1])
        self._equations = design.equations
        spans = {each: _Span(each, cluster) for each in dict.fromkeys(self._equations)}
        shares = [span.share_lost(members) for span in spans.values()]
        # The share 1 / C is subtracted, because the small-sample covariance's factor C / (C - 1) restores it already.
        self.matters: Array = np.max(shares, axis=0) - 1 / len(members) > MUCH_LEVERAGE
        """Whether the correction is applied, for each replication."""
        self.matters &= all(span.is_affordable for span in spans.values())
        self._blocks = {}
        if self.matters.any():
            self._blocks = {each: [self._block(span, rows) for rows in members] for each, span in spans.items()}

    def _block(self, span: _Span, rows: Array) -> _Block:
        controls = np.nan_to_num(span.in_rows(rows))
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
