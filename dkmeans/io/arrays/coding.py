"""Decodes an array's stored numbers by the CF conventions: fill values, scale, offset and signedness."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.values import dtype_with_nan, equal_to_nan, is_real, masked_to_nan, plain_dtype, stored_forms

_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


@dataclass(frozen=True)
class Coding:
    """How an array's stored numbers stand for its values."""

    sentinels: tuple[float, ...] = ()  # stored numbers that mean missing
    scale: Any = None
    offset: Any = None
    true_dtype: np.dtype[Any] | None = None  # the type of integers that are stored with the other signedness
    decoded_from: np.dtype[Any] | None = None  # the stored type, where xarray has done the decoding
    # In netCDF, stored numbers are also missing outside these bounds, and where they are the default fill.
    valid_min: float | None = None
    valid_max: float | None = None
    default_fill: float | None = None

    @property
    def is_packed(self) -> bool:
        """Whether the values are stored with a scale or an offset."""
        return self.scale is not None or self.offset is not None

    def dtype(self, held: np.dtype[Any]) -> np.dtype[Any]:
        """Return the dtype that `decode` needs for an array of dtype `held`."""
        if self.decoded_from is not None:
            return plain_dtype(held)
        if self.is_packed:
            return np.dtype(np.float64)
        if self.sentinels or (self.valid_min, self.valid_max, self.default_fill) != (None, None, None):
            return dtype_with_nan(held)
        return self.true_dtype or plain_dtype(held)

    def decode(self, held: NDArray[Any], nodata: tuple[float, ...]) -> NDArray[Any]:
        """Return the values that stored numbers stand for, with NaN for missing ones and for `nodata`."""
        values = np.asarray(held).astype(plain_dtype(held.dtype), copy=False)
        if self.decoded_from is not None:
            return equal_to_nan(
                values, self._sentinels_left_by_xarray(values.dtype, self.decoded_from, nodata)
            )
        if self.true_dtype is not None:
            values = values.view(self.true_dtype)
        tests = (np.less, self.valid_min), (np.greater, self.valid_max), (np.equal, self.default_fill)
        invalid = [test(values, number) for test, number in tests if number is not None]
        values = equal_to_nan(values, self._stored_sentinels(values.dtype, self.sentinels, nodata))
        if invalid:
            values = masked_to_nan(values, reduce(np.logical_or, invalid))
        if hasattr(held, "mask"):
            values = masked_to_nan(values, np.ma.getmaskarray(held))
        return self._unpack(values, np.dtype(np.float64)) if self.is_packed else values

    def decoded_nodata(
        self, held: np.dtype[Any], decoded: np.dtype[Any], nodata: tuple[float, ...]
    ) -> set[float]:
        """Return the values that `decode` gives an array of dtype `held` where `nodata` would give NaN."""
        stored = self.decoded_from or held
        always = self._sentinels_left_by_xarray(decoded, stored, ())
        return {*self._sentinels_left_by_xarray(decoded, stored, nodata)}.difference(always)

    def _unpack(self, stored: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Apply the scale and offset, in the same steps as xarray, which give the same bits."""
        values = np.array(stored, dtype)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values

    def _pack(self, value: float, stored: np.dtype[Any]) -> int | None:
        """Return the stored integer that stands for this value, if one does."""
        if stored.kind not in "iu" or not self.is_packed:
            return None
        steps = (value - float(self.offset or 0)) / float(self.scale or 1)
        if not math.isfinite(steps) or not _holds(stored, round(steps)):
            return None
        unpacked = float(self._unpack(round(steps), np.dtype(np.float64)))
        return round(steps) if math.isclose(unpacked, value, rel_tol=1e-6) else None

    def _stored_sentinels(
        self, stored: np.dtype[Any], sentinels: tuple[float, ...], nodata: tuple[float, ...]
    ) -> list[float]:
        found = stored_forms(sentinels + nodata, stored)
        if self.true_dtype is not None:  # a sentinel may be given with either signedness
            other = np.dtype(f"{'i' if stored.kind == 'u' else 'u'}{stored.itemsize}")
            found += [
                np.array(sentinel, other).view(stored).item() for sentinel in found if _holds(other, sentinel)
            ]
        # What cannot be a stored number can only mean a decoded one.
        packed = (self._pack(sentinel, stored) for sentinel in nodata if not _holds(stored, sentinel))
        return found + [sentinel for sentinel in packed if sentinel is not None]

    def _sentinels_left_by_xarray(
        self, decoded: np.dtype[Any], stored: np.dtype[Any], nodata: tuple[float, ...]
    ) -> list[float]:
        """Return the decoded values that still mean missing after xarray's decoding.

        They are `nodata`, and the sentinels that xarray misses because storing rounded them or changed their
        sign.
        """
        stored = self.true_dtype or stored
        missed = [
            sentinel
            for sentinel in self._stored_sentinels(stored, self.sentinels, ())
            if sentinel not in self.sentinels
        ]
        sentinels = missed + self._stored_sentinels(stored, (), nodata)
        if not self.is_packed:
            return sentinels + stored_forms(nodata, decoded)
        sentinels = [sentinel for sentinel in sentinels if stored.kind == "f" or _holds(stored, sentinel)]
        # A value that no stored number stands for was put in after the decoding.
        put_in = [
            sentinel for sentinel in nodata if stored.kind != "f" and self._pack(sentinel, stored) is None
        ]
        with np.errstate(over="ignore"):
            unpacked = self._unpack(sentinels, decoded if decoded.kind == "f" else np.dtype(np.float64))
        return unpacked.tolist() + stored_forms(put_in, decoded)


UNCODED = Coding()


def coding_of(attributes: Mapping[Any, Any], stored: np.dtype[Any], *, decoded: bool = False) -> Coding:
    """Return the coding that CF attributes describe.

    With `decoded`, they are the encoding that xarray has undone.
    """
    if stored.kind == "b" or not is_real(stored) or all(attributes.get(key) is None for key in _ATTRIBUTES):
        return UNCODED
    sentinels = []
    for sentinel in (
        m for key in ("_FillValue", "missing_value") for m in np.ravel(attributes.get(key, ())).tolist()
    ):
        with suppress(TypeError, ValueError):  # what is no number matches none
            sentinels.append(sentinel if isinstance(sentinel, int) else float(sentinel))
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), stored.kind)
    return Coding(
        tuple(sentinel for sentinel in sentinels if sentinel == sentinel),
        _factor(attributes, "scale_factor"),
        _factor(attributes, "add_offset"),
        np.dtype(f"{kind}{stored.itemsize}") if {kind, stored.kind} == {"i", "u"} else None,
        stored if decoded else None,
    )


def _factor(attributes: Mapping[Any, Any], key: str) -> Any:
    if (value := attributes.get(key)) is None or isinstance(value, np.floating):
        return value
    try:
        return float(np.ravel(value)[0])
    except (IndexError, TypeError, ValueError):
        raise InputError(f"the attribute {key} is {value!r}, not a number. Correct or remove it.") from None


def _holds(dtype: np.dtype[Any], number: float) -> bool:
    """Return whether this is one of an integer type's values."""
    return dtype.kind in "iu" and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number % 1 == 0
