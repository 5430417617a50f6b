"""Several feature dimensions give the rows that stacking by hand gives, by every route."""

import pickle
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dkmeans
from dkmeans import InputError
from dkmeans.io.arrays.reader import open_array
from dkmeans.io.arrays.variables import Stored, Variable, regular_starts
from dkmeans.io.cells.elements import Elements
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.source import ReadPlan
from tests.fields.maps import MAP, fit, opened, sea, stacked
from tests.memory import peak_bytes
from tests.web import Web

FIELD = sea()


@pytest.fixture(scope="module")
def by_hand():
    return fit(stacked(FIELD))


def to_zarr(field, path, **encoding):
    with warnings.catch_warnings(action="ignore"):  # of consolidated metadata
        field.to_dataset().to_zarr(path := path.with_suffix(".zarr"), encoding={field.name: encoding})
    return path


def to_netcdf(field, path, engine, **encoding):
    field.to_netcdf(path := path.with_suffix(".nc"), engine=engine, encoding={field.name: encoding})
    return path


ROUTES = {
    "xarray": lambda path: FIELD,
    "float64, time last": lambda path: FIELD.astype("float64").transpose("lon", "lat", "time"),
    "a Dataset with bounds": lambda path: FIELD.to_dataset().assign(edges=(("lat", "side"), np.ones((7, 2)))),
    "Dask by time": lambda path: FIELD.chunk(time=15),
    "Dask by tiles": lambda path: FIELD.transpose("lat", "time", "lon").chunk(time=25, lat=4, lon=5),
    "Zarr by time": lambda path: to_zarr(FIELD, path, chunks=(7, 7, 9)),
    "Zarr by series": lambda path: to_zarr(FIELD.transpose("lon", "lat", "time"), path, chunks=(5, 3, 40)),
    "Zarr in shards": lambda path: to_zarr(FIELD, path, chunks=(10, 4, 5), shards=(20, 8, 10)),
    "netCDF 3": lambda path: to_netcdf(FIELD, path, "scipy", _FillValue=-999.0),
    "netCDF 4": lambda path: to_netcdf(FIELD, path, "netcdf4", chunksizes=(9, 3, 4), zlib=True),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_fit_of_the_stacked_cells(route, by_hand, tmp_path):
    model = fit(opened(ROUTES[route](tmp_path / "sea")))
    assert (model.fingerprint_, model.n_features_in_) == (by_hand.fingerprint_, 52)
    labels = xr.DataArray(by_hand.labels_, {"time": FIELD["time"]})
    xr.testing.assert_equal(model.labels_, labels)
    maps, means = model.to_xarray(), FIELD.astype("float64").groupby(labels.rename("cluster")).mean()
    xr.testing.assert_allclose(maps, means, rtol=1e-12)
    assert (maps.name, maps.attrs, maps["lat"].attrs) == ("sst", FIELD.attrs, FIELD["lat"].attrs)


@settings(max_examples=40)
@given(st.data())
def test_any_chunks_in_any_order_are_read_within_any_buffer(data):
    values = np.arange(3 * 5 * 4 * 6, dtype="float32").reshape(3, 5, 4, 6)
    order, n_features = data.draw(st.permutations(range(4))), data.draw(st.integers(2, 3))
    chunks = [data.draw(st.integers(1, n)) for n in values.shape]
    stored = Stored(values.shape, values.dtype, values.__getitem__)
    variable = Variable(stored, chunk_starts=regular_starts(values.shape, chunks))
    reader = open_array("the array", variable, tuple(order[:n_features]))
    width = reader.fields[0].width
    cells = data.draw(st.lists(st.integers(0, width - 1), min_size=1, max_size=9, unique=True))
    plan = ReadPlan(
        4, data.draw(st.sampled_from([1, 600, 1 << 20])), data.draw(st.sampled_from([None, False]))
    )
    parts = reader.parts(Selection((Pick(0, "", width, Elements(cells)),)), 1).parts
    found = np.concatenate([block.values for part in parts for block in part.read(plan)])
    expected = values.transpose(*sorted(order[n_features:]), *order[:n_features]).reshape(-1, width)
    np.testing.assert_array_equal(found, expected[:, cells])


@pytest.mark.parametrize("chunks", [None, {"member": 1, "time": 15, "lon": 4}])
def test_members_and_times_are_rows_and_label_their_grid(chunks):
    field = xr.concat([sea(seed=1), sea(seed=2)], "member").expand_dims(level=[500], axis=2)
    expected = fit(stacked(field, ("level", *MAP)))
    model = fit(opened(field.chunk(chunks) if chunks else field, ("level", *MAP)))
    assert (model.fingerprint_, model.labels_.dims) == (expected.fingerprint_, ("member", "time"))
    assert model.labels_.values.ravel().tolist() == expected.labels_.tolist()


@pytest.mark.parametrize("is_lazy", [False, True])
def test_variables_stand_side_by_side_each_with_its_own_dimensions_and_land(is_lazy):
    air, index = sea(seed=3, land=False).transpose("lon", "time", "lat"), FIELD.isel(lat=1, lon=1, drop=True)
    both = xr.Dataset({"sst": FIELD, "air": air, "index": index})
    model = fit(opened(both.chunk(time=25) if is_lazy else both, variable=["sst", "air", "index"]))
    expected = fit(np.column_stack([stacked(FIELD), stacked(air), index]))
    assert model.fingerprint_ == expected.fingerprint_
    means = both.astype("float64").groupby(model.labels_.compute().rename("cluster")).mean()
    xr.testing.assert_allclose(model.to_xarray(), means.transpose("cluster", *MAP), rtol=1e-12)
    assert list(model.to_frame().columns[[0, -2, -1]]) == [
        "sst[lat=90 lon=-0.2]",
        "air[lat=20.1 lon=0.5]",
        "index",
    ]
    assert model.predict(opened(both, variable=["air", "index", "sst"])).equals(model.labels_)
    with pytest.raises(InputError, match="has no variable 'air', which the model needs"):
        model.predict(opened(FIELD))


def test_files_that_follow_each_other_are_matched_by_their_coordinates(by_hand, tmp_path):
    to_netcdf(FIELD[:25], tmp_path / "a", "scipy")
    to_netcdf(FIELD[25:, ::-1].transpose("time", "lon", "lat"), tmp_path / "b", "scipy")
    assert fit(opened(tmp_path / "*.nc")).fingerprint_ == by_hand.fingerprint_
    for other in FIELD.assign_coords(lon=FIELD["lon"] + 1), FIELD[..., 1:]:
        to_netcdf(other, tmp_path / "c", "scipy")
        with pytest.raises(InputError, match=r"c\.nc.* lies on another grid than .*a\.nc.*its 'lon'"):
            fit(opened(tmp_path / "*.nc"))


def test_a_variable_without_any_value_is_refused():
    with pytest.raises(InputError, match=r"every cell of 'ice' of .* is missing"):
        fit(opened(xr.Dataset({"sst": FIELD, "ice": FIELD * np.nan})))


@pytest.mark.parametrize("chunks", [None, {"time": 15, "lat": 4}])
def test_a_coordinate_of_the_rows_can_be_kept_and_weigh_them(chunks):
    field = FIELD.assign_coords(length=("time", np.arange(40) % 3))
    days = opened(field.chunk(chunks) if chunks else field)
    model = dkmeans.KMeans(3).fit(days, sample_weight="length")
    expected = dkmeans.KMeans(3).fit(stacked(FIELD), sample_weight=np.arange(40) % 3)
    assert model.fingerprint_ == expected.fingerprint_
    typical = model.nearest_rows(days, 2, keep=["time"])
    np.testing.assert_array_equal(typical["time"], FIELD["time"][typical["row"].values])


def test_a_packed_field_is_read_from_a_web_server(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32767}
    path = to_zarr(FIELD, tmp_path / "sea", chunks=(25, 4, 9), **packing)
    with Web(tmp_path) as web:
        model = fit(opened(f"{web.url}/sea.zarr"))
    assert model.fingerprint_ == fit(stacked(xr.open_zarr(path, chunks=None)["sst"])).fingerprint_
    assert model.to_xarray().attrs == FIELD.attrs


def test_a_plain_array_is_a_field_by_the_positions_of_its_axes(by_hand):
    model = fit(opened(FIELD.values, (1, -1)))
    assert (model.fingerprint_, model.to_xarray().shape) == (by_hand.fingerprint_, (3, 7, 9))


@pytest.mark.parametrize(
    ("dims", "text"),
    [
        (("lat", "x"), "names 'x'"),
        (("lat", "lat"), "names the axis 'lat' twice"),
        (("time", *MAP), "leaves no rows"),
        ({"lat", "lon"}, "axes in order"),
        ((), "axes in order"),
    ],
)
def test_wrong_dimensions_are_refused(dims, text):
    with pytest.raises(InputError, match=text):
        opened(FIELD, dims)
    with pytest.raises(InputError, match=text):
        opened(FIELD.to_dataset(), dims, variable=["sst"])


def test_a_fine_field_is_told_a_line_that_coarsens_it_enough():
    field = xr.DataArray(np.zeros((2, 721, 400), "float32"), dims=("time", *MAP))
    with pytest.raises(InputError, match=r"288,400 cells .* the limit is 65,536") as caught:
        fit(opened(field), 1)
    coarse = eval(re.search(r"field\.coarsen.*", str(caught.value))[0])
    assert coarse.shape == (2, 240, 133)


def test_only_cells_with_values_count_towards_the_limit():
    field = xr.DataArray(np.full((3, 300, 300), np.nan, "float32"), dims=("time", *MAP))
    field[:, 100:103, 7:9] = np.arange(18).reshape(3, 3, 2)
    assert fit(opened(field)).fingerprint_ == fit(np.arange(18).reshape(3, 6)).fingerprint_


@pytest.mark.parametrize("through_dask", [False, True])
def test_whole_series_of_cells_are_turned_into_rows_within_the_buffer(through_dask, tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.io.arrays.dask_parts._LARGEST_JOINED_BYTES", 1 << 16)
    values = np.arange(40 * 50 * 1000, dtype="float32").reshape(40, 50, 1000)  # 8 MB
    path = to_zarr(xr.DataArray(values, dims=(*MAP, "time"), name="t"), tmp_path / "t", chunks=(10, 5, 1000))
    source = opened(xr.open_zarr(path) if through_dask else path)._source()
    blocks = (block for part in source.parts for block in part.read(ReadPlan(50, 1 << 20)))
    rows = iter(np.split(values.reshape(-1, 1000).T, 1000))

    def compare():
        assert all((row == next(rows)).all() for block in blocks for row in block.values)

    assert peak_bytes(compare) < 3 << 20
    assert next(rows, None) is None


def test_a_part_of_a_global_field_pickles_small(tmp_path):
    np.save(tmp_path / "globe.npy", np.zeros((1, 181, 360), "float32"))
    lat, lon = np.mgrid[:181, :360]
    is_sea = (np.sin(lat / 9) + np.cos(lon / 13) < 0.5).ravel()
    (part,) = opened(tmp_path / "globe.npy", (1, 2))._with_cells({0: is_sea})._source().parts
    assert len(packed := pickle.dumps(part)) < 5000
    assert pickle.loads(packed).selection == part.selection


def test_a_persisted_field_outlives_its_file(by_hand, tmp_path):
    path = to_netcdf(FIELD, tmp_path / "sea", "scipy")
    held = dkmeans.open_dataset(path, feature_dim="lat,lon").persist()
    path.unlink()
    model = fit(held)
    assert model.labels_.values.tolist() == by_hand.labels_.tolist()
    assert model.to_xarray()["lon"].equals(FIELD["lon"])
    assert "field:    'sst' on lat: 7, lon: 9" in repr(held)


def test_the_only_field_of_a_file_is_found_beside_bounds_and_areas(tmp_path):
    beside = {"time_bnds": (("time", "nbnds"), np.zeros((40, 2))), "area": (MAP, np.ones((7, 9)))}
    xr.Dataset({"sst": FIELD, **beside}).to_netcdf(tmp_path / "one.nc", engine="scipy")
    assert fit(opened(tmp_path / "one.nc")).fingerprint_ == fit(opened(FIELD)).fingerprint_
    xr.Dataset({"sst": FIELD, "salt": FIELD, **beside}).to_netcdf(tmp_path / "two.nc", engine="scipy")
    with pytest.raises(InputError, match=r"from: 'salt', 'sst'\.$"):
        opened(tmp_path / "two.nc")


@pytest.mark.parametrize("dims", [MAP, "lat"])
def test_a_slice_against_the_latitudes_names_the_empty_dimension(dims):
    empty = FIELD.sel(lat=slice(30, 80))
    for data, variable in (empty, None), (xr.Dataset({"sst": empty, "salt": empty}), ["sst", "salt"]):
        with pytest.raises(InputError, match="dimension 'lat' is empty"):
            fit(opened(data, dims, variable=variable), prepare=dkmeans.Prepare(weights=empty["lat"]))
