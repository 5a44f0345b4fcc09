"""What skewed moments do to the score: a measure of the harm, and a score that is free of it.

Third moments correlate the estimated covariance with the moments' mean, which biases K's score by the order of
k / sqrt(n). The products in a discount factor's pricing errors are skewed even if returns are normal. The arrays here
hold the covariance's independent terms, such as rows or clusters' sums, along their last axis.
"""

import numpy as np

from .._numerics.linalg import cholesky, orthonormalize, solve_triangular, transpose
from .._types import Array

TOLERABLE_BIAS = 0.25
"""The largest bias of the score, in standard errors, that is tolerated. It takes the size of a 5% test to 5.7%."""


def leave_one_out_score(moments: Array, derivatives: Array) -> Array:
    """Return the whitened score in which no term has a part in its own weight: points x parameters.

    `moments` g are points x k x terms, and `derivatives` q are points x parameters x k x terms. With `A = sum g g'`,
    the leverage `h = g' A^-1 g`, and the residual r of q's regression on g, term t adds to each parameter's score

        (sum of r over the other terms)' A^-1 g_t / (1 - h_t).

    The score is whitened by the Cholesky factor of the sum of its terms' squares, in the order of the parameters.
    """
    whitener = solve_triangular(cholesky(moments @ transpose(moments)), np.eye(moments.shape[1])[None])
    whitened = whitener @ moments
    slopes = whitener[:, None] @ derivatives
    residuals = slopes - slopes @ transpose(whitened)[:, None] @ whitened[:, None]
    # Far out in a linear model the residuals are nearly collinear, and their squares would lose every digit.
    columns = orthonormalize(transpose(residuals.reshape(*residuals.shape[:2], -1)))
    residuals = transpose(columns).reshape(residuals.shape)
    of_others = residuals.sum(axis=3, keepdims=True) - residuals
    leverage = np.einsum("nkt,nkt->nt", whitened, whitened)
    terms = np.einsum("npkt,nkt->npt", of_others, whitened) / (1 - leverage[:, None])
    return solve_triangular(cholesky(terms @ transpose(terms)), terms.sum(axis=2, keepdims=True))[:, :, 0]


def skewness(moments: Array) -> Array:
    """Return an unbiased measure of how far skewness shifts the whitened mean, for points x k x terms.

    It is the sum over t != s of `d_t P_ts d_s`, where P is the hat matrix of the centred moments, and d is its diagonal
    less the mean of that.
    """
    centred = moments - moments.mean(axis=2, keepdims=True)
    whitened = solve_triangular(cholesky(centred @ transpose(centred)), centred)
    leverage = np.einsum("nkt,nkt->nt", whitened, whitened)
    excess = leverage - leverage.mean(axis=1, keepdims=True)
    shift = np.einsum("nkt,nt->nk", whitened, excess)
    return np.asarray(np.sum(shift**2, axis=1) - np.sum(excess**2 * leverage, axis=1))
