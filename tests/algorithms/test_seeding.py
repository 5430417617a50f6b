"""The random initialisers draw from the distributions that define them."""

from collections import Counter
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from dkmeans import KMeans, open_dataset
from dkmeans.algorithms.seeding import SEEDERS, derive
from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.kernels.dense_or_sparse import sort_keys
from dkmeans.passes.survey import survey
from dkmeans.summaries.shortlist import Shortlist
from tests.samples import mixture

POINTS = (0.0, 1.0, 3.0, 7.0)
WEIGHTS = [None, (1, 4, 0.5, 2)]


def assert_distribution(init, k, weights, chances):
    with Rows(
        ScanSetup.of(open_dataset(np.array(POINTS)[:, None]), k, weights=weights), Needs(), Resources()
    ) as rows:
        data, seen = survey(rows, FOR_PASSES), Counter()
        for run in range(1500):
            seen[tuple(SEEDERS[init](data, k, derive(0, run))[:, 0])] += 1
            data.next_round()
    assert seen.keys() <= chances.keys()
    assert chisquare([seen[draw] for draw in chances], [1500 * p for p in chances.values()]).pvalue > 1e-3


def sequences(k, weights, rate):
    """The chance of each sequence of rows, if the next is drawn in proportion to weight times `rate`."""
    weight, chances = dict(zip(POINTS, weights or [1] * 4, strict=True)), {}
    for drawn in permutations(POINTS, k):
        chances[drawn] = 1.0
        for at, row in enumerate(drawn):
            rates = {point: weight[point] * rate(point, drawn[:at]) for point in POINTS}
            chances[drawn] *= rates[row] / sum(rates.values())
    return chances


@pytest.mark.parametrize("weights", WEIGHTS)
def test_macqueen_draws_by_weight_without_replacement(weights):
    assert_distribution("macqueen", 2, weights, sequences(2, weights, lambda row, drawn: row not in drawn))


@pytest.mark.parametrize("weights", WEIGHTS)
def test_kmeans_plus_plus_draws_by_weight_and_squared_distance(weights):
    chances = sequences(3, weights, lambda row, drawn: min(((row - c) ** 2 for c in drawn), default=1))
    assert_distribution("k-means++", 3, weights, chances)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_forgy_takes_the_centroids_of_a_uniform_partition(weights):
    points, w, chances = np.array(POINTS), np.array(weights or [1] * 4), Counter()
    for sides in map(np.array, product([False, True], repeat=4)):
        groups = [side if side.any() else ~side for side in (sides, ~sides)]
        chances[tuple(np.average(points[group], weights=w[group]) for group in groups)] += 1 / 16
    assert_distribution("forgy", 2, weights, chances)


@pytest.mark.parametrize("k", [3, 100])
def test_kmeans_parallel_takes_few_passes_whatever_k_is(k):
    assert KMeans(k, init="k-means||", max_iter=0).fit(mixture(3000, 2, 10)).n_passes_ <= 10


def test_kmeans_parallel_starts_better_than_kmeans_plus_plus():
    x = mixture(2000, 4, 20, spread=8)

    def mean_error(init):
        return np.mean([KMeans(20, init=init, random_state=s, max_iter=0).fit(x).inertia_ for s in range(8)])

    assert mean_error("k-means||") < mean_error("k-means++") < mean_error("macqueen")


def test_kmeans_parallel_follows_the_weights():
    x, weights = np.vstack([mixture(200, 2, 1), mixture(200, 2, 1) + 50]), np.repeat([1e-9, 1], 200)
    assert KMeans(5, init="k-means||", max_iter=0).fit(x, sample_weight=weights).cluster_centers_.min() > 40


@pytest.mark.parametrize("init", ["forgy", "macqueen", "k-means++", "k-means||"])
def test_more_attempts_keep_the_best_and_seeds_differ(init):
    x = mixture(400, 2, 40)
    errors = [KMeans(12, init=init, n_init=n).fit(x).inertia_ for n in (1, 2, 4, 16)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0]
    assert len({KMeans(12, init=init, random_state=seed).fit(x).fingerprint_ for seed in range(4)}) == 4


@pytest.mark.parametrize("init", ["macqueen", "k-means++", "k-means||"])
def test_a_row_of_the_least_weight_can_still_be_drawn(init):
    model = KMeans(3, init=init, max_iter=0).fit([[0.0], [0.1], [0.3]], sample_weight=[1, 5e-324, 1e-320])
    assert sorted(model.cluster_centers_[:, 0]) == [0, 0.1, 0.3]


def test_random_is_another_name_for_macqueen():
    x = mixture(100, 2, 3)
    assert KMeans(5, init="random").fit(x).fingerprint_ == KMeans(5, init="macqueen").fit(x).fingerprint_


def test_first_takes_the_first_usable_rows():
    x = mixture(20, 2, 3)
    x[1, 0] = np.nan
    model = KMeans(3, init="first", max_iter=0, missing="skip").fit(x, sample_weight=np.arange(20) != 2)
    np.testing.assert_array_equal(model.cluster_centers_, x[[0, 3, 4]])


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 5), st.booleans())
def test_a_shortlist_holds_the_greatest_keys_however_it_is_filled(seed, size, n_pieces, distinct):
    rng = np.random.default_rng(seed)
    x = rng.integers(-2, 3, (rng.integers(1, 120), 2)) * 1.0
    keys = np.where(x[:, 0] == 2, -np.inf, np.abs(x).sum(axis=1))
    total = Shortlist(size, 2, distinct=distinct)
    for piece in np.array_split(np.arange(len(x)), n_pieces):
        part = Shortlist(size, 2, distinct=distinct)
        for block in np.array_split(piece, 2):
            part.offer(keys[block], x[block])
        total = total + part
    entries = [(-key, *row) for key, row in zip(keys, x.tolist(), strict=True) if key > -np.inf]
    best, found = sorted(set(entries) if distinct else entries)[:size], total.ranked()
    assert found.rows.tolist() == [row for _, *row in best]
    assert found.amounts.tolist() == [entries.count(entry) if distinct else 1 for entry in best]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sort_keys_order_rows_as_their_columns_do(dtype):
    tiny, huge = np.finfo(dtype).smallest_subnormal, np.finfo(dtype).max
    values = np.array([-huge, -1, -tiny, -0.0, 0.0, tiny, 1, 1.5, huge], dtype)
    x = np.random.default_rng(0).choice(values, (2000, 3))
    np.testing.assert_array_equal(np.lexsort(sort_keys(x)), np.lexsort(x.T[::-1]))
