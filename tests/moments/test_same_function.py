"""Whatever path a model takes, it computes the function that was written."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs

pytestmark = pytest.mark.filterwarnings("ignore:autograd cannot follow")

_rng = np.random.default_rng(0)
_z = _rng.standard_normal(150)
_x = np.exp(0.3 * _z + 0.2 * _rng.standard_normal(150))
DATA = {"y": 1 + 0.5 * _x + 0.3 * _rng.standard_normal(150), "x": _x, "z": _z}
BOUNDS = {"a": (-2, 3), "b": (-2, 3)}


def model(moments, params=BOUNDS, **options):
    return gs.GMM(moments, DATA, params, instruments=["1", "z", "z^2"], **options)


def direct_s(function, point):
    with np.errstate(all="ignore"):
        moments = function(np.array(point, float), DATA)[:, None] * np.vander(_z, 3)
    return moments.sum(axis=0) @ np.linalg.solve(moments.T @ moments, moments.sum(axis=0))


NUMPY = {"sign": anp.sign, "abs": anp.abs, "max": anp.maximum, "min": anp.minimum, "exp": anp.exp, "tanh": anp.tanh}
PATTERNS = ["{} + {}", "{} - {}", "({}) * ({})", "({}) / (1 + ({})**2)", "max({}, {})", "min({}, {})"]
PATTERNS += ["sign({} - x) + {}", "abs({}) * ({})", "tanh({}) * ({})", "exp(({}) / 9) - ({})", "(({})**2)**0.5 + {}"]
ONLY_IN_FUNCTIONS = [
    "anp.where({} > x, {}, z)",
    "anp.clip({}, 0, 1) + {}",
    "({} >= z) * ({})",
    "anp.mean(x * ({})) + {}",
]


def expression(rng, depth, patterns):
    if not depth:
        return str(rng.choice(["a", "b", "b", "x", "z", "0.7"]))
    return str(rng.choice(patterns)).format(
        *(expression(rng, each, patterns) for each in (depth - 1, rng.integers(depth)))
    )


@pytest.mark.parametrize("seed", range(30))
def test_generated_expressions_and_functions_match_a_direct_evaluation(seed):
    rng, as_text = np.random.default_rng(seed), seed % 2
    text = (
        f"y - a - b * x - ({expression(rng, 1 + seed % 3, PATTERNS + ([] if as_text else 2 * ONLY_IN_FUNCTIONS))}) / 7"
    )

    def function(theta, data):
        return eval(text, {**NUMPY, "anp": anp, "a": theta[0], "b": theta[1], **{name: data[name] for name in DATA}})

    # A grid takes the shared bases, and scattered points do not.
    grid = np.stack(np.meshgrid(np.linspace(-2, 3, 6), np.linspace(-2, 3, 6)), axis=-1).reshape(-1, 2)
    found = model(text if as_text else function)
    for points in (grid, rng.uniform(-2, 3, (4, 2))):
        assert_allclose(found.statistic(points, method="s"), [direct_s(function, each) for each in points], rtol=1e-7)


def swallowing_errors(t, d):
    try:
        slope = 0.0 if t[1] > 2.9 else t[1]
    except Exception:
        slope = t[1]
    return d["y"] - t[0] - slope * d["x"]


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda t, d: d["y"] - t[0] - anp.nan_to_num(anp.log(d["x"] + 1.5 + t[1])), (1, -1.97)),
        (lambda t, d: d["y"] - t[0] - (0 if np.isscalar(t[1]) and t[1] == 0.37 else t[1]) * d["x"], (1, 0.37)),
        (lambda t, d: d["y"] - t[0] - (0 if isinstance(t[1], float) and t[1] == 0.37 else t[1]) * d["x"], (1, 0.37)),
        (lambda t, d: d["y"] - t[0] - (0 if len(d["x"]) > 2 and t[1] == 0.37 else t[1]) * d["x"], (1, 0.37)),
        (swallowing_errors, (1, 2.95)),
    ],
)
def test_a_trace_that_is_another_function_is_not_used(function, point):
    expected = direct_s(function, point)
    assert_allclose(model(function).statistic([point], method="s"), expected)
    assert_allclose(model(function).test(dict(zip("ab", point, strict=True)), method="s").statistic, expected)


def test_a_trace_is_checked_again_at_the_ends_of_a_set_and_at_an_estimate():
    def function(hidden):
        def residual(t, d):
            shifted = (not hidden or len(d["x"]) > 2) and 0.36 < t[0] < 0.62
            return d["y"] - 1 - (t[0] + 0.02 * shifted) * d["x"]

        return residual

    def hidden_and_plain():
        return (model(function(hidden), {"b": (-20, 30)}) for hidden in (True, False))

    assert_allclose(*(each.confidence_set("b", method="s").intervals for each in hidden_and_plain()))
    assert_allclose(*(each.fit().params["b"] for each in hidden_and_plain()))


@pytest.mark.parametrize("kink", [5, -40, 3e3])
def test_a_kink_far_out_is_not_taken_for_linear(kink):
    def function(t, d):
        return d["y"] - (min(t[0], kink) if kink > 0 else max(t[0], kink)) - t[1] * d["x"]

    with pytest.raises(gs.SpecificationError, match="not linear"):
        model(function, ["a", "b"])


def test_a_linear_form_is_checked_again_at_the_null():
    found = model(lambda t, d: d["y"] - (0 if 7.3 < t[0] < 7.31 else t[0]) - t[1] * d["x"], ["a", "b"])
    with pytest.raises(gs.SpecificationError, match="not linear"):
        found.test({"a": 7.305, "b": 0}, method="s")


@pytest.mark.parametrize(
    "moments",
    [
        "y - a - b * x - 9 * max(a - 2.9, 0) * z",
        lambda t, d: d["y"] - t[0] - t[1] * d["x"] - 9 * max(t[0] - 2.9, 0) * d["z"],
    ],
)
def test_a_strong_parameter_with_a_kink_is_not_partialled_out_as_if_linear(moments):
    """At this null the intercept is past its kink, so S is not that of a plain intercept."""
    capped, free = (model(each, strong=["a"]) for each in (moments, "y - a - b * x"))
    assert capped.statistic([[-1.35]], method="s") != pytest.approx(free.statistic([[-1.35]], method="s"))


def test_a_random_function_is_refused():
    noise = np.random.default_rng(0)
    with pytest.raises(gs.SpecificationError, match="different values in two calls"):
        model(lambda t, d: d["y"] - t[0] - t[1] * d["x"] + 1e-6 * noise.standard_normal(len(d["y"])))


@pytest.mark.parametrize("centre", [lambda x: 0, anp.mean])
def test_a_change_of_a_captured_value_is_noticed(centre):
    captured = [0.5]

    def function(t, d):
        return d["y"] - t[0] - captured[0] * d["x"] ** t[1] + centre(d["z"])

    found = model(function)
    before = found.fit().params["b"]
    captured[0] = 1.0
    with pytest.warns(gs.GmmsplitWarning, match="has changed"):
        assert_allclose(found.statistic([(1, 1)], method="s"), direct_s(function, (1, 1)))
    assert found.fit().params["b"] == model(function).fit().params["b"] != before


def test_a_curve_is_not_drawn_from_a_function_that_has_changed_since_its_set():
    captured = [1.0]
    found = model(lambda t, d: d["y"] - captured[0] - t[0] * d["x"] + anp.mean(d["z"]), {"b": (-2, 3)})
    result = found.confidence_set("b", method="s")
    captured[0] = 0.5
    with pytest.raises(gs.SpecificationError, match="has changed"):
        result.plot()


def test_differences_stand_in_where_autograd_fails_later():
    found = model(lambda t, d: d["y"] - t[0] - (t[1] if t[1] < 2.8 else 2.8 + math.tanh(t[1] - 2.8)) * d["x"])
    with pytest.warns(gs.GmmsplitWarning, match="Finite differences stand in"):
        k = found.statistic([(1, 2.9)], method="k")
    assert_allclose(k, model("y - a - (2.8 + tanh(b - 2.8)) * x").statistic([(1, 2.9)], method="k"), rtol=1e-6)


def test_a_function_may_reuse_its_output_array():
    output = np.empty(150)

    def function(t, d):
        output[:] = d["y"] - t[0] - t[1] * d["x"]
        return output

    found, expected = (model(each).statistic([(1, 0.4)], method="k") for each in (function, "y - a - b * x"))
    assert_allclose(found, expected, rtol=1e-6)


def test_a_long_product_has_the_derivative_of_its_logarithm():
    product = " * ".join(f"(1 + b * x / {j})" for j in range(20, 40))
    logarithm = " + ".join(f"log(1 + b * x / {j})" for j in range(20, 40))
    found, expected = (
        model(f"y - a - {each}").statistic([(0, 0.5)], method="k") for each in (product, f"exp({logarithm})")
    )
    assert_allclose(found, expected)


def test_many_linear_parameters_pass_over_the_rows_and_give_the_literal_k():
    rng = np.random.default_rng(0)
    x, z, y = rng.standard_normal((200, 40)), rng.standard_normal((200, 2)), rng.standard_normal(200)
    found = gs.IV.from_arrays(y, x, np.hstack([x + rng.standard_normal(x.shape), z]))
    assert not found._prepared.sources.tested._shares_bases
    z = np.asarray(found._prepared.sources.partialled.samples.design.columns)
    f = z * y[:, None]
    weights = np.linalg.solve(f.T @ f, f.sum(axis=0))
    jacobian = z.T @ (x * (1 - f @ weights)[:, None])
    score = jacobian.T @ weights
    expected = score @ np.linalg.solve(jacobian.T @ np.linalg.solve(f.T @ f, jacobian), score)
    assert_allclose(found.statistic(np.zeros((1, 40)), method="k"), expected)
