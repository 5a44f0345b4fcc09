"""Robins' two-step test: Chaudhuri, Richardson, Robins and Zivot (2010), (4.3).

The first step is a confidence set for the other parameters, at level tau. The second rejects if its own
statistic exceeds its critical value, at level alpha - tau, everywhere in that set.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import SpecificationError, check_fraction
from .._methods.base import ConditionalTest, JointTest, ScoreTest, SecondStepTest
from .._methods.registry import find_test
from .._numerics.linalg import relative_eigenvalues
from .._numerics.quadratic import form, least_direction, least_ratio_subject_to
from .._numerics.steps import Limits
from .._search.effort import Budget
from .._search.problem import Problem
from .._search.restriction import Restriction
from .._search.slices import ScoresAt
from .._search.solution import SearchDiagnostics
from .._search.solver import solve_constrained
from .._types import Array
from .closed import ClosedRule, Ratio
from .nuisance import NuisanceRule
from .rule import Profile, Rule, Statistics
from .searched import SearchRule
from .two_steps import BatchReader, ConditionalSteps, ScoreSteps, TwoSteps


class Robins(NuisanceRule):
    name, label = "robins", "Robins"
    options = ("first_step_alpha", "first_step")
    removes_stray_pieces = True

    test: SecondStepTest
    first_step_alpha: float

    def __init__(
        self, test: JointTest, alpha: float, first_step_alpha: object = None, first_step: object = None
    ) -> None:
        super().__init__(test, alpha)
        if first_step_alpha is None:
            first_step_alpha = alpha / self.test.first_step_divisor
        self.first_step_alpha = check_fraction("first_step_alpha", first_step_alpha)
        if self.first_step_alpha >= alpha:
            raise SpecificationError(
                f"first_step_alpha ({first_step_alpha}) is a part of alpha ({alpha}), and must be smaller. "
                "For a 1% first step and a 5% second step, use alpha=0.06 and first_step_alpha=0.01."
            )
        usual = self.test.criterion if self.test.first_step_uses_criterion else self.test
        allowed = dict.fromkeys([usual.name, self.test.criterion.name])
        name = usual.name if first_step is None else find_test(first_step).name
        if name not in allowed:
            choices = " or ".join(map(repr, allowed))
            raise SpecificationError(f"With method={test.name!r}, first_step must be {choices}, not {first_step!r}.")
        self.first_step = None if name == usual.name else name
        self.criterion = self.test.criterion if name == self.test.criterion.name else None

    @classmethod
    def is_defined_for(cls, test: type[JointTest]) -> bool:
        return issubclass(test, SecondStepTest)

    @classmethod
    def methods(cls, tests: list[type[JointTest]]) -> list[str]:
        return super().methods(sorted(tests, key=lambda test: not test.uses_split))  # the papers' test first

    @classmethod
    def tests_functions_directly(cls, test: JointTest) -> bool:
        return isinstance(test, ConditionalTest)

    @property
    def tests_the_model(self) -> bool:
        return self.criterion is not None

    def _two_steps(self, restriction: Restriction, split: int, share: float) -> TwoSteps:
        levels = share * self.first_step_alpha, share * self.alpha - share * self.first_step_alpha
        if isinstance(self.test, ConditionalTest):
            return ConditionalSteps(self.criterion, restriction, split, *levels, self.test)
        assert isinstance(self.test, ScoreTest)
        return ScoreSteps(self.criterion, restriction, split, *levels, self.test)

    def steps(self, restriction: Restriction, share: float) -> list[tuple[JointTest, float]]:
        steps = self._two_steps(restriction, 0, share)
        return [(self.test, steps.second_limit), (self.criterion or self.test, steps.first_limit)]

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        steps = self._two_steps(restriction, split, share)
        if ratio := self.test.score_ratio(restriction.order, split):
            first = self.criterion.ratio(restriction.order, split) if self.criterion else None
            return MeetingQuadrics(Ratio(ratio, restriction), steps, Ratio(first, restriction) if first else None)
        return SearchedRobins(self.test, steps)

    def build_for_function(self, restriction: Restriction) -> Rule | None:
        rule = self.build(restriction, 0, 1.0)
        return rule if rule.searches else None


class SearchedRobins(SearchRule):
    """The objective is the second step's score, and the constraint is the first step."""

    def __init__(self, test: JointTest, steps: TwoSteps) -> None:
        def at_points(read: BatchReader) -> ScoresAt:
            return partial(test.source.map, read, split=steps.split)

        restriction, limits = steps.restriction, Limits(np.sqrt(steps.second_limit), np.sqrt(steps.first_limit))
        key = TwoSteps, type(test), *restriction.tested, steps.split, limits, steps.criterion is None
        alone = at_points(steps.criterion_score) if steps.criterion else None
        problem = Problem(test.source, restriction, at_points(steps.scores), limits, key=key)
        super().__init__(replace(problem, needs_good_fit=bool(alone), constraint_alone=alone))
        self._steps, ranking = steps, steps.ranking_scores
        self._by_pvalue = self.problem if ranking is None else replace(self.problem, scores=at_points(ranking))

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found, least, first_step = solve_constrained(self._by_pvalue, nulls, budget, hints)
        return self._steps.result(least, first_step, found.best, found.diagnostics)


class MeetingQuadrics(ClosedRule):
    """In homoskedastic IV both steps are quadrics, and the test asks whether they meet: their (4.7)."""

    def __init__(self, ratio: Ratio, steps: TwoSteps, criterion: Ratio | None) -> None:
        """With a `criterion`, that is the first step's statistic, and its set may be empty."""
        super().__init__(ratio)
        self._steps, self.criterion = steps, criterion

    def _solve(self, subspace: Array, replication: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Return the deciding direction, the two statistics there, and the least excess of the first step."""
        first, rest, noise = self.ratio.forms(subspace, replication)
        first_noise, limit, excess = noise, self._steps.first_limit, np.full(len(noise), -np.inf)
        if self.criterion is not None:
            *parts, first_noise = self.criterion.forms(subspace, replication)
            first = parts[0] + parts[1]
            excess = np.sqrt(relative_eigenvalues(first, first_noise)[:, 0]) - np.sqrt(limit)
        empty = excess > 0
        direction, least = least_ratio_subject_to(
            rest, noise, np.where(empty[:, None, None], -noise, first - limit * first_noise)
        )
        if empty.any():
            direction[empty], least[empty] = least_direction(first[empty], first_noise[empty]), np.inf
        return direction, least, form(first, direction) / form(first_noise, direction), excess

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        with np.errstate(all="ignore"):
            _, least, _, excess = self._solve(self.ratio.subspace(nulls, replication), replication)
        return Profile(
            np.where(excess > 0, excess, np.maximum(np.sqrt(least) - np.sqrt(self._steps.second_limit), excess))
        )

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        with np.errstate(all="ignore"):
            subspace = self.ratio.subspace(nulls)
            direction, least, first_step, _ = self._solve(subspace)
            points, infinite = self.ratio.points(nulls, subspace, direction)
        return self._steps.result(least, first_step, points, SearchDiagnostics(on_bound=infinite))
