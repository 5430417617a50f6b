"""The NumPy forms give the bits of their kernels."""

from contextlib import nullcontext

import numpy as np
import pytest

from dkmeans.arrays import frozen
from dkmeans.csr import Csr
from dkmeans.kernels import uncompiled
from dkmeans.kernels.search.nearest import Search
from dkmeans.kernels.search.uncompiled import UncompiledSearch
from dkmeans.kernels.tree.cuts import project
from tests.kernels.test_nearest import CASES, ranks_of


def rows_of(case, d):
    """Yield rows of each type, of which a third of the values and one whole row are zero."""
    rng, (make, dtypes) = np.random.default_rng([40, d]), CASES[case]
    for dtype in dtypes:
        yield frozen(
            (make(rng, 30, d) * (rng.random((30, d)) > 1 / 3) * np.sign(range(30))[:, None]).astype(dtype)
        )


def both_forms(function, *arguments):
    """Return, for the kernel and for NumPy, the bytes of the result and of the arrays that were given."""
    found = []
    for context in nullcontext, uncompiled.without_kernels:
        written = {id(one): one.copy() for one in arguments if isinstance(one, np.ndarray) and one.flags["W"]}
        with context():
            result = function(*(written.get(id(one), one) for one in arguments))
        found.append([np.asarray(one).tobytes() for one in (result, *written.values()) if one is not None])
    return found


@pytest.mark.parametrize("d", [1, 7, 130])
@pytest.mark.parametrize("case", CASES)
def test_rows_are_prepared_alike(case, d):
    shift, divisor = np.linspace(-1, 1, d), np.geomspace(1e-300, 3, d)
    for x in rows_of(case, d):
        for call in [
            (uncompiled.all_below, x, 1e38),
            (uncompiled.all_below, frozen(np.where(x > 1, np.nan, x)), 2.0**500),
            (uncompiled.rescale, x, shift, divisor),
            (uncompiled.normalize, x.astype(np.float64)),
            (uncompiled.normalized, Csr.of(x).arrays),
        ]:
            compiled, plain = both_forms(*call)
            assert compiled == plain, call[0].__name__


@pytest.mark.parametrize("d", [1, 4, 7, 130])
@pytest.mark.parametrize("case", ["blobs", "mixed units", "shifted by 1e12"])
def test_a_row_that_lies_on_a_cut_goes_the_same_way(case, d):
    origins, axes = np.random.default_rng(41).normal(size=(2, 1, d))
    children, picks = np.array([1, 3, -1, -1, -1], np.int32), np.array([-1, d - 1, 0, 0, 0], np.int32)
    for x in rows_of(case, d):
        root = np.zeros(len(x), np.int32)
        for i, on_cut in enumerate(project(x, root, picks, origins, axes, np.empty(0))[:8]):
            for threshold in on_cut, np.nextafter(on_cut, -np.inf):
                cuts = children, np.array([threshold, x[i, -1], 0, 0, 0]), picks, origins, axes, np.empty(0)
                for rows in x, Csr.of(x):
                    compiled, plain = both_forms(uncompiled.descend, rows, root, *cuts)
                    assert compiled == plain


@pytest.mark.parametrize(("d", "k"), [(1, 1), (3, 20), (130, 70)])
@pytest.mark.parametrize("case", CASES)
def test_ranks_are_the_definitions(case, d, k):
    """Some centres are equal, some all but equal, and some have an offset that hides their distances."""
    rng = np.random.default_rng(42)
    for x in rows_of(case, d):
        centers = x[rng.integers(len(x), size=k)] * (1 - rng.choice([0, 2.0**-52, 0.1], size=(k, 1)))
        for offsets in np.zeros(k), rng.choice([0, 1e300], size=k), rng.choice([0, np.inf], size=k):
            compiled, search = Search(centers, offsets=offsets), UncompiledSearch(centers, offsets)
            order = ranks_of(x, compiled)
            for rows in x, Csr.of(x):
                np.testing.assert_array_equal(search.labels(rows), order[0])
                labels, squares = search.nearest(rows, min(k, 4))
                np.testing.assert_array_equal(labels.T, order[:4])
                np.testing.assert_array_equal(squares, compiled.nearest(rows, min(k, 4))[1])
                np.testing.assert_array_equal(
                    squares, np.take_along_axis(compiled.all_distances(rows), labels, 1)
                )
