import dataclasses
import json
import pickle
import shutil
import subprocess
import xml.dom.minidom

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests.examples import euler, iv, linear_data, names

AWKWARD = "p_1 % & <b> $γ$ #{~^\\}"


def awkward_summary():
    data = linear_data(p=2, strength=0.15)
    endogenous = data[["x0", "x1"]].set_axis([AWKWARD, "[x]"], axis=1)
    return gs.IV.from_arrays(
        data["y"].rename("a<b_c"), endogenous, data[names(data, "z")], cov="homoskedastic"
    ).summary()


def test_results_are_immutable_and_picklable_and_say_what_made_them():
    data = linear_data(p=2, strength=1)
    model = gs.GMM(
        lambda t, d: d["y"] - 2 - d["control"] - t[0] * d["x0"] - t[1] * d["x1"],
        data,
        ["a", "b"],
        instruments=names(data, "z"),
    )
    line, region = model.confidence_set("a", method="split"), model.confidence_set(["a", "b"], method="split")
    for result in (
        model.test({"a": 1}, method="split"),
        line,
        region,
        model.fit(),
        model.diagnostics(),
        model.summary(["s"]),
    ):
        copy = pickle.loads(pickle.dumps(result))
        assert copy == result and repr(copy) == repr(result)
        for text in (repr(result), result._repr_html_()):
            assert "robust" in text and "240 used, 0 dropped" in text
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.notes = ()
    assert "ordered" in repr(line) and (1, 1) in pickle.loads(pickle.dumps(region))
    assert_allclose(pickle.loads(pickle.dumps(line)).plot().lines[0].get_xydata(), line.plot().lines[0].get_xydata())
    with pytest.raises(TypeError):
        model.fit().params["a"] = 0


def test_every_format_carries_the_same_sets():
    summary = iv(linear_data(2, strength=0.05)).summary()
    frame, document = summary.to_frame(), json.loads(summary.to_json(), parse_constant=pytest.fail)
    assert any(found.is_unbounded for found in summary.sets) and document["format_version"] == 1
    for found, stored in zip(summary.sets, document["sets"], strict=True):
        assert_allclose(np.array(stored["intervals"], dtype=float), found.intervals)
        assert_allclose(frame[frame["method"] == found.method][["low", "high"]], found.intervals)
        for end in filter(np.isfinite, np.ravel(found.intervals)):
            assert all(f"{end:.4g}" in text for text in (summary.to_text(), summary.to_html(), summary.to_latex()))
    assert document["fit"]["params"] == summary.fit.params


def test_summary_explains_what_needs_explaining():
    weak, strong, bounded = (
        " ".join(each.summary().notes)
        for each in (iv(linear_data(2, strength=0.05)), iv(linear_data(n=2000, strength=1)), euler())
    )
    assert "unbounded" in weak and "contradict the Wald" in weak
    assert "unbounded" not in strong and "contradict" not in strong
    assert "empty" in bounded and "edge of the search" in bounded


def test_summary_survives_a_sample_too_small_to_split():
    with pytest.warns(gs.GmmsplitWarning) as caught:
        summary = iv(linear_data(n=11)).summary()
    assert any("11 rows (9 net of the controls), the S statistic cannot exceed 9" in str(w.message) for w in caught)
    assert [found.method for found in summary.sets] == ["s", "k", "clr"] and "too small" in repr(summary)


