"""The leading eigenvectors of a large symmetric matrix, of which only products are known.

It is the block Lanczos method with full reorthogonalisation and thick restarts. Each step multiplies a block
of vectors, and adds what is new in the result to a basis. The best vectors within that basis are the answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.components.eigen import eigen
from dkmeans.kernels.hashing import uniforms
from dkmeans.prepare.products import product

_BLOCKS, _KEPT_BLOCKS = 5, 2  # that the basis holds, and that are left of it after a restart
_WORKING_BLOCKS = 5  # of memory beside the basis
_MOST_STEPS = 200  # only a guard
_DEPENDENT = 2.0**-40  # a direction with less of a block's squared length is lost in rounding
# A product is rounded in proportion to the greatest eigenvalue, which blurs those below this share of it.
_BLURRED = 2.0**-13

OfVectors = Callable[[Array], Array]  # takes them as columns


def block_size(k: int) -> int:
    """Return how many vectors a step multiplies. Spare ones make the last of the k converge sooner."""
    return (k + max(10, k // 8) + 7) & -8


def is_small(d: int, k: int) -> bool:
    """Tell whether a basis would be all of the space, so that the matrix may as well be solved whole."""
    return d <= _BLOCKS * block_size(k)


def memory(d: int, k: int) -> tuple[int, int]:
    """Return the bytes of a block in the search for k eigenvectors of length d, and those of all else."""
    width, size = (d, d) if is_small(d, k) else (block_size(k), _BLOCKS * block_size(k))
    return 8 * d * width, 8 * d * (size + _WORKING_BLOCKS * width) + 48 * size * size


def leading(
    times: OfVectors, deviations: Array, k: int, tolerance: float, known: Array, blur: OfVectors
) -> tuple[Array, Array]:
    """Return the k greatest eigenvalues of a semi-definite matrix, and their vectors as columns.

    Of a small matrix it returns all.

    `times` multiplies by the matrix, and `deviations` are the roots of its diagonal. The search starts from
    the `known` vectors, and ends when the values are likely to grow by less than the share `tolerance`.
    `blur` gives the eigenvalues that rounding alone could give some vectors.
    """
    if is_small(len(deviations), k):
        return eigen(times(np.eye(len(deviations))))
    values, vectors = _search(times, deviations, k, tolerance, known, None)
    if len(values) < k or values[-1] < _BLURRED * values[0]:
        # As with an outlier. Once the great vectors lead the basis, only the rounding's square is left.
        values, vectors = _search(times, deviations, k, tolerance, vectors, blur)
    return values, vectors


def _search(
    times: OfVectors, deviations: Array, k: int, tolerance: float, known: Array, blur: OfVectors | None
) -> tuple[Array, Array]:
    """Search once. Values far below their mean need not converge, or with `blur` only those below that."""
    d, size = len(deviations), block_size(k)
    basis, projected = np.empty((_BLOCKS * size, d)), np.zeros((0, 0))
    block, history = _noise(d, size - known.shape[1]) * deviations[:, None], list[Array]()
    for _ in range(2):
        _remove(known.T, block)
        block = _orthonormal(block)
    block = np.hstack([known, block])
    least, slack = (-math.inf, 100) if blur is None else (blur(block[:, -1:])[0], math.inf)
    while True:
        old, m = len(projected), len(projected) + block.shape[1]
        basis[old:m], block = block.T, times(block)
        projected = np.pad(projected, (0, m - old))
        projected[:, old:] = _remove(basis[:m], block)
        values, mixtures = eigen(projected)
        history.append(np.pad(values[:k], (0, max(0, k - m))).clip(least))
        if len(history) == _MOST_STEPS or _has_converged(history, tolerance, slack):
            break
        following = _orthonormal(block)
        _remove(basis[:m], following)
        if not (following := _orthonormal(following, least=0.25)).size:
            break
        block = following
        if m + block.shape[1] > len(basis):
            n_kept = _KEPT_BLOCKS * size
            basis[:n_kept] = product(mixtures[:, :n_kept], basis[:m], transposed=True)
            projected = np.diag(values[:n_kept])
    # What the last product left outside the basis multiplies the answer once more, without a pass.
    values, mixtures = values[:k], mixtures[:, :k]
    vectors = product(basis[:m], mixtures, transposed=True)
    vectors += product(block, mixtures[old:] / np.maximum(values, 2.0**-26 * values[0]))
    return values, _nearest_orthonormal(vectors)


def _has_converged(history: list[Array], tolerance: float, slack: float) -> bool:
    """Tell whether later steps would gain little, if gains go on falling as the last two did."""
    if len(history) < 3:
        return False
    first, second, third = history[-3:]
    sizes = len(third) * (np.abs(third) + math.fsum(third) / len(third) / slack)
    before, last = math.fsum((second - first) / sizes), math.fsum((third - second) / sizes)
    return last <= tolerance / 16 or last * last <= tolerance * (before - last)


def _remove(basis: Array, block: Array) -> Array:
    """Take the directions of the basis, which are rows, out of a block. Returns how much of each it had."""
    parts = product(basis, block)
    block -= product(basis, parts, transposed=True)
    return parts


def _orthonormal(block: Array, least: float = 0.0) -> Array:
    """Return orthonormal columns that span a block, without directions of squared length below `least`."""
    gram = product(block, block, transposed=True)
    lengths = np.ones(len(gram)) if least else np.sqrt(gram.diagonal()).clip(2.0**-200)
    values, vectors = eigen(gram / lengths / lengths[:, None])
    kept = values > max(least, _DEPENDENT)
    return product(block, vectors[:, kept] / lengths[:, None] / np.sqrt(values[kept]))


def _nearest_orthonormal(block: Array) -> Array:
    """Return the orthonormal columns that are nearest to these, which nearly are so."""
    values, vectors = eigen(product(block, block, transposed=True))
    return product(block, product(vectors / np.sqrt(values), vectors.T))


def _noise(d: int, n: int) -> Array:
    """Return the fixed start: pseudo-random numbers, to which no pattern in the data is at right angles."""
    return uniforms(np.uint64(0), np.arange(d * n)).reshape(d, n) - 0.5
