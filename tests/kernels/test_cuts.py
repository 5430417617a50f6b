"""Otsu's threshold and the edges of bins."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from dkmeans.algorithms.otsu import last_left_bin
from dkmeans.kernels.tree.cuts import bin_edge
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.histogram import Histogram
from dkmeans.summaries.totals import FixedPoint
from tests import plain

WEIGHTS = st.integers(1, 4) | st.integers(1, 10**15) | st.floats(1e-200, 1e200)


def threshold(histogram):
    bins = FixedPoint.widest(len(histogram)).zeros(1)
    bins.add(np.array([histogram], np.float64), UNWEIGHTED, np.zeros(1, np.int32))
    return last_left_bin(Histogram(0, 1, bins.rounded()[0], lambda: bins.whole_numbers(0)))


@given(WEIGHTS, st.lists(st.just(0) | WEIGHTS, max_size=12), WEIGHTS, st.booleans())
def test_the_threshold_is_the_lowest_exact_maximum(first, middle, last, mirrored):
    histogram = [first, *middle, last, *([*middle[::-1], first] if mirrored else [])]
    assert threshold(histogram) == plain.otsu(np.array(histogram, np.float64))


@pytest.mark.parametrize(
    ("histogram", "expected"),
    [([1, 1, 1], 0), ([5, 0, 0, 5], 0), ([10**15, 3, 10**15 + 1], 1), ([10**15 + 1, 3, 10**15], 0)],
)
def test_ties_go_left_and_near_ties_are_decided_exactly(histogram, expected):
    assert threshold(histogram) == plain.otsu(np.array(histogram)) == expected


@given(st.floats(-1e150, 1e150), st.floats(-1e150, 1e150), st.integers(2, 65_536), st.integers(0, 2**20))
def test_an_edge_is_the_greatest_value_in_its_bin_or_below(lo, hi, n_bins, number):
    assume(lo < hi)
    edge, last = bin_edge(number % (n_bins - 1), lo, hi, n_bins), number % (n_bins - 1)
    inside, outside = (math.floor(n_bins * (y - lo) / (hi - lo)) for y in (edge, math.nextafter(edge, hi)))
    assert lo <= edge < hi
    assert inside <= last < outside
