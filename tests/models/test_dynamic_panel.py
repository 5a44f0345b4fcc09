"""Difference and system GMM, against literal formulas for each unit, and against other programs' output."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gmmsplit as gs

PANEL = {"entity": "firm", "time": "year"}
LAGS = [gs.PanelLags("y", 2, 3), gs.PanelLags("x", 1, 2)]
YEARS = 7


def economy(seed=0, firms=300, years=YEARS, gaps=0.0, rho=0.5):
    rng = np.random.default_rng(seed)
    effect, (x, w, shock) = rng.standard_normal(firms), rng.standard_normal((3, years + 20, firms))
    y = np.zeros_like(x)
    for t in range(1, len(y)):
        x[t] += 0.5 * x[t - 1] + 0.3 * shock[t - 1]
        y[t] = rho * y[t - 1] + x[t] + w[t] + effect + shock[t]
    year, firm = np.divmod(np.arange(years * firms), firms)
    data = pd.DataFrame(
        {"firm": firm, "year": 2000 + year, "y": y[20:].ravel(), "x": x[20:].ravel(), "w": w[20:].ravel()}
    )
    data["w"] = data["w"].mask(rng.random(len(data)) < gaps / 2)
    return data[rng.random(len(data)) >= gaps].sample(frac=1, random_state=0)


def one_unit(rows, transform, system, time_effects, collapse):
    """Its [y, X] in levels, F, Z, and the matrix of first differences. Rows that do not exist are zeros."""
    y, x, w = rows.set_index("year").reindex(2000 + np.arange(YEARS))[["y", "x", "w"]].to_numpy().T
    exogenous = np.column_stack(
        [w, *([np.ones(YEARS)] if system else []), *(np.eye(YEARS)[2:] if time_effects else [])]
    )
    levels = np.column_stack([y, np.r_[np.nan, y[:-1]], x, exogenous])
    has = np.isfinite(levels).all(axis=1)
    changes, deviations = np.zeros((2, YEARS, YEARS))
    for t in range(1, YEARS):
        if has[t] and has[t - 1]:
            changes[t, [t - 1, t]] = -1, 1
        if has[t - 1] and (later := has[t:].sum()):
            deviations[t, t - 1 :] = np.sqrt(later / (later + 1)) * np.r_[1, has[t:] / -later]
    first = {"differences": changes, "deviations": deviations}[transform]

    def lagged(values, lags, exists):
        columns = [np.nan_to_num(np.r_[np.full(lag, np.nan), values][:YEARS]) * exists for lag in lags]
        return np.column_stack(columns) if collapse else np.hstack([np.diag(each) for each in columns])

    blocks = [np.hstack([lagged(y, (2, 3), first.any(axis=1)), lagged(x, (1, 2), first.any(axis=1))])]
    if system:
        blocks.append(
            np.hstack([lagged(np.diff(y, prepend=np.nan), [1], has), lagged(np.diff(x, prepend=np.nan), [0], has)])
        )
    f, levels = np.vstack([first, np.diag(1.0 * has)]) if system else first, np.nan_to_num(levels)
    return levels, f, np.hstack([f @ levels[:, 3:], block_diag(*blocks)]), changes


def literal(data, *options):
    levels, f, z, changes = map(
        np.array, zip(*(one_unit(rows, *options) for _, rows in data.groupby("firm")), strict=True)
    )
    z = z[:, :, np.abs(z).sum(axis=(0, 1)) > 1e-9]
    products = z.swapaxes(1, 2) @ f @ levels
    zy, zx = products.sum(axis=0)[:, 0], products.sum(axis=0)[:, 1:]

    def gain(variance):
        weights = np.linalg.solve(variance, zx)
        return np.linalg.solve(weights.T @ zx, weights.T)

    def variance(b):
        return (sums := products @ np.r_[1, -b]).T @ sums

    first_gain = gain((z.swapaxes(1, 2) @ f @ f.swapaxes(1, 2) @ z).sum(axis=0))
    first = first_gain @ zy
    second_gain, robust = gain(variance(first)), first_gain @ variance(first) @ first_gain.T
    second, usual = second_gain @ zy, np.linalg.inv(zx.T @ np.linalg.solve(variance(first), zx))
    steps = 1e-5 * np.eye(len(first))
    d = np.transpose([(gain(variance(first + h)) - gain(variance(first - h))) @ zy / 2e-5 for h in steps])
    corrected = usual + d @ usual + usual @ d.T + d @ robust @ d.T
    errors, serial = changes @ levels @ np.r_[1, -second], {}
    for order in (1, 2):
        lag = np.pad(errors, ((0, 0), (order, 0)))[:, :YEARS]
        each, slopes = (lag * errors).sum(axis=1), np.einsum("it,itj->j", lag, changes @ levels)[1:]
        cross = slopes @ second_gain @ (products @ np.r_[1, -second]).T @ each
        serial[order] = each.sum() / np.sqrt(each @ each - 2 * cross + slopes @ corrected @ slopes)
    j = (zy - zx @ second) @ np.linalg.solve(variance(first), zy - zx @ second)
    return {"one-step": (first, robust), "two-step": (second, corrected)}, serial, j, len(zy)


def declare(data, **options):
    return gs.DynamicPanel("y ~ lag(y) + x + w", data, **PANEL, **({"instruments": LAGS, "exogenous": ["w"]} | options))


@pytest.mark.parametrize("transform", ["differences", "deviations"])
@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize(
    ("gaps", "time_effects", "collapse"), [(0, True, False), (0.15, True, True), (0.15, False, False)]
)
def test_estimates_and_diagnostics_match_literal_formulas(transform, system, gaps, time_effects, collapse):
    data, lags = economy(gaps=gaps), [gs.PanelLags(each.column, each.first, each.last, collapse) for each in LAGS]
    model = declare(data, instruments=lags, transform=transform, system=system, time_effects=time_effects)
    estimates, serial, j, instruments = literal(data, transform, system, time_effects, collapse)
    for name, (values, covariance) in estimates.items():
        fit = model.fit(name)
        assert_allclose([*fit.params.values(), *fit.controls["estimate"]], values, rtol=1e-6, atol=1e-9)
        assert_allclose([*fit.std_errors.values(), *fit.controls["std_error"]], np.sqrt(np.diag(covariance)), rtol=1e-5)
        assert_allclose(fit.j_test.statistic, j)
    found = model.diagnostics()
    assert_allclose([found.serial_correlation[1], found.serial_correlation[2]], list(serial.values()), rtol=1e-5)
    assert found.instruments == instruments and found.j_test.df == instruments - len(values)


@pytest.mark.parametrize(
    ("options", "coefficients", "instruments", "j", "serial"),
    [
        ({}, [0.1700616, 0.1046652, -0.9510582, 0.1277298], 36, 47.860, [-1.19, -0.81]),
        ({"time_effects": True}, [0.2710675, 0.1382542, -0.5668527, 0.2092231], 42, 32.666, [-1.29, -0.31]),
        ({"system": True}, [0.9453810, 0.1429764, -0.4477795, 0.1521917], 51, 96.442, [-2.35, -1.15]),
        ({"transform": "deviations"}, [0.0905525, 0.1179995, -0.8379635, 0.1197220], 36, 37.921, [-1.01, -0.59]),
    ],
)
def test_it_gives_what_xtabond2_and_pydynpd_print(options, coefficients, instruments, j, serial, outside_data):
    """The figures are from the README and the benchmark of pydynpd 0.2.2, and from running it."""
    options = options | {"instruments": [gs.PanelLags("n", 2, 4), gs.PanelLags("w", 1, 3)], "exogenous": ["k"]}
    model = gs.DynamicPanel(
        "n ~ lag(n) + lag(n, 2) + w + k", pd.read_csv(outside_data("abdata.csv")), entity="id", time="year", **options
    )
    fit, found = model.fit(), model.diagnostics()
    printed = [each[name] for name in ("lag(n)", "w") for each in (fit.params, fit.std_errors)]
    assert_allclose(printed, coefficients, atol=6e-8, rtol=0)
    assert_allclose(list(found.serial_correlation.values()), serial, atol=0.005)
    assert (found.instruments, found.units) == (instruments, 140) and abs(found.j_test.statistic - j) < 5e-4


def test_it_gives_arellano_and_bonds_table_4(outside_data):
    formula = "n ~ lag(n) + lag(n, 2) + w + lag(w) + k + lag(k) + lag(k, 2) + ys + lag(ys) + lag(ys, 2)"
    options = {"instruments": gs.PanelLags("n"), "exogenous": ["w", "k", "ys"], "time_effects": True}
    model = gs.DynamicPanel(formula, pd.read_csv(outside_data("abdata.csv")), entity="id", time="year", **options)
    found = [each["lag(n)"] for fit in (model.fit("one-step"), model.fit()) for each in (fit.params, fit.std_errors)]
    assert_allclose(found, [0.6862, 0.1446, 0.6287, 0.1934], atol=5e-5, rtol=0)
    assert abs(model.fit().j_test.statistic - 31.381) < 5e-4 and model.provenance.rows_used == 611


@pytest.mark.parametrize("sample", [False, True])
@pytest.mark.parametrize("method", ["s", "k", "clr", "split"])
def test_its_tests_are_those_of_the_same_moments_in_gmm(method, sample):
    data = economy(gaps=0.1).assign(z=lambda each: each["x"] + np.sin(each.index))
    options = {
        "instruments": [*LAGS, "z"],
        "sample": data["year"] > 2002 if sample else None,
        "split": gs.Split.random(seed=3),
    }
    moments = "diff(y - a * lag(y) - b * x) - xb"
    same = options | {"instruments": [*LAGS, "diff(z)"], "controls": {"xb": "diff(w) + C(year)"}}
    expected = gs.GMM(moments, data, ["a", "b"], **PANEL, **same).statistic([[0.4, 1.1]], method=method)
    assert_allclose(
        declare(data, time_effects=True, **options).statistic([[0.4, 1.1]], method=method), expected, rtol=1e-7
    )


def test_no_result_depends_on_the_variables_units_or_on_the_order_of_rows():
    data = economy(gaps=0.1)
    first = declare(data, system=True, time_effects=True)
    second = declare(data.sort_index().eval("x = 1e6 * x").eval("w = 1e-5 * w"), system=True, time_effects=True)
    assert_allclose(*([each.fit().params["lag(y)"], each.fit().std_errors["lag(y)"]] for each in (first, second)))
    assert_allclose(*(each.test({"lag(y)": 0.5, "x": 0}, method="split").pvalue for each in (first, second)))


def test_sets_tables_plots_and_simulations_work_on_it():
    model = pickle.loads(pickle.dumps(declare(economy(), system=True)))
    summary = model.summary(
        ["auto", "s", "split", "lc"], params={"Persistence": "lag(y)", "Long run": "w / (1 - lag(y))"}
    )
    assert all({"Persistence": 0.5, "Long run": 2}[found.name] in found for found in summary.sets)
    assert summary.fit.params == model.fit().params and summary.fit.std_errors == model.fit().std_errors
    assert json.loads(summary.to_json())["diagnostics"]["serial_correlation"].keys() == {"1", "2"}
    assert repr(pickle.loads(pickle.dumps(summary))).count("J test") == 1
    assert (0.5, 1) in (region := model.confidence_set(["lag(y)", "x"], method="s")) and region.plot().lines
    frame = gs.table([model, declare(economy(), time_effects=True)], estimator="one-step").to_frame()
    assert frame.loc[["year fixed effects", "Units", "Observations"]].to_numpy().tolist() == [
        ["No", "Yes"],
        ["300", "300"],
        ["1,800", "1,500"],
    ]
    study = gs.simulate(lambda rng: economy(rng), model, ["s"], {"lag(y)": [0.5, 0.9], "x": [1, 1]}, replications=20)
    assert study.rates["s"][0] <= 0.2 and study.rates["s"][1] == 1


def test_clusters_may_hold_several_units():
    data = economy().assign(industry=lambda each: each["firm"] // 2)
    plain, clustered = (declare(data, cov=cov) for cov in (None, gs.Cluster("industry")))
    assert clustered.fit("one-step").params == pytest.approx(dict(plain.fit("one-step").params))
    assert "150 clusters" in clustered.provenance.covariance and clustered.diagnostics().units == 300
    assert clustered.fit("one-step").std_errors["x"] != pytest.approx(plain.fit("one-step").std_errors["x"], rel=1e-3)


def test_serial_correlation_and_crowded_instruments_are_noted():
    data = economy(firms=1000).sort_index()
    data["y"] += np.random.default_rng(1).standard_normal(len(data)) * 2  # an error of measurement
    assert any("two periods apart" in note for note in declare(data).summary("s").notes)
    assert not declare(economy(firms=1000)).diagnostics().notes
    crowded = declare(economy(firms=70))
    for method, is_noted in (("s", True), ("clr", True), ("split", False)):
        notes = crowded.test({"lag(y)": 0.5, "x": 1}, method=method, small_sample=True).notes
        assert any("may reject too often" in note for note in notes) == is_noted


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ lag(y) + [x ~ w]", {}, "looks like"),
        ("y ~ lag(y) | firm", {}, "looks like"),
        ("y ~ 1", {}, "needs regressors"),
        ("y ~ lag(y) + x", {"exogenous": ["w"]}, "regressor in exogenous= 'w'"),
        ("y ~ lag(y) + x", {"exogenous": ["lag(y)"]}, "built from the outcome"),
        ("y ~ x", {"exogenous": ["x"]}, "none to test"),
        ("y ~ lag(y) + firm", {}, "Not identified: firm"),
        ("y ~ lag(y) + firm", {"transform": "deviations"}, "Not identified: firm"),
        ("y ~ lag(y)", {"transform": "orthogonal"}, "differences, deviations"),
        ("y ~ lag(y)", {"cov": "robust"}, "clustered in one way"),
        ("y ~ lag(y)", {"cov": gs.Cluster("year")}, "whole units"),
        ("y ~ lag(y)", {"instruments": [gs.PanelLags("y", 9)]}, "gives no instrument"),
        ("y ~ lag(y)", {"instruments": [["y"]]}, "lists PanelLags"),
        ("y ~ lag(y, 6)", {}, "No unit has the periods"),
    ],
)
def test_mistakes_are_named(formula, options, cause):
    with pytest.raises(gs.GmmsplitError, match=cause):
        gs.DynamicPanel(formula, economy(), **PANEL, **({"instruments": LAGS} | options))


def test_an_exogenous_regressor_that_the_effects_absorb_is_dropped_by_name():
    with pytest.warns(gs.GmmsplitWarning, match="firm cannot be told"):
        model = gs.DynamicPanel("y ~ lag(y) + firm", economy(), **PANEL, instruments=LAGS, exogenous="firm")
    assert list(model.fit().params) == ["lag(y)"]


@pytest.mark.parametrize("instrument", ["log(q)", gs.PanelLags("log(q)", 1, 2), "-log(q)"])
def test_an_infinite_instrument_is_refused_by_name_and_row(instrument):
    data = economy().reset_index(drop=True).assign(q=2.0)
    data.loc[14, "q"] = 0
    with pytest.raises(gs.DataError, match=r"log\(q\)' is infinite in row 14"):
        declare(data, instruments=[*LAGS, instrument])


def test_the_levels_of_a_system_never_have_a_lead_as_their_instrument():
    def with_first_lag(first):
        model = declare(economy(), instruments=[gs.PanelLags("y", 2, 3), gs.PanelLags("x", first, 2)], system=True)
        return {name for name in model._prepared.sources.partialled.samples.design.names if "diff(x)" in name}

    assert with_first_lag(0) == with_first_lag(1) != with_first_lag(2)
