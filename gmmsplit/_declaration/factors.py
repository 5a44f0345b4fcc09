"""The values of a formula's factors, each evaluated once, and the matrices that formulaic builds of them.

A factor is one variable or call in a formula, such as `x` or `C(state)`. A term is a product of factors.
"""

import ast
import contextlib
import re
import warnings
from typing import Any

import numpy as np

from .._errors import SpecificationError, unknown_name
from .._types import Array
from .formula import INTERCEPT, Formula, plain_terms, variables
from .terms import tokens

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_SPLINES = ("bs", "cr", "cs", "cc", "poly")
_EXPLANATIONS: dict[type[Exception], str] = {
    AttributeError: "It asks a column or a module for something that it does not have",
    TypeError: "An operator or a function was given the wrong kind of value. Beside & or |, put each comparison in "
    "parentheses",
    MemoryError: "Its result is too large for the memory",
}


class Factors:
    """A formula's factors on the rows of a frame."""

    def __init__(self, formula: Formula, frame: Any) -> None:
        self._formula = formula
        self.frame = frame
        self._values: dict[str, Any] = {}

    def _code(self, factor: str) -> str:
        """Return the factor as formulaic would name it, so that its spacing does not matter."""
        if factor in self.frame:
            return factor
        try:
            return ast.unparse(ast.parse(factor.removeprefix("{").removesuffix("}").strip(), mode="eval"))
        except SyntaxError:
            raise self._problem(factor, "It is not a valid expression. Check its commas and operators") from None

    def _problem(self, factor: str, cause: str) -> SpecificationError:
        return SpecificationError(f"Cannot evaluate {self._formula.label(factor)!r} in the formula. {cause}.")

    def value(self, factor: str) -> Any:
        if factor in self.frame:
            return self.frame[factor]
        if (code := self._code(factor)) not in self._values:
            self._values[code] = self._evaluate(code)
        return self._values[code]

    def _evaluate(self, code: str) -> Any:
        """Run a factor's code on the columns, and turn any error into one that explains the likely cause."""
        import pandas as pd
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        def categories(data: Any, *arguments: Any, **options: Any) -> Any:
            found = TRANSFORMS["C"](data, *arguments, **options)
            # The wrapt package keeps a name that starts with `_self_` on the wrapper.
            found._self_levels = options.get("levels")
            return found

        functions = {**TRANSFORMS, "pd": pd, "ln": np.log, "sqrt": np.sqrt, "C": categories}
        columns = {name: self.frame[name] for name in variables(code, list(self.frame))}
        names = {**functions, **columns, "as_number_": _as_number, "np_": np}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # Undefined values are reported later, with their row.
                found = stateful_eval(ast.unparse(_ByRow().visit(ast.parse(code))), names, {}, {}, None)
        except NameError as error:
            raise self._problem(code, str(unknown_name("function", error.name, functions)).rstrip(".")) from None
        except Exception as error:  # A formula runs Python, so it can raise anything.
            cause = next((text for kind, text in _EXPLANATIONS.items() if isinstance(error, kind)), "")
            if labels := [name for name, each in columns.items() if hasattr(each, "cat")]:
                cause = f"{self._formula.label(labels[0])!r} holds text or categories, and not numbers"
            said = self._formula.label(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]).rstrip(".")
            if "truth value" in said:
                cause = "For a choice in each row, use np.maximum, np.minimum or np.where"
            cause = cause or "A function refused its arguments or the data"
            raise self._problem(code, f"{cause}. Python said: {said}") from error
        if not isinstance(found, dict) and np.shape(found)[:1] != (len(self.frame),):
            raise self._problem(code, "It does not give one value for each row")
        return found

    def declared_width(self, factor: str) -> int | None:
        """Return the number of columns that a spline or a polynomial asks for, without building them.

        The result is None for any other factor.
        """
        call = None if factor in self.frame else ast.parse(self._code(factor), mode="eval").body
        if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) in _SPLINES):
            return None
        counts = [*call.args[1:2], *(each.value for each in call.keywords if each.arg in ("df", "degree"))]
        numbers = [text for text in map(ast.unparse, counts) if re.fullmatch(r"[\d\s()+*-]+", text)]
        with contextlib.suppress(TypeError):  # Such an error is reported when the factor is evaluated.
            return max((int(eval(text)) for text in numbers), default=1)
        return 1

    def categories(self, factor: str) -> Any:
        """Return the factor's values as a pandas Categorical, or None if they are numbers."""
        import pandas as pd

        if self.declared_width(factor) is not None:
            return None
        if (key := f"categories of {factor}") not in self._values:
            value = self.value(factor)
            plain = getattr(value, "__wrapped__", value)
            levels = getattr(value, "_self_levels", None)
            is_declared = hasattr(value, "_self_levels") or getattr(plain, "dtype", np.dtype(float)).kind in "OU"
            found = pd.Categorical(plain) if is_declared and np.ndim(plain) == 1 else None
            self._values[key] = found if found is None or levels is None else found.set_categories(levels)
        return self._values[key]

    def levels(self, factor: str) -> int | None:
        return None if (found := self.categories(factor)) is None else len(found.categories)

    def is_discrete(self, factor: str) -> bool:
        """Return whether the factor is categorical, or is one column with at most two values."""
        if self.levels(factor) is not None:
            return True
        return self.least_width(factor) == 1 and len(np.unique(self.value(factor))) <= 2

    def least_width(self, factor: str) -> int:
        """Return the least number of columns that the factor gives. A categorical one may lose its first level."""
        if (width := self.declared_width(factor)) is not None:
            return width
        if (levels := self.levels(factor)) is not None:
            return max(levels - 1, 1)
        value = self.value(factor)
        return len(value) if isinstance(value, dict) else int(np.prod(np.shape(value)[1:]))

    def matrix(self, part: str, *, sparse: bool) -> tuple[Any, list[str]]:
        """Return the matrix of part of a formula, and its columns' names. The part starts with "1" or "0"."""
        frame = self.frame
        terms = plain_terms(part)
        if terms is not None and all(term == INTERCEPT or frame[term].dtype == float for term in terms):
            columns = [np.ones(len(frame)) if term == INTERCEPT else frame[term].to_numpy() for term in terms]
            return np.array(columns).reshape(len(terms), len(frame)).T, terms
        import formulaic

        # The values go to formulaic under placeholder names, so that it evaluates no code itself.
        keys: dict[str, str] = {}
        text = " ".join(
            keys.setdefault(self._code(each.text), f"factor_{len(keys)}_") if each.is_factor else each.text
            for each in tokens(part)
        )
        values = {key: self.value(code) for code, key in keys.items()}
        codes = list(keys)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                output = "sparse" if sparse else "numpy"
                built = formulaic.model_matrix(text, frame[[]], context=values, na_action="ignore", output=output)
            found: Array = built.__wrapped__.astype(float)
        except Exception as error:  # Contrasts, and the values of the user's own code, can raise anything.
            said = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0].rstrip(".")
            cause = f"Its terms cannot be turned into columns of numbers. formulaic said: {_with_codes(said, codes)}"
            raise self._problem(part[3:].strip(" +"), cause) from error
        return found, [_with_codes(str(name), codes) for name in built.model_spec.column_names]


