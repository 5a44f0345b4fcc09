"""Formulas in the style of R's fixest, `y ~ controls | effects | endogenous ~ instruments`, put into our own."""

import re

from .._errors import SpecificationError
from .terms import QUOTED

_EXAMPLE = "In fixest's style, a formula looks like 'y ~ control | firm + year | endogenous ~ instrument'."
_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"
_FUNCTIONS = {"l": "lag", "f": "lead", "d": "diff", "factor": "C", "as.factor": "C"}


def has_parts(text: str) -> bool:
    """Return whether the formula has a `|` outside quotes and brackets, which marks the style of fixest."""
    return len(_split(text, "|")) > 1


def translated(text: str) -> tuple[str, tuple[str, ...]]:
    """Return the formula in our syntax, with `[endogenous ~ instruments]`, and its effects as `absorb=` takes them."""
    if call := re.search(r"(?<![\w.])(c?sw0?|mvsw|c|sunab)\s*\(", re.sub(QUOTED, "", text)):
        raise SpecificationError(
            f"fixest's {call[1]}() is not available in a formula. Declare each model by itself, and give them to "
            "gmmsplit.table."
        )
    main, *others = (part.strip() for part in _split(text, "|"))
    stages = [part for part in others if "~" in re.sub(QUOTED, "", part)]
    effects = [part for part in others if part not in stages]
    has_brackets = any(len(_split(term.strip()[1:-1], "~")) > 1 for term in _split(main.partition("~")[2], "+"))
    if len(effects) > 1 or len(stages) + has_brackets != 1 or not all(others) or "~" not in main:
        raise SpecificationError(
            f"After its first '|', a formula needs one part 'endogenous ~ instruments', and may have one of fixed "
            f"effects. {_EXAMPLE}"
        )
    if stages:
        # R's lfe package puts the first stage in parentheses.
        stage = stages[0][1:-1] if len(_split(stages[0], "~")) == 1 else stages[0]
        main += f" + [{stage}]"
    terms = (term.strip() for part in effects for term in _split(part, "+"))
    return _in_our_words(main), tuple(_effect(term) for term in terms if term != "0")


def _effect(term: str) -> str:
    if not re.fullmatch(rf"{_NAME}(\s*[\^:]\s*{_NAME})*", term):
        kind = "Varying slopes cannot be absorbed, so make them controls" if "[" in term else "Each is a column, or a^b"
        raise SpecificationError(f"{term!r} is not a fixed effect. {kind}. {_EXAMPLE}")
    return ":".join(name.strip("`") for name in re.findall(_NAME, term))


def _in_our_words(text: str) -> str:
    """Return the text with fixest's lags, categories and powers spelled as our formulas spell them."""

    def call(match: re.Match[str]) -> str:
        return f"{_FUNCTIONS[match[1]]}(" if match[1] else match[0]

    def category(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        if not (parts := re.fullmatch(rf"\s*({_NAME})\s*(?:,\s*({_NAME})\s*)?", match[1])):
            raise SpecificationError(f"Only i(a) and i(a, x) are read, and not {match[0]}. Write it with C(a).")
        return f"C({parts[1]})" + (f":{parts[2]}" if parts[2] else "")

    def power(match: re.Match[str]) -> str:
        """Wrap a power in I(), since x^2 is a square to fixest. Inside a call it is a square to us already."""
        is_in_call = match.string.count("(", 0, match.start()) > match.string.count(")", 0, match.start())
        return f"I({match[0]})" if match[1] and not is_in_call else match[0]

    text = re.sub(rf"{QUOTED}|(?<![\w.])(l|f|d|(?:as\.)?factor)\s*\(", call, text)
    text = re.sub(rf"{QUOTED}|(?<![\w.])i\s*\(([^()]*)\)", category, text)
    return re.sub(rf"(?<![\w.])({_NAME})\s*\^\s*\d+(?![\w.])|{QUOTED}", power, text)


def _split(text: str, mark: str) -> list[str]:
    """Split at the marks that are outside quotes and brackets."""
    parts = [""]
    depth = 0
    for piece in (match[0] for match in re.finditer(rf"{QUOTED}|.", text, re.DOTALL)):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == mark and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return parts
