"""GeoTIFF as input and as labels. GDAL writes the one, and says where the other lies."""

import pickle
from pathlib import Path

import fsspec
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio import Affine
from rasterio.control import GroundControlPoint

import dkmeans
from dkmeans.errors import DkmeansError, DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.outputs.labels import geotiff
from dkmeans.io.source import ReadPlan
from tests.io.cases import UTM, raster
from tests.io.reading import assert_same, read, values_of
from tests.io.writing import begin, check, write

CUBE = np.random.default_rng(0).integers(1, 200, (4, 40, 35)).astype("u1")
ROWS = CUBE.reshape(4, -1).T.astype("f8")
LABELS = np.arange(40 * 35).reshape(40, 35) - 1
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
SAMPLE = Path(__file__).parent / "samples" / "labels-v1.tif"


@pytest.fixture(autouse=True)
def small_stripes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(geotiff, "_STRIPE_PIXELS", 1)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {}),  # GDAL calls the fourth band alpha
        ("i2", {"interleave": "band", "compress": "lzw", **TILES}),
        ("f4", {"endianness": "big", "bigtiff": "yes", "nbits": 16}),
        ("u2", {"driver": "COG"}),
    ],
)
def test_the_bands_are_the_features_and_nodata_is_missing(dtype, options):
    for nodata in (None, 7):
        raster("a.tif", CUBE.astype(dtype), nodata=nodata, **options).close()
        found = values_of(open_dataset("a.tif", nodata=9)._source(), ReadPlan(100, 3000))
        assert_same(found, np.where(np.isin(ROWS, [9, nodata]), np.nan, ROWS))


@pytest.mark.parametrize("kind", ["inside", "beside", "alpha"])
def test_a_masked_pixel_is_missing_in_every_band(tmp_path, kind):
    mask = np.where(CUBE[3] > 50, 255, 0).astype("u1")
    bands = np.vstack([CUBE[:3], mask[None]]) if kind == "alpha" else CUBE[:3]
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "inside"), raster("a.tif", bands, **TILES) as file:
        if kind != "alpha":
            file.write_mask(mask)
    assert Path("a.tif.msk").exists() == (kind == "beside")
    fsspec.filesystem("memory").put(str(tmp_path), tmp_path.name, recursive=True)
    for path in (".", f"memory://{tmp_path.name}"):
        assert_same(read(path), np.where(mask.reshape(-1, 1), ROWS[:, :3], np.nan))


@pytest.mark.parametrize("scales", [[0.1] * 4, [0.1, 1, 2, 3]])
def test_bands_have_their_names_scales_and_offsets(scales):
    with raster("a.tif", CUBE, nodata=7) as file:
        file.descriptions, file.scales, file.offsets = ["r", "g", "b", "nir"], scales, [-1.5] * 4
    expected = np.where(ROWS == 7, np.nan, ROWS * scales - 1.5)
    assert_same(read("a.tif", columns=["nir", "r"]), expected[:, [3, 0]])


def test_files_of_one_band_are_bands_on_one_area_and_else_tiles():
    raster("B2.tif", CUBE[:1]).close(), raster("B10.tif", CUBE[1:2].astype("f4")).close()
    assert open_dataset(".").columns == ("B2", "B10")
    assert_same(read("."), ROWS[:, :2])
    raster("east.tif", CUBE[2:3], transform=UTM["transform"] @ Affine.translation(35, 0)).close()
    assert_same(read(["B2.tif", "east.tif"])[:, 0], ROWS.T[[0, 2]].ravel())
    raster("coarse.tif", CUBE[:1, :8, :7], transform=UTM["transform"] @ Affine.scale(5)).close()
    raster("shifted.tif", CUBE[:1], transform=UTM["transform"] @ Affine.translation(0.5, 0)).close()
    for odd in ("coarse.tif", "shifted.tif", "east.tif"):
        with pytest.raises(InputError, match=f"cover one area, as bands do, but {odd} has another grid"):
            open_dataset(["B2.tif", "B10.tif", odd])


def test_a_tiff_of_several_pages_is_not_taken_for_its_first():
    raster("a.tif", CUBE[:1]).close(), raster("a.tif", CUBE[1:2], append_subdataset="yes").close()
    with pytest.raises(InputError, match="holds 2 pages"):
        open_dataset("a.tif")


def labelled(data, name="labels.tif", **options):
    dataset = data if isinstance(data, dkmeans.Dataset) else open_dataset(data, feature_dim="band")
    write(name, LABELS.ravel(), dataset, **options)
    return rasterio.open(name)


