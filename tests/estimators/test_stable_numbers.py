"""A new fit takes a model's numbers: by starting from it, or by being aligned to it."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import csr_array
from sklearn import cluster
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans, MiniBatchKMeans
from tests import plain
from tests.samples import bits, mixture

X = mixture(900, 3, 6) * [1, 10, 100]
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.fixture(scope="module")
def old():
    return KMeans(6, scale="zscore").fit(FRAME[:450])


def at(*centers):
    """A model of one column with these centres."""
    model = KMeans(len(centers))
    model.cluster_centers_ = np.array(centers, float)[:, None]
    return model


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])
def test_a_fit_starts_from_a_models_centres_by_name_and_in_the_datas_units(kind, old):
    model = kind(6, init=old, scale="minmax", max_iter=5).fit(FRAME[["c", "a", "b"]])
    given = KMeans(6, init=old.cluster_centers_[:, [2, 0, 1]], scale="minmax", max_iter=5)
    assert bits(model) == bits(given.fit(X[:, [2, 0, 1]]))
    assert str(model.recipe_).startswith("start from a model, ")


def test_features_with_keys_are_matched_by_those():
    bands = xr.DataArray(X, dims=("row", "band"), coords={"band": ["r", "g", "b"]})
    model = KMeans(3).fit(bands)
    again = KMeans(3, init=model, max_iter=0).fit(bands.isel(band=[2, 0, 1]))
    np.testing.assert_array_equal(again.cluster_centers_, model.cluster_centers_[:, [2, 0, 1]])


def test_the_levels_of_a_category_are_matched_though_they_differ():
    prepare = dkmeans.Prepare(categories="plan")
    first = KMeans(3, prepare=prepare).fit(FRAME.assign(plan=np.resize(["free", "paid"], 900)))
    model = KMeans(3, init=first, prepare=prepare, max_iter=0)
    start, was = model.fit(FRAME.assign(plan=np.resize(["paid", "team"], 900))).to_frame(), first.to_frame()
    np.testing.assert_allclose(
        start[["a", "plan=paid", "plan=(other)"]], was[["a", "plan=paid", "plan=free"]]
    )
    assert not start["plan=team"].any()
    np.testing.assert_allclose(model.align_to(first).distance, 0, atol=1e-12)


def test_mini_batches_keep_the_labels_of_a_model():
    x = mixture(40_000, 4, 12, spread=1.0)
    first = MiniBatchKMeans(12, init="first").fit(x[:20_000])
    assert first.recipe_.method == "minibatch"
    assert np.mean(MiniBatchKMeans(12, init=first).fit(x).labels_[:20_000] == first.labels_) > 0.9


def test_iterations_that_gain_little_end_once_many_labels_have_changed(tmp_path):
    x = np.random.default_rng(0).normal(size=(6000, 8))
    first = KMeans(40).fit(x[:3000])
    model, whole = (KMeans(40, init=first, tol=tol).fit(x) for tol in (1e-6, 0))
    kept, kept_by_whole = (np.mean(one.labels_ == first.predict(x)) for one in (model, whole))
    assert kept > 0.85 > kept_by_whole
    assert whole.inertia_ < model.inertia_ < 1.015 * whole.inertia_
    assert not model.converged_
    assert "would change many labels" in model.summary()
    assert bits(KMeans(40, init=first).fit(csr_array(x[::-1]))) == bits(model)

    def interrupt(event):
        if event.iteration == model.n_iter_:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        KMeans(40, init=first, checkpoint=tmp_path, progress=interrupt).fit(x)
    assert bits(KMeans(40, init=first, checkpoint=tmp_path).fit(x)) == bits(model)


@pytest.mark.parametrize("more", [{"refine": True}, {"balance": 0.3}, {"sample_size": 50}], ids=str)
def test_the_numbers_outlast_refinement_balance_and_samples(more, old):
    model = KMeans(6, init=old, scale="zscore", **more).fit(FRAME)
    assert np.mean(model.labels_[:450] == old.labels_) > 0.7
    np.testing.assert_array_equal(model.counts_, np.bincount(model.labels_))
    assert model.align_to(old).was.tolist() == list(range(6))


def test_a_cluster_that_gets_no_rows_keeps_its_number_and_place(tmp_path):
    for rows in [[1.0], [21.0]], [[0.0], [2.0], [20.0], [22.0]]:
        model = KMeans(3, init=at(0, 10, 20)).fit(rows)
        assert model.cluster_centers_.tolist() == [[1], [10], [21]]
        assert model.counts_[1] == 0
    model.save(tmp_path / "model.json")
    assert bits(clone(dkmeans.load(tmp_path / "model.json")).fit(rows)) == bits(model)


def test_the_start_survives_clones_and_pickles(old):
    model = KMeans(6, init=old, scale="zscore")
    expected = bits(model.fit(FRAME))
    for twin in clone(clone(model)), pickle.loads(pickle.dumps(clone(model))):
        assert not hasattr(twin, "cluster_centers_")
        assert bits(twin.fit(FRAME)) == expected
    assert np.isfinite(cross_val_score(model, FRAME, cv=2, error_score="raise")).all()


def test_a_model_can_be_its_own_start():
    model = KMeans(4).fit(X[:300])
    expected = bits(KMeans(4, init=model).fit(X))
    twin = clone(model.set_params(init=model))
    assert bits(model.fit(X)) == bits(twin.fit(X)) == expected
    assert "init=" in repr(model)


def test_a_checkpoint_tells_a_model_from_its_centres(old, tmp_path):
    first, again = (KMeans(6, init=old, checkpoint=tmp_path).fit(FRAME) for _ in range(2))
    assert bits(first) == bits(again)
    assert again.n_passes_ < first.n_passes_
    with pytest.raises(InputError, match="other settings"):
        KMeans(6, init=old.cluster_centers_, checkpoint=tmp_path).fit(FRAME)


def test_a_model_that_cannot_serve_is_refused_with_the_cause(old):
    renamed, narrow = KMeans(6).fit(FRAME.rename(columns={"b": "B"})), KMeans(6).fit(X[:, :2])
    for other, message in [
        (KMeans(6), "not fitted"),
        (cluster.KMeans(6, random_state=0).fit(X), "another library"),
        (renamed, "no column 'b'"),
        (narrow, "has 2 columns"),
    ]:
        with pytest.raises(InputError, match=message):
            KMeans(6, init=other).fit(FRAME)
        with pytest.raises(InputError, match=message):
            old.align_to(other)
    with pytest.raises(InputError, match="must be 6, not 8"):
        KMeans(init=old).fit(FRAME)
    with pytest.raises(InputError, match=r"dkmeans\.load"):
        old.align_to("model.npz")
    with pytest.raises(InputError, match="memory_limit="):
        at(*range(400)).set_params(memory_limit="1MB").align_to(at(*range(400)))


def test_alignment_finds_the_match_of_least_distance(old):
    model = KMeans(6, init="random", scale="minmax", max_iter=1).fit(FRAME[["c", "b", "a"]])
    before, theirs = model.cluster_centers_, old.cluster_centers_[:, ::-1]
    width = np.ptp(X, axis=0)[::-1]
    distances = np.sqrt(plain.squared_distances(theirs / width, before / width))
    best = min(itertools.permutations(range(6)), key=lambda order: distances[range(6), order].sum())
    table = model.align_to(old)
    assert list(table) == ["cluster", "was", "distance"]
    assert (table.cluster.tolist(), tuple(table.was)) == (list(range(6)), best)
    np.testing.assert_allclose(table.distance, distances[range(6), best])
    np.testing.assert_array_equal(model.cluster_centers_, before[table.was])


@pytest.mark.parametrize(
    ("ours", "theirs", "was", "distances"),
    [
        ((50, 11, 30, 0), (0, 10), [3, 1, 0, 2], [0, 1, np.nan, np.nan]),
        ((10, 31, 22), (0, 10, 20, 30), [1, 0, 2], [np.nan, 0, 2]),
    ],
)
def test_a_cluster_that_cannot_take_a_partners_number_gets_a_free_one(ours, theirs, was, distances):
    table = at(*ours).align_to(at(*theirs))
    assert table.was.tolist() == was
    np.testing.assert_array_equal(table.distance, distances)


@pytest.mark.parametrize("form", ["memory", "stored", "grid"])
def test_everything_by_cluster_follows_the_new_numbers(form, tmp_path):
    x = np.where(np.quantile(X, 0.99) < X, np.nan, X)
    np.save(tmp_path / "rows.npy", x)
    cube = xr.DataArray(x.reshape(30, 30, 3), dims=("y", "x", "band"), coords={"x": np.arange(30.0)})
    data = {
        "memory": x,
        "stored": tmp_path / "rows.npy",
        "grid": dkmeans.open_dataset(cube, feature_dim="band"),
    }
    model = KMeans(4, missing="skip", max_iter=2, init="otsu-var-part")
    model.set_params(balance=0.2 if form == "memory" else None).fit(data[form])
    before = {name: getattr(model, name) for name in ("counts_", "weights_", "offsets_")}
    other, facts = KMeans(4), (model.inertia_, model.recipe_)
    other.cluster_centers_ = model.cluster_centers_[[2, 0, 3, 1]]
    assert model.align_to(model).was.tolist() == [0, 1, 2, 3]
    assert model.tree_ is not None
    assert model.align_to(other).was.tolist() == [2, 0, 3, 1]
    for name, values in before.items():
        np.testing.assert_array_equal(getattr(model, name), values[[2, 0, 3, 1]])
    labels = model.predict(data[form])
    assert type(model.labels_) is type(labels)
    np.testing.assert_array_equal(np.asarray(model.labels_), np.asarray(labels), strict=True)
    assert np.asarray(labels).min() == -1
    assert (model.inertia_, model.recipe_, model.tree_) == (*facts, None)
    model.save(tmp_path / "model.json")
    assert bits(dkmeans.load(tmp_path / "model.json")) == bits(model)


def test_a_tree_lends_its_numbers_too():
    tree = DivisiveClustering(4).fit(X)
    np.testing.assert_array_equal(
        KMeans(4, init=tree, max_iter=0).fit(X).cluster_centers_, tree.cluster_centers_
    )


def test_the_path_of_a_model_points_to_load(tmp_path):
    for path in "model.npz", tmp_path / "model.json":
        with pytest.raises(InputError, match=r"init= is a path.*dkmeans\.load"):
            KMeans(2, init=path).fit([[0], [1]])


@pytest.mark.parametrize("prepare", [None, dkmeans.Prepare(log=["b"], categories=["site"])], ids=str)
def test_a_loaded_start_still_goes_by_name(prepare, tmp_path):
    frame = pd.DataFrame(mixture(90, 2, 3) * [1, 50], columns=["a", "b"])
    frame = frame.assign(site=["x", "y", "z"] * 30) if prepare else frame
    arguments = {"n_clusters": 3, "scale": "zscore", "prepare": prepare}
    model = KMeans(init=KMeans(**arguments).fit(frame), max_iter=0, **arguments).fit(frame)
    model.save(tmp_path / "model.npz")
    other = frame.iloc[::3, ::-1]  # which has one site
    loaded = pickle.loads(pickle.dumps(dkmeans.load(tmp_path / "model.npz")))
    assert bits(loaded.fit(other)) == bits(model.fit(other))
