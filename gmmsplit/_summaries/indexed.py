"""The source for residuals with linear indices, which never forms a derivative for each of their many terms.

The terms W lie in the span of the instruments Z. So the index's columns of the Jacobian, `Z' diag(slope) W`, are one
weighted cross-product of the instruments, and so is their covariance with any combination of the moments.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._declaration.space import Space
from .._errors import DataError, listing
from .._moments.indexed import IndexedResiduals
from .._numerics.linalg import transpose
from .._types import Array
from .moment_source import MomentSource
from .pilot import PilotEstimate
from .sample import Sample
from .samples import Samples
from .source import WHOLE, Role
from .terms import RowTerms

# Of the moments by row, which is the largest array that a point may need.
_PIECE_ENTRIES = 6_000_000


class IndexedSource(MomentSource):
    residuals: IndexedResiduals
    linear_parameters = ()

    def __init__(self, residuals: IndexedResiduals, space: Space, samples: Samples, jumps: tuple[str, ...]) -> None:
        super().__init__(residuals, space, samples, jumps)
        self.settled_parameters = tuple(range(len(residuals.own), len(space)))
        self.entries_by_point *= self.moments
        self._coordinates: dict[object, list[Array]] = {}

    def _points_in_piece(self, rows: int) -> int:
        return max(super()._points_in_piece(rows), _PIECE_ENTRIES // (self.samples.whole.rows * self.moments))

    def settle(self, points: Array) -> Array:
        return np.clip(self.residuals.settle(points), self.space.low, self.space.high)

    @property
    def safe_point(self) -> Array:
        return self.residuals.reference

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self.pilot_from(self.safe_point)

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        super().check_inverse(role, split)
        design = self.sample(role, split).design
        if role != WHOLE and (terms := self.residuals.undetermined(self.safe_point, design.instruments, design.rows)):
            raise DataError(
                f"The {role} subsample cannot determine the controls' coefficient for {listing(terms, 5)}. Merge rare "
                "categories, or use a method that does not split (s, k, clr)."
            )

    def row_terms(self, sample: Sample, points: Array, evaluate: Callable[[str], Array]) -> RowTerms:
        design = sample.design
        if design not in self._coordinates:
            self._coordinates[design] = self.residuals.coordinates(design.instruments, design.rows)
        return _IndexTerms(sample, evaluate, lambda: self.residuals.slopes(points), self._coordinates[design])


class _IndexTerms(RowTerms):
    def __init__(
        self, sample: Sample, evaluate: Callable[[str], Array], slopes: Callable[[], Array], coordinates: list[Array]
    ) -> None:
        super().__init__(sample, evaluate)
        self._evaluate_slopes, self._coordinates = slopes, coordinates

    @cached_property
    def _slopes(self) -> Array:
        return self._evaluate_slopes()[..., self._sample.design.rows]

    def _means(self, slopes: Array) -> Array:
        """Those of every derivative times the instruments, if the residuals had these slopes."""
        instruments, count, own = self._sample.instruments, len(slopes), slopes.shape[1] - len(self._coordinates)
        parts = [instruments.means(slopes[:, :own].reshape(count, -1, slopes.shape[3]))]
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
