from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests import literal
from tests.examples import CARD_CONTROLS, euler, iv, linear_data, names

STATSMODELS_TESTS = Path(statsmodels.__file__).parent / "sandbox" / "regression" / "tests"


def values(mapping):
    return np.array(list(mapping.values()))


def peer_inputs(data):
    return data["y"], data[["control"]].assign(one=1.0), data[names(data, "x")], data[names(data, "z")]


@pytest.mark.parametrize("strength", [0, 0.1, 1])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["homoskedastic", "robust", "hac", "cluster"])
def test_2sls_and_liml_match_linearmodels(strength, weighted, kind):
    data = linear_data(p=2, strength=strength)
    weights = 1.0 + data["group"] % 4 if weighted else None
    cov, options = {
        "homoskedastic": ("homoskedastic", {"cov_type": "unadjusted", "debiased": True}),
        "robust": ("robust", {"cov_type": "robust"}),
        "hac": (gs.HAC(3), {"cov_type": "kernel", "bandwidth": 3}),
        "cluster": (gs.Cluster("group"), {"cov_type": "clustered", "clusters": data["group"]}),
    }[kind]
    for estimator, peer in (("2sls", IV2SLS), ("liml", IVLIML)):
        fit, expected = (
            iv(data, cov=cov, weights=weights).fit(estimator),
            peer(*peer_inputs(data), weights=weights).fit(**options),
        )
        assert_allclose(values(fit.params), expected.params[["x0", "x1"]], rtol=1e-7)
        assert_allclose(values(fit.std_errors), expected.std_errors[["x0", "x1"]], rtol=1e-7)


def test_gmm_and_j_match_linearmodels():
    data = linear_data(p=2)
    fit, expected = iv(data).fit("two-step"), IVGMM(*peer_inputs(data)).fit()
    assert_allclose(values(fit.params), expected.params[["x0", "x1"]])
    assert_allclose([fit.j_test.statistic, fit.j_test.pvalue], [expected.j_stat.stat, expected.j_stat.pval])
    assert_allclose(iv(data, cov="homoskedastic").fit().j_test.statistic, IV2SLS(*peer_inputs(data)).fit().sargan.stat)
    gmm = gs.GMM(
        "y - a - c * control - b0 * x0 - b1 * x1",
        data,
        ["c", "a", "b0", "b1"],
        instruments=["1", "control", *names(data, "z")],
    )
    expected = IVGMM(*peer_inputs(data)).fit(iter_limit=200, tol=1e-18)
    assert_allclose(
        [values(gmm.fit("iterated").params), values(gmm.fit("iterated").std_errors)],
        [expected.params, expected.std_errors],
        rtol=1e-6,
    )


def test_card_matches_the_r_package_ivmodel():
    model = gs.IV(f"lwage ~ {CARD_CONTROLS} + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"), cov="homoskedastic")
    assert_allclose(
        [model.fit(name).params["educ"] for name in ("2sls", "liml", "cue")],
        [0.157059370024, 0.1640277561, 0.1640277561],
        rtol=1e-9,
    )


def test_ussiv_matches_its_formula():
    data, testing = linear_data(p=2), np.arange(240) % 2 == 0
    columns = [data[each].to_numpy() for each in ("y", ["x0", "x1"], names(data, "z"))]
    y, x, fitted, _ = literal.split_sample_forms(*columns, testing, np.column_stack([np.ones(240), data["control"]]))
    influence = np.linalg.solve(fitted.T @ x, fitted.T)
    fit = iv(data, split=testing).fit("ussiv")
    assert_allclose(values(fit.params), influence @ y)
    assert_allclose(values(fit.std_errors), np.linalg.norm(influence * (y - x @ influence @ y), axis=1))


@pytest.mark.parametrize(("center", "estimate", "j"), [(False, 0.67815288, 0.93984795), (True, 0.67815486, 0.94009143)])
def test_poisson_model_matches_stata(center, estimate, j):
    path = STATSMODELS_TESTS / "racd10data_with_transformed.csv"
    if not path.exists():
        pytest.skip("this statsmodels does not ship Stata's example data")
    data = pd.read_csv(path).query("not (private == 1 and medicaid == 1) and docvis <= 70")
    shared = ["medicaid", "aget", "aget2", "educyr", "actlim", "totchr"]
    index = " + ".join(f"b_{name} * {name}" for name in ["private", *shared])
    params = {f"b_{name}": (-3, 3) for name in ["private", *shared, "constant"]}
    model = gs.GMM(
        f"docvis / exp(b_constant + {index}) - 1",
        data,
        params,
        instruments=["1", "income", "ssiratio", *shared],
        cov=gs.Robust(center),
    )
    fit = model.fit("two-step")
    assert fit.provenance.rows_used == 3629
    assert_allclose([fit.params["b_private"], fit.j_test.statistic], [estimate, j], rtol=1e-6)
    assert center or abs(fit.std_errors["b_private"] / 0.25053953 - 1) < 1e-6


