"""The tF critical values of Lee, McCrary, Moreira and Porter (2022), for the t ratio with one instrument.

At worst the errors are perfectly correlated. Then f, the first stage's own t ratio, is N(f0, 1), and the t ratio is
`|f (f - f0)| / f0`. The test accepts for f between two points of the curve c, and that stretch must have
the probability 1 - alpha for every f0. So each point of the curve gives a later one.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from .._errors import SpecificationError
from .._types import Array

LEVELS = (0.001, 0.1)
"""The range of alpha over which the size has been checked by integration."""

# The curve has a pole where F equals the chi-squared critical value. It is started this share above the pole, where two
# terms of a series give it.
_START = 2e-4
# The first stretch of the curve has this number of points, and each later stretch is mapped from the one before.
_POINTS = 400


def tf_critical_values(first_stage_f: Array, alpha: float) -> Array:
    """Return the critical value of |t| at each first-stage F. It is infinite if F is at or below the pole."""
    if not LEVELS[0] <= alpha <= LEVELS[1]:
        raise SpecificationError(f"tF critical values are for an alpha from {LEVELS[0]} to {LEVELS[1]}, not {alpha}.")
    pole = special.chdtri(1, alpha)
    excess, values = _curve(alpha)
    above = first_stage_f - pole
    with np.errstate(all="ignore"):
        found = np.where(
            above < excess[0], _near_pole(above, pole), np.exp(np.interp(np.log(above), np.log(excess), np.log(values)))
        )
    return np.where(above <= 0, np.inf, found)


def _near_pole(above: Array | float, pole: float) -> Array:
    """Return the curve c where F is just `above` the pole, from two terms of its series."""
    return np.sqrt(pole**3 / above - (3 * pole - pole**2 / 2 + pole**3 / 6))


@lru_cache(maxsize=16)
def _curve(alpha: float) -> tuple[Array, Array]:
    """Return points of the curve, as F less the pole and the critical value c, up to where c becomes constant."""
    pole = special.chdtri(1, alpha)

    def later(f: Array, c: Array) -> tuple[Array, Array, Array]:
        mean = f**2 / (c - f)
        further = mean + special.ndtri(1 - alpha + special.ndtr(-f - mean))
        return further, further * (further - mean) / mean, mean

    first = np.array(_START * pole)
    above = np.linspace(
        first, later(np.sqrt(pole + first), _near_pole(first, pole))[0] ** 2 - pole, _POINTS, endpoint=False
    )
    rounds = [(np.sqrt(pole + above), _near_pole(above, pole), np.zeros(_POINTS))]
    while (going := rounds[-1][1] > rounds[-1][0]).any():
        rounds.append(later(rounds[-1][0][going], rounds[-1][1][going]))
    f, c, mean = np.hstack(rounds)
    f, c, mean = (each[np.argsort(f)] for each in (f, c, mean))
    # Once f0 is large enough, the hump of |t| between 0 and f0 reaches the curve, and rejects in a third stretch. From
    # there on c must stay where it is.
    hump = np.min(f**2 / np.where(f > c, f - c, np.nan), where=f > c, initial=np.inf)
    floor = max(np.sqrt(pole), np.interp(hump, mean, c))
    last = np.argmax(c <= floor)
    end = np.interp(floor, c[[last, last - 1]], f[[last, last - 1]])
    return np.r_[f[:last], end] ** 2 - pole, np.r_[c[:last], floor]
