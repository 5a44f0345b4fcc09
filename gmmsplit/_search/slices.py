"""The points that satisfy each null of a batch, in the variables that the optimiser moves.

A null's *slice* is the part of the parameter space in which that null holds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.descent import Landscape
from .._numerics.lines import ROUNDING_NOISE
from .._numerics.search import HEAVY_PENALTY, scan_lines, screen, spread_points
from .._numerics.steps import Limits, Quadratics
from .._sources.pilot import PilotEstimate
from .._sources.reparametrization import FAR_NUISANCE, BoxReparametrization, Reparametrization
from .._sources.source import Source
from .._types import Array
from .restriction import Restriction

ScoresAt = Callable[[Array, Array | None], tuple[Array, ...]]
"""A function that returns the scores, given points in all the parameters and, in a simulation, their replications."""

# A finite difference over this share of a parameter's scale is short enough to give a tangent, and long enough to keep
# its digits.
_TANGENT_STEP = 1e-3
# A parameter that is solved for counts as on a bound if it is within this share of its bounds' width. Only a penalty
# holds it within the bounds, and that is accurate to a tenth of this share.
_PIVOT_ON_BOUND = 1e-5


class Slices:
    """The slices of a batch of nulls, with the maps between their points and the optimiser's variables.

    The variables are the free parameters themselves if those have bounds. Otherwise they are angles, which cover the
    whole space with a finite range.
    """

    def __init__(
        self, source: Source, restriction: Restriction, nulls: Array, replication: Array, pilot: PilotEstimate | None
    ) -> None:
        self._source = source
        self.restriction = restriction
        self.nulls = nulls
        self.replication = replication
        self._pilot = pilot
        free = restriction.free
        self.everyone = np.arange(len(nulls))
        self.dimension = len(free)
        self.reparam: Reparametrization
        if pilot is not None:
            self.reparam = BoxReparametrization(source.space.low[free], source.space.high[free], pilot.select(free))
        else:
            with np.errstate(all="ignore"):
                self.reparam = self._angles()

    def _angles(self) -> Reparametrization:
        """Return the map from angles to free parameters that have no bounds, scaled for each null."""
        geometry = self._source.guide.geometry
        restriction = self.restriction
        size = len(self._source.space)
        assert geometry is not None
        axes = np.eye(size)[None][:, :, restriction.free]
        if restriction.function is None:
            return geometry.reparametrize(
                restriction.points(self.nulls, 0.0, size), axes, FAR_NUISANCE, self.replication
            )
        # A null on a function is a curved surface. It is replaced here by its tangent at the least-squares estimate,
        # which serves only to set the scale.
        whole = geometry.whole
        anchor = whole.centre[0, restriction.free]
        steps = _TANGENT_STEP * np.linalg.norm(whole.scale[0], axis=1)[restriction.free]
        middle = restriction.points(self.nulls, anchor, size)
        moved = [restriction.points(self.nulls, anchor + step, size) for step in np.diag(steps)]
        directions = np.stack([points - middle for points in moved], axis=2) / steps
        origins = middle - directions @ anchor
        curved = ~np.isfinite(origins).all(axis=1)
        origins[curved] = 0
        directions[curved] = axes
        return geometry.reparametrize(origins, directions, FAR_NUISANCE, self.replication)

    def take(self, index: Array) -> "Slices":
        return Slices(self._source, self.restriction, self.nulls[index], self.replication[index], self._pilot)

    def points(self, problem: Array, variables: Array) -> Array:
        """Return the points for rows of variables. `problem` gives the index of each row's null."""
        return self.restriction.points(
            self.nulls[problem], self.reparam.values(variables, problem=problem), len(self._source.space)
        )

    def all_points(self, variables: Array) -> Array:
        """Return the points for variables of shape nulls x any x dimension, within the bounds."""
        problem = np.repeat(self.everyone, variables.shape[1])
        with np.errstate(all="ignore"):
            points = self.points(problem, variables.reshape(-1, self.dimension))
        if self.restriction.function is not None:
            points = np.clip(points, self._source.space.low, self._source.space.high)
        return points.reshape(*variables.shape[:2], len(self._source.space))

    def locate(self, points: Array) -> Array:
        """Return the variables of each null's points (nulls x any x p), which need not satisfy it."""
        values = points[:, :, self.restriction.free].reshape(-1, self.dimension)
        with np.errstate(all="ignore"):
            variables = self.reparam.variables(values, problem=np.repeat(self.everyone, points.shape[1]))
        return variables.reshape(*points.shape[:2], self.dimension)

    def on_bound(self, variables: Array) -> Array:
        """Return whether each null's solution lies on the edge of the search."""
        low, high = self.reparam.bounds
        edge = ((variables <= low) | (variables >= high)).any(axis=1)
        space = self._source.space
        function = self.restriction.function
        if function is None or not space.bounded:
            return np.asarray(edge)
        with np.errstate(all="ignore"):
            share = ((self.points(self.everyone, variables) - space.low) / (space.high - space.low))[:, function.pivot]
        return np.asarray(edge | (share < _PIVOT_ON_BOUND) | (share > 1 - _PIVOT_ON_BOUND))

    def evaluate(self, scores: ScoresAt, problem: Array, variables: Array) -> tuple[Array, ...]:
        """Return the scores at the variables. A null on a function adds a penalty for missing its value."""
        points = self.points(problem, variables)
        space = self._source.space
        function = self.restriction.function
        if function is None:
            return scores(points, self.replication[problem])
        inside = np.clip(points, space.low, space.high)
        main, *others = scores(inside, self.replication[problem])
        miss = function.miss(self.nulls[problem, 0], inside)
        return np.hstack([main, HEAVY_PENALTY * miss[:, None]]), *others

    @property
    def variables_are_parameters(self) -> bool:
        """Whether the optimiser can use derivatives with respect to the parameters as they are."""
        return self._pilot is not None and self.restriction.function is None and self._source.cost.has_exact_slopes

    def landscape(self, scores: ScoresAt, exact: Callable[[Array, Array], Quadratics] | None = None) -> Landscape:
        """Return the scores as a function of the variables, with their `exact` quadratic models where those apply."""

        def models(problem: Array, variables: Array) -> Quadratics:
            assert exact is not None
            return exact(self.points(problem, variables), self.replication[problem]).along(self.restriction.free)

        return Landscape(
            lambda problem, variables: self.evaluate(scores, problem, variables),
            *self.reparam.bounds,
            self.reparam.step_scale,
            models if exact and self.variables_are_parameters else None,
            max(self._source.cost.noise, ROUNDING_NOISE),
        )

    def draws(self, count: int, seed: int = 0) -> Array:
        """Return variables spread over each null's slice: half of them evenly, and half round the pilot estimate."""
        # The nulls of one data set get different draws, so that together they cover more.
        turn = (
            seed * len(self.nulls) + self.everyone if self._source.replications == 1 else np.full(len(self.nulls), seed)
        )
        stride = spread_points(2, self.dimension)[1] - 0.5
        cube = (spread_points(count, self.dimension) + count * turn[:, None, None] * stride) % 1
        variables = self.reparam.from_cube(cube.reshape(-1, self.dimension)).reshape(cube.shape)
        low, high = self.reparam.bounds
        variables[:, 1::2] = low + cube[:, 1::2] * (high - low)
        return variables

    def candidates(
        self, landscape: Landscape, limits: Limits, wanted: int, draws: int = 10, seed: int = 0
    ) -> tuple[Array, Array]:
        """Scan each null's slice for starting points, with this number of `draws` for each one that is `wanted`.

        The result is the lowest points that lie apart, and whether the scan met a point where the scores are undefined.
        """
        if self.dimension == 1:
            scores = landscape.scores
            on_line = replace(landscape, scores=lambda problem, x: scores(problem, self.reparam.from_cube(x)))
            found, undefined = scan_lines(on_line, len(self.nulls), limits, round(1.6 * draws) * wanted + 1 + seed)
            found = replace(
                found, points=self.reparam.from_cube(found.points.reshape(-1, 1)).reshape(found.points.shape)
            )
            return found.distinct(landscape, wanted, within=2 * limits.weight).starts, undefined
        found = screen(landscape, self.draws(draws * wanted, seed), limits)
        return found.distinct(landscape, wanted, 0.1).starts, np.isinf(found.excess[:, -1])
