"""deploy/gateway on a real Dask Gateway. It runs only where that is installed."""

import socket
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest

import dkmeans
from tests.cluster.manifests import DEPLOY
from tests.cluster.processes import PATIENT_CLIENT, Process, free_port, listening

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_fit_wakes_a_cluster_behind_a_gateway_and_outlasts_its_start(case, tmp_path):
    pytest.importorskip("dask_gateway_server")
    port, local = free_port(), dkmeans.KMeans(3).fit(case.x)
    environment = PATIENT_CLIENT | {
        "PYTHONPATH": ":".join(sys.path),
        "DASK_GATEWAY__ADDRESS": f"http://127.0.0.1:{port}",
        "DASK_GATEWAY__AUTH__KWARGS__PASSWORD": "dummy-password",
        "DASK_DKMEANS__WORKER_TIMEOUT": "0.1s",
    }
    serve = [sys.executable, "-m", "dask_gateway_server", "--config", DEPLOY / "gateway" / "local_server.py"]
    command = [sys.executable, DEPLOY / "gateway" / "fit.py", case.zarr, "-k", "3", "--workers", "2"]
    with Process(serve, environment, tmp_path, "gateway") as server:
        try:
            server.wait_for(lambda: "Dask-Gateway server started" in server.errors and is_open(port))
            with Process(
                [*command, "--labels", tmp_path / "labels.csv"], environment, tmp_path, "fit"
            ) as fit:
                fit.wait_for(lambda: "(0 passes); waiting for a worker" in fit.errors)
                assert listening([server]) == {"127.0.0.1"}
                assert fit.wait() == 0, fit.errors
        finally:  # its children lead process groups of their own
            for child in psutil.Process(server.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
    assert dkmeans.load(tmp_path / "model.json").fingerprint_ == local.fingerprint_
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "labels.csv")["label"], local.labels_)
