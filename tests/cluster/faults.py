"""Faults and measurements that `Client.run` carries out inside a worker."""

import gc
import itertools
import os
import resource
import signal
import threading
import time
from contextlib import ExitStack, suppress
from unittest import mock

_undo = ExitStack()


def restore():
    _undo.close()


def _patch(*arguments):
    _undo.enter_context(mock.patch.object(*arguments))


def _within_scans(step, action):
    """Call `action` in the middle of each scan of this step, once it has scanned a block or a wave."""
    from dkmeans.engine.cluster.worker_state import _STATES
    from dkmeans.engine.memory.joined_runs import JoinedRuns
    from dkmeans.engine.memory.run_cache import Run

    def troubled(original):
        def blocks(run, **named):
            for at, block in enumerate(original(run, **named)):
                yield block
                if at == 0 and f"dkmeans-{step}" in str([[*one.doing] for one in _STATES.values()]):
                    action()

        return blocks

    _patch(Run, "_held", troubled(Run._held))
    _patch(JoinedRuns, "waves", troubled(JoinedRuns.waves))


def _before(owner, name, action):
    original = getattr(owner, name)

    def method(*arguments, **named):
        action(*arguments)
        return original(*arguments, **named)

    _patch(owner, name, method)


def _die(lot):
    """If this is the one worker that gets to remove the file `lot`."""
    with suppress(FileNotFoundError):
        os.remove(lot)
        os.kill(os.getpid(), signal.SIGKILL)


def die(lot, step, after=0):
    calls = itertools.count()
    _within_scans(step, lambda: next(calls) == after and _die(lot))


def die_in_a_batch(lot):
    from dkmeans.passes.minibatch.scoring import ScoreBatch

    _before(ScoreBatch, "_moves", lambda *_: _die(lot))


def count_joined_batches():
    from dkmeans.passes.minibatch.scoring import ScoreBatch

    original = ScoreBatch.scan_joined

    def counted(*arguments):
        _joined_batches.append((found := original(*arguments)) is not None)
        return found

    _joined_batches.clear()
    _patch(ScoreBatch, "scan_joined", counted)


_joined_batches = []


def joined_batches():
    return sum(_joined_batches)


def n_helpers():
    return sum(thread.name == "dkmeans" for thread in threading.enumerate())


def die_in_a_partition(lot):
    from dkmeans.passes.tree.held_leaves import _Partition

    _before(_Partition, "forget", lambda _, number: number > 1 and _die(lot))


def dawdle(step, seconds):
    _within_scans(step, lambda: time.sleep(seconds))


def hold_up(step, gate):
    """Scans of this step make the file `gate`, and go on when it is removed."""

    def wait():
        while gate.exists():
            time.sleep(0.02)

    first = itertools.count()
    _within_scans(step, lambda: (next(first) or gate.touch(), wait()))


def seem_to_compile(gate):
    """For as long as the file `gate` is not there."""
    from dkmeans.io.cluster import activity

    _patch(activity, "is_compiling", lambda: not os.path.exists(gate))


def run_tasks_twice():
    """As Dask does when it loses a result."""
    from dask.task_spec import Task

    original = Task.__call__

    def twice(task, *arguments):
        original(task, *arguments)
        _repeated.append(task.key)
        return original(task, *arguments)

    _repeated.clear()
    _patch(Task, "__call__", twice)


_repeated = []


def repeated():
    return len(_repeated)


def fail_reads(which):
    """These reads of Zarr arrays fail, counted from 0."""
    import zarr

    calls = itertools.count()

    def fail(*_):
        if (number := next(calls)) in which:
            _failed_reads.append(number)
            raise ConnectionResetError("the store hung up")

    _failed_reads.clear()
    _before(zarr.Array, "__getitem__", fail)


_failed_reads = []


def failed_reads():
    return sorted(_failed_reads)


def fill_disk(n_bytes):
    """The system refuses to let any file grow beyond this size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    _undo.callback(resource.setrlimit, resource.RLIMIT_FSIZE, before)


def pause(dask_worker):
    """As Dask does when a worker's memory is nearly full."""
    from distributed import Status

    _patch(dask_worker.memory_manager, "memory_pause_fraction", 1e-9)
    dask_worker.status = Status.paused


def limit_memory(n_bytes, dask_worker):
    manager = dask_worker.memory_manager
    _patch(manager, "memory_limit", n_bytes)
    for fraction in ("memory_pause_fraction", "memory_spill_fraction"):
        _patch(manager, fraction, False)


def stores():
    """The memory limit and the cached runs of each fit that is alive in this process."""
    from dkmeans.engine.memory.cache import Cache

    found = [thing for thing in gc.get_objects() if type(thing) is Cache]
    return [(cache.plan.limit, len(cache.runs)) for cache in found if cache.runs or not cache.closed]


def scratch_files():
    """The open files that have no name."""
    links = [f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")]
    return [path for path in map(os.path.realpath, links) if path.endswith("(deleted)") and "scratch" in path]


def n_records(dask_scheduler):
    """The scheduler keeps these even when their tasks are gone."""
    return sum(1 + len(span.groups) for span in dask_scheduler.extensions["spans"].spans.values())


def n_tasks(dask_scheduler):
    return len(dask_scheduler.tasks)


def n_tasks_of_work(dask_scheduler):
    """Without those that only ask for workers."""
    return sum(task.prefix.name != "dkmeans-demand" for task in dask_scheduler.tasks.values())


def managed_bytes(dask_scheduler):
    """As the dashboard shows them."""
    return sum(worker.nbytes for worker in dask_scheduler.workers.values())


def cached_bytes():
    from dkmeans.engine.cluster.worker_state import _STATES

    return sum(state.cache.n_bytes for state in _STATES.values())


def bytes_sent(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total


def crowd(share, dask_worker):
    """As if other work had filled this share of the worker's memory."""
    _patch(
        dask_worker.monitor,
        "get_process_memory",
        lambda: int(share * dask_worker.memory_manager.memory_limit),
    )


def spill_all(dask_worker):
    while dask_worker.data.fast:
        dask_worker.data.evict()


def scan_one_by_one():
    """Lloyd's passes do not join the runs, as when some lie in the scratch file."""
    from dkmeans.passes.lloyd.assignment import Assign

    _patch(Assign, "scan_joined", lambda *_: None)


def count_summaries():
    """Notes the most of Lloyd's summaries that are alive at once."""
    import weakref

    from dkmeans.passes.lloyd.bounds import Tally

    original, alive = Tally.__init__, weakref.WeakValueDictionary()

    def make(tally, *fields):
        original(tally, *fields)
        alive[id(tally)] = tally
        _most_summaries.append(len(alive))

    _most_summaries.clear()
    _patch(Tally, "__init__", make)


_most_summaries = []


def most_summaries():
    return len(_most_summaries), max(_most_summaries)


def drop_cached_rows():
    from dkmeans.engine.cluster.worker_state import _STATES

    for state in _STATES.values():
        for kept in state.cache.runs.values():
            kept.clear()
