"""The interface of a rule, which decides null hypotheses about some of the parameters."""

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
    """What inversion needs at a batch of nulls."""

    excess: Array
    """It is negative where the null is accepted, and NaN where the statistic is undefined."""
    scores: tuple[Array, ...] = ()
    points: Array | None = None
    """The points at which the searches ended, from which those of neighbouring nulls can start."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()


@dataclass(frozen=True)
class Statistics:
    """What a test reports at a batch of nulls."""

    statistic: Array
    pvalue: Array
    critical_value: Callable[[], Array | float]
    """It is computed only when it is wanted, since a p-value curve has no use for it."""
    df: int
    points: Array
    """The nulls together with the nuisance values that decided them."""
    diagnostics: SearchDiagnostics = SearchDiagnostics()
    first_step: Array | None = None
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
    """On one split, a null is accepted exactly when one of these problems has a feasible point under it.

    Several problems are the same null on a function, solved for different parameters.
    """

    problems: tuple[Problem, ...]
    simulated: SimulatedValues | None = None
    """If the critical value differs from point to point, its root replaces the limit on the objective."""


class Rule(ABC):
    """Nulls are N x q arrays of the tested values. In a simulation, `replication` gives each one's data set.

    A rule that searches spends the `budget` under each null, and also starts from any `hints` (N x any x p).
    """

    searches: bool = False
    """Whether each null costs a numerical search."""
    is_costly: bool = False
    """Whether a null takes hundredths of a second even without one."""
    is_stepped: bool = False
    """Whether the excess is a step function of the null."""
    noise: float = ROUNDING_NOISE
    """About how far an excess is from its exact value."""
    simulated: SimulatedValues | None = None
    """If it is a joint test whose critical values are simulated, those values as a function of the nulls."""

    @property
    def effort(self) -> Effort:
        return STANDARD

    @property
    def roughness(self) -> float:
        """About how far the scores that it searches can jump, although the moments do not."""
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
        """Return the rule as a question of feasibility on each split, or nothing if it is not one or has steps."""
        return []

    def using(self, critical_values: CriticalValues) -> "Rule":
        """Return the rule with cheaper critical values in place of the `simulated` ones."""
        raise NotImplementedError
