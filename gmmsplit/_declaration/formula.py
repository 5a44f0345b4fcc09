"""IV formulas, `y ~ controls + [endogenous ~ instruments]`, and the columns that they name."""

import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from .. import _limits
from .._errors import SpecificationError
from . import fixest
from .leaves import leaves_of
from .names import ColumnReference, with_aliases, without_aliases
from .terms import QUOTED, tokens

INTERCEPT = "Intercept"

_NAME = re.compile(rf"{QUOTED}|(?<![\w.])([^\W\d]\w*)(?!\w|\s*(?:\(|=(?!=)))")
_CALL = re.compile(rf"{QUOTED}|([^\W\d][\w.]*)\s*\(")
_SHIFT = re.compile(r"(?<![\w.`])(?:lag|lead|diff)\s*\(")
_PLAIN_TERM = re.compile(r"\s*([^\W\d]\w*|[01])\s*(?:\+|$)")
_ROW_BY_ROW = {"C", "I", "log", "exp", "np.log", "np.exp", "np.sqrt"}
_EXAMPLE = "A formula looks like 'y ~ 1 + control + [endogenous ~ instrument1 + instrument2]'."


@dataclass(frozen=True)
class Formula:
    """The four parts of a formula. Each call of lag, lead or diff is replaced by a key of `shifts`."""

    outcome: str
    controls: str
    endogenous: str
    instruments: str
    shifts: dict[str, str]
    """The text of each call of lag, lead or diff, by the placeholder name that stands for it in the parts."""
    effects: tuple[str, ...] = ()
    """The fixed effects, which only a formula in the style of fixest has."""
    aliases: dict[str, ColumnReference] | None = None
    """The column that each alias stands for, or None until `bound` has matched the names with the data's columns."""
    columns: tuple[str, ...] = ()
    """The columns that a bound formula uses, by their aliases if they have them."""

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
            shifts[key] = call
            text = text[: match.start()] + key + text[end:]
        marks = list(_dividers(text))
        if [mark for _, mark in marks] != ["~", "[", "~", "]"]:
            raise SpecificationError(f"The formula needs one '~' and then one '[endogenous ~ instruments]'. {_EXAMPLE}")
        first, opening, second, closing = (j for j, _ in marks)
        before = text[first + 1 : opening].strip()
        after = text[closing + 1 :].strip()
        parts = [text[:first], text[opening + 1 : second], text[second + 1 : closing]]
        if not all(part.strip() for part in parts) or before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise SpecificationError(f"Part of the formula is empty, or is not joined to the rest by '+'. {_EXAMPLE}")
        controls = f"1 + {before[:-1]} {after}" if before[:-1].strip() else f"1 {after}"
        # A leading "0 +" removes an intercept that the outcome never had.
        outcome = _as_one_column(re.sub(r"^0\s*\+\s*", "", parts[0].strip()))
        return cls(outcome, controls.strip(), parts[1].strip(), parts[2].strip(), shifts, effects)

    @classmethod
    def of_terms(cls, text: str) -> "Formula":
        """Return a formula that has only controls."""
        _check_limits(text)
        if not text.strip() or "~" in _blank_quotes(text) or fixest.has_parts(text):
            raise SpecificationError(f"An index is a sum of terms, such as '1 + age + C(state)', not {text!r}.")
        return cls.parse(f"1 ~ {text} + [0 ~ 0]")

    def bound(self, columns: list[str]) -> "Formula":
        """Return the formula with every name checked against the columns, and with an alias for any that needs one."""
        if self.aliases is not None:
            return self
        parts = [self.outcome, self.controls, self.endogenous, self.instruments]
        (outcome, controls, endogenous, instruments), aliases = with_aliases(
            parts, dict.fromkeys([*columns, *self.shifts])
        )
        used = tuple(variables(f"{outcome} + {controls} + {endogenous} + {instruments}", [*columns, *aliases]))
        return Formula(outcome, controls, endogenous, instruments, self.shifts, self.effects, aliases, used)

    def column(self, name: str) -> str:
        """Return the table's name for a variable."""
        return self.aliases[name].column if self.aliases and name in self.aliases else name

    @property
    def right_side(self) -> str:
        return f"{self.controls} + {self.endogenous} + {self.instruments}"

    def labels(self, terms: list[str]) -> list[str]:
        """Return each term's `label`. If there is a constant, a column named "Intercept" gets backticks to differ."""
        found = [self.label(term) for term in terms]
        has_constant = INTERCEPT in terms
        return [
            f"`{each}`" if has_constant and each == INTERCEPT != term else each
            for term, each in zip(terms, found, strict=True)
        ]

    def label(self, name: str) -> str:
        """Return a matrix column's name as the user would write it."""
        name = without_aliases(name, self.aliases or {})
        for key, call in self.shifts.items():
            name = name.replace(key, call)
        # The levels of numeric columns are held as floats, but read better as integers.
        return name.replace(".0]", "]")


