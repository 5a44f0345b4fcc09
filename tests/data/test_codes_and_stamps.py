"""Codes that look like numbers, and dates that look like something else."""

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs


def read(tmp_path, cells, **options):
    path = tmp_path / "data.csv"
    path.write_text("code,x\n" + "".join(f"{cell},{j}.5\n" for j, cell in enumerate(cells)), encoding="utf-8")
    return gs.read_table(path, **options)["code"].tolist()


@pytest.mark.parametrize(
    "cells",
    [
        ["02134", "10001", "94305"],
        ["44", "+44", "1"],
        ["0", "-0", "1"],
        ["-7", "-07", "1"],
        ["1.5", "01.5", "2.25"],
        ["$5", "5", "6"],
        ["$5", "€6", "$7"],
        ["1234", "12E3", "5678"],
        ["01.1", "01.2", "10.1"],
        ["-01", "-02", "-10"],
        ["+44", "+1", "+33"],
    ],
)
def test_a_code_does_not_become_a_number_without_a_warning(tmp_path, cells):
    with pytest.warns(gs.GmmsplitWarning, match="'code'.*text option"):
        read(tmp_path, cells)
    assert read(tmp_path, cells, text=["code"]) == cells


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["01", "02", "12"], [1, 2, 12]),
        (["+1.5", "-2", "0.25"], [1.5, -2, 0.25]),
        (["-0.0", "0.0", "0.5"], [0, 0, 0.5]),
        (["$5", "$6", "$7"], [5, 6, 7]),
        (["1e+05", "20", "0"], [1e5, 20, 0]),
    ],
)
def test_ordinary_numbers_get_no_warning(tmp_path, cells, numbers):
    assert read(tmp_path, cells) == numbers


def test_an_old_workbook_keeps_the_text_of_its_errors(tmp_path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([("x", "y"), (1, 2.5), (2, 3.5), (3, 1.5)]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    sheet.write(4, 0, 4)
    sheet.row(4).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "old.xls")
    with pytest.raises(gs.DataError, match="#DIV/0!"):
        gs.read_table(tmp_path / "old.xls")


def assert_consecutive(times):
    """A model whose rows are shuffled has the lags of the one whose rows are in order."""
    y, z = np.random.default_rng(0).standard_normal((2, len(times)))
    data = pd.DataFrame({"y": y, "x": z + np.roll(z, 1), "z": z})
    expected = gs.IV("y ~ [x ~ lag(z)]", data).fit().params["x"]
    model = gs.IV("y ~ [x ~ lag(z)]", data.assign(when=times).sample(frac=1, random_state=0), time="when")
    assert model.provenance.rows_used == len(times) - 1
    assert model.fit().params["x"] == pytest.approx(expected)


@pytest.mark.parametrize("written", ["%d %b %y", "%m/%d/%y", "%d/%m/%y", "%y-%m-%d", "%d-%b-%y", "%b %d, %y"])
@pytest.mark.parametrize(
    ("start", "periods", "step"), [("2026-01-12", 90, "D"), ("1926-07-01", 1130, "MS"), ("1999-10-01", 200, "B")]
)
def test_years_of_two_digits(written, start, periods, step):
    assert_consecutive(pd.date_range(start, periods=periods, freq=step).strftime(written))


def test_months_with_years_of_two_digits():
    assert_consecutive(pd.date_range("1959-01-01", periods=760, freq="MS").strftime("%b-%y"))


def test_september_with_four_letters_and_counts_of_days_with_a_time():
    months = pd.date_range("1998-01-01", periods=60, freq="MS")
    assert_consecutive(months.strftime("%d %b %y").str.replace("Sep", "Sept"))
    assert_consecutive((months - pd.Timestamp("1899-12-30")).days + 0.5)


def test_years_of_two_digits_that_fill_a_century_are_refused():
    with pytest.raises(gs.DataError, match="less than a century"):
        assert_consecutive(pd.date_range("1920-01-01", periods=1200, freq="MS").strftime("%b-%y"))


@pytest.mark.parametrize("origin", ["1899-12-30", "1960-01-01"])
@pytest.mark.parametrize("step", ["MS", "ME", "QS", "BME"])
def test_counts_of_days_that_fall_monthly(origin, step):
    assert_consecutive((pd.date_range("1990-01-01", periods=60, freq=step) - pd.Timestamp(origin)).days)


@pytest.mark.parametrize("start", ["2021-01-01", "2021-08-01"])
@pytest.mark.parametrize(
    ("time", "stamped", "shown"),
    [("23:30", "UTC", "Europe/London"), ("23:00", "UTC", "Europe/London"), ("19:00", "America/New_York", "UTC")],
)
def test_daily_stamps_that_cross_midnight_when_the_clocks_change(start, time, stamped, shown):
    times = pd.date_range(f"{start} {time}", periods=150, freq="D", tz=stamped).tz_convert(shown)
    assert_consecutive(times)
    assert_consecutive(times.tz_localize(None))


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin"])
def test_daily_stamps_late_in_the_local_day(zone):
    times = pd.date_range("2021-01-01 23:59", periods=400, freq="D", tz=zone)
    assert_consecutive(times)
    assert_consecutive(times.astype(str))
