"""Angrist and Krueger's 329,509 rows, from the frame to the sets. Each job runs in a process of its own,
so that its peak memory is its own. Imports and reading the file are outside the time, but inside the memory."""

import importlib.util
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from .timing import Row, duration, faster, peak_megabytes

THIRTY = "lwage ~ 1 + C(yob) + C(sob) + [educ ~ C(qob):C(yob)]"
HUNDRED_EIGHTY = "lwage ~ 1 + C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
SATURATED = "lwage ~ 1 | yob^sob | educ ~ C(qob):C(yob):C(sob)"


def with_gmmsplit(formula, cov, methods):
    import formulaic  # noqa: F401
    import scipy.optimize  # noqa: F401

    from gmmsplit import IV

    def work(frame):
        model = IV(formula, frame, cov=cov)
        return [model.confidence_set("educ", method=method, progress=False).intervals for method in methods]

    return work


def with_ivmodels():
    from ivmodels import tests
    from ivmodels.confidence_set import ConfidenceSet

    def work(frame):
        controls = pd.get_dummies(frame[["yob", "sob"]].astype("category"), drop_first=True).to_numpy(float)
        cohort = (4 * frame["yob"] + frame["qob"]).where(frame["qob"] > 1)
        inputs = pd.get_dummies(cohort).to_numpy(float), frame[["educ"]].to_numpy(float), frame["lwage"].to_numpy()
        inverses = (
            tests.inverse_anderson_rubin_test,
            tests.inverse_lagrange_multiplier_test,
            tests.inverse_conditional_likelihood_ratio_test,
        )
        quadric, *others = (inverse(*inputs, C=controls) for inverse in inverses)
        return [sorted(found.boundaries) for found in (ConfidenceSet.from_quadric(quadric), *others)]

    return work


def _measure(path, prepare, *arguments):
    warnings.simplefilter("ignore")  # both formulas have redundant instruments by design
    work, frame = prepare(*arguments), pd.read_csv(path)
    start = time.perf_counter()
    sets = work(frame)
    seconds = time.perf_counter() - start
    return seconds, peak_megabytes(), sets


def measure(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, *arguments).result()


def run(options):
    if options.data is None:
        yield Row("Angrist-Krueger, which needs --data PATH")
        return
    seconds, peak, sets = measure(options.data, with_gmmsplit, THIRTY, "homoskedastic", ["s", "k", "clr"])
    work = "Angrist-Krueger: AR, K and CLR sets"
    if importlib.util.find_spec("ivmodels"):
        their_seconds, their_peak, their_sets = measure(options.data, with_ivmodels)
        for ours, theirs in zip(sets, their_sets, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4)
        yield faster(work, seconds, "ivmodels", their_seconds, 8)
        share = peak / their_peak
        yield Row(
            "The same, peak memory",
            f"{peak:.0f} MB",
            f"ivmodels: {their_peak:.0f} MB",
            f"{share:.2f} of it",
            "half",
            bool(share <= 0.5),
        )
    else:
        yield Row(f"{work}; ivmodels is not installed", duration(seconds))
    seconds, peak, _ = measure(options.data, with_gmmsplit, HUNDRED_EIGHTY, "robust", ["s", "k", "split", "css"])
    met = bool(seconds <= 30 and peak <= 1500)
    yield Row(
        "180 instruments, robust: S, K, split and CSS sets",
        f"{duration(seconds)}, {peak:.0f} MB",
        target="30 s, 1.5 GB",
        met=met,
    )
    seconds, peak, _ = measure(options.data, with_gmmsplit, HUNDRED_EIGHTY, "robust", ["jar"])
    met = bool(seconds <= 10 and peak <= 1500)
    yield Row(
        "180 instruments: the jackknife AR set", f"{duration(seconds)}, {peak:.0f} MB", target="10 s, 1.5 GB", met=met
    )
    seconds, peak, ((found,),) = measure(options.data, with_gmmsplit, SATURATED, "robust", ["auto"])
    np.testing.assert_allclose(found, [0.024319, 0.213663], atol=1e-6)
    met = bool(seconds <= 15 and peak <= 1500)
    yield Row(
        "1,530 instruments: the default set", f"{duration(seconds)}, {peak:.0f} MB", target="15 s, 1.5 GB", met=met
    )
