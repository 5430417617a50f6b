"""Rows in every form, and what an undisturbed local fit makes of them."""

import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client

import dkmeans
from tests.cluster import faults
from tests.cluster.manifests import DEPLOY, compose
from tests.cluster.processes import Deployment, wait_until
from tests.cluster.watching import is_clean
from tests.forks import FORKING_NANNY

_PARTITIONS = [0, 21_000, 21_007, 21_007, 21_020, 30_000, 30_005, 47_000, 60_000]


@dataclass(frozen=True)
class Case:
    x: np.ndarray
    zarr: Path
    parquet: Path  # a folder of uneven files
    local: dkmeans.KMeans

    def model(self, **arguments):
        return dkmeans.KMeans(**self.local.get_params() | arguments)

    def agrees(self, model):
        return (model.fingerprint_, model.inertia_, model.history_.tolist(), model.counts_.tolist()) == (
            self.local.fingerprint_,
            self.local.inertia_,
            self.local.history_.tolist(),
            self.local.counts_.tolist(),
        )

    @property
    def flags(self):
        return ["-k", self.local.n_clusters, "--max-iter", self.local.max_iter]


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("rows"), np.random.default_rng(7)
    x = rng.normal(size=(60_000, 6)) + 1.5 * rng.normal(size=(9, 6))[rng.integers(9, size=60_000)]
    zarr.create_array(folder / "rows.zarr", data=x, chunks=(2_500, 6))
    (folder / "rows.parquet").mkdir()
    for at, rows in enumerate(np.split(x, _PARTITIONS[1:-1])):
        pd.DataFrame(rows, columns=list("abcdef")).to_parquet(folder / "rows.parquet" / f"part.{at}.parquet")
    local = dkmeans.KMeans(5, max_iter=6).fit(x)
    assert local.n_iter_ == 6
    return Case(x, folder / "rows.zarr", folder / "rows.parquet", local)


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run([DEPLOY / "certificates.sh", folder], check=True, capture_output=True)
    return folder


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    def containers(role):
        container = compose(role)
        return replace(container, environment=container.environment | FORKING_NANNY)

    with Deployment(containers, tmp_path_factory.mktemp("compose"), n_workers=2) as deployment:
        yield deployment


@pytest.fixture
def client(cluster):
    """Whatever a test does, it must leave no task, cache or scratch file on the cluster."""
    with Client(cluster.address, timeout=120) as client:
        wait_until(lambda: len(client.sync(client.scheduler.ncores_running)) == 2)
        try:
            yield client
        finally:
            client.run(faults.restore)
        try:
            wait_until(lambda: is_clean(client))
        except AssertionError:
            client.restart()  # so that the other tests do not fail as well
            raise
