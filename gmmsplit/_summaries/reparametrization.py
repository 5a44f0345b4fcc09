"""Maps from the unit cube, where scans and searches run, onto parameter values.

A box is mapped axis by axis. For linear moments without bounds, the statistics depend only on the direction
of the residual vector, so angles cover the whole space evenly and the cube's faces stand for infinity.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._moments.residuals import for_replications
from .._numerics.linalg import multiply, orthonormalize, solve_triangular, transpose
from .._types import Array
from .pilot import PilotEstimate

# How far out, in units of the residual's own size, the limit at infinity is read. It is then reached to
# about 1 / FAR, while rounding costs about FAR * 1e-16; the two multiply when both kinds are far out.
FAR_TESTED = 1e7
FAR_NUISANCE = 1e5


class Reparametrization(Protocol):
    def place(self, problem: Array, coordinates: Array) -> Array:
        """Parameter values for points in the cube, each belonging to one problem of a batch."""

    def locate(self, problem: Array, values: Array) -> Array:
        """The inverse of `place`, clipped to the cube."""

    # A descent works in variables of its own. In a box they are the values themselves, which keeps valleys straight.

    @property
    def bounds(self) -> tuple[Array, Array]: ...

    def values(self, problem: Array, variables: Array) -> Array: ...

    def variables(self, problem: Array, values: Array) -> Array: ...

    def from_cube(self, coordinates: Array) -> Array:
        """The variables at points of the cube."""

    def step_scale(self, variables: Array) -> Array:
        """How far each variable moves for a unit of the cube."""


@dataclass(frozen=True)
class BoxReparametrization:
    """Even within the pilot's scale of its centre, and logarithmic beyond."""

    low: Array
    high: Array
    pilot: PilotEstimate

    def _stretch(self, values: Array) -> Array:
        return np.arcsinh((values - self.pilot.centre) / self.pilot.scale)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._stretch(self.low), self._stretch(self.high)

    def place(self, problem: Array, coordinates: Array) -> Array:
        start, stop = self._ends
        values = self.pilot.centre + self.pilot.scale * np.sinh(start + coordinates * (stop - start))
        return np.where(
            coordinates == 0, self.low, np.where(coordinates == 1, self.high, np.clip(values, self.low, self.high))
        )

    def locate(self, problem: Array, values: Array) -> Array:
        start, stop = self._ends
        return np.clip((self._stretch(values) - start) / (stop - start), 0, 1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def values(self, problem: Array, variables: Array) -> Array:
        return variables

    def variables(self, problem: Array, values: Array) -> Array:
        return np.clip(values, self.low, self.high)

    def from_cube(self, coordinates: Array) -> Array:
        return self.place(coordinates, coordinates)

    def step_scale(self, variables: Array) -> Array:
        start, stop = self._ends
        return np.asarray(np.hypot(variables - self.pilot.centre, self.pilot.scale) * (stop - start))


@dataclass(frozen=True)
class AngleReparametrization:
    """Values are `centre + scale x`, where (1, x) points along spherical angles. `scale` is triangular."""

    centre: Array
    scale: Array
    far: float
    reach: float
    """The most that |x| may be. Without a limit, the corners of the cube lie at `far` to the power d."""

    def place(self, problem: Array, coordinates: Array) -> Array:
        angles = (2 * coordinates - 1) * np.arctan(self.far)
        secants = np.cumprod(1 / np.cos(angles), axis=1)
        offsets = np.sin(angles) * secants * np.minimum(1, self.reach / secants[:, -1:])
        return self.centre[problem] + np.einsum("nij,nj->ni", self.scale[problem], offsets)

    def locate(self, problem: Array, values: Array) -> Array:
        offsets = solve_triangular(self.scale[problem], (values - self.centre[problem])[:, :, None])[:, :, 0]
        earlier = np.cumsum(np.hstack([np.ones((len(offsets), 1)), offsets[:, :-1] ** 2]), axis=1)
        return np.clip((np.arctan(offsets / np.sqrt(earlier)) / np.arctan(self.far) + 1) / 2, 0, 1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.centre.shape[1]), np.ones(self.centre.shape[1])

    def values(self, problem: Array, variables: Array) -> Array:
        return self.place(problem, variables)

    def variables(self, problem: Array, values: Array) -> Array:
        return self.locate(problem, values)

    def from_cube(self, coordinates: Array) -> Array:
        return coordinates

    def step_scale(self, variables: Array) -> Array:
        return np.ones(variables.shape)


@dataclass(frozen=True)
class Geometry:
    """A root R (replications x any x (1 + p)) of the cross-products of linear residuals' columns [y, X]."""

    root: Array

    @cached_property
    def whole(self) -> AngleReparametrization:
        """Of all the parameters, in the first replication."""
        size = self.root.shape[2] - 1
        return self.reparametrize(np.zeros((1, size)), np.eye(size)[None], np.zeros(1, dtype=int), FAR_NUISANCE)

    def without(self, parameters: list[int]) -> "Geometry":
        """The geometry of the other parameters, with these at their least-squares values."""
        if not parameters:
            return self
        dropped = [1 + j for j in parameters]
        basis = orthonormalize(self.root[:, :, dropped])
        rest = np.delete(self.root, dropped, axis=2)
        return Geometry(rest - basis @ (transpose(basis) @ rest))

    def reparametrize(
        self, origins: Array, directions: Array, replication: Array, far: float
    ) -> AngleReparametrization:
        """Reparametrizations of x for the parameters `origins + directions x`, centred on least squares."""
        root = for_replications(self.root, replication)
        residuals = root[:, :, :1] - multiply(root[:, :, 1:], origins[:, :, None])
        # Reversed, so that the first coordinate moves the first value without regard to the others.
        columns = multiply(root[:, :, 1:], directions)[:, :, ::-1]
        columns = np.broadcast_to(columns, (len(origins), *columns.shape[1:]))
        basis = orthonormalize(columns)
        explained = transpose(basis) @ residuals
        size = np.linalg.norm(residuals - basis @ explained, axis=1, keepdims=True)
        inverse = solve_triangular(transpose(columns) @ basis, np.eye(basis.shape[2])[None], transposed=True)
        return AngleReparametrization((inverse @ explained)[:, ::-1, 0], (size * inverse)[:, ::-1, ::-1], far, 2 * far)
