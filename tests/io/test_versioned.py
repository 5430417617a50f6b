"""Delta tables give their current rows by every route. Hudi and Iceberg tables are named."""

import json
import shutil
import struct
import sys
import uuid
from datetime import date

import deltalake
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans.errors import DkmeansWarning, InputError, MissingExtraError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, kept_of, read, values_of


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("lake") / "a table"
    for x, mode in (([100.0, 200.0, 300.0], "error"), ([1.0, 2.0, 3.0], "overwrite")):
        rows = pa.table({"x": x, "k": ["7", "7", "8/9"], "day": [date(2020, 1, 1)] * 3})
        deltalake.write_deltalake(path, rows, mode=mode, partition_by=["k", "day"])
    deltalake.DeltaTable(path).create_checkpoint()
    return path


def copied(table):
    url = f"memory://{uuid.uuid4().hex}"
    for path in filter(lambda path: path.is_file(), table.rglob("*")):
        fsspec.filesystem("memory").pipe_file(f"{url}/{path.relative_to(table)}", path.read_bytes())
    return url


@pytest.mark.parametrize("route", [str, copied, lambda table: table.parent])
def test_a_table_gives_its_current_rows_and_typed_keys(table, route):
    source = open_dataset(route(table))._source(keep=["k", "day"], quiet=True)
    assert_same(values_of(source), [[1], [2], [3]])
    assert kept_of(source).to_pydict() == {"k": ["7", "7", "8/9"], "day": [date(2020, 1, 1)] * 3}
    assert "no order of rows" in source.order_caveat


@pytest.mark.parametrize("inside", ["k=7", "k=7/**/*.parquet", "*7"])
def test_a_partition_or_glob_passes_over_replaced_files(table, inside):
    with pytest.warns(DkmeansWarning, match="no current file of its Delta table"):
        assert_same(read(f"{copied(table) if inside == '*7' else table}/{inside}"), [[1], [2]])


def test_a_replaced_file_that_is_named_is_read_with_a_warning_also_through_a_link(table, tmp_path):
    (tmp_path / "link").symlink_to(table / "k=7" / "day=2020-01-01")
    current, replaced = sorted((tmp_path / "link").iterdir(), key=lambda p: pq.read_table(p)["x"][0].as_py())
    with pytest.warns(DkmeansWarning, match=f"{replaced.name} lies in .* Delta table.* has replaced"):
        assert_same(read([current, replaced]), [[1], [2], [100], [200]])


def test_a_list_of_current_files_is_read_like_any_other_list(table):
    files = [path for path in sorted(table.glob("k=*/*/*")) if pq.read_table(path)["x"][0].as_py() < 100]
    source = open_dataset(files)._source()
    assert_same(values_of(source), [[1], [2], [3]])
    assert (source.order_caveat, source.left_out) == ("", {})


def test_a_current_file_that_is_gone_is_an_error(table, tmp_path):
    shutil.rmtree(next(shutil.copytree(table, tmp_path / "copy").glob("k=8*")))
    with pytest.raises(InputError, match=r"cannot read .*k=8"):
        open_dataset(tmp_path / "copy")


def test_without_deltalake_the_error_says_how_to_install_it(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(MissingExtraError, match="pip install deltalake"):
        open_dataset(table)
    with pytest.warns(DkmeansWarning, match="Delta table.* may have replaced"):
        assert sorted(read(list(table.glob("k=8*/*/*.parquet")))[:, 0]) == [3, 300]


def test_a_column_that_was_added_is_missing_in_older_files(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"x": [1.0]}))
    deltalake.write_deltalake(tmp_path, pa.table({"y": [5], "x": [2.0]}), mode="append", schema_mode="merge")
    source = open_dataset(tmp_path)._source(keep=["y"], quiet=True)
    assert_same(sorted(values_of(source).tolist()), [[1, np.nan], [2, 5]])
    assert set(kept_of(source)["y"].to_pylist()) == {None, 5}


def inline_deletion_vector(rows):
    """A portable Roaring bitmap of one array container, in Z85. deltalake reads these but writes none."""
    data = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    signs = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = np.frombuffer(data + bytes(-len(data) % 4), ">u4").tolist()
    text = "".join(signs[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(data), "cardinality": len(rows)}


@pytest.mark.parametrize("route", [str, copied])
def test_deleted_rows_are_left_out_and_mapped_columns_get_their_names(tmp_path, route):
    path, values, deleted = tmp_path / "a table", np.arange(40.0), [0, 7, 8, 9, 10, 11, 20]
    features = {"delta.columnMapping.mode": "name", "delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(path, pa.table({"x": values}), configuration=features)
    log = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    (added,) = (action["add"] for action in map(json.loads, log) if "add" in action)
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": {**added, "deletionVector": inline_deletion_vector(deleted)}},
    ]
    (path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    dataset = open_dataset(route(path))
    assert (dataset.columns, dataset.n_rows, dataset._source().parts[0].n_rows) == (("x",), 33, 33)
    assert_same(values_of(dataset._source(), ReadPlan(4, 1 << 20))[:, 0], np.delete(values, deleted))


@pytest.mark.parametrize("mark", [".hoodie/hoodie.properties", "metadata/v1.metadata.json"])
def test_hudi_and_iceberg_are_refused_unless_their_files_are_listed(tmp_path, mark):
    for path in (tmp_path / "t" / mark, file := tmp_path / "t" / "data" / "0.parquet"):
        path.parent.mkdir(parents=True)
        pq.write_table(pa.table({"x": [1.5]}), path)
    for data in (tmp_path, tmp_path / "t", file.parent, tmp_path / "**" / "*.parquet", copied(tmp_path)):
        with pytest.raises(InputError, match=r"/t is a Hudi or Iceberg table.*list of its current files"):
            open_dataset(data)
    with pytest.warns(DkmeansWarning, match="Hudi or Iceberg"):
        assert_same(read([file]), [[1.5]])
