"""The one-way clustered covariance: `G = sum s s' / n`, over the sums s of the moments within clusters."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._design.bases import OrthonormalBasis, times
from .._design.design import SampleDesign
from .._design.shrinkage import RowShrinkage
from .._distributions.calibration import Hotelling
from .._types import Array
from .base import CovarianceEstimator, cross_products, demeaned
from .cluster_leverage import ClusterLeverage
from .serial import OverTime

# Clusters count as unequal if the standard deviation of their sizes exceeds this share of the mean. Below it, tests
# with F critical values stay within a percentage point of their level.
_UNEQUAL = 0.6
# With more clusters than this, F critical values are close to chi-squared ones however unequal the clusters are, and
# the leverage of whole clusters is not examined.
_MOST_UNEQUAL_CLUSTERS = 200


class OneWayEstimator(CovarianceEstimator):
    """The one-way clustered covariance on one sample.

    `codes` number the clusters from 0. `are_independent` is false if the clusters may depend on each other, as when
    this is one part of a two-way or Driscoll-Kraay covariance.
    """

    group = "cluster"

    def __init__(self, design: SampleDesign, small_sample: bool, codes: Array, are_independent: bool = False) -> None:
        from scipy.sparse import csr_array

        super().__init__(design, small_sample)
        self._cluster = codes
        self._sizes = np.bincount(codes, design.counts)
        self.count = len(self._sizes)
        self.has_independent_terms = are_independent
        self.independent_clusters = codes if are_independent else None
        self._membership = csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))

    def _smooth(self, sums: Array) -> Array:
        """Return the clusters' sums times any kernel weights between clusters. Independent clusters have none."""
        return sums

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        first = self._sums(instruments, left, centered)
        second = first if right is left else self._sums(instruments, right, centered)
        return cross_products(first, self._smooth(second), instruments, self.design.n**2 / self.n)

    def weigh(self, series: Array) -> Array:
        sums = times(series, self._membership) * (self.n / self.design.n)
        return np.asarray(
            (demeaned(self._smooth(demeaned(sums))) if self.centered else self._smooth(sums))[..., self._cluster]
        )

    def independent_terms(self, moments: Array) -> Array:
        return times(moments, self._membership)

    def _sums(self, instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
        sums = instruments.cluster_sums(series, self._membership)
        if self.small_sample:
            sums -= sums.mean(axis=-1, keepdims=True)
        elif centered:
            sums -= sums.sum(axis=-1, keepdims=True) / self.n * self._sizes
        return sums.reshape(len(sums), -1, self.count)

    @property
    def terms(self) -> tuple[int, str]:
        return self.count, f"{self.group}s"

    @property
    def groupings(self) -> list[tuple[Array | None, str]]:
        return [(self._cluster, f"{self.group}s")]

    @property
    def degrees_of_freedom(self) -> float:
        return self.count - 1

    @property
    def ceiling(self) -> float:
        return np.inf if self.centered else self.count

    @cached_property
    def cluster_leverage(self) -> ClusterLeverage | None:
        if not self.small_sample or self.independent_clusters is None or self.count > _MOST_UNEQUAL_CLUSTERS:
            return None
        if self.design.is_vast:
            return None
        found = ClusterLeverage(self.design, self._cluster)
        return found if found.matters.any() else None

    def _kept(self, shrinkage: RowShrinkage) -> Array | None:
        """Return the share of each row's variance that is left by the controls and effects that cross clusters.

        No row is corrected in the replications where the correction of whole clusters already allows for them.
        """
        count, nested = shrinkage.nested(self._cluster)
        kept = shrinkage.beyond(nested) if count < shrinkage.count else None
        if kept is None or shrinkage is not self.design.shrinkage or self.cluster_leverage is None:
            return kept
        by_cluster = self.cluster_leverage.matters
        return None if by_cluster.all() else np.where(by_cluster.reshape(-1, *[1] * (kept.ndim - 1)), 1, kept)

    @cached_property
    def _masses(self) -> Array:
        """The clusters' sizes, or their total weights."""
        weights = self.design.root_weights
        return self._sizes if weights is None else np.bincount(self._cluster, weights**2)

    @cached_property
    def _shares(self) -> tuple[float, ...] | None:
        """The clusters' relative variances for the reference distribution, or None if no adjustment is needed.

        They are taken to be proportional to the clusters' sizes. A sum's variance grows at least that fast, so the
        assumption is conservative.
        """
        shares = np.sort(self._masses / self._masses.mean())
        unequal = shares.std() > _UNEQUAL and self.count <= _MOST_UNEQUAL_CLUSTERS
        return tuple(shares.tolist()) if unequal else None

    @cached_property
    def _hotelling(self) -> Hotelling:
        return Hotelling(self.degrees_of_freedom, self._shares)

    def power_problem(self, df: int, alpha: float) -> str | None:
        """Return a warning if the clusters are so unequal that the test has almost no power.

        Under a very false null the clusters' sums are proportional to their sizes, whose spread then counts as noise.
        """
        limit = (self.count - 1) * self._masses.mean() ** 2
        if not self.small_sample or limit > self._masses.var() * self.calibration.reference(df).critical_value(alpha):
            return None
        return (
            f"The {self.describe_sample()} are so unequal that the test may not reject even a very false null. Weights "
            "that give them more equal totals, or fewer moments, would add power."
        )

    def describe_correction(self, shrinkage: RowShrinkage) -> list[str]:
        nested = shrinkage.nested(self._cluster)[0]
        if self._kept(shrinkage) is not None:
            but = f", but for those that are nested in {self.group}s" if nested else ""
            return [f"{self._leverage_correction(shrinkage)}{but}."]
        note = f"{nested:,} fixed effects and controls are nested in {self.group}s, and use up no degrees of freedom."
        return [note] if nested else []

    @property
    def over_time(self) -> OverTime:
        """The default, with no warning of autocorrelation: the rows' order says nothing about dependent clusters."""
        return replace(super().over_time, share_captured=lambda persistence: 1.0)

    @property
    def first_stage_rows(self) -> float:
        made_up = 0  # This counts the degrees of freedom that are not lost, or that `row_scale` restores.
        if (shrinkage := self.design.shrinkage) is not None:
            made_up = shrinkage.nested(self._cluster)[0] if self._kept(shrinkage) is None else shrinkage.count
        return self.n * (self.design.dof + made_up) / (self.n - 1) * (self.count - 1) / self.count
