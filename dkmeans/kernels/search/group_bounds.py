"""Each row's lower bounds on its distances from groups of centres, in two bytes a group.

`lower` is the uint16 array (rows, groups) of those bounds, and `upper` a bound on a row's distance from its
own centre. A group's bound *fails* if it does not exceed that.

A packed bound is a float32 between 2^-64 and 2^63 without its sign, first and last 14 bits. So packing never
raises one by more than the filter's floor, and packed bounds have the order of their values.
"""

from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.search.hamerly import DOWN
from dkmeans.kernels.search.queues import WORD, enqueue
from dkmeans.kernels.simd import (
    differing,
    from_half,
    from_word,
    get,
    greater,
    if_less,
    lane,
    lesser,
    load,
    low_half,
    not_above,
    put,
    splat,
    to_word,
)

GROUP_STEP = 8  # a row's bounds come in vectors of so many
_LEAST, _MOST, _ZERO, _ONE = np.float32(2.0**-64), np.float32(2.0**63), np.float32(0), np.float32(1)
_DROPPED, _BASE = np.int32(14), _LEAST.view(np.int32)
_PACKED_MOST = np.uint16((_MOST.view(np.int32) - _BASE) >> _DROPPED)


@inner
def pack(bounds: Any) -> Any:
    """Return a vector of eight float32 bounds in packed form."""
    within = lesser(greater(bounds, splat(_LEAST, 8)), splat(_MOST, 8))  # NaN becomes the least
    return low_half((to_word(within) - splat(_BASE, 8)) >> splat(_DROPPED, 8))


@inner
def _unpack(packed: Any) -> Any:
    return from_word((from_half(packed) << splat(_DROPPED, 8)) + splat(_BASE, 8))


def unpack_all(packed: Array) -> Array:
    """Return an array of packed bounds as float32."""
    return ((packed.astype(np.int32) << _DROPPED) + _BASE).view(np.float32)


@inner
def start_anew(lower: Array, i: int, n_groups: int) -> None:
    """Reset row i's bounds: nothing is known of the groups, and the last vector's padding is far away."""
    for g in range(lower.shape[1]):
        put(lower, i * lower.shape[1] + g, 0 if g < n_groups else _PACKED_MOST)


@inner
def loosen(lower: Array, i: int, group_drifts: Array, upper: Any) -> bool:
    """Take the drifts off row i's bounds, and return whether any then fails to exceed `upper`."""
    failed = 0
    for g in range(0, lower.shape[1], 8):
        drifts = load(group_drifts, g, 8)
        # A group at rest loses nothing.
        factors = if_less(splat(_ZERO, 8), drifts, splat(DOWN, 8), splat(_ONE, 8))
        bounds = (_unpack(load(lower, i * lower.shape[1] + g, 8)) - drifts) * factors
        put(lower, i * lower.shape[1] + g, pack(bounds))
        failed |= not_above(bounds, splat(upper, 8))
    return failed != 0


@inner
def admit(lower: Array, i: int, g: int, bound: Any) -> None:
    """Lower row i's bound for group g so that it holds for one more centre, which is `bound` away or more."""
    at = i * lower.shape[1] + g
    put(lower, at, min(lane(pack(splat(bound, 8)), 0), get(lower, at)))


@inner
def plan_visits(lower: Array, i: int, upper: Any, visits: Array, t: int) -> bool:
    """Set a bit in `visits[:, t]` for each group whose bound fails, and return whether there is any.

    Those bounds then hold for no centre, until the visit admits them.
    """
    n_groups, found = lower.shape[1], 0
    for first in range(0, n_groups, 32):
        groups = 0
        for g in range(first, min(first + 32, n_groups), 8):
            packed = load(lower, i * n_groups + g, 8)
            groups |= not_above(_unpack(packed), splat(upper, 8)) << (g - first)
            put(
                lower,
                i * n_groups + g,
                if_less(splat(upper, 8), _unpack(packed), packed, splat(_PACKED_MOST, 8)),
            )
        put(visits, (first >> 5) * visits.shape[1] + t, groups)
        found |= groups
    return found != 0


@inner
def list_visitors(visits: Array, m: int, g: int, members: Array) -> int:
    """List in `members` those of the first `m` rows that must visit group `g`, and return their number."""
    bit, none, at = splat(np.int32(1 << (g & 31)), 16), splat(np.int32(0), 16), (g >> 5) * visits.shape[1]
    tail = 0
    for start in range(0, m, WORD):
        bits = 0
        for t in range(0, WORD, 16):
            bits |= differing(load(visits, at + start + t, 16) & bit, none) << t
        tail = enqueue(members, tail, start, bits if m - start >= WORD else bits & ~(-1 << (m - start)))
    return tail
