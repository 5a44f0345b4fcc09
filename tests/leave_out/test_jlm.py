"""The leave-out score test, the jackknife AR test on its operator, and the leave-out estimators."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyfixest
import pytest
from numpy.testing import assert_allclose
from published import instruments
from scipy import stats

import gmmsplit as gs
from gmmsplit._cli import main
from gmmsplit._leave_out.design import leave_out_design
from gmmsplit._leave_out.score import linear_sums
from tests.examples import euler, iv, linear_data
from tests.leave_out.literal import Literal, courts, indicators

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .*redundant instruments")
JUDGES = "y ~ age | court | x ~ C(judge)"
CARD = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc4 + nearc2]"


def literal_of(data, cluster=None, weights=None):
    """The literal formulas for JUDGES, and the data's numbers with their weights."""
    scale = np.ones((len(data), 1)) if weights is None else np.sqrt(data[[weights]].to_numpy())
    controls = np.hstack([indicators(data["court"]), data[["age"]]])
    literal = Literal(scale * controls, scale * indicators(data["judge"]), cluster and data[cluster])
    return literal, *(data[["y", "x", "other"]].to_numpy() * scale).T


def declare(data, cluster=None, formula=JUDGES, **options):
    return gs.IV(formula, data, cov=gs.Cluster(cluster) if cluster else "robust", **options)


def test_the_reference_numbers_on_cards_data():
    model = gs.IV(CARD, gs.datasets.load("card"))
    assert_allclose(model.confidence_set("educ", method="jlm").intervals, [[0.059457, 0.391832]], atol=1e-6)
    assert_allclose(np.sqrt(model.test({"educ": 0}, method="jlm").statistic), 2.52537, atol=1e-5)
    assert_allclose(model.fit("fejiv").params["educ"], 0.171449, atol=1e-6)
    ujive = model.fit("ujive")
    assert_allclose([ujive.params["educ"], ujive.std_errors["educ"]], [0.172830, 0.060480], atol=1e-6)
    # The sums are those of rescaled series, so only a ratio of the published parts can be compared.
    sums, first = linear_sums(model._prepared.sources.tested), np.zeros(1, dtype=int)
    parts = sums.parts(sums.t_of(np.zeros((1, 1)), first), first)
    found = [parts.by_cluster.item(), parts.by_pair.item(), (parts.own * parts.total).item()] / parts.total[0] ** 2
    assert_allclose(found, np.array([25.87587, 1.30747, 0.26196 * 10.95776]) / 10.95776**2, rtol=2e-5)


@pytest.mark.parametrize(
    ("formula", "estimate", "ends"),
    [
        ("lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]", 0.109571, [0.079232, 0.143027]),
        ("lwage ~ 1 | yob^sob | educ ~ C(qob):C(yob):C(sob)", 0.104598, [0.024319, 0.213663]),
    ],
)
def test_the_reference_numbers_on_angrist_and_kruegers_data(outside_data, formula, estimate, ends):
    model = gs.IV(formula, pd.read_csv(outside_data("ak91.csv.xz")))
    assert_allclose(model.confidence_set("educ", method="jlm").intervals, [ends], atol=1e-6)
    assert_allclose(model.fit("fejiv").params["educ"], estimate, atol=1e-6)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cluster", [None, "shift", "region"])
def test_tests_and_estimates_are_the_literal_ones(cluster, weights):
    data = courts()
    model = declare(data, cluster, weights=weights)
    literal, y, x, _ = literal_of(data, cluster, weights)
    nulls = [-30, 0, 0.5, 2]
    assert_allclose(model.statistic(nulls, method="jlm"), [literal.statistic(y - b * x, x) for b in nulls], rtol=1e-6)
    if cluster:
        assert_allclose(model.statistic(nulls, method="jar"), [literal.jackknife_ar(y - b * x) for b in nulls], 1e-6)
    fejiv, ujive = model.fit("fejiv"), model.fit("ujive")
    estimate = x @ literal.a @ y / (x @ literal.a @ x)
    error = np.sqrt(literal.variance(y - estimate * x, x).item()) / abs(x @ literal.a @ x)
    assert_allclose([fejiv.params["x"], fejiv.std_errors["x"]], [estimate, error], rtol=1e-6)
    assert_allclose([ujive.params["x"], ujive.std_errors["x"]], literal.ujive(y, x), rtol=1e-6)


