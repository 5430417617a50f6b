"""Numbers that break floating-point k-means, against exact fractions."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dkmeans import DivisiveClustering, InputError, KMeans
from dkmeans.arrays import frozen
from dkmeans.passes.sampling.by_number import Draw, First
from dkmeans.prepare.blocks import UNWEIGHTED, Block
from dkmeans.summaries.moments import ONE_GROUP, Precision
from tests import plain
from tests.samples import bits, mixture

X = mixture(400, 3, 4)
INITS = (*plain.DIVISIVE, "maximin", "first", "forgy", "macqueen", "k-means++", "k-means||")


def assert_exact(x, k, w=None, **options):
    """Labels by direct float64 distances, centres the true means, and the true SSE."""
    model = KMeans(k, tol=0, max_iter=500, **options).fit(x, sample_weight=w)
    centers, labels = model.cluster_centers_, model.labels_
    np.testing.assert_array_equal(labels, plain.nearest(x, centers)[0])
    assert model.inertia_ == plain.exact_sse(x, centers, labels, w)
    before = KMeans(k, tol=0, max_iter=model.n_iter_ - 1, **options).fit(x, sample_weight=w).labels_
    np.testing.assert_array_max_ulp(centers, plain.exact_means(x, before, w), 1)
    return model


@pytest.mark.parametrize(
    "x",
    [
        (X / 4 + 1e6).astype(np.float32),
        X + 1e12,
        X * [1e-12, 1e12, 1],
        X * 1e-100,
        X * 1e140,
        (X * 1e37).astype(np.float32),
        (X * 1e-42).astype(np.float32),
        (X * 1e15).astype(np.int64),
    ],
    ids=[
        "float32 at 1e6",
        "at 1e12",
        "unequal",
        "tiny",
        "huge",
        "huge float32",
        "subnormal float32",
        "int64",
    ],
)
@pytest.mark.parametrize("init", ["otsu-pca-part", "k-means++"])
def test_offsets_and_scales_cost_no_accuracy(x, init):
    assert_exact(x, 4, init=init)


@given(st.integers(0, 2**32), st.integers(0, 60), st.integers(0, 40), st.integers(1, 6), st.integers(1, 5))
def test_means_and_errors_are_exact_over_any_range_of_values_and_weights(seed, span, weight_span, d, k):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, d)) * 10.0 ** rng.integers(-span, span + 1, (30, d))
    w = rng.random(30) * 10.0 ** rng.integers(-weight_span, weight_span + 1, 30) if weight_span else None
    assert_exact(x, k, w)


@pytest.mark.parametrize("init", [*plain.DIVISIVE, "maximin", "k-means++"])
def test_a_huge_outlier_gets_its_own_cluster(init):
    x = np.vstack([X, [1e30, 1, 1]])
    model = assert_exact(x, 5, init=init)
    assert model.counts_[model.labels_[-1]] == 1
    if init in plain.DIVISIVE:
        without = KMeans(4, init=init, tol=0).fit(X)
        others = np.delete(model.cluster_centers_, model.labels_[-1], axis=0)
        np.testing.assert_array_equal(others, without.cluster_centers_)
        assert model.inertia_ == without.inertia_


@pytest.mark.parametrize("value", [1e155, -1e200, 1.7e308])
@pytest.mark.parametrize("options", [{}, {"scale": "zscore"}, {"missing": "mean"}], ids=str)
def test_values_whose_squares_overflow_are_refused_by_column(value, options):
    frame = pd.DataFrame(X.copy(), columns=["a", "b", "c"])
    model = KMeans(2, **options).fit(frame)
    frame.loc[399, "b"] = value
    for use in (model.predict, model.score, model.fit):
        with pytest.raises(InputError, match=r"column 'b' .* overflow"):
            use(frame)


def test_values_whose_squares_underflow_are_refused_or_scaled():
    with pytest.raises(InputError, match=r"column \d .* underflow"):
        KMeans(4).fit(X * 2.0**-600)
    scaled = KMeans(4, scale="minmax")
    np.testing.assert_array_equal(scaled.fit_predict(X * 2.0**-600), scaled.fit_predict(X))


def test_twenty_million_single_precision_ones_have_the_exact_mean_and_count():
    model = KMeans(1).fit(da.ones((20_000_000, 1), dtype=np.float32, chunks=(2_000_000, 1)))
    assert (model.cluster_centers_.item(), model.counts_.item(), model.inertia_) == (1, 20_000_000, 0)


def test_half_precision_values_have_the_exact_mean_and_count():
    x = np.random.default_rng(0).normal(300, 2, (100_000, 1)).astype(np.float16)
    model, quarters = KMeans(1).fit(x), int((4 * x.astype(np.float64)).sum())
    assert (model.cluster_centers_.item(), model.counts_.item()) == (quarters / 400_000, 100_000)


def test_totals_hold_a_trillion_rows():
    moments = Precision.widest(3).zeros(1)
    moments.add(frozen(X + 1e6), UNWEIGHTED, ONE_GROUP)
    means, (_, (sse,)) = moments.means(), moments.errors(moments.means())
    for _ in range(32):
        moments = moments + moments
    assert moments.counts.item() == moments.weights().item() == 400 * 2**32
    np.testing.assert_array_equal(moments.means(), means)
    assert moments.errors(means)[1].item() == sse * 2**32


class Rows:
    """Stands in for a run that starts at some row."""

    def __init__(self, x, first_row):
        self.block, self.first_row = Block(frozen(x), UNWEIGHTED, 0, len(x)), first_row

    def blocks(self):
        return [self.block]


def test_row_numbers_do_not_wrap_at_32_bits():
    draw, far = Draw(3, 5, seed=0), 2**32
    whole = draw.scan(Rows(X, far)).rows()
    halves = draw.scan(Rows(X[:150], far)) + draw.scan(Rows(X[150:], far + 150))
    np.testing.assert_array_equal(halves.rows(), whole)
    assert not np.array_equal(draw.scan(Rows(X, 0)).rows(), whole)
    first = First(3, 4).scan(Rows(X[:2], far - 2)) + First(3, 4).scan(Rows(X[2:], far))
    np.testing.assert_array_equal(first.rows(), X[:4])


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20, 2.0**-400, 2.0**400])
def test_a_power_of_two_changes_neither_labels_nor_iterations(init, factor):
    model, scaled = KMeans(7, init=init).fit(X), KMeans(7, init=init).fit(X * factor)
    np.testing.assert_array_equal(scaled.labels_, model.labels_)
    assert (scaled.n_iter_, scaled.inertia_) == (model.n_iter_, model.inertia_ * factor**2)


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("factor", [2.0**-300, 2.0**300])
def test_a_power_of_two_in_the_weights_changes_no_centre(init, factor):
    w = np.random.default_rng(0).uniform(0.1, 5, len(X))
    one, other = (KMeans(7, init=init).fit(X, sample_weight=weights) for weights in (w, w * factor))
    assert one.fingerprint_ == other.fingerprint_


@pytest.mark.parametrize("scale", [None, "minmax", "zscore"])
@pytest.mark.parametrize("init", plain.DIVISIVE)
def test_a_constant_column_changes_nothing(scale, init):
    with_constant = KMeans(4, init=init, scale=scale).fit(np.insert(X, 1, 0.1, axis=1))
    without = KMeans(4, init=init, scale=scale).fit(X)
    np.testing.assert_array_equal(
        with_constant.cluster_centers_, np.insert(without.cluster_centers_, 1, 0.1, 1)
    )
    assert with_constant.inertia_ == without.inertia_


@pytest.mark.parametrize("init", INITS)
def test_one_column_one_cluster_and_a_cluster_for_each_row_work(init):
    assert_exact(X[:, :1], 3, init=init)
    assert_exact(X, 1, init=init)
    model = KMeans(12, init=init).fit(X[:12])
    np.testing.assert_array_equal(model.cluster_centers_[model.labels_], X[:12])
    assert model.inertia_ == 0
    assert KMeans(1, init=init).fit(X[:1]).cluster_centers_.tolist() == X[:1].tolist()


@pytest.mark.parametrize("split", plain.DIVISIVE)
@pytest.mark.parametrize("weights", [[1, 1], [1, 1e20], [1e20, 1]])
@pytest.mark.parametrize("value", [1.0, 0.1, -1e12])
def test_rounding_leaves_no_side_of_a_cut_empty(split, weights, value):
    x = np.array([[value, value], [np.nextafter(value, np.inf)] * 2])
    model = DivisiveClustering(2, split=split).fit(x, sample_weight=weights)
    np.testing.assert_array_equal(model.cluster_centers_[model.labels_], x)


@pytest.mark.parametrize("dtype", ["f2", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "?"])
def test_the_extremes_of_a_dtype_count_as_their_float64_values(dtype):
    x = np.random.default_rng(0).integers(0, 100, (60, 4)).astype(dtype)
    if x.dtype.kind != "b":
        limits = np.finfo(dtype) if x.dtype.kind == "f" else np.iinfo(dtype)
        x[:3, 0] = limits.min, limits.max, limits.max - 1
    assert bits(KMeans(3).fit(x)) == bits(KMeans(3).fit(x.astype(np.float64)))
