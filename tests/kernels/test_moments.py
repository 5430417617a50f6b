"""Sums and squares in one sweep, against the general way and exact fractions."""

import numpy as np
import pytest

from dkmeans.arrays import frozen
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.moments import Precision
from tests import plain


def measured(x, w, groups):
    moments = Precision.widest(x.shape[1]).zeros(2)
    moments.add(frozen(x), frozen(w), groups)
    return moments


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("span", [0, 21, 27, 60])
def test_rows_without_weights_have_the_sums_of_rows_of_weight_one(dtype, span):
    rng = np.random.default_rng(span)
    x = (rng.uniform(-2, 2, (1100, 23)) * 2.0 ** -rng.integers(0, span + 1, (1100, 23))).astype(dtype)
    x[:, 0], x[:, 4], x[:, 9] = 0, np.nextafter(dtype(2), 0), np.rint(x[:, 9] * 8) * 1024
    if dtype == np.float64:
        x[:, 12:20] *= 2.0 ** np.repeat([-440, 440], 4)
    groups = rng.choice(np.array([-1, 0, 1], np.int32), len(x), p=[0.1, 0.87, 0.03])
    quick, general = measured(x, UNWEIGHTED, groups), measured(x, np.ones(len(x)), groups)
    for name in ("counts", "lo", "hi", "finest"):
        np.testing.assert_array_equal(getattr(quick, name), getattr(general, name))
    np.testing.assert_array_equal(quick.sums.carried(), general.sums.carried())
    np.testing.assert_array_equal(quick.squares.carried(), general.squares.carried())
    exact = plain.fractions(x[groups == 1, :12])
    assert list(quick.squares.whole_numbers(1)[:12]) == list((exact * exact).sum(axis=0) * 2**1074)
