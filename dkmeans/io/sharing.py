"""Lets several parts share remote bytes that each of them needs, such as one large row group."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dkmeans.io.graphs.scheduling import active_client
from dkmeans.io.locations.read_ahead import Span, fetched
from dkmeans.io.source import Part, RawBlock, ReadPlan, n_rows_of


def can_share() -> bool:
    """Return whether parts will be read in one process. On a cluster, each worker would fetch a copy."""
    return active_client() is None


def sharing(parts: Sequence[Part], spans: Sequence[Span]) -> tuple[Part, ...]:
    """Return parts that fetch these spans once between them. On a cluster they become one part."""
    groups = [(part,) for part in parts] if can_share() else [tuple(parts)] * bool(parts)
    shared = _Shared(spans, len(groups))
    return tuple(_SharingPart(group, shared) for group in groups)


class _Shared:
    """Holds some spans from when the first of so many parts is read until the last one has been."""

    def __init__(self, spans: Sequence[Span], n_parts: int) -> None:
        self._spans, self._n_parts, self._n_ended = spans, n_parts, 0
        self._lock, self._pieces = threading.Lock(), list[Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._spans, self._n_parts)

    def read(self, parts: Sequence[Part], plan: ReadPlan) -> Iterator[RawBlock]:
        try:
            for _ in fetched([self._spans], list, plan):
                self._pieces = self._spans[0].location.file.pieces()
                for part in parts:
                    yield from part.read(plan)
        finally:
            with self._lock:
                self._n_ended += 1
                if not self._n_ended % self._n_parts:
                    self._pieces = []


@dataclass(frozen=True)
class _SharingPart:
    parts: tuple[Part, ...]
    shared: _Shared

    @property
    def name(self) -> str:
        return self.parts[0].name

    @property
    def n_rows(self) -> int | None:
        return n_rows_of(self.parts)

    @property
    def n_bytes(self) -> int:
        return sum(part.n_bytes for part in self.parts)

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        return self.shared.read(self.parts, plan)
