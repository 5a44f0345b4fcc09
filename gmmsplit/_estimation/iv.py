"""Estimators for one linear equation: 2SLS, LIML, Fuller's and the split-sample estimator."""

from dataclasses import replace

import numpy as np

from .._design.bases import DeferredBasis
from .._errors import DataError, NumericalError, SpecificationError
from .._numerics.linalg import gram, relative_eigenvalues
from .._numerics.quadratic import least_direction
from .._search.invertible import is_invertible
from .._sources.source import TESTING, WHOLE
from .gmm import Estimate, Estimator, sandwich

# If the condition number exceeds this, fewer than four digits of the estimate are right.
_LARGEST_CONDITION = 1e12
_NO_J = "There is no J test, since the instruments are too many. With one regressor, method='jar' tests the model."


def two_stage_least_squares(estimator: Estimator) -> Estimate:
    """Return the 2SLS estimate. Its J is the efficient one: Sargan's under homoskedasticity, or else Hansen's."""
    if estimator.source.whole.design.is_vast:
        narrow = _on_fitted_values(estimator, slice(1, None))
        return replace(narrow.report(narrow.one_step, None), j_statistic=None, notes=(_NO_J,))
    estimate = estimator.report(estimator.one_step, None)
    try:
        return replace(estimate, j_statistic=estimator.two_step().j_statistic)
    except (DataError, NumericalError):
        return replace(estimate, j_statistic=None)


def _on_fitted_values(estimator: Estimator, columns: slice) -> Estimator:
    """Return the estimator whose only instruments are the fitted values of some columns of `[y, X]`.

    They give the same k-class estimate and standard errors, without the covariance matrix of all the instruments.
    """
    source = estimator.source
    design = source.whole.design
    assert source.linear_equation is not None and isinstance(design.instruments, DeferredBasis)
    fitted = design.instruments.project(design.prepare(source.linear_equation.columns[:, columns])[0].T)
    return Estimator(source.with_instruments(fitted.T[None], source.covariance().small_sample))


def liml(estimator: Estimator, fuller: float = 0.0) -> Estimate:
    """Return the LIML estimate, or Fuller's (1977) if `fuller` is not zero.

    Fuller lowers LIML's kappa by `fuller` divided by the degrees of freedom, which gives the estimator finite moments.
    """
    design = estimator.source.whole.design
    if design.is_vast:
        estimator = _on_fitted_values(estimator, slice(None))
    source = estimator.source
    basis = source.fixed_basis(source.whole)
    # In the basis's coordinates the total sum of squares is the identity.
    explained = gram(basis.means.swapaxes(1, 2))
    total = np.eye(basis.means.shape[1])[None]
    with np.errstate(all="ignore"):
        share = relative_eigenvalues(explained, total)[0, 0]
        b = np.linalg.solve(basis.triangle[0], least_direction(explained, total)[0])
        if fuller:
            share = 1 - 1 / (1 / (1 - share) - fuller / design.dof)
            form = basis.triangle[0].T @ (explained - share * total)[0] @ basis.triangle[0]
            b = np.r_[1, -np.linalg.solve(form[1:, 1:], form[1:, 0])]
        params = -b[1:] / b[0]
    if not np.isfinite(params).all():
        raise NumericalError("The LIML estimate is infinite or not unique: the instruments explain nothing.")
    stats = estimator.at(params)
    regressors = basis.triangle[:, :, 1:]
    # The bread of a k-class estimator's sandwich is X'(I - kappa M)X / n, with kappa = 1 / (1 - share).
    bread = (gram(stats.jacobian) - share * gram(regressors))[0] / (1 - share)
    j_statistic = float(np.sum(stats.standardized_mean**2))
    covariance, influence = sandwich(stats, stats.jacobian[0], bread, source)
    # Under homoskedasticity the covariance takes the classical form, sigma^2 (X'(I - kappa M)X)^-1.
    if source.kronecker:
        covariance = covariance @ bread @ np.linalg.inv(gram(stats.jacobian)[0])
    if design.is_vast:
        return Estimate(source, params, covariance, influence, None, notes=(_NO_J,))
    has_j = np.isfinite(j_statistic) and is_invertible(source)
    return Estimate(source, params, covariance, influence, j_statistic if has_j else None)


def ussiv(estimator: Estimator) -> Estimate:
    """Return Angrist and Krueger's (1995) unbiased split-sample IV estimate.

    The instrument in the testing sample is the fit from the other sample's first stage.
    """
    source = estimator.source
    if not source.splits:
        raise SpecificationError(f"USSIV splits the sample, and {source.samples.why_no_split}")
    if source.splits > 1:
        raise SpecificationError("USSIV is an estimate from one split. Use Split.random() or Split.ordered().")
    weights = source.first_stage_weights(0)[0]
    tested = source.with_samples(source.samples.with_whole(source.sample(TESTING, 0))).for_estimation()
    origin = tested.at(np.zeros((1, len(source.space)))).stats(WHOLE)
    bread = weights.T @ origin.jacobian[0]
    lengths = np.outer(np.linalg.norm(weights, axis=0), np.linalg.norm(origin.jacobian[0], axis=0))
    if not lengths.all() or np.linalg.cond(bread / lengths) > _LARGEST_CONDITION:
        raise NumericalError("USSIV is undefined: the fitted regressors are unrelated to the actual ones.")
    params = -np.linalg.solve(bread, weights.T @ origin.mean[0, :, 0])
    stats = tested.at(params[None]).stats(WHOLE)
    return Estimate(tested, params, *sandwich(stats, weights, bread, tested), None)
