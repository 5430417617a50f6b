"""Preparation on workers."""

import numpy as np
import pandas as pd
import pytest
import zarr

from dkmeans import KMeans, Prepare
from dkmeans.engine.cluster.executor import ClusterExecutor
from tests.cluster import faults
from tests.prepare.tables import customers
from tests.samples import bits, mixture


def test_workers_choose_learn_and_apply_the_same_preparation(client, tmp_path):
    frame = customers(3000).assign(w=np.arange(3000) % 7 / 3)
    for at in range(3):
        frame[at::3].to_parquet(tmp_path / f"part-{at}.parquet", index=False)
    here, there = (KMeans(3, prepare="auto", max_iter=2).fit(x, sample_weight="w") for x in (frame, tmp_path))
    assert (there.prepare_, there.fingerprint_) == (here.prepare_, here.fingerprint_)
    np.testing.assert_array_equal(there.labels_.compute(), here.labels_.reshape(-1, 3).T.ravel())
    described = (here.describe(x, sample_weight="w") for x in (frame, tmp_path))
    pd.testing.assert_frame_equal(*described, check_exact=True)


@pytest.mark.parametrize("n_columns", [40, 2100], ids=["covariance", "by passes"])
def test_workers_find_the_same_components(client, tmp_path, n_columns):
    x = mixture(300, n_columns, 7).astype(np.float32)
    zarr.create_array(path := tmp_path / "x.zarr", data=x[::-1], chunks=(50, n_columns))
    here, there = (KMeans(3, prepare=Prepare(components=4), max_iter=2).fit(data) for data in (x, path))
    assert bits(there) == bits(here)
    np.testing.assert_array_equal(there.labels_.compute()[::-1], here.labels_)


def test_components_travel_only_to_rows_that_have_yet_to_be_projected(client, tmp_path, monkeypatch):
    x, scan, were_sent = mixture(600, 40, 30), ClusterExecutor._scan, []
    zarr.create_array(path := tmp_path / "x.zarr", data=x, chunks=(100, 40))

    def watched(self, job, *arguments):
        if job.task.name == "lloyd":
            if len(were_sent) == 1:
                client.run(faults.drop_cached_rows)
            were_sent.append(job.preparation is not None)
        return scan(self, job, *arguments)

    monkeypatch.setattr(ClusterExecutor, "_scan", watched)
    arguments = {"prepare": Prepare(components=4), "init": "first", "max_iter": 3}
    assert bits(KMeans(9, **arguments).fit(path)) == bits(KMeans(9, **arguments).fit(x))
    assert were_sent[:4] == [False, False, True, False]
