"""Global minimisation, for many problems at once: rough descents from many starts, then exact ones from the best."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .descent import Descent, Landscape, Stopping
from .lines import Reading, sample_minima
from .steps import Goal

# Gains in the merit at which descents stop: enough to rank valleys, and enough for seven digits of a set's end.
ROUGH = Stopping(rounds=20, tolerance=2e-3, relative=5e-3)
EXACT = Stopping(rounds=100, tolerance=1e-11, caution=1.0)
# As a share of their scale. Points this close are taken to lie in one valley.
SAME_VALLEY = 2e-3


@dataclass(frozen=True)
class Minima:
    """Each problem's points (problems x any x dimension) in ascending order of merit, which is infinite for none."""

    points: Array
    merit: Array

    @classmethod
    def sorted(cls, points: Array, merit: Array) -> "Minima":
        order = np.argsort(merit, axis=1, kind="stable")
        return cls(np.take_along_axis(points, order[:, :, None], axis=1), np.take_along_axis(merit, order, axis=1))

    def __or__(self, other: "Minima") -> "Minima":
        return Minima.sorted(np.concatenate([self.points, other.points], axis=1), np.hstack([self.merit, other.merit]))

    @property
    def starts(self) -> Array:
        """The points, with NaN for those that are not defined."""
        return np.where(np.isfinite(self.merit)[:, :, None], self.points, np.nan)

    def distinct(
        self, landscape: Landscape, wanted: int, distance: float = SAME_VALLEY, within: float = np.inf
    ) -> "Minima":
        """Greedily, the lowest points that lie `distance` scales apart, and `within` so much of the least merit."""
        rows, merit = (
            np.arange(len(self.points)),
            np.where(self.merit <= self.merit[:, :1] + within, self.merit, np.inf),
        )
        points, merits = [], []
        for _ in range(min(wanted, merit.shape[1])):
            best = merit.argmin(axis=1)
            points.append(self.points[rows, best])
            merits.append(merit[rows, best])
            near = np.abs(self.points - points[-1][:, None]) < distance * landscape.scale(points[-1])[:, None]
            if not np.isfinite(merit := np.where(near.all(axis=2), np.inf, merit)).any():
                break
        return Minima(np.stack(points, axis=1), np.stack(merits, axis=1))


def descend(landscape: Landscape, starts: Array, goal: Goal, stopping: Stopping, enough: float = -np.inf) -> Minima:
    """From each start (problems x any x dimension) but those that are NaN."""
    usable = np.asarray(np.isfinite(starts).all(axis=2))
    points, merit = np.where(usable[:, :, None], starts, landscape.low), np.full(usable.shape, np.inf)
    if usable.any():
        with np.errstate(all="ignore"):
            descent = Descent(landscape, np.nonzero(usable)[0], starts[usable], goal, stopping).run(enough)
        points[usable], merit[usable] = descent.points, descent.merit
    return Minima.sorted(points, merit)


def screen(landscape: Landscape, points: Array, goal: Goal) -> Minima:
    """The points (problems x any x dimension) as they are, in order of merit."""
    problem = np.repeat(np.arange(len(points)), points.shape[1])
    with np.errstate(all="ignore"):
        merit = goal.merit(landscape.squares(problem, points.reshape(len(problem), -1)))
    return Minima.sorted(points, merit.reshape(points.shape[:2]))


def scan_lines(landscape: Landscape, count: int, goal: Goal, nodes: int) -> tuple[Minima, Array]:
    """For problems on the unit interval: the local minima of an adaptive scan, and where it met an undefined value.

    A score that swings between two nodes reveals a valley far thinner than their spacing.
    """

    def read(line: Array, position: Array) -> Reading:
        assert landscape.residuals is not None
        residuals = landscape.residuals(line, position[:, None])
        merit = goal.merit(np.column_stack([np.einsum("nk,nk->n", each, each) for each in residuals]))
        return np.where(np.isfinite(merit), merit, np.nan), *residuals

    with np.errstate(all="ignore"):
        samples = sample_minima(
            read, np.repeat(np.arange(count), nodes), np.tile(np.linspace(0, 1, nodes), count), 0.3, 6
        )
    # An end of the line is a bound or infinity, where a failure says nothing about the space inside.
    undefined = np.isnan(samples.value) & (samples.position > 0) & (samples.position < 1)
    minima = samples.local_minima()
    slot = np.arange(len(minima.line)) - np.searchsorted(minima.line, minima.line)
    merit = np.full((count, slot.max(initial=0) + 1), np.inf)
    points = np.full((*merit.shape, 1), 0.5)
    merit[minima.line, slot], points[minima.line, slot, 0] = minima.value, minima.position
    return Minima.sorted(points, merit), np.bincount(samples.line, undefined, minlength=count) > 0


def spread_points(count: int, dimension: int) -> Array:
    """Evenly spread points in the unit cube, of which number 0 is its centre (a Kronecker sequence)."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1
