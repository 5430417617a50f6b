"""MiniBatchKMeans with sample_size: epochs on a sample, and a result for all rows."""

import json
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import dkmeans
from dkmeans import DkmeansWarning, InputError, MiniBatchKMeans
from tests import plain
from tests.samples import bits, mixture

X, K, SIZE = mixture(12_000, 136, 30, spread=0.4).astype(np.float32), 250, 4000
NARROW = mixture(6000, 3, 6) + 50  # too few rows for batches
VARIANTS = {
    "plain": {},
    "balanced": {"balance": 0.5},
    "restarts": {"init": "random", "n_init": 2},
    "prepared tree": {"init": "var-part", "scale": "zscore", "metric": "cosine"},
}
EACH_VARIANT = pytest.mark.parametrize("settings", VARIANTS.values(), ids=VARIANTS)


def sampled(**settings):
    return MiniBatchKMeans(K, **{"sample_size": SIZE, "max_iter": 2} | settings)


def test_labels_sizes_and_sse_are_those_of_all_rows():
    model = sampled(max_iter=5).fit(X)
    labels, distances = plain.nearest(X, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels, minlength=K))
    assert model.inertia_ == pytest.approx(distances.sum(), rel=1e-12)
    assert model.inertia_ < 1.06 * MiniBatchKMeans(K).fit(X).inertia_
    assert (model.recipe_.method, model.recipe_.sample_size, model.n_iter_) == ("minibatch", SIZE, 5)
    assert str(model.recipe_).endswith("on a sample of 4,000, then a pass over all rows")


@pytest.mark.parametrize("weight", [1, 1000])
def test_the_history_is_scaled_to_all_rows(weight):
    model = sampled().fit(X, sample_weight=np.full(len(X), weight))
    assert model.history_[-1] == pytest.approx(model.inertia_, rel=0.15)
    assert model.initial_inertia_ == model.history_[0]


def test_more_epochs_take_no_more_passes():
    assert sampled(max_iter=1).fit(X).n_passes_ == sampled(max_iter=4).fit(X).n_passes_


@EACH_VARIANT
def test_chunks_dtype_threads_and_order_change_no_bit(settings):
    order = np.random.default_rng(0).permutation(len(X))
    model, chunked = sampled(**settings).fit(X), da.from_array(X[order].astype("f8"), chunks=(1700, 100))
    assert bits(sampled(**settings, n_threads=3).fit(chunked)) == bits(model)
    assert model.tree_ is None


def test_sparse_rows_give_the_bits_of_dense_ones():
    x = np.where(X > 0.8, X, 0)
    assert bits(sampled().fit(sp.csr_array(x))) == bits(sampled().fit(x))


@EACH_VARIANT
def test_an_interrupted_fit_ends_the_same(settings, tmp_path):
    def stop(event):
        ends.append(event.fraction == 1 and event.phase != "survey")
        if sum(ends) == patience:
            raise KeyboardInterrupt

    expected, n_stops = sampled(**settings).fit(X), 0
    model = sampled(**settings, checkpoint=tmp_path, progress=stop)
    while not hasattr(model, "inertia_"):
        ends, patience = [], 2 << n_stops
        try:
            model.fit(X)
        except KeyboardInterrupt:
            n_stops += 1
    assert n_stops > 1
    assert (bits(model), model.recipe_) == (bits(expected), expected.recipe_)


@pytest.mark.parametrize(("first", "second"), [(None, 500), (500, None), (500, 600)])
def test_a_checkpoint_belongs_to_one_size(first, second, tmp_path):
    MiniBatchKMeans(6, sample_size=first, checkpoint=tmp_path).fit(NARROW)
    with pytest.raises(InputError, match=f"sample_size was {first}"):
        MiniBatchKMeans(6, sample_size=second, checkpoint=tmp_path).fit(NARROW)


