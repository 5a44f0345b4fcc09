"""The global search of the gaps between a set's pieces: where it looks, and which of its minima are worth following."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._numerics.descent import Stopping
from .._numerics.linalg import TINY
from .._numerics.lines import union
from .._numerics.search import Minima, descend
from .._summaries.reparametrization import Reparametrization
from .._types import Array, Interval
from .view import View

# Enough to tell which nulls' minima are lowest.
_PROFILE = Stopping(rounds=12, tolerance=1e-2, relative=0.03)
# A point that passes over fewer entries than this costs less than a descent's own arithmetic, so more are tried.
_CHEAP = 200


@dataclass(frozen=True)
class Valleys:
    """Starts in the view's variables, and the least merit under each null."""

    starts: Array
    least: Array
    met_undefined: bool
    is_defined: bool
    """Whether every null had a defined point."""


def places_across(axis: Reparametrization, gaps: Array, total: float, attempt: int) -> Array:
    """About so many places, spread over the gaps, and others at each attempt. A short gap gets more than its share."""
    first = np.zeros(gaps.size, dtype=int)
    cube = axis.locate(first, axis.values(first, gaps.reshape(-1, 1))).reshape(-1, 2)
    shares = np.sqrt(np.diff(cube)[:, 0] + TINY)
    counts, shift = np.ceil(total * shares / shares.sum()).astype(int), (0.5 + 0.618 * attempt) % 1
    across = [low + (high - low) * (np.arange(n) + shift) / n for (low, high), n in zip(cube, counts, strict=True)]
    return axis.from_cube(np.concatenate(across)[:, None])[:, 0]


def find_valleys(view: View, across: Array, beside: Array, witnesses: Array, pool: Array, attempt: int) -> Valleys:
    """The most promising minima under the nulls `across` the gaps, and under those `beside` some `witnesses`.

    The null is held still. Free to move, a descent would slide to the gap's edge, past any shallow piece.
    """
    rule, dimension = view.rule, view.dimension
    # Just outside a piece is where another valley is the most likely to go on further, so it gets several turns.
    turns = 1 if dimension == 1 else 2 + dimension
    places = np.r_[across, np.repeat(beside, turns)]
    slices = view.slices(places)
    landscape = rule.landscape(slices)
    wanted = 2 if dimension == 1 or rule.source.entries_by_point < _CHEAP else 1
    starts, undefined = slices.candidates(landscape, rule.goal, wanted, attempt)
    is_defined = bool(np.isfinite(starts[:, 0]).all())
    if dimension > 1 and len(pool):
        # Good points of other nulls are brought to these by least squares, which follows a valley however thin.
        fits = rule.pool.fits_under(slices, pool[(np.arange(len(places)) + attempt) % len(pool), None])
        starts = np.concatenate([starts, slices.locate(fits)], axis=1)
    if len(beside):
        # The witness itself, and then points near it: rival valleys often differ in one or two parameters only.
        near = slices.locate(
            np.vstack([np.full((len(across), witnesses.shape[1]), np.nan), np.repeat(witnesses, turns, axis=0)])[
                :, None
            ]
        )
        rng, shape = np.random.default_rng(attempt), (len(places), 2 if dimension > 1 else 1, dimension)
        moves = rng.standard_normal(shape) * rng.choice([0, 0.05, 0.3], shape) * landscape.scale(near[:, 0])[:, None]
        moves[len(across) :: turns, 0] = 0
        starts = np.concatenate([starts, np.clip(near + moves, landscape.low, landscape.high)], axis=1)
    # On a line, the scan has all but found the minimum already.
    found = descend(
        landscape, starts, rule.goal, _PROFILE if dimension > 1 else replace(_PROFILE, rounds=2), -view.feasible
    )
    return Valleys(_worth_following(view, places, found), found.merit[:, 0], bool(undefined.any()), is_defined)


def _worth_following(view: View, places: Array, found: Minima) -> Array:
    """The accepted minima, those at dips of the profile, and the lowest of the rest."""
    every = np.concatenate([np.broadcast_to(places[:, None, None], (*found.merit.shape, 1)), found.points], axis=2)
    distinct, which = np.unique(places, return_inverse=True)
    profile = np.full(len(distinct) + 2, np.inf)
    np.minimum.at(profile, which + 1, found.merit[:, 0])
    dips = found.merit[:, 0] <= np.minimum.reduce([profile[which], profile[which + 1], profile[which + 2]])
    accepted = found.merit < -view.feasible
    rejected = np.where(accepted, np.inf, found.merit)
    at_dips = Minima.sorted(every[None, dips, 0], rejected[None, dips, 0]).distinct(view.landscape, 12)
    lowest = Minima.sorted(every.reshape(1, -1, every.shape[2]), rejected.reshape(1, -1)).distinct(
        view.landscape, 10, 0.01
    )
    chosen = np.vstack([every[accepted], (at_dips | lowest).distinct(view.landscape, 20).starts[0]])
    return chosen[np.isfinite(chosen).all(axis=1)]


def without_cracks(pieces: list[Interval], share: float) -> list[Interval]:
    """The pieces, joined across the gaps that are narrower than a share of either neighbour."""
    cracks = [
        (left[1], right[0])
        for left, right in pairwise(pieces)
        if right[0] - left[1] < share * max(left[1] - left[0], right[1] - right[0])
    ]
    return union([*pieces, *cracks])
