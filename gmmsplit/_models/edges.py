"""Why a set reaches a bound or infinity: where the other parameters are there, and whether S reaches as far.

The notes written here tell the reader whether weak identification, the bounds or the choice of test is the cause.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._declaration.space import Space
from .._errors import listing
from .._inversion.intervals import LineSet
from .._methods.s import STest
from .._notes import aside
from .._reports import notes
from .._reports.base import number
from .._search.invertible import is_invertible
from .._search.pool import pool_of
from .._sources.reparametrization import FAR_TESTED, Reparametrization
from .._subsets.procedure import Procedure
from .._subsets.rule import Rule
from .._types import Array
from .estimates import first_stage_of

# A value is on a bound if it is within this share of its range from it. The parameter that is solved for, under a null
# on a function, is not located more exactly than that.
_ON_BOUND = 1e-6
# The search enforces bounds by a penalty, which lets a function miss its null value by less than this share.
_OVERSHOOT = 1e-4
# A note names at most this number of parameters, unless more than that lie on their bounds.
_MOST_NAMED = 4
# This is Staiger and Stock's rule of thumb for a strong first-stage F. With enough rows or clusters, an S set becomes
# bounded well before the F is this large.
_STRONG_FIRST_STAGE = 10


def on_bounds(space: Space, point: Array, among: list[int]) -> list[int]:
    """Return the positions, of those in `among`, of the parameters that lie on their bounds at this point."""
    share = (point - space.low) / (space.high - space.low)
    return [j for j in among if not _ON_BOUND < share[j] < 1 - _ON_BOUND]


def values_with_bounds(space: Space, point: Array, among: list[int]) -> str:
    """Describe some parameters' values, beginning with any that lie on their bounds."""
    bound = on_bounds(space, point, among)
    middle = (space.low + space.high) / 2
    texts = [
        f"{space.names[j]} = {number(point[j])} (its own {'lower' if point[j] < middle[j] else 'upper'} bound)"
        for j in bound
    ]
    texts += [f"{space.names[j]} = {number(point[j], 3)}" for j in among if j not in bound]
    return listing(texts, max(_MOST_NAMED, len(bound)))


