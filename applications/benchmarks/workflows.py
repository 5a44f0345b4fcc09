"""Whole jobs: regions, Robins sets, the papers' tables, and importing the package."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from ccapm import euler_model
from custom_model import wage_model

import gmmsplit as gs

from .timing import at_most, best_in_turn, best_of, within


def regions(options):
    def region(method):
        return euler_model(gs.datasets.load("ccapm")).confidence_set(["delta", "gamma"], method=method, progress=False)

    (css, _), (split, _) = best_in_turn(4, partial(region, "css"), partial(region, "split"))
    yield at_most("CCAPM region, `css`", css, "`split`", split, 5)


def robins(options):
    for method in ("split", "k"):
        model = euler_model(gs.datasets.load("ccapm"))
        seconds, _ = best_of(1, partial(model.confidence_set, "gamma", method=method, progress=False))
        yield within(f"Robins `{method}` set for gamma, CCAPM", seconds, 5)
        seconds, _ = best_of(1, partial(wage_model().confidence_set, "schooling", method=method, progress=False))
        yield within(f"Robins `{method}` set for one of four parameters", seconds, 60)

    def fresh_set(method):
        model = euler_model(gs.datasets.load("ccapm"))
        return model.confidence_set("gamma", method=method, nuisance="robins", progress=False)

    (clr, _), (k, _) = best_in_turn(4, partial(fresh_set, "clr"), partial(fresh_set, "k"))
    yield at_most("Two-step CLR set for gamma, CCAPM", clr, "Robins `k`", k, 2)


def _python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)


def tables(options):
    script = Path(__file__).parents[1] / "replicate.py"
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = best_of(1, partial(_python, script, "--tables", "--output", folder))
    yield within("All the papers' tables, full replication counts", seconds, 180)


def imports(options):
    """The package imports each name on first use, so the second row is the full cost."""
    statements = ("import numpy, scipy.linalg", "import gmmsplit", "from gmmsplit import *")
    with tempfile.TemporaryDirectory() as folder:
        # Compiled once beforehand, as an installed package is.
        python = partial(_python, "-E", "-X", f"pycache_prefix={folder}", "-c")
        theirs, *ours = (best_of(10, partial(python, statement))[0] for statement in statements)
    for statement, seconds in zip(statements[1:], ours, strict=True):
        yield at_most(f"`{statement}`", seconds, f"`{statements[0]}`", theirs, 2)
