"""Confidence regions for two parameters.

The plane is cut by parallel lines, each at one *level* of the first parameter. Each line is inverted like a
one-parameter set, which finds its accepted intervals, or *pieces*, however thin they are. A *band* is the strip between
two neighbouring lines. Lines are added wherever the pieces change in number or their ends bend. They are also added
through any accepted point that turns up on lines in the other direction, or in a descent from the lowest rejected
points.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.descent import Landscape, Stopping
from .._numerics.lines import LineSamples, sample_crossings
from .._numerics.search import descend
from .._numerics.steps import Limits
from .._subsets.rule import Rule
from .._types import Array
from .evaluator import RuleEvaluator
from .interpolated import with_interpolated_critical_values
from .intervals import runs
from .shape import Shape, alike, between

# An end of a piece is located to this tolerance, in the coordinates of the unit square.
_FINE_END = 1e-8
# This looser tolerance applies if each point costs a search, and on the lines in the other direction.
_ROUGH_END = 1e-5
# A descent stops when a step gains less than this. It only has to reach an accepted island, and not its lowest point.
_DOWNHILL_GAIN = 1e-3
# No band this thin is subdivided, since its lines would differ by little more than the rounding of their levels.
_THINNEST_BAND = 1e-10
# A part where the test is undefined is only hatched in plots, so its bands need be no thinner than a pixel.
_THINNEST_UNDEFINED_BAND = 2e-3
# A piece thinner than this share of the region's width is treated as that wide. Otherwise the accuracy that it asks for
# would use up every line.
_THINNEST_PIECE = 1e-4
# This number stands for infinity in an interpolation, and its square is still finite.
_FOR_INFINITY = 1e150
# A step function's excess is taken to be this noisy, which closes the small gaps at the edge of its region.
_STEP = 0.03
# Each pair is the `accuracy` and the `most_lines` of `_Settings`. Smooth rules without a search are cheap, so they get
# a fine outline.
_SMOOTH = (4e-3, 6000)
# A rule that searches under each null can afford only a coarser outline.
_SEARCHED = (4e-2, 300)
# A step function has a ragged boundary, which more accuracy would not make smoother.
_STEPPED = (0.15, 300)


@dataclass(frozen=True)
class _Settings:
    """The resolution with which one rule's region is scanned."""

    lines: int
    """The number of lines with which the scan begins."""
    nodes: int
    """The number of evenly spaced points with which each line begins."""
    accuracy: float
    """The error allowed in an end, as a share of its piece's width, before the band is halved once more."""
    most_lines: int
    """The largest number of lines. A region that needs more is reported as unresolved."""
    noise: float
    """The approximate error in the rule's excess."""

    @classmethod
    def of(cls, rule: Rule) -> "_Settings":
        lines = rule.effort.region_lines[rule.searches]
        nodes = rule.effort.region_nodes[rule.searches]
        noise = _STEP if rule.is_stepped else rule.noise
        if rule.searches:
            return cls(lines, nodes, *_SEARCHED, noise)
        return cls(nodes, nodes, *_STEPPED, noise) if rule.is_stepped else cls(lines, nodes, *_SMOOTH, noise)


@dataclass(frozen=True)
class PlaneSet:
    """The accepted and the undefined parts of the plane.

    The levels of both shapes are values of the first coordinate of the evaluator's `reparam`.
    """

    accepted: Shape
    undefined: Shape
    all_undefined: bool
    reaches_edge: bool
    unresolved: bool


def invert_plane(evaluator: RuleEvaluator, seeds: Array, bounded: bool, keeps_undefined: bool = False) -> PlaneSet:
    """Return the region. `seeds` are nulls that are probably accepted, and the region agrees with the rule at each.

    With `keeps_undefined`, the accepted shape also holds the undefined one.
    """
    settings = _Settings.of(evaluator.rule)
    if evaluator.rule.simulated:
        evaluator, _ = with_interpolated_critical_values(evaluator, 2)
    stack = _Stack(evaluator, settings, bounded, keeps_undefined)
    levels = np.linspace(0, 1, settings.lines)
    samples = stack.add(levels, [np.empty(0)] * len(levels))
    probes = np.vstack(
        [evaluator.coordinates(seeds), _across(evaluator, settings), _downhill(evaluator, samples, levels)]
    )
    probes = probes[np.isfinite(probes).all(axis=1)]
    excess = evaluator.read(probes)[0] if len(probes) else np.empty(0)
    inside = (excess <= 0) | (keeps_undefined & np.isnan(excess))
    for _ in range(4):
        stack.refine()
        shape = stack.shapes()[0]
        nulls = evaluator.nulls(probes)
        wrong = probes[np.array([shape.contains(*null) for null in nulls], dtype=bool) != inside]
        if not len(wrong):
            break
        fresh = np.unique(wrong[:, 0])
        stack.add(fresh, [probes[probes[:, 0] == level, 1] for level in fresh])
    return PlaneSet(*stack.shapes(), bool(np.isnan(samples.value).all()), stack.reaches_edge(), stack.unresolved)


