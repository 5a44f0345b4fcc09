"""A residual that is zero in every row, but for rounding, decides nothing."""

import numpy as np
import pytest

import gmmsplit as gs

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
KERNEL = "delta**lam * growth**(-rho * lam) * stock**(lam - 1)"
MARKET = f"{KERNEL} * stock - 1"


def untraceable(theta, data):
    delta, rho, lam = map(float, theta)
    return delta**lam * data["growth"] ** (-rho * lam) * data["stock"] ** (lam - 1) * data["stock"] - 1


def epstein_zin(moments, low=0):
    bounds = {"delta": (0.9, 1.1), "rho": (0, 10), "lam": (low, 2)}
    instruments = ["1", "lag(growth)", "lag(stock)", "lag(bill)", "lag(bill, 2)"]
    return gs.GMM(moments, gs.datasets.load("ccapm"), bounds, instruments=instruments)


@pytest.mark.parametrize("moments", [MARKET, f"({MARKET}) * lag(bill)", [MARKET, f"{KERNEL} * bill - 1"], untraceable])
@pytest.mark.parametrize("method", ["s", "split"])
def test_the_statistic_is_undefined_only_where_the_residual_is_rounding(moments, method):
    points = [(1, 2, lam) for lam in (0, 1e-15, 1e-7, 1e-6)]
    # A batch of many points shares the rows' cross-products, and a single point passes over the rows.
    model = epstein_zin(moments)
    together = model.statistic(points * 12, method=method)[:4]
    alone = np.concatenate([model.statistic([point], method=method) for point in points])
    for found in (together, alone):
        assert np.isnan(found[:2]).all()
        assert found[2] == pytest.approx(found[3], rel=1e-3)


def test_a_bound_at_the_vanishing_point_does_not_enlarge_the_set():
    on, beside = (epstein_zin(MARKET, low).confidence_set("delta", method="s") for low in (0, 1e-6))
    assert np.array(on.intervals) == pytest.approx(np.array(beside.intervals), abs=1e-4)


def test_a_residual_that_the_controls_absorb_is_rounding_too():
    model = gs.GMM(
        "growth**-gamma * 0.7 - a",
        gs.datasets.load("ccapm"),
        {"gamma": (-1, 1), "a": (0, 2)},
        instruments=["1", "lag(growth)", "lag(bill)"],
        strong="a",
    )
    assert np.isnan(model.statistic([0.0, 1e-4], method="s")).tolist() == [True, False]


def test_a_residual_that_is_tiny_without_cancellation_keeps_its_statistic():
    data = gs.datasets.load("ccapm")
    model = gs.GMM("exp(-a * growth) * (stock - bill)", data, {"a": (0, 80)}, instruments=["1", "lag(bill)"])
    scaled = gs.GMM("exp(-a * (growth - 1)) * (stock - bill)", data, {"a": (0, 80)}, instruments=["1", "lag(bill)"])
    assert model.statistic([70], method="s") == pytest.approx(scaled.statistic([70], method="s"))


@pytest.mark.parametrize("method", ["k", "clr"])
@pytest.mark.parametrize("low", [0, -2])
def test_rounding_decides_no_score_near_the_vanishing_point(method, low):
    def declare(moment, low):
        instruments = ["1", "lag(growth)", "lag(stock)", "lag(bill)"]
        return gs.GMM(moment, gs.datasets.load("ccapm"), {"rho": (-5, 10), "lam": (low, 2)}, instruments=instruments)

    plain = declare("(0.99 * growth**-rho)**lam * stock**lam - 1", low)
    points = [(-1.5, lam) for lam in np.geomspace(1e-12, 1e-4, 17)]
    found = plain.statistic(points, method=method)
    assert found[np.isfinite(found)] == pytest.approx(found[-1], rel=1e-3)
    beside = declare("(0.99 * growth**-rho)**lam * stock**lam - 1", low + 1e-4).confidence_set("rho", method=method)
    assert np.array(plain.confidence_set("rho", method=method).intervals) == pytest.approx(
        np.array(beside.intervals), abs=0.01
    )
