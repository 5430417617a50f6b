"""What each output format holds."""

import csv
import datetime
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.lazy import on_grid
from dkmeans.io.outputs.labels import zarr_group
from tests.io.writing import SUFFIXES, begin, labels_in, load, rows_of, write

SAMPLES = Path(__file__).parent / "samples"
LABELS = np.arange(25, dtype=np.int32) - 1


@pytest.fixture(autouse=True)
def chunks_of_ten(monkeypatch):
    monkeypatch.setattr(zarr_group, "CHUNK_ROWS", 10)


def keeping(**columns):
    table = pa.table(columns)
    table = table.append_column("feature", pa.array(np.zeros(len(table))))
    return open_dataset(table, columns="feature")


@pytest.mark.parametrize("n_rows", [0, 1, 25])
@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_labels_come_back_in_row_order(tmp_path, suffix, on_cluster, n_rows):
    path = tmp_path / f"labels{suffix}"
    write(path, LABELS[:n_rows], on_cluster=on_cluster)
    assert labels_in(path) == LABELS[:n_rows].tolist()
    assert suffix == ".csv" or load(path)["label"].dtype == np.int32
    assert list(tmp_path.iterdir()) == [path]
    assert path.is_dir() == (suffix == ".zarr" or (suffix == ".parquet" and on_cluster))


