"""The result of a simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .base import ByName, Provenance, Result, assignments
from .drawing import STYLES, as_text, given_or_new

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Simulation(Result):
    """The outcome of `simulate`. Each mapping holds one entry for each null, in order."""

    nulls: ByName[tuple[float, ...]]
    rates: ByName[tuple[float, ...]]
    """For each test, the share of replications that reject, among those where it is defined."""
    std_errors: ByName[tuple[float, ...]]
    undefined: ByName[tuple[int, ...]]
    replications: int
    alpha: float
    seed: int
    provenance: Provenance
    notes: tuple[str, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each test and null."""
        import pandas as pd

        rows = [
            (test, *values)
            for test in self.rates
            for values in zip(
                *self.nulls.values(), self.rates[test], self.std_errors[test], self.undefined[test], strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["test", *self.nulls, "rate", "std_error", "undefined"])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Power curves, with bands of two standard errors, against the null's value that varies."""
        axes = given_or_new(ax)
        name = max(self.nulls, key=lambda each: len(set(self.nulls[each])))
        order = np.argsort(self.nulls[name])
        values = np.array(self.nulls[name])[order]
        for position, test in enumerate(self.rates):
            color, dashes, _ = STYLES[position % len(STYLES)]
            rates, errors = np.array(self.rates[test])[order], np.array(self.std_errors[test])[order]
            axes.plot(
                values,
                rates,
                color=color,
                linestyle=dashes,
                marker="o" if len(values) == 1 else "",
                label=as_text(test),
            )
            axes.fill_between(values, rates - 2 * errors, rates + 2 * errors, color=color, alpha=0.15, linewidth=0)
        axes.axhline(self.alpha, color="0.5", linewidth=0.7, zorder=1)
        axes.set(xlabel=f"{as_text(name)} under the null", ylabel="Rejection rate", ylim=(0, 1.02))
        axes.legend(edgecolor="none", fontsize="small")
        return axes

    def _title(self) -> str:
        return f"Rejection rates (Monte Carlo errors) in {self.replications:,} replications, seed {self.seed}"

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (
                assignments({name: values[j] for name, values in self.nulls.items()}),
                ", ".join(f"{test} {self.rates[test][j]:.3f} ({self.std_errors[test][j]:.3f})" for test in self.rates),
            )
            for j in range(len(next(iter(self.nulls.values()))))
        ]
