"""Residuals given as a Python callable, which has to be called for each point.

A probe is one of a few fixed parameter values, from `Space.probes`, at which the function is examined.
"""

import copy
import warnings
from collections.abc import Mapping

import numpy as np

from .. import _limits
from .._data.table import Table
from .._declaration.space import Space
from .._errors import GmmsplitError, SpecificationError, warn
from .._types import Array, MomentFunction
from .calls import Call, Calls, Columns, Failure, Mode
from .differences import Stencils, Values, jacobians
from .residuals import Residuals

# The first finite differences move each parameter by this share of its bounds' width.
_FIRST_STEP = 1e-6
# Two calls at one point may differ by this share of their size, since threads can add in different orders.
_SAME_CALL = 1e-11
# A value with at most this number of decimals counts as round. A search never reaches such a value by chance.
_ROUND_DIGITS = 6
# To see whether the function is defined next to a point, each parameter moves by this share of its bounds' width.
_BESIDE = 1e-9


def columns_read(function: MomentFunction, table: Table, space: Space) -> list[str]:
    """Return the columns that the callable reads, so that only their missing values cost rows."""
    data = Columns(table, np.arange(table.length))
    for point in space.probes(1):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                function(point, data)
        except GmmsplitError:
            raise
        except Exception:  # Missing values may be the cause. A real fault shows again once their rows are dropped.
            continue
    return list(data.read)


