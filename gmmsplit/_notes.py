"""The roles of a note, which decide where it is printed. A plain string is a caveat."""

from collections.abc import Iterable
from enum import IntEnum


class Role(IntEnum):
    """The purpose of a note. Notes are printed in the order of these values."""

    CAVEAT = 0
    """A caveat changes how a number should be read, and is always printed."""
    ASIDE = 1
    """An aside says more about what the numbers already show. A table prints it only if there is room."""
    REPEAT = 2
    """A repeat makes a point that another note of the same table has already made."""
    DETAIL = 3
    """A detail says how a result was computed, and is printed with the provenance."""


class Note(str):
    """Text with a role. Of several notes on one `topic`, a table needs only the first."""

    role: Role
    topic: str | None
    plain: str | None = None
    """For a note that advises the reader to report a set, this text gives the same facts without that advice."""

    def __new__(cls, text: str, role: Role = Role.CAVEAT, topic: str | None = None, plain: str | None = None) -> "Note":
        note = super().__new__(cls, text)
        note.role = role
        note.topic = topic
        note.plain = plain
        return note


def aside(text: str, topic: str | None = None, plain: str | None = None) -> Note:
    return Note(text, Role.ASIDE, topic, plain)


def without_advice(note: str) -> str:
    """Return the note as it must read once S has rejected the model, when no set is fit to be reported."""
    return Note(note.plain, note.role, note.topic) if isinstance(note, Note) and note.plain else note


def detail(text: str) -> Note:
    return Note(text, Role.DETAIL)


def role_of(note: str) -> Role:
    return note.role if isinstance(note, Note) else Role.CAVEAT


def with_role(notes: Iterable[str], *roles: Role) -> list[str]:
    """Return the notes that have one of these roles, once each, and in the order of the roles."""
    return sorted((note for note in dict.fromkeys(notes) if role_of(note) in roles), key=role_of)


def prefixed(prefix: str, note: str) -> str:
    """Return the note with `prefix` in front of it, and with the same role and topic."""
    return Note(prefix + note, note.role, note.topic) if isinstance(note, Note) else prefix + note


def in_order_of_weight(notes: Iterable[str]) -> tuple[str, ...]:
    """Return the notes sorted by role. A note whose topic has already come up gets the role `REPEAT`."""
    first: dict[str, str] = {}
    topics = [(note, note.topic if isinstance(note, Note) else None) for note in with_role(notes, *Role)]
    found = [
        Note(note, Role.REPEAT) if topic and first.setdefault(topic, note) != note else note for note, topic in topics
    ]
    return tuple(with_role(found, *Role))