POINTS = [
    GroundControlPoint(row, column, 10 + column / 9, 50 - row / 9, 1.0)
    for row in (0, 40)
    for column in (0, 35)
]
SENSOR = {f"{a}_{b}": "2" for a in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for b in ("OFF", "SCALE")} | {
    f"{a}_{b}_COEFF": " ".join(["1"] * 20) for a in ("LINE", "SAMP") for b in ("NUM", "DEN")
}


@pytest.mark.parametrize(
    "place",
    [
        UTM,
        {"crs": "EPSG:4326", "transform": Affine(1 / 3600, 0, 10.1, 0, -1 / 3600, 50.7)},
        {"transform": UTM["transform"] @ Affine.rotation(20)},
        {"crs": "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +lon_0=18 +R=6371229"},  # in a file beside it
        {"crs": "EPSG:4326", "transform": None, "gcps": POINTS},
        {"crs": None, "transform": None, "rpcs": SENSOR},
    ],
)
def test_labels_lie_exactly_where_their_geotiff_does_also_by_way_of_zarr(place):
    def position(file):
        points = [(each.row, each.col, each.x, each.y, each.z) for each in file.gcps[0]]
        return file.crs, file.transform, points, file.gcps[1], file.rpcs

    raster("a.tif", CUBE, **place).close()
    write("labels.zarr", LABELS.ravel(), open_dataset("a.tif"))
    write("again.tif", LABELS.ravel(), open_dataset("labels.zarr", variable=["label"]))
    with rasterio.open("a.tif") as scene, labelled("a.tif") as labels, rasterio.open("again.tif") as again:
        assert position(labels) == position(again) == position(scene)
        np.testing.assert_array_equal(labels.read(1), LABELS)


def test_a_fit_labels_its_scene_as_geotiff_zarr_and_xarray():
    raster("a.tif", CUBE, nodata=7).close()
    model = dkmeans.KMeans(3, missing="skip").fit("a.tif")
    model.write_labels("a.tif", "labels.tiff"), model.write_labels("a.tif", "labels.zarr")
    expected = model.predict(np.where(ROWS == 7, np.nan, ROWS)).reshape(40, 35)
    with rasterio.open("labels.tiff") as labels:
        np.testing.assert_array_equal(labels.read(1), expected)
        np.testing.assert_array_equal(labels.read_masks(1) == 0, (CUBE == 7).any(0))
        for grid in (model.labels_, xr.open_zarr("labels.zarr")["label"]):
            np.testing.assert_array_equal(grid, expected)
            assert (grid["x"][3], grid["y"][2]) == pytest.approx(labels.xy(2, 3), abs=1e-6)
            assert labels.crs == grid["spatial_ref"].attrs["crs_wkt"]
        assert labels.crs == grid.attrs["_CRS"]["wkt"]
    model.labels_.to_netcdf("labels.nc")


def cube(dims=("y", "x"), first=None, second=None, **coords):
    axes = (
        np.arange(40) * -2.0 + 60 if first is None else first,
        np.arange(35) + 0.5 if second is None else second,
    )
    return xr.DataArray(CUBE, {**dict(zip(dims, axes, strict=True)), **coords}, ("band", *dims), name="cube")


LAMBERT = pyproj.CRS("EPSG:3035")
CF_ALONE = {key: value for key, value in LAMBERT.to_cf().items() if key != "crs_wkt"}
STALE = {"crs_wkt": LAMBERT.to_wkt(), "GeoTransform": "0 1 0 61 0 -1"}
GRIDS = {
    "degrees": (cube(("lat", "lon"), np.arange(40, dtype="f4") / 10 + 40), "EPSG:4326"),
    "east first": (cube(("lon", "lat")), "EPSG:4326"),
    "one time": (cube(("latitude", "longitude")).expand_dims(time=[1]), "EPSG:4326"),
    "sliced": (cube(spatial_ref=((), 0, STALE)), LAMBERT),
    "an attribute": (cube().assign_attrs({"proj:code": "EPSG:3035"}), LAMBERT),
    "CF": (cube(crs=((), 0, CF_ALONE)).assign_attrs(grid_mapping="crs"), LAMBERT),
}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_gdal_finds_each_label_at_the_coordinates_of_its_pixel(name, stored):
    data, crs = GRIDS[name]
    data.to_netcdf("cube.nc")
    first, second = np.meshgrid(*(data[dim] for dim in data.dims[-2:]), indexing="ij")
    x, y = (first, second) if name == "east first" else (second, first)
    with labelled("cube.nc" if stored else data) as labels:
        columns, rows = ~labels.transform @ (x.astype(float), y.astype(float))
        np.testing.assert_allclose([columns % 1, rows % 1], 0.5, atol=1e-3)
        np.testing.assert_array_equal(labels.read(1)[rows.astype(int), columns.astype(int)], LABELS)
        assert labels.transform.is_rectilinear
        there = pyproj.Transformer.from_crs(labels.crs.to_wkt(), crs, always_xy=True).transform(20, 50)
        assert there == pytest.approx((20, 50), abs=1e-2)


