"""What a test sees of a model: a source, which gives the moments' statistics at any batch of points.

A point is one value of all the parameters, and a `Batch` holds the statistics at several points. A `Role` names a
sample: the whole one, or the testing or the weighting side of a split. A replication is one data set of a simulation,
and ordinary data is replication 0. Strong parameters are nuisance parameters that the user declares to be strongly
identified, so that they can be concentrated out.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from .._covariances.base import CovarianceEstimator
from .._declaration.space import Space
from .._design.design import Design, SampleDesign
from .._errors import listing
from .._moments.residuals import Residuals, or_first
from .._numerics.parallel import count_work, in_threads
from .._types import Array
from .guide import Cost, Guide
from .moment_stats import MomentStats
from .sample import Sample
from .samples import Samples, too_small
from .store import Store
from .terms import ResidualBasis

Role = Literal["whole", "testing", "weighting"]
WHOLE: Role = "whole"
TESTING: Role = "testing"
WEIGHTING: Role = "weighting"

NEEDS_ONE_RESIDUAL = (
    "one residual with its instruments, beside any that determine strong parameters alone. Write the moments in that "
    "form, as the recipe for a misspecified discount factor does, or use method='clr'"
)


def no_jacobian(jumps: tuple[str, ...]) -> str:
    """Return the sentence that explains why moments that jump in these parameters have no Jacobian."""
    return f"The moments are a step function of {listing(jumps)}, as in quantile regression, so they have none."


class Series(NamedTuple):
    """The shape of the moments as one time series."""

    periods: int
    moments: int
    """The number of moments, including those of any strong parameters."""
    drift_problem: str | None
    """The reason why a test of drift in the moments would have the wrong size, or None."""


@dataclass(frozen=True)
class LinearEquation:
    """One residual `y - X b`, as in linear IV. Its controls and instruments are those of the `samples`."""

    columns: Array
    """The columns y and then X, as replications x (1 + p) x n."""
    samples: Samples
    basis: Callable[[Sample], ResidualBasis]
    """A function that returns the columns' cross-products in one sample."""
    first_stage_weights: Callable[[int], Array]
    """A function that returns a split's first stage, from its weighting side, as weights on the testing moments."""


@dataclass(frozen=True)
class FirstStep:
    """Strong parameters that other residuals determine, such as a factor's mean."""

    positions: list[int]
    """Their places among all the parameters."""
    estimates: Array
    """Their values, as replications x strong parameters."""
    influence: Array
    """Each row's term in the estimates' error, as replications x strong parameters x n."""


@dataclass(frozen=True)
class RowEquation:
    """The one residual that holds a model's tested parameters, for methods that need its rows."""

    residuals: Residuals
    design: Design
    """The controls and instruments of that residual alone."""
    whole: SampleDesign
    store: Store
    """The cache for what does not depend on `small_sample`."""
    position: int = 0
    """The residual's place among the `residuals`. Any others belong to the `first_step`."""
    first_step: FirstStep | None = None

    def series(self, points: Array, replication: Array, shift: Array | float = 0.0) -> Array:
        """Return the residual and minus its derivatives, as points x (1 + p) x n.

        The strong parameters are at their estimates, plus any `shift`.
        """
        is_free = np.ones(points.shape[1], dtype=bool)
        if self.first_step is not None:
            is_free = ~np.isin(np.arange(len(is_free) + len(self.first_step.positions)), self.first_step.positions)
            complete = np.empty((len(points), len(is_free)))
            complete[:, is_free] = points
            complete[:, self.first_step.positions] = self.first_step.estimates[replication] + shift
            points = complete
        values = self.residuals.values(points, replication)[:, [self.position]]
        slopes = self.residuals.derivatives(points, replication)[:, is_free, self.position]
        return np.concatenate([values, -np.broadcast_to(slopes, (len(points), *slopes.shape[1:]))], axis=1)


