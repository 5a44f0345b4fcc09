"""What every covariance offers: as the user's choice, and once it is bound to the rows of one sample."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from .._data.row_index import RowIndex
from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._distributions.calibration import LARGE_SAMPLE, Calibration
from .._numerics.linalg import transpose
from .._types import Array, Column


class Covariance(ABC):
    """A choice for `cov=`: a frozen dataclass of the user's options, whose `str` describes it.

    Users hold these objects, so what only the package calls starts with an underscore.
    """

    _name: ClassVar[str]
    """Its spelling as a string, and on the command line."""
    _serial: ClassVar[bool] = False
    """Whether neighbouring rows are dependent, so that their order matters."""
    _kronecker: ClassVar[bool] = False
    """Whether it is the residuals' covariance times the instruments' second moments."""

    @abstractmethod
    def _bind(self, design: SampleDesign, small_sample: bool) -> "CovarianceEstimator": ...

    @property
    def _clusters(self) -> Column | None:
        """The labels that the row index must hold."""
        return None

    @property
    def _needs_instruments(self) -> bool:
        """Whether it treats residuals and instruments apart, and not only their products."""
        return self._kronecker

    def _for_rows(self, index: RowIndex) -> "Covariance":
        """The choice with whatever it leaves to the sample size fixed, once for the whole model."""
        return self

    def _describe(self, index: RowIndex) -> str:
        """For the provenance."""
        return str(self)

    def _allows_random_split(self, shifted: bool) -> bool:
        """`shifted` says whether the model takes lags or leads."""
        return not (self._serial or shifted)

    def _split_problem(self, testing: Array, index: RowIndex) -> str | None:
        """Why the two sides of the user's own mask would be dependent."""
        return None


class CovarianceTraits:
    """What a test needs to know about a covariance. These defaults describe one that is known exactly."""

    n: float = np.inf
    """The number of rows."""
    kronecker: bool = False
    centered: bool = False

    @property
    def calibration(self) -> Calibration:
        return LARGE_SAMPLE

    @property
    def degrees_of_freedom(self) -> float:
        """The number of independent terms in a sample covariance that is as noisy as this one."""
        return np.inf

    @property
    def ceiling(self) -> float:
        """A value that S cannot exceed on any data. Without centring, a large mean inflates its own covariance."""
        return np.inf

    def variance_factor(self, coefficients: float) -> float:
        """What multiplies the variance of estimates, with so many `coefficients` for each residual."""
        return 1.0


class CovarianceEstimator(CovarianceTraits, ABC):
    """A covariance on one sample. Series have shape batch x columns x n, with the controls partialled out."""

    n: int
    reduced_form: bool = False
    """Whether it is built from what the instruments leave of the series."""

    def __init__(self, design: SampleDesign) -> None:
        self.design, self.n = design, design.n

    @abstractmethod
    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        """The long-run covariance of series times instruments: batch x left x right x L x L."""

    def error_covariance(self, left: Array, right: Array) -> Array:
        """The homoskedastic covariance of the series themselves: batch x left x right."""
        return left @ transpose(right) / (self.design.dof if self.reduced_form else self.n)

    @property
    def terms(self) -> tuple[int, str]:
        """How many terms it sums, and what they are. It has an inverse only with more of them than moments."""
        return self.n, "rows"

    @property
    def first_stage_rows(self) -> float:
        """What stands for n in a first-stage F, as in Stata's ivreg2."""
        return self.design.dof

    def with_residuals(self, *, reduced_form: bool) -> Self:
        """The estimator on reduced-form residuals, or on structural ones."""
        changed = copy.copy(self)
        changed.reduced_form = reduced_form
        return changed


def row_moments(instruments: OrthonormalBasis, series: Array, centered: bool) -> Array:
    """Each series times each instrument: batch x (columns L) x n."""
    moments = instruments.series(series)
    if centered:
        moments -= moments.mean(axis=-1, keepdims=True)
    return moments.reshape(len(moments), -1, moments.shape[-1])


def cross_products(first: Array, second: Array, instruments: OrthonormalBasis, divisor: float) -> Array:
    """From two arrays of batch x (columns L) x terms, the blocks of their sum of products over `divisor`."""
    products, size = first @ transpose(second) / divisor, instruments.size
    return products.reshape(len(products), -1, size, second.shape[1] // size, size).swapaxes(2, 3)
