"""Local minimisation on the unit cube, from many starting points at once.

SciPy's optimisers take one start and one point at a time. A statistic costs hundreds of times
more that way than in a batch, so this is a batched Levenberg-Marquardt and Newton method, with
derivatives by finite differences.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .linalg import eigh, squared_norm, transpose

Objective = Callable[[Array, Array], tuple[Array, ...]]
"""Takes each point's problem number and its coordinates; gives one or two residual vectors."""

_DAMPING_TRIALS = np.array([1e-5, 1 / 30, 1.0, 30.0])
# A one-sided first difference is best at about the root of the rounding error.
_FIRST_SPACING = 1e-7
# Second differences move the residuals by this much, with a spacing that stays above rounding and within a valley.
_RESIDUAL_CHANGE, _SPACINGS = 1e-3, (1e-10, 1e-4)
# Positive, so that a flat model still gives a step; the ridge does the same relative to the curvature.
_LEAST_DAMPING, _RIDGE = 1e-12, 1e-13
# When no trial gains, the next ones start beyond the most damped of them.
_AFTER_FAILURE = 1e3


@dataclass(frozen=True)
class Goal:
    """Minimise `|a| - radius`; with two residuals, `max(|a| - radius, weight (|b| - limit))`.

    The second form is negative exactly where both residuals are inside their balls. As `weight`
    grows, its minimum approaches that of `|a| - radius` subject to `|b| <= limit`.
    """

    radius: float = 0.0
    limit: float = 0.0
    weight: float = 1.0

    def parts(self, squares: list[Array]) -> list[Array]:
        lengths = [np.sqrt(np.maximum(square, 0)) for square in squares]
        return [lengths[0] - self.radius, *(self.weight * (length - self.limit) for length in lengths[1:])]

    def merit(self, residuals: tuple[Array, ...]) -> Array:
        """The value to minimise, NaN where it is undefined."""
        merit = np.maximum.reduce(self.parts([squared_norm(residual) for residual in residuals]))
        return np.where(np.isfinite(merit), merit, np.nan)


@dataclass(frozen=True)
class _Model:
    """A quadratic model of a residual's squared length. `convex` is the Hessian that steps use."""

    value: Array
    gradient: Array
    hessian: Array
    convex: Array

    def predict(self, steps: Array) -> Array:
        slope = self.gradient[:, None] + 0.5 * steps @ self.hessian
        return self.value[:, None] + (slope * steps).sum(axis=2)


def descend(
    objective: Objective,
    problem: Array,
    starts: Array,
    goal: Goal,
    *,
    newton: bool,
    iterations: int,
    tolerance: float,
    enough: float = -np.inf,
) -> tuple[Array, Array]:
    """Improve each start; return the points and their merits (infinite where undefined).

    Without `newton` the steps are Gauss-Newton: cheaper, and better far from a minimum. A problem
    is left as soon as one of its points has a merit below `enough`.
    """
    points = starts.copy()
    residuals = tuple(np.array(residual) for residual in objective(problem, points))
    merit = _or_infinite(goal.merit(residuals))
    spacing = np.full(points.shape, _FIRST_SPACING)
    damping = np.full(len(points), np.nan)
    stalls = np.zeros(len(points), dtype=int)
    active = np.flatnonzero(np.isfinite(merit))
    for iteration in range(iterations):
        active = active[~np.isin(problem[active], problem[merit < enough])]
        if not active.size:
            break
        here = points[active]
        # Second differences need a spacing suited to the slope, which the first pass measures.
        models, steepness = _fit_models(
            objective,
            problem[active],
            here,
            [residual[active] for residual in residuals],
            spacing[active],
            second_order=newton and iteration > 0,
        )
        if newton:
            spacing[active] = np.clip(_RESIDUAL_CHANGE / steepness, *_SPACINGS)
        if iteration == 0:
            damping[active] = _LEAST_DAMPING + sum(np.sqrt(squared_norm(model.gradient)) for model in models)
        dampings = damping[active, None] * _DAMPING_TRIALS
        trials = _trial_points(models, goal, here, dampings)
        found = objective(np.repeat(problem[active], trials.shape[1]), trials.reshape(-1, trials.shape[2]))
        merits = _or_infinite(goal.merit(found)).reshape(dampings.shape)
        rows, best = np.arange(len(active)), merits.argmin(axis=1)
        gain = merit[active] - merits[rows, best]
        promised = np.maximum.reduce(goal.parts([model.predict(trials - here[:, None]) for model in models]))
        hopeless = (gain < tolerance) & (np.abs(merit[active, None] - promised).max(axis=1) < tolerance)

        better = gain > 0
        moved, chosen = active[better], (rows * trials.shape[1] + best)[better]
        points[moved], merit[moved] = trials[rows, best][better], merits[rows, best][better]
        for residual, new in zip(residuals, found, strict=True):
            residual[moved] = new[chosen]
        damping[active] = np.where(
            better, np.maximum(dampings[rows, best], _LEAST_DAMPING), damping[active] * _AFTER_FAILURE
        )
        stalls[active] = np.where(gain < tolerance, stalls[active] + 1, 0)
        active = active[~hopeless & (stalls[active] < 4) & (merit[active] + goal.radius > tolerance)]
    return points, merit


