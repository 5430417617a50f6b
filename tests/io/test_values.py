"""Equal values and marks give equal rows, whatever the stored type and the route."""

import sys
from types import SimpleNamespace

import dask.array as da
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, kept_of, read, values_of

NAN = np.nan


@pytest.mark.parametrize("mark", [-9999.9, 1e20, -3.4028235e38, 9.96921e36, 0.1, -9999])
@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
def test_a_mark_is_found_in_float32_data_and_in_wider_copies(mark, dtype):
    stored = np.float32([[mark], [np.nextafter(np.float32(mark), np.float32(0))]])
    values = stored.astype(dtype)
    column = values[:, 0].astype(values.dtype.newbyteorder("="))
    for data in (values, da.from_array(values), pd.DataFrame({"x": column}), pa.table({"x": column})):
        assert_same(read(data, nodata=mark), [[NAN], stored[1]])


@pytest.mark.parametrize("dtype", ["i4", "i8", "f8"])
def test_a_whole_mark_spares_its_neighbour(dtype):
    assert_same(read(np.array([[99_999_999], [10**8]], dtype), nodata=99_999_999), [[NAN], [1e8]])


def test_a_mark_beyond_a_types_range_matches_nothing():
    assert_same(read(np.float32([[0], [np.inf]]), nodata=[1e-60, 1e60]), [[0], [np.inf]])
    assert_same(read(np.array([[True]]), nodata=2**70), [[1]])


@pytest.mark.parametrize(("dtype", "stored"), [(np.float16, -10000.0), (ml_dtypes.bfloat16, -9984.0)])
def test_a_mark_that_a_narrow_type_cannot_hold_is_pointed_out(dtype, stored):
    values = np.array([[-9999.0], [1]]).astype(dtype)
    with pytest.warns(DkmeansWarning, match=f"give nodata={stored}"):
        open_dataset(values, nodata=-9999)
    for data in (values, values.astype("f8")):
        assert_same(read(data, nodata=stored), [[NAN], [1]])


CODED = {  # stored numbers, attributes, nodata, values
    "rounded mark": (np.float32([-9999.9, 1]), {"missing_value": -9999.9}, None, [NAN, 1]),
    "widened": (np.float32([1e20, 1]).astype("f8"), {"missing_value": 1e20}, None, [NAN, 1]),
    "rounded, scaled": (np.float32([-9.9, 1]), {"missing_value": -9.9, "scale_factor": 3.0}, None, [NAN, 3]),
    "stored nodata": (np.int16([0, 10, 11]), {"add_offset": -10.0}, 0, [NAN, 0, 1]),
    "decoded nodata": (np.int16([-9999, 2]), {"scale_factor": 0.1}, -999.9, [NAN, 0.2]),
    "whole factor": (np.float32([-1, 1.25]), {"scale_factor": 2, "missing_value": -1}, None, [NAN, 2.5]),
    "unsigned": (np.int8([-1, -15, 3]), {"_Unsigned": "true"}, [-1, -9999], [NAN, 241, 3]),
    "unsigned mark": (np.int8([-1, -15]), {"_Unsigned": "true", "missing_value": -1}, None, [NAN, 241]),
    "signed": (np.uint8([255, 254, 3]), {"_Unsigned": "false"}, 254, [-1, NAN, 3]),
}


@pytest.mark.parametrize("name", CODED)
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_cf_attributes_and_nodata_mean_the_same_by_every_route(tmp_path, name, zarr_format):
    stored, attributes, nodata, expected = CODED[name]
    path = tmp_path / "x.zarr"
    axes = {"attributes": attributes, "dimension_names": ["row"]}
    if zarr_format == 2:
        axes = {"attributes": {**attributes, "_ARRAY_DIMENSIONS": ["row"]}, "fill_value": None}
    array = zarr.open_group(path, mode="w", zarr_format=zarr_format).create_array("x", data=stored, **axes)
    routes = [path, array, xr.DataArray(stored, attrs=attributes)]
    for decoded in [False] if name == "whole factor" else [False, True]:  # which xarray gets wrong
        for chunks in (None, {}):
            routes.append(xr.open_zarr(path, consolidated=False, mask_and_scale=decoded, chunks=chunks))
    for data in routes:
        assert_same(read(data, nodata=nodata)[:, 0], expected)


