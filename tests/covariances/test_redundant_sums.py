"""Moments that repeat others once they are summed within clusters, and two-step fits with many moments."""

import numpy as np
import pytest

import gmmsplit as gs
from tests.examples import iv, linear_data
from tests.models.test_dynamic_panel import PANEL, economy

pytestmark = pytest.mark.filterwarnings("ignore:.*in very few clusters")
MOMENTS = "diff(y - a * lag(y) - x - w)"


def thin_years(seed, firms):
    data = economy(seed, 200, 9)
    return data[(data["year"] <= 2006) | (data["firm"] < firms)].eval("v = y - x - w")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["gmm", "nonlinear", "panel"])
def test_too_few_units_in_the_last_years_are_refused_with_the_cure(seed, kind):
    def model(collapse):
        options = {"instruments": [gs.PanelLags("y", collapse=collapse)], **PANEL}
        if kind == "panel":
            return gs.DynamicPanel("v ~ lag(y)", thin_years(seed, 12), **options)
        moments, params = (MOMENTS, ["a"]) if kind == "gmm" else (MOMENTS.replace("a *", "sinh(a) *"), {"a": (-1, 1)})
        return gs.GMM(moments, thin_years(seed, 12), params, **options)

    thin, cured = model(False), model(True)
    for ask in (thin.fit, lambda: thin.confidence_set(thin.params[0]), lambda: thin.statistic([0.5], method="s")):
        with pytest.raises(gs.DataError, match=r"1 of the moments repeats.*collapse=True"):
            ask()
    assert np.isfinite(cured.statistic([0.5], method="s"))


def test_what_needs_no_inverse_still_works():
    model = gs.DynamicPanel("v ~ lag(y)", thin_years(0, 12), instruments=gs.PanelLags("y"), **PANEL)
    found = model.diagnostics()
    assert model.fit("one-step").j_test is found.j_test is None and np.isnan(found.kleibergen_paap_f)
    assert abs(model.fit("one-step").params["lag(y)"] - 0.5) < 0.1 and found.serial_correlation[1] < -2


def test_a_half_of_the_sample_is_checked_by_itself():
    model = gs.GMM(MOMENTS, thin_years(0, 18), ["a"], instruments=[gs.PanelLags("y")], **PANEL)
    assert np.isfinite(model.test({"a": 0.5}, method="s").statistic)
    with pytest.raises(gs.DataError, match=r"subsample.*does not split"):
        model.test({"a": 0.5}, method="split")


def test_iv_with_instruments_in_too_few_clusters_keeps_its_2sls_estimate():
    data = linear_data(n=1200, k=5)
    data.loc[data["group"] > 1, ["z2", "z3", "z4"]] = 0
    model = iv(data, "0", cov=gs.Cluster("group"))
    assert model.fit().params == iv(data, "0").fit().params
    for fit in (model.fit(), model.fit("liml")):
        assert fit.j_test is None and any("summed within clusters" in note for note in fit.notes)
    for options in ({"method": "clr"}, {"method": "s", "variant": "bootstrap"}):
        with pytest.raises(gs.DataError, match="summed within clusters"):
            model.test({"x0": 1}, **options)


def test_year_effects_of_a_system_that_repeat_each_other_only_determine_the_controls():
    lags = [[gs.PanelLags("y", 2, collapse=True)], [gs.PanelLags("diff(y)", 1, 1, collapse=True)]]
    moments, controls = [f"{MOMENTS} - xd", "y - a * lag(y) - x - w - xl"], {"xd": "C(year)", "xl": "C(year)"}
    fit = gs.GMM(moments, economy(firms=1000), ["a"], instruments=lags, controls=controls, **PANEL).fit()
    assert abs(fit.params["a"] - 0.5) < 3 * fit.std_errors["a"] < 0.1 and len(fit.controls) == 10
    assert any("own moments repeat" in note for note in fit.notes)


def test_a_two_step_fit_says_when_its_standard_errors_are_too_small():
    def is_noted(fit):
        return any("are too small" in note for note in fit.notes)

    many, few = iv(linear_data(n=150, k=30)), iv(linear_data(n=150, k=4))
    assert is_noted(many.fit("two-step")) and not is_noted(few.fit("two-step"))
    assert not is_noted(many.fit("2sls")) and not is_noted(many.fit("two-step", small_sample=True))
    assert not is_noted(iv(linear_data(n=150, k=30), cov="homoskedastic").fit("two-step"))


def test_gmm_with_panel_lags_points_to_the_panel_class():
    model = gs.GMM(MOMENTS, economy(firms=100, years=10), ["a"], instruments=[gs.PanelLags("y")], **PANEL)
    assert sum("DynamicPanel" in note for note in model.fit().notes) == 2
    assert not any("first step" in note for note in model.fit("cue").notes)


def test_a_first_stage_f_is_neither_rounding_nor_silently_inflated():
    with pytest.warns(gs.GmmsplitWarning, match="Dropped redundant instruments"):
        lone = gs.DynamicPanel("v ~ lag(y)", thin_years(0, 1), instruments=gs.PanelLags("y"), **PANEL).diagnostics()
    assert np.isnan(lone.kleibergen_paap_f) and any("exactly" in note for note in lone.notes)
    crowded = gs.DynamicPanel("y ~ lag(y)", economy(firms=60, years=10), instruments=gs.PanelLags("y"), **PANEL)
    assert any("F is too large" in note for note in crowded.summary("clr").notes)
    assert "Windmeijer" in " ".join(gs.table([crowded]).to_text().split())
