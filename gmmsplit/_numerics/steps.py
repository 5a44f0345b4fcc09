"""One step of a descent, on quadratic models of one or two squared lengths, within a box.

With two, the step is that of a single blend of the models: the blend at which the goal's parts come out equal.
A step may also *push* its first variable as far as it can go while the models stay inside their limits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .linalg import TINY, transpose

# The logarithm of the blend is searched this far each way; beyond, one of the models no longer matters.
_REACH = 27.0
_GRID = np.linspace(0, 1, 12)


@dataclass(frozen=True)
class Goal:
    """Minimise `|a| - radius`; with two residuals, `max(|a| - radius, weight (|b| - limit))`.

    The second form is negative exactly where both residuals are inside their balls. As `weight`
    grows, its minimum approaches that of `|a| - radius` subject to `|b| <= limit`.
    """

    radius: float = 0.0
    limit: float = 0.0
    weight: float = 1.0

    def parts(self, squares: Array) -> Array:
        """From squared lengths along the last axis."""
        count = squares.shape[-1]
        lengths = np.sqrt(np.maximum(squares, 0))
        return np.asarray((lengths - self.radii[:count]) * (1.0, self.weight)[:count])

    @property
    def radii(self) -> Array:
        return np.array([self.radius, self.limit])

    def merit(self, squares: Array) -> Array:
        """The value to minimise, which is infinite where it is undefined."""
        merit = self.parts(squares).max(axis=-1)
        return np.where(merit == merit, merit, np.inf)


@dataclass
class Quadratics:
    """Models of m squared lengths at each of N points: N x m values, N x m x d gradients, and their Hessians."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, residual: Array, jacobian: Array) -> "Quadratics":
        """Gauss and Newton's, from N x k residuals and their N x d x k Jacobian."""
        gradient, hessian = (jacobian @ residual[:, :, None])[:, :, 0], jacobian @ transpose(jacobian)
        return cls(np.einsum("nk,nk->n", residual, residual)[:, None], 2 * gradient[:, None], 2 * hessian[:, None])

    def __iter__(self) -> Iterator[Array]:
        return iter((self.value, self.gradient, self.hessian))

    def take(self, index: Array) -> "Quadratics":
        return Quadratics(self.value[index], self.gradient[index], self.hessian[index])

    def put(self, index: Array, other: "Quadratics") -> None:
        self.value[index], self.gradient[index], self.hessian[index] = other

    def along(self, variables: list[int]) -> "Quadratics":
        return Quadratics(self.value, self.gradient[:, :, variables], self.hessian[:, :, variables][..., variables])

    def slopes(self, steps: Array) -> Array:
        return np.asarray(self.gradient + (self.hessian @ steps[:, None, :, None])[..., 0])

    def predict(self, steps: Array) -> Array:
        return np.asarray(self.value + ((self.gradient + self.slopes(steps)) @ steps[:, :, None])[..., 0] / 2)


def best_step(
    models: Quadratics, goal: Goal, below: Array, above: Array, held: Array, push: Array | None, rounds: int
) -> tuple[Array, Array, Array]:
    """The steps, the variables that they hold at a bound (-1 or 1), and the merit that a unit of push costs.

    The Hessians are positive definite, and `held` is a first guess. `rounds` sets how exactly both are found.
    """
    steps, price, held = np.empty(below.shape), np.empty(len(below)), held.copy()
    todo = np.arange(len(below))
    for turn in range(1 + rounds):
        part, low, high, was = models.take(todo) if turn else models, below[todo], above[todo], held[todo]
        sign = None if push is None else push[todo]
        found, blend, force = _free_step(part, goal, np.where(was < 0, low, high) * (was != 0), was == 0, sign, rounds)
        steps[todo], price[todo] = found, force / (2 * blend @ (goal.radii[: blend.shape[1]] + TINY))
        now = np.where(found < low, -1, np.where(found > high, 1, was))
        if was.any():
            # A variable is let go if the blend falls towards the inside; a pushed one, only if the limits are broken.
            release = was * np.einsum("nm,nmd->nd", blend, part.slopes(found)) > 0
            if sign is not None:
                release[:, 0] = (was[:, 0] == -sign) | (
                    (was[:, 0] == sign) & (goal.merit(part.predict(found)) > 0) & release[:, 0]
                )
            now = np.where(release & (low < high), 0, now)
        held[todo] = now
        if not (todo := todo[(now != was).any(axis=1)]).size:
            break
    return np.clip(steps, below, above), held, price


