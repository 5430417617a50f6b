"""Decides when work has been lost too often to be sent again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection

from dkmeans.errors import ClusterError
from dkmeans.io.cluster.directory import WorkerDirectory

MOST_DEATHS = 4  # of the workers that had one piece of work
_MOST_INTERRUPTIONS = 100  # of any kind


class Losses:
    """Counts how often each piece of work, such as a run in one pass, has had to be sent again.

    A worker that dies may have died of that work, so few deaths are borne. One that retires has not.
    """

    def __init__(self, directory: WorkerDirectory, name: str) -> None:
        self._directory, self._name = directory, name
        self._deaths, self._interruptions = Counter[int | str](), Counter[int | str]()

    def clear(self) -> None:
        self._deaths.clear()
        self._interruptions.clear()

    def count(self, work: Collection[int | str], workers: Collection[str] = ()) -> None:
        """Count one loss of this work, which these workers had. Raise `ClusterError` at one too many."""
        self._interruptions.update(work)
        if any(map(self._directory.has_died, workers)):
            self._deaths.update(work)
        if any(self._deaths[piece] > MOST_DEATHS for piece in work):
            raise self.keep_dying()
        if any(self._interruptions[piece] > _MOST_INTERRUPTIONS for piece in work):
            raise ClusterError(
                f"work on the same rows of {self._name} was interrupted {_MOST_INTERRUPTIONS} times. Give "
                "the workers a longer lifetime, and check that they can reach each other."
            )

    def portions(self, runs: list[int]) -> list[list[int]]:
        """Divide a worker's runs among tasks: one, or from their second loss on twice as many each time.

        Dask saves a retiring worker's finished tasks, so even workers that live less than a pass get on.
        """
        n_tasks = min(len(runs), 1 << max(0, max(self._interruptions[index] for index in runs) - 1))
        return [runs[at::n_tasks] for at in range(n_tasks)]

    def keep_dying(self) -> ClusterError:
        return ClusterError(
            f"workers keep dying while they work on the same rows of {self._name}. If their logs say that "
            "they ran out of memory, give them more, or lower memory_limit= (--memory-limit)."
        )
