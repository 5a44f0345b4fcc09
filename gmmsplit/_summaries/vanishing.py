"""Points at which a residual vanishes in every row, as Epstein and Zin's does for the market return at lam = 0.

A statistic does not depend on the residuals' scale, so it would make a decision out of their rounding errors.
"""

from functools import cached_property

import numpy as np

from .._declaration.space import Space
from .._design.design import SampleDesign
from .._moments.residuals import Residuals
from .._types import Array

# A residual's rows are examined only if all its moments are below this share of its usual size.
_SUSPECT = 1e-9
# A residual below this share of the size of its terms has fewer than four correct digits.
_ROUNDING = 1e-12
# No residual is taken to be a sum of terms that exceed its usual size by more than this factor.
_LARGEST_TERMS = 1e4


class VanishingResiduals:
    """The check for one model, which costs next to nothing at an ordinary point."""

    def __init__(self, residuals: Residuals, space: Space) -> None:
        self._residuals = residuals
        self._space = space

    @cached_property
    def _usual_sizes(self) -> Array:
        """Each residual's size at an ordinary point. One probe may make it vanish, and many may make it explode."""
        first = np.zeros(1, dtype=int)
        with np.errstate(all="ignore"):
            probed = (self._residuals.values(point[None], first)[0] for point in self._space.probes())
            sizes = [np.abs(values).mean(axis=1) for values in probed]
        least, second = np.sort(sizes, axis=0)[:2]
        return np.asarray(np.nan_to_num(np.where(np.isfinite(second), second, least), posinf=0))

    def find(self, means: Array, points: Array, replication: Array, design: SampleDesign) -> Array:
        """Return the positions of the points at which some residual is only rounding. `means` are N x m x L."""
        is_small = np.abs(means) < _SUSPECT * self._usual_sizes[:, None]
        if not is_small.any():
            return np.empty(0, dtype=int)
        suspects = np.flatnonzero(is_small.all(axis=2).any(axis=1))
        if not suspects.size:
            return suspects
        where = (points[suspects], replication[suspects])
        left = design.take(replication[suspects]).prepare(self._residuals.values(*where))
        terms = np.minimum(self._residuals.term_sizes(*where), _LARGEST_TERMS * self._usual_sizes)
        return np.asarray(suspects[(np.abs(left).mean(axis=2) < _ROUNDING * terms).any(axis=1)])
