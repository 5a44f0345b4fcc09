"""From a request for a summary to its sets, estimate, diagnostics and notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import DataError, NumericalError
from .._methods.registry import TESTS, find_test
from .._reports.results import Diagnostics, Fit
from .._reports.sets import ConfidenceSet
from .._subsets.registry import options_for
from .._summaries.source import Source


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
        possible = [test for test in TESTS if not (test.needs_jacobian and source.jumps)]
        chosen = listed(methods) or [test.name for test in possible if test.in_default_summary(source)]
        for method, own in zip(chosen, options_for([find_test(each) for each in chosen], options), strict=True):
            for name in names:
                try:
                    self.sets.append(invert(name, method=method, **own))
                except (DataError, NumericalError) as error:
                    if methods is not None:
                        raise
                    self.remarks.append(f"There is no {find_test(method).label} set. {error}")

    def add_estimate(self, fit: Callable[[], Fit], diagnose: Callable[[], Diagnostics]) -> None:
        try:
            self.fit = fit()
            self.diagnostics = diagnose()
        except (DataError, NumericalError) as error:
            self.remarks.append(f"There {'are no diagnostics' if self.fit else 'is no estimate'}. {error}")

    @property
    def uses_split(self) -> bool:
        return any(result.provenance.split for result in [*self.sets, *([self.fit] if self.fit else [])])


def listed(names: Sequence[str] | None) -> list[Any]:
    return [] if names is None else list(dict.fromkeys([names] if isinstance(names, str) else names))
