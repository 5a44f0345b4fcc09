"""Sources of summaries: from points to batches, in pieces of bounded memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np

from .._declaration.space import Space
from .._moments.residuals import LinearResiduals, Residuals, for_replications
from .._numerics.linalg import multiply, transpose, triangular_factor
from .._types import Array
from .moment_stats import GeneralStats, Ingredients, KroneckerStats, MomentStats
from .pilot import PilotEstimate, find_pilot
from .reparametrization import BoxReparametrization, Geometry, Reparametrization
from .sample import Sample
from .samples import Samples
from .terms import ResidualBasis, RowTerms, SeparableTerms, Terms

WHOLE, TESTING, WEIGHTING = "whole", "testing", "weighting"

# Arrays of about this many numbers stay near the processor's cache.
_PIECE_ENTRIES = 1_500_000
_MOST_POINTS_IN_PIECE = 4096
_POINTS_GROUPED_AT_ONCE = 1 << 17
# A basis costs about this many passes over the rows, so fewer points cannot repay it.
_LEAST_POINTS_PER_BASIS = 6
_LARGEST_VARYING_BASIS = 40


class Batch(ABC):
    """Summaries of the whole sample and of one split's two sides, at the same points."""

    split: int

    @abstractmethod
    def stats(self, role: str) -> MomentStats: ...

    @abstractmethod
    def carry(self, weights: Array, origin: str, target: str) -> Array:
        """Weights on one sample's moments, as weights on another's: each has a basis of its own."""

    def for_score(self, role: str, order: list[int]) -> MomentStats:
        """A summary for K and CLR, which allow multiples of the moments and of the derivatives earlier
        in `order` to be taken from a derivative. Far out, linear models need that to keep any digits."""
        return self.stats(role)


class Source(ABC):
    """The summaries of a model at any points in its `space`."""

    space: Space
    samples: Samples
    moments: int
    replications: int
    kronecker: bool
    """Whether summaries are `KroneckerStats`."""
    noise: float = 0.0
    """About how much error an inner estimate adds to the root of a statistic."""
    first_stage: Array | None = None
    """Weights on the whole sample's moments from a second data set, which replace a split."""

    @cached_property
    @abstractmethod
    def geometry(self) -> Geometry | None:
        """Present for linear moments."""

    @cached_property
    @abstractmethod
    def pilot(self) -> PilotEstimate:
        """For parameters with bounds."""

    @property
    def safe_point(self) -> Array:
        """Parameter values at which the residuals are unlikely to overflow."""
        return self.pilot.centre if self.space.bounded else np.zeros(len(self.space))

    @abstractmethod
    def batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        """Batches, each with the positions of its points. A position may appear more than once."""

    def map(
        self, function: Callable[[Batch], tuple[Array, ...]], points: Array, replication: Array, split: int = 0
    ) -> tuple[Array, ...]:
        """Apply a function of summaries to all the points."""
        results: list[Array] = []
        with np.errstate(all="ignore"):
            for index, batch in self.batches(points, replication, split):
                parts = function(batch)
                results = results or [np.empty((len(points), *part.shape[1:]), part.dtype) for part in parts]
                for result, part in zip(results, parts, strict=True):
                    result[index] = part
        return tuple(results)

    def reparametrize(self, free: list[int], origins: Array, replication: Array, far: float) -> Reparametrization:
        """Reparametrizations of the `free` parameters, with the others as in `origins` (whose free entries are 0)."""
        if self.space.bounded:
            return BoxReparametrization(self.space.low[free], self.space.high[free], self.pilot.select(free))
        assert self.geometry is not None
        return self.geometry.reparametrize(origins, np.eye(len(self.space))[None][:, :, free], replication, far)


