"""The controls' estimates, Fuller's estimator and frequency weights."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels import iv as peer
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._design import design
from tests.examples import METHODS, all_statistics, iv, linear_data, on_plain_path

DATA = linear_data(p=2).eval("w = 1 + group % 3")
FORMULA = "y ~ 1 + control + C(w) + [x0 + x1 ~ z0 + z1 + z2 + z3]"
PEER_COVARIANCES = [
    ("homoskedastic", {"cov_type": "unadjusted", "debiased": True}),
    ("robust", {"cov_type": "robust"}),
    (gs.Cluster("group"), {"cov_type": "clustered", "clusters": DATA["group"]}),
    (gs.HAC(3), {"cov_type": "kernel", "bandwidth": 3}),
]


def assert_matches(fit, expected, rtol=1e-8):
    found = pd.concat([fit.controls, pd.DataFrame({"estimate": {**fit.params}, "std_error": {**fit.std_errors}})])
    assert sorted(found.index) == sorted(expected.params.index)
    assert_allclose(found["estimate"], expected.params[found.index], rtol=1e-8)
    assert_allclose(found["std_error"], expected.std_errors[found.index], rtol=rtol)


@pytest.mark.parametrize(("cov", "options"), PEER_COVARIANCES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_2sls_controls_match_linearmodels(cov, options, weights):
    expected = peer.IV2SLS.from_formula(FORMULA, DATA, weights=DATA.get(weights)).fit(**options)
    assert_matches(gs.IV(FORMULA, DATA, cov=cov, weights=weights).fit(), expected)


@pytest.mark.parametrize(("estimator", "constant"), [("liml", 0), ("fuller", 1)])
def test_liml_and_fuller_match_linearmodels(estimator, constant):
    model = peer.IVLIML.from_formula(FORMULA, DATA, fuller=constant)
    assert_matches(gs.IV(FORMULA, DATA, cov="homoskedastic").fit(estimator), model.fit(**PEER_COVARIANCES[0][1]))
    assert_matches(gs.IV(FORMULA, DATA).fit(estimator), model.fit(cov_type="robust"))


def test_two_step_controls_are_those_of_gmm_on_all_the_moments():
    # Our standard errors for the regressors come from the partialled residuals, which differ slightly from these.
    assert_matches(gs.IV(FORMULA, DATA).fit("two-step"), peer.IVGMM.from_formula(FORMULA, DATA).fit(), rtol=5e-3)


def test_ussiv_controls_are_those_of_iv_on_the_testing_sample():
    data = linear_data()
    first, second = data[:120], data[120:]
    exogenous = ["control", "z0", "z1", "z2", "z3"]
    slopes = np.linalg.lstsq(first[exogenous].assign(one=1), first["x0"])[0][:-1]
    expected = peer.IV2SLS.from_formula("y ~ 1 + control + [x0 ~ fit]", second.assign(fit=second[exogenous] @ slopes))
    assert_matches(iv(data, split=gs.Split.ordered()).fit("ussiv"), expected.fit())


def test_controls_are_the_same_with_absorbed_effects_or_sparse_columns(monkeypatch):
    expected = iv(DATA, "control + C(group)").fit("cue").controls
    assert_allclose(iv(DATA, absorb="group").fit("cue").controls, expected.loc[["control"]], rtol=2e-2)
    assert_allclose(iv(DATA, absorb="group").fit().controls, iv(DATA, "control + C(group)").fit().controls[1:2])
    monkeypatch.setattr(design, "MOST_DENSE_ENTRIES", 0)
    assert_allclose(iv(DATA, "control + C(group)").fit("cue").controls, expected, rtol=1e-5)


def test_controls_reach_every_format_and_survive_pickling():
    model = iv(linear_data())
    summary = pickle.loads(pickle.dumps(model.summary("s", controls=True)))
    estimate, error = model.fit().controls.loc["control"]
    for text in (summary.to_text(), summary.to_html(), summary.to_latex()):
        assert f"{estimate:#.4g}" in text and f"({error:#.4g})" in text and "Intercept" in text
    assert json.loads(summary.to_json())["fit"]["controls"]["control"] == {"estimate": estimate, "std_error": error}
    assert summary.to_frame().set_index("parameter").loc["control", "std_error"] == error
    assert "Intercept" not in model.summary("s").to_text()


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize(
    ("cov", "absorb"),
    [
        ("homoskedastic", None),
        ("homoskedastic", "group"),
        ("robust", None),
        ("robust", "group"),
        (gs.Robust(center=True), None),
        (gs.Robust(reduced_form=True), None),
        (gs.Cluster("group"), "w"),
    ],
)
def test_frequency_weights_equal_repeated_rows(cov, absorb, small_sample):
    data = linear_data().assign(w=np.random.default_rng(0).integers(0, 5, 240))
    data = data[data["w"] > 0].sort_values("group") if absorb == "group" else data
    options = {"cov": cov, "absorb": absorb, "split": gs.Split.ordered()}
    counted, repeated = (
        iv(data, weights="w", weight_type="frequency", **options),
        iv(data.loc[data.index.repeat(data["w"])], **options),
    )

    def numbers(model):
        tests = [model.test({"x0": 0.8}, method=method, small_sample=small_sample) for method in METHODS]
        fits = [model.fit(each, small_sample=small_sample) for each in ("2sls", "fuller", "cue", "ussiv")]
        found = [each for result in tests for each in (result.statistic, result.pvalue)][:-1]  # CSS's is simulated
        found += [each for fit in fits for each in (*fit.wald_intervals()["x0"], *fit.controls.to_numpy().ravel())]
        strength = model.diagnostics()
        found += [fits[0].j_test.statistic, strength.kleibergen_paap_f, strength.cragg_donald_f, strength.effective_f]
        return [*found, *np.ravel(model.confidence_set("x0", method="s", small_sample=small_sample).intervals)]

    expected = numbers(repeated)
    assert_allclose(numbers(counted), expected, rtol=1e-6)
    assert_allclose(*(all_statistics(on_plain_path(each), [[0.8]]) for each in (counted, repeated)), rtol=1e-6)


def test_frequency_weights_match_stata():
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc4 + nearc2]"
    model = gs.IV(formula, gs.datasets.load("card"), weights="weight", weight_type="frequency")
    fit = model.fit()
    found = [fit.params["educ"], fit.std_errors["educ"], fit.j_test.statistic, model.diagnostics().kleibergen_paap_f]
    assert_allclose(found, [0.2666134, 7.697647e-5, 526496.46, 6504525.4], rtol=1e-6)


def test_a_random_split_divides_the_counts_of_a_collapsed_table():
    def generate(rng):
        z, u, e = rng.random((3, 2000)) < 0.5
        x = (z & (rng.random(2000) < 0.7)) | (u & e)
        return pd.DataFrame({"y": 1 * x + u, "x": 1 * x, "z": 1 * z}).value_counts().reset_index()

    model = gs.IV("y ~ [x ~ z]", generate(np.random.default_rng(0)), weights="count", weight_type="frequency")
    assert model.provenance.rows_used <= 8
    assert (
        0.01 < gs.simulate(generate, model, "split", {"x": 1}, replications=150, progress=False).rates["split"][0] < 0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.full(240, 1.5)}, "whole numbers"),
        ({"weights": None}, "needs weights="),
        ({"cov": gs.HAC(2)}, "no frequency weights"),
        ({"weight_type": "freq"}, "Did you mean 'frequency'"),
    ],
)
def test_counts_that_make_no_sense_are_refused(options, message):
    with pytest.raises(gs.GmmsplitError, match=message):
        iv(DATA, **{"weights": "w", "weight_type": "frequency"} | options)
