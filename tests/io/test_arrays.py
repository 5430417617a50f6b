"""Arrays, grids and Zarr stores as other programs write them."""

import pickle
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse
import xarray as xr
import zarr

from dkmeans.errors import InputError, ReadError
from dkmeans.io.arrays import dask_parts
from dkmeans.io.columns import MAX_COLUMNS
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.cases import zarr_array
from tests.io.reading import assert_same, read, values_of

CUBE = np.random.default_rng(0).integers(0, 100, (3, 6, 5)).astype(np.int16)
ROWS = CUBE.reshape(3, -1).T


@pytest.fixture(params=["memory", "zarr 2", "zarr 3", "lazy", "dask", "undecoded"])
def hold(request, tmp_path):
    """Turns an xarray Dataset, with its encoding, into one kind of input. Also returns xarray's reading."""

    def hold(dataset):
        path = tmp_path / "grid.zarr"
        dataset.to_zarr(path, zarr_format=2 if request.param == "zarr 2" else 3, consolidated=False)
        options = {"dask": {"chunks": {}}, "undecoded": {"mask_and_scale": False}}.get(request.param, {})
        opened = xr.open_dataset(path, engine="zarr", consolidated=False, **options)
        decoded = xr.load_dataset(path, engine="zarr", consolidated=False)
        return path if "zarr" in request.param else decoded if request.param == "memory" else opened, decoded

    return hold


@pytest.mark.parametrize("dtype", ["f2", ">f4", "i1", "u2", ">i8", "u8", "?", "g", "O"])
def test_every_numeric_type_reads_as_the_equal_float(dtype):
    assert_same(read(ROWS.astype(dtype)), ROWS.astype(dtype))


def test_a_cube_with_nodata_becomes_rows_on_a_grid(hold):
    cube = np.where(CUBE < 40, -9999, CUBE).astype(np.int16)
    coords = {"band": np.array(["r", "g", "b"], object), "y": np.arange(6) / 2}
    data, _ = hold(xr.Dataset({"image": (("band", "y", "x"), cube)}, coords))
    source = open_dataset(data, feature_dim="band", nodata=-9999)._source()
    assert_same(values_of(source), np.where(ROWS < 40, np.nan, ROWS))
    assert (source.columns, source.grid.dims, source.grid.shape) == (("r", "g", "b"), ("y", "x"), (6, 5))
    assert list(source.grid.coords) == ["y"]
    with pytest.raises(InputError, match=r"3 dimensions.*'band'.*--feature-dim"):
        open_dataset(data)


def test_packed_variables_are_decoded_as_xarray_does(hold):
    dataset = xr.Dataset(
        {"t": (("y", "x"), np.where(CUBE[0] < 20, np.nan, 270 + CUBE[0] / 7)), "p": (("x", "y"), CUBE[1].T)}
    )
    dataset["t"].encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -1}
    dataset["p"].encoding = {"missing_value": int(CUBE[1, 0, 0])}
    data, decoded = hold(dataset)
    expected = np.stack([decoded["t"].values.ravel(), decoded["p"].values.T.ravel()], axis=1)
    assert np.isnan(expected).any(axis=0).all()
    assert_same(read(data, variable=["t", "p"]), expected)


@pytest.mark.parametrize("scratch_dir", [None, False])
@pytest.mark.parametrize("chunks", [(1, 6, 5), (2, 4, 2), (3, 1, 1)])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_axis_of_any_chunking_holds_the_features(tmp_path, axis, chunks, scratch_dir):
    source = open_dataset(zarr_array(tmp_path / "cube.zarr", CUBE, chunks=chunks), feature_dim=axis)._source()
    expected = np.moveaxis(CUBE, axis, -1).reshape(-1, CUBE.shape[axis])
    assert_same(values_of(source, ReadPlan(4, 200, scratch_dir)), expected)


def test_a_large_box_of_a_dask_array_is_computed_chunk_by_chunk(monkeypatch):
    monkeypatch.setattr(dask_parts, "_LARGEST_JOINED_BYTES", 1)
    source = open_dataset(da.from_array(CUBE, chunks=(1, 3, 5)), feature_dim=0)._source()
    assert source.chunk_bytes == 3 * 5 * 2
    assert_same(values_of(source, ReadPlan(4, 100)), ROWS)


