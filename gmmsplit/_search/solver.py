"""The global search under a batch of nulls: a multistart method for smooth moments, or `stepped.py` for steps.

The search minimises the *excess* of a statistic's root over its limit (`problem.py`). Its starts come from the model's
*pool* of estimates (`pool.py`), from a scan, and from least-squares fits under the null. A null is *open* while it
still needs more starts.
"""

from dataclasses import replace

import numpy as np

from .._numerics.descent import Landscape
from .._numerics.search import HEAVY_PENALTY, LIGHT_PENALTY, ROUGH, Minima, descend, descend_with_penalty, screen
from .._numerics.steps import Limits
from .._types import Array
from .effort import Budget
from .problem import Problem
from .slices import Slices
from .solution import SearchDiagnostics, Solution
from .stepped import has_steps, solve_steps

# Rough descents whose excesses are this close have probably found the same minimum.
_SAME_MINIMUM = 0.03
# A rough descent can stop this far above its own minimum, so it may still be the lowest.
_ROUGH_ERROR = 1.0
# Starts that differ by less than this share of their scale are the same.
_SAME_START = 1e-4
# The search stops once the objective's length is below this, since a lower one would change no printed digit.
_ZERO = 1e-6
# No objective is this long, so with this limit only the constraint matters.
_NO_LIMIT = 1e4
# This number of bisections moves a point that meets the constraint back to near the constraint's boundary.
_BISECTIONS = 12


def solve(
    problem: Problem,
    nulls: Array,
    budget: Budget,
    hints: Array | None = None,
    stop_below: float = -np.inf,
    seed: int = 0,
    fit_from: Array | None = None,
    replication: Array | None = None,
) -> Solution:
    """Return the lowest minima of the excess that the budget finds under each null.

    `hints` (nulls x any x p) are further starts, and need not satisfy the null. A null's search ends as soon as it has
    an excess below `stop_below`. Another `seed` gives other draws. `fit_from` replaces the pool's points as the
    beginnings of the least-squares fits.
    """
    slices = problem.slices(nulls, replication)
    if has_steps(problem):
        return solve_steps(problem, slices, budget, hints, stop_below)
    landscape = problem.landscape(slices)
    limits = problem.limits
    pool = problem.pool.for_replications(slices.replication)
    known = pool[:, : budget.pool_points + len(problem.source.space.starts) if budget.pool_points else 0]
    starts = slices.locate(known if hints is None else np.concatenate([hints, known], axis=1))
    fit_from = pool[:, : budget.fits] if fit_from is None else fit_from

    is_open = np.ones(len(nulls), dtype=bool)
    met_undefined = np.zeros(len(nulls), dtype=bool)
    if stop_below > -np.inf and starts.size and budget.starts(slices.dimension):
        is_open = screen(landscape, starts, limits).excess[:, 0] >= stop_below
    minima = Minima(starts[:, :0], np.empty((len(nulls), 0)))
    tried = starts[:, :0]
    for attempt in range(budget.rounds):
        fresh, undefined = _fresh_starts(problem, slices, is_open, budget, fit_from, attempt, seed + attempt)
        fresh = _unless_tried(landscape, fresh, tried)
        met_undefined = met_undefined | undefined
        tried = np.concatenate([tried, fresh], axis=1)
        starts = np.concatenate([starts, fresh], axis=1)
        if starts.shape[1] > budget.descents:
            starts = screen(landscape, starts, limits).distinct(landscape, budget.descents, 0.05).starts
        minima = minima | descend(landscape, starts, limits, budget.rough, stop_below)
        starts = starts[:, :0]
        # The scan of a line leaves nothing to chance, so it is not repeated.
        is_open &= (minima.excess[:, 0] >= stop_below) & starts_disagree(minima.excess) & (slices.dimension > 1)
        if not is_open.any():
            break
    if budget.finalists:
        finalists = minima.distinct(landscape, budget.finalists, within=_ROUGH_ERROR * limits.weight)
        minima = descend(landscape, finalists.starts, limits, budget.final, stop_below)
    return Solution(slices, minima, SearchDiagnostics(False, met_undefined, is_open & budget.is_thorough))


def _fresh_starts(
    problem: Problem, slices: Slices, is_open: Array, budget: Budget, fit_from: Array, attempt: int, seed: int
) -> tuple[Array, Array]:
    """Return starts for the open nulls, from a scan and from least-squares fits, and where the scan was undefined."""
    count = len(is_open)
    wanted = budget.starts(slices.dimension) * (1 + attempt)
    met_undefined = np.zeros(count, dtype=bool)
    if not (wanted and is_open.any()):
        return np.empty((count, 0, slices.dimension)), met_undefined
    part = slices if is_open.all() else slices.take(np.flatnonzero(is_open))
    found, met_undefined[is_open] = part.candidates(problem.landscape(part), problem.limits, wanted, budget.draws, seed)
    if slices.dimension > 1 and fit_from.size:
        # A sum of squares leads to a local minimum however narrow that is, whereas a statistic is flat until very near
        # it.
        fits = problem.pool.fits_under(part, fit_from[is_open], seed if budget.is_thorough else None)
        found = np.concatenate([found, part.locate(fits)], axis=1)
    starts = np.full((count, *found.shape[1:]), np.nan)
    starts[is_open] = found
    return starts, met_undefined


