"""The covariance for independent rows with a constant variance: `G = (e' M_Z e / dof) kron Z'Z / n`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._design.shrinkage import RowShrinkage
from .._distributions.calibration import LARGE_SAMPLE, Calibration, ResidualVariance
from .._distributions.references import ChiSquare
from .._types import Array
from .base import Covariance, CovarianceEstimator


@dataclass(frozen=True)
class Homoskedastic(Covariance):
    """What `cov="homoskedastic"` stands for."""

    _name = "homoskedastic"
    _kronecker = True

    def __str__(self) -> str:
        return self._name

    def _bind(self, design: SampleDesign, small_sample: bool) -> CovarianceEstimator:
        return _HomoskedasticEstimator(design, small_sample)


class _HomoskedasticEstimator(CovarianceEstimator):
    """The residuals' covariance times the identity, which holds the orthonormal instruments' second moments."""

    kronecker = True
    reduced_form = True
    has_independent_rows = True

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        return self.error_covariance(left, right)[..., None, None] * np.eye(instruments.size)

    @property
    def terms(self) -> tuple[int, str]:
        return self.n, "rows"

    def row_scale(self, shrinkage: RowShrinkage | None) -> None:
        return None  # The divisor of the error covariance already allows for the controls.

    @cached_property
    def calibration(self) -> Calibration:
        return self._exact if self.small_sample else LARGE_SAMPLE

    @property
    def _exact(self) -> Calibration:
        return ResidualVariance(self.design.dof, self.design.free_rows, self.design.residuals)

    def describe_correction(self, shrinkage: RowShrinkage) -> list[str]:
        return [f"Degrees of freedom, and J, are corrected for {self._controls(shrinkage)}."]

    def true_size(self, df: int, alpha: float) -> float:
        return (
            alpha if self.small_sample else float(self._exact.reference(df).pvalue(ChiSquare(df).critical_value(alpha)))
        )

    @property
    def degrees_of_freedom(self) -> float:
        return self.design.dof

    @property
    def first_stage_rows(self) -> float:
        return self.n  # The covariance is already divided by its degrees of freedom.

    def variance_factor(self, coefficients: float) -> float:
        """Return the factor that gives the residual variance its textbook divisor, the rows less the coefficients."""
        return self.design.free_rows / (self.n - self.design.partialled - coefficients)
