"""The rows grouped by cluster and sorted by distance."""

import os
import subprocess
import sys
import uuid
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

import dkmeans
from dkmeans import DkmeansError, DkmeansWarning, InputError, open_dataset
from dkmeans.io.outputs.clusters import drafts, writer
from dkmeans.io.outputs.clusters.ordering import distance_keys, order_of
from dkmeans.passes.results.write_clusters import DraftClusters, WriteClusters
from dkmeans.prepare.preparation import Preparation
from tests.grouped import assert_same, expected, model_of, stored, tied_rows
from tests.io.test_kept import COLUMNS, HOLDERS
from tests.s3 import s3  # noqa: F401

CENTERS = np.array([[0.0, 0], [3, 3], [-3, 3], [99, 99], [3, -3], [-3, -3]])  # one gets no row
X = tied_rows(3000)
X[[0, 1500, 2999], [0, 1, 0]] = np.nan, np.inf, np.nan
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "name": [f"n{i}" * (i % 4 + 1) for i in range(len(X))]})
WANTED = expected(X, CENTERS)
NAMED = WANTED.assign(name=FRAME["name"][WANTED["row"]].array)


@pytest.fixture
def model():
    return model_of(CENTERS, missing="skip")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def sort_at_once(monkeypatch, n_bytes):
    monkeypatch.setattr(writer, "_LEAST_SORTED", n_bytes)
    monkeypatch.setattr(writer, "_MOST_SORTED", n_bytes)


@settings(max_examples=100)
@given(st.data(), st.booleans())
def test_the_quick_sort_is_the_plain_one(data, farthest):
    near = st.sampled_from([0.0, 5e-324, 1.0, np.nextafter(1, 2), np.nextafter(1, 0), 1e150])
    row = st.tuples(st.sampled_from([-1, 0, 1, 999_999]), near | st.floats(0, 1e150), st.integers(0, 2**62))
    rows = data.draw(st.lists(row, max_size=40, unique_by=lambda row: row[2]))
    clusters, distances, numbers = (np.array([row[j] for row in rows], kind) for j, kind in enumerate("idq"))
    order = order_of(clusters, distance_keys(distances, farthest), numbers)
    assert [rows[at] for at in order] == sorted(rows, key=lambda r: (r[0], -r[1] if farthest else r[1], r[2]))


def as_files(folder):
    folder.mkdir()
    for at, (start, stop) in enumerate([(0, 7), (7, 7), (7, 2000), (2000, 3000)]):
        FRAME[start:stop].to_parquet(folder / f"{at}.parquet", index=False, row_group_size=300)
    return folder


def as_csv(path):
    FRAME.to_csv(path := path.with_suffix(".csv"), index=False)
    return path


INPUTS = {
    "frame": lambda path: FRAME,
    "files": as_files,
    "csv, whose rows are not counted": as_csv,
    "dask, whose rows are not counted": lambda path: dd.from_pandas(FRAME, 7).query("name != ''"),
}


@pytest.mark.parametrize("limit", [None, "100kB"])
@pytest.mark.parametrize("make", INPUTS.values(), ids=INPUTS)
def test_any_input_and_limit_give_the_same_rows_in_order(model, make, limit, out, tmp_path):
    model.set_params(memory_limit=limit).write_clusters(make(tmp_path / "rows"), out, keep=["name"])
    assert_same(stored(out), NAMED)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(("k", "n_bytes"), [(6, 2_000), (6, 30_000), (1, 8_000), (1, 60_000)])
def test_clusters_larger_than_memory_are_merged_a_little_at_a_time(k, n_bytes, out, monkeypatch):
    sort_at_once(monkeypatch, n_bytes)
    monkeypatch.setattr(drafts, "_FAN_IN", 4)
    sizes, sort = [], drafts.table_order
    monkeypatch.setattr(drafts, "table_order", lambda table: sizes.append(table.nbytes) or sort(table))
    x = tied_rows(8000)
    model_of(CENTERS[:k], memory_limit="40kB").write_clusters(x, out)
    assert_same(stored(out), expected(x, CENTERS[:k]))
    assert max(sizes) < n_bytes + 2000 < len(x) * 20  # a block may pass the mark


