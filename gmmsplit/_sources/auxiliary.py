"""A split whose weighting side is a second data set, which has a first stage but no outcome."""

import numpy as np

from .._declaration.space import Space
from .._moments.residuals import Residuals
from .._types import Array
from .moment_source import MomentBatch, MomentSource
from .moment_stats import Ingredients, KroneckerStats, MomentStats
from .sample import Sample
from .samples import Samples
from .source import WEIGHTING, WHOLE, Role


class AuxiliarySource(MomentSource):
    """A source whose testing side is the whole sample.

    `first_stage` holds the second data set's first-stage coefficients, as weights on the whole sample's moments.
    """

    two_sided = False

    def __init__(self, residuals: Residuals, space: Space, samples: Samples, first_stage: Array) -> None:
        super().__init__(residuals, space, samples)
        self._first_stage = first_stage
        self.splits = 1

    def sample(self, role: Role, split: int) -> Sample:
        return self.whole

    def first_stage_weights(self, split: int) -> Array:
        return self._first_stage

    def _batch(self, points: Array, replication: Array | None, split: int, width: int | None) -> MomentBatch:
        return _AuxiliaryBatch(self, points, replication, split, width)


class _AuxiliaryBatch(MomentBatch):
    """A batch whose weighting side has the given first stage as its Jacobian, and no mean of the moments."""

    def stats(self, role: Role) -> MomentStats:
        if role != WEIGHTING:
            return super().stats(WHOLE)
        # With no outcome there is no covariance to weight by, so the first stage gets 2SLS's equal weights.
        count = len(self.points)
        weights = self._source.first_stage_weights(0)
        ingredients = Ingredients(
            n=1,
            dof=1,
            mean=lambda: np.full((count, weights.shape[1], 1), np.nan),
            jacobian=lambda: np.repeat(weights, count, axis=0),
            orientation=lambda: None,
        )
        return KroneckerStats(ingredients, lambda *kinds: np.ones((count, 1, 1)), lambda: np.ones(count))

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        return weights
