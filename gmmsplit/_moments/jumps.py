"""Whether residuals jump as a parameter moves, as the indicators of a quantile regression do.

Their derivatives then miss how the moments' mean moves, so no Jacobian exists. A comparison alone does not show this,
since `(x > c) * (x - c)` is continuous. So the roughest place along each axis is magnified: a jump stays as it is.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from .._declaration.space import Space
from .._numerics.linalg import TINY
from .._types import Array

Values = Callable[[Array], Array]
"""From points, an array of points x any x rows."""

_LINES = 2
_CELLS = 12
_MAGNIFICATIONS = 9
# As a share of the residuals' size. The tolerance of a solver inside a callable leaves smaller steps.
_LEAST_JUMP = 1e-3
# A jump of nearly all the rows at once is at one value of the parameter, and leaves a Jacobian at the others.
_NEARLY_ALL = 0.95


def find_jumps(values: Values, space: Space, origins: Array, switches: Values | None = None) -> tuple[str, ...]:
    """The parameters in which they jump, on lines through `origins`. `switches` are their comparisons, if known."""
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
        # One parameter's jump is a place among the data, where another's would show.
        for j in sorted(set(range(len(space))) - set(found)):
            nearby = _roughest(switches or values, space, next(iter(found.values())), j)
            if nearby is not None and _is_jump(values, nearby):
                found[j] = nearby[1]
    return tuple(space.names[j] for j in sorted(found))


def _roughest(guide: Values, space: Space, origin: Array, parameter: int) -> Array | None:
    """Four close points of a line, with its roughest place in their middle; none if it is smooth, and None if flat."""
    line = np.tile(origin, (_CELLS + 1, 1))
    low = space.low[parameter]
    high = space.high[parameter]
    for magnification in range(_MAGNIFICATIONS):
        line[:, parameter] = np.linspace(low, high, _CELLS + 1)
        if not (steps := _relative_steps(guide(line))).any() and not magnification:
            return None
        # What a cell adds to the trend that the more similar of its neighbours shows.
        padded = np.concatenate([steps[2:3], steps, steps[-3:-2]])
        roughness = np.minimum(np.abs(steps - padded[:-2]), np.abs(steps - padded[2:])).max(axis=(1, 2))
        if roughness.max() < _LEAST_JUMP:
            return line[:0]
        low, high = line[roughness.argmax() :, parameter][:2]
    line[:4, parameter] = low + (high - low) * np.array([-1, 0, 1, 2])
    return np.clip(line[:4], space.low, space.high)


def _is_jump(values: Values, bracket: Array) -> bool:
    if not len(bracket):
        return False
    before, across, after = np.abs(_relative_steps(values(bracket)))
    # Beside a pole the steps are large too.
    jumped = (across > _LEAST_JUMP) & (across > 100 * np.maximum(before, after))
    return bool(0 < jumped.any(axis=0).mean() < _NEARLY_ALL)


def _relative_steps(values: Array) -> Array:
    size = np.sqrt(np.mean(values**2, axis=2, keepdims=True))
    return np.nan_to_num(np.diff(values, axis=0) / (np.maximum(size[1:], size[:-1]) + TINY), posinf=0, neginf=0)
