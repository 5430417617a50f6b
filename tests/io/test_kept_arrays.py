"""Columns that are kept from arrays come out as xarray and AnnData read them."""

import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from tests.io.reading import assert_same, kept_of, read

ROWS = np.arange(12.0).reshape(4, 3)
DAYS = pd.to_datetime(["2020-01-01", "2020-01-02 06:00", None, "2020-03-01"], format="ISO8601")
OBS = {
    "batch": pd.Categorical([10, 2, None, 10]),
    "treated": pd.Categorical([True, False, True, None]),
    "kind": pd.Categorical(["T", None, "B", "T"]),
    "age": pd.array([2**60 + 1, None, 3, 4], "Int64"),
    "smoker": pd.array([True, None, False, True], "boolean"),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check_kept(source, name, expected, **options):
    source = open_dataset(source, **options)._source(keep=[name])
    table = kept_of(source)
    assert table.schema == source.kept_schema
    expected = [None if pd.isna(each) else each for each in pd.Series(expected).astype(object)]
    assert table[name].to_pylist() == expected
    assert [isinstance(each, bool) for each in table[name].to_pylist()] == [
        isinstance(each, bool) for each in expected
    ]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("route", ["netCDF", "Zarr", "memory", "lazy", "Dask", "undecoded"])
def test_times_durations_and_booleans_are_kept_as_xarray_reads_them(route):
    time = pd.date_range("1999-12-31", periods=4, freq="36h")
    others = {"seen": DAYS, "took": DAYS - DAYS[0], "good": [True, False, True, True]}
    data = xr.Dataset({name: ("time", np.asarray(each)) for name, each in others.items()}, {"time": time})
    data["v"] = ("time", "level"), ROWS
    data.to_zarr("a.zarr") if route == "Zarr" else data.to_netcdf("a.nc")
    options = {"lazy": {}, "Dask": {"chunks": {"time": 3}}, "undecoded": {"decode_cf": False}}.get(route)
    source = {"netCDF": "a.nc", "Zarr": "a.zarr", "memory": data}.get(route)
    source = source or xr.open_dataset("a.nc", **options)
    for name, expected in {"time": time, **others}.items():
        check_kept(source, name, expected, variable="v")
    if not isinstance(source, str):
        check_kept(source["v"], "time", time)
        source.close()


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"units": "days since 2000-02-29", "calendar": "360_day"}, "2000-02-30 00:00:00"),
        ({"units": "months since 2000-01-01"}, 1),
    ],
)
def test_times_that_numpy_cannot_hold_are_text_and_those_that_xarray_refuses_stay(attributes, expected):
    xr.Dataset({"v": (("t", "level"), ROWS)}, {"t": ("t", [1] * 4, attributes)}).to_netcdf("a.nc")
    check_kept("a.nc", "t", [expected] * 4)


@pytest.mark.parametrize("layout", ["0.6", "0.7", "0.8"])
def test_the_columns_of_a_stored_anndata_keep_their_types(layout):
    coded = {name: each for name, each in OBS.items() if each.dtype == "category"}
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = ROWS
        for name, column in coded.items():
            place = {"0.6": f"uns/{name}_categories", "0.7": f"obs/__categories/{name}"}
            file[place.get(layout, f"obs/{name}/categories")] = column.categories.tolist()
            if layout != "0.6":
                file[f"obs/{name}" + "/codes" * (layout == "0.8")] = column.codes
        if layout == "0.6":
            file["obs"] = np.rec.fromarrays([each.codes for each in coded.values()], names=list(coded))
        for name, column in OBS.items() if layout == "0.8" else ():
            kind = {"age": "nullable-integer", "smoker": "nullable-boolean"}.get(name, "categorical")
            if name not in coded:
                file[f"obs/{name}/values"] = column.to_numpy(column.dtype.numpy_dtype, na_value=0)
                file[f"obs/{name}/mask"] = column.isna()
            file[f"obs/{name}"].attrs["encoding-type"] = kind
    for name, column in (OBS if layout == "0.8" else coded).items():
        check_kept("a.h5ad", f"obs/{name}", column, variable="X")


@pytest.mark.parametrize("matrix", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_the_columns_of_an_anndata_in_memory_are_kept(monkeypatch, matrix):
    monkeypatch.setitem(sys.modules, "anndata", SimpleNamespace(AnnData=SimpleNamespace))
    obs = pd.DataFrame(OBS | {"w": [1.0, 2, 3, 4]}, list("abcd"))
    cells = SimpleNamespace(X=matrix(ROWS), obs=obs, obsm={}, layers={})
    for name, column in {**obs, "_index": obs.index}.items():
        check_kept(cells, f"obs/{name}", column)
    assert open_dataset(cells)._source(weights="obs/w").n_features == 3


def test_a_datatree_offers_its_arrays_by_path():
    casts = xr.Dataset({"v": (("cast", "level"), ROWS), "w": ("cast", [1, 2, 3, 4])})
    root = xr.Dataset(coords={"level": list("abc")})
    tree = xr.DataTree.from_dict({"/": root, "sea": casts, "air": casts.head(cast=2)})
    assert_same(read(tree, variable="/sea/v", columns=["c", "a"]), ROWS[:, [2, 0]])
    assert_same(read(tree["sea"], variable="v"), ROWS)
    check_kept(tree, "sea/w", [1, 2, 3, 4], variable="sea/v")
    with pytest.raises(InputError, match=r"DataTree holds 4 arrays.*'sea/v'"):
        open_dataset(tree)
    with pytest.raises(InputError, match="one grid"):
        open_dataset(tree, variable=["sea/w", "air/w"])


@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_the_fields_of_a_npy_file_may_have_any_names():
    table = ROWS.view([(name, "f8") for name in ("größe", "温度", "a\\😀")])[:, 0]
    np.save("a.npy", table), np.savez("a.npz", table)
    for path in ("a.npy", "a.npz"):
        assert open_dataset(path).columns == table.dtype.names
        assert_same(read(path), ROWS)
