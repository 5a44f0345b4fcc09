"""Wright's (2008) combined split-sample test: each side of the split is tested with the other's weights.

    CSS = |z1 + z2|^2 / 2,   z = (A Omega A)^(-1/2) A g,

with the score g and its variance Omega as in `split.py`. The matrix A makes the statistic invariant to the
parameters' units and order. The statistic's limit depends on the strength of identification, so the critical value is
that of the worst case.
"""

import numpy as np

from .._distributions.calibration import LARGE_SAMPLE
from .._distributions.css_exact import ExactCSSReference, css_limits
from .._distributions.references import Reference
from .._errors import SpecificationError
from .._numerics.linalg import cholesky, gram, inverse_root, multiply, solve_triangular, squared_norm, transpose
from .._sources.moment_stats import KroneckerStats, MomentStats
from .._sources.source import TESTING, WEIGHTING, WHOLE, Batch, Role, Source
from .._types import Array
from .base import Capabilities, Evaluation, with_length
from .css_simulated import SimulatedCSSReference
from .split import CrossWeighted

# A regressor's noise below this share of its fit is rounding: the instruments fit it exactly.
_ROUNDING = 1e-16

# The critical value is simulated from the estimated covariance. With fewer degrees of freedom than this, the
# covariance's noise adds a percentage point to the size. Shrinking the statistic by a share of about 1 / dof removes
# that again.
_FEW_DOF = 20

NEEDS_BOTH_OUTCOMES = "This test needs the outcome in both samples, and auxiliary data has none. Use method='split'."


class CSSTest(CrossWeighted):
    """The combined split-sample test."""

    name = "css"
    label = "CSS"
    capabilities = Capabilities(
        uses_split=True,
        efficient=True,
        in_default_summary=lambda source: len(source.space) == 1 and source.splits > 0 and source.two_sided,
    )

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if not source.two_sided:
            raise SpecificationError(NEEDS_BOTH_OUTCOMES)
        self._by_quadrature = source.kronecker and len(source.space) == 1

    def evaluate(self, batch: Batch) -> Evaluation:
        whole = batch.stats(WHOLE)
        scaling = self.scaling(whole)
        total = np.zeros(1)
        for tested, weighted in ((TESTING, WEIGHTING), (WEIGHTING, TESTING)):
            weighting = batch.stats(weighted)
            whitened = multiply(weighting.whiten(weighting.jacobian), scaling)
            score, variance = self.cross_score(batch, tested, weighted, whitened)
            total = total + self._as_normal(multiply(inverse_root(variance), score)[:, :, 0], tested, batch) / np.sqrt(
                2
            )
        scaling = np.broadcast_to(scaling, (len(total), *scaling.shape[1:]))
        return Evaluation(squared_norm(total), total, self._reference(whole, scaling))

    def _as_normal(self, z: Array, tested: Role, batch: Batch) -> Array:
        """Return one side's standardised score z, rescaled to be normal in a small sample.

        Its squared length is then an F statistic, which is replaced by the chi-squared value with the same p-value.
        """
        if self.calibration(batch.split, tested) == LARGE_SAMPLE:
            return z
        length = squared_norm(z)
        shrink = min(1, (1 + 1 / _FEW_DOF) / (1 + 1 / self.source.covariance().degrees_of_freedom))
        new_length = shrink * self.calibration_at(batch, tested).reference(z.shape[1]).as_chi_square(length)
        return with_length(z, new_length)

    @property
    def ceiling(self) -> float:
        return float(sum(np.sqrt(self.source.covariance(role).ceiling) for role in (TESTING, WEIGHTING)) ** 2 / 2)

    def scaling(self, whole: MomentStats) -> Array:
        """Return A, an inverse square root of the information matrix. For one parameter it cancels, and is set to 1."""
        identity = np.eye(len(self.in_order))[None]
        if len(self.in_order) == 1:
            return identity
        # Any root gives the same statistic. This one, in the order of the names, also gives the same
        # simulation draws whatever the parameters' units and order.
        information = gram(whole.whiten(whole.jacobian)) + whole.jacobian_noise()
        by_name = np.argsort(self.source.space.names)
        return transpose(solve_triangular(cholesky(information[:, by_name][:, :, by_name]), identity[:, by_name]))

    def _reference(self, whole: MomentStats, scaling: Array) -> Reference:
        """Return the worst-case distribution: by quadrature for one homoskedastic parameter, or else by simulation."""
        if not self._by_quadrature:
            return SimulatedCSSReference(whole, scaling)
        assert isinstance(whole, KroneckerStats)
        noise = whole.errors("q", "q") + _ROUNDING * gram(whole.jacobian)
        correlation = (whole.errors("q", "f") / np.sqrt(noise * whole.variance))[:, 0, 0]
        return ExactCSSReference(whole.mean.shape[1], correlation)

    def simulated_limits(self, alpha: float) -> tuple[float, float] | None:
        return None if self._by_quadrature else css_limits(len(self.in_order), alpha)