def test_chunks_that_were_never_written_are_zeros_not_missing(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", shape=(4, 2), chunks=(2, 2), dtype="f4")[2:] = 1
    assert_same(read(tmp_path / "rows.zarr"), [[0, 0], [0, 0], [1, 1], [1, 1]])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_anndata_store_offers_its_dense_arrays(tmp_path, zarr_format):
    group = zarr.open_group(tmp_path / "cells.zarr", mode="w", zarr_format=zarr_format)
    group.create_array("obsm/X_pca", data=ROWS)
    group.create_group("X", attributes={"encoding-type": "csr_matrix"}).create_array("data", data=np.ones(3))
    assert_same(read(tmp_path / "cells.zarr", variable="obsm/X_pca"), ROWS)
    assert_same(read(tmp_path / "cells.zarr" / "obsm" / "X_pca"), ROWS)
    with pytest.raises(InputError, match=r"--variable.*'X', 'obsm/X_pca'"):
        open_dataset(tmp_path / "cells.zarr")
    with pytest.raises(InputError, match=r"'X' .* is sparse"):
        open_dataset(tmp_path / "cells.zarr", variable="X")


@pytest.mark.parametrize(
    ("options", "key"), [({}, "c/2/0"), ({"shards": (20, 3)}, "c/1/0"), ({"zarr_format": 2}, "2.0")]
)
def test_a_corrupt_chunk_is_named(tmp_path, options, key):
    path = zarr_array(tmp_path / "rows.zarr", ROWS, chunks=(10, 3), **options)
    (tmp_path / "rows.zarr" / key).write_bytes(b"not a chunk")
    with pytest.raises(ReadError, match=rf"chunk {key} of .*rows\.zarr"):
        read(path)


def test_anndata_in_memory_offers_its_arrays(monkeypatch):
    class AnnData(SimpleNamespace):
        pass

    monkeypatch.setitem(sys.modules, "anndata", SimpleNamespace(AnnData=AnnData))
    cells = AnnData(X=scipy.sparse.csr_matrix(ROWS), obsm={"X_pca": ROWS}, layers={})
    assert_same(read(cells, variable="obsm/X_pca"), ROWS)
    assert_same(open_dataset(cells).to_dask().compute().toarray().astype(float), ROWS)
    with pytest.raises(InputError, match=r"no array 'pca'.*obsm/X_pca"):
        open_dataset(cells, variable="pca")


@pytest.mark.parametrize("n_columns", [1024, 2])
def test_a_mapped_file_does_not_stay_resident(tmp_path, n_columns):
    mapped = np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", "f4", (1 << 16, 1024))  # 256 MB of holes
    process = psutil.Process()
    before, n_rows = process.memory_info().rss, 0
    for part in open_dataset(mapped[:, :n_columns])._source().parts:
        for batch in part.read(ReadPlan(1 << 12, 1 << 24)):
            n_rows += np.count_nonzero(batch.values.sum(axis=1) == 0)
            assert process.memory_info().rss - before < 1 << 26
    assert n_rows == len(mapped)


def test_a_store_of_100_000_chunks_makes_few_small_parts(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", shape=(10**8, 16), chunks=(1000, 16), dtype="f4")
    parts = open_dataset(tmp_path / "rows.zarr")._source(n_parts=8, quiet=True).parts
    assert sum(part.n_rows for part in parts) == 10**8
    assert len(parts) < 200
    assert len(pickle.dumps(parts[-1])) < 5000


def test_row_numbers_go_beyond_32_bits(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", shape=(2**33, 1), chunks=(2**20, 1), dtype="u1")[-1] = 7
    source = open_dataset(tmp_path / "rows.zarr")._source(quiet=True)
    assert sum(part.n_rows for part in source.parts) == 2**33
    *_, last = source.parts[-1].read(ReadPlan(1 << 22, 1 << 26))
    assert last.values[-1] == 7


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (scipy.sparse.coo_array(np.ones(3)), "Reshape"),
        (scipy.sparse.csr_array(np.ones((2, 2), complex)), "Complex"),
        (scipy.sparse.coo_array((1, 2**23 + 1)), "limit is 8,388,608"),
        (da.ones((4, 2)).map_blocks(scipy.sparse.csr_matrix, meta=np.ones((0, 0))), "is sparse"),
        (np.ones(3), "Reshape"),
        (np.ones((2, 2), complex), "Complex"),
        (np.array([["a"]]), "not numeric"),
        ([[1, 2], [3]], "same length"),
        (np.ones((1, MAX_COLUMNS + 1)), "limit is 65,536"),
        (object(), "cannot read rows"),
    ],
)
def test_what_is_no_matrix_of_numbers_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data)