class MomentSource(Source):
    """Summaries of residuals times instruments. Without `shortcuts`, every point passes over the rows."""

    def __init__(
        self,
        residuals: Residuals,
        space: Space,
        samples: Samples,
        first_stage: Array | None = None,
        *,
        shortcuts: bool = True,
    ) -> None:
        self.residuals, self.space, self.samples, self.first_stage = residuals, space, samples, first_stage
        self.moments = residuals.count * samples.whole.instruments.size
        self.replications = max(residuals.replications, len(samples.whole.bases.recipe))
        self.separation = residuals.separation if shortcuts else None
        self.kronecker = shortcuts and samples.whole.homoskedastic and residuals.count == 1
        self._bases: dict[Sample, ResidualBasis] = {}

    @cached_property
    def geometry(self) -> Geometry | None:
        if not isinstance(self.residuals, LinearResiduals):
            return None
        columns = self.residuals.columns
        prepared = self.samples.whole.prepare(columns.reshape(len(columns), -1, columns.shape[3]))
        return Geometry(triangular_factor(transpose(prepared.reshape(len(prepared), columns.shape[1], -1))))

    @cached_property
    def pilot(self) -> PilotEstimate:
        return find_pilot(self.residuals, self.space, self.samples.whole)

    def sample(self, role: str, split: int) -> Sample:
        if role == WHOLE or self.first_stage is not None:
            return self.samples.whole
        return self.samples.halves(split)[role == WEIGHTING]

    def fixed_basis(self, sample: Sample) -> ResidualBasis:
        """The basis of moments that separate fully, which serves every point."""
        assert self.separation is not None
        if sample not in self._bases:
            everyone = np.arange(self.replications)
            self._bases[sample] = ResidualBasis(
                sample, self.separation.basis(np.zeros((len(everyone), len(self.space))), everyone)
            )
        return self._bases[sample]

    def first_stage_weights(self, split: int) -> Array:
        """For one linear residual: the other sample's first stage, as weights on the testing sample's moments."""
        if self.first_stage is not None:
            return self.first_stage
        testing, weighting = self.samples.halves(split)
        coefficients = weighting.bases.recipe @ self.fixed_basis(weighting).explained[:, :, 1:]
        return np.asarray(testing.bases.coordinates @ coefficients)

    def at(self, points: Array, replication: Array, split: int) -> "MomentBatch":
        """One batch of the points in their own order; `piece_size` of them fit in memory."""
        if self.separation is None or self.separation.outer:
            return MomentBatch(self, points, replication, split, None)
        return MomentBatch(self, points, replication, split, len(points) if self.replications == 1 else 1)

    @cached_property
    def piece_size(self) -> int:
        fixed = self.separation is not None and not self.separation.outer
        return self._points_in_piece(0 if fixed else self.samples.design.n)

    def _points_in_piece(self, rows: int) -> int:
        series = self.moments * (1 + len(self.space))
        entries = series * (1 if self.kronecker else self.moments) + rows * series // 2
        return int(np.clip(_PIECE_ENTRIES // entries, 1, _MOST_POINTS_IN_PIECE))

    def batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        # Grouping by blocks bounds its memory, and still finds most of a grid's shared values.
        for start in range(0, len(points), _POINTS_GROUPED_AT_ONCE):
            block = slice(start, start + _POINTS_GROUPED_AT_ONCE)
            tiles = self._tiles(points[block], replication[block])
            if tiles is None:
                stop = min(block.stop, len(points))
                for first in range(start, stop, self.piece_size):
                    index = np.arange(first, min(first + self.piece_size, stop))
                    yield index, self.at(points[index], replication[index], split)
                continue
            width = tiles.shape[1]
            step = self._points_in_piece(0) // width
            if self.separation is not None and self.separation.outer:
                step = min(step, 2 * self._points_in_piece(self.samples.design.n))
            for first in range(0, len(tiles), step):
                index = start + tiles[first : first + step].ravel()
                yield index, MomentBatch(self, points[index], replication[index], split, width)

    def _tiles(self, points: Array, replication: Array) -> Array | None:
        """Positions, in padded rows of equal length that each share a basis; None if that cannot pay."""
        if self.separation is None or len(points) < _LEAST_POINTS_PER_BASIS:
            return None
        if self.separation.outer and self.separation.size > _LARGEST_VARYING_BASIS:
            return None
        keys = [points[:, j] for j in self.separation.outer] + [replication] * (self.replications > 1)
        if not keys:
            return None
        order = np.lexsort(keys)
        changes = np.logical_or.reduce([key[order][1:] != key[order][:-1] for key in keys])
        starts = np.flatnonzero(np.r_[True, changes])
        if len(points) < _LEAST_POINTS_PER_BASIS * len(starts):
            return None
        width = min(-(-len(points) // len(starts)), self._points_in_piece(0))
        ends = np.r_[starts[1:], len(points)]
        counts = -(-(ends - starts) // width)
        group = np.repeat(np.arange(len(starts)), counts)
        first = starts[group] + width * (np.arange(len(group)) - np.repeat(np.cumsum(counts) - counts, counts))
        return order[np.minimum(first[:, None] + np.arange(width), ends[group, None] - 1)]


class MomentBatch(Batch):
    """With a `width`, each run of that many points shares a basis."""

    def __init__(self, source: MomentSource, points: Array, replication: Array, split: int, width: int | None) -> None:
        self._source, self._points, self._replication, self.split, self._width = (
            source,
            points,
            replication,
            split,
            width,
        )
        self._summaries: dict[str, MomentStats] = {}

        # Not a method: summaries that pointed back at the batch would keep its arrays alive in a cycle.
        @cache
        def rows(kind: str) -> Array:
            if kind == "f":
                return source.residuals.values(points, replication)
            slopes = source.residuals.derivatives(points, replication)
            return slopes.reshape(len(points), -1, slopes.shape[-1])

        self._rows = rows

    @cached_property
    def _table(self) -> Array:
        assert self._source.separation is not None
        return self._source.separation.coefficients(self._points)

    @cached_property
    def _varying_basis(self) -> Array:
        assert self._source.separation is not None
        return self._source.separation.basis(self._points[:: self._width], self._replication[:: self._width])

    def stats(self, role: str) -> MomentStats:
        if role not in self._summaries:
            self._summaries[role] = self._summarize(role, None)
        return self._summaries[role]

    def for_score(self, role: str, order: list[int]) -> MomentStats:
        if not self._source.residuals.linear or self._width is None:
            return self.stats(role)
        return self._summarize(role, order)

    def carry(self, weights: Array, origin: str, target: str) -> Array:
        giver, taker = (self._source.sample(role, self.split).bases for role in (origin, target))
        transfer = for_replications(taker.coordinates, self._replication) @ for_replications(
            giver.recipe, self._replication
        )
        return multiply(_for_each_residual(transfer, self._source.residuals.count), weights)

    def _terms(self, sample: Sample, pivot: list[int] | None) -> Terms:
        separation = self._source.separation
        if separation is None or self._width is None:
            return RowTerms(sample.take(self._replication), self._rows)
        tile = self._replication[:: self._width]
        if not separation.outer:
            return SeparableTerms(self._source.fixed_basis(sample), tile, self._table, separation.leading, pivot)
        basis = ResidualBasis(sample.take(tile), self._varying_basis)
        return SeparableTerms(basis, np.arange(len(tile)), self._table, separation.leading, None)

    def _summarize(self, role: str, pivot: list[int] | None) -> MomentStats:
        sample, replication = self._source.sample(role, self.split), self._replication
        terms, count, residuals = self._terms(sample, pivot), len(self._points), self._source.residuals.count
        moments = residuals * sample.instruments.size

        def block(left: str, right: str, centered: bool) -> Array:
            blocks = terms.covariance(left, right, centered)
            return blocks.reshape(count, blocks.shape[1] // residuals, moments, -1, moments)

        ingredients = Ingredients(
            sample.n,
            sample.dof,
            mean=lambda: terms.mean("f").reshape(count, moments, 1),
            jacobian=lambda: transpose(terms.mean("q").reshape(count, -1, moments)),
            orientation=lambda: _for_each_residual(for_replications(sample.orientation, replication), residuals),
        )
        if self._source.kronecker:
            return KroneckerStats(ingredients, cache(terms.error_covariance), terms.mean_square)
        return GeneralStats(ingredients, block, sample.centered)


def _for_each_residual(matrices: Array, residuals: int) -> Array:
    """A map between bases of instruments, as a map between the moments."""
    return matrices if residuals == 1 else np.kron(np.eye(residuals)[None], matrices)
