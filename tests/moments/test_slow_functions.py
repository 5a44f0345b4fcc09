"""A function that cannot be traced is called sparingly, and in parallel, and still gives the right answers."""

import collections
import importlib
import os
import pickle
import sys
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_allclose
from scipy import optimize, stats
from search_problems import problem

import gmmsplit as gs
from gmmsplit._moments.differences import jacobians
from gmmsplit._numerics import parallel

pytestmark = pytest.mark.filterwarnings("ignore:autograd cannot follow")

BOX = {"rho": (0, 1.2), "lasting": (0.02, 1), "passing": (0.02, 1)}
PAIRS = [(4, 4), (4, 3), (4, 2), (4, 0), (0, 0)]


def earnings(theta, shocks, floor):
    """Products of five years' earnings, which have a lasting and a passing part, and cannot fall below a floor."""
    (rho, lasting, passing), level, years = map(float, theta), 0.0, []
    for slow, quick in shocks:
        level = rho * level + lasting * slow
        years.append(np.maximum(level + passing * quick, floor))
    return np.column_stack([years[i] * years[j] for i, j in PAIRS])


def simulated(floor=-np.inf, record=lambda theta, estimates: None):
    rng = np.random.default_rng(0)
    observed = pd.DataFrame(earnings((0.7, 0.3, 0.3), rng.standard_normal((5, 2, 2000)), floor)).add_prefix("m")
    shocks = rng.standard_normal((5, 2, 500))

    def distance(theta, estimates):
        record(theta, estimates)
        return estimates.to_numpy() - earnings(theta, shocks, floor).mean(axis=0)

    covariance = observed.cov() * (1 / 2000 + 1 / 500)
    return gs.MinimumDistance(distance, observed.mean(), covariance, BOX), distance, observed.mean(), covariance


def counter():
    calls = collections.Counter()
    return calls, lambda theta, estimates: calls.update([(str(list(theta)), estimates.to_numpy().tobytes())])


@pytest.mark.parametrize(("floor", "most"), [(-np.inf, 9000), (-0.7, 15_000)])
def test_a_table_takes_few_calls_and_repeats_only_checks(floor, most):
    calls, record = counter()
    model, distance, estimates, covariance = simulated(floor, record)
    s_set, k_set = model.summary(["s", "k"], params=["rho"]).sets
    assert calls.total() < most and calls.total() - len(calls) < 20
    assert any("jumps slightly" in note for note in k_set.notes) == np.isfinite(floor)

    def least_s(rho):
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        bounds = np.transpose(list(BOX.values())[1:])
        return (
            2
            * optimize.least_squares(
                lambda x: whitener @ distance([rho, *x], estimates), [0.3, 0.3], bounds=bounds
            ).cost
        )

    assert_allclose([least_s(end) for end in s_set.intervals[0]], stats.chi2.isf(0.05, 5), rtol=1e-4)
    ((low, high),) = k_set.intervals
    step = (high - low) * (0.02 if np.isfinite(floor) else 1e-4)
    for value in (low - step, low + step, high - step, high + step):
        assert model.test({"rho": value}, method="k").reject != (value in k_set)


def as_function(case):
    """The search study's problem, as a callable that neither autograd nor the tracer can follow."""
    columns = {f"z{j}": column for j, column in enumerate(case.instruments.T)}

    def errors(theta, data):
        return case.errors({name: [float(value)] for name, value in zip(case.bounds, theta, strict=True)})[0].T

    return gs.GMM(errors, columns, case.bounds, instruments=list(columns))


@pytest.mark.parametrize("seed", [1, 3, 5, 77])
def test_its_sets_are_those_of_the_same_model_as_a_formula(seed):
    case = problem(seed)
    called, written = as_function(case), case.model()
    for method in ("s", "k"):
        found, expected = (model.confidence_set(case.tested, method=method).intervals for model in (called, written))
        assert_allclose(found, expected, rtol=0, atol=1e-5 * np.ptp(expected))


def test_points_within_a_step_of_each_other_share_their_differences():
    calls = []

    def values(which, points):
        calls.extend(points)
        a, b, c = points.T
        return np.column_stack([np.exp(a * b), np.sin(b + 2 * c), a * c**2])

    def literal(a, b, c):
        wave = np.cos(b + 2 * c)
        return [[b * np.exp(a * b), 0, c**2], [a * np.exp(a * b), wave, 0], [0, 2 * wave, 2 * a * c]]

    points = np.array([0.5, 1.0, -0.7]) + 1e-5 * np.eye(4, 3, -1)
    found, expected = jacobians(values, points, np.full(3, 1e-5), np.ones(3)), np.array([literal(*x) for x in points])
    assert len(calls) == 10
    assert_allclose(found, expected, atol=1e-8)
    assert_allclose((found[1:] - found[0]) / 1e-5, (expected[1:] - expected[0]) / 1e-5, atol=1e-3)


def answers(model, **options):
    return (
        model.confidence_set("rho", method="s", **options).intervals,
        dict(model.fit(**options).params),
        model.test({"rho": 0.6}, method="k", **options).pvalue,
        model.statistic([[0.7, 0.3, 0.3], [0.6, 0.3, 0.2]], method="clr", **options).tolist(),
    )


def test_workers_make_the_calls_and_change_no_answer(tmp_path):
    model = simulated(record=lambda theta, estimates: (tmp_path / str(os.getpid())).touch())[0]
    assert answers(model, n_jobs=2) == answers(simulated()[0])
    assert {path.name for path in tmp_path.iterdir()} > {str(os.getpid())}


