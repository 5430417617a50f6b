"""Hartigan's moves, against a plain version that knows no formula and measures every SSE from the rows."""

import numpy as np
import pytest

from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.kernels.refine.hartigan import cheapest, move, recenter
from dkmeans.kernels.search.distances import by_column
from dkmeans.passes.refine.hartigan import Gathered
from tests import plain
from tests.samples import mixture


def plain_centers(x, w, labels, cosine):
    means = np.array([np.average(x[labels == k], 0, w[labels == k]) for k in range(labels.max() + 1)])
    return plain.unit(means) if cosine else means


def plain_sse(x, w, labels, cosine):
    return w @ ((x - plain_centers(x, w, labels, cosine)[labels]) ** 2).sum(axis=1)


def plain_moves(x, w, labels, cosine):
    """Each sweep finds every row's best cluster, and then makes the moves that still gain."""

    def sse_with(i, k):
        moved = np.where(np.arange(len(x)) == i, k, labels)
        return plain_sse(x, w, moved, cosine) if labels[i] in moved else np.inf

    while True:
        before = labels.copy()
        targets = [np.argmin([sse_with(i, k) for k in range(labels.max() + 1)]) for i in range(len(x))]
        for i, k in enumerate(targets):
            if sse_with(i, k) < sse_with(i, labels[i]):
                labels[i] = k
        if (labels == before).all():
            return labels


@pytest.mark.parametrize("cosine", [False, True])
@pytest.mark.parametrize(("n", "d", "k"), [(16, 2, 7), (37, 3, 4), (33, 20, 5)])
def test_rows_settle_as_in_the_plain_version(n, d, k, cosine):
    x, w = mixture(n, d, 3, seed=n, spread=1) + 2, np.random.default_rng(0).uniform(0.2, 3, n)
    x = plain.unit(x) if cosine else x
    start = plain.nearest(x, x[:k])[0]
    labels = plain_moves(x, w, start.copy(), cosine)
    found = Gathered(x, w, cosine, FOR_PASSES).settle(x[:k])
    assert (labels != start).any()
    np.testing.assert_allclose(found.centers, plain_centers(x, w, labels, cosine), rtol=1e-11)
    assert found.sse == pytest.approx(plain_sse(x, w, labels, cosine), rel=1e-11)


def test_a_row_leaves_its_nearest_centre_if_that_lowers_the_sse():
    found = Gathered(np.array([[0.0], [2], [3.5]]), np.ones(3), False, FOR_PASSES).settle(
        np.array([[1.0], [3.5]])
    )
    assert (found.centers.tolist(), found.sse) == ([[0], [2.75]], 1.125)


def test_kernels_refuse_arrays_that_do_not_belong_together():
    rows = Gathered(np.eye(3), np.ones(3), False, FOR_PASSES)
    x, w, labels, centers = rows.x, np.ones(3), np.arange(3, dtype=np.int32), np.eye(3)
    for call in (
        lambda: cheapest(by_column(np.ones((17, 3))), w, labels, centers, w, False),
        lambda: recenter(x, w, labels + 1, centers, False),
        lambda: move(x, w, labels, labels + 1, centers, w, False),
    ):
        with pytest.raises(IndexError, match="do not belong together"):
            call()
