"""Sparse rows give the bits of the same values in a dense array."""

import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans, MiniBatchKMeans
from dkmeans.cli import _dkmeans
from tests.forks import forked_client
from tests.samples import fixed_sparse, whole_numbers

X, WIDE, TALL = fixed_sparse(700, 90, 6), fixed_sparse(300, 4200, 9), fixed_sparse(4000, 1030, 90)
WEIGHTS = whole_numbers(len(X), 4, 50) / 7
HOLES = np.where(whole_numbers(X.shape, 5, 300) == 0, np.nan, X) * (np.arange(len(X)) % 50 > 0)[:, None]
INITS = "var-part pca-part otsu-var-part otsu-pca-part maximin first forgy macqueen k-means++ k-means||"
CASES = {init: (KMeans(7, init=init, random_state=3), X, None) for init in INITS.split()} | {
    "wide": (KMeans(12), WIDE, None),
    "wide cosine": (KMeans(12, metric="cosine"), WIDE, WEIGHTS[: len(WIDE)]),
    "ties with all centres": (KMeans(12, init="first", metric="cosine"), WIDE, None),
    "weights": (KMeans(7), X, WEIGHTS),
    "float32": (KMeans(7), X.astype(np.float32), None),
    "counts": (KMeans(7, init="otsu-var-part"), (X * 3).astype(np.int8), None),
    "many bits": (KMeans(7, init="var-part"), X * np.exp2(whole_numbers(X.shape, 6, 300) - 200.0), WEIGHTS),
    "a large offset": (KMeans(7, init="var-part"), X + 1e9 * (np.arange(90) == 3), None),
    "skipped": (KMeans(7, missing="skip", metric="cosine"), HOLES, WEIGHTS),
    "filled": (KMeans(7, missing="mean"), HOLES, WEIGHTS),
    "filled cosine": (KMeans(7, missing="mean", metric="cosine"), HOLES, None),
    "minmax": (KMeans(7, scale="minmax", missing="skip"), abs(HOLES) + (np.arange(90) == 3), None),
    "empty clusters": (KMeans(7, init=np.tile(np.arange(90.0), (7, 1))), X, None),
    "sample": (KMeans(7, sample_size=200), np.vstack([X, X[:90]]), None),
    "refined": (KMeans(4, refine="thorough", max_iter=5), X[:200], None),
    "balanced": (KMeans(6, balance=0.1, max_iter=3, metric="cosine", init="first"), TALL[:400], None),
    "tree": (DivisiveClustering(9), X, WEIGHTS),
    "wide tree": (DivisiveClustering(9), WIDE, None),
    "batches": (MiniBatchKMeans(40, max_iter=2), TALL[:1500, :900], None),
    "batches by non-zeros": (MiniBatchKMeans(40, max_iter=2), TALL, None),
    "too few non-zeros for batches": (MiniBatchKMeans(9), WIDE, None),
}


def outcome(model):
    found = [model.fingerprint_, model.inertia_, model.counts_.tolist(), model.weights_.tolist()]
    splits = [] if model.tree_ is None else [split.threshold for split in model.tree_.splits]
    return [*found, splits, model.n_skipped_, np.asarray(getattr(model, "history_", [])).tolist()]


def fitted(model, x, weights=None, **changes):
    return type(model)(**model.get_params() | changes).fit(x, sample_weight=weights)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_has_the_bits_of_the_dense_one(name):
    model, x, weights = CASES[name]
    dense, sparse = fitted(model, x, weights), fitted(model, matrix := sp.csr_array(x), weights)
    assert outcome(sparse) == outcome(dense)
    assert np.array_equal(sparse.labels_, dense.labels_)
    assert np.array_equal(dense.predict(matrix), dense.labels_)
    assert dense.score(matrix, sample_weight=weights) == dense.score(x, sample_weight=weights)