def test_the_jackknife_ar_test_takes_many_controls():
    data = courts(count=20).assign(judge=lambda frame: 2 * frame["court"] + frame.index % 2)
    literal, y, x, _ = literal_of(data)
    assert_allclose(declare(data).test({"x": 1}, method="jar").statistic, literal.jackknife_ar(y - x), rtol=1e-6)


def test_effects_that_are_nested_in_clusters_inflate_no_row():
    data = linear_data(n=150, k=6)
    data = data[data.groupby("group")["y"].transform("size") > 1]
    effects, z = indicators(data["group"]), data.filter(like="z").to_numpy()
    literal = Literal(np.hstack([effects, data[["control"]]]), z, data["group"], nested=effects)
    found = iv(data, absorb="group", cov=gs.Cluster("group")).test({"x0": 1}, method="jlm").statistic
    assert_allclose(found, literal.statistic(data.eval("y - x0").to_numpy(), data["x0"].to_numpy()), rtol=1e-6)


def test_two_regressors_and_a_projection():
    data = courts(strength=1.5)
    model = declare(data, "shift", "y ~ age | court | x + other ~ C(judge)")
    literal, y, *x = literal_of(data, "shift")
    points = np.array([[0.5, 0], [1, -1], [-40, 25]])
    assert_allclose(model.statistic(points, method="jlm"), [literal.statistic(y - b @ x, x) for b in points], rtol=1e-6)
    fejiv = model.fit("fejiv")
    assert_allclose(list(fejiv.params.values()), np.linalg.solve(x @ literal.a @ np.transpose(x), x @ literal.a @ y))
    model = declare(courts(rows=900), "shift", "y ~ age | court | x + other ~ C(judge)")
    ((low, high),) = model.confidence_set("x", method="jlm").intervals
    grid = np.linspace(-3, 3, 3001)
    least = [model.statistic({"x": end, "other": grid}, method="jlm").min() for end in (low, high)]
    assert_allclose(least, stats.chi2.isf(0.05, 2), rtol=1e-3)


@pytest.mark.parametrize("cluster", [None, "group"])
def test_a_nonlinear_residual(cluster):
    data = linear_data(n=120, k=5).eval("y = exp(0.2 * x0) + 0.1 * y")
    z = data.filter(like="z")
    options = {"instruments": ["1", *z], "cov": gs.Cluster(cluster) if cluster else "robust"}
    model = gs.GMM("y - a * exp(b * x0)", data, {"a": (0, 3), "b": (-1, 1)}, **options)
    literal = Literal(np.empty((len(data), 0)), np.column_stack([np.ones(len(data)), z]), cluster and data[cluster])
    y, x = data["y"].to_numpy(), data["x0"].to_numpy()
    points = [[1, 0.2], [1.5, -0.3]]
    expected = [literal.statistic(y - a * np.exp(b * x), [np.exp(b * x), a * x * np.exp(b * x)]) for a, b in points]
    assert_allclose(model.statistic(points, method="jlm"), expected, rtol=1e-6)
    if cluster is None:
        found = model.confidence_set("b", method="jlm")
        assert [b in found for b in (0.2, -0.5)] == [not model.test({"b": b}, method="jlm").reject for b in (0.2, -0.5)]


