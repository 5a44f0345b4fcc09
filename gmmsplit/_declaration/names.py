"""Finding the columns that a formula names.

A bare name always means the user's column, and a call always means a function. A column that Python or formulaic would
take for something else gets an alias, so that neither ever sees its real name.
"""

import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from .._errors import SpecificationError, unknown_name

_REFERENCE = re.compile(
    r"""`(?P<quoted>[^`]+)`|(?<![\w.])Q\(\s*["'](?P<q>[^"']+)["']\s*\)|'[^']*'|"[^"]*"|%in%"""
    r"|(?<![\w.])(?P<dotted>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"
)
_MODULES = ("np", "pd", "contr")
_RESERVED = {"Intercept", "I", "C", "Q", *_MODULES}
_ALIAS = re.compile(r"column_\d+_+")


@dataclass(frozen=True)
class ColumnReference:
    """One use of a column in a formula, with its place in the text."""

    column: str
    start: int
    stop: int
    written: str
    """The reference as a label shows it inside a call, with any backticks or Q()."""


def references(text: str, columns: Collection[str]) -> Iterator[ColumnReference]:
    """Yield each use of a column. A name that is neither a column nor a word of Python's is an error."""
    for match in _REFERENCE.finditer(text):
        if name := match["quoted"] or match["q"]:
            if name not in columns:
                raise _unknown(name, columns)
            yield ColumnReference(name, *match.span(), match[0] if match["quoted"] else f"Q({name!r})")
        elif (dotted := match["dotted"]) and not (match["after"] or "").endswith("="):
            parts = dotted.split(".")[: -1 if match["after"] else None]  # A call's last part is its function.
            prefixes = (".".join(parts[:count]) for count in range(len(parts), 0, -1))
            name = next((each for each in prefixes if each in columns), "")
            if name and not (name in _MODULES and name != dotted):
                yield ColumnReference(name, match.start(), match.start() + len(name), name)
            elif parts and parts[0] not in _MODULES and not _is_known_word(parts[0]):
                raise _unknown(".".join(parts), columns)


def _is_known_word(name: str) -> bool:
    if keyword.iskeyword(name):
        return True
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS and name[0].isupper() and len(name) > 1  # These are contrasts, such as Treatment.


def _unknown(name: str, columns: Collection[str]) -> SpecificationError:
    if spaced := [column for column in columns if column.split()[:1] == [name]]:
        return SpecificationError(f"Put backticks round a name with spaces, as in `{spaced[0]}`.")
    return unknown_name("column", name, [each for each in columns if not re.fullmatch(r"shifted_\d+_", each)])


def with_aliases(parts: list[str], columns: Collection[str]) -> tuple[list[str], dict[str, ColumnReference]]:
    """Return the parts with aliases for the names that need one, and the reference that each alias stands for."""
    called = {match["dotted"] for part in parts for match in _REFERENCE.finditer(part) if match["after"]}
    aliases: dict[str, ColumnReference] = {}
    by_spelling: dict[tuple[str, bool], str] = {}

    def rewritten(part: str) -> str:
        pieces = []
        position = 0
        for each in references(part, columns):
            name = each.column
            is_q = each.written.startswith("Q(") and each.written != each.column
            is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
            if is_q or not is_plain or name in _RESERVED or name in called or _ALIAS.search(name):
                name = by_spelling.setdefault((name, is_q), f"column_{len(by_spelling)}_")
                aliases.setdefault(name, each)
            pieces += [part[position : each.start], name]
            position = each.stop
        return "".join(pieces) + part[position:]

    return [rewritten(part) for part in parts], aliases


def without_aliases(text: str, aliases: dict[str, ColumnReference]) -> str:
    """Return the text with real names for aliases. A name keeps its backticks only inside a call."""

    def restored(match: re.Match[str]) -> str:
        if (found := aliases.get(match[0])) is None:
            return match[0]
        is_alone = text.count("(", 0, match.start()) == text.count(")", 0, match.start())
        return found.column if is_alone and found.written.startswith("`") else found.written

    return _ALIAS.sub(restored, text)
