"""What the rules share that accept a null if some value of the nuisance parameters passes: the global search."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._methods.base import JointTest
from .._numerics.descent import Goal
from .._numerics.search import STANDARD, THOROUGH, Minima, search
from .._summaries.reparametrization import FAR_NUISANCE
from .._summaries.source import Batch
from .._types import Array
from .restriction import Restriction, Slices
from .rule import Judgement, Rule

# Inversion needs only the sign of a margin this far below zero, so the search stops there.
CLEARLY_ACCEPTED = -0.75
# A descent stops when a step gains under 1e-9, which leaves it some tens of such steps from the minimum.
_NOISE = 3e-8


class SearchRule(Rule):
    """The margin is the least merit of `residuals` under `goal`, over the restriction's free parameters."""

    searches = True
    noise = _NOISE
    goal: Goal

    def __init__(self, test: JointTest, restriction: Restriction, split: int) -> None:
        self.test, self.restriction, self.split, self.source = test, restriction, split, test.source
        self.noise = max(self.noise, test.source.noise)

    @abstractmethod
    def residuals(self, points: Array, replication: Array) -> tuple[Array, ...]: ...

    def map(
        self, function: Callable[[Batch], tuple[Array, ...]], points: Array, replication: Array
    ) -> tuple[Array, ...]:
        return self.source.map(function, points, replication, self.split)

    def minimize(self, slices: Slices, hints: Array | None, thorough: bool, enough: float = -np.inf) -> Minima:
        starts = [slices.default_hints()]
        if hints is not None:
            starts.append(hints)
        if (self.restriction.solve or (thorough and slices.dimension > 1)) and self.source.replications == 1:
            # The best fits with nothing held fixed lead into valleys that are too thin for a scan.
            anchors = self.joint_minima()[:3, self.restriction.free]
            located = [
                slices.reparam.locate(slices.everyone, np.tile(anchor, (len(starts[0]), 1))) for anchor in anchors
            ]
            starts.extend(hint[:, None] for hint in located)
        effort = THOROUGH if thorough else STANDARD
        return search(slices.objective(self.residuals), np.concatenate(starts, axis=1), self.goal, effort, enough)

    def judge(self, nulls: Array, replication: Array, hints: Array | None = None, thorough: bool = False) -> Judgement:
        slices = Slices(self.source, self.restriction, nulls, replication)
        minima = self.minimize(slices, hints, thorough, CLEARLY_ACCEPTED)
        margin = np.where(np.isfinite(minima.merit[:, 0]), np.maximum(minima.merit[:, 0], CLEARLY_ACCEPTED), np.nan)
        return Judgement(margin, (), minima.points[:, 0], slices.on_bound(minima.points[:, 0]), minima.met_undefined)

    def verdict(self, nulls: Array, replication: Array) -> Array:
        """A quick search settles most nulls; as in a test, only a thorough one may reject."""
        margin = self.minimize(Slices(self.source, self.restriction, nulls, replication), None, False, 0.0).merit[:, 0]
        for index in np.array_split(np.flatnonzero(margin > 0), 1 + np.count_nonzero(margin > 0) // 64):
            if index.size:
                slices = Slices(self.source, self.restriction, nulls[index], replication[index])
                margin[index] = np.minimum(margin[index], self.minimize(slices, None, True, 0.0).merit[:, 0])
        return np.where(np.isfinite(margin), margin, np.nan)

    def joint_minima(self) -> Array:
        """Local minima of the merit over all the parameters."""
        return self._joint_minima

    @cached_property
    def _joint_minima(self) -> Array:
        size, replication = len(self.source.space), np.zeros(1, dtype=int)
        reparam = self.source.reparametrize(list(range(size)), np.zeros((1, size)), replication, FAR_NUISANCE)

        def objective(problem: Array, coordinates: Array) -> tuple[Array, ...]:
            return self.residuals(reparam.place(problem, coordinates), problem)

        hints = np.stack([np.full((1, size), 0.5), reparam.locate(replication, self.source.safe_point[None])], axis=1)
        minima = search(objective, hints, self.goal, replace(THOROUGH, lines=16, starts=10))
        found = minima.points[0, np.isfinite(minima.merit[0])]
        return reparam.place(np.zeros(len(found), dtype=int), found)

    def seeds(self) -> Array | None:
        return self.joint_minima() if len(self.joint_minima()) else None
