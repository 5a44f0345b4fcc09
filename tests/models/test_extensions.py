"""A new test or covariance is one class, and reaches every public call."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from gmmsplit._cli import main
from gmmsplit._covariances import registry as covariances
from gmmsplit._covariances.base import Covariance, CovarianceEstimator, cross_products, row_moments
from gmmsplit._distributions.references import ChiSquare
from gmmsplit._methods import registry as methods
from gmmsplit._methods.base import Evaluation, JointTest
from tests.examples import iv, linear_data


class HalfS(JointTest):
    name, label = "half", "Half S"

    def evaluate(self, batch):
        score = batch.stats(self.role).standardized_mean[:, :, 0] / np.sqrt(2)
        return Evaluation(np.sum(score**2, axis=1), score, ChiSquare(self.source.moments))


@dataclass(frozen=True)
class Doubled(Covariance):
    _name = "doubled"

    def __str__(self):
        return "Doubled"

    def _bind(self, design, small_sample):
        return DoubledEstimator(design, small_sample)


class DoubledEstimator(CovarianceEstimator):
    has_independent_rows = True

    @property
    def terms(self):
        return self.n, "rows"

    @property
    def degrees_of_freedom(self):
        return self.design.free_rows - 1

    def blocks(self, instruments, left, right, centered):
        first, second = (row_moments(instruments, series, centered) for series in (left, right))
        return cross_products(first, second, instruments, self.n / 2)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(covariances.COVARIANCES, "doubled", Doubled)
    methods.TESTS.append(HalfS)
    yield
    methods.TESTS.remove(HalfS)


@pytest.mark.parametrize(("method", "cov"), [("half", "robust"), ("s", "doubled")])
def test_a_registered_class_reaches_tests_sets_and_the_command(registered, method, cov, tmp_path, capsys):
    data = linear_data(p=2)
    model, alpha = iv(data, cov=cov), stats.chi2.sf(2 * stats.chi2.isf(0.05, 4), 4)
    assert_allclose(
        model.test({"x0": 0.5}, method=method).statistic, iv(data).test({"x0": 0.5}, method="s").statistic / 2
    )
    expected = iv(data).confidence_set("x0", method="s", alpha=alpha)
    assert_allclose(model.summary([method], params=["x0"]).sets[0].intervals, expected.intervals, rtol=1e-5)
    data.to_csv(tmp_path / "data.csv")
    assert main(["iv", str(tmp_path / "data.csv"), "y ~ [x0 ~ z0 + z1]", "--method", method, "--cov", cov]) == 0
    assert ("95% Half S" if method == "half" else "Doubled") in capsys.readouterr().out


def test_a_class_that_states_too_little_is_refused():
    with pytest.raises(TypeError, match="evaluate"):
        type("Nothing", (JointTest,), {})(iv(linear_data())._prepared.sources.tested)
    with pytest.raises(TypeError, match="_bind"):
        type("Nothing", (Covariance,), {})()


@pytest.mark.parametrize("flag", [np.False_, np.True_])
def test_numpy_booleans_are_booleans(flag):
    data = linear_data()
    for cov in ("homoskedastic", gs.Robust(center=flag, reduced_form=flag), gs.HAC(2, center=flag)):
        model = iv(data, cov=cov)
        for method in ("s", "clr"):
            assert model.test({"x0": 1}, method=method, small_sample=flag) == model.test(
                {"x0": 1}, method=method, small_sample=bool(flag)
            )
