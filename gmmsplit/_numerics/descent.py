"""Local minimisation within a box, from many starting points at once.

SciPy's optimisers take one start and one point at a time. A statistic costs hundreds of times more that way than
in a batch, so this is a batched Levenberg-Marquardt method, with one call of the objective for each round. Secant
updates supply the curvature that Gauss and Newton leave out, which matters when the residuals stay large.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .linalg import TINY, transpose
from .lines import ROUNDING_NOISE
from .steps import Goal, Quadratics, best_step

Objective = Callable[[Array, Array], tuple[Array, ...]]
"""Takes each point's problem number and its variables; gives one or two residual vectors."""

# Finite differences, as shares of a variable's scale: a first guess, and limits above rounding and within a valley.
_FIRST_SPACING, _SPACINGS = 1e-7, (1e-13, 1e-5)
# Positive, so that a flat model still gives a step; the ridge does the same relative to the curvature.
_LEAST_DAMPING, _RIDGE = 1e-12, 1e-13
# Damping is caution times the gradient's length, so a step is at most 1 / caution scales. This lets it all but vanish.
_LEAST_CAUTION = 1e-6
# A secant update whose denominator is below this share of its terms would be mostly rounding.
_DEGENERATE_SECANT = 1e-6
_LONGEST_STEP = 0.5
_MOST_STALLS = 4
# A model with larger entries would overflow in a product of two.
_LARGEST_ENTRY = 1e150


@dataclass(frozen=True)
class Landscape:
    """What is minimised, between `low` and `high`. `scale` gives a long step's length in each variable, at points.

    `exact` gives the models of the squared lengths, where they need no finite differences.
    """

    residuals: Objective | None
    low: Array
    high: Array
    scale: Callable[[Array], Array] = np.ones_like
    exact: Callable[[Array, Array], Quadratics] | None = None
    noise: float = ROUNDING_NOISE

    def squares(self, problem: Array, points: Array) -> Array:
        assert self.residuals is not None
        return np.column_stack([np.einsum("nk,nk->n", each, each) for each in self.residuals(problem, points)])

    def models(self, problem: Array, points: Array, spacing: Array) -> Quadratics:
        found = self._differences(problem, points, spacing) if self.exact is None else self.exact(problem, points)
        usable = (np.einsum("nmii->n", found.hessian) < _LARGEST_ENTRY) & (found.value.sum(axis=1) < _LARGEST_ENTRY)
        if not usable.all():
            found.gradient[~usable] = found.hessian[~usable] = 0
        return found

    def _differences(self, problem: Array, points: Array, spacing: Array) -> Quadratics:
        assert self.residuals is not None
        count, dimension = points.shape
        # One-sided, towards the farther bound.
        spacing = (points + np.where(self.high - points < points - self.low, -spacing, spacing)) - points
        stencil = points[:, None] + np.eye(dimension + 1, dimension, -1) * spacing[:, None]
        parts = []
        for values in self.residuals(np.repeat(problem, dimension + 1), stencil.reshape(-1, dimension)):
            values = values.reshape(count, dimension + 1, -1)
            jacobian = (values[:, 1:] - values[:, :1]) / spacing[:, :, None]
            parts.append(Quadratics.of(values[:, 0], np.where(np.isfinite(jacobian), jacobian, 0)))
        return (
            parts[0]
            if len(parts) == 1
            else Quadratics(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))
        )


@dataclass(frozen=True)
class Stopping:
    """A descent ends when its steps gain under `tolerance + relative |merit|`."""

    rounds: int
    tolerance: float
    relative: float = 0.0
    caution: float = 2.0
    """At the start."""


