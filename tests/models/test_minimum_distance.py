import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import all_statistics

ROWS = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 4)).cumsum(axis=1) + [1, 0.7, 0.5, 0.3]).add_prefix(
    "r"
)
ESTIMATES, COVARIANCE = ROWS.mean(), ROWS.cov(ddof=0) / len(ROWS)
DECAY = ["r1 - a * r0", "r2 - a * r1", "r3 - a * r2"]
LEVELS = [f"r{h} - c * a^{h}" for h in range(4)]
BOX = {"a": (-1, 2), "c": (-3, 3)}
METHODS = ["s", "k", "clr"]


def distance(restrictions=DECAY, params=("a",), estimates=ESTIMATES, covariance=COVARIANCE, **options):
    return gs.MinimumDistance(restrictions, estimates, covariance, params, **options)


@pytest.mark.parametrize(
    ("restrictions", "params", "options"), [(DECAY, ["a"], {}), (LEVELS, BOX, {}), (LEVELS, BOX, {"strong": "c"})]
)
def test_it_equals_gmm_on_rows_with_that_mean_and_covariance(restrictions, params, options):
    found = distance(restrictions, params, covariance=COVARIANCE.iloc[::-1, [2, 0, 1, 3]], **options).summary(
        METHODS[:2]
    )
    expected = gs.GMM(restrictions, ROWS, params, cov=gs.Robust(center=True), **options).summary(METHODS[:2])
    numbers = ["estimate", "std_error", "low", "high"]
    assert_allclose(found.to_frame()[numbers], expected.to_frame()[numbers], rtol=1e-5)
    assert_allclose(found.fit.j_test.statistic, expected.fit.j_test.statistic, rtol=1e-7)
    assert ("depends on their units" in found.to_text()) == (restrictions is DECAY)
    assert "Rows" not in found.to_text()


def test_clr_equals_that_of_the_rows_too():
    expected = gs.GMM(DECAY, ROWS, ["a"], cov=gs.Robust(center=True)).test({"a": 0.5}, method="clr")
    assert_allclose(distance().test({"a": 0.5}, method="clr").pvalue, expected.pvalue, rtol=1e-7)


def test_restrictions_that_are_not_linear_in_the_estimates_get_the_delta_method():
    r0, r1, r2, _ = ESTIMATES
    value = np.array([r1 / r0 - 0.6, r2 * r0 - 0.36])
    slopes = np.array([[-r1 / r0**2, 1 / r0, 0, 0], [r2, 0, r0, 0]])
    expected = value @ np.linalg.solve(slopes @ COVARIANCE.to_numpy() @ slopes.T, value)
    assert_allclose(
        distance(["r1 / r0 - a", "r2 * r0 - a^2"], {"a": (0, 1)}).statistic([0.6], method="s"), expected, rtol=1e-6
    )


def loop(theta, estimates):
    """Neither the tracer nor a shortcut can follow this."""
    return [estimates[f"r{h + 1}"] - theta[0] * float(estimates[f"r{h}"]) for h in range(3)]


@pytest.mark.filterwarnings("ignore:autograd cannot follow")
@pytest.mark.parametrize(
    ("function", "restrictions", "params"),
    [
        (
            lambda t, e: anp.array([e["r1"] - t[0] * e["r0"], e["r2"] - t[0] * e["r1"], e.r3 - t[0] * e.r2]),
            DECAY,
            ["a"],
        ),
        (loop, DECAY, {"a": (-1, 2)}),
        (lambda t, e: e - t[1] * float(t[0]) ** np.arange(4), LEVELS, BOX),
        (lambda t, e: e.to_numpy() - t[1] * t[0] ** np.arange(4), LEVELS, BOX),
    ],
)
def test_a_callable_equals_its_strings(function, restrictions, params):
    point = [[0.6, 0.9][: len(params)]]
    found, expected = distance(function, params), distance(restrictions, params)
    assert_allclose(all_statistics(found, point, METHODS), all_statistics(expected, point, METHODS), rtol=1e-5)
    assert_allclose(found.fit("cue").params["a"], expected.fit("cue").params["a"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:autograd cannot follow")
def test_a_callable_that_is_additive_only_where_it_was_sampled_is_called_in_full():
    def function(theta, estimates):
        return [(1 + 2 * float(0.611 < theta[0] < 0.612)) * estimates["r1"] - theta[0]]

    found = distance(function, {"a": (-1, 2)}).test({"a": 0.6115}, method="s").statistic
    assert_allclose(found, (3 * ESTIMATES["r1"] - 0.6115) ** 2 / (9 * COVARIANCE.loc["r1", "r1"]))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulation_draws_estimates(vectorized):
    def generate(rng, size=None):
        draws = rng.multivariate_normal(0.05 * 0.5 ** np.arange(4), COVARIANCE, size)
        return dict(zip(ESTIMATES.index, draws.T, strict=True))

    found = gs.simulate(generate, distance(), METHODS, {"a": 0.5}, replications=1500, vectorized=vectorized)
    assert_allclose([found.rates[method][0] for method in METHODS], 0.05, atol=0.018)


def test_what_does_not_apply_says_so():
    with pytest.raises(gs.SpecificationError, match="no rows to split"):
        distance().test({"a": 0.5}, method="split")
    result = distance().test({"a": 0.5}, method="s", small_sample=True)
    assert result.pvalue == distance().test({"a": 0.5}, method="s").pvalue and "does not apply" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimates": ESTIMATES.to_numpy()}, "map each name"),
        ({"estimates": ESTIMATES.where(ESTIMATES.index != "r2")}, "'r2' is missing"),
        ({"covariance": COVARIANCE.iloc[:3, :3]}, "one column named 'r3'"),
        ({"covariance": np.ones(4)}, "square matrix"),
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric"),
        ({"covariance": 2 - np.eye(4)}, "not positive semidefinite"),
        ({"restrictions": ["r1 - a * lag(r0)"]}, "no lags"),
        ({"restrictions": ["r1 - a * r9"]}, "Unknown parameter or estimate 'r9'"),
        ({"restrictions": ["r1 - a * r0", "a - 1"]}, "covariance is singular"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gs.GmmsplitError, match=message):
        distance(**options)


@pytest.mark.parametrize("form", ["polars", "lists", "labelled rows"])
def test_a_covariance_without_an_index_is_matched_by_its_columns(form):
    import polars

    table = COVARIANCE.iloc[::-1, ::-1]
    given = {
        "polars": polars.from_pandas(table),
        "lists": table.to_dict("list"),
        "labelled rows": table[::-1].reset_index(),
    }
    assert_allclose(distance(covariance=given[form]).fit().std_errors["a"], distance().fit().std_errors["a"])


@pytest.mark.parametrize("unused", [0, 7])
def test_the_first_stage_f_is_a_squared_t_statistic_whatever_else_was_estimated(unused):
    estimates = {"r0": 0.21, "r1": 0.2} | {f"other{j}": 1.0 for j in range(unused)}
    found = distance(DECAY[:1], estimates=estimates, covariance=0.01 * np.eye(2 + unused)).diagnostics()
    assert_allclose([found.first_stage_f["a"], found.effective_f, found.cragg_donald_f], 3 * [2.1**2], rtol=1e-6)


def test_a_rank_f_without_sampling_error_is_not_passed_off_as_strength():
    summary = distance(LEVELS, BOX).summary("s")
    assert summary.diagnostics.rank_f == np.inf and any("says nothing about" in note for note in summary.notes)
