"""Checks of a kernel's arguments, made at its start.

Its loops do not check positions, so a wrong one would be a crash.
"""

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner


@inner
def require(holds: bool) -> None:
    """Raise IndexError unless the condition holds."""
    if not holds:
        raise IndexError("a kernel was given arrays that do not belong together")


@inner
def require_indices(indices: Array, length: int, least: int, stop: int) -> None:
    """Require `length` indices, each in range(least, stop)."""
    outside = len(indices) != length
    for i in range(len(indices)):
        outside |= (indices[i] < least) | (indices[i] >= stop)
    require(not outside)


@inner
def require_weights(w: Array, n_rows: int) -> None:
    """Require one weight for each row, or none at all."""
    require(len(w) == 0 or len(w) == n_rows)
