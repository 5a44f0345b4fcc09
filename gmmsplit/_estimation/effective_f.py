"""Montiel Olea and Pflueger's (2013) critical values for the effective F.

Each critical value belongs to a share of a worst-case benchmark for the bias of 2SLS. An F above the critical value
rejects, at the 5% level, that the bias exceeds that share.
"""

import numpy as np
from scipy import special

from .._types import Array

# Critical values are given for these shares of the worst-case bias, as in the paper's table.
BIASES = (0.05, 0.1, 0.2, 0.3)
_LEVEL = 0.05
# The bias is a smooth function of one angle, with a few peaks at most, so a grid of this size finds the highest.
_ANGLES = 32
# The bias is flat at its peak, so an error of this size in the angle changes it by only about the square.
_ANGLE_TOLERANCE = 1e-6


def critical_values(covariance: Array) -> dict[float, float]:
    """Return the critical value for each share in `BIASES`.

    `covariance` holds the 2 x 2 blocks for the reduced form and the first stage, on orthonormal instruments.
    """
    stage = covariance[1, 1]
    trace = np.trace(stage)
    square = np.sum(stage**2)
    largest = np.linalg.eigvalsh(stage)[-1]
    # The reciprocals are rounded to two decimals, as in Stata's weakivtest and in the paper's table: 3.33 for 30%.
    x = _worst_bias(covariance) * np.round(1 / np.array(BIASES), 2)
    df = trace**2 * (1 + 2 * x) / (square + 2 * x * trace * largest)
    return dict(zip(BIASES, (special.chndtrix(1 - _LEVEL, df, x * df) / df).tolist(), strict=True))


def _worst_bias(covariance: Array) -> float:
    """Return Nagar's bias divided by the benchmark, at the worst coefficient and first-stage direction."""
    from scipy.optimize import minimize_scalar

    stage = covariance[1, 1]
    cross = (covariance[0, 1] + covariance[1, 0]) / 2
    # The coefficient is written as an angle, measured from the value at which the two errors are uncorrelated on
    # average.
    slope = np.trace(cross) / np.trace(stage)
    rest = np.trace(covariance[0, 0]) - slope * np.trace(cross)
    cross = (cross - slope * stage) / np.sqrt(rest * np.trace(stage)) if rest > 0 else 0 * stage
    stage = stage / np.trace(stage)

    def bias(angle: float) -> float:
        values = np.linalg.eigvalsh(np.cos(angle) * cross + np.sin(angle) * stage)
        return float(np.abs(values.sum() - 2 * values[[0, -1]]).max())

    step = np.pi / _ANGLES
    best = max(step * np.arange(_ANGLES), key=bias)
    found = minimize_scalar(lambda x: -bias(x), bounds=(best - step, best + step), options={"xatol": _ANGLE_TOLERANCE})
    return max(bias(best), -float(found.fun))
