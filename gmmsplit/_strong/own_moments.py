"""The own moments, which determine the indices: the terms X of each index, times one residual u, have a mean of zero.

That residual is called the index's own. `OwnMoments` states the equations for one sample. `Linearized` solves their
linear approximation at a batch of points, which is a least-squares fit weighted by the residual's slope.
"""

import graphlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._design.shrinkage import RowShrinkage, levels_within, share_kept
from .._design.weighted import IndexDesign, WeightedTerms
from .._errors import SpecificationError
from .._numerics.linalg import inverse
from .._types import Array
from .indexed_residuals import IndexedFunction
from .indices import Index

# This share of the mean slope is added to every slope, so that a category whose slopes are all zero still has a fit.
_LEAST_SLOPE = 1e-12


class OwnMoments:
    """The equations that determine the indices in one sample.

    `own` is the position of each index's own residual. `weights` are the rows' weights, and `active` is a mask (m x n)
    of the rows that each residual uses.
    """

    def __init__(
        self, function: IndexedFunction, indices: Sequence[Index], own: list[int], weights: Array, active: Array
    ) -> None:
        self.function = function
        self.indices = indices
        self.own = own
        self.active = active
        self.weights = weights * active
        self.terms = [
            IndexDesign(each.columns, each.effects, self.weights[r]) for each, r in zip(indices, own, strict=True)
        ]
        self.count = int(np.bincount(own, [each.rank for each in self.terms]).max())
        """The number of coefficients in the residual that has most."""
        self._all_active = bool(active.all())
        self.coupled = [[j for j in np.flatnonzero(function.holds[:, r]).tolist() if j != i] for i, r in enumerate(own)]
        """For each index, the other indices that its own residual contains."""
        try:
            self.order = list(graphlib.TopologicalSorter(dict(enumerate(self.coupled))).static_order())
            self.is_recursive = True
        except graphlib.CycleError:
            self.order = sorted(range(len(own)), key=lambda i: not indices[i].categories)
            self.is_recursive = False
            if any(
                indices[i].categories and indices[j].categories for i, each in enumerate(self.coupled) for j in each
            ):
                raise SpecificationError(
                    "Indices that depend on each other's residuals cannot both have so many categories."
                ) from None
        self._within: dict[bytes, list[IndexDesign]] = {}

    def masked(self, series: Array) -> Array:
        """Set series (any x m x n) to zero in the rows that are not active, where they may hold anything, even NaN."""
        return series if self._all_active else np.where(self.active, series, 0)

    def evaluate(self, points: Array, indices: Array) -> tuple[Array, Array]:
        """Return the smoothed residuals and their slopes."""
        residuals, slopes = map(self.masked, self.function.linearized(points, indices))
        for i, r in enumerate(self.own):
            slopes[:, i, r] += _LEAST_SLOPE * slopes[:, i, r].mean(axis=1, keepdims=True) * self.active[r]
        return residuals, slopes

    def fit_of(self, series: Array) -> Array:
        """Return the least-squares fit of each index's series (points x indices x n) on its terms."""
        parts = [
            each.solve((self.weights[r] * series[:, i])[None])[0]
            for i, (each, r) in enumerate(zip(self._plain, self.own, strict=True))
        ]
        return np.asarray(np.stack(parts, axis=1) * self.active[self.own])

    @cached_property
    def _plain(self) -> list[WeightedTerms]:
        return [WeightedTerms(terms, self.weights[[r]]) for terms, r in zip(self.terms, self.own, strict=True)]

    @cached_property
    def feedback(self) -> tuple[Array, Array]:
        """A basis of the changes in the indices that have no categories (any x indices x n), and its dual basis.

        When indices depend on each other in a cycle, `Linearized.solve` solves for the feedback in this small basis.
        """
        axes = np.eye(len(self.own))[:, :, None]
        own = self.weights[self.own]
        plain = [(each.basis[:, None] * axes[i]) for i, each in enumerate(self.terms) if each.effects is None]
        basis = np.concatenate(plain) * self.active[self.own]
        return basis, basis * own / own.sum(axis=1, keepdims=True)

    def within(self, rows: Array, cluster: Array) -> list[IndexDesign]:
        """Return each index's categories that are nested in the clusters. `cluster` labels the `rows` of the sample."""
        if (key := cluster.tobytes()) not in self._within:
            found = []
            for index, r in zip(self.indices, self.own, strict=True):
                effects = levels_within(index.effects, rows, cluster)
                # A category with both nested and crossing levels is rare, and counting it as crossing is conservative.
                found.append(
                    IndexDesign(index.columns[:, :0], effects[(effects[:, rows] >= 0).all(axis=1)], self.weights[r])
                )
            self._within[key] = found
        return self._within[key]


