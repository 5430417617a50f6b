"""However the threads share the moves, the sums are those of exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from dkmeans.kernels.exact.moves import move_rows
from dkmeans.kernels.parallel.team import ALONE, board_for
from dkmeans.kernels.stack import Stack
from dkmeans.summaries.totals import FixedPoint
from tests.teams import MUCH, led_team

# Rows, columns and groups. With few groups each task has a table of its own; with many they share out those.
SHAPES = {
    "by rows": (9000, 7, 3),
    "by rows, wide": (1500, 66, 2),
    "by groups": (1200, 67, 300),
    "by groups, narrow": (9000, 3, 2000),
    "one group": (300, 5, 1),
    "no moves": (0, 5, 4),
}
BITS = 40  # of a value and of a weight, so that a product does not fit a float64


def whole(values):
    return np.ldexp(values.astype(float), BITS).astype(np.int64).astype(object)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(("n", "d", "k"), SHAPES.values(), ids=SHAPES)
def test_the_sums_and_counts_are_exact(n, d, k, is_weighted):
    rng = np.random.default_rng(0)
    values = np.ldexp(rng.integers(-(2**BITS), 2**BITS, (n, d)), -BITS)
    w = np.ldexp(rng.integers(1, 2**BITS, n), -BITS) if is_weighted else np.ones(n)
    parts = [values[: n // 3].astype(np.float32), values[:0], values[n // 3 :]]
    stack = Stack(parts, np.split(w, [n // 3] * 2) if is_weighted else ())
    moves = np.c_[rng.permutation(n), rng.integers(-1, k, n), rng.integers(k, size=n)].astype(np.int32)

    terms = (whole(np.c_[np.concatenate(parts), np.ones(n)]) * whole(w)[:, None])[moves[:, 0]]
    expected, sizes = np.zeros((k + 1, d + 1), object), np.zeros(k + 1, np.int64)  # the last is for -1
    for sign, groups in (-1, moves[:, 1]), (1, moves[:, 2]):
        np.add.at(expected, groups, sign * terms)
        np.add.at(sizes, groups, sign)

    precision = FixedPoint.spanning(np.full(d + 1, -2 * BITS), np.full(d + 1, 1))
    unit = Fraction(2) ** (-2 * BITS - int(precision.low[0]))
    for n_threads in 1, 2, 32:
        sums, counts = precision.zeros(k), np.zeros(k, np.int64)
        with led_team(n_threads):
            for _ in range(2):  # it adds to what is there
                move_rows(board_for(MUCH), stack.table, moves, precision.magic, sums.open(4 * n), counts)
        np.testing.assert_array_equal(counts, 2 * sizes[:-1])
        assert [sums.whole_numbers(g).tolist() for g in range(k)] == (2 * int(unit) * expected[:-1]).tolist()


@pytest.mark.parametrize("move", [(4, -1, 0), (-1, -1, 0), (0, 2, 0), (0, -1, 2)], ids=str)
def test_a_row_or_a_group_that_is_not_there_is_refused(move):
    precision, stack = FixedPoint.spanning(np.zeros(4), np.ones(4)), Stack([np.ones((4, 3))])
    table = precision.zeros(2).limbs, np.zeros(2, np.int64)
    with pytest.raises(IndexError, match="do not belong together"):
        move_rows(ALONE, stack.table, np.array([move], np.int32), precision.magic, *table)
