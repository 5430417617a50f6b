"""Every name of Dask and `distributed` that we use and that they do not promise to keep.

tests/test_dask_internals.py tries each one on a real cluster, so a new Dask fails there by name. Importing
this module imports neither library.
"""

from __future__ import annotations

import asyncio
import math
import os
import uuid
from collections.abc import Callable, Container, Mapping, Sequence
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

# Patterns of the names that Dask gives to the tasks of a frame:
UNORDERED_SHUFFLE = r"(zpartd|shuffle-transfer|hash-join-transfer)-\w+"  # rows are taken as they arrive
TASK_SHUFFLE = r"(split-taskshuffle|split-simpleshuffle|inter-broadcastjoin)-\w+"
SORT = r"^set_partitions_pre-\w+$"  # comes before the shuffle of a sort

WRITING_LAYERS = ("store", "load-store")  # the names of the layers by which `dask.array.store` writes


# The local scheduler and collections


def run_graph(
    submit: Callable[..., Future[Any]] | None,
    n_threads: int,
    graph: Mapping[Any, Any],
    key: Any,
    on_done: Callable[[Any], None],
    on_failure: Callable[[Any], None],
) -> Any:
    """Compute one key with Dask's local scheduler, on the threads of `submit` or else on this one.

    The callbacks get the key of each task that has ended. Those that the user has registered are called too.
    """
    from dask.callbacks import Callback
    from dask.local import get_async, synchronous_executor
    from dask.threaded import pack_exception

    def run(execute: Callable[..., Any], tasks: Any) -> Any:
        results = execute(tasks)
        for task_key, _, has_failed in results:
            if has_failed:
                on_failure(task_key)
        return results

    def start(*arguments: Any) -> Future[Any]:
        return (submit or synchronous_executor.submit)(run, *arguments)

    callbacks = [*Callback.active, (None, None, None, lambda task_key, *_: on_done(task_key), None)]
    return get_async(start, n_threads, graph, key, callbacks=callbacks, pack_exception=pack_exception)


def meta_of(data: Any) -> Any:
    """An empty array or frame of the kind that a Dask collection's chunks are. Other data is its own."""
    return getattr(data, "_meta", data)


def frame_expressions() -> SimpleNamespace:
    """The classes and functions of Dask's query planner, for `io/tables/dask_plans.py` alone.

    Raises ImportError if one has moved.
    """
    from dask.base import collections_to_expr
    from dask.dataframe.dask_expr import new_collection
    from dask.dataframe.dask_expr._expr import ArrowStringConversion, Blockwise, are_co_aligned
    from dask.dataframe.dask_expr._repartition import Repartition
    from dask.dataframe.dask_expr._shuffle import SetIndex, SortValues

    functions = collections_to_expr, new_collection, are_co_aligned
    classes = ArrowStringConversion, Blockwise, Repartition, SetIndex, SortValues
    return SimpleNamespace(**{one.__name__: one for one in (*functions, *classes)})


def fused_steps(task: Any) -> list[dict[Any, Any]]:
    """The graphs of the steps that Dask has fused into one task, if it has."""
    return [argument for argument in getattr(task, "args", ()) if isinstance(argument, dict)]


def has_operand(expression: Any, name: str) -> bool:
    """Whether a step of a frame's plan has a parameter of this name."""
    return name in expression._parameters


def system_memory_limit() -> int:
    """The bytes that the machine or its container allows."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


# A client


def client_of(scheduler: Any) -> Any:
    """The client, if any, behind a function that `dask.base.get_scheduler` has returned."""
    return getattr(scheduler, "__self__", None)


def event_loop(client: Any) -> asyncio.AbstractEventLoop:
    """The loop on which a client, or a worker, talks to the cluster."""
    return client.loop.asyncio_loop


def event_loop_thread(client: Any) -> int | None:
    """The identifier of the thread that runs, or ran, a client's event loop. Under uvloop it is None."""
    return getattr(client.loop.asyncio_loop, "_thread_id", None)


def is_of_this_process(client: Any) -> bool:
    """Whether a client was made in this process, and not before a fork. Its id has 14 bits of the pid."""
    return uuid.UUID(client.id[-36:]).clock_seq == os.getpid() % (1 << 14)


def belongs_to_worker(client: Any) -> bool:
    """Whether a worker made this client for its tasks."""
    return client.id.startswith("Client-worker")


def who_has(client: Any, keys: list[Any]) -> dict[Any, list[str]]:
    """The workers that hold each key. Unlike `Client.who_has`, it needs no futures of this client."""
    return client.sync(client.scheduler.who_has, keys=keys)


def running_threads(client: Any) -> dict[str, int]:
    """The number of threads of each worker that is neither paused nor retiring."""
    return client.sync(client.scheduler.ncores_running)


def paused_workers(client: Any) -> set[str]:
    """The workers that start no tasks for lack of memory."""
    workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
    return {address for address, facts in workers.items() if facts["status"] == "paused"}


def has_died(client: Any, address: str) -> bool:
    """Whether the scheduler has dropped a worker that had not retired."""
    events = [event for _, event in client.get_events(address) if isinstance(event, dict)]
    removals = [event for event in events if event.get("action") == "remove-worker"]
    return bool(removals) and not removals[-1].get("expected")


