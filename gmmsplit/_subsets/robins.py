"""Robins' two-step test: Chaudhuri, Richardson, Robins and Zivot (2010), (4.3).

The first step is a confidence set for the other parameters, at level tau. The second rejects if the efficient
score statistic exceeds its critical value, at level alpha - tau, everywhere in that set.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from .._errors import SpecificationError, check_fraction
from .._methods.base import JointTest, ScoreTest
from .._methods.registry import find_test
from .._numerics.linalg import relative_eigenvalues
from .._numerics.quadratic import form, least_direction, least_ratio_subject_to
from .._numerics.search import EXACT, descend
from .._numerics.steps import Goal
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._summaries.source import Batch
from .._types import Array
from .closed import ClosedRule, Ratio
from .nuisance import NuisanceRule
from .rule import Judgement, Outcome, Rule
from .traced import TracedRule

# Weights on the first step. Each is some thirty times the last, which one descent can follow.
_PRESSURES = (30.0, 1e3, 3e4, 1e6)
# A score this short cannot be bettered in any digit that is printed.
_ZERO = 1e-6


class Robins(NuisanceRule):
    name, label = "robins", "Robins"
    options = ("first_step_alpha", "first_step")
    removes_stray_pieces = True

    test: ScoreTest
    first_step_alpha: float

    def __init__(
        self, test: JointTest, alpha: float, first_step_alpha: object = None, first_step: object = None
    ) -> None:
        super().__init__(test, alpha)
        self.first_step_alpha = (
            alpha / 5 if first_step_alpha is None else check_fraction("first_step_alpha", first_step_alpha)
        )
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
        return issubclass(test, ScoreTest)

    @classmethod
    def methods(cls, tests: list[type[JointTest]]) -> list[str]:
        return super().methods(sorted(tests, key=lambda test: not test.uses_split))  # the papers' test first

    @property
    def tests_the_model(self) -> bool:
        return self.criterion is not None

    def steps(self, restriction: Restriction, share: float) -> list[tuple[JointTest, float]]:
        steps = TwoSteps(self, len(restriction.nuisance), 0, share)
        return [(self.test, steps.second_limit), (self.criterion or self.test, steps.first_limit)]

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        steps = TwoSteps(self, len(restriction.nuisance), split, share)
        if ratio := self.test.score_ratio(restriction.order, split):
            first = self.criterion.ratio(restriction.order, split) if self.criterion else None
            return MeetingQuadrics(Ratio(ratio, restriction), steps, Ratio(first, restriction) if first else None)
        return SearchedRobins(self.test, restriction, split, steps)

    def build_for_function(self, restriction: Restriction) -> Rule | None:
        rule = self.build(restriction, 0, 1.0)
        return rule if rule.searches else None


class TwoSteps:
    """The levels, scores and reference distributions of a Robins test on one split."""

    def __init__(self, robins: Robins, nuisance: int, split: int, share: float) -> None:
        self._test, self._criterion, self._nuisance = robins.test, robins.criterion, nuisance
        self.uses_criterion = self._criterion is not None
        first = (
            self._test.calibration(split).reference(nuisance)
            if self._criterion is None
            else self._criterion.reference_at_minimum(0, split)
        )
        self._second, self._first_step_alpha = (
            self._test.subset_reference(nuisance, split),
            share * robins.first_step_alpha,
        )
        self.first_limit = first.critical_value(self._first_step_alpha)
        self.second_limit = self._second.critical_value(share * robins.alpha - self._first_step_alpha)

    def scores(self, batch: Batch, order: list[int]) -> tuple[Array, Array]:
        """The efficient score, and the first step's."""
        score = self._test.score(batch, order)
        first = score[:, : self._nuisance] if self._criterion is None else self._criterion.score(batch)
        return self._test.evaluate_score(batch, score, self._nuisance).score, first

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


