"""Balanced clusters: within their limits, of the least SSE for their centres, and the same bits every way."""

import json
import pickle
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import calinski_harabasz_score

import dkmeans
from dkmeans import DkmeansWarning, InputError, KMeans, MiniBatchKMeans
from dkmeans.cli import main
from dkmeans.engine.memory.run_cache import Run
from tests import plain
from tests.samples import bits, fixed_mixture, mixture

SAMPLES = Path(__file__).parent.parent / "model" / "samples"
X = fixed_mixture(600, 3)


def blobs(n, d, shares=(10, 3, 1, 1), gap=20, seed=0):
    """Far apart, and of unequal sizes."""
    rng = np.random.default_rng(seed)
    centers = gap * rng.normal(size=(len(shares), d))
    return centers[rng.choice(len(shares), n, p=np.divide(shares, sum(shares)))] + rng.normal(size=(n, d))


def plain_labels(model, x):
    return (plain.squared_distances(x, model.cluster_centers_) + model.offsets_).argmin(axis=1)


def check(model, x, w=None):
    labels = plain_labels(model, x)
    np.testing.assert_array_equal(model.labels_, labels)
    weights = np.bincount(labels, w, model.n_clusters)
    np.testing.assert_allclose(model.weights_, weights)
    assert np.abs(weights / weights.mean() - 1).max() <= model.balance + 1e-12
    assert model.offsets_.min() == 0
    errors = ((x - model.cluster_centers_[labels]) ** 2).sum(axis=1)
    assert model.inertia_ == pytest.approx(errors.sum() if w is None else errors @ w)


CASES = {
    "small": (lambda: X, 6, 0.0),
    "one row each": (lambda: X[:40], 40, 0.02),
    "small blobs": (lambda: blobs(2000, 2), 40, 0.001),
    "large blobs": (lambda: blobs(40_000, 2), 5, 0.001),
    "more clusters than choices": (lambda: blobs(24_000, 3), 20, 0.001),
    "one skewed column": (lambda: np.random.default_rng(0).exponential(size=(20_000, 1)), 8, 0.001),
    "an outlier": (lambda: np.r_[mixture(11_999, 3, 5), [[1e4, 0, 0]]], 4, 0.001),
    "a grid": (lambda: np.indices((100, 100)).reshape(2, -1).T * 1.0, 16, 0.001),
    "copies": (lambda: np.round(3 * mixture(30_000, 3, 4)), 6, 0.02),
    "batches": (lambda: mixture(20_000, 3, 4), 5, 0.001),
    "batches of codes": (lambda: mixture(5200, 130, 9, spread=0.5).astype(np.float32), 260, 0.02),
    "huge": (lambda: X * 2.0**480, 6, 0.02),
    "tiny": (lambda: X * 2.0**-480, 6, 0.02),
}


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
@pytest.mark.parametrize("case", CASES)
def test_every_cluster_is_within_the_share(case, kind):
    make, k, share = CASES[case]
    check(kind(k, balance=share, max_iter=2).fit(x := make()), x)


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
@pytest.mark.parametrize(("n", "share"), [(1500, 0.02), (20_000, 0.001)])
def test_weights_are_balanced_and_rows_of_weight_zero_labelled(n, share, kind):
    x, w = mixture(n, 3, 4), np.random.default_rng(0).exponential(size=n) * (np.arange(n) % 7 > 0)
    check(model := kind(5, balance=share, max_iter=2).fit(x, sample_weight=w), x, w)
    np.testing.assert_array_equal(model.counts_, np.bincount(model.labels_))


def test_weighted_groups_far_apart_are_balanced():
    x, w = blobs(6000, 1, seed=1), np.random.default_rng(1).uniform(0, 2, 6000)
    check(KMeans(24, balance=0.02, max_iter=1).fit(x, sample_weight=w), x, w)


@pytest.mark.parametrize(
    "settings",
    [
        {"init": "k-means++", "n_init": 3},
        {"init": np.r_[X[[0, 0, 1, 2]], [[1e3, 0, 0]]]},
        {"init": "first", "sample_size": 100},
        {"init": "first", "sample_size": 100, "refine": "thorough"},
    ],
    ids=["n_init", "equal and distant centres", "sample", "refined sample"],
)
def test_every_start_leads_to_balance(settings):
    check(KMeans(5, balance=0.01, max_iter=3, **settings).fit(X), X)


@pytest.mark.parametrize("settings", [{"metric": "cosine"}, {"scale": "zscore"}], ids=str)
def test_offsets_are_in_prepared_units(settings):
    x = X * [1, 10, 100]
    model = KMeans(5, init="first", balance=0, **settings).fit(x)
    np.testing.assert_array_equal((model.transform(x) ** 2 + model.offsets_).argmin(axis=1), model.labels_)
    assert np.bincount(model.labels_).tolist() == [120] * 5


