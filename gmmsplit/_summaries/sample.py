"""One sample of rows, and the means and covariances of any series times its instruments."""

import copy
from functools import cached_property

import numpy as np

from .._declaration.covariances import HAC, Cluster, Covariance, Homoskedastic, Robust
from .._design.bases import residualize
from .._design.design import Design, as_index, orthonormal_bases
from .._numerics.linalg import eigh, transpose
from .._types import Array
from .kernels import Smoother


class Sample:
    """The whole sample or one side of a split. Series have shape batch x columns x n."""

    def __init__(self, design: Design, rows: Array, cov: Covariance) -> None:
        self.n = len(rows)
        self._rows = as_index(rows)
        self._scale = None if design.weights is None else np.sqrt(design.weights[rows])
        self.bases = orthonormal_bases(design, rows)
        self.controls, self.instruments = self.bases.controls, self.bases.instruments
        self.partialled = self.controls.size + (0 if self.bases.absorber is None else self.bases.absorber.rank)
        self.dof = self.n - self.partialled - self.instruments.size
        self.homoskedastic = isinstance(cov, Homoskedastic)
        self.centered = isinstance(cov, Robust | HAC) and cov.center
        self.reduced_form = self.homoskedastic or (isinstance(cov, Robust) and cov.reduced_form)
        self._divisor = self.dof
        self._smoother = Smoother(cov, design.time[rows]) if isinstance(cov, HAC) else None
        self.membership = None
        if isinstance(cov, Cluster):
            from scipy.sparse import csr_array

            assert design.cluster is not None
            cluster = np.unique(design.cluster[rows], return_inverse=True)[1]
            self.membership = csr_array((np.ones(self.n), cluster, np.arange(self.n + 1)))

    @property
    def clusters(self) -> int | None:
        return None if self.membership is None else int(self.membership.shape[1])

    def take(self, replication: Array) -> "Sample":
        """The sample with one replication's instruments for each entry of the batch."""
        instruments = self.instruments.take(replication)
        if instruments is self.instruments:
            return self
        taken = copy.copy(self)
        taken.instruments, taken.controls = instruments, self.controls.take(replication)
        return taken

    def with_residuals(self, *, reduced_form: bool) -> "Sample":
        """The sample with covariances from reduced-form residuals, or from structural ones."""
        changed = copy.copy(self)
        changed.reduced_form, changed._divisor = reduced_form, self.dof if reduced_form else self.n
        return changed

    def prepare(self, h: Array) -> Array:
        """From series over all rows: this sample's rows, weighted, with its own controls partialled out."""
        h = h[..., self._rows]
        if self._scale is not None:
            h = h * self._scale
        if self.bases.absorber is not None:
            h = self.bases.absorber(h)
        if self.controls.size:
            # Twice, because a large mean leaves a trace of itself after one pass.
            h = residualize(residualize(h, self.controls), self.controls)
        return h

    def noise(self, h: Array) -> Array:
        """What covariances are built from."""
        return residualize(h, self.instruments) if self.reduced_form else h

    def error_covariance(self, left: Array, right: Array) -> Array:
        """The homoskedastic covariance of two sets of noise series."""
        return left @ transpose(right) / self._divisor

    def covariance(self, left: Array, right: Array, centered: bool) -> Array:
        """The long-run covariance of noise series times instruments: batch x left x right x L x L."""
        span, size = self.instruments, self.instruments.size
        if self.homoskedastic:
            return self.error_covariance(left, right)[..., None, None] * np.eye(size)
        shape = (-1, left.shape[1], right.shape[1], size, size)
        if self._smoother is None and self.membership is None and span.prefers_grams(*shape[1:3]):
            products = (left[:, :, None] * right[:, None]).reshape(len(left), -1, self.n)
            grams = span.weighted_grams(products).reshape(shape)
            if centered:
                grams -= span.means(left)[:, :, None, :, None] * span.means(right)[:, None, :, None, :]
            return grams
        first = self._contributions(left, centered)
        second = first if right is left else self._contributions(right, centered)
        if self._smoother is not None:
            second = self._smoother(second)
        blocks = (first @ transpose(second) / self.n).reshape(-1, shape[1], size, shape[2], size)
        return blocks.swapaxes(2, 3)

    def _contributions(self, h: Array, centered: bool) -> Array:
        """The moments of each row, or their sums in each cluster: batch x moments x units."""
        if self.membership is None:
            units, rows_in_unit = self.instruments.series(h), np.ones(1)
        else:
            units, rows_in_unit = self.instruments.cluster_sums(h, self.membership), self.membership.sum(axis=0)
        if centered:
            units -= units.sum(axis=-1, keepdims=True) / self.n * rows_in_unit
        return units.reshape(len(units), -1, units.shape[-1])

    @cached_property
    def orientation(self) -> Array:
        """A rotation to a basis that depends only on the instruments' span: batch x L x L.

        Simulated critical values use it, so that recombining instruments does not change their draws.
        """
        marks = np.random.default_rng(0).standard_normal((1, 2, self.n))
        _, vectors = eigh(self.instruments.weighted_grams(marks[:, :1])[:, 0])
        return vectors * np.where(self.instruments.means(marks[:, 1:]) @ vectors < 0, -1, 1)
