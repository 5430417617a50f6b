"""What is sent to a cluster opens nothing as it is unpickled, and harms neither the input nor the cluster."""

import json
import multiprocessing
import shutil
from functools import partial
from unittest import mock

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from dkmeans.errors import InputError, ReadError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.scheduling import compute
from dkmeans.io.source import ReadPlan
from tests.io.cases import READERS, text_of
from tests.io.reading import assert_same, read

VALUES = np.random.default_rng(0).normal(size=(40, 3))


@pytest.fixture(scope="module")
def cluster():
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=1, threads_per_worker=2, set_as_default=False, silence_logs=100, **address
    ) as client:
        yield client


def fill(store):
    options = {"chunks": (10, 3), "dimension_names": ["row", "column"]}
    return zarr.open_group(store, mode="a").create_array("x", data=VALUES, **options)


def folder(at):
    fill(at / "rows.zarr")
    return at / "rows.zarr"


def zipped(at):
    return shutil.make_archive(at / "rows", "zip", folder(at))


def in_zip(at):
    return zarr.open_array(ZipStore(zipped(at)), path="x", mode="r")


def closed_after_writing(at):
    with ZipStore(at / "rows.zip", mode="w") as store:
        return fill(store)


def in_fsspec_zip(at):
    fs = AsyncFileSystemWrapper(fsspec.filesystem("zip", fo=zipped(at)), asynchronous=True)
    return zarr.open_array(FsspecStore(fs, read_only=True, path="x"), mode="r", zarr_format=3)


def csv_in_zip(at):
    (at / "text").mkdir()
    (at / "text" / "rows.csv").write_text(text_of(VALUES))
    return f"zip://*.csv::{shutil.make_archive(at / 'text', 'zip', at / 'text')}"


def frame_of(array):
    return pd.DataFrame(array[:], columns=list("abc"))


def frame_of_zip(at):
    return dd.from_delayed([dask.delayed(frame_of)(closed_after_writing(at))], meta=frame_of(VALUES))


def json_lines(at):
    (at / "rows.jsonl").write_text("".join(json.dumps({"e": row}) + "\n" for row in VALUES.tolist()))
    return at / "rows.jsonl"


def load(file):
    with file as stream:
        return np.load(stream)


def delayed_from_zip(at):
    (at / "npy").mkdir()
    np.save(at / "npy" / "rows.npy", VALUES)
    file = fsspec.open(f"zip://rows.npy::{shutil.make_archive(at / 'npy', 'zip', at / 'npy')}")
    return da.from_delayed(dask.delayed(load)(file), VALUES.shape, VALUES.dtype)


def hdf5(at):
    h5py = pytest.importorskip("h5py")
    with h5py.File(at / "rows.h5", "w") as file:
        file["x"] = VALUES
    return da.from_array(h5py.File(at / "rows.h5", "r")["x"], chunks=(10, 3))


def netcdf(at, chunks):
    xr.DataArray(VALUES, name="x").to_netcdf(at / "rows.nc", engine="scipy")
    return xr.open_dataset(at / "rows.nc", engine="scipy", chunks=chunks)


SOURCES = {
    "zip path": zipped,
    "zip array": in_zip,
    "zip store to be written": lambda at: ZipStore(zipped(at), mode="w"),
    "zip closed after writing": closed_after_writing,
    "wrapped zip": lambda at: zarr.open_group(WrapperStore(ZipStore(zipped(at))), mode="r"),
    "writable folder": lambda at: zarr.open_array(LocalStore(folder(at)), path="x", mode="r+"),
    "fsspec zip": in_fsspec_zip,
    "chained Zarr": lambda at: f"zip://x::{zipped(at)}",
    "chained CSV": csv_in_zip,
    "from_zarr of a folder": lambda at: da.from_zarr(folder(at) / "x") + 0,
    "from_zarr of a zip": lambda at: da.from_zarr(in_zip(at)),
    "inlined zip": lambda at: da.from_array(closed_after_writing(at), name=False, inline_array=True),
    "delayed zip": delayed_from_zip,
    "lazy xarray": lambda at: xr.open_zarr(ZipStore(zipped(at)), chunks=None, consolidated=False),
    "xarray on Dask": lambda at: xr.open_zarr(ZipStore(zipped(at)), consolidated=False),
    "xarray of a folder": lambda at: xr.open_zarr(folder(at), consolidated=False)["x"] * 1,
    "netCDF": lambda at: netcdf(at, None),
    "netCDF on Dask": lambda at: netcdf(at, {}),
    "h5py": hdf5,
    "chained tar": lambda at: f"tar://x::{shutil.make_archive(at / 'rows', 'tar', folder(at), 'x')}",
    "JSON Lines": json_lines,
    "Dask frame of a zipped CSV": lambda at: dd.read_csv(csv_in_zip(at), float_precision="round_trip"),
    "Dask frame of a zip": frame_of_zip,
    **{
        name: partial(READERS[name], VALUES)
        for name in ("npz_compressed", "feather", "lance", "hdf5_compound", "netcdf_4", "geotiff")
    },
}


