"""What labels on a grid take over from their input."""

import numpy as np
import pytest
import xarray as xr
import zarr

from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.lazy import on_grid
from dkmeans.io.outputs.labels.zarr_coordinates import link_attributes
from tests.io.reading import blocks_of

BAND = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize("opened", [False, True])
def test_gdals_projection_reaches_the_labels(tmp_path, opened):
    crs = {"url": "http://www.opengis.net/def/crs/EPSG/0/32633"}
    group = zarr.open_group(tmp_path / "scene.zarr", mode="w", zarr_format=2)
    for name in ("Band1", "Band2"):
        group.create_array(name, data=BAND, attributes={"_ARRAY_DIMENSIONS": ["Y", "X"], "_CRS": crs})
    data = xr.open_zarr(group.store, consolidated=False) if opened else tmp_path / "scene.zarr"
    grid = open_dataset(data, variable=["Band1", "Band2"])._source().grid
    assert link_attributes(grid) == on_grid(np.zeros(12), grid).attrs == {"_CRS": crs}


def test_a_projection_that_xarray_holds_as_a_variable_reaches_the_labels():
    band = (("y", "x"), BAND, {"grid_mapping": "crs"})
    grid = open_dataset(xr.Dataset({"a": band, "b": band, "crs": ((), 0, {"crs_wkt": "WKT"})}))._source().grid
    assert link_attributes(grid)["grid_mapping"] == "crs"
    assert on_grid(np.zeros(12), grid)["crs"].attrs == {"crs_wkt": "WKT"}


@pytest.mark.parametrize("lazy", [False, True])
def test_the_labels_of_a_stacked_array_unstack_as_it_does(lazy):
    coords = {"y": ("y", [9, 5, 1], {"units": "m"}), "x": np.arange(4).astype("M8[D]").astype("M8[ns]")}
    pixels = xr.DataArray(BAND, coords, ("y", "x")).stack(pixel=("y", "x"))[1:]
    grid = open_dataset(pixels.expand_dims("band").T)._source().grid
    labels = on_grid((pixels.chunk() if lazy else pixels).data, grid)
    xr.testing.assert_identical(labels.unstack(), pixels.unstack().rename("label"))


def test_weights_on_a_grid_are_matched_by_their_coordinates():
    values = xr.DataArray(np.arange(12.0).reshape(3, 4), {"y": [30, 20, 10], "x": list("abcd")})
    weights = values.sortby("y").sel(x=list("cadb")).T
    source = open_dataset(values.to_dataset(name="v"), variable=["v"])._source(weights=weights)
    (block,) = blocks_of(source)
    assert block.weights.tolist() == block.values[:, 0].tolist() == list(range(12))
