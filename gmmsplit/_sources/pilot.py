"""The pilot estimate: where within the bounds the residuals are smallest, and over what distance they change.

Statistics vary on that scale, near that point, however wide the user's bounds are. Scans use the pilot estimate to
place their points, and finite differences to size their steps. No result depends on it beyond that.
"""

from dataclasses import dataclass

import numpy as np

from .._declaration.space import Space
from .._design.design import SampleDesign
from .._moments.residuals import Residuals
from .._numerics.linalg import symmetric_power
from .._types import Array

# This ridge keeps a correlation matrix invertible when two parameters move the residuals alike.
_RIDGE = 1e-12
# A parameter's scale is at least this share of the width of its bounds. An exact fit would give a scale of zero, and a
# finer scale than this would be lost to rounding.
_LEAST_SCALE = 1e-12

SLOPE_STEP = 3e-3
"""The step for central differences of derivatives, as a share of a parameter's scale.

The error of the differences is about the square of this. A far shorter step would make a spike of each row whose
residual has a kink.
"""


@dataclass(frozen=True)
class PilotEstimate:
    """The least-squares point of the residuals (`centre`), and the distances over which they change."""

    centre: Array
    scale: Array
    """How far each parameter must move, with the others adjusting, to change the residuals by their own size."""
    root: Array | None = None
    """A matrix whose columns are uncorrelated moves of that size, or None if the residuals have no usable slopes."""

    def select(self, positions: list[int]) -> "PilotEstimate":
        return PilotEstimate(self.centre[positions], self.scale[positions])


def find_pilot(residuals: Residuals, space: Space, design: SampleDesign, starts: Array) -> PilotEstimate:
    """Minimise the sum of the squared residuals by damped Gauss-Newton steps, from the best of the starts."""
    first = np.zeros(1, dtype=int)
    design = design.take(first)
    width = space.high - space.low

    def errors(point: Array) -> Array:
        return design.prepare(residuals.values(point[None])).ravel()

    def size(point: Array) -> float:
        return float(np.nan_to_num(np.linalg.norm(errors(point)), nan=np.inf))

    with np.errstate(all="ignore"):
        point = min(starts, key=size)
        scale = width
        root = None
        for _ in range(100):
            error = errors(point)
            slopes = design.prepare(residuals.derivatives(point[None])[0]).reshape(len(space), -1)
            lengths = np.linalg.norm(slopes, axis=1)
            if not (np.isfinite(lengths).all() and lengths.all() and np.isfinite(error).all()):
                break
            inverse = np.linalg.inv((slopes @ slopes.T) / np.outer(lengths, lengths) + _RIDGE * np.eye(len(space)))
            least = float(np.linalg.norm(error))
            scale = least * np.sqrt(np.abs(np.diag(inverse))) / lengths
            root = least * symmetric_power(inverse[None], 0.5, 0.0)[0] / lengths[:, None]
            step = -inverse @ (slopes @ error / lengths) / lengths
            trials = (np.clip(point + share * step, space.low, space.high) for share in (1, 0.3, 0.05))
            better = next((trial for trial in trials if size(trial) < 0.999 * least), None)
            if better is None:
                break
            point = better
    return PilotEstimate(point, np.clip(np.nan_to_num(scale, nan=np.inf), _LEAST_SCALE * width, width), root)