def test_rows_that_all_tie_stay_in_input_order(out, monkeypatch):
    sort_at_once(monkeypatch, 20_000)
    monkeypatch.setattr(drafts, "_FAN_IN", 4)
    model_of(CENTERS, memory_limit="40kB").write_clusters(np.ones((5000, 2)), out)
    assert stored(out)["row"].to_pylist() == list(range(5000))


def test_blocks_of_long_kept_texts_fit_the_limit(out, tmp_path, monkeypatch):
    pd.DataFrame({"x": np.arange(2000.0), "text": "long " * 2000}).to_parquet(
        path := tmp_path / "rows.parquet"
    )
    sizes, apply, model = [], Preparation.apply, model_of([[0.0]], memory_limit="4MB")
    monkeypatch.setattr(
        Preparation, "apply", lambda *given: sizes.append(given[1].kept.nbytes) or apply(*given)
    )
    model.write_clusters(path, out, keep=["text"])
    model.write_labels(path, tmp_path / "labels.parquet", keep=["text"])
    model.nearest_rows(path, keep=["text"])
    assert sum(sizes) > 3 * 20e6
    assert max(sizes) < 1e6


def test_tasks_may_run_twice(model, out, monkeypatch):
    sort_at_once(monkeypatch, 20_000)
    for kind in (DraftClusters, WriteClusters):
        monkeypatch.setattr(
            kind, "scan", lambda self, run, scan=kind.scan: [scan(self, run), scan(self, run)][0]
        )
    model.write_clusters(dd.from_pandas(FRAME, 5), out, keep="name")
    assert_same(stored(out), NAMED)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such limit")
