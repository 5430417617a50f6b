"""`refine="thorough"`. Checkpoints, workers, other CPUs, sweeps and files test it among their other fits."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_wine

from dkmeans import DkmeansWarning, InputError, KMeans
from tests import plain
from tests.samples import bits, mixture


def both(k, x, w=None, **options):
    return (KMeans(k, refine=refine, **options).fit(x, sample_weight=w) for refine in (True, "thorough"))


@settings(max_examples=30)
@given(
    st.integers(0, 1000),
    st.integers(30, 200),
    st.integers(2, 4),
    st.integers(1, 12),
    st.sampled_from([{}, {"init": "forgy", "n_init": 2}, {"metric": "cosine"}, {"sample_size": 25}]),
    st.sampled_from([0, 1, 100]),
)
def test_it_never_ends_above_refining_and_reports_the_true_sse(seed, n, d, k, options, max_iter):
    x = mixture(n, d, 6, seed)
    refined, model = both(k, x, max_iter=max_iter, **options)
    labels, distances = plain.nearest(plain.unit(x) if "metric" in options else x, model.cluster_centers_)
    assert model.inertia_ <= refined.inertia_
    assert model.inertia_ == pytest.approx(distances.sum(), rel=1e-10)
    assert "sample_size" in options or model.initial_inertia_ == refined.initial_inertia_
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels, minlength=k))


def test_a_sample_that_misleads_the_search_does_not_raise_the_sse():
    pairs = [both(8, mixture(300, 3, 20, seed), sample_size=40) for seed in range(8)]
    assert {np.sign(model.inertia_ - refined.inertia_) for refined, model in pairs} == {-1, 0}


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"scale": "zscore", "missing": "mean"}], ids=str
)
def test_row_order_chunks_dtype_and_memory_change_no_bit(options):
    rng = np.random.default_rng(1)
    x, w, order = mixture(3000, 5, 30, spread=2).round(), rng.random(3000), rng.permutation(3000)
    x[::50, 0] = np.nan if "missing" in options else 1
    refined, model = both(20, x + 0.5, w, max_iter=5, **options)
    other = KMeans(20, refine="thorough", max_iter=5, memory_limit="400kB", **options)
    other.fit(da.from_array(x[order].astype(np.float32) + 0.5, chunks=(1100, 2)), sample_weight=w[order])
    assert model.inertia_ < refined.inertia_
    assert bits(other) == bits(model)


@pytest.mark.parametrize("n", [300, 2000])
def test_whole_weights_act_as_repeated_rows(n):
    x, w = mixture(n, 3, 30, spread=1), 2 * np.random.default_rng(0).integers(0, 4, n)
    refined, weighted = both(15, x, w)
    assert weighted.inertia_ < refined.inertia_
    assert weighted.fingerprint_ == KMeans(15, refine="thorough").fit(x.repeat(w, axis=0)).fingerprint_


@pytest.mark.parametrize(
    ("size", "offset", "lightest"), [(1e140, 0, 1), (1e-140, 0, 1), (1, 1e12, 1), (1, 0, 1e-320)], ids=str
)
def test_extreme_values_and_weights_are_searched_too(size, offset, lightest):
    x, w = size * mixture(1500, 3, 30, spread=1) + offset, np.where(np.arange(1500) % 5, 1, lightest)
    refined, model = both(15, x, w, max_iter=3)
    assert model.inertia_ < refined.inertia_


def test_hardly_more_distinct_rows_than_clusters_or_fewer():
    x = np.array([[0.0], [1], [3], [7], [15], [31]]).repeat(3, axis=0)
    assert KMeans(5, refine="thorough").fit(x).inertia_ == 1.5
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        model = KMeans(7, refine="thorough").fit(x)
    assert (model.n_clusters_, model.inertia_) == (6, 0)


def test_a_limit_that_cannot_hold_the_gathered_rows_is_refused():
    x = mixture(2000, 8, 3)
    KMeans(3, refine=True, max_iter=1, memory_limit="150kB").fit(x)
    with pytest.raises(InputError, match="memory limit of 150kB is too small"):
        KMeans(3, refine="thorough", memory_limit="150kB").fit(x)


def test_the_summary_names_it_and_so_does_the_error_for_another_word():
    assert "refined thoroughly" in KMeans(2, refine="thorough").fit(np.eye(4)).summary()
    with pytest.raises(InputError, match="True, False or 'thorough'"):
        KMeans(2, refine="Thorough").fit(np.eye(4))


@pytest.mark.parametrize(("load", "k"), [(load_wine, 10), (load_breast_cancer, 25)])
def test_it_matches_a_hundred_restarts_where_refining_does_not(load, k):
    from sklearn.cluster import KMeans as Restarts

    x = load().data
    refined, model = both(k, x)
    best = min(Restarts(k, n_init=1, tol=1e-6, random_state=seed).fit(x).inertia_ for seed in range(100))
    assert model.inertia_ <= 1.001 * best < refined.inertia_


@pytest.mark.parametrize("number", [3, 4, 5, 6, 13, 15, 22, 23, 24])
def test_it_matches_a_hundred_restarts_on_the_uci_sets(number, data_folder, benchmark_set):
    best = pd.read_csv(data_folder / "uci" / "restarts.csv").set_index("set").best_of_100[number]
    x, k = benchmark_set(f"uci/{number:02}")
    assert KMeans(k, scale="minmax", refine="thorough").fit(x.to_numpy()).inertia_ <= 1.001 * best
