import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from gmmsplit._models.targets import Target
from tests.examples import euler, iv, linear_data, names


def assert_matches_statistic(model, region, points, critical):
    """Only points within a hundredth of the critical value may fall on the wrong side."""
    statistic = model.statistic(points, method=region.method)
    inside = np.array([tuple(point) in region for point in points])
    assert (inside == (statistic <= critical))[np.abs(statistic / critical - 1) > 0.01].all()
    return inside


@pytest.mark.parametrize(("method", "df"), [("s", 8), ("k", 2), ("split", 2)])
@pytest.mark.parametrize("cov", ["robust", gs.HAC(4)], ids=str)
def test_euler_regions_match_a_dense_sample(method, df, cov):
    model, critical = euler(cov=cov), stats.chi2.isf(0.05, df)
    region = model.confidence_set(["delta", "gamma"], method=method)
    points = stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random(2**13), [0.6, -20], [2, 200])
    assert_allclose(region.area, assert_matches_statistic(model, region, points, critical).mean() * 1.4 * 220, rtol=0.1)
    assert region.touches_bounds


def test_the_thin_waist_of_the_k_region_is_kept():
    model = euler()
    region, swapped = (model.confidence_set(order, method="k") for order in (["delta", "gamma"], ["gamma", "delta"]))
    for gamma in (0.8, 1.0, 1.7):
        points = np.column_stack([np.linspace(0.99, 1.02, 600), np.full(600, gamma)])
        assert 0.002 < assert_matches_statistic(model, region, points, 5.991465).mean() * 0.03 < 0.007
    assert swapped.area == region.area and (1, 1.002) in swapped and (1.002, 1) in region


@pytest.mark.parametrize(("method", "typical", "worst"), [("css", 0.1, 0.3), ("clr", 1e-3, 0.05)])
@pytest.mark.parametrize("cov", ["robust", gs.HAC(4)], ids=str)
def test_a_boundary_with_varying_critical_values_is_where_the_test_starts_to_reject(method, typical, worst, cov):
    model = euler(cov=cov)
    corners = (
        model.confidence_set(["delta", "gamma"], method=method)
        .to_frame()
        .query("0.6 < delta < 2 and -20 < gamma < 200")
    )
    points = corners.sample(60, random_state=0)[["delta", "gamma"]].to_dict("records")
    errors = [
        abs(result.statistic - result.critical_value) for result in (model.test(x, method=method) for x in points)
    ]
    assert np.quantile(errors, 0.9) < typical and max(errors) < worst


def test_a_small_island_in_a_large_box_has_the_area_of_its_ellipse():
    data = linear_data(p=2, strength=10)
    options = {"instruments": ["1", "control", *names(data, "z")], "cov": "homoskedastic", "strong": ["a", "c"]}
    bounds = {"a": (-9, 9), "c": (-9, 9), "b0": (-50, 70), "b1": (-90, 40)}
    boxed = gs.GMM("y - a - c * control - b0 * x0 - b1 * x1", data, bounds, **options).confidence_set(
        ["b0", "b1"], method="s"
    )
    exact = iv(data, cov="homoskedastic").confidence_set(["x0", "x1"], method="s")
    assert 0 < exact.area < 0.01 and not boxed.touches_bounds
    assert_allclose(boxed.area, exact.area, rtol=2e-3)
    projections = [
        iv(data, cov="homoskedastic").confidence_set(name, method="s", nuisance="projection").intervals[0]
        for name in ("x0", "x1")
    ]
    assert_allclose(boxed.extent, projections, rtol=1e-4)


@pytest.mark.parametrize(("method", "df"), [("s", 4), ("k", 2), ("split", 2)])
@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
def test_an_unbounded_region_covers_the_plane(method, df, cov):
    model = iv(linear_data(3, p=2, strength=0.05), cov=cov)
    region = model.confidence_set(["x0", "x1"], method=method)
    points = np.random.default_rng(0).standard_cauchy((1500, 2)) * np.repeat([1, 1e3, 1e7], 500)[:, None]
    assert_matches_statistic(model, region, points, stats.chi2.isf(0.05, df))
    assert region.is_unbounded and region.area == np.inf and not region.touches_bounds


@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
def test_a_region_for_two_of_three_parameters_agrees_with_its_test(cov):
    model = iv(linear_data(p=3, k=5, strength=1), cov=cov)
    region = model.confidence_set(["x2", "x0"], method="split")
    points = np.random.default_rng(0).uniform(*np.transpose(region.extent), (25, 2))
    for point in points:
        result = model.test({"x2": point[0], "x0": point[1]}, method="split")
        assert (point in region) != result.reject or abs(result.statistic / result.critical_value - 1) < 0.05
    assert 5 < sum(point in region for point in points) < 25


def test_an_empty_region_and_an_undefined_part():
    region = euler(params={"delta": (0.6, 0.8), "gamma": (50, 60)}).confidence_set(["delta", "gamma"], method="css")
    assert region.is_empty and region.area == 0 and region.to_frame().empty and (0.7, 55) not in region
    data = linear_data(p=2, strength=1)
    model = gs.GMM(
        "y - 2 - control - sqrt(a) * x0 - b * x1", data, {"a": (-1, 3), "b": (0, 2)}, instruments=names(data, "z")
    )
    with pytest.warns(gs.GmmsplitWarning, match="not rejected"):
        region = model.confidence_set(["a", "b"], method="split")
    assert (1, 1) in region
    assert_allclose(region.undefined_area, 2, rtol=0.01)


