"""Simultaneous systems far from their fit, and where their equations nearly coincide."""

import mpmath
import numpy as np
import pytest

import gmmsplit as gs
from tests.examples import on_plain_path

DEMAND, SUPPLY = ["one", "w1", "w2"], ["one", "d1", "d2", "d3"]


def market(seed, n=97):
    """The demand shifters are weak, so the supply slope is hardly identified."""
    w1, w2, d1, d2, d3, d4, u, v = np.random.default_rng(seed).standard_normal((8, n))
    demand = 0.1 * d1 - 0.1 * d2 + 0.05 * d3 + 0.7 * u
    price = (demand + 0.6 * w1 + 0.5 * w2 - v) / 3
    return {
        "q": demand - price,
        "p": price,
        "one": np.ones(n),
        "w1": w1,
        "w2": w2,
        "d1": d1,
        "d2": d2,
        "d3": d3,
        "d4": d4,
    }


def with_shared_constant(data, params=("bd", "bs")):
    return gs.GMM(["q - bd * p", "q - bs * p"], data, params, instruments=[DEMAND, SUPPLY])


def with_controls(data, params=("bd", "bs")):
    return gs.GMM(
        ["q - bd * p - xd", "q - bs * p - xs"],
        data,
        params,
        instruments=[["w1", "w2"], ["d1", "d2", "d3", "d4"]],
        controls={"xd": "1 + d1 + d2 + d3 + d4", "xs": "1 + w1 + w2"},
    )


def exact_s_and_k(data, point):
    """The two statistics by their definitions, in sixty digits."""
    with mpmath.workdps(60):
        columns = {name: np.array([mpmath.mpf(x) for x in values]) for name, values in data.items()}
        pairs = [(j, columns[name]) for j, own in enumerate((DEMAND, SUPPLY)) for name in own]
        f = mpmath.matrix([list((columns["q"] - point[j] * columns["p"]) * z) for j, z in pairs])
        ones = mpmath.ones(f.cols, 1)
        precision = (f * f.T) ** -1
        left = ones - f.T * (precision * (f * ones))
        adjusted = [mpmath.matrix([list(columns["p"] * z * (j == i)) for j, z in pairs]) * left for i in range(2)]
        jacobian = mpmath.matrix([list(each) for each in adjusted]).T
        score = jacobian.T * precision * (f * ones)
        s = (f * ones).T * precision * (f * ones)
        k = score.T * (jacobian.T * precision * jacobian) ** -1 * score
        return float(s[0]), float(k[0])


@pytest.mark.parametrize("point", [(-1, 2), (-1, 1e9), (1e11, 2), (-3e4, 1e5), (0.25, 0.25001)])
def test_statistics_keep_their_digits(point):
    data = market(1, n=40)
    model = with_shared_constant(data)
    found = [model.statistic([point], method=method)[0] for method in ("s", "k")]
    assert found == pytest.approx(exact_s_and_k(data, point), rel=1e-4)


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("declare", [with_shared_constant, with_controls])
def test_clr_has_a_limit_at_infinity(declare, small_sample):
    points = [(-1, slope) for slope in (1e6, 1e9, 1e12, -1e12)]
    found = declare(market(1)).statistic(points, method="clr", small_sample=small_sample)
    assert found == pytest.approx(found[0], rel=1e-4)


def test_rounding_gives_no_statistic_where_the_equations_coincide():
    with pytest.warns(gs.GmmsplitWarning, match="undefined"):
        found = with_shared_constant(market(1)).statistic([(0.25, 0.25 + 1e-12)], method="k")
    assert np.isnan(found[0])


@pytest.mark.filterwarnings("ignore:The statistic is undefined at some")
@pytest.mark.parametrize(("declare", "seed"), [(with_shared_constant, 1), (with_controls, 1), (with_controls, 2)])
def test_a_set_without_bounds_is_that_within_wide_bounds(declare, seed):
    free = declare(market(seed))
    boxed = declare(market(seed), {"bd": (-1e4, 1e4), "bs": (-1e4, 1e4)})
    expected = np.array(boxed.confidence_set("bd").intervals)
    assert np.array(free.confidence_set("bd").intervals) == pytest.approx(expected, abs=5e-3)
    assert free.confidence_set("bs").intervals == ((-np.inf, np.inf),)


@pytest.mark.parametrize(("method", "variant"), [("clr", None), ("lc", None), ("k", "sun2018"), ("lc", "sun2018")])
@pytest.mark.parametrize("cov", ["homoskedastic", gs.HAC(2, center=True), gs.HAR()])
def test_the_stable_arithmetic_is_the_plain_one_where_both_work(method, variant, cov):
    def declare():
        return gs.GMM(["q - bd * p", "q - bs * p"], market(3), ["bd", "bs"], instruments=[DEMAND, SUPPLY], cov=cov)

    plain = on_plain_path(declare())
    points = [(-1, 400), (300, 2), (0.25, 0.3)]
    found, expected = (each.statistic(points, method=method, variant=variant) for each in (declare(), plain))
    assert found == pytest.approx(expected, rel=1e-5)
