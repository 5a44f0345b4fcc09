"""The Jacobians of a function at a batch of points, by finite differences, with as few calls as will do.

A descent on a score such as K's needs the Jacobian at several points that lie very close together. Separate finite
differences at each of them would be differenced again by the descent, which magnifies their errors. Such points share
one quadratic model instead, whose Hessian takes one more call for each pair of parameters.

A stencil is a point together with the two neighbours, for each parameter, that its central differences use.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array

Values = Callable[[Array, Array], Array]
"""A function that evaluates several calls, and returns an array of calls x entries.

Its first argument says which point of the batch each call serves. Its second holds the calls' parameter values.
"""

# Central differences are best when the residuals move by about the cube root of the rounding error.
_RESIDUAL_CHANGE = 1e-5
# A step is at least this share of its parameter's absolute value, so that rounding leaves it about seven digits.
_LEAST_STEP = 1e-9
# A step is at most this share of its parameter's scale or absolute value, whichever is larger. The truncation error
# grows with the square of the step, and is then no larger than about the eighth digit.
_LARGEST_STEP = 1e-4
# A difference is computed again with the best step, unless that step lies between these multiples of the first one.
_GOOD_ENOUGH = (0.1, 30)
# Within this number of steps of a point, its quadratic model is as exact as a finite difference.
_REACH = 3


def jacobians(values: Values, points: Array, first_steps: Array, width: Array, may_share: bool = True) -> Array:
    """Return the Jacobians as points x p x entries.

    `width` is each parameter's scale. With `may_share`, consecutive points that lie very close together use the
    quadratic model around the first of them, which is called their leader.
    """
    leader = np.arange(len(points))
    for j in range(1, len(points)):
        if may_share and (np.abs(points[j] - points[leader[j - 1]]) <= _REACH * first_steps).all():
            leader[j] = leader[j - 1]
    leaders, group = np.unique(leader, return_inverse=True)
    stencils = Stencils(lambda which, at: values(leaders[which], at), points[leaders], first_steps, width)
    found = stencils.slopes[group]
    moves = points - points[leader]
    if (moved := np.flatnonzero(moves.any(axis=1))).size:
        found[moved] += stencils.slope_changes(group[moved], moves[moved])
        # The quadratic model fails at the edge of the function's domain, so such points get differences of their own.
        if (failed := moved[~np.isfinite(found[moved]).all(axis=(1, 2))]).size:
            found[failed] = Stencils(
                lambda which, at: values(failed[which], at), points[failed], first_steps, width
            ).slopes
    return found


class Stencils:
    """Central differences at some points, with steps that move the residuals by about a part in 100,000."""

    def __init__(self, values: Values, points: Array, first_steps: Array, width: Array) -> None:
        self._values = values
        self._points = points
        count, size = points.shape
        self._centre = values(np.arange(count), points)
        self.steps = np.zeros((count, size))
        self._above, self._below = (np.full((count, size, self._centre.shape[1]), np.nan) for _ in range(2))
        is_defined = np.isfinite(self._centre).all(axis=1, keepdims=True)
        self._evaluate(np.broadcast_to(is_defined, points.shape), np.broadcast_to(first_steps, points.shape))
        ratio = self.best_steps(width) / self.steps
        self._evaluate((ratio > 0) & ((ratio <= _GOOD_ENOUGH[0]) | (ratio >= _GOOD_ENOUGH[1])), ratio * self.steps)

    def _evaluate(self, wanted: Array, steps: Array) -> None:
        """Evaluate the function one step above and one below, for each `wanted` pair of a point and a parameter."""
        if not wanted.any():
            return
        which, axis = np.nonzero(wanted)
        here = self._points[wanted]
        self.steps[wanted] = (here + np.maximum(steps[wanted], _LEAST_STEP * np.abs(here))) - here
        moves = np.eye(wanted.shape[1])[axis] * self.steps[wanted][:, None]
        found = self._values(np.r_[which, which], np.vstack([self._points[which] + moves, self._points[which] - moves]))
        self._above[wanted], self._below[wanted] = np.split(found, 2)

    @property
    def slopes(self) -> Array:
        """The Jacobians, as points x p x entries. At the edge of the function's domain, differences are one-sided."""
        has_above, has_below = (np.isfinite(side).all(axis=2, keepdims=True) for side in (self._above, self._below))
        centre = self._centre[:, None]
        steps = self.steps[:, :, None]
        change = np.where(has_above, self._above, centre) - np.where(has_below, self._below, centre)
        return np.asarray(change / (steps * (1 * has_above + has_below)))

    def best_steps(self, width: Array) -> Array:
        """Return the steps that would move the residuals by the share `_RESIDUAL_CHANGE`, up to the largest allowed."""
        steps = _RESIDUAL_CHANGE * np.linalg.norm(self._centre, axis=1)[:, None] / np.linalg.norm(self.slopes, axis=2)
        return np.minimum(steps, _LARGEST_STEP * np.maximum(width, np.abs(self._points)))

    def slope_changes(self, which: Array, moves: Array) -> Array:
        """Return the Hessian of each stencil in `which` times its move: moves x p x entries."""
        changes = (self._above + self._below - 2 * self._centre[:, None])[which] * (moves / self.steps[which] ** 2)[
            ..., None
        ]
        is_moved = np.zeros(self._points.shape, dtype=bool)
        np.logical_or.at(is_moved, which, (moves != 0) & (self.steps[which] > 0))
        owner, first, second = np.nonzero(np.triu(is_moved[:, :, None] | is_moved[:, None], 1))
        axes = np.eye(moves.shape[1])
        steps = (self.steps[owner, first, None], self.steps[owner, second, None])
        corners = self._values(owner, self._points[owner] + axes[first] * steps[0] + axes[second] * steps[1])
        mixed = (corners - self._above[owner, first] - self._above[owner, second] + self._centre[owner]) / (
            steps[0] * steps[1]
        )
        for stencil, i, j, derivative in zip(owner, first, second, mixed, strict=True):
            own = which == stencil
            changes[own, i] += moves[own, j, None] * derivative
            changes[own, j] += moves[own, i, None] * derivative
        return np.asarray(changes)
