"""Robins' split test with S for its first step."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests import literal
from tests.examples import euler, iv, linear_data, names, on_plain_path


@pytest.mark.parametrize("seed", range(4))
def test_the_second_step_is_least_among_the_values_that_s_accepts(seed):
    data, testing, null = linear_data(seed, p=2, strength=[0.1, 0.5][seed % 2]), np.arange(240) < 180, 1.1
    controls, (y, x, z) = (
        np.column_stack([np.ones(240), data["control"]]),
        (data[columns].to_numpy() for columns in ("y", ["x0", "x1"], names(data, "z"))),
    )
    gammas = 1 + np.tan(np.linspace(-1.5707, 1.5707, 20_001))
    errors = literal.residual_maker((y - null * x[:, 0])[:, None] - x[:, 1:] * gammas, controls)
    explained = literal.projection(errors, literal.residual_maker(z, controls))
    s = np.sum(explained**2, axis=0) / np.sum((errors - explained) ** 2, axis=0) * (240 - 4 - 2)
    y, x, fitted, noise = literal.split_sample_forms(y, x, z, testing, controls)
    errors = (y - null * x[:, 0])[:, None] - x[:, 1:] * gammas
    second = np.sum(literal.projection(errors, literal.residual_maker(fitted[:, :1], fitted[:, 1:])) ** 2, axis=0)
    second /= np.sum(errors * (noise @ errors), axis=0)

    result = iv(data, cov="homoskedastic", split=testing).test({"x0": null}, method="split", first_step="s")
    assert_allclose(result.statistic, second[s <= stats.chi2.isf(0.01, 4)].min(), rtol=5e-3, atol=1e-4)
    assert_allclose(result.pvalue, min(1, 0.01 + stats.chi2.sf(result.statistic, 1)))
    assert result.first_step == "s" and "S first" in repr(result)


@pytest.mark.parametrize("p", [2, 3])
def test_the_fast_path_matches_the_plain_one(p):
    data, options = linear_data(p, p=p, k=6, strength=0.4), {"method": "split", "first_step": "s"}
    fast, plain = iv(data, cov="homoskedastic"), on_plain_path(iv(data, cov="homoskedastic"))
    assert_allclose(*(model.confidence_set("x0", **options).intervals for model in (fast, plain)), rtol=1e-4)


def test_the_set_agrees_with_the_test_and_the_default_is_the_papers():
    model = iv(linear_data(p=2, strength=0.5))
    ((low, high),) = model.confidence_set("x0", method="split", first_step="s").intervals
    nulls = [low - 1e-4, low + 1e-4, high - 1e-4, high + 1e-4]
    rejected = [model.test({"x0": null}, method="split", first_step="s").reject for null in nulls]
    assert rejected == [True, False, False, True]
    default = model.confidence_set("x0", method="split").intervals
    assert default == model.confidence_set("x0", method="split", first_step="split").intervals != [(low, high)]


def test_a_summary_applies_it_to_the_split_test_alone():
    model = iv(linear_data(p=2, strength=0.5))
    summary = model.summary(["s", "split"], params=["x0"], first_step="s")
    assert [each.first_step for each in summary.sets] == [None, "s"]
    assert summary.sets[1].intervals == model.confidence_set("x0", method="split", first_step="s").intervals
    assert [each.get("first_step") for each in json.loads(summary.to_json())["sets"]] == [None, "s"]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "split", "first_step": "k"},
        {"method": "k", "first_step": "split"},
        {"method": "split", "nuisance": "projection", "first_step": "s"},
    ],
)
def test_a_first_step_that_does_not_apply_is_refused(options):
    with pytest.raises(gs.SpecificationError, match="first_step"):
        euler().test({"gamma": 2}, **options)
