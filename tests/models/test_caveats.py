"""Notes name the real cause of a wide or a narrow set."""

import numpy as np
import pytest
from common import autoregression
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import METHODS, iv, linear_data, names

BLAME = ("identif", "Widen the bounds", "Wider bounds")


@pytest.mark.parametrize(
    ("cov", "n", "k", "cause", "ceiling"),
    [(gs.Cluster(np.arange(600) % 10), 600, 5, "10 clusters", 10), (gs.HAC(), 152, 24, "152 rows with 4 lags", 31.2)],
)
def test_a_ceiling_below_the_critical_value_is_named(cov, n, k, cause, ceiling):
    data = linear_data(n=n, k=k, strength=3)
    boxed = gs.GMM("y - 2 - control - b * x0", data, {"b": (-5, 5)}, instruments=names(data, "z"), cov=cov)
    for model in (iv(data, cov=cov), boxed):
        with pytest.warns(gs.GmmsplitWarning, match=f"{cause}, the S statistic cannot exceed {ceiling}.*small_sample"):
            summary = model.summary(["s"])
        assert not any(word in " ".join(summary.notes) for word in BLAME)
        assert model.statistic(np.linspace(-50, 50, 200), method="s").max() <= ceiling
        found = model.confidence_set(model.params[0], method="s", small_sample=True)
        assert 1 in found and 1.5 not in found and not found.notes


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
def test_the_ceiling_is_nearly_reached_and_never_passed(kernel):
    x = np.random.default_rng(0).standard_normal((100, 30))
    model = gs.GMM(
        lambda theta, d: x - theta[0] + 0 * d["t"][:, None], {"t": np.ones(100)}, {"m": (-9, 9)}, cov=gs.HAC(5, kernel)
    )
    ceiling = model._prepared.sources.tested.covariance().ceiling
    assert 0.8 * ceiling < model.statistic([9], method="s")[0] <= ceiling


def test_a_first_step_that_excludes_nothing_is_named():
    model = iv(linear_data(p=2, k=5, strength=3), cov=gs.Cluster(np.arange(240) % 14))
    with pytest.warns(gs.GmmsplitWarning, match="that step of the test rejects nothing"):
        found = model.confidence_set("x0", method="k")
    assert not any(word in " ".join(found.notes) for word in BLAME)


@pytest.mark.parametrize(
    ("cov", "n", "k", "word"),
    [
        (gs.HAC(4), 200, 8, "too conservative"),
        (gs.Cluster("group"), 300, 12, "too conservative"),
        (gs.HAC(4, center=True), 200, 8, "too bold"),
        (gs.Robust(center=True), 70, 10, "too bold"),
        (gs.Robust(reduced_form=True), 100, 10, "too bold"),
        ("homoskedastic", 50, 10, "too bold"),
    ],
    ids=str,
)
def test_poor_chi_squared_values_get_a_note_and_a_remedy(cov, n, k, word):
    model, null = iv(linear_data(n=n, k=k), cov=cov), {"x0": 1}
    for method in ("s", "k", "clr"):
        (note,) = model.test(null, method=method).notes
        assert word in note and "small_sample=True" in note
        assert not model.test(null, method=method, small_sample=True).notes


def test_the_quoted_size_is_close_to_the_simulated_one():
    f = np.random.default_rng(0).standard_normal((6000, 25, 6))
    totals = f.sum(axis=1)[:, :, None]
    size = np.mean(totals.swapaxes(1, 2) @ np.linalg.solve(f.swapaxes(1, 2) @ f, totals) > 12.592)
    covariance = iv(linear_data(n=250, k=6), cov=gs.Cluster(np.arange(250) % 25))._prepared.sources.tested.covariance()
    assert_allclose(covariance.true_size(6, 0.05), size, atol=0.005)


