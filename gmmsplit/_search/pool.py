"""The *pool* of one model: its estimates by several criteria, which are the starting points of every search.

The criteria are least squares of the residuals, one-step and two-step GMM, and the continuously updated S. The
estimates are found the same way whatever is asked first, so no result depends on the order of calls.

If the moments jump, the pool also keeps a *cloud*: a sample of points that fit nearly as well as the best one, whose
spread stands in for the derivatives. A source's `guide` tells the pool what is known of the residuals, such as which
parameters enter linearly.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._moments.residuals import for_replications, or_first
from .._numerics.evolution import evolve
from .._numerics.linalg import TINY, symmetric_power
from .._numerics.search import EXACT, ROUGH, Minima, descend
from .._numerics.steps import Limits, Quadratics
from .._sources.pilot import PilotEstimate
from .._sources.reparametrization import BoxReparametrization, Reparametrization
from .._sources.source import WHOLE, Source
from .._types import Array
from .effort import FEW_CALLS, MANY_CALLS, Effort, effort_for
from .least_squares import SumOfSquares, draws
from .restriction import Restriction
from .slices import Slices

# A scan passes over at most about this many residuals and derivatives, which takes a tenth of a second.
_SCAN_ENTRIES = 20_000_000
# A population has converged when its median root of S is within this distance of its least. The distance is reduced
# where S is large.
_CONVERGED = 0.05
# The cloud holds points whose root of S is at most this far above the minimum, which is about where a confidence set
# ends.
_CLOUD = 2.0
# A fit is far from the best one if some parameter differs by more than this share of the width of its bounds.
_APART = 0.1
# Such a fit is a rival to the best one if its root of S is larger by less than this, so that a test may accept it.
_RIVAL = 3.0
# A cloud that lies on a single step may have no spread, so its scale is at least this share of the bounds' width.
_LEAST_SCALE = 1e-9


def pool_of(source: Source) -> "Pool":
    """Return the source's pool, which is built on first use and then kept in its store."""
    return source.store.get(Pool, lambda: _new_pool(source))


def first_step_of(source: Source) -> Array:
    """Return the one-step estimate in the first replication, as a batch of one point."""
    whole, kept = source.unconcentrated or (source, slice(None))
    return np.asarray(pool_of(whole).one_step[:1, 0, kept])


def _new_pool(source: Source) -> "Pool":
    if source.jumps:
        return SteppedPool(source) if (smooth := source.smoothed()) is None else GuidedPool(source, smooth)
    return ConcentratedPool(source) if source.unconcentrated else Pool(source)


