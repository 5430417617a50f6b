"""What scikit-learn expects of an estimator."""

import copy
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import cluster
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import estimator_checks_generator

from dkmeans import DivisiveClustering, InputError, KMeans, MiniBatchKMeans
from tests import plain
from tests.samples import bits, mixture

X = mixture(300, 3, 4)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"], index=np.arange(300) + 1000)
BOTH = pytest.mark.parametrize("estimator", [KMeans, DivisiveClustering])

CHECKS = [
    pair
    for kind in (KMeans, MiniBatchKMeans, DivisiveClustering)
    for pair in estimator_checks_generator(kind(2))
]


@pytest.mark.filterwarnings("ignore:.*fewer distinct rows:dkmeans.DkmeansWarning")
@pytest.mark.parametrize(
    ("estimator", "check"), CHECKS, ids=[f"{type(e).__name__}-{check.func.__name__}" for e, check in CHECKS]
)
def test_the_checks_of_check_estimator_pass(estimator, check):
    """None is expected to fail. scikit-learn itself skips its array API check without SCIPY_ARRAY_API."""
    check(estimator)


@BOTH
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_the_checks_of_names_and_output_containers_pass(estimator, check):
    getattr(estimator_checks, check)(estimator.__name__, estimator(2))


def test_from_the_same_start_the_result_is_scikit_learns():
    weights = np.random.default_rng(0).uniform(0.1, 5, 300)
    ours = KMeans(6, init=X[:6], tol=0).fit(X, sample_weight=weights)
    theirs = cluster.KMeans(6, init=X[:6], tol=0).fit(X, sample_weight=weights)
    new = mixture(50, 3, 4, seed=1)
    np.testing.assert_array_equal(ours.predict(new), theirs.predict(new), strict=True)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    np.testing.assert_allclose(ours.transform(new), theirs.transform(new))
    assert ours.inertia_ == pytest.approx(theirs.inertia_)
    assert ours.score(new, sample_weight=weights[:50]) == pytest.approx(theirs.score(new, None, weights[:50]))


@BOTH
def test_distances_and_scores_are_in_scaled_units(estimator):
    model, scaled = estimator(4, scale="minmax").fit(X), plain.scaled(X, "minmax")
    centers = (model.cluster_centers_ - X.min(axis=0)) / np.ptp(X, axis=0)
    squares = plain.squared_distances(scaled, centers)
    np.testing.assert_allclose(model.transform(X), np.sqrt(squares))
    assert -model.score(X) == pytest.approx(squares[np.arange(300), model.labels_].sum())
    assert model.inertia_ == pytest.approx(-model.score(X), rel=1e-15)


@BOTH
def test_a_pipeline_gives_named_distances(estimator):
    pipeline = make_pipeline(StandardScaler(), estimator(3)).set_output(transform="pandas")
    distances, prefix = pipeline.fit_transform(FRAME), estimator.__name__.lower()
    assert list(distances.columns) == [f"{prefix}{c}" for c in range(3)]
    assert distances.index.equals(FRAME.index)
    np.testing.assert_array_equal(pipeline.predict(FRAME), estimator(3, scale="zscore").fit_predict(X))


def test_a_grid_search_prefers_the_lower_error():
    assert GridSearchCV(KMeans(), {"n_clusters": [2, 4]}, cv=2).fit(X).best_params_ == {"n_clusters": 4}


@BOTH
def test_stored_data_gets_lazy_results(estimator, tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet", index=False)
    model, eager = estimator(4).fit(path), estimator(4).fit(X)
    pairs = (model.labels_, eager.labels_), (model.predict(path), eager.labels_)
    for lazy, expected in (*pairs, (model.transform(path), eager.transform(X))):
        assert isinstance(lazy, da.Array)
        np.testing.assert_array_equal(lazy.compute(), expected, strict=True)
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]


@BOTH
def test_a_pickled_model_outlives_its_data_and_callback(estimator, tmp_path):
    np.save(path := tmp_path / "rows.npy", X)
    model = estimator(4, progress=lambda event: None).fit(path)
    labels, pickled = model.labels_.compute(), pickle.dumps(model)
    assert b"rows.npy" not in pickled
    assert callable(model.progress)
    path.unlink()
    restored = pickle.loads(pickled)
    assert bits(restored) == bits(model)
    assert not hasattr(restored, "labels_")
    np.testing.assert_array_equal(restored.predict(X), labels)