@pytest.mark.parametrize(
    ("text", "intervals", "expected"),
    [
        ("1 / b", [(2, 4)], [(0.25, 0.5)]),
        ("1 / b", [(-2, 4)], [(-np.inf, -0.5), (0.25, np.inf)]),
        ("1 / b", [(-np.inf, -2), (4, np.inf)], [(-0.5, 0.25)]),
        ("1 / b^2", [(-2, 4)], [(1 / 16, np.inf)]),
        ("b / (1 - b)", [(0.5, 3)], [(-np.inf, -1.5), (1, np.inf)]),
        ("b / (1 - b)", [(2, np.inf)], [(-2, -1)]),
        ("(b - 0.3)^2", [(-1, 2)], [(0, 2.89)]),
        ("exp(b)", [(-np.inf, 1)], [(0, np.e)]),
        ("log(b)", [(-1, 1)], [(-np.inf, 0)]),
        ("sqrt(b)", [(0, np.inf)], [(0, np.inf)]),
        ("sin(b)", [(-np.inf, np.inf)], [(-1, 1)]),
        ("1 / abs(b - 1)", [(-3, 2)], [(0.25, np.inf)]),
        ("log(abs(b - 1))", [(0.1, 2)], [(-np.inf, 0)]),
        ("sqrt(abs(b - 1))", [(-3, 2)], [(0, 2)]),
        ("1 / (b^2 - 2 * b + 1)", [(-np.inf, np.inf)], [(0, np.inf)]),
        ("1 / (1 - cos(b - 1))", [(-3, 2)], [(0.5, np.inf)]),
        ("sign(b) + b", [(-1, 2)], [(-2, -1), (1, 3)]),
        ("abs(b - 1)", [(-1, 2)], [(0, 2)]),
    ],
)
def test_images_of_intervals(text, intervals, expected):
    assert_allclose(
        Target.read(text, ["b"]).function_of(["b"]).decompose()[1].image(intervals)[0], expected, atol=1e-12
    )


def test_the_set_for_a_function_is_the_image_of_the_parameters_set():
    ((low, high),) = euler().confidence_set("gamma", method="s").intervals
    found = euler().confidence_set("1 / gamma", method="s")
    assert_allclose(found.intervals, [(1 / high, 1 / low)])
    assert found.touches_bounds


@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
@pytest.mark.parametrize("method", ["s", "split"])
def test_the_set_for_a_sum_matches_a_reparametrised_model(cov, method):
    data, options = linear_data(p=3, k=5, strength=0.5), {"method": method, "nuisance": "projection"}
    moved = iv(data.assign(x1=data["x1"] - 2 * data["x0"]), cov=cov).confidence_set("x0", **options)
    assert_allclose(iv(data, cov=cov).confidence_set("x0 + 2 * x1", **options).intervals, moved.intervals, rtol=1e-5)


@pytest.mark.parametrize("text", ["delta / gamma", "log(delta) * gamma^2"])
def test_the_set_for_a_function_of_two_parameters_matches_their_region(text):
    model = euler()
    corners = model.confidence_set(["delta", "gamma"], method="s").to_frame()
    values = corners.eval(text.replace("^", "**"))
    assert_allclose(model.confidence_set(text, method="s").intervals, [(values.min(), values.max())], rtol=1e-3)


def test_a_ratio_with_an_insignificant_denominator_is_unbounded():
    data = linear_data(p=2, strength=1)
    found = iv(data.assign(y=data["y"] - data["x1"])).confidence_set("x0 / x1", method="split")
    assert found.is_unbounded and len(found.intervals) == 2 and 0 not in found


@pytest.mark.parametrize("text", ["a * b", "exp(10 * a + 10 * b)", "sqrt((a - 1)^2 + (b - 1)^2)"])
def test_the_set_for_a_function_does_not_depend_on_wide_bounds(text):
    data = linear_data(p=2, strength=0.5)
    options = {"instruments": names(data, "z"), "cov": "homoskedastic"}
    model = gs.GMM("y - 2 - control - a * x0 - b * x1", data, dict.fromkeys("ab", (-300, 300)), **options)
    region = model.confidence_set(["a", "b"], method="s")
    values = region.to_frame().eval(text.replace("^", "**"))
    assert (1, 1) in region
    least = 0 if "sqrt" in text else values.min()
    assert_allclose(model.confidence_set(text, method="s").intervals, [(least, values.max())], rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("names", [["theta", "omega"], ["omega", "theta"]])
def test_a_region_has_its_thin_arms_and_spans_the_projected_sets(names):
    """Near omega = 0.98, Gali and Gertler's region has an arm that is far thinner than the spacing of a first scan."""
    data = gs.datasets.load("nkpc").eval("output = 100 * log(gdp_real)").eval("output = output.diff()")
    period = data["year"].between(1960, 1997)
    data["s"] = data["log_labor_share"] - data["log_labor_share"][period].mean()
    model = gs.GMM(
        "(theta + omega * (1 - theta * (1 - beta))) * inflation - c - beta * theta * lead(inflation)"
        " - omega * lag(inflation) - (1 - omega) * (1 - theta) * (1 - beta * theta) * s",
        data,
        {"theta": (0.01, 1), "omega": (0, 1), "beta": (0.8, 1.1), "c": (-2, 2)},
        instruments=["1", *(f"lag({name}, {lag})" for name in ("inflation", "s", "output") for lag in (1, 2, 3))],
        strong="c",
        sample=period,
        cov=gs.HAC(4),
    )
    options = {"method": "s", "small_sample": True}
    region = model.confidence_set(names, **options)
    assert_allclose(region.extent, [model.confidence_set(name, **options).intervals[0] for name in names], atol=2e-3)
    for theta in np.linspace(0.19, 0.37, 19):
        point = {"theta": theta, **model.test({"theta": theta}, **options).nuisance_value}
        assert tuple(point[name] for name in names) in region
