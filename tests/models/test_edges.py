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


@pytest.mark.parametrize(("clusters", "options"), [("g", {"method": "s", "variant": "bootstrap"}), (["g", "h"], {})])
def test_identification_is_not_blamed_when_the_first_stage_is_strong(clusters, options):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(6), [16, 28, 46, 79, 135, 231])
    z, error = rng.normal(size=(len(group), 2)), rng.normal(size=len(group))
    x = z.sum(axis=1) + 0.5 * error + 0.5 * rng.normal(size=len(group))
    data = {"y": x + error, "x": x, "z0": z[:, 0], "z1": z[:, 1], "g": group, "h": rng.integers(8, size=len(group))}
    found = gs.IV("y ~ [x ~ z0 + z1]", data, cov=gs.Cluster(clusters)).confidence_set("x", **options)
    assert found.is_unbounded and "weak identification" not in text(found)


def test_a_function_that_is_finite_far_out_is_unbounded_only_at_its_pole():
    model = iv(linear_data(2, strength=0))
    assert 0 in (own := model.confidence_set("x0", method="s")) and own.is_unbounded
    assert "pole" in text(model.confidence_set("1 / x0", method="s"))
    for name in ("2 * x0", "log(1 + x0**2)"):
        assert "weak identification" in text(model.confidence_set(name, method="s"))


def test_a_small_sample_summary_has_an_f_where_the_two_way_covariance_is_indefinite():
    card = gs.datasets.load("card")
    card["region"] = card.filter(like="reg66").to_numpy().argmax(axis=1)
    formula = "lwage ~ exper + expersq + black + smsa + [educ ~ nearc4 + nearc2]"
    model = gs.IV(formula, card, cov=gs.Cluster(["region", "age"]))
    one_way = [gs.IV(formula, card, cov=gs.Cluster(each)).diagnostics().kleibergen_paap_f for each in ("region", "age")]
    assert np.isnan(model.diagnostics().kleibergen_paap_f)
    assert 0 < model.summary("auto").diagnostics.kleibergen_paap_f < min(one_way)
