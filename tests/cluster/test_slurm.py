"""slurm.py on dask-jobqueue's LocalCluster, which has SLURMCluster's machinery but runs its jobs here."""

import sys

import numpy as np
import pandas as pd
import pytest

import dkmeans
from tests.cluster.manifests import DEPLOY
from tests.cluster.processes import PATIENT_CLIENT, Process

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")

# A local job is a bare command, without a shell.
DRIVER = f"""
import runpy, dask_jobqueue.local

local = dict(job_script_prologue=[], local_directory="scratch", cores=2)
dask_jobqueue.SLURMCluster = lambda **options: dask_jobqueue.local.LocalCluster(**options | local)
runpy.run_path({str(DEPLOY / "slurm.py")!r}, run_name="__main__")
"""
# The first task of Lloyd's ends its whole job.
WALLTIME = """
import os, signal
from dask.task_spec import Task

def limited(task, *arguments, call=Task.__call__):
    if "lloyd" in str(task.key) and not os.path.exists("timed-out"):
        open("timed-out", "w").close()
        os.kill(os.getppid(), signal.SIGKILL)
        os._exit(1)
    return call(task, *arguments)

Task.__call__ = limited
"""


def test_a_job_that_times_out_is_replaced_and_old_labels_are_no_obstacle(case, certificates, tmp_path):
    (tmp_path / "walltime.py").write_text(WALLTIME)
    local, output = dkmeans.KMeans(2).fit(case.x), tmp_path / "dkmeans-output"
    output.mkdir()
    local.write_labels(case.x[:10], output / "labels.parquet")
    environment = PATIENT_CLIENT | {
        "DASK_DISTRIBUTED__WORKER__PRELOAD": "['walltime.py']",
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "0.1s",
    }
    flags = ["-k", "2", "--tls", certificates, "--interface", "lo", "--jobs", "1"]
    with Process([sys.executable, "-c", DRIVER, case.zarr, *flags], environment, tmp_path, "slurm") as driver:
        assert driver.wait() == 0, driver.errors
    assert (tmp_path / "timed-out").exists()
    assert dkmeans.load(output / "model.json").fingerprint_ == local.fingerprint_
    np.testing.assert_array_equal(pd.read_parquet(output / "labels.parquet")["label"], local.labels_)
