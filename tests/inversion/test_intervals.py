import ivmodels.tests as peer
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import CARD_CONTROLS, METHODS, euler, iv, linear_data, names, on_plain_path

pytestmark = pytest.mark.filterwarnings("ignore:A plug-in test")


def assert_agrees_with_its_test(model, name, others, margin=1e-6, **options):
    found = model.confidence_set(name, **options)
    ends = [end for interval in found.intervals for end in interval if np.isfinite(end) and end not in found._edges]
    for value in [*others, *(end + side * margin * max(abs(end), 0.01) for end in ends for side in (-1, 1))]:
        assert (value in found) != model.test({name: value}, **options).reject, (value, found)
    return found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
@pytest.mark.parametrize("strength", [0, 0.1, 3])
def test_a_set_on_the_whole_line_agrees_with_its_test(method, cov, strength):
    model = iv(linear_data(2, strength=strength), cov=cov)
    assert_agrees_with_its_test(model, "x0", [-1e8, -30, -2, 0, 1, 2, 30, 1e8], method=method)


@pytest.mark.parametrize(
    ("method", "nuisance"),
    [
        ("s", None),
        ("s", "plugin"),
        ("k", None),
        ("k", "plugin"),
        ("k", "projection"),
        ("clr", None),
        ("clr", "plugin"),
        ("split", None),
        ("split", "plugin"),
        ("split", "projection"),
    ],
)
@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
@pytest.mark.parametrize("strength", [0.1, 0.6])
def test_a_subset_set_agrees_with_its_test(method, nuisance, cov, strength):
    model = iv(linear_data(1, p=2, strength=strength), cov=cov)
    assert_agrees_with_its_test(model, "x0", [-1e4, -3, 1, 4], 1e-5, method=method, nuisance=nuisance)


@pytest.mark.parametrize(("name", "method"), [("gamma", "s"), ("gamma", "clr"), ("delta", "k"), ("delta", "split")])
def test_euler_sets_agree_with_their_tests(name, method):
    values = np.linspace(*{"gamma": (-20, 200), "delta": (0.6, 2)}[name], 7)
    assert assert_agrees_with_its_test(euler(), name, values, 1e-5, method=method).touches_bounds


def test_projected_css_and_concentrated_and_repeated_sets_agree_with_their_tests():
    assert_agrees_with_its_test(iv(linear_data(p=2, strength=1)), "x0", [0, 1], 5e-3, method="css")
    assert_agrees_with_its_test(
        euler(strong=["delta"], params={"delta": (0.8, 1.5), "gamma": (-10, 40)}), "gamma", [1, 20], 1e-4, method="k"
    )
    for p, method in ((1, "css"), (1, "split"), (2, "split")):
        model = iv(
            linear_data(p=p, strength=1), split=gs.Split.repeated(4), cov="homoskedastic" if p == 2 else "robust"
        )
        assert_agrees_with_its_test(model, "x0", [0, 1], method=method)


@pytest.mark.parametrize("seed", range(12))
def test_closed_sets_match_the_scan(seed):
    data = linear_data(seed, k=1 + seed % 4, strength=[0, 0.1, 1][seed % 3])
    for method in ("s", "k", "clr", "split"):
        closed = iv(data, cov="homoskedastic").confidence_set("x0", method=method).intervals
        model = iv(data, cov="homoskedastic")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gmmsplit._models.invert.closed_intervals", lambda procedure: None)
            assert_allclose(closed, model.confidence_set("x0", method=method).intervals, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["s", "split"])
def test_projected_quadrics_match_the_search(seed, method):
    data, options = linear_data(seed, p=2, strength=[0.12, 0.4][seed % 2]), {"method": method, "nuisance": "projection"}
    searched = on_plain_path(iv(data, cov="homoskedastic")).confidence_set("x1", **options)
    assert_allclose(
        iv(data, cov="homoskedastic").confidence_set("x1", **options).intervals, searched.intervals, rtol=1e-6
    )


@pytest.mark.parametrize("strength", [0.1, 0.25, 1])
def test_each_end_is_where_ivmodels_test_starts_to_reject(strength):
    """Its own inversion can miss a piece of the K set, so its tests are the reference."""
    data = linear_data(strength=strength)
    inputs = [data[columns].to_numpy() for columns in (names(data, "z"), ["x0"], "y")]
    tests = {
        "s": peer.anderson_rubin_test,
        "k": peer.lagrange_multiplier_test,
        "clr": peer.conditional_likelihood_ratio_test,
    }
    for method, test in tests.items():
        ends = np.ravel(iv(data, cov="homoskedastic").confidence_set("x0", method=method, alpha=0.2).intervals)
        pvalues = [test(*inputs, np.array([end]), C=data[["control"]].to_numpy())[1] for end in ends[np.isfinite(ends)]]
        assert len(pvalues) >= 2
        assert_allclose(pvalues, 0.2, atol=1e-5)


@pytest.mark.parametrize(
    ("instruments", "method", "statistic", "pvalue", "interval"),
    [
        ("nearc4", "ar", 5.41527923822, 0.0200276297596, (0.0248048359651, 0.284823593339)),
        ("nearc4 + nearc2", "ar", 2 * 5.24393512598, 0.00532805613556, (0.0536002610089, 0.361980791255)),
        ("nearc4 + nearc2", "clr", 9.26245429367, 0.00346295807184, (0.06211999, 0.33618087)),
    ],
)
def test_card_matches_the_r_package_ivmodel(instruments, method, statistic, pvalue, interval):
    model = gs.IV(f"lwage ~ {CARD_CONTROLS} + [educ ~ {instruments}]", gs.datasets.load("card"), cov="homoskedastic")
    result = model.test({"educ": 0}, method=method, small_sample=True)
    assert_allclose([result.statistic, result.pvalue], [statistic, pvalue], rtol=1e-10)
    found = model.confidence_set("educ", method=method, small_sample=True)
    assert_allclose(found.intervals, [interval], atol=1e-11 if method == "ar" else 5e-9, rtol=0)