@dataclass(frozen=True)
class LineEdges:
    """The ends of the set that was `found` on an `axis`, for a parameter or for a function of several.

    `rule_of` builds any procedure's rule for the same nulls. `others` are the parameters that are free under those
    nulls. `edges` are the tested parameter's own bounds, if it has any.
    """

    name: str
    procedure: Procedure
    rule: Rule
    rule_of: Callable[[Procedure], Rule]
    others: list[int]
    axis: Reparametrization
    found: LineSet
    edges: tuple[float, ...]
    function: Callable[[Array], Array] | None = None

    @property
    def _space(self) -> Space:
        return self.procedure.test.source.space

    @property
    def _ends(self) -> list[float]:
        """The ends that the test accepts, which excludes the ends of ranges where the statistic is undefined."""
        return [float(end) for end in np.setdiff1d(self.found.intervals, self.found.undefined)]

    @property
    def _far_nulls(self) -> Array:
        """A very distant null for each infinite end of the set."""
        sides = [[float(end > 0)] for end in self._ends if np.isinf(end)]
        return self.axis.place(np.reshape(sides, (-1, 1)))

    def _deciding(self, nulls: Array) -> tuple[Array, Array]:
        """Return the point that decides each null, and whether it is on the edge of the search."""
        rule = self.rule
        hints = None if self.found.hints is None else self.found.hints(nulls)
        budget = rule.effort.plot if hints is None else rule.effort.local
        with np.errstate(all="ignore"):
            decided = rule.statistics(nulls, budget, hints)
        return decided.points, np.broadcast_to(decided.diagnostics.on_bound, len(nulls))

    def _accepted_at(self, ends: Array) -> Array:
        """Return a point that the test accepts at each of some finite ends."""
        if self.function is None or self.found.hints is None:
            return self._deciding(ends[:, None])[0]
        # The points that were found with the set are used. A new search could solve the restriction for a different
        # parameter, and find no solution within that parameter's bounds.
        pairs = self.found.hints(ends[:, None])
        values = self.function(pairs.reshape(-1, pairs.shape[2])).reshape(len(ends), -1)
        return np.asarray(pairs[np.arange(len(ends)), np.abs(values - ends[:, None]).argmin(axis=1)])

    def within_bounds(self, scale: float) -> "LineEdges":
        """Return a function's set with each end at a value that some point within the bounds gives it.

        The search only penalises a value that needs a parameter beyond its bound, so an end can overshoot a little.
        `scale` is a typical change in the function.
        """
        ends = np.ravel(self.found.intervals)
        is_finite = np.isfinite(ends)
        if self.function is None or not (self._space.bounded and is_finite.any()):
            return self
        nulls = ends[is_finite]
        points = self._accepted_at(nulls)
        reached = self.function(points)
        is_cut = np.array([bool(on_bounds(self._space, point, self.others)) for point in points])
        is_overshoot = np.abs(reached - nulls) < _OVERSHOOT * (np.abs(nulls) + scale)
        ends[is_finite] = np.where(is_cut & is_overshoot, reached, nulls)
        intervals = [(float(low), float(max(low, high))) for low, high in ends.reshape(-1, 2)]
        return replace(self, found=replace(self.found, intervals=intervals))

    def at_infinity(self, lacks_power: bool) -> list[str]:
        """Return the notes of an unbounded set."""
        if not len(nulls := self._far_nulls):
            return [notes.UNBOUNDED_PLAIN]
        cause = unbounded_note(self.procedure, lacks_power, lambda s: _accepts(self.rule_of(s), nulls))
        if not self.others or self._space.bounded:
            return [cause]
        # A linear model's statistics depend only on the residual's direction, which is the same at both ends.
        (point,), (is_beyond,) = self._deciding(nulls[-1:])
        ratios = [f"{self._space.names[j]} near {point[j] / nulls[-1, 0]:.2g} times {self.name}" for j in self.others]
        where = "another parameter infinitely further out" if is_beyond else listing(ratios, _MOST_NAMED)
        return [cause, aside(f"As {self.name} grows without limit, the test accepts with {where}.")]

    def at_bounds(self) -> tuple[list[str], list[float]]:
        """Return a note on where the other parameters are, and the ends that their bounds decide.

        The note is for those ends, and for any at which the set reaches its own bounds.
        """
        space = self._space
        is_cut = self.found.nuisance_on_bound
        ends = [end for end in self._ends if end in self.edges or (is_cut and np.isfinite(end))]
        if not (space.bounded and self.others and ends):
            return [], []
        points = self._accepted_at(np.array(ends))
        bound = [on_bounds(space, point, self.others) for point in points]
        places = {
            end: f"at {self.name} = {number(end)} with {values_with_bounds(space, point, self.others)}"
            for end, point, own in zip(ends, points, bound, strict=True)
            if (own or end in self.edges) and np.isfinite(point).all()
        }
        # If the search met a bound but the end at which it did cannot be identified, every end is marked.
        cut = [end for end in places if end not in self.edges] or ends
        if not places:
            return notes.applicable({notes.ENDS_ON_NUISANCE_BOUND: is_cut}), cut
        verdict = notes.ENDS_ON_NUISANCE_BOUND if is_cut else notes.nuisance_inside(any(bound))
        return [aside(f"The test accepts {'; and '.join(places.values())}. {verdict}")], cut


def unbounded_note(procedure: Procedure, lacks_power: bool, s_accepts: Callable[[Procedure], bool]) -> str:
    """Return the note that says why a set is unbounded.

    Weak identification is blamed only if the S test also accepts infinitely far out. `s_accepts` is given the S
    procedure, and returns whether it does.
    """
    source = procedure.test.source
    if lacks_power or procedure.test.uses_operator or not is_invertible(source):
        return notes.UNBOUNDED_PLAIN
    s = Procedure.choose(STest(source), procedure.restriction.tested, None, procedure.alpha)
    is_same = type(procedure.test) is type(s.test) and procedure.nuisance.name == s.nuisance.name
    if not (is_same or s_accepts(s)):
        return notes.UNBOUNDED_UNLIKE_S
    if (stage := first_stage_of(source)) is not None and (strength := stage.kleibergen_paap_f()) > _STRONG_FIRST_STAGE:
        return notes.unbounded_though_strong(strength, source.covariance().describe_sample())
    return notes.UNBOUNDED


def region_is_unbounded(s: Procedure) -> bool:
    """Return whether a region reaches infinity, which it does if either parameter's projected set does."""
    for j in s.restriction.tested:
        far = pool_of(s.test.source).axis([j], FAR_TESTED).place(np.ones((1, 1)))
        if _accepts(Procedure.choose(s.test, [j], "projection", s.alpha).rule(), far):
            return True
    return False


def _accepts(rule: Rule, nulls: Array) -> bool:
    """Return whether the rule fails to reject any of the nulls."""
    with np.errstate(all="ignore"):
        return not (rule.excess_sign(nulls) > 0).all()
