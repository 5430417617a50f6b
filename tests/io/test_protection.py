"""An input is never overwritten, however it was given."""

import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import fsspec
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.dirfs import DirFileSystem

from dkmeans import InputError, KMeans, open_dataset
from dkmeans.cli import _dkmeans
from tests.samples import mixture

X = mixture(40, 2, 2)
FRAME = pd.DataFrame(X, columns=["a", "b"])
CSV, PARQUET, NPY, ZARR = "in/1.csv", "in/1.parquet", "in/1.npy", "in/1.zarr"


@pytest.fixture(scope="module")
def model():
    return KMeans(2).fit(X)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for at in range(2):
        FRAME.to_csv(folder / f"{at}.csv", index=False)
        FRAME.to_parquet(folder / f"{at}.parquet")
        FRAME.to_json(folder / f"{at}.jsonl", orient="records", lines=True)
        xr.Dataset({"x": (("row", "column"), X)}).to_netcdf(folder / f"{at}.nc")
    da.to_npy_stack(folder, da.from_array(X, chunks=(20, 2)))
    zarr.create_array(folder / "1.zarr", data=X)
    return folder


@pytest.fixture(autouse=True)
def _copied(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path / "in")
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def loaded(path):
    return da.from_delayed(dask.delayed(np.load)(path), (20, 2), float)


def joined_files():
    return xr.open_mfdataset("in/*.nc", combine="nested", concat_dim="row")["x"] * 2


def view_of_a_view():
    connection = duckdb.connect()
    connection.read_csv(CSV).create_view("stored")
    connection.sql("create view chosen as select a, b from Stored")
    return connection.sql("select * from chosen")


GIVEN = {
    "a glob": (lambda: "in/*.csv", CSV),
    "Dask's glob of Parquet": (lambda: dd.read_parquet("in/*.parquet"), PARQUET),
    "Dask's glob of CSV": (lambda: dd.read_csv("in/*.csv"), CSV),
    "Dask's JSON": (lambda: dd.read_json("in/*.jsonl"), "in/1.jsonl"),
    "a mapped function": (lambda: dd.from_map(pd.read_parquet, ["in/0.parquet", PARQUET]), PARQUET),
    "a delayed frame": (lambda: dd.from_delayed([dask.delayed(pd.read_csv)(Path(CSV))]), CSV),
    "a frame as an array": (lambda: dd.read_parquet("in/*.parquet").to_dask_array(lengths=True), PARQUET),
    "an array as a frame": (lambda: dd.from_dask_array(da.from_zarr(ZARR)), ZARR),
    "a stack of arrays": (lambda: da.from_npy_stack("in"), NPY),
    "a delayed array": (lambda: loaded(NPY) + 1, NPY),
    "a persisted one": (lambda: open_dataset(loaded(NPY)).persist(), NPY),
    "a netCDF variable": (lambda: da.from_array(netCDF4.Dataset("in/1.nc")["x"], name=False), "in/1.nc"),
    "a view of a map": (lambda: np.asarray(np.load(NPY, mmap_mode="r"))[2:], NPY),
    "a private map": (lambda: np.load(NPY, mmap_mode="c"), NPY),
    "xarray over a map": (lambda: xr.DataArray(np.load(NPY, mmap_mode="r")), NPY),
    "a frame over a map": (lambda: pd.DataFrame(np.load(NPY, mmap_mode="r"), copy=False), NPY),
    "Polars over Arrow": (lambda: pl.scan_pyarrow_dataset(pyarrow.dataset.dataset(PARQUET)), PARQUET),
    "DuckDB's views": (view_of_a_view, CSV),
    "xarray's later file": (joined_files, "in/1.nc"),
    "xarray over a graph": (lambda: xr.DataArray(loaded(NPY)), NPY),
}


