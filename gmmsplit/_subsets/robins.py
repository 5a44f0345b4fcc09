"""Robins' two-step test: Chaudhuri, Richardson, Robins and Zivot (2010), (4.3).

The first step is a confidence set for the other parameters, at level tau. The second rejects if its own
statistic exceeds its critical value, at level alpha - tau, everywhere in that set.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._errors import SpecificationError, check_fraction
from .._methods.base import JointTest, ScoreTest
from .._methods.clr import CLRTest
from .._methods.k import KTest
from .._methods.registry import find_test
from .._methods.split import SplitTest
from .._numerics.linalg import relative_eigenvalues
from .._numerics.quadratic import form, least_direction, least_ratio_subject_to
from .._numerics.steps import Limits
from .._search.effort import Budget
from .._search.problem import Problem
from .._search.slices import ScoresAt
from .._search.solution import SearchDiagnostics
from .._search.solver import solve_constrained
from .._types import Array
from .closed import ClosedRule, Ratio
from .question import FirstStep, Question
from .rule import Profile, Rule, Statistics
from .searched import SearchRule
from .two_steps import BatchReader, ConditionalSteps, ScoreSteps, TwoSteps

# By default, the first step's level for CLR is alpha divided by this number.
_DIVISOR_FOR_CLR = 10
# For the other tests, the default level is alpha divided by this number.
_DIVISOR = 5


def choose_first_step(
    test: JointTest, alpha: float, first_step_alpha: object = None, first_step: object = None
) -> FirstStep:
    """Return the first step that the user's options ask for."""
    assert isinstance(test, KTest | CLRTest | SplitTest)
    if first_step_alpha is None:
        first_step_alpha = alpha / (_DIVISOR_FOR_CLR if isinstance(test, CLRTest) else _DIVISOR)
    level = check_fraction("first_step_alpha", first_step_alpha)
    if level >= alpha:
        raise SpecificationError(
            f"first_step_alpha ({first_step_alpha}) is a part of alpha ({alpha}), and must be smaller. "
            "For a 1% first step and a 5% second step, use alpha=0.06 and first_step_alpha=0.01."
        )
    usual = test if isinstance(test, SplitTest) else test.criterion
    allowed = dict.fromkeys([usual.name, test.criterion.name])
    name = usual.name if first_step is None else find_test(first_step).name
    if name not in allowed:
        choices = " or ".join(map(repr, allowed))
        raise SpecificationError(f"With method={test.name!r}, first_step must be {choices}, not {first_step!r}.")
    return FirstStep(
        level, test.criterion if name == test.criterion.name else None, None if name == usual.name else name
    )


def two_steps(question: Question) -> TwoSteps:
    """Return the two steps for the question, with the level divided between them."""
    test = question.test
    first = question.first_step
    assert first is not None
    shared = (first.criterion, question.restriction, question.split, first.alpha, question.alpha - first.alpha)
    if isinstance(test, CLRTest):
        return ConditionalSteps(*shared, test)
    assert isinstance(test, ScoreTest)
    return ScoreSteps(*shared, test)


def robins(question: Question) -> Rule | None:
    """Return the rule for `nuisance="robins"`, or None if a null on a function needs a `Nested` rule."""
    test = question.test
    restriction = question.restriction
    steps = two_steps(question)
    ratio = test.score_ratio(restriction.order, question.split) if isinstance(test, ScoreTest) else None
    if ratio is None:
        return SearchedRobins(test, steps)
    if restriction.function is not None:
        return None
    first = steps.criterion.ratio(restriction.order, question.split) if steps.criterion else None
    return MeetingQuadrics(Ratio(ratio, restriction), steps, Ratio(first, restriction) if first else None)


class SearchedRobins(SearchRule):
    """The Robins test by a numerical search, which minimises the second step's score subject to the first step."""

    def __init__(self, test: JointTest, steps: TwoSteps) -> None:
        def at_points(read: BatchReader) -> ScoresAt:
            return partial(test.source.map, read, split=steps.split)

        restriction = steps.restriction
        limits = Limits(np.sqrt(steps.second_limit), np.sqrt(steps.first_limit))
        key = TwoSteps, type(test), *restriction.tested, steps.split, limits, steps.criterion is None
        alone = at_points(steps.criterion_score) if steps.criterion else None
        problem = Problem(test.source, restriction, at_points(steps.scores), limits, key=key)
        super().__init__(replace(problem, needs_good_fit=bool(alone), constraint_alone=alone))
        self._steps = steps
        ranking = steps.ranking_scores
        self._by_pvalue = self.problem if ranking is None else replace(self.problem, scores=at_points(ranking))

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found, least, first_step = solve_constrained(self._by_pvalue, nulls, budget, hints)
        return self._steps.result(least, first_step, found.best, found.diagnostics)


class MeetingQuadrics(ClosedRule):
    """The Robins test in homoskedastic IV, where each step accepts a quadric, and the test asks whether they meet.

    This is (4.7) in Chaudhuri, Richardson, Robins and Zivot (2010).
    """

    def __init__(self, ratio: Ratio, steps: TwoSteps, criterion: Ratio | None) -> None:
        """Store the steps. If a `criterion` is given, it is the first step's statistic, whose set may be empty."""
        super().__init__(ratio)
        self._steps = steps
        self.criterion = criterion

    def _solve(self, subspace: Array, replication: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Return the deciding direction, the two statistics there, and the least excess of the first step."""
        first, rest, noise = self.ratio.forms(subspace, replication)
        first_noise = noise
        limit = self._steps.first_limit
        excess = np.full(len(noise), -np.inf)
        if self.criterion is not None:
            *parts, first_noise = self.criterion.forms(subspace, replication)
            first = parts[0] + parts[1]
            excess = np.sqrt(relative_eigenvalues(first, first_noise)[:, 0]) - np.sqrt(limit)
        empty = excess > 0
        direction, least = least_ratio_subject_to(
            rest, noise, np.where(empty[:, None, None], -noise, first - limit * first_noise)
        )
        if empty.any():
            direction[empty] = least_direction(first[empty], first_noise[empty])
            least[empty] = np.inf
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
