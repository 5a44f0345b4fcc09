"""From a user's options to the rule that they name."""

from dataclasses import dataclass

from .._errors import SpecificationError, check_fraction, listing, unknown_name
from .._statistics.joint import JointTest
from .closed import LeastRoot, MeetingQuadrics, Ratio, has_closed_forms
from .combined import AnyAccepts, Nested, Repeated
from .plugin import Plugin
from .restriction import Restriction
from .rule import JointRule, Rule
from .searched import Projection, Robins, TwoSteps
from .simulated_projection import SimulatedProjection

_METHODS_BY_TREATMENT = {
    "robins": ("split", "k"),
    "projection": ("s", "k", "clr", "split", "css"),
    "plugin": ("s", "k", "clr", "split"),
    "conditional": ("s",),
}


@dataclass(frozen=True)
class Procedure:
    """A joint test, the parameters that it tests, and the treatment of the others (None if there are none)."""

    test: JointTest
    restriction: Restriction
    nuisance_rule: str | None
    alpha: float
    first_step_alpha: float | None

    @classmethod
    def choose(
        cls, test: JointTest, tested: list[int], nuisance_rule: str | None, alpha: float, first_step_alpha: float | None
    ) -> "Procedure":
        alpha = check_fraction("alpha", alpha)
        restriction = Restriction(tested, test.source.space.others(tested))
        if nuisance_rule is not None:
            _check_treatment(test, nuisance_rule)
        if not restriction.nuisance:
            return cls(test, restriction, None, alpha, None)
        nuisance_rule = nuisance_rule or _default_treatment(test)
        if nuisance_rule == "robins":
            first_step_alpha = (
                alpha / 5 if first_step_alpha is None else check_fraction("first_step_alpha", first_step_alpha)
            )
            if first_step_alpha >= alpha:
                raise SpecificationError(
                    f"first_step_alpha ({first_step_alpha}) is a part of alpha ({alpha}), and must be smaller. "
                    "For a 1% first step and a 5% second step, use alpha=0.06 and first_step_alpha=0.01."
                )
        elif first_step_alpha is not None:
            raise SpecificationError(f"first_step_alpha belongs to nuisance='robins', not to {nuisance_rule!r}.")
        return cls(test, restriction, nuisance_rule, alpha, first_step_alpha)

    @property
    def splits(self) -> int:
        source = self.test.source
        return len(source.samples.masks) if self.test.uses_split and source.first_stage is None else 1

    @property
    def size_is_guaranteed(self) -> bool:
        """The subvector AR test of homoskedastic IV is the one plug-in test that is always valid."""
        source = self.test.source
        return self.nuisance_rule != "plugin" or (
            self.test.method == "s" and source.kronecker and source.geometry is not None
        )

    def rule(self) -> Rule:
        source = self.test.source
        if self.test.uses_split and source.first_stage is None:
            for split in range(self.splits):
                source.samples.halves(split)  # here, since a parallel worker's errors and notes would be its own
        if self.splits == 1:
            return self._single(self.restriction, 0, 1.0)
        return Repeated([self._single(self.restriction, split, 0.5) for split in range(self.splits)])

    def rule_for_function(self, restrictions: list[Restriction]) -> Rule:
        """The rule for a function of the tested parameters, given the ways to solve it for one of them."""
        one_search = self.splits == 1 and not (
            self.nuisance_rule == "conditional" or (self.nuisance_rule == "plugin" and self.test.method != "s")
        )
        if one_search and not (self.nuisance_rule and self._closed):
            return AnyAccepts([self._searched(restriction, 0, 1.0) for restriction in restrictions])
        inner = self.rule()
        return AnyAccepts([Nested(self.test, restriction, inner) for restriction in restrictions])

    @property
    def _closed(self) -> bool:
        return has_closed_forms(self.test.source) and (
            self.test.method in ("s", "split") or self.nuisance_rule == "plugin"
        )

    @property
    def fixed_df(self) -> int:
        """The degrees of freedom of S or split after projection, or of S after plugging in."""
        if self.test.method != "s":
            return len(self.test.in_order)
        used = len(self.restriction.nuisance) if self.nuisance_rule in ("plugin", "conditional") else 0
        return self.test.source.moments - used

    def _single(self, restriction: Restriction, split: int, share: float) -> Rule:
        """The rule on one split, at `share` of the levels."""
        test, alpha = self.test, share * self.alpha
        if self.nuisance_rule is None:
            return JointRule(test, restriction.tested, alpha, split)
        ratio = Ratio(test, restriction, split) if self._closed else None
        if self.nuisance_rule == "plugin" and test.method != "s":
            return Plugin(test, restriction, split, alpha, ratio.estimate if ratio else None)
        if ratio is None:
            return self._searched(restriction, split, share)
        if self.first_step_alpha is not None:
            return MeetingQuadrics(ratio, TwoSteps(test, restriction, split, alpha, share * self.first_step_alpha))
        reference = None if self.nuisance_rule == "conditional" else test.chi_square(self.fixed_df, split)
        return LeastRoot(ratio, alpha, self.fixed_df, reference)

    def _searched(self, restriction: Restriction, split: int, share: float) -> Rule:
        alpha = share * self.alpha
        if self.first_step_alpha is not None:
            return Robins(self.test, restriction, split, alpha, share * self.first_step_alpha)
        if self.test.simulated:
            return SimulatedProjection(self.test, restriction, split, alpha)
        return Projection(self.test, restriction, split, alpha, self.fixed_df)


def _default_treatment(test: JointTest) -> str:
    if test.method in _METHODS_BY_TREATMENT["robins"]:
        return "robins"
    return "conditional" if test.method == "s" and has_closed_forms(test.source) else "projection"


def _check_treatment(test: JointTest, nuisance_rule: str) -> None:
    if not isinstance(nuisance_rule, str) or nuisance_rule not in _METHODS_BY_TREATMENT:
        raise unknown_name("nuisance treatment", nuisance_rule, _METHODS_BY_TREATMENT)
    if test.method not in _METHODS_BY_TREATMENT[nuisance_rule] or (
        nuisance_rule == "conditional" and not has_closed_forms(test.source)
    ):
        defined = "; ".join(f"{name!r} with {listing(methods)}" for name, methods in _METHODS_BY_TREATMENT.items())
        raise SpecificationError(
            f"nuisance={nuisance_rule!r} is not defined for method={test.method!r} in this model. "
            f"Defined are: {defined} (the last only in homoskedastic IV: one linear residual, and parameters without bounds)."
        )
