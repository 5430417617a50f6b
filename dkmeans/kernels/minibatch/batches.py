"""Puts the rows of many blocks in the order of their batches."""

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import get, put


@kernel
def place_rows(order: Array, start: int, spans: Array, places: Array, out: Array) -> None:
    """Write the numbers of one block's rows, which begin at `start`, to their places in `out`.

    Batch b has the block's rows `order[spans[b, 0] : spans[b, 1]]`. They go to `out[places[b] :]`.
    """
    require(len(spans) == len(places))
    for b in range(len(spans)):
        first, n, place = spans[b, 0], spans[b, 1] - spans[b, 0], places[b]
        require(0 <= first <= len(order) - n and 0 <= place <= len(out) - n)
        for t in range(n):
            put(out, place + t, get(order, first + t) + start)
