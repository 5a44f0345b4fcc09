"""The result of a simulation."""

from __future__ import annotations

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
    """The outcome of `simulate`. Each value of a mapping has one entry for each null, in order.

    Attributes
    ----------
    nulls : mapping
        The values tested, by parameter.
    rates, std_errors : mapping
        By test: the share of replications that reject, among those where it is defined, and its Monte Carlo error.
    undefined : mapping
        By test, the number of replications where it is undefined.
    replications, seed : int
        As given to `simulate`.
    alpha : float
        The nominal level.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> def draw(rng):
    ...     return {"y": rng.standard_normal(50)}
    >>> model = gs.GMM("y - mean", draw(np.random.default_rng(0)), ["mean"])
    >>> study = gs.simulate(draw, model, "s", {"mean": [0, 1]}, replications=100)
    >>> study.rates["s"]
    (0.05, 1.0)
    """

    nulls: ByName[tuple[float, ...]]
    rates: ByName[tuple[float, ...]]
    std_errors: ByName[tuple[float, ...]]
    undefined: ByName[tuple[int, ...]]
    replications: int
    alpha: float
    seed: int
    provenance: Provenance
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the rates.

        Returns
        -------
        pandas.DataFrame
            One row for each test and null.

        Examples
        --------
        >>> import numpy as np
        >>> import gmmsplit as gs
        >>> def draw(rng):
        ...     return {"y": rng.standard_normal(50)}
        >>> model = gs.GMM("y - mean", draw(np.random.default_rng(0)), ["mean"])
        >>> study = gs.simulate(draw, model, "s", {"mean": [0, 1]}, replications=100)
        >>> list(study.to_frame())
        ['test', 'mean', 'rate', 'std_error', 'undefined']
        """
        import pandas as pd

        rows = [
            (test, *values)
            for test in self.rates
            for values in zip(
                *self.nulls.values(), self.rates[test], self.std_errors[test], self.undefined[test], strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["test", *self.nulls, "rate", "std_error", "undefined"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power curves, with bands of two standard errors, against the null's value that varies.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import numpy as np
        >>> import gmmsplit as gs
        >>> def draw(rng):
        ...     return {"y": rng.standard_normal(50)}
        >>> model = gs.GMM("y - mean", draw(np.random.default_rng(0)), ["mean"])
        >>> study = gs.simulate(draw, model, "s", {"mean": [0, 1]}, replications=100)
        >>> study.plot().get_ylabel()
        'Rejection rate'
        """
        axes = given_or_new(ax)
        name = max(self.nulls, key=lambda each: len(set(self.nulls[each])))
        order = np.argsort(self.nulls[name])
        values = np.array(self.nulls[name])[order]
        for position, test in enumerate(self.rates):
            color, dashes, _ = STYLES[position % len(STYLES)]
            rates = np.array(self.rates[test])[order]
            errors = np.array(self.std_errors[test])[order]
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