class SearchedRobins(TracedRule):
    def __init__(self, test: JointTest, restriction: Restriction, split: int, steps: TwoSteps) -> None:
        super().__init__(test, restriction, split)
        self._steps = steps
        self.goal = Goal(np.sqrt(steps.second_limit), np.sqrt(steps.first_limit))

    @property
    def _identity(self) -> Hashable:
        return super()._identity, self._steps.uses_criterion

    @property
    def accepts_only_good_fits(self) -> bool:
        return self._steps.uses_criterion

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        return self.map(lambda batch: self._steps.scores(batch, self.restriction.order), points, replication)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        """The least efficient score on the first-step set, by pressing ever harder on that constraint."""
        slices = self.slices(nulls, replication)
        landscape, pressed = self.landscape(slices), replace(self.goal, weight=_PRESSURES[0])
        found = self.search(slices, hints, True) if thorough else self.sketch(slices, hints, pressed)
        minima, pressures = found.minima, _PRESSURES if thorough else _PRESSURES[:1]
        if thorough:  # pieces of the first-step set where the score is large attract no balanced search
            found |= self.minimize(slices, slices.all_points(minima.starts), True, _ZERO - pressed.radius, pressed)
            minima = found.minima
            for weight in pressures:
                minima = descend(landscape, minima.starts, replace(self.goal, weight=weight), EXACT).distinct(
                    landscape, 4, within=1.0
                )
        best = minima.points[:, 0]
        with np.errstate(all="ignore"):
            second, first = landscape.squares(slices.everyone, best).T
        # At the last weight, a solution on the boundary overshoots it by the score over that weight.
        slack = (10 * thorough + np.sqrt(second)) / pressures[-1]
        second = np.where(np.sqrt(first) > self.goal.limit + slack, np.inf, second)
        outcome = self._steps.outcome(second, first, slices.points(slices.everyone, best))
        return replace(outcome, diagnostics=slices.diagnostics(found, best))


class MeetingQuadrics(ClosedRule):
    """In homoskedastic IV both steps are quadrics, and the test asks whether they meet: their (4.7)."""

    def __init__(self, ratio: Ratio, steps: TwoSteps, criterion: Ratio | None) -> None:
        """With a `criterion`, that is the first step's statistic, and its set may be empty."""
        super().__init__(ratio)
        self._steps, self._criterion = steps, criterion

    def _solve(self, subspace: Array, replication: Array) -> tuple[Array, Array, Array, Array]:
        """The deciding direction, the two statistics there, and by how much the first step rejects everywhere."""
        first, rest, noise = self.ratio.forms(subspace, replication)
        first_noise, limit, excess = noise, self._steps.first_limit, np.full(len(noise), -np.inf)
        if self._criterion is not None:
            *parts, first_noise = self._criterion.forms(subspace, replication)
            first = parts[0] + parts[1]
            excess = np.sqrt(relative_eigenvalues(first, first_noise)[:, 0]) - np.sqrt(limit)
        empty = excess > 0
        direction, least = least_ratio_subject_to(
            rest, noise, np.where(empty[:, None, None], -noise, first - limit * first_noise)
        )
        if empty.any():
            direction[empty], least[empty] = least_direction(first[empty], first_noise[empty]), np.inf
        return direction, least, form(first, direction) / form(first_noise, direction), excess

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        with np.errstate(all="ignore"):
            _, least, _, excess = self._solve(self.ratio.subspace(nulls, replication), replication)
        return Judgement(
            np.where(excess > 0, excess, np.maximum(np.sqrt(least) - np.sqrt(self._steps.second_limit), excess))
        )

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        with np.errstate(all="ignore"):
            subspace = self.ratio.subspace(nulls, replication)
            direction, least, first_step, _ = self._solve(subspace, replication)
            points, infinite = self.ratio.points(nulls, subspace, direction)
        return replace(self._steps.outcome(least, first_step, points), diagnostics=SearchDiagnostics(on_bound=infinite))
