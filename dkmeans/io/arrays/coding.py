"""How an array's stored numbers stand for values, after the CF conventions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.values import blank, blank_equal, dtype_with_nan, is_real, plain_dtype, stored_forms

_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


@dataclass(frozen=True)
class Coding:
    marks: tuple[float, ...] = ()  # stored numbers that mean missing
    scale: Any = None
    offset: Any = None
    meant: np.dtype[Any] | None = None  # the type of integers that are stored with the other signedness
    decoded_from: np.dtype[Any] | None = None  # the stored type, where xarray has done the decoding

    @property
    def packs(self) -> bool:
        return self.scale is not None or self.offset is not None

    def dtype(self, held: np.dtype[Any]) -> np.dtype[Any]:
        if self.decoded_from is not None:
            return plain_dtype(held)
        if self.packs:
            return np.dtype(np.float64)
        return dtype_with_nan(held) if self.marks else self.meant or plain_dtype(held)

    def decode(self, held: NDArray[Any], nodata: tuple[float, ...]) -> NDArray[Any]:
        values = np.asarray(held).astype(plain_dtype(held.dtype), copy=False)
        if self.decoded_from is not None:
            return blank_equal(values, self._marks_left_by_xarray(values.dtype, self.decoded_from, nodata))
        if self.meant is not None:
            values = values.view(self.meant)
        values = blank_equal(values, self._stored_marks(values.dtype, self.marks, nodata))
        if hasattr(held, "mask"):
            values = blank(values, np.ma.getmaskarray(held))
        return self._unpack(values, np.dtype(np.float64)) if self.packs else values

    def _unpack(self, stored: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The same steps as xarray's, which give the same bits."""
        values = np.array(stored, dtype)
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values

    def _pack(self, value: float, stored: np.dtype[Any]) -> int | None:
        """The stored integer that stands for this value, if one does."""
        if stored.kind not in "iu" or not self.packs:
            return None
        steps = (value - float(self.offset or 0)) / float(self.scale or 1)
        if not math.isfinite(steps) or not _holds(stored, round(steps)):
            return None
        unpacked = float(self._unpack(round(steps), np.dtype(np.float64)))
        return round(steps) if math.isclose(unpacked, value, rel_tol=1e-6) else None

    def _stored_marks(
        self, stored: np.dtype[Any], marks: tuple[float, ...], nodata: tuple[float, ...]
    ) -> list[float]:
        found = stored_forms(marks + nodata, stored)
        if self.meant is not None:  # a mark may be given with either signedness
            other = np.dtype(f"{'i' if stored.kind == 'u' else 'u'}{stored.itemsize}")
            found += [np.array(mark, other).view(stored).item() for mark in found if _holds(other, mark)]
        # What cannot be a stored number can only mean a decoded one.
        packed = (self._pack(mark, stored) for mark in nodata if not _holds(stored, mark))
        return found + [mark for mark in packed if mark is not None]

    def _marks_left_by_xarray(
        self, decoded: np.dtype[Any], stored: np.dtype[Any], nodata: tuple[float, ...]
    ) -> list[float]:
        """`nodata`, and the marks that xarray misses, as storing rounded them or changed their sign."""
        stored = self.meant or stored
        missed = [mark for mark in self._stored_marks(stored, self.marks, ()) if mark not in self.marks]
        marks = missed + self._stored_marks(stored, (), nodata)
        if not self.packs:
            return marks + stored_forms(nodata, decoded)
        marks = [mark for mark in marks if stored.kind == "f" or _holds(stored, mark)]
        # A value that no stored number stands for was put in after the decoding.
        put_in = [mark for mark in nodata if stored.kind != "f" and self._pack(mark, stored) is None]
        with np.errstate(over="ignore"):
            unpacked = self._unpack(marks, decoded if decoded.kind == "f" else np.dtype(np.float64))
        return unpacked.tolist() + stored_forms(put_in, decoded)


UNCODED = Coding()


def coding_of(attributes: Mapping[Any, Any], stored: np.dtype[Any], *, decoded: bool = False) -> Coding:
    """From CF attributes. With `decoded`, they are the encoding that xarray has undone."""
    if stored.kind == "b" or not is_real(stored) or all(attributes.get(key) is None for key in _ATTRIBUTES):
        return UNCODED
    marks = []
    for mark in (
        m for key in ("_FillValue", "missing_value") for m in np.ravel(attributes.get(key, ())).tolist()
    ):
        with suppress(TypeError, ValueError):  # what is no number matches none
            marks.append(mark if isinstance(mark, int) else float(mark))
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), stored.kind)
    return Coding(
        tuple(mark for mark in marks if mark == mark),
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
    """Whether this is one of an integer type's values."""
    return dtype.kind in "iu" and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number % 1 == 0
