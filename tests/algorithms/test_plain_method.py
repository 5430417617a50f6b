"""The engine against the plain NumPy version of the method."""

import math

import numpy as np
import pytest

from dkmeans import DivisiveClustering, KMeans
from tests import plain
from tests.samples import mixture

INITS = (*plain.DIVISIVE, "maximin", "first")


def assert_agrees(model, expected):
    np.testing.assert_array_equal(model.labels_, expected.labels)
    np.testing.assert_allclose(model.history_, expected.history, rtol=1e-11)
    assert model.inertia_ == pytest.approx(expected.inertia, rel=1e-11)
    assert model.n_iter_ == len(expected.history)
    np.testing.assert_array_equal(model.counts_, np.bincount(expected.labels, minlength=model.n_clusters))


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize(("n", "d", "k"), [(300, 1, 5), (700, 3, 12), (500, 13, 7), (400, 50, 20)])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_deterministic_initialiser_leads_where_the_plain_one_does(init, n, d, k, weighted):
    x, w = mixture(n, d, 6), np.random.default_rng(1).uniform(0.1, 5, n) if weighted else None
    model, expected = KMeans(k, init=init).fit(x, sample_weight=w), plain.kmeans(x, k, init, w)
    assert_agrees(model, expected)
    np.testing.assert_allclose(model.cluster_centers_, expected.centers, atol=1e-12)  # whose sums are rounded
    weights = np.ones(n) if w is None else w
    assert model.weights_.tolist() == [math.fsum(weights[expected.labels == c]) for c in range(k)]
    if init == "first":  # fractions are slow
        assert model.inertia_ == plain.exact_sse(x, model.cluster_centers_, expected.labels, w)
    assert model.initial_inertia_ == model.history_[0]


@pytest.mark.parametrize("split", plain.DIVISIVE)
@pytest.mark.parametrize("n_bins", [2, 37, 256])
def test_a_tree_grown_by_levels_is_the_one_grown_a_split_at_a_time(split, n_bins):
    x = np.exp(mixture(1500, 4, 5) / 3)  # skewed, so that the tree is lopsided
    model = DivisiveClustering(40, split=split, n_bins=n_bins).fit(x)
    labels = plain.divide(x, 40, split, n_bins=n_bins)
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.cluster_centers_, plain.exact_means(x, labels))
    errors = [plain.exact_sse(x[labels == c], model.cluster_centers_, labels[labels == c]) for c in range(40)]
    assert model.inertia_ == math.fsum(errors)


@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("init", ["otsu-pca-part", "maximin"])
def test_rows_are_filled_then_scaled_then_normalised(scale, metric, init):
    x, w = mixture(500, 4, 5) * [1, 10, 0.1, 3] + 2, np.random.default_rng(1).uniform(0.1, 5, 500)
    x[::9, 0] = x[::13, 2] = np.nan
    means = np.ma.average(np.ma.masked_invalid(x), 0, w).data
    prepared = plain.scaled(np.where(np.isnan(x), means, x), scale, w)
    model = KMeans(6, init=init, scale=scale, metric=metric, missing="mean").fit(x, sample_weight=w)
    assert_agrees(model, plain.kmeans(prepared, 6, init, w, cosine=metric == "cosine"))


@pytest.mark.parametrize("scale", ["minmax", "zscore"])
def test_starting_and_final_centres_are_in_the_units_of_the_data(scale):
    x = mixture(400, 3, 4) * [1, 100, 0.01] + 50
    prepared = plain.scaled(x, scale)
    model = KMeans(4, init=x[10:14], scale=scale, tol=0).fit(x)
    assert_agrees(model, plain.kmeans(prepared, 4, prepared[10:14], tol=0))
    np.testing.assert_allclose(model.cluster_centers_, plain.exact_means(x, model.labels_), rtol=1e-13)


@pytest.mark.parametrize(("max_iter", "tol"), [(0, 1e-6), (1, 1e-6), (3, 0), (100, 0), (100, 1e-2), (100, 9)])
def test_iterations_stop_by_the_rule_of_the_paper(max_iter, tol):
    x = mixture(2000, 2, 3)
    model = KMeans(9, init="first", max_iter=max_iter, tol=tol).fit(x)
    assert_agrees(model, plain.kmeans(x, 9, "first", max_iter=max_iter, tol=tol))
    assert model.converged_ == (max_iter == 100)


def test_no_iterations_return_the_starting_centres():
    x = mixture(50, 2, 3)
    np.testing.assert_array_equal(KMeans(3, init=x[5:8], max_iter=0).fit(x).cluster_centers_, x[5:8])


def test_empty_centres_move_in_order_to_the_farthest_distinct_rows():
    x = np.repeat(mixture(100, 2, 3), 2, axis=0)
    start = np.array([[1e3, 0], x[0], x[0], x[2], [0, -1e3]])
    for max_iter in (1, 100):
        model, expected = (
            KMeans(5, init=start, max_iter=max_iter),
            plain.kmeans(x, 5, start, max_iter=max_iter),
        )
        assert_agrees(model.fit(x), expected)
        np.testing.assert_allclose(model.cluster_centers_, expected.centers, atol=1e-12)


@pytest.mark.parametrize("init", ["var-part", "otsu-var-part", "maximin"])
def test_ties_go_to_the_lowest_column_cluster_and_row(init):
    lattice = np.indices((8, 8)).reshape(2, -1).T[::-1] * 1.0
    for k in (2, 3, 4, 7):
        found = KMeans(k, init=init, max_iter=0).fit(lattice).cluster_centers_
        np.testing.assert_array_equal(found, plain.kmeans(lattice, k, init, max_iter=0).centers)


def test_a_cosine_cluster_whose_rows_cancel_keeps_its_centre():
    x, start = np.array([[0.0, 1], [0, -1], [-1, 0]]), np.array([[1.0, 0], [-1, 0]])
    model = KMeans(2, init=start, metric="cosine").fit(x)
    np.testing.assert_array_equal(model.cluster_centers_, start)
