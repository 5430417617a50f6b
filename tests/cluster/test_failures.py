"""Clusters that cannot do the work say so. They run the commands of the Kubernetes job."""

import json
import shutil
import sys

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import dkmeans
from dkmeans.cli import main
from tests.cluster import faults
from tests.cluster.manifests import kubernetes
from tests.cluster.processes import Deployment, free_port, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")
OTHER_CODE = f"__version__ = {dkmeans.__version__!r}\nclass _version: METHOD_VERSION, CODE = 1, '0123'"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """It has no workers."""
    folder = tmp_path_factory.mktemp("kubernetes")
    with Deployment(kubernetes, folder, n_workers=0, places={"/data": folder}) as deployment:
        yield deployment


@pytest.fixture
def client(cluster):
    with Client(cluster.address, timeout=120) as client:
        wait_until(lambda: not client.nthreads())
        yield client


def test_no_scheduler_is_an_error_with_status_1(case, capsys, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "0.2s")
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(case.zarr), "--scheduler", address])
    assert stop.value.code == 1
    assert capsys.readouterr().err.startswith(f"error: cannot connect to the Dask scheduler at {address}")
    assert case.agrees(case.model().fit(case.zarr))  # the failed client is not left as the active one


def test_a_scheduler_file_names_the_scheduler(client, cluster, case, capsys, tmp_path):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.address}))
    with dask.config.set({"dkmeans.worker-timeout": "0.1s"}), pytest.raises(SystemExit) as stop:
        main(["fit", str(case.zarr), "--scheduler-file", str(tmp_path / "scheduler.json")])
    assert stop.value.code == 1
    assert capsys.readouterr().err.startswith("error: the cluster has had no workers")


def test_no_workers_is_an_error(client, case):
    with (
        dask.config.set({"dkmeans.worker-timeout": "0.3s"}),
        pytest.raises(dkmeans.ClusterError, match=r"has had no workers for 0\.3 s"),
    ):
        case.model().fit(case.zarr)
    wait_until(lambda: not client.run_on_scheduler(faults.n_tasks))


def test_rows_in_memory_need_no_workers_and_progress_says_so(client, case):
    events = []
    assert case.agrees(case.model(progress=events.append).fit(case.x))
    assert ["cluster is not used" in event.note for event in events if event.note] == [True]


@pytest.mark.parametrize(
    ("module", "found"),
    [
        ("__version__ = '0.0.1'", "has dkmeans 0.0.1 .*"),
        (OTHER_CODE, r"has dkmeans .*method 1, code 0123\)"),
        ("raise ModuleNotFoundError('dkmeans')", "does not have dkmeans installed"),
    ],
)
def test_a_worker_with_another_version_or_none_is_named(client, cluster, case, tmp_path, module, found):
    (tmp_path / "dkmeans.py").write_text(module)
    with cluster.start("worker", "--no-nanny", PYTHONPATH=str(tmp_path)) as worker:
        worker.wait_for(client.nthreads)
        (address,) = client.nthreads()
        with pytest.raises(dkmeans.ClusterError, match=f"the worker at {address} {found}, but the client"):
            case.model().fit(case.zarr)


def test_the_job_waits_for_its_worker_and_writes_model_and_labels(client, cluster, case):
    shutil.copytree(case.parquet, cluster.folder / "events.parquet")
    with cluster.start("client", *case.flags, "--json") as job:
        job.wait_for(lambda: client.run_on_scheduler(faults.n_tasks))
        with cluster.start("worker", "--no-nanny"):
            assert job.wait() == 0, job.errors
    assert json.loads(job.output)["fingerprint"] == case.local.fingerprint_
    assert dkmeans.load(cluster.folder / "model.json").fingerprint_ == case.local.fingerprint_
    np.testing.assert_array_equal(
        pd.read_parquet(cluster.folder / "labels.parquet")["label"], case.local.labels_
    )


def test_rows_that_kill_every_worker_are_an_error(client, cluster, case, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.cluster.losses.MOST_DEATHS", 1)
    preload = "import os, dkmeans.engine.memory.run_cache as runs\nruns.read_blocks = lambda *_: os._exit(9)"
    with cluster.start("worker", "--preload", preload) as worker:
        worker.wait_for(client.nthreads)
        with (
            dask.config.set({"dkmeans.worker-timeout": "4m"}),
            pytest.raises(dkmeans.ClusterError, match="workers keep dying"),
        ):
            case.model().fit(case.zarr)


def test_a_lost_scheduler_is_an_error_and_the_fit_resumes(case, tmp_path):
    with Deployment(kubernetes, tmp_path, n_workers=1) as cluster, Client(cluster.address) as client:
        client.run(faults.hold_up, "lloyd", tmp_path / "gate")

        def kill(event):
            if (tmp_path / "gate").exists():
                client.rpc.timeout = client._timeout = 1  # only now, as a live scheduler may be slow
                cluster.scheduler.kill()

        with pytest.raises(dkmeans.ClusterError, match="connection to the Dask scheduler was lost"):
            case.model(checkpoint=tmp_path, progress=kill).fit(case.zarr)
    resumed = case.model(checkpoint=tmp_path).fit(case.zarr)
    assert case.agrees(resumed)
    assert resumed.n_passes_ < case.local.n_passes_
