"""Projection: reject only if the joint test rejects at every value of the other parameters."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from .._distributions.references import Fixed
from .._methods.base import JointTest
from .._numerics.linalg import squared_norm
from .._search.effort import Budget
from .._search.restriction import Restriction
from .._search.solver import solve
from .._types import Array
from .closed import LeastRoot, Ratio
from .joint import JointRule, joint_problem
from .nuisance import NuisanceRule
from .resampled_projection import ResampledProjection
from .rule import Rule, Statistics
from .searched import SearchRule
from .simulated_projection import SimulatedProjection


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

    def _aimed(self, restriction: Restriction) -> JointTest:
        return self.test.aimed(restriction, self.alpha)

    def _searched(self, restriction: Restriction, split: int, alpha: float) -> Rule:
        rule = type(self)(self._aimed(restriction), self.alpha)
        if rule.test.simulated_limits(alpha) is not None:
            return SimulatedProjection(rule.test, restriction, split, alpha)
        if rule.test.is_resampled:
            return ResampledProjection(rule.test, restriction, split, alpha)
        return SearchedProjection(rule.test, restriction, split, alpha, rule.reference_of_minimum(restriction, split))


class NoNuisance(Projection):
    """The null names every parameter. Only a function of them leaves anything to search."""

    name, label = None, ""
    efficient = True

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        return JointRule(self.test, restriction.tested, share * self.alpha, split)


class SearchedProjection(SearchRule):
    """`reference` is the distribution of the least statistic, if that is the same at every point."""

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, reference: Fixed | None
    ) -> None:
        super().__init__(joint_problem(test, restriction, split, alpha, reference))
        self._joint, self._alpha, self._reference = JointRule(test, test.in_order, alpha, split), alpha, reference

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = solve(self.problem, nulls, budget, hints)
        joint = replace(self._joint.statistics(found.best, budget), diagnostics=found.diagnostics)
        if self._reference is None:
            return joint
        # This is what was minimised, which in a small sample is the statistic over its inflation.
        statistic = np.max([squared_norm(each) for each in self.problem.scores(joint.points, None)], axis=0)
        pvalue, critical = self._reference.pvalue(statistic), self._reference.critical_value(self._alpha)
        return replace(
            joint, statistic=statistic, pvalue=pvalue, critical_value=lambda: critical, df=self._reference.df
        )
