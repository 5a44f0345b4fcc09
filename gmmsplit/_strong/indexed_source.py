"""The source for a model with indices that cannot be partialled out once and for all. See `orthogonal.py`."""

import copy
from dataclasses import replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._covariances.base import Form
from .._design.design import SampleDesign
from .._numerics.linalg import cholesky, orthonormalize, solve_triangular, transpose
from .._sources.guide import MOST_POINTS_IN_PIECE, PIECE_ENTRIES, RowGuide
from .._sources.moment_source import MomentSource
from .._sources.moment_stats import Ingredients, KroneckerStats, MomentStats, general_stats
from .._sources.samples import Samples
from .._sources.source import WHOLE, Batch, Role
from .._sources.store import Store
from .._types import Array
from .index_fit import IndexFit, Profiled
from .orthogonal import IndexedSample, OrthogonalMoments, products

# The error of Newton's method, or of a callable's numerical slopes, adds less than this to the root of a statistic.
_NOISE = 1e-8
# Fitting the indices at one point takes about this number of passes over the rows.
_PASSES = 100


class IndexedSource(MomentSource):
    """A source that fits the indices at each point, and makes the instruments orthogonal to them.

    The `samples` have the indices' terms as their controls, and so know which instruments are left beside those terms.
    """

    def __init__(self, fit: IndexFit, samples: Samples, jumps: tuple[str, ...]) -> None:
        self.fit = fit
        super().__init__(Profiled(fit), fit.function.space, samples, jumps)
        self.cost = replace(self.cost, entries=_PASSES * self.guide.entries, is_fitted=True, noise=_NOISE)
        self.guide = self._new_guide()
        self._indexed: dict[SampleDesign, IndexedSample] = {}

    def _new_guide(self) -> RowGuide:
        return RowGuide(self.residuals, self.space, self.whole.design, bool(self.jumps), is_fitted=True)

    def _points_in_piece(self, rows: int) -> int:
        series = self.moments * (1 + len(self.space)) + sum(len(each.basis) for each in self.fit.moments.terms)
        return int(np.clip(PIECE_ENTRIES // (7.5 * self.guide.entries * series), 1, MOST_POINTS_IN_PIECE))

    def check_inverse(self, role: Role = WHOLE, split: int = 0) -> None:
        super().check_inverse(role, split)
        self._indexed_sample(role, split)

    def _indexed_sample(self, role: Role, split: int) -> IndexedSample:
        sample = self.sample(role, split)
        if (design := sample.design) not in self._indexed:
            weights = np.zeros(self.fit.function.rows)
            weights[design.rows] = 1 if design.root_weights is None else design.root_weights**2
            self._indexed[design] = IndexedSample(self.fit if role == WHOLE else self.fit.subsample(weights), sample)
        return self._indexed[design]

    def orthogonal(self, points: Array, role: Role = WHOLE, split: int = 0) -> OrthogonalMoments:
        """Return one sample's residuals and orthogonal instruments at the points."""
        return OrthogonalMoments(self._indexed_sample(role, split), self.sample(role, split), points, bool(self.jumps))

    @cached_property
    def _in_fixed_basis(self) -> Self:
        changed = copy.copy(self)
        changed.kronecker = False
        changed.store = Store()
        return changed

    def in_fixed_basis(self) -> Self:
        return self._in_fixed_basis if self.kronecker else self

    def with_samples(self, samples: Samples) -> Self:
        changed = super().with_samples(samples)
        vars(changed).pop("_in_fixed_basis", None)
        return changed

    def smoothed(self) -> Self | None:
        if not self.fit.function.is_stepped:
            return None
        changed = self.with_samples(self.samples)
        changed.jumps = ()
        changed.guide = changed._new_guide()
        return changed

    def for_estimation(self) -> MomentSource:
        return super().for_estimation().in_fixed_basis()

    def at(self, points: Array, replication: Array | None = None, split: int = 0) -> "_IndexedBatch":
        return _IndexedBatch(self, points, replication, split)

    def row_moments(self, points: Array, replication: Array | None = None) -> Array:
        moments = self.orthogonal(points)
        return products(moments.instruments, moments.residuals[:, None])[:, 0]

    @property
    def own_moments_in_series(self) -> int:
        return len(self._indexed_sample(WHOLE, 0).terms)

    @property
    def has_much_leverage(self) -> bool:
        return self.whole.design.has_much_leverage

    def correction_notes(self) -> list[str]:
        """Return a note on the correction for leverage. The correction is noted only if the leverage is large."""
        if not self.has_much_leverage or self.fit.function.is_stepped:
            return []
        return self.covariance().describe_correction(self.orthogonal(self.fit.reference[0]).shrinkage)


class _IndexedBatch(Batch):
    """A batch of an `IndexedSource`, whose instruments differ from point to point."""

    def __init__(self, source: IndexedSource, points: Array, replication: Array | None, split: int) -> None:
        super().__init__(points, replication, split, source.residuals.linear)
        self._source = source
        self._moments = cache(lambda role: source.orthogonal(points, role, split))

    def along(self, role: Role, paths: Array | None, order: list[int] | None) -> MomentStats:
        moments = self._moments(role)
        sample = self._source.sample(role, self.split)
        pivot = order if self._source.residuals.linear else None

        def combined(derivatives: Array) -> Array:
            return derivatives if paths is None else np.einsum("npi,np...->ni...", paths, derivatives)

        @cache
        def series(kind: str) -> Array:
            if kind == "f":
                return moments.residuals[:, None]
            derivatives = combined(moments.derivatives)
            return derivatives if pivot is None else _pivoted(moments.residuals, derivatives, pivot)

        noise = cache(lambda kind: moments.noise(series(kind)))
        instruments = moments.instruments

        @cache
        def by_row(kind: str) -> Array:
            found = products(instruments, noise(kind))
            if kind == "q" and (turning := moments.instrument_derivatives) is not None:
                found += np.einsum("npkrt,nrt->npkt", combined(turning), noise("f")[:, 0])
            return found

        def block(left: str, right: str, form: Form) -> Array:
            if sample.covariance.kronecker:
                return moments.homoskedastic(instruments, noise(left), noise(right))
            return moments.long_run(by_row(left), by_row(right), form)

        basis = self._orthonormal_basis(role)

        def mean(kind: str) -> Array:
            flat = [each.reshape(*each.shape[:2], -1) for each in (instruments, series(kind))]
            found = flat[0] @ transpose(flat[1]) / sample.rows
            return found if basis is None else solve_triangular(basis, found)

        def orientation() -> Array | None:
            return sample.orientation if self._source.equations == 1 else None

        ingredients = Ingredients(sample.n, sample.design.dof, lambda: mean("f"), lambda: mean("q"), orientation)
        if basis is None:
            return general_stats(ingredients, block, sample.covariance)
        errors = cache(
            lambda left, right: sample.covariance.error_covariance(noise(left)[:, :, 0], noise(right)[:, :, 0])
        )
        return KroneckerStats(ingredients, errors, lambda: np.mean(moments.residuals**2, axis=(1, 2)))

    def _orthonormal_basis(self, role: Role) -> Array | None:
        """Return the Cholesky factor of the instruments' second moments, or None without `KroneckerStats`.

        Those statistics assume orthonormal instruments, and the actual ones are this factor times an orthonormal set.
        """
        if not self._source.kronecker:
            return None
        instruments = self._moments(role).instruments[:, :, 0]
        return cholesky(instruments @ transpose(instruments) / instruments.shape[2])

    def carry(self, weights: Array, origin: Role, target: Role) -> Array:
        giver, taker = (self._source.sample(role, self.split).design for role in (origin, target))
        before = self._orthonormal_basis(origin)
        after = self._orthonormal_basis(target)
        if before is None or after is None:
            return np.asarray(giver.transfer_to(taker) @ weights)
        return np.asarray(
            transpose(after) @ giver.transfer_to(taker) @ solve_triangular(before, weights, transposed=True)
        )

    def whitened_series(self) -> Array:
        moments = self._moments(WHOLE)
        sample = self._source.whole
        terms = moments.in_sample(self._source._indexed_sample(WHOLE, 0).terms)
        instruments = np.concatenate([np.broadcast_to(terms, (len(self.points), *terms.shape)), moments.instruments], 1)
        rows = products(instruments, moments.residuals[:, None])[:, 0]
        return sample.in_time(
            solve_triangular(cholesky(moments.covariance(instruments, sample.covariance.centered)), rows)
        )


def _pivoted(residuals: Array, derivatives: Array, order: list[int]) -> Array:
    """Make each derivative orthonormal to the residuals and to the derivatives before it; see `Batch.along`."""
    columns = np.concatenate([residuals[:, None], derivatives[:, order]], axis=1)
    basis = transpose(orthonormalize(transpose(columns.reshape(*columns.shape[:2], -1))))
    return basis[:, 1:].reshape(derivatives.shape)[:, np.argsort(order)]