def reset_connect_timeout(client: Any) -> None:
    """Let a client try for Dask's default time to open further connections, whatever it was made with."""
    client.rpc.timeout = None


async def worker_id_at(client: Any, address: str) -> str:
    """Ask the worker at an address for its id, directly and not through the scheduler."""
    return (await client.rpc(address).identity())["id"]


def is_lost_connection(error: BaseException) -> bool:
    """Whether a future was cancelled because its client lost the scheduler."""
    return getattr(error, "reason", "") == "scheduler-connection-lost"


# A cluster's manager


def started_workers(cluster: Any) -> SimpleNamespace | None:
    """The names of the workers of a manager that starts them itself, as LocalCluster and SLURMCluster do.

    It wants the `planned` ones. The `alive` ones have a process, or a job that runs or waits. The `present`
    ones have joined the scheduler.
    """
    if not hasattr(cluster, "worker_spec"):
        return None
    names = {
        job: [f"{job}{suffix}" for suffix in spec.get("group", [""])]
        for job, spec in dict(cluster.worker_spec).items()
    }
    ended = "closing", "closing_gracefully", "closed", "failed"
    alive = [job for job, one in dict(cluster.workers).items() if one.status.name not in ended]
    return SimpleNamespace(
        planned={name for some in names.values() for name in some},
        alive={name for job in alive for name in names.get(job, ())},
        present={str(facts["name"]) for facts in list(cluster.scheduler_info["workers"].values())},
    )


def adaptive_settings(cluster: Any) -> tuple[float, float] | None:
    """The most workers and the target duration in seconds, if `cluster.adapt` is in force."""
    adaptive = getattr(cluster, "_adaptive", None)
    if adaptive is None or adaptive.state not in ("starting", "running"):
        return None
    return adaptive.maximum, adaptive.target_duration


# The scheduler


def gateway_scaling(dask_scheduler: Any) -> tuple[int, tuple[float, float] | None] | None:
    """Behind Dask Gateway: the number of workers that are asked for, and what `adaptive_settings` gives."""
    for plugin in dask_scheduler.plugins.values():
        if type(plugin).__name__ == "GatewayPlugin":
            service = plugin.service
            settings = math.inf if service.maximum is None else service.maximum, service.target_duration
            return service.count, None if service.adapt_task is None else settings
    return None


def first_failure(keys: list[Any], dask_scheduler: Any) -> tuple[Any, list[str]]:
    """The key of the task to blame for the failure of these, and the workers on which it ran."""
    tasks = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    blamed = next(task.exception_blame for task in tasks if task.exception_blame)
    return blamed.key, sorted(blamed.erred_on or ())


# A worker


def worker_threads(worker: Any) -> int:
    """The number of tasks that a worker runs at once."""
    return worker.state.nthreads


def worker_memory_limit(worker: Any) -> int | None:
    """A worker's limit in bytes, if it has one."""
    return worker.memory_manager.memory_limit


def worker_memory(worker: Any) -> int:
    """The bytes that a worker's process takes, as Dask measures them."""
    return worker.monitor.get_process_memory()


def keys_in_memory(worker: Any) -> Container[Any]:
    """The keys of the results that a worker holds and has not spilled to disk."""
    return getattr(worker.data, "fast", worker.data)


def held_result(worker: Any, key: Any) -> Any:
    """A task's result, from memory or disk, or None if the worker lacks it. Only for the worker's loop."""
    return worker.data.get(key)


async def holders_for(worker: Any, keys: Sequence[Any]) -> dict[Any, list[str]]:
    """The workers that hold each key, as a worker learns it from the scheduler."""
    return await worker.scheduler.who_has(keys=keys)


def add_handler(worker: Any, name: str, function: Callable[..., Any]) -> None:
    """Make a worker answer each `request` of this name with a function's result."""
    from distributed.protocol import to_serialize

    worker.handlers[name] = lambda arguments: {"result": to_serialize(function(**arguments))}


async def request(worker: Any, address: str, name: str, **arguments: Any) -> Any:
    """Call the handler of this name on another worker, with arguments that need no pickling."""
    return (await getattr(worker.rpc(address), name)(arguments=arguments))["result"]


def task_state(worker: Any, key: Any) -> str | None:
    """A task's state on a worker, such as "memory" or "cancelled". None if the worker has forgotten it."""
    task = worker.state.tasks.get(key)
    return None if task is None else task.state


def has_free_thread(worker: Any) -> bool:
    """Whether a worker runs fewer tasks than it has threads."""
    return worker.state.executing_count < worker.state.nthreads


def running_arguments(worker: Any) -> list[tuple[Any, ...]]:
    """The positional arguments of each task that a worker is running."""
    return [getattr(task.run_spec, "args", ()) for task in worker.state.executing]


def has_seceded() -> bool:
    """Whether the task on this thread has left the worker's thread pool, as in `worker_client`."""
    from distributed.threadpoolexecutor import thread_state

    return not getattr(thread_state, "proceed", True)


def any_worker() -> Any:
    """A worker that runs in this process, or None. `get_worker` answers only on a task's own thread."""
    from distributed import Worker

    return next((worker for worker in Worker._instances if worker.status.name in ("running", "paused")), None)
