"""A name means the user's column, a call means the function, and a comparison is a number."""

import numpy as np
import pytest

import gmmsplit as gs
from tests.examples import linear_data

NAMES = ["I", "C", "Q", "log", "lag", "np", "Intercept", "class", "lambda", "gdp.growth", "x.1", "größe", "column_0_"]
FORMULA = "{y} ~ {w} + C({g}) + log({p}) + I({w}**2) + [{x} ~ {z} + lag({z}) + {z}:{p}]"
COLUMNS = {"y": "y", "w": "w", "g": "g", "p": "p", "x": "x0", "z": "z0"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    extra = {name: rng.normal(size=240) for name in "wab"}
    return linear_data().assign(**extra, p=rng.uniform(1, 3, 240), g=rng.integers(3, size=240))


def results(formula, data):
    model = gs.IV(formula, data)
    fit = model.fit()
    return [*dict(fit.params).values(), model.test({model.params[0]: 0.0}, method="s").statistic]


@pytest.mark.parametrize("role", COLUMNS)
@pytest.mark.parametrize("name", NAMES)
def test_renaming_a_column_changes_nothing(data, name, role):
    renamed = results(FORMULA.format(**COLUMNS | {role: name}), data.rename(columns={COLUMNS[role]: name}))
    assert renamed == pytest.approx(results(FORMULA.format(**COLUMNS), data))


@pytest.mark.parametrize("seed", range(12))
def test_comparisons_are_numbers_in_arithmetic(data, seed):
    rng = np.random.default_rng(seed)
    cuts, signs = rng.normal(size=3).round(1) / 2, rng.choice(["+", "-", "*"], 2)
    first, second, third = (f"({name} > {cut})" for name, cut in zip("wab", cuts, strict=True))
    wrapper = ["I", "np.exp", "np.negative"][seed % 3]
    term = f"{wrapper}({first} {signs[0]} {second} {signs[1]} {third})"
    numbers = {name: np.where(data[name] > cut, 1.0, 0.0) for name, cut in zip("wab", cuts, strict=True)}
    by_hand = eval(f"{wrapper}(w {signs[0]} a {signs[1]} b)", {"np": np, "I": np.asarray, **numbers})
    expected = results("by_hand ~ [x0 ~ z0 + z1]", data.assign(by_hand=by_hand))
    assert results(f"{term} ~ [x0 ~ z0 + z1]", data) == pytest.approx(expected)


def test_a_factor_is_evaluated_once(data, monkeypatch):
    calls = []
    monkeypatch.setattr(np, "counted", lambda column: calls.append(1) or column**3, raising=False)
    gs.IV("y ~ np.counted(w) * a + [x0 ~ z0 + z0:np.counted( w )]", data)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ logg(p) + [x0 ~ z0]", "function 'logg'"),
        ("y ~ I(w > 0 & a > 0) + [x0 ~ z0]", "put each comparison in parentheses"),
        ("y ~ log(town) + [x0 ~ z0]", "'town' holds text"),
        ("y ~ I(w.mean()) + [x0 ~ z0]", "one value for each row"),
        ("y ~ bs(w, df=100000) + [x0 ~ z0]", "Too many"),
        ("y ~ bs(w, df=2 * 3000) + [x0 ~ z0]", "Too many"),
        ("y ~ I(max(w, a)) + [x0 ~ z0]", "use np.maximum"),
        ("town ~ [x0 ~ z0]", "town"),
    ],
)
def test_a_mistake_is_named(data, formula, cause):
    with pytest.raises(gs.GmmsplitError, match=cause):
        gs.IV(formula, data.assign(town=[f"town {row}" for row in range(240)]))


def test_a_tilde_in_a_call_negates(data):
    assert results("y ~ I(~(p > 2) * w) + [x0 ~ z0]", data) == pytest.approx(
        results("y ~ I((p <= 2) * w) + [x0 ~ z0]", data)
    )


def test_a_term_that_fills_missing_values_is_told_that_it_sees_none(data):
    with pytest.warns(gs.GmmsplitWarning, match="fillna never sees one"):
        gs.IV("y ~ I(p.fillna(0)) + [x0 ~ z0]", data.assign(p=data.p.mask(data.p > 2.8)))


def test_a_moment_may_name_a_column_with_dots(data):
    statistics = [
        gs.GMM(f"y - c * {name}", data.rename(columns={"x0": name}), ["c"], instruments=["z0"]).test({"c": 1}).statistic
        for name in ("x0", "hh.size")
    ]
    assert statistics[0] == pytest.approx(statistics[1])