def variables(part: str, known: Collection[str]) -> list[str]:
    """Return the names in part of a bound formula that are among the `known` variables."""
    return list(dict.fromkeys(filter(set(known).__contains__, _NAME.findall(part))))


def only_as_category(name: str, text: str) -> bool:
    """Return whether every use of a column is wrapped in C()."""
    uses = [match for match in _NAME.finditer(text) if name in match.groups()]
    return all(re.search(r"(?<![\w.])C\(\s*$", text[: match.start()]) for match in uses)


def is_row_by_row(part: str) -> bool:
    """Return whether each row's terms depend on that row alone, unlike those of center() or bs()."""
    return all(call in _ROW_BY_ROW for call in _CALL.findall(part) if call) and "[" not in part


def plain_terms(part: str) -> list[str] | None:
    """Return the terms of a sum of bare names, with any `INTERCEPT` first, or None if the part is not such a sum."""
    terms = []
    position = 0
    while match := _PLAIN_TERM.match(part, position):
        terms.append({"1": "+1", "0": "+0"}.get(match[1], match[1]))
        position = match.end()
    if position < len(part) or part.rstrip().endswith("+"):
        return None
    constants = [term for term in terms if term in ("+1", "+0")]
    intercept = [INTERCEPT] if constants[-1:] == ["+1"] else []
    return intercept + list(dict.fromkeys(term for term in terms if term not in constants))


def read_shift(call: str, names: list[str]) -> Any:
    """Return a call of lag, lead or diff as a SymPy expression."""
    from .parser import Reader

    text = re.sub(rf"({QUOTED})|(?<![\w.])(?:np\.(?=\w+\s*\()|I(?=\())", lambda match: match[1] or "", call)
    return Reader((), names).read(text)


def shifted_columns(call: str, names: list[str]) -> set[tuple[str, int]]:
    """Return the pairs of a column and a lag that a call of lag, lead or diff reads."""
    return {(leaf.column, leaf.lag) for leaf in leaves_of([read_shift(call, names)])}


def _blank_quotes(text: str) -> str:
    return re.sub(QUOTED, lambda match: " " * len(match[0]), text)


def _structure(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the position, the character and the depth of nesting of each bracket and tilde outside quotes."""
    depth = 0
    for match in re.finditer(r"[(){}\[\]~]", _blank_quotes(text)):
        depth -= match[0] in ")]}"
        yield match.start(), match[0], depth
        depth += match[0] in "([{"


def _dividers(text: str) -> Iterator[tuple[int, str]]:
    """Yield the brackets and tildes that divide a formula's parts. A tilde inside a call is Python's "not"."""
    outer = ""
    for position, mark, depth in _structure(text):
        outer = outer if depth else mark
        if (depth == 0 and mark in "~[]") or (depth == 1 and outer + mark == "[~"):
            yield position, mark


def _depth_at(text: str, position: int) -> int:
    before = _blank_quotes(text)[:position]
    return sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))


def _in_pythons_spelling(match: re.Match[str]) -> str:
    """Return ** for ^, which Python would read as exclusive or inside I(), and drop a name's needless backticks."""
    name = match[0].strip("`")
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return "**" if match[0] == "^" else name if is_plain else match[0]


def _as_one_column(outcome: str) -> str:
    """Wrap an outcome that has operators in I(). There is only one outcome, so they can only mean arithmetic."""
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
