"""The engine as passes see it: rows that a pass can be run over."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from dkmeans.arrays import Array
from dkmeans.csr import Matrix
from dkmeans.engine.checkpoint import Checkpoint
from dkmeans.engine.executor import Executor, Report
from dkmeans.engine.local import LocalExecutor
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.plan import Needs, check_limit
from dkmeans.engine.run_table import RunTable
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.engine.tasks import Job, Outcome, Pass
from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.scheduling import active_client, current_worker, local_threads
from dkmeans.io.reporter import Reporter
from dkmeans.kernels.jit import watching_compilation
from dkmeans.kernels.parallel.team import Team
from dkmeans.prepare.preparation import Preparation

T = TypeVar("T")
_NOT_ON_CLUSTER = (
    "These rows lie in this process, so the Dask cluster is not used. Give their path to use it."
)


class Rows:
    """The rows of a source, with the executor, the memory plan and the checkpoint of one job on them.

    It is a context manager. Within it the calling thread leads the job's team, and leaving it frees the
    caches and the scratch space.
    """

    def __init__(
        self, setup: ScanSetup, needs: Needs, resources: Resources, whole: Rows | None = None
    ) -> None:
        """Plan the memory and start an executor. `whole` is given if these rows are a sample of others."""
        self.source = setup.source
        self.resources = resources
        self.plan = plan = setup.plan(needs, resources)
        self.preparation = Preparation(setup.source.columns)  # set by the survey
        self.checkpoint: Checkpoint = Checkpoint() if whole is None else whole.checkpoint
        self.reporter: Reporter = Reporter(resources.listener, None if whole is None else whole.reporter)
        self.n_distances = 0  # evaluated by Lloyd's iterations
        self.ids = itertools.count()
        self._is_sample, self._is_local = whole is not None, setup.directory is None
        self._run_table = RunTable(setup.source, setup.n_runs, plan.limit, setup.holders())
        self._stack = ExitStack()
        self._setup, self._needs = setup, needs
        self._executor: Executor = (
            LocalExecutor(plan, self._run_table) if self._is_local else self._on_workers()
        )
        if (
            self._is_local
            and whole is None
            and resources.listener
            and not current_worker()
            and active_client()
        ):
            self.reporter.note = _NOT_ON_CLUSTER

    def _on_workers(self) -> Executor:
        from dkmeans.engine.cluster.executor import ClusterExecutor  # imports `distributed`

        setup, needs, resources, plan = self._setup, self._needs, self.resources, self.plan
        assert setup.directory is not None
        return ClusterExecutor(
            setup.directory,
            lambda worker: setup.plan_for(worker, needs, resources, plan),
            self._run_table,
            needs,
        )

    def replan(self, needs: Needs) -> None:
        """Plan the memory anew, for passes of other needs. Workers then read their rows again."""
        if isinstance(local := self._executor, LocalExecutor):
            self.plan = self._setup.plan(needs, self.resources, self.plan)
            local.replan(self.plan)
        else:
            self._executor.close()
            self.plan, self._needs = self._setup.plan(needs, self.resources, self.plan), needs
            self._executor = self._on_workers()

    def __enter__(self) -> Rows:
        from dask.system import CPU_COUNT

        self._stack.callback(lambda: self._executor.close())
        if not self._is_sample:
            team = self._stack.enter_context(closing(Team(local_threads(), CPU_COUNT)))
            self._stack.enter_context(team.led())
            self._stack.enter_context(watching_compilation(self.reporter.report_again))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def n_columns(self) -> int:
        """The width of a prepared row. That of a stored row is `source.n_features`."""
        return self.plan.needs.prepared_width(self.source)

    @property
    def bytes_read(self) -> int:
        """The decoded bytes that have come from the source."""
        return self._run_table.bytes_read

    @property
    def n_partitions(self) -> int:
        """The number of processes among which `shuffle` can divide rows at present."""
        return self._executor.n_partitions

    @property
    def is_resident(self) -> bool:
        """Whether all the rows lie prepared in this process's memory."""
        return self._executor.is_resident()

    @property
    def partition_bytes(self) -> int:
        """The most that a partition may take: half of what is free, as its threads copy as many."""
        return max(self.plan.summary_bytes, self._executor.free_bytes() // 2)

    @property
    def summary_bytes(self) -> int:
        """The most that one of a tree's summaries may take at present."""
        free = self._executor.free_bytes() if self._is_local else 0
        return max(self.plan.summary_bytes, min(1 << 28, free // (self.plan.threads + 8)))

    def check_axis(self, n_bytes: int) -> None:
        """Refuse a principal axis whose summary does not fit. The plan had to guess its size."""
        if n_bytes > self.plan.needs.axis_bytes:
            check_limit(self.source, replace(self.plan.needs, axis_bytes=n_bytes), self.plan.limit)

    def check_room(self, summary_bytes: int, table_bytes: int, purpose: str) -> None:
        """Refuse a summary and tables that do not fit. The plan had to guess their sizes."""
        needs = replace(self.plan.needs, table_bytes=table_bytes, purpose=purpose)
        needs = replace(needs, summary_bytes=max(needs.summary_bytes, summary_bytes))
        check_limit(self.source, needs, self.plan.limit)

    def cpu_seconds(self) -> float:
        """Read a clock that runs with the CPU time of this process and of any workers."""
        return self._executor.cpu_seconds()

    def joined(self) -> JoinedRuns | None:
        """Take all runs as one, or None unless they lie dense and prepared in this process's memory."""
        return self._executor.joined(self.preparation)

    def reduce(self, task: Pass[T]) -> T:
        """Scan every run, and merge the summaries."""
        with self.step() as report:
            self._record(outcome := self._executor.execute(Job(task, self.preparation), report))
        return outcome.summary

    def shuffle(self, task: Pass[Any], n_partitions: int, build: Callable[[list[Any]], Any]) -> Any:
        """Make a pass that divides rows among processes, as `Executor.shuffle` describes."""
        most_bytes = 1.5 * self.partition_bytes + (1 << 20) if n_partitions > 1 else math.inf
        job = Job(task, self.preparation)
        with self.step() as report:
            outcome, partitions = self._executor.shuffle(job, n_partitions, build, most_bytes, report)
            if partitions is not None:
                self._record(outcome)
        return partitions

    def map_partitions(
        self,
        partitions: Any,
        function: Callable[..., T | None],
        items: Sequence[Sequence[Any]],
        is_pass: bool,
    ) -> list[list[T]] | None:
        """Work on what `shuffle` has left with each process, as `Executor.map_partitions` describes."""
        with self.step(float(is_pass)) as report:
            return self._executor.map_partitions(partitions, function, items, report)

    @contextmanager
    def step(self, n_passes: float = 0.0) -> Iterator[Report]:
        """Save the checkpoint, and report the progress of the work within. It counts as so many passes."""
        with self.checkpoint.saved(unless_within=1.0 if self._is_sample else 0.0):
            yield lambda fraction: self.reporter.report(min(fraction, 0.999))
            self.reporter.scanned += n_passes
            self.reporter.report(1.0)

    def held(self, values: Matrix, weights: Array | None, n_clusters: int) -> Rows:
        """Make some prepared rows in this process into rows of their own, as part of the same job."""
        setup = ScanSetup.of(open_dataset(values), n_clusters, weights=weights)
        needs = replace(self.plan.needs, sample_bytes=0)
        limit = max(8 * values.nbytes + 8 * needs.largest + needs.table_bytes, self.plan.limit // 8)
        return Rows(setup, needs, replace(self.resources, memory_limit=limit), self)

    def _record(self, outcome: Outcome) -> None:
        self._run_table.record(outcome)
        self.reporter.scanned += outcome.scanned / (self._run_table.starts[-1] or 1)
