"""What the residuals reveal about a model at its probes, which are a few fixed points of the parameter space."""

import numpy as np

from .._declaration.space import Space
from .._errors import SpecificationError, listing
from .._numerics.linalg import TINY, independent_columns, triangular_factor
from .._types import Array
from .residuals import SAME_SLOPE, Residuals

# Once three probes have finite residuals, probing stops if they hold more than this many numbers, to save memory.
_MOST_ENTRIES = 5_000_000


class Probe:
    """Residuals and derivatives at those of the space's probe points where they are finite."""

    def __init__(self, residuals: Residuals, space: Space, rows: Array) -> None:
        self._space = space
        found = []
        bad_rows = np.ones(len(rows), dtype=bool)
        for point in space.probes():
            values = residuals.values(point[None])[0]
            bad_rows &= ~np.isfinite(values).all(axis=0)
            if np.isfinite(values).all():
                found.append((np.abs(values).max(), point, values))
            if len(found) > 2 and len(found) * values.size > _MOST_ENTRIES:
                break
        if not found:
            where = f", in row {rows[bad_rows.argmax()]} (counting from 0) among others" if bad_rows.any() else ""
            raise SpecificationError(
                f"The moments are not finite at any of the parameter values tried{where}. Look for the log or "
                "power of a value that is not positive, a division by zero, or bounds so wide that they overflow."
            )
        mildest = sorted(found, key=lambda entry: entry[0])[:4]
        self.points = np.array([point for _, point, _ in mildest])
        self.values = np.array([values for _, _, values in mildest])
        self._all_values = [values for _, _, values in sorted(found, key=lambda entry: entry[0])]
        self.derivatives = residuals.derivatives(self.points)

    def check_parameters_matter(self, jumps: tuple[str, ...]) -> None:
        """Raise an error if a parameter neither has a nonzero derivative at any probe nor makes the residuals jump."""
        idle = [
            name for j, name in enumerate(self._space.names) if name not in jumps and not self.derivatives[:, j].any()
        ]
        if idle:
            raise SpecificationError(
                f"The moments do not vary with {listing(idle)}: the derivative is zero wherever it was tried, "
                "and no row jumps. Remove it from params, or check its bounds."
            )

    def fixed_regressor(self, parameter: int) -> tuple[int, Array] | None:
        """Return the position of the one residual that holds the parameter, and its derivative in each row.

        The result is None unless there is exactly one such residual, and its derivative is the same at every probe.
        """
        slopes = self.derivatives[:, parameter]
        holders = np.flatnonzero(slopes.any(axis=(0, 2)))
        # A slope that is taken as fixed is never computed again, so the tolerance is a tenth of the usual one.
        same = len(slopes) > 1 and np.abs(slopes - slopes[0]).max() <= SAME_SLOPE / 10 * np.abs(slopes[0]).max()
        return (int(holders[0]), slopes[0, holders[0]]) if same and len(holders) == 1 else None

    def independent_moments(self, instruments: Array, uses: Array | bool = True) -> Array:
        """Return an m x L mask of the moments in use that are not combinations of earlier ones at every probe."""
        used = np.broadcast_to(uses, (self.values.shape[1], instruments.shape[1])).ravel()
        keep = np.zeros(self.values.shape[1] * instruments.shape[1], dtype=bool)
        for values in self._all_values:
            # Scaling rows and columns keeps exact collinearity, and stops a few large rows from giving a false
            # appearance of it.
            values = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), TINY)
            values = values / np.maximum(np.abs(values).max(axis=0), TINY)
            products = (values.T[:, :, None] * instruments[:, None, :]).reshape(len(instruments), -1)
            products = products if used.all() else products[:, used]
            keep[used] |= independent_columns(triangular_factor(products), np.linalg.norm(products, axis=0))
            if keep[used].all():
                break
        return keep.reshape(-1, instruments.shape[1])
