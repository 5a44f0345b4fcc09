"""The notes about a covariance that cannot carry a test."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs

UNIT, YEAR = np.divmod(np.arange(40 * 30), 30)
PANEL = {"entity": "unit", "time": "year"}


def model_with(instruments, **options):
    error, noise = np.random.default_rng(0).standard_normal((2, len(UNIT)))
    z = pd.DataFrame(instruments).astype(float)
    data = z.assign(x=z.sum(axis=1) + noise, y=error)
    data = data if isinstance(options.get("cov"), gs.HAR) else data.assign(unit=UNIT, year=YEAR)
    return gs.IV(f"y ~ [x ~ {' + '.join(z)}]", data, **options)


def thin(result):
    return [note for note in result.notes if "in very few" in note]


def normal(seed):
    return np.random.default_rng(seed).standard_normal(len(UNIT))


@pytest.mark.parametrize(
    ("z", "options", "groups", "kind"),
    [
        ((UNIT < 20) & (YEAR == 9), {"cov": gs.DriscollKraay(), "absorb": ["unit", "year"], **PANEL}, YEAR, "periods"),
        ((UNIT < 2) & (YEAR > 15), {"absorb": "unit", **PANEL}, UNIT, "clusters"),
        ((UNIT < 20) & (YEAR == 9), {"cov": gs.Cluster(["unit", "year"])}, YEAR, "clusters"),
        (np.arange(len(UNIT)) < 3, {}, np.arange(len(UNIT)), "rows"),
        (np.arange(len(UNIT)) == 99, {"cov": gs.HAR(40)}, np.arange(len(UNIT)), "periods"),
    ],
)
def test_an_instrument_in_few_groups_is_named_with_their_effective_number(z, options, groups, kind):
    model = model_with({"policy": z}, **options)
    with pytest.warns(gs.GmmsplitWarning, match=f"policy varies in very few {kind}"):
        (note,) = thin(model.fit(small_sample=True))
    left = pd.Series(z, dtype=float)
    for effect in np.atleast_1d(options.get("absorb", "none")):
        left -= left.groupby({"unit": UNIT, "year": YEAR, "none": 0 * UNIT}[effect]).transform("mean")
    shares = np.bincount(groups, left**2) / np.sum(left**2)
    assert_allclose(float(re.search(r"in effect, (\S+) of", note)[1]), 1 / np.sum(shares**2), atol=0.051)
    assert thin(model.test({"x": 0})) == thin(model.diagnostics()) == [note]
    found = model.confidence_set("x")
    assert thin(found) == [note] and "weak identification" not in str(found)


def test_a_spike_that_hides_in_a_combination_is_found():
    spike = (UNIT == 3) * normal(2)
    model = model_with({"a": normal(1) + spike, "b": normal(1)}, cov=gs.Cluster("unit"))
    assert "A combination" in thin(model.test({"x": 0}))[0]


@pytest.mark.parametrize(
    ("z", "options"),
    [
        (UNIT < 10, {"cov": gs.Cluster("unit")}),
        (UNIT < 20, {"cov": gs.Cluster(UNIT // 10)}),
        ((UNIT < 20) & (YEAR == 9), {"cov": gs.Cluster("unit")}),
        (np.arange(len(UNIT)) < 3, {"cov": "homoskedastic"}),
        (np.arange(len(UNIT)) < 3, {"weights": np.full(len(UNIT), 10), "weight_type": "frequency"}),
    ],
)
def test_an_instrument_that_the_covariance_can_measure_gets_no_note(z, options):
    assert not thin(model_with({"policy": z, "other": normal(1)}, **options).fit())


def distance(covariance, used, scale=1.0):
    names, scale = [f"r{h}" for h in range(len(covariance))], scale * np.ones(len(covariance))
    estimates = dict(zip(names, scale * 0.8 ** np.arange(len(names)), strict=True))
    restrictions = [f"r{h} / {scale[h]} - rho**{h + 1} / 0.8" for h in used]
    return gs.MinimumDistance(restrictions, estimates, covariance * np.outer(scale, scale), {"rho": (0, 1)})


@pytest.mark.parametrize(
    ("gap", "used", "is_noted"), [(1e-5, [0, 1, 2], True), (1e-5, [0, 2], False), (0.02, [0, 1], False)]
)
@pytest.mark.filterwarnings("ignore:The covariance is nearly singular")
@pytest.mark.parametrize("scale", [1.0, np.array([1e4, 1, 1e-4])])
def test_a_nearly_singular_covariance_is_noted_if_the_restrictions_use_that_direction(gap, used, is_noted, scale):
    model = distance(0.01 * np.array([[1, 1 - gap, 0.2], [1 - gap, 1, 0.2], [0.2, 0.2, 1]]), used, scale)
    for result in (model.test({"rho": 0.8}), model.confidence_set("rho"), model.fit("cue")):
        assert any("nearly singular" in note for note in result.notes) == is_noted
