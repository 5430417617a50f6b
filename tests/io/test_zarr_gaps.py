"""A Zarr store's absent chunks and outdated metadata are never passed over in silence."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from tests.io.reading import assert_same, read, values_of
from tests.web import Web

ROWS = np.arange(1.0, 34).reshape(11, 3)
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"2 of 6 chunks are absent \(the first is c/4/0\)"),
        ({"zarr_format": 2}, r"2 of 6 chunks are absent \(the first is 4\.0\)"),
        ({"shards": (20, 3)}, "1 of 1 shards are absent or lack chunks"),
    ],
)
def test_absent_chunks_are_pointed_out_when_fitting_and_labelling(options, message):
    array = zarr.create_array("a.zarr", shape=ROWS.shape, chunks=(2, 3), dtype="f8", **options)
    array[:8] = ROWS[:8]
    for source in ("a.zarr", array, shutil.make_archive("a.zarr", "zip", "a.zarr")):
        for features in (None, ["0", "1", "2"]):
            with pytest.warns(DkmeansWarning, match=message):
                open_dataset(source)._source(features=features)
    array[8:] = ROWS[8:]
    assert_same(values_of(open_dataset("a.zarr")._source()), ROWS)


def test_absent_chunks_are_found_behind_dask_and_xarray():
    group = zarr.open_group("a.zarr")
    group.create_array("x", shape=(4, 3), chunks=(2, 3), dtype="f8", dimension_names="ab")[:2] = ROWS[:2]
    opened = [xr.open_zarr("a.zarr", consolidated=False, chunks=chunks) for chunks in (None, {})]
    for source in (da.from_zarr("a.zarr/x") * 2, *opened):
        with pytest.warns(DkmeansWarning, match="1 of 2 chunks are absent"):
            open_dataset(source)._source()


def test_absent_chunks_that_read_as_missing_or_are_not_used_need_no_warning():
    group = zarr.open_group("a.zarr")
    group.create_array("x", shape=(4, 3), chunks=(2, 3), dtype="f8", fill_value=np.nan)[:2] = ROWS[:2]
    group.create_array("unused", shape=(4,), dtype="f8")
    found = values_of(open_dataset("a.zarr", variable="x")._source())
    assert_same(found, [*ROWS[:2], *np.full((2, 3), np.nan)])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_rows_appended_after_consolidating_are_read_or_named(zarr_format, tmp_path):
    group = zarr.open_group("a.zarr", zarr_format=zarr_format)
    array = group.create_array("in/x", data=ROWS[:5], chunks=(20, 3))
    zarr.consolidate_metadata("a.zarr")
    array.append(ROWS[5:])
    for source in ("a.zarr", zarr.open_group("a.zarr", mode="r")):
        assert_same(read(source), ROWS)
    with Web(tmp_path) as web, pytest.raises(InputError, match=r"\(11, 3\), but .* metadata says \(5, 3\)"):
        read(f"{web.url}/a.zarr")


@pytest.mark.parametrize("axes", [["c", "y", "x"], [{"name": name} for name in "cyx"]])
def test_the_axes_of_an_ome_image_are_named_by_its_group(axes):
    image = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    group = zarr.open_group("a.zarr", zarr_format=2).create_group("well", attributes=image)
    group.create_array("0", data=ROWS.T[:, None])
    assert_same(read("a.zarr", feature_dim="c"), ROWS)


def test_absent_chunks_of_a_sparse_matrix_are_pointed_out():
    layout = {"encoding-type": "csr_matrix", "shape": [4, 3]}
    matrix = zarr.open_group("a.zarr").create_group("X", attributes=layout)
    matrix["indptr"], matrix["indices"] = np.arange(5), np.array([0, 1, 2, 1])
    values = matrix.create_array("data", shape=(4,), chunks=(2,), dtype="f8")
    values[:2] = 1
    with pytest.warns(DkmeansWarning, match="'X/data' of a.zarr, 1 of 2 chunks are absent"):
        open_dataset("a.zarr")._source()
    values[2:] = 1
    assert open_dataset("a.zarr")._source().notes == ()


@pytest.mark.parametrize("path", ["a.zarr", "a.zarr/x"])
def test_a_urls_query_goes_with_the_request_for_each_key(path, tmp_path):
    zarr.open_group("a.zarr").create_array("x", data=ROWS, chunks=(6, 3))
    zarr.consolidate_metadata("a.zarr")
    with Web(tmp_path, index_pages=False) as web:
        assert_same(read(f"{web.url}/{path}?token=abcdef"), ROWS)
