"""Text dates do not depend on the first of them, and a workbook's errors are read as a text file's are."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gmmsplit as gs
from tests.examples import linear_data


def rows_used(dates, **options):
    data = linear_data(n=len(dates)).assign(date=dates, unit=np.arange(len(dates)) // 7)
    return gs.IV("y ~ [x0 ~ lag(z0)]", data, time="date", **options).provenance.rows_used


@pytest.mark.parametrize("layout", ["%d-%b-%Y", "%d %B %Y", "%b %d, %Y"])
@pytest.mark.parametrize("start", ["2001-04-15", "2001-05-15"])
def test_a_series_may_start_in_may(layout, start):
    assert rows_used(pd.date_range(start, periods=60, freq=pd.DateOffset(months=1)).strftime(layout)) == 59


@pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
def test_iso_dates_are_never_read_with_the_day_before_the_month():
    dates = [f"2021-{month:02}-01" for month in (4, 5, 6, 7, 8, 11, 12)] * 40
    assert rows_used(dates, entity="unit") == rows_used(pd.to_datetime(dates), entity="unit") == 200


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return gs.read_table(path)["b"].astype(str).tolist(), len(caught)
        except gs.DataError:
            return "refused"


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#N/A"])
def test_an_error_cell_is_read_as_in_a_text_file(error, tmp_path):
    rows, book = [["a", "b"], [1, 2.5], [2, error], [3, 1.5], [4, 7.5], [9, 1.5]], openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    (tmp_path / "data.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert outcome(tmp_path / "data.xlsx") == outcome(tmp_path / "data.csv")
