"""The tree as users see it."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

from dkmeans import DivisiveClustering, InputError, KMeans
from tests import plain
from tests.samples import mixture

X = mixture(500, 3, 6) * [1, 100, 0.01] + [0, 5000, 1]
SMALL = pd.DataFrame({"depth": [0.0, 2, 0, 2, 100, 104], "width": [0.0, 0, 10, 10, 5, 5]})


@pytest.mark.parametrize("split", plain.DIVISIVE)
def test_a_cut_tree_is_the_tree_of_a_smaller_fit(split):
    tree = DivisiveClustering(12, split=split, scale="zscore").fit(X).tree_
    for k in (1, 2, 5, 12):
        cut, smaller = tree.cut(k), DivisiveClustering(k, split=split, scale="zscore").fit(X)
        np.testing.assert_array_equal(cut.centers, smaller.cluster_centers_)
        np.testing.assert_array_equal(cut.counts, smaller.counts_)
        np.testing.assert_array_equal(cut.predict(X), smaller.labels_)
        assert (cut.n_clusters, cut.sse, cut.rules()) == (k, smaller.inertia_, smaller.tree_.rules())


@pytest.mark.parametrize("k", [0, 4, 1.5, "2"])
def test_a_tree_cannot_be_cut_to_more_than_it_has(k):
    with pytest.raises(InputError, match="from 1 to 3"):
        DivisiveClustering(3).fit(X).tree_.cut(k)


def test_kmeans_starts_from_the_leaves_of_its_tree():
    model = KMeans(6, max_iter=0).fit(X)
    np.testing.assert_array_equal(model.cluster_centers_, model.tree_.centers)
    assert model.initial_inertia_ < model.tree_.sse == DivisiveClustering(6).fit(X).inertia_


@pytest.mark.parametrize("split", plain.DIVISIVE)
@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
def test_the_splits_can_be_replayed_in_the_units_of_the_data(split, scale):
    model = DivisiveClustering(8, split=split, scale=scale, n_bins=16).fit(X)
    labels, scaled = np.zeros(len(X), int), plain.scaled(X, scale)
    assert len(model.tree_.splits) == 7
    for cut in model.tree_.splits:
        rows = np.flatnonzero(labels == cut.cluster)
        y = X[rows] @ cut.axis
        left, right = rows[y <= cut.threshold], rows[y > cut.threshold]
        labels[right] = cut.new_cluster
        assert (cut.size, cut.left_size, cut.right_size) == (len(rows), len(left), len(right))
        errors = [len(part) * scaled[part].var(axis=0).sum() for part in (rows, left, right)]
        np.testing.assert_allclose([cut.sse, cut.left_sse, cut.right_sse], errors)
        histogram, edges = np.histogram(y, 16)
        np.testing.assert_array_equal(cut.histogram, histogram)
        np.testing.assert_allclose(cut.bin_edges, edges)
        np.testing.assert_allclose([cut.mean, cut.otsu], [y.mean(), edges[plain.otsu(histogram) + 1]])
        assert cut.threshold == pytest.approx(cut.otsu if "otsu" in split else cut.mean)
    np.testing.assert_array_equal(labels, model.labels_)


def test_rules_use_the_names_and_units_of_the_data():
    assert str(DivisiveClustering(3, split="var-part").fit(SMALL).tree_).splitlines() == [
        "depth <= 34.67",
        "|   width <= 5: cluster 0 (2 rows)",
        "|   width > 5: cluster 2 (2 rows)",
        "depth > 34.67: cluster 1 (2 rows)",
    ]
    assert str(DivisiveClustering(2, split="var-part", scale="minmax").fit(SMALL).tree_).startswith(
        "depth <= 34.67: cluster 0 (4 rows)"
    )
    assert str(DivisiveClustering(1).fit(SMALL).tree_) == "all rows: cluster 0 (6 rows)"


def test_rules_of_an_oblique_cut_show_its_axis():
    line = pd.DataFrame(np.outer([0, 1, 5], [4, -3]), columns=["a", "b"])
    rules = DivisiveClustering(2, split="pca-part").fit(line).tree_.rules()
    assert rules.splitlines()[0] == "0.8*a - 0.6*b <= 10: cluster 0 (2 rows)"


def test_the_table_has_a_row_for_each_split():
    table = DivisiveClustering(3, split="var-part").fit(SMALL).tree_.to_frame()
    shown = table[["cluster", "new_cluster", "column", "size", "left_sse", "right_sse"]]
    assert shown.to_numpy().tolist() == [[0, 1, "depth", 6, 104, 8], [0, 2, "width", 4, 2, 2]]
    assert list(DivisiveClustering(1).fit(SMALL).tree_.to_frame().columns) == list(table.columns)


def test_scipy_cuts_the_linkage_as_the_tree_cuts_itself():
    model = DivisiveClustering(15).fit(X)
    linkage = model.tree_.to_linkage()
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    for k in range(1, 15):
        merged = hierarchy.fcluster(linkage, k, "maxclust")[model.labels_]
        assert adjusted_rand_score(merged, model.tree_.cut(k).predict(X)) == 1