def _or_infinite(values: Array) -> Array:
    return np.where(np.isnan(values), np.inf, values)


def _fit_models(
    objective: Objective,
    problem: Array,
    points: Array,
    residuals: list[Array],
    spacing: Array,
    *,
    second_order: bool,
) -> tuple[list[_Model], Array]:
    """Quadratic models at the points, and the residuals' steepest slope along each axis."""
    count, dimension = points.shape
    spacing = np.where(points > 0.5, -spacing, spacing)  # one-sided, so as to stay inside the cube
    axes = np.eye(dimension)
    first, second = np.triu_indices(dimension)
    stencil = np.vstack([axes, axes[first] + axes[second]]) if second_order else axes
    nearby = points[:, None] + stencil * spacing[:, None]
    found = objective(np.repeat(problem, len(stencil)), nearby.reshape(-1, dimension))

    models, steepness = [], np.full(points.shape, _LEAST_DAMPING)
    for residual, values in zip(residuals, found, strict=True):
        change = values.reshape(count, len(stencil), -1) - residual[:, None]
        change = np.where(np.isfinite(change), change, 0)
        slope, bending = change[:, :dimension], np.zeros((count, dimension, dimension))
        if second_order:
            mixed = change[:, dimension:] - slope[:, first] - slope[:, second]
            slope = slope - mixed[:, first == second] / 2
            entries = np.einsum("nsk,nk->ns", mixed, residual) / (spacing[:, first] * spacing[:, second])
            bending[:, first, second] = bending[:, second, first] = entries
        jacobian = slope / spacing[:, :, None]
        convex = hessian = 2 * (jacobian @ transpose(jacobian) + bending)
        if second_order:
            curvatures, directions = eigh(hessian)
            convex = (directions * np.maximum(curvatures, 0)[:, None]) @ transpose(directions)
        gradient = 2 * np.einsum("ndk,nk->nd", jacobian, residual)
        models.append(_Model(squared_norm(residual), gradient, hessian, convex))
        steepness = np.maximum(steepness, np.linalg.norm(jacobian, axis=2))
    return models, steepness


def _trial_points(models: list[_Model], goal: Goal, points: Array, dampings: Array) -> Array:
    """One trial point for each damping. Coordinates that would leave the cube are held at its face."""
    origin = points[:, None]
    held = np.zeros((*dampings.shape, points.shape[1]), dtype=bool)
    steps = np.zeros(held.shape)
    for _ in range(min(points.shape[1], 3)):
        free_steps = np.nan_to_num(_balanced_steps(models, goal, dampings, held, steps))
        steps = np.clip(free_steps, -origin, 1 - origin)
        leaving = (steps != free_steps) & ~held
        if not leaving.any():
            break
        held |= leaving
    return np.clip(origin + steps, 0, 1)


def _balanced_steps(models: list[_Model], goal: Goal, dampings: Array, held: Array, fixed: Array) -> Array:
    """Damped steps on the blend of the models at which the goal's two parts come out equal."""
    identity = np.eye(held.shape[2])
    systems = []
    for model in models:
        # The floor keeps the system non-singular in floating point.
        ridge = dampings[:, :, None] + _RIDGE * np.einsum("nii->ni", model.convex)[:, None]
        matrix = np.where(held[..., None], identity, model.convex[:, None] + ridge[..., None] * identity)
        systems.append((matrix, np.where(held, fixed, -model.gradient[:, None])[..., None]))

    def solve(matrix: Array, right: Array) -> Array:
        return (right / matrix if len(identity) == 1 else np.linalg.solve(matrix, right))[..., 0]

    if len(models) == 1:
        return np.where(held, fixed, solve(*systems[0]))
    (main_matrix, main_right), (other_matrix, other_right) = systems
    log_ratio, stride = np.zeros(dampings.shape), 12.0
    for _ in range(18 + int(np.log2(goal.weight))):
        ratio = np.exp(log_ratio)[..., None, None]
        steps = solve(main_matrix + ratio * other_matrix, main_right + ratio * other_right)
        main, other = goal.parts([model.predict(steps) for model in models])
        log_ratio += np.where(other > main, stride, -stride)
        stride /= 2
    return np.where(held, fixed, steps)
