"""Missing values, in tables and on grids."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dkmeans import InputError, KMeans, open_dataset
from tests.samples import bits, mixture

X = mixture(600, 3, 4)
NAMES = ["a", "depth", "c"]
HOLES = np.random.default_rng(0).random(600) < 0.4
COORDINATES = {"y": np.arange(20) * 0.5, "x": np.arange(30) + 100}


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, None])
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_survey_names_the_column_and_row_of_a_missing_value(value, suffix, tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).astype("Float64" if value is None else float)
    model = KMeans(3).fit(frame)
    frame.loc[599, "depth"] = value
    for number in range(3):
        piece = frame[200 * number :][:200]
        getattr(piece, f"to_{suffix}")(tmp_path / f"part-{number}.{suffix}", index=False)
    events = []
    with pytest.raises(InputError, match=r"'depth' has 1 missing value .* row 599 \(.*part-2\."):
        KMeans(3, progress=events.append).fit(tmp_path / f"*.{suffix}")
    assert [event.phase for event in events if event.fraction == 1] == ["survey"]
    with pytest.raises(InputError, match=r"'depth' .* row 599 "):
        model.predict(frame)


def test_lazy_labels_name_the_right_row_of_a_missing_value():
    x = X.copy()
    x[599, 1] = np.nan
    with pytest.raises(InputError, match=r"column 1 .* row 599 "):
        KMeans(3).fit(X).predict(da.from_array(x, chunks=(100, 3))).compute()


@pytest.mark.parametrize("missing", ["raise", "skip", "mean"])
def test_a_column_without_any_value_is_named(missing):
    with pytest.raises(InputError, match=r"'depth' is missing .* every one of the 600 rows"):
        KMeans(3, missing=missing).fit(pd.DataFrame(X, columns=NAMES).assign(depth=np.nan))


@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
def test_rows_that_all_have_a_gap_can_be_filled_but_not_skipped(scale):
    x = np.where(np.arange(600)[:, None] % 3 == np.arange(3), np.nan, X)
    with pytest.raises(InputError, match=r"all 600 rows .* missing"):
        KMeans(3, scale=scale, missing="skip").fit(x)
    filled = KMeans(3, scale=scale).fit(np.where(np.isnan(x), np.nanmean(x, axis=0), x))
    np.testing.assert_array_equal(KMeans(3, scale=scale, missing="mean").fit_predict(x), filled.labels_)


@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
def test_skipped_rows_are_as_if_absent(scale):
    x = X.copy()
    x[HOLES] = [np.nan, 1e9, 0]
    model, complete = KMeans(4, scale=scale, missing="skip").fit(x), KMeans(4, scale=scale).fit(X[~HOLES])
    assert bits(model) == bits(complete) | {"n_skipped_": HOLES.sum()}
    np.testing.assert_array_equal(model.labels_[~HOLES], complete.labels_)
    assert (model.labels_[HOLES] == -1).all()
    np.testing.assert_array_equal(np.isnan(model.transform(x)).all(axis=1), HOLES)
    assert model.score(x) == -complete.inertia_


def test_new_rows_are_filled_with_the_means_of_the_fit():
    model = KMeans(4, missing="mean").fit(X)
    found = model.transform([[np.nan, 5, np.inf]])
    np.testing.assert_allclose(found, model.transform([[X[:, 0].mean(), 5, X[:, 2].mean()]]))


def cube_of(values):
    return xr.DataArray(values.T.reshape(3, 20, 30), dims=("band", "y", "x"), coords=COORDINATES)


def assert_labels_lie_on_the_grid(dataset, values):
    model, expected = KMeans(4, missing="skip").fit(dataset), np.full(600, -1, np.int32)
    complete = KMeans(4).fit(values[~HOLES])
    expected[~HOLES] = complete.labels_
    assert (model.fingerprint_, model.n_skipped_) == (complete.fingerprint_, HOLES.sum())
    assert f"{HOLES.sum()} of them skipped" in model.summary()
    for labels in (model.labels_, model.predict(dataset)):
        xr.testing.assert_equal(labels, xr.DataArray(expected.reshape(20, 30), COORDINATES, ("y", "x")))
        assert labels.dtype == np.int32


@pytest.mark.parametrize("place", ["memory", "dask", "zarr"])
@pytest.mark.parametrize("nodata", [None, -9999])
def test_a_cube_with_holes_gets_labels_on_its_grid(place, nodata, tmp_path):
    values = X if nodata is None else (100 * X).astype(np.int16)
    cube = cube_of(np.where(HOLES[:, None], np.nan if nodata is None else nodata, values))
    if place != "memory":
        cube = cube.chunk(band=1, y=7, x=11)
    if place == "zarr":
        cube.to_dataset(name="cube").to_zarr(cube := tmp_path / "cube.zarr", consolidated=False)
    assert_labels_lie_on_the_grid(open_dataset(cube, feature_dim="band", nodata=nodata), values)


def test_packed_variables_are_decoded_as_xarray_decodes_them(tmp_path):
    bands = dict(zip(NAMES, cube_of(np.where(HOLES[:, None], np.nan, X)), strict=True))
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -9999}
    path = tmp_path / "packed.zarr"
    xr.Dataset(bands).to_zarr(path, encoding=dict.fromkeys(NAMES, packing), consolidated=False)
    decoded = xr.open_zarr(path, consolidated=False)[NAMES].to_dataarray().to_numpy().reshape(3, -1).T
    assert_labels_lie_on_the_grid(open_dataset(path, variable=NAMES), decoded)
