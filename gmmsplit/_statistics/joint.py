"""The five joint tests, as pure functions of a batch of summaries. docs/statistics.md states each."""

from dataclasses import dataclass

import numpy as np

from .._errors import SpecificationError, unknown_name
from .._numerics.linalg import (
    cholesky,
    gram,
    inverse_root,
    multiply,
    orthonormalize,
    solve_triangular,
    squared_norm,
    transpose,
)
from .._summaries.moment_stats import KroneckerStats, MomentStats
from .._summaries.source import TESTING, WEIGHTING, WHOLE, Batch, Source
from .._types import Array
from .clr import CLRReference, joint_roots, quasi_likelihood_ratio, rank_roots
from .css_exact import ExactCSSReference
from .css_simulated import SimulatedCSSReference
from .references import ChiSquare, Reference

METHODS = ("s", "k", "clr", "split", "css")
VARIANTS = ("wright2008", "crrz2007")


@dataclass(frozen=True)
class Evaluation:
    """Statistics at a batch of points. `score` is a smooth vector that is zero where they are."""

    statistic: Array
    score: Array
    reference: Reference


class JointTest:
    """A method, with its options, on a source of summaries."""

    def __init__(self, source: Source, method: str, variant: str | None, small_sample: bool = False) -> None:
        name = method.lower() if isinstance(method, str) else method
        self.source, self.method, self.variant = source, "s" if name == "ar" else name, variant
        if self.method not in METHODS:
            raise unknown_name("method", method, [*METHODS, "ar"])
        self._check_options()
        self.small_sample = small_sample and source.kronecker
        # Chaudhuri, Richardson, Robins and Zivot (2007) run every test on the testing sample alone.
        self.role = TESTING if variant == "crrz2007" else WHOLE
        self.uses_split = self.method in ("split", "css") or variant == "crrz2007"
        self.in_order = list(range(len(source.space)))

    def _check_options(self) -> None:
        source, variant = self.source, self.variant
        if variant is not None and variant not in VARIANTS:
            raise unknown_name("variant", variant, VARIANTS)
        if variant == "crrz2007" and not (source.kronecker and self.method in ("s", "k", "split")):
            raise SpecificationError(
                "variant='crrz2007' is defined for s, k and split, with one residual and cov='homoskedastic'."
            )
        splits = self.method in ("split", "css")
        if variant == "wright2008" and splits and source.samples.whole.homoskedastic and not source.kronecker:
            raise SpecificationError("With cov='homoskedastic', variant='wright2008' needs a single residual.")
        if source.first_stage is not None and (
            self.method == "css" or (variant == "wright2008" and splits and not source.kronecker)
        ):
            raise SpecificationError(
                "This test needs the outcome in both samples, and auxiliary data has none. Use method='split'."
            )

    @property
    def simulated(self) -> bool:
        """Whether critical values need simulation."""
        return self.method == "css" and not (self.source.kronecker and len(self.source.space) == 1)

    @property
    def pivotal(self) -> bool:
        """Whether the critical value is the same at every point."""
        return self.method != "css" and (self.method != "clr" or self.source.moments == len(self.source.space))

    def chi_square(self, df: int, split: int) -> ChiSquare:
        """The reference for a score with `df` entries: F, if that was asked for and exists."""
        if not self.small_sample:
            return ChiSquare(df)
        testing = self.role == TESTING or (self.method == "split" and self.variant != "wright2008")
        samples = self.source.samples
        return ChiSquare(
            df, (samples.halves(split)[0] if testing and self.source.first_stage is None else samples.whole).dof
        )

    def evaluate(self, batch: Batch) -> Evaluation:
        if self.method == "css":
            return self._css(batch)
        if self.method == "clr":
            return self.clr(batch, len(self.in_order))
        score = self.s_score(batch) if self.method == "s" else self.score(batch, self.in_order)
        return Evaluation(squared_norm(score), score, self.chi_square(score.shape[1], batch.split))

    def s_score(self, batch: Batch) -> Array:
        """The whitened mean, whose squared length is S = n f'G^-1 f (Stock and Wright, 2000)."""
        stats = batch.stats(self.role)
        score = stats.standardized_mean[:, :, 0]
        return score * np.sqrt(stats.n / stats.dof) if self.variant == "crrz2007" else score

    def score(self, batch: Batch, order: list[int]) -> Array:
        """For k and split, the score g whitened by the Cholesky factor of its variance, in `order`.

        The squares of its leading entries sum to the statistic for the leading parameters alone, and
        those of the rest to the efficient score statistic for the rest.
        """
        if self.method == "split":
            score, variance = self._split_score(batch, TESTING, WEIGHTING, order, None)
            return solve_triangular(cholesky(variance), score)[:, :, 0]
        stats = batch.for_score(self.role, order)
        score = _k_score(stats, stats.adjusted_jacobian()[:, :, order])
        return score / np.sqrt(self._variance_ratio(batch, stats)[:, 0])

    def clr(self, batch: Batch, df: int, order: list[int] | None = None) -> Evaluation:
        """Moreira's (2003) and Kleibergen's (2005) statistic, for the last `df` parameters of `order`."""
        order = order or self.in_order
        stats = batch.for_score(WHOLE, order)
        jacobian = stats.adjusted_jacobian()
        score = _k_score(stats, jacobian[:, :, order])[:, -df:]
        k, s = squared_norm(score), squared_norm(stats.standardized_mean[:, :, 0])
        overidentified = jacobian.shape[1] - jacobian.shape[2]
        if not overidentified:
            return Evaluation(k, score, self.chi_square(df, batch.split))
        roots = rank_roots(stats, jacobian)
        if not isinstance(stats, KroneckerStats) or len(order) == 1:
            statistic = quasi_likelihood_ratio(s, k, roots[:, 0])
            return Evaluation(statistic, score, CLRReference(df, overidentified, roots[:, :1]))
        # With several homoskedastic parameters the formula only bounds the likelihood ratio, so use that itself.
        joint = joint_roots(stats)
        if df < len(order):  # for one tested parameter, Kleibergen's (2021) conditioning statistic
            roots = np.maximum(joint[:, 0] + joint[:, 1] - s, 0)[:, None] if df == 1 else roots[:, :1]
        return Evaluation(np.maximum(s - joint[:, 0], 0), score, CLRReference(df, overidentified, roots))

    def _variance_ratio(self, batch: Batch, stats: MomentStats) -> Array:
        """A variant's homoskedastic error variance over the summary's own: N x 1 x 1."""
        if isinstance(stats, KroneckerStats) and self.variant == "crrz2007":
            return np.asarray(stats.mean_square()[:, None, None] / stats.variance)
        if isinstance(stats, KroneckerStats) and self.variant == "wright2008" and self.uses_split:
            whole = batch.stats(WHOLE)
            assert isinstance(whole, KroneckerStats)
            return np.asarray(whole.variance / stats.variance)
        return np.ones((1, 1, 1))

    def _split_score(
        self, batch: Batch, tested: str, weighted: str, order: list[int], scaling: Array | None
    ) -> tuple[Array, Array]:
        """`g = sqrt(n1) W'f1` and its variance `W'G1 W`, with `W = G2^-1 D2` from the other sample."""
        testing = batch.stats(tested)
        if self.source.first_stage is not None:
            weights = orthonormalize(self.source.first_stage[:, :, order])
            weights = np.broadcast_to(weights, (len(testing.mean), *weights.shape[1:]))
        else:
            weighting = batch.stats(weighted)
            whitened = weighting.whiten(weighting.jacobian)
            # Only CSS depends on more than the span, and an orthonormal basis is the best conditioned.
            whitened = orthonormalize(whitened[:, :, order]) if scaling is None else multiply(whitened, scaling)
            weights = batch.carry(weighting.as_weights(whitened), weighted, tested)
        score = np.sqrt(testing.n) * multiply(transpose(weights), testing.mean)
        if self.variant == "wright2008" and not isinstance(testing, KroneckerStats):
            return score, gram(whitened)
        variance = multiply(transpose(weights), testing.times_covariance(weights))
        return score, variance * self._variance_ratio(batch, testing)

    def _css(self, batch: Batch) -> Evaluation:
        """Wright's (2008) sum of the two directions' standardised scores."""
        whole, parameters = batch.stats(WHOLE), len(self.in_order)
        scaling = np.eye(parameters)[None]
        if parameters > 1 and self.variant != "wright2008":  # for one parameter it would cancel
            # Any root of the information gives the same statistic. This one, in the order of the names,
            # also gives the same simulation draws whatever the parameters' units and order.
            information = gram(whole.whiten(whole.jacobian)) + whole.jacobian_noise()
            by_name = np.argsort(self.source.space.names)
            scaling = transpose(solve_triangular(cholesky(information[:, by_name][:, :, by_name]), scaling[:, by_name]))
        total = np.zeros(1)
        for tested, weighted in ((TESTING, WEIGHTING), (WEIGHTING, TESTING)):
            score, variance = self._split_score(batch, tested, weighted, self.in_order, scaling)
            total = total + multiply(inverse_root(variance), score)[:, :, 0] / np.sqrt(2)
        if self.simulated:
            scaling = np.broadcast_to(scaling, (len(total), parameters, parameters))
            return Evaluation(squared_norm(total), total, SimulatedCSSReference(whole, scaling))
        assert isinstance(whole, KroneckerStats)
        # The floor makes the correlation zero for a regressor that the instruments fit exactly.
        noise = whole.errors("q", "q") + 1e-16 * gram(whole.jacobian)
        correlation = (whole.errors("q", "f") / np.sqrt(noise * whole.variance))[:, 0, 0]
        return Evaluation(squared_norm(total), total, ExactCSSReference(whole.mean.shape[1], correlation))


def _k_score(stats: MomentStats, jacobian: Array) -> Array:
    """The whitened mean's coordinates in the span of the whitened Jacobian (Kleibergen, 2005)."""
    if jacobian.shape[1] == jacobian.shape[2] == 1:
        return stats.standardized_mean[:, :, 0]  # the span is everything, even where the Jacobian is zero
    basis = orthonormalize(stats.whiten(jacobian))
    return np.einsum("nkj,nk->nj", basis, stats.standardized_mean[:, :, 0])
