"""The interface between a model and its tests. A source needs no rows: only `at` and a few facts."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np

from .._covariances.base import CovarianceTraits
from .._declaration.space import Space
from .._errors import listing
from .._moments.residuals import or_first
from .._numerics.parallel import count_work, in_threads
from .._types import Array
from .guide import Cost, Guide
from .moment_stats import MomentStats
from .store import Store

Role = Literal["whole", "testing", "weighting"]
WHOLE: Role = "whole"
TESTING: Role = "testing"
WEIGHTING: Role = "weighting"


def no_jacobian(jumps: tuple[str, ...]) -> str:
    return f"The moments are a step function of {listing(jumps)}, as in quantile regression, so they have none."


class Series(NamedTuple):
    periods: int
    moments: int
    """With those of any strong parameters."""
    drift_problem: str | None
    """Why a test of their drift would miss its size."""


class Batch(ABC):
    """The moments' statistics in the whole sample and in one split's two sides, at the same points."""

    split: int = 0
    points: Array
    replication: Array

    @abstractmethod
    def stats(self, role: Role) -> MomentStats: ...

    def in_fixed_basis(self) -> "Batch":
        """Return the batch for a test with equal weights, whose value depends on the basis of the moments."""
        return self

    def for_criterion(self, role: Role) -> MomentStats:
        """Statistics for S. Where the source `leaves_terms_out`, strong parameters are at their minimum of S."""
        return self.stats(role)

    def independent_terms(self, paths: Array | None = None) -> tuple[Array, Array]:
        """Return the moments (points x k x terms) and their derivatives (points x p x k x terms) in the whole sample.

        They include those of any strong parameters, which come first. `paths` are as in `for_score`.
        """
        raise NotImplementedError

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        """Weights on one sample's moments, as weights on another's: each may have a basis of its own."""
        return weights

    def whitened_series(self) -> Array:
        """Where the source is `as_series`: `G^(-1/2) f_t` in the order of time, as points x moments x periods."""
        raise NotImplementedError

    def for_score(self, role: Role, order: list[int], paths: Array | None = None) -> MomentStats:
        """Statistics for K and CLR, which allow multiples of the moments and of the derivatives earlier
        in `order` to be taken from a derivative. Far out, linear models need that to keep any digits.

        With `paths` (points x p x p), the derivatives are taken along those. Only sets for functions need that.
        """
        if paths is not None:
            raise NotImplementedError
        return self.stats(role)


class ParametrizedBatch(Batch):
    """A batch from which strong parameters can be concentrated out."""

    @abstractmethod
    def along(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        """With the derivatives along some paths (points x p x any) in place of all; with an `order`, as `for_score`."""


class Source(ABC):
    """The moments' statistics at any points in `space`. What only a search needs is in its `guide` and its `cost`."""

    space: Space
    moments: int
    equations: int = 1
    """The number of residuals."""
    replications: int = 1
    splits: int = 0
    """How many splits it offers."""
    why_no_split: str = "this model has no rows to split."
    two_sided: bool = True
    """Whether a split's weighting side has moments of its own, and not only their Jacobian."""
    kronecker: bool = False
    """Whether the statistics are `KroneckerStats`."""
    jumps: tuple[str, ...] = ()
    """The parameters in which the moments jump. With any, there is no Jacobian."""
    unconcentrated: "tuple[Source, list[int]] | None" = None
    """If strong parameters are concentrated out: the source that has them, and the positions of the others in it."""
    cost: Cost = Cost()
    fallback: "Source | None" = None
    """It stands in at the points where a result is undefined."""
    used_fallback: bool = False

    @abstractmethod
    def at(self, points: Array, replication: Array | None = None, split: int = 0) -> Batch:
        """Return one batch of the points, in their own order."""

    def covariance(self, role: Role = WHOLE, split: int = 0) -> CovarianceTraits:
        """Return what is known of one sample's covariance. This builds and checks that sample."""
        return CovarianceTraits()

    @property
    def how_to_cut(self) -> str:
        """A sentence on how to have fewer moments, for a sample that is too small for them."""
        return ""

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        """Raise `DataError` if that sample's covariance has too few terms to be inverted."""
        self.covariance(role, split)

    @property
    def prices_assets(self) -> bool:
        """Whether it is shaped like a discount factor's pricing errors, which are skewed.

        That is an overidentified system whose strong parameters have residuals of their own, or a linear one without
        instruments.
        """
        return False

    @property
    def can_leave_terms_out(self) -> bool:
        """Whether `small_sample=True` gives it the leave-one-out score."""
        return self.prices_assets and self.covariance().has_independent_terms

    @property
    def leaves_terms_out(self) -> bool:
        return self.can_leave_terms_out and self.covariance().small_sample

    @property
    def anchors(self) -> dict[str, float]:
        """The strong parameters that residuals of their own determine, with their values in the first replication."""
        return {}

    def row_moments(self, points: Array, replication: Array | None = None) -> Array:
        """Where it `prices_assets`: the moments by row, with those of any strong parameters, as points x k x n."""
        raise NotImplementedError

    def correction_notes(self) -> list[str]:
        """Return what the provenance says about corrections for leverage."""
        return []

    def for_small_sample(self) -> "Source":
        """Return the source for `small_sample=True`."""
        return self

    def for_fallback(self) -> "Source":
        """Return the source that stands in where the covariance is indefinite."""
        return self

    def for_search(self) -> Self:
        """Return the source for one question that searches over some parameters.

        A search passes over points with an undefined statistic, so it would reject a true null whose covariance is
        indefinite by chance. Such points get the sum of the two ways instead, which errs on the safe side.
        """
        if not self.covariance().can_be_indefinite:
            return self
        changed = copy.copy(self)
        changed.fallback, changed.store = self.for_fallback(), Store()
        return changed

    def for_estimation(self) -> "Source":
        """Return the source with its covariance from structural residuals."""
        return self

    def in_fixed_basis(self) -> Self:
        """Return the source whose moments are the same combinations at every point, as fixed weights need."""
        return self

    def smoothed(self) -> "Source | None":
        """If the moments jump, return a smooth version of them from which a search can start."""
        return None

    def as_series(self) -> Series | str:
        """Return the shape of its moments as one time series, or why they are none."""
        return "this model has no rows."

    @cached_property
    def guide(self) -> Guide:
        return Guide(self.space)

    @cached_property
    def store(self) -> Store:
        return Store()

    def batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        """Batches, each with the positions of its points. A position may appear more than once."""
        for first in range(0, len(points), self.cost.piece_size):
            index = np.arange(first, min(first + self.cost.piece_size, len(points)))
            yield index, self.at(points[index], replication[index], split)

    def map(
        self,
        function: Callable[[Batch], tuple[Array, ...]],
        points: Array,
        replication: Array | None = None,
        split: int = 0,
    ) -> tuple[Array, ...]:
        """Apply a function of a batch to all the points."""

        def read(piece: tuple[Array, Batch]) -> tuple[Array, tuple[Array, ...]]:
            with np.errstate(all="ignore"):
                return piece[0], function(piece[1])

        replication = or_first(replication, len(points))
        # Calls of the user's function go to processes of their own, and count themselves.
        results, calls, pieces = list[Array](), self.cost.calls_function, self.batches(points, replication, split)
        for index, parts in map(read, pieces) if calls else in_threads(read, pieces):
            results = results or [np.empty((len(points), *part.shape[1:]), part.dtype) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[index] = part
            count_work(0 if calls else len(index))
        if self.fallback is not None and results:
            is_undefined = np.any([np.isnan(each).reshape(len(each), -1).any(axis=1) for each in results], axis=0)
            if (index := np.flatnonzero(is_undefined)).size:
                parts = self.fallback.map(function, points[index], replication[index], split)
                for result, part in zip(results, parts, strict=True):
                    result[index] = part
                self.used_fallback |= bool(np.isfinite(parts[0]).any())
        return tuple(results)
