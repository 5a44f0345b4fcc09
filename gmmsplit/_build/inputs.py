"""Checking the nulls and points that users pass."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._errors import SpecificationError, listing
from .._types import Array


def as_list(value: Any, what: str, may_be_empty: bool = False) -> list[Any]:
    """Return one item, or an iterable of items, as a list. `what` names the argument in an error."""
    if value is None and may_be_empty:
        return []
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    items = list(value) if getattr(value, "is_Matrix", False) else items
    if not items and not may_be_empty:
        raise SpecificationError(f"{what} is empty. Give at least one expression.")
    return items


def finite_numbers(values: Any, what: str) -> Array:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must be numbers.") from None
    if not np.isfinite(numbers).all():
        raise SpecificationError(f"{what} must be finite, with no NaN.")
    return numbers


def null_by_name(null: Any, params: tuple[str, ...]) -> dict[str, Array]:
    if not hasattr(null, "items") or not len(null):
        raise SpecificationError(f"The null must map parameter names to values, such as {{{params[0]!r}: 0}}.")
    return {str(name): finite_numbers(value, "The null's values").ravel() for name, value in null.items()}


def _side_by_side(columns: Iterable[Any]) -> Array:
    """Return the columns as one matrix. A single number is repeated to fill its column."""
    arrays = [finite_numbers(each, "points") for each in columns]
    if len(shapes := {each.shape for each in arrays if each.size > 1 and each.ndim > 1}) > 1:
        raise SpecificationError(
            f"The parameters in points have different shapes: {listing(map(str, sorted(shapes)))}. For every "
            "combination of their values, use numpy.meshgrid."
        )
    if len(lengths := {each.size for each in arrays} - {1}) > 1:
        raise SpecificationError(
            f"The parameters in points have different numbers of values: {listing(sorted(lengths))}."
        )
    return np.column_stack(np.broadcast_arrays(*(each.ravel() for each in arrays)))


def as_points(points: Any, params: tuple[str, ...], position: Callable[[str], int]) -> Array:
    """Return the points as an N x p array.

    `points` may be such an array, a single point, the values of the only parameter, or columns with the parameters'
    names.
    """
    size = len(params)
    labels = list(points) if isinstance(points, Mapping) else list(getattr(points, "columns", []))
    if labels and all(isinstance(label, str) for label in labels):
        if sorted(map(position, labels)) != list(range(size)):
            raise SpecificationError(f"points needs one column for each parameter: {listing(params)}.")
        points = _side_by_side([points[name] for name in params])
    elif isinstance(points, list | tuple) and len(points) == size and len(set(map(np.isscalar, points))) > 1:
        points = _side_by_side(points)
    count = len(points) if hasattr(points, "__len__") and getattr(points, "shape", None) != () else 1
    _limits.check_limit("points", count, _limits.POINTS, "Pass them in parts.")
    grid = finite_numbers(points, "points")
    if grid.ndim < 2 and (size == 1 or grid.size in (0, size)):
        grid = grid.reshape(-1, size)
    if grid.ndim != 2 or grid.shape[1] != size:
        raise SpecificationError(f"points must have shape N x {size}, for {listing(params)}, not {grid.shape}.")
    return grid
