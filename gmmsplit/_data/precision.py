"""The precision at which a column was stored, as far as its values show it."""

import numpy as np

from .._types import Array

# The precision is judged from at most this number of a column's values.
_SAMPLED_VALUES = 200
# Values that need more significant digits than this are taken to be exact.
_MOST_DIGITS = 10
# Programs write single-precision numbers with a number of significant digits in this range.
_SINGLE_DIGITS = range(7, 10)
# Steps count as rounding only up to this share of the column's standard deviation. Coarser steps are probably the
# quantity's own, as with a rate of 0.1, 0.2 or 0.3.
_COARSEST_ROUNDING = 1e-3


def rounding_steps(values: Array) -> Array | None:
    """Return each value's distance from the next that could have been stored, or None if the values seem exact."""
    sample = values[:: 1 + len(values) // _SAMPLED_VALUES]
    sample = sample[np.isfinite(sample) & (sample != 0)]
    if not len(sample) or ((sample == np.round(sample)).all() and np.abs(sample).max() <= 2**24):
        return None
    with np.errstate(all="ignore"):
        if (sample.astype(np.float32) == sample).all():
            return _single_steps(values)
        digits = next((d for d in range(1, _MOST_DIGITS + 1) if all(float(f"{x:.{d}g}") == x for x in sample)), None)
        decimals = next((d for d in range(_MOST_DIGITS + 1) if all(float(f"{x:.{d}f}") == x for x in sample)), None)
        if digits is None or decimals == 0:
            return None
        steps = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
        steps = np.maximum(steps, 0 if decimals is None else 10.0**-decimals)
        steps = np.maximum(steps, _single_steps(values) * (digits in _SINGLE_DIGITS)) * (values != 0)
    return np.asarray(steps) if np.sqrt(np.mean(steps**2)) <= _COARSEST_ROUNDING * values.std() else None


def _single_steps(values: Array) -> Array:
    return np.asarray(np.spacing(np.abs(values).astype(np.float32)), dtype=float) * (values != 0)


def rounded_again(values: Array, seed: int) -> Array:
    """Return the values with another rounding error of the same size. Equal values stay equal."""
    if (steps := rounding_steps(values)) is None:
        return values
    distinct, which = np.unique(values, return_inverse=True)
    return np.asarray(values + steps * np.random.default_rng(seed).uniform(-0.5, 0.5, len(distinct))[which])
