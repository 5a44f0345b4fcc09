"""Each heuristic of the search, with a problem on which something is lost when it is switched off."""

import numpy as np
import pandas as pd
import pytest
from benchmarks.slow_functions import Earnings
from numpy.testing import assert_allclose
from search_problems import problem

import gmmsplit as gs
from gmmsplit._inversion import intervals
from gmmsplit._inversion.tracer import Tracer
from gmmsplit._methods import css_simulated
from gmmsplit._search import effort
from gmmsplit._strong.index_fit import IndexFit
from tests.examples import iv, linear_data

pytestmark = pytest.mark.filterwarnings("ignore:The statistic is undefined")


def s_set(case):
    return case.model().confidence_set(case.tested, method="s")


def counting(monkeypatch, owner, name, size):
    """Return a list that gains `size(*arguments)` at each call of the owner's function."""
    sizes = []
    function = getattr(owner, name)

    def counted(*arguments):
        sizes.append(size(*arguments))
        return function(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return sizes


def test_a_tests_own_search_beside_the_ends_finds_a_further_valley(monkeypatch):
    case = problem(196)
    assert 1.1 in s_set(case) and not case.model().test({case.tested: 1.1}, method="s").reject
    monkeypatch.setattr(Tracer, "_test_nulls", lambda self: False)
    assert 1.1 not in s_set(case)


def test_checking_beyond_the_end_of_a_path_finds_a_gap(monkeypatch):
    case = problem(89)
    assert 3.1 not in s_set(case) and case.model().test({case.tested: 3.1}, method="s").reject
    monkeypatch.setattr(Tracer, "_beyond_ends", lambda *arguments: np.empty(0))
    assert 3.1 in s_set(case)


def test_tracing_the_first_step_first_spares_calls_of_a_function(monkeypatch):
    relaxed, direct = Earnings(-np.inf), Earnings(-np.inf)
    found = relaxed.sets(["s", "k"])[1]
    monkeypatch.setattr(Tracer, "_relax", lambda self: None)
    assert_allclose(direct.sets(["s", "k"])[1].intervals, found.intervals, rtol=1e-3)
    assert relaxed.calls < direct.calls


def test_interpolated_critical_values_spare_simulations(monkeypatch):
    sizes = counting(monkeypatch, css_simulated, "_paired_statistics", lambda polar, phi: polar.size)
    found = iv(linear_data()).confidence_set("x0", method="css")
    few = sum(sizes)
    monkeypatch.setattr(intervals, "_with_few_simulations", intervals._scan)
    assert_allclose(iv(linear_data()).confidence_set("x0", method="css").intervals, found.intervals, rtol=1e-6)
    assert few < sum(sizes) - few


def test_a_smaller_pool_spares_fits_of_an_index(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((500, 6)), columns=["z0", "z1", "z2", "z3", "u", "v"])
    data = data.eval("x = (z0 + z1 + u) / 2").eval("w = (z2 + z3 + v) / 2").assign(group=np.arange(500) % 10)
    data["y"] = rng.poisson(np.exp(data.eval("0.3 * x + 0.2 * w + 0.2 * u + group / 10")))

    def find():
        options = {"instruments": ["z0", "z1", "z2", "z3"], "controls": {"xb": "C(group)"}}
        model = gs.GMM("y * exp(-b * x - c * w - xb) - 1", data, {"b": (-2, 2), "c": (-2, 2)}, **options)
        return model.confidence_set("b", method="s").intervals

    sizes = counting(monkeypatch, IndexFit, "at", lambda self, points: len(points))
    found = find()
    few = sum(sizes)
    monkeypatch.setattr(effort, "FITTED", effort.STANDARD)
    assert_allclose(find(), found, rtol=1e-6)
    assert few < sum(sizes) - few
