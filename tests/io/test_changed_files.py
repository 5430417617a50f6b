"""A local file that changes after it was opened, mapped or fitted is never read as if it had not."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zarr

from dkmeans import DkmeansWarning, InputError, KMeans, open_dataset
from dkmeans.io.arrays import mappings
from dkmeans.io.locations.stamps import Stamps
from tests.samples import mixture

OLD = mixture(60, 2, 3)
NEW = OLD[::-1].copy()  # which takes as many bytes in any format
CHANGED = "has changed since it was opened"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")


@pytest.fixture(scope="module")
def labels():
    return KMeans(3).fit(OLD).labels_


def store(path, rows):
    frame = pd.DataFrame(rows, columns=["a", "b"])
    {
        ".npy": lambda: np.save(path, rows),
        ".npz": lambda: np.savez(path, x=rows),
        ".csv": lambda: frame.to_csv(path, index=False),
        ".parquet": lambda: frame.to_parquet(path),
        ".arrow": lambda: frame.to_feather(path, compression="uncompressed"),
        ".zarr": lambda: xr.Dataset({"x": (("i", "j"), rows)}).to_zarr(path, mode="w", zarr_format=2),
    }[Path(path).suffix]()


def store_long_ago(path):
    """Files that are written within one tick of the clock would have the same time."""
    store(path, OLD)
    for file in Path("in").rglob("*"):
        os.utime(file, (1e9, 1e9))


GIVEN = {
    **{suffix: (f"in/x.{suffix}", str) for suffix in ("npy", "npz", "csv", "parquet", "arrow", "zarr")},
    "a folder of arrays": ("in/x.npy", lambda _: "in"),
    "a glob": ("in/x.csv", lambda _: "in/*.csv"),
    "a filter": ("in/x.parquet", lambda path: open_dataset(path, filters=[("a", "<", 1e9)])),
    "a map": ("in/x.npy", lambda path: np.load(path, mmap_mode="r")),
    "Dask's folder": ("in/x.parquet", lambda _: dd.read_parquet("in")),
    "Dask's CSV": ("in/x.csv", dd.read_csv),
    "Dask's Zarr": ("in/x.zarr", lambda path: da.from_zarr(path, "x")),
    "xarray": ("in/x.zarr", lambda path: xr.open_zarr(path, chunks=None)["x"]),
    "Polars": ("in/x.parquet", pl.scan_parquet),
}


@pytest.mark.parametrize(("path", "given"), GIVEN.values(), ids=GIVEN)
def test_rewritten_rows_are_refused_until_they_are_opened_again(path, given, labels):
    store_long_ago(path)
    data = open_dataset(given(path))
    model = KMeans(3).fit(given(path))
    lazy = model.predict(data)
    np.testing.assert_array_equal(lazy, labels)
    store(path, NEW)
    for work in (
        lambda: model.labels_,
        lambda: np.asarray(lazy),
        lambda: KMeans(3).fit(data),
        lambda: model.write_labels(data, "labels.npy"),
        data.persist,
    ):
        with pytest.raises(InputError, match=CHANGED):
            work()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(given(path)), labels[::-1])


def test_a_change_during_the_only_pass_leaves_no_output(monkeypatch):
    store_long_ago("in/x.npy")
    model, real = KMeans(3).fit(OLD), os.mkdir

    def as_the_output_begins(*arguments):
        store("in/x.npy", NEW)
        real(*arguments)

    monkeypatch.setattr(os, "mkdir", as_the_output_begins)
    with pytest.raises(InputError, match=CHANGED):
        model.write_labels("in/x.npy", "labels.csv")
    assert os.listdir() == ["in"]


@pytest.mark.parametrize("system_tells", [True, False])
def test_a_map_keeps_its_rows_when_its_file_is_replaced(labels, system_tells, monkeypatch):
    if not system_tells:
        monkeypatch.setattr(mappings, "_mapped_path", lambda address: None)
    store_long_ago("in/x.npy")
    mapped = np.load("in/x.npy", mmap_mode="r")
    assert not open_dataset(mapped)._reader.in_memory
    before = KMeans(3).fit(mapped)
    store("new.npy", NEW)
    os.replace("new.npy", "in/x.npy")
    np.testing.assert_array_equal(before.labels_, labels)
    np.testing.assert_array_equal(KMeans(3).fit(mapped).labels_, labels)


def test_a_map_of_a_file_that_was_cut_short_is_not_touched():
    store("in/x.npy", OLD)
    mapped = np.load("in/x.npy", mmap_mode="r")
    os.truncate("in/x.npy", 200)
    with pytest.raises(InputError, match="has been cut short"):
        open_dataset(mapped)


@pytest.mark.parametrize("given", [str, xr.open_zarr], ids=["path", "xarray"])
def test_labels_can_be_written_into_the_group_of_their_rows(given, labels):
    store_long_ago("in/x.zarr")
    for _ in range(2):
        found = KMeans(3).fit(open_dataset(given("in/x.zarr"), variable="x")).labels_
        zarr.open_group("in/x.zarr").attrs["note"] = "labelled"
        xr.Dataset({"label": ("i", np.ones(60, "i4"))}).to_zarr("in/x.zarr", mode="a")
        np.testing.assert_array_equal(found, labels)


def test_an_array_that_is_added_to_an_hdf5_file_is_only_warned_of(labels):
    with h5py.File("in/x.h5", "w") as file:
        file["x"] = OLD
    model = KMeans(3).fit("in/x.h5")
    with h5py.File("in/x.h5", "a") as file:
        file["more"] = NEW
    with pytest.warns(DkmeansWarning, match=CHANGED):
        np.testing.assert_array_equal(model.labels_, labels)


def test_another_machine_may_have_its_own_copy():
    store("in/x.npy", OLD)
    stamps = Stamps.of(["in/x.npy"])
    os.remove("in/x.npy")
    assert not any(replace(stamps, host="another").changes())
    with pytest.raises(InputError, match="has been removed"):
        stamps.check()


def test_a_model_is_not_saved_over_a_file_of_its_folder():
    store("in/x.npz", OLD)
    with pytest.raises(InputError, match="input is never overwritten"):
        KMeans(3).fit("in").save("in/x.npz")


@pytest.mark.parametrize(
    "first_day",
    [
        lambda: dd.read_parquet("in", columns=["a", "b"], filters=[("day", "==", 1)]),
        lambda: pl.scan_parquet("in").filter(pl.col("day") == 1).drop("day"),
    ],
    ids=["Dask", "Polars"],
)
def test_a_query_of_one_partition_outlasts_a_change_of_another(first_day, labels):
    for day in 1, 2:
        os.mkdir(f"in/day={day}")
        store_long_ago(f"in/day={day}/x.parquet")
    model = KMeans(3).fit(first_day())
    store("in/day=2/x.parquet", NEW)
    with pytest.warns(DkmeansWarning, match=CHANGED):
        found = np.asarray(model.labels_)
    np.testing.assert_array_equal(found, labels)
