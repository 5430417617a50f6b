"""The clusters' colours.

A cluster's colour depends on its number alone, so it is the same in every figure and table.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from dkmeans.arrays import Array

_N_COLORS = 128  # then they repeat
_FIRST = "2f6db5 f28e2b 2a9d68 d6403f 9467bd 4cc3d9 e3c22b ea86b8 8c5a3c 9acb4b"
# Ottosson's Oklab, in which distance follows what the eye sees.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_TO_LAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])


def rgb(clusters: ArrayLike) -> Array:
    """Return the clusters' colours as uint8 of shape (..., 3)."""
    return _palette()[np.asarray(clusters) % _N_COLORS]


def color(cluster: int) -> str:
    """Return a cluster's colour as "#rrggbb"."""
    return f"#{rgb(cluster).tobytes().hex()}"


@functools.cache
def _palette() -> Array:
    """Choose all the colours.

    After the first ten, each is the colour farthest from all before it, and none is pale, dark or grey.
    """
    chosen = list(np.frombuffer(bytes.fromhex(_FIRST), np.uint8).reshape(-1, 3))
    candidates = 17 * np.indices((16, 16, 16), np.uint8).reshape(3, -1).T
    lab = _oklab(candidates)
    lightness, chroma = lab[:, 0], np.hypot(lab[:, 1], lab[:, 2])
    usable = (lightness > 0.38) & (lightness < 0.86) & (chroma > 0.055) & (chroma < 0.21)
    candidates, lab = candidates[usable], lab[usable]
    gaps = np.min([np.linalg.norm(lab - _oklab(one), axis=1) for one in chosen], axis=0)
    while len(chosen) < _N_COLORS:
        best = gaps.argmax()
        chosen.append(candidates[best])
        gaps = np.minimum(gaps, np.linalg.norm(lab - lab[best], axis=1))
    return np.array(chosen)


def _oklab(colors: Array) -> Array:
    return np.cbrt((colors / 255) ** 2.2 @ _TO_CONES.T) @ _TO_LAB.T
