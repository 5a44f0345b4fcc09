"""Rules made of other rules: over repeated splits, and over the points that give a function its value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._numerics.steps import Limits
from .._search.effort import Budget, Effort
from .._search.problem import Problem
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._search.solver import solve
from .._sources.source import Source
from .._types import Array
from .rule import CriticalValues, Feasibility, Profile, Rule, Statistics
from .searched import SearchRule

# The solver minimises the length of a vector, which cannot be negative. So this amount is added to an inner rule's
# excess, which is negative where that rule accepts.
_OFFSET = 10.0


def _pick(values: Sequence[Array | bool | float], choice: Array) -> Array:
    """For each null, return the value from the rule that `choice` names."""
    stacked = np.stack([value if np.ndim(value) else np.full(len(choice), value) for value in values])
    return np.asarray(stacked[choice, np.arange(len(choice))])


def _chosen_diagnostics(answers: Sequence[Profile | Statistics], choice: Array) -> SearchDiagnostics:
    """For each null, return the diagnostics of the rule that `choice` names."""
    return SearchDiagnostics.combined([each.diagnostics for each in answers], lambda flags: _pick(flags, choice))


def _chosen_profile(profiles: list[Profile], choice: Array) -> Profile:
    """For each null, return the profile of the rule that `choice` names."""
    points = [each.points for each in profiles if each.points is not None]
    excess = _pick([each.excess for each in profiles], choice)
    return Profile(excess, (), _pick(points, choice) if points else None, _chosen_diagnostics(profiles, choice))


def _chosen_statistics(found: list[Statistics], choice: Array) -> Statistics:
    """For each null, return the statistics of the rule that `choice` names."""
    steps = [each.first_step for each in found if each.first_step is not None]
    return Statistics(
        _pick([each.statistic for each in found], choice),
        _pick([each.pvalue for each in found], choice),
        lambda: _pick([each.critical_value() if j in choice else np.nan for j, each in enumerate(found)], choice),
        found[0].df,
        _pick([each.points for each in found], choice),
        _chosen_diagnostics(found, choice),
        _pick(list(steps), choice) if steps else None,
        {remark: _pick([each.flags[remark] for each in found], choice) for remark in found[0].flags},
    )


def rejections_needed(splits: int) -> int:
    """Return how many splits must reject a null for `Repeated` to reject it."""
    return (splits + 1) // 2


class _Combined(Rule):
    """The base of a rule that is made of several others.

    Those rules differ only in their split or in the parameter that they solve for, so the first describes them all.
    """

    def __init__(self, rules: list[Rule]) -> None:
        self._rules = rules
        first = rules[0]
        self.searches = first.searches
        self.is_stepped = first.is_stepped
        self.noise = first.noise
        # Simulated critical values depend on the whole sample alone.
        self.simulated = first.simulated

    @property
    def effort(self) -> Effort:
        return self._rules[0].effort

    @property
    def roughness(self) -> float:
        return self._rules[0].roughness


class Repeated(_Combined):
    """The rule for repeated splits, whose p-value is twice the median of the splits' own p-values.

    Each split's rule runs at half the level. By Markov's inequality, half or more of the splits reject at alpha / 2 in
    at most a share alpha of samples, whatever their dependence. With an even number of splits, the median is the lower
    of the middle two.
    """

    def _median(self, evidence: Array) -> tuple[Array, Array]:
        """Return the split with the median evidence against each null, and whether any split was undefined there."""
        rank = rejections_needed(len(self._rules)) - 1
        return np.argsort(-evidence, axis=0, kind="stable")[rank], np.isnan(evidence.sum(axis=0))

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        found = [rule.profile(nulls, budget, hints, replication=replication) for rule in self._rules]
        choice, undefined = self._median(np.array([each.excess for each in found]))
        median = _chosen_profile(found, choice)
        # A scan uses the scores to find narrow dips in the statistic, and those of the first few splits are enough.
        scores = tuple(score for each in found[:3] for score in each.scores)
        return replace(median, excess=np.where(undefined, np.nan, median.excess), scores=scores)

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        signs = np.array([rule.excess_sign(nulls, replication) for rule in self._rules])
        choice, undefined = self._median(signs)
        return np.where(undefined, np.nan, _pick(list(signs), choice))

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = [rule.statistics(nulls, budget, hints) for rule in self._rules]
        choice, undefined = self._median(-np.array([each.pvalue for each in found]))
        median = _chosen_statistics(found, choice)
        return replace(median, pvalue=np.where(undefined, np.nan, np.minimum(1, 2 * median.pvalue)))

    def seeds(self) -> Array | None:
        seeds = [found for rule in self._rules[:5] if (found := rule.seeds()) is not None]
        return np.vstack(seeds) if seeds else None

    def feasibility(self) -> list[Feasibility]:
        return [each for rule in self._rules for each in rule.feasibility()]

    def using(self, critical_values: CriticalValues) -> "Repeated":
        return Repeated([rule.using(critical_values) for rule in self._rules])


class AnyAccepts(_Combined):
    """The rule that accepts a null if any of its rules does. Those rules cover different parts of the same null."""

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        found = [rule.profile(nulls, budget, hints, replication=replication) for rule in self._rules]
        return _chosen_profile(found, np.nan_to_num([each.excess for each in found], nan=np.inf).argmin(axis=0))

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = [rule.statistics(nulls, budget, hints) for rule in self._rules]
        return _chosen_statistics(found, np.nan_to_num([each.pvalue for each in found], nan=-1).argmax(axis=0))

    def seeds(self) -> Array | None:
        return self._rules[0].seeds()

    def feasibility(self) -> list[Feasibility]:
        parts = [each for rule in self._rules for each in rule.feasibility()]
        return [replace(parts[0], problems=sum((each.problems for each in parts), ()))] if parts else []


class Nested(SearchRule):
    """The rule for a function of parameters that searches over the decisions of `inner`, a rule for those parameters.

    A value of the function is accepted if `inner` accepts any point that gives it.
    """

    def __init__(self, source: Source, restriction: Restriction, inner: Rule) -> None:
        def scores(points: Array, replication: Array | None) -> tuple[Array, ...]:
            excess = inner.profile(points[:, restriction.tested], inner.effort.scan, replication=replication).excess
            return (np.maximum(excess + _OFFSET, 0)[:, None],)

        super().__init__(Problem(source, replace(restriction, nuisance=[]), scores, Limits(_OFFSET)))
        self._inner = inner

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        found = solve(self.problem, nulls, budget if budget.is_thorough else self.effort.scan, hints)
        return self._inner.statistics(found.best[:, self.problem.restriction.tested], budget)

    def seeds(self) -> Array | None:
        return self._inner.seeds()

    def feasibility(self) -> list[Feasibility]:
        # The inner rule's excess is too rough for its boundary to be traced, so the set is scanned.
        return []
