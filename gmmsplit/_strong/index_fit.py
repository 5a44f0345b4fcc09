"""The fitted indices in one sample, as a function of the parameters.

A fitted index solves its own moments: the products of its terms with one residual have a mean of zero. Rows that an
index could fit only by going to infinity are called separated, and are left out; see `separation.py`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._errors import DataError, SpecificationError, listing
from .._moments.residuals import Residuals
from .._types import Array
from .indexed_residuals import IndexedFunction
from .indices import Index
from .newton import solve_indices
from .own_moments import Linearized, OwnMoments
from .separation import separated_levels, separating_combination

# Newton's method gives up after this number of iterations.
_MOST_ROUNDS = 100
# A stride of `_follow` starts near its solution, so it is shortened if it needs more iterations than this.
_ROUNDS_OF_A_STRIDE = 10
# A point is undefined if `_follow` has not reached it after this number of strides.
_MOST_STRIDES = 30
# Recent solutions are cached, so that several tests of the same nulls share them. This number of entries takes 64 MB.
_REMEMBERED_ENTRIES = 8_000_000
# The cache is rebuilt at each addition, so the number of batches in it is limited too.
_REMEMBERED_BATCHES = 512
# A term is not named as a cause of separation if it adds less than this to the separating combination. That combination
# is at least 1 on separated rows, and the linear programme's own error is 1e-7.
_NEGLIGIBLE_TERM = 1e-5
# Each index is tried at plus and minus these values, to see whether a residual can change its sign. The largest comes
# first, since it settles most rows at once.
_SIZES = (1e100, 1.0, 30.0, 1e4, 1e9, 1e-9)


class IndexFit:
    """The fit of a model's indices in one sample, at any values of the parameters.

    `own` is the position of the residual that determines each index. `weights` are the rows' weights, with zero for
    rows outside the sample.

    Separated rows are left out. Every solution starts from one `reference` fit, so none depends on what was asked
    before. A subsample takes the reference fit of the `whole` sample as its first start.
    """

    def __init__(
        self,
        function: IndexedFunction,
        indices: Sequence[Index],
        own: list[int],
        weights: Array,
        whole: "IndexFit | None" = None,
    ) -> None:
        self.function = function
        self.indices = indices
        self.own = own
        self._weights = weights
        self._whole = whole
        self._signs: Array = _signs(function) if whole is None else whole._signs
        # A residual that is always zero, as outside a subgroup that it is meant for, says nothing about its index.
        self._candidates = (weights > 0) & (self._signs.any(axis=0) | ~function.holds.any(axis=0, keepdims=True).T)
        self.separated = np.zeros(self._candidates.shape, dtype=bool)
        """The rows that are left out of each residual."""
        self.separating: list[str] = []
        """The terms whose coefficients would be infinite."""
        self._recent: dict[bytes, Array] = {}
        with np.errstate(all="ignore"):
            self._leave_out_levels()
            self.reference = self._first_fit()

    def subsample(self, weights: Array) -> "IndexFit":
        return IndexFit(self.function, self.indices, self.own, weights, self)

    @property
    def _sides(self) -> Array:
        """The sign of each residual in each row (m x n) if it can take only one sign, and otherwise 0."""
        return np.asarray(self._signs[0] * 1 - self._signs[1])

    def _leave_out(self, residual: int, rows: Array, terms: list[str]) -> None:
        """Leave separated rows out of a residual, and out of every residual that shared indices link to it."""
        holds = self.function.holds
        self.separated[np.linalg.matrix_power(holds.T @ holds, len(holds))[residual]] |= rows
        self.separating += terms
        if not (self._candidates & ~self.separated)[residual].any():
            raise DataError(
                f"The controls have no finite coefficients, since {listing(self.separating, 5)} can predict the "
                "outcome perfectly in every row. Remove or merge some of them."
            )

    def _leave_out_levels(self) -> None:
        """Leave out the rows that the dummy of a single level separates, which needs no linear programme."""
        for index, r in zip(self.indices, self.own, strict=True):
            active = self._candidates[r] & ~self.separated[r]
            for position, levels in separated_levels(index.effects, self._sides[r], active):
                category = index.categories[position]
                self._leave_out(r, active & np.isin(category.codes, levels), category.level_names(levels))
        self._state_moments()

    def _leave_out_combinations(self) -> bool:
        """Leave out the rows that a combination of the terms separates, and return whether there were any."""
        before = self.separated.sum()
        for index, terms, r in zip(self.indices, self.moments.terms, self.own, strict=True):
            weights = self.moments.weights[r]
            active = self.moments.active[r]
            found = separating_combination(terms.basis.T, index.effects, self._sides[r], active)
            if (rows := np.abs(found) > 0.5).any():
                columns = index.columns[:, terms.independent]
                coefficients = terms.transform @ terms.basis @ (weights * found) / weights.sum()
                names = np.array(index.terms)[terms.independent]
                names = names[np.abs(coefficients) * np.abs(columns).max(axis=0) > _NEGLIGIBLE_TERM].tolist()
                has_levels = np.ptp((found - columns @ coefficients)[active]) > _NEGLIGIBLE_TERM
                self._leave_out(r, rows, names + [each.label for each in index.categories if has_levels])
        self._state_moments()
        return bool(self.separated.sum() > before)

    def _state_moments(self) -> None:
        active = self._candidates & ~self.separated
        self.moments = OwnMoments(self.function, self.indices, self.own, self._weights, active)

    def _starts(self) -> Iterator[tuple[Array, Array]]:
        """Yield starting values of the parameters and the indices, each as a batch of one.

        Each value of the parameters is tried with indices near zero and near one, in case a residual is undefined at
        zero.
        """
        if self._whole is not None:
            yield self._whole.reference
        space = self.function.space
        shape = (1, len(self.indices), self.function.rows)
        mildest = np.clip(0, space.low, space.high)
        for point in [*np.where(np.isnan(space.starts), mildest, space.starts), mildest, *space.probes()[:6]]:
            offsets = self.function.offsets(point[None])
            offsets = np.zeros(shape) if offsets is None else offsets
            if self.function.is_stepped:
                # An outlier does not move the fit of a step function, so it must not move this least-squares start.
                offsets = np.clip(offsets, *np.quantile(offsets, [0.01, 0.99], axis=2, keepdims=True))
            yield from ((point[None], self.moments.fit_of(level - offsets)) for level in (0, 1))

    def _first_fit(self) -> tuple[Array, Array]:
        """Return the first of the starting points at which the indices can be fitted, and the indices there."""
        may_be_separated = bool(self._sides[self.own].any())
        for point, start in self._starts():
            found = solve_indices(self.moments, point, start, _MOST_ROUNDS)
            if may_be_separated and not self._has_finite_solution(point, found):
                may_be_separated = False
                if self._leave_out_combinations():
                    found = solve_indices(self.moments, point, self.moments.fit_of(start), _MOST_ROUNDS)
            if np.isfinite(found).all():
                return point, found
        if self._whole is not None:
            raise DataError(
                "The controls' coefficients could not be fitted on one side of the split. Merge rare categories, or "
                "use a method that does not split (s, k, clr)."
            )
        raise SpecificationError(
            "The controls' coefficients could not be fitted at any of the parameter values tried: the residuals are "
            "undefined, or their mean cannot be made zero. Check how the index enters them, or give start=."
        )

    def _has_finite_solution(self, point: Array, indices: Array) -> bool:
        """Return whether this fit proves that no row is separated.

        By Stiemke's lemma, none is if some residuals of the right signs solve the own moments. The residuals that one
        more Newton step predicts do solve them, so it is enough that those keep most of their size.
        """
        state = FittedIndices(self.moments, point, indices)
        own = state.smoothed[:, self.own]
        steps = state.linearized.solve((self.moments.weights[self.own] * own)[:, None])[0, 0]
        lost = np.einsum("jit,jt->it", state.slopes[0][:, self.own], steps) / own[0]
        return bool((lost[(self._sides * self.moments.active)[self.own] != 0] < 0.5).all())

    def at(self, points: Array) -> "FittedIndices":
        """Return the fitted indices at the points. They are NaN where the fit fails."""
        key = points.tobytes()
        if (indices := self._recent.get(key)) is None:
            with np.errstate(all="ignore"):
                indices = self._solve(points)
            # The cache is replaced and never changed in place, since threads share it.
            recent = [*self._recent.items(), (key, indices)][-_REMEMBERED_BATCHES:]
            total = np.cumsum([each.size for _, each in reversed(recent)])[::-1]
            self._recent = dict(recent[np.count_nonzero(total > _REMEMBERED_ENTRIES) :])
        return FittedIndices(self.moments, points, indices)

    def _moved(self, indices: Array, origins: Array, points: Array) -> Array:
        """Return starting values for the indices at the `points`, given their solution at the `origins`."""
        if (offsets := self.function.offsets(points)) is None:
            return np.broadcast_to(indices, (len(points), *indices.shape[1:])).copy()
        return np.asarray(indices - self.moments.fit_of(offsets - self.function.offsets(origins)))

    def _solve(self, points: Array) -> Array:
        origin, reference = self.reference
        found = solve_indices(self.moments, points, self._moved(reference, origin, points), _MOST_ROUNDS)
        if (failed := np.isnan(found[:, 0, 0]) & np.isfinite(points).all(axis=1)).any():
            found[failed] = self._follow(points[failed])
        return found

    def _follow(self, points: Array) -> Array:
        """Follow the solution in strides from the reference fit to points at which Newton's method has failed."""
        origin, reference = self.reference
        count = len(points)
        known = np.repeat(reference, count, axis=0)
        done = np.zeros(count)
        stride = np.full(count, 0.25)
        trend = np.zeros(known.shape)
        for _ in range(_MOST_STRIDES):
            if not (todo := np.flatnonzero(done < 1)).size:
                break
            goal = np.minimum(done + stride, 1)[todo]
            length = (goal - done[todo])[:, None, None]
            targets = points[todo] + (1 - goal[:, None]) * (origin - points[todo])
            found = solve_indices(self.moments, targets, known[todo] + length * trend[todo], _ROUNDS_OF_A_STRIDE)
            solved = np.isfinite(found[:, 0, 0])
            stride[todo] *= np.where(solved, 2, 0.25)
            trend[todo[solved]] = ((found - known[todo]) / length)[solved]
            known[todo[solved]] = found[solved]
            done[todo[solved]] = goal[solved]
        return np.where((done == 1)[:, None, None], known, np.nan)


