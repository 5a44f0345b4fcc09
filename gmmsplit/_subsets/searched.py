"""The base class of the rules that search over the nuisance parameters."""

import numpy as np

from .._moments.residuals import or_first
from .._search.effort import Budget, Effort
from .._search.problem import Problem
from .._search.solver import seeds_of, solve
from .._types import Array
from .rule import Feasibility, Profile, Rule

# The search stops once the excess is below this, since inversion needs only the sign of an excess so far below zero.
_CLEARLY_ACCEPTED = -0.75


class SearchRule(Rule):
    """A rule that searches. By default it accepts a null if the `problem` has a feasible point under it."""

    searches = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.noise = problem.noise
        self.is_stepped = bool(problem.source.jumps)

    @property
    def effort(self) -> Effort:
        return self.problem.effort

    @property
    def roughness(self) -> float:
        return self.problem.roughness

    def profile(
        self, nulls: Array, budget: Budget, hints: Array | None = None, replication: Array | None = None
    ) -> Profile:
        found = solve(self.problem, nulls, budget, hints, _CLEARLY_ACCEPTED, replication=replication)
        return Profile(np.maximum(found.excess, _CLEARLY_ACCEPTED), (), found.points[:, 0], found.diagnostics)

    def excess_sign(self, nulls: Array, replication: Array | None = None) -> Array:
        """Return numbers with the sign of the excess.

        A local search comes first, and accepts most true nulls. As in a test, only a thorough search may reject.
        """
        replication = or_first(replication, len(nulls))
        excess = solve(self.problem, nulls, self.effort.local, replication=replication, stop_below=0.0).excess
        if (index := np.flatnonzero(~(excess <= 0))).size:
            excess[index] = solve(
                self.problem, nulls[index], self.effort.test, None, 0.0, replication=replication[index]
            ).excess
        return excess

    def seeds(self) -> Array | None:
        return seeds_of(self.problem)

    def feasibility(self) -> list[Feasibility]:
        return [] if self.is_stepped else [Feasibility((self.problem,))]
