"""Every nuisance rule, and the one place where `nuisance=` is resolved."""

from collections.abc import Iterable
from typing import Any, Literal

from .._errors import SpecificationError, listing, unknown_name
from .._methods.base import JointTest
from .._methods.registry import TESTS, find_test, is_auto
from .conditional import Conditional
from .nuisance import NuisanceRule
from .plugin import PlugIn
from .projection import NoNuisance, Projection
from .robins import Robins

NUISANCE_RULES: list[type[NuisanceRule]] = [Robins, Projection, PlugIn, Conditional]
NuisanceName = Literal["robins", "projection", "plugin", "conditional"]


def find_nuisance_rule(name: object) -> type[NuisanceRule]:
    """None stands for a null that leaves no parameter free."""
    rules: list[type[NuisanceRule]] = [NoNuisance, *NUISANCE_RULES]
    for rule in rules:
        if isinstance(name, str | None) and rule.name == name:
            return rule
    raise unknown_name("nuisance treatment", name, [str(rule.name) for rule in NUISANCE_RULES])


def nuisance_rule_for(test: JointTest, name: object) -> type[NuisanceRule]:
    """Return the named rule, which must support the test, or else the test's default."""
    if name is None:
        return next(rule for rule in map(find_nuisance_rule, test.default_nuisance) if rule.supports(test))
    if not (named := find_nuisance_rule(name)).supports(test):
        tests = [type(test)] if test.variant else TESTS
        defined = "; ".join(
            f"{rule.name!r} with {listing(rule.methods(tests))}"
            + (f" (only in {rule.only_in})" if rule.only_in else "")
            for rule in NUISANCE_RULES
            if rule.methods(tests)
        )
        variant = f" with variant={test.variant!r}" if test.variant else ""
        raise SpecificationError(
            f"nuisance={name!r} is not defined for method={test.name!r}{variant} in this model. Defined are: {defined}."
        )
    return named


def check_options(rule: type[NuisanceRule], options: dict[str, object]) -> None:
    for option in options:
        if option not in rule.options:
            owners = " or ".join(repr(each.name) for each in NUISANCE_RULES if option in each.options)
            raise SpecificationError(f"{option} belongs to nuisance={owners}, not to {rule.name!r}.")


def options_for(methods: Iterable[object], options: dict[str, Any]) -> list[dict[str, Any]]:
    """For each method of a summary, return the options without those that belong to another's nuisance rule."""
    defaults = [None if is_auto(method) else find_test(method).default_nuisance[-1] for method in methods]
    taken = [find_nuisance_rule(options.get("nuisance") or default).options for default in defaults]
    used = {name for names in taken for name in names}
    return [{name: value for name, value in options.items() if name in own or name not in used} for own in taken]
