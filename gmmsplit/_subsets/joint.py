"""The rule for a null that names every parameter, and the same test as a problem for the search."""

import copy
from collections.abc import Callable

import numpy as np

from .._distributions.references import Fixed, normal_score
from .._methods.base import JointTest, with_length
from .._numerics.linalg import squared_norm
from .._numerics.steps import Limits, Quadratics
from .._search.effort import Budget, Effort
from .._search.pool import pool_of
from .._search.problem import Problem
from .._search.restriction import Restriction
from .._sources.source import Batch
from .._types import Array
from .rule import CriticalValues, Feasibility, Profile, Rule, SimulatedValues, Statistics

# A null counts as costly if it needs more residuals than this, which takes hundredths of a second.
_COSTLY_ENTRIES = 2_000_000


def joint_problem(
    test: JointTest, restriction: Restriction, split: int, alpha: float, reference: Fixed | None
) -> Problem:
    """Return the problem whose feasible points the test accepts. `reference` is its distribution, if that is fixed."""
    source = test.source
    exact = test.exact_models()

    def read(batch: Batch) -> tuple[Array, ...]:
        found = test.evaluate(batch)
        if reference is not None:
            return found.scores
        # The score keeps its direction, which reveals narrow dips in the statistic. Its length becomes a t ratio that
        # follows the p-value, so that one limit serves at every point.
        return (with_length(found.score, found.reference.t_ratio(found.statistic, alpha) ** 2),)

    def models(points: Array, replication: Array | None) -> Quadratics:
        assert exact is not None
        return Quadratics(*source.map(lambda batch: tuple(exact(batch)), points, replication, split))

    limit = float(np.sqrt(reference.critical_value(alpha)) if reference else normal_score(np.array(alpha), np.array(0)))
    return Problem(
        source,
        restriction,
        lambda points, replication: source.map(read, points, replication, split),
        Limits(limit, limit),
        None if exact is None else models,
        key=(type(test), *restriction.tested, split, limit),
        needs_good_fit=test.capabilities.tests_the_model,
    )


class JointRule(Rule):
    """The rule for a null that fixes every parameter, which needs no search.

    `tested` lists all the parameters, in the order in which the nulls give them.
    """

    def __init__(self, test: JointTest, tested: list[int], alpha: float, split: int) -> None:
        self._test = test
        self._tested = tested
        self._alpha = alpha
        self._split = split
        self._to_model_order = np.argsort(tested)
        cost = test.source.cost
        self.noise = max(self.noise, cost.noise)
        self.is_stepped = bool(test.source.jumps)
        # A step function takes many more nulls, so that even a quick fit for each of them is costly.
        self.is_costly = cost.entries > _COSTLY_ENTRIES or (self.is_stepped and cost.is_fitted)
        self._surrogate: CriticalValues | None = None
        if (limits := test.simulated_limits(alpha)) is not None:
            self.simulated = SimulatedValues(self._critical_values, *limits)

    @property
    def effort(self) -> Effort:
        return pool_of(self._test.source).effort

    def _map(
        self, function: Callable[[Batch], tuple[Array, ...]], nulls: Array, replication: Array | None = None
    ) -> tuple[Array, ...]:
        return self._test.source.map(function, nulls[:, self._to_model_order], replication, self._split)

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            exact = self._surrogate is None
            excess = found.reference.excess(found.statistic, self._alpha) if exact else np.sqrt(found.statistic)
            capabilities = self._test.capabilities
            if nulls.shape[1] > 1 or capabilities.tests_the_model or not capabilities.uses_covariance:
                return excess, *found.scores
            # K looks the same on both sides of a narrow dip, but the moments point in opposite directions there. So the
            # scan is given their direction too.
            mean = batch.stats(self._test.role).standardized_mean[:, :, 0]
            return excess, found.score, mean / np.sqrt(squared_norm(mean) + 0.01)[:, None]

        excess, *scores = self._map(read, nulls, replication)
        if self._surrogate is not None:
            excess -= np.sqrt(self._surrogate(nulls))
        return Profile(np.where(np.isfinite(excess), excess, np.nan), tuple(scores))

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (found.reference.excess_sign(found.statistic, self._alpha),)

        return self._map(read, nulls, replication)[0]

    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (
                found.statistic,
                found.reference.pvalue(found.statistic),
                np.full(len(found.score), found.reference.df),
            )

        statistic, pvalue, df = self._map(read, nulls)
        points = nulls[:, self._to_model_order]
        return Statistics(statistic, pvalue, lambda: self._critical_values(nulls), int(df[0]), points)

    def seeds(self) -> Array | None:
        source = self._test.source
        if not source.space.bounded:
            # The scan of a linear model is already centred on its least-squares estimate.
            return None
        points = pool_of(source).points[0]
        return points[np.isfinite(points).all(axis=1)]

    def feasibility(self) -> list[Feasibility]:
        if self.is_stepped or self.simulated or self._surrogate:
            return []
        test = self._test
        restriction = Restriction(self._tested, [])
        return [
            Feasibility(
                (joint_problem(test, restriction, self._split, self._alpha, test.fixed_reference(self._split)),)
            )
        ]

    def _critical_values(self, nulls: Array) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (np.broadcast_to(found.reference.critical_value(self._alpha), len(found.score)),)

        return self._map(read, nulls)[0]

    def using(self, critical_values: CriticalValues) -> "JointRule":
        rule = copy.copy(self)
        rule._surrogate = critical_values
        rule.simulated = None
        return rule
