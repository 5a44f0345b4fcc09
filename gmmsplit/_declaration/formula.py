"""IV formulas, `y ~ controls + [endogenous ~ instruments]`, and their matrices."""

import keyword
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._errors import GmmsplitError, SpecificationError, unknown_name
from .._types import Array
from . import fixest
from .leaves import leaves_of
from .terms import QUOTED, tokens

INTERCEPT = "Intercept"

_NAME = re.compile(
    r"""`([^`]+)`|Q\(["']([^"']+)["']\)|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=(?!=)))"""
)
_CALL = re.compile(rf"{QUOTED}|([^\W\d][\w.]*)\s*\(")
_SHIFT = re.compile(r"(?<![\w.`])(?:lag|lead|diff)\s*\(")
_PLAIN_TERM = re.compile(r"\s*(?:`([^`]+)`|([^\W\d]\w*|[01]))\s*(?:\+|$)")
_ROW_BY_ROW = {"C", "I", "log", "exp", "np.log", "np.exp", "np.sqrt"}
_PYTHON_NAMES = {"np", "pd", "in", "contr", "True", "False", "None", "and", "or", "not", "is", "if", "else"}
_EXAMPLE = "A formula looks like 'y ~ 1 + control + [endogenous ~ instrument1 + instrument2]'."


@dataclass(frozen=True)
class Formula:
    """The four parts of a formula. Each call of lag, lead or diff is replaced by a key of `shifts`."""

    outcome: str
    controls: str
    endogenous: str
    instruments: str
    shifts: dict[str, str]
    effects: tuple[str, ...] = ()
    """Fixed effects, which only a formula in the style of fixest has."""

    @classmethod
    def parse(cls, text: Any) -> "Formula":
        if not isinstance(text, str):
            raise SpecificationError(f"The formula must be a string, not {type(text).__name__}. {_EXAMPLE}")
        _check_limits(text)
        text, effects = fixest.translated(text) if fixest.has_parts(text) else (text, ())
        text = re.sub(rf"{QUOTED}|\^", _in_pythons_spelling, text)
        shifts: dict[str, str] = {}
        while match := _SHIFT.search(_blank_quotes(text)):
            outside = _depth_at(text, match.start())
            end = 1 + next(j for j, _, depth in _structure(text) if j >= match.end() and depth == outside)
            call = text[match.start() : end]
            key = next((key for key, known in shifts.items() if known == call), f"shifted_{len(shifts)}_")
            shifts[key], text = call, text[: match.start()] + key + text[end:]
        marks = [(j, mark) for j, mark, depth in _structure(text) if depth == 0 or (mark == "~" and depth == 1)]
        marks = [(j, mark) for j, mark in marks if mark in "~[]"]
        if [mark for _, mark in marks] != ["~", "[", "~", "]"]:
            raise SpecificationError(f"The formula needs one '~' and then one '[endogenous ~ instruments]'. {_EXAMPLE}")
        first, opening, second, closing = (j for j, _ in marks)
        before, after = text[first + 1 : opening].strip(), text[closing + 1 :].strip()
        parts = [text[:first], text[opening + 1 : second], text[second + 1 : closing]]
        if not all(part.strip() for part in parts) or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise SpecificationError(f"Part of the formula is empty, or is not joined to the rest by '+'. {_EXAMPLE}")
        controls = f"1 + {before[:-1]} {after}" if before[:-1].strip() else f"1 {after}"
        # A leading "0 +" removes an intercept that the outcome never had.
        outcome = _as_one_column(re.sub(r"^0\s*\+\s*", "", parts[0].strip()))
        return cls(outcome, controls.strip(), parts[1].strip(), parts[2].strip(), shifts, effects)

    @classmethod
    def of_terms(cls, text: str) -> "Formula":
        """A formula that has only controls."""
        _check_limits(text)
        if not text.strip() or "~" in _blank_quotes(text) or fixest.has_parts(text):
            raise SpecificationError(f"An index is a sum of terms, such as '1 + age + C(state)', not {text!r}.")
        return cls.parse(f"1 ~ {text} + [0 ~ 0]")

    @property
    def right_side(self) -> str:
        return f"{self.controls} + {self.endogenous} + {self.instruments}"

    def label(self, name: str) -> str:
        """A matrix column's name as the user would write it."""
        for key, call in self.shifts.items():
            name = name.replace(key, call)
        return name.replace(".0]", "]")  # levels of numeric columns, which are held as floats


def variables(part: str, known: list[str]) -> list[str]:
    """The names in part of a formula that are among the `known` columns."""
    from_text = [next(filter(None, match.groups()), None) for match in _NAME.finditer(part)]
    found = {}
    for name in filter(None, from_text):
        root = name if name in known else name.split(".")[0]
        if root in known:
            found[root] = True
        elif root not in _PYTHON_NAMES and not _is_transform(root):
            spaced = [column for column in known if column.split()[:1] == [name]]
            if spaced:
                raise SpecificationError(f"Put backticks round a name with spaces, as in `{spaced[0]}`.")
            raise unknown_name("column", name, [each for each in known if not re.fullmatch(r"shifted_\d+_", each)])
    return list(found)


