"""Hotelling's distribution when the terms have unequal variances.

With equal ones, `x / (dof + x)` is a beta variable. With unequal ones the large terms act as if there were
fewer of them, which makes the ratio less variable, and F values conservative. Box and Andersen (1955) meet this by
scaling the degrees of freedom to match two moments. Here those come from Gaussian draws that never change.
"""

from functools import lru_cache

import numpy as np

# The moments are compared with those of equal terms on the same draws, so few draws are needed.
_DRAWS = 4000
_SEED = 1955


@lru_cache(maxsize=256)
def beta_shapes(shares: tuple[float, ...], df: int, beside: int) -> tuple[float, float]:
    """The degrees of freedom of the numerator and denominator, for terms whose variances are `shares`."""
    count = len(shares)
    draws = np.random.default_rng(_SEED).standard_normal((_DRAWS, count, beside + df))
    unequal, equal = (_ratios(terms, beside) for terms in (draws * np.sqrt(shares)[:, None], draws))
    total = count - beside
    mean = df / total * unequal.mean() / equal.mean()
    variance = df * (total - df) / (total**2 * (total / 2 + 1)) * unequal.var() / equal.var()
    size = 2 * (mean * (1 - mean) / variance - 1)
    return float(mean * size), float((1 - mean) * size)


def _ratios(terms: np.ndarray, beside: int) -> np.ndarray:
    """Of a column of ones, the share that the last columns explain of what the first `beside` leave."""
    explained = np.linalg.qr(terms)[0].sum(axis=1) ** 2
    return np.asarray(explained[:, beside:].sum(axis=1) / (terms.shape[1] - explained[:, :beside].sum(axis=1)))
