"""Files laid out as data providers publish them, identifiers, and long files."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._readers import text
from tests.examples import iv, linear_data

IDS = [110101199003070000 + j // 3 for j in range(240)]
MONTHS = [100 * year + month for year in range(1990, 2020) for month in range(1, 13)]


@pytest.fixture(params=["whole", "in pieces"])
def read(tmp_path, request, monkeypatch):
    """In small pieces, a short file takes the path of a long one."""
    if request.param == "in pieces":
        monkeypatch.setattr(text, "EDGE", 64)
        monkeypatch.setattr(text, "_EDGES_IN_A_PIECE", 6)

    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return gs.read_table(tmp_path / name, **options)

    return read


def saved(frame, kind):
    stream = io.BytesIO()
    options = {"write_index": False} if kind == "stata" else {"index": False}
    getattr(frame, f"to_{kind}")(stream, **options)
    return stream.getvalue()


def block(keys, width=3):
    return "".join(f"{key}," + ",".join(f"{(key + j) % 7 - 3.25:8.2f}" for j in range(width)) + "\n" for key in keys)


@pytest.mark.parametrize("seed", range(6))
def test_generated_tables_come_back_exactly(read, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.standard_normal(500) * 10.0 ** rng.integers(-8, 8, 500),
            "count": rng.integers(-5, 5000, 500),
            "late": np.where(np.arange(500) < 400, 1, 1.125),
            "gaps": np.where(rng.random(500) < 0.2, np.nan, rng.random(500)),
            "label": rng.choice(["Köln", "a, b; c", 'say "so"', "two\nlines"], 500),
            "id": rng.integers(10**17, 10**18, 500),
        }
    )
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][seed % 3]
    content = frame.to_csv(index=False, sep=separator, decimal=decimal, lineterminator=["\n", "\r\n"][seed % 2])
    pd.testing.assert_frame_equal(read(content), frame, check_exact=True)


def test_stray_text_far_down_is_reported_with_its_line(read):
    rows = [f'{j}.5,"a\nb"' for j in range(600)]
    rows[450] = 'oops,"c"'
    with pytest.raises(gs.DataError, match=r"line 902 \(row 451 of the data\) holds 'oops'"):
        read("x,label\n" + "\n".join(rows))


@pytest.mark.parametrize("kind", ["csv", "stata", "parquet", "excel"])
@pytest.mark.parametrize("with_a_gap", [False, True])
def test_long_identifiers_stay_distinct(read, kind, with_a_gap):
    labels = ["" if with_a_gap and j == 5 else str(label) for j, label in enumerate(IDS)]
    data = linear_data().assign(home=labels)
    found = read(saved(data, kind))
    assert [int(label) for label in found["home"].dropna()] == [int(label) for label in labels if label]
    for options in ({"cov": gs.Cluster("home")}, {"absorb": "home"}, {"controls": "C(home)"}):
        expected = iv(data.replace({"home": {"": None}}), **options).fit()
        assert_allclose(iv(found, **options).fit().std_errors["x0"], expected.std_errors["x0"])


def test_long_integers_with_gaps_survive_parquet_polars_and_missing_codes(read):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"home": [None, *IDS]}), stream)
    assert read(stream.getvalue())["home"].dropna().tolist() == IDS
    assert read("a,home\n" + "".join(f"1,{each}\n" for each in ["-9", *IDS]), missing=[-9.0])["home"].nunique() == 80
    assert read("a,home\n" + "".join(f"1,99{each}1\n" for each in IDS))["home"].nunique() == 80
    data = pl.from_pandas(linear_data()).with_columns(home=pl.Series([None, *IDS[1:]]))
    assert "80 clusters" in gs.IV("y ~ [x0 ~ z0]", data, cov=gs.Cluster("home")).provenance.covariance


def test_labels_that_a_float_has_rounded_warn():
    with pytest.warns(gs.GmmsplitWarning, match="may have merged"):
        iv(linear_data().assign(home=np.float32(2e7 + np.arange(240))), cov=gs.Cluster("home"))


@pytest.mark.parametrize("kind", ["stata", "parquet", "excel"])
def test_typed_text_stays_text_only_where_numbers_would_merge(read, kind):
    found = read(saved(pd.DataFrame({"code": ["1.1", "1.10", "1.2"], "zip": ["01", "1", "2"], "x": list("123")}), kind))
    assert found.to_dict("list") == {"code": ["1.1", "1.10", "1.2"], "zip": ["01", "1", "2"], "x": [1, 2, 3]}


@pytest.mark.parametrize("kind", ["stata", "parquet"])
def test_a_missing_code_matches_at_single_precision(read, kind):
    found = read(saved(pd.DataFrame({"x": np.float32([1.5, -99.99, -99.98])}), kind), missing=[-99.99])
    assert found["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("padding", ["", ",,,"])
@pytest.mark.parametrize(
    "between",
    [
        "{0}\n Annual Factors: January-December {0}\n,SMB,HML,RF\n",
        " Annual Factors{0}\n,SMB,HML,RF\n",
        "{0}\n,SMB,HML,RF\n",
        "{0}\n,Small,Big,Mid\n",
        "{0}\nAnnual{0}\n",
    ],
)
def test_a_second_table_is_left_out(read, padding, between):
    content = f"Made from a database of returns{padding}\n{padding}\n,SMB,HML,RF\n{block(MONTHS)}"
    with pytest.warns(gs.GmmsplitWarning, match="second table"):
        found = read(content + between.format(padding) + block(range(1990, 2020)) + "\nCopyright 2024\n")
    assert found["column_1"].tolist() == MONTHS and list(found)[1:] == ["SMB", "HML", "RF"]


@pytest.mark.parametrize("between", ["", "\n"])
def test_a_header_that_is_repeated_within_one_table_is_not(read, between):
    header = "month,a,b,c\n"
    assert read(header + block(MONTHS[:300]) + between + header + block(MONTHS[300:]))["month"].tolist() == MONTHS


def test_prose_above_a_header_with_an_empty_first_cell(read):
    prose = "This file holds a momentum factor, which is built from six portfolios\nsorted on size, and on returns.\n\n"
    content = f"{prose}Missing data are indicated by -99.99 or -999.\n\n,Mom   \n{block(MONTHS, 1)}202001,-99.99\n"
    with pytest.warns(gs.GmmsplitWarning, match="missing values and -99.99"):
        assert read(content).shape == (361, 2)
    assert read(content, missing=[-99.99])["Mom"].count() == 360
    assert list(read(",gdp\n1990-01-01,1.5\n1990-04-01,2.5\n")) == ["column_1", "gdp"]
    assert list(read(pd.DataFrame(np.eye(3) / 2).to_csv())) == ["column_1", "0", "1", "2"]


@pytest.mark.parametrize("codes", ["Transform:,5,2\n", "factors,1,0\ntransform,5,2\n"])
def test_rows_of_codes_below_the_header_are_left_out(read, codes):
    with pytest.warns(gs.GmmsplitWarning, match="codes, not observations"):
        found = read(f"sasdate,RPI,INDPRO\n{codes}" + "".join(f"{month}/1/1959,2583.5,22\n" for month in range(1, 9)))
    assert found["RPI"].tolist() == [2583.5] * 8


def test_a_world_bank_download(read):
    years = [str(year) for year in range(1960, 1970)]
    rows = [
        ["Country Name", "Country Code", *years],
        ["Aruba", "ABW", *[""] * 9, "1.5"],
        ["Chad", "TCD", *["2.5"] * 10],
    ]
    content = '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    content += "".join("".join(f'"{cell}",' for cell in row) + "\n" for row in [*rows, rows[1]])
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("Metadata_Country_API.csv", "a,b\n1,2\n")
        archive.writestr("API_GDP.csv", content)
    for found in (read(content), read(stream.getvalue(), "api.zip")):
        assert list(found) == rows[0] and found["1969"].tolist() == [1.5, 2.5, 1.5]
    with pytest.raises(gs.DataError, match="mostly numbers"):
        read("Aruba,1965,1961,1962\nChad,1,2,3\n")


@pytest.mark.parametrize(
    ("content", "name", "label"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "a.rds", "R data"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "a.dat", "R data"),
        (b"$FL2@(#) SPSS DATA FILE", "a.csv", "SPSS"),
        (b"<!DOCTYPE html><html>Not found</html>", "a.csv", "HTML"),
        (b"anything", "a.sas7bdat", "SAS"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_unsupported_format_is_named(read, content, name, label):
    with pytest.raises(gs.DataError, match=rf"not supported \({label}"):
        read(content, name)


@pytest.mark.parametrize(
    ("unit", "frequency", "first"), [("ty", "YS", 1970), ("tq", "QS", 40), ("tm", "MS", 120), ("td", "D", 3653)]
)
def test_a_stata_date_is_a_trend_in_statas_units(read, unit, frequency, first):
    data = linear_data().assign(when=pd.date_range("1970", periods=240, freq=frequency))
    data.to_stata(stream := io.BytesIO(), write_index=False, convert_dates={"when": unit})
    found = read(stream.getvalue())
    assert found["when"].dtype.kind == "M"
    fits = [
        gs.IV("y ~ 0 + log(when) + [x0 ~ z0]", each).fit() for each in (found, data.assign(when=first + data.index))
    ]
    assert_allclose(*(list(fit.params.values()) for fit in fits))
