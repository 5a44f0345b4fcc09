"""Covariances allow for what fixed effects and many controls take from the residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._design import absorb
from tests import literal
from tests.examples import all_statistics, iv, linear_data, names


def everything(model, small_sample=False):
    """Statistics, estimates and diagnostics that need no split."""
    tests = [model.test({"x0": 0.7}, method=method, small_sample=small_sample) for method in ("s", "k", "clr")]
    fits, found = [model.fit(name, small_sample=small_sample) for name in ("2sls", "liml", "cue")], model.diagnostics()
    return [
        *(value for each in tests for value in (each.statistic, each.pvalue)),
        *(value for fit in fits for value in (*fit.wald_intervals()["x0"], fit.j_test.statistic, fit.j_test.pvalue)),
        *(found.first_stage_f["x0"], found.cragg_donald_f, found.effective_f),
    ]


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("cov", ["robust", gs.Robust(reduced_form=True), "homoskedastic"], ids=str)
def test_two_periods_give_the_first_difference_results(cov, small_sample):
    data = linear_data().assign(unit=np.arange(240) // 2).eval("y = y - control")
    differences, testing = data.groupby("unit").diff().dropna(), data["unit"] % 3 > 0
    expected = iv(differences, "0", cov=cov, split=testing[1::2])
    for model in (iv(data, "1", absorb="unit", cov=cov, split=testing), iv(data, "C(unit)", cov=cov, split=testing)):
        assert_allclose(everything(model, small_sample), everything(expected, small_sample), rtol=1e-6)
        assert_allclose(
            *(each.statistic([0.7], method="split", small_sample=small_sample) for each in (model, expected))
        )
        assert "corrected for the 120 controls" in " ".join(model.provenance.notes)


def corrected_moments(data, controls, rows=slice(None)):
    """The instruments, residuals and regressor after partialling out, and each row's 1 - h."""
    root = np.sqrt(data["weight"].to_numpy())[rows, None]
    maker = literal.residual_maker(np.eye(len(root)), controls[rows] * root)
    z, x, y = (maker @ (data[columns].to_numpy()[rows] * root) for columns in (names(data, "z"), ["x0"], ["y"]))
    return z, y - 0.7 * x, x, np.where(np.diag(maker) > 1e-9, np.diag(maker), np.inf)[:, None]


def test_each_side_of_a_split_has_its_own_leverages():
    data = linear_data().assign(period=np.arange(240) % 7, weight=1 + np.arange(240) % 3)
    controls = np.column_stack([data["control"], pd.get_dummies(data["group"]), pd.get_dummies(data["period"])]).astype(
        float
    )
    testing = np.random.default_rng(0).random(240) < 0.6
    model = iv(data, absorb=["group", "period"], weights="weight", split=testing)
    z, error, _, kept = corrected_moments(data, controls)
    total = (z * error).sum(axis=0)
    assert_allclose(model.statistic([0.7], method="s"), total @ np.linalg.solve((z * error**2 / kept).T @ z, total))
    z, error, x, kept = corrected_moments(data, controls, ~testing)
    weights = np.linalg.solve((z * error**2 / kept).T @ z, z.T @ x)
    z, error, _, kept = corrected_moments(data, controls, testing)
    assert_allclose(
        model.statistic([0.7], method="split"),
        np.sum(z @ weights * error) ** 2 / np.sum((z @ weights * error) ** 2 / kept),
    )


def test_the_correction_starts_above_two_percent_of_the_rows():
    data = linear_data(n=250).assign(weight=1, **{f"c{j}": np.cos(j * np.arange(250)) for j in range(1, 6)})
    for count, corrected in ((4, False), (5, True)):
        terms = [f"c{j}" for j in range(1, count + 1)]
        model = iv(data, " + ".join(terms))
        z, error, _, kept = corrected_moments(data, np.column_stack([np.ones(250), data[terms]]))
        total, variance = (z * error).sum(axis=0), (z * error**2 / (kept if corrected else 1)).T @ z
        assert_allclose(model.statistic([0.7], method="s"), total @ np.linalg.solve(variance, total))
        assert any("corrected" in note for note in model.provenance.notes) == corrected


def test_strong_dummies_in_gmm_are_corrected_like_controls():
    data = linear_data(n=90).assign(**{f"d{j}": 1.0 * (np.arange(90) % 15 == j) for j in range(15)})
    dummies = names(data, "d")
    strong = [f"g{name}" for name in dummies]
    residual = "y - b * x0 - " + " - ".join(f"g{name} * {name}" for name in dummies)
    gmm = gs.GMM(residual, data, ["b", *strong], instruments=[*dummies, "z0"], strong=strong)
    linear = gs.IV(f"y ~ 0 + {' + '.join(dummies)} + [x0 ~ z0]", data)
    assert_allclose(gmm.statistic([0.7], method="s"), linear.statistic([0.7], method="s"))
    assert_allclose(gmm.fit().std_errors["b"], linear.fit().std_errors["x0"])


