"""Finding out whether residuals jump as a parameter moves, as the indicators of a quantile regression do.

The residuals' derivatives then miss how the moments' mean moves, so they give no Jacobian. A comparison in the
residuals does not prove a jump, since `(x > c) * (x - c)` is continuous. The search therefore zooms in on the least
smooth place along each parameter's axis. A continuous change shrinks with the interval, but a jump keeps its size.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from .._declaration.space import Space
from .._numerics.linalg import TINY
from .._types import Array

Values = Callable[[Array], Array]
"""A function that takes points, and returns an array of points x expressions x rows."""

# Each parameter is examined along at most this number of lines on which the residuals vary.
_LINES = 2
# A line is cut into this number of equal cells, and the least smooth cell is then cut in the same way.
_CELLS = 12
# The cutting is done this number of times, which leaves a cell of about 2e-10 of the bounds' width.
_MAGNIFICATIONS = 9
# A jump must be at least this share of the residuals' size. Smaller steps can come from the tolerance of a solver
# inside a callable.
_LEAST_JUMP = 1e-3
# A jump in this share of the rows, or more, does not count. Rows that all jump at once do so at one value of the
# parameter, and the Jacobian exists at the other values.
_NEARLY_ALL = 0.95


def find_jumps(values: Values, space: Space, origins: Array, switches: Values | None = None) -> tuple[str, ...]:
    """Return the names of the parameters in which the residuals jump, on lines through `origins`.

    `switches` evaluates the comparisons inside the residuals, if those are known.
    """
    found: dict[int, Array] = {}
    with np.errstate(all="ignore"):
        for j in range(len(space) if space.bounded else 0):
            lines = (_roughest(switches or values, space, origin, j) for origin in origins)
            # Far from the data an indicator is flat, so such a line shows nothing.
            for bracket in islice((each for each in lines if each is not None), _LINES):
                if _is_jump(values, bracket):
                    found[j] = bracket[1]
                    break
        if not found:
            return ()
        # The point where one parameter jumps lies among the data, so it is a good place to look for the others' jumps.
        for j in sorted(set(range(len(space))) - set(found)):
            nearby = _roughest(switches or values, space, next(iter(found.values())), j)
            if nearby is not None and _is_jump(values, nearby):
                found[j] = nearby[1]
    return tuple(space.names[j] for j in sorted(found))


def _roughest(guide: Values, space: Space, origin: Array, parameter: int) -> Array | None:
    """Return four close points along one parameter's axis, with the least smooth place between the middle two.

    The result is empty if `guide` is smooth along the line, and None if `guide` is constant there.
    """
    line = np.tile(origin, (_CELLS + 1, 1))
    low = space.low[parameter]
    high = space.high[parameter]
    for magnification in range(_MAGNIFICATIONS):
        line[:, parameter] = np.linspace(low, high, _CELLS + 1)
        if not (steps := _relative_steps(guide(line))).any() and not magnification:
            return None
        # A cell's roughness is how far its change differs from that of the more similar of its two neighbours.
        padded = np.concatenate([steps[2:3], steps, steps[-3:-2]])
        roughness = np.minimum(np.abs(steps - padded[:-2]), np.abs(steps - padded[2:])).max(axis=(1, 2))
        if roughness.max() < _LEAST_JUMP:
            return line[:0]
        low, high = line[roughness.argmax() :, parameter][:2]
    line[:4, parameter] = low + (high - low) * np.array([-1, 0, 1, 2])
    return np.clip(line[:4], space.low, space.high)


def _is_jump(values: Values, bracket: Array) -> bool:
    """Return whether some rows, but not nearly all, jump between the middle two of the four points in `bracket`."""
    if not len(bracket):
        return False
    before, across, after = np.abs(_relative_steps(values(bracket)))
    # Near a pole the neighbouring steps are large too, so a jump must be far larger than both.
    jumped = (across > _LEAST_JUMP) & (across > 100 * np.maximum(before, after))
    return bool(0 < jumped.any(axis=0).mean() < _NEARLY_ALL)


def _relative_steps(values: Array) -> Array:
    """Return each row's change from one point to the next, relative to the root mean square over the rows."""
    size = np.sqrt(np.mean(values**2, axis=2, keepdims=True))
    return np.nan_to_num(np.diff(values, axis=0) / (np.maximum(size[1:], size[:-1]) + TINY), posinf=0, neginf=0)
