"""Smooth stand-ins for comparisons that hold an index, as in quantile regression. They serve only to fit the index.

A step at `e = 0` becomes `normcdf(e / b)`, with Silverman's bandwidth `b = min(s.d., IQR / 1.349) n^(-1/5)` of e.
At a low quantile of a skewed outcome, the rows on one side of the step are far denser than that spread suggests, and
smoothing would move the step past them all. So b is also held to a multiple of the spread next to the step.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import special

from .._declaration import functions
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._declaration.space import Space
from .._moments.symbolic import Formulas, differentiate
from .._types import Array

# Bandwidths enter the expressions as parameters with this prefix, which no name of the user's can have.
_BANDWIDTH = "`bandwidth"
# This is the interquartile range of the standard normal distribution.
_NORMAL_IQR = 1.349
# The spread in Silverman's rule is held to this multiple of the spread next to the step. That leaves the rule in force
# unless it is far too wide.
_LOCAL_ALLOWANCE = 2.0
# The spread next to the step may be nearly zero where outcomes are tied, so it cannot narrow the bandwidth to less than
# this share of Silverman's.
_NARROWEST = 0.03
# A residual jumps if flipping a comparison at its tie changes it by more than this share of the change elsewhere. A
# residual with only a kink changes there by rounding alone.
_LEAST_JUMP = 1e-6
# This number of Newton steps is taken to find the index at which the two sides of a comparison are equal.
_STEPS_TO_A_TIE = 30


class Smoothing:
    """The residuals' expressions, with each comparison that contains an index replaced by a smooth function.

    The smoothed `expressions` have a further parameter for each of the `bandwidths`. If no residual jumps, they are the
    given expressions.
    """

    def __init__(
        self,
        expressions: Sequence[Any],
        space: Space,
        indices: list[Any],
        columns: Mapping[Leaf, Array],
        rows: int,
        counts: Array | None,
    ) -> None:
        self._rows = rows
        self._counts = counts
        switches = {
            each for expression in expressions for each in expression.atoms(*functions.JUMPS) if each.has(*indices)
        }
        steps = sorted((each for each in switches if not isinstance(each, functions.equals)), key=str)
        # A test for equality is set to zero, since an exact tie has zero probability.
        smooth = {each: sympy.S.Zero for each in switches if each not in steps}
        untied = [expression.xreplace(smooth) for expression in expressions]
        trial = _Trial(space, indices, columns, rows)
        if not any(_jumps(untied, each, trial) for each in steps):
            steps = []
            smooth = {}
        self.bandwidths = [f"{_BANDWIDTH} {j}" for j in range(len(steps))]
        self._levels = [_level(untied, each, trial) for each in steps]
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
        """Return whether the expression contains a smoothed comparison."""
        return any(_BANDWIDTH in symbol.name for symbol in expression.free_symbols)

    def with_bandwidths(self, points: Array, columns: Mapping[Leaf, Array]) -> Array:
        """Return the points with each comparison's bandwidth there as a further column."""
        if not self.bandwidths:
            return points
        differences = self._differences(points, columns, self._rows, replication=np.arange(len(points)))
        found = [_bandwidth(differences[:, j], level, self._counts) for j, level in enumerate(self._levels)]
        return np.column_stack([points, *found])


def _bandwidth(errors: Array, level: float, counts: Array | None) -> Array:
    """Return the bandwidth for each point's errors, of which the share `level` is to lie below the step."""
    size = errors.shape[1] if counts is None else counts.sum()
    levels = np.array([level / 2, level, (1 + level) / 2])
    quantiles = _quantiles(errors, np.r_[0.25, 0.75, levels] * (size - 1), counts)
    centred = errors - np.average(errors, axis=1, weights=counts, keepdims=True)
    deviation = np.sqrt(np.average(centred**2, axis=1, weights=counts))
    spread = np.diff(quantiles[:, :2])[:, 0]
    spread = np.where(spread > 0, np.minimum(deviation, spread / _NORMAL_IQR), deviation)
    # The local spread on each side of the step is the standard deviation of a normal distribution whose quantiles are
    # equally far apart. The smaller of the two is used.
    local = np.min(np.diff(quantiles[:, 2:]) / np.diff(special.ndtri(levels)), axis=1)
    return np.asarray(np.clip(_LOCAL_ALLOWANCE * local, _NARROWEST * spread, spread) * size**-0.2)


