"""The bound on the CSS statistic in general GMM, by simulating its limit.

Each half of the sample contributes Gaussian moments phi and Jacobian noise Phi, and the limit is
`|U(Lambda + Phi_2)' phi_1 + U(Lambda + Phi_1)' phi_2|^2 / 2`, with U the polar factor. The strength
Lambda is unknown, so the bound is the largest quantile over Lambda = 0, over Lambdas that identify
some parameters strongly, and the chi-squared. That is a numerical search, not a proof.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from .._distributions.css_exact import clip_css_pvalue, css_limits
from .._distributions.references import Reference
from .._numerics.linalg import (
    batch_first,
    cholesky,
    gram,
    inverse_root,
    multiply,
    solve_triangular,
    symmetric_power,
    transpose,
)
from .._sources.moment_stats import MomentStats
from .._types import Array

# The draws come in this number of independent blocks.
_BLOCKS = 96
# Each block has this number of draws for each half of the sample, and pairs every first half with every second half.
# Pairs cost far less than halves do, and are nearly as informative as independent draws.
_HALVES_IN_BLOCK = 24
# The seed is fixed, so that every point and every call uses the same draws.
_SEED = 20081201
# The floor on the Jacobian's noise variance includes this share of its mean variance, which is just above the rounding
# error of that variance.
_FLOOR_BY_NOISE = 1e-9
# The floor also includes this share of the squared Jacobian, which is just above the rounding error of that square.
_FLOOR_BY_JACOBIAN = 1e-13
# The perturbation that breaks ties is far above rounding, and far below any real difference between whitened moments.
_TIE_BREAKER = 1e-8


class SimulatedCSSReference(Reference):
    """The worst-case distribution of CSS at each point of a batch, by simulation.

    `scaling` is the N x p x p matrix that the statistic applied to the Jacobian.
    """

    def __init__(self, stats: MomentStats, scaling: Array) -> None:
        self._stats = stats
        self._scaling = scaling
        self.df = scaling.shape[1]

    def pvalue(self, statistic: Array) -> Array:
        def largest_tail(draws: Array, index: int) -> float:
            ordered = np.sort(draws, axis=1).astype(float)
            # Counting the statistic as a draw keeps the p-value above zero; interpolating keeps it continuous.
            tails = np.arange(draws.shape[1], 0, -1) / (draws.shape[1] + 1)
            return max(float(np.interp(statistic[index], row, tails)) for row in ordered)

        return clip_css_pvalue(self._each(largest_tail, np.isfinite(statistic)), statistic, self.df)

    def critical_value(self, alpha: float, wanted: Array | None = None) -> Array:
        low, high = css_limits(self.df, alpha)

        def largest_quantile(draws: Array, index: int) -> float:
            position = max((1 - alpha) * (draws.shape[1] + 1) - 1, 0)
            if position >= draws.shape[1] - 1:
                return high
            rank = int(position)
            share = position % 1
            largest = low
            for row in draws:
                # Counting is much cheaper than selecting, and shows whether this row can be the largest.
                if np.count_nonzero(row <= largest) <= rank + 1:
                    row.partition(rank)
                    largest = max(largest, (1 - share) * float(row[rank]) + share * float(row[rank + 1 :].min()))
            return largest

        wanted = np.ones(len(self._scaling), dtype=bool) if wanted is None else wanted
        return np.clip(self._each(largest_quantile, wanted), low, high)

    def excess(self, statistic: Array, alpha: float) -> Array:
        return excess_within_limits(statistic, self.df, alpha, lambda wanted: self.critical_value(alpha, wanted))

    def _each(self, measure: Callable[[Array, int], float], wanted: Array) -> Array:
        """Return `measure` of the draws at each `wanted` point, and NaN at the other points."""
        result = np.full(len(wanted), np.nan)
        for index in np.flatnonzero(wanted).tolist():
            draws = self._limit_draws(index)
            if draws is not None:
                result[index] = measure(draws, index)
        return result

    @cached_property
    def _orientation(self) -> Array | None:
        return self._stats.ingredients.orientation()

    def _limit_draws(self, index: int) -> Array | None:
        """Return draws of the limit at one point, with a row for each Lambda tried, or None if it is undefined."""
        stats = self._stats
        scaling = self._scaling[index]
        covariance = stats.block("f", "f", True)[index, 0, :, 0]
        moments = len(covariance)
        parameters = self.df
        turn = np.eye(moments) if self._orientation is None else self._orientation[index % len(self._orientation)]
        factor = cholesky((turn.T @ covariance @ turn)[None])
        whitener = solve_triangular(factor, turn.T[None])[0]
        mixer = np.kron(scaling.T, whitener)
        cross = mixer @ stats.block("q", "f", True)[index].reshape(-1, moments) @ whitener.T
        total = mixer @ stats.block("q", "q", True)[index].reshape(len(mixer), -1) @ mixer.T
        if not np.isfinite(total).all():
            return None
        # The floor gives a derivative that has no noise a random direction, as an exogenous one has.
        estimate = whitener @ stats.jacobian[index] @ scaling
        floor = _FLOOR_BY_NOISE * np.trace(total) / len(total) + _FLOOR_BY_JACOBIAN * np.sum(estimate**2)
        noise = symmetric_power((total - cross @ cross.T)[None], 0.5, floor)[0]
        # The draws are in single precision, which halves the time. That rounding is negligible beside the simulation
        # error. The statistic is invariant to a common scale and a rotation of the parameters, which are chosen here to
        # keep it accurate.
        loadings = np.hstack([cross, noise]).reshape(parameters, -1)
        sizes, axes = np.linalg.eigh(loadings @ loadings.T)
        loadings = (axes.T @ loadings / np.sqrt(sizes[-1])).reshape(len(cross), -1).astype(np.float32)
        normals = _normals(moments * (1 + parameters))
        # This factor halves the statistic, as its definition requires.
        phi = normals[:moments] * np.float32(np.sqrt(0.5))
        jacobian = (loadings @ normals).reshape(parameters, moments, -1)
        polar_factors = [_polar(jacobian)]
        for strong, directions in _partly_strong(cross.reshape(parameters, moments, moments), total, floor, estimate):
            polar_factors.append(_polar_with_strong(jacobian, axes.T @ strong, directions.astype(np.float32)))
        return np.array([_paired_statistics(factor, phi) for factor in polar_factors])


def excess_within_limits(statistic: Array, parameters: int, alpha: float, critical: Callable[[Array], Array]) -> Array:
    """Return a continuous measure of how far each statistic is above its critical value, which is negative to accept.

    `critical` is asked to simulate only at the points where the bounds on the critical value leave the decision open.
    """
    low, high = np.sqrt(css_limits(parameters, alpha)) * [0.98, 1.02]
    root = np.sqrt(statistic)
    half = (high - low) / 2
    inside = (root > low) & (root < high)
    cut = np.sqrt(critical(inside))
    stretched = half * (root - cut) / np.where(root < cut, cut - low, high - cut)
    return np.where(inside, stretched, root - (low + half))


def _partly_strong(cross: Array, total: Array, floor: float, estimate: Array) -> list[tuple[Array, Array]]:
    """Return candidates for the worst case: strongly identified parameters (p x s), and their moments (k x s).

    The least endogenous combinations of parameters are made strong, which leaves the most endogenous weak. The moments
    that identify the strong combinations are either those that matter least to that endogeneity, or those along the
    sample's Jacobian.
    """
    parameters, moments, _ = cross.shape
    if parameters == 1:
        return []
    noise = np.einsum("jala->jl", total.reshape(parameters, moments, parameters, moments))
    unit = symmetric_power(noise[None], -0.5, floor * moments)[0]
    combinations = unit @ np.linalg.eigh(unit @ np.einsum("jab,lab->jl", cross, cross) @ unit)[1]
    candidates = []
    for count in sorted({1, parameters // 2, parameters - 1}):
        # The combinations left weak are orthogonal to the strong ones, by the polar factor's definition.
        weak = np.linalg.qr(combinations[:, count:], mode="complete")[0]
        strong = weak[:, parameters - count :]
        endogenous = np.einsum("jab,jw->wab", cross, combinations[:, count:])
        endogenous = endogenous + transpose(endogenous)
        idle = np.linalg.eigh(np.einsum("wab,wcb->ac", endogenous, endogenous) + _tie_breaker(moments))[1][:, :count]
        sampled = np.linalg.svd(estimate @ strong, full_matrices=False)
        sampled = sampled.U @ sampled.Vh
        # An eigenvector's sign is arbitrary, so it is made to agree with the sample's.
        candidates += [(strong, idle * np.where(np.sum(idle * sampled, axis=0) < 0, -1, 1)), (strong, sampled)]
    return candidates


def _tie_breaker(moments: int) -> Array:
    """Return a tiny diagonal matrix that fixes an order among the moments.

    Under homoskedasticity all moments are alike, and without this, rounding would choose among them.
    """
    return _TIE_BREAKER * np.diag(np.arange(moments))


def _polar(jacobian: Array) -> Array:
    """Return the polar factor of each draw's Jacobian. Input and output are parameters x moments x draws."""
    columns = transpose(batch_first(jacobian))
    return np.asarray(
        multiply(columns, inverse_root(gram(columns).astype(float)).astype(np.float32)).transpose(2, 1, 0)
    )


