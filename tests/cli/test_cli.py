import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._cli import main
from tests.examples import EULER, EULER_INSTRUMENTS, euler, iv, linear_data, panel_data

FORMULA = "y ~ control + [x0 ~ z0 + z1 + z2 + z3]"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    linear_data().to_stata("data.dta", write_index=False)
    gs.datasets.load("ccapm").to_csv("ccapm.csv", index=False, sep=";", decimal=",")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (
            ["--cov", "homoskedastic", "--split", "ordered", "--share", "0.7"],
            {"cov": "homoskedastic", "split": gs.Split.ordered(0.7)},
        ),
        (
            ["--cluster", "group", "--repeats", "3", "--seed", "4"],
            {"cov": gs.Cluster("group"), "split": gs.Split.repeated(3, 4)},
        ),
        (["--lags", "2", "--kernel", "parzen", "--center"], {"cov": gs.HAC(2, "parzen", True)}),
        (["--reduced-form", "--absorb", "group"], {"cov": gs.Robust(reduced_form=True), "absorb": "group"}),
    ],
)
def test_iv_prints_what_the_library_gives(capsys, flags, options):
    assert main(["iv", "data.dta", FORMULA, "--method", "k,split", "--level", "90", "--format", "json", *flags]) == 0
    assert capsys.readouterr().out == iv(linear_data(), **options).summary(["k", "split"], alpha=0.1).to_json() + "\n"


def test_gmm_writes_a_table_and_a_plot(tmp_path, capsys):
    model = [
        word
        for flag, texts in (("--moment", EULER), ("--instrument", EULER_INSTRUMENTS))
        for text in texts
        for word in (flag, text)
    ]
    flags = "--param delta=0.6:2 --param gamma=-20:200 --method s -o out.json --plot out.png --region delta gamma"
    assert main(["gmm", "ccapm.csv", *model, *flags.split()]) == 0
    assert not capsys.readouterr().out and (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    stored = json.loads((tmp_path / "out.json").read_text())["sets"][1]["intervals"]
    assert_allclose(stored, euler().confidence_set("gamma", method="s").intervals)


def test_start_and_first_step_reach_the_model(capsys):
    command = ["gmm", "ccapm.csv", "--moment", EULER[0], "--param", "delta=0.6:2", "--param", "gamma=-20:200"]
    command += [word for text in EULER_INSTRUMENTS for word in ("--instrument", text)]
    flags = "--method split --first-step s --start delta=1.3,gamma=50 --format json"
    assert main([*command, *flags.split()]) == 0
    expected = euler(EULER[:1], start=[{"delta": 1.3, "gamma": 50}]).confidence_set(
        "gamma", method="split", first_step="s"
    )
    assert_allclose(json.loads(capsys.readouterr().out)["sets"][1]["intervals"], expected.intervals)
    for start, message in (("gamma=500", "within its bounds"), ("gamma:2", "--start takes NAME=VALUE")):
        assert main([*command, "--start", start]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x"])
def test_a_name_that_looks_like_a_formula_stays_text_in_csv(capsys, name):
    linear_data().eval("x0 = -x0").rename(columns={"x0": name}).to_csv("odd.csv", index=False)
    assert main(["iv", "odd.csv", f"y ~ control + [`{name}` ~ z0 + z1]", "--method", "s", "--format", "csv"]) == 0
    cells = capsys.readouterr().out.splitlines()[1].split(",")
    assert cells[0] == f"'{name}" and float(cells[1]) < 0


def test_warnings_go_to_standard_error():
    formula = FORMULA.replace("z3", "z3 + I(2 * z3)")
    run = subprocess.run(
        [sys.executable, "-m", "gmmsplit", "iv", "data.dta", formula, "--format", "csv"], capture_output=True, text=True
    )
    assert run.returncode == 0 and run.stdout.startswith("parameter,estimate") and "Dropped" not in run.stdout
    assert run.stderr.startswith("warning: Dropped redundant instruments")


def test_stray_text_matters_only_in_a_column_that_is_used(capsys):
    linear_data().assign(code=["7b", *range(239)]).to_csv("stray.csv", index=False)
    assert main(["iv", "stray.csv", FORMULA, "--method", "s"]) == 0
    assert main(["iv", "stray.csv", FORMULA + " + code"]) == 2
    assert "'code' is numeric, but line 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["iv", "absent.csv", FORMULA], "Cannot read"),
        (["iv", "data.dta", "y ~ contrl + [x0 ~ z0]"], "Did you mean 'control'"),
        (["iv", "data.dta", FORMULA, "--method", "wald"], "Unknown method"),
        (["iv", "data.dta", FORMULA, "--level", "5"], "--level"),
        (["iv", "data.dta", FORMULA, "--cov", "cluster"], "--cluster"),
        (["iv", "data.dta", FORMULA, "--cov", "robust", "--lags", "2"], "does not apply"),
        (["iv", "data.dta", FORMULA, "--plot", "absent/a.png"], "folder"),
        (["iv", "data.dta", FORMULA, "--plot", "a.png", "--region", "x0", "x9"], "Unknown parameter"),
        (["iv", "ccapm.csv", FORMULA, "-o", "ccapm.csv"], "already the data"),
        (["iv", "data.dta", FORMULA, *["--cluster", "group"] * 3], "one column or two"),
        (["iv", "data.dta", FORMULA, "-o", "table.xlsx"], "Excel"),
        (["iv", "data.dta"], "required"),
        (["gmm", "data.dta", "--moment", "y - b * x0", "--param", "b=1"], "LOW:HIGH"),
        (["gmm", "data.dta", "--moment", "9**9**9**9", "--param", "b"], "too large"),
    ],
)
def test_bad_input_gets_one_line_and_damages_no_file(tmp_path, capsys, words, message):
    (tmp_path / "old.txt").write_text("earlier results")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*words[:1], "-o", "old.txt", *words[1:]]) == 2
    output = capsys.readouterr()
    assert message in output.err and output.err.count("\n") == 1 and not output.out
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


