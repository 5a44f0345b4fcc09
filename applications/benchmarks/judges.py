"""A judge design of national size, from the frame to the default set, in a process of its own."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import gmmsplit as gs

from .timing import Row, duration, peak_megabytes

ROWS, JUDGES, COURT_MONTHS = 500_000, 5_000, 10_000


def cases(judges_in_court):
    """Each court's cases fall into clusters of up to about 200 rows, which cut across its judges and months."""
    rng = np.random.default_rng(0)
    courts = JUDGES // judges_in_court
    court = rng.integers(courts, size=ROWS)
    judge = court * judges_in_court + rng.integers(judges_in_court, size=ROWS)
    month = court * (COURT_MONTHS // courts) + rng.integers(COURT_MONTHS // courts, size=ROWS)
    clusters = ROWS // courts // 160
    batch = court * clusters + rng.integers(clusters, size=ROWS)
    resistance, noise, age = rng.standard_normal((3, ROWS))
    x = 1.0 * (resistance < 0.25 * rng.standard_normal(JUDGES)[judge] + 0.1 * age)
    y = 0.5 * x + 0.1 * age + 0.6 * resistance + 0.8 * noise
    return pd.DataFrame({"y": y, "x": x, "age": age, "judge": judge, "month": month, "batch": batch})


def _measure(judges_in_court):
    warnings.simplefilter("ignore")  # One judge in each court is redundant by design.
    frame = cases(judges_in_court)
    start = time.perf_counter()
    found = gs.IV("y ~ age | month | x ~ C(judge)", frame, cov=gs.Cluster("batch")).confidence_set("x", progress=False)
    return time.perf_counter() - start, peak_megabytes(), found.intervals


def run(options):
    for judges_in_court in (10, 25):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, ((low, high),) = pool.submit(_measure, judges_in_court).result()
        assert 0.4 < low < high < 0.6
        work = f"5,000 judges, {judges_in_court} to a court, 500,000 clustered rows, 10,000 effects: the default set"
        met = bool(seconds <= 60 and peak <= 3000)
        yield Row(work, f"{duration(seconds)}, {peak:.0f} MB", target="60 s, 3 GB", met=met)
