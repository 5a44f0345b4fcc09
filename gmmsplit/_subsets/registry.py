"""Every choice for `nuisance=`, with the tests that it accepts, and the one place where that option is resolved."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from .._errors import SpecificationError, listing, unknown_name
from .._methods.base import JointTest
from .._methods.clr import CLRTest
from .._methods.k import KTest
from .._methods.kj import KJTest
from .._methods.registry import TESTS, find_test, is_auto
from .._methods.s import STest
from .._methods.split import SplitTest
from .conditional import conditional
from .plugin import plug_in
from .projection import no_nuisance, projection
from .question import Question
from .robins import robins
from .rule import Rule


@dataclass(frozen=True)
class Nuisance:
    """A way to treat the parameters that a null leaves free."""

    name: str | None
    label: str
    build: Callable[[Question], Rule | None]
    """The function that builds the rule.

    For a null on a function it may return None. The caller then builds a `Nested` rule, which searches for an accepted
    point among those that give the function its value.
    """
    tests: tuple[type[JointTest], ...]
    """The tests for which this choice is defined, together with their variants."""
    options: tuple[str, ...] = ()
    """The keywords that belong to this choice."""
    needs_closed_forms: bool = False
    """Whether this choice applies only in homoskedastic linear IV, where the statistics have closed forms."""
    efficient: bool = True
    """Whether a test that is efficient under strong identification stays efficient with this choice."""

    def supports(self, test: JointTest) -> bool:
        return isinstance(test, self.tests) and (test.source.has_closed_forms or not self.needs_closed_forms)


ROBINS = Nuisance("robins", "Robins", robins, (SplitTest, KTest, CLRTest), ("first_step_alpha", "first_step"))
PROJECTION = Nuisance("projection", "projection", projection, (JointTest,), efficient=False)
PLUG_IN = Nuisance("plugin", "plug-in", plug_in, (STest, KTest, CLRTest, SplitTest, KJTest))
CONDITIONAL = Nuisance("conditional", "conditional", conditional, (STest,), needs_closed_forms=True)
NO_NUISANCE = Nuisance(None, "", no_nuisance, (JointTest,))

NUISANCE_CHOICES = (ROBINS, PROJECTION, PLUG_IN, CONDITIONAL)
NuisanceName = Literal["robins", "projection", "plugin", "conditional"]

_ONLY_CLOSED_FORMS = " (only in homoskedastic IV: one linear residual, and parameters without bounds)"


def find_nuisance(name: object) -> Nuisance:
    """Return the choice with this name. None stands for a null that leaves no parameter free."""
    for choice in (NO_NUISANCE, *NUISANCE_CHOICES):
        if isinstance(name, str | None) and choice.name == name:
            return choice
    raise unknown_name("nuisance treatment", name, [str(choice.name) for choice in NUISANCE_CHOICES])


def nuisance_for(test: JointTest, name: object) -> Nuisance:
    """Return the named choice, which must support the test, or else the test's default."""
    if name is None:
        return next(each for each in map(find_nuisance, test.capabilities.default_nuisance) if each.supports(test))
    named = find_nuisance(name)
    if named.supports(test):
        return named
    candidates = [type(test)] if test.variant else TESTS
    defined = []
    for choice in NUISANCE_CHOICES:
        if names := [each.name for kind in choice.tests for each in candidates if issubclass(each, kind)]:
            where = _ONLY_CLOSED_FORMS if choice.needs_closed_forms else ""
            defined.append(f"{choice.name!r} with {listing(names)}{where}")
    variant = f" with variant={test.variant!r}" if test.variant else ""
    raise SpecificationError(
        f"nuisance={name!r} is not defined for method={test.name!r}{variant} in this model. "
        f"Defined are: {'; '.join(defined)}."
    )


def check_options(choice: Nuisance, options: dict[str, object]) -> None:
    """Raise an error if any of the options belongs to another choice for `nuisance=`."""
    for option in options:
        if option not in choice.options:
            owners = " or ".join(repr(each.name) for each in NUISANCE_CHOICES if option in each.options)
            raise SpecificationError(f"{option} belongs to nuisance={owners}, not to {choice.name!r}.")


def options_for(methods: Iterable[object], options: dict[str, Any]) -> list[dict[str, Any]]:
    """For each method of a summary, return the options without those that belong to another's choice of nuisance."""
    defaults = [None if is_auto(method) else find_test(method).capabilities.default_nuisance[-1] for method in methods]
    taken = [find_nuisance(options.get("nuisance") or default).options for default in defaults]
    used = {name for names in taken for name in names}
    return [{name: value for name, value in options.items() if name in own or name not in used} for own in taken]
