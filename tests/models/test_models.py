import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests import literal
from tests.examples import EULER, EULER_INSTRUMENTS, EULER_POINTS, all_statistics, euler, iv, linear_data, names


def test_redundant_instruments_and_moments_are_named_and_dropped():
    expected = all_statistics(euler(), EULER_POINTS)
    with pytest.warns(gs.GmmsplitWarning, match=r"instruments: 2 - lag\(bill\)"):
        model = euler(instruments=[*EULER_INSTRUMENTS, "2 - lag(bill)"])
    assert_allclose(all_statistics(model, EULER_POINTS), expected)
    with pytest.warns(gs.GmmsplitWarning, match=r"moments: 'delta \* \(stock - bill\)"):
        model = euler([*EULER, "delta * (stock - bill) * growth^-gamma"])
    assert_allclose(all_statistics(model, EULER_POINTS), expected)
    assert model.test({"delta": 1, "gamma": 1}, method="s").df == 8


def test_a_single_redundant_product_is_dropped():
    data = linear_data()
    with pytest.warns(gs.GmmsplitWarning, match="times 1"):
        model = gs.GMM(["y - b * x0", "(y - b * x0) * z0"], data, ["b"], instruments=["1", "z0"])
    expected = gs.GMM("y - b * x0", data, ["b"], instruments=["1", "z0", "z0^2"])
    assert_allclose(all_statistics(model, [1.0]), all_statistics(expected, [1.0]))


def test_moments_without_instruments_are_used_as_they_are():
    moments = [f"({residual}) * {instrument}" for residual in EULER for instrument in EULER_INSTRUMENTS]
    assert_allclose(
        all_statistics(euler(moments, instruments=None), EULER_POINTS), all_statistics(euler(), EULER_POINTS), rtol=1e-5
    )


def test_an_instrument_that_is_redundant_in_one_subsample():
    data, testing = linear_data(), np.arange(240) < 120
    data["z3"] *= testing
    with pytest.warns(gs.GmmsplitWarning, match="within the weighting subsample: z3"):
        model = iv(data, cov="homoskedastic", split=testing)
    columns = [data[each].to_numpy() for each in ("y", ["x0"], names(data, "z"))]
    y, x, fitted, noise = literal.split_sample_forms(
        *columns, testing, np.column_stack([np.ones(240), data["control"]])
    )
    error = y - x[:, 0]
    assert_allclose(
        model.statistic([1], method="split"), np.sum(literal.projection(error, fitted) ** 2) / (error @ noise @ error)
    )
    assert np.isfinite(model.test({"x0": 1}, method="css").pvalue)


@pytest.mark.parametrize(
    "formula", ["y ~ control + [x0 + x1 ~ z0 + z1 + z2]", "y ~ [x0 + x1 ~ z0 + z1 + C(kind)] + control"]
)
def test_an_auxiliary_sample_acts_as_the_weighting_half(formula):
    data, testing = linear_data(p=2).assign(kind=lambda frame: frame["group"] % 3), np.arange(240) < 150
    one = gs.IV(formula, data, cov="homoskedastic", split=testing)
    two = gs.IV(formula, data[testing], cov="homoskedastic", auxiliary=data[~testing].drop(columns="y"))
    assert_allclose(two.statistic([[1, 0.8]], method="split"), one.statistic([[1, 0.8]], method="split"))
    assert_allclose(
        two.confidence_set("x0", method="split").intervals, one.confidence_set("x0", method="split").intervals
    )
    assert_allclose(two.fit("ussiv").params["x0"], one.fit("ussiv").params["x0"])
    assert "90 auxiliary rows" in repr(two.summary())
    with pytest.raises(gs.SpecificationError, match="outcome in both"):
        two.test({"x0": 1}, method="css")


def test_weights_rescale_the_rows():
    data = linear_data().assign(one=1.0, weight=lambda frame: frame["group"] % 4)
    scaled = data.mul(np.sqrt(data["weight"]), axis=0)[data["weight"] > 0]
    assert_allclose(
        all_statistics(iv(data, weights="weight"), [0.9]), all_statistics(iv(scaled, "0 + one + control"), [0.9])
    )