def test_mroz_matches_statas_twostepweakiv():
    formula = "hours ~ nwifeinc + educ + age + kidslt6 + kidsge6 + [lwage ~ exper + expersq + fatheduc + motheduc]"
    grid, accepted = np.arange(-1000, 8001, 10), {}
    for reduced_form in (True, False):
        found = gs.IV(formula, gs.datasets.load("mroz"), cov=gs.Robust(reduced_form=reduced_form)).confidence_set(
            "lwage", method="ar"
        )
        accepted[reduced_form] = [value for value in grid if value in found]
    assert accepted[True] == list(range(770, 6931, 10)) and accepted[False] == list(range(690, 8001, 10))


def test_angrist_krueger_matches_ivmodels(outside_data):
    data = gs.read_table(outside_data("ak91.csv.xz"))
    with pytest.warns(gs.GmmsplitWarning, match="redundant instruments"):
        model = gs.IV("lwage ~ 1 + C(yob) + C(sob) + [educ ~ C(qob):C(yob)]", data, cov="homoskedastic")
    assert model.provenance.moments == 30
    expected = {
        "ar": [(0.013129, 0.175381)],
        "k": [(-4.426744, -0.981523), (0.054057, 0.128470)],
        "clr": [(0.053474, 0.129106)],
    }
    for method, intervals in expected.items():
        assert_allclose(model.confidence_set("educ", method=method).intervals, intervals, atol=5.1e-7, rtol=0)


def test_a_tiny_set_in_a_huge_box_is_found():
    data = linear_data(strength=30)
    wide, narrow = (
        gs.GMM("y - 2 - control - b * x0", data, {"b": bounds}, instruments=names(data, "z"))
        for bounds in ((-1e5, 3e5), (0.9, 1.1))
    )
    for method in ("s", "split", "css"):
        expected = narrow.confidence_set("b", method=method).intervals
        assert len(expected) == 1
        assert_allclose(wide.confidence_set("b", method=method).intervals, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", ["s", "k", "split"])
def test_wide_bounds_lose_neither_pieces_nor_holes(seed, method):
    data = linear_data(seed, strength=0.08)

    def intervals(params):
        model = gs.GMM("y - 2 - control - b * x0", data, params, instruments=names(data, "z"))
        return np.reshape(model.confidence_set("b", method=method).intervals, (-1, 2))

    assert_allclose(intervals({"b": (-1e6, 1e6)}), np.clip(intervals(["b"]), -1e6, 1e6), rtol=1e-6)


def test_rounding_does_not_shatter_a_piece():
    model = iv(linear_data(7, k=6, p=4, strength=100), cov="homoskedastic")
    assert len(model.confidence_set("x0", method="k", nuisance="plugin").intervals) <= 2


@pytest.mark.parametrize("method", ["k", "clr"])
def test_an_exactly_identified_set_under_a_variant(method):
    model, options = (
        iv(linear_data(k=1, strength=1), cov="homoskedastic"),
        {"variant": "wright2008", "small_sample": True},
    )
    assert len(assert_agrees_with_its_test(model, "x0", [], method=method, **options).intervals) == 1


def test_an_empty_set_says_why():
    data = linear_data(strength=1)
    found = iv(data.assign(y=data["y"] + 3 * data["z1"] - 3 * data["z2"])).confidence_set("x0", method="s")
    assert found.is_empty and not found.touches_bounds and "overidentifying" in repr(found)


def test_undefined_values_are_neither_accepted_nor_rejected():
    data = linear_data(strength=1)
    model = gs.GMM("y - 2 - control - sqrt(b) * x0", data, {"b": (-1, 4)}, instruments=names(data, "z"))
    with pytest.warns(gs.GmmsplitWarning, match="not rejected"):
        found = model.confidence_set("b", method="k")
    assert_allclose(found.undefined, [(-1, 0)], atol=1e-9)
    assert 1 in found and -0.5 not in found
    with pytest.raises(gs.NumericalError, match="undefined at b = -0.5"):
        model.test({"b": -0.5}, method="k")
    with pytest.warns(gs.GmmsplitWarning, match="1 of 2 points"):
        assert list(np.isnan(model.statistic([-0.5, 1], method="k"))) == [True, False]


@pytest.mark.parametrize("params", [{"b": (-3, 3)}, {"b": (-3, 3), "a": (-1, 1)}])
def test_an_undefined_gap_is_not_called_rejected(params):
    z, v, e = np.random.default_rng(0).standard_normal((3, 200))
    data, residual = {"y": 0.02 * (z + v) + e, "x": z + v, "z": z}, "y - sqrt(b**2 - 1) * x" + " - a" * ("a" in params)
    with pytest.warns(gs.GmmsplitWarning, match="undefined"):
        found = gs.GMM(residual, data, params, instruments=["1", "z"]).confidence_set("b", method="s")
    assert_allclose(found.undefined, [(-1, 1)], atol=1e-5)
    (note,) = (note for note in found.notes if "several pieces" in note)
    assert "undefined" in note and "rejected" not in note