@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_given_centres_get_the_best_assignment_within_the_limits(share):
    x, low, high = X[:200], round(40 * (1 - share)), round(40 * (1 + share))
    model = KMeans(5, init=x[:5], max_iter=0, balance=share).fit(x)
    np.testing.assert_array_equal(model.cluster_centers_, x[:5])
    costs = plain.squared_distances(x, x[:5]).repeat(high, axis=1)  # a column for each seat
    rows, seats = linear_sum_assignment(costs - 1e4 * (np.arange(5 * high) % high < low))
    assert model.inertia_ == pytest.approx(costs[rows, seats].sum())


def test_limits_that_never_bind_leave_lloyds_result():
    model, free = KMeans(4, init=X[:4], tol=0, balance=1e308).fit(X), KMeans(4, init=X[:4], tol=0).fit(X)
    np.testing.assert_array_equal(model.cluster_centers_, free.cluster_centers_)
    assert not model.offsets_.any()
    assert not free.offsets_.any()


def test_refinement_lowers_the_sse_and_is_the_default_on_small_data():
    x, settings = np.indices((32, 32)).reshape(2, -1).T * 1.0, {"balance": 0.02, "max_iter": 20}
    stripes = np.c_[np.arange(4) * 8 + 3.5, np.full(4, 15.5)]
    rough, refined = (KMeans(4, init=stripes, refine=one, **settings).fit(x) for one in (False, True))
    squares = 1024 * 2 * (16**2 - 1) / 12
    assert refined.inertia_ == pytest.approx(squares)
    assert rough.inertia_ > 1.2 * squares
    assert bits(KMeans(6, **settings).fit(X)) == bits(KMeans(6, refine=True, **settings).fit(X))


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
@pytest.mark.parametrize(
    ("x", "w", "k", "sizes", "cause"),
    [
        (X[:10], None, 3, "have 3 to 4 rows", "10 rows are too few"),
        (np.r_[X[:90], np.zeros((210, 3))], None, 4, "to 21[01] rows", "equal rows .* occurs 210 times"),
        (X[:91], np.r_[np.ones(90), 210.5], 4, "to 21[01].5,", "the heaviest weighs 210.5"),
    ],
    ids=["few", "equal", "heavy"],
)
def test_what_cannot_be_balanced_comes_near_and_says_why(x, w, k, sizes, cause, kind):
    """So few centres cannot always cut the heavy row off from all its neighbours."""
    with pytest.warns(DkmeansWarning, match=f"{sizes}.*not within balance=0.02.*{cause}"):
        model = kind(k, balance=0.02).fit(x, sample_weight=w)
    np.testing.assert_array_equal(model.labels_, plain_labels(model, x))
    assert np.ptp(np.sort(model.weights_)[:-1]) <= 1


def test_one_cluster_and_too_few_distinct_rows():
    assert KMeans(1, balance=0).fit(X).offsets_.tolist() == [0]
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        assert KMeans(5, init="first", balance=0).fit(np.tile(X[:3], (4, 1))).counts_.tolist() == [4] * 3


@pytest.mark.parametrize("share", [-0.1, True, "5%", float("nan"), float("inf")])
def test_a_wrong_share_is_refused(share):
    with pytest.raises(InputError, match=r"balance= \(--balance\) must be a share"):
        KMeans(3, balance=share).fit(X)


@pytest.mark.parametrize(("kind", "weighted"), [(KMeans, True), (MiniBatchKMeans, False)])
def test_order_chunks_threads_and_memory_change_no_bit(kind, weighted, tmp_path):
    x = np.round(mixture(120_000, 8, 5, spread=1.0), 1)
    w, model = np.arange(len(x)) % 5 / 3 if weighted else None, kind(18, balance=0.002, max_iter=1)
    expected, labels = bits(model.fit(x, sample_weight=w)), model.labels_
    order = np.argsort(x[:, 0])  # so the first block tells little of the others
    np.save(path := tmp_path / "rows.npy", x[order])
    with dask.config.set(num_workers=2), mock.patch("dkmeans.engine.scan_setup._SMALL_WORK", 1):
        model.set_params(memory_limit="20MB").fit(path, sample_weight=w[order] if weighted else None)
    assert bits(model) == expected
    np.testing.assert_array_equal(model.labels_, labels[order])
    with mock.patch.object(Run, "remember"):
        model.set_params(memory_limit=None).fit(da.from_array(x, chunks=(7000, 3)), sample_weight=w)
    assert bits(model) == expected


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
def test_sparse_rows_give_the_bits_of_the_dense_values(kind):
    x = mixture(18_000, 24, 5) * (np.random.default_rng(0).random((18_000, 24)) < 0.4)
    dense, thin = (kind(20, balance=0.01, max_iter=1).fit(rows) for rows in (x, sparse.csr_array(x)))
    assert bits(thin) == bits(dense)
    check(thin, x)


