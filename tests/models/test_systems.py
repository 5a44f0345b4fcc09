"""A list of instruments for each residual, and Arellano and Bond's."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV3SLS, IVSystemGMM
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests import literal
from tests.examples import EULER, METHODS, all_statistics, euler, linear_data, on_plain_path, panel_data

MROZ = gs.datasets.load("mroz").dropna().assign(one=1.0)
RESIDUALS = ["hours - a0 - a1 * lwage - a2 * educ", "lwage - b0 - b1 * hours - b2 * exper"]
LISTS = [["1", "educ", "exper", "expersq"], ["1", "exper", "kidslt6", "nwifeinc", "age"]]
PARAMS = ["a0", "a2", "a1", "b0", "b2", "b1"]
EQUATIONS = {
    "supply": "hours ~ one + educ + [lwage ~ exper + expersq]",
    "wage": "lwage ~ one + exper + [hours ~ kidslt6 + nwifeinc + age]",
}


@pytest.mark.parametrize(("cov", "weights"), [("robust", "robust"), ("homoskedastic", "unadjusted")])
def test_two_step_matches_linearmodels_system_gmm(cov, weights):
    fit = gs.GMM(RESIDUALS, MROZ, PARAMS, instruments=LISTS, cov=cov).fit()
    expected = IVSystemGMM.from_formula(EQUATIONS, MROZ, weight_type=weights).fit(cov_type=weights)
    assert_allclose(list(fit.params.values()), expected.params, rtol=1e-7)
    assert_allclose(fit.j_test.statistic, expected.j_stat.stat, rtol=1e-7)
    if cov == "robust":  # otherwise they keep the first step's residual covariance, and we the estimate's
        assert_allclose(list(fit.std_errors.values()), expected.std_errors, rtol=1e-7)
    assert not fit.notes


def test_equal_lists_are_shared_instruments_and_give_3sls():
    shared = list(dict.fromkeys(sum(LISTS, [])))
    formulas = {
        "supply": "hours ~ one + educ + [lwage ~ exper + expersq + kidslt6 + nwifeinc + age]",
        "wage": "lwage ~ one + exper + [hours ~ educ + expersq + kidslt6 + nwifeinc + age]",
    }
    fit = gs.GMM(RESIDUALS, MROZ, PARAMS, instruments=[shared, shared[::-1]], cov="homoskedastic").fit()
    assert_allclose(list(fit.params.values()), IV3SLS.from_formula(formulas, MROZ).fit().params, rtol=1e-7)


@pytest.mark.parametrize("cov", ["robust", gs.HAC(2), gs.HAR()])
def test_every_test_equals_that_of_the_products_written_out(cov):
    lists = [["1", "lag(growth)", "lag(stock)"], ["1", "lag(bill)", "lag(growth) + lag(stock)"]]
    products = [f"({residual}) * ({each})" for residual, own in zip(EULER, lists, strict=True) for each in own]
    system = euler(instruments=lists, cov=cov)
    bare = euler(products, instruments=None, cov=system._prepared.sources.tested.samples.cov)
    points = np.column_stack([np.linspace(0.98, 1.3, 8), np.full(8, 20)])
    expected = all_statistics(bare, points)
    assert_allclose(all_statistics(system, points), expected, rtol=1e-6)
    sets = [each.confidence_set("gamma", method="k").intervals for each in (system, bare)]
    assert_allclose(*sets, rtol=1e-5)
    assert_allclose(all_statistics(on_plain_path(system), points), expected, rtol=1e-6)


def test_only_the_two_step_fit_of_bare_moments_says_that_it_depends_on_units():
    def fits(unit):
        pairs = zip(RESIDUALS, LISTS, strict=True)
        model = gs.GMM(
            [f"({e}) * {z} * {unit if z == 'expersq' else 1}" for e, own in pairs for z in own], MROZ, PARAMS
        )
        return model.fit(), model.fit("iterated")

    (two_step, iterated), (other_two_step, other_iterated) = fits(1), fits(0.001)
    assert "depends on their units" in two_step.notes[0] and "'cue' and 'iterated'" in two_step.notes[0]
    assert abs(two_step.params["a1"] / other_two_step.params["a1"] - 1) > 1e-3 and not iterated.notes
    assert_allclose(iterated.params["a1"], other_iterated.params["a1"], rtol=1e-5)


def test_a_redundant_instrument_is_dropped_from_its_own_list_only():
    with pytest.warns(gs.GmmsplitWarning, match=r"redundant instruments: 2 \* educ"):
        model = gs.GMM(RESIDUALS, MROZ, PARAMS, instruments=[[*LISTS[0], "2 * educ"], [*LISTS[1], "2 * educ"]])
    assert model.provenance.moments == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": LISTS[:1] * 3}, "2 residuals, but 3 lists"),
        ({"instruments": ["1", LISTS[1]]}, "or a list for each"),
        ({"instruments": [LISTS[0], []]}, "is empty"),
        ({"instruments": LISTS, "cov": gs.Robust(reduced_form=True)}, "every residual times every instrument"),
        ({"instruments": [gs.PanelLags("educ")]}, "entity= and time="),
    ],
)
def test_lists_that_do_not_fit_are_refused(options, message):
    with pytest.raises(gs.SpecificationError, match=message):
        gs.GMM(RESIDUALS, MROZ, PARAMS, **options)


def difference_gmm(data, *instruments):
    return gs.GMM("diff(y) - rho * lag(diff(y))", data, ["rho"], entity="firm", time="year", instruments=instruments)


@pytest.mark.parametrize(("last", "collapse"), [(None, False), (3, False), (None, True), (4, True)])
def test_panel_lags_are_arellano_and_bonds_instruments(last, collapse):
    data = panel_data(firms=150, years=6).sample(frac=0.85, random_state=0)
    y = data.pivot(index="firm", columns="year", values="y").to_numpy()
    change, blocks = np.diff(y, axis=1, prepend=np.nan), {}
    for t in range(2, 6):
        both = np.nan_to_num(np.c_[change[:, t] - 0.3 * change[:, t - 1], -change[:, t - 1] + 0 * change[:, t]])
        for lag in range(2, min(t, last or t) + 1):
            key = lag if collapse else (t, lag)
            blocks[key] = blocks.get(key, 0) + np.nan_to_num(y[:, [t - lag]]) * both
    f, q = np.transpose(list(blocks.values()))
    expected = literal.statistics(f, q[:, :, None], np.arange(150) > 70)
    model = difference_gmm(data, gs.PanelLags("y", last=last, collapse=collapse))
    assert model.provenance.moments == len(blocks)
    assert_allclose(all_statistics(model, [0.3], METHODS[:2]).ravel(), [expected["s"], expected["k"]])


def test_panel_lags_that_give_nothing_are_refused():
    with pytest.raises(gs.SpecificationError, match="no instrument"):
        difference_gmm(panel_data(), gs.PanelLags("y", 9))
    with pytest.raises(gs.SpecificationError, match="last must be"):
        gs.PanelLags("y", 3, 2)


def test_stacked_simulations_of_a_panel_system_equal_one_model_at_a_time():
    def generate(rng):
        return panel_data(firms=60, years=4, seed=int(rng.integers(10**6))).drop(columns="group")

    def declare(data):
        lists = [[gs.PanelLags("y")], ["1", gs.PanelLags("diff(y)", 1, 1, collapse=True)]]
        residuals = ["diff(y - rho * lag(y))", "y - rho * lag(y) - a"]
        return gs.GMM(residuals, data, ["rho", "a"], instruments=lists, entity="firm", time="year")

    null, drawn = {"rho": 0.1, "a": 1.5}, []
    model = declare(generate(np.random.default_rng(0)))
    assert model._prepared.stacked(
        {name: each.to_numpy(float)[None] for name, each in generate(np.random.default_rng(0)).items()}
    )
    found = gs.simulate(
        lambda rng: drawn.append(generate(rng)) or drawn[-1], model, METHODS[:4], null, replications=12, alpha=0.3
    )
    one_by_one = pd.DataFrame(
        {m: [declare(each).test(null, method=m, alpha=0.3).reject for each in drawn] for m in METHODS[:4]}
    )
    assert_allclose([found.rates[method][0] for method in METHODS[:4]], one_by_one.mean())


def test_a_list_inside_a_residuals_instruments_is_refused():
    with pytest.raises(gs.SpecificationError, match="further list"):
        gs.GMM(["y - b * x0", "y - b"], linear_data(), ["b"], instruments=[[["1"], "z1"], ["z2"]])


def test_rounding_leaves_no_piece_far_out_where_two_equations_share_a_regressor():
    """The moments' covariance then tends to a singular one, and K, whose limit is 8.4, would be noise."""
    data = linear_data(p=2).eval("y2 = 1 + x0 + z3")
    residuals, lists = ["y - control - x1 - xa - b * x0", "y2 - xb - b * x0"], [["z0", "z1", "z2"], ["z0", "z1"]]
    model = gs.GMM(residuals, data, ["b"], instruments=lists, controls={"xa": "1", "xb": "1"})
    found = model.confidence_set("b", method="k")
    assert np.abs(found.intervals).max() < 10 and not found.undefined
    assert_allclose(model.statistic(np.geomspace(1e2, 1e6, 200), method="k"), 8.4, rtol=0.02)