def _with_codes(text: str, codes: list[str]) -> str:
    """Return the text with each placeholder name replaced by its factor's code."""
    return re.sub(r"(?<![\w.\[])factor_(\d+)_", lambda match: codes[int(match[1])], text)


def _as_number(value: Any, kind: type) -> Any:
    return value.astype(kind) if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


class _ByRow(ast.NodeTransformer):
    """A rewriter of code that makes Python's logic work row by row, and turns truth values in arithmetic into numbers.

    NumPy would take `+` of two comparisons for "or", and compute their `exp` in half precision.
    """

    @staticmethod
    def _call(function: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.parse(function, mode="eval").body, list(arguments), [])

    def _number(self, node: ast.expr, kind: str = "float") -> ast.expr:
        return node if isinstance(node, ast.Constant | ast.Starred) else self._call("as_number_", node, ast.Name(kind))

    def _joined(self, function: str, parts: list[ast.expr]) -> ast.expr:
        return parts[0] if len(parts) == 1 else self._call(function, parts[0], self._joined(function, parts[1:]))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.left = self._number(node.left)
            node.right = self._number(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.operand = self._number(node.operand)
        return self._call("np_.logical_not", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return self._joined("np_.logical_and" if isinstance(node.op, ast.And) else "np_.logical_or", node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
        return self._joined("np_.logical_and", [ast.Compare(left, [op], [right]) for left, op, right in pairs])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        # A method, such as `where`, may need a boolean mask, so its arguments are left alone. NumPy's functions accept
        # integers as a mask, so their truth values can become integers.
        if re.fullmatch(r"(?![CI]$)\w+|np\.(?!invert|bitwise)\w+", ast.unparse(node.func)):
            node.args = [self._number(each, "int") for each in node.args]
        return node
