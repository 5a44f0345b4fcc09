"""The interface of a rule, which decides null hypotheses about some of the parameters.

A rule's *excess* at a null is the root of its statistic less that of the critical value, or a similar number on the
scale of a t statistic. It is negative where the null is accepted. A *profile* is the excess at each null of a batch,
after any minimisation over the nuisance parameters. A point is *feasible* if its excess is negative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from .._numerics.lines import ROUNDING_NOISE
from .._search.effort import STANDARD, Budget, Effort
from .._search.problem import Problem
from .._search.solution import SearchDiagnostics
from .._types import Array

CriticalValues = Callable[[Array], Array]


@dataclass(frozen=True)
class Profile:
    """The values that the inversion of a rule needs, at a batch of nulls."""

    excess: Array
    """The excess, which is negative where the null is accepted, and NaN where the statistic is undefined."""
    scores: tuple[Array, ...] = ()
    """Smooth vectors whose changes of direction show a scan where the statistic may dip between two nulls."""
    points: Array | None = None
    """The points at which the searches ended, from which those of neighbouring nulls can start."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()


@dataclass(frozen=True)
class Statistics:
    """The values that a test reports, at a batch of nulls."""

    statistic: Array
    pvalue: Array
    critical_value: Callable[[], Array | float]
    """A function that computes the critical values on demand, since a p-value curve has no use for them."""
    df: int
    points: Array
    """The nulls together with the nuisance values that decided them."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()
    first_step: Array | None = None
    """The first step's statistic at the deciding points, if the test has two steps."""
    flags: dict[str, Array] = field(default_factory=dict)
    """Remarks for the reader, each with a mask of the nulls to which it applies."""


@dataclass(frozen=True)
class SimulatedValues:
    """Critical values that each cost a simulation, and that all lie between `low` and `high`."""

    at: CriticalValues
    low: float
    high: float


@dataclass(frozen=True)
class Feasibility:
    """A rule on one split, stated as problems whose feasible points can be traced.

    A null is accepted exactly when one of the problems has a feasible point under it. If there are several problems,
    they are the same null on a function, solved for different parameters.
    """

    problems: tuple[Problem, ...]
    simulated: SimulatedValues | None = None
    """The critical values, if they differ from point to point. Their root then replaces the limit on the objective."""


class Rule(ABC):
    """A way to decide a batch of nulls.

    The nulls are N x q arrays of the tested values. In a simulation, `replication` gives each null's data set. A rule
    that searches spends the `budget` under each null, and also starts from any `hints` (N x any x p).
    """

    searches: bool = False
    """Whether each null costs a numerical search."""
    is_costly: bool = False
    """Whether a null takes hundredths of a second even without a search."""
    is_stepped: bool = False
    """Whether the excess is a step function of the null."""
    noise: float = ROUNDING_NOISE
    """The approximate error in an excess."""
    simulated: SimulatedValues | None = None
    """The critical values as a function of the nulls, if the rule is a joint test that simulates them."""

    @property
    def effort(self) -> Effort:
        return STANDARD

    @property
    def roughness(self) -> float:
        """The approximate size of the jumps in the scores that the rule searches, when the moments do not jump."""
        return 0.0

    @abstractmethod
    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile: ...

    @abstractmethod
    def statistics(self, nulls: Array, budget: Budget, hints: Array | None = None) -> Statistics: ...

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        """Return numbers with the sign of the excess, which is all that a simulation needs."""
        return self.profile(nulls, self.effort.scan, replication=replication).excess

    def seeds(self) -> Array | None:
        """Return values of all the parameters that are likely to be accepted, however thin the set is."""
        return None

    def feasibility(self) -> list[Feasibility]:
        """Return the rule as a question of feasibility on each split, so that its set can be traced.

        The list is empty if the rule is no such question, or if its statistic is a step function.
        """
        return []

    def using(self, critical_values: CriticalValues) -> "Rule":
        """Return the rule with cheaper critical values in place of the `simulated` ones."""
        raise NotImplementedError