@pytest.mark.parametrize(
    ("name", "scratch_dir"),
    [("wide cosine", None), ("filled", None), ("filled", False), ("batches by non-zeros", None)],
)
def test_nor_do_order_and_memory_matter(name, scratch_dir, tmp_path):
    model, x, weights = CASES[name]
    order, limit = np.random.default_rng(0).permutation(len(x)), 6000 * x.shape[1] + 300_000
    sp.save_npz(tmp_path / "x.npz", sp.csr_array(x[order]))
    shuffled = None if weights is None else weights[order]
    found = fitted(model, tmp_path / "x.npz", shuffled, memory_limit=limit, scratch_dir=scratch_dir)
    assert outcome(found) == outcome(fitted(model, x, weights))


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_workers_give_the_same_bits():
    names = ["wide cosine", "filled", "batches by non-zeros"]
    expected = [fitted(*CASES[name]) for name in names]
    with forked_client():
        for name, dense in zip(names, expected, strict=True):
            model, x, weights = CASES[name]
            chunks = da.from_array(x, chunks=(len(x) // 5, 600)).map_blocks(sp.csr_array)
            found = fitted(model, chunks, weights)
            assert outcome(found) == outcome(dense)
            assert np.array_equal(found.labels_.compute(), dense.labels_)


@settings(max_examples=40)
@given(
    arrays(float, (14, 5), elements=st.sampled_from([0, 0, 0, 1, -1, 0.1, 1e-170, 3e100]), fill=st.nothing()),
    st.sampled_from(["otsu-var-part", "var-part", "maximin"]),
    st.sampled_from(["euclidean", "cosine"]),
)
@pytest.mark.filterwarnings("ignore:.*(distinct rows|differ by so little)")
def test_ties_copies_and_extremes(x, init, metric):
    def attempt(rows):
        try:
            return outcome(KMeans(4, init=init, metric=metric, missing="skip").fit(rows))
        except InputError as error:
            return str(error).replace("the matrix", "the array")

    assert attempt(sp.csr_array(x)) == attempt(x)


def test_a_checkpoint_of_dense_rows_resumes_on_sparse_ones(tmp_path):
    def interrupt(event):
        if event.phase == "lloyd":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        KMeans(12, checkpoint=tmp_path, progress=interrupt).fit(WIDE)
    resumed, whole = (
        KMeans(12, checkpoint=tmp_path).fit(sp.csr_array(WIDE)),
        KMeans(12).fit(sp.csr_array(WIDE)),
    )
    assert outcome(resumed) == outcome(whole)
    assert resumed.n_passes_ < whole.n_passes_


def test_reported_distances_differ_by_rounding_alone():
    x = np.vstack([X, X[:1] + 50])  # alone in its cluster, where the quick form would cancel
    model, matrix = KMeans(7).fit(x), sp.csr_array(x)
    np.testing.assert_allclose(model.transform(matrix), model.transform(x), rtol=1e-12)
    assert model.transform(matrix)[-1].min() == 0
    for score in (dkmeans.silhouette, dkmeans.davies_bouldin, dkmeans.calinski_harabasz):
        assert float(score(matrix, model)) == pytest.approx(float(score(x, model)), rel=1e-12)
    assert model.nearest_rows(matrix)["row"].tolist() == model.nearest_rows(x)["row"].tolist()


def test_writers_take_sparse_rows_and_keep_them_sparse(tmp_path):
    model, matrix = KMeans(5, missing="skip").fit(HOLES), sp.csr_array(HOLES)
    model.write_labels(matrix, tmp_path / "labels.parquet", distance=True)
    assert pq.read_table(tmp_path / "labels.parquet")["label"].to_pylist() == model.labels_.tolist()
    model.write_clusters(matrix, tmp_path / "clusters", features=True)
    table = pq.read_table(tmp_path / "clusters").sort_by("row")
    assert table["cluster"].to_pylist() == model.labels_.tolist()
    found = dkmeans.open_dataset(table, columns="features").to_dask().compute()
    np.testing.assert_array_equal(found.toarray(), HOLES)


def test_a_million_columns_take_memory_for_the_centres_alone():
    narrow, k = sp.csr_array(WIDE), 3
    matrix = sp.csr_array((narrow.data, narrow.indices * 249, narrow.indptr), (len(WIDE), 2**20))
    expected = KMeans(k).fit(narrow)
    tracemalloc.start()
    model = KMeans(k).fit(matrix)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < (12 * k + 30) * 8 * 2**20  # the dense rows would take 300 such
    assert np.array_equal(model.cluster_centers_[:, : 4200 * 249 : 249], expected.cluster_centers_)
    assert (model.inertia_, model.labels_.tolist()) == (expected.inertia_, expected.labels_.tolist())


def test_sparse_rows_may_be_the_start():
    matrix = sp.csr_array(X)
    assert outcome(KMeans(3, init=matrix[:3]).fit(matrix)) == outcome(KMeans(3, init=X[:3]).fit(X))


def test_the_candidates_of_a_start_may_be_wider_than_dense_rows():
    narrow, model = sp.csr_array(X), KMeans(3, init="k-means||")
    wide = sp.csr_array((narrow.data, narrow.indices, narrow.indptr), (len(X), 70_000))
    assert fitted(model, wide).inertia_ == fitted(model, X).inertia_


@pytest.mark.parametrize("scale", ["zscore", "minmax"])
def test_a_scaling_that_would_fill_the_matrix_is_refused(scale):
    with pytest.raises(InputError, match=r"would fill the sparse rows.*column 0.*MaxAbsScaler"):
        KMeans(3, scale=scale).fit(sp.csr_array(X))
    with pytest.raises(InputError, match="would fill the sparse rows"):
        KMeans(3, scale=scale).fit(X).predict(sp.csr_array(X))


@pytest.mark.parametrize(
    ("x", "metric"), [(HOLES, "euclidean"), (np.nan_to_num(HOLES), "cosine"), (X * 1e160, "euclidean")]
)
def test_faults_are_named_as_in_dense_rows(x, metric):
    messages = []
    for rows in (x, sp.csr_array(x)):
        with pytest.raises(InputError) as error:
            KMeans(3, metric=metric).fit(rows)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_the_summary_and_the_report_name_each_clusters_leading_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = abs(WIDE) / 10
    x[:, 0], x[np.arange(300), 4000 + np.arange(300) % 3] = 9, 5  # all rows share the first
    sp.save_npz("x.npz", sp.csr_array(x))
    rows = [line.split() for line in KMeans(3).fit("x.npz").summary().splitlines()[-3:]]
    assert sorted(row[3] for row in rows) == ["x4000=5", "x4001=5", "x4002=5"]
    assert "of sparse float64" in CliRunner().invoke(_dkmeans, ["inspect", "x.npz"]).output
    assert CliRunner().invoke(_dkmeans, ["fit", "x.npz", "-k", "3", "--report", "x.html"]).exit_code == 0
    assert all(row[3] in Path("x.html").read_text("utf-8") for row in rows)
