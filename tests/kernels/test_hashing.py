"""Hashes of rows, and random numbers by row number."""

import numpy as np
from scipy import stats

from dkmeans.arrays import frozen
from dkmeans.kernels.hashing import (
    add_to_buckets,
    arrival_times,
    checksum,
    find_copies,
    hash_rows,
    lightest_buckets,
    uniforms,
)

NUMBERS = np.arange(20_000)
SEED = np.uint64(7)


def test_random_numbers_are_uniform_and_independent_between_rows_and_seeds():
    draws = uniforms(SEED, NUMBERS)
    assert stats.kstest(draws, "uniform").pvalue > 1e-3
    for other in (
        uniforms(SEED, NUMBERS + 1),
        uniforms(SEED, NUMBERS + 2**32),
        uniforms(np.uint64(8), NUMBERS),
    ):
        assert stats.pearsonr(draws, other).pvalue > 1e-3


def test_arrival_times_are_the_logarithms_of_those_numbers_over_the_rates():
    rates = NUMBERS % 5 * 0.3
    times = arrival_times(SEED, NUMBERS, rates, np.inf, False)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(times, -np.log(uniforms(SEED, NUMBERS)) / rates, rtol=1e-14)
    early = times <= 0.01
    np.testing.assert_array_equal(arrival_times(SEED, NUMBERS, rates, 0.01, False)[early], times[early])
    assert arrival_times(SEED, NUMBERS, rates, np.inf, True).min() == times.min()


def test_a_hash_depends_on_the_values_alone():
    x = np.array([[0.0, 1.5, -2]])
    assert hash_rows(frozen(x)) == hash_rows(frozen(np.array([[-0.0, 1.5, -2]], np.float32)))
    assert hash_rows(frozen(x)) != hash_rows(frozen(-x))


def test_rows_of_a_lattice_get_distinct_and_uniform_hashes():
    hashes = hash_rows(frozen(np.ascontiguousarray(np.indices((30, 30, 30)).reshape(3, -1).T - 15.0)))
    assert len(set(hashes.tolist())) == 30**3
    assert stats.kstest(hashes / 2.0**64, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount((hashes % np.uint64(256)).astype(int))).pvalue > 1e-3


def test_each_table_of_buckets_takes_sixteen_other_bits_of_a_hash():
    rng, buckets = np.random.default_rng(0), np.zeros((2, 64), np.int64)
    hashes, amounts = rng.integers(2**64, size=999, dtype=np.uint64), rng.integers(1, 99, size=999)
    add_to_buckets(hashes, amounts, buckets)
    one, other = ((hashes >> np.uint64(shift)).astype(np.uint8) % 64 for shift in (0, 16))
    np.testing.assert_array_equal(buckets, [np.bincount(at, amounts, 64) for at in (one, other)])
    lightest = np.minimum(buckets[0, one], buckets[1, other])
    np.testing.assert_array_equal(lightest_buckets(hashes, frozen(buckets)), lightest)


def test_copies_point_at_the_first_equal_row():
    x = np.random.default_rng(0).choice([-0.0, 0.0, 1.0, 2.0], (300, 4))
    assert find_copies(frozen(x)).tolist() == [x.tolist().index(row) for row in x.tolist()]


def test_a_checksum_notices_any_changed_bit():
    flipped = np.packbits(np.eye(8 * 27, dtype=np.uint8), axis=1)
    assert checksum(frozen(np.zeros(27, np.uint8)), SEED) not in {
        checksum(frozen(one), SEED) for one in flipped
    }


def test_two_changes_of_sign_do_not_cancel_in_the_checksum():
    values = np.random.default_rng(0).normal(size=40)
    sums = set()
    for i, j in zip(*np.triu_indices(40), strict=True):
        changed = values.copy()
        changed[[i, j]] *= -1
        sums.add(checksum(frozen(changed.view(np.uint8)), np.uint64(0)))
    assert len(sums) == 40 * 41 // 2
