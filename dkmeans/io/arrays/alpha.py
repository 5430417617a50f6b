"""Tells a GeoTIFF's alpha band from a band of data that is only marked as one.

GDAL marks the last of any four bands of bytes as alpha, though it is often infrared. So the values decide.
"""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_OPAQUE = (255, 32767, 65535)
_PATCH_SIDE = 64
_STRIPE_PIXELS, _MOST_STRIPES = 1 << 20, 64  # searched where the patches are empty
_FEW_PIXELS = 16  # so many may well be equal by chance
_CLEAR_SHARE = 0.9


class LastBand(NamedTuple):
    """What the last band is taken for."""

    is_alpha: bool
    is_doubtful: bool = False
    is_empty: bool = False  # nothing but zeros was found in it


DATA = LastBand(is_alpha=False)


def judge_last_band(raster: Any, columns: tuple[str, ...] | None) -> LastBand:
    """Judge an open raster's last band. One that is among the chosen `columns` is data."""
    is_chosen = {str(raster.count - 1), raster.descriptions[-1]} & set(columns or ())
    if raster.count == 1 or raster.colorinterp[-1].name != "alpha" or is_chosen:
        return DATA
    sample = _sample(raster)
    if not len(shown := sample[sample != 0]):
        return LastBand(is_alpha=True, is_doubtful=True, is_empty=True)
    share = max(np.isin(shown, _OPAQUE).mean(), (shown == shown.max()).mean() * (len(shown) > _FEW_PIXELS))
    if share >= 0.5:
        return LastBand(is_alpha=True, is_doubtful=share < _CLEAR_SHARE)
    gdal_would_mask = len(shown) < len(sample) and raster.nodata != 0
    return LastBand(is_alpha=False, is_doubtful=gdal_would_mask and columns is None)


def doubt_about(band: LastBand, name: str, names: list[Any]) -> str:
    """Return the warning about a doubtful band. `names` are those of all bands, as `columns` takes them."""
    start = f"the last band of {name} is marked as alpha, but may be data such as infrared. It was taken for"
    as_data = f"give columns={names} (--columns)"
    if band.is_alpha:
        return f"{start} alpha, so it is no feature and its zeros are missing. If it is data, {as_data}."
    others = " ".join(f"-b {number}" for number in range(1, len(names)))
    return (
        f"{start} data, and is a feature. To confirm that, {as_data}. If it is alpha, make it the mask with "
        f"gdal_translate {others} -mask {len(names)}."
    )


def _sample(raster: Any) -> NDArray[Any]:
    """Return nine patches of the last band or, if those are all 0, the first stripe found that is not."""
    sides = [{(n * i // 3, min(n, n * i // 3 + _PATCH_SIDE)) for i in range(3)} for n in raster.shape]
    patches = [raster.read(raster.count, window=each).ravel() for each in product(*map(sorted, sides))]
    sample, step = np.concatenate(patches), max(1, _STRIPE_PIXELS // raster.width)
    tops = range(0, raster.height, step)
    for top in tops[:: -(-len(tops) // _MOST_STRIPES)]:
        if sample.any():
            break
        window = (top, min(top + step, raster.height)), (0, raster.width)
        sample = raster.read(raster.count, window=window).ravel()
    return sample