@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.Cluster("group")], ids=str)
@pytest.mark.parametrize(("controls", "effects"), [("control", "unit"), ("control + C(unit)", None)])
def test_singletons_are_dropped_and_counted(cov, controls, effects):
    data = linear_data().assign(unit=np.r_[-np.arange(1, 61), np.arange(180) // 3])
    model, expected = (iv(frame, controls, absorb=effects, cov=cov) for frame in (data, data[60:]))
    assert (model.provenance.rows_used, model.provenance.rows_singleton) == (
        180,
        60,
    ) and "60 dropped as singletons" in repr(model)
    assert_allclose(everything(model), everything(expected), rtol=1e-6)
    assert_allclose(all_statistics(model, [0.7]), all_statistics(expected, [0.7]))


@pytest.mark.parametrize("direct_levels", [2000, 0])
def test_a_chain_of_singletons_is_followed_to_its_end(monkeypatch, direct_levels):
    monkeypatch.setattr(absorb, "_MOST_DIRECT_LEVELS", direct_levels)
    data = linear_data().assign(a=np.r_[50, 51, 51, np.arange(237) % 10], b=np.r_[60, 60, 0, np.arange(237) % 7])
    assert iv(data, absorb=["a", "b"]).provenance.rows_singleton == 3


def test_estimated_leverages_are_close_to_exact_ones(monkeypatch):
    data = linear_data(n=900).assign(a=np.arange(900) // 3, b=np.random.default_rng(0).integers(150, size=900))
    exact = iv(data, absorb=["a", "b"])
    monkeypatch.setattr(absorb, "_MOST_DIRECT_LEVELS", 0)
    estimated = iv(data, absorb=["a", "b"])
    assert_allclose(all_statistics(estimated, [0.7], ["s", "k"]), all_statistics(exact, [0.7], ["s", "k"]), rtol=0.03)
    assert "estimated leverage" in repr(estimated)


@pytest.mark.parametrize(("controls", "effects"), [("control", "unit"), ("control + C(unit)", None)])
def test_a_random_split_keeps_small_groups_whole(controls, effects):
    data = linear_data().assign(unit=np.r_[np.arange(160) // 2, np.full(80, -1)])
    model = iv(data, controls, absorb=effects)
    testing = model._prepared.split.masks[0]
    assert (testing[:160:2] == testing[1:160:2]).all() and 20 < testing[160:].sum() < 60
    assert "small groups kept whole" in model.provenance.split


@pytest.mark.parametrize(
    ("controls", "effects"),
    [("1", ["unit"]), ("C(unit)", None), ("C(unit)", ["period"]), ("C(unit):period", ["unit", "period"])],
)
def test_effects_nested_in_clusters_use_no_degrees_of_freedom(controls, effects):
    data = linear_data(n=480).assign(unit=np.arange(480) // 4, period=np.arange(480) % 4)
    model = iv(data, controls, absorb=effects, cov=gs.Cluster("unit"))
    units, periods = (pd.get_dummies(data[name]).to_numpy(float) for name in ("unit", "period"))
    columns = [
        units,
        *([periods] if "period" in (effects or ()) else []),
        *([units * data[["period"]].to_numpy()] if ":" in controls else []),
    ]
    z, x, y = (
        literal.residual_maker(data[part].to_numpy(), np.hstack(columns)) for part in (names(data, "z"), ["x0"], ["y"])
    )
    sums = units.T @ (z * (y - 0.7 * x))
    assert_allclose(
        model.statistic([0.7], method="s"), sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    )
    noise = units.T @ (z * literal.residual_maker(x, z))
    wald = (x.T @ z @ np.linalg.solve(noise.T @ noise, z.T @ x)).item()
    assert_allclose(model.diagnostics().first_stage_f["x0"], wald / 4 * 119 / 120, rtol=0.02)
    assert "nested in clusters" in repr(model)


def test_effects_that_cross_clusters_are_corrected():
    data = linear_data().assign(unit=np.arange(240) // 2)
    clustered, robust = iv(data, absorb="unit", cov=gs.Cluster(np.arange(240))), iv(data, absorb="unit")
    assert_allclose(*(all_statistics(model, [0.7], ["s", "k", "clr"]) for model in (clustered, robust)))
