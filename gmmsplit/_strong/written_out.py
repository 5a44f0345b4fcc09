"""Strong parameters that form an index although they are written out, as `a` and `c` do in `exp(a + c * w + b * x)`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from .._declaration.functions import JUMPS, choose, exceeds
from .._declaration.leaves import Leaf
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._moments.symbolic import differentiate
from .._types import Array
from .indices import Index

Spanned = Callable[[Any, int], Array | None]
"""A function of a regressor and a residual's position.

It returns the regressor's values if that residual's instruments span it, and otherwise None.
"""


def as_indices(
    expressions: Sequence[Any], strong: Sequence[str], unknown: Sequence[str], indices: Sequence[str], spanned: Spanned
) -> tuple[list[Any], list[Index]]:
    """Replace each sum of strong parameters times regressors by an index, and return the new expressions and indices.

    An index's terms are named after their parameters. `unknown` names all the parameters, and `indices` names the
    indices that the expressions contain already.
    """
    rewritten = list(expressions)
    found: list[Index] = []
    unknowns = [*map(parameter_symbol, unknown), *(leaf_symbol(Leaf(name, 0)) for name in indices)]
    for position in range(len(rewritten)):
        others = [*expressions[:position], *expressions[position + 1 :]]
        names = [name for name in strong if not any(each.has(parameter_symbol(name)) for each in others)]
        expression = rewritten[position].replace(
            lambda node: isinstance(node, exceeds), lambda node: node.func(node.args[0] - node.args[1], 0)
        )
        while group := _first_group(expression, names, unknowns, position, spanned):
            sums, regressors = group
            name = f"`index {len(found)}"  # No column can have this name.
            columns = np.column_stack([*regressors.values()])
            size = len(regressors)
            found.append(Index(name, tuple(regressors), columns, size, size))
            unknowns.append(index := leaf_symbol(Leaf(name, 0)))
            zeros = {parameter_symbol(each): sympy.S.Zero for each in regressors}
            expression = expression.xreplace({part: part.xreplace(zeros) + factor * index for part, factor in sums})
            rewritten[position] = expression
    return rewritten, found


def _first_group(
    expression: Any, names: list[str], unknowns: list[Any], position: int, spanned: Spanned
) -> tuple[tuple[tuple[Any, Any], ...], dict[str, Array]] | None:
    """Find the first group of parameters that can form one index, or return None.

    Such parameters appear in the same sums, in the same proportions. The result holds those sums, each with the factor
    that the index has in it, and each parameter's regressor.
    """
    groups: dict[tuple[tuple[Any, Any], ...], dict[str, Array]] = {}
    for name in names:
        if slopes := _slopes_in_sums(expression, parameter_symbol(name), unknowns):
            regressor = next(iter(slopes.values()))
            sums = tuple(
                (part, sympy.cancel(slope / regressor) if len(slopes) > 1 else sympy.S.One)
                for part, slope in slopes.items()
            )
            if all(factor.is_Number for _, factor in sums) and (values := spanned(regressor, position)) is not None:
                groups.setdefault(sums, {})[name] = values
    return next(iter(groups.items()), None)


def _slopes_in_sums(node: Any, parameter: Any, unknowns: list[Any]) -> dict[Any, Any] | None:
    """Return the outermost sums in which the parameter multiplies data alone, each with those data.

    The result is None if the parameter also appears in any other way.
    """
    if not node.has(parameter):
        return {}
    if node.is_Add and not any(each.has(parameter) for each in node.atoms(*JUMPS, choose)):
        slope = differentiate(node, parameter)
        if slope != 0 and not slope.has(*unknowns):
            return {node: slope}
    parts = [_slopes_in_sums(each, parameter, unknowns) for each in node.args]
    if not parts or None in parts:
        return None
    return {part: slope for each in parts for part, slope in (each or {}).items()}
