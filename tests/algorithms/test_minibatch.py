"""MiniBatchKMeans: its results, and that they keep the promise."""

import json
import pickle
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.datasets import load_sample_images

import dkmeans
from dkmeans import DkmeansWarning, InputError, KMeans, MiniBatchKMeans
from dkmeans.algorithms import thresholds
from dkmeans.estimators.training import trained
from dkmeans.io.scratch import Scratch
from tests import plain
from tests.samples import bits, mixture

NARROW = mixture(20_000, 3, 12, spread=1.5).astype(np.float32)  # scored by their values
WIDE = mixture(4000, 136, 30, spread=0.4).astype(np.float32)  # by codes, from drawn rows
SHAPES = {"narrow": (NARROW, 9), "wide": (WIDE, 250)}
EACH_SHAPE = pytest.mark.parametrize(("x", "k"), SHAPES.values(), ids=SHAPES)


@EACH_SHAPE
def test_labels_sizes_and_sse_are_exact_for_the_returned_centres(x, k):
    model = MiniBatchKMeans(k).fit(x)
    labels, distances = plain.nearest(x, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, labels)
    np.testing.assert_array_equal(model.counts_, np.bincount(labels, minlength=k))
    assert model.counts_.all()
    assert model.inertia_ == -model.score(x) == pytest.approx(distances.sum(), rel=1e-12)
    assert (model.n_iter_, model.converged_, model.tree_) == (5, False, None)
    assert model.initial_inertia_ == model.history_[0] > model.history_[-1]
    assert model.history_[-1] == pytest.approx(model.inertia_, rel=0.15)


def score_in_groups(monkeypatch, most_scored, group_size):
    smaller = replace(thresholds.FOR_PASSES, most_scored=most_scored, group_size=group_size)
    monkeypatch.setattr(thresholds, "FOR_PASSES", smaller)


def test_on_wide_rows_it_ends_below_lloyds_fixed_point():
    assert MiniBatchKMeans(250).fit(WIDE).inertia_ < 0.995 * KMeans(250).fit(WIDE).inertia_


def test_centres_leave_a_crowded_group_for_those_that_have_none():
    x = mixture(40_000, 4, 12, spread=20)
    crowded = x[np.argsort(plain.squared_distances(x, x[:1])[:, 0])[:12]]
    best = KMeans(12, refine=True).fit(x).inertia_
    assert MiniBatchKMeans(12, init=crowded).fit(x).inertia_ < 1.01 * best
    assert KMeans(12, init=crowded).fit(x).inertia_ > 2 * best


