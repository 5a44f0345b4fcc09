"""Indices that are fitted at each point, against Neyman's C(alpha) written out with dense dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gmmsplit as gs
from tests import literal
from tests.examples import all_statistics
from tests.index_examples import ADDED, FORMS, LOGIT, POINTS, TWO_WAY, WHOLE_SAMPLE, counts, model


def by_hand(moment, data, b, terms, weights=1.0):
    def residual(b, index):
        return [np.asarray(each) for each in FORMS[moment](data, b[0] * data["x"] + index)]

    return literal.index_moments(residual, data[["z1", "z2"]].to_numpy(), terms, b, weights)


def two_way(data):
    return np.c_[data["age"], pd.get_dummies(data["state"]), pd.get_dummies(data["year"], drop_first=True)].astype(
        float
    )


@pytest.mark.parametrize("b", [-0.8, 0.3])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("moment", FORMS)
def test_the_statistics_are_those_of_the_orthogonal_moments_corrected_for_leverage(moment, weighted, b):
    data = counts()
    rows = by_hand(moment, data, b, two_way(data), data["w"].to_numpy() if weighted else 1.0)
    found = all_statistics(model(moment, weights="w" if weighted else None), [b], WHOLE_SAMPLE)
    assert_allclose(found[:, 0], literal.s_k_and_clr(*rows), rtol=2e-5)


def test_categories_that_are_nested_in_clusters_need_no_correction():
    data = counts(states=40)
    f, q, kept = by_hand(ADDED, data, 0.3, two_way(data))
    found = all_statistics(model(data=data, cov=gs.Cluster("state")), [0.3], ["s", "k"])[:, 0]
    terms = two_way(data)
    mean = optimize.root(
        lambda c: terms.T @ (data["y"] - np.exp(0.3 * data["x"] + terms @ c)), np.zeros(44), tol=1e-13
    ).x
    mean = np.exp(0.3 * data["x"] + terms @ mean)
    nested = np.sqrt(1 - mean / mean.groupby(data["state"]).transform("sum")).to_numpy()
    assert_allclose(found, literal.s_k_and_clr(f, q, kept / nested, cluster=data["state"].to_numpy())[:2], rtol=2e-5)


def test_the_split_test_fits_the_index_on_each_side():
    data = counts()
    (f, _, kept), (other, slopes, other_kept) = (
        by_hand(ADDED, half, 0.3, two_way(half)) for half in (data[300:], data[:300])
    )
    scaled = other / other_kept[:, None]
    scores = f @ np.linalg.solve(scaled.T @ scaled, slopes.mean(axis=0))[:, 0]
    assert_allclose(
        model().statistic([0.3], method="split"), scores.sum() ** 2 / np.sum((scores / kept) ** 2), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The rows look like a panel")
@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.HAR(30), gs.Cluster("year2")], ids=str)
def test_absorbed_categories_are_their_dummies(cov):
    data = counts().eval("year2 = index % 50").rename(columns={"year": "kind"})
    absorbed = model(data=data, formula="age + C(state):C(kind)", cov=cov)
    written = model(data=data, formula="age + C(4 * state + kind)", cov=cov)
    assert absorbed._prepared.specification.absorbed and not written._prepared.specification.absorbed
    assert_allclose(
        all_statistics(absorbed, POINTS, WHOLE_SAMPLE), all_statistics(written, POINTS, WHOLE_SAMPLE), rtol=1e-6
    )


def trade(countries, years, seed=0):
    rng = np.random.default_rng(seed)
    pairs = [(i, j, t) for t in range(years) for i in range(countries) for j in range(countries) if i != j]
    data, size = pd.DataFrame(pairs, columns=["o", "d", "year"]), rng.standard_normal((countries, years))
    z1, z2, v, age = rng.standard_normal((4, len(data)))
    data = data.assign(z1=z1, z2=z2, age=age, x=z1 + 0.5 * z2 + v)
    index = 4 + 0.3 * data["x"] - 0.5 * age + size[data["o"], data["year"]] + size[data["d"], data["year"]]
    return data.assign(y=np.exp(index) * rng.gamma(9, 1 / 9, len(data)))


def test_a_thousand_effects_are_ordinary():
    found = model(data=trade(10, 55), formula="age + C(o):C(year) + C(d):C(year)")
    assert "the 1,046 coefficients of xb" in found.provenance.notes[0]
    summary = found.summary("k", controls=True)
    assert 0.3 in summary.sets[0] and list(summary.fit.controls.index) == ["age"]
    assert_allclose(summary.sets[0].intervals[0], summary.fit.wald_intervals()["b"], atol=2e-3)


@pytest.mark.parametrize("countries", [7, 10])
def test_the_estimate_with_many_effects_is_that_of_instrumented_poisson(countries):
    """With one instrument, the own moments are all the moments, so their root and sandwich are easily written out."""
    data = trade(countries, 7)
    fit = model(data=data, formula="age + C(o):C(year) + C(d):C(year)", instruments=["z1"]).fit()
    dummies = pd.get_dummies(data["o"] * 7 + data["year"]), pd.get_dummies(data["d"] * 7 + data["year"]).iloc[:, 7:]
    terms = np.c_[data["age"], *dummies].astype(float)
    x, z, y = np.c_[data["x"], terms], np.c_[data["z1"], terms], data["y"].to_numpy()
    coefficients = np.linalg.lstsq(x, np.log(y))[0]
    for _ in range(20):
        mean = np.exp(x @ coefficients)
        coefficients += np.linalg.solve(z.T @ (x * mean[:, None]), z.T @ (y - mean))
    leverage = mean * np.sum(terms @ np.linalg.inv(terms.T @ (terms * mean[:, None])) * terms, axis=1)
    influence = np.linalg.solve(z.T @ (x * mean[:, None]), z.T * (y - mean) / np.sqrt(1 - leverage))
    found = [[fit.params["b"], fit.std_errors["b"]], fit.controls.loc["age"]]
    assert_allclose(found, np.c_[coefficients, np.linalg.norm(influence, axis=1)][:2], rtol=1e-6)


@pytest.mark.parametrize("params", [["b"], {"b": (-3, 3)}])
def test_an_additive_index_with_many_effects_is_absorbed_as_in_iv(params):
    data, options = counts(rows=3000, states=600), {"weights": "w", "split": gs.Split.random()}
    expected = gs.IV("y ~ age + [x ~ z1 + z2]", data, absorb=["state", "year"], **options)
    found = gs.GMM("y - b * x - xb", data, params, instruments=["z1", "z2"], controls={"xb": TWO_WAY}, **options)
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-7)
    assert found.provenance.rows_singleton == expected.provenance.rows_singleton > 0
    assert_allclose(found.fit().controls, expected.fit("two-step").controls, rtol=1e-6)


def test_an_instrument_that_the_categories_span_is_named():
    with pytest.warns(gs.GmmsplitWarning, match=r"redundant instruments: sin\(state\)\.$"):
        assert model(instruments=["1", "z1", "sin(state)"]).provenance.moments == 1


@pytest.mark.parametrize("moment", FORMS)
@pytest.mark.parametrize(
    ("formula", "separated", "named"),
    [
        (TWO_WAY, "state == 2", r"on C\(state\)\[2\]\."),
        ("age + q + z3", "z3 != q", r"on q, z3\."),
        ("age + r + C(year)", "r != year", r"on r, C\(year\)\."),
    ],
)
def test_separated_rows_are_named_and_dropped(moment, formula, separated, named):
    data = (
        counts()
        .eval("q = sin(index)")
        .eval("z3 = q + (index % 9 == 0) * (1 + cos(index) / 2)")
        .eval("r = year - (index % 7 == 0)")
    )
    rows = data.eval(separated)
    data.loc[rows, ["y", "took"]] = 0
    with pytest.warns(gs.GmmsplitWarning, match=named):
        found = model(moment, data, formula)
    expected = model(moment, data[~rows], formula)
    assert (found.provenance.rows_separated, found.provenance.rows_used) == (rows.sum(), (~rows).sum())
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-6)
    assert_allclose(found.fit().params["b"], expected.fit().params["b"], rtol=1e-6)


def test_complete_separation_is_refused():
    with pytest.raises(gs.DataError, match="age.* can predict the outcome perfectly"):
        model(LOGIT, counts().eval("took = 1 * (age > 0.2)"), "age")


@pytest.mark.parametrize("moment", FORMS)
def test_rows_that_are_separated_on_one_side_of_a_split_count_for_nothing_there(moment):
    data = counts()
    rows = (data["state"] == 2) & (data.index >= 300)
    data.loc[rows, ["y", "took"]] = 0
    found, expected = (model(moment, each, split=each.index >= 300) for each in (data, data[~rows]))
    assert not found.provenance.rows_separated
    assert_allclose(found.statistic(POINTS, method="split"), expected.statistic(POINTS, method="split"), rtol=1e-6)


def test_in_a_system_separated_rows_leave_only_their_own_equation():
    data, options = counts().eval("y = y * (state != 2)"), {"instruments": [["z1"], ["z2"]]}
    with pytest.warns(gs.GmmsplitWarning, match="separated rows out of 'y - exp"):
        found = model([ADDED, "took - 0.4 - b * x"], data, **options)
    expected = model([f"(state != 2) * ({ADDED})", "took - 0.4 - b * x"], data, **options)
    assert found.provenance.rows_used == 600 and not any("separated" in note for note in expected.provenance.notes)
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-6)
    assert_allclose(found.fit().params["b"], expected.fit().params["b"], rtol=1e-6)


def test_two_indices_of_one_residual_are_fitted_together():
    data = counts(rows=5000)
    found = model("y - exp(b * x + xb) - xc", data, controls={"xb": "age", "xc": "0 + w + year"})
    terms, z = np.c_[np.ones(5000), data[["age", "w", "year"]]], data[["z1", "z2"]].to_numpy()

    def errors(b, c):
        return (data["y"].to_numpy() - np.exp(b * data["x"].to_numpy() + terms[:, :2] @ c[:2]) - terms[:, 2:] @ c[2:])[
            :, None
        ]

    rows = literal.orthogonalized(lambda b, c: z * errors(b, c), lambda b, c: terms * errors(b, c), 0.35, [1, 0, 0, 0])
    assert_allclose(all_statistics(found, [0.35], WHOLE_SAMPLE)[:, 0], literal.s_k_and_clr(*rows), rtol=0.02)


def test_a_term_that_two_indices_share_is_fitted_by_the_instruments_or_else_dropped():
    data, instruments = counts().eval("old = 1.0 * (age > 0)"), ["z1", "z2", "old", "old * w"]
    found = gs.GMM("y - b * x - xa - old * xb", data, ["b"], instruments=instruments, controls={"xa": "w", "xb": "w"})
    expected = gs.IV("y ~ old * w + [x ~ z1 + z2]", data, split=gs.Split.ordered())
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-6)
    twice = model("y - exp(b * x + xa + xb)", controls={"xa": "C(state)", "xb": "age"})
    assert "Dropped redundant controls: Intercept." in twice.provenance.notes
    once = model(formula="age + C(state)")
    assert_allclose(all_statistics(twice, POINTS), all_statistics(once, POINTS), rtol=0.02)


def demand(seed=0, markets=60, products=5):
    """Shares from a logit whose taste for size is random, and a residual that inverts them by a contraction."""
    rng = np.random.default_rng(seed)
    size, cost, quality = rng.standard_normal((3, markets, products))
    price, tastes = 2 + 0.5 * cost + 0.3 * quality, np.linspace(-1.5, 1.5, 7)[:, None, None]

    def shares(utility, sigma):
        weights = np.exp(utility + sigma * tastes * size)
        return (weights / (1 + weights.sum(axis=2, keepdims=True))).mean(axis=0)

    observed = shares(np.arange(products) / 4 - price + 0.3 * quality, 1.0)

    def utility(sigma):
        found = np.log(observed)
        for _ in range(300):
            found = found + (move := np.log(observed / shares(found, sigma)))
            if np.abs(move).max() < 1e-14:
                break
        return found.ravel()

    columns = {
        "price": price,
        "cost": cost,
        "square": size**2,
        "rivals": (size**2).sum(axis=1, keepdims=True) - size**2,
    }
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()}).eval(
        f"product = index % {products}"
    ), utility


def test_an_index_can_stand_in_a_callable_with_a_contraction():
    data, utility = demand()
    with pytest.warns(gs.GmmsplitWarning, match="autograd"):
        found = gs.GMM(
            lambda theta, data: utility(float(theta[0])) - theta[1] * data["price"] - data["xb"],
            data,
            {"sigma": (0.1, 2), "alpha": (-3, 1)},
            instruments=["cost", "square", "rivals"],
            controls={"xb": "C(product)"},
        )
    expected = gs.IV("u ~ C(product) + [price ~ cost + square + rivals]", data.assign(u=utility(0.9)))
    assert_allclose(found.statistic([[0.9, -1.1]], method="s"), expected.statistic([-1.1], method="s"), rtol=1e-8)
    fit = found.fit()
    assert_allclose(list(fit.params.values()), [1, -1], atol=0.15)
    assert_allclose(fit.controls["estimate"].iloc[1:], np.arange(1, 5) / 4, atol=0.15)


def untraced(theta, data):
    return data["y"] - np.exp(float(theta[0]) * data["x"] + data["xb"])


@pytest.mark.filterwarnings("ignore:autograd")
def test_a_callable_that_cannot_be_traced_gives_the_results_of_its_formula():
    data = counts(rows=200, states=3)
    found, expected = model(untraced, data), model(ADDED, data)
    assert not hasattr(found._prepared.function.residuals, "expressions")
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-5)
    assert_allclose(found.fit().controls, expected.fit().controls, rtol=1e-5)
    with pytest.raises(gs.SpecificationError, match="no derivative by the index 'xb'"):
        model(lambda theta, data: (data["y"] <= float(theta[0]) * data["x"] + data["xb"]) - 0.5)


@pytest.mark.filterwarnings("ignore:autograd")
def test_such_a_callable_keeps_rows_that_count_for_nothing():
    data = counts(rows=200, states=3).eval("state = state.where(index > 0, 9)").eval("y = y * (state != 2)")
    with pytest.warns(gs.GmmsplitWarning, match="separated"):
        found, expected = model(untraced, data), model(ADDED, data)
    assert found.provenance.rows_used == 200 > expected.provenance.rows_used
    assert_allclose(all_statistics(found, POINTS, "sk"), all_statistics(expected, POINTS, "sk"), rtol=1e-5)
    assert_allclose(found.fit().params["b"], expected.fit().params["b"], atol=0.01)


def test_a_new_model_with_an_index_can_be_pickled():
    original = model()
    assert_allclose(all_statistics(pickle.loads(pickle.dumps(original)), POINTS), all_statistics(original, POINTS))


@pytest.mark.parametrize(
    "moment", ["y - exp(b * sin(state) + xb)", "y - b * sin(state) - xb", "(y + age <= b * state + xb) - 0.5"]
)
def test_a_parameter_that_the_controls_absorb_is_named(moment):
    with pytest.warns(gs.GmmsplitWarning, match="Not identified: b"):
        assert "Not identified: b" in model(moment).provenance.notes[1]
