"""No row, header or distinct label of a file is lost without a warning."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs
from tests.examples import linear_data


def random_frame(rng, rows=40):
    words = ["north", "São Paulo", 'the "old" town', "a, b", "x;y", "two\nlines", "O'Neil"]
    kinds = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-6, 7),
        lambda: rng.integers(-500, 500, rows),
        lambda: np.where(rng.random(rows) < 0.2, np.nan, rng.normal(size=rows)),
        lambda: rng.choice(words, rows),
        lambda: rng.integers(10**17, 10**18, rows),
    ]
    chosen = [0, *rng.integers(len(kinds), size=rng.integers(1, 5))]
    return pd.DataFrame({f"v{j}": kinds[kind]() for j, kind in enumerate(chosen)})


@pytest.mark.parametrize("seed", range(40))
def test_a_frame_that_pandas_writes_reads_back_whole(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frame, levels = random_frame(rng), seed % 4
    if levels > 1:
        frame.index = pd.MultiIndex.from_arrays([np.arange(40) // 20, np.arange(40) // 5, np.arange(40)][-levels:])
    options = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 1}, {"sep": "|"}][seed % 5]
    frame.to_csv(tmp_path / "a.csv", index=bool(levels), **options)
    found = gs.read_table(tmp_path / "a.csv")
    assert found.shape == (40, frame.shape[1] + levels)
    pd.testing.assert_frame_equal(found[list(frame)], frame.reset_index(drop=True), check_dtype=False, rtol=1e-14)


@pytest.mark.parametrize("names", [["firm", "year"], [None, None]])
def test_a_merged_cell_gives_its_value_to_every_row(tmp_path, names):
    index = pd.MultiIndex.from_product([list("abcd"), range(2001, 2006)], names=names)
    frame = linear_data(n=20).set_index(index)
    frame.to_excel(tmp_path / "a.xlsx")
    found = gs.read_table(tmp_path / "a.xlsx")
    assert list(zip(found.iloc[:, 0], found.iloc[:, 1], strict=True)) == list(index)
    assert found["y"].to_numpy() == pytest.approx(frame["y"].to_numpy())


@pytest.mark.parametrize("seed", range(6))
def test_rows_between_stray_quotation_marks_are_reported(tmp_path, seed):
    first, last = np.cumsum(np.random.default_rng(seed).integers(4, 40, 2))
    notes = {first: '"tall', last: 'six feet 2"'}
    lines = ["y,note,x", *(f"{row}.5,{notes.get(row, 'none')},{row % 7}" for row in range(100))]
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    with pytest.warns(gs.GmmsplitWarning, match=f"ends on line {last + 2} holds what look like"):
        gs.read_table(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "labels", [("1.1", "1.10"), ("7", "07"), ("12.5", "12.500000"), ("001", "01"), ("10E1", "1E2")]
)
@pytest.mark.parametrize("rows", [30, 30_000])
def test_labels_that_read_as_one_number_are_reported(tmp_path, labels, rows):
    cells = [labels[0], *(f"{20 + row % 9}" for row in range(rows)), labels[1]]
    (tmp_path / "a.csv").write_text("id,y\n" + "".join(f"{cell},0.25\n" for cell in cells))
    with pytest.warns(gs.GmmsplitWarning, match="read as one number"):
        gs.read_table(tmp_path / "a.csv")
    assert gs.read_table(tmp_path / "a.csv", text=["id"])["id"].tolist() == cells


def test_a_column_that_rescales_another_says_so(tmp_path):
    (tmp_path / "a.csv").write_text("price;items\n" + "".join(f"1.{row:03}; 1,{row % 7 + 1}\n" for row in range(1, 30)))
    with pytest.warns(gs.GmmsplitWarning, match="column 'price'.*other columns"):
        gs.read_table(tmp_path / "a.csv")
    assert gs.read_table(tmp_path / "a.csv", decimal=".", text=["items"])["price"][0] == 1.001


def test_a_column_of_lists_is_carried_along_and_refused_by_name(tmp_path):
    frame = linear_data().assign(tags=[[row, 1] for row in range(240)])
    frame.to_parquet(tmp_path / "a.parquet")
    found = gs.read_table(tmp_path / "a.parquet")
    assert list(found["tags"][5]) == [5, 1] and gs.IV("y ~ [x0 ~ z0]", found).provenance.rows_used == 240
    with pytest.raises(gs.DataError, match="'tags' holds lists"):
        gs.IV("y ~ tags + [x0 ~ z0]", found)


@pytest.mark.parametrize("other", ["SÃO PAULO", "São  Paulo", "São Paulo ", unicodedata.normalize("NFD", "São Paulo")])
@pytest.mark.parametrize("use", [{"cov": gs.Cluster("city")}, {"absorb": "city"}, {"entity": "city", "time": "t"}])
def test_labels_that_differ_only_in_their_spelling_are_reported(other, use):
    cities = ["São Paulo", other, *(f"city {j}" for j in range(38))]
    data = linear_data().assign(city=np.repeat(cities, 6), t=np.arange(240) % 6)
    with pytest.warns(gs.GmmsplitWarning, match="differ only in case, spacing or Unicode"):
        gs.IV("y ~ [x0 ~ z0]", data, **use)


def test_a_row_whose_values_are_all_missing_is_reported(tmp_path):
    linear_data().drop([50, 90]).reindex(range(240)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(gs.GmmsplitWarning, match="2 of the table's lines, from line 52"):
        assert len(gs.read_table(tmp_path / "a.csv")) == 238


@pytest.mark.parametrize(
    "text", ["state\nNew York\nNew Jersey\nNorth Dakota\nSouth Dakota\n", "country,,\na,b,c\nd,e,f\ng,h,i\n"]
)
def test_a_header_that_may_have_been_taken_for_a_title_is_reported(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(gs.GmmsplitWarning, match="left out line 1, which may be a header"):
        gs.read_table(tmp_path / "a.csv")
