"""Arellano and Bond's (1991) estimators and tests, with Windmeijer's (2005) standard errors.

With regressors X, instruments Z and a weight matrix W, an estimate is `b = M Z'y` for `M = (X'Z W Z'X)^-1 X'Z W`. The
equations' errors are F times those in levels. So the first step's W is the inverse of `Z'F F'Z`, which is efficient if
the errors in levels are independent and homoskedastic. The second step's W is the inverse of `S'S`, where each row of S
is one cluster's sum of instruments times first-step residuals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._design.bases import dense
from .._errors import DataError, NumericalError
from .._numerics.linalg import independent_columns, lost_rank, triangular_factor
from .._types import Array

# There is no estimate if the earlier regressors' fits leave less than this share of some regressor's fit on the
# instruments. Fewer than four digits would then be right.
_SINGULAR = 1e-12


@dataclass(frozen=True)
class PanelEstimate:
    """A dynamic panel's coefficients and their covariance."""

    params: Array
    covariance: Array
    gain: Array
    """The matrix M of the module's docstring, in the orthonormal basis of the instruments."""


@dataclass(frozen=True, eq=False)
class PanelEstimator:
    """The one-step and two-step estimators of a dynamic panel.

    `variables` holds the outcome and then the regressors, in levels and over all the table's rows.
    """

    variables: Any
    transform: Any
    """The matrix F, which turns the rows in levels into the equations."""
    instruments: Any
    """The matrix Z, with linearly independent columns and a row for each equation."""
    to_orthonormal: Array
    """The matrix that makes the instruments orthonormal when they are multiplied by it, so large means cost no digits.
    """
    clusters: Array
    """The cluster of each equation, numbered from 0."""

    @cached_property
    def _transformed(self) -> Array:
        return dense(self.transform @ self.variables)

    @cached_property
    def _products(self) -> Array:
        """The cross-products `Z'[y, X]`, in the orthonormal basis of the instruments."""
        return np.asarray(self.to_orthonormal.T @ (self.instruments.T @ self._transformed))

    def _by_cluster(self, values: Array) -> Any:
        """Return the matrix that sums within clusters, after multiplying each equation by its value."""
        from scipy.sparse import csc_array

        return csc_array((values, self.clusters, np.arange(len(values) + 1)))

    def _sums(self, estimate: Array) -> Array:
        """Return S at an estimate."""
        residuals = self._transformed @ np.r_[1, -estimate]
        return np.asarray(dense(self._by_cluster(residuals) @ self.instruments) @ self.to_orthonormal)

    def _gain(self, whitener: Array) -> Array:
        """Return M for the weights `whitener' whitener`."""
        basis, triangle = np.linalg.qr(whitener @ self._products[:, 1:])
        if not (np.abs(np.diag(triangle)) > _SINGULAR * np.linalg.norm(triangle, axis=0)).all():
            raise NumericalError(
                "There is no estimate: the instruments explain nothing of some combination of the regressors. The "
                "robust tests and confidence sets need none, and still apply."
            )
        return np.asarray(np.linalg.solve(triangle, basis.T @ whitener))

    @cached_property
    def one_step(self) -> PanelEstimate:
        """The one-step estimate, whose covariance is robust to any dependence within clusters."""
        spread = triangular_factor(dense(self.transform.T @ self.instruments) @ self.to_orthonormal)
        # In a system, instruments that are independent by row can still give the same sum of errors in levels.
        kept = independent_columns(spread, np.full(spread.shape[1], np.linalg.norm(spread, axis=0).max()))
        whitener = np.linalg.inv(triangular_factor(spread[:, kept]).T) @ np.eye(len(kept))[kept]
        params = (gain := self._gain(whitener)) @ self._products[:, 0]
        influence = self._sums(params) @ gain.T
        return PanelEstimate(params, influence.T @ influence, gain)

    @cached_property
    def has_weights(self) -> bool:
        """Whether `S'S` has an inverse. It includes the exogenous regressors' moments, which the tests leave out."""
        sums = self._sums(self.one_step.params)
        return lost_rank(sums.T @ sums, same_units=True) == 0

    def check_weights(self, cure: str) -> None:
        if not self.has_weights:
            raise DataError(
                f"The covariance of the {len(self._products)} moments, those of the exogenous regressors and time "
                f"effects among them, is singular on these {self.clusters.max() + 1:,} clusters, so the second step "
                f"has no weights. Use fewer instruments, or delete the periods that few units reach. {cure}".rstrip()
            )

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(triangular_factor(self._sums(self.one_step.params)).T)

    @cached_property
    def two_step(self) -> PanelEstimate:
        """The two-step estimate, with Windmeijer's covariance.

        The usual covariance takes W as known. Windmeijer adds the effect of the first step's error, through the
        derivative D = db / db_1 of the two-step estimate with respect to the one-step estimate.
        """
        params = (gain := self._gain(self._whitener)) @ self._products[:, 0]
        first = self._sums(self.one_step.params)
        regressors = self._transformed[:, 1:]
        usual = (influence := first @ gain.T).T @ influence
        # S'S changes with each first-step coefficient by `-(Q'S + S'Q)`, where Q sums instruments times its regressor.
        weighted = self._whitener.T @ self._whitener @ self._products @ np.r_[1, -params]
        fitted = self.instruments @ (self.to_orthonormal @ weighted)
        by_cluster = first @ weighted
        changes = self.to_orthonormal.T @ (self.instruments.T @ (regressors * by_cluster[self.clusters, None]))
        slopes = gain @ (changes + first.T @ (self._by_cluster(fitted) @ regressors))
        covariance = usual + slopes @ usual + usual @ slopes.T + slopes @ self.one_step.covariance @ slopes.T
        return PanelEstimate(params, covariance, gain)

    @property
    def hansen_j(self) -> float:
        return float(np.sum((self._whitener @ self._products @ np.r_[1, -self.two_step.params]) ** 2))

    def serial_correlation(self, estimate: PanelEstimate, now: Any, before: Any, clusters: Array) -> float:
        """Return the z statistic for the null that two differenced errors are uncorrelated, or NaN if undefined.

        The matrices `now` and `before` turn the rows in levels into the later and the earlier difference of each pair.
        `clusters` has one entry for each pair.
        """
        errors = self.variables @ np.r_[1, -estimate.params]
        lagged = before @ errors
        sums = self._sums(estimate.params)
        products = np.bincount(clusters, lagged * (now @ errors), len(sums))
        slopes = (self.variables.T @ (now.T @ lagged))[1:]
        variance = products @ products - 2 * slopes @ estimate.gain @ sums.T @ products
        variance += slopes @ estimate.covariance @ slopes
        return float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
