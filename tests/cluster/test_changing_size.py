"""Clusters that grow, shrink, or keep a job waiting. To be quick, the workers run in this process."""

import asyncio
import itertools
import platform
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, Event, LocalCluster, Scheduler, SpecCluster, Worker, get_task_stream
from distributed.deploy.spec import ProcessInterface

import dkmeans
from dkmeans.engine.cluster import shuffle, worker_state
from dkmeans.engine.cluster.losses import MOST_DEATHS
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.io.progress import with_traffic
from tests import stored_trees
from tests.cluster import faults
from tests.cluster.processes import PATIENCE, wait_until
from tests.cluster.watching import once, workers
from tests.samples import bits

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = {"memory_limit": "100GB"}  # far from any spill, whatever this process holds


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("dkmeans.io.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("dkmeans.engine.cluster.dispatch.POLL", 0.05)
    monkeypatch.setattr("dkmeans.engine.cluster.pool.POLL", 0.05)
    with dask.config.set(
        {"distributed.worker.profile.enabled": False, "distributed.comm.timeouts.connect": 120}
    ):
        yield
    faults.restore()


@contextmanager
def local_cluster(n_workers, **options):
    shape = {"n_workers": n_workers, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with LocalCluster(**shape, **LOCAL, **WORKER) as cluster, Client(cluster, **options) as client:
        yield client


def n_tasks(client):
    return len(client.cluster.scheduler.tasks)


def steps(stream):
    return Counter(dask.utils.key_split(task["key"]).removeprefix("dkmeans-") for task in stream.data)


def scanning_workers():
    return {address for (_, address), state in list(worker_state._STATES.items()) if state.doing}


def fit(case, folder):
    return case.agrees(case.model(progress=False).fit(case.zarr))


def fit_frame(case, folder):
    return case.agrees(case.model(progress=False).fit(dd.read_parquet(case.parquet).query("a > -100")))


def fit_persisted(case, folder):
    return case.agrees(case.model(progress=False).fit(dkmeans.open_dataset(case.zarr).persist()))


def persist(case, folder):
    return np.array_equal(dkmeans.open_dataset(case.zarr).persist().to_dask().compute(), case.x)


def predict(case, folder):
    labels = case.local.predict(dd.read_parquet(case.parquet).query("a > -100"))
    return np.array_equal(labels.compute(), case.local.labels_)


def write_labels(case, folder):
    case.local.write_labels(case.zarr, folder / "labels.npy")
    return np.array_equal(np.load(folder / "labels.npy"), case.local.labels_)


JOBS = [fit, fit_frame, persist, predict, write_labels]


@pytest.mark.parametrize(
    ("job", "step"), [(fit, "lloyd"), (fit_persisted, "lloyd"), (write_labels, "labels")]
)
def test_an_adaptive_cluster_grows_from_nothing_is_used_and_shrinks(case, tmp_path, monkeypatch, job, step):
    monkeypatch.setattr("dkmeans.engine.cluster.placement._LEAST_WORK", 0.5)
    gate = tmp_path / "gate"
    with local_cluster(0) as client, ThreadPoolExecutor(1) as thread:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="100ms")
        faults.hold_up(step, gate)  # so this pass lasts until a second worker scans
        result = thread.submit(job, case, tmp_path)
        try:
            wait_until(lambda: result.done() or (gate.exists() and len(scanning_workers()) == 2))
            assert not result.done(), result.result()
        finally:
            gate.unlink(missing_ok=True)
        assert result.result()
        wait_until(lambda: not n_tasks(client) and not client.nthreads())


def test_rows_are_cut_for_the_workers_that_may_join():
    rows = dkmeans.open_dataset(da.zeros((10**7, 60), chunks=(10**5, 60)))
    with local_cluster(1) as client:
        assert ScanSetup.of(rows, 32).n_runs == 4
        client.cluster.adapt(minimum=1, maximum=6)
        assert ScanSetup.of(rows, 32).n_runs == 2 * 6
        client.cluster.adapt(minimum=1, maximum=1000)
        assert ScanSetup.of(rows, 32).n_runs == 10**7 * 64 * 2 // 2**26


class QueuedJob(ProcessInterface):
    """Like a batch job, it has been submitted long before its worker starts."""

    def __init__(self, scheduler, name, turn):
        super().__init__()
        self._worker, self._turn = lambda: Worker(scheduler, name=name, nthreads=1, **LOCAL, **WORKER), turn

    async def start(self):
        self._running = asyncio.ensure_future(self._run())
        await super().start()

    async def _run(self):
        while not self._turn.is_set():
            await asyncio.sleep(0.01)
        async with self._worker() as worker:
            await worker.finished()

    async def close(self):
        self._running.cancel()
        await asyncio.wait([self._running])
        await super().close()


@pytest.mark.parametrize("job", [persist, predict, write_labels])
def test_a_job_outlasts_a_queue_and_says_so(case, tmp_path, job):
    turn, causes = threading.Event(), []

    def listen(event):
        causes.append(event.waiting)
        if sum("may be in a queue" in (cause or "") for cause in causes) == 3:  # the timeout has long passed
            turn.set()

    specs = {
        "scheduler": {"cls": Scheduler, "options": LOCAL},
        "worker": {"cls": QueuedJob, "options": {"turn": turn}},
    }
    with SpecCluster(**specs) as cluster, Client(cluster), with_traffic(listen):
        cluster.scale(1)
        wait_until(lambda: cluster.workers)
        with dask.config.set({"dkmeans.worker-timeout": "0.05s"}):
            assert job(case, tmp_path)
    assert causes[-1] is None


def test_workers_that_have_ended_for_good_are_an_error_at_once(case, tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.io.cluster.directory._LONGEST_GAP", 0)
    with local_cluster(1) as client, dask.config.set({"dkmeans.worker-timeout": "1h"}):
        client.sync(client.cluster.workers[0].close)
        wait_until(lambda: not client.nthreads())
        kept = []  # as a notebook keeps a traceback
        for job in JOBS:
            with pytest.raises(dkmeans.ClusterError, match=r"workers have ended.* stop button") as caught:
                job(case, tmp_path)
            kept.append(caught)
        wait_until(lambda: not n_tasks(client))


@pytest.mark.parametrize(
    ("job", "state"), [(write_labels, "busy"), (persist, "busy"), (write_labels, "paused"), (persist, "none")]
)
def test_progress_says_what_a_job_waits_for(case, tmp_path, job, state):
    events = []
    with local_cluster(state != "none") as client, dask.config.set({"dkmeans.worker-timeout": PATIENCE}):
        end, others = Event(), []
        if state == "busy":
            others.append(client.submit(Event.wait, end))
            wait_until(lambda: client.cluster.workers[0].state.executing_count)
        elif state == "paused":
            client.run(faults.pause)
            wait_until(lambda: not client.cluster.scheduler.running)
        release = {"busy": end.set, "paused": faults.restore, "none": lambda: client.cluster.scale(1)}[state]

        def listen(event):
            events.append(event)
            if state in (event.waiting or ""):
                release()

        with with_traffic(listen):
            assert job(case, tmp_path)
    assert any(f"; waiting for {event.waiting}" in str(event) and state in event.waiting for event in events)
    assert events[-1].waiting is None


def test_a_wait_before_the_first_pass_reaches_the_fits_own_progress(case, capsys):
    events = []
    with local_cluster(0), dask.config.set({"dkmeans.worker-timeout": "0.3s"}):
        for progress in (events.append, True):
            with pytest.raises(dkmeans.ClusterError, match="no workers"):
                case.model(progress=progress).fit(case.zarr)
    assert str(events[0]) == "survey (0 passes); waiting for a worker, for up to 0.3 s: there is none"
    assert "survey (0 passes)" in capsys.readouterr().err


def test_a_wait_in_the_middle_of_a_fit_is_told_too(case):
    with local_cluster(1) as client:
        pause, told = once("lloyd", lambda: client.run(faults.pause), 2), []

        def listen(event):
            pause(event)
            if "paused" in (event.waiting or ""):
                told.append(event.phase)
                faults.restore()

        with dask.config.set({"dkmeans.worker-timeout": PATIENCE}):
            assert case.agrees(case.model(progress=listen).fit(case.zarr))
    assert told[0] == "lloyd"


def test_a_long_wait_is_logged_if_no_progress_is_shown(case, monkeypatch, caplog):
    monkeypatch.setattr("dkmeans.io.progress._LOG_SECONDS", 0)
    with (
        local_cluster(0),
        dask.config.set({"dkmeans.worker-timeout": "0.5s"}),
        ThreadPoolExecutor(1) as thread,
    ):
        assert isinstance(thread.submit(fit, case, None).exception(), dkmeans.ClusterError)
    assert caplog.text.count("dkmeans is waiting for a worker, for up to 0.5 s") == 1


def test_a_scan_whose_lease_is_taken_away_is_made_again(case, tmp_path, monkeypatch):
    """As happens on a retiring worker, once Dask has copied the lease's result."""
    gate = tmp_path / "gate"

    def take_away(event):
        if gate.exists():
            for state in list(worker_state._STATES.values()):
                state.close()
            gate.unlink()

    monkeypatch.setattr("dkmeans.engine.memory.cache._CLOSING_SECONDS", 0)
    with local_cluster(1):
        faults.hold_up("lloyd", gate)
        assert case.agrees(case.model(progress=take_away).fit(case.zarr))


def test_rows_may_lose_any_number_of_workers_that_retire(case, tmp_path):
    gate, retired = tmp_path / "gate", []

    def retire(event):
        if gate.exists() and (scanning := scanning_workers() & {*workers(client)}):
            if len(retired) > MOST_DEATHS:
                gate.unlink()
                return
            client.cluster.scale(len(client.cluster.worker_spec) + 1)
            wait_until(lambda: len(workers(client)) > len(scanning))
            retired.append(client.retire_workers([*scanning], close_workers=False))

    with local_cluster(1) as client, dask.config.set({"dkmeans.worker-timeout": PATIENCE}):
        faults.hold_up("lloyd", gate)
        try:
            assert case.agrees(case.model(progress=retire).fit(case.zarr))
        finally:
            gate.unlink(missing_ok=True)
    assert len(retired) > MOST_DEATHS


@pytest.mark.parametrize("direct", [False, True])
def test_the_worker_that_is_to_get_the_centres_may_have_retired(case, monkeypatch, direct):
    model, scatter, retired = dkmeans.KMeans(800, init="first", max_iter=3), Client.scatter, []
    calls = itertools.count()  # the fit may turn to the other worker before the first has gone

    async def late(client, values, addresses, **options):
        if not next(calls):
            retired.append(await client.retire_workers(addresses, close_workers=False))
        return await scatter(client, values, addresses, **options)

    expected = bits(model.fit(case.x))
    monkeypatch.setattr(Client, "scatter", late)
    with local_cluster(2, direct_to_workers=direct):
        assert bits(model.fit(case.zarr)) == expected
        wait_until(lambda: retired)
    assert retired[0]


def test_an_interrupted_fit_withdraws_its_demand_and_the_next_one_works(case, tmp_path):
    gate = tmp_path / "gate"

    def stop(event):
        if any(
            task.prefix.name == "dkmeans-demand" for task in list(client.cluster.scheduler.tasks.values())
        ):
            raise KeyboardInterrupt

    with local_cluster(1) as client:
        client.cluster.adapt(minimum=1, maximum=1, target_duration="100ms")
        faults.hold_up("lloyd", gate)
        with pytest.raises(KeyboardInterrupt) as kept:
            case.model(progress=stop).fit(case.zarr)
        faults.restore()
        gate.unlink(missing_ok=True)
        wait_until(lambda: not n_tasks(client))
        assert fit(case, None)
    assert kept.traceback


@pytest.mark.parametrize("who", ["the scheduler", "the worker at tcp://127"])
def test_another_python_is_named_before_any_bytecode_is_sent(case, tmp_path, monkeypatch, who):
    """A real one would crash. Here the question is answered in its stead."""
    method, ours, sent = "run" if "worker" in who else "run_on_scheduler", platform.python_version(), []

    async def answer(client, function, workers=None):
        sent.append(function)
        return {workers[0]: "3.99.1"} if workers else "3.99.1"

    with local_cluster(1) as client, monkeypatch.context() as patch:
        patch.setattr(Client, method, answer)
        for job in JOBS:
            with pytest.raises(
                dkmeans.ClusterError, match=rf"{who}.* runs Python 3\.99\.1, .* Python {ours}"
            ):
                job(case, tmp_path)
        assert client.cluster.scheduler.n_tasks == 0
    assert set(sent) == {platform.python_version}


@pytest.mark.skipif(sys.platform == "win32", reason="uvloop is not for Windows")
def test_a_client_on_uvloop_is_used(case):
    pytest.importorskip("uvloop")
    with dask.config.set({"distributed.admin.event-loop": "uvloop"}), local_cluster(1) as client:
        assert type(client.loop.asyncio_loop).__module__ == "uvloop"
        with get_task_stream(client) as stream:
            assert fit(case, None)
    assert steps(stream)["lloyd"] > case.local.n_iter_


def test_a_client_is_used_after_an_earlier_one_was_closed(case):
    with local_cluster(1) as first, ExitStack() as stack, dask.config.set(scheduler=None):
        second = stack.enter_context(Client(first.cluster))
        dask.config.set(scheduler=None)  # as closing the first would leave it
        with get_task_stream(second) as stream:
            assert fit(case, None)
    assert steps(stream)["lloyd"] > case.local.n_iter_


def test_a_shuffle_takes_tasks_in_proportion_to_the_workers_and_may_lose_a_share(tmp_path, monkeypatch):
    def stored(x):
        np.save(tmp_path / "rows.npy", x)
        return tmp_path / "rows.npy"

    shares, lost = shuffle._shares, [None]
    monkeypatch.setattr(shuffle, "_shares", lambda *a, **named: lost.pop() if lost else shares(*a, **named))
    with local_cluster(4) as client, get_task_stream(client) as stream:
        model = stored_trees.grown("floats", form=stored)
    assert stored_trees.digest(model) == stored_trees.EXPECTED["floats"]
    assert not lost
    keys = [task["key"] for task in stream.data if task["key"][0].startswith("dkmeans-tree-shuffle")]
    sizes = Counter(key[1] for key in keys if key[1] != "anchor")
    assert 4 < max(sizes.values()) <= 2 * 4 + 1  # a receipt and a partition each, and one merge
