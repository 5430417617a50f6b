"""What lies along some axes of a grid, coordinates or weights, reaches every row."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dkmeans
from dkmeans.errors import InputError
from dkmeans.io.arrays import broadcasting
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import blocks_of, kept_of, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

ROWS = "time", "y", "x"
ROUTES = ["memory", "Dask", "lazy", "Zarr", "netCDF", "netCDF3", "persisted", "several", "half in memory"]


def field(calendar="standard"):
    rng = np.random.default_rng(0)
    coords = {
        "time": xr.date_range("2001-02-27", periods=5, calendar=calendar),
        "y": np.float32([60.1, 50.1, 40.1]),
        "x": [0, 10, 20, 30],
        "lon": (("x", "y"), rng.random((4, 3))),
    }
    variables = {
        "t": (("time", "level", "y", "x"), rng.normal(size=(5, 2, 3, 4))),
        "area": (("y", "x"), 1 + rng.random((3, 4))),
    }
    return xr.Dataset(variables, coords)


def opened(route, data, folder):
    """Return the variable t with its levels as features."""
    source, variable = data, ["t"] if route == "several" else "t"
    if route in ("Zarr", "persisted", "several"):
        data.to_zarr(source := folder / "a.zarr", encoding={"t": {"chunks": (2, 1, 2, 4)}})
    elif route == "Dask":
        source = data.chunk(time=2, y=2)
    elif route == "half in memory":
        source = data.chunk(x=3).assign(t=data["t"].variable)
    elif route != "memory":
        data.to_netcdf(source := folder / "a.nc", engine="scipy" if route == "netCDF3" else "netcdf4")
        source = xr.open_dataset(source) if route == "lazy" else source
    dataset = open_dataset(source, variable=variable, feature_dim="level")
    return dataset.persist() if route == "persisted" else dataset


def by_row(values, data):
    return values.broadcast_like(data["t"].isel(level=0)).transpose(*ROWS).values.ravel()


def weights_of(dataset, weights):
    blocks = blocks_of(dataset._source(weights=weights, n_parts=3), ReadPlan(7, 1 << 20))
    return np.concatenate([block.weights for block in blocks])


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_coordinates_and_variables_of_fewer_axes_are_columns(route, is_large, tmp_path, monkeypatch):
    if is_large:
        monkeypatch.setattr(broadcasting, "_MOST_LOADED", 0)
    dataset = opened(route, data := field(), tmp_path)
    names = ["time", "y", "x", "lon", "area"]
    for source in (dataset._source(keep=names), dataset._kept_source(names)):
        table = kept_of(source)
        assert table.schema == source.kept_schema
        for name in names:
            np.testing.assert_array_equal(table[name], by_row(data[name], data))
    np.testing.assert_array_equal(weights_of(dataset, "area"), by_row(data["area"], data))
    assert dataset._source(weights="area").n_features == 2
    np.testing.assert_array_equal(read(dataset, columns="x")[:, 0], by_row(data["x"], data))


@pytest.mark.parametrize("route", ["memory", "Zarr", "netCDF"])
def test_the_times_of_another_calendar_are_kept_as_text_and_align_weights(route, tmp_path):
    dataset = opened(route, data := field("360_day"), tmp_path)
    days = [f"2001-{day} 00:00:00" for day in ("02-27", "02-28", "02-29", "02-30", "03-01")]
    assert kept_of(dataset._source(keep=["time"]))["time"].to_pylist() == np.repeat(days, 12).tolist()
    weights = data["time"].dt.day
    np.testing.assert_array_equal(weights_of(dataset, weights[::-1]), by_row(weights, data))


def test_the_pixels_of_a_geotiff_keep_their_place(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 900)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 3, 2, 2, dtype="uint8", **place) as file:
        file.write(np.ones((2, 2, 3), np.uint8))
    table = kept_of(open_dataset(tmp_path / "a.tif")._source(keep=["x", "y"]))
    assert table.to_pydict() == {"x": [505, 515, 525] * 2, "y": [895] * 3 + [885] * 3}


@pytest.mark.parametrize("route", ["Zarr", "Dask"])
def test_a_coordinate_in_one_chunk_neither_joins_the_parts_nor_travels_whole(route, tmp_path):
    days = xr.DataArray(np.ones((40_000, 16)), {"day": np.arange(40_000.0)}, ("day", "cell"), "v")
    days.chunk(day=10_000).to_zarr(tmp_path / "a.zarr", encoding={"day": {"chunks": 40_000}})
    dataset = open_dataset(tmp_path / "a.zarr" if route == "Zarr" else days.chunk(day=10_000))
    source = dataset._source(keep=["day"], n_parts=4)
    assert [part.n_rows for part in source.parts] == [10_000] * 4
    assert route == "Dask" or len(pickle.dumps(source.parts[1])) < days["day"].nbytes / 2
    np.testing.assert_array_equal(kept_of(source)["day"], days["day"])


def test_outputs_have_the_coordinates_and_zarr_has_them_once(tmp_path):
    dataset = opened("memory", data := field(), tmp_path)
    model = dkmeans.KMeans(2).fit(dataset)
    found = model.nearest_rows(dataset, 3, keep=["time", "lon"])
    np.testing.assert_array_equal(found["lon"], by_row(data["lon"], data)[found["row"]])
    model.write_labels(dataset, tmp_path / "labels.zarr", keep=["time", "y", "area"])
    with xr.open_zarr(tmp_path / "labels.zarr") as labels:
        assert (set(labels.data_vars), labels["y"].dims) == ({"label", "area"}, ("y",))


@pytest.mark.parametrize("route", ["memory", "Dask", "Zarr", "persisted"])
def test_weights_are_broadcast_by_name_and_aligned_by_coordinate(route, tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.io.weights._SMALL_BYTES", 0)
    dataset = opened(route, data := field(), tmp_path)
    by_y, by_day, area = data["y"] / 7, data["time"].dt.day, data["area"]
    longer = xr.DataArray([9, 40.1 / 7, 50.1 / 7, 60.1 / 7], {"y": [30.1, 40.1, 50.1, 60.1]})
    for given, meant in [
        (by_y[::-1], by_y),
        (longer, longer[:0:-1].drop_vars("y")),  # whose coordinates are float64
        (by_day[[3, 0, 4, 1, 2]], by_day),
        (area.T[::-1].chunk(x=3), area),
        ((by_day * data["x"]).T.expand_dims(height=[2]), by_day * data["x"]),
        (area.drop_vars(["x", "y"]), area),
        (xr.DataArray(2), xr.DataArray(2)),
    ]:
        np.testing.assert_array_equal(weights_of(dataset, given), by_row(meant, data))


def test_broadcast_weights_are_cut_anywhere_and_never_built_whole():
    shape, area = (7, 500, 1000), xr.DataArray(np.arange(500.0), dims="y")
    cells = xr.DataArray(np.broadcast_to(np.float32(0), (*shape, 1)), dims=(*ROWS, "level"))
    dataset = open_dataset(cells, feature_dim="level")
    tracemalloc.start()
    source = dataset._source(weights=area, n_parts=11)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(source.parts), peak < cells.size) == (11, True)
    found = np.concatenate([block.weights for block in blocks_of(source)]).reshape(shape)
    assert (found == area.values[:, None]).all()


def test_weights_that_do_not_match_the_grid_say_where(tmp_path):
    dataset = opened("memory", data := field(), tmp_path)
    by_y = data["y"] / 7
    for weights, message in [
        (by_y[:2], "no value at y=40.0?"),
        (by_y.assign_coords(y=[1, 2, 3]), "no value at y=60.0?"),
        (by_y[[0, 0, 1, 2]], "a y twice"),
        (by_y[:2].drop_vars("y"), "2 values along 'y', but .* has 3"),
        (data["t"].isel(time=0), r"along 'level', but the rows .* Prepare\(weights=\)"),
        (by_y.astype(str), "real numbers"),
        (by_y.values[None, :, None], r"has shape \(1, 3, 1\)"),
    ]:
        with pytest.raises(InputError, match=message):
            weights_of(dataset, weights)


def test_a_weight_for_every_row_goes_by_position_unless_it_has_the_grids_coordinates(tmp_path):
    dataset, numbers = opened("memory", field(), tmp_path), np.arange(60)
    for weights in (xr.DataArray(numbers), xr.DataArray(numbers.reshape(5, 3, 4))):
        np.testing.assert_array_equal(weights_of(dataset, weights), numbers)
    shifted = xr.DataArray(numbers.reshape(5, 3, 4), {"x": [5, 15, 25, 35]}, ROWS)
    with pytest.warns(dkmeans.DkmeansWarning, match="no value at x=0, so it is matched .* by position"):
        np.testing.assert_array_equal(weights_of(dataset, shifted), numbers)


@pytest.mark.parametrize("scale", [None, "robust"])
def test_a_row_that_is_skipped_needs_no_weight(scale):
    data = field()
    is_sea = (data["x"] > 0) | (data["y"] > 45)
    cells, area = open_dataset(data["t"].where(is_sea), feature_dim="level"), data["area"].where(is_sea)
    model = dkmeans.KMeans(3, missing="skip", scale=scale).fit(cells, sample_weight=area)
    plain = dkmeans.KMeans(3, missing="skip", scale=scale).fit(cells, None, by_row(area.fillna(0), data))
    assert model.fingerprint_ == plain.fingerprint_
    assert model.score(cells, sample_weight=area) == -plain.inertia_
    pd.testing.assert_frame_equal(
        model.describe(cells, sample_weight=area), plain.describe(cells, sample_weight=area.fillna(0))
    )
    assert model.partial_fit(cells, None, area).weights_ == pytest.approx(2 * plain.weights_)


def test_a_row_that_is_used_needs_its_weight():
    rows, weights = [[0.0], [np.nan], [1.0], [5.0]], [1, np.nan, 1, 1]
    filling = dkmeans.KMeans(2, missing="mean")
    for call, message in [
        (lambda: dkmeans.KMeans(2, missing="skip").fit(rows, None, [1, 1, np.nan, 1]), "weight in row 2"),
        (lambda: dkmeans.KMeans(2, missing="skip").fit(rows, None, [1, -1, 1, 1]), "weight in row 1"),
        (lambda: filling.fit(rows, None, weights), "weight in row 1"),
        (lambda: filling.fit(rows).score(rows, None, weights), "weight in row 1"),
        (lambda: dkmeans.KMeans(2).fit(rows, None, weights), "missing='skip'"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
