"""The parts of a multistart search, for many problems at once: screening, scans, descents and a penalty method.

A *descent* is a local minimisation from one start, and a `Landscape` is the function that it works on. The value that
is minimised is the *excess* of a vector's length over its limit (see `steps.Limits`).
"""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .descent import Descent, Landscape, Stopping
from .lines import Reading, sample_minima
from .steps import Limits

# A rough descent is accurate enough to rank the local minima.
ROUGH = Stopping(iterations=20, tolerance=2e-3, relative=5e-3)
# An exact descent is accurate enough to give seven digits of the end of a confidence set.
EXACT = Stopping(iterations=100, tolerance=1e-11, first_damping=1.0)
# Points that differ by less than this share of their scale are taken to belong to the same local minimum.
SAME_VALLEY = 2e-3
# The penalty method starts with this weight on the constraint, and raises it in steps that one descent can follow.
LIGHT_PENALTY = 30.0
# With this final weight, the constraint is met to about six digits.
HEAVY_PENALTY = 1e6


@dataclass(frozen=True)
class Minima:
    """Each problem's points (problems x any x dimension), in ascending order of excess.

    An infinite excess marks a slot that holds no usable point.
    """

    points: Array
    excess: Array

    @classmethod
    def sorted(cls, points: Array, excess: Array) -> "Minima":
        order = np.argsort(excess, axis=1, kind="stable")
        return cls(np.take_along_axis(points, order[:, :, None], axis=1), np.take_along_axis(excess, order, axis=1))

    def __or__(self, other: "Minima") -> "Minima":
        return Minima.sorted(
            np.concatenate([self.points, other.points], axis=1), np.hstack([self.excess, other.excess])
        )

    @property
    def starts(self) -> Array:
        """The points, with NaN for those at which the excess is undefined."""
        return np.where(np.isfinite(self.excess)[:, :, None], self.points, np.nan)

    def distinct(
        self, landscape: Landscape, wanted: int, distance: float = SAME_VALLEY, within: float = np.inf
    ) -> "Minima":
        """Return up to `wanted` of each problem's lowest points that lie at least `distance` scales apart.

        Points whose excess is more than `within` above the problem's least excess are left out.
        """
        rows = np.arange(len(self.points))
        excess = np.where(self.excess <= self.excess[:, :1] + within, self.excess, np.inf)
        points = []
        excesses = []
        for _ in range(min(wanted, excess.shape[1])):
            best = excess.argmin(axis=1)
            points.append(self.points[rows, best])
            excesses.append(excess[rows, best])
            near = np.abs(self.points - points[-1][:, None]) < distance * landscape.scale(points[-1])[:, None]
            if not np.isfinite(excess := np.where(near.all(axis=2), np.inf, excess)).any():
                break
        return Minima(np.stack(points, axis=1), np.stack(excesses, axis=1))


def descend(
    landscape: Landscape, starts: Array, limits: Limits, stopping: Stopping, stop_below: float = -np.inf
) -> Minima:
    """Return the local minima that the starts (problems x any x dimension) lead to. A start of NaN is skipped."""
    usable = np.asarray(np.isfinite(starts).all(axis=2))
    points = np.where(usable[:, :, None], starts, landscape.low)
    excess = np.full(usable.shape, np.inf)
    if usable.any():
        with np.errstate(all="ignore"):
            descent = Descent(landscape, np.nonzero(usable)[0], starts[usable], limits, stopping).run(stop_below)
        points[usable] = descent.points
        excess[usable] = descent.excess
    return Minima.sorted(points, excess)


def descend_with_penalty(landscape: Landscape, starts: Array, limits: Limits, wanted: int, within: float) -> Minima:
    """Return up to `wanted` minima of the objective subject to the constraint, by a penalty method.

    The constraint's weight is raised in steps to `limits.weight`. Minima whose excess is more than `within` above the
    least are dropped. A minimum on the constraint's boundary overshoots it by about the objective's length divided by
    that weight.
    """
    for weight in np.geomspace(LIGHT_PENALTY, limits.weight, 4):
        found = descend(landscape, starts, replace(limits, weight=weight), EXACT).distinct(
            landscape, wanted, within=within
        )
        starts = found.starts
    return found


def screen(landscape: Landscape, points: Array, limits: Limits) -> Minima:
    """Return the points (problems x any x dimension) in order of their excess, without moving them."""
    usable = np.asarray(np.isfinite(points).all(axis=2))
    excess = np.full(usable.shape, np.inf)
    if usable.any():
        with np.errstate(all="ignore"):
            excess[usable] = limits.excess(landscape.squares(np.nonzero(usable)[0], points[usable]))
    return Minima.sorted(np.where(usable[:, :, None], points, landscape.low), excess)


def scan_lines(landscape: Landscape, count: int, limits: Limits, nodes: int) -> tuple[Minima, Array]:
    """Scan problems on the unit interval. Return their local minima, and whether each met an undefined value.

    The scan is adaptive: a score that changes direction between two nodes reveals a dip far thinner than their spacing.
    """

    def read(line: Array, position: Array) -> Reading:
        scores = landscape.scores(line, position[:, None])
        excess = limits.excess(np.column_stack([np.einsum("nk,nk->n", each, each) for each in scores]))
        return np.where(np.isfinite(excess), excess, np.nan), *scores

    with np.errstate(all="ignore"):
        samples = sample_minima(
            read, np.repeat(np.arange(count), nodes), np.tile(np.linspace(0, 1, nodes), count), 0.3, 6
        )
    # An end of the line is a bound or infinity, where a failure says nothing about the space inside.
    undefined = np.isnan(samples.value) & (samples.position > 0) & (samples.position < 1)
    minima = samples.local_minima()
    slot = np.arange(len(minima.line)) - np.searchsorted(minima.line, minima.line)
    excess = np.full((count, slot.max(initial=0) + 1), np.inf)
    points = np.full((*excess.shape, 1), 0.5)
    excess[minima.line, slot] = minima.value
    points[minima.line, slot, 0] = minima.position
    return Minima.sorted(points, excess), np.bincount(samples.line, undefined, minlength=count) > 0


def spread_points(count: int, dimension: int) -> Array:
    """Return the first points of a Kronecker sequence, which fills the unit cube evenly from its centre."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, dimension + 1))) % 1