def test_names_stay_text():
    summary = awkward_summary()
    page = xml.dom.minidom.parseString(summary.to_html().replace("&cup;", "U").replace("&infin;", "inf"))
    assert len(page.getElementsByTagName("b")) == 1  # the title's own
    assert AWKWARD in repr(summary) and AWKWARD in json.loads(summary.to_json())["params"]
    assert r"p\_1 \% \& \textless{}b\textgreater{} \$$\gamma$\$" in summary.to_latex()
    summary.plot()[0].figure.canvas.draw()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_within_the_page(tmp_path):
    tables = "\n".join(summary.to_latex() for summary in (awkward_summary(), euler().summary()))
    (tmp_path / "paper.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{tables}\n\\end{{document}}", "utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0 and "Overfull" not in run.stdout


@pytest.mark.parametrize("name", ["x0", "1 / x0"])
def test_a_pvalue_curve_is_above_the_level_on_the_set(name):
    model, ax = iv(linear_data(strength=0.2)), plt.subplots()[1]
    sets = [model.confidence_set(name, method=method) for method in ("s", "k", "css")]
    assert gs.plot(sets, ax) is ax
    curves = [line for line in ax.lines if not line.get_label().startswith("_")]
    assert len({str(line._unscaled_dash_pattern) for line in curves}) == 3  # apart in grey
    for found, curve in zip(sets, curves, strict=True):
        assert all((x in found) == (p > 0.05) for x, p in curve.get_xydata() if abs(p - 0.05) > 2e-3)


def test_a_drawn_region_covers_its_own_points():
    regions = [euler().confidence_set(["delta", "gamma"], method=method) for method in ("k", "split")]
    assert [text.get_text() for text in gs.plot(regions).get_legend().get_texts()] == ["K", "Split-sample"]
    points = np.random.default_rng(0).uniform([0.6, -20], [2, 200], (2000, 2))
    for region, ax in zip(regions, gs.plot(regions, panels=True), strict=True):
        assert list(ax.patches[0].get_path().contains_points(points)) == [point in region for point in points]
        assert (ax.get_xlabel(), ax.get_ylim()) == ("delta", (-20, 200))


def test_a_bounded_region_is_never_cropped():
    model = iv(linear_data(p=2), cov="homoskedastic")
    alpha = stats.chi2.sf(0.99 * 4 * model.diagnostics().cragg_donald_f, 4)  # only just bounded, so very long
    region = model.confidence_set(["x0", "x1"], method="s", alpha=alpha)
    ax = region.plot()
    for (low, high), (left, right) in zip(region.extent, (ax.get_xlim(), ax.get_ylim()), strict=True):
        assert left < low < high < right


def test_options_and_mistakes_in_saving():
    summary = euler().summary(["s"])
    table = summary.to_latex(caption="Risk aversion $\\gamma$", label="tab:a_b", notes=False)
    assert r"\caption{Risk aversion $\gamma$}\label{tab:a_b}" in table
    assert "bound of the search" in table and "contradict" not in table
    for save, hint in ((summary.to_latex, "write_text"), (summary.plot, "savefig")):
        with pytest.raises(gs.SpecificationError, match=hint):
            save("file.name")


def test_a_summary_of_several_parameters_has_one_legend_outside_its_panels():
    axes = iv(linear_data(p=2), cov="homoskedastic").summary(["s", "split"]).plot()
    figure = axes[0].figure
    figure.canvas.draw()
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["S (conditional)", "Split-sample (Robins)"]
    assert not any(ax.get_legend() or legend.get_window_extent().overlaps(ax.get_tightbbox()) for ax in axes)


def test_a_regions_plot_marks_the_estimate_and_the_wald_ellipse_once():
    model = iv(linear_data(p=2), cov="homoskedastic")
    regions = [pickle.loads(pickle.dumps(model.confidence_set(["x1", "x0"], method=each))) for each in ("s", "split")]
    fit, lines = model.fit(), {line.get_label(): line.get_xydata() for line in gs.plot(regions).lines}
    assert_allclose(lines["Estimate"], [[fit.params["x1"], fit.params["x0"]]])
    moves, covariance = (
        lines["95% Wald ellipse"] - lines["Estimate"],
        [[fit.covariance[i][j] for j in ("x1", "x0")] for i in ("x1", "x0")],
    )
    assert_allclose(np.sum(moves @ np.linalg.inv(covariance) * moves, axis=1), stats.chi2.isf(0.05, 2))
    assert sum(line.get_label() == "Estimate" for line in gs.plot(regions).lines) == 1


def test_only_a_piece_too_thin_to_see_gets_a_ring():
    def rings(method):
        region = euler().confidence_set(["delta", "gamma"], method=method)
        return region, [line.get_xydata()[0] for line in region.plot().lines if line.get_marker() == "o"]

    region, found = rings("k")
    assert any(abs(gamma) < 5 and abs(delta - 1) < 0.03 for delta, gamma in found)
    assert not rings("s")[1]


def test_bands_show_bounded_split_unbounded_and_empty_sets_against_their_labels():
    plain = iv(linear_data()).confidence_set("x0", method="s")
    shapes = {0: [(0, 1)], 2: [(-1, 0), (2, 3)], 4: [(-np.inf, 0), (1, np.inf)], 6: [], 8: [(0.5, 1e6)]}
    ax = gs.plot(
        {key: dataclasses.replace(plain, intervals=tuple(each)) for key, each in shapes.items()}, style="bands"
    )
    low, high = ax.get_ylim()
    assert low < -1 and 3 < high < 10
    bars = [(line.get_xdata()[0], *line.get_ydata()) for line in ax.lines if line.get_marker() == "_"]
    assert bars == [(0, 0, 1), (2, -1, 0), (2, 2, 3), (4, low, 0), (4, 1, high), (8, 0.5, high)]
    signs = {(*line.get_xydata()[0], line.get_marker()) for line in ax.lines if len(line.get_xdata()) == 1}
    assert signs == {(4, low, "v"), (4, high, "^"), (6, low, "x"), (8, high, "^")}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "95% S",
        "unbounded",
        "empty",
        "ends beyond the scale",
    ]