@pytest.fixture(scope="module")
def model():
    model = KMeans(5, init="first", balance=0).fit(X)
    assert (model.labels_ != plain.nearest(X, model.cluster_centers_)[0]).sum() > 20
    return model


def test_all_that_labels_rows_adds_the_offsets(model, tmp_path):
    labels = plain_labels(model, X)
    np.save(path := tmp_path / "rows.npy", X)
    model.write_labels(path, tmp_path / "labels.npy")
    model.write_clusters(path, tmp_path / "clusters")
    tables = pd.read_parquet(tmp_path / "clusters"), model.nearest_rows(path, len(X))
    by_cluster = [table.sort_values("row")["cluster"].astype(int) for table in tables]
    for found in model.predict(X), model.predict(path), np.load(tmp_path / "labels.npy"), *by_cluster:
        np.testing.assert_array_equal(found, labels)
    assert model.score(X) == -model.inertia_
    assert dkmeans.calinski_harabasz(X, model) == pytest.approx(calinski_harabasz_score(X, labels))


def test_a_sweep_gives_each_k_its_own_fit():
    found = dkmeans.sweep(X, [2, 5], init="first", balance=0)
    assert list(found.models) == [2, 5]
    for k, one in found.models.items():
        assert bits(one) == bits(KMeans(k, init="first", balance=0).fit(X))
        assert found.table.calinski_harabasz[k] == dkmeans.calinski_harabasz(X, one)
    assert found.suggested_k == found.table.calinski_harabasz.idxmax()


@pytest.mark.parametrize("suffix", [".json", ".npz", ".pickle"])
def test_stored_models_keep_their_offsets(model, suffix, tmp_path):
    if suffix == ".pickle":
        copies = map(pickle.loads, [pickle.dumps(model), (SAMPLES / "balanced-2.pickle").read_bytes()])
    else:
        model.save(tmp_path / f"model{suffix}")
        copies = map(dkmeans.load, [tmp_path / f"model{suffix}", SAMPLES / f"balanced-2{suffix}"])
    for copy in copies:
        assert (copy.balance, bits(copy)) == (0, bits(model))
        np.testing.assert_array_equal(copy.predict(X), model.labels_)


def test_only_a_balanced_model_is_too_new_for_a_reader_of_version_1(model, tmp_path):
    for one, version in (model, 2), (KMeans(5).fit(X), 1):
        one.save(path := tmp_path / "model.json")
        document = json.loads(path.read_text())
        assert document["version"] == one.__getstate__()["_model"]["version"] == version
        assert ("offsets" in document) == ("balance" in document["settings"]) == (version == 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(np.zeros(5), "fingerprint"), (None, "offsets"), (np.zeros(4), "offsets"), (-np.ones(5), "offsets")],
)
def test_a_model_with_other_offsets_is_damaged(model, change, cause):
    state = model.__getstate__()
    state["_model"]["offsets"] = change
    with pytest.raises(InputError, match=f"damaged.*{cause}"):
        KMeans().__setstate__(state)


def test_offsets_follow_their_centres_and_a_new_centre_is_refused(model):
    other = pickle.loads(pickle.dumps(model))
    other.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(other.predict(X), 4 - model.labels_)
    for one in other, KMeans(5, balance=0.1):
        with pytest.raises(InputError, match="a new centre has none"):
            one.cluster_centers_ = X[:5]


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    assert ended.value.code == 0


@pytest.mark.parametrize("algorithm", ["lloyd", "minibatch"])
def test_the_command_line_balances(algorithm, tmp_path, capsys):
    np.save(rows := tmp_path / "rows.npy", X)
    flags = ["-k", "5", "--init", "first", "--balance", "0", "--algorithm", algorithm, "--json"]
    run("fit", rows, *flags, "--model", tmp_path / "m.npz")
    printed = json.loads(capsys.readouterr().out)
    run("predict", tmp_path / "m.npz", rows, "--labels", tmp_path / "l.npy")
    assert printed["counts"] == np.bincount(np.load(tmp_path / "l.npy")).tolist() == [120] * 5
    assert printed["offsets"] == dkmeans.load(tmp_path / "m.npz").offsets_.tolist()
    assert "balance 0" in dkmeans.load(tmp_path / "m.npz").summary()