def test_from_arrays_names_its_parameters_and_adds_no_constant():
    data = linear_data(p=2).assign(one=1.0)
    parts = [
        data["y"],
        data[["x0", "x1"]].set_axis(["price (log)", "b"], axis=1),
        data[names(data, "z")],
        data[["one", "control"]],
    ]
    named, bare = gs.IV.from_arrays(*parts), gs.IV.from_arrays(*(part.to_numpy() for part in parts))
    assert named.params == ("price (log)", "b") and bare.params == ("x0", "x1")
    for model in (named, bare):
        assert_allclose(all_statistics(model, [[1, 1]]), all_statistics(iv(data), [[1, 1]]))
    assert named.confidence_set("price (log)", method="s").intervals == bare.confidence_set("x0", method="s").intervals
    with pytest.raises(gs.DataError, match="same length"):
        gs.IV.from_arrays(np.ones(5), np.ones(6), np.ones(6))


def test_points_are_matched_by_name():
    frame = pd.DataFrame(EULER_POINTS, columns=["delta", "gamma"])
    assert_allclose(
        euler().statistic(frame[["gamma", "delta"]], method="k"), euler().statistic(EULER_POINTS, method="k")
    )


def with_infinity():
    data = gs.datasets.load("ccapm")
    data.loc[17, "bill"] = np.inf
    return euler(data=data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (with_infinity, "'bill' is infinite in row 17"),
        (lambda: euler(EULER[0], instruments=["1"]), "fewer moments"),
        (
            lambda: euler(sample=np.arange(202) < 14).test({"delta": 1, "gamma": 1}, method="split"),
            "subsample is too small",
        ),
        (lambda: euler(sample=np.arange(202) < 8), "sample is too small"),
        (lambda: euler(sample=np.zeros(202, bool)), "No rows"),
        (lambda: euler(params=["delta", "gamma"]), "needs bounds"),
        (lambda: euler(params={"delta": (2, 1), "gamma": (0, 1)}), "low < high"),
        (lambda: euler(instruments=["1", "delta * bill"]), "depends on a parameter"),
        (lambda: euler(instruments=["1", "log(bill - 1)"]), "undefined"),
        (lambda: euler(instruments=["1"] * 1001), "limit"),
        (lambda: euler(instruments=None, cov="homoskedastic"), "instruments"),
        (lambda: euler(cov="robsut"), "Did you mean 'robust'"),
        (lambda: euler(strong=["detla"]), "Did you mean 'delta'"),
        (lambda: euler(data="file.csv"), "read_table"),
        (lambda: euler().test({"gama": 1}, method="s"), "Did you mean 'gamma'"),
        (lambda: euler().test({"gamma": np.nan}, method="s"), "finite"),
        (lambda: euler().test({"gamma": 1}, method="splt"), "Did you mean 'split'"),
        (lambda: euler().test({"gamma": 1}, method="s", alpha=5), "between 0 and 1"),
        (lambda: euler().test({"gamma": 1}, method="k", first_step_alpha=0.05), "must be smaller"),
        (lambda: euler().test({"gamma": 1}, method="k", variant="crrz2007"), "homoskedastic"),
        (lambda: euler().confidence_set("gama", method="s"), "Did you mean 'gamma'"),
        (lambda: euler().confidence_set(["gamma", "gamma"], method="s"), "two different"),
        (lambda: euler().statistic(np.ones((3, 3)), method="s"), "N x 2"),
        (lambda: euler().statistic(np.broadcast_to(1.0, (10**9, 2)), method="s"), "limit"),
        (lambda: euler().fit("liml"), "Unknown estimator"),
        (
            lambda: iv(linear_data().eval("group = group % 4"), cov=gs.Cluster("group")).test({"x0": 1}, method="s"),
            "4 clusters for 4 moments",
        ),
        (
            lambda: iv(linear_data().eval("group = group % 7"), cov=gs.Cluster("group")).statistic([1], method="css"),
            "clusters",
        ),
        (lambda: iv(linear_data(), weights="control"), "negative"),
        (lambda: iv(linear_data().eval("y = 2 * x0")), "exactly"),
        (lambda: gs.datasets.load("cards"), "Did you mean 'card'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert isinstance(caught.value, gs.GmmsplitError)


@pytest.mark.parametrize("build", [euler, lambda: iv(linear_data(p=2))])
def test_models_can_be_pickled(build):
    model = build()
    expected = all_statistics(model, [[1, 1]])
    assert_allclose(all_statistics(pickle.loads(pickle.dumps(model)), [[1, 1]]), expected)


def test_heavy_libraries_are_imported_only_when_needed():
    heavy = {
        "pandas",
        "sympy",
        "matplotlib",
        "autograd",
        "formulaic",
        "statsmodels",
        "joblib",
        "scipy.stats",
        "scipy.optimize",
    }
    loaded = subprocess.check_output(
        [sys.executable, "-c", "from gmmsplit import *; import sys; print(*sys.modules)"], text=True
    )
    assert not heavy & set(loaded.split())
