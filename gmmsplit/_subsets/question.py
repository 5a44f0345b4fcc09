"""The arguments from which a choice for `nuisance=` builds a `Rule`."""

from dataclasses import dataclass

from .._methods.base import JointTest
from .._methods.s import STest
from .._search.restriction import Restriction


@dataclass(frozen=True)
class FirstStep:
    """The first step of a Robins test, which is a confidence set for the nuisance parameters."""

    alpha: float
    """The part of the overall level that is spent on the first step."""
    criterion: STest | None
    """The test that the set inverts. If it is None, the set inverts the nuisance parameters' own score."""
    name: str | None
    """The name of that test, if it is not the usual one."""


@dataclass(frozen=True)
class Question:
    """A kind of null, to be decided by one test on one split."""

    test: JointTest
    restriction: Restriction
    split: int
    alpha: float
    first_step: FirstStep | None = None
