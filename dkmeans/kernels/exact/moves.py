"""Moves rows between groups' exact sums, on all threads.

Where the table of sums is small, the threads share out the rows, and each has a table of its own. Otherwise
they share out the groups, so that there is one table however many threads there are.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.exact.limbs import two_product
from dkmeans.kernels.jit import inner, kernel, part
from dkmeans.kernels.parallel.board import n_threads_of, parallel
from dkmeans.kernels.simd import fma, get, load, put, splat, to_bits
from dkmeans.kernels.stack import copy_row, fetch_row, locate

_AT_ONCE = 512  # moves whose rows are located together
_TASK_VALUES = 1 << 14  # of rows; fewer are not worth a task
_CACHED_SUMS = 1 << 15  # limbs that stay in a core's own cache


@inner
def _move_value(sums: Array, magic: Array, to: int, source: int, j: int, value: float) -> None:
    size = sums.shape[2]
    for at in range(len(magic) - 1, -1, -1):
        constant = get(magic, at * size + j)
        cut = value + constant
        value -= cut - constant
        limb = to_bits(cut) - to_bits(constant)
        put(sums, to + at * size + j, get(sums, to + at * size + j) + limb)
        if source >= 0:
            put(sums, source + at * size + j, get(sums, source + at * size + j) - limb)


@inner
def _move_four(sums: Array, magic: Array, to: int, source: int, j: int, values: Array) -> None:
    size = sums.shape[2]
    for at in range(len(magic) - 1, -1, -1):
        constant = load(magic, at * size + j, 4)
        cut = values + constant
        values = values - (cut - constant)
        limb = to_bits(cut) - to_bits(constant)
        put(sums, to + at * size + j, load(sums, to + at * size + j, 4) + limb)
        if source >= 0:
            put(sums, source + at * size + j, load(sums, source + at * size + j, 4) - limb)


@part
def _move(table: Array, moves: Array, magic: Array, sums: Array, counts: Array, mask: int, own: int) -> None:
    """Do what `move_rows` does, but only to the groups g for which `g & mask == own`."""
    d, stride = sums.shape[2] - 1, sums.shape[1] * sums.shape[2]
    room = np.empty((4, _AT_ONCE), np.int64)
    rows, olds, news, addresses = room[0], room[1], room[2], room[3]
    row, w, scanned = np.empty(d), np.empty(_AT_ONCE), 0
    while scanned < len(moves):
        n = 0
        while n < _AT_ONCE and scanned < len(moves):  # without a branch, which could not be predicted
            old, new = get(moves, 3 * scanned + 1), get(moves, 3 * scanned + 2)
            old, new = old if old & mask == own else -1, new if new & mask == own else -1
            rows[n], olds[n], news[n] = get(moves, 3 * scanned), old, new
            n, scanned = n + (max(old, new) >= 0), scanned + 1
        locate(table, rows[:n], addresses, w)
        for i in range(n):
            fetch_row(addresses, min(i + 6, n - 1), d)
            copy_row(get(addresses, i), d, row, 0)
            old, new, weight, sign = get(olds, i), get(news, i), get(w, i), 1
            require(max(old, new) < len(counts))
            if new < 0:  # it only leaves
                old, new, weight, sign = -1, old, -weight, -1
            counts[new] += sign
            if old >= 0:
                counts[old] -= 1
            _move_row(row, weight, magic, sums, new * stride, old * stride)


@inner
def _move_row(row: Array, weight: float, magic: Array, sums: Array, to: int, source: int) -> None:
    d, is_exact = len(row), abs(weight) == 1
    for j in range(0, d - 3, 4):
        values = load(row, j, 4)
        product = values * splat(weight, 4)
        _move_four(sums, magic, to, source, j, product)
        if not is_exact:
            _move_four(sums, magic, to, source, j, fma(values, splat(weight, 4), splat(0.0, 4) - product))
    for j in range(d & ~3, d):
        head, tail = two_product(get(row, j), weight)
        _move_value(sums, magic, to, source, j, head)
        if not is_exact:
            _move_value(sums, magic, to, source, j, tail)
    _move_value(sums, magic, to, source, d, weight)


@parallel
def _move_some(
    task: int,
    table: Array,
    moves: Array,
    magic: Array,
    sums: Array,
    counts: Array,
    mask: int,
    own_sums: Array,
    own_counts: Array,
) -> None:
    """Move a share of the groups, or if the tasks have tables of their own, a share of the rows."""
    if len(own_sums):
        sums, counts, n = own_sums[task], own_counts[task], len(own_sums)
        sums.fill(0)
        counts.fill(0)
        moves = moves[task * len(moves) // n : (task + 1) * len(moves) // n]
    _move(table, moves, magic, sums, counts, mask, task & mask)


@parallel
def _add_tables(task: int, size: int, own_sums: Array, own_counts: Array, sums: Array, counts: Array) -> None:
    """Add the tasks' tables to the whole, for `size` groups."""
    first, stop, stride = task * size, min(task * size + size, len(sums)), sums.shape[1] * sums.shape[2]
    for at in range(len(own_sums)):
        for g in range(first, stop):
            counts[g] += own_counts[at, g]
        for j in range(first * stride, stop * stride):
            put(sums, j, get(sums, j) + get(own_sums, at * sums.size + j))


@kernel
def move_rows(board: Array, table: Array, moves: Array, magic: Array, sums: Array, counts: Array) -> None:
    """Move rows of a stack between groups, updating the table `sums` and the `counts`.

    `moves` is int32, with a line (row, old group, new group) for each. An old group of -1 is none.

    `magic[l, j]` is 1.5 * 2^(52 + the exponent of limb l of column j).
    """
    d, n_groups = table[-1, 1], len(counts)
    require(moves.shape[1] == 3 and len(sums) == n_groups and sums.shape[2] == d + 1)
    require(magic.shape == (sums.shape[1] - 1, d + 1))
    n_useful = min(n_threads_of(board), len(moves) * (d + 8) // _TASK_VALUES)
    n_own = n_tasks = 2 * n_useful
    if n_useful < 2 or 8 * n_own * n_groups > len(moves):
        # Each such task looks through all the moves, which wide rows hardly feel.
        n_own, n_tasks, wanted = (
            0,
            1,
            max(4 * n_useful - 4, sums.size // _CACHED_SUMS * (len(moves) > n_groups)),
        )
        while 2 * n_tasks <= min(wanted, n_groups, d // 8 + 2):
            n_tasks *= 2
    own_sums, own_counts = np.empty((n_own, *sums.shape), np.int64), np.empty((n_own, n_groups), np.int64)
    mask = 0 if n_own else n_tasks - 1
    _move_some(board, n_tasks, (table, moves, magic, sums, counts, mask, own_sums, own_counts))
    if n_own:
        size = _CACHED_SUMS * n_groups // own_sums.size + 1
        _add_tables(board, -(-n_groups // size), (size, own_sums, own_counts, sums, counts))
