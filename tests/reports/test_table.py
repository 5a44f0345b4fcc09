"""Several models side by side."""

import dataclasses
import pickle
import shutil
import subprocess
import xml.dom.minidom

import pyfixest as pf
import pytest

import gmmsplit as gs
from gmmsplit._reports.latex_text import escape
from tests.examples import euler

CARD = gs.datasets.load("card").assign(state=lambda each: each["id"] % 45, cohort=lambda each: each["age"] // 3)
OPTIONS = {"weights": "weight", "cov": gs.Cluster("state")}
FORMULAS = [
    "lwage ~ exper | educ ~ nearc4",
    "lwage ~ exper + black + south + smsa | educ ~ nearc2",
    "lwage ~ exper + black | state | educ ~ nearc4 + nearc2",
    "lwage ~ exper + black + south + smsa + C(married) | state | educ ~ nearc4 + nearc2",
    "wage ~ exper + black + south + smsa | state + state^south | educ + expersq ~ nearc4 + nearc2 + I(age**2)",
]
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def models():
    return [gs.IV(formula, CARD, **OPTIONS) for formula in FORMULAS]


@pytest.fixture(scope="module")
def table(models):
    labels = {"educ": "Years of schooling", "state": "State", "lwage": "Log wage", "exper": "Experience"}
    return gs.table(models, controls=["exper"], groups={"Background": ["black", "sou*", "smsa"]}, labels=labels)


def test_each_column_holds_its_own_models_numbers(models, table):
    frame = table.to_frame(6)
    for model, (_, column) in zip(models, frame.items(), strict=True):
        fit, found = model.fit(small_sample=True), model.confidence_set("educ")
        assert float(column["Years of schooling"]) == pytest.approx(fit.params["educ"], rel=1e-5)
        error = float(column["Experience: standard error"].strip("()"))
        assert error == pytest.approx(fit.controls.loc["exper", "std_error"], rel=1e-5)
        assert column["Years of schooling: 95% robust set"] == found._text(6)
        assert float(column["First-stage F"]) == pytest.approx(model.diagnostics().kleibergen_paap_f, rel=1e-5)
        assert (column["Observations"], column["Clusters"]) == (f"{model.provenance.rows_used:,}", "45")
    assert [bool(cell) for cell in frame.loc["expersq"]] == [False] * 4 + [True]


def test_yes_and_no_rows_and_the_legend(table):
    frame = table.to_frame()
    assert frame.loc["Background"].tolist() == ["No", "Yes", "Some", "Yes", "Yes"]
    assert frame.loc["State fixed effects"].tolist() == ["No", "No", "Yes", "Yes", "Yes"]
    assert frame.loc["married fixed effects"].tolist() == ["No", "No", "No", "Yes", "No"]
    assert frame.loc["State × south fixed effects"].tolist() == ["No"] * 4 + ["Yes"]
    assert frame.loc["Outcome"].tolist() == ["Log wage"] * 4 + ["wage"]
    text = " ".join(table.to_text().split())
    assert "clustered by State, with small-sample corrections" in text and "Kleibergen and Paap's" in text
    assert "S in (1), (2); CLR in (3), (4); CLR (Robins) in (5)" in text


def test_it_takes_summaries_headings_functions_and_several_methods(models):
    columns = {"Short": models[0].summary(["s", "k"]), "Long": models[2], "Euler": euler(cov=gs.HAR())}
    table = pickle.loads(pickle.dumps(gs.table(columns, ["s"], params={"educ": "educ", "EIS": "1 / gamma"})))
    filled = table.to_frame() != ""
    assert list(filled) == ["Short", "Long", "Euler"]
    assert filled.loc[["educ: 95% S set", "educ: 95% K set", "EIS"]].to_numpy().tolist() == [
        [True, True, False],
        [True, False, False],
        [False, False, True],
    ]
    xml.dom.minidom.parseString(table.to_html().replace("&cup;", "U").replace("&infin;", "inf"))


def test_all_controls_leave_out_the_dummies_of_effects(models):
    rows = gs.table(models[1:4:2], controls=True).to_frame().index
    assert [row for row in rows if ":" not in row][:6] == ["educ", "exper", "black", "south", "smsa", "Intercept"]


def test_it_reads_the_several_fits_of_one_pyfixest_call():
    fits = pf.feols("lwage ~ csw(exper, black) | state | educ ~ nearc4", CARD, weights="weight", vcov={"CRV1": "state"})
    frame = gs.table(fits, digits=8).to_frame()
    assert frame.loc["educ"].astype(float).tolist() == pytest.approx([each.coef()["educ"] for each in fits.to_list()])
    assert frame.loc["state fixed effects"].tolist() == ["Yes", "Yes"]


def test_an_effect_has_one_row_however_it_was_written():
    fits = [
        pf.feols(f"lwage ~ exper {each} | educ ~ nearc4", CARD) for each in ("| cohort", "+ C(cohort)", "+ i(cohort)")
    ]
    frame = gs.table(fits, controls=True).to_frame()
    assert frame.loc["cohort fixed effects"].tolist() == ["Yes"] * 3 and frame.index.str.contains("cohort").sum() == 1


def test_a_caveat_is_printed_once_with_its_columns(models):
    few = gs.IV(FORMULAS[2].replace("| state ", ""), CARD, cov=gs.Cluster(CARD["id"] % 8))
    table = gs.table([few, models[0], few], "s")
    (note,) = (note for note in table.notes if "8 clusters" in note)
    assert note.startswith("(1), (3): ") and " ".join(table.to_text().split()).count("8 clusters, chi") == 1
    assert "small\\_sample" in table.to_latex() and "small\\_sample" not in table.to_latex(notes=False)


def test_a_summary_from_an_earlier_release_claims_nothing_about_effects(models):
    old = dataclasses.replace(models[2].summary("s"), _specification=None)
    assert gs.table([old, models[2]], "s").to_frame().loc["state fixed effects"].tolist() == ["", "Yes"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controls": ["expr"]}, "Did you mean 'exper'"),
        ({"controls": ["state"]}, "fixed effect"),
        ({"groups": {"Race": ["blak"]}}, "Did you mean 'black'"),
        ({"params": ["edu"]}, "Did you mean 'educ'"),
        ({"headings": ["One"]}, "each of the 2 models"),
        ({"digits": 0}, "positive whole number"),
        ({"labels": ["Schooling"]}, "mapping"),
        ({"methods": "qll"}, r"In column \(1\)"),
    ],
)
def test_mistakes_are_named(models, options, cause):
    with pytest.raises(gs.SpecificationError, match=cause):
        gs.table(models[1:3], **options)


