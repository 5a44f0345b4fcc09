"""A formula gives what was written, or is refused."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._declaration.terms import Expansion
from tests.examples import linear_data


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    frame = linear_data().rename(columns={"x0": "x", "z0": "z"})
    extra = {name: rng.uniform(1, 3, 240) for name in "abc"}
    return frame.assign(**extra, age=rng.uniform(18, 70, 240), d=rng.integers(2, size=240), g=list("pqr") * 80)


def simple_iv(y, data):
    rows = np.isfinite(y)
    return np.cov(data.z[rows], y[rows])[0, 1] / np.cov(data.z[rows], data.x[rows])[0, 1]


def random_arithmetic(rng, depth):
    if not depth:
        return str(rng.choice(["a", "b", "c", "2", "1", "0.5", "log(age)", "`a`"]))
    left, right = random_arithmetic(rng, depth - 1), random_arithmetic(rng, rng.integers(depth))
    return str(
        rng.choice(["{} + {}", "{} - {}", "{} * {}", "({}) / (1 + ({})^2)", "({})^2 - {}", "-({}) * {}"])
    ).format(left, right)


@pytest.mark.parametrize("seed", range(20))
def test_arithmetic_in_the_outcome_is_arithmetic(data, seed):
    text = "y - " + random_arithmetic(np.random.default_rng(seed), 1 + seed % 3)
    direct = eval(text.replace("^", "**").replace("`", ""), {"log": np.log, **dict(data.items())})
    assert_allclose(gs.IV(f"{text} ~ [x ~ z]", data).fit().params["x"], simple_iv(direct, data))


def test_a_local_projection(data):
    model = gs.IV("lead(y, 4) - lag(y) ~ [x ~ z]", data)
    assert_allclose(model.fit().params["x"], simple_iv(data.y.shift(-4) - data.y.shift(), data))
    assert model.provenance.rows_used == 235


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ [x - a ~ z]", "I(x - a)"),
        ("y ~ [x ~ z - a]", "I(z - a)"),
        ("y ~ b + c - a + [x ~ z]", "I(c - a)"),
        ("y ~ a + (b - a) + [x ~ z]", "I(b - a)"),
        ("y ~ -a + [x ~ z]", "I(-a)"),
        ("y ~ [-x ~ z]", "I(-x)"),
        ("y ~ 0 + [x - 1 ~ z]", "I(x - 1)"),
        ("y ~ age + (age - 40)^2 + [x ~ z]", "I(age - 40)"),
        ("y ~ (1 - d):a + [x ~ z]", "I(1 - d)"),
        ("y ~ (d - 1):a + [x ~ z]", "I(d - 1)"),
        ("y ~ (1 + a)^2 + [x ~ z]", "I((1 + a)**2)"),
        ("y ~ (a:b)^2 + [x ~ z]", "I((a:b)**2)"),
        ("y ~ (a * b)^2 + [x ~ z]", "I((a * b)**2)"),
        ("y ~ log(a)^2 + [x ~ z]", "I(log(a)**2)"),
        ("y ~ [x ~ z + lag(z)^2]", "I(lag(z)**2)"),
        ("y ~ a^0.5 + [x ~ z]", "I(a**0.5)"),
        ("y ~ a^-1 + [x ~ z]", "I(a**-1)"),
        ("y ~ a^b + [x ~ z]", "I(a**b)"),
        ("y ~ a * b * a + [x ~ z]", "I(a * b * a)"),
        ("y ~ a * (a + b) + [x ~ z]", "I(a * (a + b))"),
        ("y ~ a / b + [x ~ z]", "I(a / b)"),
        ("y ~ [x / a ~ z + z1]", "I(x / a)"),
        ("y ~ 1 / a + [x ~ z]", "I(1 / a)"),
        ("y ~ [100 * x ~ z]", "I(100 * x)"),
        ("y ~ [x / 100 ~ z]", "I(x / 100)"),
        ("y ~ a + 2 + [x ~ z]", "I(a + 2)"),
        ("y ~ [x ~ z > 0]", "I(z > 0)"),
        ("y ~ . + [x ~ z]", "'.' is not supported"),
    ],
)
def test_arithmetic_among_the_terms_is_refused_with_what_to_write(data, formula, advice):
    with pytest.raises(gs.SpecificationError, match=re.escape(advice)):
        gs.IV(formula, data)


@pytest.mark.parametrize(
    "controls",
    ["a * b - a", "(a + b + c)^2 - a:b", "g / a", "d / a", "C(d) / (a + b)", "a - 1", "-1 + g", "a + a * b", "2.5:a"],
)
def test_operators_that_mean_something_keep_their_meaning(data, controls):
    matrix = np.asarray(formulaic.model_matrix(controls, data))
    expected = gs.IV.from_arrays(data.y, data.x, data.z, matrix).fit().params["x"]
    assert_allclose(gs.IV(f"y ~ {controls} + [x ~ z]", data).fit().params["x"], expected)


def random_terms(rng, depth):
    if not depth:
        return str(rng.choice([*"abcdef", "log(a)"]))
    pattern = rng.choice(["{} + {}", "{} + {}", "({}) * ({})", "({}):({})", "({} + {})**2", "{} - {}", "({}) / ({})"])
    return str(pattern).format(random_terms(rng, depth - 1), random_terms(rng, rng.integers(depth)))


def test_every_accepted_formula_has_the_terms_that_formulaic_finds():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(200):
        text = random_terms(rng, 1 + rng.integers(3))
        try:
            ours = Expansion(text, lambda factor: factor in "def", str, True).terms
        except gs.SpecificationError:
            continue
        accepted += 1
        assert set(ours) == {frozenset(map(str, term.factors)) for term in formulaic.Formula(f"0 + {text}")}, text
    assert accepted > 80


def test_a_high_power_is_expanded_quickly_and_rightly(data):
    slow, plain = (gs.IV(f"y ~ (a + b + c)^{order} + [x ~ z]", data).fit().params["x"] for order in (40, 3))
    assert_allclose(slow, plain)


@pytest.mark.parametrize(
    ("term", "categories"),
    [
        ("C(pd.cut(age, [25, 40, 55]))", lambda data: pd.cut(data.age, [25, 40, 55])),
        ("pd.cut(age, [25, 40, 55])", lambda data: pd.cut(data.age, [25, 40, 55])),
        ("C(g, levels=['p', 'q'])", lambda data: data.g.where(data.g != "r")),
        ("C(np.where(age > 30, d, np.nan))", lambda data: data.d.where(data.age > 30).astype("category")),
    ],
)
@pytest.mark.parametrize("place", ["y ~ {} + [x ~ z]", "y ~ [x ~ z + {}]", "y ~ a:{} + [x ~ z]"])
def test_a_category_that_the_formula_makes_missing_is_a_missing_row(data, term, categories, place):
    found, expected = gs.IV(place.format(term), data), gs.IV(place.format("band"), data.assign(band=categories(data)))
    assert found.provenance.rows_dropped == expected.provenance.rows_dropped > 0
    assert_allclose(found.fit().params["x"], expected.fit().params["x"])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ d + x:d + [x ~ z]",
        "y ~ I(x**2) + [x ~ z]",
        "y ~ diff(x) + [x ~ z]",
        "y ~ age + [log(age) ~ z]",
        "y ~ [x ~ z + x:d]",
    ],
)
def test_an_exogenous_term_built_from_an_endogenous_one_warns(data, formula):
    with pytest.warns(gs.GmmsplitWarning, match="built from an endogenous"):
        model = gs.IV(formula, data)
    assert any("endogenous" in note for note in model.provenance.notes)


@pytest.mark.parametrize(
    "formula", ["y ~ d + [x + x:d ~ z + z:d]", "y ~ lag(x) + [x ~ z + lag(x, 2)]", "y ~ a:d + [x + a ~ z + a]"]
)
def test_lags_and_shared_exogenous_variables_do_not(data, formula):
    assert not gs.IV(formula, data).provenance.notes


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(first):C(second) + [x ~ z]",
        "y ~ C(first + 0):C(second) + [x ~ z]",
        "y ~ [C(first) ~ z]",
        "y ~ [x ~ C(first):C(second)]",
        "y ~ (" + " + ".join(f"I(z**{j})" for j in range(30)) + ")^5 + [x ~ z]",
    ],
)
def test_sizes_are_checked_before_any_matrix_is_built(data, formula, monkeypatch):
    monkeypatch.delattr(formulaic, "model_matrix")
    with pytest.raises(gs.SpecificationError, match="Too many"):
        gs.IV(formula, data.assign(first=np.arange(240), second=np.arange(240) % 100))