def _across(evaluator: RuleEvaluator, settings: _Settings) -> Array:
    """Return the middles of the accepted and rejected stretches of lines in the other direction."""
    places = np.linspace(0, 1, settings.lines // 2 + 1)
    line, position = np.divmod(np.arange(len(places) * settings.nodes), settings.nodes)
    samples = sample_crossings(
        lambda line, x: evaluator.read(np.column_stack([x, places[line]])),
        line,
        position / (settings.nodes - 1),
        _ROUGH_END,
        settings.noise,
        is_searched=evaluator.rule.searches,
    )
    accepted = runs(samples, settings.noise, False, 10 * _ROUGH_END)[0]
    line = accepted[:, 0].astype(int)
    same = np.diff(accepted[:, 0]) == 0
    middles = np.r_[accepted[:, 1:].mean(axis=1), ((accepted[:-1, 2] + accepted[1:, 1]) / 2)[same]]
    return np.column_stack([middles, places[np.r_[line, line[1:][same]]]])


def _downhill(evaluator: RuleEvaluator, samples: LineSamples, levels: Array) -> Array:
    """Return where descents from the lowest rejected samples lead, which finds islands between the lines."""
    minima = samples.local_minima()
    minima = minima.take(np.flatnonzero(minima.value > 0))
    if len(samples.reading) == 1 or evaluator.rule.searches or evaluator.rule.is_stepped or not len(minima.line):
        return np.empty((0, 2))
    starts = np.column_stack([levels[minima.line], minima.position])[np.argsort(minima.value)[:150]]
    landscape = Landscape(lambda _, x: evaluator.read(x)[1:2], np.zeros(2), np.ones(2))
    points = descend(landscape, starts[:, None], Limits(), Stopping(15, _DOWNHILL_GAIN, _DOWNHILL_GAIN)).points[:, 0]
    return points[np.unique(np.round(points, 4), axis=0, return_index=True)[1]]


class _Stack:
    """The lines inverted so far, by level. Levels and intervals are in the cube's coordinates."""

    def __init__(self, evaluator: RuleEvaluator, settings: _Settings, bounded: bool, keeps_undefined: bool) -> None:
        self._keeps_undefined = keeps_undefined
        self._evaluator = evaluator
        self._settings = settings
        self._bounded = bounded
        self._cube: dict[float, tuple[Array, Array]] = {}
        self._values: dict[float, tuple[Array, Array]] = {}
        self._level_values: dict[float, float] = {}
        self._settled: set[tuple[float, float]] = set()
        self._rescanned: set[float] = set()
        self.unresolved = False

    def add(self, levels: Array, hints: list[Array]) -> LineSamples:
        """Invert the lines at these levels. `hints` holds further positions at which to sample each of them."""
        nodes = [np.r_[np.linspace(0, 1, self._settings.nodes), hint] for hint in hints]
        line = np.repeat(np.arange(len(levels)), [len(each) for each in nodes])
        tolerance = _ROUGH_END if self._evaluator.rule.searches else _FINE_END
        samples = sample_crossings(
            lambda line, x: self._evaluator.read(np.column_stack([levels[line], x])),
            line,
            np.concatenate(nodes),
            tolerance,
            self._settings.noise,
            is_searched=self._evaluator.rule.searches,
        )
        self.unresolved |= samples.unresolved()
        in_cube = []
        in_values = []
        # A break that shrinks to nothing as its ends are located is only one search that missed the minimum, so it is
        # closed.
        for table in runs(samples, self._settings.noise, self._keeps_undefined, 10 * tolerance):
            ends = table[:, 1:]
            values = self._evaluator.nulls(
                np.column_stack([np.repeat(levels[table[:, 0].astype(int)], 2), ends.ravel()])
            )
            values = values[:, 1].reshape(-1, 2)
            if not self._bounded:
                values = np.where(ends == 0, -np.inf, np.where(ends == 1, np.inf, values))
            cuts = np.searchsorted(table[:, 0], np.arange(1, len(levels)))
            in_cube.append(np.split(ends, cuts))
            in_values.append(np.split(values, cuts))
        keys = levels.tolist()
        self._cube.update(zip(keys, zip(*in_cube, strict=True), strict=True))
        self._values.update(zip(keys, zip(*in_values, strict=True), strict=True))
        self._level_values.update(
            zip(keys, self._evaluator.nulls(np.column_stack([levels, levels]))[:, 0], strict=True)
        )
        return samples

    def refine(self) -> None:
        """Subdivide bands until each is thin, or its middle lies where its two sides predict."""
        while True:
            levels = sorted(self._cube)
            height, width = self._extent(levels)
            least_band = max(height * self._settings.accuracy**2, _THINNEST_BAND)
            bands = [
                band
                for band in zip(levels, levels[1:], strict=False)
                if band not in self._settled and self._is_open(band, least_band)
            ]
            if not bands:
                if self._rescan(levels):
                    continue
                return
            if len(levels) + len(bands) > self._settings.most_lines:
                self.unresolved = True
                return
            # A change in the number of pieces has to be located, so such a band is cut into quarters, which takes half
            # as many rounds as halves would.
            inner = [np.linspace(*band, 3 if self._alike(*band) else 5)[1:-1] for band in bands]
            fresh = np.concatenate(inner)
            sides = [band for band, each in zip(bands, inner, strict=True) for _ in each]
            self.add(fresh, [self._hints(band, level) for band, level in zip(sides, fresh, strict=True)])
            for (low, high), (middle, *others) in zip(bands, inner, strict=True):
                if not others and self._as_predicted(low, middle, high, width, least_band):
                    self._settled.update([(low, middle), (middle, high)])

    def _rescan(self, levels: list[float]) -> bool:
        """Scan again each line that has fewer pieces than both its neighbours, and return whether there was any.

        Such a line cuts a thin part of the region in two. Its scan has more likely stepped over that part than found a
        real gap.
        """
        counts = [len(self._cube[level][0]) for level in levels]
        cuts = [
            j
            for j in range(1, len(levels) - 1)
            if counts[j] < min(counts[j - 1], counts[j + 1]) and levels[j] not in self._rescanned
        ]
        self._rescanned.update(levels[j] for j in cuts)
        if cuts:
            hints = [np.concatenate([self._cube[each][0].mean(axis=1) for each in levels[j - 1 : j + 2]]) for j in cuts]
            self.add(np.array(levels)[cuts], hints)
        return bool(cuts)

    def _is_open(self, band: tuple[float, float], least_band: float) -> bool:
        """Return whether a band touches an accepted or undefined part, and is still thick enough to be subdivided."""
        if not any(len(part) for level in band for part in self._cube[level]):
            return False
        only_undefined = not any(len(self._cube[level][0]) for level in band)
        return band[1] - band[0] > (max(least_band, _THINNEST_UNDEFINED_BAND) if only_undefined else least_band)

    def _extent(self, levels: list[float]) -> tuple[float, float]:
        """Return the accepted set's height and width. The height reaches to the empty lines beside it."""
        filled = [j for j, level in enumerate(levels) if len(self._cube[level][0])]
        if not filled:
            return 1.0, 1.0
        ends = np.vstack([self._cube[levels[j]][0] for j in filled])
        return levels[min(filled[-1] + 1, len(levels) - 1)] - levels[max(filled[0] - 1, 0)], float(np.ptp(ends))

    def _alike(self, *levels: float) -> bool:
        """Return whether the lines at these levels have intervals that can be joined one to one."""
        first, *others = (self._values[level] for level in levels)
        return all(alike(first[part], other[part]) for other in others for part in (0, 1))

    def _predict(self, low: float, level: float, high: float) -> Array:
        """Return the accepted intervals at a level, in the cube, by interpolating the values at two others."""
        value = self._evaluator.nulls(np.array([[level, 0.5]]))[0, 0]
        share = (value - self._level_values[low]) / (self._level_values[high] - self._level_values[low])
        ends = between(self._values[low][0], self._values[high][0], share).ravel()
        ends = np.clip(ends, -_FOR_INFINITY, _FOR_INFINITY)
        return self._evaluator.coordinates(np.column_stack([np.full(len(ends), value), ends]))[:, 1].reshape(-1, 2)

    def _hints(self, band: tuple[float, float], level: float) -> Array:
        """Return the middles of the pieces, and of the spaces between them, that the band's sides suggest."""
        sides = [self._cube[side][0] for side in band]
        ends = [between(sides[0], sides[1], (level - band[0]) / (band[1] - band[0]))] if self._alike(*band) else sides
        return np.concatenate([(each.ravel()[1:] + each.ravel()[:-1]) / 2 for each in ends])

    def _as_predicted(self, low: float, middle: float, high: float, width: float, least_band: float) -> bool:
        """Return whether the ends on the middle line are close to those interpolated from the two outer lines."""
        if not self._alike(low, middle, high):
            return False
        found = self._cube[middle][0]
        sides = (self._cube[low][0], self._cube[high][0])
        predicted = self._predict(low, middle, high)
        allowed = self._settings.accuracy * np.clip(np.diff(found), _THINNEST_PIECE * width, width / 8)
        # Where the boundary runs nearly along the lines, a large error in an end is a small distance.
        allowed = allowed + least_band * np.abs(sides[1] - sides[0]) / (high - low)
        return bool((np.abs(predicted - found) <= allowed).all())

    def shapes(self) -> tuple[Shape, Shape]:
        """Return the accepted shape and the undefined one, in the parameters' own values."""
        levels = sorted(self._cube)
        values, distinct = np.unique([self._level_values[level] for level in levels], return_index=True)
        accepted, undefined = (Shape(values, tuple(self._values[levels[j]][part] for j in distinct)) for part in (0, 1))
        return accepted, undefined

    def reaches_edge(self) -> bool:
        """Return whether the accepted region touches an edge of the unit square."""
        return any(
            len(ends) and (level in (0, 1) or ends[0, 0] == 0 or ends[-1, 1] == 1)
            for level, (ends, _) in self._cube.items()
        )
