"""The source for GMM estimates in which the indices' coefficients are parameters like the others.

The coefficients come after the user's parameters. An index's coefficients are coordinates in an orthonormal basis of
its terms, measured from the index that solves its own moments (see `own_moments.py`). So they are near zero and on the
index's own scale, whatever the terms' units and means are.

The terms X lie in the span of the instruments Z. So their columns of the Jacobian, `Z' diag(slope) X`, are one weighted
cross-product of the instruments, and so is their covariance with any combination of the moments.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._declaration.space import Space
from .._design.design import SampleDesign
from .._design.weighted import IndexDesign
from .._moments.residuals import Residuals
from .._numerics.linalg import transpose
from .._sources.guide import PIECE_ENTRIES, RowGuide
from .._sources.moment_source import MomentSource
from .._sources.pilot import PilotEstimate
from .._sources.sample import Sample
from .._sources.samples import Samples
from .._sources.terms import RowTerms
from .._types import Array
from .index_fit import FittedIndices, IndexFit
from .indices import Index

# A coefficient's bounds lie at this multiple of the move that changes the residuals by their own size.
_ROOM = 20


class WithCoefficients(Residuals):
    """The residuals as a function of the user's parameters and the indices' coefficients.

    `indices` are those of the `fit`, with a column for every coefficient.
    """

    def __init__(self, fit: IndexFit, indices: Sequence[Index]) -> None:
        self._fit = fit
        self.indices = indices
        function = fit.function
        self.count = function.count
        self.linear = function.linear
        self.own = function.space
        self.calls_function = function.calls_function
        self.terms = [IndexDesign(each.columns, each.effects, np.ones(function.rows)) for each in indices]
        ends = np.cumsum([0, *(each.rank for each in self.terms)]) + len(self.own)
        self._parts = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.reference = np.r_[fit.reference[0][0], np.zeros(ends[-1] - ends[0])]

    @cached_property
    def space(self) -> Space:
        own = self.own
        solution = self._fit.at(self._fit.reference[0])
        sizes = np.linalg.norm(solution.residuals[0, self._fit.own], axis=1)
        changes = sizes / np.linalg.norm(solution.slopes[0, range(len(sizes)), self._fit.own], axis=1)
        reach = np.repeat(_ROOM * changes if own.bounded else changes + np.inf, [each.rank for each in self.terms])
        names = tuple(f"{each.name}: {term}" for each in self.indices for term in each.terms)
        starts = np.hstack([own.starts, np.zeros((len(own.starts), len(reach)))])
        return replace(
            own, names=own.names + names, low=np.r_[own.low, -reach], high=np.r_[own.high, reach], starts=starts
        )

    def _solution(self, points: Array) -> tuple[FittedIndices, FittedIndices, Array]:
        """Return the indices at the points, and the fits from which they are measured.

        There is one fit for each distinct value of the user's parameters. The third result says which is each point's.
        """
        distinct, whose = np.unique(points[:, : len(self.own)], axis=0, return_inverse=True)
        fitted = self._fit.at(distinct)
        whose = whose.ravel()
        moves = np.stack(
            [points[:, part] @ terms.basis for part, terms in zip(self._parts, self.terms, strict=True)], 1
        )
        return FittedIndices(fitted.moments, distinct[whose], fitted.indices[whose] + moves), fitted, whose

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._solution(points)[0].residuals

    def slopes(self, points: Array) -> Array:
        """Return the derivatives by the user's parameters, and then by each index as a whole: points x any x m x n."""
        here, fitted, whose = self._solution(points)
        # Additive indices change no derivative, so those of the fit serve, which saves calls of the user's function.
        if self._fit.function.is_additive:
            return np.concatenate([fitted.derivatives, fitted.slopes], axis=1)[whose]
        following = np.einsum("njrt,npjt->nprt", here.slopes, fitted.paths[whose])
        return np.concatenate([here.partial_derivatives + following, here.slopes], axis=1)

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        slopes = self.slopes(points)
        size = len(self.own)
        by_term = [slopes[:, size + j, None] * each.basis[:, None] for j, each in enumerate(self.terms)]
        return np.concatenate([slopes[:, :size], *by_term], axis=1)

    def coefficients(self, point: Array, covariance: Array) -> list[tuple[str, float, float]]:
        """Return each term's name, coefficient and variance, from the estimate and covariance of all the parameters."""
        here, fitted, _ = self._solution(point[None])
        found: list[tuple[str, float, float]] = []
        for j, (index, terms, part) in enumerate(zip(self.indices, self.terms, self._parts, strict=True)):
            to_terms = terms.transform @ terms.basis / len(terms.basis.T)
            jacobian = np.zeros((terms.rank, len(point)))
            jacobian[:, : len(self.own)] = to_terms @ fitted.paths[0, :, j].T
            jacobian[:, part] = terms.transform
            names = index.terms if len(self.indices) == 1 else self.space.names[part]
            variances = np.einsum("ij,ij->i", jacobian @ covariance, jacobian)
            found += zip(names, to_terms @ here.indices[0, j], variances, strict=True)
        return found


