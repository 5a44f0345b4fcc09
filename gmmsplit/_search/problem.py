"""The minimisation problem under a null. `solver.py` solves it.

A *score* is a vector whose squared length is a statistic, and its *limit* is the root of the critical value. The
*excess* is the score's length less its limit, so it is negative where the test accepts. If a second score is a
constraint, the excess is the larger of the two.
"""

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
    """A function that returns the objective's vector at some points, and then the constraint's if there is one."""
    limits: Limits = Limits()
    exact: Callable[[Array, Array], Quadratics] | None = None
    """A function that returns quadratic models of the scores' squared lengths, if those have exact derivatives."""
    key: Hashable = None
    """The key for stored results. Problems on one source with the same key have the same feasible points."""
    least_noise: float = DESCENT_NOISE
    """The error in a minimised excess, if the source adds none that is larger."""
    needs_good_fit: bool = False
    """Whether only points at which all the moments are small can be feasible.

    That is true of S. It is not true of a score such as K's, which can also vanish where the moments are large.
    """
    constraint_alone: ScoresAt | None = None
    """A function that returns the constraint's vector alone, if that is cheaper without the objective's."""

    @property
    def noise(self) -> float:
        """The approximate error in a minimised excess."""
        return max(self.least_noise, self.source.cost.noise)

    @cached_property
    def roughness(self) -> float:
        """The approximate size of the scores' jumps between neighbouring points, which is zero if they are smooth."""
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
