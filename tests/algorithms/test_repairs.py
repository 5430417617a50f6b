"""Fits that end absurdly are repaired, with the same bits every way. All others stay as they are."""

from contextlib import nullcontext
from functools import cache
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.base import clone

import dkmeans
from dkmeans import DkmeansWarning, KMeans, MiniBatchKMeans
from dkmeans.algorithms import thresholds
from tests import plain
from tests.samples import bits, mixture


def with_far_rows(n_rows=4000, n_columns=24, lengths=(1000,) * 30, copies=1):
    x = mixture(n_rows, n_columns, 12)
    far = np.random.default_rng(1).normal(size=(len(lengths), n_columns)) * np.c_[list(lengths)]
    x[-copies * len(far) :] += far.repeat(copies, axis=0)
    return x


def mostly_zeros():
    rng = np.random.default_rng(0)
    x = rng.random((700, 1030)) * (rng.random((700, 1030)) < 0.02)
    x[-30:] *= 1000
    return x


def far_groups(n_rows):
    rng = np.random.default_rng(0)
    groups = rng.choice(4, n_rows, p=[0.7, 0.17, 0.08, 0.05])
    return 1e5 * rng.normal(size=(4, 6))[groups] + rng.normal(size=(n_rows, 6))


def heavy_rows(seed, n_rows, spread):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_rows, 2)), rng.lognormal(0, spread, n_rows)


def other_directions():
    x = mixture(4000, 24, 12) + 300
    x[-30:] = np.random.default_rng(1).normal(size=(30, 24))
    return x


GROUPS = far_groups(12_000)
SAMPLED = MiniBatchKMeans(48, sample_size=600, max_iter=3)
FAR_ROWS = {
    "sample": (SAMPLED, with_far_rows(), None),
    "weights": (SAMPLED, with_far_rows(), np.arange(4000) % 7 / 3),
    "a plain start": (clone(SAMPLED).set_params(init="first"), with_far_rows(), None),
    "groups": (SAMPLED, with_far_rows(copies=4), None),
    "many scales": (SAMPLED, with_far_rows(lengths=np.logspace(2, 6, 30)), None),
    "cosine": (clone(SAMPLED).set_params(metric="cosine"), other_directions(), None),
    "mostly zeros": (
        MiniBatchKMeans(40, init="otsu-var-part", sample_size=300, max_iter=2),
        mostly_zeros(),
        None,
    ),
    "wide": (MiniBatchKMeans(128, max_iter=3), with_far_rows(3000, 256, (1000,) * 70).astype("f4"), None),
}
MISSED_LIMITS = {
    "heavy rows": (
        KMeans(6, init=heavy_rows(2, 6, 0)[0], balance=0.01, max_iter=2),
        *heavy_rows(2, 1000, 1.5),
    ),
    "far groups": (KMeans(20, balance=0.01, max_iter=1), GROUPS, None),
    "given centres": (KMeans(20, balance=0, init=GROUPS[-20:], max_iter=0), GROUPS, None),
}
CASES = FAR_ROWS | MISSED_LIMITS


@pytest.fixture(autouse=True)
def _few_price_rounds(request):
    """Let the method give up on far groups after one round, as it does on harder ones after hundreds."""
    name = getattr(request.node, "callspec", mock.Mock(params={})).params.get("name")
    rounds = 1 if name in ("far groups", "given centres") else thresholds.MOST_PRICE_ROUNDS
    with mock.patch("dkmeans.algorithms.thresholds.MOST_PRICE_ROUNDS", rounds):
        yield


@cache
def fitted(name):
    model, x, w = CASES[name]
    return clone(model).fit(x, sample_weight=w)


def unrepaired(model, x, w=None):
    with mock.patch("dkmeans.algorithms.fitting._repaired", lambda data, k, found, *_: found):
        return clone(model).fit(x, sample_weight=w)


@pytest.mark.parametrize("name", FAR_ROWS)
def test_far_rows_get_centres(name):
    (model, x, w), found = CASES[name], fitted(name)
    exact = KMeans(model.n_clusters, init="otsu-var-part", metric=model.metric, max_iter=10)
    least, before = exact.fit(x, sample_weight=w).inertia_, unrepaired(model, x, w)
    assert found.inertia_ < 1.1 * least < 1.5 * least < before.inertia_
    assert found.score(x, sample_weight=w) == pytest.approx(-found.inertia_)
    assert found.counts_.tolist() == np.bincount(found.labels_).tolist()
    assert (found.recipe_.repair, found.n_iter_) == ("far rows", before.n_iter_)
    assert str(found.recipe_) == f"{before.recipe_}, repaired for far rows"


