"""What the simulation studies share: their options, and Markdown tables of rejection rates."""

import argparse
import atexit
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np

import gmmsplit as gs

# The largest percentage of true nulls that a valid 5% test may reject in a study.
LIMIT = 6.5
RESULTS = Path(__file__).parents[1] / "results"


def parse_options(description, draws, add_options=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws, help="replications (default: %(default)s)")
    parser.add_argument("--jobs", type=int, default=-1, help="parallel workers (default: all)")
    parser.add_argument("--save", action="store_true", help="also write what is printed to applications/results/")
    if add_options:
        add_options(parser)
    options = parser.parse_args()
    if options.save:
        sys.stdout = SavedOutput(Path(sys.argv[0]), sys.argv[1:])
    return options


class SavedOutput:
    """A standard output that is copied to the study's file of results, under a line that gives the command."""

    def __init__(self, script, arguments):
        self._screen = sys.stdout
        self._path = RESULTS / f"{script.stem}.md"
        command = shlex.join(["python", f"applications/studies/{script.name}", *arguments])
        self._text = f"Written by `{command}`. docs/simulations.md explains it.\n"
        # The file is replaced at the end, so a study that is killed leaves the earlier results in place.
        atexit.register(lambda: self._path.write_text(self._text, encoding="utf-8"))

    def write(self, text):
        self._text += text
        return self._screen.write(text)

    def __getattr__(self, name):
        return getattr(self._screen, name)


def first_data_set(generate):
    drawn = generate(np.random.default_rng(0), 1)
    return {name: values[0] if values.ndim == 2 else values for name, values in drawn.items()}


def rates(generate, declare, tests, null, options):
    """Percentages of rejections by test, one for each null. Every study uses the seed 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", gs.GmmsplitWarning)  # an undefined statistic must not pass unseen
        model = declare(first_data_set(generate))
        result = gs.simulate(
            generate,
            model,
            tests,
            null,
            replications=options.draws,
            vectorized=True,
            n_jobs=options.jobs,
            progress=False,
        )
    return {test: 100 * np.array(values) for test, values in result.rates.items()}


def print_row(*cells):
    print(
        "| " + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def autoregression(shocks, persistence):
    """A stationary AR(1) along the last axis, with the shocks' own variance."""
    series = shocks.copy()
    for t in range(1, shocks.shape[-1]):
        series[..., t] = persistence * series[..., t - 1] + np.sqrt(1 - persistence**2) * shocks[..., t]
    return series
