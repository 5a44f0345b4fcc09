"""The evaluation of a rule at many nulls, in parallel batches, with a memory of where earlier searches ended.

A rule's *profile* is its *excess* at each null, which is negative where the null is accepted. The solutions at
neighbouring nulls are good starting points for the next search.
"""

from dataclasses import replace

import numpy as np

from .._numerics.lines import Reading
from .._numerics.parallel import Runner
from .._search.effort import Budget
from .._search.solution import SearchDiagnostics
from .._sources.reparametrization import Reparametrization
from .._subsets.rule import Profile, Rule
from .._types import Array

# The nulls are evaluated in batches of fixed size, so that the results do not depend on the number of workers. A batch
# has this size if each null needs a search over the nuisance parameters.
_SEARCHES_IN_PIECE = 128
# A batch has this size if each null needs only one cheap evaluation.
_POINTS_IN_PIECE = 4096
# A batch has this size if each null needs no search, but is costly to evaluate.
_COSTLY_POINTS_IN_PIECE = 8


class RuleEvaluator:
    """A rule as a function on the unit cube, whose coordinates `reparam` maps to nulls."""

    def __init__(self, rule: Rule, reparam: Reparametrization, runner: Runner) -> None:
        self.rule = rule
        self.reparam = reparam
        self.runner = runner
        self._visited: list[Array] = []
        self._solutions: list[Array] = []
        self._accepted: list[Array] = []
        self.diagnostics = SearchDiagnostics()
        """The diagnostics of all the searches so far."""

    def with_rule(self, rule: Rule) -> "RuleEvaluator":
        return RuleEvaluator(rule, self.reparam, self.runner)

    def nulls(self, coordinates: Array) -> Array:
        return self.reparam.place(coordinates)

    def coordinates(self, nulls: Array) -> Array:
        return self.reparam.locate(nulls)

    def read(self, coordinates: Array) -> Reading:
        """Return the excess at these coordinates, followed by any scores, which is the form that a scan needs."""
        found = self.profile(coordinates)
        return found.excess, *found.scores

    def profile(self, coordinates: Array, budget: Budget | None = None) -> Profile:
        """Return the rule's profile, with a scan's budget unless another is given."""
        nulls = self.nulls(coordinates)
        hints = self._neighbouring_solutions(coordinates)
        rule = self.rule
        size = _SEARCHES_IN_PIECE if rule.searches else _COSTLY_POINTS_IN_PIECE if rule.is_costly else _POINTS_IN_PIECE
        starts = range(0, len(nulls), size)
        pieces = [(nulls[j : j + size], None if hints is None else hints[j : j + size]) for j in starts]

        def profile_piece(piece: tuple[Array, Array | None]) -> Profile:
            return rule.profile(piece[0], budget or rule.effort.scan, piece[1])

        sizes = [len(piece[0]) for piece in pieces]
        parts = self.runner.map(profile_piece, pieces, sizes, None if rule.effort.counts_calls else "threads")
        excess = np.concatenate([part.excess for part in parts])
        solutions = [part.points for part in parts if part.points is not None]
        if solutions:
            self._visited.append(coordinates)
            self._solutions.extend(solutions)
            self._accepted.append(excess <= 0)
        diagnostics = SearchDiagnostics.combined(
            [part.diagnostics for part in parts],
            lambda flags: np.concatenate([np.broadcast_to(*pair) for pair in zip(flags, sizes, strict=True)]),
        )
        # An undefined point cannot overturn an acceptance.
        self.note(replace(diagnostics, met_undefined=diagnostics.met_undefined & (excess > 0)))
        scores = tuple(np.concatenate(each) for each in zip(*(part.scores for part in parts), strict=True))
        return Profile(excess, scores, diagnostics=diagnostics)

    def remember(self, nulls: Array, points: Array) -> None:
        """Make the searches at and near these nulls start from the feasible points too."""
        if len(nulls):
            self._visited.append(self.coordinates(nulls))
            self._solutions.append(points)
            self._accepted.append(np.ones(len(nulls), dtype=bool))

    def note(self, diagnostics: SearchDiagnostics) -> None:
        """Add any flags that are set in these diagnostics to the evaluator's own."""
        self.diagnostics = SearchDiagnostics.of_any([self.diagnostics, diagnostics])

    def _neighbouring_solutions(self, coordinates: Array) -> Array | None:
        """For each point, return the solutions at the two nearest points that were visited, preferring the latest.

        In two dimensions, the solutions at the two nearest accepted points are added. Without them, a search that
        missed the minimum would mislead its neighbours, and open a false hole in the region.
        """
        if not self._visited:
            return None
        visited = np.vstack(self._visited)[::-1]
        solutions = np.vstack(self._solutions)[::-1]
        if coordinates.shape[1] == 1:
            order = np.argsort(visited[:, 0], kind="stable")
            above = np.searchsorted(visited[order, 0], coordinates[:, 0])
            return solutions[order[np.clip(above[:, None] + [-1, 0], 0, len(order) - 1)]]
        from scipy.spatial import KDTree

        groups = np.arange(len(visited)), np.flatnonzero(np.concatenate(self._accepted)[::-1])
        nearest = [
            each[KDTree(visited[each]).query(coordinates, k=[1, min(2, len(each))])[1]] for each in groups if len(each)
        ]
        return np.asarray(solutions[np.hstack(nearest)])
