"""Maps from the unit cube, where scans and searches run, onto parameter values.

A box is mapped axis by axis. For linear moments without bounds, the statistics depend only on the direction
of the residual vector, so angles cover the whole space evenly and the cube's faces stand for infinity.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from .._moments.residuals import for_replications, or_first
from .._numerics.linalg import cholesky, gram, multiply, orthonormalize, solve_triangular, transpose, triangular_factor
from .._types import Array
from .pilot import PilotEstimate

# The limit at infinity of a tested parameter is read at this distance, in units of the residual's own size. A statistic
# is then within about 1 / distance of its limit, while rounding costs about distance * 1e-16.
FAR_TESTED = 1e7
# The limit of a nuisance parameter is read nearer, because the two distances multiply in the rounding error when both
# kinds of parameter are far out.
FAR_NUISANCE = 1e5
# In a simultaneous system the rounding errors of several equations multiply too, so the distances are scaled by this.
_SYSTEM_REACH = 0.03
# A point is far from a system's fit if some equation's residuals are this many times their least size.
_FAR_FROM_FIT = 100
# Residuals are nearly collinear if the others leave less than this share of one's sum of squares unexplained.
_NEARLY_COLLINEAR = 1e-3


class Reparametrization(Protocol):
    """A map between the unit cube and the values of some parameters."""

    def place(self, coordinates: Array, problem: Array | None = None) -> Array:
        """Return the parameter values at points of the cube. Each belongs to a `problem`, by default the first."""

    def locate(self, values: Array, problem: Array | None = None) -> Array:
        """Return the points of the cube that `place` maps to these values, clipped to the cube."""

    # A descent works in variables of its own. In a box they are the values themselves, which keeps valleys straight.

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of a descent's variables."""

    def values(self, variables: Array, problem: Array | None = None) -> Array:
        """Return the parameter values that a descent's variables stand for."""

    def variables(self, values: Array, problem: Array | None = None) -> Array:
        """Return a descent's variables at these parameter values."""

    def from_cube(self, coordinates: Array) -> Array:
        """Return a descent's variables at points of the cube."""

    def grid(self, count: int) -> Array:
        """Return at least `count` values of a single parameter's variable, which cover its whole range."""

    def step_scale(self, variables: Array) -> Array:
        """Return how far each variable moves per unit of its coordinate in the cube."""


