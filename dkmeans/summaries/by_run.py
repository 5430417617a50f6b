"""Results that are wanted in row order, though runs are merged in any."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class ByRun(Generic[T]):
    """A list of items for each run, by the run's index."""

    lists: Mapping[int, list[T]]

    def __add__(self, other: ByRun[T]) -> ByRun[T]:
        return ByRun({**self.lists, **other.lists})

    def in_order(self) -> list[T]:
        """Return all items as one list, run after run."""
        return [item for index in sorted(self.lists) for item in self.lists[index]]
