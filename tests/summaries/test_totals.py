"""Exact sums, against fractions."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans.arrays import frozen
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.moments import Precision
from dkmeans.summaries.totals import FixedPoint, Totals
from tests import plain


def total_of(values):
    totals = FixedPoint.widest(1).zeros(1)
    totals.add(np.array(values).reshape(-1, 1), UNWEIGHTED, np.zeros(len(values), np.int32))
    return totals


@given(st.lists(st.floats(-1e290, 1e290), max_size=20), st.lists(st.floats(-1e290, 1e290), max_size=5))
def test_a_sum_is_rounded_once_however_much_cancels(values, cancelled):
    total = total_of(cancelled + values) + total_of([-value for value in cancelled])
    assert total.rounded().item() == float(sum(map(Fraction, values)))


@pytest.mark.parametrize("last_bit", [0, 2.0**-52])
@pytest.mark.parametrize("nudge", [0, 2.0**-70, -(2.0**-70), 2.0**-300, -(2.0**-300)])
def test_a_sum_halfway_between_floats_goes_by_its_smallest_term_or_to_even(last_bit, nudge):
    for exponent in range(41):  # every position within a limb
        for sign in (1, -1):
            values = [sign * value * 2.0**exponent for value in (1 + last_bit, 2.0**-53, nudge)]
            assert total_of(values).rounded().item() == float(sum(map(Fraction, values)))


def test_limbs_carry_before_they_overflow():
    totals, value = FixedPoint(np.array([0]), 3).zeros(1), 2.0**39 - 1
    block, groups = np.full((1 << 18, 1), value), np.zeros(1 << 18, np.int32)
    for _ in range(80):
        totals.add(block, UNWEIGHTED, groups)
    assert totals.rounded().item() == float(80 * 2**18 * int(value))


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([5, 40, 1100]), st.integers(1, 6), st.booleans(), st.booleans())
def test_moments_of_groups_are_exact(seed, n, d, weighted, single):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d)) * 10.0 ** rng.integers(-9, 9, (n, d)) + rng.choice([0, 1e9], d)
    x, groups = x.astype(np.float32 if single else np.float64), rng.integers(-1, 2, n).astype(np.int32)
    groups[:2] = 0, 1
    w = np.exp(4 * rng.normal(size=n)) if weighted else np.ones(n)
    moments = Precision.widest(d).zeros(2)
    moments.add(frozen(x), frozen(w) if weighted else UNWEIGHTED, groups)
    means, rows = moments.means(), groups == 1
    np.testing.assert_array_max_ulp(means[1:], plain.exact_means(x[rows], 0 * groups[rows], w[rows]), 1)
    assert moments.errors(means)[1][1] == plain.exact_sse(x[rows], means, groups[rows], w[rows])
    assert (moments.counts[1], moments.weights()[1]) == (rows.sum(), float(plain.fractions(w[rows]).sum()))
    np.testing.assert_array_equal([moments.lo[1], moments.hi[1]], [x[rows].min(axis=0), x[rows].max(axis=0)])


@pytest.mark.parametrize("n_limbs", [1, 3])
@pytest.mark.parametrize("bits", [(0, 1), (0, 8), (7, 15), (24, 38), (0, 62)], ids=str)
def test_large_sums_are_the_same_after_a_journey_and_take_less_room_on_it(n_limbs, bits):
    rng, (low, high) = np.random.default_rng(0), bits
    limbs = rng.integers(-(1 << (high - low)), 1 << (high - low), (300, n_limbs, 64), endpoint=True) << low
    limbs[::2] = 0
    sent = Totals(before := limbs.copy(), np.zeros(64, np.int64), 5)
    arrived = pickle.loads(packed := pickle.dumps(sent))
    np.testing.assert_array_equal(before, limbs)  # another thread may be adding them up
    for group in (0, 1, 299):
        exact = sum(limb.astype(object) << (40 * at) for at, limb in enumerate(limbs[group]))
        assert arrived.whole_numbers(group).tolist() == exact.tolist()
    np.testing.assert_array_equal(arrived.carried(), sent.carried())
    assert len(packed) < limbs.nbytes * (0.55 if high > 60 else 0.3)
