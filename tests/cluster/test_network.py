"""A fit across a network that fails: host.sh, TLS, an S3-protocol store and the command line."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import dkmeans
from tests.cluster.manifests import DEPLOY
from tests.cluster.network import Network
from tests.cluster.processes import PATIENT_CLIENT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="network namespaces are Linux's")
WORKERS = "worker0", "worker1", "worker2"

# Given a file NAME.armed, the worker's next scan of Lloyd's renames it NAME.held, and waits until that goes.
GATE = """
import os, time
from dask.task_spec import Task

def gated(task, *arguments, call=Task.__call__):
    if "lloyd" in str(task.key) and "anchor" not in task.key and os.path.exists("NAME.armed"):
        os.rename("NAME.armed", "NAME.held")
        while os.path.exists("NAME.held"):
            time.sleep(0.02)
    return call(task, *arguments)

Task.__call__ = gated
"""


class Site:
    """A store, a scheduler, the workers and a client, each on a host of its own."""

    def __init__(self, network, folder, certificates):
        self._network, self._folder, self._certificates = network, folder, certificates
        store, self._address = network.addresses["store"], f"{network.addresses['scheduler']}:8786"
        self._environment = {
            "AWS_ACCESS_KEY_ID": "dummy-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://{store}:9000",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": "no-such-file",
            "AWS_SHARED_CREDENTIALS_FILE": "no-such-file",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",  # of silence, after which Dask drops a worker
            "DKMEANS_TLS": str(certificates),
            "TMPDIR": str(folder),
        }
        self.store = network.start("store", ["moto_server", "-H", store, "-p", 9000], self._environment)
        self.scheduler = self._host("scheduler", "scheduler")
        self.scheduler.wait_for(lambda: "Scheduler at" in self.scheduler.errors)
        self.workers = [
            self._host(name, "worker", "--nthreads=1", f"--preload={GATE.replace('NAME', name)}")
            for name in WORKERS
        ]
        self.store.wait_for(lambda: "Running on" in self.store.errors)

    def _host(self, host, role, *flags):
        return self._network.start(host, [DEPLOY / "host.sh", role, self._address, *flags], self._environment)

    def s3(self, statements):
        """Only a host of the network reaches the store."""
        command = [sys.executable, "-c", f"import s3fs; s3 = s3fs.S3FileSystem(); {statements}"]
        process = self._network.start("client", command, self._environment, "s3")
        assert process.wait() == 0, process.errors

    def dkmeans(self, *arguments):
        files = {"ca-file": "ca.pem", "cert": "client.pem", "key": "client.key"}
        tls = [f"--tls-{flag}={self._certificates / name}" for flag, name in files.items()]
        command = [sys.executable, "-m", "dkmeans", *arguments, f"--scheduler=tls://{self._address}", *tls]
        return self._network.start("client", command, self._environment | PATIENT_CLIENT)

    def count(self, event, host):
        """How often the scheduler has logged this of the workers on that host."""
        lines = self.scheduler.errors.splitlines()
        return sum(event in line and f"tls://{self._network.addresses[host]}:" in line for line in lines)


def test_a_fit_outlasts_a_short_cut_and_one_that_loses_a_worker(case, certificates, tmp_path):
    local = dkmeans.KMeans(9, max_iter=12, tol=0).fit(case.x)
    assert local.n_iter_ == 12
    armed, held = ({name: tmp_path / f"{name}.{state}" for name in WORKERS} for state in ("armed", "held"))
    with Network(["store", "scheduler", "client", *WORKERS], tmp_path) as network:
        site = Site(network, tmp_path, certificates)
        site.s3(f"s3.mkdir('bucket'); s3.put({str(case.zarr)!r}, 'bucket/rows.zarr', recursive=True)")
        site.scheduler.wait_for(lambda: all(site.count("Register worker", name) for name in WORKERS))
        for host in ("scheduler", *WORKERS):
            assert network.listening(host) == {network.addresses[host], "127.0.0.1"}

        armed["worker0"].touch()
        flags = "-k", 9, "--max-iter", 12, "--tol", 0, "--labels", "s3://bucket/labels.parquet", "--json"
        fit = site.dkmeans("fit", "s3://bucket/rows.zarr", *flags)
        fit.wait_for(held["worker0"].exists)
        armed["worker1"].touch()
        with network.cut("worker0"):
            held["worker0"].unlink()
            fit.wait_for(lambda: network.is_unanswered("worker0"))

        fit.wait_for(held["worker1"].exists)
        with network.cut("worker1"):
            held["worker1"].unlink()
            fit.wait_for(lambda: site.count("Remove worker", "worker1"))

        assert fit.wait() == 0, fit.errors
        assert [site.count("Remove worker", name) for name in WORKERS] == [0, 1, 0]
        site.workers[1].wait_for(lambda: site.count("Register worker", "worker1") == 2)
        site.s3("s3.get('bucket/labels.parquet', 'labels.parquet', recursive=True)")
    assert json.loads(fit.output)["fingerprint"] == local.fingerprint_
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "labels.parquet")["label"], local.labels_)
