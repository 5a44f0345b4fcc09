"""Testing at one estimate of the other parameters: subvector S, USSIV, partial K and subset CLR."""

from dataclasses import dataclass

import numpy as np

from .._distributions.references import ChiSquare, Fixed
from .._methods.base import CriterionTest, Evaluation, JointTest, PlugInTest
from .._numerics.steps import Goal
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._summaries.source import Batch
from .._types import Array
from .closed import Ratio
from .projection import Projection
from .rule import Judgement, Outcome, Rule
from .searched import SearchRule

# The nuisance score counts as zero below this length, which is in standard deviations.
_ROOT = 1e-5
# The statistic is not at a minimum, so it inherits the estimate's own error.
_NOISE = 1e-6


class PlugIn(Projection):
    """For a criterion, this is its projection with fewer degrees of freedom."""

    name, label = "plugin", "plug-in"
    efficient = True

    @classmethod
    def is_defined_for(cls, test: type[JointTest]) -> bool:
        return issubclass(test, CriterionTest | PlugInTest)

    @property
    def size_is_guaranteed(self) -> bool:
        """The subvector AR test of homoskedastic IV is the one plug-in test that is always valid."""
        source = self.test.source
        return isinstance(self.test, CriterionTest) and source.kronecker and source.geometry is not None

    def reference_of_minimum(self, restriction: Restriction, split: int) -> Fixed | None:
        if not isinstance(self.test, CriterionTest):
            return None
        return self.test.reference_at_minimum(len(restriction.nuisance), split)

    def steps(self, restriction: Restriction, share: float) -> list[tuple[JointTest, float]]:
        if not isinstance(self.test, PlugInTest):
            return super().steps(restriction, share)
        return [(self.test, ChiSquare(len(restriction.tested)).critical_value(share * self.alpha))]

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        if not isinstance(self.test, PlugInTest):
            return super().build(restriction, split, share)
        return AtEstimate(self.test, restriction, split, share * self.alpha)

    def build_for_function(self, restriction: Restriction) -> Rule | None:
        return None if isinstance(self.test, PlugInTest) else super().build_for_function(restriction)


@dataclass(frozen=True)
class Estimates:
    points: Array
    solution: Array | None = None
    diagnostics: SearchDiagnostics = SearchDiagnostics()
    unsolved: Array | bool = False


class AtEstimate(SearchRule):
    """The test's subset statistic, where its estimating score is least."""

    test: PlugInTest
    goal = Goal()
    noise = _NOISE

    def __init__(self, test: PlugInTest, restriction: Restriction, split: int, alpha: float) -> None:
        super().__init__(test, restriction, split)
        ratio = test.estimating_ratio(restriction.order, len(restriction.nuisance), split)
        self._closed_form = Ratio(ratio, restriction) if ratio else None
        self._alpha, self.searches = alpha, ratio is None

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        order, nuisance = self.restriction.order, len(self.restriction.nuisance)
        return self.map(lambda batch: (self.test.estimating_score(batch, order, nuisance),), points, replication)

    def _evaluate(self, batch: Batch) -> Evaluation:
        return self.test.evaluate_subset(batch, self.restriction.order, len(self.restriction.nuisance))

    def _estimate(self, nulls: Array, replication: Array, hints: Array | None, thorough: bool) -> Estimates:
        if self._closed_form is not None:
            return Estimates(self._closed_form.estimate(nulls, replication))
        slices = self.slices(nulls, replication)
        found = self.minimize(slices, hints, thorough, finalists=6 if self.test.estimate_is_root else None)
        minima = found.minima
        best = minima.points[:, 0]
        unsolved = np.zeros(len(nulls), dtype=bool)
        if self.test.estimate_is_root:
            # Of several roots, the one most favourable to the null avoids a rejection that is arbitrary.
            is_root, unsolved = minima.merit < _ROOT, minima.merit[:, 0] >= _ROOT
            is_root[:, 0] = True
            problem = np.nonzero(is_root)[0]
            statistic = np.full(is_root.shape, np.inf)
            at_roots = slices.points(problem, minima.points[is_root])
            statistic[is_root] = self.map(
                lambda batch: (self._evaluate(batch).statistic,), at_roots, replication[problem]
            )[0]
            best = minima.points[slices.everyone, np.nan_to_num(statistic, nan=np.inf).argmin(axis=1)]
        points = slices.points(slices.everyone, best)
        return Estimates(points, points, slices.diagnostics(found, best), unsolved)

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.reference.margin(found.statistic, self._alpha), *found.scores

        estimates = self._estimate(nulls, replication, hints, thorough)
        margin, *scores = self.map(read, estimates.points, replication)
        return Judgement(margin, tuple(scores), estimates.solution, estimates.diagnostics)

    def verdict(self, nulls: Array, replication: Array) -> Array:
        return self.judge(nulls, replication).margin

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.statistic, found.reference.pvalue(found.statistic)

        def read_critical(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return (np.broadcast_to(found.reference.critical_value(self._alpha), len(found.score)),)

        estimates = self._estimate(nulls, replication, hints, thorough)
        statistic, pvalue = self.map(read, estimates.points, replication)
        remark = "No nuisance value within the bounds makes its score zero, so the nearest to that was used."
        return Outcome(
            statistic,
            pvalue,
            lambda: self.map(read_critical, estimates.points, replication)[0],
            len(self.restriction.tested),
            estimates.points,
            estimates.diagnostics,
            flags={remark: np.asarray(estimates.unsolved)},
        )
