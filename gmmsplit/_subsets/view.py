"""A searched rule as one landscape, in which the null is a variable like the others."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.descent import Descent, Landscape, Stopping
from .._numerics.steps import Quadratics
from .._search.slices import Slices
from .._summaries.reparametrization import Reparametrization
from .._types import Array, Interval
from .searched import SearchRule

# A push ends when its advance is worth less merit than this, which gives an end about eight digits.
_PUSH = Stopping(rounds=60, tolerance=1e-8, caution=2.0)
# As a share of a piece's width: a gap is searched from this far outside it, which is the accuracy promised for an end.
JUST_OUTSIDE = 1e-6


class View:
    """One rule as a single landscape, whose first variable is the null's place on the axis."""

    def __init__(self, rule: SearchRule, axis: Reparametrization) -> None:
        self.rule, self.axis, self.dimension = rule, axis, len(rule.restriction.free)
        self.feasible = max(rule.noise, 3 * _PUSH.tolerance)
        """A merit this small counts as zero."""
        template = self.slices(axis.from_cube(np.full((1, 1), 0.5))[:, 0])
        inner, variables = rule.landscape(template), [*rule.restriction.tested, *rule.restriction.free]

        def residuals(problem: Array, points: Array) -> tuple[Array, ...]:
            slices = self.slices(points[:, 0])
            return slices.evaluate(rule.residuals, slices.everyone, points[:, 1:])

        def exact(problem: Array, points: Array) -> Quadratics:
            assert rule.exact is not None
            return rule.exact(points[:, np.argsort(variables)], 0 * problem).along(variables)

        low, high = (np.r_[outer, own] for outer, own in zip(axis.limits, (inner.low, inner.high), strict=True))
        self.landscape = Landscape(
            residuals,
            low,
            high,
            lambda points: np.hstack([axis.step_scale(points[:, :1]), inner.scale(points[:, 1:])]),
            exact if inner.exact else None,
            inner.noise,
        )

    def slices(self, places: Array) -> Slices:
        first = np.zeros(len(places), dtype=int)
        return self.rule.slices(self.axis.values(first, places[:, None]), first)

    def places(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.axis.variables(np.zeros(len(points), dtype=int), self.rule.restriction.nulls(points))[:, 0]

    def variables(self, places: Array, points: Array) -> Array:
        return np.column_stack([places, self.slices(places).locate(points[:, None])[:, 0]])

    def points(self, variables: Array) -> Array:
        return self.slices(variables[:, 0]).all_points(variables[:, None, 1:])[:, 0]

    def push(
        self,
        starts: Array,
        sides: Array,
        low: Array | float = -np.inf,
        high: Array | float = np.inf,
        watch: Callable[[Array, Array, Array], None] | None = None,
    ) -> Descent:
        """Each start's place goes as far to its side, -1 or 1, as its merit can stay at zero."""
        stopping = replace(_PUSH, tolerance=max(_PUSH.tolerance, self.rule.noise / 10))
        return self.descent(starts, stopping, low, high, sides).run(watch=watch)

    def accepts_elsewhere(self, points: Array, intervals: list[Interval]) -> bool:
        """Whether any of the points is accepted, and lies well outside the intervals."""
        if not len(points):
            return False
        places, ends = self.places(points), np.reshape(intervals, (-1, 2))
        slack = 1000 * JUST_OUTSIDE * np.diff(ends)[:, 0]
        outside = ((places[:, None] < ends[:, 0] - slack) | (places[:, None] > ends[:, 1] + slack)).all(axis=1)
        merit = self.rule.goal.merit(self.landscape.squares(places, self.variables(places, points)))
        return bool((outside & (merit < 0)).any())

    def descent(
        self, starts: Array, stopping: Stopping, low: Array | float, high: Array | float, push: Array | None = None
    ) -> Descent:
        """Each start is a problem of its own, whose place stays between `low` and `high`."""
        box = np.tile(self.landscape.low, (len(starts), 1)), np.tile(self.landscape.high, (len(starts), 1))
        box[0][:, 0], box[1][:, 0] = np.maximum(low, box[0][:, 0]), np.minimum(high, box[1][:, 0])
        return Descent(self.landscape, np.arange(len(starts)), starts, self.rule.goal, stopping, box, push)
