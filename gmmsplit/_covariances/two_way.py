"""The two-way clustered covariance of Cameron, Gelbach and Miller (2011): `G = G_a + G_b - G_ab`.

Its parts are one-way covariances, by each dimension and by their cells. The difference need not be positive definite,
and next to where it fails S is far too large. So `small_sample=True` subtracts only as much as both ways can spare:

    G = G_a + G_b - w G_ab,   for the largest w up to 1 that leaves G_a - w G_ab and G_b - w G_ab semidefinite.

For one moment that is the largest of the three usual variances. Since w depends on the point, the estimator gives the
sum and the cells' term apart, and `TwoWayStats` combines them.

A way is one dimension of clustering, and a cell is the intersection of a cluster of each dimension.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._design.bases import OrthonormalBasis
from .._design.design import SampleDesign
from .._design.shrinkage import RowShrinkage
from .._distributions.calibration import Hotelling, TwoWayHotelling
from .._numerics.linalg import relative_eigenvalues
from .._types import Array
from .base import CovarianceEstimator, Form
from .one_way import OneWayEstimator
from .serial import OverTime

# A warning is given if the coarser dimension has fewer clusters than this. Below this limit or the next, simulated 5%
# tests reject from 0.1% to 8% of true nulls.
_ENOUGH_CLUSTERS = 40
# The warning is also given if there are fewer clusters than this for each moment.
_ENOUGH_FOR_A_MOMENT = 20


def weight_of_cells(first: Array, both: Array, cells: Array) -> Array:
    """Return w at each of a batch of points. `both` is the sum of the ways, and w is zero if `cells` is singular."""
    spare = np.minimum(relative_eigenvalues(first, cells)[:, 0], relative_eigenvalues(both - first, cells)[:, 0])
    return np.asarray(np.clip(np.nan_to_num(spare), 0, 1))


class TwoWayEstimator(CovarianceEstimator):
    """The two-way clustered covariance on the rows of one sample."""

    def __init__(self, design: SampleDesign, small_sample: bool, keeps_sum: bool = False) -> None:
        """With `keeps_sum`, the small-sample covariance subtracts nothing, which is conservative."""
        super().__init__(design, small_sample)
        first, second = design.index.clusters
        self._ways = [OneWayEstimator(design, small_sample, codes) for codes in (first, second)]
        self._coarser = min(self._ways, key=lambda way: way.count)
        cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        self._parts = [(way, 1 / way.bias if small_sample else 1.0) for way in self._ways]
        # If one dimension is nested in the other, its part cancels that of the cells, and only the coarser is left.
        if cells.max() + 1 == max(way.count for way in self._ways):
            self._parts = [part for part in self._parts if part[0] is self._coarser]
            return
        self._cells = OneWayEstimator(design, small_sample, cells)
        if small_sample:
            self.counts_cells_twice = not keeps_sum
        else:
            self._parts.append((self._cells, -1.0))
            self.can_be_indefinite = True

    def blocks(self, instruments: OrthonormalBasis, left: Array, right: Array, centered: bool) -> Array:
        return np.asarray(sum(factor * part.blocks(instruments, left, right, centered) for part, factor in self._parts))

    def blocks_in(self, form: Form, instruments: OrthonormalBasis, left: Array, right: Array) -> Array:
        if isinstance(form, bool):
            return self.blocks(instruments, left, right, form)
        part = {"first way": self._ways[0], "cells": self._cells}[form]
        return 1 / part.bias * part.blocks(instruments, left, right, self.centered)

    def of_estimates(self, in_form: Callable[[Form], Array]) -> Array:
        """Return the covariance of some estimates, given a function that computes it from any one form.

        With `small_sample`, each variance is the largest of the two one-way variances and the usual two-way one. The
        correlations are those of G.
        """
        both = in_form(self.centered)
        if not self.counts_cells_twice:
            return both
        first = in_form("first way")
        cells = in_form("cells")
        variances = np.max([np.diag(each) for each in (first, both - first, both - cells)], axis=0)
        with np.errstate(all="ignore"):
            joint = both - weight_of_cells(first[None], both[None], cells[None]) * cells
            scale = np.sqrt(np.where(variances > 0, variances / np.diag(joint), 0))
        return np.asarray(joint * np.outer(scale, scale))

    def weigh(self, series: Array) -> Array:
        return np.asarray(sum(factor * part.weigh(series) for part, factor in self._parts))

    @property
    def terms(self) -> tuple[int, str]:
        return self._coarser.count, "clusters in the coarser dimension"

    @property
    def groupings(self) -> list[tuple[Array | None, str]]:
        return [grouping for way in self._ways for grouping in way.groupings]

    @property
    def bias(self) -> float:
        return 1.0  # Each part is corrected for its own bias.

    @property
    def degrees_of_freedom(self) -> float:
        return self._coarser.degrees_of_freedom

    @cached_property
    def _hotelling(self) -> Hotelling:
        if len(self._parts) == 1:
            return Hotelling(self.degrees_of_freedom)
        first, second = (way.degrees_of_freedom for way in self._ways)
        return TwoWayHotelling(self.degrees_of_freedom, ways=(first, second))

    def _kept(self, shrinkage: RowShrinkage) -> Array | None:
        """Return the share of each row's variance that is left by the controls that are nested in neither dimension.

        A control that is nested in one dimension shrinks the other's part and the cells' part alike, and so cancels.
        """
        (first, first_kept), (second, second_kept) = (shrinkage.nested(codes) for codes in self.design.index.clusters)
        if shrinkage.count <= first + second:
            return None
        return shrinkage.beyond(np.maximum(first_kept * second_kept, shrinkage.kept))

    def describe_correction(self, shrinkage: RowShrinkage) -> list[str]:
        nested = any(shrinkage.nested(codes)[0] for codes in self.design.index.clusters)
        if self._kept(shrinkage) is not None:
            but = ", but for those that are nested in clusters" if nested else ""
            return [f"{self._leverage_correction(shrinkage)}{but}."]
        note = "Fixed effects and controls that are nested in either dimension's clusters use up no degrees of freedom."
        return [note] if nested else []

    def true_size(self, df: int, alpha: float) -> float:
        return alpha  # The test can reject too often or too seldom, so `power_problem` gives the warning.

    def power_problem(self, df: int, alpha: float) -> str | None:
        if self.small_sample or self._coarser.count >= max(_ENOUGH_CLUSTERS, _ENOUGH_FOR_A_MOMENT * df):
            return None
        return (
            f"With {self.describe_sample()}, a two-way covariance is noisy. Tests then reject too seldom if the rows "
            "are strongly clustered, and too often if they are not. Use small_sample=True."
        )

    def singular_hint(self) -> str:
        if not self.can_be_indefinite:
            return ""
        return (
            " A two-way clustered covariance can also fail to be positive definite, since it subtracts one matrix "
            "from two others; small_sample=True uses one that cannot."
        )

    @property
    def over_time(self) -> OverTime:
        return self._coarser.over_time

    @property
    def first_stage_rows(self) -> float:
        count = self._coarser.count
        made_up = 0 if self.design.shrinkage is None else self.design.shrinkage.count
        return self.n * (self.design.dof + made_up) / (self.n - 1) * (count - 1) / count
