"""NumPy forms of the kernels that prepare rows and descend a tree, so that a few rows need no compiling.

Each function here calls its kernel, except within `without_kernels`. Both forms give the same bits: NumPy
rounds each operation as a kernel does, and `running_sum` adds in a kernel's order. Any step that `predict`
takes needs such a form. `search.uncompiled` has the search's.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Matrix, dense_rows
from dkmeans.kernels import dense_or_sparse, rows
from dkmeans.kernels.sparse import rows as sparse

F = TypeVar("F", bound=Callable[..., Any])

_is_without_kernels = ContextVar("is_without_kernels", default=False)
is_without_kernels = _is_without_kernels.get


@contextmanager
def without_kernels() -> Iterator[None]:
    """Make this thread take the NumPy forms within the context."""
    token = _is_without_kernels.set(True)
    try:
        yield
    finally:
        _is_without_kernels.reset(token)


def numpy_form_of(kernel: Callable[..., Any]) -> Callable[[F], F]:
    """Make a function call `kernel` in its place, except within `without_kernels`."""

    def decorate(plain: F) -> F:
        @wraps(plain)
        def either(*arguments: Any) -> Any:
            if not is_without_kernels():
                return kernel(*arguments)
            with np.errstate(all="ignore"):  # as in a kernel
                return plain(*arguments)

        return cast(F, either)

    return decorate


def running_sum(terms: Array) -> Array:
    """Add along the last axis from the first term to the last. NumPy's `sum` adds in pairs."""
    return terms.cumsum(axis=-1)[..., -1] if terms.shape[-1] else np.zeros(terms.shape[:-1])


@numpy_form_of(rows.all_below)
def all_below(x: Array, limit: float) -> bool:
    """Return whether every value's magnitude is below `limit`. A NaN's is not."""
    return float(np.abs(x).max(initial=0)) < limit


@numpy_form_of(rows.rescale)
def rescale(x: Array, shift: Array, divisor: Array) -> Array:
    """Return (x - shift) / divisor in float64."""
    return (x - shift) / divisor


@numpy_form_of(rows.normalize)
def normalize(x: Array) -> Array:
    """Give each float64 row unit length, in place, and return a mask of the rows that are zero."""
    largest = np.abs(x).max(axis=1, initial=0)
    x *= np.ldexp(1.0, np.maximum(1023 - (largest.view(np.int64) >> 52), -1022))[:, None]
    x /= np.where(largest > 0, np.sqrt(running_sum(x * x)), 1.0)[:, None]
    return largest == 0


@numpy_form_of(sparse.normalized)
def normalized(x: sparse.Sparse) -> Array:
    """Return the stored values of sparse rows at unit length."""
    values = x[2].copy()
    for first, stop in pairwise(x[0]):
        normalize(values[None, first:stop])
    return values


@numpy_form_of(dense_or_sparse.descend)
def descend(
    x: Matrix,
    nodes: Array,
    children: Array,
    thresholds: Array,
    picks: Array,
    origins: Array,
    axes: Array,
    known: Array,
) -> None:
    """Move each row from its node to a leaf, writing `nodes`. `known` must be empty."""
    for which, some in dense_rows(x):
        at = nodes[which]
        while len(moving := np.flatnonzero(children[at] >= 0)):
            here = at[moving]
            projections = _projections(some[moving], picks[here], origins, axes)
            at[moving] = children[here] + (projections > thresholds[here])
        nodes[which] = at


def _projections(x: Array, picks: Array, origins: Array, axes: Array) -> Array:
    """Project each row on its own axis, in the order of `tree.cuts`: four interleaved sums, then the rest."""
    out, oblique, whole = x[np.arange(len(x)), picks.clip(0)].astype(np.float64), picks < 0, x.shape[1] & ~3
    if oblique.any():
        terms = (x[oblique] - origins[~picks[oblique]]) * axes[~picks[oblique]]
        a, b, c, d = (running_sum(terms[:, first:whole:4]) for first in range(4))
        out[oblique] = running_sum(np.column_stack([(a + c) + (b + d), terms[:, whole:]]))
    return out