def _unless_tried(landscape: Landscape, starts: Array, tried: Array) -> Array:
    """Return the starts, with NaN for any that was used before.

    A repeated start would reach the same minimum, and would pass for an independent confirmation of it.
    """
    if not tried.size:
        return starts
    scale = landscape.scale(starts.reshape(-1, starts.shape[2])).reshape(starts.shape)[:, :, None]
    is_old = (np.abs(starts[:, :, None] - tried[:, None]) < _SAME_START * scale).all(axis=3).any(axis=2)
    return np.where(is_old[:, :, None], np.nan, starts)


def starts_disagree(excess: Array) -> Array:
    """For rows of ascending minima, return whether the least rejects while the others suggest that one was missed."""
    least = excess[:, 0]
    with np.errstate(invalid="ignore"):
        second, third, fifth, eighth = (excess[:, min(rank, excess.shape[1] - 1)] - least for rank in (1, 2, 4, 7))
        # In the first case, the least minimum was reached only once, and the minima differ by enough that one more
        # could accept.
        is_lone = (least > 0) & (second > _SAME_MINIMUM) & (fifth > least / 4)
        # In the second case, the null is far from acceptance and nearly every start ends somewhere else, so two can
        # agree by chance.
        same = _SAME_MINIMUM + ROUGH.relative * least
        is_crowded = (least > _ROUGH_ERROR) & (third > same) & (eighth > 2 * same) & np.isfinite(eighth)
        return np.asarray(np.isfinite(second) & (is_lone | is_crowded))


def solve_constrained(
    problem: Problem, nulls: Array, budget: Budget, hints: Array | None = None
) -> tuple[Solution, Array, Array]:
    """Minimise the objective's length subject to the constraint, by a penalty method.

    The result is the solution, and the squared lengths of the objective and of the constraint there. The objective's is
    infinite if no point meets the constraint. A budget that is not thorough stops at a light penalty, which is enough
    for a plot.
    """
    limits = replace(problem.limits, weight=LIGHT_PENALTY)
    penalised = replace(problem, limits=limits)
    landscape = problem.landscape(problem.slices(nulls))
    if budget.is_thorough:
        # The first search finds any feasible point. The second also finds the parts of the constraint's set where the
        # objective is large, which do not attract the first.
        found = solve(problem, nulls, budget, hints)
        found |= solve(penalised, nulls, budget, found.points, _ZERO - limits.objective)
        limits = replace(limits, weight=HEAVY_PENALTY)
        minima = descend_with_penalty(landscape, found.minima.starts, limits, 4, _ROUGH_ERROR)
        found = replace(found, minima=minima)
    else:
        found = solve(penalised, nulls, budget, hints)

    def squares(index: Array, variables: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            objective, constraint = landscape.squares(index, variables).T
        overshoot = (10 * budget.is_thorough + np.sqrt(objective)) / limits.weight
        return np.where(np.sqrt(constraint) > limits.constraint + overshoot, np.inf, objective), constraint

    best = found.minima.points[:, 0].copy()
    objective, constraint = squares(found.slices.everyone, best)
    if budget.is_thorough and (is_outside := objective == np.inf).any():
        # The penalty method may only have stalled. So the constraint counts as impossible to meet only if a descent on
        # the constraint alone fails too.
        starts = np.where(is_outside[:, None, None], best[:, None], np.nan)
        restored = descend(landscape, starts, Limits(_NO_LIMIT, limits.constraint), budget.final, 0.0)
        if (index := np.flatnonzero(restored.excess[:, 0] < 0)).size:
            inside = restored.points[index, 0]
            outside = best[index]
            for _ in range(_BISECTIONS):
                meets = np.isfinite(squares(index, middle := (inside + outside) / 2)[0])[:, None]
                inside = np.where(meets, middle, inside)
                outside = np.where(meets, outside, middle)
            best[index] = inside
            (objective[index], constraint[index]) = squares(index, inside)
            found = found.decided_by(best, found.excess)
    # Where no point had a defined objective, nothing shows that the constraint cannot be met.
    return found, np.where(np.isnan(found.excess), np.nan, objective), constraint


def seeds_of(problem: Problem) -> Array:
    """Return points that are likely to be feasible: local minima over all the parameters, and the pool's own."""
    pool = problem.pool.points[0]
    found = pool
    if not problem.source.jumps:
        budget = replace(problem.effort.test, fits=0, rounds=1, final=ROUGH)
        minima = solve(problem.testing([]), np.empty((1, 0)), budget).points[0]
        found = np.vstack([minima, pool])
    return np.asarray(found[np.isfinite(found).all(axis=1)])
