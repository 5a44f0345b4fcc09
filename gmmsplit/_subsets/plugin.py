"""Rules that test at one estimate of the nuisance parameters: USSIV, partial K and subset CLR."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._numerics.descent import Goal
from .._numerics.linalg import squared_norm
from .._statistics.joint import Evaluation, JointTest
from .._summaries.source import Batch
from .._types import Array
from .restriction import Restriction, Slices
from .rule import Judgement, Outcome
from .searched import SearchRule

# The nuisance score counts as zero below this length, which is in standard deviations.
_ROOT = 1e-5


@dataclass(frozen=True)
class Estimates:
    points: Array
    solution: Array | None = None
    on_bound: Array | bool = False
    met_undefined: Array | bool = False
    unsolved: Array | bool = False


class Plugin(SearchRule):
    """For split the estimate makes the nuisance score zero; otherwise it minimises S.

    `closed_form` maps nulls and `replication` to points, where no search is needed.
    """

    goal = Goal()
    # The statistic is not at a minimum, so it inherits the estimate's own error.
    noise = 1e-6

    def __init__(
        self,
        test: JointTest,
        restriction: Restriction,
        split: int,
        alpha: float,
        closed_form: Callable[[Array, Array], Array] | None,
    ) -> None:
        super().__init__(test, restriction, split)
        self._alpha, self._closed_form, self.searches = alpha, closed_form, closed_form is None

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        def read(batch: Batch) -> tuple[Array, ...]:
            if self.test.method == "split":
                return (self.test.score(batch, self.restriction.order)[:, : len(self.restriction.nuisance)],)
            return (self.test.s_score(batch),)

        return self.map(read, points, replication)

    def _evaluate(self, batch: Batch) -> Evaluation:
        tested = len(self.restriction.tested)
        if self.test.method == "clr":
            return self.test.clr(batch, tested, self.restriction.order)
        score = self.test.score(batch, self.restriction.order)[:, -tested:]
        return Evaluation(squared_norm(score), score, self.chi_square(tested))

    def _estimate(self, nulls: Array, replication: Array, hints: Array | None, thorough: bool) -> Estimates:
        if self._closed_form is not None:
            return Estimates(self._closed_form(nulls, replication))
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, hints, thorough)
        best = minima.points[:, 0]
        unsolved = np.zeros(len(nulls), dtype=bool)
        if self.test.method == "split":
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
        return Estimates(
            slices.points(slices.everyone, best), best, slices.on_bound(best), minima.met_undefined, unsolved
        )

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.reference.margin(found.statistic, self._alpha), found.score

        estimates = self._estimate(nulls, replication, hints, thorough)
        margin, score = self.map(read, estimates.points, replication)
        return Judgement(margin, (score,), estimates.solution, estimates.on_bound, estimates.met_undefined)

    def verdict(self, nulls: Array, replication: Array) -> Array:
        return self.judge(nulls, replication).margin

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True) -> Outcome:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return found.statistic, found.reference.pvalue(found.statistic)

        def read_critical(batch: Batch) -> tuple[Array, ...]:
            found = self._evaluate(batch)
            return (np.broadcast_to(found.reference.critical_value(self._alpha), len(found.score)),)

        estimates = self._estimate(nulls, replication, None, thorough)
        statistic, pvalue = self.map(read, estimates.points, replication)
        remark = "No nuisance value within the bounds makes its score zero, so the nearest to that was used."
        return Outcome(
            statistic,
            pvalue,
            lambda: self.map(read_critical, estimates.points, replication)[0],
            len(self.restriction.tested),
            estimates.points,
            estimates.on_bound,
            estimates.met_undefined,
            flags={remark: np.asarray(estimates.unsolved)},
        )
