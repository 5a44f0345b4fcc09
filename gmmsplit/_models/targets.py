"""The target of a confidence set or of a summary's column, which is a coefficient or a function of coefficients."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import SpecificationError, unknown_name
from .._reports.results import Fit

if TYPE_CHECKING:  # This module imports SymPy, which linear IV otherwise never needs.
    from .._inversion.functions import ParameterFunction


@dataclass(frozen=True)
class Target:
    """A coefficient, or a function of coefficients, with the `text` that the user wrote for it."""

    text: str
    names: list[str]
    """The names of the coefficients that the target involves."""
    expression: Any = None
    """The function as a SymPy expression, or None if the target is a single coefficient."""

    @classmethod
    def read(cls, source: Any, known: Sequence[str]) -> "Target":
        if (text := str(source)) in known:
            return cls(text, [text])
        if text.isidentifier():
            raise unknown_name("parameter", text, known)
        from .._declaration.parser import Reader, parameter_symbol

        expression = Reader(known, ()).read(_with_backticks(source, known) if isinstance(source, str) else source)
        if not (names := [name for name in known if parameter_symbol(name) in expression.free_symbols]):
            raise SpecificationError(f"{text!r} does not depend on any parameter.")
        return cls(text, names, expression)

    def function_of(self, names: Sequence[str]) -> "ParameterFunction | None":
        """Return the target as a function of these coefficients, or None if it is a single coefficient."""
        if self.expression is None:
            return None
        from .._inversion.functions import ParameterFunction

        return ParameterFunction(self.expression, names, self.text)

    def estimate(self, fit: Fit) -> tuple[float, float]:
        """Return the target's estimate, and its standard error by the delta method. Either may be NaN."""
        if (function := self.function_of(self.names)) is None:
            return fit.params[self.text], fit.std_errors[self.text]
        point = np.array([[fit.params[name] for name in self.names]])
        covariance = np.array([[fit.covariance[row][column] for column in self.names] for row in self.names])
        with np.errstate(all="ignore"):
            value = function(point)[0]
            (gradient,) = function.gradient(point)
            error = np.sqrt(gradient @ covariance @ gradient)
        return float(value if np.isfinite(value) else np.nan), float(error if 0 < error < np.inf else np.nan)


def _with_backticks(text: str, known: Sequence[str]) -> str:
    """Quote the names, such as `lag(y, 2)` or `x:w`, that a formula gives its terms, however they are spaced."""
    terms = sorted((name for name in known if re.search(r"[(:\[]", name)), key=len, reverse=True)
    by_letters = {re.sub(r"\s", "", name): name for name in terms if "`" not in name}
    bare = re.sub(r"\s", "", text)
    present = [r"\s*".join(map(re.escape, letters)) for letters in by_letters if letters in bare]
    if not present:
        return text

    def quoted(match: re.Match[str]) -> str:
        return match[0] if match[0][0] == "`" else "`" + by_letters[re.sub(r"\s", "", match[0])] + "`"

    return re.sub(rf"`[^`]*`|(?<![\w.])(?:{'|'.join(present)})(?!\w)", quoted, text)
