"""Time order, panels, labels and stored precision, as frames really have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from tests.examples import iv, linear_data

QUARTERS, MONTHS = (pd.date_range("1960", periods=240, freq=frequency) for frequency in ("QS", "MS"))
DAYS = pd.bdate_range("2001", periods=240)
CLOCKS = [
    {"year": QUARTERS.year, "quarter": "Q" + QUARTERS.quarter.astype(str)},
    {"yr": QUARTERS.year, "qtr": np.array(["I", "II", "III", "IV"])[QUARTERS.quarter - 1]},
    {"year": MONTHS.year, "month": MONTHS.strftime("%B")},
    {"Year": MONTHS.year, "Period": MONTHS.strftime("M%m")},
    {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
    {"year": MONTHS.year, "sasdate": [f"{each.month}/1/{each.year}" for each in MONTHS]},
    {"obs": MONTHS.strftime("%d/%m/%y")},
    {"obs": MONTHS.strftime("%b %Y")},
    {"obs": MONTHS.strftime("%b-%y")},
    {"obs": MONTHS.strftime("%Y-%m")},
    {"obs": DAYS.strftime("%d%b%Y")},
    {"obs": DAYS.date},
    {"obs": [f"Q{each.quarter} {each.year}" for each in QUARTERS]},
    {"obs": [f"{each.year}:{each.quarter}" for each in QUARTERS]},
    {"column_1": 100 * MONTHS.year + MONTHS.month},
    {"column_1": 1750 + np.arange(240)},
    {"caldt": DAYS.strftime("%Y%m%d").astype(int)},
    {"date": 10 * QUARTERS.year + QUARTERS.quarter},
    {"date": 100 * QUARTERS.year + QUARTERS.quarter},
    {"Date": MONTHS.year + MONTHS.month / 100},
    {"date": QUARTERS.year + QUARTERS.quarter / 10},
    {"date": QUARTERS.year + (QUARTERS.quarter - 1) / 4},
    {"downloaded": pd.Timestamp("2024"), "date": MONTHS},
    {"t": np.arange(240)},
]


def with_a_lag(data, **options):
    return gs.IV("y ~ [x0 ~ z0 + lag(z0)]", data, **options)


@pytest.mark.parametrize("columns", CLOCKS)
def test_each_layout_of_dates_is_checked(columns):
    data = linear_data().assign(**columns)
    assert not with_a_lag(data).provenance.notes
    with pytest.raises(gs.DataError, match="backwards"):
        with_a_lag(data[::-1].reset_index(drop=True))
    with pytest.warns(gs.GmmsplitWarning, match="gap in time"):
        with_a_lag(data.drop(range(100, 111)).reset_index(drop=True))


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"date": MONTHS.strftime("%m/%d/%Y")}, "ordered"),
        ({"date": 100 * MONTHS.year + MONTHS.month}, "ordered"),
        ({"sasdate": MONTHS.strftime("%m/%d/%Y")}, "random"),
        ({"date": MONTHS.strftime("%b-%y")}, "random"),
    ],
)
def test_only_plain_dates_change_the_default_split(columns, kind):
    assert iv(linear_data().assign(**columns)).provenance.split.startswith(kind)


FIRM, WAVE = np.arange(240) % 40, np.arange(240) // 40


@pytest.mark.parametrize(
    ("arrange", "options"),
    [
        (lambda data: data.set_index([FIRM, WAVE]), {}),
        (lambda data: data.assign(a=FIRM, year=2000 + WAVE).set_index(["a", "year"]), {}),
        (lambda data: data.assign(a=FIRM), {"absorb": "a"}),
        (lambda data: data.assign(firm=FIRM), {}),
        *((lambda data, name=name: data.assign(**{name: WAVE + 1}), {}) for name in ("t", "wave", "period", "time")),
        *((lambda data, name=name: data.assign(**{name: WAVE + 1990}), {}) for name in ("yr", "fyear")),
        (lambda data: data.assign(year=2000 + WAVE, firm=FIRM, t=np.arange(240)), {}),
    ],
)
def test_lags_in_a_panel_warn(arrange, options):
    with pytest.warns(gs.GmmsplitWarning, match="panel"):
        with_a_lag(arrange(linear_data()), **options)


@pytest.mark.parametrize(
    ("arrange", "options"),
    [
        (lambda data: data.assign(year=QUARTERS.year, quarter=QUARTERS.quarter).set_index(["year", "quarter"]), {}),
        (lambda data: data.assign(quarter=QUARTERS.quarter), {"absorb": "quarter"}),
        (lambda data: data.assign(date=MONTHS, era=WAVE), {"absorb": "era"}),
        (lambda data: data.assign(t=FIRM % 2), {}),
        (lambda data: data.assign(t=data["z1"]), {}),
    ],
)
def test_lags_in_a_single_series_do_not(arrange, options):
    assert not any("panel" in note for note in with_a_lag(arrange(linear_data()), **options).provenance.notes)


@pytest.mark.parametrize("blank", ["", "  "])
@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_blank_label_is_missing(blank, kind):
    data = linear_data()
    data["home"] = pd.Series([blank if j < 30 else f"h{j % 35}" for j in range(240)], dtype=kind)
    for options in ({"cov": gs.Cluster("home")}, {"absorb": "home"}):
        found = iv(data, **options)
        assert found.provenance.rows_dropped == 30
        assert_allclose(found.fit().std_errors["x0"], iv(data[30:], **options).fit().std_errors["x0"])


STORAGE = {
    "single": lambda shares: shares.astype("float32"),
    "single, widened": lambda shares: shares.astype("float32").astype(float),
    "single, as text": lambda shares: shares.astype("float32").astype(str).astype(float),
    "six decimals": lambda shares: shares.round(6),
}


@pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)
@pytest.mark.parametrize(
    "declare",
    [
        lambda data: gs.IV("y ~ [x0 ~ a + b + c]", data),
        lambda data: gs.IV("y ~ [x0 ~ a + b + c]", data, absorb="group", weights=1 + data["z1"] ** 2),
        lambda data: gs.IV("y ~ z0 + [x0 ~ a:z0 + b:z0 + c:z0]", data),
        lambda data: gs.GMM("y - 2 - beta * x0", data, {"beta": (-5, 5)}, instruments=["1", "a", "b", "c"]),
    ],
)
def test_shares_are_collinear_at_the_precision_of_their_storage(store, declare):
    shares, tests = np.random.default_rng(0).dirichlet([1, 1, 1], 240), []
    for each in (shares, store(shares)):
        with pytest.warns(gs.GmmsplitWarning, match="redundant instruments.*c"):
            model = declare(linear_data().assign(**dict(zip("abc", each.T, strict=True))))
        tests.append(model.test({model.params[0]: 1}, method="s"))
    assert tests[0].df == tests[1].df
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-4)


def test_powers_of_a_single_precision_year_are_not():
    data = linear_data().assign(when=np.float32(1960 + np.arange(240) / 12))
    raw, centred = (iv(data, f"when + I(({each})**2) + I(({each})**3)") for each in ("when", "when - 1970"))
    assert not any("redundant" in note for note in raw.provenance.notes)
    assert_allclose(raw.fit().params["x0"], centred.fit().params["x0"], rtol=1e-6)


def test_several_random_splits_are_described_as_repeated_ones():
    found, expected = (iv(linear_data(), split=split) for split in (gs.Split("random", n=5), gs.Split.repeated(5)))
    assert found.provenance.split == expected.provenance.split and "5 random splits" in found.provenance.split
