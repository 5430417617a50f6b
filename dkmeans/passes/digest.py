"""A digest of the data, by which a checkpoint knows that it is for these rows."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import frozen
from dkmeans.engine.runs import Run
from dkmeans.kernels.hashing import hash_rows
from dkmeans.passes.data import Data


@dataclass(frozen=True)
class SumOfHashes:
    ordered: bool
    name = "survey"

    def scan(self, run: Run) -> int:
        total = 0
        for block in run.blocks():
            halves = hash_rows(block.x).view(np.uint32).reshape(-1, 2)
            weights = block.w if len(block.w) else np.ones(len(block.x))
            numbers = block.numbers(run.first_row or 0) * self.ordered
            total += int(hash_rows(frozen(np.column_stack([halves, weights, numbers]))).sum())
        return total


def digest(data: Data, ordered: bool) -> str:
    """It ignores the chunking, and unless `ordered` the order of the rows."""
    preparation = data.rows.preparation
    total = data.rows.reduce(SumOfHashes(ordered)) % 2**64
    scaling = [array.tolist() for array in (preparation.shift, preparation.divisor) if array is not None]
    facts = total, data.n_rows, data.n_idle, data.n_skipped, data.mean.tolist(), scaling
    return hashlib.sha256(repr(facts).encode()).hexdigest()
