"""An index inside a comparison, as in quantile IV."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import gmmsplit as gs
from tests.examples import all_statistics


def savings(seed=0, n=900):
    rng = np.random.default_rng(seed)
    u, v, age = rng.standard_normal((3, n))
    data = pd.DataFrame({"z1": 1.0 * (rng.random(n) < 0.4), "age": age, "state": rng.integers(4, size=n)})
    data["x"] = data["z1"] * (v + 0.5 * u > -0.6)
    return data.assign(y=500 + data["x"] + age + data["state"] + 2 * u * np.exp(0.3 * age), w=1 + np.arange(n) % 3)


def quantile(moment, data, **options):
    return gs.GMM(moment, data, {"b": (-4, 6)}, instruments=["z1"], controls={"xb": "age + C(state)"}, **options)


@pytest.mark.parametrize("level", [0.25, 0.5])
def test_an_index_in_a_comparison_is_fitted_to_smoothed_moments(level):
    data = savings()
    x, z = np.c_[data["age"], np.eye(4)[data["state"]]], data["z1"].to_numpy()

    def s(b):
        def scaled(coefficients):
            e = data["y"].to_numpy() - b * data["x"].to_numpy() - x @ coefficients
            return e / (min(e.std(), stats.iqr(e) / 1.349) * 900**-0.2)

        start = np.linalg.lstsq(x, data["y"] - b * data["x"])[0]
        e = scaled(optimize.root(lambda c: x.T @ (special.ndtr(-scaled(c)) - level), start, tol=1e-12).x)
        w = stats.norm.pdf(e)
        f = (z - x @ np.linalg.solve(x.T @ (x * w[:, None]), x.T @ (w * z))) * ((e <= 0) - level)
        return f.sum() ** 2 / (f @ f)

    found, grid = quantile(f"(y <= b * x + xb) - {level}", data), np.linspace(-1, 3, 21)
    assert_allclose(found.statistic(grid, method="s"), list(map(s, grid)), rtol=1e-4)
    ((low, high),) = found.confidence_set("b", method="s").intervals
    assert low < 1 < high and min(s(low - 0.1), s(high + 0.1)) > 3.84 > max(s(low + 1e-4), s(high - 1e-4)) - 0.3
    with pytest.raises(gs.SpecificationError, match="needs a Jacobian"):
        found.test({"b": 1}, method="k")


@pytest.mark.parametrize(
    "moment",
    [
        "0.5 - (y - b * x > xb)",
        "sign(y - xb - b * x)",
        lambda theta, data: np.where(data["y"] <= theta[0] * data["x"] + data["xb"], 0.5, -0.5),
    ],
)
def test_any_spelling_of_the_comparison_will_do(moment):
    expected = quantile("(y <= b * x + xb) - 0.5", savings())
    assert_allclose(
        quantile(moment, savings()).statistic([0, 2], method="s"), expected.statistic([0, 2], method="s"), rtol=1e-5
    )


def test_strong_coefficients_in_a_comparison_form_an_index():
    box = {"b": (-4, 6), "a": (400, 600), "c": (-5, 5)}
    found = gs.GMM(
        "(y <= a + b * x + c * age) - 0.5", savings(), box, instruments=["1", "age", "z1"], strong=["a", "c"]
    )
    expected = gs.GMM("(y <= b * x + xb) - 0.5", savings(), {"b": (-4, 6)}, instruments=["z1"], controls={"xb": "age"})
    assert_allclose(found.summary().sets[0].intervals, expected.summary().sets[0].intervals, atol=0.02)


def test_a_comparison_that_only_bends_the_residual_keeps_its_jacobian():
    found = quantile("(0.25 + 0.5 * (y < b * x + xb)) * (y - b * x - xb)", savings())
    expected = quantile("0.5 * (y - b * x - xb) - 0.25 * abs(y - b * x - xb)", savings())
    assert_allclose(all_statistics(found, [0, 2]), all_statistics(expected, [0, 2]), rtol=1e-6)


def test_an_outlier_does_not_move_a_median():
    found, expected = (
        quantile("(y <= b * x + xb) - 0.5", savings().eval(f"y = y.where(index > 0, {code})")) for code in (1e12, 1e3)
    )
    assert_allclose(found.statistic([0, 2], method="s"), expected.statistic([0, 2], method="s"), rtol=1e-4)


@pytest.mark.parametrize(("sign", "level"), [(1, 0.1), (-1, 0.9)])
def test_smoothing_does_not_move_a_quantile_past_the_edge_of_a_skewed_outcome(sign, level):
    data = savings(n=2000)
    data["y"] = data["x"] + data["age"] + sign * np.random.default_rng(1).lognormal(0, 1.5, 2000)
    source = quantile(f"(y <= b * x + xb) - {level}", data)._prepared.sources.tested
    assert abs(source.fit.at(np.ones((1, 1))).residuals.mean()) < 0.04
