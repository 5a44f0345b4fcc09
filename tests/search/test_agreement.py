"""Tests, sets, regions and curves rest on the same feasible points, and so agree."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from search_problems import problem

from gmmsplit._models.choose import choose_procedure
from gmmsplit._search import effort
from gmmsplit._search.effort import Budget
from tests.examples import euler

pytestmark = pytest.mark.filterwarnings("ignore:The statistic is undefined")


@pytest.mark.parametrize("method", ["s", "split"])
def test_a_regions_extent_is_each_parameters_projected_set(method):
    model = euler()
    region = model.confidence_set(["delta", "gamma"], method=method)
    for name, extent in zip(region.names, region.extent, strict=True):
        ends = np.ravel(model.confidence_set(name, method=method, nuisance="projection").intervals)[[0, -1]]
        assert_allclose(extent, ends, rtol=0, atol=1e-6 * np.ptp(ends))


@pytest.mark.parametrize(("seed", "method"), [(2, "s"), (5, "k"), (7, "k"), (8, "s"), (9, "split")])
def test_a_curve_is_above_alpha_exactly_on_its_set(seed, method):
    case = problem(seed)
    found = case.model().confidence_set(case.tested, method=method)
    values, pvalues = found.plot().lines[0].get_data()
    is_clear = np.abs(pvalues - found.alpha) > 0.005
    assert is_clear.sum() > 20
    assert [value in found for value in values[is_clear]] == list(pvalues[is_clear] > found.alpha)


def test_a_test_whose_own_search_is_lost_accepts_what_its_set_holds(monkeypatch):
    """Its budget is cut to one step from the estimate, which cannot follow the valley to the set's ends."""
    lost = Budget(pool_points=1, rough=replace(Budget().rough, iterations=1), rounds=2)
    monkeypatch.setattr(effort, "STANDARD", replace(effort.STANDARD, test=lost))
    case = problem(2)
    model = case.model()
    ((low, high),) = model.confidence_set(case.tested, method="s").intervals
    null = np.array([[low + 0.01 * (high - low)]])
    alone = choose_procedure(model._prepared, [model._position(case.tested)], method="s").rule().statistics(null, lost)
    assert alone.pvalue[0] < 0.05 and not model.test({case.tested: null.item()}, method="s").reject


@pytest.mark.parametrize(("seed", "method"), [(331, "split"), (420, "s"), (428, "s")])
def test_a_set_and_its_test_agree_where_valleys_are_thin_or_hidden(seed, method):
    """The first two sets go on in a valley that only a test's search finds. The last test needs the set's own."""
    case = problem(seed)
    model = case.model()
    assert case.null in model.confidence_set(case.tested, method=method)
    assert not model.test({case.tested: case.null}, method=method).reject
