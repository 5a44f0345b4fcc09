import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import all_statistics, euler, iv, linear_data


def first_mask(model):
    return model._prepared.split.masks[0]


def test_ordered_split_gives_the_first_rows_to_the_weights():
    assert list(first_mask(euler())) == [False] * 100 + [True] * 101
    assert (~first_mask(iv(linear_data(n=100), split=gs.Split.ordered(0.9)))).sum() == 10


def test_random_splits_are_seeded_and_local():
    data = linear_data()
    first, again, other = (first_mask(iv(data, split=gs.Split.random(0.75, seed))) for seed in (1, 1, 2))
    assert first.sum() == 180 and (first == again).all() and (first != other).any()


def test_default_split_follows_the_data():
    data = linear_data()
    dated = data.set_axis(pd.date_range("2000", periods=240))
    models = [
        iv(data),
        iv(data, cov=gs.Cluster("group")),
        iv(data, cov=gs.HAC()),
        iv(data, "lag(y)"),
        iv(dated),
        iv(data.assign(year=range(240))),
        euler(),
    ]
    assert [model.provenance.split.split(",")[0] for model in models] == ["random"] * 2 + ["ordered"] * 5


@pytest.mark.parametrize("split", [None, gs.Split.ordered(), gs.Split.repeated(3)])
def test_clusters_stay_whole(split):
    data = linear_data()
    for mask in iv(data, cov=gs.Cluster("group"), split=split)._prepared.split.masks:
        assert not set(data["group"][mask]) & set(data["group"][~mask])


def test_invalid_splits_are_refused_or_flagged():
    data = linear_data()
    with pytest.raises(gs.SpecificationError, match="divides a cluster"):
        iv(data, cov=gs.Cluster("group"), split=np.arange(240) < 120)
    with pytest.raises(gs.SpecificationError, match="dependent"):
        euler(split=gs.Split.repeated(5))
    with pytest.warns(gs.GmmsplitWarning, match="dependent"):
        euler(split=gs.Split.random())
    with pytest.warns(gs.GmmsplitWarning, match="sorted by z1"):
        iv(data.sort_values("z1"), split=gs.Split.ordered())
    with pytest.raises(gs.DataError, match="240 rows"):
        iv(data, split=[True, False])
    with pytest.raises(gs.SpecificationError, match="share"):
        gs.Split.random(50)


def test_formula_terms_match_columns_made_by_hand():
    data = linear_data().assign(kind=lambda frame: frame["group"] % 3)
    by_hand = data.assign(
        a=data["kind"] == 1, b=data["kind"] == 2, square=data["z1"] ** 2, before=np.exp(data["y"]).shift(2)
    )
    by_hand = by_hand.assign(az=by_hand["a"] * data["z0"], bz=by_hand["b"] * data["z0"])
    rich = gs.IV("y ~ [x0 ~ (z0 + C(kind):z0)^1 + I((z1 + 0)^2)] + C(kind) + lag(np.exp(y), 2)", data)
    plain = gs.IV("y ~ a + b + before + [x0 ~ z0 + az + bz + square]", by_hand, split=gs.Split.ordered())
    assert rich.provenance.rows_dropped == 2
    assert_allclose(all_statistics(rich, [[0.5]]), all_statistics(plain, [[0.5]]))


@pytest.mark.parametrize("formula", ["y ~ 0 + [x0 ~ z0 + z1]", "y ~ -1 + [x0 ~ z0 + z1]", "y ~ [x0 ~ z0 + z1] - 1"])
def test_the_intercept_can_be_removed(formula):
    data = linear_data()
    arrays = gs.IV.from_arrays(data["y"].to_numpy(), data["x0"].to_numpy(), data[["z0", "z1"]].to_numpy())
    assert_allclose(all_statistics(gs.IV(formula, data), [[1]]), all_statistics(arrays, [[1]]))


@pytest.mark.parametrize(("controls", "parameters"), [("C(period)", 1), ("one", 1), ("control:C(period)", 2)])
def test_a_category_loses_a_level_only_beside_a_constant(controls, parameters):
    data = linear_data().assign(one=1.0, period=np.arange(240) % 3, high=lambda frame: frame["x0"] > 0)
    assert len(gs.IV(f"y ~ 0 + {controls} + [C(high) ~ z0 + z1 + z2]", data).params) == parameters


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x0", r"\[endogenous ~ instruments\]"),
        ("y ~ [x0 ~ z0", "do not match"),
        ("y ~ control [x0 ~ z0]", "joined"),
        ("y ~ contrl + [x0 ~ z0]", "Did you mean 'control'"),
        ("y ~ nonsense(control) + [x0 ~ z0]", "Cannot evaluate"),
        ("y ~ np.log(control) + [x0 ~ z0]", "np.log.control.*row"),
        ("y ~ x0 + [x0 ~ z0]", "collinear"),
        ("y ~ [x0 + control ~ z0]", "fewer moments"),
        ("y ~ control + control^2 + [x0 ~ z0]", r"I\(x\*\*2\)"),
        ("y ~ [x0 ~ z0 + z0 * z0]", "interactions"),
        ("y ~ np.exp((control + 1))**2 + [x0 ~ z0]", "interactions"),
        ("y ~ I(9**9**9**9) + [x0 ~ z0]", "tower"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(gs.GmmsplitError, match=message):
        gs.IV(formula, linear_data())