AWKWARD = {
    "repeated pixels": lambda x: load_sample_images().images[0][::2].reshape(-1, 3),
    "a tiny distant group": lambda x: np.vstack([x, x[:4] + 1000]),
    "a huge outlier": lambda x: np.vstack([x, x[:1] + 1e6]),
    "a fill value": lambda x: np.vstack([x, x[:1] + 1e36]),
    "heavy tails": lambda x: np.random.default_rng(0).standard_t(2, x.shape).astype(np.float32),
    "many copies of a few rows": lambda x: np.vstack([x, np.repeat(x[:5], len(x) // 5, axis=0)]),
    "far groups": lambda x: x + (np.arange(len(x)) % 3 * 1e4)[:, None].astype(np.float32),
    "hardly more rows than clusters": lambda x: x[:10] if x is NARROW else x[:260],
}


@EACH_SHAPE
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_ends_near_lloyds_sse(kind, x, k):
    x = AWKWARD[kind](x)
    model = MiniBatchKMeans(k).fit(x)
    assert model.inertia_ <= 1.03 * KMeans(k).fit(x).inertia_
    assert model.counts_.all()


def test_no_cluster_is_empty_unless_there_are_too_few_distinct_rows():
    assert MiniBatchKMeans(6, init=NARROW[:6] + 1e3, max_iter=0).fit(NARROW).counts_.all()
    with pytest.warns(DkmeansWarning, match="fewer distinct rows"):
        assert MiniBatchKMeans(6).fit(np.tile(NARROW[:4], (900, 1))).counts_.tolist() == [900] * 4


@EACH_SHAPE
def test_whole_weights_equal_repeated_rows(x, k):
    weights = np.arange(len(x)) % 7
    weighted = MiniBatchKMeans(k, init=x[:k], max_iter=1).fit(x, sample_weight=weights)
    repeated = MiniBatchKMeans(k, init=x[:k], max_iter=1).fit(np.repeat(x, weights, axis=0))
    assert (weighted.fingerprint_, weighted.inertia_) == (repeated.fingerprint_, repeated.inertia_)


PREPARED = {"metric": "cosine", "scale": "zscore", "missing": "skip"}


@pytest.mark.parametrize("settings", [{}, PREPARED], ids=["plain", "prepared"])
@pytest.mark.parametrize("shape", [*SHAPES, "narrow groups", "wide groups"])
def test_order_chunks_dtype_threads_and_memory_change_no_bit(shape, settings, monkeypatch):
    (x, k), order = SHAPES[shape.split()[0]], np.random.default_rng(0).permutation
    if "groups" in shape:
        score_in_groups(monkeypatch, k // 3, k // 9)
    weights, order = np.exp(np.sin(np.arange(len(x)))) * (np.arange(len(x)) % 11 > 0), order(len(x))
    if settings:
        x = np.where(np.arange(x.size).reshape(x.shape) % 1999, x, np.float32(np.nan))
    model = MiniBatchKMeans(k, max_iter=2, **settings)
    expected, labels = bits(model.fit(x, sample_weight=weights)), model.labels_
    chunked = da.from_array(x[order].astype("f8"), chunks=(len(x) // 7, 100))
    for rows, threads, resources in [
        (x[order], 1, {}),
        (chunked, 3, {}),
        (chunked, 2, {"memory_limit": 5 * x.nbytes + 600_000}),
        (x[order], 2, {"memory_limit": 5 * x.nbytes + 600_000, "scratch_dir": False}),
    ]:
        with dask.config.set(num_workers=threads):
            assert bits(model.set_params(**resources).fit(rows, sample_weight=weights[order])) == expected
        np.testing.assert_array_equal(model.labels_, labels[order])


def test_scoring_nearby_groups_alone_costs_little(monkeypatch):
    whole = MiniBatchKMeans(250).fit(WIDE)
    score_in_groups(monkeypatch, 60, 10)
    nearby = MiniBatchKMeans(250).fit(WIDE)
    assert nearby.fingerprint_ != whole.fingerprint_
    assert nearby.inertia_ < 1.005 * whole.inertia_


def test_an_epoch_reads_rows_that_do_not_fit_in_memory_once(tmp_path, monkeypatch):
    def read(scratch, offset, out):
        n_bytes.append(out.nbytes)
        return original(scratch, offset, out)

    x, n_bytes, original = mixture(150_000, 8, 12), [], Scratch.read
    monkeypatch.setattr(Scratch, "read", read)
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(5000, 8))
    costs = []
    for epochs in (1, 3):
        model = MiniBatchKMeans(12, init=x[:12], max_iter=epochs, memory_limit=x.nbytes // 2)
        with trained(tmp_path / "x.zarr", None, "MiniBatchKMeans", vars(model)) as ((found,), data):
            costs.append((sum(n_bytes) / x.nbytes, found.n_passes, data.rows.bytes_read / x.nbytes))
        n_bytes.clear()
    assert np.subtract(*costs[::-1]).tolist() == [2, 2, 0]
    assert found.fingerprint == model.set_params(memory_limit=None).fit(x).fingerprint_


@pytest.mark.parametrize("settings", [{}, {"init": "random", "n_init": 2}], ids=["default", "restarts"])
def test_a_fit_that_is_interrupted_again_and_again_ends_the_same(settings, tmp_path):
    def stop(event):
        steps.append(event.fraction == 1 and event.phase == "minibatch")
        if sum(steps) == 3:
            raise KeyboardInterrupt

    x, model, n_stops = WIDE[:2200], MiniBatchKMeans(245, max_iter=2, **settings), 0
    expected = bits(model.fit(x))
    while n_stops < 200:
        steps = []
        try:
            model.set_params(checkpoint=tmp_path, progress=stop).fit(x)
            break
        except KeyboardInterrupt:
            n_stops += 1
    assert bits(model) == expected
    assert 3 <= n_stops < 200
    with pytest.raises(InputError, match="other settings"):
        KMeans(model.n_clusters, max_iter=model.max_iter, checkpoint=tmp_path, **settings).fit(x)


def test_a_sweep_holds_the_separate_fits():
    found = dkmeans.sweep(NARROW, [3, 9], algorithm="minibatch", max_iter=1)
    assert [bits(found.models[k]) for k in (3, 9)] == [
        bits(MiniBatchKMeans(k, max_iter=1).fit(NARROW)) for k in (3, 9)
    ]
    with pytest.raises(InputError, match=r"algorithm=.* one of 'lloyd', 'minibatch', not 'elkan'"):
        dkmeans.sweep(NARROW, [3], algorithm="elkan")


@pytest.mark.parametrize("name", ["model.json", "model.npz"])
def test_its_model_is_saved_and_pickled(name, tmp_path):
    model = MiniBatchKMeans(5, max_iter=1, scale="minmax").fit(pd.DataFrame(NARROW, columns=list("abc")))
    model.save(tmp_path / name)
    for other in (dkmeans.load(tmp_path / name), pickle.loads(pickle.dumps(model))):
        assert (type(other), other.get_params(), bits(other)) == (
            type(model),
            model.get_params(),
            bits(model),
        )
        np.testing.assert_array_equal(other.predict(NARROW), model.labels_)
    assert "after 1 epoch" in model.summary()


def test_a_divisive_start_keeps_its_tree(tmp_path):
    model = MiniBatchKMeans(5, init="var-part", max_iter=1).fit(NARROW)
    assert str(model.tree_) == str(KMeans(5, init="var-part").fit(NARROW).tree_)
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["estimator"] == "MiniBatchKMeans"
    np.testing.assert_array_equal(model.predict(NARROW), plain.nearest(NARROW, model.cluster_centers_)[0])


def test_a_long_fit_of_lloyds_says_once_that_this_one_is_quicker(capsys):
    def stop(event):
        notes.append(event.note)
        phases.append(event.phase)
        if len(phases) - phases.count("compiling") == 4:
            raise KeyboardInterrupt

    x = np.random.default_rng(0).random((1_000_000, 2), np.float32)
    for k, times in ((20_000, 1), (20, 0)):
        notes, phases = [], []
        with pytest.raises(KeyboardInterrupt):
            KMeans(k, progress=stop).fit(x)
        assert sum("MiniBatchKMeans" in (note or "") for note in notes) == times
    with dkmeans.io.progress.listening(True) as listen:
        listen(dkmeans.ProgressEvent("tree", 1, 0.5, note="Advice."))
        listen(dkmeans.ProgressEvent("tree", 1, 1.0))
    assert capsys.readouterr().err.splitlines().count("Advice.") == 1