def test_a_discount_factor_allows_for_its_estimated_mean():
    rng = np.random.default_rng(0)
    f = 0.5 + rng.standard_normal(150)
    returns = np.outer(f, np.linspace(0.1, 0.6, 6)) + 0.2 + rng.standard_normal((150, 6))
    data = pd.DataFrame(returns).add_prefix("r").assign(f=f)
    options = {"instruments": [list(data)[:-1], ["1"]], "strong": "mu"}
    model = gs.GMM(["1 - b * (f - mu)", "f - mu"], data, {"b": (-9, 9), "mu": (-5, 5)}, **options)
    literal, x = Literal(np.empty((150, 0)), returns), f - f.mean()
    for b in (0.0, 1.3):
        e = 1 - b * x
        extra = x * (b * np.mean(literal.a @ x) - np.mean(literal.a @ e))
        assert_allclose(model.test({"b": b}, method="jlm").statistic, literal.statistic(e, x, extra), rtol=1e-6)


@pytest.mark.parametrize("method", ["jlm", "jar"])
@pytest.mark.parametrize("seed", range(8))
def test_the_exact_set_is_what_the_test_accepts(seed, method):
    model = declare(courts(seed, strength=0.1 * seed), "shift")
    found = model.confidence_set("x", method=method, alpha=0.2)
    critical = model.test({"x": 0}, method=method, alpha=0.2).critical_value
    grid = np.tan(np.linspace(-1.57, 1.57, 401))
    assert [b in found for b in grid] == list(model.statistic(grid, method=method) <= critical)
    ends = [end for piece in found.intervals for end in piece if np.isfinite(end)]
    assert_allclose(model.statistic(ends, method=method), critical, rtol=1e-7)
    assert method == "jar" or model.fit("fejiv").params["x"] in found


def test_units_order_and_the_way_of_declaring_do_not_matter():
    data = courts()
    expected = np.array(declare(data, "shift").confidence_set("x", method="jlm").intervals)
    moved = data.eval("y = 1e6 * (y + 3 * x + 50 * age + 1000)").eval("x = -x / 1e3").sample(frac=1, random_state=0)
    found = declare(moved, "shift", "y ~ age + C(court) + [x ~ C(judge)]").confidence_set("x", method="jlm")
    assert_allclose(found.intervals, -1e9 * (expected[:, ::-1] + 3), rtol=1e-7)
    dummies = pd.get_dummies(data["judge"], prefix="j", dtype=float)
    options = {"instruments": list(dummies), "controls": {"xb": "age + C(court)"}, "cov": gs.Cluster("shift")}
    as_gmm = gs.GMM("y - b * x - xb", data.join(dummies), {"b": (-9, 9)}, **options)
    assert_allclose(as_gmm.confidence_set("b", method="jlm").intervals, expected, rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "shift"])
def test_frequency_weights_are_repeated_rows(cluster):
    data = courts().assign(count=lambda frame: 1 + frame.index % 3)
    counted = declare(data, cluster, weights="count", weight_type="frequency")
    repeated = declare(data.loc[data.index.repeat(data["count"])].reset_index(), cluster)
    assert_allclose(*(each.confidence_set("x", method="jlm").intervals for each in (counted, repeated)), rtol=1e-7)
    for estimator in ("ujive", "fejiv"):
        first, second = (each.fit(estimator) for each in (counted, repeated))
        assert_allclose(first.wald_intervals()["x"], second.wald_intervals()["x"], rtol=1e-7)
        assert_allclose(first.controls, second.controls, rtol=1e-6)


def test_a_judge_with_one_case_is_left_out_with_that_case():
    data = courts()
    lone = pd.concat([data, data.iloc[:2].assign(judge=[90, 91], y=[50, -9])], ignore_index=True)
    found = declare(lone).confidence_set("x", method="jlm")
    assert_allclose(found.intervals, declare(data).confidence_set("x", method="jlm").intervals, rtol=1e-7)
    assert any("2 of the 12 instruments each vary within a single row" in note for note in found.notes)
    assert_allclose(declare(lone).fit("ujive").params["x"], declare(data).fit("ujive").params["x"], rtol=1e-7)


