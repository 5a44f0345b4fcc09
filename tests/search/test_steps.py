"""Moments that jump, against exact enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests.examples import linear_data

MEDIAN = "(y <= a + b * x) - 0.5"
BOX = {"a": (-30, 50), "b": (-10, 20)}


def sample(seed=0, rows=300, controls=0):
    rng = np.random.default_rng(seed)
    z0, z1, v, e, *w = rng.standard_normal((4 + controls, rows))
    x = 2 + 0.8 * z0 + 0.4 * z1 + v
    return {"y": 1 + x + sum(w) + 0.6 * v + 0.8 * e, "x": x, "z0": z0, "z1": z1} | {f"w{j}": c for j, c in enumerate(w)}


def quantile_model(moments=MEDIAN, data=None, box=BOX):
    data = data or sample()
    return gs.GMM(moments, data, box, instruments=["1", *list(data)[2:]])


def least_over_intercepts(data, b):
    """The median's moments are plus or minus a half, so their covariance does not depend on the parameters."""
    z = np.column_stack([np.ones(len(data["y"])), data["z0"], data["z1"]])
    sums = np.cumsum(z[np.argsort(data["y"] - b * data["x"])], axis=0) - z.sum(axis=0) / 2
    return np.min(np.sum(sums @ np.linalg.inv(z.T @ z / 4) * sums, axis=1))


@pytest.mark.parametrize("seed", range(2))
def test_the_projection_and_its_set_are_those_of_enumeration(seed):
    data = sample(seed)
    model = quantile_model(data=data)
    for b in (-3, 0.7, 0.9, 1, 1.2, 1.5):
        assert_allclose(model.test({"b": b}, method="s").statistic, least_over_intercepts(data, b))
    grid = np.linspace(0, 1.6, 3201)
    accepted = grid[[least_over_intercepts(data, b) <= stats.chi2.isf(0.05, 3) for b in grid]]
    found = model.confidence_set("b", method="s")
    assert_allclose(found.intervals, [accepted[[0, -1]]], atol=3e-3)
    assert "step function" in found.notes[0]


def test_the_set_for_a_median_ends_at_order_statistics():
    y = np.sort(sample()["y"])
    reach = int(np.sqrt(300 * stats.chi2.isf(0.05, 1)) / 2)
    found = gs.GMM("(y <= m) - 0.5", {"y": np.roll(y, 100)}, {"m": (-100, 100)}).confidence_set("m", method="s")
    assert_allclose(found.intervals, [y[[149 - reach, 150 + reach]]], rtol=1e-8)


def test_with_several_nuisance_parameters_no_minimum_is_above_the_truth():
    data, box = sample(controls=2), BOX | {"c0": (-20, 20), "c1": (-20, 20)}
    model = quantile_model("(y <= a + b * x + c0 * w0 + c1 * w1) - 0.5", data, box)
    assert model.test({"b": 1}, method="s").statistic <= model.statistic([1, 1, 1, 1], method="s")[0]
    ((low, high),) = model.confidence_set("b", method="s", progress=False).intervals
    assert 0.5 < low < 1 < high < 1.5
    assert [model.test({"b": b}, method="s").reject for b in (low - 0.05, low + 0.05, high + 0.05)] == [
        True,
        False,
        True,
    ]


def untraceable(theta, data):
    return np.array([float(row) for row in data["y"] <= theta[0] + theta[1] * data["x"]]) - 0.5


@pytest.mark.parametrize(
    "moments",
    ["sign(a + b * x - y) / 2", lambda t, d: (d["y"] <= t[0] + t[1] * d["x"]) - 0.5, untraceable],
)
def test_every_way_to_write_a_step_gives_s_and_refuses_the_rest(moments):
    model = quantile_model(moments)
    assert_allclose(model.test({"b": 0.8}, method="s").statistic, least_over_intercepts(sample(), 0.8))
    for call in (
        model.fit,
        model.diagnostics,
        *(lambda m=m: model.test({"b": 1}, method=m) for m in ("k", "clr", "split", "css")),
    ):
        with pytest.raises(gs.SpecificationError, match="step function of a, b"):
            call()


def test_a_jump_beside_a_smooth_term_is_found_and_a_kink_is_not_one():
    data = linear_data().eval("y = y + 2 * (control > 0.3)")
    box, options = (
        {"a": (-9, 9), "b": (-9, 9), "d": (-9, 9), "c": (-1, 1)},
        {"instruments": ["1", "z0", "z1", "control", "control > 0"]},
    )
    threshold = gs.GMM("y - a - b * x0 - d * (control > c)", data, box, **options)
    assert threshold._prepared.sources.tested.jumps == ("c",)
    result = threshold.test({"b": 1}, method="s")
    grid = np.linspace(-1, 1, 9)
    at_each = [threshold.test({"b": 1, "c": c}, method="s").statistic for c in grid[::2]]
    assert result.statistic <= min(at_each) + 1e-6
    for kink in ("(control > c) * (control - c)", "normcdf((control - c) / 1e-3)", "1 / (control - 3 * c)"):
        assert gs.GMM(f"y - a - b * x0 - d * {kink}", data, box, **options)._prepared.sources.tested.jumps == ()


def test_summary_regions_functions_and_simulation_work():
    model = quantile_model()
    summary = model.summary(params=["b", "2 * b", "a + 2 * b"], progress=False)
    slope, doubled, at_mean = summary.sets
    assert summary.fit is None and any("no estimate" in note for note in summary.notes)
    assert_allclose(doubled.intervals, 2 * np.array(slope.intervals))
    assert 3 in at_mean and 2.5 not in at_mean and 3.5 not in at_mean
    region = model.confidence_set(["a", "b"], method="s", progress=False)
    assert (1, 1) in region and (1, 1.3) not in region
    assert_allclose(region.extent[1], slope.intervals[0], atol=0.05)
    rates = gs.simulate(lambda rng: sample(int(rng.integers(10**6))), model, "s", {"b": [1, 0]}, replications=40).rates
    assert rates["s"][0] < 0.1 and rates["s"][1] > 0.9


def test_strong_parameters_need_a_jacobian_unless_they_form_an_index():
    with pytest.raises(gs.SpecificationError, match="step function of a.*controls=.*nuisance='plugin'"):
        gs.GMM(MEDIAN, sample(), BOX, instruments=["z1", "z0"], strong="a")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x < 2", [1, 0, 0]),
        ("x <= 2", [1, 1, 0]),
        ("x != 2", [1, 0, 1]),
        ("1 < x + 0 <= 2", [0, 1, 0]),
        ("1 + (x == 3)", [1, 1, 2]),
    ],
)
def test_comparisons_are_zero_or_one(text, expected):
    model = gs.GMM(f"({text}) - m", {"x": np.tile([1.0, 2, 3], 5)}, ["m"])
    assert_allclose(model.fit().params["m"], np.mean(expected))


def test_a_comparison_with_an_undefined_side_is_undefined():
    with pytest.raises(gs.SpecificationError, match="not finite"):
        gs.GMM("(log(x0) > 0) - m", linear_data(), ["m"])
