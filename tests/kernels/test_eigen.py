"""The principal axis, against LAPACK."""

import numpy as np
import pytest

from dkmeans import DivisiveClustering
from dkmeans.kernels.tree.eigen import covariance_axis, rows_axis
from tests import plain

SPECTRA = {
    "even": lambda n: np.arange(1.0, n + 1),
    "close": lambda n: np.append(np.linspace(0, 1 - 1e-5, n - 1), 1),
    "steep": lambda n: 1e-3 ** np.arange(n)[::-1] * 1e200,
    "rank one": lambda n: np.eye(n)[-1] * 1e-200,
}
GO_ON = np.zeros(1, bool)


def top_eigenvector(matrix):
    """As the products of rows whose sums are zero and whose weight is one."""
    products = np.pad(matrix, (0, 1))
    products[-1, -1] = 1
    return covariance_axis(products[np.triu_indices(len(products))], len(matrix), GO_ON)


def with_spectrum(values):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    matrix = vectors * values @ vectors.T
    return (matrix + matrix.T) / 2, vectors


def assert_parallel(found, expected):
    np.testing.assert_allclose(found / np.linalg.norm(found) * np.sign(found @ expected), expected, atol=1e-6)


@pytest.mark.parametrize("n", [1, 2, 3, 9, 24, 25, 150])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_top_eigenvector_is_found(n, spectrum):
    matrix, vectors = with_spectrum(SPECTRA[spectrum](n))
    assert_parallel(top_eigenvector(matrix), vectors[:, -1])


def test_opposed_columns_do_not_give_the_minor_axis():
    assert_parallel(top_eigenvector(np.array([[1, -0.9], [-0.9, 1]])), np.array([1, -1]) / np.sqrt(2))


@pytest.mark.parametrize("n", [4, 40])
def test_equal_eigenvalues_give_a_top_vector_and_the_lowest_column_if_one_is(n):
    matrix, _ = with_spectrum(np.append(np.linspace(0, 1, n - 2), [2, 2]))
    found = top_eigenvector(matrix)
    np.testing.assert_allclose([np.linalg.norm(found), found @ matrix @ found], [1, 2])
    assert top_eigenvector(np.diag([1.0] + [2.0] * (n - 1))).tolist() == np.eye(n)[1].tolist()
    assert not top_eigenvector(np.zeros((n, n))).any()


def test_a_matrix_of_rounding_noise_has_no_axis():
    assert not top_eigenvector(np.array([[1e-3, 5, 0], [5, 1e-3, 1], [0, 1, 0]])).any()


@pytest.mark.parametrize("seed", range(20))
def test_weights_that_drown_the_covariance_still_give_one_tree(seed):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(40, 4)), 10.0 ** rng.uniform(-200, 0, 40)
    one, other = (DivisiveClustering(20).fit(x[::step], sample_weight=w[::step]) for step in (1, -1))
    assert (one.fingerprint_, one.tree_.rules()) == (other.fingerprint_, other.tree_.rules())


def test_a_few_wide_rows_give_their_first_singular_vector():
    x = np.random.default_rng(0).normal(size=(7, 90))
    assert_parallel(rows_axis(x, GO_ON), np.linalg.svd(x)[2][0])


@pytest.mark.parametrize(("n", "d"), [(9000, 3), (300, 40), (15, 40)])
@pytest.mark.parametrize("weights", [None, "whole", "any"])
def test_the_axis_of_a_split_is_that_of_the_covariance_with_its_largest_component_positive(n, d, weights):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, d)) @ rng.normal(size=(d, d)) + 1e6
    w = {None: None, "whole": rng.integers(1, 5000, n), "any": np.exp(rng.normal(size=n))}[weights]
    (split,) = DivisiveClustering(2).fit(x, sample_weight=w).tree_.splits
    np.testing.assert_allclose(split.axis, plain.principal_axis(x, np.ones(n) if w is None else w), atol=2e-5)