def test_a_judge_within_one_cluster_becomes_a_control():
    data = courts()
    data.loc[data["judge"] == 4, "shift"] = 9999
    with pytest.warns(gs.GmmsplitWarning, match="1 of the 10 instruments each vary within a single cluster"):
        found = declare(data, "shift").fit("fejiv")
    expected = declare(data, "shift", "y ~ age + I(judge == 4) | court | x ~ C(judge)").fit("fejiv")
    assert_allclose(found.params["x"], expected.params["x"], rtol=1e-7)


def test_tiny_cells_stop_the_iteration_before_it_blows_up():
    rng = np.random.default_rng(3)
    judge = np.repeat(np.arange(150), 2 + np.arange(150) % 2)
    x = rng.standard_normal(150)[judge] + rng.standard_normal(len(judge))
    data = {"y": x + rng.standard_normal(len(x)), "x": x, "judge": judge, "unit": rng.integers(130, size=len(x))}
    model = gs.IV("y ~ 1 | unit | x ~ C(judge)", data)
    operator = leave_out_design(model._prepared.sources.tested).operator
    assert 1e-6 < operator.leftover < 0.25 and np.abs(operator.theta).max() < 1e3


def test_ujive_warns_of_small_groups_and_small_sample_corrects_it():
    data = courts(rows=600, judges=4).assign(pair=np.arange(600) // 2)
    model = declare(data, formula="y ~ 1 | pair | x ~ C(judge)")
    with pytest.warns(gs.GmmsplitWarning, match="too small by about 29%"):
        plain = model.fit("ujive")
    assert "is corrected" not in str(plain)
    assert_allclose(model.fit("ujive", small_sample=True).std_errors["x"], np.sqrt(2) * plain.std_errors["x"])


def test_ujive_warns_when_the_outcomes_mean_moves_it():
    with pytest.warns(gs.GmmsplitWarning, match="depends on the outcome's mean"):
        declare(courts(1).eval("y = y + 1e5")).fit("ujive")


def test_the_default_says_what_is_wrong_with_clustering_by_judge():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GmmsplitWarning)
        found = declare(courts(rows=900, count=6, judges=5), "judge").test({"x": 0})
    assert found.method == "kj" and any("level at which cases are assigned" in note for note in found.notes)


def panel():
    return courts().assign(year=np.arange(180) % 6, firm=np.arange(180) // 6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: declare(courts(), "judge"), "clusters contain whole instruments.*level at which cases are assigned"),
        (lambda: declare(courts(count=20), "court"), "clusters contain whole instruments"),
        (lambda: gs.IV(JUDGES, courts(), cov=gs.Cluster(["shift", "region"])), "one-way clusters.*Cluster in one"),
        (lambda: iv(linear_data(), cov="hac"), "independent rows or one-way clusters"),
        (lambda: iv(linear_data(), cov="har"), "independent rows or one-way clusters"),
        (lambda: gs.IV("y ~ [x ~ lag(y) + age]", panel(), entity="firm", time="year"), r"lag\(y\) carry the errors"),
        (lambda: gs.IV("y ~ [x ~ lag(x) + age]", panel(), entity="firm", time="year"), r"lag\(x\) carry the errors"),
        (lambda: euler("delta * stock * growth**-gamma - 1"), r"lag\(growth\).* carry the errors"),
        (euler, "one residual"),
        (
            lambda: gs.DynamicPanel(
                "y ~ lag(y)", panel(), entity="firm", time="year", instruments=[gs.PanelLags("y", 2)]
            ),
            "dynamic panel's instruments",
        ),
    ],
)
def test_refusals_name_their_cause(build, cause):
    model = build()
    with pytest.raises(gs.GmmsplitError, match=cause):
        model.confidence_set(model.params[0], method="jlm")
    if isinstance(model, gs.IV):
        for estimator in ("ujive", "fejiv"):
            with pytest.raises(gs.GmmsplitError, match=cause):
                model.fit(estimator)


