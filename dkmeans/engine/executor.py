"""What runs passes: `LocalExecutor` on this process's threads, or `ClusterExecutor` on workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.tasks import Job, Outcome
from dkmeans.prepare.preparation import Preparation

T = TypeVar("T")
Report = Callable[[float], None]  # gets the share of the work that is done, on the calling thread


class Executor(Protocol):
    """Scans the runs of one source, and keeps their caches from pass to pass until it is closed."""

    @property
    def n_partitions(self) -> int:
        """The number of processes among which `shuffle` can divide rows at present."""

    def is_resident(self) -> bool:
        """Whether all the rows lie prepared in this process's memory."""

    def free_bytes(self) -> int:
        """The room that is left in the fullest cache."""

    def cpu_seconds(self) -> float:
        """A clock that runs with the CPU time of this process and of any workers."""

    def joined(self, preparation: Preparation) -> JoinedRuns | None:
        """Give the caller all runs as one, or None unless they lie dense and prepared in this process."""

    def execute(self, job: Job, report: Report) -> Outcome:
        """Scan every run, and merge the summaries."""

    def shuffle(
        self, job: Job, n_partitions: int, build: Callable[[Any], Any], most_bytes: float, report: Report
    ) -> tuple[Outcome, Any]:
        """Scan every run, and send each process its part of the summary.

        The summary is a tuple with a list for each partition, from which `build` makes that partition where
        it is to stay. Returns the outcome and a handle for `map_partitions`. The handle is None if one
        worker would have to send more than `most_bytes`.
        """

    def map_partitions(
        self,
        partitions: Any,
        function: Callable[..., T | None],
        items: Sequence[Sequence[Any]],
        report: Report,
    ) -> list[list[T]] | None:
        """Call `function(partition, stop, item)` for each of a partition's items, where the partition lies.

        The flag `stop[0]` is raised when nobody waits for the result any more. Returns None if a partition
        is lost, which the function can also tell by returning None.
        """

    def close(self) -> None:
        """Free the caches and the scratch files."""
