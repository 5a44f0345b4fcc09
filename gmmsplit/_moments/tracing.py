"""Recovering SymPy expressions from a callable, by running it on symbolic rows.

To trace a callable is to run it on symbols in place of numbers, and record its operations. A traced callable is as fast
as a symbolic declaration. Anything that the trace cannot follow, such as an `if` on a value or a call into compiled
code, raises an error, and the callable is then called directly.
"""

import contextlib
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from .._declaration import functions
from .._declaration.leaves import Leaf
from .._declaration.parser import leaf_symbol, parameter_symbol

# The trace gives up on an expression with more nodes than this, since the callable is probably looping.
_LARGEST_EXPRESSION = 600
# The trace gives up after this number of operations, since the callable is probably looping, or working on captured
# arrays row by row.
_MOST_OPERATIONS = 3000

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **functions.UNARY,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "absolute": functions.magnitude,
    "maximum": functions.BINARY["max"],
    "minimum": functions.BINARY["min"],
    "ndtr": functions.normcdf,
    "where": functions.choose,
}
# These operations give truth values, which are held as 0 and 1.
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "greater": functions.exceeds,
    "less": lambda x, y: functions.exceeds(y, x),
    "greater_equal": lambda x, y: functions.exceeds(x, y) + functions.equals(x, y),
    "less_equal": lambda x, y: functions.exceeds(y, x) + functions.equals(x, y),
    "equal": functions.equals,
    "not_equal": lambda x, y: 1 - functions.equals(x, y),
}
# These operations take truth values. NumPy's sum of two truth values is also their "or", and its product their "and".
_LOGIC: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("logical_and", "bitwise_and", "multiply"), operator.mul),
    **dict.fromkeys(("logical_or", "bitwise_or", "add"), functions.BINARY["max"]),
    **dict.fromkeys(("logical_not", "invert"), lambda x: 1 - x),
}
# These NumPy functions are safe to trace, because they only move entries about, or add and multiply them. A function
# that is not listed might look at the entries' type, as nan_to_num does, and treat symbols differently from numbers.
_REARRANGING = {
    *("stack", "hstack", "vstack", "dstack", "column_stack", "concatenate", "append", "block", "split", "hsplit"),
    *("transpose", "swapaxes", "moveaxis", "reshape", "ravel", "squeeze", "expand_dims", "atleast_1d", "atleast_2d"),
    *("broadcast_to", "broadcast_arrays", "tile", "repeat", "take", "copy", "shape", "ndim", "size", "diag"),
    *("sum", "prod", "mean", "cumsum", "cumprod", "diff", "dot", "inner", "outer", "tensordot", "einsum", "kron"),
    *("ones_like", "zeros_like", "empty_like", "full_like", "polyval"),
}


class _Untraceable(BaseException):
    """The signal that the trace cannot follow the callable.

    It is not an `Exception`, so that a `try` in the callable cannot catch it and take another path.
    """


def _apply(name: str, *operands: Any) -> Any:
    """Return the symbolic result of the NumPy operation `name` on scalars, or give up if the trace is too large."""
    traced = [operand for operand in operands if isinstance(operand, _Scalar)]
    values = [x.expression if isinstance(x, _Scalar) else functions.number(float(x)) for x in operands]
    size = 1 + sum(operand.size for operand in traced)
    if not traced or size > _LARGEST_EXPRESSION or next(traced[0].budget, None) is None:
        raise _Untraceable
    if name in _LOGIC and all(getattr(x, "is_truth", isinstance(x, bool | np.bool_)) for x in operands):
        return _Scalar(_LOGIC[name](*values), size, traced[0].budget, is_truth=True)
    return _Scalar((_OPERATIONS | _COMPARISONS)[name](*values), size, traced[0].budget, name in _COMPARISONS)


def _elementwise(name: str, operands: Sequence[Any]) -> Any:
    return _wrapped(np.frompyfunc(lambda *xs: _apply(name, *xs), len(operands), 1)(*_plain(operands)))


def _call(function: Any, args: Any, options: Any) -> Any:
    """Apply a NumPy function that is not a ufunc to symbolic arguments.

    `where` and `clip` are handled here, because NumPy's own would ask whether a symbolic comparison is true.
    """
    if function is np.where and len(args) == 3:
        return _elementwise("where", args)
    if function is np.clip:
        return _clip(*args, **options)
    if function.__name__ not in _REARRANGING:
        raise _Untraceable
    return _wrapped(function(*_plain(args), **options))


