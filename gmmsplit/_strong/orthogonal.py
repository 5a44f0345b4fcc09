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
    """One sample's fit of the indices, and its instruments before they are made orthogonal.

    The instruments have shape k x m x all the model's rows, and are zero outside the sample.
    """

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
        """The indices' terms other than absorbed categories, as instruments for the residuals that determine them."""
        moments = self.fit.moments
        axes = np.eye(len(moments.active))[:, :, None] * moments.active
        return np.concatenate(
            [each.basis[:, None] * axes[r] for each, r in zip(moments.terms, moments.own, strict=True)]
        )


class OrthogonalMoments:
    """The residuals, their derivatives and the orthogonal instruments in one sample, at a batch of points.

    Series run over the sample's rows, and are multiplied by the square roots of the rows' weights.
    """

    def __init__(self, indexed: IndexedSample, sample: Sample, points: Array, keeps_jumps: bool) -> None:
        self._keeps_jumps = keeps_jumps
        self._indexed = indexed
        self._sample = sample
        self._moments = indexed.fit.moments
        self.solution: FittedIndices = indexed.fit.at(points)

    def in_sample(self, series: Array) -> Array:
        """Return the sample's rows of series over all the rows, times the square roots of their weights."""
        design = self._sample.design
        return (
            series[..., design.rows] if design.root_weights is None else series[..., design.rows] * design.root_weights
        )

    def _fitted(self, slopes: Array, instruments: Array) -> Array:
        """Return the part of the instruments that is subtracted to make them orthogonal to the indices.

        It is the combination of the terms whose moments respond to the indices just as the instruments' moments do.
        """
        moves = np.einsum("njrt,nkrt->nkjt", slopes * self._moments.weights, instruments)
        return self.on_own_residuals(self.solution.linearized.solve(moves, transposed=True))

    def on_own_residuals(self, series: Array) -> Array:
        """Turn a series for each index into one for each residual, by adding up the indices that it determines."""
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
        """The orthogonal instruments' derivatives by the parameters (points x p x k x m x n), or None if they are zero.

        They carry the indices' sampling error into the Jacobian.
        """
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
        # A residual that is a step function is not corrected for leverage. Fitting the index moves the place of the
        # step, and does not make the residual smaller.
        return self._sample.covariance.row_scale(None if self._moments.function.is_stepped else self.shrinkage)

    def noise(self, series: Array) -> Array:
        """Return the series (points x any x m x n) as covariances use them, with any reduced form and corrections."""
        flat = series.reshape(len(series), -1, series.shape[3])
        sample = self._sample
        if sample.covariance.reduced_form:
            flat = sample.noise(sample.design.partial_out(flat))
        return by_residual(flat, self._row_scale).reshape(series.shape)

    def covariance(self, instruments: Array, form: Form) -> Array:
        """Return the covariance of some instruments' products with the residuals, as points x k x k."""
        noise = self.noise(self.residuals[:, None])
        if self._sample.covariance.kronecker:
            return self.homoskedastic(instruments, noise, noise)[:, 0, :, 0]
        series = products(instruments, noise)
        return self.long_run(series, series, form)[:, 0, :, 0]

    def long_run(self, left: Array, right: Array, form: Form) -> Array:
        """Return the long-run covariance of two sets of moments by row, each of shape points x any x k x n.

        The result has shape points x any x k x any x k.
        """
        first = left.reshape(len(left), -1, left.shape[3])
        second = first if right is left else right.reshape(len(right), -1, right.shape[3])
        blocks = self._sample.covariance.blocks_in(form, DenseBasis(np.ones((left.shape[3], 1))), first, second)
        return blocks.reshape(*left.shape[:3], *right.shape[1:3])

    def homoskedastic(self, instruments: Array, left: Array, right: Array) -> Array:
        """Return the blocks that `long_run` would, for errors whose covariance is the same in every row.

        Here `left` and `right` are the series that the instruments multiply, and not their products.
        """
        flat = [each.reshape(len(each), -1, each.shape[3]) for each in (left, right, instruments)]
        errors = self._sample.covariance.error_covariance(*flat[:2]).reshape(*left.shape[:3], *right.shape[1:3])
        grams = (flat[2] @ flat[2].swapaxes(1, 2)).reshape(*instruments.shape[:3], *instruments.shape[1:3])
        return np.asarray(np.einsum("narbs,nkrls->nakbl", errors, grams) / left.shape[3])


def products(instruments: Array, series: Array) -> Array:
    """Multiply series (points x any x m x n) by the instruments, to give moments by row (points x any x k x n)."""
    return np.asarray(np.einsum("nkrt,nart->nakt", instruments, series))