def _signs(function: IndexedFunction) -> Array:
    """Return whether each residual can be positive, and whether it can be negative, in each row: 2 x m x n.

    The answer comes from trying a range of values of each index and of the parameters.
    """
    space = function.space
    held = function.holds.any(axis=0)
    points = np.vstack([space.probes()[[0, -1]], *([space.low, space.high] if space.bounded else [])])
    signs = np.zeros((2, function.count, function.rows), dtype=bool)
    for size in _SIZES:
        for point in points:
            for moved in np.vstack([(axes := np.eye(len(function.names))), -axes]):
                indices = np.where(moved, size * moved, 0.5)[:, None] * np.ones(function.rows)
                values = function.values_or_nan(point, indices)
                signs |= [values > 0, values < 0]
            if signs[:, held].all():
                return signs
    return signs


class FittedIndices:
    """The indices at a batch of points, with the residuals and their derivatives, which are zero in unused rows."""

    def __init__(self, moments: OwnMoments, points: Array, indices: Array) -> None:
        self.moments = moments
        self.points = points
        self.indices = indices

    @cached_property
    def _evaluated(self) -> tuple[Array, Array]:
        return self.moments.evaluate(self.points, self.indices)

    @property
    def smoothed(self) -> Array:
        """The residuals, with any jumps smoothed."""
        return self._evaluated[0]

    @property
    def slopes(self) -> Array:
        """The smoothed residuals' derivatives by the indices: points x indices x m x n."""
        return self._evaluated[1]

    @cached_property
    def residuals(self) -> Array:
        function = self.moments.function
        return self.moments.masked(function.values(self.points, self.indices)) if function.is_stepped else self.smoothed

    @cached_property
    def linearized(self) -> Linearized:
        return Linearized(self.moments, self.slopes)

    @cached_property
    def partial_derivatives(self) -> Array:
        """The residuals' derivatives by the parameters, with the indices held fixed."""
        return self.moments.masked(self.moments.function.derivatives(self.points, self.indices))

    @cached_property
    def paths(self) -> Array:
        """The indices' derivatives by the parameters: points x p x indices x n."""
        own = self.moments.own
        return -self.linearized.solve(self.moments.weights[own] * self.partial_derivatives[:, :, own])

    @cached_property
    def derivatives(self) -> Array:
        """The residuals' total derivatives by the parameters, which include the response of the fitted indices."""
        return np.asarray(self.partial_derivatives + np.einsum("njrt,npjt->nprt", self.slopes, self.paths))


class Profiled(Residuals):
    """The residuals at the fitted indices, with any jumps smoothed."""

    def __init__(self, fit: IndexFit) -> None:
        self.fit = fit
        self.count = fit.function.count
        self.linear = fit.function.linear
        self.calls_function = fit.function.calls_function

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self.fit.at(points).smoothed

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        return self.fit.at(points).derivatives

    @property
    def compared(self) -> Residuals:
        return self.fit.function.at(self.fit.reference[1][0]).compared
