"""Subset rules in homoskedastic linear IV, where S and split are ratios of quadratic forms.

With b = (1, -theta), the residual is `[y, X] b`. A null leaves b free in a subspace, so projection is an
eigenvalue problem, and the Robins test asks whether two quadrics meet. No search is needed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._distributions.references import Reference
from .._methods.base import QuadraticRatio
from .._moments.residuals import for_replications
from .._numerics.linalg import (
    gram,
    multiply,
    orthonormalize,
    relative_eigenvalues,
    solve_triangular,
    transpose,
)
from .._numerics.quadratic import least_direction
from .._search.effort import Budget
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._sources.moment_stats import EXACT_FIT
from .._types import Array
from .rule import Profile, Rule, Statistics

# A minimum at infinity is reported as a nuisance value this far out, in units of the residual's size, so that the point
# stays finite.
_FARTHEST = 1e8


class Ratio:
    """A statistic in closed form, on the subspaces that a restriction's nulls allow."""

    def __init__(self, ratio: QuadraticRatio, restriction: Restriction) -> None:
        self.scores = ratio.scores
        self.noise = ratio.noise
        self.size = ratio.size
        self.restriction = restriction

    def well_conditioned(self, columns: Array, replication: Array | None = None) -> Array:
        """Recombine columns that are vectors b, each with earlier ones, so that their residuals are orthonormal."""
        images = multiply(for_replications(self.size, replication), columns)
        triangle = multiply(transpose(images), orthonormalize(images))
        return transpose(solve_triangular(triangle, transpose(columns)))

    def subspace(self, nulls: Array, replication: Array | None = None) -> Array:
        """Return a basis of the b that each null allows. Only its last column involves y."""
        tested = self.restriction.tested
        nuisance = self.restriction.nuisance
        columns = np.zeros((1 + len(tested) + len(nuisance), 1 + len(nuisance), len(nulls)))
        columns[[1 + j for j in nuisance], np.arange(len(nuisance))] = 1
        columns[0, -1] = 1
        columns[[1 + j for j in tested], -1] = -nulls.T
        return self.well_conditioned(columns.transpose(2, 0, 1), replication)

    def forms(self, subspace: Array, replication: Array | None = None) -> tuple[Array, Array, Array]:
        """Return three quadratic forms on the subspace: two parts of the numerator, and the denominator.

        The first part comes from the score's first rows, one for each nuisance parameter, and the second from the rest.
        """
        scores = multiply(for_replications(self.scores, replication), subspace)
        noise = gram(multiply(for_replications(self.noise, replication), subspace))
        cut = len(self.restriction.nuisance)
        # The residuals are orthonormal, so a denominator this small means that the instruments fit them all exactly.
        noise[np.einsum("nii->n", noise) < EXACT_FIT] = np.nan
        return gram(scores[:, :cut]), gram(scores[:, cut:]), noise

    def points(self, nulls: Array, subspace: Array, direction: Array) -> tuple[Array, Array]:
        """Return the parameters for directions in the subspace, and which of them are at infinity."""
        infinite = np.abs(direction[:, -1]) < 1 / _FARTHEST
        direction = np.column_stack([direction[:, :-1], np.where(infinite, 1 / _FARTHEST, direction[:, -1])])
        b = np.einsum("nij,nj->ni", subspace, direction)
        points = -b[:, 1:] / b[:, :1]
        points[:, self.restriction.tested] = nulls
        return points, infinite

    def estimate(self, nulls: Array, replication: Array | None = None) -> Array:
        """Return the parameters at which the ratio is least, under each null."""
        with np.errstate(all="ignore"):
            subspace = self.subspace(nulls, replication)
            first, rest, noise = self.forms(subspace, replication)
            direction = least_direction(first + rest, noise)
            return self.points(nulls, subspace, direction)[0]


class ClosedRule(Rule):
    """A rule whose statistic is a ratio of quadratic forms, so that it needs no search."""

    def __init__(self, ratio: Ratio) -> None:
        self.ratio = ratio

    @cached_property
    def _estimate(self) -> Array:
        """The point at which the statistic's numerator is least, which is 2SLS or USSIV."""
        scores = self.ratio.scores[0]
        return np.linalg.lstsq(scores[:, 1:], scores[:, 0])[0][None] if np.isfinite(scores).all() else np.empty((0, 0))

    def seeds(self) -> Array | None:
        return self._estimate if self._estimate.size else None


class LeastRoot(ClosedRule):
    """The rule that tests the statistic's minimum over the nuisance parameters, which is the least eigenvalue.

    `reference` returns the distribution of that minimum, given the largest eigenvalue.
    """

    def __init__(self, ratio: Ratio, alpha: float, reference: Callable[[Array], Reference]) -> None:
        super().__init__(ratio)
        self._alpha = alpha
        self._reference = reference

    def _roots(self, subspace: Array, replication: Array | None = None) -> tuple[Array, Reference]:
        """Return the least statistic on each subspace, and the distribution with which it is compared."""
        first, rest, noise = self.ratio.forms(subspace, replication)
        roots = relative_eigenvalues(first + rest, noise)
        return roots[:, 0], self._reference(roots[:, -1])

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        with np.errstate(all="ignore"):
            statistic, reference = self._roots(self.ratio.subspace(nulls, replication), replication)
            return Profile(reference.excess(statistic, self._alpha))

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        with np.errstate(all="ignore"):
            statistic, reference = self._roots(self.ratio.subspace(nulls, replication), replication)
            return reference.excess_sign(statistic, self._alpha)

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        with np.errstate(all="ignore"):
            subspace = self.ratio.subspace(nulls)
            statistic, reference = self._roots(subspace)
            first, rest, noise = self.ratio.forms(subspace)
            points, infinite = self.ratio.points(nulls, subspace, least_direction(first + rest, noise))
        pvalue = reference.pvalue(statistic)
        return Statistics(
            statistic,
            pvalue,
            lambda: reference.critical_value(self._alpha),
            reference.df,
            points,
            SearchDiagnostics(on_bound=infinite),
        )
