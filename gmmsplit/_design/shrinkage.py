"""How much partialling out the controls and fixed effects shrinks each row's residual.

A row's residual keeps the share `1 - h` of its variance, where h is its leverage on them. A covariance that
ignores this is too small by half in a panel of two periods.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.linalg import eigh
from .._types import Array
from .bases import OrthonormalBasis

MANY_CONTROLS = 0.02
"""As a share of the rows. With fewer, the correction would move a 5% test's size by about a third of a point."""
# Leverages are good to about 1e-12, and one this near to 1 belongs to a row that is fitted exactly.
FITTED_EXACTLY = 1e-9
# Rounding leaves about 1e-15 here. With C clusters, a control that crosses two of them leaves at least 1 / C^2.
_STAYS_INSIDE = 1e-11


class Shrinkage:
    """`within` gives the controls and absorber when only the absorbed levels inside single clusters are kept."""

    def __init__(
        self,
        controls: OrthonormalBasis,
        absorber: Any,
        within: Callable[[Array], tuple[OrthonormalBasis, Any]],
        counts: Array | None,
    ) -> None:
        self._counts = 1 if counts is None else counts
        self._controls, self._absorber, self._within = controls, absorber, within
        self.count: int = controls.size + (0 if absorber is None else absorber.rank)
        self.is_exact: bool = absorber is None or absorber.has_exact_leverage

    @cached_property
    def kept(self) -> Array:
        """`1 - h`, as (1 or replications) x n. It is zero for a row that is fitted exactly."""
        return self._complement(self._controls.leverage(), self._absorber)

    def nested(self, cluster: Array) -> tuple[int, Array]:
        """The number of controls and effects that lie within single clusters, and the `kept` that they alone give.

        They use up no degrees of freedom in a clustered covariance. A combination of controls is of that kind if
        it stays in their span when each cluster is multiplied by a number of its own.
        """
        controls, absorber = self._within(cluster)
        count, inside = 0 if absorber is None else absorber.rank, np.zeros((controls.size, 0))[None]
        if controls.size:
            marks = np.random.default_rng(0).permutation(np.linspace(-1, 1, cluster.max() + 1))[cluster]
            once, twice = controls.weighted_grams(np.array([[marks, marks**2]])).swapaxes(0, 1)
            escaping, combinations = eigh(twice - once @ once)
            stays = escaping < _STAYS_INSIDE
            count, inside = count + int(stays[0].sum()), combinations * stays[:, None]
        return count, self._complement(controls.leverage(inside), absorber)

    def _complement(self, leverage: Array, absorber: Any) -> Array:
        """A row's leverage is shared by the observations that it stands for."""
        kept = 1 - (leverage + (0 if absorber is None else absorber.leverage)) / self._counts
        return np.where(kept > FITTED_EXACTLY, kept, 0.0)