def test_the_lags_of_an_exogenous_instrument_are_allowed():
    model = gs.IV("y ~ [x ~ age + lag(age)]", panel(), entity="firm", time="year")
    assert np.isfinite(model.statistic([0], method="jlm")).all()


def test_instruments_in_few_clusters_get_a_warning():
    model = instruments.leverage(np.random.default_rng(0), 40, 3, True, True).declare()
    for ask in (lambda: model.test({"x": 1}, method="jlm"), lambda: model.fit("ujive")):
        with pytest.warns(gs.GmmsplitWarning, match="very few clusters"):
            assert any("very few clusters" in note for note in ask().notes)


def test_it_keeps_its_size_where_effects_differ_and_is_offered_there():
    design = instruments.lotteries("", 0.4, 1.0, 0.3, rows=1000)
    model = design.draw(np.random.default_rng(0)).declare()
    rates = gs.simulate(lambda rng: design.draw(rng).data, model, ["jlm", "clr"], {"x": 0.5}, replications=800).rates
    assert 0.02 < rates["jlm"][0] < 0.07 and rates["clr"][0] > 0.3
    for method in ("clr", "s"):
        assert any("method='jlm'" in note for note in model.confidence_set("x", method=method).notes)
    assert not any("rejects the model" in note for note in model.confidence_set("x", method="jlm").notes)


@pytest.mark.parametrize("formula", [JUDGES, "y ~ age + [x ~ other + weight]"])
def test_a_stacked_simulation_decides_as_each_model_does(formula, monkeypatch):
    monkeypatch.setattr("gmmsplit._models.simulation._LARGEST_BATCH", 4)
    drawn = []

    def generate(rng):
        fresh = courts(int(rng.integers(1000)), strength=0)
        changing = ["y", "x"] if formula == JUDGES else ["y", "x", "age", "other", "weight"]
        drawn.append(courts().assign(**fresh[changing]))
        return drawn[-1]

    study = gs.simulate(
        generate, declare(courts(), "shift", formula), ["jlm", "jar"], {"x": 0}, replications=12, alpha=0.5
    )
    for method in ("jlm", "jar"):
        rejected = [declare(each, "shift", formula).test({"x": 0}, method=method, alpha=0.5).reject for each in drawn]
        assert study.rates[method][0] == pytest.approx(np.mean(rejected))


def test_it_reaches_summaries_tables_fits_of_other_packages_and_the_command(tmp_path, capsys):
    data = courts(rows=600, count=6, judges=5)
    model = declare(data, "shift")
    found = model.confidence_set("x")
    assert found.method == "jlm" and found.intervals == model.confidence_set("x", method="jlm").intervals
    assert pickle.loads(pickle.dumps(model)).confidence_set("x") == found and found.plot().lines
    summary = model.summary(["auto"], estimator="ujive", controls=True)
    assert summary.sets[0].intervals == found.intervals and "UJIVE" in str(summary)
    assert "jlm" in {each.method for each in model.summary().sets}
    assert "FEJIV" in str(gs.table([model], estimator="fejiv"))

    dummies = pd.get_dummies(data["judge"], prefix="j", dtype=float).drop(columns=[f"j_{j}" for j in range(0, 30, 5)])
    fit = pyfixest.feols(f"y ~ age | court | x ~ {' + '.join(dummies)}", data.join(dummies), vcov={"CRV1": "shift"})
    assert_allclose(gs.IV.from_fitted(fit).confidence_set("x", method="jlm").intervals, found.intervals, rtol=1e-7)
    data.to_csv(tmp_path / "cases.csv")
    options = ["--cluster", "shift", "--method", "jlm", "--estimator", "ujive"]
    assert main(["iv", str(tmp_path / "cases.csv"), JUDGES, *options]) == 0
    assert "95% Leave-out score" in capsys.readouterr().out
