"""Models read from real fits of linearmodels, pyfixest and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from linearmodels import iv as lm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression import gmm as sm

import gmmsplit as gs

FORMULA = "y ~ 1 + w + C(kind) + [x ~ z1 + z2]"
NO_FACTORS = pf.ssc(k_adj=False, G_adj=False)


def panel(rows=1200):
    rng = np.random.default_rng(0)
    z1, z2, w, error, noise = rng.standard_normal((5, rows))
    firm, year = np.arange(rows) // 20, np.arange(rows) % 20
    effect = rng.standard_normal(rows)[firm]
    x = 0.4 * z1 + 0.3 * z2 + 0.5 * error + noise + effect
    data = pd.DataFrame({"y": x + w + effect + error * (1 + abs(z1)), "x": x, "w": w, "z1": z1, "z2": z2})
    data = data.assign(firm=firm, year=year, state=firm // 2, kind=rng.choice(list("abc"), rows), t=np.arange(rows))
    return data.assign(pop=rng.uniform(1, 3, rows), cases=rng.integers(1, 4, rows)).set_axis(np.arange(rows) * 3 + 7)


DATA = panel()
GAPPY = DATA.assign(w=DATA["w"].mask(DATA["t"] % 17 == 3))


def assert_same_model(model, declared):
    assert model.provenance.rows_used == declared.provenance.rows_used
    for method in ("s", "clr"):
        assert_allclose(*(each.confidence_set("x", method=method).intervals for each in (model, declared)), rtol=1e-6)


def assert_same_estimate(model, estimate, error, rtol=1e-6):
    fit = model.fit()
    assert_allclose([fit.params["x"], fit.std_errors["x"]], [estimate, error], rtol=rtol)


@pytest.mark.parametrize(
    ("settings", "cov"),
    [
        ({"cov_type": "unadjusted", "debiased": True}, "homoskedastic"),
        ({"cov_type": "heteroskedastic"}, "robust"),
        ({"cov_type": "clustered", "clusters": DATA["state"]}, gs.Cluster("state")),
        ({"cov_type": "clustered", "clusters": DATA[["state", "year"]]}, gs.Cluster(["state", "year"])),
        ({"cov_type": "kernel", "bandwidth": 3}, gs.HAC(3)),
        ({"cov_type": "kernel", "kernel": "gallant", "bandwidth": 5}, gs.HAC(5, "parzen")),
        ({"cov_type": "kernel", "kernel": "qs", "bandwidth": 5}, gs.HAC(4, "qs")),
    ],
)
@pytest.mark.parametrize("weights", [None, "pop"])
def test_linearmodels_covariances_and_weights(settings, cov, weights):
    result = lm.IV2SLS.from_formula(FORMULA, DATA, weights=weights and DATA[weights]).fit(**settings)
    model = gs.IV.from_fitted(result)
    assert_same_estimate(model, result.params["x"], result.std_errors["x"])
    assert_same_model(model, gs.IV(FORMULA, DATA, cov=cov, weights=weights, time="t"))


@pytest.mark.filterwarnings("ignore::linearmodels.shared.exceptions.MissingValueWarning")
def test_linearmodels_sample_and_automatic_bandwidth():
    result = lm.IV2SLS.from_formula(FORMULA, GAPPY).fit(cov_type="kernel")
    assert gs.IV.from_fitted(result).provenance.rows_used == result.nobs < len(GAPPY)
    assert_same_estimate(gs.IV.from_fitted(result), result.params["x"], result.std_errors["x"])


CLUSTERED = {"clusters": DATA["state"]}


@pytest.mark.parametrize(
    ("kind", "declared", "settings", "estimator"),
    [
        (lm.IVLIML, {}, {}, "liml"),
        (lm.IVLIML, {"fuller": 1}, {}, "fuller"),
        (lm.IVGMM, {}, {}, "two-step"),
        (lm.IVGMM, {"center": True}, {}, "two-step"),
        (lm.IVGMM, {}, {"iter_limit": 1}, "2sls"),
        (lm.IVGMM, {}, {"iter_limit": 50}, "iterated"),
        (lm.IVGMM, {"weight_type": "unadjusted"}, {}, "2sls"),
        (lm.IVGMM, {"weight_type": "clustered", **CLUSTERED}, {"cov_type": "clustered", **CLUSTERED}, "two-step"),
        (lm.IVGMM, {"weight_type": "kernel", "bandwidth": 2}, {"cov_type": "kernel", "bandwidth": 2}, "two-step"),
        (lm.IVGMMCUE, {}, {}, "cue"),
    ],
)
def test_the_fits_estimator_becomes_the_default(kind, declared, settings, estimator):
    result = kind.from_formula(FORMULA, DATA, **declared).fit(**settings)
    model = pickle.loads(pickle.dumps(gs.IV.from_fitted(result)))
    fit = model.summary("s").fit
    assert fit.estimator == estimator and model.fit("2sls").estimator == "2sls"
    assert_allclose(fit.params["x"], result.params["x"], rtol=2e-3 if estimator in ("cue", "iterated") else 1e-7)


@pytest.mark.parametrize(
    ("kind", "declared", "settings", "option"),
    [
        (lm.IVLIML, {"kappa": 0.5}, {}, "kappa=0.5"),
        (lm.IVLIML, {"fuller": 4}, {}, "fuller=4"),
        (lm.IVGMM, {}, {"cov_type": "clustered", **CLUSTERED}, "cov_type='clustered'.*weight_type='robust'"),
        (lm.IV2SLS, {}, {"cov_type": "kernel", "kernel": "qs", "bandwidth": 2.5}, "bandwidth=2.5"),
    ],
)
def test_an_option_of_linearmodels_that_cannot_be_honoured_is_named(kind, declared, settings, option):
    with pytest.raises(gs.SpecificationError, match=option):
        gs.IV.from_fitted(kind.from_formula(FORMULA, DATA, **declared).fit(**settings))


@pytest.mark.parametrize(
    ("effects", "settings", "options"),
    [
        ("", {"vcov": "hetero"}, {}),
        ("firm + year |", {"vcov": "iid"}, {"cov": "homoskedastic"}),
        (
            "firm + kind^year |",
            {"vcov": {"CRV1": "state"}, "weights": "pop"},
            {"cov": gs.Cluster("state"), "weights": "pop"},
        ),
        ("firm |", {"vcov": {"CRV1": "state + year"}}, {"cov": gs.Cluster(["state", "year"])}),
        ("firm |", {"vcov": {"CRV1": "state"}, "store_data": False}, {"cov": gs.Cluster("state")}),
        (
            "firm |",
            {"vcov": "hetero", "weights": "cases", "weights_type": "fweights"},
            {"weights": "cases", "weight_type": "frequency"},
        ),
    ],
)
def test_pyfixest_gives_the_model_that_its_formula_declares(effects, settings, options):
    formula = f"y ~ w + C(kind):z2 | {effects} x ~ z1 + I(z1**2)"
    result = pf.feols(formula, GAPPY, **settings)
    model, declared = gs.IV.from_fitted(result), gs.IV(formula, GAPPY, **options)
    assert_same_model(model, declared)
    assert_allclose(model.fit().controls.loc["w"], declared.fit().controls.loc["w"], rtol=1e-6)
    assert_same_estimate(model, result.coef()["x"], result.se()["x"], rtol=0.1)
    mask = np.arange(model.provenance.rows_used) % 40 < 20
    if not options:  # each half absorbs effects of its own
        assert (
            gs.IV.from_fitted(result, split=mask).test({"x": 1}, method="split").provenance.split.startswith("from a")
        )


@pytest.mark.parametrize(
    ("vcov", "settings"),
    [
        ("NW", {"time_id": "t", "lag": 3}),
        ("DK", {"time_id": "year", "panel_id": "firm", "lag": 3}),
        ("DK", {"time_id": "year", "panel_id": "firm"}),
    ],
)
def test_pyfixest_kernels_follow_its_order_of_time(vcov, settings):
    data = DATA[DATA["year"] != 7].sample(frac=1, random_state=0)
    result = pf.feols("y ~ w | x ~ z1 + z2", data, ssc=NO_FACTORS).vcov(vcov, settings)
    assert_same_estimate(gs.IV.from_fitted(result), result.coef()["x"], result.se()["x"])


def test_options_replace_the_fits_own_and_may_name_its_columns():
    settings = {"time_id": "year", "panel_id": "firm", "lag": 2}
    result = pf.feols("y ~ year | firm | x ~ z1 + z2", DATA).vcov("NW", settings)
    with pytest.raises(gs.SpecificationError, match="vcov='NW' with a panel_id"):
        gs.IV.from_fitted(result)
    options = {"cov": gs.Cluster("year"), "weights": "pop"}
    assert_same_model(gs.IV.from_fitted(result, **options), gs.IV("y ~ year | firm | x ~ z1 + z2", DATA, **options))


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: pf.feols("y ~ x | firm", DATA), "no instruments"),
        (lambda: pf.feols("y ~ w | x ~ z1", DATA, lean=True), "lean=True"),
        (lambda: pf.feols("y ~ csw(w, year) | x ~ z1", DATA), "several fits"),
        (lambda: lm.IV2SLS.from_formula("y ~ x", DATA).fit(), "endogenous regressors"),
        (lambda: lm.IV2SLS.from_formula(FORMULA, DATA), "result of fit"),
        (lambda: sm.IV2SLS(DATA["y"], DATA[["x"]], DATA[["x"]]).fit(), "also an instrument"),
        (lambda: DATA, "not a DataFrame"),
    ],
)
def test_what_is_no_iv_fit_is_refused(fit, cause):
    with pytest.raises(gs.SpecificationError, match=cause):
        gs.IV.from_fitted(fit())


def test_a_fit_that_is_not_reproduced_or_has_lost_an_attribute_is_refused():
    result = pf.feols("y ~ w | firm | x ~ z1 + z2", DATA)
    result._has_fixef = False
    with pytest.raises(gs.NumericalError, match="cannot reproduce"):
        gs.IV.from_fitted(result)
    del result._coefnames_z
    with pytest.raises(gs.SpecificationError, match="_coefnames_z"):
        gs.IV.from_fitted(result)


def test_a_standard_error_unlike_theirs_under_other_conventions_is_noted():
    result = pf.feols("y ~ w | x ~ z1 + z2", DATA, vcov={"CRV1": "firm + year"})
    assert not any("standard error" in note for note in gs.IV.from_fitted(result).provenance.notes)
    doubled = 2 * result.se()
    result.se = lambda: doubled
    assert any("standard error of x" in note for note in gs.IV.from_fitted(result).provenance.notes)


def statsmodels_arguments():
    data = DATA.assign(const=1.0)
    return data["y"], data[["const", "x", "w"]], data[["z1", "w", "const", "z2"]]


def test_statsmodels_2sls_with_frames_or_arrays():
    result = sm.IV2SLS(*statsmodels_arguments()).fit()
    model = gs.IV.from_fitted(result)
    assert_same_estimate(model, result.params["x"], result.bse["x"])
    assert_same_model(model, gs.IV("y ~ w + [x ~ z1 + z2]", DATA, cov="homoskedastic"))
    bare = gs.IV.from_fitted(sm.IV2SLS(*map(np.asarray, statsmodels_arguments())).fit())
    assert_allclose(list(bare.fit().params.values()), [result.params["x"]])


@pytest.mark.parametrize(
    ("settings", "estimator", "cov"),
    [
        ({"maxiter": 2, "wargs": {"centered": False}}, "two-step", "robust"),
        ({"maxiter": 20, "weights_method": "hac", "wargs": {"maxlag": 2, "centered": False}}, "iterated", "2 lags"),
        ({}, None, "robust"),
    ],
)
def test_statsmodels_gmm(settings, estimator, cov):
    result = sm.LinearIVGMM(*statsmodels_arguments()).fit(optim_args={"disp": 0}, **settings)
    fit = gs.IV.from_fitted(result).fit()
    assert fit.estimator == (estimator or fit.estimator) and cov in fit.provenance.covariance
    assert_allclose(
        [fit.params["x"], fit.std_errors["x"]], [np.asarray(each)[1] for each in (result.params, result.bse)], rtol=2e-3
    )


def test_a_fit_stands_beside_ols_in_maketables():
    import maketables

    fit = gs.IV("y ~ w | firm + year | x ~ z1 + z2", DATA, cov=gs.Cluster("state")).fit()
    theirs = pf.feols("y ~ w | firm + year | x ~ z1 + z2", DATA, vcov={"CRV1": "state"})
    table = maketables.ETable([pf.feols("y ~ x + w | firm", DATA), theirs, fit], coef_fmt="b").df
    assert table.iloc[:2, 1].tolist() == table.iloc[:2, 2].tolist()
    assert [table.xs(row, level=-1).iloc[0, 2] for row in ("firm", "year", "Observations")] == ["x", "x", "1,200"]
    coefficients = fit.__maketables_coef_table__
    assert_allclose(coefficients.loc["x", ["ci95l", "ci95u"]], fit.wald_intervals()["x"])
    assert_allclose(fit.wald_intervals(coefficients.loc["x", "p"])["x"][0], 0, atol=1e-6)
