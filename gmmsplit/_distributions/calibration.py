"""How the error in an estimated covariance changes the distributions of the statistics that use it.

A statistic is the squared length of `df` whitened moments. Those may have been made orthogonal to `beside`
others, as K's are to J's; the others' own statistic then says how far the covariance's error has inflated it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from .._types import Array
from .references import ChiSquare, Fixed, ScaledF
from .unequal_clusters import beta_shapes


@dataclass(frozen=True)
class Calibration:
    """Large-sample theory, which takes the covariance as known. Subclasses allow for its error."""

    varies: ClassVar[bool] = False
    """Whether the calibration differs from point to point.

    If it does, its `reference` is only the scale to which scores are converted.
    """

    def at(self, shares: Callable[[], tuple[Array, Array]]) -> "Calibration":
        """Return the calibration at a batch of points, given each clustering dimension's share of the covariance."""
        return self

    def reference(self, df: int, beside: int = 0) -> Fixed:
        """Return the distribution of the statistic divided by its `inflation`."""
        return ChiSquare(df)

    def inflation(self, beside_statistic: Array) -> Array | float:
        """Return how much the covariance's error inflates a statistic, given the `beside` moments' statistic."""
        return 1.0

    def rank_statistic(self, roots: Array, s_statistic: Array, moments: int) -> Array:
        """Return CLR's rank statistics (points x parameters), deflated for the error in the covariance."""
        return roots

    def of_estimate(self, overidentified: int, j_statistic: float | None) -> tuple[float, float | None]:
        """Return a factor for an estimate's variance, and the degrees of freedom of its t ratio (None for the normal).

        `j_statistic` is given if the estimate's own weights came from the covariance.
        """
        return 1.0, None

    def j_pvalue(self, statistic: float, df: int) -> float:
        return float(self.reference(df).pvalue(statistic))

    @property
    def is_negligible(self) -> bool:
        """Whether the error is so small that a test with no exact distribution keeps its large-sample one."""
        return True

    def describe(self) -> str:
        """Return the text that follows the covariance's name in a result's provenance."""
        return ""


LARGE_SAMPLE = Calibration()

# With this number of degrees of freedom, an unadjusted homoskedastic CLR test is within a few tenths of a percentage
# point of its level. It is then left unadjusted, and so agrees with R's ivmodel.
_AMPLE_DOF = 1000


@dataclass(frozen=True)
class ResidualVariance(Calibration):
    """The calibration for homoskedastic errors, where only the covariance of the residuals is estimated.

    `residuals` is their number. `rows` is the number of rows net of the controls, and `dof` is that less the
    instruments.
    """

    dof: int
    rows: int
    residuals: int

    def reference(self, df: int, beside: int = 0) -> Fixed:
        # This is exact for one residual or one instrument, and has the right mean otherwise.
        return ScaledF(df, self.dof, df, self.dof - self.residuals + 1)

    def of_estimate(self, overidentified: int, j_statistic: float | None) -> tuple[float, float | None]:
        return 1.0, self.dof + overidentified / self.residuals

    def j_pvalue(self, statistic: float, df: int) -> float:
        """Return the p-value of Sargan's statistic, after turning it into Basmann's."""
        return super().j_pvalue(self.dof * statistic / (self.rows - statistic / self.residuals), df)

    @property
    def is_negligible(self) -> bool:
        return self.dof >= _AMPLE_DOF

    def describe(self) -> str:
        return f"; F references with {self.dof:,} degrees of freedom"


@dataclass(frozen=True)
class Hotelling(Calibration):
    """The calibration for a covariance that is estimated, centred and unbiased, as if from `dof + 1` independent terms.

    These are the fixed-smoothing distributions of Martinez-Iriarte, Sun and Wang (2020). `shares` are the
    terms' variances, if they are far from equal.
    """

    dof: float
    shares: tuple[float, ...] | None = None

    def reference(self, df: int, beside: int = 0) -> Fixed:
        if self.shares is None:
            return ScaledF(df, self.dof, df, self.dof - df - beside + 1)
        return ScaledF(df, self.dof, *beta_shapes(self.shares, df, beside))

    def inflation(self, beside_statistic: Array) -> Array | float:
        return 1 + beside_statistic / self.dof

    def rank_statistic(self, roots: Array, s_statistic: Array, moments: int) -> Array:
        """Return CLR's rank statistics (points x parameters), deflated for the error in the covariance.

        The Jacobian is adjusted by an estimated regression on the moments, which inflates its variance by 1 + S/dof.

        With one parameter the root is a Wald statistic of k derivatives beside k moments, so it has an F distribution
        as K does. With more, the roots invert only the moments' covariance, and are scaled by that inverse's bias.
        """
        deflated = roots / np.reshape(self.inflation(s_statistic), (-1, 1))
        if roots.shape[1] == 1:
            return self.reference(moments, beside=moments).as_chi_square(deflated[:, 0])[:, None]
        return deflated * np.reshape(1 - moments / self.dof, (-1, 1))

    def of_estimate(self, overidentified: int, j_statistic: float | None) -> tuple[float, float | None]:
        if j_statistic is None:
            return 1.0, self.dof
        return (self.dof + j_statistic) / (self.dof - overidentified), self.dof - overidentified

    @property
    def is_negligible(self) -> bool:
        return False

    def describe(self) -> str:
        unequal = "" if self.shares is None else ", adjusted for unequal clusters"
        return f"; centred, F references with {round(self.dof, 1):,g} degrees of freedom{unequal}"


@dataclass(frozen=True)
class TwoWayHotelling(Hotelling):
    """The calibration for a two-way clustered covariance.

    `ways` are the degrees of freedom of its two one-way parts, and `dof` is the smaller of those.

    Tests estimate its degrees of freedom at each point from the two parts' shares M of it, as Krishnamoorthy and Yu
    (2004) do for two independent samples:

        k (k + 1) / sum of (tr(M^2) + (tr M)^2) / way.

    The result is held at or above `dof`. Wald intervals use `dof` itself, since each coefficient has shares of its own.
    """

    ways: tuple[float, float] = field(kw_only=True)
    varies = True

    def at(self, shares: Callable[[], tuple[Array, Array]]) -> Calibration:
        first, second = shares()
        k = first.shape[1]
        noise = sum(
            (np.einsum("nij,nji->n", share, share) + np.einsum("nii->n", share) ** 2) / way
            for share, way in zip((first, second), self.ways, strict=True)
        )
        return Hotelling(np.maximum(k * (k + 1) / noise, self.dof))

    def reference(self, df: int, beside: int = 0) -> Fixed:
        return ChiSquare(df)

    def j_pvalue(self, statistic: float, df: int) -> float:
        return Hotelling(self.dof).j_pvalue(statistic, df)

    def describe(self) -> str:
        return f"; centred, F references with estimated degrees of freedom, or {self.dof:,g} for Wald intervals and J"
