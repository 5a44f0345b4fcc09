"""One step of a descent, on quadratic models of one or two squared lengths, within a box.

The two lengths are those of the objective's vector and of the constraint's. The *excess* of each is the amount by which
it exceeds its limit, and a point is *feasible* if neither does. With two models, the step minimises a weighted sum of
them, whose weights make their two excesses come out equal. With a direction, the step instead moves the first variable
that way as far as it can while the models stay feasible.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .linalg import TINY, transpose

# The logarithm of the ratio of the weights is searched this far each way. Beyond it, one model no longer matters.
_REACH = 27.0
_GRID = np.linspace(0, 1, 12)


@dataclass(frozen=True)
class Limits:
    """The lengths that the objective's vector a, and any constraint's vector b, must not exceed at a feasible point.

    A descent minimises the excess `max(|a| - objective, weight (|b| - constraint))`, which is negative exactly at
    feasible points. The `weight` is a penalty: as it grows, the minimum approaches that of |a| subject to the
    constraint.
    """

    objective: float = 0.0
    constraint: float = 0.0
    weight: float = 1.0

    def parts(self, squares: Array) -> Array:
        """Return the excess of each vector, from their squared lengths along the last axis."""
        count = squares.shape[-1]
        lengths = np.sqrt(np.maximum(squares, 0))
        return np.asarray((lengths - self.radii[:count]) * (1.0, self.weight)[:count])

    @property
    def radii(self) -> Array:
        """The two limits as an array, with the objective's first."""
        return np.array([self.objective, self.constraint])

    def excess(self, squares: Array) -> Array:
        """Return the value to minimise, which is infinite where it is undefined."""
        excess = self.parts(squares).max(axis=-1)
        return np.where(excess == excess, excess, np.inf)


@dataclass
class Quadratics:
    """Models of m squared lengths at each of N points: N x m values, N x m x d gradients, and their Hessians."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, residual: Array, jacobian: Array) -> "Quadratics":
        """Return the Gauss-Newton models of N x k residuals, given their N x d x k Jacobian."""
        gradient = (jacobian @ residual[:, :, None])[:, :, 0]
        hessian = jacobian @ transpose(jacobian)
        return cls(np.einsum("nk,nk->n", residual, residual)[:, None], 2 * gradient[:, None], 2 * hessian[:, None])

    def __iter__(self) -> Iterator[Array]:
        return iter((self.value, self.gradient, self.hessian))

    def take(self, index: Array) -> "Quadratics":
        return Quadratics(self.value[index], self.gradient[index], self.hessian[index])

    def put(self, index: Array, other: "Quadratics") -> None:
        self.value[index], self.gradient[index], self.hessian[index] = other

    def along(self, variables: list[int]) -> "Quadratics":
        """Return the models as functions of these variables alone."""
        return Quadratics(self.value, self.gradient[:, :, variables], self.hessian[:, :, variables][..., variables])

    def slopes(self, steps: Array) -> Array:
        """Return the models' gradients after the steps."""
        return np.asarray(self.gradient + (self.hessian @ steps[:, None, :, None])[..., 0])

    def predict(self, steps: Array) -> Array:
        """Return the models' values after the steps."""
        return np.asarray(self.value + ((self.gradient + self.slopes(steps)) @ steps[:, :, None])[..., 0] / 2)


def best_step(
    models: Quadratics, limits: Limits, below: Array, above: Array, held: Array, direction: Array | None, passes: int
) -> tuple[Array, Array, Array]:
    """Return the steps, the active bounds (-1, 0 or 1 for each variable), and the direction's Lagrange multiplier.

    The Hessians must be positive definite. `held` is a first guess at the active bounds, and more `passes` find them
    and the models' weights more exactly.
    """
    steps = np.empty(below.shape)
    multiplier = np.empty(len(below))
    held = held.copy()
    todo = np.arange(len(below))
    for turn in range(1 + passes):
        part = models.take(todo) if turn else models
        low = below[todo]
        high = above[todo]
        was = held[todo]
        sign = None if direction is None else direction[todo]
        found, blend, force = _free_step(
            part, limits, np.where(was < 0, low, high) * (was != 0), was == 0, sign, passes
        )
        steps[todo] = found
        multiplier[todo] = force / (2 * blend @ (limits.radii[: blend.shape[1]] + TINY))
        now = np.where(found < low, -1, np.where(found > high, 1, was))
        if was.any():
            # A bound is released if the model falls towards the inside. The bound in the direction of travel is
            # released only if the step would be infeasible there.
            release = was * np.einsum("nm,nmd->nd", blend, part.slopes(found)) > 0
            if sign is not None:
                release[:, 0] = (was[:, 0] == -sign) | (
                    (was[:, 0] == sign) & (limits.excess(part.predict(found)) > 0) & release[:, 0]
                )
            now = np.where(release & (low < high), 0, now)
        held[todo] = now
        if not (todo := todo[(now != was).any(axis=1)]).size:
            break
    return np.clip(steps, below, above), held, multiplier


