"""Projection: reject only if the joint test rejects at every value of the other parameters."""

from typing import ClassVar

from .._distributions.references import Fixed
from .._search.restriction import Restriction
from .closed import LeastRoot, Ratio
from .nuisance import NuisanceRule
from .projected import ProjectedRule
from .rule import JointRule, Rule
from .simulated_projection import SimulatedProjection
from .stepped import SteppedProjection
from .traced import TracedRule


class Projection(NuisanceRule):
    name: ClassVar[str | None] = "projection"
    label = "projection"
    efficient = False

    def reference_of_minimum(self, restriction: Restriction, split: int) -> Fixed | None:
        return self.test.fixed_reference(split)

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        ratio, reference = self.test.ratio(restriction.order, split), self.reference_of_minimum(restriction, split)
        if ratio is None or reference is None:
            return self._searched(restriction, split, share * self.alpha)
        return LeastRoot(Ratio(ratio, restriction), share * self.alpha, lambda largest: reference)

    def build_for_function(self, restriction: Restriction) -> Rule | None:
        is_closed = restriction.nuisance and self.test.ratio(restriction.order, 0)
        return None if is_closed else self._searched(restriction, 0, self.alpha)

    def _searched(self, restriction: Restriction, split: int, alpha: float) -> Rule:
        rule = type(self)(self.test.aimed(restriction, self.alpha), self.alpha)
        if (limits := rule.test.simulated_limits(alpha)) is not None:
            return SimulatedProjection(rule.test, restriction, split, alpha, limits)
        kind = SteppedProjection if rule.test.source.jumps else SearchedProjection
        return kind(rule.test, restriction, split, alpha, rule.reference_of_minimum(restriction, split))


class NoNuisance(Projection):
    """The null names every parameter. Only a function of them leaves anything to search."""

    name, label = None, ""
    efficient = True

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        return JointRule(self.test, restriction.tested, share * self.alpha, split)


class SearchedProjection(ProjectedRule, TracedRule):
    """For smooth moments."""
