import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import gmmsplit as gs
from tests import literal
from tests.examples import iv, linear_data, names, panel_data


def drift(f, covariance):
    """Elliott and Mueller's recursion."""
    v, r = f @ np.linalg.inv(sqrtm(covariance)), 1 - 10 / len(f)
    w = v.copy()
    for t in range(1, len(v)):
        w[t] = r * w[t - 1] + v[t] - v[t - 1]
    return np.sum((v - v.mean(axis=0)) ** 2) - r * np.sum(
        literal.residual_maker(w, r ** np.arange(len(v))[:, None]) ** 2
    )


def model_of(data, k, **options):
    return gs.GMM("y - 2 - b * x0", data, ["b"], instruments=names(data, "z")[:k], **options)


@pytest.mark.parametrize(("k", "critical"), [(1, 9.93), (2, 17.04), (4, 30.20), (10, 67.24)])
def test_it_is_the_recursion_with_its_limits_critical_value(k, critical):
    data = linear_data(k=k, n=400)
    f = data[names(data, "z")].to_numpy() * (data["y"] - 2 - 0.9 * data["x0"]).to_numpy()[:, None]
    model = model_of(data, k)
    result, s = (model.test({"b": 0.9}, method=method) for method in ("qll", "s"))
    assert_allclose(result.statistic, drift(f, f.T @ f / 400) + 10 / 11 * s.statistic)
    assert round(result.critical_value, 2) == critical
    shuffled = model_of(data.assign(t=np.arange(400)).sample(frac=1, random_state=0), k, time="t")
    assert_allclose(shuffled.statistic([0.9], method="qll"), result.statistic)


@pytest.mark.parametrize("intercept", ["a", "exp(a)"])
def test_a_strong_parameter_costs_s_a_moment_and_the_drift_none(intercept):
    data, box = linear_data(k=3), {"b": (-5, 5), "a": (-5, 5)}
    model = gs.GMM(f"y - {intercept} - b * x0", data, box, instruments=["1", "z0", "z1", "z2"], strong="a")
    result, errors = model.test({"b": 1.4}, method="qll"), (data["y"] - 1.4 * data["x0"]).to_numpy()
    f = np.column_stack([np.ones(240), data[["z0", "z1", "z2"]]]) * (errors - errors.mean())[:, None]
    expected = drift(f, f.T @ f / 240) + 10 / 11 * model.statistic([1.4], method="s")[0]
    assert_allclose(result.statistic, expected, rtol=1e-9 if intercept == "a" else 1e-2)
    assert round(result.critical_value, 2) == 28.98


def test_it_keeps_its_size_with_har_and_gains_power_from_a_first_stage_that_shifts():
    def generate(rng, size):
        z, error, noise = rng.standard_normal((3, size, 201))
        error = error[:, 1:] + 0.5 * error[:, :-1]
        x = np.repeat([0.5, -0.5], 100) * z[:, 1:] + 0.5 * error + noise[:, 1:]
        return {"y": x + error, "x": x, "z": z[:, 1:]}

    model = gs.IV(
        "y ~ [x ~ z]", {name: each[0] for name, each in generate(np.random.default_rng(0), 1).items()}, cov="har"
    )
    rates = gs.simulate(generate, model, ["qll", "s"], {"x": [1, 0]}, replications=1000, vectorized=True).rates
    assert 0.025 < rates["qll"][0] < 0.065 and rates["qll"][1] > 0.4 > 0.1 > rates["s"][1]


def test_a_subset_set_agrees_with_its_test():
    model = iv(linear_data(p=2, strength=1), cov="har")
    ends = np.ravel(model.confidence_set("x0", method="qll").intervals)
    assert_allclose([model.test({"x0": end}, method="qll").pvalue for end in ends], 0.05, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": gs.HAC(4)}, "a kernel's errors"),
        ({"cov": "homoskedastic"}, "needs about 400 periods"),
        ({"cov": gs.DriscollKraay(), "entity": "firm", "time": "year"}, "a kernel's errors"),
    ],
)
def test_it_warns_where_its_size_does_not_hold(options, message):
    data = panel_data(firms=4, years=60) if "time" in options else linear_data()
    with pytest.warns(gs.GmmsplitWarning, match=message):
        iv(data, **options).test({"x0": 1}, method="qll")


def test_what_is_no_time_series_is_refused():
    for options in ({"cov": gs.Cluster("group")}, {"entity": "firm", "cov": "robust"}):
        with pytest.raises(gs.SpecificationError, match="panel or are clustered"):
            iv(panel_data(), **options).test({"x0": 1}, method="qll")
    with pytest.raises(gs.DataError, match="at least 20 periods"):
        iv(linear_data(n=15)).test({"x0": 1}, method="qll")


def test_it_warns_where_the_moments_variance_changes_over_time():
    data = linear_data(n=300, k=3)
    assert len(iv(data).test({"x0": 1}, method="qll").notes) == 1
    with pytest.warns(gs.GmmsplitWarning, match=r"variance is the same throughout .* about \d\d%"):
        iv(data.eval("z0 = z0 * (index > 270)")).test({"x0": 1}, method="qll")


def test_long_series_are_taken_in_parts_with_the_same_result(monkeypatch):
    model, grid = model_of(linear_data(k=3, n=400), 3), np.linspace(0, 2, 11)[:, None]
    whole = model.statistic(grid, method="qll")
    monkeypatch.setattr("gmmsplit._methods.qll._SERIES_ENTRIES", 4000)
    assert_allclose(model.statistic(grid, method="qll"), whole)