class Pool:
    """The starting points of a model with smooth moments.

    Each set of points is computed on first use, and has the shape replications x any x p, with the best first.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._everyone = np.arange(source.replications)
        self._all = list(range(len(source.space)))
        self._effort = effort_for(source)

    @cached_property
    def effort(self) -> Effort:
        """The effort for the searches under a null, which is raised if S has a rival to its least minimum."""
        return MANY_CALLS if self._effort is FEW_CALLS and self.has_rival_fits else self._effort

    @cached_property
    def has_rival_fits(self) -> bool:
        """Whether points far apart fit nearly equally well, so that a search may settle in the wrong local minimum."""
        if self.source.jumps or not self.source.space.bounded:
            return False
        fits = np.concatenate([self.cue[0], self.one_step[0], self.residual_fits[0]])
        if not len(fits := fits[np.isfinite(fits).all(axis=1)]):
            return True
        roots = self._root_of_s(None, fits)
        space = self.source.space
        is_apart = (np.abs(fits - fits[roots.argmin()]) > _APART * (space.high - space.low)).any(axis=1)
        return bool((is_apart & (roots < roots.min() + _RIVAL)).any())

    def _root_of_s(self, replication: Array | None, points: Array) -> Array:
        (mean,) = self.source.map(lambda batch: (batch.stats(WHOLE).standardized_mean,), points, replication)
        return Limits().excess(np.sum(mean**2, axis=1))

    def _scan_size(self, free: list[int]) -> tuple[int, int]:
        """Return how many draws to screen, and from how many of them to descend."""
        guide = self.source.guide
        effort = self._effort
        if not (nonlinear := len(set(free) - {*guide.linear_parameters, *guide.settled_parameters})):
            return 1, 1
        affordable = max(_SCAN_ENTRIES // (guide.entries * (1 + len(self._all))), 24)
        return min(effort.pool_draws(nonlinear), affordable), effort.pool_descents(nonlinear)

    def _each(self, points: Array) -> Array:
        """Return a copy of the points for each replication."""
        return np.tile(points, (len(self._everyone), 1, 1))

    @cached_property
    def _given(self) -> Array:
        """The user's starting points. Any parameter that they leave out is at a value that is unlikely to overflow."""
        starts = self.source.space.starts
        return self._each(np.where(np.isnan(starts), self.source.guide.safe_point, starts))

    @cached_property
    def _residuals(self) -> SumOfSquares | None:
        """The sum of the squared residuals themselves. It uses every row, so it has fewer false minima than GMM."""
        source = self.source
        if not (source.guide.entries > 1 and source.space.bounded) or source.guide.settled_parameters:
            return None
        return SumOfSquares(source, source.guide.residual_models, source.guide.residuals)

    def _scan(self, objective: SumOfSquares, origins: Array, replication: Array, free: list[int], seed: int) -> Minima:
        """Fit the `free` parameters from the `origins` (problems x any x p), and from draws all over their box."""
        count, wanted = self._scan_size(free)
        starts = np.repeat(origins[:, :1], count if self.source.space.bounded else 0, axis=1)
        if starts.size:
            # Where calls count, the scans of the whole box share their draws, which are then remembered.
            seed = 0 if self._effort.counts_calls and free == self._all else seed
            starts[:, :, free] = draws(self.source, count, seed)[:, free]
        return objective.fit(np.concatenate([origins, starts], axis=1), replication, free, wanted)

    def _fits_without_covariance(self) -> tuple[Array, Minima, Array]:
        """Return the least-squares fits of the residuals, the one-step estimates, and those estimates' weights."""
        source = self.source
        everyone = self._everyone
        fits = np.concatenate([self._each(source.guide.safe_point[None]), self._given], axis=1)
        size = np.ones(len(everyone))
        if self._residuals is not None:
            found = self._scan(self._residuals, fits, everyone, self._all, 0)
            # The user's points get a descent however poor they look.
            if self._given.size:
                found = found | self._residuals.fit(self._given, everyone, self._all, self._given.shape[1])
            fits = found.starts
            size = found.excess[:, 0] / np.sqrt(source.guide.entries)
        # The searches' tolerances suit a statistic, so the objective is given about that scale.
        size = np.where(np.isfinite(size) & (size > TINY**0.25), size, 1.0)
        equal = np.eye(source.moments) / size[:, None, None]
        objective = SumOfSquares.of_moments(source, equal)
        origins = np.concatenate([self._each(source.guide.safe_point[None]), self._given, fits], axis=1)
        return fits, self._scan(objective, origins, everyone, self._all, 1), equal

    @property
    def _first_steps(self) -> tuple[Array, Minima, Array]:
        """The fits that need no covariance. They are kept with the guide, so that sources with one guide share them."""
        return self.source.guide.store.get(Pool, self._fits_without_covariance)

    @property
    def residual_fits(self) -> Array:
        """The least-squares fits of the residuals, or only the starting points if that criterion does not apply."""
        return self._first_steps[0]

    @property
    def one_step(self) -> Array:
        """GMM estimates with equal weights, which on orthonormal instruments are those of 2SLS. A failed one is NaN."""
        return self._first_steps[1].starts

    def one_step_holding(self, held: dict[int, float]) -> Array:
        """Return the one-step estimate of the other parameters, with those at these positions held at these values."""
        source = self.source
        free = self.source.space.others(list(held))
        origins = np.concatenate([self._each(source.guide.safe_point[None]), self._given, self.one_step], axis=1)
        origins[:, :, list(held)] = list(held.values())
        objective = SumOfSquares.of_moments(source, self.equal_weights)
        found = self._scan(objective, origins, self._everyone, free, 1)
        return np.asarray(objective.fit(found.starts, self._everyone, free, 6, EXACT).starts[:, 0])

    @property
    def equal_weights(self) -> Array:
        """The whitener of one-step GMM in each replication, which is a multiple of the identity."""
        return self._first_steps[2]

    @cached_property
    def pilot(self) -> PilotEstimate:
        """The pilot estimate next to the best fit of the residuals. Only a model with bounds has one."""
        best = self.residual_fits[0, 0]
        return self.source.guide.pilot_from(best) if np.isfinite(best).all() else self.source.guide.pilot

    @cached_property
    def efficient(self) -> SumOfSquares:
        """The objective of two-step GMM, or that of one-step GMM where the covariance is singular."""
        identity = np.eye(self.source.moments)[None]
        at = np.where(np.isfinite(self.one_step[:, 0]), self.one_step[:, 0], self.source.guide.safe_point)
        (whitener,) = self.source.map(lambda batch: (batch.stats(WHOLE).whiten(identity),), at, self._everyone)
        usable = np.isfinite(whitener).all(axis=(1, 2), keepdims=True)
        return SumOfSquares.of_moments(self.source, np.where(usable, whitener, self.equal_weights))

    @cached_property
    def two_step(self) -> Array:
        """The local minima of the two-step GMM objective."""
        origins = np.concatenate(
            [self._each(self.source.guide.safe_point[None]), self.one_step, self.residual_fits], axis=1
        )
        return self._scan(self.efficient, origins, self._everyone, self._all, 2).starts

    def slices(self, restriction: Restriction, nulls: Array, replication: Array | None = None) -> Slices:
        """Return the points that satisfy each of the nulls, in the variables that the optimiser moves."""
        pilot = self.pilot if self.source.space.bounded else None
        return Slices(self.source, restriction, nulls, or_first(replication, len(nulls)), pilot)

    def axis(self, tested: list[int], far: float) -> Reparametrization:
        """Return a map from the unit cube to the whole range of some parameters, whatever the others are."""
        space = self.source.space
        geometry = self.source.guide.geometry
        if space.bounded:
            return BoxReparametrization(space.low[tested], space.high[tested], self.pilot.select(tested))
        assert geometry is not None
        directions = np.eye(len(tested))[None][:, :, np.argsort(np.argsort(tested))]
        angles = geometry.without(space.others(tested)).reparametrize(np.zeros((1, len(tested))), directions, far)
        return replace(angles, reach=np.inf)

    @cached_property
    def cue(self) -> Array:
        """The local minima of S, which are the continuously updated estimates."""
        source = self.source
        slices = self.slices(Restriction([], self._all), np.empty((len(self._everyone), 0)), self._everyone)
        landscape = slices.landscape(
            lambda *where: source.map(lambda batch: (batch.stats(WHOLE).standardized_mean[:, :, 0],), *where),
            lambda *where: Quadratics(*source.map(lambda batch: tuple(batch.stats(WHOLE).criterion()), *where)),
        )
        informed = np.concatenate(
            [self._given, self.two_step[:, :6], self.one_step[:, :6], self.residual_fits[:, :6]], axis=1
        )
        effort = self._effort
        starts = slices.locate(informed)
        if not source.guide.settled_parameters:
            starts = np.concatenate(
                [
                    starts,
                    slices.candidates(landscape, Limits(), effort.cue_starts(len(self._all)), effort.test.draws)[0],
                ],
                axis=1,
            )
        found = descend(landscape, starts, Limits(), ROUGH).distinct(landscape, 6, 0.02)
        return slices.all_points(descend(landscape, found.starts, Limits(), EXACT).distinct(landscape, 6).starts)

    @cached_property
    def points(self) -> Array:
        """The user's points, and the best of each kind of fit. Some may be NaN."""
        return np.concatenate(
            [self._given, self.cue, self.two_step[:, :2], self.one_step[:, :1], self.residual_fits[:, :3]], axis=1
        )

    def fits_under(self, slices: Slices, starts: Array, scan_seed: int | None = None) -> Array:
        """Fit what each null leaves free, from the `starts` (nulls x any x p) and, given a seed, from a scan too."""
        restriction = slices.restriction
        replication = slices.replication
        if restriction.function is not None:
            return starts[:, :0]
        starts = np.where(np.isfinite(starts), starts, self.source.guide.safe_point)
        starts[:, :, restriction.tested] = slices.nulls[:, None]
        fits = [self.efficient.fit(starts, replication, restriction.free, starts.shape[1]).starts]
        if scan_seed is not None and self.source.space.bounded:
            objectives = [self.efficient] if self._residuals is None else [self._residuals, self.efficient]
            for seed, objective in enumerate(objectives, 3 + 2 * scan_seed):
                starts = self._scan(
                    objective, np.concatenate([starts[:, :1], fits[-1]], axis=1), replication, restriction.free, seed
                ).starts
                fits.append(starts[:, :8])
                starts = np.where(np.isfinite(starts), starts, starts[:, :1])
        return np.concatenate(fits, axis=1)

    def for_replications(self, replication: Array) -> Array:
        """Return the pool's `points` for each of these replications."""
        return np.broadcast_to(for_replications(self.points, replication), (len(replication), *self.points.shape[1:]))


