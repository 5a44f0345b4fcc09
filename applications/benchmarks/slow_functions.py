"""A model of simulated moments, whose function cannot be traced: its calls, and what a second worker gains."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import gmmsplit as gs

from .subsets import profiled_set
from .timing import Row, best_of, faster

BOX = {"rho": (0, 1.1), "lasting": (0.01, 0.6), "passing": (0.01, 0.6)}
MOST_CALLS, SECONDS_FOR_A_CALL, LEAST_GAIN = 12_000, 0.01, 1.6


class Earnings:
    """Six years of earnings with a lasting and a passing part. A floor puts kinks into the simulated moments."""

    def __init__(self, floor, seconds=0.0):
        rng = np.random.default_rng(0)
        self.floor, self.seconds, self.calls = floor, seconds, 0
        observed = pd.DataFrame(self.products((0.8, 0.2, 0.25), rng.standard_normal((6, 2, 1000)))).add_prefix("m")
        self.estimates, self.covariance = observed.mean(), 2 * observed.cov() / 1000
        self.shocks = rng.standard_normal((6, 2, 1000))

    def products(self, theta, shocks):
        (rho, lasting, passing), level, years = map(float, theta), 0.0, []
        for slow, quick in shocks:
            level = rho * level + lasting * slow
            years.append(np.maximum(level + passing * quick, self.floor))
        return np.column_stack([years[5] * years[5 - lag] for lag in (0, 1, 2, 4)] + [years[0] ** 2])

    def __call__(self, theta, estimates):
        self.calls, end = self.calls + 1, time.process_time() + self.seconds
        while time.process_time() < end:  # this keeps a processor busy, as solving a model would
            pass
        return estimates.to_numpy() - self.products(theta, self.shocks).mean(axis=0)

    def sets(self, methods, n_jobs=1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gs.GmmsplitWarning)  # that its derivatives are numerical
            model = gs.MinimumDistance(self, self.estimates, self.covariance, BOX)
            return model.summary(methods, params=["rho"], n_jobs=n_jobs, progress=False).sets

    def set_by_scipy(self):
        def s(rho, others):
            distance = self([rho, *others], self.estimates)
            return distance @ np.linalg.solve(self.covariance, distance)

        return profiled_set(
            s, stats.chi2.isf(0.05, 5), np.linspace(*BOX["rho"], 23), [0.3, 0.3], list(BOX.values())[1:], follow=False
        )


def run(options):
    ours, theirs = Earnings(-0.6), Earnings(-0.6)
    np.testing.assert_allclose(ours.sets("s")[0].intervals[0], theirs.set_by_scipy(), rtol=1e-4)
    beside, ratio = f"SciPy profile, without the estimate: {theirs.calls:,} calls", ours.calls / theirs.calls
    label = "Simulated moments: the estimate and the S set"
    yield Row(label, f"{ours.calls:,} calls", beside, f"{ratio:.2f}x its calls", "at most 3x", ratio <= 3)
    for kind, floor in (("smooth", -np.inf), ("with kinks", -0.6)):
        (model := Earnings(floor)).sets(["s", "k"])
        label, target = f"The same with Robins' K set too, {kind}", f"{MOST_CALLS:,} calls"
        yield Row(label, f"{model.calls:,} calls", target=target, met=model.calls <= MOST_CALLS)
    (one, first), (two, second) = (
        best_of(1, lambda jobs=jobs: Earnings(-0.6, SECONDS_FOR_A_CALL).sets(["s", "k"], jobs)) for jobs in (1, 2)
    )
    assert first == second
    yield faster("The last at 10 ms a call, on two workers", two, "one worker", one, LEAST_GAIN)
