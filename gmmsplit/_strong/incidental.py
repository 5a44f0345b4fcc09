"""The bias that fitting an index with few rows for each coefficient gives a nonlinear model's moments.

Each fitted effect carries its own unit's errors. To second order, that shifts the moments of row t by

    c_t = z_t (-h_t u_t + u''_t v_t / 2),

where z are the orthogonal instruments, h is the leverage, u'' is the residual's second derivative by the index, and v
is the fitted index's variance. The sum of c grows with the number of units, and its standard error only with the root.
"""

from typing import NamedTuple

import numpy as np

from .._design.weighted import WeightedTerms
from .._numerics.linalg import TINY, cholesky, solve_triangular
from .._sources.pilot import SLOPE_STEP
from .._types import Array
from .indexed_source import IndexedSource
from .orthogonal import OrthogonalMoments, products

# The index's variance is a finite difference of the leverage, for which the weights change by about this share.
_WEIGHT_STEP = 1e-6


class Bias(NamedTuple):
    """The length of the moments' estimated bias, and its noise. Both are in standard errors of the moments."""

    length: float
    noise: float
    """The root mean square error of the estimated bias."""


def incidental_bias(source: IndexedSource, point: Array) -> Bias:
    """Estimate the bias at one point, which should fit well. It is NaN if the moments' covariance is singular there."""
    orthogonal = source.orthogonal(point[None])
    shifts = orthogonal.in_sample(_shifts(source, orthogonal))
    moments, biases = (products(orthogonal.instruments, each[:, None])[0, 0] for each in (orthogonal.residuals, shifts))
    totals = np.array([moments.sum(axis=1), biases.sum(axis=1)])

    covariance = source.covariance()
    terms = np.vstack([moments, biases])
    codes = covariance.groupings[0][0] if covariance.groupings else None
    if codes is not None:
        terms = np.array([np.bincount(codes, each) for each in terms])
    elif covariance.design.counts is not None:
        terms = terms / np.sqrt(covariance.design.counts)
    moments, biases = np.split(terms - terms.mean(axis=1, keepdims=True), 2)

    # The part of the bias that moves with the moments only rescales them, and so is regressed out.
    whitener = solve_triangular(cholesky((moments @ moments.T)[None]), np.eye(len(moments))[None])[0]
    slopes = biases @ moments.T @ whitener.T @ whitener
    length = np.linalg.norm(whitener @ (totals[1] - slopes @ totals[0]))
    return Bias(float(length), float(np.linalg.norm(whitener @ (biases - slopes @ moments))))


def _shifts(source: IndexedSource, orthogonal: OrthogonalMoments) -> Array:
    """Return `-h u + u'' v / 2` for each residual and row, from the indices that the residual determines."""
    own = source.fit.moments
    solution = orthogonal.solution
    counts = source.covariance().design.counts
    counts = np.ones(own.weights.shape[1]) if counts is None else counts
    found = np.zeros(solution.residuals.shape)
    for i, r in enumerate(own.own):
        errors = solution.residuals[:, r]
        slopes = solution.slopes[:, i, r]
        weights = np.abs(slopes * own.weights[r])
        inverse = WeightedTerms(own.terms[i], weights).own_entries()
        # With H = X'WX and M = X'U^2 X, the sandwich `H^-1 M H^-1` is minus the derivative of `(H + e M)^-1` at zero.
        squares = (errors * own.weights[r]) ** 2 / counts
        step = _WEIGHT_STEP / (np.max(inverse * squares) + TINY)
        variance = (inverse - WeightedTerms(own.terms[i], weights + step * squares).own_entries()) / step

        move = np.zeros(solution.indices.shape)
        move[:, i] = SLOPE_STEP * np.linalg.norm(errors) / np.linalg.norm(slopes)
        above, below = (own.evaluate(solution.points, solution.indices + each)[1][:, i, r] for each in (move, -move))
        curvature = (above - below) / (2 * move[:, i])
        found[:, r] += -weights * inverse / counts * errors + curvature * variance / 2
    return own.masked(found)