def test_persistent_moments_get_a_note_until_the_covariance_allows_for_them():
    z, error, noise = autoregression(np.random.default_rng(0).standard_normal((3, 600)), 0.85)
    data = {"y": z + noise + error, "x0": z + noise, "z0": z, "year": np.arange(1400, 2000)}
    for cov, noted in (("robust", True), (gs.HAC(4), True), (gs.HAR(200), True), (gs.HAC(40), False), ("har", False)):
        model = iv(data, "1", cov=cov)
        for result in (model.test({"x0": 1}, method="s"), model.fit(), model.summary(["s", "k"])):
            assert sum("persistent" in note and "HAR()" in note for note in result.notes) == noted


def test_ordinary_models_gain_no_notes():
    formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc4 + nearc2]"
    for model in (gs.IV(formula, gs.datasets.load("card")), iv(linear_data(n=2000), cov=gs.HAC())):
        assert not any(model.test({model.params[0]: 0}, method=method).notes for method in METHODS)


def test_one_huge_cluster_is_not_taken_for_weak_identification():
    model = iv(linear_data(n=2000, strength=3), cov=gs.Cluster(np.maximum(np.arange(2000) // 20, 88)))
    notes = " ".join(model.confidence_set("x0", method="s", small_sample=True).notes)
    assert "so unequal" in notes and "identif" not in notes


def test_more_instruments_than_clusters_still_give_2sls():
    data = linear_data(n=600, k=12).assign(group=np.arange(600) % 8)
    model = iv(data, cov=gs.Cluster("group"))
    formula = f"y ~ 1 + control + [x0 ~ {' + '.join(names(data, 'z'))}]"
    peer = IV2SLS.from_formula(formula, data).fit(cov_type="clustered", clusters=data["group"])
    with pytest.warns(gs.GmmsplitWarning, match="very few clusters"):
        summary = model.summary()
    assert_allclose(
        [summary.fit.params["x0"], summary.fit.std_errors["x0"]], [peer.params["x0"], peer.std_errors["x0"]]
    )
    assert [found.method for found in summary.sets] == ["jlm"]
    assert summary.fit.j_test is None and model.fit("liml").j_test is None
    assert np.isnan(summary.diagnostics.first_stage_f["x0"]) and np.isfinite(summary.diagnostics.effective_f)
    for expected in ("There is no S set", "There is no J test: 8 clusters", "(NaN): 8 clusters are too few"):
        assert expected in " ".join(summary.notes)
    for refused in (
        lambda: model.test({"x0": 1}, method="k"),
        lambda: model.statistic([1], method="s"),
        lambda: model.fit("cue"),
    ):
        with pytest.raises(gs.DataError, match="8 clusters for 12 moments"):
            refused()


def test_a_nan_first_stage_f_names_the_rows_that_cause_it():
    data = linear_data().assign(judge=np.r_[50, 51, 52, np.arange(237) % 6])
    found = gs.IV("y ~ control + [x0 ~ C(judge)]", data).diagnostics()
    assert np.isnan(found.first_stage_f["x0"]) and "3 rows exactly (counting from 0: 0, 1, 2)" in found.notes[0]
    assert not gs.IV("y ~ control + [x0 ~ C(judge)]", data[3:]).diagnostics().notes


@pytest.mark.parametrize("method", ["k", "clr", "split"])
def test_a_set_that_takes_a_rejected_model_for_granted_says_so(method):
    def is_doubted(model, name):
        return any("rejects the model itself" in note for note in model.confidence_set(name, method=method).notes)

    declared = {"instruments": ["z0", "z1", "z2", "z3"], "controls": {"xb": "control"}}
    for data, expected in ((linear_data(), False), (linear_data().eval("y = y + 0.8 * (z3 - z2)"), True)):
        curved = gs.GMM("y - sinh(b) * x0 - xb", data, {"b": (-2, 2)}, **declared)
        for model, name in ((iv(data), "x0"), (curved, "b")):
            assert is_doubted(model, name) == model.confidence_set(name, method="s").is_empty == expected