def test_a_stored_array_has_the_grid_mapping_that_it_names():
    arrays = {name: cube().assign_attrs(grid_mapping=f"of_{name}") for name in "ab"}
    xr.Dataset(arrays | {"of_a": ((), 0, {"crs": "EPSG:32633"}), "of_b": ((), 0, STALE)}).to_netcdf("a.nc")
    with labelled(open_dataset("a.nc", variable="a", feature_dim="band")) as labels:
        assert labels.crs == "EPSG:32633"


def test_kilometres_become_the_projections_metres_and_a_transform_needs_no_coordinates():
    data = cube(first=("y", np.arange(40.0), {"units": "km"})).assign_attrs(crs="EPSG:3035")
    with labelled(data) as labels:
        assert labels.transform == Affine(1, 0, 0, 0, 1000, -500)
    bare = xr.DataArray(
        CUBE, dims=("band", "y", "x"), attrs={"crs": "EPSG:32633", "transform": UTM["transform"]}
    )
    with labelled(bare, overwrite=True) as labels:
        assert (labels.crs, labels.transform) == (UTM["crs"], UTM["transform"])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("data", "lack"), [(cube(), "projection"), (cube().drop_vars(["x", "y"]), "coordinates")]
)
def test_labels_that_nothing_places_come_with_a_warning(data, lack):
    with pytest.warns(DkmeansWarning, match=f"has no {lack}"):
        labels = labelled(data)
    with labels:
        np.testing.assert_array_equal(labels.read(1), LABELS)
        assert labels.crs is None


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {}, "needs one grid"),
        (cube(), {"distance": True}, "labels alone"),
        (cube().expand_dims(time=2), {}, "two axes"),
        (cube(first=np.arange(40) ** 1.1), {}, "'y' have no even step"),
        (cube(first=np.arange(40).astype("M8[s]")), {}, "no lengths or degrees"),
        (cube(lat=(("y", "x"), LABELS)).drop_vars(["x", "y"]), {}, "coordinates for each grid point"),
        (cube(a=((), 0, STALE), b=((), 0, {"crs": "EPSG:4326"})), {}, "several projections"),
        (cube().assign_attrs(crs="the usual"), {}, "projection is not understood"),
    ],
)
def test_what_a_geotiff_cannot_hold_is_refused_before_any_work(tmp_path, data, options, message):
    with pytest.raises(InputError, match=message):
        check("labels.tif", data if data is None else open_dataset(data, feature_dim="band"), **options)
    assert not list(tmp_path.iterdir())


def test_an_old_geotiff_stays_until_the_new_one_is_whole_and_takes_its_sidecars_along(tmp_path, monkeypatch):
    data = GRIDS["degrees"][0]
    raster("labels.tif", CUBE).close(), Path("labels.tif.ovr").touch()
    before = Path("labels.tif").read_bytes()
    with pytest.raises(InputError, match="already exists"):
        labelled(data)
    with monkeypatch.context() as patch:
        patch.setattr(rasterio.io.DatasetWriter, "write", lambda *_, **__: None)
        with pytest.raises(DkmeansError, match="does not read back"):
            labelled(data, overwrite=True)
    assert (Path("labels.tif").read_bytes(), len(list(tmp_path.iterdir()))) == (before, 2)
    labelled(data, overwrite=True, on_cluster=True).close()
    assert list(tmp_path.iterdir()) == [tmp_path / "labels.tif"]
    assert len(pickle.dumps(begin("more.tif", open_dataset("labels.tif")))) < 3000


def test_labels_match_the_stored_sample_of_version_1():
    raster("a.tif", CUBE).close()
    with labelled("a.tif") as labels, rasterio.open(SAMPLE) as sample:
        assert labels.meta == sample.meta
        assert (sample.dtypes, sample.nodata, sample.descriptions) == (("int32",), -1, ("label",))
        assert labels.tags()["dkmeans_labels_version"] == sample.tags()["dkmeans_labels_version"] == "1"
        np.testing.assert_array_equal(sample.read(1), LABELS)
