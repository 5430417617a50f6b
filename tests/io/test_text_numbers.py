"""A column of text that is named gives the amounts or vectors that it spells, in every format."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dkmeans
from dkmeans import DkmeansWarning, InputError, open_dataset
from tests.io.reading import assert_same, blocks_of, kept_of, read, values_of

X = np.random.default_rng(0).integers(-4000, 4000, (12, 20)) / 8
MONEY = np.arange(12) * 700.25
FRAME = pd.DataFrame(
    {
        "id": [f"p {i}" for i in range(12)],
        "x": X[:, 0],
        "price": [f"${value:,.2f}" for value in MONEY],
        "share": [f"{value}%" for value in X[:, 1]],
        "e": list(map(str, X.tolist())),
    }
)
NAMED, EXPECTED = ["price", "e", "share"], np.c_[MONEY, X, X[:, 1]]


def saved(path, cells, **options):
    pd.DataFrame({"id": FRAME["id"][: len(cells)], "v": cells}).to_csv(path / "t.csv", index=False, **options)
    return path / "t.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("text")
    FRAME.to_csv(path / "t.csv", index=False)
    FRAME.to_csv(path / "t.tsv", index=False, sep="\t")
    FRAME.to_parquet(path / "t.parquet")
    FRAME.to_json(path / "t.jsonl", orient="records", lines=True)
    return path


WAYS = {
    **{
        name: lambda path, name=name: path.with_suffix(f".{name}")
        for name in ("csv", "tsv", "parquet", "jsonl")
    },
    "pandas": pd.read_csv,
    "objects": lambda path: pd.read_csv(path).astype(object),
    "categories": lambda path: pl.read_csv(path).cast({"price": pl.Categorical}),
    "polars": pl.read_csv,
    "lazy polars": pl.scan_csv,
    "dask": dd.read_csv,
}


@pytest.mark.parametrize("way", WAYS)
def test_named_text_is_read_alike_however_it_was_loaded(folder, way):
    data = WAYS[way](folder / "t.csv")
    assert open_dataset(data).columns == ("x",)
    source = open_dataset(data, columns=NAMED)._source(keep=["price"])
    assert_same(values_of(source), EXPECTED)
    assert kept_of(source)["price"].to_pylist() == FRAME["price"].tolist()
    assert_same(
        read(data, columns=["e[3]", "x", "e[1]"], filters=[("x", ">", 0)]), X[X[:, 0] > 0][:, [3, 0, 1]]
    )


def test_a_model_and_weights_name_columns_too(folder):
    model = dkmeans.KMeans(2).fit(open_dataset(FRAME, columns=NAMED), sample_weight=MONEY)
    assert model.fingerprint_ == dkmeans.KMeans(2).fit(EXPECTED, sample_weight=MONEY).fingerprint_
    assert np.array_equal(np.asarray(model.predict(folder / "t.csv")), model.labels_)
    weighted = open_dataset(folder / "t.csv", columns="x")._source(weights="price")
    assert_same(np.concatenate([block.weights for block in blocks_of(weighted)]), MONEY)


def test_persisted_text_needs_its_file_no_more(tmp_path):
    data = open_dataset(path := saved(tmp_path, FRAME["e"]), columns="v").persist()
    path.unlink()
    assert_same(read(data, columns=["v[2]", "v[0]"]), X[:, [2, 0]])


def test_vectors_beside_an_index_without_a_name(tmp_path):
    FRAME[["e"]].to_csv(tmp_path / "t.csv")
    assert_same(read(tmp_path / "t.csv", columns="e"), X)


def test_amounts_in_a_spreadsheets_code_page(tmp_path):
    assert_same(read(saved(tmp_path, ["£1,200", "£3.50"], encoding="cp1252"), columns="v"), [[1200], [3.5]])


def test_text_that_is_not_named_is_left_out_with_the_way_to_read_it(folder):
    with pytest.warns(DkmeansWarning, match=r"'price' \(amounts.*name it in columns=.*'e' \(lists"):
        open_dataset(folder / "t.csv")._source()


@pytest.mark.parametrize(
    "spell",
    [
        str,  # on several lines
        repr,
        lambda x: json.dumps(x.tolist(), separators=(",", ":")),
        lambda x: str(list(x.astype("f4"))),
        lambda x: str(tuple(x.tolist())),
        lambda x: str([x.tolist()]),
        lambda x: f"tensor({x.tolist()}, device='cuda:0')",
        lambda x: "{" + ",".join(map(str, x)) + "}",
        lambda x: " ".join(map(str, x)),
        lambda x: ",".join(map(str, x)),
    ],
)
def test_vectors_as_libraries_print_them(tmp_path, spell):
    assert_same(read(saved(tmp_path, list(map(spell, X))), columns="v"), X)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,234", "-$5", "($7)", "$ -", "8", None], [1234, -5, -7, 0, 8, np.nan]),
        (["1.234,50\xa0€", "-2,00 €", "1.000 €"], [1234.5, -2, 1000]),
        (["CHF 1'234.50", "CHF 3.00-"], [1234.5, -3]),
        (["12,5 %", "0", "'-3 %"], [12.5, 0, -3]),
        (["1,234.5", "?", "7"], [1234.5, np.nan, 7]),
        ([None, "[1, null]", "[]", "[nan, 2]"], [[np.nan] * 2, [1, np.nan], [np.nan] * 2, [np.nan, 2]]),
    ],
)
def test_spellings_of_amounts_and_gaps(tmp_path, cells, expected):
    for data in saved(tmp_path, cells, sep=";"), pd.DataFrame({"v": cells}):
        assert_same(read(data, columns="v"), np.reshape(expected, (len(cells), -1)))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$1", "$2", "€3"], r"'€3' in (line 4|row 2) .*not a number in \$"),
        (["1%", "2%", "0.03"], "'0.03' in (line 4|row 2) .*not a number in %"),
        (["1.234 €", "5 €"], "cannot tell whether the mark in '1.234 €'"),
        (["[1, 2]", "[3, 4]", "[5]"], "(line 4|row 2) .*has 1 values where others have 2"),
        (["[1, 2]", "[3, 4]", "[5, 1_0]"], "not a list of numbers"),
        ([str(np.arange(2000.0))] * 2, "cut short"),
        (["north", "south", "7"], "is not numeric"),
    ],
)
def test_text_that_could_be_misread_is_refused(tmp_path, cells, message):
    for data in saved(tmp_path, cells), pd.DataFrame({"v": cells}):
        with pytest.raises(InputError, match=message):
            read(data, columns="v")
