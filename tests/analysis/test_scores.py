"""The scores, against scikit-learn's."""

import dask.array as da
import numpy as np
import pytest
from sklearn import cluster, metrics

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans
from tests import plain
from tests.samples import mixture

X = mixture(400, 3, 5)
SCORES = dkmeans.silhouette, dkmeans.calinski_harabasz, dkmeans.davies_bouldin


def ours(x, model, weights=None):
    return [float(score(x, model, sample_weight=weights)) for score in SCORES]


def theirs(x, labels):
    silhouette = metrics.silhouette_score(x, labels, metric="sqeuclidean")
    return [silhouette, metrics.calinski_harabasz_score(x, labels), metrics.davies_bouldin_score(x, labels)]


@pytest.mark.parametrize("k", [2, 5, 17, 150])  # with 150, some clusters have one row
@pytest.mark.parametrize("estimator", [KMeans, DivisiveClustering])
def test_scores_equal_scikit_learns(estimator, k):
    model = estimator(k).fit(X)
    np.testing.assert_allclose(ours(X, model), theirs(X, model.labels_), rtol=1e-7)
    by_row = metrics.silhouette_samples(X, model.labels_, metric="sqeuclidean")
    by_cluster = np.bincount(model.labels_, by_row) / model.counts_
    np.testing.assert_allclose(dkmeans.silhouette(X, model).per_cluster, by_cluster, atol=1e-10)


def test_scores_are_of_the_prepared_rows_and_of_cluster_means_not_centres():
    x = np.vstack([X, [np.nan, 0, 0]])
    model = KMeans(5, init="first", max_iter=0, scale="zscore", metric="cosine", missing="skip").fit(x)
    expected = theirs(plain.unit(plain.scaled(X, "zscore")), model.labels_[:-1])
    np.testing.assert_allclose(ours(x, model), expected, rtol=1e-9)


def test_a_cluster_without_rows_is_left_out():
    model = KMeans(5).fit(X)
    rows = model.labels_ != 2
    np.testing.assert_allclose(ours(X[rows], model), theirs(X[rows], model.labels_[rows]), rtol=1e-9)
    assert np.isnan(dkmeans.silhouette(X[rows], model).per_cluster).tolist() == [c == 2 for c in range(5)]


def test_whole_weights_count_as_copies():
    model, counts = KMeans(5).fit(X), np.arange(400) % 4
    expected = theirs(np.repeat(X, counts, axis=0), np.repeat(model.labels_, counts))
    np.testing.assert_allclose(ours(X, model, counts), expected, rtol=1e-9)


def test_equal_weights_that_sum_to_one_change_no_score():
    model = KMeans(5).fit(X)
    np.testing.assert_allclose(ours(X, model, np.full(400, 1 / 400)), theirs(X, model.labels_), rtol=1e-9)


def test_an_offset_costs_no_accuracy():
    x = X + 1e9
    model = KMeans(5).fit(x)
    np.testing.assert_allclose(ours(x, model), theirs(x - 1e9, model.labels_), rtol=1e-6)


def test_order_and_chunks_change_no_bit():
    model = KMeans(5).fit(X)
    assert ours(da.from_array(X[::-1], chunks=(70, 2)), model) == ours(X, model)


@pytest.mark.parametrize("score", SCORES)
def test_a_score_needs_two_clusters_and_one_of_our_models(score):
    with pytest.raises(InputError, match="one cluster"):
        score(X, KMeans(1).fit(X))
    with pytest.raises(InputError, match="dkmeans model"):
        score(X, cluster.KMeans(2).fit(X))
