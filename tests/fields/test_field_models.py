"""A model of fields: its left-out cells, how it matches other fields, and how it is shown and stored."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dkmeans
from dkmeans import InputError
from tests.fields.maps import MAP, fit, opened, sea, stacked

FIELD, LATER = sea(), sea(seed=1)
CURVED = FIELD.rename(lat="y", lon="x").drop_vars(["y", "x"])
CURVED = CURVED.assign_coords(lat=(("y", "x"), np.add.outer(np.arange(7.1, 14), np.arange(9) / 7)), depth=5)


@pytest.fixture(scope="module")
def model():
    return fit(opened(FIELD))


@pytest.fixture(scope="module")
def by_hand():
    return fit(stacked(FIELD))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("chunks", [None, 1, 15])
def test_a_cell_with_a_value_in_any_one_row_is_used(order, chunks):
    field = FIELD[:16].copy()
    field[0], field[-1, 0, 0] = np.nan, 2
    data = field[order].chunk(time=chunks) if chunks else field[order]
    model = fit(opened(data), missing="mean")
    assert (model.fingerprint_, model.n_features_in_) == (
        fit(stacked(field), missing="mean").fingerprint_,
        53,
    )


def test_a_whole_field_takes_no_more_passes_than_its_matrix():
    whole = sea(land=False)
    as_matrix = dkmeans.open_dataset(whole.stack(cell=MAP).chunk(time=20))
    assert fit(opened(whole.chunk(time=20))).n_passes_ == fit(as_matrix).n_passes_


def test_missing_days_are_skipped_and_other_gaps_name_their_cell():
    field = FIELD.copy()
    field[0] = field[7, 1, 3] = np.nan
    model = fit(opened(field), missing="skip")
    assert np.flatnonzero(model.labels_ == -1).tolist() == [0, 7]
    assert model.fingerprint_ == fit(np.delete(stacked(FIELD), [0, 7], 0)).fingerprint_
    for work in lambda data: fit(data), fit(opened(FIELD)).predict:
        with pytest.raises(InputError, match=r"cell 'lat=78.35 lon=0' has .* missing value .* row 6"):
            work(opened(field[1:]))
    filled = fit(opened(field[1:]), prepare=dkmeans.Prepare(fill={"sst": 0}))
    assert filled.fingerprint_ == fit(stacked(field[1:]), prepare=dkmeans.Prepare(fill=0)).fingerprint_
    with pytest.raises(InputError, match=r"every cell .* is missing"):
        fit(opened(field * np.nan))


def test_cells_that_come_and_go_are_told_a_mask_that_works():
    field = FIELD.copy()
    field[:9, 1] = np.nan
    with pytest.raises(InputError) as caught:
        fit(opened(field))
    assert 'field.where(field.notnull().all("time"))' in str(caught.value)
    assert fit(opened(field.where(field.notnull().all("time")))).n_features_in_ == 52 - 9
    field[0] = np.nan  # that mask would leave nothing
    with pytest.raises(InputError, match=r"fill them in\.$"):
        fit(opened(field))


SAME_GRID = {
    "as it was": LATER,
    "flipped": LATER.isel(lat=slice(None, None, -1)),
    "rolled and transposed": LATER.roll(lon=4, roll_coords=True).transpose("lon", "time", "lat"),
    "float32": LATER.assign_coords({dim: LATER[dim].round(6).astype("float32") for dim in MAP})[..., ::-1],
    "with values on land, and renamed": LATER.fillna(7).rename("tos"),
    "without coordinates": LATER.drop_vars(MAP),
}


@pytest.mark.parametrize("dims", [MAP, MAP[::-1]])
@pytest.mark.parametrize("name", SAME_GRID)
def test_a_field_on_the_same_grid_is_matched(name, dims, model, by_hand):
    np.testing.assert_array_equal(
        model.transform(opened(SAME_GRID[name], dims)), by_hand.transform(stacked(LATER))
    )


def test_a_matrix_goes_by_position_and_a_table_by_name(model, by_hand):
    table = pd.DataFrame(stacked(LATER), columns=model.to_frame().columns).iloc[:, ::-1]
    for data in stacked(LATER), LATER.values.reshape(40, -1), opened(LATER.values, (1, 2)), table:
        np.testing.assert_array_equal(model.transform(data), by_hand.transform(stacked(LATER)))


@pytest.mark.parametrize(
    ("other", "text"),
    [
        (opened(LATER.assign_coords(lon=LATER["lon"] + 0.01)), "its 'lon' lacks the value -0.3"),
        (opened(LATER[:, 1:]), "its 'lat' has 6 values, not 7"),
        (opened(LATER.rename(lat="y"), ("y", "lon")), r"dimensions are \('y', 'lon'\), not \('lat', 'lon'\)"),
        (opened(LATER.values, (2, 1)), r"shape \(9, 7\), not \(7, 9\)"),
        (LATER.stack(cell=MAP), "unstack"),
    ],
)
def test_another_grid_is_refused(other, text, model):
    with pytest.raises(InputError, match=text):
        model.predict(other)


def test_longitudes_that_are_counted_otherwise_are_told_how_to_match():
    east = FIELD.assign_coords(lon=np.arange(9) * 40.0)
    both_ways = east.assign_coords(lon=(east.lon + 180) % 360 - 180)
    for fitted, data, line in (
        (east, both_ways, "lon=data.lon % 360"),
        (both_ways, east, "lon=(data.lon + 180) % 360 - 180"),
    ):
        with pytest.raises(InputError) as caught:
            fit(opened(fitted)).predict(opened(data))
        assert f"data.assign_coords({line})" in str(caught.value)
    model = fit(opened(east))
    assert model.predict(opened(both_ways.assign_coords(lon=both_ways.lon % 360))).equals(model.labels_)


def test_a_model_of_stacked_cells_does_not_take_a_field_by_position():
    whole = sea(land=False)
    with pytest.raises(InputError, match="unstack"):
        fit(whole.stack(cell=MAP)).predict(opened(whole[:, ::-1]))


def test_a_curvilinear_grid_is_matched_by_its_other_coordinates():
    model = fit(opened(CURVED, ("y", "x")))
    assert model.predict(opened(CURVED[:, ::-1], ("x", "y"))).equals(model.labels_)
    assert model.to_xarray()["lat"].equals(CURVED["lat"])
    with pytest.raises(InputError, match="its coordinate 'lat' has other values"):
        model.predict(opened(CURVED.assign_coords(lat=CURVED["lat"] + 0.01), ("y", "x")))


def test_updates_and_descriptions_use_the_cells_of_the_fit(model, by_hand):
    flipped = opened(LATER.fillna(0)[:, ::-1])
    np.testing.assert_array_equal(
        model.describe(flipped).iloc[:, 1:], by_hand.describe(stacked(LATER)).iloc[:, 1:]
    )
    updated = fit(opened(FIELD)).partial_fit(flipped)
    assert updated.fingerprint_ == fit(stacked(FIELD)).partial_fit(stacked(LATER)).fingerprint_
    assert updated.to_xarray().isnull().equals(model.to_xarray().isnull())


def test_the_whole_job_equals_that_by_hand():
    weights = np.sqrt(np.cos(np.deg2rad(FIELD["lat"])))
    plain = stacked(weights.broadcast_like(FIELD).where(FIELD.notnull()))[0]
    model = fit(opened(FIELD.chunk(time=15)), prepare=dkmeans.Prepare(weights=weights, components=5))
    expected = fit(stacked(FIELD), prepare=dkmeans.Prepare(weights=plain, components=5))
    assert model.fingerprint_ == expected.fingerprint_
    np.testing.assert_array_equal(stacked(model.to_xarray()), expected.cluster_centers_)


def test_a_fit_starts_from_centres_in_any_of_their_forms(model):
    smaller = LATER.where(LATER["lon"] < 0.45)[:, ::-1]
    for start in model, model.to_xarray(), model.to_frame():
        found = fit(opened(smaller), init=start, max_iter=0).to_xarray()
        xr.testing.assert_equal(found, model.to_xarray().where(LATER["lon"] < 0.45)[:, ::-1])
    with pytest.raises(InputError, match=r"no value for 11 of the cells, such as lat=90 lon=-0\.3"):
        fit(opened(LATER.fillna(0)), init=model)


def test_the_stored_sample_opens_and_pins_the_bits():
    stored = dkmeans.load(Path(__file__).parents[1] / "model" / "samples" / "field-5.json")
    again = fit(opened(FIELD), prepare=stored.prepare_, init="maximin")
    assert again.fingerprint_ == stored.fingerprint_
    xr.testing.assert_identical(stored.to_xarray(), again.to_xarray())
    assert stored.predict(opened(FIELD[:, ::-1])).equals(again.labels_)


@pytest.mark.parametrize(
    "change",
    [{"shape": [7, 8]}, {"dims": ["lat"]}, {"variables": []}, {"coords": {"lat": {"dims": ["lat"]}}}]
    + [
        {"variables": [{"name": "", "dims": MAP, "attributes": {}, "cells": cells}]}
        for cells in ([[0, 51]], [[20, 72]], [[-1, 51]], [])
    ],
)
def test_a_damaged_grid_is_refused(change, model):
    state = model.__getstate__()
    state["_model"]["feature_grid"] |= change
    with pytest.raises(InputError, match="is damaged"):
        dkmeans.KMeans().__setstate__(state)


def _times(calendar):
    return xr.date_range(
        "2001-01-30", periods=9, freq="10D", calendar=calendar, use_cftime=calendar != "standard"
    )


WHOLE = sea(land=False)
LAYOUTS = {
    "a field": (FIELD, MAP),
    "a curvilinear grid with gaps": (
        CURVED.assign_coords(lat=CURVED["lat"].where(CURVED["lat"] > 8)),
        ("y", "x"),
    ),
    "names and dates": (FIELD.assign_coords(lat=list("abcdefg"), lon=_times("standard")), MAP),
    "durations and 360 days": (
        FIELD.assign_coords(lat=pd.to_timedelta(range(7), "h"), lon=_times("360_day")),
        MAP,
    ),
    "one dimension": (WHOLE.isel(lat=0, drop=True), "lon"),
    "one dimension of names": (WHOLE.isel(lon=0, drop=True).assign_coords(lat=list("gfedcba")), "lat"),
    "a stacked dimension": (WHOLE.stack(cell=MAP), "cell"),
    "variables": (xr.Dataset({"a": WHOLE[:, 0, 0].drop_vars(MAP), "b": WHOLE[:, 1, 1].drop_vars(MAP)}), None),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_centres_come_back_with_their_coordinates_also_after_loading(name, tmp_path):
    data, dims = LAYOUTS[name]
    model = fit(opened(data, dims))
    labels = xr.DataArray(model.labels_.values, dims="time", name="cluster")
    means = data.astype("float64").groupby(labels).mean(keep_attrs=True)
    xr.testing.assert_allclose(found := model.to_xarray(), means, rtol=1e-12)
    xr.testing.assert_identical(found * 0, means * 0)
    model.save(tmp_path / "model.json"), model.save(tmp_path / "model.npz")
    for again in *map(dkmeans.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(model)):
        xr.testing.assert_identical(again.to_xarray(), found)
        assert again.predict(opened(data, dims)).equals(model.labels_)
    version = json.loads((tmp_path / "model.json").read_text())["version"]
    assert (version == 5) == isinstance(dims, tuple)


@pytest.mark.parametrize("kind", [dkmeans.KMeans, dkmeans.MiniBatchKMeans, dkmeans.DivisiveClustering])
def test_the_columns_of_a_table_lie_along_one_dimension(kind):
    table = pd.DataFrame({"depth": [0, 0, 10, 10], "salt": [0, 2, 0, 2]})
    expected = xr.DataArray([[0.0, 1], [10, 1]], {"cluster": [0, 1], "feature": ["depth", "salt"]})
    xr.testing.assert_identical(kind(2).fit(table).to_xarray(), expected)
    xr.testing.assert_identical(kind(2).fit(table.values).to_xarray(), expected.drop_vars("feature"))


def test_a_model_of_a_few_columns_does_not_hold_a_very_long_coordinate():
    rows = xr.DataArray(np.eye(3, 70_000), {"gene": np.arange(70_000)}, ("row", "gene"))
    assert len(pickle.dumps(fit(dkmeans.open_dataset(rows, columns=[0, 1, 2])))) < 20_000


def test_chosen_columns_of_one_dimension_come_back_alone():
    bands = WHOLE.isel(lon=0).assign_coords(lat=list("abcdefg"))
    model = fit(dkmeans.open_dataset(bands, columns=["f", "b"]))
    assert model.to_xarray().to_pandas().rename_axis(columns=None).equals(model.to_frame())
