"""How the error in an estimated covariance changes the distributions of the statistics that use it."""

from dataclasses import dataclass

from .references import ChiSquare


@dataclass(frozen=True)
class Calibration:
    """Large-sample theory, which takes the covariance as known. Subclasses allow for its error."""

    def reference(self, df: int) -> ChiSquare:
        """The distribution of the squared length of `df` whitened moments."""
        return ChiSquare(df)


LARGE_SAMPLE = Calibration()


@dataclass(frozen=True)
class ResidualVariance(Calibration):
    """Only the variance of one homoskedastic residual is estimated, with `dof` degrees of freedom."""

    dof: int

    def reference(self, df: int) -> ChiSquare:
        return ChiSquare(df, self.dof)