def test_so_does_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
            found = simulated()[0].confidence_set("rho", method="s", n_jobs=-1)
        assert tasks.data
    assert found.intervals == simulated()[0].confidence_set("rho", method="s").intervals


def test_a_function_that_cannot_be_pickled_is_called_here_with_a_warning():
    lock = threading.Lock()
    model = simulated(record=lambda theta, estimates: lock.locked())[0]
    with pytest.warns(gs.GmmsplitWarning, match="cannot be sent to other processes"):
        found = model.fit(n_jobs=2)
    assert found.params == simulated()[0].fit().params


def failing_decay(theta, data):
    if float(theta[1]) > 1.5:
        raise ValueError("no stable solution")
    return data["y"] - float(theta[0]) * np.exp(-float(theta[1]) * data["t"])


def decay_model():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 3, 200)
    data = {"t": t, "y": 2 * np.exp(-0.5 * t) + 0.3 * rng.standard_normal(200)}
    with pytest.warns(gs.GmmsplitWarning, match="no stable solution"):
        return gs.GMM(failing_decay, data, {"a": (0, 5), "r": (0, 2)}, instruments=["1", "t", "t**2"])


@pytest.mark.filterwarnings("ignore:The statistic is undefined")
def test_a_failure_in_a_worker_is_undefined_too_and_the_used_model_can_be_pickled():
    model = decay_model()
    found = model.confidence_set("r", method="s", n_jobs=2)
    assert_allclose(found.undefined, [(1.5, 2)], atol=1e-6)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.confidence_set("r", method="s").intervals == found.intervals


@pytest.mark.parametrize(
    ("ask", "label"),
    [(lambda model: model.fit(), "Estimating"), (lambda model: model.test({"rho": 0.7}, method="s"), "S test")],
)
def test_a_long_fit_or_test_shows_progress(ask, label, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", -1)
    ask(simulated()[0])
    assert label in capsys.readouterr().err


def test_threads_share_the_batches_of_a_traced_set_with_many_rows(monkeypatch):
    rng = np.random.default_rng(0)
    z, v, e = rng.standard_normal((3, 30_000))
    data = {"x": z + v, "z": z, "y": np.exp(0.2 + 0.1 * (z + v)) + v + e}
    threads = set()
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (threads.add(self.name), start(self)))
    found = [
        gs.GMM("y - exp(a + b * x)", data, {"a": (-1, 1), "b": (-1, 1)}, instruments=["1", "z", "z**2"])
        .confidence_set("b", method="s", n_jobs=jobs)
        .intervals
        for jobs in (1, 2)
    ]
    assert found[0] == found[1] and threads


SETTINGS = """
import numpy as np

SHIFT = 0.0


def distance(theta, estimates):
    a, b = np.asarray(theta, dtype=float)
    return estimates.to_numpy() - [a + SHIFT, a * b, b]
"""


def test_workers_that_do_not_see_a_setting_are_not_believed(tmp_path, monkeypatch):
    (tmp_path / "shifted_model.py").write_text(SETTINGS)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("shifted_model")
    module.SHIFT = 0.3
    serial, shared = (
        gs.MinimumDistance(module.distance, {"p": 1, "q": 0.7, "r": 1}, 0.01 * np.eye(3), {"a": (0, 2), "b": (0, 2)})
        for _ in range(2)
    )
    get_reusable_executor().shutdown()  # new workers inherit the path to that module
    with pytest.warns(gs.GmmsplitWarning, match="other values in the worker"):
        found = shared.confidence_set("a", method="s", n_jobs=2)
    assert found.intervals == serial.confidence_set("a", method="s").intervals


def test_remembered_values_do_not_hide_a_change_that_binds_only_at_an_end():
    cap = [10]

    def declare():
        def distance(theta, estimates):
            return estimates.to_numpy() - [float(theta[0]), min(float(theta[0]), cap[0])]

        return gs.MinimumDistance(distance, {"p": 1, "q": 1}, 0.04 * np.eye(2), {"a": (0, 2)})

    model = declare()
    before, cap[0] = model.confidence_set("a", method="s").intervals, 1.15
    with pytest.warns(gs.GmmsplitWarning, match="has changed"):
        assert (
            model.confidence_set("a", method="s").intervals
            == declare().confidence_set("a", method="s").intervals
            != before
        )


@pytest.mark.filterwarnings("ignore:The statistic is undefined", "ignore:The moment function raised")
@pytest.mark.parametrize("method", ["s", "k"])
def test_an_edge_beyond_which_the_function_raises_acts_as_a_bound(method):
    def responses(theta, estimates):
        slope, reaction, decay = map(float, theta)
        if reaction < 1:
            raise ValueError("indeterminate")
        output = -1 / (1 - decay + slope * (reaction - decay))
        return estimates.to_numpy() - np.outer([output, slope * output, reaction * slope * output], [1, decay]).ravel()

    estimates = pd.Series([-1.6, -0.9, -0.5, -0.25, -0.45, -0.3]).add_prefix("r")
    raising, bounded = (
        gs.MinimumDistance(
            responses, estimates, 0.01 * np.eye(6), {"slope": (0.01, 1), "reaction": (low, 3), "decay": (0, 0.9)}
        )
        for low in (0.5, 1 + 1e-7)
    )
    expected = bounded.confidence_set("slope", method=method)
    assert expected.nuisance_on_bound
    assert_allclose(raising.confidence_set("slope", method=method).intervals, expected.intervals, rtol=1e-4)
    null = {"slope": 1.03 * expected.intervals[-1][1]}
    assert_allclose(*(model.test(null, method=method).pvalue for model in (raising, bounded)), rtol=1e-2)