def contents(at):
    return {path.relative_to(at): path.read_bytes() for path in at.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", SOURCES)
def test_workers_read_what_they_see_and_survive_what_they_do_not(cluster, tmp_path, name):
    seen, unseen = tmp_path / "seen", tmp_path / "unseen"
    seen.mkdir(), unseen.mkdir()
    workers, data = cluster.nthreads(), SOURCES[name](seen)
    before = contents(seen)
    assert_same(read(data), VALUES)
    assert_same(cluster.compute(open_dataset(data).to_dask()).result(), VALUES)
    assert contents(seen) == before

    with mock.patch("platform.node", return_value="another host"):  # so that the workers try to read
        rows = open_dataset(SOURCES[name](unseen)).to_dask()
    unseen.rename(tmp_path / "elsewhere")
    cloudpickle.loads(cloudpickle.dumps(rows))
    with pytest.raises(ReadError, match="every worker must see it"):
        cluster.compute(rows).result()
    assert cluster.nthreads() == workers
    assert not unseen.exists()


@pytest.mark.parametrize("mode", ["w", "a", "x"])
@pytest.mark.parametrize("hold", [lambda array: array, lambda array: da.from_array(array, name=False)])
def test_a_zip_that_is_open_for_writing_is_read_only_where_it_is_open(cluster, tmp_path, mode, hold):
    with ZipStore(tmp_path / "rows.zip", mode=mode) as store:
        array = fill(store)
        assert open_dataset(array)._reader.in_memory
        dataset = open_dataset(hold(array))
        assert_same(read(dataset), VALUES)
        with pytest.raises(InputError, match=r"rows\.zip is open for writing\. Close it"):
            cluster.compute(dataset.to_dask()).result()
    assert_same(read(dataset), VALUES)
    assert_same(cluster.compute(dataset.to_dask()).result(), VALUES)
    assert_same(read(tmp_path / "rows.zip"), VALUES)


@pytest.mark.parametrize("name", ["wrapped zip", "fsspec zip", "chained CSV", "from_zarr of a zip"])
def test_an_archive_counts_as_input(tmp_path, name):
    assert set(open_dataset(SOURCES[name](tmp_path))._paths) == set(map(str, tmp_path.glob("*.zip")))


def test_weights_in_a_zip_that_was_written_leave_it_whole(cluster, tmp_path):
    weights = da.from_array(closed_after_writing(tmp_path), name=False)[:, 0]
    before = contents(tmp_path)
    (part,) = open_dataset(da.from_array(VALUES))._source(weights=weights).parts
    (block,) = cluster.compute(part.task).result().read(ReadPlan(100, 1 << 20))
    assert_same(block.weights, VALUES[:, 0])
    assert contents(tmp_path) == before


def test_a_frame_that_dask_would_send_with_a_writable_zip_is_refused(cluster, tmp_path):
    frame = frame_of_zip(tmp_path)
    before = contents(tmp_path)
    with dask.config.set(scheduler=cluster), pytest.raises(InputError, match="was opened for writing"):
        read(frame.sort_values("a"))
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("name", ["zip path", "zip array", "chained Zarr", "chained CSV", "xarray on Dask"])
def test_forked_children_read_at_once_what_their_parent_has_opened(tmp_path, name):
    data = SOURCES[name](tmp_path)
    dataset = open_dataset(data)

    def check():
        for each in (data, dataset) * 3:
            assert_same(compute(open_dataset(each).to_dask())[0], VALUES)

    check()
    children = [multiprocessing.get_context("fork").Process(target=check, daemon=True) for _ in range(2)]
    for child in children:
        child.start()
    for child in children:
        child.join(60)
    assert [child.exitcode for child in children] == [0, 0]
