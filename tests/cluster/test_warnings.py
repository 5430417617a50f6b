"""What workers find out while they label rows reaches the caller."""

import warnings

import numpy as np
import zarr

from dkmeans import KMeans
from tests.cluster.processes import wait_until
from tests.forks import forked_client


def test_a_column_that_is_missing_on_every_worker_is_warned_of(case, tmp_path):
    model, broken = KMeans(3, missing="mean", max_iter=1).fit(case.x[:500]), case.x.copy()
    broken[:, 2] = np.nan
    zarr.create_array(path := tmp_path / "broken.zarr", data=broken, chunks=(10_000, 6))
    with forked_client(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")

        def n_told():
            return sum("missing in all 60,000 rows" in str(each.message) for each in caught)

        labels = model.predict(path)
        labels.compute()
        wait_until(lambda: n_told() == 1)
        model.write_labels(path, tmp_path / "labels.npy")
        wait_until(lambda: n_told() == 2)
