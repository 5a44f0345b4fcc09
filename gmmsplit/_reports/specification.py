"""What a paper's table says of a model, beside its numbers."""

import re
from collections import Counter
from dataclasses import dataclass

_DUMMY = re.compile(r"(?:C\((?P<wrapped>[^,]+?)(?:,.*)?\)|(?P<plain>.+?))\[.*\]")


@dataclass(frozen=True)
class Specification:
    """The description of a model that tables print: its outcome, controls, effects, sample and covariance."""

    outcome: str = ""
    controls: tuple[str, ...] = ()
    """The controls' terms, with one for each dummy."""
    absorbed: tuple[str, ...] = ()
    observations: int = 0
    covariance: str = ""
    clusters: tuple[tuple[str, int], ...] = ()
    """The name of each dimension, which may be empty, and its number of clusters."""
    weights: str | None = None
    """The weights' name, which may be empty, or None if there are no weights."""
    correction: str = ""
    """The name of any correction to the standard errors."""

    @property
    def effects(self) -> tuple[str, ...]:
        """The fixed effects: those that are absorbed, and each category with several dummies among the controls."""
        dummies = Counter(filter(None, map(category_of, self.controls)))
        return tuple(dict.fromkeys([*self.absorbed, *(name for name, count in dummies.items() if count > 1)]))


def category_of(term: str) -> str | None:
    """Return "state:year" for the dummy "C(state)[T.2]:year[T.1990]", and None for a term that is no dummy."""
    term = re.sub(r"::([^:]*)", r"[\1]", term)  # In fixest, a dummy is written as "year::1990".
    factors = [_DUMMY.fullmatch(each) for each in re.split(r":(?![^\[]*\])", term)]
    return ":".join(each["wrapped"] or each["plain"] for each in factors if each) if all(factors) else None


def name_of(column: object) -> str:
    """Return the name of a column that was given by name or as a series, or else an empty string."""
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return name if isinstance(name, str) else ""