def test_a_mark_that_was_put_in_after_decoding_is_found():
    packed = xr.Dataset({"x": ("row", np.int16([1, 2]), {"scale_factor": 0.01})})
    edited = xr.decode_cf(packed)["x"].copy(data=[-9999, 0.02])
    assert_same(read(edited, nodata=-9999), [[NAN], [0.02]])


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2", "float4_e2m1fn", "int4"])
def test_the_types_of_machine_learning_are_real(tmp_path, name):
    values = np.random.default_rng(0).normal(size=(30, 4)).astype(getattr(ml_dtypes, name))
    values.tofile(tmp_path / "rows")
    mapped = np.memmap(tmp_path / "rows", values.dtype, "r", shape=values.shape)
    by_column = xr.Dataset({f"x{i}": ("row", column) for i, column in enumerate(values.T)})
    for data in (values, mapped, da.from_array(values, chunks=(7, 2)), xr.DataArray(values), by_column):
        source = open_dataset(data)._source()
        assert source.dtype == np.float32
        assert_same(values_of(source, ReadPlan(4, 100)), values.astype("f4"))
    assert kept_of(open_dataset(values)._source(keep=["1"]))["1"].to_pylist() == values[:, 1].tolist()


def test_a_npy_file_that_lost_its_type_says_so(tmp_path):
    np.save(tmp_path / "rows.npy", np.ones((2, 2), ml_dtypes.bfloat16))
    with pytest.raises(InputError, match=r"does not record.*\.view"):
        open_dataset(tmp_path / "rows.npy")


def test_a_tensor_that_numpy_cannot_take_is_widened_first(monkeypatch):
    class Tensor:
        layout = "torch.strided"
        detach = cpu = lambda self: self
        is_floating_point, element_size = (lambda self: True), (lambda self: 2)

        def float(self):
            return np.float32([[1.5, 2]])

    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(Tensor=Tensor))
    assert_same(read(Tensor()), [[1.5, 2]])


@pytest.mark.parametrize("keys", [["scale_factor"], ["add_offset"], ["scale_factor", "add_offset"]])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f2", "f4", "f8"])
def test_packed_values_are_the_same_whatever_type_holds_them(tmp_path, keys, dtype):
    stored, factor = np.arange(100).astype(dtype), np.float32(0.1)
    expected = np.arange(100.0) * (float(factor) if "scale_factor" in keys else 1)
    expected += float(factor) * ("add_offset" in keys)
    expected[7] = NAN
    raw = xr.Dataset({"x": ("row", stored, {"missing_value": 7, **dict.fromkeys(keys, factor)})})
    raw.to_zarr(tmp_path / "x.zarr", consolidated=False)
    for data in (
        raw,
        raw.chunk(30),
        tmp_path / "x.zarr",
        xr.open_zarr(tmp_path / "x.zarr", consolidated=False),
    ):
        assert_same(read(data)[:, 0], expected)


def test_values_that_xarray_has_rounded_while_unpacking_are_pointed_out():
    raw = xr.Dataset({"x": ("row", np.float32([3]), {"scale_factor": 0.1, "_FillValue": NAN})})
    assert_same(read(raw), [[3 * 0.1]])
    rounded = xr.DataArray(np.float32([0.3]), name="x")
    rounded.encoding = {"scale_factor": 0.1, "dtype": "float32"}
    with pytest.warns(DkmeansWarning, match="mask_and_scale=False"):
        assert_same(read(rounded), [[np.float32(0.3)]])
