"""Sorts rows by cluster, then distance, then row number.

The tables here have the columns `cluster`, `row` and `distance`. A scan may not know how many rows come
before its run, so until all are counted, `row` holds a *place*: the run's index above the row's number in it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dkmeans.arrays import Array
from dkmeans.errors import InputError

_ROW_BITS = 40  # the limit on rows is below 2^40


def check_sortable(kept: pa.Schema) -> None:
    """Refuse kept columns of types that Arrow cannot reorder."""
    for column in kept:
        try:
            pa.nulls(1, column.type).take([0])
        except pa.ArrowException:
            raise InputError(
                f"cannot keep column {column.name!r}: Arrow cannot reorder values of type {column.type}. "
                "Convert it, or leave it out of keep= (--keep)."
            ) from None


def places(run_index: int, start: int, n_rows: int) -> Array:
    """Return the places of `n_rows` rows of a run, from its row `start` on."""
    return np.arange(n_rows, dtype=np.int64) + (start + (run_index << _ROW_BITS))


def row_numbers(row_places: Array, run_lengths: Sequence[int] | Array) -> Array:
    """Convert places to row numbers, given the length of every run."""
    starts = np.cumsum(run_lengths, dtype=np.int64) - run_lengths
    return starts[row_places >> _ROW_BITS] + (row_places & ((1 << _ROW_BITS) - 1))


def distance_keys(distances: Array, farthest: bool = False) -> Array:
    """Return integers below 2^63 that sort as the distances do, or in reverse if `farthest`.

    Floats that are not negative are ordered as their bits.
    """
    bits = distances.view(np.int64)
    return np.iinfo(np.int64).max - bits if farthest else bits


def order_of(clusters: Array, keys: Array, rows: Array) -> Array:
    """Return `np.lexsort((rows, keys, clusters))`, several times faster.

    A row's cluster, the leading bits of its key and its position share one integer, which NumPy sorts with
    vector instructions. Only rows that tie in those leading bits are compared in full.
    """
    if len(keys) < 2:
        return np.arange(len(keys))
    above = (clusters - clusters.min()).astype(np.uint64)
    position_bits, cluster_bits = len(keys).bit_length(), max(1, int(above.max()).bit_length())
    packed = keys.view(np.uint64) >> (cluster_bits + position_bits - 1)
    packed <<= position_bits
    packed |= np.left_shift(above, 64 - cluster_bits, out=above)
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = np.bitwise_and(packed, (1 << position_bits) - 1, out=above).view(np.int64)
    packed >>= position_bits
    same = packed[1:] == packed[:-1]
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    these = order[tied]
    order[tied] = these[np.lexsort((rows[these], keys[these], packed[tied]))]
    return order


def table_order(table: pa.Table) -> Array:
    """Return the indices that sort a table's rows."""
    clusters, distances, rows = (table[name].to_numpy() for name in ("cluster", "distance", "row"))
    return order_of(clusters, distance_keys(distances), rows)


def key_of(table: pa.Table, at: int) -> tuple[int, int, int]:
    """Return one row's sort key, a tuple that compares in the same order."""
    bits = np.float64(table["distance"][at].as_py()).view(np.int64)
    return table["cluster"][at].as_py(), int(bits), table["row"][at].as_py()
