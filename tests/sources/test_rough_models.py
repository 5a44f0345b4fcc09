"""With strong parameters, statistics are continuous and sets are right, however awkward the data."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests import literal
from tests.examples import METHODS
from tests.rough_models import KINDS, Z, largest_jump, rough_model

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")


@pytest.mark.parametrize("seed", [3, 4, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_every_statistic_is_continuous(kind, seed):
    model, _ = rough_model(kind, seed)
    for method in METHODS:
        assert np.isfinite(model.statistic(np.linspace(-2, 3, 101), method=method)).all(), method
        assert largest_jump(model, method, 101, 6)[0] < 5e-3, method


def test_that_check_finds_a_jump():
    class Stepped:
        def statistic(self, points, method):
            return (3 + np.sin(points) + 0.02 * (points > 0.777)) ** 2

    assert largest_jump(Stepped(), "s", 101, 6) == pytest.approx((0.02, 0.777), abs=1e-5)


RESIDUALS = {
    "added error": lambda d, t: (d["count"] - np.exp(t), -np.exp(t)),
    "multiplied error": lambda d, t: (d["count"] * np.exp(-t) - 1, -d["count"] * np.exp(-t)),
    "logit": lambda d, t: (d["took"] - special.expit(t), -special.expit(t) * special.expit(-t)),
    "written out": lambda d, t: (d["count"] - np.exp(t), -np.exp(t)),
}


@pytest.mark.parametrize("seed", [1, 2, 5, 8])
@pytest.mark.parametrize("kind", RESIDUALS)
def test_a_set_holds_just_the_values_that_a_literal_test_accepts(kind, seed):
    model, data = rough_model(kind, seed)
    data = data.iloc[model._prepared.rows.used]
    dummies = np.ones(len(data)) if kind == "written out" else pd.get_dummies(data["kind"])
    terms, found = np.c_[data["w"], dummies].astype(float), model.confidence_set("b", method="s")

    def residual(b, index):
        return [np.asarray(each) for each in RESIDUALS[kind](data, b[0] * data["x"] + index)]

    for b in [*np.linspace(-2, 3, 11), *np.mean(np.reshape(found.intervals, (-1, 2)), axis=1)]:
        f, q, kept = literal.index_moments(residual, data[Z].to_numpy(), terms, b)
        assert (b in found) == (literal.s_k_and_clr(f, q, kept)[0] <= stats.chi2.isf(0.05, 3)), b
