"""Sums of products, by each of the ways that they are computed."""

import numpy as np
import pytest

from dkmeans.arrays import frozen
from dkmeans.kernels.tree.products import add_products
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.totals import Totals


def products(q, w, groups, n_limbs, grid=0.0):
    """Of the rows q / 8 + 5, whose origin is 5."""
    size, low = (q.shape[1] + 1) * (q.shape[1] + 2) // 2, -1 if n_limbs > 2 else 0
    totals = Totals(np.zeros((2, n_limbs, size), np.int64), np.full(size, low))
    boxes = np.full((2, q.shape[1]), 5.0), np.full(2, 8.0)
    add_products(
        frozen(q / 8 + 5), frozen(w), groups.astype(np.int32), *boxes, totals.open(len(q)), low, grid
    )
    return [totals.whole_numbers(group) * 2 ** (low + 1) for group in (0, 1)]


def twice_the_products(q, w, groups):
    rows = np.column_stack([q, np.ones(len(q), int)])
    pairs = np.triu_indices(rows.shape[1])
    doubled = np.where(groups[:, None] == [0, 1], 2 * (w if len(w) else np.ones(len(q)))[:, None], 0)
    return [(rows.T * weights.astype(int) @ rows)[pairs] for weights in doubled.T]


@pytest.mark.parametrize("d", [1, 3, 8, 13, 47, 70])
@pytest.mark.parametrize(("weights", "n_limbs"), [([], 1), ([], 2), ([1, 3, 64], 3), ([0.5, 2, 65], 3)])
def test_products_are_exact(d, weights, n_limbs):
    rng = np.random.default_rng(d)
    q, groups = rng.integers(0, 2**20 + 1, (2500, d)), rng.integers(-1, 2, 2500)
    w = rng.choice(np.array(weights, float), len(q)) if weights else UNWEIGHTED
    np.testing.assert_array_equal(products(q, w, groups, n_limbs), twice_the_products(q, w, groups))


@pytest.mark.parametrize("n", [1, 2, 511, 1301])
@pytest.mark.parametrize("step", [2**8, 2**9, 2**12])
def test_coarse_values_have_the_same_products_up_to_the_greatest(n, step):
    rng = np.random.default_rng(n)
    q, groups = rng.integers(0, 2**20 // step, (n, 37)) * step, np.arange(n) // 1200
    q[:, ::5] = 2**20 - step
    found = products(q, UNWEIGHTED, groups, 1, grid=step / 8)
    np.testing.assert_array_equal(found, twice_the_products(q, UNWEIGHTED, groups))


def test_the_heaviest_rows_of_the_greatest_values_do_not_round():
    q, w, groups = np.full((300, 9), 2**20 - 1), np.resize([64.0, 63.0], 300), np.zeros(300, int)
    np.testing.assert_array_equal(products(q, w, groups, 3), twice_the_products(q, w, groups))
