import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import optimize

import gmmsplit as gs
from gmmsplit._moments.symbolic import SymbolicResiduals
from tests.examples import all_statistics, linear_data

POINTS = [[0.2, 0.4], [-0.5, 0.1]]


def data():
    frame = linear_data(n=120)
    return frame.assign(d=frame["y"] > 2, unused=np.nan)


def model(moments, params=None):
    return gs.GMM(moments, data(), params or {"a": (-2, 2), "b": (-1, 1)}, instruments=["1", "z0", "z1", "z2"])


def index(theta, data):
    return theta[0] + theta[1] * data["x0"]


@pytest.mark.parametrize(
    ("function", "text", "traced"),
    [
        (lambda t, d: d["d"] - special.expit(index(t, d)), "d - logistic(a + b * x0)", True),
        (lambda t, d: d["d"] - stats.norm.cdf(index(t, d)), "d - normcdf(a + b * x0)", False),
        (lambda t, d: d["d"] - special.erf(index(t, d)), "d - erf(a + b * x0)", True),
        (lambda t, d: d["y"] - anp.exp(anp.column_stack([d["x0"] ** 0, d["x0"]]) @ t), "y - exp(a + b * x0)", True),
        (lambda t, d: d["y"] - index(anp.linalg.solve(2 * np.eye(2), t), d), "y - (a + b * x0) / 2", False),
        (lambda t, d: d["y"] - anp.where(d["x0"] > 0, index(t, d), t[0]), "y - a - b * max(x0, 0)", True),
        (lambda t, d: d["y"] - anp.clip(index(t, d), -0.5, 1), "y - min(max(a + b * x0, -0.5), 1)", True),
        (lambda t, d: d["y"] - t[0] - t[1] * d["x0"].clip(min=0), "y - a - b * max(x0, 0)", True),
        (lambda t, d: d["y"] - anp.minimum(index(t, d), d["z0"]), "y - min(a + b * x0, z0)", True),
        (
            lambda t, d: d["y"] - anp.where(index(t, d) <= -1, 0.0, (index(t, d) + 1) ** 2),
            "y - max(a + b * x0 + 1, 0)^2",
            True,
        ),
        (
            lambda t, d: d["y"] - t[0] - anp.where(d["x0"] > 0, anp.abs(d["x0"]) ** (t[1] + 2), 0),
            "y - a - max(x0, 0)^(b + 2)",
            True,
        ),
        (
            lambda t, d: d["y"] - t[0] - t[1] * ((d["x0"] >= 0) & ~(d["z0"] < 0)).astype(float),
            "y - a - b * (1 + sign(x0)) * (1 + sign(z0)) / 4",
            True,
        ),
        (
            lambda t, d: d["y"] - t[0] - t[1] * ((d["x0"] > 0) + (d["z0"] > 0)),
            "y - a - b * (1 + max(sign(x0), sign(z0))) / 2",
            True,
        ),
    ],
)
def test_autograd_gives_exact_jacobians_without_a_warning(function, text, traced):
    assert_allclose(all_statistics(model(function), POINTS), all_statistics(model(text), POINTS), rtol=1e-9)
    assert hasattr(model(function)._prepared.function.residuals, "expressions") == traced


def inner_solver(theta, data):
    return (
        data["y"] - optimize.brentq(lambda x: x**3 - np.exp(float(theta[0])), 0, 9, xtol=1e-15) - theta[1] * data["x0"]
    )


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda t, d: np.column_stack([d["y"] - np.exp(index(t, d))]), "y - exp(a + b * x0)"),
        (lambda t, d: d["y"] - t[0] - np.where(d["x0"] > 0, t[1] * d["x0"], 0), "y - a - b * max(x0, 0)"),
        (lambda t, d: d["y"] - np.interp(index(t, d), [-99, 99], [-198, 198]), "y - 2 * (a + b * x0)"),
        (inner_solver, "y - exp(a / 3) - b * x0"),
    ],
)
def test_what_autograd_cannot_follow_warns_once_and_is_right(function, text):
    with pytest.warns(gs.GmmsplitWarning, match="autograd.numpy") as caught:
        found = all_statistics(model(function), POINTS)
    assert len(caught) == 1
    assert_allclose(found, all_statistics(model(text), POINTS), rtol=1e-6)


