"""Projection: reject only if the joint test rejects at every value of the other parameters."""

from dataclasses import replace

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
from .question import Question
from .resampled_projection import ResampledProjection
from .rule import Rule, Statistics
from .searched import SearchRule
from .simulated_projection import SimulatedProjection


def projection(question: Question) -> Rule | None:
    """Return the rule for `nuisance="projection"`, or None if a null on a function needs a `Nested` rule."""
    test = question.test
    restriction = question.restriction
    ratio = test.ratio(restriction.order, question.split)
    if restriction.function is not None:
        # A closed form is the better way to minimise over the nuisance parameters, so the caller nests that rule.
        return None if restriction.nuisance and ratio else _searched(question)
    reference = test.fixed_reference(question.split)
    if ratio is None or reference is None:
        return _searched(question)
    return LeastRoot(Ratio(ratio, restriction), question.alpha, lambda largest: reference)


def no_nuisance(question: Question) -> Rule | None:
    """Return the rule for a null that involves every parameter. Only a null on a function then needs a search."""
    if question.restriction.function is not None:
        return projection(question)
    return JointRule(question.test, question.restriction.tested, question.alpha, question.split)


def _searched(question: Question) -> Rule:
    """Return the projection that searches numerically, in the way that suits the test's critical values."""
    test = question.test.aimed(question.restriction, question.alpha)
    arguments = (test, question.restriction, question.split, question.alpha)
    if test.simulated_limits(question.alpha) is not None:
        return SimulatedProjection(*arguments)
    if test.capabilities.is_resampled:
        return ResampledProjection(*arguments)
    return SearchedProjection(*arguments, test.fixed_reference(question.split))


class SearchedProjection(SearchRule):
    """Projection by a numerical search for the nuisance values that are most favourable to the null.

    `reference` is the distribution of the least statistic, if that is the same at every point.
    """

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, reference: Fixed | None
    ) -> None:
        super().__init__(joint_problem(test, restriction, split, alpha, reference))
        self._joint = JointRule(test, test.in_order, alpha, split)
        self._alpha = alpha
        self._reference = reference

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = solve(self.problem, nulls, budget, hints)
        joint = replace(self._joint.statistics(found.best, budget), diagnostics=found.diagnostics)
        if self._reference is None:
            return joint
        # The reported statistic is the one that was minimised. With a small-sample correction, that is the statistic
        # divided by its inflation factor.
        statistic = np.max([squared_norm(each) for each in self.problem.scores(joint.points, None)], axis=0)
        pvalue = self._reference.pvalue(statistic)
        critical = self._reference.critical_value(self._alpha)
        return replace(
            joint, statistic=statistic, pvalue=pvalue, critical_value=lambda: critical, df=self._reference.df
        )
