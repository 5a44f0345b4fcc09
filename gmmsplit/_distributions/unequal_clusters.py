"""Hotelling's distribution when the terms of the covariance, such as clusters' sums, have unequal variances.

With equal variances, `x / (dof + x)` is a beta variable for the statistic x. With unequal ones, the large terms act as
if there were fewer terms. That makes the ratio less variable, and F critical values conservative. Box and Andersen
(1955) correct this by scaling the degrees of freedom to match the ratio's mean and variance. Here those two come from
Gaussian draws that never change.
"""

from functools import lru_cache

import numpy as np

# The ratio's mean and variance are compared with those for equal terms on the same draws, so few draws are needed.
_DRAWS = 4000
# The seed is fixed, so that critical values are the same in every run.
_SEED = 1955


@lru_cache(maxsize=256)
def beta_shapes(shares: tuple[float, ...], df: int, beside: int) -> tuple[float, float]:
    """Return the degrees of freedom of the numerator and the denominator, for terms whose variances are `shares`."""
    count = len(shares)
    draws = np.random.default_rng(_SEED).standard_normal((_DRAWS, count, beside + df))
    unequal, equal = (_ratios(terms, beside) for terms in (draws * np.sqrt(shares)[:, None], draws))
    total = count - beside
    mean = df / total * unequal.mean() / equal.mean()
    variance = df * (total - df) / (total**2 * (total / 2 + 1)) * unequal.var() / equal.var()
    size = 2 * (mean * (1 - mean) / variance - 1)
    return float(mean * size), float((1 - mean) * size)


def _ratios(terms: np.ndarray, beside: int) -> np.ndarray:
    """Return the partial R-squared of a column of ones on the last columns of `terms`, given the first `beside`."""
    explained = np.linalg.qr(terms)[0].sum(axis=1) ** 2
    return np.asarray(explained[:, beside:].sum(axis=1) / (terms.shape[1] - explained[:, :beside].sum(axis=1)))