@pytest.mark.parametrize(("x", "k", "size"), [(X, K, SIZE), (NARROW, 6, 500)], ids=["batches", "lloyd"])
def test_balance_holds_for_all_rows(x, k, size):
    model = MiniBatchKMeans(k, sample_size=size, balance=0.1).fit(x)
    assert abs(model.counts_ / (len(x) / k) - 1).max() <= 0.1
    np.testing.assert_array_equal(model.counts_, np.bincount(model.predict(x)))
    assert model.history_[-1] == pytest.approx(model.inertia_, rel=0.2)


def test_a_sample_too_small_for_batches_gets_lloyds_iterations():
    model = MiniBatchKMeans(6, sample_size=500).fit(NARROW)
    assert (model.recipe_.method, model.recipe_.fallback) == ("lloyd", "too few distinct rows")
    assert model.inertia_ < 1.05 * MiniBatchKMeans(6).fit(NARROW).inertia_


@pytest.mark.parametrize("init", ["first", NARROW[:6]], ids=["first", "given"])
def test_first_rows_and_given_centres_do_not_come_from_the_sample(init):
    model = MiniBatchKMeans(6, init=init, max_iter=0, sample_size=500, scale="zscore").fit(NARROW)
    np.testing.assert_allclose(model.cluster_centers_, NARROW[:6])


@pytest.mark.parametrize("balance", [None, 1.0])
@pytest.mark.parametrize(
    "init", ["auto", "first", "k-means++", "random", "var-part", NARROW[:6]], ids=range(6)
)
def test_the_least_sample_and_too_few_distinct_rows(init, balance):
    model = MiniBatchKMeans(6, init=init, sample_size=6, balance=balance)
    assert model.fit(NARROW).n_clusters_ == 6
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        assert model.fit(np.tile(NARROW[:4], (50, 1))).counts_.tolist() == [50] * 4


def test_a_size_below_k_is_refused():
    with pytest.raises(InputError, match=r"sample_size= .* at least 6"):
        MiniBatchKMeans(6, sample_size=5).fit(NARROW)


@pytest.mark.parametrize("size", [len(NARROW), 10**12])
def test_no_sample_is_drawn_of_as_many_rows_as_there_are(size):
    model = MiniBatchKMeans(6, sample_size=size).fit(NARROW)
    assert (bits(model), model.recipe_.sample_size) == (bits(MiniBatchKMeans(6).fit(NARROW)), None)


def test_a_sweep_equals_separate_fits():
    result = dkmeans.sweep(X, [3, K], algorithm="minibatch", sample_size=SIZE, max_iter=2)
    for k, model in result.models.items():
        assert bits(model) == bits(sampled().set_params(n_clusters=k).fit(X))


@pytest.mark.parametrize(
    ("settings", "version"),
    [({}, 1), ({"balance": 0.1}, 2), ({"sample_size": 500}, 3), ({"sample_size": 500, "balance": 0.1}, 3)],
)
def test_only_a_model_with_a_sample_takes_format_version_3(settings, version, tmp_path):
    model = MiniBatchKMeans(6, **settings).fit(NARROW)
    for name in ("model.json", "model.npz"):
        model.save(tmp_path / name)
    document = json.loads((tmp_path / "model.json").read_text())
    assert (document["version"], "sample_size" in document["settings"]) == (version, version == 3)
    for loaded in [*map(dkmeans.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(model))]:
        assert (bits(loaded), loaded.get_params()) == (bits(model), model.get_params())
        assert loaded.summary() == model.summary()


def test_a_stored_model_of_version_3_loads_and_its_fit_repeats():
    model = dkmeans.load(Path(__file__).parents[1] / "model" / "samples" / "sampled-3.json")
    x = np.arange(400.0).reshape(200, 2) ** 2 % 101 + np.arange(200)[:, None]
    assert (model.sample_size, model.recipe_.sample_size) == (50, 50)
    np.testing.assert_array_equal(np.bincount(model.predict(x)), model.counts_)
    assert MiniBatchKMeans(**model.get_params()).fit(x).fingerprint_ == model.fingerprint_
