"""What is minimised under a null. How that is done is left to `solver.py`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from .._numerics.descent import Landscape
from .._numerics.steps import Limits, Quadratics
from .._summaries.source import Source
from .._types import Array
from .effort import Effort, effort_for
from .pool import Pool, pool_of
from .restriction import Restriction
from .slices import ScoresAt, Slices

# A descent that has converged on finite differences leaves about this much error in the excess.
DESCENT_NOISE = 3e-8


@dataclass(frozen=True)
class Problem:
    """Minimise the excess of the scores over their limits, among the points that satisfy a null.

    A point is *feasible* if its excess is negative. For most rules, one feasible point proves that its null is
    accepted.
    """

    source: Source
    restriction: Restriction
    scores: ScoresAt
    """Returns the objective's vector at some points, and then the constraint's if there is one."""
    limits: Limits = Limits()
    exact: Callable[[Array, Array], Quadratics] | None = None
    """Returns quadratic models of the scores' squared lengths, if those have exact derivatives."""
    key: Hashable = None
    """Problems on one source that have the same key have the same feasible points."""
    least_noise: float = DESCENT_NOISE

    @property
    def noise(self) -> float:
        """About how far a least excess is from its exact value."""
        return max(self.least_noise, self.source.cost.noise)

    @property
    def effort(self) -> Effort:
        return effort_for(self.source)

    @property
    def pool(self) -> Pool:
        return pool_of(self.source)

    def testing(self, parameters: list[int]) -> "Problem":
        """Return the problem with the same feasible points, whose null fixes only these parameters."""
        return replace(self, restriction=Restriction(parameters, self.source.space.others(parameters)))

    def slices(self, nulls: Array, replication: Array) -> Slices:
        return self.pool.slices(self.restriction, nulls, replication)

    def landscape(self, slices: Slices) -> Landscape:
        return slices.landscape(self.scores, self.exact)
