"""Blocks that wait in the scratch file, as they do not fit in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import aligned_empty
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock


@dataclass(frozen=True)
class Spilled:
    template: RawBlock  # without its rows
    n_rows: int
    offsets: list[int]  # of the values, and of any weights

    @property
    def start(self) -> int:
        return self.template.start

    def read(self, scratch: Scratch) -> RawBlock:
        values = self.template.values
        arrays = aligned_empty((self.n_rows, values.shape[1]), values.dtype), np.empty(self.n_rows)
        values, *weights = map(scratch.read, self.offsets, arrays)
        return replace(self.template, values=values, weights=weights[0] if weights else None)


def spill(raw: RawBlock, scratch: Scratch) -> Spilled | None:
    """None if there is no scratch space, or no more of it."""
    offsets = []
    for array in (raw.values,) if raw.weights is None else (raw.values, raw.weights):
        if (offset := scratch.append(array)) is None:
            return None
        offsets.append(offset)
    return Spilled(replace(raw, values=raw.values[:0].copy(), weights=None), len(raw.values), offsets)
