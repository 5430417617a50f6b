"""Fields on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dkmeans
from tests.fields.maps import fit, opened, sea, stacked

FIELD = sea()
AREA = ((100 - FIELD["lat"]) * (2 + FIELD["lon"])).where(FIELD[0].notnull()).drop_vars("time")
SEA = "sea.nc --variable sst --feature-dim lat,lon"


@pytest.fixture(autouse=True)
def _files(run):
    both = xr.Dataset({"sst": FIELD, "area": AREA.T}, {"band": ("lat", np.arange(7) + 1)})
    both.to_netcdf("sea.nc", engine="scipy", encoding={"area": {"_FillValue": 1e20}})
    FIELD[:, ::-1].to_netcdf("flipped.nc", engine="scipy")


def test_the_whole_job_gives_what_python_gives(run):
    expected = fit(opened(FIELD), prepare=dkmeans.Prepare(weights=AREA))
    outputs = "--model m.npz --centers c.csv --clusters rows --features"
    assert expected.fingerprint_ in run(f"fit {SEA} -k 3 --column-weights area {outputs}").stdout
    xr.testing.assert_identical(dkmeans.load("m.npz").to_xarray().drop_vars("band"), expected.to_xarray())
    centers = pd.read_csv("c.csv")
    pd.testing.assert_frame_equal(centers, expected.to_frame(), check_names=False, rtol=1e-14)
    rows = pd.read_parquet("rows").sort_values("row")
    np.testing.assert_array_equal(np.stack(rows["features"]), stacked(FIELD))
    run("predict m.npz flipped.nc --feature-dim lon --feature-dim lat --labels labels.npy")
    assert np.load("labels.npy").tolist() == expected.labels_.values.tolist()
    run("fit flipped.nc --feature-dim lat,lon -k 3 --init c.csv --max-iter 0 --model again.npz")
    xr.testing.assert_equal(dkmeans.load("again.npz").to_xarray(), expected.to_xarray()[:, ::-1])


def test_the_weights_may_be_a_coordinate_and_go_by_variable(run):
    expected = fit(opened(FIELD), prepare=dkmeans.Prepare(weights=xr.DataArray(np.arange(7) + 1, dims="lat")))
    found = json.loads(run(f"fit {SEA} -k 3 --column-weights sst=band --json").stdout)
    assert found["fingerprint"] == expected.fingerprint_
    assert "it has 'area', 'band', 'lat', 'lon'" in run(f"fit {SEA} --column-weights aera", 2).stderr


@pytest.mark.parametrize("command", ["fit", "sweep -k 2:3", "inspect", "predict m.npz"])
def test_a_pattern_that_the_shell_has_expanded_is_told_its_quotes(command, run):
    assert "a pattern in quotes" in run(f"{command} sea.nc flipped.nc", 2).stderr
    assert "quotes" not in run(f"{command} sea.nc --unknown", 2).stderr
