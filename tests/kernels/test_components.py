"""The products and the eigenvectors behind principal components."""

from contextlib import closing

import numpy as np
import pytest

from dkmeans.csr import Csr
from dkmeans.kernels.components.eigen import eigen
from dkmeans.kernels.parallel.team import Team
from dkmeans.kernels.uncompiled import without_kernels
from dkmeans.prepare import products
from dkmeans.prepare.products import product


def in_order(a, b):
    out = np.zeros((len(a), b.shape[1]))
    for column, row in zip(a.T, b, strict=True):
        out += column[:, None] * row
    return out


@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (0, 3, 2), (3, 0, 2), (5, 257, 7), (70, 600, 137)])
def test_every_form_of_a_product_adds_from_the_first_term_to_the_last(n, d, k, monkeypatch):
    rng = np.random.default_rng(n)
    a, b = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.5), rng.normal(size=(d, k))

    def forms():
        return [product(a, b), product(a.T, b, transposed=True), product(Csr.of(a), b)]

    found = forms()
    with without_kernels():
        found += forms()
    monkeypatch.setattr(products, "_SHARE_WORK", 1)
    with closing(Team(2, 2)) as team, team.led():
        found += forms()
    assert {each.tobytes() for each in found} == {in_order(a, b).tobytes()}


def symmetric(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


MATRICES = {
    "one entry": np.array([[3.0]]),
    "zeros": np.zeros((4, 4)),
    "diagonal": np.diag([1.0, 5, 5, 0, 2]),
    "ones": np.ones((9, 9)),
    "both signs": symmetric(np.linspace(-1, 2, 60)),
    "repeated": symmetric(np.repeat([2.0, 1, 0], 12)),
    "close pairs": np.diag(np.abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1),
    "huge": symmetric(np.arange(7.0)) * 1e300,
    "tiny": symmetric(np.arange(7.0)) * 1e-300,
}


@pytest.mark.parametrize("name", MATRICES)
def test_eigenvalues_are_lapacks_and_vectors_are_orthonormal(name):
    matrix = MATRICES[name]
    values, vectors = eigen(np.triu(matrix))
    close = {"rtol": 0, "atol": 1e-13 * np.abs(matrix).max()}
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1], **close)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, **close)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(matrix)), atol=1e-13)


def test_small_eigenvalues_of_unscaled_columns_keep_their_digits():
    sizes = np.array([1e-3, 1e9, 1, 1e4])
    correlations = symmetric(np.array([2.0, 1, 0.7, 0.3]))
    values, _ = eigen(correlations * sizes * sizes[:, None])
    assert values.prod() == pytest.approx(np.linalg.det(correlations) * sizes.prod() ** 2, rel=1e-9)