@pytest.mark.parametrize(("make", "path"), GIVEN.values(), ids=GIVEN)
def test_the_input_is_kept_and_other_outputs_are_replaced(model, make, path):
    data, before = make(), contents("in")
    for write in model.write_clusters, model.report:
        with pytest.raises(InputError, match="input is never overwritten"):
            write(data, path, overwrite=True)
    assert contents("in") == before
    Path("in/labels.npy").write_text("older")
    model.write_labels(data, "in/labels.npy", overwrite=True)
    assert set(np.load("in/labels.npy")) <= {0, 1}


def test_a_file_that_polars_was_given_open_is_kept(model):
    with open(PARQUET, "rb") as file, pytest.raises(InputError, match="input is never overwritten"):
        model.write_labels(pl.scan_parquet(file), PARQUET, overwrite=True)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_remote_file_that_dask_has_matched_is_kept(model, tmp_path, as_array):
    url = f"memory://{tmp_path.name}"
    FRAME.to_parquet(f"{url}/1.parquet")
    data = dd.read_parquet(f"{url}/*.parquet")
    with pytest.raises(InputError, match="input is never overwritten"):
        model.write_labels(data.values if as_array else data, f"{url}/1.parquet", overwrite=True)
    assert pd.read_parquet(f"{url}/1.parquet").equals(FRAME)


def by_mapping(path):
    """A store whose keys are looked up in somebody's own mapping."""

    class Files(dict):
        pass

    names = {file.relative_to(path).as_posix(): data for file, data in contents(path).items()}
    buffer = zarr.core.buffer.default_buffer_prototype().buffer
    return zarr.storage.MemoryStore(Files({name: buffer.from_bytes(data) for name, data in names.items()}))


def by_wrapper(path):
    inner = DirFileSystem(os.path.abspath(path), fsspec.filesystem("file"))
    return zarr.storage.FsspecStore(AsyncFileSystemWrapper(inner, asynchronous=True), path="")


@pytest.mark.parametrize("store", [by_mapping, by_wrapper])
@pytest.mark.parametrize("wrap", [lambda array: array, da.from_zarr], ids=["alone", "behind Dask"])
def test_a_store_of_unknown_place_lets_only_our_own_folders_be_replaced(model, store, wrap):
    data, before = wrap(zarr.open_array(store(ZARR), mode="r")), contents("in")
    with pytest.raises(InputError, match=r"does not say where it lies|is the input"):
        model.write_labels(data, ZARR, overwrite=True)
    assert contents("in") == before
    for write, path in (model.write_labels, "labels.zarr"), (model.write_clusters, "clusters"):
        write(data, path)
        write(data, path, overwrite=True)
        shutil.copytree(ZARR, f"{path}/rows")
        with pytest.raises(InputError, match="does not say where it lies"):
            write(data, path, overwrite=True)


def test_no_file_of_a_command_replaces_what_a_remote_glob_has_matched(tmp_path):
    url = f"memory://{tmp_path.name}"
    FRAME.to_csv(f"{url}/runs.csv", index=False)
    for flags in ["fit", "--centers", f"{url}/runs.csv"], ["compare", "--csv", url]:
        result = CliRunner().invoke(_dkmeans, [*flags, f"{url}/*.csv", "-k", "2", "--overwrite"])
        assert "input is never overwritten" in result.stderr
    assert list(pd.read_csv(f"{url}/runs.csv")) == ["a", "b"]


def test_a_model_is_not_saved_over_the_rows_of_its_fit():
    np.savez("rows.npz", x=X)
    os.symlink("rows.npz", "soft.npz")
    os.link("rows.npz", "hard.npz")
    for name in "./rows.npz", "soft.npz", "hard.npz":
        with pytest.raises(InputError, match="input is never overwritten"):
            KMeans(2).fit("rows.npz").save(name)
    np.testing.assert_array_equal(np.load("rows.npz")["x"], X)
    for _ in range(2):
        KMeans(2).fit(ZARR).save(f"{ZARR}/model.json")
