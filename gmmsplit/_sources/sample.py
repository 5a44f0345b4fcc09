"""One sample of rows, and the means and covariances of any series times its instruments.

Partialling out the controls makes each row's residual smaller than its error. That is called shrinkage here, and a
sample undoes it before it computes a covariance; see `_design/shrinkage.py`.
"""

import copy
from functools import cached_property

import numpy as np

from .._covariances.base import CovarianceEstimator, Form
from .._design.bases import OrthonormalBasis, residualize
from .._moments.residuals import for_replications
from .._numerics.linalg import eigh
from .._types import Array


def by_residual(series: Array, factor: Array | None) -> Array:
    """Multiply series by a factor of batch x (1 or m) x n. With m equations, series j belongs to equation j mod m."""
    if factor is None:
        return series
    product = series.reshape(len(series), -1, factor.shape[1], series.shape[2]) * factor[:, None]
    return product.reshape(len(product), -1, series.shape[2])


class Sample:
    """The whole sample or one side of a split, with its covariance. Series have shape batch x columns x n."""

    def __init__(self, covariance: CovarianceEstimator) -> None:
        self.covariance = covariance
        self.design = covariance.design
        self.rows = covariance.design.n
        self.n = covariance.n
        """The number of observations, which frequency weights make larger than that of the rows."""
        self.instruments = self.design.instruments
        self._replication: Array | None = None
        self._scales = covariance.row_scale(self.design.shrinkage)

    def take(self, replication: Array) -> "Sample":
        """Return the sample with one replication's instruments for each entry of the batch."""
        design = self.design.take(replication)
        if design is self.design:
            return self
        taken = copy.copy(self)
        taken.design = design
        taken.instruments = design.instruments
        taken._replication = replication
        return taken

    def with_residuals(self, *, reduced_form: bool) -> "Sample":
        """Return the sample with covariances from reduced-form residuals, or from structural ones."""
        covariance = copy.copy(self.covariance)
        covariance.reduced_form = reduced_form
        return Sample(covariance)

    def noise(self, h: Array) -> Array:
        """Return the series from which covariances are built, given series that the design has prepared.

        A reduced-form covariance uses their residuals on the instruments, and any other uses them as they are.
        """
        return residualize(h, self.instruments) if self.covariance.reduced_form else h

    @property
    def _row_scale(self) -> Array | None:
        scale = self._scales
        return scale if scale is None or self._replication is None else for_replications(scale, self._replication)

    def weighed(self, right: Array, weights: Array) -> Array | None:
        """Return a series that gives covariances with one combination of moments, without forming their blocks.

        The combination is that of `right` times the instruments, with `weights` (batch x right x L). The covariance of
        any other moments with it is the mean of their product with the series returned. That series has shape batch x
        (1 or residuals) x n, or is None if the covariance has no such shortcut.
        """
        if self.covariance.cluster_leverage is not None:
            return None
        scale = self._row_scale
        combined = np.einsum("nrt,nrt->nt", by_residual(right, scale), self.instruments.fitted(weights))[:, None]
        if (weighed := self.covariance.weigh(combined)) is None:
            return None
        return weighed if scale is None else weighed * scale

    def blocks(self, left: Array, right: Array, form: Form, basis: OrthonormalBasis | None = None) -> Array:
        """Return the long-run covariance of `noise` series times the instruments, or times another `basis`.

        The result has shape batch x left x right x L x L.
        """
        first = self.corrected(left)
        second = first if right is left else self.corrected(right)
        return self.covariance.blocks_in(form, basis or self.instruments, first, second)

    def corrected(self, series: Array) -> Array:
        """Undo the shrinkage that partialling out has caused, and the covariance's bias."""
        if (by_cluster := self.covariance.cluster_leverage) is not None:
            series = by_cluster.restore(series, self._replication)
        return by_residual(series, self._row_scale)

    def in_time(self, whitened: Array) -> Array:
        """Return whitened moments, given by row, as series in the order of time whose terms have unit variance."""
        series = self.covariance.over_time.series(whitened)[0]
        return np.asarray(series * np.sqrt(series.shape[2] / self.n))

    @cached_property
    def orientation(self) -> Array:
        """A rotation to a basis that depends only on the instruments' span: batch x L x L.

        Simulated critical values use it, so that recombining instruments does not change their draws.
        """
        marks = np.empty((1, 2, self.rows))
        marks[..., self.design.index.order] = np.random.default_rng(0).standard_normal(marks.shape)
        _, vectors = eigh(self.instruments.weighted_grams(marks[:, :1])[:, 0])
        return vectors * np.where(self.instruments.means(marks[:, 1:]) @ vectors < 0, -1, 1)
