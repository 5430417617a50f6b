"""What users of scikit-learn do with an estimator, beside what its own checks cover."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import make_pipeline

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans
from tests import plain
from tests.samples import bits, mixture

X = mixture(300, 3, 4)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])


@pytest.mark.parametrize(("init", "n_init"), [("random", 10), ("forgy", 10), ("k-means++", 1), ("auto", 1)])
def test_n_init_auto_means_what_it_does_in_scikit_learn(init, n_init, tmp_path):
    model = KMeans(9, init=init, n_init="auto", max_iter=2).fit(X)
    assert bits(model) == bits(KMeans(9, init=init, n_init=n_init, max_iter=2).fit(X))
    model.save(tmp_path / "model.json")
    assert dkmeans.load(tmp_path / "model.json").get_params() == model.get_params()


@pytest.mark.parametrize("settings", [{}, {"scale": "zscore"}, {"scale": "minmax", "metric": "cosine"}])
def test_reordered_centres_keep_their_bits_and_sizes(settings, tmp_path):
    model, order = KMeans(4, **settings).fit(FRAME), [2, 0, 3, 1]
    distances, counts, labels = model.transform(X), model.counts_, model.labels_
    model.cluster_centers_ = model.cluster_centers_[order]
    model.labels_ = np.argsort(order)[model.labels_]
    model.save(tmp_path / "model.json")
    for one in (model, pickle.loads(pickle.dumps(model)), dkmeans.load(tmp_path / "model.json")):
        np.testing.assert_array_equal(one.transform(X), distances[:, order])
        np.testing.assert_array_equal(one.counts_, counts[order])
        np.testing.assert_array_equal(one.predict(X), np.argsort(order)[labels])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).labels_, model.predict(X))


@pytest.mark.parametrize("is_fitted", [True, False])
def test_other_centres_take_effect(is_fitted):
    model = KMeans(4).fit(X) if is_fitted else KMeans(4)
    model.cluster_centers_ = centers = X[:6].copy()
    centers[...] = 0
    np.testing.assert_array_equal(model.predict(X), plain.nearest(X, X[:6])[0])
    assert model.score(X) == pytest.approx(-plain.nearest(X, X[:6])[1].sum())
    assert (model.n_clusters_, model.counts_.tolist()) == (6, [0] * 6)
    assert model.fingerprint_ in model.summary()


def test_assigned_centres_are_in_the_datas_own_units_and_matched_by_name():
    model = KMeans(4, scale="minmax").fit(FRAME)
    model.cluster_centers_ = FRAME[:5][["c", "a", "b"]]
    np.testing.assert_allclose(model.cluster_centers_, X[:5])
    assert model.predict(X[:5]).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("model", "centers", "error", "message"),
    [
        (lambda: KMeans(4).fit(X), X[:4, :2], InputError, "needs 3 columns"),
        (lambda: KMeans(4).fit(X), X[:4] * np.nan, InputError, "NaN"),
        (lambda: KMeans(4, scale="minmax").fit(X * 1e-100), X[:4] * 1e100, InputError, "overflow"),
        (lambda: KMeans(4, scale="zscore"), X[:4], InputError, "only after a fit"),
        (lambda: DivisiveClustering(4).fit(X), X[:4], AttributeError, "Assign them to a KMeans"),
    ],
)
def test_centres_that_cannot_take_effect_are_refused(model, centers, error, message):
    with pytest.raises(error, match=message):
        model().cluster_centers_ = centers


@pytest.mark.parametrize("estimator", [KMeans, DivisiveClustering])
def test_an_edit_of_the_centres_in_place_is_refused(estimator):
    model = pickle.loads(pickle.dumps(estimator(4).fit(X)))
    with pytest.raises(ValueError, match="read-only"):
        model.cluster_centers_[0] = 0
    with pytest.raises(ValueError, match="WRITEABLE"):
        model.cluster_centers_.flags.writeable = True


def test_labels_come_back_from_joblib_which_maps_large_arrays():
    x = mixture(3000, 3, 4)
    expected = KMeans(3).fit(x).labels_
    for model in Parallel(2, max_nbytes=1000)(delayed(KMeans(3).fit)(rows) for rows in (x, pd.DataFrame(x))):
        np.testing.assert_array_equal(model.labels_, expected, strict=True)


@pytest.mark.filterwarnings("ignore:left out of the features")
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_feature_names_hold_with_embedding_and_text_columns(output):
    frame = pd.DataFrame({"text": "t", "vector": list(X[:, :2]), "size": X[:, 2]})
    both = ColumnTransformer([("all", KMeans(2), ["text", "vector", "size"]), ("one", KMeans(1), ["vector"])])
    pipeline = make_pipeline(both, KMeans(2)).set_output(transform=output).fit(frame)
    assert both.get_feature_names_out().tolist() == ["all__kmeans0", "all__kmeans1", "one__kmeans0"]
    assert pipeline.get_feature_names_out().tolist() == ["kmeans0", "kmeans1"]
    np.testing.assert_array_equal(np.asarray(both.transform(frame))[:, :2], KMeans(2).fit_transform(X))
    with pytest.raises(ValueError, match="feature_names_in_"):
        both.named_transformers_["all"].get_feature_names_out(["text", "size"])
