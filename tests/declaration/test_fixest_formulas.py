import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs


def data():
    rng = np.random.default_rng(0)
    y, x, w, z = rng.standard_normal((4, 600))
    labels = {"firm": np.arange(600) // 10, "year": np.arange(600) % 10, "the kind": rng.integers(3, size=600)}
    return {"y": y, "x": x + z, "w": w, "z": z, "l": y * w, **labels}


@pytest.mark.parametrize(
    ("theirs", "ours", "absorb"),
    [
        ("y ~ w | x ~ z", "y ~ w + [x ~ z]", None),
        ("y ~ w | 0 | (x ~ z)", "y ~ w + [x ~ z]", None),
        ("y ~ 1 | firm | x ~ z", "y ~ [x ~ z]", "firm"),
        ("y ~ w | x ~ z | firm + year^`the kind`", "y ~ w + [x ~ z]", ["firm", "year:the kind"]),
        ("y ~ w + [x ~ z] | firm", "y ~ w + [x ~ z]", "firm"),
        ("y ~ 0 + w^2 + l | x ~ z + z^3", "y ~ 0 + I(w**2) + l + [x ~ z + I(z**3)]", None),
        ("y ~ i(year) + i(`the kind`, w) | x ~ z", "y ~ C(year) + C(`the kind`):w + [x ~ z]", None),
        ("d(y) ~ l(w, 2) + factor(year) | x ~ f(z) + z", "diff(y) ~ lag(w, 2) + C(year) + [x ~ lead(z) + z]", None),
        ("y ~ I((w > 0) | (l > 0)) | firm | x ~ z", "y ~ I((w > 0) | (l > 0)) + [x ~ z]", "firm"),
    ],
)
def test_it_is_the_same_model(theirs, ours, absorb):
    options = {"entity": "firm", "time": "year"}
    first, second = gs.IV(theirs, data(), **options).fit(), gs.IV(ours, data(), absorb=absorb, **options).fit()
    assert_allclose([first.params["x"], first.std_errors["x"]], [second.params["x"], second.std_errors["x"]])


def test_a_square_is_wrapped_once():
    assert list(gs.IV("y ~ 0 + w^2 + I(l^2) | x ~ z", data()).fit().controls.index) == ["I(w ** 2)", "I(l ** 2)"]


def test_its_effects_join_those_of_absorb_once():
    model = gs.IV("y ~ w | firm | x ~ z", data(), absorb="year")
    expected = gs.IV("y ~ w + [x ~ z]", data(), absorb=["firm", "year"]).fit()
    assert model.fit() == expected == pickle.loads(pickle.dumps(model)).fit()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ x | firm", "endogenous ~ instruments"),
        ("y ~ w | firm | year | x ~ z", "one of fixed effects"),
        ("y ~ w | | x ~ z", "After its first"),
        ("y ~ w | firm[year] | x ~ z", "Varying slopes"),
        ("y ~ csw(w, l) | x ~ z", "csw"),
        ("y ~ i(year, ref=2) | x ~ z", r"i\(year, ref=2\)"),
        ("y ~ w | firms | x ~ z", "Did you mean 'firm'"),
    ],
)
def test_what_is_not_read_is_named(formula, cause):
    with pytest.raises(gs.SpecificationError, match=cause):
        gs.IV(formula, data())


def test_from_arrays_takes_a_column_of_weights():
    import pandas as pd

    arrays, weights = [data()[name] for name in "yxz"], 1 + data()["the kind"]
    expected = gs.IV.from_arrays(*arrays, weights=weights).fit()
    for column in (weights[:, None], pd.DataFrame({"n": weights})):
        assert gs.IV.from_arrays(*arrays, weights=column).fit() == expected
