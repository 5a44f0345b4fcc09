"""Searched rules whose sets are traced from witnesses, and whose tests agree with those sets."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Self

from .._numerics.search import EXACT, descend
from .._search.restriction import Restriction
from .._search.slices import Slices
from .._search.solution import Solution
from .._summaries.reparametrization import FAR_TESTED, Reparametrization
from .._types import Array
from .rule import Outcome, Trail
from .searched import SearchRule
from .witnesses import Tracer


class TracedRule(SearchRule):
    """A null is accepted exactly where some point that satisfies it has a negative merit."""

    @classmethod
    def trace_together(cls, rules: list[Self], axis: Reparametrization, advance: Callable[[int], None] | None) -> Trail:
        return Tracer(rules, axis, advance).trace()

    @property
    def _identity(self) -> Hashable:
        """Equal for rules that accept the same points."""
        return type(self), type(self.test), *self.restriction.tested, self.split, self.goal

    def trace(self, axis: Reparametrization, advance: Callable[[int], None] | None = None) -> Trail:
        """A parameter has only one axis, so its trail is kept for later tests and sets."""
        return self.source.store.get(self._identity, lambda: self.trace_together([self], axis, advance))

    def shadows(self) -> list[Trail]:
        return [_Shadow(self, j).trace(self.pool.axis([j], FAR_TESTED)) for j in self.restriction.tested]

    def witnesses_near(self, slices: Slices) -> Array | None:
        """For each null of one parameter, the points that its set has on each side: nulls x 2 x p."""
        if len(self.restriction.tested) > 1 or self.restriction.function is not None or self.source.replications > 1:
            return None
        trail = self.trace(self.pool.axis(self.restriction.tested, FAR_TESTED))
        return trail.hints(slices.nulls) if trail.intervals else None

    def search(self, slices: Slices, hints: Array | None, thorough: bool) -> Solution:
        """Before a test rejects, it also starts from the set's own witnesses. On a line, its scan needs no help."""
        found = super().search(slices, hints, thorough)
        if not thorough or slices.dimension == 1 or (found.minima.merit[:, 0] <= 0).all():
            return found
        if (witnesses := self.witnesses_near(slices)) is None:
            return found
        minima = found.minima | descend(self.landscape(slices), slices.locate(witnesses), self.goal, EXACT)
        in_doubt = found.diagnostics.in_doubt & (minima.merit[:, 0] > 0)
        return Solution(minima, replace(found.diagnostics, in_doubt=in_doubt))


class _Shadow(TracedRule):
    """Accepts a value of one tested parameter if the rule for a region accepts any null that has it."""

    def __init__(self, region: TracedRule, tested: int) -> None:
        super().__init__(region.test, Restriction([tested], region.source.space.others([tested])), region.split)
        self._region, self.goal, self.exact = region, region.goal, region.exact

    @property
    def _identity(self) -> Hashable:
        return self._region._identity, *self.restriction.tested

    @property
    def accepts_only_good_fits(self) -> bool:
        return self._region.accepts_only_good_fits

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        return self._region.residuals(points, replication)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        raise NotImplementedError("A shadow is only traced.")