@pytest.mark.parametrize("name", MISSED_LIMITS)
def test_missed_limits_are_met(name):
    (model, x, w), found = CASES[name], fitted(name)
    labels = (plain.squared_distances(x, found.cluster_centers_) + found.offsets_).argmin(axis=1)
    weights = np.bincount(labels, w)
    np.testing.assert_allclose(found.weights_, weights)
    assert np.abs(weights / weights.mean() - 1).max() <= model.balance
    assert found.recipe_.repair == "missed limits"
    if name == "given centres":
        np.testing.assert_array_equal(found.cluster_centers_, model.init)
    if name == "heavy rows":
        with pytest.warns(DkmeansWarning, match="not within balance"):
            assert found.inertia_ < 1.02 * unrepaired(model, x, w).inertia_


PROMISED = ["weights", "mostly zeros", "heavy rows", "far groups"]


@pytest.mark.parametrize("name", PROMISED)
def test_order_chunks_threads_memory_and_format_change_no_bit(name, tmp_path):
    model, x, w = CASES[name]
    order = np.random.default_rng(0).permutation(len(x))
    x, w = x[order], None if w is None else w[order]
    np.save(path := tmp_path / "rows.npy", x)
    tight = "30MB" if name == "mostly zeros" else "12MB"
    with dask.config.set(num_workers=2), mock.patch("dkmeans.engine.scan_setup._SMALL_WORK", 1):
        for rows, limit in (csr_array(x), None), (da.from_array(x, (len(x) // 3, 500)), None), (path, tight):
            other = clone(model).set_params(memory_limit=limit).fit(rows, sample_weight=w)
            assert (bits(other), other.recipe_) == (bits(fitted(name)), fitted(name).recipe_)


@pytest.mark.parametrize("name", ["many scales", "far groups"])
def test_a_repair_resumes_and_its_recipe_is_stored(name, tmp_path):
    (model, x, w), events = CASES[name], []
    n_before = -1

    def count(event):
        events.extend([event] * (event.fraction == 1))
        if len(events) == n_before:
            raise KeyboardInterrupt

    with pytest.warns(DkmeansWarning) if model.balance else nullcontext():
        unrepaired(clone(model).set_params(progress=count), x, w)
    n_method = len(events)
    for n_more in (-1, 2, 4, 7):
        events.clear()
        n_before, resumed = n_method + n_more, clone(model).set_params(checkpoint=tmp_path / str(n_more))
        with pytest.raises(KeyboardInterrupt):
            clone(resumed).set_params(progress=count).fit(x, sample_weight=w)
        resumed.fit(x, sample_weight=w).save(tmp_path / f"{n_more}.json")
        loaded = dkmeans.load(tmp_path / f"{n_more}.json")
        assert (bits(loaded), loaded.recipe_) == (bits(fitted(name)), fitted(name).recipe_)


@pytest.mark.parametrize(
    "model", [MiniBatchKMeans(48, max_iter=2), SAMPLED, KMeans(6, balance=0.02, max_iter=2)], ids=str
)
def test_the_test_costs_a_healthy_fit_no_pass(model):
    x = mixture(20_000, 4, 12)
    found, before = clone(model).fit(x), unrepaired(model, x)
    assert (bits(found), found.n_passes_, found.recipe_) == (bits(before), before.n_passes_, before.recipe_)


def test_far_rows_that_no_centres_could_serve_change_no_bit():
    x = with_far_rows(20_000, lengths=(1000,) * 200)
    found, before = MiniBatchKMeans(8).fit(x), unrepaired(MiniBatchKMeans(8), x)
    assert (bits(found), found.recipe_.repair) == (bits(before), None)
    assert found.n_passes_ > before.n_passes_


def test_limits_that_cannot_be_met_change_no_bit():
    model, (x, w) = KMeans(6, balance=0, max_iter=2, init="first"), heavy_rows(0, 500, 1)
    with pytest.warns(DkmeansWarning, match="not within balance"):
        found, before = clone(model).fit(x, sample_weight=w), unrepaired(model, x, w)
    assert (bits(found), found.n_passes_) == (bits(before), before.n_passes_)
