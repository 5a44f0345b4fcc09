"""Newton's method for the indices, at a batch of points."""

import numpy as np

from .._types import Array
from .own_moments import Linearized, OwnMoments

# The iteration stops when a step moves the residuals by less than this share of their size. The error that is left is
# about the square of this.
_SOLVED = 1e-6
# A line search gives up after shortening its step this number of times.
_MOST_CUTS = 60
# The next three constants are line-search limits on the objective's slope after a step, divided by its slope before. At
# or below this ratio the step has overshot, and is shortened.
_OVERSHOT = -0.5
# Above this ratio the step has made slow progress, as it does far up an exponential, and a longer one is tried.
_SLOW = 0.3
# At or above this ratio the step has led away from the solution, and is shortened.
_ASTRAY = 1.001
# A step is lengthened to at most this multiple of the Newton step.
_LONGEST_STEP = 4


def solve_indices(moments: OwnMoments, points: Array, starts: Array, rounds: int) -> Array:
    """Return the indices that set their own moments to zero, or NaN where `rounds` iterations do not find them."""
    solved = np.full(starts.shape, np.nan)
    todo = np.arange(len(points))
    indices = starts
    weights = moments.weights[moments.own]
    residuals, slopes = moments.evaluate(points, indices)
    for _ in range(rounds):
        linearized = Linearized(moments, slopes)
        own = residuals[:, moments.own]
        steps = -linearized.solve((weights * own)[:, None])[:, 0]
        change = np.einsum("njit,njt->nit", slopes[:, :, moments.own], steps)
        squares, moved = (np.einsum("nit,nit,it->ni", each, each, weights) for each in (own, change))
        is_solved = (moved <= _SOLVED**2 * squares).all(axis=1) & np.isfinite(squares).all(axis=1)
        solved[todo[is_solved]] = (indices + steps)[is_solved]
        if not (going := ~is_solved & np.isfinite(moved).all(axis=1)).any():
            break
        # Each index counts in the units of its own residual.
        pull = steps * weights * (np.einsum("niit->ni", linearized.weights) / squares)[:, :, None]
        todo, indices, steps, pull = (each[going] for each in (todo, indices, steps, pull))
        pull /= np.einsum("nit,nit->n", pull, own[going])[:, None, None]
        lengths, residuals, slopes = _line_search(moments, points[todo], indices, steps, pull)
        indices = indices + lengths[:, None, None] * steps
        if not (going := lengths > 0).all():
            todo, indices, residuals, slopes = (each[going] for each in (todo, indices, residuals, slopes))
        if not todo.size:
            break
    return solved


def _line_search(
    moments: OwnMoments, points: Array, indices: Array, steps: Array, pull: Array
) -> tuple[Array, Array, Array]:
    """Return the multiple of each step to take, or 0 if none will do, and the residuals and slopes there.

    Where residuals are monotone in the index, the own moments are the gradient of a convex objective. The residuals'
    product with `pull` is that objective's derivative along the step. It is scaled to be 1 at the start, and it is 0 at
    the best length.
    """

    def evaluate(which: Array | slice, lengths: Array) -> tuple[Array, Array, Array]:
        residuals, slopes = moments.evaluate(points[which], indices[which] + lengths[:, None, None] * steps[which])
        left = np.einsum("nit,nit->n", pull[which], residuals[:, moments.own])
        return residuals, slopes, np.where(np.isfinite(slopes.sum(axis=(1, 2, 3))), left, np.nan)

    lengths = np.ones(len(points))
    residuals, slopes, left = evaluate(slice(None), lengths)
    for longer in (2, _LONGEST_STEP):
        if (which := np.flatnonzero((lengths == longer / 2) & (left > _SLOW ** (longer / 2)) & (left < _ASTRAY))).size:
            further = evaluate(which, np.full(len(which), longer))
            better = (further[2] >= 0) & (further[2] <= left[which])
            which = which[better]
            lengths[which] = longer
            (residuals[which], slopes[which], left[which]) = (each[better] for each in further)
    for _ in range(_MOST_CUTS):
        if not (which := np.flatnonzero(~((left > _OVERSHOT) & (left < _ASTRAY)))).size:
            break
        lengths[which] *= np.fmax(np.where(left[which] < 0, 1 / (1 - left[which]), 0), 0.1)
        residuals[which], slopes[which], left[which] = evaluate(which, lengths[which])
    return np.where((left > _OVERSHOT) & (left < _ASTRAY), lengths, 0), residuals, slopes
