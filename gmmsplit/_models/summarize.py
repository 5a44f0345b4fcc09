"""From a request for a summary to its sets, estimate, diagnostics and notes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import DataError, NumericalError
from .._methods.jlm import LeaveOutTest
from .._methods.registry import TESTS, VARIANTS, find_test
from .._notes import in_order_of_weight, prefixed, without_advice
from .._reports.base import Provenance
from .._reports.notes import MARKED_END, applicable, contradicted_wald, rejects_model
from .._reports.results import Diagnostics, Fit
from .._reports.sets import ConfidenceSet
from .._sources.source import Source
from .._subsets.recommended import is_too_slow_with_covariance, why_leave_out
from .._subsets.registry import find_nuisance, options_for
from .._types import Interval
from .targets import Target

# An efficient test contradicts a Wald interval if it rejects more than this share of the interval. Any other test does
# so only if it accepts less than this share.
_CONTRADICTION = 0.25
# With this many instruments, the simulated critical values of CSS make the usual summary take about a minute.
_SLOW_FOR_SPLITS = 200


@dataclass
class Parts:
    """The sets, estimate and diagnostics of a summary, as they are collected.

    A part that the data cannot give becomes a remark. Only a set whose method the user named raises an error instead.
    """

    sets: list[ConfidenceSet] = field(default_factory=list)
    fit: Fit | None = None
    diagnostics: Diagnostics | None = None
    remarks: list[str] = field(default_factory=list)
    functions: dict[str, tuple[str, float, float]] = field(default_factory=dict)
    """The expression, estimate and standard error of each target that is not simply a parameter, by its label."""

    def add_sets(
        self,
        invert: Callable[..., ConfidenceSet],
        source: Source,
        methods: Any,
        wanted: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        """Add a set for each method and each `wanted` target. Without `methods`, the model's default tests are used."""
        offered = {test.name for test in VARIANTS if test.variant == options.get("variant")}
        possible = [test for test in TESTS if not (test.capabilities.needs_jacobian and source.jumps)]
        possible = [test for test in possible if test.name in offered or not offered]
        chosen = listed(methods) or [test.name for test in possible if test.capabilities.in_default_summary(source)]
        if not listed(methods) and not offered and why_leave_out(source) is not None:
            if is_too_slow_with_covariance(source) or source.moments >= _SLOW_FOR_SPLITS:
                self.remarks.append("The other tests' sets are left out, since they are slow with so many instruments.")
                chosen = []
            chosen.append(LeaveOutTest.name)
        for method, own in zip(chosen, options_for(chosen, options), strict=True):
            for label, expression in wanted.items():
                try:
                    self.sets.append(replace(invert(expression, method=method, **own), name=label))
                except (DataError, NumericalError) as error:
                    if methods is not None:
                        raise
                    self.remarks.append(f"There is no {find_test(method).label} set. {error}")
        # "auto" may have chosen a test that was also named. The duplicate with more notes is kept, because the set from
        # "auto" has the note that says what was chosen.
        by_label = {(found.name, found._label): found for found in sorted(self.sets, key=lambda each: len(each.notes))}
        self.sets = [found for found in self.sets if by_label[found.name, found._label] is found]

    def add_estimate(self, fit: Callable[[], Fit], diagnose: Callable[[], Diagnostics]) -> None:
        try:
            self.fit = fit()
            self.diagnostics = diagnose()
        except (DataError, NumericalError) as error:
            self.remarks.append(f"There {'are no diagnostics' if self.fit else 'is no estimate'}. {error}")

    def add_functions(self, targets: dict[str, Target], fit: Fit) -> None:
        """Add each target's estimate and standard error. `fit` must have every coefficient that the targets involve."""
        for label, target in targets.items():
            value, error = target.estimate(fit)
            if np.isnan(value):
                self.remarks.append(f"There is no estimate of {label}: it is not finite at the parameters' estimate.")
                continue
            self.functions[label] = target.text, value, error
            if np.isnan(error) and np.isfinite([fit.std_errors[name] for name in target.names]).all():
                self.remarks.append(f"The delta method gives {label} no standard error: its variance is not positive.")

    def notes(self, walds: dict[str, Interval], general: list[str], provenance: Provenance) -> tuple[str, ...]:
        """Return the summary's notes, in the order in which they are printed.

        The `general` notes hold for every set, so each is given once, without a list of the sets.
        """
        sets = self.sets
        about_walds = _about_walds(self.sets, walds)
        if any(rejects_model(note) for found in sets for note in found.notes):
            sets = [replace(found, notes=tuple(map(without_advice, found.notes))) for found in sets]
            about_walds = list(map(without_advice, about_walds))
        notes = [*general, *_about_sets(sets, general), *(self.fit.notes if self.fit else ()), *self.remarks]
        notes += provenance.notes
        if self.diagnostics is not None and self.diagnostics._needs_notes:
            notes += self.diagnostics.notes
        notes += about_walds + applicable({MARKED_END: any(each._marked for each in self.sets)})
        return in_order_of_weight(notes)

    @property
    def uses_split(self) -> bool:
        return any(result.provenance.split for result in [*self.sets, *([self.fit] if self.fit else [])])


