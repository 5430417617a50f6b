"""Passes on a `distributed` cluster.

Each pass is a fresh graph of pure tasks: one for each worker, which scans the runs cached there on all its
threads and merges their summaries. A run of a Dask collection is first read by a task of its own, which goes
where its chunks lie or are made.
"""

from __future__ import annotations

import itertools
import math
import pickle
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from dask.task_spec import Task, TaskRef
from distributed import KilledWorker

from dkmeans.engine import tenant
from dkmeans.engine.crew import Crew
from dkmeans.engine.dispatch import Dispatcher, Report, Sent, Stranded
from dkmeans.engine.homes import Homes
from dkmeans.engine.ledger import Ledger, merge_tasks
from dkmeans.engine.memory import MemoryPlan, Needs
from dkmeans.engine.tasks import Job, Outcome, merge
from dkmeans.engine.workers import Disconnected, Roster, Worker
from dkmeans.errors import ClusterError

T = TypeVar("T")
_MOST_LOSSES = 4  # of one run's worker in one pass
_SMALL_SUMMARY = 1 << 18  # bytes; more of these are merged at once, and they come by the scheduler


@dataclass
class _Graph:
    tasks: dict[Any, Any] = field(default_factory=dict)
    pins: dict[Any, list[str]] = field(default_factory=dict)  # the workers of some tasks
    runs: dict[Any, list[int]] = field(default_factory=dict)  # of the scans
    chunks: list[Any] = field(default_factory=list)  # of a Dask collection, which the scans need
    fetched: Sequence[Any] = ()  # the keys of the outcomes that the client merges
    left: Sequence[Any] = ()  # and of those that stay on their workers


@dataclass(eq=False)
class Hands:
    """The rows that a pass has dealt to the workers. Dask frees them when this is dropped."""

    tasks: list[Sent]


