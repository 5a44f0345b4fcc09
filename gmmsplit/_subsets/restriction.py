"""What a null hypothesis fixes, and the space that is left to search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._numerics.descent import Objective
from .._summaries.reparametrization import FAR_NUISANCE, Reparametrization
from .._summaries.source import Source
from .._types import Array

# Missing the function's value by a millionth of its scale adds one to a residual.
_PENALTY = 1e6
# As a share of a parameter's scale: short enough for a tangent, and long enough to keep its digits.
_TANGENT_STEP = 1e-3
# Descents put a coordinate exactly on a face of the cube, so this allows only for rounding.
_ON_FACE = 1e-9
# A parameter that is solved for is held to its bounds by the penalty, which is ten times as tight as this.
_PIVOT_ON_BOUND = 1e-5


@dataclass(frozen=True)
class Restriction:
    """The null fixes the `tested` parameters; or, with `solve`, a function of them.

    `solve` gives the `pivot` parameter from the function's values and the other parameters. Where no value
    within its bounds will do, `miss` says by what share the function then misses, which leads a search back.
    """

    tested: list[int]
    nuisance: list[int]
    pivot: int | None = None
    solve: Callable[[Array, Array], Array] | None = None
    miss: Callable[[Array, Array], Array] | None = None

    @property
    def order(self) -> list[int]:
        return [*self.nuisance, *self.tested]

    @property
    def free(self) -> list[int]:
        return self.nuisance if self.solve is None else [j for j in self.order if j != self.pivot]

    def points(self, nulls: Array, free_values: Array | float, size: int) -> Array:
        points = np.zeros((len(nulls), size))
        points[:, self.free] = free_values
        if self.solve is None:
            points[:, self.tested] = nulls
        else:
            points[:, self.pivot] = self.solve(nulls[:, 0], points)
        return points


class Slices:
    """For each null of a batch, the points that satisfy it, laid over the unit cube."""

    def __init__(self, source: Source, restriction: Restriction, nulls: Array, replication: Array) -> None:
        self._source, self._restriction, self._nulls, self.replication = source, restriction, nulls, replication
        self.everyone, self.dimension = np.arange(len(nulls)), len(restriction.free)
        with np.errstate(all="ignore"):
            self.reparam = self._reparametrize()

    def _reparametrize(self) -> Reparametrization:
        source, restriction, size = self._source, self._restriction, len(self._source.space)
        if restriction.solve is None or source.space.bounded:
            return source.reparametrize(
                restriction.free, restriction.points(self._nulls, 0.0, size), self.replication, FAR_NUISANCE
            )
        # The surface is replaced by its tangent at least squares, which serves only to set the scale.
        assert source.geometry is not None
        whole = source.geometry.reparametrize(
            np.zeros((1, size)), np.eye(size)[None], self.replication[:1], FAR_NUISANCE
        )
        anchor, steps = (
            whole.centre[0, restriction.free],
            _TANGENT_STEP * np.linalg.norm(whole.scale[0], axis=1)[restriction.free],
        )
        middle = restriction.points(self._nulls, anchor, size)
        moved = [restriction.points(self._nulls, anchor + step, size) for step in np.diag(steps)]
        directions = np.stack([points - middle for points in moved], axis=2) / steps
        origins = middle - directions @ anchor
        curved = ~np.isfinite(origins).all(axis=1)
        origins[curved], directions[curved] = 0, np.eye(size)[:, restriction.free]
        return source.geometry.reparametrize(origins, directions, self.replication, FAR_NUISANCE)

    def points(self, problem: Array, coordinates: Array) -> Array:
        values = self.reparam.place(problem, coordinates)
        return self._restriction.points(self._nulls[problem], values, len(self._source.space))

    def on_bound(self, coordinates: Array) -> Array:
        """Whether each null's solution lies on the edge of the search."""
        edge = ((coordinates < _ON_FACE) | (coordinates > 1 - _ON_FACE)).any(axis=1)
        space, pivot = self._source.space, self._restriction.pivot
        if pivot is None or not space.bounded:
            return np.asarray(edge)
        share = (self.points(self.everyone, coordinates)[:, pivot] - space.low[pivot]) / (space.high - space.low)[pivot]
        return np.asarray(edge | (share < _PIVOT_ON_BOUND) | (share > 1 - _PIVOT_ON_BOUND))

    def objective(self, residuals: Callable[[Array, Array], tuple[Array, ...]]) -> Objective:
        """A function of points and `replication`, as a function on the cube."""
        space = self._source.space

        def on_cube(problem: Array, coordinates: Array) -> tuple[Array, ...]:
            points = self.points(problem, coordinates)
            if self._restriction.miss is None:
                return residuals(points, self.replication[problem])
            inside = np.clip(points, space.low, space.high)
            miss = self._restriction.miss(self._nulls[problem, 0], inside)
            main, *others = residuals(inside, self.replication[problem])
            return np.hstack([main, _PENALTY * miss[:, None]]), *others

        return on_cube

    def default_hints(self) -> Array:
        """Where the residuals are smallest, which is where they are least likely to overflow."""
        hints = np.full((len(self.everyone), 1, self.dimension), 0.5)
        if self._source.space.bounded:
            hints[:, 0] = self.reparam.locate(self.everyone, self._source.pilot.centre[None, self._restriction.free])
        return hints if self.dimension > 1 else hints[:, :0]
