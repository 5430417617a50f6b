"""Sums of products, by each of the three ways that they are computed."""

import numpy as np
import pytest

from dkmeans.arrays import frozen
from dkmeans.kernels.moments import add_products
from dkmeans.summaries.totals import FixedPoint


@pytest.mark.parametrize("d", [3, 47, 48, 70])
@pytest.mark.parametrize("weight", [None, 3, 0.5])
def test_products_are_exact(d, weight):
    rng = np.random.default_rng(d)
    q, groups = rng.integers(0, 2**20 + 1, (2500, d)), rng.integers(-1, 2, 2500).astype(np.int32)
    w = frozen(np.empty(0) if weight is None else np.full(len(q), weight, float))
    totals = FixedPoint(np.full((d + 1) * (d + 2) // 2, -1), 3).zeros(2)
    add_products(frozen(q / 8), w, groups, np.zeros((2, d)), np.full(2, 8.0), totals.open(len(q)), totals.low)
    for group, found in enumerate(totals.rounded()):
        rows = np.column_stack([q, np.ones(len(q), int)])[groups == group]
        np.testing.assert_array_equal(found, (rows.T @ rows)[np.triu_indices(d + 1)] * (weight or 1))
