"""Rules that accept a null if some value of the nuisance parameters passes, found by global search."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._numerics.descent import Goal
from .._numerics.linalg import squared_norm
from .._numerics.search import STANDARD, THOROUGH, Minima, polish, search
from .._statistics.joint import JointTest
from .._statistics.references import ChiSquare, normal_score
from .._summaries.reparametrization import FAR_NUISANCE
from .._summaries.source import Batch
from .._types import Array
from .restriction import Restriction, Slices
from .rule import JointRule, Judgement, Outcome, Rule

# Inversion needs only the sign of a margin this far below zero, so the search stops there.
CLEARLY_ACCEPTED = -0.75


class SearchRule(Rule):
    """The margin is the least merit of `residuals` under `goal`, over the restriction's free parameters."""

    searches = True
    noise = 3e-8
    goal: Goal

    def __init__(self, test: JointTest, restriction: Restriction, split: int) -> None:
        self.test, self.restriction, self.split, self.source = test, restriction, split, test.source
        self.noise = max(self.noise, test.source.noise)

    @abstractmethod
    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]: ...

    def map(
        self, function: Callable[[Batch], tuple[Array, ...]], points: Array, replication: Array
    ) -> tuple[Array, ...]:
        return self.source.map(function, points, replication, self.split)

    def chi_square(self, df: int) -> ChiSquare:
        return self.test.chi_square(df, self.split)

    def minimize(self, slices: Slices, hints: Array | None, thorough: bool, enough: float = -np.inf) -> Minima:
        starts = [slices.default_hints()]
        if hints is not None:
            starts.append(hints)
        if (self.restriction.solve or (thorough and slices.dimension > 1)) and self.source.replications == 1:
            # The best fits with nothing held fixed lead into valleys that are too thin for a scan.
            anchors = self.joint_minima()[:3, self.restriction.free]
            located = [
                slices.reparam.locate(slices.everyone, np.tile(anchor, (len(starts[0]), 1))) for anchor in anchors
            ]
            starts.extend(hint[:, None] for hint in located)
        effort = THOROUGH if thorough else STANDARD
        return search(slices.objective(self.residuals), np.concatenate(starts, axis=1), self.goal, effort, enough)

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, hints, thorough, CLEARLY_ACCEPTED)
        margin = np.where(np.isfinite(minima.merit[:, 0]), np.maximum(minima.merit[:, 0], CLEARLY_ACCEPTED), np.nan)
        return Judgement(margin, (), minima.points[:, 0], slices.on_bound(minima.points[:, 0]), minima.met_undefined)

    def verdict(self, nulls: Array, replication: Array) -> Array:
        """A quick search settles most nulls; as in a test, only a thorough one may reject."""
        margin = self.minimize(Slices(self.source, self.restriction, nulls, replication), None, False, 0.0).merit[:, 0]
        for index in np.array_split(np.flatnonzero(margin > 0), 1 + np.count_nonzero(margin > 0) // 64):
            if index.size:
                slices = Slices(self.source, self.restriction, nulls[index], replication[index])
                margin[index] = np.minimum(margin[index], self.minimize(slices, None, True, 0.0).merit[:, 0])
        return np.where(np.isfinite(margin), margin, np.nan)

    def joint_minima(self) -> Array:
        """Local minima of the merit over all the parameters."""
        return self._joint_minima

    @cached_property
    def _joint_minima(self) -> Array:
        size, replication = len(self.source.space), np.zeros(1, dtype=int)
        reparam = self.source.reparametrize(list(range(size)), np.zeros((1, size)), replication, FAR_NUISANCE)

        def objective(problem: Array, coordinates: Array) -> tuple[Array, ...]:
            return self.residuals(reparam.place(problem, coordinates), problem)

        hints = np.stack([np.full((1, size), 0.5), reparam.locate(replication, self.source.safe_point[None])], axis=1)
        minima = search(objective, hints, self.goal, replace(THOROUGH, lines=16, starts=10))
        found = minima.points[0, np.isfinite(minima.merit[0])]
        return reparam.place(np.zeros(len(found), dtype=int), found)

    def seeds(self) -> Array | None:
        return self.joint_minima() if len(self.joint_minima()) else None


class Projection(SearchRule):
    """Accept if the joint test accepts at some nuisance value. A pivotal one has `df` degrees of freedom."""

    def __init__(self, test: JointTest, restriction: Restriction, split: int, alpha: float, df: int) -> None:
        super().__init__(test, restriction, split)
        self._joint = JointRule(test, test.in_order, alpha, split)
        self._alpha = alpha
        self._reference = self.chi_square(df)
        radius = (
            np.sqrt(self._reference.critical_value(alpha))
            if test.pivotal
            else normal_score(np.array(alpha), np.array(0))
        )
        self.goal = Goal(float(radius))

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self.test.evaluate(batch)
            if self.test.pivotal:
                return (found.score,)
            # Keep the score's direction, which reveals thin valleys, but give it the p-value's length.
            length = normal_score(found.reference.pvalue(found.statistic), found.statistic)
            return (found.score * (length / np.sqrt(squared_norm(found.score) + 1e-300))[:, None],)

        return self.map(read, points, replication)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True) -> Outcome:
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, None, thorough)
        best = minima.points[:, 0]
        outcome = self._joint.outcome(slices.points(slices.everyone, best), replication)
        outcome = replace(outcome, on_bound=slices.on_bound(best), met_undefined=minima.met_undefined)
        if not self.test.pivotal:
            return outcome
        pvalue, critical = self._reference.pvalue(outcome.statistic), self._reference.critical_value(self._alpha)
        return replace(outcome, pvalue=pvalue, critical_value=lambda: critical, df=self._reference.df)


