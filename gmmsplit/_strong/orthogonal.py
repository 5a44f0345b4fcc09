"""One sample's moments, made orthogonal to the indices (Neyman's C(alpha)), at a batch of points.

With the slopes W of the residuals u by the index, the instruments become `Z - X (X'WX)^-1 X'WZ`, so that to first order
their products with u do not depend on the index. They are made again at every point. Instruments have shape
points x k x m x n here, since a moment of a system can draw on the residuals of other indices too.
"""

from functools import cached_property

import numpy as np

from .._covariances.base import Form
from .._design.bases import DenseBasis
from .._sources.pilot import SLOPE_STEP
from .._sources.sample import Sample, by_residual
from .._types import Array
from .index_fit import FittedIndices, IndexFit
from .own_moments import ByIndices


class IndexedSample:
    """A sample's fit, with its instruments before they are made orthogonal: k x m x all the model's rows."""

    def __init__(self, fit: IndexFit, sample: Sample) -> None:
        design = sample.design
        self.fit = fit
        self.rows = np.arange(fit.function.rows)[design.rows]
        self.root_weights = np.ones(design.n) if design.root_weights is None else design.root_weights
        selection = np.eye(design.moments) if design.selection is None else design.selection[0]
        scaled = design.instruments.fitted(selection.T.reshape(design.moments, design.residuals, -1))
        self.instruments = np.zeros((*scaled.shape[:2], fit.function.rows))
        self.instruments[..., design.rows] = scaled / self.root_weights
        self.instruments *= fit.moments.active

    @cached_property
    def terms(self) -> Array:
        """The indices' terms, but for categories, as instruments of their own residuals."""
        moments = self.fit.moments
        axes = np.eye(len(moments.active))[:, :, None] * moments.active
        return np.concatenate(
            [each.basis[:, None] * axes[r] for each, r in zip(moments.terms, moments.own, strict=True)]
        )


class OrthogonalMoments:
    """Series are over the sample's rows, and multiplied by the roots of their weights."""

    def __init__(self, indexed: IndexedSample, sample: Sample, points: Array, keeps_jumps: bool) -> None:
        self._keeps_jumps = keeps_jumps
        self._indexed = indexed
        self._sample = sample
        self._moments = indexed.fit.moments
        self.solution: FittedIndices = indexed.fit.at(points)

    def in_sample(self, series: Array) -> Array:
        design = self._sample.design
        return (
            series[..., design.rows] if design.root_weights is None else series[..., design.rows] * design.root_weights
        )

    def _fitted(self, slopes: Array, instruments: Array) -> Array:
        """The combinations of terms whose products with the own residuals move as the instruments' products do."""
        moves = np.einsum("njrt,nkrt->nkjt", slopes * self._moments.weights, instruments)
        return self.on_own_residuals(self.solution.linearized.solve(moves, transposed=True))

    def on_own_residuals(self, series: Array) -> Array:
        """From a series for each index to one for each residual."""
        found = np.zeros((*series.shape[:2], *self._moments.active.shape))
        for i, r in enumerate(self._moments.own):
            found[:, :, r] += series[:, :, i]
        return found

    @cached_property
    def _on_all_rows(self) -> Array:
        given = self._indexed.instruments[None]
        return np.asarray(given - self._fitted(self.solution.slopes, given))

    @cached_property
    def instruments(self) -> Array:
        return self.in_sample(self._on_all_rows)

    @cached_property
    def instrument_derivatives(self) -> Array | None:
        """Points x p x k x m x n; None if they are zero. They carry the indices' sampling error into the Jacobian."""
        solution = self.solution
        space = self._moments.function.space
        if self._moments.function.linear:
            return None
        size = np.linalg.norm(self.residuals, axis=(1, 2))[:, None] / np.linalg.norm(self.derivatives, axis=(2, 3))
        step = SLOPE_STEP * np.fmin(size, space.high - space.low)
        ends = np.clip(space.high - solution.points, 0, step), -np.clip(solution.points - space.low, 0, step)
        found = []
        for j, axis in enumerate(np.eye(len(space))):
            above, below = (
                self._moments.evaluate(
                    solution.points + end * axis, solution.indices + end[:, j, None, None] * solution.paths[:, j]
                )[1]
                for end in ends
            )
            change = (above - below) / (ends[0] - ends[1])[:, j, None, None, None]
            found.append(-self._fitted(change, self._on_all_rows))
        return self.in_sample(np.stack(found, axis=1))

    @cached_property
    def residuals(self) -> Array:
        return self.in_sample(self.solution.residuals if self._keeps_jumps else self.solution.smoothed)

    @cached_property
    def derivatives(self) -> Array:
        return self.in_sample(self.solution.derivatives)

    @cached_property
    def shrinkage(self) -> ByIndices:
        return ByIndices(self._moments, self.solution.linearized, self._indexed.rows, self._sample.design.counts)

    @cached_property
    def _row_scale(self) -> Array | None:
        # Fitting the index moves a step's place, and does not shrink it.
        return self._sample.covariance.row_scale(None if self._moments.function.is_stepped else self.shrinkage)

    def noise(self, series: Array) -> Array:
        """What covariances are built from. The series are points x any x m x n."""
        flat = series.reshape(len(series), -1, series.shape[3])
        sample = self._sample
        if sample.covariance.reduced_form:
            flat = sample.noise(sample.design.partial_out(flat))
        return by_residual(flat, self._row_scale).reshape(series.shape)

    def covariance(self, instruments: Array, form: Form) -> Array:
        """That of some instruments' products with the residuals: points x k x k."""
        noise = self.noise(self.residuals[:, None])
        if self._sample.covariance.kronecker:
            return self.homoskedastic(instruments, noise, noise)[:, 0, :, 0]
        series = products(instruments, noise)
        return self.long_run(series, series, form)[:, 0, :, 0]

    def long_run(self, left: Array, right: Array, form: Form) -> Array:
        """Of two sets of moments by row, each points x any x k x n. The result is points x any x k x any x k."""
        first = left.reshape(len(left), -1, left.shape[3])
        second = first if right is left else right.reshape(len(right), -1, right.shape[3])
        blocks = self._sample.covariance.blocks_in(form, DenseBasis(np.ones((left.shape[3], 1))), first, second)
        return blocks.reshape(*left.shape[:3], *right.shape[1:3])

    def homoskedastic(self, instruments: Array, left: Array, right: Array) -> Array:
        """The same from the series that the instruments multiply, if their covariance is the same in every row."""
        flat = [each.reshape(len(each), -1, each.shape[3]) for each in (left, right, instruments)]
        errors = self._sample.covariance.error_covariance(*flat[:2]).reshape(*left.shape[:3], *right.shape[1:3])
        grams = (flat[2] @ flat[2].swapaxes(1, 2)).reshape(*instruments.shape[:3], *instruments.shape[1:3])
        return np.asarray(np.einsum("narbs,nkrls->nakbl", errors, grams) / left.shape[3])


def products(instruments: Array, series: Array) -> Array:
    """The moments by row, points x any x k x n, of series of points x any x m x n."""
    return np.asarray(np.einsum("nkrt,nart->nakt", instruments, series))
