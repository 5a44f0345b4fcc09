"""Lags by unit and time, against pandas' own merges."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import METHODS, all_statistics, euler, iv, linear_data, panel_data

POINTS = [[0.7], [1.2]]


def lagged(data, column, lag):
    earlier = data[["firm", "year", column]].assign(year=data["year"] + lag)
    return data[["firm", "year"]].merge(earlier, how="left")[column].to_numpy()


def test_lags_leads_and_differences_stay_within_a_unit_and_respect_gaps():
    data = panel_data().sample(frac=0.8, random_state=0)
    by_hand = data.assign(
        dy=data["y"] - lagged(data, "y", 1),
        dx=data["x0"] - lagged(data, "x0", 1),
        back=lagged(data, "z0", 2),
        ahead=lagged(data, "z1", -1),
    )
    expected = gs.IV("dy ~ [dx ~ z0 + back + ahead]", by_hand, cov=gs.Cluster("firm"))
    options = {"entity": "firm", "time": "year"}
    formula = gs.IV("diff(y) ~ [diff(x0) ~ z0 + lag(z0, 2) + lead(z1)]", data, **options)
    instruments = ["1", "z0", "lag(z0, 2)", "lead(z1)"]
    moments = gs.GMM("diff(y - b * x0) - a", data, ["b", "a"], instruments=instruments, strong="a", **options)
    for model in (formula, moments):
        assert_allclose(all_statistics(model, POINTS, METHODS[:3]), all_statistics(expected, POINTS, METHODS[:3]))
        assert model.provenance.rows_used == len(by_hand.dropna())
        assert model.provenance.covariance.startswith("clustered by firm")


@pytest.mark.parametrize("cov", [{}, {"cov": "robust"}, {"cov": gs.DriscollKraay(1)}])
def test_no_result_depends_on_the_order_of_the_rows_or_on_where_the_labels_are(cov):
    data = panel_data(years=24).assign(firm=lambda frame: "firm " + frame["firm"].astype(str))
    shuffled = data.sample(frac=1, random_state=1)
    first, *others = (
        gs.IV("y ~ [x0 ~ z0 + lag(z1)]", each, entity="firm", time="year", **cov)
        for each in (data, shuffled, shuffled.set_index(["firm", "year"]))
    )
    for other in others:
        assert_allclose(all_statistics(other, POINTS), all_statistics(first, POINTS))
        assert_allclose(*(each.test({"x0": 1}, method="css").pvalue for each in (first, other)))


def test_a_split_keeps_entities_whole_whatever_the_covariance():
    data = panel_data()
    model = gs.IV("y ~ [x0 ~ lag(z0) + z1]", data, entity="firm", time="year", cov="robust")
    assert model.provenance.covariance == "robust"
    sides = pd.Series(model._prepared.split.masks[0]).groupby(data["firm"].to_numpy()[model._prepared.rows.used]).mean()
    assert sorted(sides) == [0] * 15 + [1] * 15
    with pytest.raises(gs.SpecificationError, match="divides an entity"):
        iv(data, entity="firm", cov="robust", split=data["year"] > 2003)


@pytest.mark.parametrize("cov", ["robust", gs.HAC(3), gs.HAR()])
@pytest.mark.parametrize("repeats", [1, 4])
def test_one_series_with_gaps_in_any_order_equals_sorted_rows_with_blanks(cov, repeats):
    data = pd.concat([gs.datasets.load("ccapm")] * repeats, ignore_index=True)
    data["year"], data["quarter"] = np.divmod(np.arange(len(data)) + 4 * 1700, 4) + np.array([[0], [1]])
    blanks = data.copy()
    blanks.loc[[50, 51, 120], ["growth", "stock", "bill"]] = np.nan
    found = euler(data=blanks.dropna().sample(frac=1, random_state=0), time=["year", "quarter"], cov=cov)
    assert_allclose(*(all_statistics(each, [[0.99, 2]]) for each in (found, euler(data=blanks, cov=cov))), rtol=1e-7)


STEPS = np.delete(np.arange(40), [7, 20, 21])
QUARTERS = pd.period_range("1998Q3", periods=40, freq="Q")[STEPS]
MONTHS = pd.period_range("1999-11", periods=40, freq="M")[STEPS]
TIMES = {
    "every fifth year": 1800 + 5 * STEPS,
    "decimal years": np.round(1990 + STEPS / 12, 2),
    "coded quarters": 10 * QUARTERS.year + QUARTERS.quarter,
    "coded months": 100 * MONTHS.year + MONTHS.month,
    "periods": QUARTERS,
    "labels": QUARTERS.astype(str),
    "ends of months": MONTHS.to_timestamp(how="end").normalize(),
    "dates as text": QUARTERS.to_timestamp().strftime("%d/%m/%Y"),
    "date objects": QUARTERS.to_timestamp().date,
    "weeks": pd.date_range("2020-11-06", periods=40, freq="7D")[STEPS],
    "labels of weeks": pd.date_range("2021-11-05", periods=40, freq="7D")[STEPS].strftime("%Gw%V"),
    "coded weeks": pd.date_range("2021-11-05", periods=40, freq="7D")[STEPS].strftime("%G%V").astype(int),
    "fiscal years": [f"{year}-{(year + 1) % 100:02}" for year in 1985 + STEPS],
    "long fiscal years": [f"{year}/{year + 1}" for year in 1985 + STEPS],
    "days": pd.date_range("2020-02-10", periods=40)[STEPS],
    "hours": pd.date_range("2020-02-10", periods=40, freq="h")[STEPS],
    "ordered categories": pd.Categorical.from_codes(STEPS, [f"wave {j}" for j in range(40)], ordered=True),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_read_as_people_store_them(name):
    data = linear_data(n=len(STEPS)).assign(when=TIMES[name]).sample(frac=1, random_state=0)
    model = gs.IV("y ~ [x0 ~ lag(z0)]", data, time="when")
    assert model._prepared.rows.everything.period.tolist() == STEPS[data.index].tolist()


@pytest.mark.parametrize(
    ("name", "parts", "used"),
    [("month", [1, 2, 3, 4], 45), ("part", ["Jan", "Feb", "Mar", "Apr"], 45), ("qtr", [1, 2, 3, 4], 59)],
)
def test_four_months_of_each_year_are_not_its_quarters(name, parts, used):
    data = linear_data(n=60).assign(year=2000 + np.arange(60) // 4, **{name: 15 * parts})
    with pytest.warns(gs.GmmsplitWarning, match="a lag loses") if used < 59 else contextlib.nullcontext():
        assert gs.IV("y ~ [x0 ~ lag(z0)]", data, time=["year", name]).provenance.rows_used == used


def test_a_unit_of_time_that_had_to_be_guessed_is_stated():
    data = linear_data(n=60).assign(when=100 * (2000 + np.arange(60) // 4) + 1 + np.arange(60) % 4)
    assert "one period is 1 quarter" in gs.IV("y ~ [x0 ~ lag(z0)]", data, time="when").provenance.notes[0]


def test_a_weekend_is_no_gap_in_working_days():
    data = linear_data(n=60).assign(day=pd.bdate_range("2024-01-01", periods=60))
    provenance = gs.IV("y ~ [x0 ~ lag(z0)]", data, time="day").provenance
    assert provenance.rows_used == 59 and "one period is 1 working day" in provenance.notes[0]


def test_times_that_make_a_period_too_short_are_pointed_out():
    data = panel_data()
    data["end"] = pd.to_datetime({"year": data["year"], "month": 1 + data["firm"] % 12, "day": 28})
    with pytest.warns(gs.GmmsplitWarning, match="one period 1 month long"), pytest.raises(gs.DataError):
        gs.IV("y ~ [x0 ~ lag(z0)]", data, entity="firm", time="end")


def test_a_row_without_its_entity_or_time_is_dropped_and_lends_no_lag():
    data = panel_data().astype({"firm": float, "year": float})
    data.loc[3, "firm"] = data.loc[12, "year"] = np.nan
    models = [gs.IV("y ~ [x0 ~ lag(z0)]", each, entity="firm", time="year") for each in (data, data.dropna())]
    assert_allclose(*(all_statistics(model, POINTS) for model in models))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"year": lambda d: d["year"].clip(upper=2006)}, {}, "Rows 6 and 7 .* firm = 0, year = 2006"),
        ({}, {"entity": None}, "give entity= too"),
        ({}, {"time": None}, "need time="),
        ({}, {"time": "yaer"}, "Did you mean 'year'"),
        ({"year": lambda d: "wave " + (d["year"] % 100).astype(str).str.zfill(2)}, {}, "Cannot read the times"),
        ({"year": lambda d: np.sqrt(d["year"] - 2000)}, {}, "not a whole number of periods"),
        ({}, {"cov": "hac"}, "DriscollKraay"),
        ({}, {"cov": gs.HAR()}, "one time series"),
    ],
)
def test_a_panel_that_cannot_be_placed_in_time_is_refused(change, options, message):
    with pytest.raises(gs.GmmsplitError, match=message):
        gs.IV("y ~ [x0 ~ lag(z0)]", panel_data().assign(**change), **{"entity": "firm", "time": "year"} | options)


def test_absorb_takes_interactions():
    data = panel_data().eval("state = firm // 6")
    data["cell"] = 10_000 * data["state"] + data["year"]
    found, expected = (iv(data, absorb=["firm", each], entity="firm") for each in ("state:year", "cell"))
    assert_allclose(all_statistics(found, POINTS), all_statistics(expected, POINTS))
    assert "Absorbed 65 fixed effects." in found.provenance.notes


def test_too_many_panel_lags_for_the_units_point_to_collapsing():
    data = panel_data(years=10).query("firm < 20")

    def model(collapse):
        lags = [gs.PanelLags("y", collapse=collapse)]
        return gs.GMM("diff(y - rho * lag(y))", data, ["rho"], instruments=lags, entity="firm", time="year")

    with pytest.raises(gs.DataError, match="20 clusters for 36 moments.*collapse=True"):
        model(False).test({"rho": 0}, method="s")
    assert 0 < model(True).test({"rho": 0}, method="s").pvalue < 1
