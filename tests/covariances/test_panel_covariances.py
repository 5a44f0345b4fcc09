"""Two-way clusters and Driscoll-Kraay, against literal weight matrices, statsmodels, linearmodels and Stata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests import literal
from tests.examples import iv, on_plain_path, panel_data

DATA = panel_data(firms=40, years=40).sample(frac=0.4, random_state=0)
FIRM, YEAR = (DATA[name].to_numpy() for name in ("firm", "year"))
SAME_FIRM, DISTANCE = FIRM[:, None] == FIRM, np.abs(YEAR[:, None] - YEAR)
TWO_WAY = gs.Cluster(["firm", "year"])


def model_of(cov, **options):
    return gs.GMM("y - b * x0", DATA, ["b"], instruments=["z0", "z1"], cov=cov, entity="firm", time="year", **options)


def rows_of(b):
    z = DATA[["z0", "z1"]].to_numpy()
    return z * (DATA["y"] - b * DATA["x0"]).to_numpy()[:, None], -z * DATA[["x0"]].to_numpy()


@pytest.mark.parametrize(
    ("cov", "weights"),
    [(TWO_WAY, SAME_FIRM | (DISTANCE == 0)), (gs.DriscollKraay(2), np.maximum(1 - DISTANCE / 3, 0))],
)
def test_s_and_k_follow_the_literal_weights(cov, weights):
    f, q = rows_of(1.3)
    solved = np.linalg.solve(f.T @ weights @ f, f.sum(axis=0))
    adjusted = q.sum(axis=0) - q.T @ weights @ f @ solved
    k = (adjusted @ solved) ** 2 / (adjusted @ np.linalg.solve(f.T @ weights @ f, adjusted))
    for model in (model_of(cov), on_plain_path(model_of(cov))):
        assert_allclose([model.statistic([1.3], method=each)[0] for each in "sk"], [f.sum(axis=0) @ solved, k])


def test_driscoll_kraay_is_hac_on_the_sums_by_period_for_every_test():
    f, q = (pd.DataFrame(each).groupby(YEAR).sum().to_numpy() for each in rows_of(1.3))
    expected = literal.statistics(f, q[:, :, None], np.arange(40) >= 20, weight=lambda lag: np.maximum(1 - lag / 3, 0))
    model = model_of(gs.DriscollKraay(2))
    for method in ("s", "k", "split", "css"):
        assert_allclose(model.statistic([1.3], method=method), expected[method])
    sums = gs.GMM(["f0 - b", "f1"], {"f0": f[:, 0], "f1": f[:, 1]}, ["b"], cov=gs.HAC(2))
    found, by_sums = (each.test({"b": b}, method="s", small_sample=True) for each, b in ((model, 1.3), (sums, 0)))
    assert_allclose([found.statistic, found.pvalue], [by_sums.statistic, by_sums.pvalue])


def test_standard_errors_match_statsmodels_and_linearmodels():
    import statsmodels.formula.api as smf
    from linearmodels import PooledOLS

    data, formula = DATA.assign(copy=DATA["x0"]), "y ~ control + [x0 ~ copy]"
    options = {"groups": np.c_[FIRM, YEAR], "use_correction": False}
    ols = smf.ols("y ~ control + x0", data).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(gs.IV(formula, data, cov=TWO_WAY).fit().std_errors["x0"], ols.bse["x0"])
    pooled = PooledOLS.from_formula("y ~ 1 + control + x0", data.set_index(["firm", "year"]))
    found = gs.IV(formula, data, cov=gs.DriscollKraay(3), entity="firm", time="year").fit().std_errors["x0"]
    assert_allclose(found, pooled.fit(cov_type="kernel", bandwidth=3, debiased=False).std_errors["x0"])


def test_two_way_clusters_match_stata(outside_data):
    data = pd.read_csv(outside_data("sim_twoway.csv"))
    model = gs.IV("y ~ x1 + [endo1 ~ z1 + z2]", data, cov=gs.Cluster(["firm_id", "year_id"]))
    fit = model.fit()
    found = [fit.params["endo1"], fit.std_errors["endo1"], fit.j_test.statistic, model.diagnostics().kleibergen_paap_f]
    assert_allclose(found, [1.6341248, 0.06732055, 1.052057, 724.9100], rtol=2e-6)


@pytest.mark.parametrize("small_sample", [False, True])
def test_nested_clusters_are_the_coarser_ones(small_sample):
    data = DATA.eval("state = firm // 2")
    nested, coarse = (iv(data, cov=gs.Cluster(each)) for each in (["firm", "state"], "state"))
    for method in ("s", "split"):
        results = [each.test({"x0": 1}, method=method, small_sample=small_sample) for each in (nested, coarse)]
        assert_allclose(results[0].pvalue, results[1].pvalue)


def test_a_split_whose_sides_would_be_dependent_is_refused():
    for cov in (TWO_WAY, gs.Cluster("year")):
        with pytest.raises(gs.SpecificationError, match="independent sides"):
            model_of(cov).test({"b": 1}, method="split")
        with pytest.raises(gs.SpecificationError, match="independent sides"):
            model_of(cov, split=gs.Split.random())
    with pytest.raises(gs.SpecificationError, match="independent sides"):
        iv(DATA, cov=TWO_WAY).fit("ussiv")
    assert [found.method for found in model_of(TWO_WAY).summary().sets] == ["s", "k", "clr"]
    for cov, split in [(TWO_WAY, FIRM > 20), *((gs.DriscollKraay(), s) for s in (FIRM > 20, gs.Split.random()))]:
        with pytest.raises(gs.SpecificationError, match="dependent"):
            model_of(cov, split=split)
    assert model_of(gs.DriscollKraay(), split=YEAR > 2020).test({"b": 1}, method="split").df == 1


def test_what_each_covariance_needs_is_named():
    with pytest.raises(gs.SpecificationError, match="entity= and time="):
        iv(DATA, cov="driscoll-kraay")
    with pytest.raises(gs.SpecificationError, match="one column or two"):
        gs.Cluster(["firm", "year", "group"])


def test_a_negative_two_way_variance_is_no_strong_first_stage():
    data = panel_data().eval("z0 = 1 + 0.1 * z0").eval("x0 = 0.3 * z0 + (-1) ** (firm + year)").eval("y = x0 + z1")
    summary = gs.IV("y ~ 0 + [x0 ~ z0]", data, cov=TWO_WAY).summary(["s"])
    assert np.isnan([summary.diagnostics.first_stage_f["x0"], summary.diagnostics.effective_f]).all()
    assert "tF" not in summary.to_text() and any("first-stage F is undefined" in note for note in summary.notes)


def test_a_control_with_a_negative_two_way_variance_is_named():
    data = panel_data().eval("y = x0 + 30 * (-1) ** (firm + year)")
    with pytest.warns(gs.GmmsplitWarning, match="standard error of Intercept is NaN"):
        assert np.isnan(gs.IV("y ~ [x0 ~ z0]", data, cov=TWO_WAY).fit().controls.loc["Intercept", "std_error"])
