"""Points at which a residual vanishes in every row, as Epstein and Zin's does for the market return at lam = 0.

A statistic does not depend on the residuals' scale, so it would make a decision out of their rounding errors.
"""

from functools import cached_property

import numpy as np

from .._declaration.space import Space
from .._design.design import SampleDesign
from .._moments.residuals import Residuals
from .._types import Array

LEAST_SHARE = 1e-12
"""A residual below this share of the size of its terms has fewer than four correct digits."""
LEAST_SHARE_FOR_SCORE = 2e-7
"""Near such a point a derivative is nearly a multiple of the residual, so a score loses twice as many digits."""
# The terms of a residual are assumed to exceed its usual size by at most this factor.
_LARGEST_TERMS = 1e4


class VanishingResiduals:
    """The check for residuals that are only rounding error. It costs next to nothing at an ordinary point."""

    def __init__(self, residuals: Residuals, space: Space) -> None:
        self._residuals = residuals
        self._space = space

    @cached_property
    def _usual_terms(self) -> Array:
        """The size of each residual's terms at an ordinary point.

        A trial point may make a residual vanish or explode, so the second smallest size among the trials is used.
        """
        found = []
        with np.errstate(all="ignore"):
            for point in self._space.probes()[:, None]:
                size = np.abs(self._residuals.values(point)[0]).mean(axis=1)
                found.append(np.minimum(self._residuals.term_sizes(point)[0], _LARGEST_TERMS * size))
        least, second = np.sort(found, axis=0)[:2]
        return np.asarray(np.nan_to_num(np.where(np.isfinite(second), second, least), posinf=0))

    def shares(self, means: Array, points: Array, replication: Array, design: SampleDesign) -> Array | None:
        """Return each point's least ratio of a residual to its terms, or None if no residual is near vanishing.

        `means` are the moments, as N x m x L. The rows are examined only where all of one residual's moments are small.
        """
        is_small = np.abs(means) < LEAST_SHARE_FOR_SCORE * self._usual_terms[:, None]
        if not is_small.any():
            return None
        suspects = np.flatnonzero(np.any(is_small.all(axis=2), axis=1))
        if not suspects.size:
            return None
        where = (points[suspects], replication[suspects])
        left = design.take(replication[suspects]).prepare(self._residuals.values(*where))
        terms = np.minimum(self._residuals.term_sizes(*where), _LARGEST_TERMS * self._usual_terms)
        shares = np.ones(len(points))
        shares[suspects] = np.min(np.abs(left).mean(axis=2) / terms, axis=1)
        return shares
