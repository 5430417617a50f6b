"""Each private name of Dask that `dask_internals` uses still does what it says, and lies nowhere else."""

import ast
import asyncio
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pytest
from dask.callbacks import Callback
from distributed.client import FutureCancelledError

from dkmeans import dask_internals as internals
from tests.cluster import faults
from tests.cluster.processes import wait_until

SOURCE = Path(internals.__file__)
PRIVATE = r"""
    \._meta\b | "_meta"\s*, | \._parameters\b | \._thread_id\b | \.asyncio_loop\b | \.rpc\b
    | \.memory_manager\b | \._adaptive\b | \bworker_spec\b | \.handlers\[ | \.plugins\b | \bget_events\b
    | \.monitor\b | worker\.(state|data)\b | client\.scheduler\b | \bdask_scheduler\b | \brun_spec\b
    | Client-worker | __self__ | load-store | \bpack_exception\b | \b(dask|distributed)\.([\w.]+\.)?_[a-z]
    | \bdask\.(local|callbacks|dataframe\.dask_expr)\b | \bdistributed\.(system|threadpoolexecutor)\b
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "3GB"}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options) as client:
        yield client


@pytest.fixture
def address(client):
    (only,) = client.nthreads()
    return only


def on_worker(client, function, *arguments):
    (answer,) = client.run(lambda dask_worker: function(dask_worker, *arguments)).values()
    return answer


def task_names(collection):
    graph = collection.optimize(fuse=False).dask
    return {key[0] if isinstance(key, tuple) else key for key in graph}


def frame():
    return dd.from_dict({"key": [3, 1, 2, 0]}, npartitions=2)


@pytest.mark.parametrize("method", ["disk", "p2p"])
def test_unordered_shuffle(method):
    names = task_names(frame().shuffle("key", shuffle_method=method))
    assert any(re.search(internals.UNORDERED_SHUFFLE, name) for name in names)


def test_task_shuffle():
    names = task_names(frame().shuffle("key", shuffle_method="tasks"))
    assert any(re.search(internals.TASK_SHUFFLE, name) for name in names)


def test_sort():
    with dask.config.set(scheduler="sync"):
        names = task_names(frame().sort_values("key", shuffle_method="tasks"))
    assert any(re.search(internals.SORT, name) for name in names)


@pytest.mark.parametrize("on_threads", [False, True])
def test_run_graph(on_threads):
    graph, done, failed, seen = {"a": (int, "7"), "b": (abs, "a"), "c": (len, "b")}, [], [], []
    with ThreadPoolExecutor(2) as pool, Callback(pretask=lambda key, *_: seen.append(key)):
        submit = pool.submit if on_threads else None
        assert internals.run_graph(submit, 2, graph, "b", done.append, failed.append) == 7
        assert done == seen == ["a", "b"]
        with pytest.raises(TypeError, match="has no len"):
            internals.run_graph(submit, 2, graph, "c", done.append, failed.append)
    assert failed == ["c"]


def test_meta_of():
    assert internals.meta_of(da.ones((4, 3), dtype=np.int8)).dtype == np.int8
    assert list(internals.meta_of(frame()).columns) == ["key"]


def test_frame_expressions():
    planner = internals.frame_expressions()
    assert isinstance(frame().sort_values("key").expr, planner.SortValues)
    assert isinstance(frame().set_index("key").expr, planner.SetIndex)
    assert planner.are_co_aligned((one := frame()).expr, (one.key + 1).expr)


def test_writing_layers():
    stored = da.ones(4, chunks=2).store(np.empty(4), compute=False)
    assert any(name.startswith(internals.WRITING_LAYERS) for name in stored.dask.layers)


def test_fused_steps():
    graph = dict((frame().key + 1).abs().optimize().dask)
    steps = [key for task in graph.values() for one in internals.fused_steps(task) for key in one]
    assert any("add" in str(key) for key in steps)


def test_client_of(client):
    assert internals.client_of(dask.base.get_scheduler(scheduler=client)) is client
    assert internals.client_of(dask.base.get_scheduler(scheduler="sync")) is None


def test_has_operand():
    assert internals.has_operand(frame().expr, "pyarrow_strings_enabled")
    assert not internals.has_operand(frame().expr, "path")


def test_system_memory_limit():
    assert 10**8 < internals.system_memory_limit() < 10**15


def test_event_loop(client):
    running = asyncio.run_coroutine_threadsafe(asyncio.sleep(0, "ran"), internals.event_loop(client))
    assert running.result(10) == "ran"


def test_event_loop_thread(client):
    async def thread():
        return threading.get_ident()

    assert internals.event_loop_thread(client) == client.sync(thread)


def test_is_of_this_process(client, monkeypatch):
    assert internals.is_of_this_process(client)
    monkeypatch.setattr(os, "getpid", lambda ours=os.getpid(): ours + 1)  # noqa: B008
    assert not internals.is_of_this_process(client)


def test_belongs_to_worker(client):
    assert not internals.belongs_to_worker(client)
    assert client.submit(lambda: internals.belongs_to_worker(distributed.get_client())).result()


def test_who_has(client, address):
    (future := client.submit(int, key="held")).result()
    assert list(internals.who_has(client, [future.key])["held"]) == [address]


def test_running_threads(client, address):
    assert internals.running_threads(client) == {address: 2}


def test_paused_workers(client, address):
    assert internals.paused_workers(client) == set()
    client.run(faults.pause)
    try:
        wait_until(lambda: internals.paused_workers(client) == {address})
    finally:
        client.run(faults.restore)
        wait_until(lambda: internals.running_threads(client))


@pytest.fixture
def small_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **options) as cluster:
        yield cluster


def test_has_died(small_cluster):
    with distributed.Client(small_cluster, set_as_default=False) as client:
        retires, dies = client.nthreads()
        assert not internals.has_died(client, dies)
        client.retire_workers([retires])
        client.sync(small_cluster.scheduler.remove_worker, dies, stimulus_id="as if its link had closed")
        assert [internals.has_died(client, address) for address in (retires, dies)] == [False, True]


def test_started_workers(small_cluster):
    assert internals.started_workers(None) is None
    wait_until(lambda: internals.started_workers(small_cluster).present == {"0", "1"})
    small_cluster.sync(small_cluster.workers[0].close)
    found = internals.started_workers(small_cluster)
    assert (found.planned, found.alive) == ({"0", "1"}, {"1"})


def test_adaptive_settings(small_cluster):
    assert internals.adaptive_settings(small_cluster) is None
    adaptive = small_cluster.adapt(minimum=2, maximum=7, target_duration="3s")
    assert internals.adaptive_settings(small_cluster) == (7, 3)
    wait_until(lambda: adaptive.state == "running")
    adaptive.stop()
    assert internals.adaptive_settings(small_cluster) is None


def test_gateway_scaling(client):
    assert client.run_on_scheduler(internals.gateway_scaling) is None
    preload = pytest.importorskip("dask_gateway.scheduler_preload")
    scheduler = SimpleNamespace(plugins={}, add_plugin=lambda plugin: scheduler.plugins.update(one=plugin))

    async def look():
        service = preload.GatewaySchedulerService(scheduler, object(), SimpleNamespace(token=""))
        await service.scale(3)
        fixed = internals.gateway_scaling(scheduler)
        await service.adapt(maximum=7)
        adaptive = internals.gateway_scaling(scheduler)
        service.stop()
        return fixed, adaptive

    assert asyncio.run(look()) == ((3, None), (3, (7, 5)))


def test_reset_connect_timeout(client):
    with distributed.Client(client.scheduler.address, timeout=7, set_as_default=False) as other:
        assert other.rpc.timeout == 7
        internals.reset_connect_timeout(other)
        assert other.rpc.timeout is None


def test_worker_id_at(client, address):
    assert client.sync(internals.worker_id_at, client, address) == on_worker(client, lambda worker: worker.id)


def test_is_lost_connection():
    assert "scheduler-connection-lost" in Path(distributed.client.__file__).read_text("utf-8")
    assert internals.is_lost_connection(FutureCancelledError("key", "scheduler-connection-lost"))
    assert not internals.is_lost_connection(FutureCancelledError("key", "scheduler-restart"))


def test_first_failure(client, address):
    last = client.submit(abs, client.submit(int, "no number", key="to-blame"))
    distributed.wait(last)
    assert client.run_on_scheduler(internals.first_failure, [last.key]) == ("to-blame", [address])


def test_worker_threads(client):
    assert on_worker(client, internals.worker_threads) == 2


def test_worker_memory_limit(client):
    assert on_worker(client, internals.worker_memory_limit) == 3 * 10**9


def test_worker_memory(client):
    assert 10**7 < on_worker(client, internals.worker_memory) < 3 * 10**9


def test_keys_in_memory(client):
    def is_in_memory(worker):
        return "spilled" in internals.keys_in_memory(worker)

    distributed.wait(future := client.submit(np.ones, 10, key="spilled"))
    assert on_worker(client, is_in_memory)
    on_worker(client, lambda worker: [worker.data.evict() for _ in list(worker.data.fast)] and None)
    assert not on_worker(client, is_in_memory)
    assert future.result().sum() == 10


def test_held_result(client):
    distributed.wait(future := client.submit(int, "7", key="seven"))
    assert on_worker(client, internals.held_result, future.key) == 7
    assert on_worker(client, internals.held_result, "unknown") is None


def test_holders_for(client, address):
    async def ask(key, dask_worker):
        return await internals.holders_for(dask_worker, [key])

    distributed.wait(future := client.submit(int, key=("held", 1)))
    assert list(client.run(ask, future.key)[address][future.key]) == [address]


def test_add_handler(client):
    on_worker(client, internals.add_handler, "added", dict)
    assert on_worker(client, lambda worker: "added" in worker.handlers)


def test_request(client, address):
    async def ask(dask_worker):
        internals.add_handler(dask_worker, "ones", np.ones)
        return await internals.request(dask_worker, address, "ones", shape=3)

    assert client.run(ask)[address].tolist() == [1, 1, 1]


def test_task_state(client):
    distributed.wait(future := client.submit(int, key="kept"))
    assert on_worker(client, internals.task_state, future.key) == "memory"
    assert on_worker(client, internals.task_state, "unknown") is None


@pytest.fixture
def busy(client, tmp_path):
    """Both threads of the worker run a task, whose first argument is "ours"."""

    def wait(_, started, gate):
        started.touch()
        while not gate.exists():
            time.sleep(0.01)

    futures = [client.submit(wait, "ours", tmp_path / f"started-{at}", tmp_path / "gate") for at in range(2)]
    while len(list(tmp_path.iterdir())) < 2:
        time.sleep(0.01)
    yield
    (tmp_path / "gate").touch()
    client.gather(futures)


def test_has_free_thread(client, request):
    assert on_worker(client, internals.has_free_thread)
    request.getfixturevalue("busy")
    assert not on_worker(client, internals.has_free_thread)


def test_running_arguments(client, busy):
    firsts = on_worker(client, lambda worker: [one[0] for one in internals.running_arguments(worker)])
    assert firsts == ["ours", "ours"]


def test_has_seceded(client):
    def before_and_after():
        before = internals.has_seceded()
        distributed.secede()
        return before, internals.has_seceded()

    assert client.submit(before_and_after).result() == (False, True)


def test_any_worker(client):
    assert on_worker(client, lambda _: internals.any_worker().address) in client.nthreads()


def test_every_name_has_its_test():
    statements = ast.parse(SOURCE.read_text("utf-8")).body
    names = [
        one.targets[0].id if isinstance(one, ast.Assign) else getattr(one, "name", "") for one in statements
    ]
    assert len(names := [name.lower() for name in names if name]) > 20
    assert [name for name in names if f"test_{name}" not in globals()] == []


def test_no_other_module_uses_a_private_name():
    def private_names(path):
        return [match[0] for match in re.finditer(PRIVATE, path.read_text("utf-8"), re.VERBOSE)]

    assert len(set(private_names(SOURCE))) > 10
    found = {path.name: private_names(path) for path in SOURCE.parent.rglob("*.py") if path != SOURCE}
    assert {name: some for name, some in found.items() if some} == {}
