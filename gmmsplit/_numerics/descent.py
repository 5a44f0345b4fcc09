"""Local minimisation within a box, from many starting points at once.

SciPy's optimisers take one start and one point at a time. A statistic costs hundreds of times more that way than in a
batch, so this is a batched Levenberg-Marquardt method, with one call of the objective for each iteration. Secant
updates supply the curvature that the Gauss-Newton Hessian leaves out, which matters when the residuals stay large.

A *descent* is the local minimisation from one start. It minimises the *excess*, which is the amount by which the length
of a vector exceeds its limit (see `steps.Limits`). A variable's *scale* is the length of a long step in it. A *valley*
is a narrow region in which the objective is low.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .linalg import TINY, transpose
from .lines import ROUNDING_NOISE
from .steps import Limits, Quadratics, best_step

Scores = Callable[[Array, Array], tuple[Array, ...]]
"""A function of each point's problem number and variables that returns the objective's vector, and any constraint's."""

# The first finite-difference step is this share of a variable's scale, since no slope is known yet to choose it from.
_FIRST_SPACING = 1e-7
# Later steps are chosen from the slopes, and stay between these shares of the scale. A shorter one would be lost to
# rounding, and a longer one would be biased by curvature.
_SPACINGS = (1e-13, 1e-5)
# This amount is added to the Hessian's diagonal, so that a flat model still gives a step.
_LEAST_DIAGONAL = 1e-12
# This share of the diagonal is added too, so that a singular Hessian with large entries can still be inverted.
_RIDGE = 1e-13
# The damping multiplies the gradient's length, so a step is at most 1 / damping scales long. This floor is so low that
# the steps near a minimum are practically undamped.
_LEAST_DAMPING = 1e-6
# A secant update is skipped if its denominator is below this share of its terms, since it would be mostly rounding.
_DEGENERATE_SECANT = 1e-6
# No step is longer than this, in units of the scale, since a quadratic model holds only locally.
_LONGEST_STEP = 0.5
# A descent ends when its count of stalls reaches this, or two more if it has no relative tolerance. In a run of steps
# that gain less than the tolerance, a failed step counts once and a successful one twice.
_MOST_STALLS = 4
# If a step shorter than this share of the scale lands where the function is undefined, the descent has reached the edge
# of the function's domain.
_AT_EDGE = 3e-3
# This number of bisections then locates that edge, to under 1e-7 of the scale.
_BISECTIONS = 16
# A quadratic model with larger entries than this would overflow when two of them are multiplied.
_LARGEST_ENTRY = 1e150


@dataclass(frozen=True)
class Landscape:
    """The vectors whose lengths are minimised, as functions of variables that lie between `low` and `high`."""

    scores: Scores
    low: Array
    high: Array
    scale: Callable[[Array], Array] = np.ones_like
    """A function that returns the length of a long step in each variable, at some points."""
    exact: Callable[[Array, Array], Quadratics] | None = None
    """A function that returns quadratic models of the squared lengths without finite differences, if there is one."""
    noise: float = ROUNDING_NOISE
    """The approximate error in the vectors, from rounding or from an inner fit."""
    roughness: float = 0.0
    """The approximate size of the jumps in the vectors, which is zero if they are smooth."""

    def spacing(self, steepness: Array) -> Array:
        """Return finite-difference steps as shares of the scale, given how fast the vectors move along each variable.

        A difference is most accurate when it moves them by about the square root of their noise. Jumps add up
        along a step, so they call for a longer one.
        """
        change = max(0.3 * self.noise**0.5, 1.5 * self.roughness**0.5)
        return np.clip(change / (steepness + TINY), _SPACINGS[0], max(_SPACINGS[1], self.roughness))

    def squares(self, problem: Array, points: Array) -> Array:
        """Return the squared length of each vector at each point, as points x vectors."""
        return np.column_stack([np.einsum("nk,nk->n", each, each) for each in self.scores(problem, points)])

    def models(self, problem: Array, points: Array, spacing: Array) -> Quadratics:
        """Return quadratic models of the squared lengths. A model that is undefined or would overflow is made flat."""
        found = self._differences(problem, points, spacing) if self.exact is None else self.exact(problem, points)
        usable = (np.einsum("nmii->n", found.hessian) < _LARGEST_ENTRY) & (found.value.sum(axis=1) < _LARGEST_ENTRY)
        if not usable.all():
            found.gradient[~usable] = 0
            found.hessian[~usable] = 0
        return found

    def _differences(self, problem: Array, points: Array, spacing: Array) -> Quadratics:
        """Return Gauss-Newton models whose Jacobians are finite differences, from one call of `scores`."""
        count, dimension = points.shape
        # The differences are one-sided, towards the farther bound.
        spacing = (points + np.where(self.high - points < points - self.low, -spacing, spacing)) - points
        stencil = points[:, None] + np.eye(dimension + 1, dimension, -1) * spacing[:, None]
        parts = []
        for values in self.scores(np.repeat(problem, dimension + 1), stencil.reshape(-1, dimension)):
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
    """The rule that ends a descent.

    A descent ends after this number of `iterations`, or when its steps lower the excess by less than `tolerance +
    relative |excess|`.
    """

    iterations: int
    tolerance: float
    relative: float = 0.0
    first_damping: float = 2.0
    """The damping of the first step. A larger value gives a shorter step."""