def test_the_arrows_of_bands_follow_a_zoom_and_a_remote_ray_is_unbounded():
    plain = iv(linear_data()).confidence_set("x0", method="s")
    shapes = {0: [(0, 1)], 1: [(-np.inf, -900), (0, 3)], 2: [(0.5, 2)]}
    ax = gs.plot(
        {key: dataclasses.replace(plain, intervals=tuple(each)) for key, each in shapes.items()}, style="bands"
    )
    ax.set_ylim(-1, 2.5)
    signs = {(*line.get_xydata()[0], line.get_label()) for line in ax.lines if len(line.get_xdata()) == 1}
    assert signs == {(1, -1, "unbounded"), (1, 2.5, "ends beyond the scale")}


def test_an_empty_set_does_not_widen_the_plot_of_the_others():
    model = iv(linear_data().eval("y = y + 2 * z3"))
    empty, narrow = (model.confidence_set("x0", method=method) for method in ("s", "clr"))
    assert empty.is_empty
    assert gs.plot([empty, narrow]).get_xlim() == gs.plot([narrow, empty]).get_xlim() == narrow.plot().get_xlim()


def test_bands_name_a_list_by_what_differs_and_refuse_regions():
    model = iv(linear_data(p=2), cov="homoskedastic")
    ax = gs.plot(model.summary("s").sets, style="bands")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["x0", "x1"]
    with pytest.raises(gs.SpecificationError, match="single parameters"):
        gs.plot(model.confidence_set(["x0", "x1"], method="s"), style="bands")
    with pytest.raises(gs.SpecificationError, match="Did you mean 'bands'"):
        gs.plot(model.summary("s").sets, style="band")


def test_an_end_is_printed_with_no_more_digits_than_its_method_resolves():
    from gmmsplit._reports.base import interval_text

    assert interval_text([(0.0205864, 0.171574)], 6, (), 1e-3) == "[0.021, 0.172]"
    assert interval_text([(1000.12345, 1000.31234)], 9, (), 1e-3) == "[1000.123, 1000.312]"
    assert interval_text([(-1.25, 80.1234), (80.1249, np.inf)], 6, [-1.25], 1e-3) == "[-1.25*, 80.123] U [80.125, inf)"
    box, data = {"a": (-3, 3), "b": (-0.2, 0.4)}, gs.datasets.load("mroz")
    found = gs.GMM("(lwage <= a + b * educ) - 0.5", data, box, instruments=["1", "fatheduc", "huseduc"]).summary("s")
    assert "[0.021, 0.172]" in repr(found.sets[1]) and "[0.021, 0.172]" in found.to_latex()


def test_names_stay_text_in_every_results_html():
    name = r"US$ per $ \(real\)"
    data = linear_data(p=2).rename(columns={"x0": name})
    model = gs.IV.from_arrays(data["y"], data[[name, "x1"]], data[names(data, "z")], cov="homoskedastic")
    results = [model.test({name: 1}), model.confidence_set(name), model.confidence_set([name, "x1"], method="s")]
    for result in (*results, model.fit(), model.diagnostics(), model.summary("s"), gs.table([model])):
        page = result._repr_html_()
        assert "US<span>$</span> per" in page and "$" not in page.replace("<span>$</span>", "") and r"\(" not in page


def test_overlaid_bands_keep_their_legend_entries_and_their_places():
    first, second = (iv(linear_data(seed)).confidence_set("x0", method="s") for seed in (0, 1))
    ax = gs.plot({"a": first, "b": first}, style="bands")
    gs.plot({"c": second, "a": second}, ax, style="bands")
    gs.plot({"b": second}, ax, style="bands", label="Later")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["95% S", "95% S (2)", "Later"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", "b", "c"]
    assert [round(line.get_xdata()[0]) for line in ax.lines if line.get_marker() == "_"] == [0, 1, 2, 0, 1]


def test_the_wald_ellipses_of_two_models_differ_even_about_one_estimate():
    models = {cov: iv(linear_data(p=2), cov=cov) for cov in ("robust", "homoskedastic")}
    ax = gs.plot({cov: model.confidence_set(["x0", "x1"], method="s") for cov, model in models.items()})
    ellipses = [line for line in ax.lines if line.get_label() == "95% Wald ellipse"]
    assert len({line.get_color() for line in ellipses}) == len({line.get_marker() for line in ellipses}) == 2
    assert [text.get_text().split()[1] for text in ax.texts] == ["robust:", "homoskedastic:"]
    ax.figure.canvas.draw()