def only_as_category(name: str, text: str) -> bool:
    """Whether every use of a column is wrapped in C()."""
    uses = [match for match in _NAME.finditer(text) if name in match.groups()]
    return all(re.search(r"(?<![\w.])C\(\s*$", text[: match.start()]) for match in uses)


def is_row_by_row(part: str) -> bool:
    """Whether each row's terms depend on that row alone, unlike those of center() or bs()."""
    return all(call in _ROW_BY_ROW for call in _CALL.findall(part) if call) and "[" not in part


def plain_terms(part: str) -> list[str] | None:
    """The terms of a sum of bare names, with `INTERCEPT` first if there is one; None for anything richer."""
    terms, position = [], 0
    while match := _PLAIN_TERM.match(part, position):
        terms.append(match[1] or {"1": "+1", "0": "+0"}.get(match[2], match[2]))
        position = match.end()
    if position < len(part) or part.rstrip().endswith("+"):
        return None
    constants = [term for term in terms if term in ("+1", "+0")]
    intercept = [INTERCEPT] if constants[-1:] == ["+1"] else []
    return intercept + list(dict.fromkeys(term for term in terms if term not in constants))


def read_shift(call: str, names: list[str]) -> Any:
    """A call of lag, lead or diff as an expression."""
    from .parser import Reader

    return Reader((), names).read(re.sub(r"\bnp\.|\bI(?=\()", "", call))


def shifted_columns(call: str, names: list[str]) -> set[tuple[str, int]]:
    return {(leaf.column, leaf.lag) for leaf in leaves_of([read_shift(call, names)])}


def context() -> dict[str, Any]:
    """What a formula may call, beside formulaic's own functions."""
    import pandas as pd

    return {"pd": pd, "ln": np.log, "sqrt": np.sqrt}


def materialize(part: str, frame: Any, *, sparse: bool) -> tuple[Any, list[str]]:
    """The matrix of part of a formula, and its columns' names. The part starts with "1" or "0"."""
    terms = plain_terms(part)
    if terms is not None and all(term == INTERCEPT or frame[term].dtype == float for term in terms):
        columns = [np.ones(len(frame)) if term == INTERCEPT else frame[term].to_numpy() for term in terms]
        return np.array(columns).reshape(len(terms), len(frame)).T, terms
    import formulaic

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # undefined values are reported later, with their row
            matrix = formulaic.model_matrix(
                part,
                frame,
                context=context(),
                na_action="ignore",
                output="sparse" if sparse else "numpy",
            )
        names = [str(name) for name in matrix.model_spec.column_names]
        values: Array = matrix.__wrapped__.astype(float)
    except GmmsplitError:
        raise
    except Exception as error:  # a formula runs Python, so it can raise anything
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise SpecificationError(f"Cannot evaluate {part[3:].strip(' +')!r} in the formula: {cause}") from error
    return values, names


def _is_transform(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS and name[0].isupper() and len(name) > 1  # contrasts, such as Treatment


def _blank_quotes(text: str) -> str:
    return re.sub(QUOTED, lambda match: " " * len(match[0]), text)


def _structure(text: str) -> Iterator[tuple[int, str, int]]:
    """Each bracket and tilde outside quotes: its position, itself, and how many brackets surround it."""
    depth = 0
    for match in re.finditer(r"[(){}\[\]~]", _blank_quotes(text)):
        depth -= match[0] in ")]}"
        yield match.start(), match[0], depth
        depth += match[0] in "([{"


def _depth_at(text: str, position: int) -> int:
    before = _blank_quotes(text)[:position]
    return sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))


def _in_pythons_spelling(match: re.Match[str]) -> str:
    """Inside I(), Python would read ^ as exclusive or, and formulaic would put `a`'s backticks round every a."""
    name = match[0].strip("`")
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return "**" if match[0] == "^" else name if is_plain else match[0]


def _as_one_column(outcome: str) -> str:
    """There is only one outcome, so its operators can only be arithmetic."""
    if all(token.is_factor or token.text in "():" for token in tokens(outcome)):
        return outcome
    braces = {"{": "(", "}": ")"}
    return "I(" + re.sub(rf"{QUOTED}|[{{}}]", lambda match: braces.get(match[0], match[0]), outcome) + ")"


def _check_limits(text: str) -> None:
    _limits.check_limit("characters in a formula", len(text), _limits.EXPRESSION_CHARACTERS, "Use IV.from_arrays.")
    depths = [depth for _, _, depth in _structure(text)]
    if min(depths, default=0) < 0 or _depth_at(text, len(text)):
        raise SpecificationError(f"The formula's brackets or parentheses do not match. {_EXAMPLE}")
    _limits.check_limit("nested levels in a formula", max(depths, default=0), _limits.EXPRESSION_DEPTH, "Simplify it.")
    # Python would compute a tower of whole numbers exactly, and never finish.
    bare = re.sub(r"[\s+]", "", _blank_quotes(text)).replace("**", "^")
    if re.search(r"\^\(*\d{7}|\^\d+\^|\^\(+\d+\)*\^|(?<![\w.])\d+\)*\^\d+\)+\^", bare):
        raise SpecificationError(f"A power in the formula is a tower, or past the limit of {_limits.EXPONENT:,}.")