class CallableResiduals(Residuals):
    """Residuals from direct calls of the user's function, with a Jacobian from autograd or finite differences."""

    calls_function = True

    def __init__(self, function: MomentFunction, data: Columns, space: Space) -> None:
        self.calls = Calls(function, data, probes := space.probes())
        self.count = self.calls.shape[0]
        _limits.check_limit("moments", self.count, _limits.MOMENTS, "Use fewer.")
        self.mode: Mode | None = None
        """The mode in which autograd differentiates the function, or None for finite differences."""
        self.may_fall_back = False
        """Whether finite differences may stand in at a point where autograd fails."""
        self._has_fallen_back = False
        self._columns: Mapping[str, Array] = {}
        self._space = space
        self._may_have_isolated_points = False
        values = self.values(probes)
        sizes = np.abs(values).max(axis=(1, 2))
        mild = [j for j in np.argsort(sizes) if np.isfinite(sizes[j])]
        self.mild_points = probes[mild]
        """The probes at which the residuals are finite.

        The probes with the smallest residuals come first, since finite differences are poor where residuals explode.
        """
        self._known = [(probes[j], values[j].copy()) for j in mild[:1]]
        if self.has_changed():
            raise SpecificationError(
                "The moment function gave different values in two calls at the same theta, so it has no derivative "
                "and no minimum. If it simulates, draw the random numbers once, outside the function."
            )
        self._may_have_isolated_points = bool(mild) and space.bounded and self._fails_in_some_rows(values)
        self._width = np.where(space.bounded, space.high - space.low, 1.0)
        self._steps = _FIRST_STEP * self._width
        # Residuals are smaller where the model fits, so the steps are a tenth of the best ones at the probe with the
        # smallest residuals.
        if mild:
            with np.errstate(all="ignore"):
                best = Stencils(self._flat([{}]), self.mild_points[:1], self._steps, self._width).best_steps(
                    self._width
                )
            self._steps = np.where(best[0] > 0, best[0] / 10, self._steps)

    def with_columns(self, columns: Mapping[str, Array]) -> "CallableResiduals":
        """Return the same function, reading these values for some of its columns."""
        changed = copy.copy(self)
        changed._columns = columns
        return changed

    def has_changed(self) -> bool:
        """Return whether the function no longer gives its first values, as when a variable that it captured changes."""
        return not all(agree(self.calls.again(point), values, _SAME_CALL, 0.0) for point, values in self._known)

    def values_or_nan(self, points: Array) -> Array:
        """Return the values for a check, which must not fail where a search might never go."""
        return self._unless_isolated(points, self._called(points, is_check=True))

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._unless_isolated(points, self._called(points, is_check=False))

    def _called(self, points: Array, is_check: bool) -> Array:
        return self.calls.values([Call(point, self._columns) for point in points], is_check)

    def _fails_in_some_rows(self, at_probes: Array) -> bool:
        """Return whether a probe, or a point beside a bound, has NaN in only some rows, as negative bases give."""
        low = self._space.low
        high = self._space.high
        margin = _BESIDE * (high - low)
        on_axis = np.eye(len(low), dtype=bool)
        edges = np.vstack([np.where(on_axis, side, self.mild_points[0]) for side in (low + margin, high - margin)])
        is_missing = np.isnan(np.concatenate([at_probes, self._called(edges, is_check=True)]))
        return bool((is_missing.any(axis=(1, 2)) & ~is_missing.all(axis=(1, 2))).any())

    def _unless_isolated(self, points: Array, values: Array) -> Array:
        """Return the values, with NaN at round points on both sides of which the function is undefined.

        A negative base has a real power only at whole exponents. Such isolated points are no part of the model's
        domain, but a search that sits on a bound can meet them.
        """
        if not self._may_have_isolated_points:
            return values
        low = self._space.low
        high = self._space.high
        is_round = (points == np.round(points, _ROUND_DIGITS)) | (points == low) | (points == high)
        doubtful = np.flatnonzero(is_round.any(axis=1) & np.isfinite(values).all(axis=(1, 2)))
        for side in (1, -1):
            steps = side * _BESIDE * (high - low) * is_round[doubtful]
            moved = points[doubtful] + steps
            moved = np.where((moved < low) | (moved > high), points[doubtful] - steps, moved)
            doubtful = doubtful[np.isnan(self._called(moved, is_check=True)).any(axis=(1, 2))]
        values[doubtful] = np.nan
        return values

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        return self.derivatives_with(points, [self._columns] * len(points))

    def derivatives_with(self, points: Array, columns: list[Mapping[str, Array]]) -> Array:
        """Return the derivatives where each point has `columns` of its own.

        The derivatives come from autograd if it can follow the function. At a point where the function takes a branch
        that autograd cannot follow, they come from finite differences.
        """
        slopes = np.full((*points.shape, *self.calls.shape), np.nan)
        missing = np.isfinite(points).all(axis=1)
        if self.mode is not None:
            index = np.flatnonzero(missing)
            results = self.calls.results([Call(points[j], columns[j], self.mode) for j in index])
            for j, result in zip(index, results, strict=True):
                if not isinstance(result, Failure):
                    slopes[j] = result
                elif self.may_fall_back:
                    self._warn_of_fallback(points[j], columns[j])
            missing &= self.may_fall_back & ~np.isfinite(slopes).all(axis=(1, 2, 3))
        if (index := np.flatnonzero(missing)).size:
            own = [columns[j] for j in index]
            may_share = all(each is own[0] for each in own)
            with np.errstate(all="ignore"):
                found = jacobians(self._flat(own), points[index], self._steps, self._width, may_share)
            slopes[index] = found.reshape(-1, *slopes.shape[1:])
        return slopes

    def _flat(self, columns: list[Mapping[str, Array]]) -> Values:
        """Return the function in the form that `differences` takes, with all of a call's residuals in one row."""

        def values(which: Array, points: Array) -> Array:
            found = self.calls.values([Call(point, columns[j]) for j, point in zip(which, points, strict=True)])
            return found.reshape(len(points), np.prod(self.calls.shape))

        return values

    def _warn_of_fallback(self, point: Array, columns: Mapping[str, Array]) -> None:
        """Warn once that autograd has failed, unless the function itself is undefined at the point."""
        if not self._has_fallen_back and np.isfinite(self.calls.values([Call(point, columns)])).all():
            self._has_fallen_back = True
            warn(f"autograd cannot follow the moment function at theta = {point}. Finite differences stand in.")


def agree(found: Array, expected: Array, tolerance: float, floor: Array | float) -> bool:
    """Return whether two arrays are close, relative to the largest expected entry along the last axis."""
    with np.errstate(all="ignore"):
        error = np.abs(found - expected).max(axis=-1)
        return bool((error <= tolerance * np.abs(expected).max(axis=-1) + floor).all())