@pytest.mark.parametrize(
    ("asset", "alpha", "delta", "j"), [("ewr", -0.344, 0.9916, 11.81), ("vwr", 0.667, 0.9936, 1.748)]
)
def test_iterated_gmm_matches_halls_textbook(outside_data, asset, alpha, delta, j):
    instruments = ["1", *(f"lag({name}, {lag})" for name in ("consrat", asset) for lag in (1, 2))]
    data = gs.read_table(outside_data("hall_monthly.csv"))
    fit = gs.GMM(
        f"d * {asset} * consrat^(a - 1) - 1", data, {"a": (-20, 20), "d": (0.8, 1.2)}, instruments=instruments
    ).fit("iterated")
    assert_allclose([fit.params["a"], fit.params["d"], fit.j_test.statistic], [alpha, delta, j], rtol=2e-3)


def test_cue_finds_the_global_minimum_and_reports_a_bound():
    """On these data S has a local minimum near the two-step estimate, and a lower one at the edge."""
    model = euler()
    with pytest.warns(gs.GmmsplitWarning, match="on a bound"):
        fit = model.fit("cue")
    grid = np.stack(np.meshgrid(np.linspace(0.6, 2, 300), np.linspace(-20, 200, 300)), axis=-1).reshape(-1, 2)
    assert fit.j_test.statistic <= model.statistic(grid, method="s").min() + 1e-9
    assert fit.params["gamma"] > 100 > model.fit("two-step").params["gamma"] and fit.on_bound


def test_an_interior_cue_makes_k_zero():
    model = iv(linear_data(p=2), cov=gs.HAC(3))
    assert model.statistic(values(model.fit("cue").params), method="k") < 1e-12


@pytest.mark.parametrize("estimator", ["two-step", "iterated", "cue"])
def test_a_failure_is_never_returned_as_an_estimate(estimator):
    data = linear_data()
    model = gs.GMM("y - 2 - a * b * x0", data, {"a": (0.1, 3), "b": (0.1, 3)}, instruments=names(data, "z"))
    with pytest.raises(gs.NumericalError, match="robust tests"):
        model.fit(estimator)


def test_first_stage_statistics_match_regressions():
    data = linear_data(p=2)
    exogenous, controls = data[[*names(data, "z"), "control"]].assign(one=1.0), peer_inputs(data)[1]
    left = IV2SLS(data["x0"], controls, data[["x1"]], data[names(data, "z")]).fit().resids
    for cov, options in (
        ("homoskedastic", {}),
        ("robust", {"cov_type": "HC1"}),
        (gs.Cluster("group"), {"cov_type": "cluster", "cov_kwds": {"groups": data["group"]}}),
    ):
        found = iv(data, cov=cov).diagnostics()
        first, conditional = (
            sm.OLS(y, exogenous).fit(**options).f_test(np.eye(4, 6)).fvalue for y in (data["x0"], left)
        )
        assert_allclose([found.first_stage_f["x0"], found.conditional_f["x0"]], [first, conditional * 4 / 3])
        assert found.effective_f is None


def test_effective_f_matches_its_formula():
    data = linear_data()
    z = literal.residual_maker(data[names(data, "z")].to_numpy(), peer_inputs(data)[1].to_numpy())
    fit = sm.OLS(data["x0"].to_numpy(), np.column_stack([z, peer_inputs(data)[1]])).fit(cov_type="HC1")
    expected = fit.params[:4] @ z.T @ z @ fit.params[:4] / np.trace(fit.cov_params()[:4, :4] @ z.T @ z)
    assert_allclose(iv(data).diagnostics().effective_f, expected)


def test_rank_statistics_match_their_formulas():
    """Kleibergen and Paap's (2006) statistic, through the singular value decomposition as they define it."""
    data = linear_data(p=2)
    x, z = (
        literal.residual_maker(data[names(data, letter)].to_numpy(), peer_inputs(data)[1].to_numpy()) for letter in "xz"
    )
    z, errors = np.linalg.qr(z)[0], literal.residual_maker(x, z)
    unit = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / 234)).T
    left, singular, right = np.linalg.svd(z.T @ x @ unit)
    scores = (errors @ unit @ right[-1])[:, None] * (z @ left[:, 1:])
    robust = singular[-1] ** 2 * np.linalg.inv(scores.T @ scores)[0, 0] * 234 / 240
    found = iv(data).diagnostics()
    assert_allclose([found.cragg_donald_f, found.kleibergen_paap_f], [singular[-1] ** 2 / 4, robust / 4])
    assert_allclose(iv(data, cov="homoskedastic").diagnostics().kleibergen_paap_f, found.cragg_donald_f)


def test_rank_statistics_match_statas_ivreg2():
    path = STATSMODELS_TESTS / "griliches76.dta"
    if not path.exists():
        pytest.skip("this statsmodels does not ship ivreg2's example data")
    formula = "lw ~ expr + tenure + rns + smsa + C(year) + [s + iq ~ med + kww + age + mrt]"
    found = gs.IV(formula, gs.read_table(path)).diagnostics()
    assert_allclose([found.cragg_donald_f, found.kleibergen_paap_f], [12.55161416131593, 11.46142788662503], rtol=1e-6)


def test_yogo_first_stages(outside_data):
    data = gs.read_table(outside_data("yogo2004_usa_quarterly.csv"))
    found = [
        gs.IV(f"{y} ~ [{x} ~ z1 + z2 + z3 + z4]", data).diagnostics().cragg_donald_f
        for y, x in (("dc", "rrf"), ("rrf", "dc"))
    ]
    assert_allclose(found, [15.53, 2.93], atol=0.005)
