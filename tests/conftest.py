"""Settings and fixtures for all tests."""

import gc
import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

# A first example may compile a kernel, and a failure must show on every machine.
settings.register_profile("dkmeans", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("dkmeans")
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Idle threads of OpenBLAS and OpenMP would spin on cores that other test processes need.
os.environ |= {"OPENBLAS_THREAD_TIMEOUT": "4", "OMP_WAIT_POLICY": "passive"}
# For every worker that a test starts. docs/internals/contributing.md says why the profiler is off.
os.environ |= {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False", "PYTHONFAULTHANDLER": "1"}
os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "500ms"  # or an idle one wakes 50 times a second

# These files go first, or the other test processes would wait for one of them at the end.
_LONGEST = "other_cpu benchmarks fits seaweed compile notebooks network docs shared_workers promise"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The garbage collector would spend a tenth of the run on the modules and tests, which all stay."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and the test processes must agree on names."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    places = {f"test_{name}.py": place for place, name in enumerate(_LONGEST.split())}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """Tests save thousands of checkpoints, and none cuts the power."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The folder that holds the benchmark sets, in uci/ and sipu/."""
    if not (folder := os.environ.get("DKMEANS_DATA")):
        pytest.skip("DKMEANS_DATA is unset, so the benchmark sets are not at hand")
    return Path(folder)


@pytest.fixture(scope="session")
def benchmark_set(data_folder):
    """A function from a name such as "uci/08" or "sipu/s1" to the features and the number of classes."""

    def load(name):
        (path,) = [*data_folder.glob(f"{name}.parquet"), *data_folder.glob(f"{name}-*.parquet")]
        frame = pd.read_parquet(path)
        return frame.drop(columns="class"), frame["class"].nunique()

    return load
