"""Frames, Arrow tables and Parquet as other programs write them."""

import datetime
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans.errors import DkmeansWarning, InputError, ReadError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from dkmeans.io.tables import parquet_parts
from tests.io.cases import table_of
from tests.io.reading import assert_same, kept_of, read, values_of

NAN = np.nan
SPARK_VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


@pytest.fixture(params=["arrow", "parquet", "polars", "pandas", "dask"])
def hold(request, tmp_path):
    """Turns columns into one kind of table."""
    return {
        "arrow": lambda **columns: pa.table(columns),
        "parquet": lambda **columns: save(tmp_path / "rows.parquet", **columns),
        "polars": lambda **columns: pl.from_arrow(pa.table(columns)),
        "pandas": lambda **columns: pa.table(columns).to_pandas(),
        "dask": lambda **columns: dd.from_pandas(pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype), 2),
    }[request.param]


def test_every_numeric_type_reads_as_the_equal_float(hold):
    table = hold(
        half=np.array([0.5, 300], np.float16),
        small=pa.array([-128, None], pa.int8()),
        large=pa.array([2**63, 1], pa.uint64()),
        exact=pa.array([2**24 + 1, None], pa.int32()),
        truth=[True, None],
        money=[Decimal("0.10"), Decimal("-1234567.89")],
    )
    assert_same(read(table), [[0.5, -128, 2.0**63, 2**24 + 1, 1, 0.1], [300, NAN, 1, NAN, NAN, -1234567.89]])


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.large_list(pa.int16()), pa.list_(pa.float64(), 2)]
)
def test_an_embedding_is_features_and_a_null_row_is_missing(hold, kind):
    if pa.types.is_fixed_size_list(kind):
        pytest.importorskip("pyarrow", "26", reason="older ones cannot read this null from Parquet")
    dataset = open_dataset(hold(e=pa.array([[9, 9], None, [1, 2], [3, None]], kind)[1:], x=[0.5, 1.5, 2.5]))
    assert dataset.columns == ("e[0]", "e[1]", "x")
    assert_same(read(dataset), [[NAN, NAN, 0.5], [1, 2, 1.5], [3, NAN, 2.5]])


def test_a_ragged_row_is_named(hold):
    with pytest.raises(InputError, match=r"'e' is ragged: row 1 of .* has 1 values where others have 2"):
        read(hold(e=[[1.0, 2], [3.0], [4.0, 5], [6.0, 7], [8.0, 9], [0.0, 1]]))


def test_short_spark_vectors_are_dense_rows_however_they_are_stored(tmp_path):
    dense, sparse = {"type": 1, "values": [1, 2]}, {"type": 0, "size": 2, "indices": [1], "values": [5]}
    path = tmp_path / "part-00000-c000.snappy.parquet"
    assert_same(read(save(path, v=pa.array([dense, None], SPARK_VECTOR))), [[1, 2], [NAN, NAN]])
    assert_same(read(save(path, v=pa.array([dense, sparse], SPARK_VECTOR))), [[1, 2], [0, 5]])


def test_text_and_dates_are_left_out_aloud_and_cannot_be_chosen(hold):
    table = hold(name=["a", "b"], x=[1.5, 2.5], day=[datetime.date(2024, 1, 1)] * 2)
    with pytest.warns(DkmeansWarning, match=r"'name' \(text\), 'day' \(date or time\)"):
        assert open_dataset(table)._source().columns == ("x",)
    with pytest.raises(InputError, match=r"'name' .* is not numeric"):
        open_dataset(table, columns=["x", "name"])
    assert kept_of(open_dataset(table, columns="x")._source(keep=["name"]))["name"].to_pylist() == ["a", "b"]
    assert open_dataset(table)._count_distinct("name") == 2


def test_a_row_id_is_used_with_a_warning(hold):
    table = hold(user_id=[7, 3, 9], x=[1.5, 2.5, 0.5])
    with pytest.warns(DkmeansWarning, match="'user_id' looks like a row id.*--exclude"):
        assert open_dataset(table)._source().n_features == 2
    assert open_dataset(table, exclude="user_id")._source().n_features == 1


def test_a_models_columns_are_found_by_name(hold):
    dataset = open_dataset(hold(b=[2, 4], extra=[0.5, 0.5], a=np.float32([1, 3])))
    assert_same(values_of(dataset._source(features=["a", "b"])), [[1, 2], [3, 4]])
    with pytest.raises(InputError, match="no column 'c', which the model needs"):
        dataset._source(features=["a", "c"])


def test_many_columns_at_fault_are_counted():
    frame = pd.DataFrame({"a": [1, 2, "x"], "b": [1, 2, "y"], "s": "text", "t": "text"})
    with pytest.raises(InputError, match=r"'a' holds 'x'.*In all, 2 columns"):
        read(frame)
    with pytest.raises(InputError, match=r"'s' .* not numeric.*In all, 2 columns"):
        read(frame, columns=["a", "s", "t"])
    with pytest.raises(InputError, match=r"no column 'e0', nor 299 more .*, which the model needs"):
        open_dataset(frame)._source(features=["a", *(f"e{i}" for i in range(300))])


def test_a_stray_word_in_a_frame_is_named():
    with pytest.raises(InputError, match="'x' holds 'oops' in row 2"):
        read(pd.DataFrame({"x": [1, 2.5, "oops"]}))


