"""Fits on the scheduler and workers of the Compose file, undisturbed and with faults."""

import asyncio
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, get_task_stream
from sklearn.base import clone

import dkmeans
from benchmarks.proxy import Refuse
from tests import grouped, stored_trees
from tests.algorithms import test_repairs
from tests.cluster import faults
from tests.cluster.processes import in_forked_child, listening, wait_until
from tests.cluster.watching import is_clean, once, one_death, times_read, workers
from tests.samples import bits
from tests.teams import in_small_pieces
from tests.web import Web

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")
SMALL_MEMORY = "1MB"


def labels_in(path):
    if path.suffix == ".zarr":
        return zarr.open_group(path, mode="r")["label"][:]
    if path.suffix == ".npy":
        return np.load(path)
    return (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path)["label"].to_numpy()


def test_the_health_checks_pass_and_nothing_listens_beyond_this_machine(cluster):
    assert len(cluster.health_checks) == 3  # the scheduler's, and each worker's
    for command, process in cluster.health_checks:
        subprocess.run(command, env=process.environment, check=True)
    assert listening(cluster.processes) == {"127.0.0.1"}


INPUTS = {
    "zarr": lambda case: case.zarr,
    "parquet": lambda case: case.parquet,
    "array": lambda case: da.from_zarr(case.zarr).rechunk((7_000, 4)),
    "persisted array": lambda case: (da.from_zarr(case.zarr) * 1).persist(),
    "frame": lambda case: dd.read_parquet(case.parquet).query("a > -100"),
    "persisted frame": lambda case: dd.read_parquet(case.parquet).persist(),
}


@pytest.mark.parametrize(("kind", "memory_limit"), [*((kind, None) for kind in INPUTS), ("frame", "2MB")])
def test_every_input_gives_the_local_result(client, case, kind, memory_limit):
    model = case.model(memory_limit=memory_limit, scratch_dir=False).fit(INPUTS[kind](case))
    assert case.agrees(model)
    np.testing.assert_array_equal(model.labels_.compute(), case.local.labels_)


def test_an_update_and_a_fit_from_a_model_give_the_local_result(client, case):
    def living(rows):
        model = case.model(max_iter=2).fit(case.x[:500]).partial_fit(rows, forget=0.5, add=1)
        return bits(model), bits(case.model(n_clusters=6, init=model, max_iter=2).fit(rows))

    assert living(case.zarr) == living(case.x)


def test_mini_batches_on_a_sample_give_the_local_result(client):
    x = np.random.default_rng(0).normal(size=(8000, 128))
    model = dkmeans.MiniBatchKMeans(256, max_iter=2, sample_size=3000, n_threads=1)
    expected = bits(model.fit(x))
    assert bits(model.fit(da.from_array(x, chunks=(1500, 128)))) == expected
    assert model.recipe_.method == "minibatch"


@pytest.mark.parametrize(
    "arguments",
    [
        {"init": "k-means||"},
        {"init": "maximin", "scale": "zscore"},
        {"sample_size": 2_000, "refine": True},
        {"refine": "thorough", "max_iter": 1},
        {"balance": 0.001, "max_iter": 2},
    ],
    ids=str,
)
def test_other_methods_give_the_local_result(client, case, arguments):
    remote, local = (case.model(**arguments).fit(rows) for rows in (case.zarr, case.x))
    assert remote.fingerprint_ == local.fingerprint_


