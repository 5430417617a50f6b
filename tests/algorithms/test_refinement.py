import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans import DkmeansWarning, KMeans
from tests import plain
from tests.samples import bits, fixed_mixture, mixture

SIPU = ("a1", "a2", "a3", "birch1", "birch2", "s1", "s2", "s3", "s4", "unbalance")


def missed(found, truth):
    """The centroid index."""
    distances = plain.squared_distances(found, truth)
    return max(len(truth) - len(set(distances.argmin(axis=axis))) for axis in (0, 1))


@settings(max_examples=40)
@given(
    st.integers(0, 1000),
    st.integers(12, 200),
    st.integers(1, 4),
    st.integers(1, 12),
    st.sampled_from(["otsu-pca-part", "first", "forgy"]),
    st.sampled_from([1, 3, 100]),
)
def test_refining_never_raises_the_sse_and_reports_the_true_one(seed, n, d, k, init, max_iter):
    x = mixture(n, d, 6, seed)
    rough, refined = (KMeans(k, init=init, max_iter=max_iter, refine=on).fit(x) for on in (False, True))
    labels = plain.nearest(x, refined.cluster_centers_)[0]
    assert refined.inertia_ <= rough.inertia_
    assert refined.inertia_ == plain.exact_sse(x, refined.cluster_centers_, labels)
    assert (refined.n_clusters_, refined.initial_inertia_) == (k, rough.initial_inertia_)
    np.testing.assert_array_equal(refined.labels_, labels)


def test_a_start_with_every_centre_in_one_group_is_repaired():
    truth = 20.0 * np.array([(i, j) for i in range(4) for j in range(4)])
    x = truth.repeat(50, axis=0) + np.random.default_rng(0).normal(size=(800, 2))
    assert missed(KMeans(16, init="first").fit(x).cluster_centers_, truth) > 0
    assert missed(KMeans(16, init="first", refine=True).fit(x).cluster_centers_, truth) == 0


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"scale": "zscore"}], ids=str)
def test_row_order_chunks_and_memory_change_no_bit(options):
    x, order = mixture(6000, 5, 30, spread=2), np.random.default_rng(1).permutation(6000)
    w, options = np.random.default_rng(2).random(6000), options | {"n_clusters": 25, "max_iter": 6}
    model = KMeans(refine=True, **options).fit(x, sample_weight=w)
    other = KMeans(refine=True, memory_limit="200kB", **options)
    other.fit(da.from_array(x[order], chunks=(1700, 2)), sample_weight=w[order])
    assert model.inertia_ < KMeans(**options).fit(x, sample_weight=w).inertia_
    assert bits(other) == bits(model)


def test_whole_weights_act_as_repeated_rows():
    x, w = mixture(500, 3, 20), np.random.default_rng(0).integers(0, 4, 500)
    weighted = KMeans(10, refine=True).fit(x, sample_weight=w)
    assert weighted.fingerprint_ == KMeans(10, refine=True).fit(x.repeat(w, axis=0)).fingerprint_


@pytest.mark.parametrize("k", [3, 4, 5])
def test_barely_more_distinct_rows_than_clusters(k):
    x = np.array([[0.0], [1], [3], [7], [15], [31]]).repeat(3, axis=0)
    best = {3: 86.25, 4: 14.0, 5: 1.5}[k]
    assert KMeans(k, refine=True, init="first", max_iter=50).fit(x).inertia_ == pytest.approx(best)


def test_fewer_distinct_rows_than_clusters():
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        model = KMeans(5, refine=True).fit(np.eye(3).repeat(4, axis=0))
    assert (model.n_clusters_, model.inertia_) == (3, 0)


def test_this_method_version_gives_the_stored_result():
    assert KMeans(12, refine=True).fit(fixed_mixture(2000, 5, 30)).fingerprint_ == "4988a41ef47c1e8f"


@pytest.mark.parametrize("name", SIPU)
def test_every_true_cluster_of_the_sipu_sets_is_found(name, data_folder):
    frame = pd.read_parquet(data_folder / "sipu" / f"{name}.parquet")
    truth = frame.groupby("class").mean().to_numpy()
    model = KMeans(len(truth), refine=True).fit(frame.drop(columns="class"))
    assert missed(model.cluster_centers_, truth) == 0


def test_one_run_is_as_good_as_a_hundred_restarts_on_the_uci_sets(data_folder, benchmark_set):
    ratios = []
    for row in pd.read_csv(data_folder / "uci" / "restarts.csv").itertuples():
        x, k = benchmark_set(f"uci/{row.set:02}")
        ratios.append(KMeans(k, scale="minmax", refine=True).fit(x.to_numpy()).inertia_ / row.best_of_100)
    assert len(ratios) == 24
    assert np.mean(ratios) <= 1
    assert max(ratios) <= 1.003