class Descent:
    """The state of many descents. Each has a best point, and may be on a detour from it.

    A step along a thin, curved valley lands on its wall, and looks like a failure. So a failed step is followed by
    one more from where it landed, before it is given up.
    """

    def __init__(
        self,
        landscape: Landscape,
        problem: Array,
        starts: Array,
        goal: Goal,
        stopping: Stopping,
        box: tuple[Array, Array] | None = None,
        push: Array | None = None,
    ) -> None:
        """`box` gives each start bounds of its own. `push` is 1 or -1 for each: see `steps.py`."""
        self._landscape, self._problem, self._goal, self._stopping, self._push = (
            landscape,
            problem,
            goal,
            stopping,
            push,
        )
        self._low, self._high = (np.broadcast_to(side, starts.shape) for side in box or (landscape.low, landscape.high))
        self.points = np.clip(starts, self._low, self._high)
        self._best = landscape.models(problem, self.points, _FIRST_SPACING * landscape.scale(self.points))
        self.merit = goal.merit(self._best.value)
        self._at, self._here = self.points.copy(), Quadratics(*(part.copy() for part in self._best))
        self._secant = np.zeros(self._best.hessian.shape)
        self._caution, self._price = np.full(len(starts), stopping.caution), np.zeros(len(starts))
        self._held = np.ones(starts.shape, dtype=int)
        self._detour, self._stalls = np.zeros(len(starts), dtype=bool), np.zeros(len(starts), dtype=int)
        self._active = np.flatnonzero(np.isfinite(self.merit))

    def run(self, enough: float = -np.inf, watch: Callable[[Array, Array, Array], None] | None = None) -> "Descent":
        """A problem is left once one of its merits is below `enough`. `watch` sees each round's trials and merits."""
        for _ in range(self._stopping.rounds):
            if enough > -np.inf and (settled := self.merit < enough).any():
                self._active = self._active[~np.isin(self._problem[self._active], self._problem[settled])]
            if self._active.size:
                index, trials, spacing, promised, restrained = self._propose(self._active)
            if not self._active.size:
                break
            found = self._landscape.models(self._problem[index], trials, spacing)
            merit = self._goal.merit(found.value)
            if watch is not None:
                watch(index, trials, merit)
            self._update(index, trials, found, merit, promised, restrained)
        return self

    def _tolerance(self, index: Array) -> Array:
        return self._stopping.tolerance + self._stopping.relative * np.abs(self.merit[index])

    def _gain(self, index: Array, points: Array, merit: Array) -> Array:
        """Over the best point. A push gains by its advance, at the price in merit, and loses by breaking the limits."""
        if self._push is None:
            return np.asarray(self.merit[index] - merit)
        advance = self._push[index] * (points[:, 0] - self.points[index, 0]) * self._price[index]
        before, after = np.maximum(self.merit[index], 0), np.maximum(merit, 0)
        return np.where(after > np.maximum(before, 0.5), -np.inf, advance + 2 * (before - after))

    def _propose(self, index: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The descents that go on, their trials, spacings and promised gains, and whether damping holds them back."""
        at, detour, caution = self._at[index], self._detour[index], self._caution[index]
        scale, low, high = self._landscape.scale(at), self._low[index], self._high[index]
        models = self._scaled(index, scale)
        held = np.where(at <= low, -1, at >= high) * (self._held[index] != 0)
        push = None if self._push is None else self._push[index]
        damping = caution[:, None] * np.linalg.norm(models.gradient * (held == 0)[:, None], axis=2)
        if push is not None:  # inside the limits, where the gradient may vanish, the room sets the length of a step
            room = self._goal.radii[: damping.shape[1]] ** 2 - models.value
            damping += 2 * caution[:, None] ** 2 * np.maximum(room, 0)
        damped = Quadratics(models.value, models.gradient, models.hessian.copy())
        diagonal = np.einsum("nmii->nmi", damped.hessian)
        steepness = np.sqrt(diagonal.max(axis=1) / 2)
        diagonal += damping[:, :, None] + _RIDGE * diagonal + _LEAST_DAMPING
        rounds = 2 if self._stopping.relative else 4
        steps, held, price = best_step(damped, self._goal, (low - at) / scale, (high - at) / scale, held, push, rounds)
        length = np.linalg.norm(steps, axis=1)
        shrink = np.minimum(1, _LONGEST_STEP / (length + TINY))[:, None]
        steps, self._held[index] = steps * shrink, held
        on_bound = np.where(held < 0, low, high)
        trials = np.where((held != 0) & (shrink == 1), on_bound, np.clip(at + steps * scale, low, high))
        if push is not None:
            price = np.where(held[:, 0] == push, np.maximum(price, 1), price) / scale[:, 0]
            self._price[index] = np.where(detour, self._price[index], price)
        promised = self._gain(index, trials, self._goal.merit(models.predict(steps)))
        restrained = (caution * length > 0.3) & (caution > 0.3)
        going = detour | restrained | ~(np.abs(promised) < self._tolerance(index))
        self._active = index[going]
        # Differences are best where they move the residuals by about the root of their noise.
        spacing = scale * np.clip(0.3 * self._landscape.noise**0.5 / (steepness + TINY), *_SPACINGS)
        return self._active, trials[going], spacing[going], promised[going], restrained[going]

    def _scaled(self, index: Array, scale: Array) -> Quadratics:
        """The models where each descent stands, in units of the scale, with any negative curvature removed."""
        value, gradient, hessian = self._here.take(index)
        secant = self._secant[index]
        hessian = (hessian + secant) * (scale[:, :, None] * scale[:, None])[:, None]
        if (updated := secant.any(axis=(2, 3))).any():
            curvatures, directions = np.linalg.eigh(hessian[updated])
            hessian[updated] = (directions * np.maximum(curvatures, 0)[:, None]) @ transpose(directions)
        return Quadratics(value, gradient * scale[:, None], hessian)

    def _update(
        self, index: Array, trials: Array, found: Quadratics, merit: Array, promised: Array, restrained: Array
    ) -> None:
        gain, was_detour, tolerance = self._gain(index, trials, merit), self._detour[index], self._tolerance(index)
        better = gain > 0
        detour = ~better & ~was_detour & np.isfinite(merit) & (promised > tolerance)
        good = gain > 0.6 * promised
        # The better the model has predicted the gain, the less damping the next step needs.
        error = np.abs(gain / promised - 1)
        factor = np.where(good, np.where(error < 0.1, 0.03, 0.15), np.where(gain > 0.2 * promised, 0.7, 2))
        factor = np.where(better, np.where(was_detour, 0.7, factor), 1)
        length = np.linalg.norm((trials - self.points[index]) / self._landscape.scale(trials), axis=1)
        caution = np.maximum(self._caution[index] * factor, _LEAST_CAUTION)
        failed = ~better & ~detour
        # After a failure the damping must shorten the step, however little it did before.
        self._caution[index] = np.where(
            failed, np.maximum(8 * caution, np.minimum(0.3 / (length + TINY), 1000 * caution)), caution
        )
        stalled = (gain < tolerance) & ~(better & good & restrained)
        self._stalls[index] = np.where(
            detour, self._stalls[index], stalled * (self._stalls[index] + np.where(better, 2, 1))
        )

        moved, new = index[better], found.take(better)
        self._learn_curvature(moved, trials[better] - self.points[moved], new)
        self.points[moved], self.merit[moved] = trials[better], merit[better]
        self._best.put(moved, new)
        self._here.put(index, found)
        self._at[index], self._detour[index] = trials, detour
        back = index[failed]
        self._here.put(back, self._best.take(back))
        self._at[back] = self.points[back]
        self._secant[back] *= 0.5
        self._active = index[self._stalls[index] < _MOST_STALLS + 2 * (self._stopping.relative == 0)]

    def _learn_curvature(self, index: Array, steps: Array, new: Quadratics) -> None:
        """A symmetric rank-one update of what the Gauss-Newton Hessian lacks: nothing, while residuals fall fast."""
        old, secant, column = self._best.take(index), self._secant[index], steps[:, None, :, None]
        missing = new.gradient - old.gradient - (((old.hessian + new.hessian) / 2 + secant) @ column)[..., 0]
        terms = missing * steps[:, None]
        along = terms.sum(axis=2)
        along = np.where(np.abs(along) > _DEGENERATE_SECANT * np.abs(terms).sum(axis=2), along, np.inf)
        secant += missing[..., :, None] * (missing / along[..., None])[..., None, :]
        keep = (new.value > 0.8 * old.value) & (np.abs(secant).sum(axis=(2, 3)) < _LARGEST_ENTRY)
        self._secant[index] = np.where(keep[..., None, None], secant, 0)
