"""Lists of the rows whose bounds have failed, for both nearest-centre kernels."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.simd import count_ones, get, load, per_cache_line, prefetch, put, splat

WORD = 64  # rows that are listed at a time, as the bits of one integer
# For each byte, the positions of its set bits and then of the others.
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.int32)


@inner
def enqueue(queue: Array, tail: int, start: int, bits: int) -> int:
    """Append `start` plus the position of each set bit, and return the new tail.

    The queue needs room for WORD more.
    """
    for t in range(0, WORD, 8):
        byte = bits >> t & 255
        put(queue, tail, load(_SET_BITS, 8 * byte, 8) + splat(np.int32(start + t), 8))
        tail += count_ones(byte)
    return tail


@inner
def drop_head(queue: Array, head: int, tail: int) -> int:
    """Move what is still waiting to the front, and return the new tail."""
    for t in range(tail - head):
        put(queue, t, get(queue, head + t))
    return tail - head


@inner
def fetch_rows(x: Array, queue: Array, first: int, stop: int) -> None:
    """Start loading the rows `queue[first:stop]`. A few at a time between sums, this costs no wait."""
    d = x.shape[1]
    for t in range(first, stop):
        at = get(queue, t) * d
        last = at + d - 1
        while at < last:
            prefetch(x, at)
            at += per_cache_line(x)
        prefetch(x, last)
