"""Finds the cells of a field that have a value in some row."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.io.reading import read_blocks
from dkmeans.io.source import Part, RawBlock, ReadPlan


@dataclass(frozen=True)
class WithValues:
    """A pass that marks the columns which have a value in some row. Its masks merge by `+`, which is "or"."""

    n_columns: int
    name = "survey"

    def scan(self, run: Run) -> Array:
        return self._marked(run.raw_blocks(), may_stop=False)

    def look(self, part: Part, plan: ReadPlan) -> Array:
        """Mark the columns of one part, of which no more is read once all are marked."""
        return self._marked(read_blocks([part], plan), may_stop=True)

    def _marked(self, blocks: Iterable[RawBlock], may_stop: bool) -> Array:
        found = np.zeros(self.n_columns, bool)
        for raw in blocks:
            found |= np.isfinite(raw.values).any(axis=0)
            if may_stop and found.all():
                break
        return found
