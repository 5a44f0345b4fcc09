import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import EULER_POINTS, all_statistics, euler, iv, linear_data


@pytest.mark.parametrize(
    ("name", "shape"), [("ccapm", (202, 5)), ("nkpc", (302, 8)), ("card", (3010, 34)), ("mroz", (753, 22))]
)
def test_shipped_data_carry_their_credit(name, shape):
    frame = gs.datasets.load(name)
    assert frame.shape == shape and frame.attrs["credit"]


def test_any_kind_of_frame_gives_the_same_result():
    data = gs.datasets.load("ccapm")
    mapping = {name: list(column) for name, column in data.items()}
    for other in (mapping, pl.DataFrame(mapping), data.set_axis(data.index[::-1]), data.convert_dtypes()):
        assert_allclose(all_statistics(euler(data=other), EULER_POINTS), all_statistics(euler(), EULER_POINTS))


@pytest.mark.parametrize("dtype", [bool, "int8", "boolean", "Int64", "Float64", "category", object, str])
def test_any_kind_of_column_gives_the_same_result(dtype):
    data = linear_data()
    data["z0"], data["control"] = (data["z0"] > 0).astype(float), (data["control"] > 0).astype(float)
    other = data.astype({"z0": dtype, "control": dtype})
    assert_allclose(all_statistics(iv(other), [[0.8]]), all_statistics(iv(data), [[0.8]]))


def test_missing_values_of_any_type_drop_their_rows():
    data = linear_data().assign(kind=lambda frame: np.where(frame["control"] > 0, "high", "low"))
    holed = data.convert_dtypes()
    holed.loc[3, "z0"], holed.loc[8, "kind"], holed.loc[9, "group"] = pd.NA, None, pd.NA
    model = iv(holed, "kind")
    assert (model.provenance.rows_used, model.provenance.rows_dropped) == (238, 2)
    assert_allclose(all_statistics(model, [[1]]), all_statistics(iv(data.drop([3, 8]), "kind"), [[1]]))


def test_stray_text_never_becomes_dummies():
    data = linear_data().astype({"control": object})
    data.loc[7, "control"] = "n.r."
    with pytest.raises(gs.DataError, match="'control'.*row 7.*'n.r.'"):
        iv(data)
    with pytest.raises(gs.DataError, match="'control'"):
        iv(data.assign(control=[f"${j % 5},000" for j in range(240)]))


def test_a_model_keeps_its_own_copy_of_the_data():
    data = linear_data()
    expected, model = all_statistics(iv(data), [[1]]), iv(data)
    data.loc[:, ["y", "z0"]] = 0.0
    assert_allclose(all_statistics(model, [[1]]), expected)


def dated(kind):
    data = gs.datasets.load("ccapm")
    dates, bare = pd.period_range("1959Q2", periods=202, freq="Q"), data.drop(columns=["year", "quarter"])
    return {
        "year and quarter": data,
        "period index": bare.set_axis(dates),
        "date index": bare.set_axis(dates.to_timestamp()),
        "date column": bare.assign(when=dates.to_timestamp()),
        "labels": bare.assign(yq=dates.astype(str)),
        "day first": bare.assign(Date=dates.to_timestamp().strftime("%d/%m/%Y")),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["year and quarter", "period index", "date index", "date column", "labels", "day first"]
)
def test_time_must_run_forwards_without_gaps(kind):
    data = dated(kind)
    euler(data=data)
    with pytest.raises(gs.DataError, match="backwards"):
        euler(data=data[::-1])
    with pytest.warns(gs.GmmsplitWarning, match="gap in time.*row 50"):
        assert "gap in time" in repr(euler(data=data.drop(data.index[50])).fit())
    with pytest.warns(gs.GmmsplitWarning, match="not in strict time order"):
        euler(data=data.sample(frac=1, random_state=0))


def test_lags_in_what_may_be_a_panel_warn():
    with pytest.warns(gs.GmmsplitWarning, match="across clusters"):
        iv(linear_data(), "lag(y)", cov=gs.Cluster("group"))


def test_weekends_are_not_gaps():
    data = dated("date index").set_axis(pd.bdate_range("2020-01-01", periods=202))
    assert euler(data=data).provenance.rows_used == 201
