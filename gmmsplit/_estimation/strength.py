"""First-stage statistics for one linear equation, in the F forms and with the divisors of Stata's ivreg2."""

import numpy as np

from .._design.bases import DeferredBasis
from .._design.shrinkage import FITTED_EXACTLY
from .._errors import listing
from .._numerics.linalg import cholesky, gram, lost_rank, relative_eigenvalues, solve_triangular
from .._numerics.quadratic import least_direction
from .._sources.source import LinearEquation
from .._sources.terms import ResidualBasis
from .._types import Array
from . import effective_f

# A noise variance below this share of the fit is the rounding of their cross-products.
_EXACT_FIT = 1e-13
# A negative eigenvalue is only rounding if its size is below this share of the largest eigenvalue.
_ROUNDING = 1e-10


def cragg_donald_by_projection(equation: LinearEquation) -> float:
    """Return Cragg and Donald's F for instruments whose basis is deferred."""
    design = equation.samples.whole.design
    assert isinstance(design.instruments, DeferredBasis)
    regressors = np.linalg.qr(design.prepare(equation.columns[:1, 1:])[0].T)[0]
    share = np.linalg.eigvalsh(regressors.T @ design.instruments.project(regressors))[0]
    return float(share / (1 - share) * design.dof / design.instruments.size) if share < 1 else np.inf


class FirstStage:
    """The first-stage statistics of one linear equation.

    A linear combination of the endogenous regressors is given by its `coordinates` in an orthonormal basis of them.
    """

    def __init__(self, equation: LinearEquation) -> None:
        sample = equation.samples.whole.with_residuals(reduced_form=True)
        columns = equation.columns[:1]
        self._columns = columns
        self._basis = ResidualBasis(sample, columns[:, 1:])
        self._triangle = self._basis.triangle[0]
        self._explained = self._basis.means[0].T
        self._instruments, self._regressors = self._explained.shape
        self._effective_rows = sample.covariance.first_stage_rows

    def _covariance(self, coordinates: Array) -> Array:
        return np.einsum("a,b,abij->ij", coordinates, coordinates, self._basis.covariance(False)[0])

    def _wald(self, coordinates: Array, directions: Array | None = None) -> float:
        """Return the Wald statistic for the first-stage coefficients of a combination of the regressors.

        With `directions`, only those linear combinations of the coefficients are tested.
        """
        directions = np.eye(self._instruments) if directions is None else directions
        if self._basis.sample.covariance.inverse_problem(directions.shape[1]):
            return np.nan
        mean = directions.T @ self._explained @ coordinates
        covariance = directions.T @ self._covariance(coordinates) @ directions
        if np.abs(covariance).sum() < _EXACT_FIT * mean @ mean:
            return np.inf  # The instruments fit this combination exactly.
        if lost_rank(covariance, same_units=True):
            return np.nan
        with np.errstate(all="ignore"):
            return float(
                self._effective_rows * np.sum(solve_triangular(cholesky(covariance[None]), mean[None, :, None]) ** 2)
            )

    def why_undefined(self) -> str:
        """Return the reason that an F is NaN, by explaining why the first-stage covariance is singular."""
        sample = self._basis.sample
        if sample.covariance.inverse_problem(self._instruments):
            held = sample.covariance.describe_sample()
            return f"{held} are too few for the covariance of {self._instruments} instruments. Use fewer instruments."
        leverage = sample.instruments.leverage() + sample.design.controls.leverage()
        leverage += 0 if sample.design.absorber is None else sample.design.absorber.leverage
        if (rows := sample.design.index.position[leverage[0] > 1 - FITTED_EXACTLY]).size:
            return (
                f"the instruments and controls fit {len(rows)} rows exactly (counting from 0: {listing(rows, 5)}), "
                "as a dummy for a single case does, so some coefficients have no estimated noise. Leave them out."
            )
        return (
            "some combination of the instruments has no estimated first-stage noise, so their covariance is singular. "
            "Look for instruments that outnumber the clusters in which they vary, or for a group in which the "
            "regressor is constant." + sample.covariance.singular_hint()
        )

    def first_stage_f(self, regressor: int) -> float:
        return self._wald(self._triangle[:, regressor]) / self._instruments

    def conditional_f(self, regressor: int) -> float:
        """Return Sanderson and Windmeijer's (2016) F, for a regressor's residual from 2SLS on the other regressors."""
        own = self._triangle[:, regressor]
        others = np.delete(self._triangle, regressor, axis=1)
        others = others / np.linalg.norm(others, axis=0)
        left = own - others @ np.linalg.lstsq(self._explained @ others, self._explained @ own)[0]
        return self._wald(left) / (self._instruments - self._regressors + 1)

    def cragg_donald_f(self) -> float:
        with np.errstate(all="ignore"):
            roots = relative_eigenvalues(gram(self._explained[None]), self._basis.error_covariance)
        return float(self._basis.sample.n * roots[0, 0] / self._instruments)

    def kleibergen_paap_f(self) -> float:
        """Return the rk Wald statistic in F form.

        It tests the least explained combination of the regressors, along the directions of the instruments that explain
        nothing of the other combinations.
        """
        if self._regressors == 1:
            return self.first_stage_f(0)
        with np.errstate(all="ignore"):
            weakest = least_direction(gram(self._explained[None]), np.eye(self._regressors)[None])[0]
        others = np.linalg.qr(weakest[:, None], mode="complete")[0][:, 1:]
        directions = np.linalg.qr(self._explained @ others, mode="complete")[0][:, self._regressors - 1 :]
        return self._wald(weakest, directions) / self._instruments

    def effective_f(self) -> float | None:
        """Return Montiel Olea and Pflueger's (2013) effective F, or None if there is more than one regressor."""
        if self._regressors > 1:
            return None
        if not np.isfinite(first_stage_f := self.first_stage_f(0)) and self._is_indefinite:
            return first_stage_f
        with np.errstate(divide="ignore"):
            noise = np.abs(np.trace(self._covariance(np.ones(1))))
            return float(self._effective_rows * np.sum(self._explained**2) / noise)

    @property
    def _is_indefinite(self) -> bool:
        """Whether the first-stage covariance is indefinite beyond rounding, which only a two-way covariance can be."""
        values = np.linalg.eigvalsh(self._covariance(np.ones(1)))
        return bool(values[0] < -_ROUNDING * np.abs(values).max())

    def effective_f_critical_values(self) -> dict[float, float]:
        """Return the effective F's critical values, by the share of the worst-case bias that is tolerated.

        There are none unless the model has one regressor, and its effective F is finite.
        """
        if self._regressors > 1 or not np.isfinite(self.effective_f() or np.nan):
            return {}
        # The regressor goes first, so that the outcome is measured net of it.
        covariance = ResidualBasis(self._basis.sample, self._columns[:, ::-1]).covariance(False)[0]
        return effective_f.critical_values(covariance[::-1, ::-1])
