"""A value is missing where its format's own library masks it."""

import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
import zarr
from rasterio.enums import ColorInterp

from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.cases import raster
from tests.io.reading import assert_same, kept_of, read, values_of

ROWS = np.array([[-127, 0], [5, 100], [-1, 101], [-100, 7]])
CUBE = np.random.default_rng(0).integers(10, 200, (4, 20, 30)).astype("u1")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_nan(masked):
    return np.ma.filled(masked.astype("f8"), np.nan)


def write_netcdf(kind, dtype, attributes, fill=None):
    """Write `ROWS`, and leave two more rows unwritten."""
    with netCDF4.Dataset("a.nc", "w", format=kind) as file:
        file.createDimension("row", 4 if fill is False else 6), file.createDimension("level", 2)
        file.createVariable("v", dtype, ("row", "level"), fill_value=fill)[:4] = ROWS.astype(dtype)
        with warnings.catch_warnings(action="ignore"):
            file["v"].setncatts(attributes)


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "attributes", "fill"),
    [
        *((dtype, {}, None) for dtype in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")),
        ("i1", {}, False),
        ("i1", {}, 5),
        ("f4", {"valid_range": [0.0, 100.0], "valid_max": 5.0}, None),
        ("f4", {"valid_min": 0.1, "valid_max": np.float32(100.5)}, None),  # no float32 is 0.1
        ("i2", {"valid_range": np.int16([0, 100]), "scale_factor": 0.5}, 7),
        ("i2", {"valid_range": [0.5, 9.5], "missing_value": np.int16([5, 7])}, None),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([1, -100])}, -1),
        ("i2", {"_Unsigned": "true", "missing_value": np.int16(-1)}, None),
    ],
)
def test_netcdf_is_masked_as_netcdf4_does_by_path_and_when_open(kind, dtype, attributes, fill):
    write_netcdf(kind, dtype, attributes, fill)
    with netCDF4.Dataset("a.nc") as file:
        with warnings.catch_warnings(action="ignore"):
            expected = with_nan(file["v"][:])
        for source in ("a.nc", file, file["v"]):
            assert_same(read(source), expected)
        assert (file["v"].mask, file["v"].scale) == (True, True)


def test_other_libraries_objects_give_what_the_path_gives():
    attributes = {"valid_min": np.int16(0), "scale_factor": np.float32(0.1)}
    write_netcdf("NETCDF4", "i2", attributes)
    with h5py.File("a.nc") as file:
        assert_same(read(file), expected := read("a.nc"))
        dataset = open_dataset(file["v"], feature_dim="level")
    assert_same(read(dataset), expected)
    write_netcdf("NETCDF3_CLASSIC", "i2", attributes)
    with scipy.io.netcdf_file("a.nc", mmap=False) as file:
        assert_same(read(file), expected), assert_same(read(file.variables["v"]), expected)
    with raster("a.tif", CUBE[:3], nodata=50) as file, pytest.raises(InputError, match="open for writing"):
        open_dataset(file)
    with rasterio.open("a.tif") as file:
        assert_same(read(file), read("a.tif"))


def test_a_file_that_is_only_in_memory_offers_its_variables():
    with netCDF4.Dataset("a.nc", "w", diskless=True) as file:
        file.createDimension("row", 4), file.createDimension("band", 2)
        file.createVariable("band", str, "band")[:] = np.array(["r", "g"], object)
        file.createVariable("v", "f4", ("row", "band"), fill_value=5)[:] = ROWS
        assert_same(read(file["v"], columns=["r"]), with_nan(file["v"][:, :1]))
        with pytest.raises(InputError, match="no file on this machine's disk"):
            open_dataset(file)


def test_plain_hdf5_has_no_default_fill_and_no_valid_range():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("in/v", data=ROWS.astype("i1"), fillvalue=1).attrs["valid_min"] = 0
        assert_same(read(file["in"], variable="v"), ROWS)
    assert_same(read("a.h5"), ROWS)


def test_a_mark_that_netcdf4_does_not_use_is_pointed_out():
    write_netcdf("NETCDF4", "f4", {"missing_value": -9999.9})
    with pytest.warns(DkmeansWarning, match=r"missing_value of 'v'.*float32 cannot hold.*nodata="):
        open_dataset("a.nc")._source()


