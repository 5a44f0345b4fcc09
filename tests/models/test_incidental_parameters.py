"""A nonlinear model with few rows for each fixed effect says that it is biased."""

import re

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs

pytestmark = pytest.mark.filterwarnings("ignore:Left .* separated rows")
MULTIPLIED = "y * exp(-b * x - xb) - 1"


def counts(units=2000, periods=5):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(units), periods)
    z, v = rng.standard_normal((2, units * periods))
    x, effect = 0.6 * z + 0.6 * v, rng.normal(0, 0.5, units)[unit]
    y = rng.poisson(np.exp(0.5 * x + effect + 0.5 * v - 0.125))
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "w": rng.poisson(np.exp(0.5 * z + effect))})


def declare(residual, data, controls="C(unit)", **options):
    options = {"cov": gs.Cluster("unit")} | options
    return gs.GMM(residual, data, {"b": (-0.5, 2)}, instruments=["z"], controls={"xb": controls}, **options)


def stated_bias(model):
    with pytest.warns(gs.GmmsplitWarning, match="incidental parameter problem"):
        notes = " ".join(model.test({"b": 0.5}).notes)
    return float(re.search(r"by about (\d+\.\d) standard errors", notes)[1])


def test_the_bias_is_the_prototypes():
    assert stated_bias(declare(MULTIPLIED, counts())) == pytest.approx(2.719, abs=0.05)


def test_sets_estimates_and_summaries_say_so_too():
    model = declare(MULTIPLIED, counts(300))
    for ask in (lambda: model.confidence_set("b"), model.fit, lambda: model.summary("auto")):
        with pytest.warns(gs.GmmsplitWarning, match="incidental"):
            assert sum("incidental" in note for note in ask().notes) == 1


def test_frequency_weights_have_the_bias_of_the_rows_that_they_stand_for():
    data = counts(1500, 3).assign(cases=lambda frame: 1 + (frame.index % 3 == 0))
    counted = declare(MULTIPLIED, data, weights="cases", weight_type="frequency", cov="robust")
    assert stated_bias(counted) == stated_bias(
        declare(MULTIPLIED, data.loc[data.index.repeat(data["cases"])], cov="robust")
    )


@pytest.mark.parametrize(
    ("residual", "shape", "controls"),
    [
        ("w - exp(b * z + xb)", (1000, 3), "C(unit)"),
        (MULTIPLIED, (10, 200), "C(unit)"),
        (MULTIPLIED, (400, 5), "1 + w"),
    ],
)
def test_it_is_quiet_for_an_exogenous_poisson_model_and_for_many_rows_for_each_coefficient(residual, shape, controls):
    assert not any("incidental" in note for note in declare(residual, counts(*shape), controls).test({"b": 0.5}).notes)


def test_the_recipe_that_removes_the_effects_covers_the_truth():
    found = declare("y * exp(-b * x) - xb", counts()).confidence_set("b")
    assert np.ravel(found.intervals) == pytest.approx([0.4531, 0.5333], abs=1e-4)