@pytest.mark.parametrize("name", ["weights", "heavy rows"])
def test_a_repaired_fit_gives_the_local_result(client, name):
    model, x, w = test_repairs.CASES[name]
    remote = clone(model).fit(da.from_array(x, (len(x) // 3, -1)), sample_weight=w)
    assert remote.recipe_.repair is not None
    assert bits(remote) == bits(test_repairs.fitted(name))


def test_mini_batches_give_the_local_result_though_a_worker_dies(client, case):
    model = dkmeans.MiniBatchKMeans(300, max_iter=1)
    expected = bits(model.fit(case.x))
    with one_death(client) as arm:
        kill = once("minibatch", lambda: arm(faults.die_in_a_batch), 1)
        assert bits(model.set_params(memory_limit="3MB", progress=kill).fit(case.zarr)) == expected


@pytest.mark.parametrize("settings", [{}, {"metric": "cosine", "balance": 0.05}], ids=["plain", "balanced"])
def test_the_threads_of_a_worker_share_a_batch_and_end_with_the_fit(client, case, settings):
    model = dkmeans.MiniBatchKMeans(300, init="first", max_iter=1, **settings)
    expected, seen = bits(model.fit(case.x)), []
    client.run(faults.count_joined_batches)
    look = once("minibatch", lambda: seen.extend(client.run(faults.n_helpers).values()), 1)
    with in_small_pieces():  # a worker with one run has nothing to join
        assert bits(model.set_params(progress=look).fit(case.zarr)) == expected
    assert [*client.run(faults.joined_batches).values()] == [model.recipe_.n_batches] * 2
    assert seen == [1, 1]
    wait_until(lambda: not any(client.run(faults.n_helpers).values()))


def test_the_threads_of_a_worker_share_its_only_run(client, case):
    model, seen = dkmeans.KMeans(300, init="first", max_iter=3), []
    expected, look = (
        bits(model.fit(case.x)),
        once("lloyd", lambda: seen.append(client.run(faults.n_helpers)), 2),
    )
    assert bits(model.set_params(progress=look).fit(da.from_array(case.x, chunks=-1))) == expected
    assert sorted(seen[0].values()) == [0, 1]


def test_a_summary_that_is_slow_to_fetch_arrives(client, case, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.cluster.dispatch.POLL", 1e-4)
    assert case.agrees(case.model().fit(case.zarr))


def test_centers_too_large_for_a_task_give_the_local_result(client, case):
    remote, local = (dkmeans.KMeans(800, init="first", max_iter=2).fit(rows) for rows in (case.zarr, case.x))
    assert remote.fingerprint_ == local.fingerprint_


def test_the_source_is_read_once_when_memory_or_scratch_holds_it(client, case):
    assert times_read(case) == 1
    assert times_read(case, memory_limit=SMALL_MEMORY) == 1


def test_a_full_scratch_disk_falls_back_to_rereading(client, case):
    client.run(faults.fill_disk, 500_000)
    assert times_read(case, memory_limit=SMALL_MEMORY) > 5


@pytest.mark.parametrize("name", ["floats", "pixels"])
def test_small_leaves_are_shuffled_to_workers_and_give_the_released_tree(client, name):
    with get_task_stream(client) as stream:
        model = stored_trees.grown(name, form=lambda x: da.from_array(x, chunks=(211, 30)))
    assert stored_trees.digest(model) == stored_trees.EXPECTED[name]
    assert "dkmeans-tree-split" in {dask.utils.key_split(task["key"]) for task in stream.data}


def test_tasks_are_named_after_their_steps(client, case, tmp_path):
    with get_task_stream(client) as stream:
        case.model().fit(case.zarr).write_labels(case.zarr, tmp_path / "labels.zarr")
    names = {dask.utils.key_split(task["key"]) for task in stream.data}
    steps = "survey", "tree-covariance", "tree-histogram", "lloyd", "labels", "cache"
    assert {f"dkmeans-{step}" for step in steps} <= names
    assert all(name.startswith("dkmeans-") and name.replace("-", "").isalpha() for name in names)


def test_the_scheduler_holds_no_more_after_200_iterations(client, tmp_path):
    x = (np.linspace(0, 1, 10_000) ** 2)[:, None]  # centres that start at one end creep along it
    zarr.create_array(tmp_path / "tiny.zarr", data=x, chunks=(20, 1))
    model, counted = dkmeans.KMeans(30, init="first", max_iter=200, tol=0), set()

    def count(event):
        if event.phase == "lloyd" and event.fraction == 1:
            # If runs have just moved, the release of their chunks may still be on its way.
            wait_until(lambda: client.run_on_scheduler(faults.n_tasks_of_work) < 30)
            counted.add(event.iteration)

    local, before = model.fit(x).fingerprint_, client.run_on_scheduler(faults.n_records)
    assert model.set_params(progress=count).fit(da.from_zarr(tmp_path / "tiny.zarr")).fingerprint_ == local
    assert model.n_iter_ == 200
    assert len(counted) >= 200
    assert client.run_on_scheduler(faults.n_records) - before < 30


@pytest.mark.parametrize("suffix", [".zarr", ".parquet", ".csv", ".npy"])
def test_labels_keep_their_order_with_uneven_parts_and_a_slow_first_worker(client, case, tmp_path, suffix):
    client.run(faults.dawdle, "labels", 0.2, workers=workers(client)[:1])
    case.local.write_labels(case.parquet, tmp_path / f"labels{suffix}")
    np.testing.assert_array_equal(labels_in(tmp_path / f"labels{suffix}"), case.local.labels_)


def test_tasks_that_run_twice_change_nothing(client, case, tmp_path):
    client.run(faults.run_tasks_twice)
    model = case.model().fit(case.zarr)
    model.write_labels(case.zarr, tmp_path / "labels.parquet")
    assert all(count > model.n_passes_ for count in client.run(faults.repeated).values())
    assert case.agrees(model)
    np.testing.assert_array_equal(labels_in(tmp_path / "labels.parquet"), case.local.labels_)


def test_two_fits_share_the_cluster(client, case):
    both, seen = threading.Barrier(2, timeout=120), []

    def meet():
        both.wait()
        seen.extend(client.run(faults.stores).values())
        both.wait()

    models = [case.model(n_clusters=k, progress=once("lloyd", meet, 2)) for k in (5, 3)]
    with ThreadPoolExecutor(2) as threads:
        five, three = threads.map(lambda model: model.fit(case.zarr), models)
    assert [len(stores) for stores in seen] == [2] * 4
    assert case.agrees(five)
    assert three.fingerprint_ == case.model(n_clusters=3).fit(case.x).fingerprint_


def test_a_passing_read_error_is_tried_again(client, case):
    client.run(faults.fail_reads, {1, 4})
    assert case.agrees(case.model().fit(case.zarr))
    assert [1, 4] in client.run(faults.failed_reads).values()


def test_a_block_that_always_fails_is_named(client, case, tmp_path):
    path = shutil.copytree(case.zarr, tmp_path / "rows.zarr")
    (path / "c" / "17" / "0").write_bytes(b"not a chunk")
    with pytest.raises(dkmeans.InputError, match=r"cannot read chunk c/17/0 of .*rows\.zarr"):
        case.model().fit(path)


def test_an_error_in_a_dask_graph_reaches_the_caller(client, case):
    def time_out(block):
        raise TimeoutError("the database is slow")

    with pytest.raises(TimeoutError, match="the database is slow"):
        case.model().fit(da.from_zarr(case.zarr).map_blocks(time_out, meta=np.empty((0, 0))))


@pytest.mark.parametrize("name", ["rows.zarr", "rows.parquet"])
def test_a_path_that_workers_cannot_see_is_an_error(client, case, monkeypatch, name):
    monkeypatch.chdir(case.zarr.parent)
    with pytest.raises(dkmeans.InputError, match=r"(?s)cannot read .*rows\..*the worker at tcp://127"):
        case.model().fit(f"/proc/self/cwd/{name}")  # another folder in each process


def test_a_relative_path_is_the_clients(client, case, monkeypatch):
    monkeypatch.chdir(case.zarr.parent)
    assert case.agrees(case.model().fit("rows.zarr"))


@pytest.mark.parametrize(
    ("phase", "iteration", "value"), [("survey", None, np.nan), ("tree", None, -1e30), ("lloyd", 2, 0.5)]
)
def test_data_that_changes_during_the_fit_is_an_error(client, case, tmp_path, phase, iteration, value):
    path = shutil.copytree(case.zarr, tmp_path / "rows.zarr")
    change = once(phase, lambda: zarr.open_array(path).__setitem__((41_234, 2), value), iteration)
    with pytest.raises(dkmeans.InputError, match=r"rows\.zarr changed while it was being read"):
        case.model(memory_limit=SMALL_MEMORY, scratch_dir=False, progress=change).fit(path)


def test_a_dask_chunk_that_fails_is_named_with_its_worker(client, case):
    def read(block, block_id=None):
        if block_id[0] == 2:
            raise OSError("broken")
        return block

    with pytest.raises(OSError, match="broken") as caught:
        case.model().fit(da.from_zarr(case.zarr).map_blocks(read, dtype=float) + 1)
    (note,) = caught.value.__notes__
    assert "chunk 2" in note
    assert any(address in note for address in workers(client))


@pytest.mark.parametrize("kind", ["path", "array", "frame", "persisted"])
def test_more_fits_than_threads_run_in_tasks_whatever_ran_there_before(client, case, kind):
    def fit(model, rows):
        da.ones(4, chunks=2).sum().compute()  # which makes a client the worker's default
        rows = {"array": da.from_zarr, "frame": dd.read_parquet}.get(kind, lambda rows: rows)(rows[0])
        return model.fit(rows), np.asarray(model.labels_.compute())

    rows = case.parquet if kind == "frame" else case.zarr
    if kind == "persisted":
        rows = da.from_zarr(rows).persist()
    for model, labels in client.gather(
        [client.submit(fit, case.model(), [rows], pure=False) for _ in range(5)]
    ):
        assert case.agrees(model)
        np.testing.assert_array_equal(labels, case.local.labels_)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_says_that_it_cannot_use_its_parents_client(client, case):
    def fit():
        with pytest.warns(dkmeans.DkmeansWarning, match="not on the cluster.* forked"):
            return case.agrees(case.model().fit(case.parquet))

    assert case.agrees(case.model().fit(case.zarr))
    assert in_forked_child(fit)


def test_an_asynchronous_client_is_used_from_a_thread_and_else_with_a_warning(client, cluster, case):
    async def fit():
        async with Client(cluster.address, asynchronous=True):
            with pytest.warns(dkmeans.DkmeansWarning, match="not on the cluster.* asyncio.to_thread"):
                here = [case.model().fit(rows) for rows in (case.zarr, dd.read_parquet(case.parquet))]
            return [*here, await asyncio.to_thread(case.model().fit, case.zarr)]

    with get_task_stream(client) as stream:
        assert all(map(case.agrees, asyncio.run(fit())))
    assert "dkmeans-lloyd" in {dask.utils.key_split(task["key"]) for task in stream.data}


def test_a_paused_worker_is_left_out(client, case):
    pause = once("lloyd", lambda: client.run(faults.pause, workers=workers(client)[:1]), 2)
    with dask.config.set({"dkmeans.worker-timeout": "0.5s"}):
        assert case.agrees(case.model(progress=pause).fit(case.zarr))
    assert list(client.sync(client.scheduler.ncores_running)) == workers(client)[1:]


def test_a_killed_client_leaves_nothing_and_resumes_on_more_workers(client, cluster, case, tmp_path):
    gate, flags = tmp_path / "gate", [*case.flags, "--checkpoint", tmp_path, "--memory-limit", SMALL_MEMORY]
    client.run(faults.hold_up, "lloyd", gate, workers=workers(client)[:1])
    with cluster.start("client", "fit", case.zarr, *flags) as driver:
        driver.wait_for(gate.exists)
        assert all(client.run(faults.stores).values())
        assert all(client.run(faults.scratch_files).values())
    gate.unlink()
    wait_until(lambda: is_clean(client))

    with cluster.start("worker", "--no-nanny"):
        wait_until(lambda: len(workers(client)) == 3)
        model = case.model(checkpoint=tmp_path).fit(case.zarr)
    wait_until(lambda: len(workers(client)) == 2)
    assert case.agrees(model)
    assert model.n_passes_ < case.model().fit(case.x).n_passes_


def test_a_worker_that_joins_takes_over_rows_in_the_middle_of_a_pass(client, cluster, case, tmp_path):
    gate, before = tmp_path / "gate", workers(client)
    client.run(faults.hold_up, "lloyd", gate)
    with ThreadPoolExecutor(1) as thread:
        fit = thread.submit(case.model().fit, case.zarr)
        wait_until(gate.exists)
        with cluster.start("worker", "--no-nanny"):
            try:
                wait_until(lambda: len(workers(client)) == 3)
                new = list(set(workers(client)) - set(before))
                wait_until(lambda: any(runs for _, runs in client.run(faults.stores, workers=new)[new[0]]))
            finally:
                gate.unlink()
            assert case.agrees(fit.result())
    wait_until(lambda: len(workers(client)) == 2)


@pytest.mark.parametrize(("step", "kind"), [("tree", "zarr"), ("lloyd", "parquet"), ("lloyd", "array")])
def test_a_killed_worker_changes_nothing_and_leaves_no_scratch(client, cluster, case, step, kind):
    with one_death(client) as arm:
        arm(faults.die, step, after=2)
        model = case.model(memory_limit="2MB").fit(INPUTS[kind](case))
    assert case.agrees(model)
    left = [name for name in os.listdir(cluster.scratch) if not name.startswith("pymp-")]  # of the nannies
    assert left == ["dask-scratch-space"]


@pytest.mark.parametrize("suffix", [".zarr", ".parquet"])
def test_a_worker_killed_while_writing_labels_changes_nothing(client, case, tmp_path, suffix):
    with one_death(client) as arm:
        arm(faults.die, "labels")
        case.model(memory_limit="2MB").fit(case.x).write_labels(case.zarr, tmp_path / f"labels{suffix}")
    np.testing.assert_array_equal(labels_in(tmp_path / f"labels{suffix}"), case.local.labels_)
    assert os.listdir(tmp_path) == [f"labels{suffix}"]
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("fault", ["twice", "killed"])
def test_workers_group_the_rows_by_cluster_whatever_befalls_one(client, case, tmp_path, fault):
    model = grouped.model_of(centers := case.local.cluster_centers_, memory_limit="2MB")
    if fault == "twice":
        before = workers(client)
        client.run(faults.run_tasks_twice)
        model.write_clusters(case.parquet, tmp_path / "out", keep=["a"])
        assert workers(client) == before
        assert any(client.run(faults.repeated).values())
    else:
        with one_death(client) as arm:
            arm(faults.die, "clusters")
            model.write_clusters(case.parquet, tmp_path / "out", keep=["a"])
    wanted = grouped.expected(case.x, centers)
    grouped.assert_same(grouped.stored(tmp_path / "out"), wanted.assign(a=case.x[wanted["row"], 0]))
    assert os.listdir(tmp_path) == ["out"]
    grouped.assert_same(model.nearest_rows(case.parquet, 7), grouped.expected_nearest(case.x, centers, 7))


def test_workers_find_several_centres_and_draw_the_same_sample(client, case, tmp_path):
    model = grouped.model_of(case.local.cluster_centers_)
    labels, distances = model.nearest_centers(case.x, 3)
    np.testing.assert_array_equal(model.nearest_centers(case.parquet, 3)[1], distances)
    model.write_labels(case.parquet, tmp_path / "labels.npy", n_nearest=3)
    np.testing.assert_array_equal(np.load(tmp_path / "labels.npy"), labels)
    grouped.assert_same(model.sample_rows(case.parquet, 7), model.sample_rows(case.x, 7))


def test_a_worker_that_retires_changes_nothing(client, cluster, case):
    leaver = workers(client)[0]
    retire = once("lloyd", lambda: client.retire_workers([leaver], close_workers=True), 2)
    assert case.agrees(case.model(progress=retire).fit(case.zarr))
    assert leaver not in workers(client)
    cluster.start("worker")  # for the other tests


@pytest.mark.parametrize("k", [130, 260], ids=["float32 filter", "codes"])
def test_bounds_for_groups_of_centres_give_the_local_result(client, k, tmp_path):
    x = np.random.default_rng(0).normal(size=(4000, 67))
    zarr.create_array(path := tmp_path / "wide.zarr", data=x[::-1], chunks=(500, 67))
    found, local = (dkmeans.KMeans(k, init=x[:k], max_iter=8).fit(rows) for rows in (path, x))
    assert (found.fingerprint_, found.history_.tolist()) == (local.fingerprint_, local.history_.tolist())
    np.testing.assert_array_equal(found.labels_, local.labels_[::-1])


def test_progress_tells_what_workers_fetch_try_again_and_compile(client, case, tmp_path):
    events, gate = [], tmp_path / "gate"
    client.run(faults.seem_to_compile, gate)

    def look(event):
        events.append(event)
        if event.phase == "compiling" and "c/3/0: the server answers 503" in (event.retrying or ""):
            gate.touch()

    with Web(case.zarr.parent) as web:
        web.rule = lambda one: Refuse(503) if one.path.endswith("c/3/0") and not gate.exists() else None
        assert case.agrees(case.model(progress=look).fit(f"{web.url}/rows.zarr"))
    stored = sum(each.stat().st_size for each in case.zarr.rglob("*") if each.is_file())
    assert 0.99 * stored <= events[-1].n_bytes <= 1.1 * stored
    assert events[-1].retrying is None
