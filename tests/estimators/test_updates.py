"""partial_fit: new rows join a model, whose clusters keep their numbers."""

import copy
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import dkmeans
from dkmeans import InputError, KMeans, MiniBatchKMeans
from tests import plain
from tests.released import cases
from tests.samples import bits, fixed_sparse, mixture

X = mixture(900, 3, 6)
OLD, NEW = X[:600], X[600:] + 0.4
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
WEIGHTS = np.random.default_rng(1).integers(0, 8, 300) / 2
BOTH = pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans])


def plain_update(old, old_weights, x, w, cosine):
    """Lloyd's iterations until no row moves, with each old centre as one more row of its cluster."""
    centers, own = old, np.arange(len(old))
    for _ in range(100):
        labels = np.concatenate([own, plain.nearest(x, centers)[0]])
        rows, weights = np.vstack([old, x]), np.concatenate([old_weights, w])
        centers = np.array([np.average(rows[labels == k], 0, weights[labels == k]) for k in own])
        centers = plain.unit(centers) if cosine else centers
    return centers, np.bincount(labels, weights)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("forget", [0, 0.75, 1])
def test_an_old_centre_counts_as_one_row_of_its_weight(metric, forget):
    model = KMeans(5, metric=metric, tol=0).fit(OLD)
    old, counts, x = model.cluster_centers_, model.counts_, plain.unit(NEW) if metric == "cosine" else NEW
    length = np.mean((plain.unit(OLD) * old[model.labels_]).sum(axis=1)) if metric == "cosine" else 1.0
    centers, weights = plain_update(old, counts * (1 - forget) * length, x, WEIGHTS, metric == "cosine")
    before = -model.score(NEW, sample_weight=WEIGHTS)
    assert model.partial_fit(NEW, sample_weight=WEIGHTS, forget=forget) is model
    np.testing.assert_allclose(model.cluster_centers_, centers, rtol=1e-12)
    np.testing.assert_allclose(model.weights_, weights + counts * (1 - forget) * (1 - length))
    np.testing.assert_array_equal(model.labels_, plain.nearest(x, centers)[0])
    np.testing.assert_allclose(model.counts_ - np.bincount(model.labels_), counts * (1 - forget), atol=0.5)
    assert (model.initial_inertia_, model.inertia_) == (before, -model.score(NEW, sample_weight=WEIGHTS))
    assert (np.diff(model.history_) <= 0).all()


def test_one_cosine_cluster_points_along_the_sum_of_all_rows_so_far():
    model = KMeans(1, metric="cosine")
    for x in OLD, NEW, X + 3:
        model.partial_fit(x, forget=0.5)
    total = plain.unit(OLD).sum(axis=0) / 4 + plain.unit(NEW).sum(axis=0) / 2 + plain.unit(X + 3).sum(axis=0)
    np.testing.assert_allclose(model.cluster_centers_, plain.unit(total[None]))


def test_the_scaling_and_the_fill_stay_as_first_fitted():
    model, new = KMeans(4, scale="zscore", missing="mean", tol=0).fit(OLD), 3 * NEW
    shift, divisor, old = OLD.mean(axis=0), OLD.std(axis=0), (model.cluster_centers_, model.weights_)
    new[0, 1] = np.nan
    scaled = np.nan_to_num((new - shift) / divisor)
    centers, _ = plain_update((old[0] - shift) / divisor, old[1], scaled, np.ones(300), False)
    np.testing.assert_allclose(model.partial_fit(new).cluster_centers_, centers * divisor + shift)


def test_an_update_goes_through_the_first_preparation(tmp_path):
    table = FRAME.assign(a=np.exp(X[:, 0]), plan=np.resize(["free", "paid"], 900))
    model = KMeans(4, prepare=dkmeans.Prepare(log="a", categories="plan", scale="zscore")).fit(table[:600])
    new, before = table[600:].assign(plan=np.resize(["free", "team"], 300)), model.to_frame()
    weights, sse = model.weights_, -model.score(new)
    model.save(tmp_path / "model.json")
    after = model.partial_fit(new).to_frame()
    assert (list(after), model.initial_inertia_) == (list(before), sse)
    assert after["plan=(other)"] @ model.weights_ == pytest.approx(150)
    assert after["b"] @ model.weights_ == pytest.approx(before["b"] @ weights + new["b"].sum())
    assert bits(dkmeans.load(tmp_path / "model.json").partial_fit(new)) == bits(model)
    with pytest.raises(InputError, match=r"prepare=.* cannot change it"):
        model.set_params(prepare=None).partial_fit(new)


@BOTH
def test_the_first_call_is_a_fit(kind):
    assert bits(kind(4).partial_fit(X, forget=0.5)) == bits(kind(4).fit(X))


