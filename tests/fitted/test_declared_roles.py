"""A fit is read as it was declared, whatever its package has since done to its rows and columns."""

import numpy as np
import pyfixest as pf
import pytest
from linearmodels import iv as lm
from statsmodels.sandbox.regression import gmm as sm

import gmmsplit as gs
from tests.fitted.test_from_fitted import DATA, assert_same_model

SORTED = DATA.reset_index(drop=True).sort_values(["year", "firm"])
PLAIN = "y ~ w | x ~ z1 + z2"


def test_a_fit_without_controls():
    formula = "y ~ 1 | firm + year | x ~ z1 + z2"
    assert_same_model(gs.IV.from_fitted(pf.feols(formula, DATA, vcov="hetero")), gs.IV(formula, DATA))
    declared = gs.IV("y ~ 0 + [x ~ z1 + z2]", DATA, cov="homoskedastic")
    y, x, z = DATA["y"], DATA[["x"]], DATA[["z1", "z2"]]
    for fit in (lm.IV2SLS(y, None, x, z).fit(cov_type="unadjusted"), sm.IV2SLS(y, x, z).fit()):
        assert_same_model(gs.IV.from_fitted(fit), declared)


def test_diagnostics_leave_an_iid_fit_iid():
    fit = pf.feols(PLAIN, DATA, vcov="iid")
    fit.IV_Diag()
    assert_same_model(gs.IV.from_fitted(fit), gs.IV(PLAIN, DATA, cov="homoskedastic"))


@pytest.mark.filterwarnings("ignore:Dropped redundant instruments")
def test_a_control_that_the_instruments_span_stays_a_control():
    data = DATA.assign(judge=DATA["t"] % 12, court=DATA["t"] % 12 // 3).eval("x = x + sin(judge)")
    formula = "y ~ w + C(court) | x ~ C(judge)"
    model = gs.IV.from_fitted(pf.feols(formula, data, vcov="hetero"))
    assert model.params == ("x",)
    assert_same_model(model, gs.IV(formula, data))


def test_a_series_of_a_sorted_frame_goes_with_its_own_rows_or_is_refused():
    fit, clustered = pf.feols(PLAIN, SORTED, vcov="hetero"), gs.IV(PLAIN, SORTED, cov=gs.Cluster("state"))
    assert_same_model(gs.IV.from_fitted(fit, cov=gs.Cluster(SORTED["state"])), clustered)
    assert_same_model(gs.IV.from_fitted(fit, weights=SORTED["pop"]), gs.IV(PLAIN, SORTED, weights="pop"))
    early = SORTED["year"] < 10
    with pytest.raises(gs.SpecificationError, match="sample= cannot be matched"):
        gs.IV.from_fitted(fit, sample=early)
    assert_same_model(gs.IV.from_fitted(fit, sample=early.to_numpy()), gs.IV(PLAIN, SORTED, sample=early))
    assert_same_model(gs.IV.from_fitted(fit.vcov({"CRV1": "state"}, data=SORTED)), clustered)


@pytest.mark.parametrize("absorb", [None, "year"])
def test_other_effects_get_the_raw_columns_or_are_refused(absorb):
    data = DATA.assign(y=DATA["y"] + 5, wage=np.exp(DATA["y"]), z1=DATA["z1"] + 3)
    fit = pf.feols("y ~ w | firm | x ~ z1 + z2", data, vcov="hetero")
    assert_same_model(gs.IV.from_fitted(fit, absorb=absorb), gs.IV(PLAIN, data, absorb=absorb))
    with pytest.raises(gs.SpecificationError, match=r"log\(wage\) only net of its own fixed effects"):
        gs.IV.from_fitted(pf.feols("np.log(wage) ~ w | firm | x ~ z1", data), absorb=absorb)


def test_an_older_linearmodels_holds_the_type_of_its_weights_in_place_of_their_settings():
    fit = lm.IVGMM.from_formula("y ~ 1 + w + [x ~ z1 + z2]", DATA).fit()
    fit._weight_config = fit.weight_type
    assert gs.IV.from_fitted(fit).fit().params["x"] == pytest.approx(fit.params["x"])


def test_a_gmm_fit_is_reproduced_although_our_weights_are_corrected_for_leverage():
    weights = np.exp(2.5 * np.random.default_rng(0).standard_normal(len(DATA)))
    fit = lm.IVGMM.from_formula("y ~ 1 + w + C(year) + [x ~ z1 + z2]", DATA, weights=weights).fit()
    model = gs.IV.from_fitted(fit)
    assert any("without the correction for leverage" in note for note in model.provenance.notes)
    assert_same_model(model, gs.IV("y ~ w + C(year) + [x ~ z1 + z2]", DATA, weights=weights))


def small_sample(seed, n=150):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 4))
    controls = np.c_[np.ones(n), rng.standard_normal((n, 3))]
    error = rng.standard_normal(n) * (1 + abs(z[:, 0]))
    x = 0.25 * z.sum(axis=1) + 0.5 * error + rng.standard_normal(n)
    return x + error, controls, x, z


