"""`controls=` against the same model with every coefficient written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import all_statistics, iv, linear_data

POISSON = "y * exp(-b * x - xb) - 1"
POINTS = [[0.2], [0.45]]


def counts(seed=0, rows=600, states=3):
    rng = np.random.default_rng(seed)
    z1, z2, v, age = rng.standard_normal((4, rows))
    data = pd.DataFrame({"z1": z1, "z2": z2, "x": z1 + 0.5 * z2 + v, "age": 40 + 10 * age})
    data["state"] = rng.integers(states, size=rows)
    mean = 1 + 0.3 * data["x"] + 0.2 * age + 0.3 * np.sin(data["state"])
    return data.assign(y=rng.poisson(np.exp(mean + 0.3 * v)), took=1 * (rng.logistic(size=rows) < mean - 1))


def indexed(moments=POISSON, data=None, formula="1 + age + C(state)", **options):
    options = {"instruments": ["z1", "z2"], "controls": {"xb": formula}} | options
    return gs.GMM(moments, counts() if data is None else data, {"b": (-1, 1.5)}, **options)


def written_out(moment, **options):
    strong = {"a": (-5, 5), "c1": (-3, 3), "c2": (-3, 3), "d": (-0.2, 0.2)}
    moment = moment.replace("xb", "(a + c1 * (state == 1) + c2 * (state == 2) + d * age)")
    instruments = ["1", "state == 1", "state == 2", "age", "z1", "z2"]
    return gs.GMM(moment, counts(), {"b": (-1, 1.5)} | strong, instruments=instruments, strong=list(strong), **options)


@pytest.mark.parametrize(
    ("moment", "cov"),
    [(POISSON, "robust"), (POISSON, gs.Cluster(np.arange(600) // 3)), ("took - logistic(b * x + xb)", "homoskedastic")],
)
def test_an_index_is_its_coefficients_declared_strong(moment, cov):
    found, expected = indexed(moment, cov=cov), written_out(moment, cov=cov)
    assert found.params == ("b",) and found.provenance.moments == 2
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-4, atol=1e-6)
    for estimator in ("two-step", "cue"):
        fit, whole = found.fit(estimator), expected.fit(estimator)
        table = pd.DataFrame({"estimate": {**whole.params}, "std_error": {**whole.std_errors}})
        assert list(fit.params) == ["b"] and fit.j_test.df == 1
        assert_allclose([fit.params["b"], fit.std_errors["b"]], table.loc["b"], rtol=1e-6)
        assert list(fit.controls.index) == ["Intercept", "age", "C(state)[T.1]", "C(state)[T.2]"]
        assert_allclose(fit.controls, table.loc[["a", "d", "c1", "c2"]], rtol=1e-5)


def test_the_units_of_the_outcome_and_the_terms_need_no_bounds():
    large = counts().eval("y = 1e7 * y").eval("age = 1e5 * age + 3e8")
    moment = "y - exp(b * x + xb)"
    assert_allclose(*(all_statistics(indexed(moment, each), POINTS, "sk") for each in (large, counts())), rtol=1e-4)


@pytest.mark.parametrize("params", [["b"], {"b": (-5, 5)}])
def test_an_additive_index_gives_linear_iv(params):
    data = linear_data().eval("kind = group % 4")
    expected = iv(data, "control + C(kind)", split=gs.Split.ordered())
    options = {"instruments": ["1", "z0", "z1", "z2", "z3"], "controls": {"xb": "control + C(kind)"}}
    found = gs.GMM("y - b * x0 - xb", data, params, **options)
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-7)
    assert_allclose(found.fit().controls["estimate"], expected.fit("two-step").controls["estimate"], rtol=1e-6)


def test_each_index_of_a_system_instruments_the_residual_that_holds_it():
    residuals = [POISSON, "took - logistic(b * x + other)"]
    found = indexed(residuals, controls={"xb": "age", "other": "1"})
    strong = {"a": (-5, 5), "d": (-0.2, 0.2), "c": (-3, 3)}
    written = [residuals[0].replace("xb", "a - d * age"), residuals[1].replace("other", "c")]
    lists = [["1", "age", "z1", "z2"], ["1", "z1", "z2"]]
    expected = gs.GMM(written, counts(), {"b": (-1, 1.5)} | strong, instruments=lists, strong=list(strong))
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS), rtol=1e-4)
    assert list(found.fit().controls.index) == ["xb: Intercept", "xb: age", "other: Intercept"]


def test_a_callable_reads_the_index_as_a_column():
    import autograd.numpy as anp

    found = indexed(lambda theta, data: data["y"] * anp.exp(-theta[0] * data["x"] - data["xb"]) - 1)
    assert_allclose(all_statistics(found, POINTS, "sk"), all_statistics(indexed(), POINTS, "sk"), rtol=1e-6)
    with pytest.raises(gs.SpecificationError, match="formula of one row"):
        indexed(lambda theta, data: data["y"] - theta[0] * data["x"] - anp.cumsum(data["xb"]))


def test_a_summary_shows_the_users_parameters_and_on_request_the_controls():
    summary = indexed(data=counts().eval("age = age.where(index > 4)")).summary("s", controls=True)
    assert summary.params == ("b",) and summary.provenance.rows_dropped == 5
    assert 0.3 in summary.sets[0] and "C(state)[T.2]" in summary.to_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "age"}, "must map a name to a formula"),
        ({"controls": {"xb": "y ~ age"}}, "sum of terms"),
        ({"controls": {"xb": "agee"}}, "Did you mean 'age'"),
        ({"controls": {"age": "1"}}, "also a parameter or a column"),
        ({"controls": {"xb": "1", "more": "age"}}, "do not use the index 'more'"),
        ({"moments": "y - b * x - lag(xb)"}, "cannot be lagged"),
        ({"instruments": ["z1", "xb"]}, "depends on a parameter"),
    ],
)
def test_an_index_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(gs.SpecificationError, match=message):
        indexed(**options)


@pytest.mark.parametrize("moment", [POISSON, "took - logistic(b * x + xb)", "took - 1 / (1 + exp(-b * x - xb))"])
def test_the_intercept_absorbs_the_mean_of_a_regressor(moment):
    plain, shifted = indexed(moment), indexed(moment, counts().eval("x = x + 2000"))
    assert_allclose(all_statistics(shifted, POINTS, "sk"), all_statistics(plain, POINTS, "sk"), rtol=1e-5)
    before, after = plain.fit(), shifted.fit()
    assert_allclose(after.std_errors["b"], before.std_errors["b"], rtol=1e-6)
    moved = after.controls["estimate"] - before.controls["estimate"]
    assert_allclose(moved, [-2000 * before.params["b"], 0, 0, 0], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("regressor", "mean"), [("b**3 * x", 300), ("b * x + b**2 * (x + age / 40)", 300), ("log(1e-30 + exp(b * x))", 50)]
)
def test_so_it_does_however_the_parameter_enters(regressor, mean):
    moment, points = f"took - logistic({regressor} + xb)", [[0.2], [0.6], [0.8]]
    plain, shifted = indexed(moment), indexed(moment, counts().eval(f"x = x + {mean}"))
    assert_allclose(all_statistics(shifted, points, "s"), all_statistics(plain, points, "s"), rtol=1e-4)


def test_far_nulls_at_which_a_few_rows_dominate_leave_no_slivers():
    model = gs.GMM(POISSON, counts(), {"b": (-3, 3)}, instruments=["z1", "z2"], controls={"xb": "age + C(state)"})
    found = model.confidence_set("b", method="s")
    assert not found.undefined and len(found.intervals) <= 3
    own = [each for each in found.intervals if each[0] < 0.3 < each[1]]
    assert_allclose(own, indexed().confidence_set("b", method="s").intervals, rtol=1e-4)


def test_a_row_with_a_category_of_its_own_is_dropped_as_a_singleton():
    data = counts().eval("state = state.where(index > 0, 9)")
    found, expected = indexed(data=data), indexed(data=data[1:])
    assert found.provenance.rows_singleton == 1
    assert_allclose(all_statistics(found, POINTS, "sk"), all_statistics(expected, POINTS, "sk"))


def test_dummies_among_the_instruments_point_to_controls():
    with pytest.raises(gs.SpecificationError, match="controls="):
        gs.GMM("y - b * x", counts(), ["b"], instruments=["z1", "C(state)"])
