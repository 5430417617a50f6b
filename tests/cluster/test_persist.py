"""A data set that is persisted on workers, which may die, and on a cluster that comes or goes."""

import copy
import gc
import os
import pickle
import shutil
import time

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client

from dkmeans import InputError, open_dataset
from dkmeans.io.persist.store import persisted_bytes
from tests.cluster import faults
from tests.cluster.processes import wait_until
from tests.cluster.watching import is_clean, one_death


def test_the_workers_hold_the_rows_until_they_are_dropped(client, case, tmp_path):
    path = shutil.copytree(case.parquet, tmp_path / "rows")
    data = open_dataset(path).persist("1MB", tmp_path / "scratch")
    assert "in scratch files, on " in repr(data)
    assert all(n_bytes < 1e6 for n_bytes in client.run(persisted_bytes).values())
    assert any(client.run(persisted_bytes).values())
    # The scheduler knows what moving them would cost, and a worker only what lies in its memory.
    assert client.run_on_scheduler(faults.managed_bytes) >= case.x.nbytes
    assert sum(client.run(lambda dask_worker: dask_worker.data.fast.total_weight).values()) < 2e6
    case.local.write_labels(data, tmp_path / "kept.parquet", keep=["a"])
    assert np.array_equal(pd.read_parquet(tmp_path / "kept.parquet").a, case.x[:, 0])
    assert "the source is read again" in repr(pickle.loads(pickle.dumps(data)))
    shutil.rmtree(path)
    assert case.agrees(model := case.model().fit(data))
    assert np.array_equal(model.predict(data).compute(), case.local.labels_)
    some = open_dataset(copy.deepcopy(data), columns=["f", "a"], filters=[("b", ">", 0)]).persist()
    del data
    assert np.array_equal(some.to_dask().compute(), case.x[case.x[:, 1] > 0][:, [5, 0]])
    del some
    wait_until(lambda: is_clean(client) and not any(client.run(persisted_bytes).values()))


@pytest.mark.parametrize("has_changed", [False, True])
def test_the_rows_of_a_dead_worker_are_read_again_and_checked(client, case, tmp_path, has_changed):
    np.save(path := tmp_path / "rows.npy", case.x)
    rows = da.zeros(case.x.shape, chunks=(10_000, 6))
    rows = rows.map_blocks(lambda x, block_id: np.load(path).reshape(6, -1, 6)[block_id[0]], meta=case.x[:0])
    data = open_dataset(rows).persist()
    np.save(path, case.x + has_changed)
    with one_death(client) as set_fault:
        set_fault(faults.die, "lloyd")
        if has_changed:
            with pytest.raises(InputError, match="has changed or gone since it was persisted"):
                case.model().fit(data)
        else:
            assert case.agrees(case.model().fit(data))
    del data
    gc.collect()  # an error's traceback refers to the rows, here and on its worker
    wait_until(lambda: client.run(gc.collect) and not any(client.run(persisted_bytes).values()))


def test_a_failure_leaves_nothing_on_the_workers(client, case):
    with pytest.raises(InputError, match=r"do not fit .* on the worker at .* or add workers") as kept:
        open_dataset(case.zarr).persist("1MB", False)
    wait_until(lambda: is_clean(client) and not any(client.run(persisted_bytes).values()))
    assert kept.traceback


def test_rows_stay_here_when_a_cluster_comes_and_are_read_again_when_it_goes(cluster, case, tmp_path):
    np.save(path := tmp_path / "rows.npy", case.x)
    here = open_dataset(path).persist()
    with Client(cluster.address, timeout=120):
        there = open_dataset(path).persist()
        assert "worker" in repr(there)
        aside = path.rename(tmp_path / "aside.npy")
        assert case.agrees(model := case.model().fit(here))
        assert np.array_equal(model.labels_.compute(), case.local.labels_)
    assert "no longer" in repr(there)
    with pytest.raises(InputError, match="has changed or gone since it was persisted"):
        case.model().fit(there)
    os.rename(aside, path)
    assert case.agrees(case.model().fit(there))
    assert "in this process" in repr(there.persist())


def test_rows_that_took_a_while_to_read_are_freed_without_a_garbage_collection(client, case):
    rows = da.from_array(case.x[:100], chunks=50).map_blocks(lambda x: time.sleep(0.6) or x, meta=case.x[:0])
    gc.disable()
    try:
        data = open_dataset(rows).persist()
        assert any(client.run(persisted_bytes).values())
        del data
        wait_until(lambda: is_clean(client))
    finally:
        gc.enable()
