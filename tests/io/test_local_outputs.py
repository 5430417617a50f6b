"""A local output leaves nothing behind, and what is written can be read back."""

import io
import os

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr

import dkmeans
from dkmeans import InputError, KMeans, open_dataset
from dkmeans.io.locations.files import replacing
from dkmeans.io.locations.partial_files import hidden_stem
from tests.samples import mixture

X = mixture(60, 3, 3)
ENDED = 2**31 - 1  # no system gives out this process id


@pytest.fixture(scope="module")
def model():
    return KMeans(3).fit(X)


def leave(folder, name, process):
    (path := folder / f"{hidden_stem(name)}-{process}-{'0' * 32}.partial").write_text("half")
    return path


@pytest.mark.parametrize("name", ["model.json", "model.npz"])
def test_a_save_removes_only_what_ended_writers_of_its_file_have_left(model, name, tmp_path):
    for process in ENDED, os.getpid():
        leave(tmp_path, name, process)
    others = {leave(tmp_path, name, os.getppid()), leave(tmp_path, "other.json", ENDED)}
    model.save(tmp_path / name)
    assert set(tmp_path.iterdir()) == {tmp_path / name, *others}


def test_two_writers_of_one_file_both_end_well(model, tmp_path):
    with replacing(path := tmp_path / "model.json") as stream:
        model.save(path)
        stream.write(b"later")
    assert path.read_bytes() == b"later"
    assert os.listdir(tmp_path) == ["model.json"]


def test_a_fit_removes_what_a_killed_one_has_left_in_its_checkpoint(tmp_path):
    leave(tmp_path, "arrays-0.bin", ENDED)
    KMeans(3, checkpoint=tmp_path).fit(X)
    assert os.listdir(tmp_path) == ["checkpoint.json"]


def test_no_file_is_removed_or_renamed_while_it_is_open(model, tmp_path, monkeypatch):
    """Windows would refuse that."""
    moved, while_open = [], []

    def watched(function):
        def call(path, *arguments, **options):
            moved.append(path)
            while_open.extend(f.path for f in psutil.Process().open_files() if f.path == os.fspath(path))
            return function(path, *arguments, **options)

        return call

    for name in "unlink", "replace":
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    for name in "labels.csv", "labels.npy", "labels.parquet", "labels.zarr":
        model.write_labels(X, tmp_path / name)
    model.write_clusters(X, tmp_path / "clusters")
    model.save(tmp_path / "model.npz")
    assert moved
    assert while_open == []


@pytest.mark.parametrize("place", [zarr.storage.MemoryStore(), io.BytesIO(), None], ids=range(3))
def test_a_store_or_an_open_file_in_place_of_a_path_is_named(model, place):
    calls = [model.save, dkmeans.load]
    calls += [lambda out: model.write_labels(X, out), lambda out: model.write_clusters(X, out)]
    for call in calls:
        with pytest.raises(InputError, match=f"path or URL is needed.* {type(place).__name__}"):
            call(place)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.zarr", "a.npy", "a.tif"])
def test_labels_are_read_back(model, name, tmp_path):
    coords = {"y": -30.0 * np.arange(6), "x": 30.0 * np.arange(10)}
    image = xr.DataArray(X.reshape(6, 10, 3), coords, ("y", "x", "band"), attrs={"crs": "EPSG:32633"})
    cube = open_dataset(image, feature_dim="band")
    for data in [cube] if name == "a.tif" else [cube, X]:
        model.write_labels(data, tmp_path / name, overwrite=True)
        options = {"variable": ["label"]} if name == "a.zarr" else {}
        found = open_dataset(tmp_path / name, **options).to_dask().compute()
        np.testing.assert_array_equal(found.ravel(), model.labels_)


def test_rows_by_cluster_are_read_back_as_the_same_rows(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "=b", "c d"])
    model = KMeans(3).fit(frame)
    model.write_clusters(frame, tmp_path / "clusters", features=True)
    again = open_dataset(tmp_path / "clusters", columns=frame.columns)
    assert KMeans(3).fit(again).fingerprint_ == model.fingerprint_
