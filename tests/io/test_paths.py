"""Wrong paths, damaged files, and files that a worker cannot see."""

import pickle

import numpy as np
import pytest
import xarray as xr

from dkmeans.errors import InputError, ReadError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import default_plan
from tests.io.cases import READERS
from tests.io.reading import read

VALUES = np.random.default_rng(0).normal(size=(60, 3))
IN_FILES = "np memmap zarr parquet csv tsv json fvecs fbin feather arrow_ hugging lance hdf5 netcdf geotiff"
STORED = [name for name in READERS if name.startswith(tuple(IN_FILES.split()))]


@pytest.mark.parametrize("name", [*STORED, "xarray_lazy"])
def test_a_part_whose_files_are_out_of_sight_raises_a_read_error(tmp_path, name):
    (tmp_path / "mount").mkdir()
    source = open_dataset(READERS[name](VALUES, tmp_path / "mount"))._source()
    sent = [pickle.dumps(part) for part in source.parts]
    (tmp_path / "mount").rename(tmp_path / "elsewhere")
    assert sent
    for part in sent:
        with pytest.raises(ReadError, match=r"mount.*every worker"):
            next(pickle.loads(part).read(default_plan(source)))
    assert not (tmp_path / "mount").exists()


@pytest.mark.parametrize(
    "name",
    ["npy", "npz", "fvecs", "fbin", "parquet", "feather", "arrow_stream", "hdf5", "geotiff", "tsv_gzip"],
)
@pytest.mark.parametrize("length", [5, -21])
def test_a_truncated_file_is_named(tmp_path, name, length):
    path = READERS[name](VALUES, tmp_path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ReadError, match=path.name):
        read(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.parquet", "absent.parquet does not exist"),
        ("*.parquet", "no file matches"),
        ("empty", "holds no Parquet or CSV files"),
        ("half.zarr", "not a complete Zarr store"),
        ("broken.zarr", "cannot read .*broken.zarr"),
        ("cube.nc", "cube.nc: its header ends too early"),
        ("objects.npy", "pickled objects"),
    ],
)
def test_a_wrong_path_says_what_is_there(tmp_path, name, message):
    for folder in ("empty", "half.zarr", "broken.zarr"):
        (tmp_path / folder).mkdir()
    (tmp_path / "broken.zarr" / "zarr.json").write_text("{")
    (tmp_path / "cube.nc").write_bytes(b"CDF\x01")
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    with pytest.raises(InputError, match=message):
        open_dataset(tmp_path / name)


def test_an_option_of_another_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"--delimiter.* does not apply to Parquet"):
        open_dataset(READERS["parquet"](VALUES, tmp_path), delimiter=";")


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_damaged_store_behind_an_xarray_object_is_named(tmp_path, chunks):
    xr.DataArray(VALUES, name="x").chunk(20).to_zarr(tmp_path / "rows.zarr", consolidated=False)
    (tmp_path / "rows.zarr" / "x" / "c" / "2" / "0").write_bytes(b"damaged")
    with pytest.raises(ReadError, match=r"cannot read \[4?0:60, 0:3\] of .*rows\.zarr"):
        read(xr.open_zarr(tmp_path / "rows.zarr", consolidated=False, chunks=chunks))