class Linearized:
    """The own moments' Jacobian H, factored. Series have shape points x any x indices x n."""

    def __init__(self, moments: OwnMoments, slopes: Array) -> None:
        self._moments = moments
        self._responses: dict[bool, Array] = {}
        self.weights = slopes[:, :, moments.own].swapaxes(1, 2) * moments.weights[moments.own, None]
        """Entry i, j is the slope of index i's own residual by index j, times the rows' weights."""
        self._solvers = [WeightedTerms(terms, self.weights[:, i, i]) for i, terms in enumerate(moments.terms)]

    def solve(self, series: Array, transposed: bool = False) -> Array:
        """Return `X H^-1 X' series`: the moves of the indices that change the own moments by `X' series`."""
        moves = self._sweep(series, np.zeros(series.shape), transposed)
        if self._moments.is_recursive:
            return moves
        # The solution is the fixed point of a sweep. A sweep is linear in the moves that it starts from, so that point
        # solves a small linear system.
        basis, dual = self._moments.feedback
        if transposed not in self._responses:
            starts = np.repeat(basis[None], len(series), axis=0)
            responses = self._sweep(np.zeros(starts.shape), starts, transposed)
            gain = inverse(np.eye(len(basis)) - np.tensordot(responses, dual, ((2, 3), (1, 2))))
            self._responses[transposed] = gain @ responses.reshape(*gain.shape[:2], -1)
        echoes = np.tensordot(moves, dual, ((2, 3), (1, 2))) @ self._responses[transposed]
        return np.asarray(moves + echoes.reshape(moves.shape))

    def _sweep(self, series: Array, moves: Array, transposed: bool) -> Array:
        """Solve for each index in turn, given the others' moves, as in a Gauss-Seidel iteration.

        If no index depends on a later one, a single sweep gives the solution.
        """
        moments = self._moments
        weights = self.weights.swapaxes(1, 2) if transposed else self.weights
        for i in moments.order[:: -1 if transposed and moments.is_recursive else 1]:
            others = [j for j, each in enumerate(moments.coupled) if i in each] if transposed else moments.coupled[i]
            left = (
                series[:, :, i] - sum(weights[:, None, i, j] * moves[:, :, j] for j in others)
                if others
                else series[:, :, i]
            )
            moves[:, :, i] = self._solvers[i].solve(left) * moments.active[moments.own[i]]
        return moves

    def leverage(self, terms: list[IndexDesign] | None = None) -> Array:
        """Return each row's leverage in each residual, as points x m x n.

        The leverage is on all the terms of the indices that the residual determines, or on `terms` if those are given.
        """
        moments = self._moments
        found = np.zeros((len(self.weights), *moments.active.shape))
        for i, r in enumerate(moments.own):
            own = self.weights[:, i, i]
            solver = self._solvers[i]
            # Slopes of both signs would give leverages outside 0 and 1.
            if terms is not None or ((own > 0).any(axis=1) & (own < 0).any(axis=1)).any():
                solver = WeightedTerms((terms or moments.terms)[i], np.abs(own))
            found[:, r] = 1 - (1 - found[:, r]) * (1 - solver.leverage())
        return found


class ByIndices(RowShrinkage):
    """How much fitting the indices shrinks the residuals of a sample's `rows`, at each point of a batch."""

    def __init__(self, moments: OwnMoments, linearized: Linearized, rows: Array, counts: Array | None) -> None:
        super().__init__(moments.count)
        self._moments = moments
        self._linearized = linearized
        self._rows = rows
        self._counts = counts

    @cached_property
    def kept(self) -> Array:
        return share_kept(self._linearized.leverage()[..., self._rows], self._counts)

    def matters(self, kept: Array) -> Array:
        """Return true at every point, since a correction that came and went would make the statistic jump."""
        return np.ones(len(kept), dtype=bool)

    def _nested(self, cluster: Array) -> tuple[int, Array]:
        terms = self._moments.within(self._rows, cluster)
        crossing = sum(each.rank - inside.rank for each, inside in zip(self._moments.terms, terms, strict=True))
        return self.count - crossing, share_kept(self._linearized.leverage(terms)[..., self._rows], self._counts)