class Robins(SearchRule):
    """Accept if the efficient score test accepts somewhere in a first-step set for the nuisance parameters.

    Chaudhuri, Richardson, Robins and Zivot (2010), (4.3). With K, the first step uses S.
    """

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, first_step_alpha: float
    ) -> None:
        super().__init__(test, restriction, split)
        self._steps = TwoSteps(test, restriction, split, alpha, first_step_alpha)
        self.goal = Goal(np.sqrt(self._steps.second_limit), np.sqrt(self._steps.first_limit))

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        nuisance = len(self.restriction.nuisance)

        def read(batch: Batch) -> tuple[Array, ...]:
            score = self.test.score(batch, self.restriction.order)
            return score[:, nuisance:], self.test.s_score(batch) if self.test.method == "k" else score[:, :nuisance]

        return self.map(read, points, replication)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True) -> Outcome:
        """The least efficient score on the first-step set, by pressing ever harder on that constraint."""
        slices = Slices(self.source, self.restriction, nulls, replication)
        objective, effort = slices.objective(self.residuals), THOROUGH if thorough else STANDARD
        balanced = self.minimize(slices, None, thorough)
        # Pieces of the first-step set where the score is large attract no balanced search.
        pressed = search(objective, balanced.points[:, :1], replace(self.goal, weight=30.0), effort)
        points = np.concatenate([balanced.points, pressed.points], axis=1)
        merit = np.hstack([balanced.merit, pressed.merit])
        for weight in (30.0, 1e3, 3e4, 1e6):
            points, merit = polish(objective, points, np.isfinite(merit), replace(self.goal, weight=weight))
        best = points[slices.everyone, merit.argmin(axis=1)]
        second, first = (squared_norm(residual) for residual in objective(slices.everyone, best))
        # At the last weight, a solution on the boundary overshoots it by a millionth of the score.
        second = np.where(np.sqrt(first) > self.goal.limit + 1e-6 * (10 + np.sqrt(second)), np.inf, second)
        outcome = self._steps.outcome(second, first, slices.points(slices.everyone, best))
        return replace(outcome, on_bound=slices.on_bound(best), met_undefined=balanced.met_undefined)


class TwoSteps:
    """The levels and reference distributions of a Robins test."""

    def __init__(
        self, test: JointTest, restriction: Restriction, split: int, alpha: float, first_step_alpha: float
    ) -> None:
        first_df = test.source.moments if test.method == "k" else len(restriction.nuisance)
        self._second, self._first_step_alpha = test.chi_square(len(restriction.tested), split), first_step_alpha
        self.first_limit = test.chi_square(first_df, split).critical_value(first_step_alpha)
        self.second_limit = self._second.critical_value(alpha - first_step_alpha)

    def outcome(self, least_score: Array, first_step: Array, points: Array) -> Outcome:
        """`least_score` is infinite where the first-step set is empty."""
        pvalue = np.minimum(1, self._first_step_alpha + self._second.pvalue(least_score))
        remark = "The first-step set is empty: no value of the nuisance parameters fits under this null."
        return Outcome(
            least_score,
            pvalue,
            lambda: self.second_limit,
            self._second.df,
            points,
            first_step=first_step,
            flags={remark: least_score == np.inf},
        )