def test_a_memory_mapped_array_gets_numpy_results(tmp_path):
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    model = KMeans(4).fit(mapped)
    assert {type(out) for out in (model.labels_, model.predict(mapped), model.transform(mapped))} == {
        np.ndarray
    }
    np.testing.assert_array_equal(model.labels_, model.predict(X))


def test_a_copy_keeps_labels_that_are_in_memory():
    model = KMeans(4).fit(X)
    np.testing.assert_array_equal(copy.deepcopy(model).labels_, model.labels_)


def test_changing_a_fitted_attribute_leaves_the_model_alone():
    model = KMeans(4).fit(X)
    labels, summary, rules = model.predict(X), model.summary(), model.tree_.rules()
    centers = model.tree_.centers.copy()
    for array in (model.counts_, model.tree_.centers, model.tree_.splits[0].axis):
        array[...] = 0
    np.testing.assert_array_equal(model.predict(X), labels)
    np.testing.assert_array_equal(model.tree_.centers, centers)
    assert (model.summary(), model.tree_.rules()) == (summary, rules)


def test_a_second_fit_forgets_the_first():
    model = KMeans(4).fit(FRAME).set_params(init="maximin").fit(X[:, :2])
    assert bits(model) == bits(clone(model).fit(X[:, :2]))
    assert not hasattr(model, "feature_names_in_")
    assert model.tree_ is None


def test_columns_are_matched_by_name():
    model = KMeans(4).fit(FRAME)
    for frame in (FRAME[["c", "a", "b"]], FRAME.assign(extra=1.0, text="t"), FRAME.astype("Float64"), X):
        np.testing.assert_array_equal(model.predict(frame), model.labels_)
    with pytest.raises(InputError, match="'b'"):
        model.predict(FRAME.rename(columns={"b": "B"}))
    with pytest.raises(InputError, match=r"has 2 features, .* expecting 3"):
        model.predict(X[:, :2])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.int8])
def test_another_dtype_is_labelled_by_its_values(dtype):
    model, x = KMeans(4).fit(X), X.astype(dtype)
    np.testing.assert_array_equal(model.predict(x), plain.nearest(x, model.cluster_centers_)[0])


def test_no_rows_get_no_labels():
    model = KMeans(4).fit(X)
    assert (model.predict(X[:0]).shape, model.transform(X[:0]).shape) == ((0,), (0, 4))


@pytest.mark.parametrize("method", ["predict", "transform", "score", "save"])
def test_an_unfitted_model_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(KMeans(), method)(X)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("init", "best"),
        ("init", X[:3]),
        ("init", X[:2, :2]),
        ("init", [[np.nan] * 3] * 2),
        ("init", [["a"] * 3] * 2),
        ("init", X[:2] * 1j),
        ("init", len),
        ("max_iter", -1),
        ("tol", np.nan),
        ("tol", "small"),
        ("n_bins", 1),
        ("n_bins", 10**6),
        ("n_init", 0),
        ("random_state", -1),
        ("scale", True),
        ("metric", "manhattan"),
        ("missing", None),
        ("refine", "yes"),
        ("sample_size", 1),
        ("memory_limit", "plenty"),
        ("memory_limit", 0),
        ("memory_limit", np.nan),
        ("memory_limit", 100),
        ("scratch_dir", True),
        ("checkpoint", 3),
        ("progress", "loud"),
        ("progress", np.ones(2)),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(InputError, match=f"{name}="):
        KMeans(2, **{name: value}).fit(X)


def test_starting_centres_in_a_frame_are_matched_by_name():
    expected = KMeans(3, init=X[:3], max_iter=0).fit(FRAME)
    assert bits(KMeans(3, init=FRAME[:3][["c", "a", "b"]], max_iter=0).fit(FRAME)) == bits(expected)
    with pytest.raises(InputError, match=r"init= .*'b'"):
        KMeans(3, init=FRAME[:3].rename(columns={"b": "B"})).fit(FRAME)


def test_starting_centres_that_scaling_makes_huge_are_refused():
    with pytest.raises(InputError, match="init="):
        KMeans(2, init=X[:2] * 1e100, scale="minmax").fit(X * 1e-100)


@pytest.mark.parametrize("state", [np.random.RandomState, np.random.default_rng])
def test_a_generator_serves_as_the_seed(state):
    one, same, other = (KMeans(9, init="random", random_state=state(s), max_iter=0).fit(X) for s in (1, 1, 2))
    assert one.fingerprint_ == same.fingerprint_ != other.fingerprint_
