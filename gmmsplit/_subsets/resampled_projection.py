"""Projection of a bootstrap test, whose p-value moves in steps and so cannot guide a search."""

from dataclasses import replace

import numpy as np

from .._methods.base import JointTest
from .._search.effort import Budget
from .._search.restriction import Restriction
from .._search.solver import solve
from .._types import Array
from .joint import JointRule, joint_problem
from .rule import Statistics
from .searched import SearchRule


class ResampledProjection(SearchRule):
    """Projection of a test whose p-value comes from resampling.

    The search compares the statistic with its critical value at one level, which is all that a decision needs. A
    p-value takes further searches at other levels.
    """

    def __init__(self, test: JointTest, restriction: Restriction, split: int, alpha: float) -> None:
        super().__init__(joint_problem(test, restriction, split, alpha, None))
        self._test = test
        self._split = split
        self._joint = JointRule(test, test.in_order, alpha, split)

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = solve(self.problem, nulls, budget, hints)
        best = found.best.copy()
        for j in range(len(nulls)):
            best[j] = self._of_largest_pvalue(nulls[j, None], best[j, None], budget)[0]
        return replace(self._joint.statistics(best, budget), diagnostics=found.diagnostics)

    def _of_largest_pvalue(self, null: Array, point: Array, budget: Budget) -> Array:
        """Return the point with the largest p-value under the null, starting from `point`.

        A point has a p-value above p exactly when the test at level p accepts it. So each search runs at the largest
        p-value so far, until that no longer rises.
        """
        level = self._joint.statistics(point, budget).pvalue[0]
        while level < 1:
            problem = joint_problem(self._test, self.problem.restriction, self._split, level, None)
            other = solve(problem, null, self.effort.scan if budget.finalists else budget, point[None]).best
            pvalue = self._joint.statistics(other, budget).pvalue[0]
            if not pvalue > level:
                break
            point = other
            level = pvalue
        return np.asarray(point)
