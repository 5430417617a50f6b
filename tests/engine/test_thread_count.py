"""How many threads a local job takes, and who decides that."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.system
import numpy as np
import pytest

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans, MiniBatchKMeans
from dkmeans.estimators.training import trained
from dkmeans.io.graphs import scheduling
from dkmeans.io.graphs.scheduling import local_threads, thread_pool, using_threads
from tests.samples import bits, mixture

X = mixture(3000, 3, 4)
EACH_ESTIMATOR = pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans, DivisiveClustering])


@pytest.fixture(autouse=True)
def _no_limits(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr("dkmeans.engine.scan_setup._SMALL_WORK", 1)
    with dask.config.set(num_workers=None, scheduler=None):
        yield


def test_each_setting_overrules_those_after_it(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(dask.system, "CPU_COUNT", 9)
    assert local_threads() == 9
    monkeypatch.setenv("NUMBA_NUM_THREADS", "11")
    assert local_threads() == 11
    monkeypatch.setattr(scheduling, "current_worker", object)
    monkeypatch.setattr("dkmeans.dask_internals.worker_threads", lambda _: 7)
    assert local_threads() == 7
    with dask.config.set(num_workers=5):
        assert local_threads() == 5
        with dask.config.set(scheduler="sync"):
            with using_threads(3), using_threads(None):
                assert local_threads() == 3
            assert local_threads() == 1


def test_the_number_reaches_a_jobs_own_pools_and_no_other_thread():
    with using_threads(77), thread_pool(1) as own, ThreadPoolExecutor(1) as other:
        assert own.submit(local_threads).result() == 77
        assert other.submit(local_threads).result() == dask.system.CPU_COUNT


def test_more_threads_than_cores_really_run():
    n_threads = dask.system.CPU_COUNT + 3
    together = threading.Barrier(n_threads, timeout=60)

    def read(block):
        together.wait()
        return block

    rows = da.from_array(X[: 10 * n_threads], chunks=(10, 3)).map_blocks(read, meta=X[:0])
    with trained(rows, None, "KMeans", vars(KMeans(2, n_threads=n_threads))) as (_, data):
        assert data.rows.plan.threads == n_threads


def test_with_one_thread_the_caller_does_all_the_reading(tmp_path):
    def read(block):
        readers.add(threading.get_ident())
        return block

    readers, rows = set(), da.from_array(X, chunks=(300, 3)).map_blocks(read, meta=X[:0])
    rows = rows[rows[:, 0] < 1e9]  # so that opening it computes too
    with dask.config.set(num_workers=4):
        model = KMeans(4, n_threads=1).fit(rows)
        model.score(rows)
        model.write_labels(rows, tmp_path / "labels.npy")
        model.write_clusters(rows, tmp_path / "clusters")
        model.nearest_rows(rows)
        dkmeans.sweep(rows, [2, 3], n_threads=1)
        dkmeans.compare(rows, 2, methods=["var-part"], n_threads=1)
        assert readers == {threading.get_ident()}
        assert local_threads() == 4


@EACH_ESTIMATOR
def test_it_is_no_part_of_a_result_a_model_or_a_checkpoint(kind, tmp_path):
    one = kind(4, n_threads=1, checkpoint=tmp_path / "c").fit(X)
    assert bits(kind(4, n_threads=np.int64(5)).fit(X)) == bits(one)
    assert bits(kind(4, n_threads=3, checkpoint=tmp_path / "c").fit(X)) == bits(one)
    one.save(tmp_path / "model.json")
    assert dkmeans.load(tmp_path / "model.json").n_threads is None
    assert pickle.loads(pickle.dumps(one)).n_threads == 1


@EACH_ESTIMATOR
def test_a_pickle_without_it_gets_the_default(kind):
    model = kind(4).fit(X)
    del model.n_threads
    assert pickle.loads(pickle.dumps(model)).get_params()["n_threads"] is None


@pytest.mark.parametrize("value", [0, -1, 1.5, "2", True, 10**9])
def test_a_bad_number_is_refused(value):
    with pytest.raises(InputError, match=r"n_threads= \(--threads\) must be a whole number from 1"):
        KMeans(2, n_threads=value).fit(X)


@pytest.mark.parametrize("text", ["0", "-2", "many"])
def test_a_bad_variable_is_refused_where_it_would_count(text, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", text)
    with pytest.raises(InputError, match="NUMBA_NUM_THREADS must be"):
        KMeans(2).fit(X)
    with using_threads(2):
        assert local_threads() == 2
