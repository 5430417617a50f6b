"""JSON Lines as its usual writers leave it, and lines at fault."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, kept_of, read, values_of

NAN = np.nan
PADDING = [{"x": 1, "text": "a" * 1000}] * 150  # more than is looked at first


def save(path, rows, ending="\n"):
    path.write_bytes(ending.join(row if isinstance(row, str) else json.dumps(row) for row in rows).encode())
    return path


@pytest.mark.parametrize(
    "name", ["a.jsonl", "a.ndjson.gz", "a.json.bz2", "a.jsonl.zip", "a.xz", "a.txt", "a.csv"]
)
def test_an_embedding_is_read_under_any_name(tmp_path, name):
    frame = pd.DataFrame({"id": ["a", "b"], "e": [[0.5, 1, 2], [3, 4, 5]], "ok": [True, False]})
    frame.to_json(tmp_path / name, orient="records", lines=True)
    dataset = open_dataset(tmp_path / name)
    assert (dataset.columns, dataset.left_out) == (("e[0]", "e[1]", "e[2]", "ok"), {"id": "text"})
    assert_same(read(dataset), [[0.5, 1, 2, 1], [3, 4, 5, 0]])


def test_zstandard_is_unpacked(tmp_path):
    with pa.output_stream(tmp_path / "a.jsonl.zst") as stream:
        stream.write(b'{"x": 1}\n{"x": 2.5}')
    assert_same(read(tmp_path / "a.jsonl.zst"), [[1], [2.5]])


def test_a_large_file_is_cut_without_losing_a_row_or_a_bit(tmp_path):
    values = np.random.default_rng(0).normal(size=(3000, 48)) * np.logspace(-20, 20, 48)
    pl.DataFrame({"e": values.tolist()}).write_ndjson(tmp_path / "a.jsonl")
    source = open_dataset(tmp_path / "a.jsonl")._source(n_parts=3)
    assert len(source.parts) == 3
    assert_same(values_of(source, ReadPlan(70, 1 << 20)), values)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\n \n"])  # Arrow is not given blank lines
def test_both_parsers_give_the_same_values_and_keep_columns_unchanged(tmp_path, ending):
    rows = [
        {"x": 1, "e": [1, 2], "id": 2**64 - 1, "day": "2020-01-01", "meta": {"a": [1]}, "ok": True},
        {"e": None, "id": 7, "day": "007", "x": 0.1, "meta": None, "ok": False},
        {"x": NAN, "e": [None, 2**53 + 1], "id": 2**53 + 1, "day": None, "meta": {"a": []}},
    ]
    path = save(tmp_path / "a.jsonl", ["\ufeff" + json.dumps(rows[0]), *rows[1:]], ending)
    source = open_dataset(path, columns=["x", "e", "ok", "id"])._source(
        keep=["id", "day", "meta"], quiet=True
    )
    expected = [[1, 1, 2, 1, 2.0**64], [0.1, NAN, NAN, 0, 7], [NAN, NAN, 2**53, NAN, 2**53]]
    assert_same(values_of(source), expected)
    assert kept_of(source).to_pylist() == [{key: row[key] for key in ("id", "day", "meta")} for row in rows]


def test_a_folder_that_spark_wrote_is_read(tmp_path):
    for folder, name, rows in [("k=1", "part-0.json", [{"x": 1}]), ("k=1", "part-1.json", [])]:
        (tmp_path / folder).mkdir(exist_ok=True)
        save(tmp_path / folder / name, rows)
    save(tmp_path / "k=1" / "part-2.json", [{"y": 2.5, "x": 3}])
    assert_same(read(tmp_path, columns=["x", "y", "k"]), [[1, NAN, 1], [3, 2.5, 1]])


def test_a_column_that_begins_late_is_never_left_out_in_silence(tmp_path):
    path = save(tmp_path / "a.jsonl", [*PADDING, {"x": 2.5, "note": "b", "text": 5}, {"x": 3, "y": [4, 5]}])
    with pytest.raises(InputError, match=r"'y' has its first value in line 152 of .*columns="):
        read(path)
    assert_same(read(path, columns=["x", "y[1]"])[-2:], [[2.5, NAN], [3, 5]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"x": "n/a"}', r"'x' holds 'n/a' in line 151 of .*, but numbers"),
        ('{"x": [1]}', r"'x' holds \[1\] in line 151"),
        ('{"x": 1', "line 151 of .* is not one whole JSON object"),
        ('{"x": 1}{"x": 2}', "line 151 of .* is not one whole JSON object"),
        ("null", "line 151 of .* is not one whole JSON object"),
    ],
)
@pytest.mark.parametrize("n_before", [150, 2])
def test_a_line_at_fault_is_named(tmp_path, line, message, n_before):
    with pytest.raises(InputError, match=message.replace("151", str(n_before + 1))):
        read(save(tmp_path / "a.jsonl", [*PADDING[:n_before], line, {"x": 1}]))


def test_a_ragged_line_is_named(tmp_path):
    with pytest.raises(InputError, match=r"ragged: line 5 of .* has 1 values"):
        read(save(tmp_path / "a.jsonl", [{"e": [1, 2]}, {"e": [1, 2]}, {"e": [1]}], "\n\n"))


def test_a_kept_whole_number_is_not_rounded_to_fit(tmp_path):
    with pytest.raises(InputError, match=r"holds 2\.5 in line 151 .* whole numbers"):
        kept_of(open_dataset(save(tmp_path / "a.jsonl", [*PADDING, {"x": 2.5}]))._kept_source(["x"]))
