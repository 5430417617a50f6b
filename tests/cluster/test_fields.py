"""Fields on workers."""

import numpy as np
import pytest

from dkmeans import Prepare
from tests.fields.maps import fit, opened, sea


@pytest.mark.parametrize("route", ["files", "Dask", "persisted"])
def test_workers_leave_out_the_same_cells(route, client, tmp_path):
    field = sea()
    field[-1, 0, 0] = 1  # the only value of its cell
    arguments = {"prepare": Prepare(weights=100 - field["lat"]), "missing": "mean", "max_iter": 2}
    for at in 0, 20:
        field[at : at + 20].to_netcdf(tmp_path / f"{at:02}.nc", engine="scipy")
    days = opened(field.chunk(time=15, lat=4) if route == "Dask" else tmp_path / "*.nc")
    here, there = (
        fit(opened(field), **arguments),
        fit(days.persist() if route == "persisted" else days, **arguments),
    )
    assert (there.fingerprint_, there.n_features_in_) == (here.fingerprint_, 53)
    np.testing.assert_array_equal(there.labels_, here.labels_)