def _polar_with_strong(jacobian: Array, strong: Array, directions: Array) -> Array:
    """Return the polar factor's limit as Lambda grows along `directions strong'`."""
    weak = np.linalg.qr(strong, mode="complete")[0][:, strong.shape[1] :]
    rest = np.einsum("jw,jkn->wkn", weak.astype(np.float32), jacobian)
    for direction in directions.T:
        rest -= direction[:, None] * np.einsum("k,wkn->wn", direction, rest)[:, None]
    # The statistic does not depend on the parameters' basis, so the factor stays in this one.
    fixed = np.broadcast_to(directions.T[:, :, None], (directions.shape[1], *jacobian.shape[1:]))
    return np.concatenate([fixed, _polar(rest)])


def _paired_statistics(polar: Array, phi: Array) -> Array:
    """Return the limit statistic for every pair of a first and a second half within each block."""
    parameters, moments, _ = polar.shape
    polar = polar.reshape(parameters, moments, 2, _BLOCKS, _HALVES_IN_BLOCK).transpose(2, 0, 3, 1, 4)
    phi = phi.reshape(moments, 2, _BLOCKS, _HALVES_IN_BLOCK).transpose(1, 2, 0, 3)
    # With the first half's (phi, U) against the second half's (U, phi), one product gives both terms.
    first, second = np.empty((2, parameters, _BLOCKS, 2 * moments, _HALVES_IN_BLOCK), dtype=np.float32)
    first[:, :, :moments] = phi[0]
    first[:, :, moments:] = polar[0]
    second[:, :, :moments] = polar[1]
    second[:, :, moments:] = phi[1]
    sums = (transpose(first) @ second).reshape(parameters, -1)
    # A draw that is singular by chance counts as zero.
    return np.fmax(np.einsum("jn,jn->n", sums, sums), 0)


@lru_cache(maxsize=4)
def _normals(size: int) -> Array:
    """Return fixed normal draws, as size x halves.

    To reduce the simulation error, their second moments are made exact if the draws are enough for that, and their
    lengths are then set to the quantiles of their distribution.
    """
    halves = 2 * _BLOCKS * _HALVES_IN_BLOCK
    draws = np.random.default_rng(_SEED).standard_normal((size, halves))
    if size <= halves // 8:
        draws = np.linalg.solve(np.linalg.cholesky(draws @ draws.T / halves), draws)
    lengths = np.linalg.norm(draws, axis=0)
    quantiles = np.sqrt(special.chdtri(size, 1 - (np.argsort(np.argsort(lengths)) + 0.5) / halves))
    return np.asarray(draws * quantiles / lengths, dtype=np.float32)
