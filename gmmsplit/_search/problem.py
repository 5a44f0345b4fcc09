"""What is minimised under a null. How that is done is left to `solver.py`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

from .._numerics.descent import Landscape
from .._numerics.steps import Limits, Quadratics
from .._sources.source import Source
from .._types import Array
from .effort import Effort, for_rough_scores
from .pool import Pool, pool_of
from .restriction import Restriction
from .roughness import roughness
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
    needs_good_fit: bool = False
    """Whether only points at which all the moments are small can be feasible.

    A score can also vanish by coincidence.
    """
    constraint_alone: ScoresAt | None = None
    """Returns the constraint's vector, if that is cheaper without the objective's."""

    @property
    def noise(self) -> float:
        """About how far a least excess is from its exact value."""
        return max(self.least_noise, self.source.cost.noise)

    @cached_property
    def roughness(self) -> float:
        """About how far the scores can jump between neighbouring points."""
        return roughness(self.source, self.scores)

    @property
    def effort(self) -> Effort:
        return for_rough_scores(self.pool.effort) if self.roughness else self.pool.effort

    @property
    def pool(self) -> Pool:
        return pool_of(self.source)

    def testing(self, parameters: list[int]) -> "Problem":
        """Return the problem with the same feasible points, whose null fixes only these parameters."""
        return replace(self, restriction=Restriction(parameters, self.source.space.others(parameters)))

    def relaxed(self) -> "Problem":
        """Return the problem without its objective, whose feasible points include this one's."""
        assert self.constraint_alone is not None
        return Problem(
            self.source, self.restriction, self.constraint_alone, Limits(self.limits.constraint), needs_good_fit=True
        )

    def slices(self, nulls: Array, replication: Array | None = None) -> Slices:
        return self.pool.slices(self.restriction, nulls, replication)

    def landscape(self, slices: Slices) -> Landscape:
        return replace(slices.landscape(self.scores, self.exact), roughness=self.roughness)
