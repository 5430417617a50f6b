"""The warning that the default start is slow on sparse rows."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn.cluster
from sklearn.feature_extraction.text import TfidfTransformer

from dkmeans import DivisiveClustering, DkmeansWarning, KMeans, MiniBatchKMeans


def documents(n, n_terms, n_words=80):
    """TF-IDF rows of 20 topics, in which a tenth of the words are the topic's own."""
    rng, zipf = np.random.default_rng(0), 1 / np.arange(1, n_terms + 1)
    ranks = rng.choice(n_terms, (n, n_words), p=zipf / zipf.sum())
    topics = np.array([rng.permutation(n_terms) for _ in range(20)])
    terms = np.where(rng.random(ranks.shape) < 0.1, topics[rng.integers(20, size=(n, 1)), ranks], ranks)
    counts = sp.csr_matrix((np.ones(terms.size), (np.arange(n).repeat(n_words), terms.ravel())), (n, n_terms))
    return TfidfTransformer().fit_transform(counts)


TEXT = documents(5000, 4000)


class Started(Exception):
    """The fit has got past its survey."""


def stop_at_the_start(event):
    if event.phase not in ("survey", "compiling"):
        raise Started


def test_it_comes_before_the_start_and_names_starts_that_end_as_low_as_scikit_learn():
    with pytest.warns(DkmeansWarning, match="4,000 columns as dense") as caught, pytest.raises(Started):
        KMeans(20, progress=stop_at_the_start).fit(TEXT)
    assert [one.filename for one in caught] == [__file__]
    names = re.findall(r"init='(.*?)'", str(caught[0].message))
    assert names == ["otsu-var-part", "k-means++"]
    theirs = sklearn.cluster.KMeans(20, random_state=0).fit(TEXT).inertia_
    for name in names:
        assert KMeans(20, init=name).fit(TEXT).inertia_ < 1.02 * theirs


def test_a_tree_is_told_of_its_own_argument():
    with pytest.warns(DkmeansWarning, match="split='otsu-var-part'"), pytest.raises(Started):
        DivisiveClustering(20, progress=stop_at_the_start).fit(TEXT)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        pytest.param(KMeans(20, init="otsu-pca-part"), TEXT, id="asked for"),
        pytest.param(KMeans(20), TEXT[:300], id="few rows"),
        pytest.param(KMeans(20, sample_size=300), TEXT, id="small sample"),
        pytest.param(KMeans(1), TEXT, id="no cut"),
        pytest.param(KMeans(20), documents(5000, 300, 10), id="narrow"),
        pytest.param(KMeans(20), documents(5000, 4097), id="too wide for principal axes"),
        pytest.param(KMeans(20), sp.csr_array(TEXT[:2000, :2000].toarray() + 1), id="no zeros"),
        pytest.param(MiniBatchKMeans(20), TEXT, id="mini-batches"),
    ],
)
def test_other_fits_are_not_warned(model, x):
    with pytest.raises(Started):  # a warning would be raised first
        model.set_params(progress=stop_at_the_start).fit(x)
