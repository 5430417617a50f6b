"""What a fit costs a cluster, and how it shares one with other work."""

import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, Event, get_task_stream, wait

import dkmeans
from dkmeans.engine.cluster import transfers
from dkmeans.engine.rows import Rows
from tests import stored_trees
from tests.cluster import faults
from tests.cluster.processes import wait_until
from tests.cluster.watching import once, one_death, times_read, workers
from tests.samples import bits, mixture

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the deploy files are for Linux")


def total(client, measure):
    return sum(client.run(measure).values())


def chunked(x):
    return da.from_array(x, chunks=(211, 30))


def steps(stream):
    return Counter(dask.utils.key_split(task["key"]).removeprefix("dkmeans-") for task in stream.data)


@pytest.mark.parametrize("joins", [True, False], ids=["joined", "one by one"])
def test_a_worker_has_one_task_and_few_summaries_however_many_runs_it_scans(client, case, joins, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.run_table._WORTH_A_RUN", 1)  # 24 runs
    client.run(faults.count_summaries)
    if not joins:
        client.run(faults.scan_one_by_one)
    both, x = workers(client), da.from_zarr(case.zarr)
    with dask.annotate(workers=lambda key: both[key[1] % 2]):  # left to Dask, runs could move in mid-fit
        x = x.map_blocks(np.copy)
    wait(x := x.persist(optimize_graph=False))
    with get_task_stream(client) as stream:
        model = case.model().fit(x)
    assert case.agrees(model)
    assert steps(stream)["merge"] == 2 + 1  # of the first pass's 24 tasks; one is the anchor
    assert steps(stream)["lloyd"] == 2 * (model.n_iter_ + 1) + 1
    made, most = zip(*client.run(faults.most_summaries).values(), strict=True)
    assert sum(made) == 2 * (model.n_iter_ + 1) if joins else sum(made) > 24 * model.n_iter_
    assert max(most) <= 2 + 6  # as planned for two threads


def test_stored_rows_take_few_tasks_from_the_first_pass_on(client, case):
    with get_task_stream(client) as stream:
        model = case.model().fit(case.parquet)
    assert steps(stream)["survey"] == 2 + 1
    assert len(stream.data) < 2 * 2 * model.n_passes_


def test_the_first_fault_is_named_whichever_worker_finds_it(client, case, tmp_path):
    x = case.x.copy()
    x[[9_000, 17_000, 59_000], [4, 1, 1]] = np.nan
    zarr.create_array(tmp_path / "gaps.zarr", data=x, chunks=(2_500, 6))
    with pytest.raises(dkmeans.InputError, match=r"column 4 has 1 missing value .* in row 9,000"):
        case.model().fit(tmp_path / "gaps.zarr")


@pytest.mark.parametrize("weights", [None, 1 + np.arange(60_000.0)], ids=["plain", "weighted"])
def test_a_persisted_array_is_neither_moved_nor_copied(client, case, weights):
    wait(x := da.from_zarr(case.zarr, chunks=(10_000, 6)).persist())
    before, seen = total(client, faults.bytes_sent), []
    look = once("lloyd", lambda: seen.append(total(client, faults.cached_bytes)), 2)
    found, local = case.model(init="first", progress=look), case.model(init="first")
    assert bits(found.fit(x, sample_weight=weights)) == bits(local.fit(case.x, sample_weight=weights))
    assert seen[0] == len(x) * (8 if weights is None else 16)  # bounds, and any weights
    assert total(client, faults.bytes_sent) - before < x.nbytes / 4


def test_a_persisted_array_that_dask_spills_is_counted(client, case):
    wait(x := da.from_zarr(case.zarr).persist())

    def spill():
        client.run(faults.spill_all)
        wait_until(lambda: total(client, faults.cached_bytes) > x.nbytes)

    assert case.agrees(case.model(progress=once("lloyd", spill, 2)).fit(x))


def test_dask_knows_the_size_of_the_caches(client, case):
    seen = []

    def look():
        seen.append(cached := total(client, faults.cached_bytes))
        wait_until(lambda: 0.9 * cached < client.run_on_scheduler(faults.managed_bytes) < 1.1 * cached)

    assert case.agrees(case.model(progress=once("lloyd", look, 3)).fit(case.zarr))
    assert seen[0] > case.x.nbytes


def test_each_worker_plans_for_what_it_has_free(client, case):
    full, empty = workers(client)
    client.run(faults.crowd, 0.45, workers=[full])
    seen = {}
    model = case.model(progress=once("lloyd", lambda: seen.update(client.run(faults.stores)), 1))
    assert case.agrees(model.fit(case.zarr))
    limit = client.scheduler_info()["workers"][full]["memory_limit"]
    assert seen[full][0][0] == pytest.approx(0.15 * limit, 0.01)
    assert 0.4 * limit < seen[empty][0][0] < 0.6 * limit


def test_the_source_is_read_once_though_dask_spills_all_that_it_can(client, case):
    def spill(event):
        if event.fraction == 1:
            client.run(faults.spill_all)

    assert times_read(case, progress=spill) == 1


@pytest.mark.parametrize("phase", [("survey", None), ("lloyd", 2)], ids=["as stored", "prepared"])
def test_rows_give_way_to_other_work_without_being_read_again(client, case, phase):
    client.run(faults.limit_memory, 40_000_000)
    client.run(faults.crowd, 0)
    scratch = []

    def crowd():
        scratch.append(sum(map(len, client.run(faults.scratch_files).values())))
        client.run(faults.crowd, 0.69)
        wait_until(lambda: all(client.run(faults.scratch_files).values()))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dkmeans.engine.scan_setup.worker_share", lambda *_: 20_000_000)
        assert times_read(case, progress=once(phase[0], crowd, phase[1])) == 1
    assert scratch == [0]


@pytest.mark.parametrize("when", ["before", "meanwhile"])
@pytest.mark.parametrize("kind", ["path", "persisted"])
def test_a_worker_that_is_busy_does_not_hold_up_a_fit(client, case, kind, when):
    rows, others = case.zarr if kind == "path" else da.from_zarr(case.zarr).persist(), []
    wait(rows if kind == "persisted" else [])
    busy, end = workers(client)[0], Event()

    def occupy():
        others.extend(client.submit(Event.wait, end, workers=[busy], pure=False) for _ in range(2))
        wait_until(lambda: client.run(lambda dask_worker: dask_worker.state.executing_count)[busy] == 2)

    try:
        model = case.model(progress=once("lloyd", occupy, 2) if when == "meanwhile" else occupy() or False)
        assert case.agrees(model.fit(rows))
        assert [other.done() for other in others] == [False, False]
    finally:
        end.set()
        wait(others)
        client.cancel([*others, *([rows] if kind == "persisted" else [])])


def test_a_worker_that_is_too_small_is_passed_over(client, case, tmp_path):
    small, large = workers(client)
    zarr.create_array(path := tmp_path / "one chunk.zarr", data=case.x, chunks=case.x.shape)
    client.run(faults.limit_memory, 20_000_000, workers=[small])
    with pytest.warns(dkmeans.DkmeansWarning, match=f"the worker at {small} is not used.*a chunk of"):
        assert case.agrees(case.model().fit(path))
    client.run(faults.limit_memory, 20_000_000, workers=[large])
    with pytest.raises(dkmeans.InputError, match=r"start workers with 50\d.* or more"):
        case.model().fit(path)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its centres and their sums are large enough to be sent ahead, and packed."""
    x = mixture(6000, 64, 40).astype(np.float32)
    zarr.create_array(path := tmp_path_factory.mktemp("wide") / "rows.zarr", data=x, chunks=(250, 64))
    model = dkmeans.KMeans(300, init="first", max_iter=4)
    return path, model, bits(model.fit(x))


@pytest.mark.parametrize("way", ["direct", "forbidden", "unreachable"])
def test_large_values_go_by_the_scheduler_only_if_they_must(client, cluster, wide, way, monkeypatch):
    (path, model, expected), ways, scatter = wide, [], Client.scatter
    monkeypatch.setattr(
        Client, "scatter", lambda *a, **named: ways.append(named["direct"]) or scatter(*a, **named)
    )
    if way == "unreachable":
        monkeypatch.setattr(transfers, "_ANSWER_SECONDS", 0)
    with Client(cluster.address, direct_to_workers=False if way == "forbidden" else None):
        assert bits(model.fit(path)) == expected
    assert set(ways) == {way == "direct"}


def test_the_worker_that_was_sent_the_centres_may_die(client, wide):
    path, model, expected = wide
    with one_death(client, among=workers(client)[:1]) as arm:  # stored rows are shared out evenly
        arm(faults.die, "lloyd", after=2)
        assert bits(model.fit(path)) == expected


def test_a_tree_outlives_a_worker_that_holds_its_leaves(client):
    with one_death(client) as arm:
        arm(faults.die_in_a_partition)
        model = stored_trees.grown("floats", form=chunked)
    assert stored_trees.digest(model) == stored_trees.EXPECTED["floats"]


def test_leaves_may_be_split_twice(client):
    client.run(faults.run_tasks_twice)
    with get_task_stream(client) as stream:
        model = stored_trees.grown("floats", form=chunked)
    assert stored_trees.digest(model) == stored_trees.EXPECTED["floats"]
    assert steps(stream)["tree-split"] > 2


def test_fewer_leaves_are_shuffled_if_a_worker_would_give_too_many_rows(client, monkeypatch):
    tried, shuffle = [], Rows.shuffle

    def tight(rows, task, n_partitions, build):
        tried.append(n_partitions)
        with monkeypatch.context() as patch:
            if len(tried) == 1:
                patch.setattr(Rows, "partition_bytes", -(1 << 20))
            return shuffle(rows, task, n_partitions, build)

    monkeypatch.setattr(Rows, "shuffle", tight)
    assert stored_trees.digest(stored_trees.grown("floats", form=chunked)) == stored_trees.EXPECTED["floats"]
    assert tried[:2] == [2, 1]


@pytest.mark.parametrize("when", ["between passes", "in a pass"])
def test_a_fit_goes_on_when_its_client_has_connected_again(client, case, tmp_path, when):
    gate, first = tmp_path / "gate", client.scheduler_comm

    def cut(event):
        is_due = gate.exists() if when == "in a pass" else event.iteration == 2
        if is_due and client.scheduler_comm is first:
            client.loop.add_callback(first.comm.abort)
            wait_until(lambda: client.scheduler_comm not in (first, None) and client.status == "running")
            gate.unlink(missing_ok=True)

    if when == "in a pass":
        client.run(faults.hold_up, "lloyd", gate, workers=workers(client)[:1])
    assert case.agrees(case.model(progress=cut).fit(case.zarr))
    assert client.scheduler_comm is not first
