"""Any regular calendar, in any zone and of any type, gives the lags of a plain count."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import GoodFriday, USFederalHolidayCalendar

import gmmsplit as gs
from tests.examples import linear_data

ROWS = 240
CALENDARS = {
    **{name: name for name in ("D", "B", "3D", "W-FRI", "2W", "13W", "4W", "MS", "ME", "BME", "BMS", "QE", "BQS")},
    **{name: name for name in ("2B", "2D", "2QS", "YS", "YE-JUN", "SMS", "WOM-3FRI", "h", "15min")},
    "Sunday to Thursday": pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    "six days": pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"),
    "American": pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    "fiscal quarters": pd.offsets.FY5253Quarter(weekday=5, startingMonth=9, qtr_with_extra_week=1),
}
ZONES = [None, "UTC", "America/New_York", "Europe/Berlin", "Asia/Tokyo", "Australia/Sydney"]


def fitted(data, time):
    model = gs.IV("y ~ lag(y, 2) + [x0 ~ lag(z0) + z1]", data, time=time, cov=gs.HAC(3))
    return model.provenance.rows_used, model.test({"x0": 0.0}, method="s").statistic


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_give_the_lags_of_a_count(calendar, seed):
    rng = np.random.default_rng([seed, list(CALENDARS).index(calendar)])
    start = pd.Timestamp("1990-01-01") + pd.Timedelta(days=int(rng.integers(3000)))
    dates = pd.date_range(start, periods=ROWS, freq=CALENDARS[calendar], tz=ZONES[rng.integers(len(ZONES))])
    data = linear_data(n=ROWS).assign(when=dates, count=np.arange(ROWS))
    lost = rng.choice(ROWS, 3 * seed, replace=False)
    if calendar == "American":  # where a lost Good Friday cannot be told from the bond market's holiday
        lost = lost[~dates[lost].tz_localize(None).isin(GoodFriday.dates("1990", "2000"))]
    data = data.drop(lost).sample(frac=1, random_state=seed)
    assert fitted(data, "when") == pytest.approx(fitted(data, "count"))


@pytest.mark.parametrize("calendar", ["B", "MS", "13W"])
@pytest.mark.parametrize("kind", ["text", "date", "category", "arrow", "polars", "evening"])
def test_the_type_of_a_date_does_not_matter(calendar, kind):
    dates = pd.Series(pd.date_range("2001-01-01", periods=ROWS, freq=calendar, tz="Europe/Berlin"))
    data = linear_data(n=ROWS).assign(when=dates, count=np.arange(ROWS)).drop(100)
    if kind == "polars":
        other = pytest.importorskip("polars").from_pandas(data)
    else:
        converted = {
            "text": lambda: dates.astype(str),
            "date": lambda: dates.dt.date,
            "category": lambda: dates.astype("category"),
            "arrow": lambda: dates.convert_dtypes(dtype_backend="pyarrow"),
            "evening": lambda: dates + pd.Timedelta(hours=17),
        }
        other = data.assign(when=converted[kind]())
    assert fitted(other, "when") == pytest.approx(fitted(data, "count"))


def test_lags_that_cost_many_rows_are_pointed_out():
    kept = np.sort(np.random.default_rng(0).choice(360, ROWS, replace=False))
    data = linear_data(n=ROWS).assign(t=kept)
    with pytest.warns(gs.GmmsplitWarning, match="a lag loses the others"):
        model = gs.IV("y ~ [x0 ~ lag(z0)]", data, time="t")
    assert model.provenance.rows_used == np.sum(np.diff(kept) == 1)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen"])
def test_a_gap_beyond_the_lags_counts_the_same_however_long(kernel):
    data, late = linear_data(n=800), np.arange(800) >= 400
    models = [
        gs.IV("y ~ [x0 ~ z0 + z1]", data.assign(t=np.arange(800) + gap * late), time="t", cov=gs.HAC(4, kernel))
        for gap in (10, 15_000_000)
    ]
    assert models[0].test({"x0": 0.0}, method="s").statistic == pytest.approx(
        models[1].test({"x0": 0.0}, method="s").statistic
    )


def test_a_kernel_without_an_end_refuses_sparse_times():
    data = linear_data(n=800).assign(t=np.arange(800) + 15_000_000 * (np.arange(800) >= 400))
    with pytest.raises(gs.SpecificationError, match="periods without a row"):
        gs.IV("y ~ [x0 ~ z0 + z1]", data, time="t", cov=gs.HAC(4, "qs")).test({"x0": 0.0}, method="s")


def test_times_may_be_regular_by_the_local_clock():
    times = pd.date_range("2021-01-01", periods=ROWS, freq="12h").tz_localize("America/New_York")
    data = linear_data(n=ROWS).assign(when=times, count=np.arange(ROWS))
    assert fitted(data, "when") == pytest.approx(fitted(data, "count"))


def test_an_unusual_working_week_is_named():
    days = pd.bdate_range("2021-01-04", periods=ROWS, freq="C", weekmask="Mon Tue Thu Fri")
    model = gs.IV("y ~ [x0 ~ lag(z0)]", linear_data(n=ROWS).assign(day=days), time="day")
    assert "1 working day (Mon, Tue, Thu, Fri)" in model.provenance.notes[0]