def test_thirty_partitions_of_one_row():
    frame = pd.DataFrame({"x": np.arange(30) / 2})
    assert_same(read(dd.from_pandas(frame, npartitions=30)), frame)


def test_a_folder_a_glob_and_a_list_skip_helper_files_and_keep_natural_order(tmp_path):
    paths = [save(tmp_path / f"part.{i}.parquet", x=[float(i)]) for i in (1, 2, 10)]
    save(tmp_path / "part.3.parquet")
    save(tmp_path / "_temporary" / "part.0.parquet", x=[0.0])
    for name in ("_SUCCESS", "_metadata", "_common_metadata", ".part.1.parquet.crc"):
        (tmp_path / name).write_bytes(b"PAR1")
    for data in (tmp_path, tmp_path / "part.*.parquet", f"{tmp_path}/*", paths):
        assert_same(read(data), [[1], [2], [10]])


def test_hive_keys_and_a_stored_index_are_left_out_but_can_be_kept(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5], "year": [9, 10, 10]}, pd.Index([7, 5, 6], name="n"))
    frame.to_parquet(tmp_path / "rows", partition_cols=["year"])
    dataset = open_dataset(tmp_path / "rows")
    assert dataset.left_out == {"n": "index", "year": "Hive partition key"}
    assert_same(read(dataset), frame[["x"]])
    kept = kept_of(dataset._source(keep=["year", "n"], quiet=True))
    assert kept.to_pydict() == {"year": [9, 10, 10], "n": [7, 5, 6]}


def test_hive_files_need_no_suffix(tmp_path):
    save(tmp_path / "k=a" / "000000_0", x=[1.5])
    assert_same(read(tmp_path), [[1.5]])


def test_files_are_matched_by_name_and_one_that_lacks_a_column_is_named(tmp_path):
    save(tmp_path / "1.parquet", a=np.int8([1]), b=[2.0])
    save(tmp_path / "2.parquet", b=np.float32([4]), c=[0.0], a=[3.1])
    assert_same(read(tmp_path, exclude="c"), [[1, 2], [3.1, 4]])
    with pytest.raises(InputError, match=r"1\.parquet has no column 'c'"):
        read(tmp_path)


@pytest.mark.parametrize("scratch_dir", [None, False])
def test_a_wide_row_group_is_read_in_bands_of_columns(tmp_path, monkeypatch, scratch_dir):
    monkeypatch.setattr(parquet_parts, "_SMALLEST_BUDGET", 1)
    values = np.random.default_rng(0).normal(size=(200, 9))
    pq.write_table(table_of(values), tmp_path / "rows.parquet")
    source = open_dataset(tmp_path / "rows.parquet")._source()
    assert_same(values_of(source, ReadPlan(30, 14_000, scratch_dir)), values)


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": codec} for codec in ("none", "gzip", "brotli", "lz4", "zstd")),
        {"version": "1.0", "store_schema": False},
        {"data_page_version": "2.0", "write_page_checksum": True, "data_page_size": 100},
        {"use_dictionary": False, "use_byte_stream_split": True},
        {"use_compliant_nested_type": False, "flavor": "spark"},
    ],
    ids=str,
)
def test_the_way_of_writing_parquet_does_not_matter(tmp_path, options):
    values = np.random.default_rng(0).normal(size=(50, 3))
    table = pa.table({"a.b": values[:, 0], "a": values[:, 1:].tolist()})
    pq.write_table(table, tmp_path / "rows.parquet", **options)
    assert_same(read(tmp_path / "rows.parquet"), values)


def test_the_files_of_a_dask_frame_count_as_input(tmp_path):
    frame = dd.read_parquet(save(tmp_path / "rows.parquet", x=[1.5]))
    assert open_dataset(frame[frame["x"] > 0])._paths == (str(tmp_path / "rows.parquet"),)


def test_a_damaged_page_names_the_file(tmp_path):
    path = save(tmp_path / "rows.parquet", x=np.arange(5000) / 3)
    path.write_bytes(b"PAR1" + b"\xff" * 100 + path.read_bytes()[104:])
    with pytest.raises(ReadError, match=r"rows\.parquet"):
        read(path)


def test_a_delta_table_with_a_damaged_log_is_not_read_as_plain_parquet(tmp_path):
    save(tmp_path / "0.parquet", x=[1.0])
    save(tmp_path / "_delta_log" / "0.checkpoint.parquet", x=[1.0])
    with pytest.raises(InputError, match="cannot read the log of the Delta table"):
        open_dataset(tmp_path)


def test_a_terminal_does_not_obey_the_name_of_a_file(tmp_path):
    (path := tmp_path / "y\x1b[31m.csv").write_text("a,b\n1,2\n")
    assert "y\\x1b[31m.csv" in repr(open_dataset(path))


def test_the_codes_of_classes_are_used_with_a_warning(tmp_path):
    declared = '{"info": {"features": {"genre": {"names": ["a", "b"], "_type": "ClassLabel"}}}}'
    table = pa.table({"x": [0.5, 1.5], "genre": [1, 1]}, metadata={"huggingface": declared})
    pq.write_table(table, tmp_path / "t.parquet")
    for data in table, tmp_path / "t.parquet":
        with pytest.warns(DkmeansWarning, match="'genre' holds the codes of classes"):
            assert open_dataset(data)._source().columns == ("x", "genre")
        open_dataset(data, columns=["x", "genre"])._source()
