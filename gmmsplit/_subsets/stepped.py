"""Projection where the statistic is a step function of the parameters, so that no descent can find its minimum."""

from dataclasses import replace

import numpy as np

from .._numerics.descent import Landscape
from .._numerics.evolution import evolve
from .._numerics.lines import Reading, sample_steps
from .._numerics.search import EXACT, Minima, descend
from .._numerics.steps import Goal
from .._search.pool import SteppedPool
from .._search.slices import Slices
from .._search.solution import Solution
from .._types import Array
from .projected import ProjectedRule

# In merit. A population within the first of its best has found its step, and one above the second will not accept.
_CONVERGED, _HOPELESS = 1e-4, 0.5


class SteppedProjection(ProjectedRule):
    pool: SteppedPool

    def minimize(
        self,
        slices: Slices,
        hints: Array | None,
        thorough: bool,
        enough: float = -np.inf,
        *others: object,
        **more: object,
    ) -> Solution:
        jumps = [self.source.space.names[j] in self.source.jumps for j in self.restriction.free]
        if not any(jumps) and self.restriction.function is None:
            return super().minimize(slices, hints, thorough, enough)
        landscape, known = slices.landscape(self.residuals), self.pool.cloud_under(slices)
        known = slices.locate(known if hints is None else np.concatenate([hints, known], axis=1))
        known = np.where(np.isfinite(known), known, known[:, -1:])
        if slices.dimension == 1:
            minima = self._along_lines(slices, landscape, known[:, :4], enough)
        else:
            minima = self._by_evolution(slices, landscape, known, thorough, enough)
        if not all(jumps):  # a descent adds digits in the parameters that are smooth
            minima |= descend(landscape, minima.starts[:, :1], self.goal, EXACT, enough)
        return Solution(minima)

    def sketch(self, slices: Slices, hints: Array | None, goal: Goal) -> Solution:
        return self.minimize(slices, hints, False)

    def _along_lines(self, slices: Slices, landscape: Landscape, known: Array, enough: float) -> Minima:
        """Every step that could be the lowest is visited, down to a width of about 1e-7 of the range."""

        def read(line: Array, position: Array) -> Reading:
            (score,) = slices.evaluate(self.residuals, line, slices.reparam.from_cube(position[:, None]))
            return np.linalg.norm(score, axis=1) - self.goal.radius, score

        hinted = slices.reparam.locate(slices.everyone, known.reshape(-1, 1)).reshape(len(known), -1)
        nodes = np.hstack([np.tile(np.linspace(0, 1, 33), (len(known), 1)), hinted])
        samples = sample_steps(read, np.repeat(slices.everyone, nodes.shape[1]), nodes.ravel(), enough)
        merit = np.nan_to_num(samples.value, nan=np.inf)
        best = np.lexsort((merit, samples.line))[np.searchsorted(samples.line, slices.everyone)]
        return Minima(slices.reparam.from_cube(samples.position[best, None])[:, None], merit[best, None])

    def _by_evolution(
        self, slices: Slices, landscape: Landscape, known: Array, thorough: bool, enough: float
    ) -> Minima:
        def merit(problem: Array, variables: Array) -> Array:
            with np.errstate(all="ignore"):
                return self.goal.merit(landscape.squares(problem, variables))

        def is_done(merits: Array) -> Array:
            least, spread = merits[:, 0], merits[:, merits.shape[1] // 2] - merits[:, 0]
            hopeless = (least - 4 * spread > _HOPELESS) & (enough > -np.inf or not thorough)
            return np.asarray((least < enough) | (spread < _CONVERGED) | hopeless)

        size, generations = 10 + 6 * slices.dimension, (30 + 8 * slices.dimension) * (1 + thorough)
        runs = []
        for seed in range(4 if thorough else 1):
            # Each run has other points of the cloud. The last has fresh draws alone, for a valley far from it.
            near = np.roll(known, -seed * size // 2, axis=1)[:, : size * (1 + thorough) * (seed < 3)]
            population = np.concatenate([near, slices.draws(4 if near.size else 3 * size, seed)], axis=1)
            with np.errstate(invalid="ignore"):
                found = evolve(merit, population, (landscape.low, landscape.high), generations, seed, is_done)
            runs.append(replace(found, points=found.points[:, :1], merit=found.merit[:, :1]))
        return Minima.sorted(np.hstack([run.points for run in runs]), np.hstack([run.merit for run in runs]))

    def verdict(self, nulls: Array, replication: Array) -> Array:
        slices = self.slices(nulls, replication)
        margin = self.minimize(slices, None, False, 0.0).minima.merit[:, 0]
        if slices.dimension > 1 and (index := np.flatnonzero(margin > 0)).size:
            margin[index] = self.minimize(slices.take(index), None, True, 0.0).minima.merit[:, 0]
        return np.where(np.isfinite(margin), margin, np.nan)

    def seeds(self) -> Array:
        return np.asarray(self.pool.points[0])