def test_records_that_a_variable_lacks_are_missing():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("long", "f4", "time")[:9] = range(9)
        file.createVariable("short", "i2", "time", chunksizes=[2])[:3] = range(3)
        file.createGroup("in").createVariable("empty", "f8", "time", fill_value=-1)
        file.createVariable("id", "i8", "time")[:2] = [2**60 + 1, 4]
        expected = np.column_stack([with_nan(file[name][:]) for name in ("long", "short", "in/empty")])
    source = open_dataset("a.nc", variable=["long", "short", "in/empty"])._source(keep=["id"])
    assert_same(values_of(source, ReadPlan(2, 50)), expected)
    assert kept_of(source)["id"].to_pylist() == [2**60 + 1, 4, *[None] * 7]


def test_zarr_without_a_fill_value_may_have_one_as_an_attribute():
    attributes = {"_ARRAY_DIMENSIONS": ["row", "level"], "_FillValue": 5}
    group = zarr.open_group("a.zarr", zarr_format=2)
    group.create_array("v", data=ROWS, fill_value=None, attributes=attributes)
    assert_same(read("a.zarr"), xr.open_zarr("a.zarr", consolidated=False)["v"])


@pytest.mark.parametrize("kind", ["rounded", "fraction", "all bands", "for each band", "mask and mark"])
def test_geotiff_is_masked_as_gdal_does(kind):
    cells = CUBE[:3].astype("f4" if kind == "rounded" else "u1")
    cells[:, :2] = cells[0, 5] = np.finfo("f4").min if kind == "rounded" else 1
    nodata = {"rounded": -3.40282e38, "fraction": 1.25, "mask and mark": 50}.get(kind)
    with raster("a.tif", cells, nodata=nodata) as file:
        if kind == "all bands":
            file.update_tags(NODATA_VALUES="1 1 1")
        elif kind == "mask and mark":
            file.write_mask(cells[0] != 1)
    if kind == "for each band":
        with raster("a.tif.msk", np.uint8(cells != 1) * 255, driver="GTiff") as file:
            file.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": "0" for band in (1, 2, 3)})
    with rasterio.open("a.tif") as file:
        expected = with_nan(file.read(masked=True)).reshape(3, -1).T
    assert np.isnan(expected).any()
    assert_same(values_of(open_dataset("a.tif")._source(), ReadPlan(100, 3000)), expected)


@pytest.mark.parametrize(("dtype", "opaque"), [("u1", 1), ("u1", 127), ("u2", 4095)])
def test_a_band_of_zero_and_one_other_value_is_alpha(dtype, opaque):
    cells = CUBE.astype(dtype)
    cells[3] = (CUBE[3] > 50) * opaque
    with raster("a.tif", cells) as file:
        file.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha]
    with rasterio.open("a.tif") as file:
        expected = with_nan(file.read([1, 2, 3], masked=True)).reshape(3, -1).T
    assert_same(values_of(open_dataset("a.tif")._source()), expected)


def test_infrared_is_found_between_the_patches_and_in_an_empty_tile():
    cells = np.zeros((4, 300, 300), "u1")
    raster("empty.tif", cells, nodata=0).close()
    cells[:, 70:90, 68:98] = CUBE
    raster("field.tif", cells, nodata=0).close()
    assert open_dataset("field.tif")._source().n_features == open_dataset(".")._source().n_features == 4


@pytest.mark.parametrize(("opaque_from", "taken_for", "n_features"), [(80, "alpha", 3), (190, "data", 4)])
def test_a_doubtful_band_is_named_and_can_be_chosen(opaque_from, taken_for, n_features):
    cells = CUBE.copy()
    cells[3][CUBE[3] > opaque_from], cells[3, 0] = 255, 0
    raster("a.tif", cells).close()
    with pytest.warns(DkmeansWarning, match=rf"taken for {taken_for}.*columns=\[0, 1, 2, 3\]"):
        assert open_dataset("a.tif")._source().n_features == n_features
    assert_same(values_of(open_dataset("a.tif", columns=range(4))._source()), cells.reshape(4, -1).T)
