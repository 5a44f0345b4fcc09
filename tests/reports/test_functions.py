"""Functions of parameters in a summary: their labels, estimates, standard errors and sets."""

import json
import pickle

import numpy as np
import pytest
from linearmodels import iv as lm
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import euler, linear_data


def dynamic():
    data = linear_data(n=400, strength=0.6)
    for t in range(1, len(data)):
        data.loc[t, "y"] += 0.5 * data.loc[t - 1, "y"]
    return data


def row(summary, name):
    return summary.to_frame().query("parameter == @name").iloc[0]


def test_the_delta_method_matches_its_formula_in_every_format():
    model = euler(cov=gs.HAR())
    summary = pickle.loads(pickle.dumps(model.summary("s", params={"EIS": "1 / gamma", "Patience": "delta"})))
    fit = model.fit()
    value, error = 1 / fit.params["gamma"], fit.std_errors["gamma"] / fit.params["gamma"] ** 2
    assert_allclose(row(summary, "EIS")[["estimate", "std_error"]].tolist(), [value, error])
    assert_allclose(row(summary, "Patience")[["low", "high"]].tolist(), fit.wald_intervals()["delta"])
    stored = json.loads(summary.to_json())["functions"]["EIS"]
    assert (stored["expression"], stored["estimate"]) == ("1 / gamma", pytest.approx(value))
    assert summary.params == ("EIS", "Patience") == tuple(found.name for found in summary.sets)
    assert summary.sets[0].intervals == model.confidence_set("1 / gamma", method="s").intervals
    assert all(f"{error:.3g}" in text for text in (summary.to_text(3), summary.to_html(3), summary.to_latex(3)))


def test_a_label_that_is_a_parameters_name_shows_the_function():
    summary = euler().summary("s", params={"gamma": "2 * gamma"})
    assert_allclose(row(summary, "gamma")["estimate"], 2 * summary.fit.params["gamma"])


@pytest.mark.parametrize(("estimator", "theirs"), [("2sls", lm.IV2SLS), ("two-step", lm.IVGMM)])
def test_a_long_run_coefficient_uses_the_covariance_with_the_control(estimator, theirs):
    data = dynamic()
    model = gs.IV("y ~ lag(y) + control + [x0 ~ z0 + z1 + z2]", data)
    summary = model.summary("s", params={"Long run": "x0 / (1 - lag( y ))"}, estimator=estimator)
    result = theirs.from_formula(
        "y ~ 1 + last + control + [x0 ~ z0 + z1 + z2]", data.assign(last=data["y"].shift())[1:]
    ).fit()
    (b, r), covariance = result.params[["x0", "last"]], result.cov.loc[["x0", "last"], ["x0", "last"]]
    # Its two-step covariance keeps the first step's weights, and ours does not.
    gradient = np.array([1 / (1 - r), b / (1 - r) ** 2])
    expected = [b / (1 - r), np.sqrt(gradient @ covariance @ gradient)]
    assert_allclose(
        row(summary, "Long run")[["estimate", "std_error"]].tolist(),
        expected,
        rtol=1e-6 if estimator == "2sls" else 1e-3,
    )


@pytest.mark.parametrize("options", [{}, {"cov": gs.Cluster("group"), "absorb": "group"}, {"cov": "homoskedastic"}])
@pytest.mark.parametrize("method", ["auto", "s"])
def test_its_set_is_that_of_the_model_in_which_the_control_instruments_itself(options, method):
    data = dynamic().assign(last=lambda each: each["y"].shift(), twice=lambda each: 2 * each["control"])
    model = gs.IV("y ~ last + control + twice + [x0 ~ z0 + z1]", data, **options)
    freed = gs.IV("y ~ control + [x0 + last ~ last + z0 + z1]", data, **options)
    for name in ("x0 / (1 - last)", "last"):
        found, expected = (each.confidence_set(name, method=method) for each in (model, freed))
        assert_allclose(found.intervals, expected.intervals, rtol=1e-5)
    assert model.params == ("x0",) and pickle.loads(pickle.dumps(model)).params == ("x0",)


def test_a_set_that_is_a_projection_says_so():
    model = gs.IV("y ~ control + [x0 ~ z0 + z1]", linear_data())
    for method, is_projected in (("k", True), ("lc", False), ("auto", False)):
        assert (
            any("projection" in note for note in model.confidence_set("x0 + control", method=method).notes)
            == is_projected
        )


def test_a_function_may_involve_a_strong_parameter():
    summary = euler(strong="delta").summary("s", params=["gamma / delta", "delta"])
    assert_allclose(summary.sets[0].intervals, euler().confidence_set("gamma / delta", method="s").intervals)
    assert np.isfinite(row(summary, "gamma / delta")["std_error"])
    assert "Strong parameters (standard errors)\n  delta" in summary.to_text()


@pytest.mark.filterwarnings("ignore:The estimate of a lies on a bound")
def test_only_an_end_that_comes_from_the_bounds_is_marked():
    def ends(top):
        box, instruments = {"a": (0.9, top), "b": (-5, 5)}, ["z0", "z1", "z2"]
        model = gs.GMM("y - 2 - control - a * x0 - b * x1", linear_data(p=2, strength=1), box, instruments=instruments)
        return model.summary("s", params=["exp(a + b)"])

    wide, narrow = ends(5), ends(1)
    assert narrow.sets[0].intervals[0][1] < wide.sets[0].intervals[0][1]
    assert "*]" in narrow.to_text() and "*]" not in wide.to_text()
    assert any("marked *" in note for note in narrow.notes)


def test_a_function_without_an_estimate_or_a_standard_error_says_so():
    model = gs.IV("y ~ control + [x0 ~ z0 + z1]", linear_data())
    below = model.fit().params["x0"] - 0.01
    summary = model.summary("s", params={"Root": f"sqrt({below} - x0)", "Sign": "sign(x0)"})
    notes = " ".join(summary.notes)
    assert "no estimate of Root" in notes and "gives Sign no standard error" in notes
    with pytest.raises(gs.SpecificationError, match="Did you mean 'control'"):
        model.summary("s", params=["x0 / contrl"])
