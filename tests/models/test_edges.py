"""What a set says when it reaches a bound or infinity."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import euler, iv, linear_data


def text(found):
    return " ".join(found.notes)


def phillips_curve():
    data = gs.datasets.load("nkpc")
    return gs.GMM(
        "diff(inflation) - a - b * (lead(inflation) - lag(inflation)) - c * log_labor_share",
        data,
        ["a", "b", "c"],
        instruments=["1", *(f"lag({x}, {j})" for x in ("log_labor_share", "diff(inflation)") for j in range(1, 5))],
        cov=gs.HAC(4),
        strong="a",
        sample=data["year"].between(1960, 2007),
    )


@pytest.mark.parametrize("name", ["b", "2 * b + 1", "b + c", ["b", "c"]], ids=str)
def test_identification_is_not_blamed_where_the_s_set_is_bounded(name):
    model = phillips_curve()
    s, k = (model.confidence_set(name, method=method, small_sample=True) for method in "sk")
    assert k.is_unbounded and not s.is_unbounded
    assert "identif" not in text(k) and "S test rejects its far values" in text(k)


@pytest.mark.parametrize(("p", "name"), [(1, "x0"), (2, "x0"), (2, ["x0", "x1"])], ids=str)
@pytest.mark.parametrize("method", ["s", "k"])
def test_it_is_blamed_where_the_s_set_is_unbounded_too(p, name, method):
    data = linear_data(1, p=p, strength=0)
    assert "weak identification" in text(iv(data, cov="homoskedastic").confidence_set(name, method=method))


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_an_unbounded_set_names_the_direction_that_is_not_identified(cov):
    data = linear_data(p=2, strength=3)
    noise = np.random.default_rng(0).standard_normal(len(data))
    found = iv(data.assign(x1=0.5 * data["x0"] + noise), cov=cov).confidence_set("x0", method="s")
    ratio = re.search(r"x1 near (\S+) times x0", text(found))[1]
    assert_allclose(float(ratio), -2, atol=0.1)


def test_at_a_bound_it_says_where_the_other_parameter_is_and_offers_two_remedies():
    model = euler(params={"delta": (0.6, 2.0), "gamma": (-20, 60)}, cov=gs.HAR())
    found = text(model.confidence_set("gamma", method="s"))
    delta = float(re.search(r"at gamma = 60 with delta = ([\d.]+\d)", found)[1])
    assert_allclose(delta, model.test({"gamma": 60}, method="s").nuisance_value["delta"], rtol=0.02)
    assert all(each in found for each in ("No other parameter is on its own bound", "cut off there", "widen"))


def test_another_parameter_on_its_own_bound_is_named():
    data = linear_data(p=2, strength=1)
    options = {"instruments": ["z0", "z1", "z2", "z3"], "controls": {"xb": "control"}}
    model = gs.GMM("y - a * x0 - b * x1 - xb", data, {"a": (-3, 3), "b": (-3, 0.98)}, **options)
    found = model.confidence_set("a", method="s")
    assert found.nuisance_on_bound and "b = 0.98 (its own upper bound)" in text(found)
    ends = [model.test({"a": end}, method="s") for end in found.intervals[0]]
    assert any("b = 0.98 (its own upper bound)" in text(each) for each in ends)
