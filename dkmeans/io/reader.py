"""The `Reader` interface that every format implements, and helpers that cut rows into parts."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Protocol

from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Selection
from dkmeans.io.filters.conditions import Filter
from dkmeans.io.source import Checksum, Deferred, Grid, Part

if TYPE_CHECKING:
    import pyarrow as pa

SMALLEST_MEMORY_PART = 1 << 17
SMALLEST_STORED_PART = 1 << 20
LARGEST_STORED_PART = 1 << 26  # where the format allows a cut
FILE_BYTES = 2500  # that describe one file of a data set and its part, beside its columns

UNKNOWN_PLACE = ""  # among a reader's paths, for a store that does not say where it lies

FeatureDim = str | int | tuple[str | int, ...] | None  # a tuple has several

ARRAY_OPTIONS = ("variable", "feature_dim")
CSV_OPTIONS = ("encoding", "delimiter", "decimal", "header")


@dataclass(frozen=True)
class Request:
    """The arguments of `open_dataset` that bear on how the data is opened."""

    columns: tuple[str, ...] | None = None
    variable: str | Sequence[str] | None = None
    feature_dim: FeatureDim = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | int | str | None = None
    filter: Filter | None = None

    def refuse(self, options: Sequence[str], kind: str) -> None:
        """Raise an error if any of these options was given, as they do not apply to this kind of data.

        An option that is quietly ignored would look as if it had worked.
        """
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(
                    f"{option}= (--{option.replace('_', '-')}) does not apply to {kind}. Leave it out"
                    + (", and choose with columns= (--columns)." if option == "variable" else ".")
                )


@dataclass(frozen=True)
class Parts:
    """A reader's rows cut into parts, with what a `Source` must know about them."""

    parts: tuple[Part | Deferred, ...]
    chunk_bytes: int = 0
    kept_schema: pa.Schema | None = None
    notes: tuple[str, ...] = ()  # assumptions that the user should hear of
    order_caveat: str = ""  # see `Source`
    any_order: bool = False
    checksum: Checksum | None = None
    is_counted: bool = True  # False if the reader's `n_rows` may not hold for these parts
    is_held: bool = False  # they yield persisted rows
    listing_bytes: int = 0  # these three are as in `Source`
    decoder_bytes: int = 0
    n_stated: int | None = None


class Reader(Protocol):
    """Opened data, before any column is chosen.

    The reader of a table also says `is_table = True`, and its parts obey the filter of their selection.
    One of Dask arrays or frames lists them as `collections`, one of Zarr arrays has their local `folders` by
    field, and one that was opened by path has its files' `stamps`.
    """

    name: str  # for messages, without credentials
    fields: Sequence[Field]
    named: bool  # False when the fields' names are only positions
    n_rows: int | None
    in_memory: bool
    grid: Grid | None
    paths: tuple[str, ...]  # what no output may replace

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        """Cut the rows into at least `n_parts` parts, where their size and the format allow."""


def stored_reader(reader: Reader) -> Reader:
    """Return the reader of the data itself, behind any that persists or filters its rows."""
    reader = getattr(reader, "origin", reader)
    return getattr(reader, "table", reader)


def is_instance(value: object, module: str, *names: str) -> bool:
    """Test for the named classes of a module, without importing it.

    Nothing is an instance of a class that was never loaded.
    """
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name, ()) for name in names))


def even_ranges(length: int, n_ranges: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into at most `n_ranges` (start, stop) pairs of about equal length, none empty."""
    n_ranges = max(1, min(n_ranges, length))
    if n_ranges == 1:
        return [(0, length)] if length else []
    return list(pairwise(length * i // n_ranges for i in range(n_ranges + 1)))


def memory_ranges(n_rows: int, n_bytes: int, n_parts: int) -> list[tuple[int, int]]:
    """Cut rows in memory into at most `n_parts` ranges, fewer if they would be small."""
    return even_ranges(n_rows, min(n_parts, n_bytes // SMALLEST_MEMORY_PART))


def stored_part_bytes(n_bytes: int, n_parts: int) -> int:
    """Return the size to aim for in cutting `n_bytes` of stored data into `n_parts` parts."""
    return max(SMALLEST_STORED_PART, min(n_bytes // max(1, n_parts), LARGEST_STORED_PART))
