"""A table never says that a model lacks what it has."""

import pytest

import gmmsplit as gs

CARD, FORMULA = gs.datasets.load("card").eval("cohort = age"), "lwage ~ black + [educ ~ nearc4]"


@pytest.mark.parametrize("effects", [("age", "cohort"), ("south:age", "age:south")])
def test_two_spellings_of_one_effect_share_a_row(effects):
    models = [gs.IV(FORMULA, CARD, absorb=each) for each in (*effects, None)]
    frame = gs.table(models, "s", labels={"age": "Age", "cohort": "Age"}).to_frame()
    assert frame[frame.index.str.contains("fixed effects")].to_numpy().tolist() == [["Yes", "Yes", "No"]]


@pytest.mark.parametrize("params", [None, ["educ"]])
def test_a_regressor_has_its_estimate_as_a_control_and_as_a_parameter(params):
    models = [
        gs.IV(each, CARD) for each in ("lwage ~ exper + [educ ~ nearc4]", "lwage ~ [educ + exper ~ nearc4 + age]")
    ]
    frame = gs.table(models, "s", params=params, controls=["exper"]).to_frame()
    expected = [models[0].fit().controls.loc["exper"].iloc[0], models[1].fit().params["exper"]]
    assert frame.loc["exper"].astype(float).tolist() == pytest.approx(expected, rel=5e-3)


def test_a_label_that_starts_like_a_formula_stays_text_in_a_spreadsheet(tmp_path):
    import openpyxl

    model = gs.IV("lwage ~ exper + [educ ~ nearc4]", gs.datasets.load("card"))
    table = gs.table({"=1+1": model}, labels={"educ": "=SUM(A1)"})
    table.to_frame().to_excel(tmp_path / "table.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if "=" in str(cell.value)} == {"s"}
    assert ">=" not in table.to_html()