@BOTH
@pytest.mark.parametrize("settings", [{"scale": "zscore"}, {"metric": "cosine"}])
def test_the_bits_depend_on_the_calls_alone(kind, settings, tmp_path):
    one, other = kind(4, **settings), kind(4, **settings)
    calls = [(X[:2], {}), (OLD, {}), (NEW, {"add": 3, "forget": 0.3}), (X, {})]
    for at, (x, more) in enumerate(calls):
        w = np.resize(WEIGHTS + (at == 0), len(x))
        order = np.random.default_rng(at).permutation(len(x))
        one.partial_fit(x, sample_weight=w, **more)
        other.set_params(memory_limit="2MB")
        other.partial_fit(da.from_array(x[order], chunks=(170, 2)), sample_weight=w[order], **more)
        other.save(path := tmp_path / ("model.json", "model.npz")[at % 2])
        other = pickle.loads(pickle.dumps(dkmeans.load(path)))
        assert bits(one) == bits(other)
        assert (one.recipe_, one.get_params()) == (other.recipe_, other.get_params())
    assert one.n_clusters_ == 7


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows_give_the_bits_of_dense_ones(metric):
    old, new = np.split(fixed_sparse(240, 40, 4), 2)
    dense, sparse = (
        KMeans(4, metric=metric).fit(form(old)).partial_fit(form(new), forget=0.1, add=2)
        for form in (np.asarray, csr_array)
    )
    assert bits(dense) == bits(sparse)
    assert sparse.n_clusters_ == 6


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("forget", [0, 1])
def test_a_cluster_without_new_rows_stays_where_it_is(metric, forget):
    model = KMeans(6, metric=metric).fit(OLD)
    before, (label,) = model.cluster_centers_, model.predict(NEW[:1])
    after = model.partial_fit(NEW[:1], forget=forget).cluster_centers_
    np.testing.assert_array_equal(np.flatnonzero((after != before).any(axis=1)), [label])


def test_added_clusters_go_to_the_new_groups_and_not_to_an_outlier():
    rng, model = np.random.default_rng(0), KMeans(6).fit(OLD)
    before, places = model.cluster_centers_, np.array([[30.0, 0, 0], [34, 14, 0], [0, 0, -30]])
    groups = [place + rng.normal(size=(size, 3)) for place, size in zip(places, (200, 40, 20), strict=True)]
    model.partial_fit(np.vstack([X[600:], *groups, [[0, 45, 0]]]), add=3)
    assert sorted(plain.nearest(places, model.cluster_centers_)[0]) == [6, 7, 8]
    assert plain.nearest(places, model.cluster_centers_)[1].max() < 1
    assert np.abs(model.cluster_centers_[:6] - before).max() < 0.6
    assert model.transform(X).shape[1] == len(model.get_feature_names_out()) == 9


@BOTH
def test_too_few_rows_leave_room_that_later_calls_fill(kind):
    model = kind(6)
    for x, n_clusters in [(X[:1], 1), (X[[0, 0]], 1), (X[[1, 2, 2]], 3), (X[3:], 6), (NEW, 6)]:
        assert model.partial_fit(x).n_clusters_ == n_clusters
        assert (f"room for {6 - n_clusters} more" in model.summary()) == (n_clusters < 6)
    assert model.counts_.sum() == 1203
    assert model.partial_fit(X[:1], add=3).n_clusters_ == 7
    assert model.partial_fit(X).n_clusters_ == 9


def test_a_first_call_can_add_and_counts_its_rows_once():
    model = KMeans(3).partial_fit(X, add=2)
    np.testing.assert_array_equal(model.counts_, np.bincount(model.labels_))
    assert model.n_clusters_ == 5


def test_given_and_assigned_centres_all_stay_however_few_the_rows():
    given, assigned = KMeans(3, init=[[0.0], [10], [20]]), KMeans()
    assigned.cluster_centers_ = given.init
    for model in given, assigned:
        model.partial_fit([[12.0]]).partial_fit([[14.0]])
        assert model.cluster_centers_.tolist() == [[0], [13], [20]]
        assert model.set_params(missing="mean").predict([[np.nan]]) == [1]


def test_assigned_centres_keep_their_names_and_go_before_a_model_to_start_from():
    model = KMeans(2, init=KMeans(2).fit([[100.0], [200]]))
    model.cluster_centers_, model.names_ = [[10.0], [0]], ["deep", "shallow"]
    assert model.partial_fit([[1.0], [12]]).cluster_centers_.tolist() == [[12], [1]]
    assert model.names_ == ("deep", "shallow")


def test_a_dropped_centre_is_not_put_back():
    model = KMeans(5).fit(OLD)
    model.cluster_centers_ = model.cluster_centers_[:3]
    assert model.partial_fit(NEW).n_clusters_ == 3


def test_what_described_the_fit_now_describes_the_update(tmp_path):
    gaps = FRAME.mask(FRAME > 6)
    model = KMeans(4, missing="skip", checkpoint=tmp_path / "progress").fit(gaps[:600])
    fingerprint = model.fingerprint_
    gaps[600:][["c", "b", "a"]].assign(day=3).to_parquet(path := tmp_path / "new.parquet", index=False)
    model.partial_fit(path)
    np.testing.assert_array_equal(model.labels_.compute(), model.predict(gaps[600:]))
    assert model.n_skipped_ == gaps.isna().any(axis=1).sum() == 900 - model.counts_.sum() > 0
    assert model.tree_ is None
    assert model.fingerprint_ != fingerprint
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    assert str(model.partial_fit(path).recipe_) == f"update 2, {model.n_iter_} Lloyd iterations on its rows"
    assert "of the last update's rows" in model.summary()
    assert bits(model.fit(gaps[:600])) == bits(KMeans(4, missing="skip").fit(gaps[:600]))


