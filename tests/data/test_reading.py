import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs

CLEAN = pd.DataFrame({"wage": [1234.5, -0.25, np.nan], "années": [12, 8, 16], "city": ["Köln", "Bern", "Köln"]})
TEXT = "wage,années,city\n1234.5,12,Köln\n-0.25,8,Bern\n,16,Köln\n"


def read(tmp_path, content, name="data.csv", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return gs.read_table(path, **options)


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False)
    assert frame["wage"].dtype == float and frame["années"].dtype.kind in "if"


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(",", ";").replace(".", ","),
        "sep=|\n" + TEXT.replace(",", "|"),
        TEXT.replace("1234.5", '"1,234.5"'),
        TEXT.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        TEXT.replace("1234", "1\u00a0234").replace("-", "\u2212"),
        TEXT.replace("1234.5", "$1234.50").replace("-0.25", "(0.25)"),
        TEXT.replace(",", " , "),
        "Wages, by city\n\n" + TEXT,
        "Wage survey,,\n,,\n" + TEXT.replace("\n", "\n\n") + ",,\n",
        "A title, with, three commas, in it\n" + TEXT.replace(",", ";"),
        TEXT.replace("\n", ",,\n"),
        *(TEXT.replace("\n,", f"\n{mark},") for mark in (".", "NA", "#N/A", ".a", " ")),
        gzip.compress(TEXT.encode(), mtime=0),
        bz2.compress(TEXT.encode()),
        lzma.compress(TEXT.encode()),
    ],
    ids=lambda content: "",
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    assert_clean(read(tmp_path, content))


def test_a_code_page_is_assumed_with_a_warning_or_given(tmp_path):
    with pytest.warns(gs.GmmsplitWarning, match="Windows-1252"):
        assert_clean(read(tmp_path, TEXT.encode("cp1252")))
    assert list(read(tmp_path, "цена,b\n1,2\n".encode("cp1251"), encoding="cp1251")) == ["цена", "b"]


@pytest.mark.parametrize("footer", ["Source: a survey\n", "Total,36,\n"])
def test_a_footer_is_left_out_with_a_warning(tmp_path, footer):
    with pytest.warns(gs.GmmsplitWarning, match="line 5"):
        assert_clean(read(tmp_path, TEXT + footer))


def test_binary_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    CLEAN.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.astype(str).to_excel(tmp_path / "text.xlsx", index=False)
    CLEAN.to_stata(tmp_path / "a.dta", write_index=False, version=118, value_labels={"années": {8: "primary"}})
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("inner.csv", TEXT)
    for path in tmp_path.iterdir():
        assert_clean(gs.read_table(path))


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"note": [1]}).to_excel(writer, sheet_name="About", index=False)
        CLEAN.to_excel(writer, sheet_name="Data", index=False)
    assert_clean(gs.read_table(tmp_path / "a.xlsx", sheet="Data"))
    with pytest.warns(gs.GmmsplitWarning, match="About, Data"):
        gs.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("8,", "eight,"), "'années'.*line 3 .row 2.*'eight'"),
        ('a,b\n"1,234",1\n"5,678",2\n', "'a'.*line 2.*1234 or 1.234"),
        ("a;b\n1.234;1\n5.678;2\n", "'a'.*line 2.*decimal"),
        ("a;b\n1,5;1\n2,5;1\n0.25;2\n", "'a'.*line 4.*decimal mark"),
        ("a,b\n5%,1\n0.2,2\n", "percentages"),
        ("a,b,c\n1,2,3\n1,2\n4,5,6\n", "line 3 has 2 fields"),
        ("a,b\n1,2\n1,234,5\n4,5\n", "line 3 has 3 fields"),
        ("a,a\n1,2\n", "more than one column"),
        ("1,2\n3,4\n", "names"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (gzip.compress(TEXT.encode(), mtime=0)[:30], "damaged"),
    ],
    ids=lambda content: "",
)
def test_an_ambiguous_or_faulty_file_names_the_place(tmp_path, content, message):
    with pytest.raises(gs.DataError, match=message):
        read(tmp_path, content)


def test_options_settle_what_the_file_does_not(tmp_path):
    ambiguous = "a;b\n1.234;x\n5.678;-\n2.000;3\n1.000;4\n"
    assert list(read(tmp_path, ambiguous, decimal=",", text=["b"])["a"]) == [1234, 5678, 2000, 1000]
    frame = read(tmp_path, ambiguous, decimal=".", missing=["x", "-"])
    assert frame["a"][0] == 1.234 and frame["b"].sum() == 7
    with pytest.warns(gs.GmmsplitWarning, match="other columns seem to have the decimal mark ','"):
        assert read(tmp_path, "a;b\n1.234;0,5\n")["a"][0] == 1234


def test_a_missing_file_is_a_value_error(tmp_path):
    with pytest.raises(ValueError, match="Cannot read"):
        gs.read_table(tmp_path / "absent.csv")


def test_a_numeric_code_is_missing_in_every_format(tmp_path):
    coded = CLEAN.fillna(-99.0)
    coded.to_csv(tmp_path / "a.csv", index=False)
    coded.to_parquet(tmp_path / "a.parquet")
    coded.to_stata(tmp_path / "a.dta", write_index=False, version=118)
    for path in tmp_path.iterdir():
        assert_clean(gs.read_table(path, missing=[-99]))


def test_a_row_of_sums_without_a_label_is_left_out(tmp_path):
    with pytest.warns(gs.GmmsplitWarning, match="line 6.*sums"):
        assert len(read(tmp_path, "y,x\n1,2\n3,4\n5,6\n\n9,12\n")) == 3


def test_text_columns_keep_what_is_written(tmp_path):
    frame = read(tmp_path, "region,code\nNA,007\nEU,012\n", text=["region", "code"])
    assert frame.to_dict("list") == {"region": ["NA", "EU"], "code": ["007", "012"]}


def test_the_default_layout_of_r(tmp_path):
    assert read(tmp_path, '"y" "x"\n"1" 0.5 2\n"2" 1.5 NA\n"3" 2.5 4\n')["y"].sum() == 4.5
