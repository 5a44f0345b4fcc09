"""Rules made of other rules: over repeated splits, and over the values that give a function's value."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._methods.base import JointTest
from .._numerics.steps import Goal
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._summaries.reparametrization import Reparametrization
from .._types import Array
from .rule import Judgement, Outcome, Rule, Trail
from .searched import SearchRule
from .traced import TracedRule


def _pick(values: Sequence[Array | bool | float], choice: Array) -> Array:
    """For each null, the value from the rule that `choice` names."""
    stacked = np.stack([value if np.ndim(value) else np.full(len(choice), value) for value in values])
    return np.asarray(stacked[choice, np.arange(len(choice))])


def _chosen_diagnostics(answers: Sequence[Judgement | Outcome], choice: Array) -> SearchDiagnostics:
    return SearchDiagnostics.combined([each.diagnostics for each in answers], lambda flags: _pick(flags, choice))


def _chosen_outcome(outcomes: list[Outcome], choice: Array) -> Outcome:
    steps = [outcome.first_step for outcome in outcomes if outcome.first_step is not None]
    return Outcome(
        _pick([outcome.statistic for outcome in outcomes], choice),
        _pick([outcome.pvalue for outcome in outcomes], choice),
        lambda: _pick([o.critical_value() if j in choice else np.nan for j, o in enumerate(outcomes)], choice),
        outcomes[0].df,
        _pick([outcome.points for outcome in outcomes], choice),
        _chosen_diagnostics(outcomes, choice),
        _pick(list(steps), choice) if steps else None,
        {remark: _pick([outcome.flags[remark] for outcome in outcomes], choice) for remark in outcomes[0].flags},
    )


def _all_seeds(rules: list[Rule]) -> Array | None:
    seeds = [found for rule in rules if (found := rule.seeds()) is not None]
    return np.vstack(seeds) if seeds else None


class Repeated(Rule):
    """Twice the median p-value of rules that each run at half the level, one for each split.

    By Markov's inequality at most alpha of samples see half the splits reject at alpha / 2, whatever
    their dependence. With an even number, the median is the lower of the middle two.
    """

    def __init__(self, rules: list[Rule]) -> None:
        self._rules, self._rank = rules, (len(rules) - 1) // 2
        self.searches, self.simulated, self.noise = rules[0].searches, rules[0].simulated, rules[0].noise
        if self.simulated:
            self.critical_limits = rules[0].critical_limits

    def _median(self, strength: Array) -> tuple[Array, Array]:
        """The split with the median evidence against each null, and where any split was undefined."""
        return np.argsort(-strength, axis=0, kind="stable")[self._rank], np.isnan(strength.sum(axis=0))

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        found = [rule.judge(nulls, replication, hints, thorough) for rule in self._rules]
        choice, undefined = self._median(np.array([each.margin for each in found]))
        solutions = [each.solution for each in found if each.solution is not None]
        return Judgement(
            np.where(undefined, np.nan, _pick([each.margin for each in found], choice)),
            # A fixed few of the splits' scores are enough to reveal where the valleys run.
            tuple(score for each in found[:3] for score in each.scores),
            _pick(list(solutions), choice) if solutions else None,
            _chosen_diagnostics(found, choice),
        )

    def verdict(self, nulls: Array, replication: Array) -> Array:
        verdicts = np.array([rule.verdict(nulls, replication) for rule in self._rules])
        choice, undefined = self._median(verdicts)
        return np.where(undefined, np.nan, _pick(list(verdicts), choice))

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        outcomes = [rule.outcome(nulls, replication, thorough, hints) for rule in self._rules]
        choice, undefined = self._median(-np.array([outcome.pvalue for outcome in outcomes]))
        median = _chosen_outcome(outcomes, choice)
        return replace(median, pvalue=np.where(undefined, np.nan, np.minimum(1, 2 * median.pvalue)))

    def seeds(self) -> Array | None:
        return _all_seeds(self._rules[:5])

    def trace(self, axis: Reparametrization, advance: Callable[[int], None] | None = None) -> Trail | None:
        """The nulls that lie in the sets of enough splits."""
        trails = []
        for rule in self._rules:
            if (trail := rule.trace(axis, advance)) is None or not trail.is_defined:
                return None
            trails.append(trail)
        events = sorted(
            (end, side) for trail in trails for pair in trail.intervals for end, side in zip(pair, (-1, 1), strict=True)
        )
        needed, count, ends = len(trails) - self._rank, 0, []
        for end, side in events:
            if count - min(side, 0) == needed:
                ends.append(end)
            count -= side
        on_bound = any(trail.diagnostics.on_bound and set(ends) & set(np.ravel(trail.intervals)) for trail in trails)
        return Trail(
            list(zip(ends[::2], ends[1::2], strict=True)),
            np.concatenate([trail.nulls for trail in trails]),
            np.vstack([trail.points for trail in trails]),
            replace(SearchDiagnostics.of_any([trail.diagnostics for trail in trails]), on_bound=on_bound),
            any(trail.unresolved for trail in trails),
        )

    def critical_values(self, nulls: Array) -> Array:
        return self._rules[0].critical_values(nulls)  # they depend on the whole sample alone

    def using(self, critical_values: Callable[[Array], Array]) -> "Repeated":
        return Repeated([rule.using(critical_values) for rule in self._rules])


class AnyAccepts(Rule):
    """Accept where any of the rules does. They cover different parts of the same null."""

    searches = True

    def __init__(self, rules: list[Rule]) -> None:
        self._rules, self.noise, self.is_stepped = rules, rules[0].noise, rules[0].is_stepped

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        found = [rule.judge(nulls, replication, hints, thorough) for rule in self._rules]
        choice = np.nan_to_num([each.margin for each in found], nan=np.inf).argmin(axis=0)
        solution = _pick([each.solution for each in found if each.solution is not None], choice)
        return Judgement(
            _pick([each.margin for each in found], choice),
            (),
            solution,
            _chosen_diagnostics(found, choice),
        )

    def trace(self, axis: Reparametrization, advance: Callable[[int], None] | None = None) -> Trail | None:
        traced = [rule for rule in self._rules if isinstance(rule, TracedRule)]
        # A value that the function cannot take has no solution, which is not a failure of the statistic.
        return replace(traced[0].trace_together(traced, axis, advance), is_defined=True) if traced else None

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        outcomes = [rule.outcome(nulls, replication, thorough, hints) for rule in self._rules]
        return _chosen_outcome(outcomes, np.nan_to_num([outcome.pvalue for outcome in outcomes], nan=-1).argmax(axis=0))

    def seeds(self) -> Array | None:
        return _all_seeds(self._rules[:1])


class Nested(SearchRule):
    """Accept a function's value if `inner`, a rule for its parameters, accepts any point that gives it."""

    goal = Goal(radius=10.0)

    def __init__(self, test: JointTest, restriction: Restriction, inner: Rule) -> None:
        super().__init__(test, replace(restriction, nuisance=[]), 0)
        self._inner = inner

    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]:
        margin = self._inner.judge(points[:, self.restriction.tested], replication).margin
        return (np.maximum(margin + self.goal.radius, 0)[:, None],)

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        slices = self.slices(nulls, replication)
        points = slices.points(slices.everyone, self.minimize(slices, hints, thorough).minima.points[:, 0])
        return self._inner.outcome(points[:, self.restriction.tested], replication, thorough)

    def seeds(self) -> Array | None:
        return self._inner.seeds()