def test_it_refuses_what_is_no_model(models):
    for given, cause in (([models[0].fit()], "given Fit"), ([], "at least one")):
        with pytest.raises(gs.SpecificationError, match=cause):
            gs.table(given)


def compile_latex(body, folder):
    (folder / "paper.tex").write_text(
        f"\\documentclass[12pt]{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], cwd=folder, capture_output=True)
    assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout.decode(errors="replace")


@needs_tex
def test_five_or_ten_columns_fit_a_narrow_page(table, tmp_path):
    assert any(len(found.intervals) == 2 for each in table.summaries for found in each.sets)
    twice = gs.table(2 * table.summaries, headings=10 * ["A rather long heading"])
    compile_latex(table.to_latex(notes=False) + "\\clearpage" + twice.to_latex(notes=False), tmp_path)


@needs_tex
def test_every_sign_and_every_western_letter_compiles(tmp_path):
    blocks = (range(1, 0x126), range(0x391, 0x3A2), range(0x3A3, 0x3AA), range(0x3B1, 0x3CA), range(0x2000, 0x2071))
    blocks += (range(0x2074, 0x208F), range(0x20A0, 0x20C0), range(0x2190, 0x2300), [0x1F600])
    compile_latex("\n\n".join(escape(chr(code)) for block in blocks for code in block), tmp_path)


def test_signs_keep_their_meaning_in_latex():
    assert escape("age ≥ 16, km², Δy − a--b") == r"age $\geq$ 16, km\textsuperscript{2}, $\Delta$y $-$ a-{}-b"
    assert escape("β\u0302") == r"$\hat{\mbox{$\beta$}}$"