class _CoefficientGuide(RowGuide):
    """A guide that tells the search to start the coefficients at zero, since they are measured from a fitted index."""

    _residuals: WithCoefficients
    linear_parameters = ()

    def __init__(self, residuals: WithCoefficients, design: SampleDesign) -> None:
        super().__init__(residuals, residuals.space, design, False)
        self.settled_parameters = tuple(range(len(residuals.own), len(self.space)))

    @property
    def safe_point(self) -> Array:
        return self._residuals.reference

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self.pilot_from(self.safe_point)


class CoefficientSource(MomentSource):
    """The source of a model's moments, with the indices' coefficients among its parameters."""

    residuals: WithCoefficients

    def __init__(self, residuals: WithCoefficients, samples: Samples) -> None:
        super().__init__(residuals, residuals.space, samples)
        self.guide = _CoefficientGuide(residuals, samples.whole.design)
        self.cost = replace(self.cost, entries=self.cost.entries * self.moments, is_fitted=True)
        self._coordinates: dict[SampleDesign, list[Array]] = {}

    def _points_in_piece(self, rows: int) -> int:
        # Points of one batch share their fits, which is worth more than staying near the cache.
        return max(super()._points_in_piece(rows), 4 * PIECE_ENTRIES // (self.whole.rows * self.moments))

    def row_terms(self, sample: Sample, points: Array, evaluate: Callable[[str], Array]) -> RowTerms:
        if (design := sample.design) not in self._coordinates:
            bases = [design.prepare(each.basis[None]) for each in self.residuals.terms]
            self._coordinates[design] = [design.instruments.means(each)[0].T for each in bases]
        return _IndexTerms(sample, evaluate, lambda: self.residuals.slopes(points), self._coordinates[design])


class _IndexTerms(RowTerms):
    """Terms that compute the coefficients' columns of the Jacobian from weighted cross-products of the instruments.

    `coordinates` holds each index's terms in the basis of the instruments.
    """

    def __init__(
        self, sample: Sample, evaluate: Callable[[str], Array], slopes: Callable[[], Array], coordinates: list[Array]
    ) -> None:
        super().__init__(sample, evaluate)
        self._evaluate_slopes = slopes
        self._coordinates = coordinates

    @cached_property
    def _slopes(self) -> Array:
        return self._evaluate_slopes()[..., self._sample.design.rows]

    def _means(self, slopes: Array) -> Array:
        """Return the means of every derivative times the instruments, if the residuals had these slopes."""
        instruments = self._sample.instruments
        count = len(slopes)
        own = slopes.shape[1] - len(self._coordinates)
        root_weights = self._sample.design.root_weights
        leading = slopes[:, :own] if root_weights is None else slopes[:, :own] * root_weights
        parts = [instruments.means(leading.reshape(count, -1, slopes.shape[3]))]
        for j, coordinates in enumerate(self._coordinates, own):
            by_term = transpose(instruments.weighted_grams(slopes[:, j]) @ coordinates).swapaxes(1, 2)
            parts.append(by_term.reshape(count, -1, instruments.size))
        return np.concatenate(parts, axis=1)

    def mean(self, kind: str) -> Array:
        return self._means(self._slopes) if kind == "q" else super().mean(kind)

    def cross(self, weights: Array) -> Array | None:
        if self._sample.covariance.reduced_form:
            return super().cross(weights)
        weighed = self._sample.weighed(self._noise("f"), weights)
        return None if weighed is None else self._means(self._slopes * weighed[:, None])
