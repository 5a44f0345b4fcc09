"""The covariance for independent rows with a constant variance: `G = (e' M_Z e / dof) kron Z'Z / n`."""

from dataclasses import dataclass

import numpy as np

from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._distributions.calibration import LARGE_SAMPLE, Calibration, ResidualVariance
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
    kronecker = reduced_form = True

    def __init__(self, design: SampleDesign, small_sample: bool) -> None:
        super().__init__(design)
        self._small_sample = small_sample

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        return self.error_covariance(left, right)[..., None, None] * np.eye(instruments.size)

    @property
    def calibration(self) -> Calibration:
        return ResidualVariance(self.design.dof) if self._small_sample else LARGE_SAMPLE

    @property
    def degrees_of_freedom(self) -> float:
        return self.design.dof

    @property
    def first_stage_rows(self) -> float:
        return self.n  # the covariance is already divided by its degrees of freedom

    def variance_factor(self, coefficients: float) -> float:
        """The textbook divisor: rows less coefficients."""
        return self.n / (self.n - self.design.partialled - coefficients)
