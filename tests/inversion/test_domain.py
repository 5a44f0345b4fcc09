"""Sets and tests at the edges of a model's domain."""

import re

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
SHOCKS = np.random.default_rng(1).standard_normal((3, 104))
ANNUAL = {"growth": 1.02 + 0.036 * SHOCKS[0], "stock": 1.08 + 0.1 * SHOCKS[0] + 0.15 * SHOCKS[1], "z": SHOCKS[2]}


def traceable_habit(theta, data):
    return data["stock"] * ((data["growth"] + theta[1]) / (1.02 + theta[1])) ** -theta[0] - 1


def untraceable_habit(theta, data):
    return traceable_habit([float(each) for each in theta], data)


@pytest.mark.parametrize(
    "moments", ["stock * ((growth + b) / (1.02 + b))**-gamma - 1", traceable_habit, untraceable_habit]
)
def test_whole_exponents_make_no_pieces_where_the_base_is_negative(moments):
    model = gs.GMM(moments, ANNUAL, {"gamma": (-5, 3), "b": (-1, 0.5)}, instruments=["1", "z"])
    assert np.isnan(model.statistic([(-5, -0.99), (2, -0.99)], method="s")).all()
    assert np.isfinite(model.statistic([(-5, -0.5), (2, 0)], method="s")).all()
    assert model.confidence_set("b", method="s").intervals[0][0] > -ANNUAL["growth"].min() - 1e-6


def test_a_negative_base_keeps_its_fixed_whole_exponents():
    data = {"y": SHOCKS[0], "h": np.arange(104) % 3}
    model = gs.GMM("y - rho**h - rho**2", data, {"rho": (-1, 1)})
    assert np.isfinite(model.statistic([-0.5], method="k")).all()


def test_a_functions_set_and_its_notes_stay_within_the_bounds():
    data = gs.datasets.load("nkpc")
    keep = data["year"].between(1960, 1997)
    data["s"] = data["log_labor_share"] - data["log_labor_share"][keep].mean()
    data["p"] = data["inflation"]
    phi, slope = "(theta + omega * (1 - theta * (1 - beta)))", "(1 - omega) * (1 - theta) * (1 - beta * theta)"
    bounds = {"theta": (0.01, 1), "omega": (0, 1), "beta": (0.5, 1)}
    model = gs.GMM(
        f"{phi} * p - {slope} * s - beta * theta * lead(p) - omega * lag(p)",
        data,
        bounds,
        instruments=["1", *(f"lag({name}, {j})" for name in "ps" for j in (1, 2))],
        cov=gs.HAC(4),
        sample=keep,
    )
    found = model.confidence_set(f"{slope} / {phi}", method="s")
    assert 0 <= found.intervals[0][0] < 1e-6
    quoted = re.findall(r"\b(theta|omega|beta) = ([-\d.]+\d|\d)", " ".join(found.notes))
    assert quoted
    assert all(bounds[name][0] <= float(value) <= bounds[name][1] for name, value in quoted)


def responses(scale, impact=(-2, 2)):
    estimates = scale * pd.Series({"r0": 0.52, "r1": 0.47, "r2": 0.25, "r3": 0.21, "r4": 0.08})
    covariance = 0.1**2 * 0.5 ** np.abs(np.subtract.outer(range(5), range(5)))
    return gs.MinimumDistance(
        [f"r{h} - impact * rho**{h}" for h in range(5)],
        estimates,
        pd.DataFrame(covariance, estimates.index, estimates.index),
        {"impact": impact, "rho": (-1, 1)},
    )


@pytest.mark.parametrize("method", ["auto", "k", "kj", "lc"])
@pytest.mark.parametrize(("scale", "impact"), [(1, (-2, 2)), (0.5, (-2, 2)), (0.2, (-2, 2)), (0.2, (0, 2))])
def test_the_test_of_no_effect_agrees_with_the_set(method, scale, impact):
    model = responses(scale, impact)
    found = model.confidence_set("impact", method=method)
    result = model.test({"impact": 0}, method=method)
    assert result.reject == (0 not in found)
    sides = [model.test({"impact": value}, method=method).pvalue for value in (-1e-5, 1e-5) if value > impact[0]]
    assert result.pvalue == pytest.approx(max(sides), abs=1e-3)


def test_a_null_at_which_the_moments_are_undefined_gets_no_limit():
    model = gs.GMM("stock - a - z / b", ANNUAL, {"a": (0, 2), "b": (-9, 9)}, instruments=["1", "z", "growth"])
    with pytest.raises(gs.NumericalError, match="undefined at b = 0"):
        model.test({"b": 0})


def test_a_null_of_no_effect_can_be_simulated():
    def draw(rng):
        x, error = rng.standard_normal((2, 200))
        return {"y": error, "x": x}

    bounds = {"b": (-2, 2), "c": (0.1, 1)}
    model = gs.GMM("y - b * exp(c * x)", draw(np.random.default_rng(0)), bounds, instruments=["1", "x", "x**2"])
    rates = gs.simulate(draw, model, "k", {"b": [0, 1e-4]}, replications=40, seed=1).to_frame()
    assert rates["undefined"].sum() == 0
    assert rates["rate"][0] <= rates["rate"][1] < 0.2


@pytest.mark.parametrize("method", ["s", "k"])
def test_very_wide_bounds_keep_the_gaps_of_a_set(method):
    rng = np.random.default_rng(1)
    stormy, mixed = 1.0 * (rng.random((2, 111)) < 0.3)
    monday, tuesday = 1.0 * (np.arange(111) % 5 == [[0], [1]])
    _, u, v = 0.5 * rng.normal(size=(3, 111))
    demand = 8.5 + 0.15 * (monday - tuesday) + u
    price = (demand - 8.7 + 0.3 * stormy + 0.15 * mixed - v) / 2
    data = {"q": demand - price, "p": price, "stormy": stormy, "mixed": mixed, "monday": monday, "tuesday": tuesday}

    def inner_ends(params):
        instruments = [["1", "stormy", "mixed"], ["1", "monday", "tuesday"]]
        moments = ["q - a - b * p", "q - e - g * p"]
        model = gs.GMM(moments, data, params, instruments=instruments, strong=["a", "e"], cov=gs.HAC(3))
        return np.ravel(model.confidence_set("b", method=method).intervals)[1:-1]

    expected = inner_ends(list("bgae"))
    assert len(expected) >= 2
    assert inner_ends(dict.fromkeys("bgae", (-1e5, 1e5))) == pytest.approx(expected, abs=1e-3)