def _quantiles(errors: Array, positions: Array, counts: Array | None) -> Array:
    """Return the quantiles at these positions in the sorted observations. A row is repeated as `counts` says."""
    ranks = np.r_[np.floor(positions), np.ceil(positions)].astype(int)
    if counts is None:
        ranked = np.sort(errors, axis=1)[:, ranks]
    else:
        order = np.argsort(errors, axis=1)
        rows = np.sum(np.cumsum(counts[order], axis=1)[:, None] <= ranks[:, None], axis=2)
        ranked = np.take_along_axis(errors, np.take_along_axis(order, rows, axis=1), axis=1)
    below, above = np.split(ranked, 2, axis=1)
    return np.asarray(below + positions % 1 * (above - below))


def _difference(switch: Any) -> Any:
    """Return the expression at whose zero a comparison, or a sign function, has its step."""
    return switch.args[0] - sum(switch.args[1:])


class _Trial:
    """A function that evaluates expressions at arbitrary parameter values, and by default at indices of one."""

    def __init__(self, space: Space, indices: list[Any], columns: Mapping[Leaf, Array], rows: int) -> None:
        self._space = space
        self._rows = rows
        self.indices = {leaf: np.ones((1, rows)) for leaf in leaves_of(indices)}
        self._columns = {**columns, **self.indices}

    def __call__(self, expressions: list[Any], indices: Mapping[Leaf, Array] | None = None) -> Array:
        point = self._space.probes()[:1]
        columns = {**self._columns, **(indices or {})}
        return np.asarray(Formulas(self._space.names, expressions)(point, columns, self._rows)[0])


def _sides(expressions: Sequence[Any], switch: Any) -> tuple[list[Any], list[Any]]:
    """Return the residuals that contain the comparison `switch`, as they are below its step and above it."""
    low = -sympy.S.One if isinstance(switch, functions.signum) else sympy.S.Zero
    holders = [each for each in expressions if each.has(switch)]
    return [each.xreplace({switch: low}) for each in holders], [
        each.xreplace({switch: sympy.S.One}) for each in holders
    ]


def _level(expressions: Sequence[Any], switch: Any, trial: _Trial) -> float:
    """Return the share of the rows that must lie below the step for its first residual to have a mean of zero.

    In quantile regression that share is the quantile. If no share gives a zero mean, the result is one half.
    """
    with np.errstate(all="ignore"):
        below, above = (trial(side[:1]).mean() for side in _sides(expressions, switch))
        return float(above / (above - below)) if below * above < 0 else 0.5


def _jumps(expressions: Sequence[Any], switch: Any, trial: _Trial) -> bool:
    """Return whether the residuals jump at the comparison, and do not merely bend as `(y > xb) * (y - xb)` does."""
    index = next(leaf for leaf in leaves_of([switch]) if leaf in trial.indices)
    gaps = [above - below for below, above in zip(*_sides(expressions, switch), strict=True)]
    tie = trial.indices[index]
    newton = [_difference(switch), differentiate(_difference(switch), leaf_symbol(index))]
    with np.errstate(all="ignore"):
        for _ in range(_STEPS_TO_A_TIE):
            tie = tie - np.divide(*trial(newton, {index: tie}))
        before = np.abs(trial(gaps))
        after = np.abs(trial(gaps, {index: tie}))
        # A row whose tie was not found counts as a jump, which errs on the side of the tests that need no Jacobian.
        return bool(np.mean((~(after <= _LEAST_JUMP * before)).any(axis=0)) > 0.5 * np.mean(before.any(axis=0)))
