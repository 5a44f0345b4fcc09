"""The source for a model with rows: residuals times instruments, in pieces of bounded memory.

Where the residuals are sums of `coefficient(theta) * basis(row)`, they are said to separate. Points then share the
cross-products of that basis, and need no pass over the rows. The basis may depend on some "outer" parameters. A tile is
a run of points that share a basis, because they have the same outer parameters and the same replication.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Self, cast

import numpy as np

from .._covariances.base import Covariance, Form, row_moments
from .._declaration.space import Space
from .._design.bases import DenseBasis, side_by_side
from .._design.design import for_each_residual
from .._moments.residuals import LinearResiduals, Residuals, for_replications, or_first
from .._numerics.linalg import cholesky, multiply, solve_triangular, transpose
from .._types import Array
from .guide import MOST_POINTS_IN_PIECE, PIECE_ENTRIES, Cost, RowGuide
from .linear_system import LinearSystem, SystemTerms
from .moment_stats import Ingredients, KroneckerStats, MomentStats, general_stats
from .reparametrization import SystemGeometry
from .sample import Sample
from .samples import Samples
from .source import NEEDS_ONE_RESIDUAL, WHOLE, Batch, LinearEquation, Role, RowEquation, Series, Source
from .stable_system import StableSystem
from .store import Store
from .terms import ErrorTerms, ResidualBasis, RowTerms, SeparableTerms, Terms
from .vanishing import LEAST_SHARE, LEAST_SHARE_FOR_SCORE, VanishingResiduals

# Points are sorted into tiles in blocks of this size, which bounds the memory that sorting takes.
_POINTS_GROUPED_AT_ONCE = 1 << 17
# A basis costs about this many passes over the rows, so fewer points cannot repay it.
_LEAST_POINTS_PER_BASIS = 6
# A basis that depends on the parameters is built again for each tile, so it is used only up to this size.
_LARGEST_VARYING_BASIS = 40
# A basis of at most this number of series is always cheap enough to use.
_SMALL_BASIS = 12
# A larger basis is always used if it has fewer cross-products than the first of these numbers, and never if it has more
# than the second (300 MB). In between, it is used if it is cheaper than a pass over the rows.
_BASIS_PRODUCTS = (1e6, 4e7)
# A `StableSystem` may have at most this number of products of a series and an instrument. The covariance of more would
# take over 70 MB.
_MOST_STABLE_PRODUCTS = 3000


class MomentSource(Source):
    """The source whose moments are the products of a model's residuals and its instruments."""

    def __init__(
        self,
        residuals: Residuals,
        space: Space,
        samples: Samples,
        jumps: tuple[str, ...] = (),
        strong: Sequence[int] = (),
    ) -> None:
        """`strong` are the parameters that are to be concentrated out."""
        self.jumps = jumps
        self.residuals = residuals
        self.space = space
        self.samples = samples
        whole = samples.whole
        self.is_linear_system = isinstance(residuals, LinearResiduals) and residuals.count > 1
        # The residuals can share a basis only if they have the same controls partialled out.
        self.separation = residuals.separation if self.is_linear_system or len({*whole.design.equations}) == 1 else None
        self.equations = residuals.count
        self.moments = whole.design.moments
        self.replications = max(residuals.replications, len(whole.design.recipe))
        self.guide = RowGuide(residuals, space, whole.design, bool(jumps), strong)
        self.splits = len(samples.masks)
        self.store = Store()
        self.kronecker = whole.covariance.kronecker and residuals.count == 1
        self.has_closed_forms = self.kronecker and self.separation is not None and not space.bounded
        outer = () if self.separation is None else self.separation.outer
        self._shares_bases = self.separation is not None and (
            self.kronecker or _basis_pays(self.separation.size, residuals.count, whole)
        )
        fixed = self._shares_bases and not outer
        piece_size = self._points_in_piece(0 if fixed else whole.rows)
        self.cost = Cost(1 if fixed else self.guide.entries, outer, False, residuals.calls_function, 0.0, piece_size)
        self._bases: dict[Sample, ResidualBasis] = {}
        self._systems: dict[Sample, LinearSystem] = {}
        self._stable_systems: dict[Sample, StableSystem] = {}

    @property
    def linear_equation(self) -> LinearEquation | None:
        if not (isinstance(self.residuals, LinearResiduals) and self.equations == 1):
            return None
        return LinearEquation(self.residuals.columns[:, :, 0], self.samples, self.fixed_basis, self.first_stage_weights)

    @property
    def row_equation(self) -> RowEquation | str:
        if self.jumps:
            return "a Jacobian, and the moments jump. Use method='s'"
        if self.cost.is_fitted:
            return "controls that enter linearly. Make the others plain parameters, without strong= or controls="
        if self.equations > 1:
            return NEEDS_ONE_RESIDUAL
        return RowEquation(self.residuals, self.samples.design, self.whole.design, self.guide.store)

    def with_instruments(self, instruments: Array, small_sample: bool) -> "MomentSource":
        basis = np.linalg.qr(transpose(instruments))[0] * np.sqrt(instruments.shape[2])
        samples = self.samples.with_instruments(DenseBasis(basis[0] if len(basis) == 1 else basis), small_sample)
        return MomentSource(self.residuals, self.space, samples)

    @cached_property
    def vanishing(self) -> VanishingResiduals | None:
        """The check for residuals that are only rounding. A linear model that fits exactly is refused outright."""
        if self.residuals.linear or self.jumps or self.cost.is_fitted:
            return None
        return VanishingResiduals(self.residuals, self.space)

    def with_samples(self, samples: Samples) -> Self:
        changed = copy.copy(self)
        changed.samples = samples
        changed._bases = {}
        changed._systems = {}
        changed.store = Store()
        changed._stable_systems = {}
        return changed

    def without_shortcuts(self, kronecker: bool = False) -> Self:
        """Return a copy in which every point passes over the rows, and every subset is searched.

        This slow source serves to check the shortcuts. With `kronecker`, it keeps the homoskedastic formulas.
        """
        plain = copy.copy(self)
        plain.separation = None
        plain.has_closed_forms = False
        plain.kronecker = self.kronecker and kronecker
        plain._shares_bases = False
        plain.store = Store()
        plain.cost = replace(self.cost, piece_size=plain._points_in_piece(self.whole.rows))
        return plain

    def with_covariance(self, cov: Covariance) -> "MomentSource":
        return self if cov is self.samples.cov else self.with_samples(self.samples.with_covariance(cov))

    def in_fixed_basis(self) -> Self:
        """Return the source whose moments are the same combinations at every point, as fixed weights need."""
        return self

    def for_estimation(self) -> "MomentSource":
        """Return the source with its covariance from structural residuals."""
        if not self.whole.covariance.reduced_form:
            return self
        return self.with_samples(self.samples.with_whole(self.whole.with_residuals(reduced_form=False)))

    @property
    def is_plain_system(self) -> bool:
        """Whether the model is an overidentified system with a Jacobian, no fitted index and no shrinkage."""
        is_system = self.equations > 1 and self.moments > len(self.space)
        return is_system and not (self.jumps or self.cost.is_fitted) and self.whole.design.shrinkage is None

    @property
    def prices_assets(self) -> bool:
        return self.is_plain_system and self.is_linear_system and self.moments == self.equations

    def row_moments(self, points: Array, replication: Array | None = None) -> Array:
        return self.times_instruments(self.residuals.values(points, replication), or_first(replication, len(points)))[
            :, 0
        ]

    def times_instruments(self, series: Array, replication: Array) -> Array:
        """Return the moments by row (points x sets x k x n) of some sets of residuals (points x (sets m) x n)."""
        design = self.whole.design.take(replication)
        products = row_moments(design.instruments, design.prepare(series), False)
        products = products.reshape(len(products), series.shape[1] // self.equations, -1, design.n)
        if design.selection is None:
            return products
        return np.asarray(transpose(for_replications(design.selection, replication))[:, None] @ products)

    def as_series(self) -> Series | str:
        whole = self.whole
        moments = self.moments + self.own_moments_in_series
        if problem := (over_time := whole.covariance.over_time).why_no_series:
            return problem
        return Series(len(over_time.series(np.zeros((1, whole.rows)))[1]), moments, over_time.drift_problem(moments))

    @property
    def own_moments_in_series(self) -> int:
        """The number of moments of the controls that `whitened_series` includes beside those of the instruments."""
        return self.whole.design.controls.size * self.samples.design.controls_have_moments

    def correction_notes(self) -> list[str]:
        covariance = self.covariance()
        shrinkage = self.whole.design.shrinkage
        if covariance.cluster_leverage is not None:
            return ["The covariance has Bell and McCaffrey's correction for whole clusters' leverage on the controls."]
        return [] if shrinkage is None else covariance.describe_correction(shrinkage)

    def row_terms(self, sample: Sample, points: Array, evaluate: Callable[[str], Array]) -> RowTerms:
        """Return the terms that pass over the rows. A subclass may use the `points` to compute them faster."""
        return RowTerms(sample, evaluate)

    def fixed_basis(self, sample: Sample) -> ResidualBasis:
        """Return the basis of residuals that separate with no outer parameters, which therefore serves every point."""
        assert self.separation is not None
        if sample not in self._bases:
            everyone = np.arange(self.replications)
            self._bases[sample] = ResidualBasis(
                sample, self.separation.basis(np.zeros((len(everyone), len(self.space))), everyone)
            )
        return self._bases[sample]

    def linear_system(self, sample: Sample) -> LinearSystem:
        assert isinstance(self.residuals, LinearResiduals)
        if sample not in self._systems:
            self._systems[sample] = LinearSystem(sample, self.residuals.columns)
        return self._systems[sample]

    def stable_system(self, sample: Sample) -> StableSystem:
        assert isinstance(self.residuals, LinearResiduals)
        if sample not in self._stable_systems:
            self._stable_systems[sample] = StableSystem(sample, self.residuals.columns)
        return self._stable_systems[sample]

    def first_stage_weights(self, split: int) -> Array:
        """Return the weighting sample's first stage, as weights on the testing sample's moments.

        The model must have one linear residual.
        """
        testing, weighting = self.samples.halves(split)
        coefficients = weighting.design.recipe @ self.fixed_basis(weighting).explained[:, :, 1:]
        return np.asarray(testing.design.coordinates @ coefficients)

    def at(self, points: Array, replication: Array | None = None, split: int = 0) -> Batch:
        return self._batch(points, replication, split, self._width(len(points)))

    def _width(self, count: int) -> int | None:
        """Return the length of the runs of `count` points that share a basis whatever their values are, or None."""
        if not self._shares_bases or self.cost.parameters:
            return None
        return count if self.replications == 1 else 1

    def _batch(self, points: Array, replication: Array | None, split: int, width: int | None) -> "MomentBatch":
        return MomentBatch(self, points, replication, split, width)

    def _points_in_piece(self, rows: int) -> int:
        """Return the number of points in a batch, if each passes over `rows` rows (zero with a shared basis)."""
        products = self.equations * self.whole.instruments.size
        series = products * (1 + len(self.space))
        entries = series * (1 if self.kronecker else products) + rows * series // 2
        return int(np.clip(PIECE_ENTRIES // entries, 1, MOST_POINTS_IN_PIECE))

    def _lose_digits(self, points: Array, replication: Array) -> Array:
        """Return which points need the arithmetic of a `StableSystem`."""
        if self.is_linear_system and self.separation is not None:
            geometry = self.guide.geometry
            products = self.separation.size * self.whole.instruments.size
            if isinstance(geometry, SystemGeometry) and products <= _MOST_STABLE_PRODUCTS:
                with np.errstate(all="ignore"):
                    return geometry.loses_digits(points, replication)
        return np.zeros(len(points), dtype=bool)

    def batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        needs_care = self._lose_digits(points, replication)
        if not needs_care.any():
            yield from self._usual_batches(points, replication, split)
            return
        usual = np.flatnonzero(~needs_care)
        for index, batch in self._usual_batches(points[usual], replication[usual], split):
            yield usual[index], batch
        delicate = np.flatnonzero(needs_care)
        step = max(self.cost.piece_size // (1 + len(self.space)), 1)
        for first in range(0, len(delicate), step):
            index = delicate[first : first + step]
            yield index, StableBatch(self, points[index], replication[index], split, self._width(len(index)))

    def _usual_batches(self, points: Array, replication: Array, split: int) -> Iterator[tuple[Array, Batch]]:
        # Grouping by blocks bounds its memory, and still finds most of a grid's shared values.
        for start in range(0, len(points), _POINTS_GROUPED_AT_ONCE):
            block = slice(start, start + _POINTS_GROUPED_AT_ONCE)
            tiles = self._tiles(points[block], replication[block])
            if tiles is None:
                for index, batch in super().batches(points[block], replication[block], split):
                    yield start + index, batch
                continue
            width = tiles.shape[1]
            step = self._points_in_piece(0) // width
            if self.separation is not None and self.separation.outer:
                step = min(step, 2 * self._points_in_piece(self.whole.rows))
            for first in range(0, len(tiles), step):
                index = start + tiles[first : first + step].ravel()
                yield index, self._batch(points[index], replication[index], split, width)

    def _tiles(self, points: Array, replication: Array) -> Array | None:
        """Return the points' positions as tiles x width, or None if sharing bases would save no work.

        The points of a tile share a basis. A short tile is padded by repeating its last point.
        """
        if self.separation is None or not self._shares_bases or len(points) < _LEAST_POINTS_PER_BASIS:
            return None
        if self.separation.outer and self.separation.size > _LARGEST_VARYING_BASIS:
            return None
        keys = [points[:, j] for j in self.separation.outer]
        if self.replications > 1:
            keys.append(replication)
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


def _basis_pays(size: int, residuals: int, sample: Sample) -> bool:
    """Return whether a shared basis of `size` series is cheaper than passing over the rows.

    The basis's cross-products grow with the square of its size, until they cost a point more than the rows do.
    """
    span = sample.instruments.size
    products = (size * span) ** 2
    over_rows = sample.rows * span * residuals * (span * residuals + size)
    return size <= _SMALL_BASIS or products <= np.clip(over_rows, *_BASIS_PRODUCTS)


def closed_form_basis(source: Source, role: Role, split: int) -> ResidualBasis | None:
    """Return the cross-products of [y, X] in one sample, or None unless the source has closed forms."""
    equation = source.linear_equation if source.has_closed_forms else None
    return None if equation is None else equation.basis(source.sample(role, split))


class MomentBatch(Batch):
    """A batch of a `MomentSource`. With a `width`, each run of that number of points shares a basis."""

    def __init__(
        self, source: MomentSource, points: Array, replication: Array | None, split: int, width: int | None
    ) -> None:
        super().__init__(points, replication, split, source.residuals.linear and width is not None)
        self._source = source
        self._width = width
        self._faint_roles: set[Role] = set()
        """The samples in which a residual may be near vanishing, which is known once their means have been read."""

        # This is not a method, because statistics that referred to the batch would keep its arrays alive in a cycle.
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
        return self._source.separation.coefficients(self.points)

    @cached_property
    def _varying_basis(self) -> Array:
        assert self._source.separation is not None
        return self._source.separation.basis(self.points[:: self._width], self.replication[:: self._width])

    def independent_terms(self, paths: Array | None = None) -> tuple[Array, Array]:
        source = self._source
        count = len(self.points)
        by_row = source.times_instruments(np.concatenate([self._rows("f"), self._rows("q")], axis=1), self.replication)
        terms = source.covariance().independent_terms(by_row.reshape(count, -1, by_row.shape[3]))
        terms = terms.reshape(*by_row.shape[:3], -1)
        if paths is None:
            return terms[:, 0], terms[:, 1:]
        along = transpose(paths) @ terms[:, 1:].reshape(count, paths.shape[1], -1)
        return terms[:, 0], along.reshape(count, -1, *terms.shape[2:])

    def whitened_series(self) -> Array:
        samples = self._source.samples
        sample = samples.whole.take(self.replication)
        design = sample.design
        basis = sample.instruments
        errors = sample.design.prepare(self._rows("f"))
        if samples.design.controls_have_moments:
            basis = side_by_side(design.controls, basis)
            noise = sample.noise(errors)
            factor = cholesky(sample.blocks(noise, noise, sample.covariance.centered, basis)[:, 0, 0])
            moments = solve_triangular(factor, np.eye(basis.size)[None]) @ row_moments(basis, errors, False)
        else:
            moments = row_moments(basis, errors, False)
            if design.selection is not None:
                moments = transpose(for_replications(design.selection, self.replication)) @ moments
            moments = self.stats(WHOLE).whiten(np.eye(moments.shape[1])[None]) @ moments
        return sample.in_time(moments)

    def for_score(self, role: Role, order: list[int], paths: Array | None = None) -> MomentStats:
        if self._is_linear or (paths is None and not self._may_vanish(role)):
            return super().for_score(role, order, paths)
        return self.along(role, paths, None, LEAST_SHARE_FOR_SCORE)

    def _may_vanish(self, role: Role) -> bool:
        _ = self.stats(role).mean  # The check runs when the mean is first read.
        return role in self._faint_roles

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        giver, taker = (self._source.sample(role, self.split).design for role in (origin, target))
        return multiply(for_replications(giver.transfer_to(taker), self.replication), weights)

    def _terms(self, sample: Sample, paths: Array | None, pivot: list[int] | None) -> Terms:
        """Return the cheapest way to compute the means and covariances of this batch in one sample."""
        separation = self._source.separation
        if separation is None or self._width is None:
            terms = self._source.row_terms(sample.take(self.replication), self.points, self._rows)
            return terms if paths is None else terms.along(paths)
        if self._source.is_linear_system:
            return SystemTerms(self._source.linear_system(sample), self.points, self.replication, paths, pivot)
        tile = self.replication[:: self._width]
        if not separation.outer:
            return SeparableTerms(self._source.fixed_basis(sample), tile, self._table, separation.leading, paths, pivot)
        basis = ResidualBasis(sample.take(tile), self._varying_basis)
        return SeparableTerms(basis, np.arange(len(tile)), self._table, separation.leading, paths, None)

    def along(
        self, role: Role, paths: Array | None, order: list[int] | None, least_share: float = LEAST_SHARE
    ) -> MomentStats:
        """Return one sample's statistics, as `Batch.along` describes.

        A point is undefined if a residual is less than `least_share` of the size of its terms; see `vanishing.py`.
        """
        sample = self._source.sample(role, self.split)
        replication = self.replication
        terms = self._terms(sample, paths, order)
        count = len(self.points)
        residuals = self._source.residuals.count
        moments = residuals * sample.instruments.size

        def block(left: str, right: str, form: Form) -> Array:
            blocks = terms.covariance(left, right, form)
            return blocks.reshape(count, blocks.shape[1] // residuals, moments, -1, moments)

        # The summary must not point back at the batch, whose arrays it would keep alive in a cycle.
        vanishing = self._source.vanishing
        points = self.points
        is_faint = self._faint_roles

        def mean() -> Array:
            means = terms.mean("f")
            shares = None if vanishing is None else vanishing.shares(means, points, replication, sample.design)
            if shares is not None:
                means[shares < least_share] = np.nan
                is_faint.add(role)
            return means.reshape(count, moments, 1)

        ingredients = Ingredients(
            sample.n,
            sample.design.dof,
            mean=mean,
            jacobian=lambda: transpose(terms.mean("q").reshape(count, -1, moments)),
            orientation=lambda: for_each_residual(for_replications(sample.orientation, replication), residuals),
        )
        if self._source.kronecker:
            errors = cast(ErrorTerms, terms)
            return KroneckerStats(ingredients, cache(errors.error_covariance), errors.mean_square)

        def cross(weights: Array) -> Array | None:
            product = terms.cross(weights.reshape(count, residuals, -1))
            return None if product is None else product.reshape(count, -1, moments)

        stats = general_stats(ingredients, block, sample.covariance, cross)
        selection = sample.design.selection
        return stats if selection is None else stats.reduce(for_replications(selection, replication))


class StableBatch(MomentBatch):
    """A batch of points at which a linear system's usual formulas would lose their digits.

    S, K and CLR read the moments there in a basis that is chosen for each point; see `stable_system.py`.
    """

    def in_fixed_basis(self) -> Batch:
        return MomentBatch(self._source, self.points, self.replication, self.split, self._width)

    def _in_own_basis(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        system = self._source.stable_system(self._source.sample(role, self.split))
        return system.stats(self.points, self.replication, paths, order)

    def for_criterion(self, role: Role) -> MomentStats:
        return self._in_own_basis(role, None, None)

    def for_score(self, role: Role, order: list[int], paths: Array | None = None) -> MomentStats:
        return self._in_own_basis(role, paths, order)
