"""tF, and Montiel Olea and Pflueger's critical values, against published numbers and by integration."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests.examples import CARD_CONTROLS, iv, linear_data

tf = gs.critical_values.tf


def test_tf_matches_the_published_table_which_is_rounded_up():
    gaps = [18.66, 9.74, 4.92, 3.65, 2.80, 2.46, 2.16, 1.97] - tf(np.array([2, 2.1, 2.5, 3, 4, 5, 7, 10]) ** 2)
    assert (gaps > 0).all() and (gaps < 0.01).all()
    assert tf(104.6) > tf(104.7) == tf(np.inf) == pytest.approx(1.959964) and tf(3.84) == tf(0) == np.inf
    assert_allclose(tf([20.333, 100.069, 252.342, 1e6], 0.01) / 2.5758, [1.866, 1.177, 1.059, 1.059], atol=1e-3)


@pytest.mark.parametrize("alpha", [0.1, 0.05, 0.02, 0.01, 0.001])
def test_tf_has_its_size_at_the_worst_correlation(alpha):
    noise = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    sizes = [
        np.mean(np.abs((f + noise) * noise) / f > tf((f + noise) ** 2, alpha)) for f in (0.5, 3, 7, 11, 14, 17, 25)
    ]
    assert max(sizes) < 1.006 * alpha and sizes[0] > 0.994 * alpha


def test_the_tf_interval_on_cards_data():
    model = gs.IV(f"lwage ~ {CARD_CONTROLS} + [educ ~ nearc4]", gs.datasets.load("card"))
    fit, summary = model.fit(), model.summary("s")
    assert_allclose(
        fit.tf_interval(), fit.params["educ"] + 2.9240 * fit.std_errors["educ"] * np.array([-1, 1]), atol=1e-5
    )
    assert "95% tF" in summary.to_text() and "95\\% tF" in summary.to_latex()
    assert json.loads(summary.to_json())["fit"]["tf_interval"] == list(fit.tf_interval())
    assert summary.to_frame()["method"].tolist() == ["wald", "tf", "s"]


def test_tf_is_the_whole_line_below_the_pole_and_refused_where_it_does_not_apply():
    assert iv(linear_data(1, k=1, strength=0)).fit().tf_interval() == (-np.inf, np.inf)
    for fit in (iv(linear_data()).fit(), iv(linear_data(k=1)).fit("fuller")):
        with pytest.raises(gs.SpecificationError, match="one instrument"):
            fit.tf_interval()
    with pytest.raises(gs.SpecificationError, match="alpha from"):
        tf(10, 0.5)
    assert "tF" not in iv(linear_data(k=1)).summary("s", alpha=0.32).to_text()


def test_effective_f_critical_values_match_statas_weakivtest():
    formula = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    found = gs.IV(formula, gs.datasets.load("mroz")).diagnostics()
    assert list(found.effective_f_critical_values) == [0.05, 0.1, 0.2, 0.3]
    values = [found.effective_f, *found.effective_f_critical_values.values()]
    assert_allclose(values, [4.552, 15.711, 9.957, 6.749, 5.560], atol=5e-4)
    assert "15.71, 9.957, 6.749, 5.560" in repr(found)


@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.Cluster("group"), gs.HAC(2)])
def test_with_one_instrument_they_are_the_same_for_every_covariance(cov):
    found = iv(linear_data(k=1), cov=cov).diagnostics().effective_f_critical_values
    assert_allclose(list(found.values()), [37.418, 23.109, 15.062, 12.039], atol=5e-4)
    assert not iv(linear_data(p=2), cov=cov).diagnostics().effective_f_critical_values