PANEL = {"entity": "firm", "time": "year"}


@pytest.mark.parametrize(
    ("words", "declare"),
    [
        (
            ["iv", "y ~ [x0 ~ lag(z0) + z1]", "--absorb", "group:half"],
            lambda data: gs.IV("y ~ [x0 ~ lag(z0) + z1]", data, absorb="group:half", **PANEL),
        ),
        (
            ["iv", FORMULA, "--cov", "driscoll-kraay", "--lags", "1"],
            lambda data: iv(data, cov=gs.DriscollKraay(1), **PANEL),
        ),
        (
            [
                "iv",
                FORMULA,
                "--cluster",
                "firm",
                "--cluster",
                "group",
                "--weights",
                "group",
                "--weight-type",
                "frequency",
            ],
            lambda data: iv(data, cov=gs.Cluster(["firm", "group"]), weights="group", weight_type="frequency", **PANEL),
        ),
        (
            ["gmm", "--moment", "diff(y - b * x0)", "--moment", "y - b * x0 - xb", "--controls", "xb=1 + control"]
            + ["--param", "b", "--own-instruments", "PanelLags(z0, 0, last=1, collapse=True)"]
            + ["--own-instruments", "z1, max(z2, 0)"],
            lambda data: gs.GMM(
                ["diff(y - b * x0)", "y - b * x0 - xb"],
                data,
                ["b"],
                instruments=[[gs.PanelLags("z0", 0, 1, True)], ["z1", "max(z2, 0)"]],
                controls={"xb": "1 + control"},
                **PANEL,
            ),
        ),
        (
            ["gmm", "--moment", "y - b * x0", "--param", "b", "--instrument", "z0", "--weights", "group"]
            + ["--weight-type", "frequency"],
            lambda data: gs.GMM(
                "y - b * x0", data, ["b"], instruments="z0", weights="group", weight_type="frequency", **PANEL
            ),
        ),
        (
            ["gmm", "--moment", "(y <= m) - 0.25", "--param", "m=-9:9"],
            lambda data: gs.GMM("(y <= m) - 0.25", data, {"m": (-9, 9)}, **PANEL),
        ),
    ],
)
def test_panels_systems_controls_and_steps_reach_the_command(capsys, words, declare):
    data = panel_data(years=40).eval("half = firm % 2")
    data.to_parquet("panel.parquet")
    flags = ["--entity", "firm", "--time", "year", "--method", "s", "--show-controls", "--format", "json"]
    assert main([words[0], "panel.parquet", *words[1:], *flags]) == 0
    assert capsys.readouterr().out == declare(data).summary("s", controls=True).to_json() + "\n"


