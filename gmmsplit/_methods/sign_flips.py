"""The restricted wild bootstrap of S, for one-way clusters.

A draw multiplies each cluster's null residuals by a sign v, and partials the controls out again. With the sums s of its
moments within clusters, its statistic is `(sum s)' (sum s s')^-1 (sum s)`. Every point uses the same signs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._design.design import SampleDesign
from .._moments.residuals import LinearResiduals, for_replications
from .._numerics.linalg import cholesky, solve_triangular, transpose
from .._sources.moment_source import MomentSource
from .._sources.source import Source
from .._types import Array

# With up to this number of clusters, every pattern of signs is used. That takes at most 2,048 draws, about as many as
# are otherwise drawn at random.
MOST_ENUMERATED = 12
# With the data's own signs, this number of random draws makes 2,000, so that the usual levels are met exactly.
_DRAWS = 1999
# The residuals at this number of fixed points decide the order of clusters that are otherwise alike.
_POINTS_FOR_TIES = 2
# Arrays of about this number of entries are formed at once, which limits the memory used.
_BLOCK_ENTRIES = 2_000_000
# An array that is kept for reuse, such as a linear model's cross-products, has at most this number of entries (400 MB).
_MOST_KEPT = 50_000_000


def why_no_sign_flips(source: Source) -> str | None:
    """Return the reason that the wild bootstrap does not apply to this model, or None if it does."""
    if source.covariance().independent_clusters is None:
        return (
            "it flips the signs of clusters that are independent of each other, so it needs cov=Cluster(...) with one "
            "column, or entity=. Leave out the variant"
        )
    if not isinstance(source, MomentSource) or source.cost.is_fitted:
        return (
            "each draw would have to estimate the strong parameters again, which is done only for controls that enter "
            "linearly. Use small_sample=True in its place"
        )
    return None


def signs_for(clusters: int) -> Array:
    """Return the signs as draws x clusters, beginning with the data's own.

    Reversing all the signs changes nothing, so an enumeration keeps the first cluster's sign fixed.
    """
    if clusters <= MOST_ENUMERATED:
        return np.asarray(1.0 - 2 * ((2 * np.arange(2 ** (clusters - 1))[:, None] >> np.arange(clusters)) & 1))
    return np.vstack([np.ones(clusters), np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, clusters))])


class SignFlips:
    """The bootstrap draws of S for one model, at any parameter values."""

    def __init__(self, source: MomentSource) -> None:
        from scipy.sparse import csr_array

        self._source = source
        self._design = source.whole.design
        cluster = source.covariance().independent_clusters
        assert cluster is not None
        # Clusters get their signs in an order that depends on neither their labels nor the order of the rows.
        leverage = np.bincount(cluster, self._design.instruments.leverage()[0]).round(9)
        keys = [*self._tie_breakers(cluster), leverage, np.bincount(cluster, self._design.counts)]
        self._cluster = np.argsort(np.lexsort(keys))[cluster]
        self._membership = csr_array((np.ones(len(cluster)), self._cluster, np.arange(len(cluster) + 1)))
        self.signs = signs_for(len(leverage))
        self._linear = self._linear_products()

    def _tie_breakers(self, cluster: Array) -> list[Array]:
        """Return the clusters' shares of the squared residuals at a few fixed points, and their shares of the moments.

        In a balanced panel the clusters can be alike in size and leverage. The signs are independent of each other, so
        any order that the data decide is as valid as another.
        """
        source = self._source
        design = self._design.take(np.zeros(1, dtype=int))
        found = []
        for point in source.space.probes()[:_POINTS_FOR_TIES]:
            with np.errstate(all="ignore"):
                residuals = design.prepare(source.residuals.values(point[None]))
                fitted = design.instruments.fitted(design.instruments.means(residuals))
                for terms in (residuals**2, residuals * fitted):
                    sums = np.bincount(cluster, terms[0].sum(axis=0))
                    found.append(np.nan_to_num(sums / np.abs(sums).sum()).round(9))
        return found

    def _linear_products(self) -> tuple[Array, Array, Array] | None:
        """Return the cross-products of [y, X] under each draw, or None if the model is not linear or is too large.

        A linear model's residuals are combinations of those columns, so their products serve every point. Stacked
        replications also give None.
        """
        source = self._source
        columns = 1 + len(self._source.space)
        moments = self._source.moments
        is_small = len(self.signs) * (columns * moments) ** 2 < _MOST_KEPT
        if not (source.residuals.linear and source.replications == 1 and is_small):
            return None
        given = LinearResiduals.of(source.residuals, columns - 1).columns
        series = self._design.prepare(given.reshape(1, -1, given.shape[3]))
        # In an orthonormal basis, collinear columns cancel in the coefficients and not in their squares.
        basis, triangle = np.linalg.qr(series.reshape(columns, -1).T)
        parts = zip(*self._products(self._design, basis.T.reshape(series.shape)), strict=True)
        totals, grams = (np.concatenate(each, axis=1)[0] for each in parts)
        grams = grams.reshape(-1, columns, moments, columns, moments).transpose(1, 3, 0, 2, 4)
        totals = totals.reshape(-1, columns, moments).swapaxes(0, 1)
        return triangle, totals.reshape(columns, -1), grams.reshape(columns**2, -1)

    def _sums(self, design: SampleDesign, series: Array, draws: int) -> Array:
        """Return the moments' sums within the C clusters, as batch x draws x (columns k) x C.

        `series` is batch x (draws columns m) x n, for m residuals, k moments and n rows.
        """
        sums = design.instruments.cluster_sums(series, self._membership)
        sums = sums.reshape(len(sums), -1, design.residuals * design.instruments.size, sums.shape[3])
        if design.selection is not None:
            sums = transpose(design.selection)[:, None] @ sums
        return sums.reshape(len(sums), draws, -1, sums.shape[3])

    def _refitted(self, design: SampleDesign, series: Array, signs: Array) -> Iterator[Array]:
        """Yield the sums that are left when the controls are partialled out of the series times some signs."""
        step = max(_BLOCK_ENTRIES // series.size, 1)
        for start in range(0, len(signs), step):
            flipped = series[:, None] * signs[start : start + step, None, self._cluster]
            left = design.partial_out(flipped.reshape(len(series), -1, series.shape[2]))
            yield self._sums(design, left, flipped.shape[1])

    def _products(self, design: SampleDesign, series: Array) -> Iterator[tuple[Array, Array]]:
        """Yield `sum s` and `sum s s'` for blocks of draws, each with the leading axes batch x draws."""
        draws, clusters = self.signs.shape
        own = self._sums(design, series, 1)
        if not design.partialled:  # Without controls to partial out, the signs cancel in the squares.
            grams = own @ transpose(own)
            yield self.signs @ transpose(own[:, 0]), np.broadcast_to(grams, (len(own), draws, *grams.shape[2:]))
            return
        if clusters**2 * own.shape[2] > _MOST_KEPT or clusters >= draws:
            blocks = self._refitted(design, series, self.signs)
        else:  # The sums are linear in the signs, so one fit for each cluster gives them all.
            each = np.concatenate(list(self._refitted(design, series, np.eye(clusters))), axis=1)
            flat = each.reshape(len(own), clusters, -1)
            parts = np.array_split(self.signs, min(1 + draws * own.size // _BLOCK_ENTRIES, draws))
            blocks = ((signs @ flat).reshape(len(own), len(signs), -1, clusters) for signs in parts)
        for sums in blocks:
            yield sums.sum(axis=3), sums @ transpose(sums)

    def _at(self, points: Array, replication: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the sums of `_products` at these points, from the stored cross-products if the model has them."""
        if self._linear is None:
            design = self._design.take(replication)
            if design.selection is not None:
                design = replace(design, selection=for_replications(design.selection, replication))
            yield from self._products(design, design.prepare(self._source.residuals.values(points, replication)))
            return
        triangle, totals, grams = self._linear
        shape = (len(points), len(self.signs), self._source.moments)
        weights = np.column_stack([np.ones(len(points)), -points]) @ triangle.T
        pairs = (weights[:, :, None] * weights[:, None]).reshape(len(points), -1)
        yield (weights @ totals).reshape(shape), (pairs @ grams).reshape(*shape, -1)

    def at(self, points: Array, replication: Array) -> tuple[Array, Array]:
        """Return the data's whitened sum of moments, and S under each of the other draws. An undefined value is NaN."""
        moments = self._source.moments
        scores = []
        draws = []
        step = max(_BLOCK_ENTRIES // (4 * len(self.signs) * moments**2), 1)
        for start in range(0, len(points), step):
            blocks = [
                solve_triangular(cholesky(grams.reshape(-1, moments, moments)), totals.reshape(-1, moments, 1)).reshape(
                    totals.shape
                )
                for totals, grams in self._at(points[start : start + step], replication[start : start + step])
            ]
            scores.append(blocks[0][:, 0])
            draws.append(np.hstack([np.sum(each**2, axis=2) for each in blocks])[:, 1:])
        return np.vstack(scores), np.vstack(draws)


def sign_flips_of(source: Source) -> SignFlips:
    assert isinstance(source, MomentSource)
    return source.store.get(SignFlips, lambda: SignFlips(source))