def _free_step(
    models: Quadratics, goal: Goal, fixed: Array, free: Array, push: Array | None, rounds: int
) -> tuple[Array, Array, Array]:
    """The steps given `fixed` ones for the variables that are not free, the models' blend, and the push's force."""
    value, gradient, hessian = models
    if not free.all():
        value, gradient = models.predict(fixed), models.slopes(fixed) * free[:, None]
        hessian = hessian * (free[:, :, None] & free[:, None] | np.eye(free.shape[1], dtype=bool))[:, None]
    direction = np.zeros(fixed.shape)
    if push is not None:
        direction[:, 0] = push * free[:, 0]
    room = goal.radii[: value.shape[1]] ** 2 - value
    if value.shape[1] == 2:
        steps, blend, force = _blended_step(value, gradient, hessian, direction, room, goal, rounds)
        return steps + fixed, blend, force
    solved = np.linalg.solve(hessian[:, 0], np.stack([gradient[:, 0], direction], axis=2))
    force = _force(
        room[:, 0] + np.einsum("nd,nd->n", gradient[:, 0], solved[:, :, 0]) / 2, direction[:, 0] * solved[:, 0, 1]
    )
    return force[:, None] * solved[:, :, 1] - solved[:, :, 0] + fixed, np.ones((len(value), 1)), force


def _force(slack: Array, reach: Array) -> Array:
    """The multiple of `Hessian^-1 direction` that leads from an ellipsoid's centre to its surface."""
    return np.asarray(np.sqrt(2 * np.maximum(slack, 0) * (reach > 0) / (reach + TINY)))


def _blended_step(
    value: Array, gradient: Array, hessian: Array, direction: Array, room: Array, goal: Goal, rounds: int
) -> tuple[Array, Array, Array]:
    # In a basis that makes both Hessians diagonal, each trial of a blend costs a few operations on vectors.
    traces = np.einsum("nmii->nm", hessian)
    balance = traces[:, 0] / traces[:, 1]
    inverse = np.linalg.inv(np.linalg.cholesky(hessian[:, 0] + balance[:, None, None] * hessian[:, 1]))
    basis = transpose(inverse) @ np.linalg.eigh(inverse @ hessian[:, 0] @ transpose(inverse))[1]
    first, second = np.maximum(np.einsum("nmij,nij->mjn", hessian @ basis[:, None], basis), TINY)[:, :, None]
    (slope, other_slope), pushed = (gradient @ basis).transpose(1, 2, 0)[:, :, None], (direction[:, None] @ basis).T
    is_pushed = direction.any()

    def trial(logs: Array) -> tuple[Array, Array, Array, Array]:
        """Arrays are variables x trials x N."""
        ratio = balance * np.exp(logs)
        curvature, blended, force = first + ratio * second, slope + ratio * other_slope, 0 * ratio
        steps = -blended / curvature
        if is_pushed:
            slack = room[:, 0] + ratio * room[:, 1] - (blended * steps).sum(axis=0) / 2
            force = _force(slack, (pushed**2 / curvature).sum(axis=0))
            steps += force * pushed / curvature
        main = np.sqrt(np.maximum(value[:, 0] + ((slope + first * steps / 2) * steps).sum(axis=0), 0))
        other = np.sqrt(np.maximum(value[:, 1] + ((other_slope + second * steps / 2) * steps).sum(axis=0), 0))
        return goal.weight * (other - goal.limit) - (main - goal.radius), steps, ratio, force

    everyone, low, width = np.arange(len(value)), np.full(len(value), -_REACH), 2 * _REACH
    for _ in range(rounds):
        excess = trial(low + width * _GRID[:, None])[0]
        last = np.clip((excess > 0).sum(axis=0) - 1, 0, len(_GRID) - 2)
        width *= _GRID[1]
        low = low + width * last
    before, after = excess[last, everyone], excess[last + 1, everyone]
    share = np.where(after > 0, 1, np.where(before > 0, before / (before - after + TINY), 0))
    _, steps, ratio, force = trial((low + width * share)[None])
    return np.einsum("ndj,jn->nd", basis, steps[:, 0]), np.column_stack([np.ones(len(value)), ratio[0]]), force[0]
