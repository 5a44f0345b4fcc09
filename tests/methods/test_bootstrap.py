"""The restricted wild bootstrap of S, against a literal loop over the signs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._methods import sign_flips
from tests.examples import iv, linear_data

BOOTSTRAP = {"method": "s", "variant": "bootstrap"}
INSTRUMENTS = ["z0", "z1", "z2"]


def clustered(count, seed=0, **options):
    data = linear_data(seed, k=3, **options)
    return data.assign(group=data["group"] % count, firm=np.arange(len(data)) % 7)


def literal(equations, group, weights=None):
    """S and its p-value over all signs. Each equation is its residuals, its controls and its instruments."""
    root, dummies = np.ones(len(group)) if weights is None else np.sqrt(weights), pd.get_dummies(group).to_numpy(float)

    def left(values, controls):
        scaled = controls * root[:, None]
        return values - scaled @ (np.linalg.pinv(scaled) @ values) if controls.size else values

    prepared = [(left(e * root, x), x, left(z * root[:, None], x)) for e, x, z in equations]

    def statistic(signs):
        sums = dummies.T @ np.hstack([z * left(e * (dummies @ signs), x)[:, None] for e, x, z in prepared])
        return sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))

    draws = np.array([statistic(signs) for signs in itertools.product([1, -1], repeat=dummies.shape[1])])
    return draws[0], np.mean(draws >= draws[0] * (1 - 1e-9))


def with_constant(data, *columns):
    return np.column_stack([np.ones(len(data)), *(data[each] for each in columns)])


def test_the_reference_numbers_on_cards_data():
    card = gs.datasets.load("card")
    card["region"] = card[[f"reg66{j}" for j in range(1, 10)]].to_numpy().argmax(axis=1)
    model = gs.IV("lwage ~ exper + expersq + black + smsa + [educ ~ nearc4 + nearc2]", card, cov=gs.Cluster("region"))
    result = model.test({"educ": 0}, **BOOTSTRAP)
    assert_allclose([result.statistic, result.pvalue], [5.70209, 14 / 512], rtol=1e-6)
    assert result.reject and "all 512 ways" in str(result)


@pytest.mark.parametrize("case", ["plain", "weights", "crossing effects", "nested effects"])
@pytest.mark.parametrize("null", [0.7, 1.0])
def test_linear_iv_matches_the_literal_loop(case, null):
    data = clustered(8).assign(w=lambda frame: np.exp(frame["z1"]))
    absorb, weights = {"crossing effects": "firm", "nested effects": "group"}.get(case), case == "weights"
    model = iv(data, cov=gs.Cluster("group"), absorb=absorb, weights="w" if weights else None)
    controls = with_constant(data, "control")
    controls = controls if absorb is None else np.column_stack([controls[:, 1], pd.get_dummies(data[absorb])])
    equation = (data["y"] - null * data["x0"]).to_numpy(), controls.astype(float), data[INSTRUMENTS].to_numpy()
    result = model.test({"x0": null}, **BOOTSTRAP)
    expected = literal([equation], data["group"], data["w"].to_numpy() if weights else None)
    assert_allclose([result.statistic, result.pvalue], expected, rtol=1e-8)


@pytest.mark.parametrize("controls", [False, True])
def test_a_nonlinear_model_matches_the_literal_loop(controls):
    data = clustered(8)
    options = {"controls": {"xb": "1 + control"}} if controls else {}
    moment = "y - sin(b * x0 / 9) * 9" + (" - xb" if controls else " - 2 - control")
    model = gs.GMM(moment, data, {"b": (0, 2)}, instruments=INSTRUMENTS, cov=gs.Cluster("group"), **options)
    errors = (data["y"] - 9 * np.sin(0.9 * data["x0"] / 9) - 2 - data["control"]).to_numpy()
    x = with_constant(data, "control")[:, : 2 * controls]
    result = model.test({"b": 0.9}, **BOOTSTRAP)
    expected = literal([(errors, x, data[INSTRUMENTS].to_numpy())], data["group"])
    assert_allclose([result.statistic, result.pvalue], expected, rtol=1e-8)


def test_a_system_partials_out_each_equations_own_controls():
    data = clustered(9, p=2).assign(v=lambda frame: frame["x1"] + np.sin(np.arange(len(frame)) ** 2))
    model = gs.GMM(
        ["y - a * x0 - x1 - first", "v - a * x1 - second"],
        data,
        ["a"],
        instruments=[["z0", "z1"], ["z1", "z2"]],
        controls={"first": "1 + control", "second": "1"},
        cov=gs.Cluster("group"),
    )
    equations = [
        ((data["y"] - data["x0"] - data["x1"]).to_numpy(), with_constant(data, "control"), data[["z0", "z1"]].values),
        ((data["v"] - data["x1"]).to_numpy(), with_constant(data), data[["z1", "z2"]].values),
    ]
    result = model.test({"a": 1}, **BOOTSTRAP)
    assert_allclose([result.statistic, result.pvalue], literal(equations, data["group"]), rtol=1e-8)


@pytest.mark.parametrize("count", [8, 20])
def test_the_set_holds_what_the_test_accepts(count):
    model = iv(clustered(count, strength=0.5), cov=gs.Cluster("group"))
    found = model.confidence_set("x0", **BOOTSTRAP)
    ends = np.ravel(found.intervals)
    assert len(ends) and np.isfinite(ends).all()
    for value in [*np.linspace(0, 2, 15), *(ends - 1e-6), *(ends + 1e-6)]:
        result = model.test({"x0": value}, **BOOTSTRAP)
        assert (value in found) == (not result.reject) == (result.pvalue > 0.05)


def test_seeded_draws_depend_on_neither_the_labels_nor_the_order_of_the_rows(monkeypatch):
    def pvalue(data):
        return iv(data, cov=gs.Cluster("group")).test({"x0": 0.85}, **BOOTSTRAP).pvalue

    data = clustered(13)
    seeded = pvalue(data)
    assert seeded == pvalue(data.sample(frac=1, random_state=0).assign(group=lambda frame: 99 - frame["group"]))
    monkeypatch.setattr(sign_flips, "_MOST_KEPT", 0)  # every point and every draw is then fitted by itself
    assert pvalue(data) == seeded
    monkeypatch.setattr(sign_flips, "MOST_ENUMERATED", 13)
    assert 0 < abs(pvalue(data) - seeded) < 0.035


def test_a_projection_has_the_largest_pvalue_over_the_other_parameter():
    model = iv(clustered(8, p=2, strength=1), cov=gs.Cluster("group"))
    result = model.test({"x0": 0.8}, **BOOTSTRAP)
    around = result.nuisance_value["x1"] + np.linspace(-0.3, 0.3, 41)
    assert result.pvalue == max(model.test({"x0": 0.8, "x1": each}, **BOOTSTRAP).pvalue for each in around) < 1


def test_it_keeps_its_size_with_controls_at_the_level_of_the_cluster():
    group = np.repeat(np.arange(10), [3, 5, 6, 8, 10, 13, 17, 22, 30, 50])

    def draw(rng, size):
        u, z0, z1, c = rng.standard_normal((4, size, 10))[..., group] + rng.standard_normal((4, size, len(group)))
        return {"y": u, "x": u + 0.1 * z0, "z0": z0, "z1": z1, "c": c, "group": group}

    first = {name: np.atleast_2d(values)[0] for name, values in draw(np.random.default_rng(0), 1).items()}
    model = gs.IV("y ~ c + [x ~ z0 + z1]", first, cov=gs.Cluster("group"))
    (rate,) = gs.simulate(draw, model, {"wild": BOOTSTRAP}, {"x": 0}, replications=1500, vectorized=True).rates["wild"]
    assert 0.03 < rate < 0.068


@pytest.mark.parametrize(
    ("count", "model_options", "options", "cause"),
    [
        (8, {"cov": "robust"}, {}, "needs cov=Cluster"),
        (8, {"cov": gs.Cluster(["group", "firm"])}, {}, "with one column"),
        (8, {}, {"small_sample": True}, "Give only one"),
        (8, {}, {"method": "k"}, "defined for s"),
        (5, {}, {}, "at least 6 clusters"),
        (7, {}, {"alpha": 0.01}, "at least 8 clusters"),
        (20, {}, {"alpha": 1e-4}, "larger alpha"),
        (3, {}, {}, "too small"),
    ],
)
def test_where_it_does_not_apply_it_says_why(count, model_options, options, cause):
    with pytest.raises(gs.GmmsplitError, match=cause):
        iv(clustered(count), **{"cov": gs.Cluster("group")} | model_options).test({"x0": 1}, **BOOTSTRAP | options)


def test_it_refuses_strong_parameters_that_are_not_linear_controls():
    options = {"instruments": INSTRUMENTS, "cov": gs.Cluster("group"), "controls": {"xb": "1 + control"}}
    model = gs.GMM("exp(y / 9) - exp(b * x0 + xb)", clustered(8), {"b": (-1, 1)}, **options)
    with pytest.raises(gs.SpecificationError, match="controls that enter linearly"):
        model.test({"b": 0.1}, **BOOTSTRAP)


def test_clusters_that_tie_in_size_and_leverage_get_their_signs_whatever_the_order_of_the_rows():
    rng, cluster = np.random.default_rng(1), np.arange(300) % 20
    error, noise = rng.standard_normal((2, 300))
    data = {"g": cluster, "z": cluster % 2 * 1.0, "x": 1.2 * (cluster % 2) + 0.5 * error + noise}
    data["y"] = data["x"] + error
    pvalues = []
    for order in (np.arange(300), np.arange(300)[::-1], np.argsort(data["y"])):
        model = gs.IV("y ~ [x ~ z]", {name: each[order] for name, each in data.items()}, cov=gs.Cluster("g"))
        pvalues.append([model.test({"x": null}, variant="bootstrap").pvalue for null in (0.8, 0.9, 1.2)])
    assert pvalues[0] == pvalues[1] == pvalues[2]
