"""What the rules share that accept a null if some value of the nuisance parameters passes: the global search."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._methods.base import JointTest
from .._numerics.descent import Landscape, Stopping
from .._numerics.search import EXACT, ROUGH, descend, screen
from .._numerics.steps import Goal, Quadratics
from .._search.pool import Pool, pool_of
from .._search.restriction import Restriction
from .._search.slices import Slices
from .._search.solution import SearchDiagnostics, Solution
from .._summaries.source import Batch
from .._types import Array
from .rule import Judgement, Rule

# Inversion needs only the sign of a margin this far below zero, so the search stops there.
CLEARLY_ACCEPTED = -0.75
# What is left of a margin's error when a descent has converged, with finite differences for its derivatives.
_NOISE = 3e-8
# Rough descents that end this close in merit have probably found the same minimum.
_SAME_MINIMUM = 0.03
# A rough descent can stop this far above its own minimum, so it may still win.
_MAY_STILL_WIN = 1.0
_MOST_ROUNDS = 3
# As a share of their scale.
_SAME_START = 1e-4
# A residual this short has a p-value that is drawn as one.
_FLAT_TOP = 0.01
SKETCH = replace(ROUGH, rounds=12, tolerance=5e-3)


class SearchRule(Rule):
    """The margin is the least merit of `residuals` under `goal`, over the restriction's free parameters."""

    searches = True
    noise = _NOISE
    goal: Goal
    exact: Callable[[Array, Array], Quadratics] | None = None
    """Models of the residuals' squared lengths at points, if those have exact derivatives."""

    def __init__(self, test: JointTest, restriction: Restriction, split: int) -> None:
        self.test, self.restriction, self.split, self.source = test, restriction, split, test.source
        self.noise, self.is_stepped = max(self.noise, test.source.noise), bool(test.source.jumps)

    @property
    def accepts_only_good_fits(self) -> bool:
        """A score can also vanish by coincidence, far from any fit."""
        return self.test.tests_the_model

    @abstractmethod
    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]: ...

    def map(
        self, function: Callable[[Batch], tuple[Array, ...]], points: Array, replication: Array
    ) -> tuple[Array, ...]:
        return self.source.map(function, points, replication, self.split)

    @cached_property
    def pool(self) -> Pool:
        return pool_of(self.source)

    def slices(self, nulls: Array, replication: Array) -> Slices:
        return self.pool.slices(self.restriction, nulls, replication)

    def landscape(self, slices: Slices) -> Landscape:
        return slices.landscape(self.residuals, self.exact)

    def minimize(
        self,
        slices: Slices,
        hints: Array | None,
        thorough: bool,
        enough: float = -np.inf,
        goal: Goal | None = None,
        finalists: int | None = None,
        finish: Stopping = EXACT,
    ) -> Solution:
        """From the `hints` (nulls x any x p), the pool, fits under each null, and a scan of its slice.

        A thorough search starts from every point of the pool, so its minimum is above none of them. It goes on
        while its best minimum has been reached only once, since others as hard to find may then be lower.
        """
        goal, landscape, count = goal or self.goal, self.landscape(slices), len(slices.nulls)
        pool = self.pool.for_replications(slices.replication)
        known = pool if thorough else pool[:, : 1 + len(self.source.space.starts)]
        known = known if hints is None else np.concatenate([hints, known], axis=1)
        rough = descend(landscape, slices.locate(known), goal, ROUGH, enough)
        met_undefined, in_doubt = np.zeros(count, dtype=bool), rough.merit[:, 0] >= enough
        tried = np.empty((count, 0, slices.dimension))
        for attempt in range(_MOST_ROUNDS if thorough else 1):
            if not (index := np.flatnonzero(in_doubt)).size:
                break
            part, wanted = (
                slices.take(index),
                (4 + 4 * slices.dimension) * (1 + attempt) if thorough else 1 + slices.dimension,
            )
            starts, undefined = part.candidates(self.landscape(part), goal, wanted, attempt)
            if slices.dimension > 1:
                fits = self.pool.fits_under(part, pool[index, : 6 if thorough else 1], attempt if thorough else None)
                starts = np.concatenate([starts, part.locate(fits)], axis=1)
            fresh = np.full((count, *starts.shape[1:]), np.nan)
            fresh[index] = starts
            # A start that an earlier round has used would pass for a second discovery of its minimum.
            scale = landscape.scale(fresh.reshape(-1, slices.dimension)).reshape(fresh.shape)[:, :, None]
            fresh[(np.abs(fresh[:, :, None] - tried[:, None]) < _SAME_START * scale).all(axis=3).any(axis=2)] = np.nan
            tried = np.concatenate([tried, fresh], axis=1)
            rough = rough | descend(landscape, fresh, goal, ROUGH, enough)
            met_undefined[index] |= undefined
            # The scan of a line leaves nothing to chance.
            in_doubt &= (rough.merit[:, 0] >= enough) & starts_disagree(rough.merit) & (slices.dimension > 1)
        best = rough.distinct(landscape, finalists or (8 if thorough else 2), within=_MAY_STILL_WIN * goal.weight)
        diagnostics = SearchDiagnostics(met_undefined=met_undefined, in_doubt=in_doubt & thorough)
        return Solution(descend(landscape, best.starts, goal, finish, enough), diagnostics)

    def search(self, slices: Slices, hints: Array | None, thorough: bool) -> Solution:
        """For a test, or with less care, for a plot."""
        return self.minimize(slices, hints, True) if thorough else self.sketch(slices, hints, self.goal)

    def sketch(self, slices: Slices, hints: Array | None, goal: Goal) -> Solution:
        """Minima that are good enough to draw. Neighbouring nulls, in order, pass their solutions on to each other."""
        landscape, pool, enough = (
            self.landscape(slices),
            self.pool.for_replications(slices.replication),
            _FLAT_TOP - goal.radius,
        )
        starts = [slices.locate(pool[:, :1] if hints is None else np.concatenate([hints, pool[:, :1]], axis=1))]
        starts.append(slices.candidates(landscape, goal, 2 if slices.dimension == 1 else 1)[0])
        if slices.dimension > 1:
            starts.append(slices.locate(self.pool.fits_under(slices, pool[:, :1])))
        # Only the best of them is followed; where it leads astray, a neighbour's solution mends that.
        every = np.concatenate(starts, axis=1)
        minima = screen(landscape, np.where(np.isfinite(every), every, landscape.low), goal).distinct(
            landscape, 2, 0.05
        )
        minima = descend(landscape, minima.starts, goal, SKETCH, enough)
        for _ in range(_MOST_ROUNDS):
            points = slices.all_points(minima.starts[:, :1])
            passed = slices.locate(np.concatenate([np.roll(points, 1, axis=0), np.roll(points, -1, axis=0)], axis=1))
            merit = minima.merit[:, :1]
            better = (np.hstack([np.roll(merit, 1), np.roll(merit, -1)]) < merit - 2 * _SAME_MINIMUM) & (merit > enough)
            found = descend(landscape, np.where(better[:, :, None], passed, np.nan), goal, SKETCH, enough)
            minima |= found
            if not (found.merit[:, :1] < merit - 2 * _SAME_MINIMUM).any():
                break
        return Solution(minima)

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        slices = self.slices(nulls, replication)
        found = self.minimize(slices, hints, thorough, CLEARLY_ACCEPTED)
        least, best = found.minima.merit[:, 0], found.minima.points[:, 0]
        margin = np.where(np.isfinite(least), np.maximum(least, CLEARLY_ACCEPTED), np.nan)
        solution = slices.all_points(found.minima.starts[:, :1])[:, 0]
        return Judgement(margin, (), solution, slices.diagnostics(found, best))

    def verdict(self, nulls: Array, replication: Array) -> Array:
        """A quick search settles most nulls; as in a test, only a thorough one may reject."""
        slices = self.slices(nulls, replication)
        best = slices.locate(self.pool.for_replications(replication)[:, :1])
        margin = descend(self.landscape(slices), best, self.goal, ROUGH, 0.0).merit[:, 0]
        if (index := np.flatnonzero(margin > 0)).size:
            margin[index] = self.minimize(slices.take(index), None, True, 0.0).minima.merit[:, 0]
        return np.where(np.isfinite(margin), margin, np.nan)

    def seeds(self) -> Array | None:
        """Local minima of the merit over all the parameters, from the pool."""
        everything = replace(self.restriction, tested=[], nuisance=self.test.in_order, function=None)
        slices = self.pool.slices(everything, np.empty((1, 0)), np.zeros(1, dtype=int))
        landscape = self.landscape(slices)
        starts = np.concatenate(
            [slices.locate(self.pool.points), slices.candidates(landscape, self.goal, 12)[0]], axis=1
        )
        found = slices.all_points(descend(landscape, starts, self.goal, ROUGH).distinct(landscape, 8).starts)[0]
        found = np.vstack([found, self.pool.points[0]])
        return found[np.isfinite(found).all(axis=1)]


def starts_disagree(merit: Array) -> Array:
    """For rows of ascending minima: whether the least rejects, and the others suggest that a lower one was missed."""
    least = merit[:, 0]
    with np.errstate(invalid="ignore"):
        second, third, fifth, eighth = (merit[:, min(rank, merit.shape[1] - 1)] - least for rank in (1, 2, 4, 7))
        # It was reached once only, and the others differ by enough that one more could accept.
        lone = (least > 0) & (second > _SAME_MINIMUM) & (fifth > least / 4)
        # Far from acceptance, every start ends somewhere else. In such a crowd two can agree by chance.
        same = _SAME_MINIMUM + ROUGH.relative * least
        crowded = (least > _MAY_STILL_WIN) & (third > same) & (eighth > 2 * same) & np.isfinite(eighth)
        return np.asarray(np.isfinite(second) & (lone | crowded))