class ConcentratedPool(Pool):
    """The pool for a model whose strong parameters have been concentrated out.

    Concentrated moments have no fixed basis to weight, so the fits are taken from the whole model.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        assert source.unconcentrated is not None
        self._whole = pool_of(source.unconcentrated[0])
        self._kept = source.unconcentrated[1]

    @cached_property
    def pilot(self) -> PilotEstimate:
        return self._whole.pilot.select(self._kept)

    @property
    def residual_fits(self) -> Array:
        return self._whole.residual_fits[:, :, self._kept]

    @property
    def one_step(self) -> Array:
        return self._whole.one_step[:, :, self._kept]

    @cached_property
    def two_step(self) -> Array:
        return self._whole.two_step[:, :, self._kept]

    def fits_under(self, slices: Slices, starts: Array, scan_seed: int | None = None) -> Array:
        return starts[:, :0]


class SteppedPool(Pool):
    """The pool for moments that jump.

    Such moments have no derivatives, so S is minimised by differential evolution, and a cloud of points that fit well
    shows its shape.
    """

    def _population(self, run: int) -> Array:
        """Return the initial population for one run of differential evolution.

        In run 0 it lies around the pilot estimate, which is a least-squares fit of the two sides of the moments'
        comparisons. In run 1 it lies all over the box, and in later runs ever closer to zero.
        """
        source = self.source
        space = self.source.space
        pilot = self.source.guide.pilot
        count = 30 + 15 * len(self._all)
        points = draws(source, count, run)
        anchor = np.clip(0, space.low, space.high)
        if run == 0 and pilot.root is not None:
            points = pilot.centre + np.random.default_rng(0).normal(0, 0.5, points.shape) @ pilot.root.T
        elif run > 1:
            points = anchor + (points - anchor) / 20 ** (run - 1)
        return np.clip(np.vstack([self._given[0], points]), space.low, space.high)

    def _minimize(self, replications: int, seed: int) -> Minima:
        """Minimise S by one run of differential evolution, in each of the first `replications` data sets."""
        source = self.source
        size = len(self._all)
        population = self._population(seed)

        def has_converged(excesses: Array) -> Array:
            # A population can also agree on the plateau far from the data, where S is large.
            return np.asarray(
                excesses[:, excesses.shape[1] // 2] < excesses[:, 0] + _CONVERGED / (1 + excesses[:, 0] ** 2)
            )

        populations = np.tile(population, (replications, 1, 1))
        box = (source.space.low, source.space.high)
        return evolve(self._root_of_s, populations, box, 60 + 40 * size, seed, has_converged)

    @cached_property
    def _minima(self) -> Minima:
        """The best of a few independent runs on the first replication, with the best point of each other run."""
        best, *others = sorted((self._minimize(1, seed) for seed in range(4)), key=lambda run: run.excess[0, 0])
        return best | Minima(
            np.hstack([run.points[:, :1] for run in others]), np.hstack([run.excess[:, :1] for run in others])
        )

    @cached_property
    def _cloud(self) -> Array:
        """The points that fit well, from evolving the best population until it spreads over them."""
        space = self.source.space
        found = self._minima
        floor = found.excess[0, 0] + _CLOUD

        def never(excesses: Array) -> Array:
            return np.zeros(len(excesses), dtype=bool)

        return evolve(self._root_of_s, found.points, (space.low, space.high), 40, 0, never, floor).points[0]

    @cached_property
    def points(self) -> Array:
        return np.concatenate([self._given[:1], self._minima.starts[:, :4], self._cloud[None, :8]], axis=1)

    @cached_property
    def one_step(self) -> Array:
        return (self._minima if len(self._everyone) == 1 else self._minimize(len(self._everyone), 0)).starts[:, :1]

    @cached_property
    def pilot(self) -> PilotEstimate:
        width = self.source.space.high - self.source.space.low
        return PilotEstimate(
            self._minima.points[0, 0], np.clip(4 * self._cloud.std(axis=0), _LEAST_SCALE * width, width)
        )

    def fits_under(self, slices: Slices, starts: Array, scan_seed: int | None = None) -> Array:
        return starts[:, :0]

    def cloud_under(self, slices: Slices) -> Array:
        """Return the cloud, moved to each null along its own regression on the tested values: nulls x any x p."""
        points = np.vstack([self._minima.points[0, :1], self._given[0], self._cloud])
        with np.errstate(all="ignore"):
            own = np.nan_to_num(slices.restriction.nulls(points), posinf=0, neginf=0)
        slopes = np.linalg.lstsq(own - own.mean(axis=0), points - points.mean(axis=0))[0]
        return np.asarray(points + (slices.nulls[:, None] - own) @ slopes)


class GuidedPool(SteppedPool):
    """The pool for moments that jump but have a `smooth` version, whose minima and curvature replace the evolution."""

    def __init__(self, source: Source, smooth: Source) -> None:
        super().__init__(source)
        self._smooth = smooth

    @cached_property
    def _minima(self) -> Minima:
        points = pool_of(self._smooth).one_step
        points = np.where(np.isfinite(points), points, self.source.guide.safe_point)
        return Minima.sorted(points, self._root_of_s(None, points[0])[None])

    @cached_property
    def _cloud(self) -> Array:
        space = self.source.space
        best = self._minima.points[0, :1]
        (information,) = self._smooth.map(
            lambda batch: (batch.stats(WHOLE).information(self._all),), best, self._everyone
        )
        # Standard errors are measured in units of the bounds' width, beyond which none can matter.
        width = space.high - space.low
        root = symmetric_power(np.nan_to_num(information) * np.outer(width, width), -0.5, 1.0)[0] * width
        moves = np.random.default_rng(0).standard_normal((30 + 15 * len(width), len(width))) @ root
        return np.clip(best + moves, space.low, space.high)
