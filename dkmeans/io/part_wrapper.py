"""The base of parts that read another part, and check or change its blocks."""

from __future__ import annotations

from collections.abc import Iterable

from dkmeans.io.locations.read_ahead import Span, spans_of
from dkmeans.io.source import Part, ReadPlan


class PartWrapper:
    """Has the name, the size and the remote bytes of its `part`."""

    part: Part

    @property
    def name(self) -> str:
        return self.part.name

    @property
    def n_bytes(self) -> int:
        return self.part.n_bytes

    def spans(self, plan: ReadPlan) -> Iterable[Span]:
        return spans_of(self.part, plan)