@pytest.mark.parametrize(("methods", "variant"), [(["kj", "lc", "qll", "jar"], None), (["k", "lc"], "sun2018")])
def test_the_further_tests_reach_the_command_and_its_plot(capsys, tmp_path, methods, variant):
    flags = ["--small-sample", "--format", "json", "--plot", "a.png", *(["--variant", variant] if variant else [])]
    assert main(["iv", "data.dta", FORMULA, "--method", *methods, *flags]) == 0
    expected = iv(linear_data()).summary(methods, variant=variant, small_sample=True)
    assert capsys.readouterr().out == expected.to_json() + "\n" and (tmp_path / "a.png").exists()


@pytest.mark.parametrize("flags", [["--center"], ["--reduced-form"], ["--lags", "2"]])
def test_an_option_of_another_covariance_does_not_silently_end_clustering_by_entity(capsys, flags):
    assert main(["iv", "data.dta", FORMULA, "--entity", "group", *flags]) == 2
    assert f"{flags[0]} does not apply" in capsys.readouterr().err


def test_several_formulas_give_several_columns(capsys):
    formulas = [FORMULA, "y ~ 1 | group | x0 ~ z0 + z1"]
    flags = ["--heading", "Pooled", "--heading", "Within", "--label", "x0=Price", "--group", "Controls=control"]
    assert main(["iv", "data.dta", *formulas, *flags, "--plot", "curves.png"]) == 0
    models = {"Pooled": gs.IV(formulas[0], linear_data()), "Within": gs.IV(formulas[1], linear_data())}
    table = gs.table(models, labels={"x0": "Price"}, groups={"Controls": ["control"]})
    assert capsys.readouterr().out == table.to_text(4) + "\n"
    assert main(["iv", "data.dta", *formulas, "--format", "json"]) == 0
    columns = json.loads(capsys.readouterr().out)
    assert [each["fit"]["params"]["x0"] for each in columns] == [each.fit().params["x0"] for each in models.values()]
    assert main(["iv", "data.dta", *formulas, "--format", "csv"]) == 0
    assert [line.split(",")[-1] for line in capsys.readouterr().out.splitlines()] == [
        "column",
        "(1)",
        "(1)",
        "(2)",
        "(2)",
    ]


def test_a_reported_function_may_have_a_label(capsys):
    reports = ["--report", "Inverse = 1 / x0", "--report", "x0 * (x0 >= 0)"]
    assert main(["iv", "data.dta", FORMULA, "--method", "s", *reports, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == ["Inverse", "x0 * (x0 >= 0)"]


def test_panel_prints_what_the_library_gives(capsys):
    panel_data(150, 6).to_csv("panel.csv", index=False)
    flags = ["--instrument", "PanelLags(y, 2, 3)", "--exogenous", "control", "--system", "--time-effects"]
    start = ["panel", "panel.csv", "y ~ lag(y) + control", *flags, "--transform", "deviations", "--method", "auto"]
    assert main([*start, "--entity", "firm", "--time", "year", "--estimator", "one-step"]) == 0
    options = {"exogenous": "control", "system": True, "time_effects": True, "transform": "deviations"}
    options |= {"entity": "firm", "time": "year", "instruments": [gs.PanelLags("y", 2, 3)]}
    model = gs.DynamicPanel("y ~ lag(y) + control", gs.read_table("panel.csv"), **options)
    assert capsys.readouterr().out == model.summary("auto", estimator="one-step").to_text() + "\n"
    assert main(start) == 2 and "--entity and --time" in capsys.readouterr().err