def test_a_silently_wrong_automatic_derivative_is_caught():
    from autograd.tracer import getval

    with pytest.warns(gs.GmmsplitWarning, match="cannot follow"):
        found = model(lambda t, d: d["y"] - t[0] - anp.exp(getval(t[1]) * d["x0"]))
    assert_allclose(all_statistics(found, POINTS), all_statistics(model("y - a - exp(b * x0)"), POINTS), rtol=1e-6)


def test_a_function_that_mixes_rows_is_not_traced():
    found = model(lambda t, d: d["y"] - t[0] - anp.exp(t[1] * (d["x0"] - anp.mean(d["x0"]))))
    assert not isinstance(found._prepared.sources.tested.residuals, SymbolicResiduals)
    expected = model(f"y - a - exp(b * (x0 - {float(data()['x0'].mean())!r}))")
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-9)


def test_a_linear_callable_needs_no_bounds():
    found = model(lambda t, d: d["y"] - t[0] - t[1] * anp.where(d["x0"] > 0, d["x0"], 0), ["a", "b"])
    expected = model("y - a - b * max(x0, 0)", ["a", "b"])
    assert_allclose(found.confidence_set("b", method="s").intervals, expected.confidence_set("b", method="s").intervals)
    with pytest.raises(gs.SpecificationError, match="not linear"):
        model(lambda t, d: d["y"] - anp.exp(index(t, d)), ["a", "b"])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, d: [d["y"] - t[0], d["y"] - t[1]], r"shape \(2, 120\).*column_stack"),
        (lambda t, d: anp.mean(d["y"] - index(t, d)), "not their mean"),
        (lambda t, d: d["yy"], "Did you mean 'y'"),
        (lambda t, d: d["y"] - t[2], "IndexError"),
        (lambda t, d: None, "shape"),
        (lambda t, d: d["y"] - t[0], "do not vary with b"),
    ],
)
def test_faulty_callables(function, message):
    with pytest.raises(gs.SpecificationError, match=message):
        model(function)


def test_a_branch_that_is_not_taken_may_be_undefined():
    with pytest.warns(gs.GmmsplitWarning, match="from a trace"):
        found = model(lambda t, d: d["y"] - t[0] - np.where(d["x0"] > 0, np.sqrt(d["x0"]) * np.exp(t[1]), 0))
    assert_allclose(all_statistics(found, POINTS), all_statistics(model("y - a - sqrt(max(x0, 0)) * exp(b)"), POINTS))


def test_a_comparison_with_a_parameter_is_not_taken_for_linear():
    with pytest.raises(gs.SpecificationError, match="not linear"):
        model("y - a - b * x0 - sign(x0 - a)", ["a", "b"])


@pytest.mark.filterwarnings("ignore:autograd cannot follow .*, so", "ignore:The statistic is undefined")
@pytest.mark.parametrize("fails", [lambda a, b: b > 1.6, lambda a, b: abs(a) < 0.7, lambda a, b: a < -4 and b < -4])
def test_a_function_is_undefined_where_it_raises(fails):
    def function(failure):
        def residuals(theta, data):
            return failure() if fails(*theta) else data["y"] - theta[0] - theta[1] * data["x0"]

        return residuals

    def solver():
        raise ValueError("Reordering failed")

    def answers(failure):
        found = gs.GMM(function(failure), linear_data(), {"a": (-5, 5), "b": (-5, 5)}, instruments=["1", "z0", "z1"])
        return found.confidence_set("b", method="s").intervals, found.statistic([[0, 2], [-4.5, -4.5]], method="k")

    with pytest.warns(gs.GmmsplitWarning, match="raised ValueError at theta = .*Reordering failed") as caught:
        intervals, statistics = answers(solver)
    assert sum("Reordering" in str(each.message) for each in caught) == 1
    assert not any("Finite differences stand in" in str(each.message) for each in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = answers(lambda: np.full(240, np.nan))
    assert_allclose(intervals, expected[0])
    assert_allclose(statistics, expected[1])
    assert np.isnan(statistics).any()


def test_restrictions_that_always_raise_are_told_how_they_are_called():
    with pytest.raises(gs.SpecificationError, match=r"KeyError.* at all 12 points.*f\(theta, estimates\)") as caught:
        gs.MinimumDistance(lambda theta, estimates: [estimates["r9"]], {"r0": 1.0}, [[1.0]], {"a": (0, 1)})
    assert isinstance(caught.value.__cause__, KeyError) and "rows" not in str(caught.value)