def state(model):
    return bits(model), model.labels_.tolist(), model.summary()


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        (FRAME, {"forget": 1.5}, "forget=.* from 0 to 1"),
        (FRAME, {"forget": -0.1}, "forget="),
        (FRAME, {"forget": np.nan}, "forget="),
        (FRAME, {"forget": "half"}, "forget="),
        (FRAME, {"add": -1}, "add="),
        (FRAME, {"add": 0.5}, "add="),
        (FRAME, {"add": 10**6}, "add=.*limit"),
        (FRAME, {"sample_weight": -np.ones(900)}, "weight"),
        (FRAME.rename(columns={"b": "B"}), {}, "'b'"),
        (X[:, :2], {}, "has 2 features"),
        (FRAME.mask(FRAME > 6), {}, "missing value"),
        (FRAME[:0], {}, "no rows"),
    ],
    ids=lambda value: "rows" if hasattr(value, "shape") else str(value)[:16],
)
def test_a_refused_update_names_its_cause_and_changes_nothing(rows, more, message):
    before = state(model := KMeans(4).fit(FRAME))
    with pytest.raises(InputError, match=message):
        model.partial_fit(rows, **more)
    assert state(model) == before


@pytest.mark.parametrize(
    "change", [{"n_clusters": 5}, {"scale": "zscore"}, {"metric": "cosine"}, {"prepare": "auto"}], ids=str
)
def test_an_argument_that_an_update_cannot_follow_is_refused(change):
    with pytest.raises(InputError, match=f"{next(iter(change))}=.* cannot change it"):
        KMeans(4).fit(OLD).set_params(**change).partial_fit(NEW)


def test_n_clusters_that_was_raised_with_one_addition_outlasts_the_next():
    model = KMeans(4).fit(OLD).set_params(n_clusters=5).partial_fit(NEW, add=1)
    assert model.partial_fit(NEW + 1, add=1).partial_fit(NEW).n_clusters_ == 6


def test_max_iter_may_change_between_calls():
    model = KMeans(4).fit(OLD)
    before = model.fingerprint_
    assert model.set_params(max_iter=0).partial_fit(NEW).fingerprint_ == before
    assert model.counts_.sum() == 900


@pytest.mark.parametrize("phase", ["survey", "seeding", "lloyd", "labels"])
def test_an_interrupted_update_changes_nothing(phase):
    def interrupt(event):
        if event.phase == phase:
            raise KeyboardInterrupt

    before = state(model := KMeans(4).fit(OLD))
    expected = bits(copy.deepcopy(model).partial_fit(NEW, add=1))
    with pytest.raises(KeyboardInterrupt):
        model.set_params(progress=interrupt).partial_fit(NEW, add=1)
    assert state(model) == before
    assert bits(model.set_params(progress=False).partial_fit(NEW, add=1)) == expected


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(Path(cases.__file__).parent.glob("*/models/*.json")) if path.stem != "divisive"],
    ids=lambda path: f"{path.parents[1].name}-{path.stem}",
)
def test_a_released_model_is_updated_as_one_fitted_today(path, tmp_path):
    _, data, weights = cases.ESTIMATORS[path.stem]
    if path.stem == "balanced":
        with pytest.raises(InputError, match=r"balance=0.05 .* init=model"):
            dkmeans.load(path).partial_fit(data)
        return
    stored, fresh = (
        model.partial_fit(data, sample_weight=weights, forget=0.5, add=1)
        for model in (dkmeans.load(path), cases.fitted(path.stem))
    )
    stored.save(tmp_path / "model.npz")
    assert bits(dkmeans.load(tmp_path / "model.npz")) == bits(fresh)


def test_one_more_row_changes_no_automatic_name(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"depth": np.repeat([0.0, 10, 20], 200), "noise": 0.0}) + rng.normal(size=(600, 2))
    model = KMeans(3).fit(rows)
    names = model.names_
    assert "near the average" in names
    model.partial_fit(model.to_frame()[:1]).save(tmp_path / "model.json")
    assert model.names_ == dkmeans.load(tmp_path / "model.json").names_ == names


def test_the_mean_error_is_that_of_old_and_new_rows_about_the_new_centres():
    model = KMeans(4, tol=0).fit(OLD)
    labels = np.concatenate([model.labels_, model.partial_fit(NEW).labels_])
    squares = np.square(np.vstack([OLD, NEW]) - model.cluster_centers_[labels]).sum(axis=1)
    assert model._model.mean_error == pytest.approx(squares.mean())


def test_an_interrupt_as_the_new_model_is_taken_changes_nothing(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    model = KMeans(4).fit(OLD)
    before = model.initial_inertia_, model.history_.tolist(), model.inertia_
    monkeypatch.setattr(type(model._model), "fingerprint", property(interrupt))
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(NEW)
    assert (model.initial_inertia_, model.history_.tolist(), model.inertia_) == before
