"""What the search promises by construction, on models whose statistics have many local minima."""

import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from search_problems import problem

import gmmsplit as gs
from gmmsplit._search.solver import starts_disagree
from tests.examples import euler, linear_data

ROWS = 300
TRUTH = {"b": 0.5, "up": 1.5, "first": 30, "quick": 0.6, "down": -2.5, "second": 70, "slow": 0.4}


def literal_s(errors, instruments):
    moments = errors[:, None] * instruments
    return moments.sum(axis=0) @ np.linalg.solve(moments.T @ moments, moments.sum(axis=0))


def declare(residual, data, bounds, instruments, **options):
    columns = {f"z{j}": column for j, column in enumerate(instruments.T)}
    return gs.GMM(residual, data | columns, bounds, instruments=list(columns), **options)


class Thresholds:
    """A slope that steps up and then down: six nuisance parameters, wide bounds and a tight fit."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        z, v, e = rng.standard_normal((3, ROWS))
        self.data = {"x": z + v, "q": rng.uniform(0, 100, ROWS)}
        self.data["y"] = self.mean(**TRUTH) + 0.1 * (v + e)
        self.instruments = z[:, None] * np.exp(-(((self.data["q"][:, None] - np.linspace(0, 100, 11)) / 11) ** 2))

    def mean(self, b, up, first, quick, down, second, slow):
        q = self.data["q"]
        return self.data["x"] * (
            b + up * special.expit(quick * (q - first)) + down * special.expit(slow * (q - second))
        )

    def s(self, point):
        return literal_s(self.data["y"] - self.mean(**point), self.instruments)

    def model(self):
        size, place, speed = (-25, 25), (-100, 250), (0.01, 10)
        bounds = dict(zip(TRUTH, (size, size, place, speed, size, place, speed), strict=True))
        residual = "y - x * (b + up * logistic(quick * (q - first)) + down * logistic(slow * (q - second)))"
        return declare(residual, self.data, bounds, self.instruments)


@pytest.mark.parametrize("seed", range(2))
def test_no_minimum_is_above_the_truth_or_the_estimate_and_the_set_holds_both(seed):
    case = Thresholds(seed)
    model = case.model()
    found = model.confidence_set("up", method="s")
    for point in (TRUTH, dict(model.fit("cue").params)):
        result = model.test({"up": point["up"]}, method="s")
        assert result.statistic <= case.s(point) + 1e-6
        assert_allclose(result.statistic, case.s({"up": point["up"], **result.nuisance_value}), rtol=1e-6)
        assert case.s(point) < result.critical_value and point["up"] in found
    # The two steps can swap their names, so the other one's size is accepted too.
    assert TRUTH["down"] in found and 0 not in found


@pytest.mark.filterwarnings("ignore:The estimate of")
def test_results_do_not_depend_on_the_order_of_calls():
    calls = [
        lambda model: model.test({"gamma": 30}, method="k").pvalue,
        lambda model: model.confidence_set("gamma", method="k").intervals,
        lambda model: model.confidence_set("delta", method="split").intervals,
        lambda model: dict(model.fit("cue").params),
        lambda model: model.test({"delta": 1.1}, method="split").pvalue,
    ]
    forward, backward = euler(), euler()
    alone = [call(euler()) for call in calls]
    assert [call(forward) for call in calls] == alone == [call(backward) for call in reversed(calls)][::-1]


def needle(**options):
    """Only frequencies within a few millionths of the range fit, and nothing around them points the way."""
    rng = np.random.default_rng(0)
    t, x, e = rng.uniform(0, 1000, ROWS), *rng.standard_normal((2, ROWS))
    signal = np.sin(137.1 * t) + np.sin(61.7 * t)
    data, bounds = {"y": x + signal + 0.05 * e, "x": x, "t": t}, {"b": (-5, 5), "f": (100, 900), "g": (1, 99)}
    instruments = np.column_stack([x, np.sin(137.1 * t), np.sin(61.7 * t), np.cos(137.1 * t), np.cos(61.7 * t)])
    return declare("y - b * x - sin(f * t) - sin(g * t)", data, bounds, instruments, **options)


def test_a_start_is_a_witness_for_tests_sets_and_estimates():
    model = needle(start=[{"b": 1, "f": 137.1, "g": 61.7}])
    assert not model.test({"b": 1}, method="s").reject
    assert 1 in model.confidence_set("b", method="s")
    assert_allclose(list(model.fit("cue").params.values()), [1, 137.1, 61.7], atol=0.02)
    assert not needle(start={"f": 137.1, "g": 61.7}).test({"b": 1}, method="s").reject


def test_a_rejection_by_a_search_that_is_lost_is_called_doubtful():
    lost = needle().test({"b": 1}, method="s")
    assert lost.reject and any("in doubt" in note and "start=" in note for note in lost.notes)
    (note,) = needle().confidence_set("b", method="s").notes  # so the empty set is not blamed on the model
    assert "in doubt" in note
    clear = euler().test({"gamma": 50}, method="s")
    assert clear.reject and not any("in doubt" in note for note in clear.notes)


@pytest.mark.filterwarnings("ignore:A plug-in test")
@pytest.mark.parametrize(
    ("method", "nuisance"),
    [("clr", "plugin"), ("kj", "plugin"), ("k", "plugin"), ("k", "robins"), ("clr", "projection")],
)
def test_every_rule_passes_that_doubt_on(method, nuisance):
    lost = needle().test({"b": 1}, method=method, nuisance=nuisance)
    assert not lost.reject or any("in doubt" in note for note in lost.notes)


@pytest.mark.parametrize(
    ("minima", "disagree"),
    [
        ([0.5, 2, 3, 4, 5], True),
        ([5, 5, 5.2, 5.3, 5.5], True),
        ([2, 2, 2, 4, 5], False),
        ([-1, 2, 3, 4, 5], False),
        ([9, 9.01, 9.02, 9.04, 9.05], False),
    ],
)
def test_when_starts_disagree(minima, disagree):
    assert starts_disagree(np.array([minima]))[0] == disagree


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([{"gamma": 300}], r"within its bounds, \(-20, 200\)"),
        ([{"gamma": np.nan}], "finite"),
        ([{"gamma": "2"}], "finite number"),
        ([{"gama": 2}], "gama"),
        ([0.99, 2], "list of points"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(gs.SpecificationError, match=message):
        euler(start=start)


def calvo():
    data = gs.datasets.load("nkpc").query("1957 <= year <= 1998").reset_index(drop=True)
    data = data.assign(
        p=data.inflation - data.inflation.mean(),
        s=data.log_labor_share - data.log_labor_share.mean(),
        dy=100 * np.log(data.gdp_real).diff(),
    )
    return gs.GMM(
        "p - ((1 - omega) * (1 - theta) * (1 - beta * theta) * s + beta * theta * lead(p) + omega * lag(p))"
        " / (theta + omega * (1 - theta * (1 - beta)))",
        data,
        {"omega": (0, 0.99), "theta": (0.01, 1), "beta": (0.5, 1.1)},
        instruments=["1", *(f"lag({name}, {lag})" for name in ("p", "s", "dy") for lag in range(1, 5))],
        cov=gs.HAC(4),
        sample=data.year.between(1960, 1997),
    )


def test_cue_on_a_bound_is_the_constrained_minimum_that_scipy_finds():
    model, bounds = calvo(), [(0, 0.99), (0.01, 1), (0.5, 1.1)]
    best = optimize.minimize(lambda x: model.statistic(x[None], method="s")[0], [0.1, 0.9, 1], bounds=bounds, tol=1e-13)
    with pytest.warns(gs.GmmsplitWarning, match="bound"):
        fit = model.fit("cue")
    assert fit.params["omega"] == 0
    assert_allclose(list(fit.params.values()), best.x, atol=1e-4)


@pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
def test_the_set_for_a_function_of_three_parameters_ends_where_scipy_does():
    def slope(x):
        return (1 - x[0]) * (1 - x[1]) * (1 - x[2] * x[1]) / (x[1] + x[0] * (1 - x[1] * (1 - x[2])))

    model, alpha = calvo(), 0.5  # at the usual level, S accepts nearly everything
    text = "(1 - omega) * (1 - theta) * (1 - beta * theta) / (theta + omega * (1 - theta * (1 - beta)))"
    found = model.confidence_set(text, method="s", alpha=alpha)
    limit = {"type": "ineq", "fun": lambda x: stats.chi2.isf(alpha, 13) - model.statistic(x[None], method="s")[0]}
    bounds = [(0, 0.99), (0.01, 1), (0.5, 1.1)]
    ends = []
    for side, start in product((-1, 1), np.random.default_rng(0).uniform(*np.transpose(bounds), (8, 3))):
        best = optimize.minimize(lambda x, s=side: s * slope(x), start, bounds=bounds, constraints=limit, tol=1e-10)
        ends += [slope(best.x)] if limit["fun"](best.x) > -1e-6 else []
    assert_allclose([min(ends), max(ends)], np.ravel(found.intervals)[[0, -1]], rtol=1e-4)


def test_strong_parameters_stay_on_one_branch():
    """A jump of their estimate would show as a jump of K, and as a sliver in its set."""
    rng = np.random.default_rng(0)
    controls, z, v = rng.standard_normal((500, 3)), rng.standard_normal((500, 3)), rng.standard_normal(500)
    x = z @ [0.3, 0.2, 0.1] + v
    data = {"y": rng.poisson(np.exp(0.3 * (1 + x + v) + 0.1 * controls.sum(axis=1))), "x": x}
    data |= dict(zip("uvw", controls.T, strict=True))
    model = declare(
        "y * exp(-a - b * x - c * u - d * v - e * w) - 1",
        data,
        {"b": (-1, 1.5)} | dict.fromkeys("acde", (-2, 2)),
        np.column_stack([np.ones(500), controls, z]),
        strong=list("acde"),
    )
    roots = np.sqrt(model.statistic(np.linspace(-1, 1.5, 1001)[:, None], method="k"))
    assert np.abs(np.diff(roots)).max() < 0.25
    assert all(high - low > 0.01 for low, high in model.confidence_set("b", method="k").intervals)


@pytest.mark.parametrize(("seed", "rule", "null"), [(394, "robins", 0.62), (280, "projection", 183.2)])
def test_a_split_set_holds_the_valleys_that_lie_far_from_any_fit(seed, rule, null):
    """A score can vanish by coincidence. In the second model the statistic is also undefined for some nulls."""
    case = problem(seed)
    model = case.model()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GmmsplitWarning)
        found = model.confidence_set(case.tested, method="split", nuisance=rule, progress=False)
    assert null in found and case.truth[case.tested] in found
    assert len(found.intervals) == 1


def test_a_traced_set_says_where_no_nuisance_value_has_a_statistic():
    def root_model(low):
        bounds = {"a": (-5, 5), "b": (low, 4)}
        return gs.GMM("y - a - sqrt(b) * x0", linear_data(), bounds, instruments=["1", "z0", "z1", "z2"])

    with pytest.warns(gs.GmmsplitWarning, match="undefined"):
        found = root_model(-1).confidence_set("b", method="s")
    assert_allclose(found.undefined, [(-1, 0)], atol=1e-7)
    assert_allclose(found.intervals, root_model(0).confidence_set("b", method="s").intervals, rtol=1e-6)


def test_a_gap_that_one_push_leaps_is_found_where_another_stops():
    case = problem(161)
    found = case.model().confidence_set(case.tested, method="k", progress=False)
    assert 0.2 in found and 0.29 not in found and 0.4 in found
