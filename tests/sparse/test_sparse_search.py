"""The search on sparse rows, against the definition in plain NumPy."""

import numpy as np
import pytest

from dkmeans.csr import Csr
from dkmeans.kernels.search.nearest import ROUGHNESS, Bounds, Frame, Search
from tests.samples import fixed_sparse


def defined(x, centers, offsets):
    return np.cumsum((x[:, None] - centers) ** 2, axis=2)[:, :, -1] + offsets


@pytest.mark.parametrize("size", [1e-160, 1e-155, 1, 1e149])
@pytest.mark.parametrize("has_offsets", [False, True])
@pytest.mark.parametrize("shift", [0, 1e7])
def test_labels_follow_the_definition_through_near_ties_and_moves(size, has_offsets, shift):
    rng, x = np.random.default_rng(0), fixed_sparse(300, 70, 4)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[:, 0] += shift
    x, frame, before = x * size / (1 + shift), None, None
    centers, offsets = np.vstack([x[:17], x[:2], x[:2] * (1 + 2e-16)]), np.zeros(21)
    rows, bounds, skipped = Csr.of(x), Bounds.blank(len(x), 21, 0), 0
    for step in range(8):
        search = Search(centers, frame := frame or Frame.around(centers), offsets)
        _, n_distances = search.update(rows, bounds, before and search.drifts(before))
        distances = defined(x, centers, offsets)
        assert np.array_equal(bounds.labels, distances.argmin(axis=1))
        assert np.array_equal(search.ranked(rows, 3), distances.argsort(axis=1, kind="stable")[:, :3].T)
        plain = defined(x, centers, 0)
        assert np.array_equal(search.own_distances(rows, bounds.labels), plain[np.arange(300), bounds.labels])
        np.testing.assert_allclose(search.all_distances(rows), plain, rtol=ROUGHNESS)
        before, skipped = search, skipped + 300 * 21 - n_distances
        centers = centers + (x[rng.integers(300, size=21)] - centers) * 10.0**-step * rng.random((21, 1))
        if has_offsets:
            offsets = offsets + rng.random(21) * 10.0**-step * (size / (1 + shift)) ** 2
    assert skipped or size < 1 or shift


@pytest.mark.parametrize("size", [1e-170, 1, 1e153])
@pytest.mark.parametrize("offset", [0, 1, 1e20, np.inf])
def test_nearest_centres_are_ranked_by_the_definition_among_many_ties(size, offset):
    rng = np.random.default_rng(1)
    x, centers = (size * rng.choice([0, 0, 0, 1, 1 + 2**-52], (n, 12)) for n in (60, 21))
    offsets = rng.choice([0, offset * size * size], 21)
    order = defined(x, centers, offsets).argsort(axis=1, kind="stable").T
    for n_wanted in 1, 2, 8, 21:
        assert np.array_equal(Search(centers, offsets=offsets).ranked(Csr.of(x), n_wanted), order[:n_wanted])


def test_ranks_are_lexicographic():
    x = np.random.default_rng(0).choice([0, 0, 0, 1, -1, 2.5, -1e-320], (400, 4))
    assert np.array_equal(Csr.of(x).ranks(), np.unique(x, axis=0, return_inverse=True)[1].ravel())
