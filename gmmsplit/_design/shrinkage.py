"""Shrinkage: how much partialling out the controls and fixed effects reduces the variance of each row's residual.

A row's residual keeps the share `1 - h` of its variance, where h is its leverage on them. The code calls that share
`kept`. A covariance that ignores this is too small by half in a panel of two periods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.linalg import eigh
from .._types import Array
from .bases import OrthonormalBasis

MUCH_LEVERAGE = 0.02
"""The controls' mean leverage, weighted by where the instruments vary, above which covariances are corrected.

With less, the correction would move a 5% test's size by at most about a third of a percentage point.
"""
# A row is fitted exactly if its leverage is within this of 1. Leverages are accurate to about 1e-12.
FITTED_EXACTLY = 1e-9
# A combination of controls is nested in the clusters if less than this escapes the controls' span in `_nested`.
# Rounding leaves about 1e-15 there. With C clusters, a control that crosses two of them leaves at least 1 / C^2.
_STAYS_INSIDE = 1e-11


class RowShrinkage(ABC):
    """The share of each row's variance that is left after partialling out.

    `count` is the number of independent controls and effects. `is_exact` is false if the leverages are estimated.
    """

    def __init__(self, count: int, is_exact: bool = True) -> None:
        self.count = count
        self.is_exact = is_exact
        self._by_clusters: dict[bytes, tuple[int, Array]] = {}

    @cached_property
    @abstractmethod
    def kept(self) -> Array:
        """The share `1 - h` (zero for an exact fit), as (1 or a batch) x n or (1 or a batch) x residuals x n."""

    def nested(self, cluster: Array) -> tuple[int, Array]:
        """Return the number of controls and effects that lie within single clusters, and the `kept` from them alone.

        Such controls use up no degrees of freedom in a clustered covariance.
        """
        if (key := cluster.tobytes()) not in self._by_clusters:
            self._by_clusters[key] = self._nested(cluster)
        return self._by_clusters[key]

    @abstractmethod
    def _nested(self, cluster: Array) -> tuple[int, Array]: ...

    @abstractmethod
    def matters(self, kept: Array) -> Array:
        """Return whether a covariance must allow for rows that keep these shares, for each entry of the batch."""

    def beyond(self, nested: Array) -> Array | None:
        """Return the share of each row's variance that is kept beyond the loss to controls nested in clusters.

        `nested` is the share that those controls alone leave. The result is None if the further loss matters nowhere.
        """
        kept = np.divide(self.kept, nested, out=np.zeros(self.kept.shape), where=nested > 0)
        matters = self.matters(np.where(nested > 0, kept, 1))
        return np.where(matters.reshape(-1, *[1] * (kept.ndim - 1)), kept, 1) if matters.any() else None

    def crossing_effects(self, cluster: Array) -> tuple[int, Callable[[Array], Array]]:
        """Return the number of absorbed effects that cross clusters, and a function that projects series on them."""
        raise NotImplementedError


def share_kept(leverage: Array, counts: Array | None) -> Array:
    """Return `1 - h` for each row. With frequency weights, a row's leverage is divided among its observations."""
    kept = 1 - (leverage if counts is None else leverage / counts)
    return np.where(kept <= FITTED_EXACTLY, 0.0, kept)


def levels_within(effects: Array, rows: Array, cluster: Array) -> Array:
    """Return the categories' codes, with -1 for a level that crosses the clusters of these rows."""
    effects = effects.copy()
    for codes in effects:
        home = np.zeros(codes.max() + 1, dtype=int)
        home[codes[rows]] = cluster
        codes[np.isin(codes, codes[rows][home[codes[rows]] != cluster])] = -1
    return effects


class ByControls(RowShrinkage):
    """The shrinkage that is caused by one equation's controls and absorbed fixed effects.

    `within` gives the controls and absorber when only the absorbed levels inside single clusters are kept.

    `emphasis` gives the weights with which the rows' leverages are averaged.
    """

    def __init__(
        self,
        controls: OrthonormalBasis,
        absorber: Any,
        within: Callable[[Array], tuple[OrthonormalBasis, Any]],
        counts: Array | None,
        emphasis: Callable[[], Array],
    ) -> None:
        absorbed, is_exact = (0, True) if absorber is None else (absorber.rank, absorber.has_exact_leverage)
        super().__init__(controls.size + absorbed, is_exact)
        self._controls = controls
        self._absorber = absorber
        self._within = within
        self._counts = counts
        self._emphasis = emphasis

    def matters(self, kept: Array) -> Array:
        return np.asarray(np.sum(self._emphasis() * (1 - kept), axis=1) > MUCH_LEVERAGE)

    def crossing_effects(self, cluster: Array) -> tuple[int, Callable[[Array], Array]]:
        nested = self._within(cluster)[1]

        def project(series: Array) -> Array:
            return np.asarray((series if nested is None else nested(series)) - self._absorber(series))

        return self._absorber.rank - (0 if nested is None else nested.rank), project

    @cached_property
    def kept(self) -> Array:
        return self._complement(self._controls.leverage(), self._absorber)

    def _nested(self, cluster: Array) -> tuple[int, Array]:
        """Return what `nested` does, without its cache.

        A combination of controls is nested if it stays in their span when it is multiplied by a different number in
        each cluster.
        """
        controls, absorber = self._within(cluster)
        count = 0 if absorber is None else absorber.rank
        inside = np.zeros((controls.size, 0))[None]
        if controls.size:
            marks = np.random.default_rng(0).permutation(np.linspace(-1, 1, cluster.max() + 1))[cluster]
            once, twice = controls.weighted_grams(np.array([[marks, marks**2]])).swapaxes(0, 1)
            escaping, combinations = eigh(twice - once @ once)
            stays = escaping < _STAYS_INSIDE
            count = count + int(stays[0].sum())
            inside = combinations * stays[:, None]
        return count, self._complement(controls.leverage(inside), absorber)

    def _complement(self, leverage: Array, absorber: Any) -> Array:
        return share_kept(leverage + (0 if absorber is None else absorber.leverage), self._counts)
