"""A digest of the data, by which a checkpoint knows that it is for these rows."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import frozen
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.passes.data import Data

_MOST_HASHED_BYTES = 1 << 30  # about a second's work


@dataclass(frozen=True)
class SumOfHashes:
    """A pass that sums a hash of each row's values and weight, and if `ordered` of its number."""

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


def digest(data: Data, ordered: bool, saved: str | None) -> str:
    """Return a digest of the rows that ignores their chunking, and unless `ordered` their order.

    It is `saved` also if that counted fewer skipped rows, which have no bearing on a fit: version 0.1.0
    did not count the empty rows of a CSV file among them.
    """
    preparation = data.rows.preparation
    total = data.rows.reduce(SumOfHashes(ordered)) % 2**64
    scaling = [array.tolist() for array in (preparation.shift, preparation.divisor) if array is not None]
    values = f"{data.mean.tolist()}, {scaling}"

    def with_skipped(n_rows: int) -> str:
        return hashlib.sha256(
            f"({total}, {data.n_rows}, {data.n_idle}, {n_rows}, {values})".encode()
        ).hexdigest()

    n_tried = min(data.n_skipped, _MOST_HASHED_BYTES // (1000 + len(values)))
    if saved and any(with_skipped(data.n_skipped - n) == saved for n in range(n_tried + 1)):
        return saved
    return with_skipped(data.n_skipped)
