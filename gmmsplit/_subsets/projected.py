"""The search of a projection: a null is accepted if the joint test accepts at some value of the other parameters."""

from dataclasses import replace

import numpy as np

from .._distributions.references import Fixed, normal_score
from .._methods.base import JointTest, with_length
from .._numerics.linalg import squared_norm
from .._numerics.steps import Goal, Quadratics
from .._search.restriction import Restriction
from .._summaries.source import Batch
from .._types import Array
from .rule import JointRule, Outcome
from .searched import SearchRule


class ProjectedRule(SearchRule):
    """`reference` is the distribution of the least statistic, if that is fixed."""

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, reference: Fixed | None
    ) -> None:
        super().__init__(test, restriction, split)
        self._joint = JointRule(test, test.in_order, alpha, split)
        self._alpha, self._reference = alpha, reference
        radius = np.sqrt(reference.critical_value(alpha)) if reference else normal_score(np.array(alpha), np.array(0))
        self.goal = Goal(float(radius), float(radius))
        if test.has_exact_models:
            self.exact = lambda *where: Quadratics(*self.map(lambda batch: tuple(test.exact_models(batch)), *where))

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self.test.evaluate(batch)
            if self._reference is not None:
                return found.scores
            # Keep the score's direction, which reveals thin valleys, but give it the p-value's length.
            length = normal_score(found.reference.pvalue(found.statistic), found.statistic)
            return (with_length(found.score, length**2),)

        return self.map(read, points, replication)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        slices = self.slices(nulls, replication)
        found = self.search(slices, hints, thorough)
        best = found.minima.points[:, 0]
        outcome = self._joint.outcome(slices.points(slices.everyone, best), replication)
        outcome = replace(outcome, diagnostics=slices.diagnostics(found, best))
        if self._reference is None:
            return outcome
        # What was minimised, which in a small sample is the statistic over its inflation.
        statistic = np.max([squared_norm(each) for each in self.residuals(outcome.points, replication)], axis=0)
        pvalue, critical = self._reference.pvalue(statistic), self._reference.critical_value(self._alpha)
        return replace(
            outcome, statistic=statistic, pvalue=pvalue, critical_value=lambda: critical, df=self._reference.df
        )