def _free_step(
    models: Quadratics, limits: Limits, fixed: Array, free: Array, sign: Array | None, passes: int
) -> tuple[Array, Array, Array]:
    """Return the steps, the models' weights and the multiple from `_force`, ignoring the bounds of free variables.

    `fixed` holds the steps of the variables that are not `free`, and zero for those that are.
    """
    value, gradient, hessian = models
    if not free.all():
        value = models.predict(fixed)
        gradient = models.slopes(fixed) * free[:, None]
        hessian = hessian * (free[:, :, None] & free[:, None] | np.eye(free.shape[1], dtype=bool))[:, None]
    direction = np.zeros(fixed.shape)
    if sign is not None:
        direction[:, 0] = sign * free[:, 0]
    slack = limits.radii[: value.shape[1]] ** 2 - value
    if value.shape[1] == 2:
        steps, blend, force = _blended_step(value, gradient, hessian, direction, slack, limits, passes)
        return steps + fixed, blend, force
    solved = np.linalg.solve(hessian[:, 0], np.stack([gradient[:, 0], direction], axis=2))
    force = _force(
        slack[:, 0] + np.einsum("nd,nd->n", gradient[:, 0], solved[:, :, 0]) / 2, direction[:, 0] * solved[:, 0, 1]
    )
    return force[:, None] * solved[:, :, 1] - solved[:, :, 0] + fixed, np.ones((len(value), 1)), force


def _force(slack: Array, reach: Array) -> Array:
    """Return the multiple of `Hessian^-1 direction` that leads from a model's minimum to its limit.

    `slack` is the limit less that minimum, and `reach` is `direction' Hessian^-1 direction`.
    """
    return np.asarray(np.sqrt(2 * np.maximum(slack, 0) * (reach > 0) / (reach + TINY)))


def _blended_step(
    value: Array, gradient: Array, hessian: Array, direction: Array, slack: Array, limits: Limits, passes: int
) -> tuple[Array, Array, Array]:
    """Return the steps, weights and multiples of `_free_step` when there are two models.

    The ratio of the weights that makes the two excesses equal is found on a grid that each pass refines.
    """
    # In a basis that makes both Hessians diagonal, each trial of the weights costs a few operations on vectors.
    traces = np.einsum("nmii->nm", hessian)
    balance = traces[:, 0] / traces[:, 1]
    inverse = np.linalg.inv(np.linalg.cholesky(hessian[:, 0] + balance[:, None, None] * hessian[:, 1]))
    basis = transpose(inverse) @ np.linalg.eigh(inverse @ hessian[:, 0] @ transpose(inverse))[1]
    first, second = np.maximum(np.einsum("nmij,nij->mjn", hessian @ basis[:, None], basis), TINY)[:, :, None]
    slope, other_slope = (gradient @ basis).transpose(1, 2, 0)[:, :, None]
    along = (direction[:, None] @ basis).T
    has_direction = direction.any()

    def trial(logs: Array) -> tuple[Array, Array, Array, Array]:
        """Try some ratios of the weights, which are given as logarithms.

        The result is the constraint's excess less the objective's, then the steps (variables x trials x N), the ratios
        and the multiples from `_force`.
        """
        ratio = balance * np.exp(logs)
        curvature = first + ratio * second
        blended = slope + ratio * other_slope
        force = 0 * ratio
        steps = -blended / curvature
        if has_direction:
            joint_slack = slack[:, 0] + ratio * slack[:, 1] - (blended * steps).sum(axis=0) / 2
            force = _force(joint_slack, (along**2 / curvature).sum(axis=0))
            steps += force * along / curvature
        main = np.sqrt(np.maximum(value[:, 0] + ((slope + first * steps / 2) * steps).sum(axis=0), 0))
        other = np.sqrt(np.maximum(value[:, 1] + ((other_slope + second * steps / 2) * steps).sum(axis=0), 0))
        return limits.weight * (other - limits.constraint) - (main - limits.objective), steps, ratio, force

    everyone = np.arange(len(value))
    low = np.full(len(value), -_REACH)
    width = 2 * _REACH
    for _ in range(passes):
        imbalance = trial(low + width * _GRID[:, None])[0]
        last = np.clip((imbalance > 0).sum(axis=0) - 1, 0, len(_GRID) - 2)
        width *= _GRID[1]
        low = low + width * last
    before = imbalance[last, everyone]
    after = imbalance[last + 1, everyone]
    share = np.where(after > 0, 1, np.where(before > 0, before / (before - after + TINY), 0))
    _, steps, ratio, force = trial((low + width * share)[None])
    return np.einsum("ndj,jn->nd", basis, steps[:, 0]), np.column_stack([np.ones(len(value)), ratio[0]]), force[0]