class Cluster:
    def __init__(
        self, roster: Roster, plan_for: Callable[[Worker], MemoryPlan], ledger: Ledger, needs: Needs
    ) -> None:
        self._roster, self._plan_for, self._ledger, self._needs = roster, plan_for, ledger, needs
        self._losses: Counter[int | str] = Counter()  # in the current pass, mostly by run
        self._lost_hands = 0  # in a row
        self._hands: weakref.WeakSet[Hands] = weakref.WeakSet()
        self._is_large = needs.largest + needs.table_bytes // 4 >= _SMALL_SUMMARY
        self._begin()

    def _begin(self) -> None:
        self._crew = Crew(self._roster, self._plan_for)
        self._homes = Homes(self._ledger, self._crew, self._needs)
        self._dispatcher = Dispatcher(self._roster, self._crew, self._homes)
        self._ledger.primed.clear()

    @contextmanager
    def _ending_if_reconnected(self) -> Iterator[None]:
        """After a cut in the network, the workers have dropped their caches, and the work must start anew."""
        try:
            yield
        except Disconnected:
            self._losses["client"] += 1
            if self._losses["client"] > _MOST_LOSSES or not self._roster.is_back():
                raise
            self.close()
            self._begin()

    @property
    def n_owners(self) -> int:
        return len(self._crew.ready())

    def free_bytes(self) -> int:
        return self._crew.free_bytes()

    def close(self) -> None:
        """At once, as a traceback that is kept would otherwise keep the workers' memory too."""
        self._crew.close()
        self._dispatcher.close(one.future for hands in self._hands for one in hands.tasks)

    def execute(self, job: Job, report: Report) -> Outcome:
        self._losses.clear()
        total = Outcome(missed=tuple(range(len(self._ledger))))
        while total.missed:
            with self._ending_if_reconnected(), self._homes.for_a_pass():
                outcome, _ = self._scan(job, total.missed, self._add_merges, math.inf, report)
                total = merge(replace(total, missed=()), outcome)
        return total

    def deal(
        self, job: Job, n_owners: int, keep: Callable[[Any], Any], most_bytes: float, report: Report
    ) -> tuple[Outcome, Hands | None]:
        """As `Rows.deal`. `most_bytes` is what one worker may give away."""
        self._losses.clear()
        everything, ending = range(len(self._ledger)), partial(self._add_deal, n_owners, keep)
        with suppress(tenant.TooLarge):
            while True:
                with self._ending_if_reconnected(), self._homes.for_a_pass():
                    outcome, left = self._scan(job, everything, ending, most_bytes, report)
                    if not outcome.missed:
                        self._hands.add(hands := Hands(left))
                        return outcome, hands
        return Outcome(), None

    def work(
        self, hands: Hands, function: Callable[..., T | None], items: Sequence[Sequence[Any]], report: Report
    ) -> list[list[T]] | None:
        """As `Rows.work`. A hand whose worker is gone or busy counts as lost."""
        own, found = {at: hands.tasks[at] for at, some in enumerate(items) if some}, None
        with self._ending_if_reconnected():
            self._crew.look()
            try:
                if all(one.future.status == "finished" and self._is_ready(one) for one in own.values()):
                    found = self._work(
                        own, {at: pickle.dumps((function, items[at]), 5) for at in own}, report
                    )
            except Stranded as stranded:
                if not stranded.is_loss:
                    return None
        if found is not None and all(result is not None for results in found.values() for result in results):
            self._lost_hands = 0
            return [found.get(at, []) for at in range(len(items))]
        self._lost_hands += 1
        if self._lost_hands > _MOST_LOSSES:
            raise _keeps_dying(self._ledger.name)
        return None

    def _work(self, hands: dict[int, Sent], packed: dict[int, bytes], report: Report) -> dict[int, Any]:
        dispatcher, sent, graph, stem = (
            self._dispatcher,
            list[Sent](),
            _Graph(),
            self._dispatcher.stem("tree-split"),
        )
        try:
            posted = dispatcher.post([(packed[at], min(hand.workers)) for at, hand in hands.items()])
            for (at, hand), given in zip(hands.items(), posted, strict=True):
                graph.pins[key := (*stem, at)] = [*hand.workers]
                graph.tasks[key] = Task(key, tenant.work_on, self._crew.name, TaskRef(hand.future.key), given)
            futures = dispatcher.submit(graph.tasks, graph.pins, [], [*graph.tasks])
            sent = [Sent(future, graph.pins[future.key], ()) for future in futures]
            with self._explained(sent):
                return dict(zip(hands, dispatcher.results(sent, futures, True, report), strict=True))
        finally:
            dispatcher.finish(one.future for one in sent)

    def _is_ready(self, hand: Sent) -> bool:
        return not self._crew.ready().keys().isdisjoint(hand.workers)

    def _scan(
        self, job: Job, todo: Collection[int], end: Callable[..., None], most_bytes: float, report: Report
    ) -> tuple[Outcome, list[Sent]]:
        """Scan these runs. `end` adds to the graph what follows the scans, given their keys."""
        packed = pickle.dumps(job, protocol=5)  # opaque to the scheduler
        dispatcher, sent = self._dispatcher, dict[Any, Sent]()
        try:
            while True:
                try:
                    graph = self._scans(job.task.name, packed, todo, most_bytes) if todo else _Graph()
                    end(graph, [*sent, *graph.runs])
                    keys = [key for key in {*graph.runs, *graph.fetched, *graph.left} if key not in sent]
                    for future in dispatcher.submit(graph.tasks, graph.pins, graph.chunks, keys):
                        key, todo = future.key, ()
                        sent[key] = Sent(future, graph.pins.get(key, ()), graph.runs.get(key, ()))
                    with self._explained(under_way := [*sent.values()]):
                        wanted = [sent[key].future for key in graph.fetched]
                        outcome = merge(*dispatcher.results(under_way, wanted, self._is_large, report))
                    break
                except Stranded as stranded:
                    again = [key for key, one in sent.items() if one in stranded.tasks or not one.runs]
                    runs = [index for key in again for index in sent[key].runs]
                    dispatcher.put_by([sent.pop(key).future for key in again])
                    if stranded.is_loss:
                        self._count_losses(runs if runs else ("job",))
                    todo = [*todo, *runs]
        except BaseException:
            dispatcher.finish(one.future for one in sent.values())
            raise
        left = [sent.pop(key) for key in graph.left]
        dispatcher.finish((one.future for one in sent.values()), self._is_large or bool(graph.chunks or left))
        self._crew.record(outcome.usage)
        self._homes.record(outcome)
        self._ledger.check(outcome)
        self._count_losses(outcome.missed)
        return outcome, left

    def _scans(self, step: str, packed: bytes, todo: Collection[int], most_bytes: float) -> _Graph:
        ledger, stem, graph = self._ledger, self._dispatcher.stem(step), _Graph()
        (job,) = self._dispatcher.post([(packed, min(self._crew.ready()))])
        for at, (workers, indices, neighbours, load) in enumerate(self._homes.shifts(todo)):
            orders, keys = [], []
            for index in indices:
                parts, chunks = ledger.supplies(index)
                # Pickled here, since a part that cannot be unpickled must fail one task only.
                orders.append(
                    (ledger.order(index, load), parts if parts is None else cloudpickle.dumps(parts))
                )
                keys += [chunk.key for chunk in chunks]
                graph.chunks += chunks
            shift = tenant.Shift(orders, neighbours, keys, [*filter(ledger.is_persisted, keys)], most_bytes)
            key, arguments = (*stem, at), (self._crew.name, job, pickle.dumps(shift), *map(TaskRef, keys))
            graph.tasks[key] = Task(key, tenant.scan_runs, *arguments)
            graph.pins[key], graph.runs[key] = workers, indices
        return graph

    def _add_merges(self, graph: _Graph, scans: list[Any]) -> None:
        fan_in = 4 if self._is_large else 16
        stem = self._dispatcher.stem("merge") if len(scans) > fan_in else ()
        merges, graph.fetched = merge_tasks(scans, fan_in, stem, fan_in)
        graph.tasks.update(merges)

    def _add_deal(self, n_owners: int, keep: Callable[[Any], Any], graph: _Graph, scans: list[Any]) -> None:
        """Each scan's outcome is cut where it lies, so that an owner fetches its own share alone."""
        stem, tasks, ends = self._dispatcher.stem("tree-deal"), graph.tasks, []
        homes = {key: graph.pins[key] for key in graph.runs if len(graph.pins[key]) == 1}
        owners = itertools.islice(itertools.cycle(sorted(self._crew.ready())), n_owners)
        for owner, address in [(None, None), *enumerate(owners)]:
            shares = [(*stem, len(tasks) + at) for at in range(len(scans))]
            for key, scan in zip(shares, scans, strict=True):
                tasks[key] = Task(key, tenant.share_of, TaskRef(scan), owner)
                graph.pins.update({key: homes[scan]} if scan in homes else {})
            ends.append(key := (*stem, len(tasks)))
            tasks[key] = Task(key, partial(tenant.pick_up, keep) if address else merge, *map(TaskRef, shares))
            graph.pins.update({key: [address]} if address else {})
        graph.fetched, graph.left = ends[:1], ends[1:]

    def _count_losses(self, indices: Iterable[int | str]) -> None:
        self._losses.update(indices)
        if max(self._losses.values(), default=0) > _MOST_LOSSES:
            raise _keeps_dying(self._ledger.name)

    @contextmanager
    def _explained(self, sent: list[Sent]) -> Iterator[None]:
        """If an error arose in a Dask collection's own tasks, say in which chunk and where."""
        try:
            yield
        except KilledWorker as error:
            raise _keeps_dying(self._ledger.name) from error
        except Exception as error:
            if self._ledger.is_deferred and (keys := [one.future.key for one in sent if _has_failed(one)]):
                with suppress(Exception):
                    key, workers = self._roster.client.run_on_scheduler(_first_failure, keys)
                    if part := self._ledger.part_needing(key):
                        where = " and ".join(workers)
                        error.add_note(f"This happened while the worker at {where} computed {part}.")
            raise


def _has_failed(sent: Sent) -> bool:
    return sent.future.status == "error"


def _first_failure(keys: list[Any], dask_scheduler: Any) -> tuple[Any, list[str]]:
    """The task to blame for the failure of these, and where it ran."""
    tasks = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    blamed = next(task.exception_blame for task in tasks if task.exception_blame)
    return blamed.key, sorted(blamed.erred_on or ())


def _keeps_dying(name: str) -> ClusterError:
    return ClusterError(
        f"workers keep dying while they work on the same rows of {name}. If their logs say that they ran out "
        "of memory, give them more, or lower memory_limit= (--memory-limit)."
    )
