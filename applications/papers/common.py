"""What the replications share: running designs in parallel, and setting results beside published ones."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gmmsplit as gs

DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]


@dataclass(frozen=True)
class Run:
    folder: Path
    quick: bool
    jobs: int

    def draws(self, published):
        return max(published // 50, 200) if self.quick else published

    def each(self, function, designs):
        """`function(*design, seed)` for each design. The seed is the design's position, so none was chosen."""
        return joblib.Parallel(self.jobs)(
            joblib.delayed(function)(*design, seed) for seed, design in enumerate(designs)
        )

    def save(self, figure, name):
        figure.savefig(self.folder / name, dpi=90)
        plt.close(figure)


def first_data_set(generate):
    return {
        name: values[0] if values.ndim == 2 else values
        for name, values in generate(np.random.default_rng(0), 1).items()
    }


def percent_rejected(generate, formula, split, tests, null, draws, seed):
    """For each test, an array of percentages with one for each null."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", gs.GmmsplitWarning)  # an undefined statistic must not pass unseen
        model = gs.IV(formula, first_data_set(generate), cov="homoskedastic", split=split)
        result = gs.simulate(
            generate, model, tests, null, replications=draws, seed=seed, vectorized=True, progress=False
        )
    return {test: 100 * np.array(rates) for test, rates in result.rates.items()}


def instruments(count):
    return " + ".join(f"z{j}" for j in range(count))


def published(name, keys):
    return pd.read_csv(Path(__file__).with_name("published") / name, comment="#", index_col=list(range(keys)))


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def side_by_side(title, paper, ours, digits=1, group=str):
    """A section with the gaps by group of columns, and then each cell as "paper / ours"."""
    ours = pd.DataFrame(ours, index=paper.index)[paper.columns]
    gaps = (ours - paper).abs()
    groups = {name: gaps[[column for column in gaps if group(column) == name]].to_numpy() for name in map(group, gaps)}
    summary = [[name, f"{np.nanmean(values):.2f}", f"{np.nanmax(values):.2f}"] for name, values in groups.items()]
    rows = [
        [*np.atleast_1d(np.array(key, dtype=object))]
        + ["" if np.isnan(theirs) else f"{theirs:g} / {mine:.{digits}f}" for theirs, mine in zip(*pair, strict=True)]
        for key, *pair in zip(paper.index, paper.to_numpy(), ours.to_numpy(), strict=True)
    ]
    gap_table = markdown(["Columns", "Mean absolute gap", "Largest gap"], summary)
    print(f"\n{title}\n{gap_table}", flush=True)
    return f"## {title}\n\n{gap_table}\n\n{markdown([*paper.index.names, *paper.columns], rows)}\n"


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(3.6 * columns, 2.8 * rows + 0.5), squeeze=False, layout="constrained")


def draw_curves(ax, x, curves, title, xlabel, ylabel="rejections, %"):
    for (label, values), dashes in zip(curves.items(), DASHES, strict=False):
        ax.plot(x, values, linestyle=dashes, label=label)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize="medium")


def add_legend(figure):
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False)
