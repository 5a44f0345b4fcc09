"""Thousands of instruments that are categories, and instruments whose moments are zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._build import iv_data
from gmmsplit._design import design
from gmmsplit._design.bases import DeferredBasis
from tests.leave_out.literal import courts

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .*redundant instruments")
JUDGES = "y ~ age | court | x ~ C(judge)"


def deferred(monkeypatch, *arguments, vast=False, **options):
    """Declare a small model as a large one would be."""
    with monkeypatch.context() as patch:
        patch.setattr(iv_data, "MANY_INSTRUMENTS", 0)
        patch.setattr(design, "_MOST_FORMED_ENTRIES", 0)
        patch.setattr(design, "_MOST_OPERATIONS", 0 if vast else np.inf)
        model = gs.IV(*arguments, **options)
    assert isinstance(model._prepared.sources.tested.whole.instruments, DeferredBasis)
    return model


OPTIONS = [{}, {"cov": gs.Cluster("shift"), "weights": "weight"}, {"cov": "homoskedastic"}, {"cov": gs.HAC(2)}]


@pytest.mark.filterwarnings("ignore:Dropped instruments that are redundant")
@pytest.mark.parametrize("options", OPTIONS[:3], ids=str)
def test_deferring_the_basis_changes_no_result(monkeypatch, options):
    data = courts(rows=900, count=6, judges=5)
    lazy, plain = deferred(monkeypatch, JUDGES, data, **options), gs.IV(JUDGES, data, **options)
    for method in ("jlm", "jar", "s", "clr", "split", "css"):
        assert_allclose(*(each.statistic([0, 1], method=method) for each in (lazy, plain)), rtol=1e-7)
    for estimator in ("ujive", "2sls", "two-step"):
        first, second = (each.fit(estimator) for each in (lazy, plain))
        assert_allclose(first.wald_intervals()["x"], second.wald_intervals()["x"], rtol=1e-7)
        assert_allclose(first.controls, second.controls, rtol=1e-7)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_estimates_without_the_basis_are_those_with_it(monkeypatch, options):
    data = courts(rows=900, count=6, judges=5)
    lazy, plain = deferred(monkeypatch, JUDGES, data, vast=True, **options), gs.IV(JUDGES, data, **options)
    for estimator in ("2sls", "liml", "fuller"):
        first, second = (each.fit(estimator) for each in (lazy, plain))
        assert_allclose(first.wald_intervals()["x"], second.wald_intervals()["x"], rtol=1e-7)
        assert_allclose(first.controls, second.controls, rtol=1e-7)
        assert first.j_test is None and any("no J test" in note for note in first.notes)
    assert_allclose(lazy.diagnostics().cragg_donald_f, plain.diagnostics().cragg_donald_f, rtol=1e-9)


def test_thousands_of_judges_get_a_summary_and_the_other_tests_say_what_to_use():
    data = courts(1, rows=30_000, count=500, judges=6)
    model = gs.IV(JUDGES, data, cov=gs.Cluster("shift"))
    summary = model.summary()
    (found,) = summary.sets
    assert found.method == "jlm" and 0.5 in found and summary.provenance.moments > 2400
    assert "Leave-out score" in str(summary) and "0.5" in str(gs.table([model], estimator="ujive"))
    for refused in (lambda: model.test({"x": 0}, method="clr"), lambda: model.fit("cue"), lambda: model.fit("ussiv")):
        with pytest.raises(gs.DataError, match="Too many instruments for this method.*'jlm'"):
            refused()
    with pytest.raises(gs.DataError, match="clusters contain whole instruments"):
        gs.IV(JUDGES, data, cov=gs.Cluster("judge")).confidence_set("x")


def test_the_limit_counts_the_instruments_that_are_not_redundant():
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product(map(range, (2, 21, 50, 3)), names=["q", "year", "state", "i"]).to_frame(
        index=False
    )
    data["x"] = data["q"] + rng.standard_normal(len(data))
    data["y"] = data["x"] + rng.standard_normal(len(data))
    model = gs.IV("y ~ 1 | year^state | x ~ C(q):C(year):C(state)", data)
    means = [data.groupby(keys)["x"].transform("mean") for keys in (["q", "year", "state"], ["year", "state"])]
    fitted = means[0] - means[1]
    assert model.provenance.moments == 1050
    assert_allclose(model.fit().params["x"], fitted @ data["y"] / (fitted @ data["x"]))


@pytest.mark.parametrize("first_judge", [-5, 90])
@pytest.mark.parametrize("cov", ["robust", gs.Cluster("shift")], ids=str)
def test_a_court_in_which_nothing_happens_is_dropped_and_named(cov, first_judge):
    """The quiet court may hold the judge who has no dummy."""
    data = courts(rows=900)
    quiet = data.iloc[:9].assign(judge=first_judge + np.arange(9) % 3, court=9, x=0.0, y=0.0)
    both = pd.concat([data, quiet], ignore_index=True)
    formula = "y ~ 1 | court | x ~ C(judge)"
    with pytest.warns(gs.GmmsplitWarning, match=rf"moments are zero.*C\(judge\)\[T.{first_judge + 1}\]"):
        model = gs.IV(formula, both, cov=cov)
    expected = gs.IV(formula, data, cov=cov)
    assert model.provenance.moments == expected.provenance.moments
    assert_allclose(*(each.confidence_set("x", method="clr").intervals for each in (model, expected)), rtol=1e-3)
    assert_allclose(model.fit().j_test.statistic, expected.fit().j_test.statistic, rtol=1e-3)


def test_dropping_such_moments_keeps_2sls():
    data = courts(rows=900)
    quiet = data.iloc[:9].assign(judge=90 + np.arange(9) % 3, court=9, x=0.0, y=0.0)
    both = pd.concat([data, quiet], ignore_index=True)
    formula = "y ~ 1 | court | x ~ other + C(judge)"
    with pytest.warns(gs.GmmsplitWarning, match="moments are zero"):
        found = gs.IV(formula, both).fit()
    assert_allclose(found.params["x"], gs.IV(formula, both, cov="homoskedastic").fit().params["x"], rtol=1e-10)
