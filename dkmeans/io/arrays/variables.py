"""`Variable` and `Stored`: the common form of an N-dimensional array of any origin."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box, whole
from dkmeans.io.arrays.coding import UNCODED, Coding
from dkmeans.io.locations.read_ahead import Span, fetched
from dkmeans.io.source import ReadPlan

MOST_NOTES = 3  # on the arrays of one data set
UNREAD = np.dtype("V0")  # of a field of records whose values are not read

# As GDAL, rasterio and the GeoZarr conventions name them.
_PROJECTION = re.compile(r"_CRS|crs|crs_wkt|transform|GeoTransform|(proj|spatial):.*")


@dataclass(frozen=True)
class Stored:
    """An array that is not in memory. Indexing it with a box reads those elements."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Box], NDArray[Any]] = field(repr=False)
    # If it is remote: the bytes that reading a box takes.
    spans: Callable[[Box], Iterable[Span]] | None = field(default=None, repr=False)
    # If each chunk is an object: the array once for each of some boxes, knowing that box's chunks alone.
    # The first call notes the chunks' versions.
    divided: Callable[[Sequence[Box]], list[Stored]] | None = field(default=None, repr=False)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, box: Box) -> NDArray[Any]:
        return self.read(box)

    def fetching(self) -> Stored:
        """Return the same array, for a reader that cannot say its boxes ahead, and fetches each in turn."""
        data = self.divided([whole(self.shape)])[0] if self.divided else self
        return Stored(self.shape, self.dtype, partial(_read_fetched, data)) if self.spans else self


@dataclass(frozen=True)
class Variable:
    """An array with its axes' names, chunks and coding. Every array format is opened as one."""

    data: Any = field(repr=False)  # a NumPy or Dask array, or `Stored`
    dims: tuple[str, ...] | None = None
    chunk_starts: tuple[Sequence[int], ...] | None = None  # along each axis; None if not chunked
    coding: Coding = UNCODED
    in_memory: bool = False
    projection: Mapping[str, Any] = field(default_factory=dict)  # the attributes that place it on a map
    # Returns what the user should hear of its values. It may look at the store, so it is called only on use.
    notes: Callable[[], Iterable[str]] = field(default=tuple, repr=False)
    cf_type: Mapping[str, str] = field(default_factory=dict)  # the attributes that make its numbers times
    kept_dtype: np.dtype[Any] | None = None  # of its values as a kept column, once that is known
    folders: tuple[str, ...] = ()  # of the local Zarr arrays that its values come from
    along: tuple[int, ...] | None = None  # the axes of the grid that it has, if it lies beside the features
    name: str = ""
    attributes: Mapping[Any, Any] = field(default_factory=dict, repr=False)
    n_feature_axes: int = 1  # once it is arranged

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by name."""
        return dict(
            zip(self.dims or (f"dim_{i}" for i in range(self.data.ndim)), self.data.shape, strict=True)
        )

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the decoded values."""
        return self.coding.dtype(self.data.dtype)

    def arranged(self, grid_axes: Sequence[int], feature_axes: Sequence[int] = ()) -> Variable:
        """Return the variable with the features along its last axes, as parts expect.

        Without a feature axis, the variable is one feature.
        """
        axes: tuple[int | None, ...] = (*grid_axes, *feature_axes) if feature_axes else (*grid_axes, None)
        own = replace(self, attributes={}, n_feature_axes=len(feature_axes) or 1)  # parts need no attributes
        if axes == tuple(range(self.data.ndim)):
            return own
        if isinstance(self.data, Stored):
            data: Any = _arranged(self.data, axes)
        else:
            data = _arrange(self.data, axes)
        starts = self.chunk_starts and tuple((0,) if i is None else self.chunk_starts[i] for i in axes)
        return replace(own, data=data, dims=None, chunk_starts=starts)

    # The rest holds for an arranged variable.

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[: -self.n_feature_axes])

    @property
    def feature_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[-self.n_feature_axes :])

    @property
    def width(self) -> int:
        """The number of features, which are numbered in C order."""
        return math.prod(self.feature_shape)

    @property
    def starts(self) -> tuple[Sequence[int], ...]:
        """The indices along each axis at which a read may begin.

        Without chunks, any row can be read alone.
        """
        return self.chunk_starts or (*map(range, self.grid_shape), *[(0,)] * self.n_feature_axes)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """The shape of the largest chunk."""
        return tuple(map(_longest, self.starts, self.data.shape))

    @property
    def n_chunks(self) -> int:
        return math.prod(map(len, self.chunk_starts or ()))

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk_shape) * self.data.dtype.itemsize

    @property
    def row_bytes(self) -> int:
        return self.width * self.data.dtype.itemsize


def all_notes(notes: Sequence[Callable[[], Iterable[str]]]) -> list[str]:
    """Return the first notes of several variables."""
    return list(islice((note for each in notes for note in each()), MOST_NOTES))


def is_text(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "OSTU"


def as_text(values: NDArray[Any]) -> Any:
    """Convert a one-dimensional array to Arrow strings. None and NaN become null."""
    import pyarrow as pa

    texts = (each.decode(errors="replace") if isinstance(each, bytes) else each for each in values.tolist())
    return pa.array([None if each is None or each != each else str(each) for each in texts], pa.string())


def projection_in(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return those of the attributes that describe a map projection."""
    return {key: value for key, value in attributes.items() if _PROJECTION.fullmatch(str(key))}


def regular_starts(shape: Sequence[int], chunks: Sequence[int]) -> tuple[range, ...]:
    """Return where chunks of one shape begin along each axis."""
    return tuple(range(0, max(1, size), max(1, chunk)) for size, chunk in zip(shape, chunks, strict=True))


def _read_fetched(data: Stored, box: Box) -> NDArray[Any]:
    assert data.spans is not None
    (values,) = (data[each] for each in fetched([box], data.spans, ReadPlan(1, 1, scratch_dir=False)))
    return values


def _arrange(array: Any, axes: tuple[int | None, ...]) -> Any:
    return array.transpose(axes[:-1])[..., None] if axes[-1] is None else array.transpose(axes)


def _arranged(data: Stored, axes: tuple[int | None, ...]) -> Stored:
    shape = tuple(1 if axis is None else data.shape[axis] for axis in axes)
    spans = data.spans and partial(_spans_arranged, data.spans, axes)
    divided = data.divided and partial(_divided_arranged, data.divided, axes)
    return Stored(shape, data.dtype, partial(_read_arranged, data, axes), spans, divided)


def _as_stored(axes: tuple[int | None, ...], box: Box) -> Box:
    return tuple(box[axes.index(axis)] for axis in range(len(axes) - (None in axes)))


def _read_arranged(data: Stored, axes: tuple[int | None, ...], box: Box) -> NDArray[Any]:
    return _arrange(data[_as_stored(axes, box)], axes)


def _spans_arranged(spans: Any, axes: tuple[int | None, ...], box: Box) -> Iterable[Span]:
    return spans(_as_stored(axes, box))


def _divided_arranged(divided: Any, axes: tuple[int | None, ...], boxes: Sequence[Box]) -> list[Stored]:
    return [_arranged(each, axes) for each in divided([_as_stored(axes, box) for box in boxes])]


def _longest(starts: Sequence[int], size: int) -> int:
    if isinstance(starts, range):
        return min(starts.step, size)
    return int(np.diff([*starts, size]).max())
