"""Residuals that depend on controls through linear indices, such as `y * exp(-b * x - xb) - 1`.

Each index's coefficients follow the user's parameters. They are coordinates in an orthonormal basis of its terms,
measured from a reference fit, so their scale is the index's own whatever the terms' units are.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._declaration.functions import JUMPS
from .._declaration.leaves import Leaf
from .._declaration.parser import parameter_symbol
from .._declaration.space import Space
from .._design.bases import OrthonormalBasis
from .._errors import DataError, SpecificationError, listing
from .._numerics.linalg import TINY
from .._types import Array
from .indices import Index, NetOfIndices
from .residuals import Residuals
from .symbolic import Formulas, SymbolicResiduals, differentiate

# As a share of the change that moves the residuals by their own size. Later descents refine the fit.
_SETTLED = 1e-4
_MOST_STEPS, _MOST_HALVINGS = 80, 40
_MOST_STRIDES, _STEPS_OF_A_STRIDE = 24, 8
_SLOW_GAIN, _LONGEST_STEP = 0.35, 4
# Relative to the largest singular value. A coefficient that runs off to infinity falls below both.
_NO_STEP, _NO_SLOPE = 1e-10, 1e-9
# Beyond the range of the fits, the bounds leave so many of those changes.
_ROOM = 20
# A fit that is so many changes away has failed.
_RUNAWAY = 1e30


class IndexedResiduals(Residuals):
    """In the `expressions` each index is a column. `span` is a basis that holds all their terms."""

    def __init__(
        self,
        expressions: Sequence[Any],
        own: Space,
        columns: Mapping[Leaf, Array],
        indices: list[Index],
        span: OrthonormalBasis,
    ) -> None:
        self.count, self.own, self.indices = len(expressions), own, indices
        symbols = [*map(parameter_symbol, own.names), *(each.symbol for each in indices)]
        if any(jump.has(*symbols[len(own) :]) for expression in expressions for jump in expression.atoms(*JUMPS)):
            raise SpecificationError(
                "An index of controls= is inside a comparison or a sign, so its coefficients have no Jacobian to be "
                "fitted by. Declare them as parameters, with bounds."
            )
        self._net, self._span = NetOfIndices(expressions, own.names, columns, indices), span
        expressions = self._net.expressions
        slopes = [differentiate(expression, symbol) for symbol in symbols for expression in expressions]
        self._values, self._slopes = Formulas(own.names, expressions), Formulas(own.names, slopes)
        self.linear = not any(slope.has(*symbols) for slope in slopes)
        self.is_additive = self.count == 1 and all(slope.is_Number and slope != 0 for slope in slopes[len(own) :])
        """Whether the indices can be partialled out, as in linear IV."""
        ends = np.cumsum([0, *(len(each.terms) for each in indices)])
        self.parts = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        """Of the coefficients, those of each index."""
        self._rows, self._origin = indices[0].basis.shape[1], np.zeros(ends[-1])
        self._in_span = self.coordinates(span, slice(None))
        self._origin, self.reference = self._reference_fit()

    def coordinates(self, span: OrthonormalBasis, rows: slice | Array) -> list[Array]:
        """Each index's basis, on some rows, in terms of another: L x its size."""
        return [span.means(each.basis[None, :, rows])[0].T for each in self.indices]

    def _with_indices(self, points: Array) -> dict[Leaf, Array]:
        coefficients = self._origin + points[:, len(self.own) :]
        pairs = zip(self.indices, self.parts, strict=True)
        return {**self._net.columns, **{Leaf(each.name, 0): coefficients[:, part] @ each.basis for each, part in pairs}}

    def _evaluate(self, formulas: Formulas, points: Array) -> Array:
        return formulas(points[:, : len(self.own)], np.arange(len(points)), self._with_indices(points), self._rows)

    def values(self, points: Array, replication: Array) -> Array:
        return self._evaluate(self._values, points)

    def slopes(self, points: Array) -> Array:
        """The derivatives by the user's parameters, and then by each index as a whole: points x any x m x n."""
        return self._evaluate(self._slopes, points).reshape(len(points), -1, self.count, self._rows)

    def derivatives(self, points: Array, replication: Array) -> Array:
        slopes, size = self.slopes(points), len(self.own)
        by_term = [slopes[:, size + j, None] * each.basis[:, None] for j, each in enumerate(self.indices)]
        return np.concatenate([slopes[:, :size], *by_term], axis=1)

    @property
    def at_reference(self) -> SymbolicResiduals:
        """The residuals in the user's parameters alone, with the indices held at their reference fit."""
        return SymbolicResiduals(
            self._net.expressions, self.own.names, self._with_indices(self.reference[None]), self._rows
        )

    @cached_property
    def space(self) -> Space:
        """The coefficients' bounds lie far beyond their fits at any of the user's values."""
        own, reach = self.own, np.full(len(self._origin), np.inf)
        if own.bounded:
            trials = np.tile(self.reference, (8, 1))
            trials[:, : len(own)] = np.vstack([own.low, own.high, own.probes()[-4:], own.probes()[:2]])
            moves, changes = self.settle(trials)[:, len(own) :], self._changes(self.reference)
            moves = np.clip(moves, -_RUNAWAY * changes.max(), _RUNAWAY * changes.max())
            for part, change in zip(self.parts, changes, strict=True):
                reach[part] = 2 * np.linalg.norm(moves[:, part], axis=1).max() + _ROOM * change
        names = tuple(f"{each.name}: {term}" for each in self.indices for term in each.terms)
        starts = np.hstack([own.starts, np.zeros((len(own.starts), len(reach)))])
        return replace(
            own, names=own.names + names, low=np.r_[own.low, -reach], high=np.r_[own.high, reach], starts=starts
        )

    def coefficients(self, point: Array, covariance: Array) -> list[tuple[str, float, float]]:
        """Each term's name, coefficient and variance, from those of all the parameters."""
        size, found = len(self.own), list[tuple[str, float, float]]()
        shift, slopes = self._net.shift(point[:size])
        jacobian = np.hstack([-slopes, np.eye(len(shift))])
        values, covariance = self._origin + point[size:] - shift, jacobian @ covariance @ jacobian.T
        for each, part in zip(self.indices, self.parts, strict=True):
            names = each.terms if len(self.indices) == 1 else self.space.names[size:][part]
            variances = np.einsum("ij,ij->i", each.transform @ covariance[part, part], each.transform)
            found += zip(names, each.transform @ values[part], variances, strict=True)
        return found

    def settle(self, points: Array) -> Array:
        """The points with the coefficients at which the residuals are orthogonal to their terms, as near as may be."""
        with np.errstate(all="ignore"):
            return np.array([self._settled(point) for point in points]).reshape(points.shape)

    def _settled(self, point: Array) -> Array:
        """Where the residuals are too flat for Newton's method, the solution is followed from the reference."""
        direct, is_settled = self._newton(point)
        size, known, way = (
            len(self.own),
            self.reference,
            np.r_[(point - self.reference)[: len(self.own)], 0 * self._origin],
        )
        done, stride, trend = 0.0, 0.25, way
        for _ in range(0 if is_settled else _MOST_STRIDES):
            stride = min(stride, 1 - done)
            found, is_settled = self._newton(known + stride * trend, _STEPS_OF_A_STRIDE)
            if not is_settled:
                stride /= 4
                continue
            if (done := done + stride) >= 1:
                return np.r_[point[:size], found[size:]]
            known, trend, stride = found, (found - known) / stride, 2 * stride
        return direct

    def _changes(self, point: Array) -> Array:
        """How far each index must move to change the residuals by their own size."""
        slopes = self.slopes(point[None])[0, len(self.own) :]
        return np.asarray(
            np.linalg.norm(self._evaluate(self._values, point[None])) / np.linalg.norm(slopes, axis=(1, 2))
        )

    def _newton(self, point: Array, steps: int = _MOST_STEPS) -> tuple[Array, bool]:
        size, spans = len(self.own), self._in_span
        # An index's residuals are added up, each with the sign that keeps their slopes from cancelling.
        signs = np.sign(self.slopes(point[None])[0, size:].sum(axis=2))

        def equations(point: Array) -> Array:
            means = signs @ self._span.means(self._evaluate(self._values, point[None]))[0]
            return np.concatenate([mean @ own for mean, own in zip(means, spans, strict=True)])

        miss = equations(point)
        for _ in range(steps):
            grams = self._span.weighted_grams(signs @ self.slopes(point[None])[0, size:])
            jacobian = np.block([[a.T @ grams[j, i] @ b for j, b in enumerate(spans)] for i, a in enumerate(spans)])
            if not (np.isfinite(jacobian).all() and np.isfinite(miss).all()):
                break
            step = np.r_[np.zeros(size), -np.linalg.lstsq(jacobian, miss, rcond=_NO_STEP)[0]]
            if np.linalg.norm(step) <= _SETTLED * self._changes(point).min():
                # A step is also short where the residuals are flat, so the equations must hold too.
                noise = np.sqrt(np.mean(self._evaluate(self._values, point[None]) ** 2))
                return point + step, bool(np.linalg.norm(miss) <= np.sqrt(_SETTLED) * noise)
            if (moved := _along(equations, point, step, miss)) is None:
                break
            point, miss = moved
        return point, False

    def _reference_fit(self) -> tuple[Array, Array]:
        """The coefficients, and the point that has them. An index that is undefined at zero starts from one."""
        own, ones = self.own, np.concatenate([each.basis.mean(axis=1) for each in self.indices])
        mildest = np.clip(0, own.low, own.high)
        problem = None
        with np.errstate(all="ignore"):
            for values in [*np.where(np.isnan(own.starts), mildest, own.starts), mildest, *own.probes()[:6]]:
                for start in (0 * ones, ones):
                    point, is_settled = self._newton(np.r_[values, start])
                    if (terms := self.undetermined(point, self._span, slice(None))) == [] and is_settled:
                        return point[len(own) :], np.r_[values, 0 * ones]
                    problem = problem or terms
        if problem:
            raise DataError(
                f"The controls have no finite coefficient for {listing(problem, 5)}: the residuals cannot be made "
                "orthogonal to it. This happens when the outcome is always zero, or always one, in a category. Leave "
                "those rows out with sample=, or merge the category with another."
            )
        raise SpecificationError(
            "The controls' coefficients could not be fitted at any of the parameter values tried: the residuals are "
            "undefined, or their mean cannot be made zero. Check how the index enters them, or give start=."
        )

    def undetermined(self, point: Array, span: OrthonormalBasis, rows: slice | Array) -> list[str] | None:
        """The terms whose coefficients do not move the moments of some rows; None if none does, or if undefined."""
        slopes = self.slopes(point[None])[0, len(self.own) :][..., rows]
        pairs = zip(span.weighted_grams(slopes), self.coordinates(span, rows), strict=True)
        jacobian = np.hstack([(grams @ own).reshape(-1, own.shape[1]) for grams, own in pairs])
        if not (np.isfinite(jacobian).all() and jacobian.any()):
            return None
        jacobian /= np.concatenate(
            [[np.abs(jacobian[:, part]).max() + TINY] * (part.stop - part.start) for part in self.parts]
        )
        _, values, directions = np.linalg.svd(jacobian)
        free, terms = directions[np.sum(values > _NO_SLOPE * values[0]) :].T, []
        for each, part in zip(self.indices, self.parts, strict=True):
            sizes = np.linalg.norm(each.transform @ free[part], axis=1) * np.sqrt(np.mean(each.columns**2, axis=0))
            terms += [each.terms[j] for j in np.argsort(-sizes) if sizes[j] > 0.1]
        return terms


def _along(equations: Callable[[Array], Array], point: Array, step: Array, miss: Array) -> tuple[Array, Array] | None:
    """A point along Newton's step at which the equations miss by less, and that miss."""
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        if np.linalg.norm(best := equations(point + share * step)) < np.linalg.norm(miss):
            break
    else:
        return None
    # Far up an exponential, a whole step gains only a factor of e.
    if share == 1 and np.linalg.norm(best) > _SLOW_GAIN * np.linalg.norm(miss):
        while share < _LONGEST_STEP and np.linalg.norm(trial := equations(point + 2 * share * step)) < np.linalg.norm(
            best
        ):
            share, best = 2 * share, trial
    return point + share * step, best
