"""The interface of a rule that decides null hypotheses, and the rule for the whole parameter vector."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._methods.base import JointTest
from .._numerics.linalg import squared_norm
from .._numerics.lines import ROUNDING_NOISE
from .._search.pool import pool_of
from .._search.solution import SearchDiagnostics
from .._summaries.reparametrization import Reparametrization
from .._summaries.source import Batch
from .._types import Array, Interval

_COSTLY_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Judgement:
    """What inversion needs at a batch of nulls. A margin is negative to accept, and NaN if undefined."""

    margin: Array
    scores: tuple[Array, ...] = ()
    solution: Array | None = None
    """The points at which searches ended, as hints for neighbouring nulls."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()


@dataclass(frozen=True)
class Outcome:
    """What a test reports at a batch of nulls."""

    statistic: Array
    pvalue: Array
    critical_value: Callable[[], Array | float]
    """Called only when wanted, since a p-value curve has no use for it."""
    df: int
    points: Array
    """The nulls together with the nuisance values that decided them."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()
    first_step: Array | None = None
    flags: dict[str, Array] = field(default_factory=dict)
    """Remarks for the reader, each with the nulls to which it applies."""


@dataclass(frozen=True)
class Trail:
    """`intervals` are in the axis's variable. `points` are accepted, each at the null of the same row of `nulls`."""

    intervals: list[Interval]
    nulls: Array
    points: Array
    diagnostics: SearchDiagnostics
    unresolved: bool
    """Whether an end was still creeping outward when the search stopped."""
    is_defined: bool = True
    """Whether every null that was tried had a point with a defined statistic."""

    def hints(self, nulls: Array) -> Array:
        """For each null, the accepted points on each side of it: nulls x 2 x p."""
        if not len(self.nulls):
            return np.empty((len(nulls), 0, self.points.shape[1]))
        order = np.argsort(self.nulls)
        above = np.searchsorted(self.nulls[order], nulls[:, 0])
        return np.asarray(self.points[order[np.clip(above[:, None] + [-1, 0], 0, len(order) - 1)]])


class Rule(ABC):
    """Nulls are N x q arrays of the tested values; `replication` gives each one's replication."""

    searches: bool = False
    """Whether each null costs a numerical search."""
    noise: float = ROUNDING_NOISE
    """About how far a margin is from its exact value."""
    is_costly: bool = False
    """Whether a null takes hundredths of a second even without one."""
    is_stepped: bool = False
    """Whether the margin is a step function of the null."""
    simulated: bool = False
    """Whether `critical_values` and `using` apply: a joint test whose critical values are simulated."""
    critical_limits: tuple[float, float]

    @abstractmethod
    def judge(
        self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False
    ) -> Judgement: ...

    @abstractmethod
    def outcome(
        self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None
    ) -> Outcome: ...

    def verdict(self, nulls: Array, replication: Array) -> Array:
        """Numbers with the sign of the margin, by the cheapest way."""
        return self.judge(nulls, replication).margin

    def seeds(self) -> Array | None:
        """Values of all the parameters that are likely to be accepted, however thin the set."""
        return None

    def trace(self, axis: Reparametrization, advance: Callable[[int], None] | None = None) -> Trail | None:
        """The set for one tested value, if the rule has a better way to it than a scan. `advance` counts its work."""
        return None

    def shadows(self) -> list[Trail]:
        """For each of several tested parameters, the values that it takes in the region, if the rule can trace them."""
        return []

    def critical_values(self, nulls: Array) -> Array:
        raise NotImplementedError

    def using(self, critical_values: Callable[[Array], Array]) -> "Rule":
        """The rule with cheaper critical values in place of the simulated ones."""
        raise NotImplementedError


class JointRule(Rule):
    """`tested` orders all the parameters as the nulls give them."""

    def __init__(self, test: JointTest, tested: list[int], alpha: float, split: int) -> None:
        self._test, self._alpha, self._split = test, alpha, split
        self._to_model_order = np.argsort(tested)
        self.noise, self.is_stepped = max(self.noise, test.source.noise), bool(test.source.jumps)
        self.is_costly = test.source.entries_by_point > _COSTLY_ENTRIES
        self.is_costly |= self.is_stepped and test.source.solves_each_point  # since steps take many more nulls
        self._surrogate: Callable[[Array], Array] | None = None
        if (limits := test.simulated_limits(alpha)) is not None:
            self.simulated, self.critical_limits = True, limits

    def _map(
        self, function: Callable[[Batch], tuple[Array, ...]], nulls: Array, replication: Array
    ) -> tuple[Array, ...]:
        return self._test.source.map(function, nulls[:, self._to_model_order], replication, self._split)

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            exact = self._surrogate is None
            margin = found.reference.margin(found.statistic, self._alpha) if exact else np.sqrt(found.statistic)
            if nulls.shape[1] > 1 or self._test.tests_the_model:
                return margin, *found.scores
            # K looks the same on both sides of a thin valley, but the moments point opposite ways.
            mean = batch.stats(self._test.role).standardized_mean[:, :, 0]
            return margin, found.score, mean / np.sqrt(squared_norm(mean) + 0.01)[:, None]

        margin, *scores = self._map(read, nulls, replication)
        if self._surrogate is not None:
            margin -= np.sqrt(self._surrogate(nulls))
        return Judgement(np.where(np.isfinite(margin), margin, np.nan), tuple(scores))

    def verdict(self, nulls: Array, replication: Array) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (found.reference.verdict(found.statistic, self._alpha),)

        return self._map(read, nulls, replication)[0]

    def outcome(self, nulls: Array, replication: Array, thorough: bool = True, hints: Array | None = None) -> Outcome:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (
                found.statistic,
                found.reference.pvalue(found.statistic),
                np.full(len(found.score), found.reference.df),
            )

        statistic, pvalue, df = self._map(read, nulls, replication)
        points = nulls[:, self._to_model_order]
        return Outcome(statistic, pvalue, lambda: self._critical_values(nulls, replication), int(df[0]), points)

    def seeds(self) -> Array | None:
        source = self._test.source
        if not source.space.bounded:
            return None  # a linear model's scan is centred on its least squares already
        points = pool_of(source).points[0]
        return points[np.isfinite(points).all(axis=1)]

    def _critical_values(self, nulls: Array, replication: Array) -> Array:
        def read(batch: Batch) -> tuple[Array, ...]:
            found = self._test.evaluate(batch)
            return (np.broadcast_to(found.reference.critical_value(self._alpha), len(found.score)),)

        return self._map(read, nulls, replication)[0]

    def critical_values(self, nulls: Array) -> Array:
        return self._critical_values(nulls, np.zeros(len(nulls), dtype=int))

    def using(self, critical_values: Callable[[Array], Array]) -> "JointRule":
        rule = copy.copy(self)
        rule._surrogate, rule.simulated = critical_values, False
        return rule
