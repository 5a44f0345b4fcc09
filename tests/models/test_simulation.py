from functools import partial

import designs
import joblib
import numpy as np
import pandas as pd
import pytest
from common import first_data_set
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests.examples import METHODS, euler, iv, linear_data, names


def generate(rng):
    return linear_data(rng.integers(2**32), n=80, p=2, strength=0.4).assign(group=np.arange(80) // 2)


def as_gmm(data, residual="y - a - c * control - b * x0 - d * x1", **options):
    data = data.rename(columns=str)
    return gs.GMM(
        residual, data, dict.fromkeys("abcd", (-4, 6)), instruments=["1", "control", *names(data, "z")], **options
    )


@pytest.mark.parametrize(
    ("build", "null", "tests"),
    [
        (partial(iv, cov="homoskedastic"), {"x0": [1, 1.4], "x1": 1}, METHODS),
        (partial(iv, cov="homoskedastic"), {"x0": [1, 1.6]}, ["s", "k", "split"]),
        (partial(iv, controls="lag(control)", cov=gs.HAC(1)), {"x0": 1.3, "x1": 1}, METHODS),
        (partial(iv, cov=gs.Cluster("group")), {"x1": 1.6}, ["s", "split"]),
        (partial(iv, controls="I(control**3)"), {"x0": 1.3, "x1": 1}, ["k"]),
        (partial(as_gmm, strong=["a", "c"]), {"b": 1.4, "d": 1}, METHODS),
        (
            partial(as_gmm, residual="y - a - c * control - b * x0 - sinh(d * x1 / 9) * 9", strong=["a", "c", "d"]),
            {"b": 1.4},
            ["k", "split"],
        ),
    ],
)
def test_batches_give_what_single_tests_do(build, null, tests):
    drawn = []

    def recording(rng):
        drawn.append(generate(rng))
        return drawn[-1]

    result = gs.simulate(recording, build(generate(np.random.default_rng(0))), tests, null, replications=12, alpha=0.2)
    nulls = result.to_frame().query(f"test == '{tests[0]}'")[list(null)].to_dict("records")
    for method in tests:
        expected = np.mean(
            [[build(data).test(each, method=method, alpha=0.2).reject for each in nulls] for data in drawn], axis=0
        )
        assert_allclose(result.rates[method], expected)
    assert 0 < np.mean(list(result.rates.values())) < 1


def fixed_design(rng, size):
    z = np.linspace(-1, 1, 30)
    error, noise = rng.standard_normal((2, size, 30))
    return {"y": error, "x": 2 * z + 0.5 * error + noise, "z": z, "z2": z**2}


def power_study(**options):
    model = gs.IV("y ~ 0 + [x ~ z + z2]", first_data_set(fixed_design), cov="homoskedastic")
    tests = {"AR": {"method": "s", "small_sample": True}}
    return gs.simulate(fixed_design, model, tests, {"x": [0, 0.3, -0.5]}, replications=6000, vectorized=True, **options)


def test_power_matches_the_noncentral_f_distribution():
    result, nulls = power_study(), np.array([0, 0.3, -0.5])
    noncentrality = 4 * nulls**2 * np.sum(np.linspace(-1, 1, 30) ** 2) / ((1 - 0.5 * nulls) ** 2 + nulls**2)
    exact = stats.ncf.sf(stats.f.isf(0.05, 2, 28), 2, 28, noncentrality + 1e-12)
    assert_allclose(result.std_errors["AR"], np.sqrt(exact * (1 - exact) / 6000), rtol=0.1)
    assert (np.abs(result.rates["AR"] - exact) < 3.5 * np.array(result.std_errors["AR"])).all()
    assert_allclose(result.plot().lines[0].get_ydata(), np.array(result.rates["AR"])[[2, 0, 1]])


def test_results_depend_on_the_seed_and_not_on_the_workers():
    assert power_study(n_jobs=2) == power_study() != power_study(seed=1)
    for name, method in (("gamma", "clr"), (["delta", "gamma"], "k")):
        serial, parallel = (euler().confidence_set(name, method=method, n_jobs=jobs) for jobs in (1, 2))
        pd.testing.assert_frame_equal(serial.to_frame(), parallel.to_frame(), check_exact=True)


def test_a_local_dask_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    model = iv(linear_data(p=3, k=5, strength=1))
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as tasks:
            study, found = power_study(n_jobs=-1), model.confidence_set("x0", method="s", n_jobs=-1)
        assert tasks.data
    assert study == power_study() and found == model.confidence_set("x0", method="s")


def test_undefined_replications_are_counted_and_left_out():
    def sometimes_singular(rng, size):
        data = fixed_design(rng, size)
        data["y"][1] = 0
        return data

    model = gs.IV("y ~ 0 + [x ~ z + z2]", first_data_set(fixed_design))
    with pytest.warns(gs.GmmsplitWarning, match="undefined in up to 1 "):
        result = gs.simulate(sometimes_singular, model, ["k"], {"x": 0}, replications=20, vectorized=True)
    assert result.undefined["k"] == (1,)


def test_default_tests_hold_their_size_where_wrights_variant_does_not():
    economy = partial(designs.euler_economy, rows=115, calibration=designs.ANNUAL)
    tests = {method: method for method in METHODS} | {"split, wright2008": {"method": "split", "variant": "wright2008"}}
    model = designs.euler_model(first_data_set(economy), "robust")
    rates = gs.simulate(economy, model, tests, designs.TRUTH, replications=1000, vectorized=True).rates
    assert all(0.02 < rates[method][0] < 0.065 for method in METHODS) and rates["split, wright2008"][0] > 0.12