def test_blocks_of_7_13_and_5_rows_from_several_processes_and_written_twice(tmp_path):
    runs = [(0, 0, 7), (1, 7, 20), (2, 20, 25)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for suffix in SUFFIXES:
            writer = begin(tmp_path / f"labels{suffix}", rows_of(25), on_cluster=True)
            futures = [
                pool.submit(writer.write, index, start, [[LABELS[start:stop]]])
                for index, start, stop in runs * 2
            ]
            writer.commit([future.result() for future in futures][:3])
            assert labels_in(tmp_path / f"labels{suffix}") == LABELS.tolist()
    assert zarr.open(tmp_path / "labels.zarr")["label"].chunks == (10,)


@pytest.mark.parametrize("suffix", [".zarr", ".parquet", ".csv"])
def test_distances_and_kept_columns_come_back_exactly(tmp_path, suffix):
    distances = np.array([np.nan, 1 / 3, 1e-300])
    times = pd.to_datetime(["2024-02-29 12:00:01", None, "1969-01-01 00:00:00"]).as_unit("us")
    dataset = keeping(
        id=[2**62 + 1, -2, 3], name=["Zoë", 'a,"b"\nc', "x"], when=times, ok=[True, False, True]
    )
    write(tmp_path / f"labels{suffix}", [-1, 0, 1], dataset, distances)
    frame = load(tmp_path / f"labels{suffix}")
    assert set(frame) == {"label", "distance", "id", "name", "when", "ok"}
    np.testing.assert_array_equal(frame["distance"], distances)
    assert frame["id"].tolist() == [2**62 + 1, -2, 3]
    assert frame["name"].tolist() == ["Zoë", 'a,"b"\nc', "x"]
    assert frame["ok"].tolist() == [True, False, True]
    np.testing.assert_array_equal(pd.to_datetime(frame["when"]), times)


def test_dates_are_kept_in_zarr(tmp_path):
    write(tmp_path / "labels.zarr", [0], keeping(day=[datetime.date(2024, 2, 29)]))
    assert load(tmp_path / "labels.zarr")["day"].tolist() == [pd.Timestamp("2024-02-29")]


def test_text_in_csv_is_never_a_formula(tmp_path):
    texts = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", "  =1", "-1.5", "<b>x</b>", "a=b", None]
    write(tmp_path / "labels.csv", [-1] * 10, keeping(**{"=1+1": texts, "<b>x</b>": [-2.5] * 10}))
    with open(tmp_path / "labels.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["label", "'=1+1", "<b>x</b>"]
    assert rows == [["-1", text, "-2.5"] for text in [*("'" + t for t in texts[:6]), *texts[6:9], ""]]


def test_a_kept_column_named_label_is_renamed(tmp_path):
    with pytest.warns(DkmeansWarning, match="'label' is written as 'input_label'"):
        write(tmp_path / "labels.csv", [0, 1], keeping(label=["cat", "dog"]))
    assert load(tmp_path / "labels.csv").to_dict("list") == {"label": [0, 1], "input_label": ["cat", "dog"]}


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("labels.npy", {"id": [1]}, "labels alone.*--keep"),
        ("labels.csv", {"tags": [["a"]]}, "cannot keep column 'tags'.*parquet"),
        ("labels.zarr", {"tags": [["a"]]}, "cannot keep column 'tags'.*parquet"),
        ("labels.zarr", {"../m/s": [1]}, "cannot have that name"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_anything_is_stored(tmp_path, name, columns, message):
    with pytest.raises(InputError, match=message):
        begin(tmp_path / name, keeping(**columns), keep=list(columns))
    assert not list(tmp_path.iterdir())


def test_missing_integers_are_not_made_up_in_zarr(tmp_path):
    with pytest.raises(InputError, match=r"'id'.*missing values"):
        write(tmp_path / "labels.zarr", [0, 0], keeping(id=[1, None]))


def cube():
    return xr.DataArray(
        np.zeros((2, 3, 5, 4)),
        dims=("time", "band", "y", "x"),
        coords={
            "time": pd.to_datetime(["2024-01-01", "2024-07-01"]).as_unit("ns"),
            "band": ["r", "g", "b"],
            "y": ("y", np.arange(5) / 2, {"units": "m", "range": np.array([0.0, 2.0])}),
            "station": ("x", np.array(list("abcd"), object)),
            "lead": ("time", np.array([1, 2], "m8[h]").astype("m8[ns]")),
            "lat": (("y", "x"), np.arange(20.0).reshape(5, 4)),
            "crs": ((), 0, {"crs_wkt": "LOCAL_CS[]"}),
        },
    )


@pytest.mark.parametrize("held", ["memory", "dask", "zarr", "lazy"])
def test_a_grid_keeps_its_shape_and_coordinates(tmp_path, held):
    data = cube().chunk(y=2) if held == "dask" else cube()
    if held in ("zarr", "lazy"):
        data.to_dataset(name="cube").to_zarr(tmp_path / "cube.zarr", zarr_format=2)
        data = tmp_path / "cube.zarr" if held == "zarr" else xr.open_zarr(tmp_path / "cube.zarr", chunks=None)
    dataset = open_dataset(data, feature_dim="band")
    expected = cube().isel(band=0, drop=True).copy(data=np.arange(40).reshape(2, 5, 4))
    write(tmp_path / "labels.zarr", np.arange(40), dataset)
    stored = xr.open_zarr(tmp_path / "labels.zarr")["label"]
    xr.testing.assert_equal(stored, expected)
    assert stored["y"].attrs == {"units": "m", "range": [0.0, 2.0]}
    assert stored.attrs["grid_mapping"] == "crs"
    xr.testing.assert_equal(on_grid(np.arange(40), dataset._source().grid), expected)
    write(tmp_path / "labels.npy", np.arange(40), dataset)
    np.testing.assert_array_equal(np.load(tmp_path / "labels.npy"), expected)


def test_a_writer_pickles_without_the_data_or_its_coordinates(tmp_path):
    grid = xr.DataArray(np.zeros((2, 9000, 2)), dims=("y", "x", "band"), coords={"x": np.arange(9000)})
    writer = begin(tmp_path / "labels.zarr", open_dataset(grid, feature_dim="band"))
    assert len(pickle.dumps(writer)) < 2000


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_outputs_match_the_stored_samples_of_version_1(tmp_path, suffix):
    path, sample = tmp_path / f"labels{suffix}", SAMPLES / f"labels-v1{suffix}"
    if suffix == ".npy":
        write(path, [1, -1, 0])
    else:
        write(path, [1, -1, 0], keeping(id=["a", "b", "c"]), np.array([0.5, np.nan, 2.0]))
    pd.testing.assert_frame_equal(load(path), load(sample), check_like=True)
    for each in (path, sample):
        if suffix == ".zarr":
            assert dict(zarr.open(each, mode="r").attrs) == {"dkmeans_labels_version": 1}
        elif suffix == ".parquet":
            assert pq.read_schema(each).metadata == {b"dkmeans_labels_version": b"1"}