class Batch(ABC):
    """The moments' statistics at some points, in the whole sample and in one split's two sides.

    `is_linear` says that the moments are linear in the parameters.
    """

    def __init__(self, points: Array, replication: Array | None, split: int, is_linear: bool) -> None:
        self.points = points
        self.replication = or_first(replication, len(points))
        self.split = split
        self._is_linear = is_linear
        self._stats: dict[Role, MomentStats] = {}

    @abstractmethod
    def along(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        """Return one sample's statistics.

        With `paths` (points x p x any), the derivatives are directional ones, along the columns of each point's matrix.

        With an `order` of the parameters, a batch may subtract from each derivative multiples of the moments and of the
        derivatives that come earlier in that order. K and CLR do not change, and far from the fit a linear model needs
        this to keep any digits.
        """

    @abstractmethod
    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        """Return weights on one sample's moments as weights on another's, since each may have a basis of its own."""

    @abstractmethod
    def whitened_series(self) -> Array:
        """Return `G^(-1/2) f_t` in the order of time, as points x moments x periods. See `Source.as_series`."""

    def stats(self, role: Role) -> MomentStats:
        if role not in self._stats:
            self._stats[role] = self.along(role, None, None)
        return self._stats[role]

    def for_criterion(self, role: Role) -> MomentStats:
        """Return statistics for S. If the source `leaves_terms_out`, strong parameters are at their minimum of S."""
        return self.stats(role)

    def for_score(self, role: Role, order: list[int], paths: Array | None = None) -> MomentStats:
        """Return statistics for K and CLR. Only the set for a function of the parameters needs `paths`."""
        if self._is_linear:
            return self.along(role, paths, order)
        return self.stats(role) if paths is None else self.along(role, paths, None)

    def in_fixed_basis(self) -> "Batch":
        """Return the batch for a test with equal weights, whose value depends on the basis of the moments."""
        return self

    def independent_terms(self, paths: Array | None = None) -> tuple[Array, Array]:
        """Return the moments (points x k x terms) and their derivatives (points x p x k x terms) in the whole sample.

        They include those of any strong parameters, which come first. Only a source that `prices_assets` has them.
        """
        raise NotImplementedError


class Source(ABC):
    """The moments' statistics at any points in `space`. What only a search needs is in its `guide` and its `cost`."""

    space: Space
    samples: Samples
    moments: int
    replications: int
    splits: int
    """The number of splits that the source offers."""
    kronecker: bool
    """Whether the model has one homoskedastic residual, so that its statistics are `KroneckerStats`."""
    jumps: tuple[str, ...]
    """The parameters in which the moments jump. With any, there is no Jacobian."""
    guide: Guide
    cost: Cost
    store: Store
    has_closed_forms: bool = False
    """Whether the model is homoskedastic linear IV without bounds, whose sets need no search."""
    two_sided: bool = True
    """Whether a split's weighting side has moments of its own, and not only their Jacobian."""
    unconcentrated: "tuple[Source, list[int]] | None" = None
    """The source before strong parameters were concentrated out, and the other parameters' positions in it; or None."""
    fallback: "Source | None" = None
    """Another source, if any, that is used at the points where this one gives an undefined result."""
    used_fallback: bool = False

    @abstractmethod
    def at(self, points: Array, replication: Array | None = None, split: int = 0) -> Batch:
        """Return one batch of the points, in their own order."""

    @abstractmethod
    def with_samples(self, samples: Samples) -> Self:
        """Return the source for the same moments with another covariance."""

    @abstractmethod
    def row_moments(self, points: Array, replication: Array | None = None) -> Array:
        """Return the whole sample's moments by row, with those of any strong parameters, as points x k x n."""

    @abstractmethod
    def as_series(self) -> Series | str:
        """Return the shape of the moments as one time series, or the reason why they do not form one."""

    @abstractmethod
    def correction_notes(self) -> list[str]:
        """Return what the provenance says about corrections for leverage."""

    @property
    @abstractmethod
    def prices_assets(self) -> bool:
        """Whether the moments are shaped like a discount factor's pricing errors, which are skewed.

        That means an overidentified system whose strong parameters have residuals of their own, or a linear system
        without instruments.
        """

    @property
    def linear_equation(self) -> LinearEquation | None:
        """The model's equation if the model is one linear equation, and otherwise None."""
        return None

    @property
    @abstractmethod
    def row_equation(self) -> RowEquation | str:
        """The one residual that is tested, or what the model would need in order to have one, with the remedy."""

    def with_instruments(self, instruments: Array, small_sample: bool) -> "Source":
        """Return the source of one equation with other instruments, given as replications x any x n.

        They must have the rows' weights, and be orthogonal to the controls.
        """
        raise NotImplementedError

    @property
    def anchors(self) -> dict[str, float]:
        """The strong parameters that are determined by equations free of the other parameters, as a factor's mean is.

        Each name maps to the parameter's estimate in the first replication.
        """
        return {}

    def smoothed(self) -> "Source | None":
        """If the moments jump, return a smooth version of them from which a search can start."""
        return None

    @property
    def whole(self) -> Sample:
        return self.samples.whole

    def sample(self, role: Role, split: int) -> Sample:
        return self.whole if role == WHOLE else self.samples.halves(split)[role == WEIGHTING]

    def covariance(self, role: Role = WHOLE, split: int = 0) -> CovarianceEstimator:
        """Return one sample's covariance. This builds and checks that sample."""
        return self.sample(role, split).covariance

    @property
    def how_to_cut(self) -> str:
        """A sentence on how to have fewer moments, for a sample that is too small for them."""
        return self.samples.design.how_to_cut

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        """Raise `DataError` if that sample's covariance has too few terms to be inverted."""
        sample = self.sample(role, split)
        moments = sample.design.moments
        self.whole.design.check_can_form()
        if problem := sample.covariance.inverse_problem(moments):
            label = "sample" if sample is self.whole else f"{role} subsample"
            held = f"{sample.covariance.describe_sample()} for {moments} moments"
            raise too_small(label, held, *problem, self.how_to_cut)

    @property
    def can_leave_terms_out(self) -> bool:
        """Whether `small_sample=True` makes tests use the leave-one-out score; see `skewness.py`."""
        return self.prices_assets and self.covariance().has_independent_terms

    @property
    def leaves_terms_out(self) -> bool:
        """Whether tests use the leave-one-out score."""
        return self.can_leave_terms_out and self.covariance().small_sample

    def for_small_sample(self) -> Self:
        """Return the source for `small_sample=True`."""
        return self.with_samples(self.samples.with_covariance(self.samples.cov, small_sample=True))

    def for_search(self) -> Self:
        """Return the source for one test or set that searches over some parameters.

        A search skips points with an undefined statistic, so it would reject a true null whose two-way covariance is
        indefinite by chance. Such points use the sum of the two one-way covariances instead, which is conservative.
        """
        if not self.covariance().can_be_indefinite:
            return self
        summed = self.samples.with_covariance(self.samples.cov._for_fallback(), small_sample=True)
        changed = copy.copy(self)
        changed.fallback = self.with_samples(summed)
        changed.store = Store()
        return changed

    def batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        """Yield batches, each with the positions of its points. A position may appear more than once."""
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
        results: list[Array] = []
        # A user's function is run in worker processes and counts its own calls, so it needs no threads or count here.
        calls = self.cost.calls_function
        pieces = self.batches(points, replication, split)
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