def _clip(values: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, limit in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        if limit is not None and (isinstance(limit, _Scalar | np.ndarray) or np.isfinite(limit)):
            values = _elementwise(name, [values, limit])
    return values


def _plain(value: Any) -> Any:
    """Return the value with ordinary object arrays in place of the tracing types, so that NumPy does not call back."""
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    if isinstance(value, _Scalar):
        return np.array(value, dtype=object)
    return value.view(np.ndarray) if isinstance(value, _Rows) else value


def _wrapped(value: Any) -> Any:
    return value.view(_Rows) if isinstance(value, np.ndarray) and value.dtype == object else value


def _dispatch(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Route NumPy's and SciPy's elementwise functions to their symbolic counterparts."""
    target = options.pop("out", None)
    if method == "__call__" and ufunc.__name__ in (*_OPERATIONS, *_COMPARISONS, *_LOGIC) and not options:
        result = _elementwise(ufunc.__name__, inputs)
    else:
        result = getattr(ufunc, method)(*_plain(inputs), **options)
    if target is not None:
        target[0][...] = result
        return target[0]
    return _wrapped(result)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    """Return the method of `_Scalar` for the NumPy operation `name`. A `reflected` one swaps its operands."""

    def method(*operands: Any) -> Any:
        ordered = operands[::-1] if reflected else operands
        if any(isinstance(operand, np.ndarray) for operand in operands):
            return _dispatch(getattr(np, name), "__call__", *ordered)
        return _apply(name, *ordered)

    return method


class _Scalar:
    """One symbolic number, which records the operations that are applied to it.

    `size` counts its expression's nodes. `budget` is an iterator that the whole trace shares, with one item for each
    operation that is still allowed. `is_truth` marks the result of a comparison.
    """

    def __init__(self, expression: Any, size: int, budget: Any, is_truth: bool = False) -> None:
        self.expression = expression
        self.size = size
        self.budget = budget
        self.is_truth = is_truth

    __add__ = _operator("add")
    __radd__ = _operator("add", True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", True)
    __pow__ = _operator("power")
    __rpow__ = _operator("power", True)
    __neg__ = _operator("negative")
    __pos__ = _operator("positive")
    __abs__ = _operator("absolute")
    __gt__ = _operator("greater")
    __ge__ = _operator("greater_equal")
    __eq__ = _operator("equal")
    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __ne__ = _operator("not_equal")
    __and__ = _operator("bitwise_and")
    __or__ = _operator("bitwise_or")
    __invert__ = _operator("invert")

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _call(function, args, options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        # On plain object arrays, np.exp(x) calls each element's own exp().
        if name not in functions.UNARY:
            raise AttributeError(name)
        return lambda: _apply(name, self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """NumPy's float type, so that `isinstance` and `np.isscalar` send the callable down a number's path."""
        return np.float64

    def __bool__(self) -> bool:
        raise _Untraceable  # A branch on a value would record only one of its paths.


class _Rows(np.ndarray):
    """An object array of `_Scalar` that keeps this type when it passes through NumPy's functions."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _call(function, args, options)

    def clip(self, *limits: Any, **options: Any) -> Any:
        return _clip(self, *limits, **options)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> Any:
        """Convert to floats, or convert truth values to any numeric type. Other conversions cannot be traced."""
        kind = np.dtype(dtype).kind
        if np.dtype(dtype) != float and not (kind in "iuf" and all(entry.is_truth for entry in self.flat)):
            raise _Untraceable
        return self * 1.0


def trace(
    function: Callable[..., Any],
    parameters: Sequence[str],
    columns: Sequence[str],
    present: Callable[[dict[str, Any]], Any],
) -> list[Any] | None:
    """Return the callable's residuals as expressions in one row, or None if it is not a formula of that kind.

    `present` wraps the symbolic columns as the callable's `data` argument.
    """
    budget = iter(range(_MOST_OPERATIONS))

    def symbolic(symbols: Sequence[Any]) -> Any:
        return _wrapped(np.array([_Scalar(symbol, 1, budget) for symbol in symbols], dtype=object))

    # The second row shows up any dependence of one row on another, such as a mean or a difference.
    pairs = {name: (leaf_symbol(Leaf(name, 0)), sympy.Dummy()) for name in columns}
    data = present({name: symbolic(pair) for name, pair in pairs.items()})
    # Any failure here only means that the callable will be called directly instead.
    with contextlib.suppress(Exception, _Untraceable), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        output = np.asarray(function(symbolic([parameter_symbol(name) for name in parameters]), data))
        if len(output) != 2:
            return None
        first, second = ([entry.expression for entry in row] for row in output.reshape(2, -1))
        if [expression.xreplace(dict(pairs.values())) for expression in first] == second and not any(
            expression.atoms(sympy.Dummy) for expression in first
        ):
            return first
    return None
