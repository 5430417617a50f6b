"""Turns parts into raw blocks: tries again after a read error, and joins tiny batches."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from dkmeans.engine.blocks import RawBlock
from dkmeans.errors import ReadError
from dkmeans.io.source import Batch, Part, ReadPlan

_PAUSES = (0.05, 0.25, 1.0)  # seconds before each further try


def read_blocks(parts: Iterable[Part], plan: ReadPlan) -> Iterator[RawBlock]:
    waiting: list[tuple[Batch, str, int]] = []  # each with its part's name and its first row in that part
    start = n_waiting = 0
    for part in parts:
        in_part = 0
        for batch in _with_retries(part, plan):
            n_rows = len(batch.values)
            if waiting and n_waiting + n_rows > plan.block_rows // 4:
                yield _joined(waiting, start)
                waiting, start, n_waiting = [], start + n_waiting, 0
            if n_rows:
                waiting.append((batch, part.name, in_part))
                n_waiting, in_part = n_waiting + n_rows, in_part + n_rows
            if n_waiting > plan.block_rows // 8:
                yield _joined(waiting, start)
                waiting, start, n_waiting = [], start + n_waiting, 0
    if waiting:
        yield _joined(waiting, start)


def _with_retries(part: Part, plan: ReadPlan) -> Iterator[Batch]:
    n_given = 0
    for pause in (*_PAUSES, None):
        try:
            for batch in islice(part.read(plan), n_given, None):
                n_given += 1
                yield batch
            return
        except ReadError:
            if pause is None:
                raise
            time.sleep(pause)


def _joined(waiting: Sequence[tuple[Batch, str, int]], start: int) -> RawBlock:
    places, at = [], 0
    for batch, name, in_part in waiting:
        places.append((at - in_part, name))
        at += len(batch.values)
    values, weights, kept = waiting[0][0].values, waiting[0][0].weights, waiting[0][0].kept
    if len(waiting) > 1:
        values = np.concatenate([batch.values for batch, _, _ in waiting])
        if weights is not None:
            weights = np.concatenate([batch.weights for batch, _, _ in waiting])  # type: ignore[arg-type]
        if kept is not None:
            import pyarrow as pa

            kept = pa.concat_tables([batch.kept for batch, _, _ in waiting])
    values = np.require(values, values.dtype.newbyteorder("="), ["C", "A", "E"])
    if weights is not None:
        weights = np.require(weights, np.float64, ["C", "A", "E"])
    return RawBlock(values, weights, start, tuple(places), kept)
