"""Fits with too few rows, odd weights or odd starts."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from dkmeans import DivisiveClustering, DkmeansWarning, InputError, KMeans
from tests import plain
from tests.samples import bits, mixture

X = mixture(300, 3, 4)
DETERMINISTIC = (*plain.DIVISIVE, "maximin")
INITS = (*DETERMINISTIC, "first", "forgy", "macqueen", "k-means++", "k-means||")


@pytest.mark.parametrize("init", [*INITS, X[10:15]], ids=lambda init: str(init)[:13])
@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"scale": "zscore"}, {"refine": True}], ids=str
)
@pytest.mark.parametrize("n_distinct", [1, 3])
def test_too_few_distinct_rows_give_a_warning_and_only_real_clusters(init, options, n_distinct):
    x = np.repeat(X[:n_distinct], 20, axis=0)
    with pytest.warns(DkmeansWarning, match=f"n_clusters=5.* only {n_distinct} cluster") as caught:
        model = KMeans(5, init=init, **options).fit(x)
    assert caught[0].filename == __file__
    assert (model.n_clusters_, model.counts_.tolist()) == (n_distinct, [20] * n_distinct)
    assert model.inertia_ <= (1e-28 if "metric" in options else 0)
    assert model.n_iter_ < 10
    np.testing.assert_array_equal(model.predict(x), model.labels_)


def test_a_tree_stops_at_clusters_of_identical_rows():
    with pytest.warns(DkmeansWarning, match="only 3 clusters"):
        model = DivisiveClustering(5).fit(np.repeat(X[:3], 20, axis=0))
    assert (model.counts_.tolist(), model.inertia_) == ([20] * 3, 0)


@pytest.mark.parametrize("estimator", [KMeans, DivisiveClustering])
def test_more_clusters_than_usable_rows_are_refused_with_both_numbers(estimator):
    gaps, unknown_length = np.where(np.arange(300)[:, None] < 4, X, np.nan), da.from_array(X, chunks=(100, 3))
    for x, weights in [
        (X[:4], None),
        (gaps, None),
        (X, np.arange(300) < 4),
        (unknown_length[da.arange(300, chunks=100) < 4], None),
    ]:
        with pytest.raises(InputError, match=r"n_clusters=5 .* 4 usable rows"):
            estimator(5, missing="skip").fit(x, sample_weight=weights)


def test_too_many_clusters_are_refused_before_any_pass():
    events = []
    with pytest.raises(InputError, match=r"n_clusters=301 .* the 300 usable rows"):
        KMeans(301, progress=events.append).fit(X)
    assert not events


@pytest.mark.parametrize(
    "options", [{}, {"scale": "zscore"}, {"missing": "mean"}, {"metric": "cosine"}], ids=str
)
def test_no_rows_are_refused_with_both_numbers(options):
    for x in (X[:0], pd.DataFrame(X[:0]), da.from_array(X[:0])):
        with pytest.raises(InputError, match=r"n_clusters=2 .* 0 usable rows"):
            KMeans(2, **options).fit(x)


@pytest.mark.parametrize("k", [0, -1, 2.5, "3", None, True, 10**7])
def test_k_must_be_a_whole_number_within_the_limit(k):
    with pytest.raises(InputError, match=f"from 1 to 1,000,000, not {k!r}"):
        KMeans(k).fit(X)


LATTICE = np.indices((5, 5)).reshape(2, -1).T * 1.0


@pytest.mark.parametrize("max_iter", [0, 1, 2, 100])
@pytest.mark.parametrize(
    ("x", "start"),
    [
        (X, np.vstack([X[:2], [1e9, 0, 0]])),
        (X, np.vstack([X[:2], [1e140, 0, 0]])),
        (X, np.vstack([X[:2], X[:1]])),
        (X, X[:3] + 1e20),
        (LATTICE, np.array([[1.0, 1], [3, 3], [1, 3]])),
    ],
    ids=["far", "very far", "twice", "all far", "ties"],
)
def test_labels_sizes_and_error_refer_to_the_returned_centres(x, start, max_iter):
    model = KMeans(3, init=start, max_iter=max_iter).fit(x)
    labels = plain.nearest(x, model.cluster_centers_)[0]
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.predict(x), labels)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels, minlength=3))
    assert model.inertia_ == plain.exact_sse(x, model.cluster_centers_, labels) == -model.score(x)


@pytest.mark.parametrize("init", DETERMINISTIC)
@pytest.mark.parametrize(
    "options", [{}, {"scale": "zscore"}, {"metric": "cosine"}, {"missing": "mean"}], ids=str
)
@pytest.mark.parametrize("d", [3, 40])
def test_whole_weights_act_as_repeated_rows(init, options, d):
    x, counts = mixture(150, d, 4), np.random.default_rng(0).integers(0, 5, 150)
    if "missing" in options:
        x[::7, 1] = np.nan
    weighted = KMeans(12, init=init, **options).fit(x, sample_weight=counts)
    repeated = KMeans(12, init=init, **options).fit(np.repeat(x, counts, axis=0))
    np.testing.assert_array_equal(weighted.cluster_centers_, repeated.cluster_centers_)
    np.testing.assert_array_equal(weighted.history_, repeated.history_)
    np.testing.assert_array_equal(weighted.weights_, repeated.counts_)


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
def test_an_outlier_of_weight_zero_only_gets_a_label(init, scale):
    x, weights = np.vstack([X, [1e9, -1e9, 0]]), np.append(np.ones(300), 0)
    model = KMeans(4, init=init, scale=scale).fit(x, sample_weight=weights)
    without = KMeans(4, init=init, scale=scale).fit(X)
    assert (model.fingerprint_, model.inertia_) == (without.fingerprint_, without.inertia_)
    np.testing.assert_array_equal(model.labels_, without.predict(x))
    np.testing.assert_array_equal(model.counts_, np.bincount(model.labels_))
    np.testing.assert_array_equal(model.weights_, without.counts_)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.append(np.ones(299), -1), "row 299 .* is -1"),
        (np.append(np.ones(299), np.nan), "row 299 .* is nan"),
        (np.append(np.ones(299), np.inf), "row 299 .* is inf"),
        (np.zeros(300), "weights .* are zero"),
        (np.ones(299), r"\(299,\).* 300 rows"),
        (np.ones((300, 2)), r"\(300, 2\)"),
        (np.full(300, 1e305), "weights .* overflow"),
        (np.full(300, 1e-320), "weights .* underflow"),
    ],
    ids=["negative", "NaN", "infinite", "zero", "short", "wide", "huge", "tiny"],
)
@pytest.mark.parametrize("options", [{}, {"scale": "zscore", "missing": "mean"}], ids=str)
def test_bad_weights_are_refused(weights, message, options):
    model = KMeans(2, **options).fit(X)
    for use in (model.score, model.fit):
        with pytest.raises(InputError, match=message):
            use(X, sample_weight=weights)


def test_a_column_of_weights_is_no_feature():
    weights = np.arange(300) % 4 * 0.5
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(w=weights)
    model = KMeans(4).fit(frame, sample_weight="w")
    assert bits(model) == bits(KMeans(4).fit(X, sample_weight=weights))
    assert model.score(frame, sample_weight="w") == -model.inertia_
    np.testing.assert_array_equal(model.predict(frame), model.labels_)


@pytest.mark.parametrize("init", INITS)
def test_lengths_are_irrelevant_to_the_cosine_metric(init):
    lengths = 10 ** np.random.default_rng(0).uniform(-2, 2, (300, 1))
    model, stretched = (KMeans(4, init=init, metric="cosine").fit(x) for x in (X, X * lengths))
    np.testing.assert_array_equal(stretched.labels_, model.labels_)
    np.testing.assert_allclose(stretched.cluster_centers_, model.cluster_centers_, atol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1)


def test_a_zero_row_counts_as_missing_with_the_cosine_metric():
    x = np.vstack([X, np.zeros(3)])
    with pytest.raises(InputError, match=r"row 300 .* all zeros"):
        KMeans(4, metric="cosine").fit(x)
    skipped = KMeans(4, metric="cosine", missing="skip").fit(x)
    assert (skipped.labels_[-1], skipped.n_skipped_) == (-1, 1)
    assert skipped.fingerprint_ == KMeans(4, metric="cosine").fit(X).fingerprint_
    filled = KMeans(4, metric="cosine", missing="mean").fit(x)
    assert filled.labels_[-1] == filled.predict(X.mean(axis=0, keepdims=True))[0]


@pytest.mark.parametrize("init", INITS)
@pytest.mark.filterwarnings("ignore:.*fewer distinct rows:dkmeans.DkmeansWarning")
def test_directions_that_differ_by_rounding_alone_cause_no_endless_repair(init):
    x = np.repeat(X[:3], 20, axis=0) * np.random.default_rng(0).uniform(0.01, 100, (60, 1))
    model = KMeans(5, init=init, metric="cosine").fit(x)
    assert model.converged_
    assert model.n_iter_ < 10
    np.testing.assert_array_equal(model.counts_, np.bincount(model.predict(x), minlength=model.n_clusters_))
