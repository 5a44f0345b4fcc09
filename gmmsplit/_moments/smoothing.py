"""Smooth stand-ins for comparisons that hold an index, as in quantile regression. They serve only to fit the index.

A step at `e = 0` becomes `normcdf(e / b)`, with Silverman's bandwidth `b = min(s.d., IQR / 1.349) n^(-1/5)` of e.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._declaration import functions
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._declaration.space import Space
from .._types import Array
from .symbolic import Formulas, differentiate

# No parameter can have this name.
_BANDWIDTH = "`bandwidth"
_NORMAL_IQR = 1.349
# Flipping a comparison where it is tied changes a kinked residual only by rounding, and a stepped one by its size.
_LEAST_JUMP = 1e-6
_STEPS_TO_A_TIE = 30


class Smoothing:
    """`expressions` have a further parameter for each of the `bandwidths`. Without jumps they are the given ones."""

    def __init__(
        self,
        expressions: Sequence[Any],
        space: Space,
        indices: list[Any],
        columns: Mapping[Leaf, Array],
        rows: int,
        counts: Array | None,
    ) -> None:
        self._rows, self._counts = rows, counts
        switches = {
            each for expression in expressions for each in expression.atoms(*functions.JUMPS) if each.has(*indices)
        }
        steps = sorted((each for each in switches if not isinstance(each, functions.equals)), key=str)
        smooth = {each: sympy.S.Zero for each in switches if each not in steps}  # a tie has no probability
        untied = [expression.xreplace(smooth) for expression in expressions]
        if not any(_jumps(untied, each, space, indices, columns, rows) for each in steps):
            steps, smooth = [], {}
        self.bandwidths = [f"{_BANDWIDTH} {j}" for j in range(len(steps))]
        self._differences = Formulas(space.names, list(map(_difference, steps)))
        for step, bandwidth in zip(steps, self.bandwidths, strict=True):
            share = functions.normcdf(_difference(step) / parameter_symbol(bandwidth))
            smooth[step] = 2 * share - 1 if isinstance(step, functions.signum) else share

        def blend(condition: Any, first: Any, second: Any) -> Any:
            if not self.is_in(condition):
                return functions.choose(condition, first, second)
            return condition * first + (1 - condition) * second

        self.expressions = [expression.xreplace(smooth).replace(functions.choose, blend) for expression in expressions]

    @staticmethod
    def is_in(expression: Any) -> bool:
        return any(_BANDWIDTH in symbol.name for symbol in expression.free_symbols)

    def with_bandwidths(self, points: Array, columns: Mapping[Leaf, Array]) -> Array:
        if not self.bandwidths:
            return points
        differences = self._differences(points, np.arange(len(points)), columns, self._rows)
        return np.hstack([points, bandwidth(differences, self._counts)])


def bandwidth(errors: Array, counts: Array | None) -> Array:
    """Along the last axis. Rows with `counts` are taken as that many equal observations."""
    size = errors.shape[-1] if counts is None else counts.sum()
    positions = np.array([0.25, 0.75]) * (size - 1)
    ranks = np.r_[np.floor(positions), np.ceil(positions)].astype(int)
    if counts is None:
        ranked = np.sort(errors, axis=-1)[..., ranks]
    else:
        order = np.argsort(errors, axis=-1)
        rows = np.sum(np.cumsum(counts[order], axis=-1)[..., None, :] <= ranks[:, None], axis=-1)
        ranked = np.take_along_axis(errors, np.take_along_axis(order, rows, axis=-1), axis=-1)
    quartiles = ranked[..., :2] + positions % 1 * (ranked[..., 2:] - ranked[..., :2])
    centred = errors - np.average(errors, axis=-1, weights=counts, keepdims=True)
    deviation = np.sqrt(np.average(centred**2, axis=-1, weights=counts))
    spread = np.diff(quartiles)[..., 0] / _NORMAL_IQR
    return np.where(spread > 0, np.minimum(deviation, spread), deviation) * size**-0.2


def _difference(switch: Any) -> Any:
    return switch.args[0] - sum(switch.args[1:])


def _jumps(
    expressions: Sequence[Any], switch: Any, space: Space, indices: list[Any], columns: Mapping[Leaf, Array], rows: int
) -> bool:
    """Whether the residuals jump at the switch, and do not merely bend as `(y > xb) * (y - xb)` does."""
    index = next(leaf for leaf in leaves_of([switch]) if leaf_symbol(leaf) in indices)
    given = {**columns, **{leaf: np.ones((1, rows)) for leaf in leaves_of(indices)}}

    def evaluate(parts: list[Any]) -> Array:
        return np.asarray(Formulas(space.names, parts)(space.probes()[:1], np.zeros(1, dtype=int), given, rows)[0])

    gaps = [each.xreplace({switch: sympy.S.One}) - each.xreplace({switch: sympy.S.Zero}) for each in expressions]
    with np.errstate(all="ignore"):
        before = np.abs(evaluate(gaps))
        for _ in range(_STEPS_TO_A_TIE):
            difference, slope = evaluate([_difference(switch), differentiate(_difference(switch), leaf_symbol(index))])
            given[index] = given[index] - difference / slope
        after = np.abs(evaluate(gaps))
        # A row whose tie was not found counts as a jump, which errs on the side of the tests that need no Jacobian.
        return bool(np.mean((~(after <= _LEAST_JUMP * before)).any(axis=0)) > 0.5 * np.mean(before.any(axis=0)))
