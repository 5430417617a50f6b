"""Fields on workers."""

import numpy as np
import pytest

from dkmeans import Prepare
from tests.fields.maps import fit, opened, sea


@pytest.mark.parametrize("route", ["files", "Dask", "one persisted part"])
def test_workers_leave_out_the_same_cells(route, client, tmp_path):
    field = sea()
    field[-1, 0, 0] = 1  # the only value of its cell
    for at, days in enumerate([field[:20], field[20:]] if route == "files" else [field]):
        days.to_netcdf(tmp_path / f"{at}.nc", engine="scipy")
    days = opened(field.chunk(time=25, lat=4) if route == "Dask" else tmp_path / "*.nc")
    days = days.persist() if route == "one persisted part" else days
    arguments = {"prepare": Prepare(weights=100 - field["lat"], fill=0), "init": "first", "max_iter": 1}
    here, there = fit(opened(field), **arguments), fit(days, **arguments)
    assert (there.fingerprint_, there.n_features_in_) == (here.fingerprint_, 53)
    np.testing.assert_array_equal(there.labels_, here.labels_)
