"""From a request for a summary to its sets, estimate, diagnostics and notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import DataError, NumericalError
from .._methods.registry import TESTS, VARIANTS, find_test
from .._reports.base import Provenance
from .._reports.notes import MARKED_END
from .._reports.results import Diagnostics, Fit
from .._reports.sets import ConfidenceSet
from .._subsets.registry import find_nuisance_rule, options_for
from .._summaries.source import Source
from .._types import Interval

# An efficient test contradicts a Wald interval by rejecting this share of it; another, by leaving only this share.
_CONTRADICTION = 0.25


@dataclass
class Parts:
    """A part that the data cannot give becomes a remark, unless it was asked for by name."""

    sets: list[ConfidenceSet] = field(default_factory=list)
    fit: Fit | None = None
    diagnostics: Diagnostics | None = None
    remarks: list[str] = field(default_factory=list)

    def add_sets(
        self,
        invert: Callable[..., ConfidenceSet],
        source: Source,
        methods: Any,
        names: list[str],
        options: dict[str, Any],
    ) -> None:
        offered = {test.name for test in VARIANTS if test.variant == options.get("variant")}
        possible = [test for test in TESTS if not (test.needs_jacobian and source.jumps)]
        possible = [test for test in possible if test.name in offered or not offered]
        chosen = listed(methods) or [test.name for test in possible if test.in_default_summary(source)]
        for method, own in zip(chosen, options_for(chosen, options), strict=True):
            for name in names:
                try:
                    self.sets.append(invert(name, method=method, **own))
                except (DataError, NumericalError) as error:
                    if methods is not None:
                        raise
                    self.remarks.append(f"There is no {find_test(method).label} set. {error}")
        # "auto" may have chosen a test that was also named. Its own set has the note that says so.
        by_label = {(found.name, found._label): found for found in sorted(self.sets, key=lambda each: len(each.notes))}
        self.sets = [found for found in self.sets if by_label[found.name, found._label] is found]

    def add_estimate(self, fit: Callable[[], Fit], diagnose: Callable[[], Diagnostics]) -> None:
        try:
            self.fit = fit()
            self.diagnostics = diagnose()
        except (DataError, NumericalError) as error:
            self.remarks.append(f"There {'are no diagnostics' if self.fit else 'is no estimate'}. {error}")

    def notes(self, alpha: float, general: list[str], provenance: Provenance) -> tuple[str, ...]:
        """What holds for every set is `general`, and is said once, without a list of them."""
        notes = [*_explain(self.sets, self.fit, alpha, general), *(self.fit.notes if self.fit else ()), *self.remarks]
        notes += [*general, *provenance.notes]
        if self.diagnostics is not None and self.diagnostics._needs_notes:
            notes += self.diagnostics.notes
        return tuple(dict.fromkeys(notes))

    @property
    def uses_split(self) -> bool:
        return any(result.provenance.split for result in [*self.sets, *([self.fit] if self.fit else [])])


def listed(names: Sequence[str] | None) -> list[Any]:
    return [] if names is None else list(dict.fromkeys([names] if isinstance(names, str) else names))


def _explain(sets: list[ConfidenceSet], fit: Fit | None, alpha: float, general: list[str]) -> list[str]:
    """Each remark that is not `general`, with the sets that it concerns; then the contradicted Wald intervals."""
    concerned: dict[str, dict[str, list[str]]] = {}
    for found in sets:
        for note in (note for note in found.notes if note not in general):
            concerned.setdefault(note, {}).setdefault(found.name, []).append(find_test(found.method).label)
    notes = [
        "; ".join(f"{', '.join(methods)} for {name}" for name, methods in by_name.items()) + f". {note}"
        for note, by_name in concerned.items()
    ]
    if any(end in found._edges for found in sets for interval in found.intervals for end in interval):
        notes.append(MARKED_END)
    contradicted = []
    for name, wald in fit.wald_intervals(alpha).items() if fit else ():
        own = [found for found in sets if found.name == name]
        against = [find_test(found.method).label for found in own if _contradicts(found, wald)]
        contradicted += [f"{name} (by {', '.join(against)})"] if against else []
    if contradicted:
        notes.append(
            f"The robust sets contradict the Wald interval for {', '.join(contradicted)}: they reject much of it, or "
            "reach far beyond it. Wald intervals are reliable only under strong identification; report the robust sets."
        )
    return notes


def _contradicts(found: ConfidenceSet, wald: Interval) -> bool:
    low, high = wald
    if found.is_empty or found.undefined:
        return False
    edges = found._edges or (-np.inf, np.inf)
    low, high = max(low, min(edges)), min(high, max(edges))
    shared = sum(max(0.0, min(high, end) - max(low, start)) for start, end in found.intervals)
    # S, split and projections are wider than Wald, or centred elsewhere, even under strong identification.
    test = find_test(found.method)
    efficient = test.efficient and find_nuisance_rule(found.nuisance).efficient
    if shared < (high - low) * (1 - _CONTRADICTION if efficient else _CONTRADICTION):
        return True
    if found._lacks_power:
        return False
    length = sum(end - start for start, end in found.intervals)
    return (not test.stray_pieces or len(found.intervals) == 1) and length > (high - low) * (2 if efficient else 5)