def test_many_clusters_and_drafts_need_few_open_files(tmp_path):
    np.save(tmp_path / "x.npy", x := np.random.default_rng(0).normal(size=(20_000, 2)))
    code = """
import resource, numpy, dkmeans, dkmeans.io.outputs.clusters.writer as writer
writer._LEAST_SORTED = writer._MOST_SORTED = 10_000
writer._MOST_RANGES = 2
model = dkmeans.KMeans(60, memory_limit="200kB")
model.cluster_centers_ = numpy.load("x.npy")[:60]
resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20))
model.write_clusters("x.npy", "out")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_same(stored(tmp_path / "out"), expected(x, x[:60]))


READERS = {
    "duckdb": lambda out: duckdb.execute("select * from read_parquet(?)", [f"{out}/*/*.parquet"]).df(),
    "polars": lambda out: pl.read_parquet(out).to_pandas(),
    "dask": lambda out: dd.read_parquet(out).compute(),
    "pandas": pd.read_parquet,
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_other_tools_read_it(model, read, out):
    rows = pa.table({"name": FRAME["name"], "v": pa.FixedSizeListArray.from_arrays(X.ravel(), 2)})
    model.write_clusters(rows, out, keep=["name"], features=True)
    found = read(out).astype({"cluster": "int32", "name": "str"})
    found = found.sort_values("cluster", kind="stable", ignore_index=True)
    assert_same(found[list(NAMED)], NAMED)
    np.testing.assert_array_equal(np.stack(found["v"]), X[NAMED["row"]])


def test_a_stored_sample_is_what_is_written_today(out):
    rows = pd.DataFrame({"x": [9.0, 0.5, np.nan, 0.25, 10.0], "id": list("abcde")})
    model_of([[0.0], [10.0]], missing="skip").write_clusters(rows, out, keep=["id"], features=True)
    sample = stored(Path(__file__).parent / "samples" / "clusters-v1")
    assert sample["id"].to_pylist() == list("cdbea")
    assert_same(stored(out), sample.to_pandas())
    assert stored(out).schema.metadata == sample.schema.metadata == {b"dkmeans_clusters_version": b"1"}


@pytest.mark.parametrize("hold", HOLDERS)
def test_kept_values_of_every_type_follow_their_rows(hold, out):
    data = open_dataset(HOLDERS[hold](pa.table({"x": [2.0, 0.0, 1.0], **COLUMNS})), columns="x")
    wanted, model = pa.table(COLUMNS).take([1, 2, 0]).to_pydict(), model_of([[0.0]])
    model.write_clusters(data, out, keep=list(COLUMNS))
    assert stored(out).select(list(COLUMNS)).to_pydict() == wanted
    assert model.nearest_rows(data, keep=list(COLUMNS))["large"].tolist() == wanted["large"]


def test_a_type_that_cannot_be_sorted_is_refused(out):
    rows, model = (
        pa.table({"x": [1.0], "k": pa.array([["a"]], pa.list_(pa.string_view()))}),
        model_of([[0.0]]),
    )
    with pytest.raises(InputError, match="cannot keep column 'k'"):
        model.write_clusters(rows, out, keep=["k"])
    with pytest.raises(InputError, match="cannot keep column 'k'"):
        model.nearest_rows(rows, keep=["k"])


def test_features_are_unscaled_keep_their_shape_and_fit_to_the_same_model(out):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(200, 3)).astype(np.float16)
    rows = pa.table(
        {"n": rng.integers(9, size=200), "v": list(vectors), "w": rng.random(200), "z": np.ones(200)}
    )
    model = dkmeans.KMeans(3, scale="zscore").fit(open_dataset(rows, exclude="z"))
    model.write_clusters(rows, out, keep=["n"], features=True)
    found = stored(out)
    assert found.schema.names == ["cluster", "row", "distance", "n", "v", "w"]
    assert found.schema.types[3:] == [pa.int64(), pa.list_(pa.float32(), 3), pa.float64()]
    assert found.select(["n", "v", "w"]).to_pydict() == rows.take(found["row"]).drop_columns("z").to_pydict()
    again = dkmeans.KMeans(3, scale="zscore").fit(open_dataset(out, columns=["n", "v", "w"]))
    assert again.fingerprint_ == model.fingerprint_


PIXELS = np.random.default_rng(0).integers(1, 255, (60, 3), np.uint8)
ARRAYS = {
    "bytes": (PIXELS, {}, np.uint8),
    "booleans": (PIXELS > 99, {}, bool),
    "big-endian columns": (np.asfortranarray(PIXELS.astype(">f4")), {}, np.float32),
    "dask": (da.from_array(PIXELS, (7, 2)), {}, np.uint8),
    "a grid": (xr.DataArray(PIXELS.T.reshape(3, 6, 10)), {"feature_dim": 0}, np.uint8),
    "nodata": (PIXELS, {"nodata": 0}, np.float32),
}


@pytest.mark.parametrize(("data", "options", "dtype"), ARRAYS.values(), ids=ARRAYS)
def test_features_without_names_are_one_list(data, options, dtype, out):
    model_of(np.eye(3)).write_clusters(open_dataset(data, **options), out, features=True)
    found = stored(out).sort_by("row")["features"].to_numpy()
    np.testing.assert_array_equal(np.stack(found), PIXELS > 99 if dtype is bool else PIXELS)
    assert found[0].dtype == dtype


def test_columns_whose_names_are_taken_get_others(out):
    rows = pd.DataFrame({"distance": [3.0, 1.0], "Cluster": ["p", "q"], "row": [7, 8], "input_row": [5, 6]})
    with pytest.warns(DkmeansWarning, match="its name is taken"):
        model_of([[0.0]]).write_clusters(
            open_dataset(rows, columns="distance"), out, keep=["Cluster", "row", "input_row"], features=True
        )
    assert READERS["duckdb"](out).iloc[0].to_dict() == {
        **{"cluster": 0, "row": 1, "distance": 1.0},
        **{"input_Cluster": "q", "input_input_row": 8, "input_row": 6, "input_distance": 1.0},
    }


@pytest.mark.parametrize("kind", [dkmeans.KMeans, dkmeans.MiniBatchKMeans, dkmeans.DivisiveClustering])
def test_every_estimator_groups_rows_as_it_labels_them(kind, out, tmp_path):
    x = np.random.default_rng(0).normal(size=(500, 3))
    model = kind(7, metric="cosine", scale="minmax").fit(x)
    model.write_clusters(x, out)
    model.write_labels(x, tmp_path / "labels.parquet", distance=True)
    labels = pd.read_parquet(tmp_path / "labels.parquet").rename(columns={"label": "cluster"})
    labels.insert(1, "row", range(len(x)))
    assert_same(stored(out), wanted := labels.sort_values(["cluster", "distance"], ignore_index=True))
    assert model.nearest_rows(x, 1)["row"].tolist() == wanted.groupby("cluster")["row"].first().tolist()


def test_no_rows_leave_a_file_with_the_columns(model, out):
    model.write_clusters(FRAME[:0], out, keep=["name"])
    assert list(READERS["polars"](out)) == ["row", "distance", "name", "cluster"]
    assert len(stored(out)) == 0


def test_an_object_store_gets_the_same_and_is_replaced_whole(s3, monkeypatch):  # noqa: F811
    (bucket, options), x = s3, tied_rows(2000)
    sort_at_once(monkeypatch, 20_000)
    monkeypatch.setattr(drafts, "_FAN_IN", 8)
    monkeypatch.setattr("dkmeans.io.outputs.labels.parquet._GROUP_BYTES", 10_000)
    for centers in (CENTERS, CENTERS[:1]):
        model = model_of(centers, memory_limit="100kB")
        model.write_clusters(x, f"{bucket}/out", storage_options=options, overwrite=True)
        assert_same(stored(f"{bucket}/out", options), expected(x, centers))
    assert [name.partition("/")[2] for name in fsspec.filesystem("s3", **options).ls(bucket)] == ["out"]


def test_a_glob_fails_on_an_output_that_is_still_being_copied(model, monkeypatch):
    fs, folder, seen = MemoryFileSystem(), f"/{uuid.uuid4().hex}/out", []

    def copy(self, origin, target, copy=MemoryFileSystem.cp_file):
        seen.append(any(fs.cat_file(name)[:4] != b"PAR1" for name in fs.glob(f"{folder}/*/*.parquet")))
        copy(self, origin, target)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", copy)
    model.write_clusters(X, f"memory:/{folder}")
    assert seen == [True] * 6
    assert_same(stored(f"memory:/{folder}"), WANTED)


@pytest.mark.parametrize("error", [OSError("the disk is full"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "step", ["dkmeans.io.outputs.clusters.drafts._append", "pyarrow.parquet.ParquetWriter.write_table"]
)
def test_a_failure_leaves_the_old_output_and_nothing_else(model, step, error, out, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    model.write_clusters(X, out)
    with pytest.raises(InputError, match="already exists"):
        model.write_clusters(X[:9], out)
    monkeypatch.setattr(step, fail)
    kind, message = (
        (DkmeansError, "out: the disk is full") if isinstance(error, OSError) else (type(error), None)
    )
    with pytest.raises(kind, match=message), dask.config.set(scheduler="sync"):
        model.write_clusters(X[:9], out, overwrite=True)
    assert os.listdir(tmp_path) == ["out"]
    assert_same(stored(out), WANTED)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("data/rows", "is the input"),
        ("data", "holds the input"),
        ("data/rows/out", "lies inside the input"),
        ("thesis", "other things than clusters"),
        ("absent/out", "there is no folder"),
    ],
)
def test_a_wrong_place_is_refused_even_with_overwrite(model, tmp_path, name, message):
    for folder in ("data", "thesis"):
        (tmp_path / folder).mkdir()
    (tmp_path / "thesis" / "chapter.tex").touch()
    rows, before = as_files(tmp_path / "data" / "rows"), sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        model.write_clusters(rows, tmp_path / name, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before