def listed(names: Iterable[Any] | None) -> list[Any]:
    return [] if names is None else list(dict.fromkeys([names] if isinstance(names, str) else names))


def labelled(params: Any) -> dict[str, Any]:
    """Return parameters or expressions by their labels. An item without a label is labelled by its own text."""
    if isinstance(params, Mapping):
        return {str(label): expression for label, expression in params.items()}
    return {str(each): each for each in listed(params if isinstance(params, Iterable | None) else [params])}


def _about_sets(sets: list[ConfidenceSet], general: list[str]) -> list[str]:
    """Return each note that is not `general`, preceded by the names of its sets unless it concerns them all.

    The notes that concern the most sets come first.
    """
    concerned: dict[str, list[ConfidenceSet]] = {}
    for found in sets:
        for note in (note for note in found.notes if note not in general):
            concerned.setdefault(note, []).append(found)
    return [
        note if len(own) == len(sets) else prefixed(f"{_named(own)}. ", note)
        for note, own in sorted(concerned.items(), key=lambda each: -len(each[1]))
    ]


def _named(sets: list[ConfidenceSet]) -> str:
    """Return text such as "S, K for delta and gamma; CLR for delta"."""
    names: dict[str, list[str]] = {}
    for name in dict.fromkeys(found.name for found in sets):
        tests = ", ".join(find_test(found.method).label for found in sets if found.name == name)
        names.setdefault(tests, []).append(name)
    return "; ".join(f"{tests} for {' and '.join(own)}" for tests, own in names.items())


def _about_walds(sets: list[ConfidenceSet], walds: dict[str, Interval]) -> list[str]:
    contradicted = [name for name, wald in walds.items() if any(_contradicts(x, wald) for x in sets if x.name == name)]
    return [contradicted_wald(contradicted)] if contradicted else []


def _contradicts(found: ConfidenceSet, wald: Interval) -> bool:
    """Return whether a robust set rejects much of the Wald interval, or is much longer than it."""
    low, high = wald
    if found.is_empty or found.undefined:
        return False
    edges = found._edges or (-np.inf, np.inf)
    low = max(low, min(edges))
    high = min(high, max(edges))
    shared = sum(max(0.0, min(high, end) - max(low, start)) for start, end in found.intervals)
    # S, split and projections are wider than Wald, or centred elsewhere, even under strong identification.
    test = find_test(found.method)
    efficient = test.capabilities.efficient and find_nuisance(found.nuisance).efficient
    if shared < (high - low) * (1 - _CONTRADICTION if efficient else _CONTRADICTION):
        return True
    if found._lacks_power:
        return False
    length = sum(end - start for start, end in found.intervals)
    return (not test.capabilities.stray_pieces or len(found.intervals) == 1) and length > (high - low) * (
        2 if efficient else 5
    )