class Descent:
    """The state of many descents, each of which keeps its best point.

    A step along a thin, curved valley lands on its wall, and looks like a failure. So a failed step is followed by
    one more from where it landed, before it is given up. This is known as the watchdog technique.
    """

    def __init__(
        self,
        landscape: Landscape,
        problem: Array,
        starts: Array,
        limits: Limits,
        stopping: Stopping,
        box: tuple[Array, Array] | None = None,
        direction: Array | None = None,
    ) -> None:
        """Evaluate the starts. `problem` gives each start's problem number, and `box` gives it bounds of its own.

        With a `direction` of 1 or -1 for each start, the descent maximises or minimises the first variable over the
        feasible points, instead of minimising the excess.
        """
        self._landscape = landscape
        self._problem = problem
        self._limits = limits
        self._stopping = stopping
        self._direction = direction
        self._low, self._high = (side + np.zeros(starts.shape) for side in box or (landscape.low, landscape.high))
        self.points = np.clip(starts, self._low, self._high)
        spacing = max(_FIRST_SPACING, landscape.roughness / 10) * landscape.scale(self.points)
        self._best = landscape.models(problem, self.points, spacing)
        self.excess = limits.excess(self._best.value)
        self._at = self.points.copy()
        self._here = Quadratics(*(part.copy() for part in self._best))
        self._secant = np.zeros(self._best.hessian.shape)
        self._damping = np.full(len(starts), stopping.first_damping)
        self._multiplier = np.zeros(len(starts))
        self._held = np.ones(starts.shape, dtype=int)
        self._is_uphill = np.zeros(len(starts), dtype=bool)
        self._stalls = np.zeros(len(starts), dtype=int)
        self._active = np.flatnonzero(np.isfinite(self.excess))

    def run(self, stop_below: float = -np.inf, watch: Callable[[Array, Array, Array], None] | None = None) -> "Descent":
        """Iterate until every descent has ended, and return this object.

        All the descents of a problem end once one of them has an excess below `stop_below`. `watch` is called in each
        iteration with the indices of the active descents, their trial points and the excesses there.
        """
        for _ in range(self._stopping.iterations):
            if stop_below > -np.inf and (settled := self.excess < stop_below).any():
                self._active = self._active[~np.isin(self._problem[self._active], self._problem[settled])]
            if self._active.size:
                index, trials, spacing, predicted, is_damped = self._propose(self._active)
            if not self._active.size:
                break
            found = self._landscape.models(self._problem[index], trials, spacing)
            excess = self._limits.excess(found.value)
            if watch is not None:
                watch(index, trials, excess)
            self._update(index, trials, found, excess, predicted, is_damped)
        return self

    def _tolerance(self, index: Array) -> Array:
        """Return the least gain that counts as progress. A gain far below the jumps of a rough function does not."""
        return max(self._stopping.tolerance, self._landscape.roughness / 10) + self._stopping.relative * np.abs(
            self.excess[index]
        )

    def _gain(self, index: Array, points: Array, excess: Array) -> Array:
        """Return how much better the points are than each descent's best one, in units of the excess.

        With a direction, this is the gain in an exact penalty function: the first variable's progress times the
        Lagrange multiplier, less twice the growth in infeasibility. A step far outside the limits is never a gain.
        """
        if self._direction is None:
            return np.asarray(self.excess[index] - excess)
        progress = self._direction[index] * (points[:, 0] - self.points[index, 0]) * self._multiplier[index]
        before = np.maximum(self.excess[index], 0)
        after = np.maximum(excess, 0)
        return np.where(after > np.maximum(before, 0.5), -np.inf, progress + 2 * (before - after))

    def _propose(self, index: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Choose the next step of each descent, and drop the descents that have converged.

        The result is the indices of the descents that go on, and for each of them: its trial point, the
        finite-difference steps to use there, the gain that its model predicts, and whether damping has shortened the
        step.
        """
        at = self._at[index]
        is_uphill = self._is_uphill[index]
        damping = self._damping[index]
        scale = self._landscape.scale(at)
        low = self._low[index]
        high = self._high[index]
        models = self._scaled(index, scale)
        held = np.where(at <= low, -1, at >= high) * (self._held[index] != 0)
        direction = None if self._direction is None else self._direction[index]
        added = damping[:, None] * np.linalg.norm(models.gradient * (held == 0)[:, None], axis=2)
        # Well inside the limits the gradient may vanish, so the distance to the limits also adds to the damping.
        if direction is not None:
            slack = self._limits.radii[: added.shape[1]] ** 2 - models.value
            added += 2 * damping[:, None] ** 2 * np.maximum(slack, 0)
        damped = Quadratics(models.value, models.gradient, models.hessian.copy())
        diagonal = np.einsum("nmii->nmi", damped.hessian)
        steepness = np.sqrt(diagonal.max(axis=1) / 2)
        diagonal += added[:, :, None] + _RIDGE * diagonal + _LEAST_DIAGONAL
        below = (low - at) / scale
        above = (high - at) / scale
        passes = 2 if self._stopping.relative else 4
        steps, held, multiplier = best_step(damped, self._limits, below, above, held, direction, passes)
        length = np.linalg.norm(steps, axis=1)
        shrink = np.minimum(1, _LONGEST_STEP / (length + TINY))[:, None]
        steps = steps * shrink
        self._held[index] = held
        on_bound = np.where(held < 0, low, high)
        trials = np.where((held != 0) & (shrink == 1), on_bound, np.clip(at + steps * scale, low, high))
        if direction is not None:
            multiplier = np.where(held[:, 0] == direction, np.maximum(multiplier, 1), multiplier) / scale[:, 0]
            self._multiplier[index] = np.where(is_uphill, self._multiplier[index], multiplier)
        predicted = self._gain(index, trials, self._limits.excess(models.predict(steps)))
        is_damped = (damping * length > 0.3) & (damping > 0.3)
        going = is_uphill | is_damped | ~(np.abs(predicted) < self._tolerance(index))
        self._active = index[going]
        spacing = scale * self._landscape.spacing(steepness)
        return self._active, trials[going], spacing[going], predicted[going], is_damped[going]

    def _scaled(self, index: Array, scale: Array) -> Quadratics:
        """Return the models where each descent stands, in units of the scale, with any negative curvature removed."""
        value, gradient, hessian = self._here.take(index)
        secant = self._secant[index]
        hessian = (hessian + secant) * (scale[:, :, None] * scale[:, None])[:, None]
        if (updated := secant.any(axis=(2, 3))).any():
            curvatures, directions = np.linalg.eigh(hessian[updated])
            hessian[updated] = (directions * np.maximum(curvatures, 0)[:, None]) @ transpose(directions)
        return Quadratics(value, gradient * scale[:, None], hessian)

    def _update(
        self, index: Array, trials: Array, found: Quadratics, excess: Array, predicted: Array, is_damped: Array
    ) -> None:
        """Accept or reject each trial point, adjust the damping, and end the descents that have stalled."""
        gain = self._gain(index, trials, excess)
        was_uphill = self._is_uphill[index]
        tolerance = self._tolerance(index)
        better = gain > 0
        is_uphill = ~better & ~was_uphill & np.isfinite(excess) & (predicted > tolerance)
        good = gain > 0.6 * predicted
        # The better the model has predicted the gain, the less damping the next step needs.
        error = np.abs(gain / predicted - 1)
        factor = np.where(good, np.where(error < 0.1, 0.03, 0.15), np.where(gain > 0.2 * predicted, 0.7, 2))
        factor = np.where(better, np.where(was_uphill, 0.7, factor), 1)
        length = np.linalg.norm((trials - self.points[index]) / self._landscape.scale(trials), axis=1)
        damping = np.maximum(self._damping[index] * factor, _LEAST_DAMPING)
        failed = ~better & ~is_uphill
        # After a failure the damping must shorten the step, however little it did before.
        self._damping[index] = np.where(
            failed, np.maximum(8 * damping, np.minimum(0.3 / (length + TINY), 1000 * damping)), damping
        )
        stalled = (gain < tolerance) & ~(better & good & is_damped)
        self._stalls[index] = np.where(
            is_uphill, self._stalls[index], stalled * (self._stalls[index] + np.where(better, 2, 1))
        )

        moved = index[better]
        new = found.take(better)
        self._learn_curvature(moved, trials[better] - self.points[moved], new)
        self.points[moved] = trials[better]
        self.excess[moved] = excess[better]
        self._best.put(moved, new)
        self._here.put(index, found)
        self._at[index] = trials
        self._is_uphill[index] = is_uphill
        back = index[failed]
        self._here.put(back, self._best.take(back))
        self._at[back] = self.points[back]
        self._secant[back] *= 0.5
        if (blocked := ~np.isfinite(excess) & (length < _AT_EDGE)).any():
            self._bound_by_edge(index[blocked], trials[blocked])
        self._active = index[self._stalls[index] < _MOST_STALLS + 2 * (self._stopping.relative == 0)]

    def _bound_by_edge(self, index: Array, trials: Array) -> None:
        """Turn the edge of the function's domain into a bound, where a short step has crossed it.

        A variable gets such a bound if its own part of the step crosses the edge. The descent can then slide along that
        edge, where it would otherwise stall.
        """
        row, variable = np.nonzero(np.abs(trials - self.points[index]) > 0)
        which = index[row]
        inside = self.points[index[row], variable]
        outside = trials[row, variable]

        def is_defined(values: Array) -> Array:
            points = self.points[which]
            points[np.arange(len(which)), variable] = values
            return np.isfinite(self._limits.excess(self._landscape.squares(self._problem[which], points)))

        if not (len(which) and (crosses := ~is_defined(outside)).any()):
            return
        which, variable, inside, outside = (each[crosses] for each in (which, variable, inside, outside))
        is_above = outside > inside
        # A descent with a relative tolerance is only approximate, so its last point is close enough to the edge.
        for _ in range(0 if self._stopping.relative else _BISECTIONS):
            defined = is_defined(middle := (inside + outside) / 2)
            inside = np.where(defined, middle, inside)
            outside = np.where(defined, outside, middle)
        self._high[which[is_above], variable[is_above]] = inside[is_above]
        self._low[which[~is_above], variable[~is_above]] = inside[~is_above]
        self._damping[which] = self._stopping.first_damping
        self._stalls[which] = 0

    def _learn_curvature(self, index: Array, steps: Array, new: Quadratics) -> None:
        """Apply a symmetric rank-one update to the curvature that the Gauss-Newton Hessian lacks.

        While the residuals are falling fast, that Hessian is better alone, and the update is discarded.
        """
        old = self._best.take(index)
        secant = self._secant[index]
        column = steps[:, None, :, None]
        missing = new.gradient - old.gradient - (((old.hessian + new.hessian) / 2 + secant) @ column)[..., 0]
        terms = missing * steps[:, None]
        along = terms.sum(axis=2)
        along = np.where(np.abs(along) > _DEGENERATE_SECANT * np.abs(terms).sum(axis=2), along, np.inf)
        secant += missing[..., :, None] * (missing / along[..., None])[..., None, :]
        keep = (new.value > 0.8 * old.value) & (np.abs(secant).sum(axis=(2, 3)) < _LARGEST_ENTRY)
        self._secant[index] = np.where(keep[..., None, None], secant, 0)