@dataclass(frozen=True)
class BoxReparametrization:
    """The map onto a box. It is nearly linear within one scale of the pilot estimate, and logarithmic beyond."""

    low: Array
    high: Array
    pilot: PilotEstimate

    def _stretch(self, values: Array) -> Array:
        return np.arcsinh((values - self.pilot.centre) / self.pilot.scale)

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._stretch(self.low), self._stretch(self.high)

    def place(self, coordinates: Array, problem: Array | None = None) -> Array:
        start, stop = self._ends
        values = self.pilot.centre + self.pilot.scale * np.sinh(start + coordinates * (stop - start))
        return np.where(
            coordinates == 0, self.low, np.where(coordinates == 1, self.high, np.clip(values, self.low, self.high))
        )

    def locate(self, values: Array, problem: Array | None = None) -> Array:
        start, stop = self._ends
        return np.clip((self._stretch(values) - start) / (stop - start), 0, 1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def values(self, variables: Array, problem: Array | None = None) -> Array:
        return variables

    def variables(self, values: Array, problem: Array | None = None) -> Array:
        return np.clip(values, self.low, self.high)

    def from_cube(self, coordinates: Array) -> Array:
        return self.place(coordinates)

    def grid(self, count: int) -> Array:
        """Very wide bounds would thin the grid where the data are, so they also get the grid of the whole line."""
        start, stop = self._ends
        even = self.from_cube(np.linspace(0, 1, count)[:, None])[:, 0]
        if stop[0] - start[0] < 2 * np.pi:
            return even
        near = self.pilot.centre + self.pilot.scale * np.tan(np.linspace(-1, 1, count + 2)[1:-1] * np.pi / 2)
        return np.union1d(even, np.clip(near, self.low, self.high))

    def step_scale(self, variables: Array) -> Array:
        start, stop = self._ends
        return np.asarray(np.hypot(variables - self.pilot.centre, self.pilot.scale) * (stop - start))


@dataclass(frozen=True)
class AngleReparametrization:
    """The map onto the whole space, whose coordinates in the cube are spherical angles.

    The values are `centre + scale x`, where the vector (1, x) points along those angles. `scale` is triangular.
    """

    centre: Array
    scale: Array
    far: float
    reach: float
    """The most that |x| may be. Without a limit, the corners of the cube lie at `far` to the power d."""

    def place(self, coordinates: Array, problem: Array | None = None) -> Array:
        angles = (2 * coordinates - 1) * np.arctan(self.far)
        secants = np.cumprod(1 / np.cos(angles), axis=1)
        offsets = np.sin(angles) * secants * np.minimum(1, self.reach / secants[:, -1:])
        own = or_first(problem, len(offsets))
        return np.asarray(self.centre[own] + np.einsum("nij,nj->ni", self.scale[own], offsets))

    def locate(self, values: Array, problem: Array | None = None) -> Array:
        own = or_first(problem, len(values))
        offsets = solve_triangular(self.scale[own], (values - self.centre[own])[:, :, None])[:, :, 0]
        earlier = np.cumsum(np.hstack([np.ones((len(offsets), 1)), offsets[:, :-1] ** 2]), axis=1)
        return np.clip((np.arctan(offsets / np.sqrt(earlier)) / np.arctan(self.far) + 1) / 2, 0, 1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.centre.shape[1]), np.ones(self.centre.shape[1])

    def values(self, variables: Array, problem: Array | None = None) -> Array:
        return self.place(variables, problem=problem)

    def variables(self, values: Array, problem: Array | None = None) -> Array:
        return self.locate(values, problem=problem)

    def from_cube(self, coordinates: Array) -> Array:
        return coordinates

    def grid(self, count: int) -> Array:
        return np.linspace(0, 1, count)

    def step_scale(self, variables: Array) -> Array:
        return np.ones(variables.shape)


@dataclass(frozen=True)
class Geometry:
    """The cross-products of the columns [y, X] of linear residuals, which set the centre and scale of a search.

    They are held as a square root R, of shape replications x any x (1 + p).
    """

    root: Array
    reach: float = 1.0
    """The factor on the distance at which the limit at infinity is read."""

    @cached_property
    def whole(self) -> AngleReparametrization:
        """The reparametrization of all the parameters, in the first replication."""
        size = self.root.shape[2] - 1
        return self.reparametrize(np.zeros((1, size)), np.eye(size)[None], FAR_NUISANCE)

    def without(self, parameters: list[int]) -> "Geometry":
        """Return the geometry of the other parameters, with these at their least-squares values."""
        if not parameters:
            return self
        dropped = [1 + j for j in parameters]
        basis = orthonormalize(self.root[:, :, dropped])
        rest = np.delete(self.root, dropped, axis=2)
        return Geometry(rest - basis @ (transpose(basis) @ rest), self.reach)

    def _root_under(self, origins: Array, directions: Array, replication: Array | None) -> Array:
        """Return the root that sets the scale under each null."""
        return for_replications(self.root, replication)

    def reparametrize(
        self, origins: Array, directions: Array, far: float, replication: Array | None = None
    ) -> AngleReparametrization:
        """Return the reparametrizations of x for the parameters `origins + directions x`, centred on least squares."""
        root = self._root_under(origins, directions, replication)
        far = far * self.reach
        residuals = root[:, :, :1] - multiply(root[:, :, 1:], origins[:, :, None])
        # The columns are reversed, so that the first coordinate moves the first value without regard to the others.
        columns = multiply(root[:, :, 1:], directions)[:, :, ::-1]
        columns = np.broadcast_to(columns, (len(origins), *columns.shape[1:]))
        basis = orthonormalize(columns)
        explained = transpose(basis) @ residuals
        size = np.linalg.norm(residuals - basis @ explained, axis=1, keepdims=True)
        inverse = solve_triangular(transpose(columns) @ basis, np.eye(basis.shape[2])[None], transposed=True)
        return AngleReparametrization((inverse @ explained)[:, ::-1, 0], (size * inverse)[:, ::-1, ::-1], far, 2 * far)


@dataclass(frozen=True)
class SystemGeometry(Geometry):
    """The geometry of a system in which one equation alone can be far from its fit, as with demand and supply.

    Each equation counts in units of its own residuals. Otherwise one that is far out would set the scale of the others'
    parameters, and a search would pass over all their plausible values.
    """

    shared: Array = field(kw_only=True)
    """Every equation's columns on one orthonormal basis: replications x any x (1 + p) x m."""

    @classmethod
    def of(cls, columns: Array) -> "SystemGeometry":
        """Build the geometry from `columns` of replications x (1 + p) x m x rows, by stacking each equation's root."""
        count, width, equations, rows = columns.shape
        roots = triangular_factor(columns.transpose(0, 2, 3, 1))
        shared = triangular_factor(transpose(columns.reshape(count, -1, rows)))
        return cls(roots.reshape(count, -1, width), _SYSTEM_REACH, shared=shared.reshape(count, -1, width, equations))

    @property
    def equations(self) -> int:
        return int(self.shared.shape[3])

    def _sizes(self, points: Array, root: Array) -> Array:
        """Return the length of each equation's residuals at the points: N x m."""
        residuals = root[:, :, 0] - np.einsum("...rj,...j->...r", root[:, :, 1:], points)
        return np.asarray(np.linalg.norm(residuals.reshape(len(points), self.equations, -1), axis=2))

    def _root_under(self, origins: Array, directions: Array, replication: Array | None) -> Array:
        root = for_replications(self.root, replication)
        fit = Geometry(self.root).reparametrize(origins, directions, 1.0, replication).centre
        sizes = self._sizes(origins + np.einsum("...ji,...i->...j", directions, fit), root)
        sizes = np.where(sizes > 0, sizes, 1.0)
        return np.asarray(root / np.repeat(sizes, root.shape[1] // self.equations, axis=1)[:, :, None])

    @cached_property
    def _balanced(self) -> Array:
        """The root in which each equation's least-squares residuals have a length of one."""
        count, _, width = self.root.shape
        return self._root_under(np.zeros((count, width - 1)), np.eye(width - 1)[None], np.arange(count))

    def without(self, parameters: list[int]) -> Geometry:
        return Geometry(self._balanced, self.reach).without(parameters) if parameters else self

    def loses_digits(self, points: Array, replication: Array) -> Array:
        """Return whether each point is far from the fit, or makes the equations' residuals nearly collinear."""
        sizes = self._sizes(points, for_replications(self._balanced, replication))
        columns = for_replications(self.shared, replication)
        products = gram(columns[:, :, 0] - np.einsum("...sjm,...j->...sm", columns[:, :, 1:], points))
        unexplained = np.einsum("nii->ni", cholesky(products)) ** 2 / np.einsum("nii->ni", products)
        is_plain = (sizes < _FAR_FROM_FIT) & (unexplained > _NEARLY_COLLINEAR)
        return np.asarray(~is_plain.all(axis=1) & np.isfinite(products).all(axis=(1, 2)))