CLUSTERS = {"clusters": np.sqrt(np.arange(150) * 20).astype(int)}


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 150)])
@pytest.mark.parametrize(
    ("kind", "declared", "settings", "estimator"),
    [
        (lm.IVGMMCUE, {}, {}, "cue"),
        (lm.IVGMM, {}, {"iter_limit": 1000, "tol": 1e-14}, "iterated"),
        (lm.IVGMMCUE, {"weight_type": "clustered", **CLUSTERS}, {"cov_type": "clustered", **CLUSTERS}, "cue"),
        (lm.IVGMMCUE, {"weight_type": "kernel", "bandwidth": 3}, {"cov_type": "kernel", "bandwidth": 3}, "cue"),
        (lm.IVGMMCUE, {"weight_type": "unadjusted"}, {"cov_type": "unadjusted"}, "liml"),
    ],
)
def test_fits_that_update_their_weights_with_the_controls_are_read(kind, declared, settings, estimator, weights):
    for seed in (0, 10):
        fit = kind(*small_sample(seed), weights=weights, **declared).fit(**settings)
        ours = gs.IV.from_fitted(fit).fit()
        assert ours.estimator == estimator
        assert ours.params["endog"] == pytest.approx(fit.params["endog"], abs=fit.std_errors["endog"])


def test_such_a_fit_says_how_it_differs_and_is_refused_if_its_data_have_changed():
    fit = lm.IVGMMCUE(*small_sample(0)).fit()
    assert any("we partial them out first" in note for note in gs.IV.from_fitted(fit).provenance.notes)
    fit.model.instruments.pandas.iloc[:40, 0] = 0
    with pytest.raises(gs.NumericalError, match="cannot reproduce"):
        gs.IV.from_fitted(fit)


def test_clusters_that_do_not_give_the_fits_standard_error_are_refused():
    fit = pf.feols(PLAIN, DATA.eval("z1 = z1 + sin(firm)"), vcov={"CRV1": "firm"})
    fit._cluster_df = fit._cluster_df.sample(frac=1, random_state=0)
    with pytest.raises(gs.NumericalError, match="its standard error of x"):
        gs.IV.from_fitted(fit)
    assert gs.IV.from_fitted(fit, cov=gs.Cluster("firm")).params == ("x",)


@pytest.mark.filterwarnings("ignore:(?s).*multicollinearity")
@pytest.mark.parametrize("formula", ["y ~ w + size | firm | x ~ z1", "y ~ w | firm | x ~ z1 + size"])
def test_other_effects_are_refused_if_the_fits_own_have_swallowed_a_term(formula):
    fit = pf.feols(formula, DATA.eval("size = sin(firm)"))
    with pytest.raises(gs.SpecificationError, match="keeps size only net"):
        gs.IV.from_fitted(fit, absorb="year")
