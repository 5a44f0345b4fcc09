"""Tests at one estimate of the nuisance parameters: subvector S, USSIV, partial K and subset CLR."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._methods.base import PlugInTest
from .._methods.s import STest
from .._methods.split import SplitTest
from .._search.effort import Budget
from .._search.problem import Problem
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._search.solver import solve
from .._sources.source import Batch
from .._types import Array
from .closed import Ratio
from .projection import projection
from .question import Question
from .rule import Feasibility, Profile, Rule, Statistics
from .searched import SearchRule

# The nuisance score counts as zero below this length, which is in standard deviations.
_ROOT = 1e-5
# At most this number of roots of the nuisance score are refined and compared under each null.
_MOST_ROOTS = 6
# The root of the statistic has about this error. The statistic is not at a minimum, so it inherits the error of the
# estimate to first order.
_NOISE = 1e-6


def plug_in(question: Question) -> Rule | None:
    """Return the rule for `nuisance="plugin"`, or None if a null on a function needs a `Nested` rule."""
    test = question.test
    restriction = question.restriction
    # The estimate minimises S, so the plug-in test is the projection of S with fewer degrees of freedom.
    if isinstance(test, STest):
        return projection(replace(question, test=test.at_minimum(len(restriction.nuisance))))
    assert isinstance(test, PlugInTest)
    return None if restriction.function else AtEstimate(test, restriction, question.split, question.alpha)


class AtEstimate(SearchRule):
    """The rule that evaluates a test's subset statistic at the nuisance values that minimise its estimating score."""

    def __init__(self, test: PlugInTest, restriction: Restriction, split: int, alpha: float) -> None:
        order = restriction.order
        nuisance = len(restriction.nuisance)
        self._test = test
        self._map = partial(test.source.map, split=split)
        self._alpha = alpha
        self._evaluate = partial(test.evaluate_subset, order=order, nuisance=nuisance)
        scores = partial(self._map, lambda batch: (test.estimating_score(batch, order, nuisance),))
        super().__init__(Problem(test.source, restriction, scores, least_noise=_NOISE))
        ratio = test.estimating_ratio(order, nuisance, split)
        self._closed_form = Ratio(ratio, restriction) if ratio else None
        self.searches = ratio is None

    def _estimate(
        self, nulls: Array, budget: Budget, hints: Array | None, replication: Array | None = None
    ) -> tuple[Array, SearchDiagnostics, Array]:
        """Return the estimates, their search's diagnostics, and whether each fails to be a root where it should be."""
        is_unsolved = np.zeros(len(nulls), dtype=bool)
        if self._closed_form is not None:
            return self._closed_form.estimate(nulls, replication), SearchDiagnostics(), is_unsolved
        # The statistic moves with the estimate's error, so even a plot needs an exact descent.
        budget = budget if budget.finalists else self.effort.scan
        # Only USSIV sets its score to zero, and so may have several roots. The other estimates are plain minima.
        if not isinstance(self._test, SplitTest):
            found = solve(self.problem, nulls, budget, hints, replication=replication)
            return found.best, found.diagnostics, is_unsolved
        found = solve(self.problem, nulls, replace(budget, finalists=_MOST_ROOTS), hints, replication=replication)
        # If there are several roots, the one most favourable to the null is used, which avoids an arbitrary rejection.
        is_root = found.minima.excess < _ROOT
        is_unsolved = found.minima.excess[:, 0] >= _ROOT
        is_root[:, 0] = True
        whose = np.nonzero(is_root)[0]
        statistic = np.full(is_root.shape, np.inf)
        roots = found.slices.points(whose, found.minima.points[is_root])
        (statistic[is_root],) = self._map(
            lambda batch: (self._evaluate(batch).statistic,), roots, found.slices.replication[whose]
        )
        chosen = found.slices.everyone, np.nan_to_num(statistic, nan=np.inf).argmin(axis=1)
        found = found.decided_by(found.minima.points[chosen], found.minima.excess[chosen])
        return found.best, found.diagnostics, is_unsolved

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.reference.excess(found.statistic, self._alpha), *found.scores

        points, diagnostics, _ = self._estimate(nulls, budget, hints, replication)
        excess, *scores = self._map(read, points, replication)
        return Profile(excess, tuple(scores), points if self.searches else None, diagnostics)

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        return self.profile(nulls, self.effort.scan, replication=replication).excess

    def feasibility(self) -> list[Feasibility]:
        return []

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.statistic, found.reference.pvalue(found.statistic)

        def read_critical(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return (np.broadcast_to(found.reference.critical_value(self._alpha), len(found.score)),)

        points, diagnostics, is_unsolved = self._estimate(nulls, budget, hints)
        statistic, pvalue = self._map(read, points)
        remark = "No nuisance value within the bounds makes its score zero, so the nearest to that was used."
        return Statistics(
            statistic,
            pvalue,
            lambda: self._map(read_critical, points)[0],
            len(self.problem.restriction.tested),
            points,
            diagnostics,
            flags={remark: is_unsolved},
        )
