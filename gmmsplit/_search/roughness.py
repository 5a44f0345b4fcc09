"""The size of the jumps in a score, when its Jacobian comes from a function that has to be called.

Simulated moments have a kink for each draw that meets a threshold, and a solver stops at a tolerance. The moments'
Jacobian then jumps, and K and the split score jump with it. A descent has to take long differences to see past those
jumps, and must not spend calls on digits that do not exist. The size is estimated as in Moré and Wild (2011), from
differences of high order.
"""

import math

import numpy as np

from .._sources.source import WHOLE, Source
from .._types import Array
from .pool import pool_of
from .slices import ScoresAt

# The scores are sampled on a short line, at these distances from the best fit. The distances are measured in the root
# of S, and are about where a confidence set ends.
_DISTANCES = 2 + 0.05 * np.arange(8)
# A step of this share of the pilot estimate's scale is short enough to measure the slope of S's score.
_SLOPE_STEP = 1e-4
# Differences of a smooth function shrink with their order. Noise dominates if the estimate from the fifth differences
# is more than this share of that from the third.
_LEVELLED_OFF = 0.25
# The largest jumps are about this multiple of the noise's standard deviation on that line.
_LARGEST_JUMP = 10
# These are the least and the largest size of jump that are reported. Smaller jumps do not stop a descent, and are
# ignored. Larger ones are more likely a sharp turn of a smooth score, and are capped.
_NOISE = (1e-3, 0.03)


def roughness(source: Source, scores: ScoresAt) -> float:
    """Return about how far the scores can jump, which is zero if they are smooth."""
    if not (source.cost.calls_function and source.space.bounded) or source.jumps:
        return 0.0
    with np.errstate(all="ignore"):
        if not np.isfinite(line := _line(source)).all():
            return 0.0
        values = np.hstack(scores(line, None))
        low, high = (
            np.sqrt(np.sum(np.diff(values, order, axis=0) ** 2, axis=1).mean() / math.comb(2 * order, order))
            for order in (3, 5)
        )
    is_rough = high > _LEVELLED_OFF * low and _LARGEST_JUMP * high > _NOISE[0]
    return float(min(_LARGEST_JUMP * high, _NOISE[1])) if is_rough else 0.0


def _line(source: Source) -> Array:
    """Return the points at which the scores are sampled, which run from the CUE towards the farther bounds."""
    pool = pool_of(source)
    space = source.space
    centre = pool.cue[0, 0]
    room = np.where(space.high - centre > centre - space.low, space.high, space.low) - centre
    direction = np.sign(room) * np.minimum(pool.pilot.scale, np.abs(room))
    near = centre + np.outer([0, _SLOPE_STEP], direction)
    (mean,) = source.map(lambda batch: (batch.stats(WHOLE).standardized_mean,), near)
    unit = min(_SLOPE_STEP / np.linalg.norm(mean[1] - mean[0]), (room / direction).min() / _DISTANCES[-1])
    return np.asarray(centre + np.outer(unit * _DISTANCES, direction))
