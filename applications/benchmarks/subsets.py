"""Sets that need a search over nuisance parameters, beside a profile that is written with SciPy."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import gmmsplit as gs

from . import subset_jobs
from .timing import best_of, faster, within

SECONDS_FOR_A_JOB = 3


def profiled_set(s, critical, values, start, bounds, follow=True):
    """The outer ends of the projected S set, as a user might find them: a grid of local minima, and then roots.

    `s` takes the tested value and the other parameters. With `follow`, each minimisation starts where the last one
    ended.
    """
    others = [np.array(start, dtype=float)]

    def excess(value):
        found = optimize.minimize(
            partial(s, value), others[-1 if follow else 0], bounds=bounds, method="SLSQP", tol=1e-10
        )
        others.append(found.x)
        return found.fun - critical

    inside = np.flatnonzero([excess(value) <= 0 for value in values])
    ends = []
    for inner, outer in ((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)):
        others.append(others[inner + 1])
        is_edge = outer in (-1, len(values))
        ends.append(values[inner] if is_edge else optimize.brentq(excess, values[inner], values[outer], xtol=1e-7))
    return ends


def _s_statistic(moments):
    total = moments.sum(axis=0)
    return total @ np.linalg.solve(moments.T @ moments, total)


def _euler_by_scipy():
    data = gs.datasets.load("ccapm")[["growth", "stock", "bill"]].dropna().to_numpy()
    instruments, now = np.c_[np.ones(len(data) - 1), data[:-1]], data[1:]

    def s(gamma, delta):
        errors = delta[0] * now[:, :1] ** -gamma * now[:, 1:] - 1
        return _s_statistic((errors[:, :, None] * instruments[:, None]).reshape(len(now), -1))

    return profiled_set(s, stats.chi2.isf(0.05, 8), np.linspace(-20, 200, 45), [1.0], [(0.6, 2.0)])


def _wages_by_scipy():
    data = gs.datasets.load("mroz").dropna(subset="wage")
    wage, educ, exper = data[["wage", "educ", "exper"]].to_numpy().T
    instruments = np.c_[np.ones(len(data)), exper, exper**2 / 100, data[["fatheduc", "motheduc", "huseduc"]]]

    def s(b, others):
        return _s_statistic(instruments * (wage * np.exp(-b * educ - instruments[:, :3] @ others) - 1)[:, None])

    bounds = [(-1.5, 2), (-0.05, 0.1), (-0.2, 0.1)]
    return profiled_set(s, stats.chi2.isf(0.05, 6), np.linspace(-0.1, 0.25, 45), [1.0, 0.0, 0.0], bounds)


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, Path(__file__).parents[1] / "ccapm.py", "--output", Path(folder) / "ccapm.png"]
        seconds, _ = best_of(2, lambda: subprocess.run(command, check=True, capture_output=True))
    yield within("`applications/ccapm.py`, imports included", seconds, 8)
    for label, declare, name, by_scipy in (
        ("CCAPM, the S set for gamma", subset_jobs.power_utility, "gamma", _euler_by_scipy),
        ("Wage equation, the S set for one of four parameters", subset_jobs.wages, "b", _wages_by_scipy),
    ):
        (ours, (found,)), (theirs, ends) = (
            best_of(3, partial(subset_jobs.invert, declare, name, "s")),
            best_of(3, by_scipy),
        )
        np.testing.assert_allclose(np.ravel(found.intervals)[[0, -1]], ends, rtol=1e-3, err_msg=label)
        yield faster(label, ours, "SciPy profile", theirs, 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GmmsplitWarning)
        rows = [within(label, best_of(2, job)[0], SECONDS_FOR_A_JOB) for label, job in subset_jobs.JOBS.items()]
    yield from rows
