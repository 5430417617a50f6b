"""What every reader gives the engine: an ordered list of parts that each yield blocks of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dkmeans.arrays import frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.io.locations.stamps import Stamps

if TYPE_CHECKING:
    import pyarrow as pa
    from dask.delayed import Delayed

    from dkmeans.io.cells.grid import FeatureGrid
    from dkmeans.io.columns import Key
    from dkmeans.io.filters.conditions import Filter

ScratchDir = str | Literal[False] | None  # None is the system's; False forbids scratch files


def _never_cancel() -> None:
    """Do nothing: the default check, for a read that nobody cancels."""


@dataclass(frozen=True)
class ReadPlan:
    """The block length, memory and scratch folder that one thread may use to read one part."""

    block_rows: int  # no block is longer
    buffer_bytes: int  # for decoding and rearranging, beside `Source.chunk_bytes`
    scratch_dir: ScratchDir = None
    # Called during long reads; it raises to end them.
    check_cancelled: Callable[[], None] = field(default=_never_cancel, repr=False)
    fetch_bytes: int = 1 << 25  # for remote bytes that are fetched ahead; 0 for a look at the first rows

    @staticmethod
    def within(limit: int, n_threads: int, block_rows: int, scratch_dir: ScratchDir) -> ReadPlan:
        """Return the plan of each of so many threads that read within one memory limit."""
        buffer_bytes, fetch_bytes = (min(1 << 28, limit // (share * n_threads)) for share in (16, 8))
        return ReadPlan(block_rows, buffer_bytes, scratch_dir, fetch_bytes=fetch_bytes)

    def n_bytes(self, is_remote: bool) -> int:
        """Return what the thread holds beside chunks and blocks."""
        return self.buffer_bytes + self.fetch_bytes * is_remote


@dataclass(frozen=True)
class Checksum:
    """The checksum of consecutive rows: a polynomial in their hashes, modulo 2^64.

    `+` appends rows, so it does not matter where they were cut into blocks and parts.
    """

    n_rows: int = 0
    value: int = 0
    power: int = 1  # by which the value of any later rows is multiplied

    def __add__(self, later: Checksum) -> Checksum:
        value, power = self.value + self.power * later.value, self.power * later.power
        return Checksum(self.n_rows + later.n_rows, value % 2**64, power % 2**64)


@dataclass(frozen=True)
class RawBlock:
    """Consecutive rows as they are stored. Arrays may be views of the caller's memory: never change them."""

    values: Matrix  # bool, integer or float; missing is NaN
    weights: NDArray[Any] | None = None  # (rows,) float64, not yet checked; missing is NaN
    kept: pa.Table | None = None  # the columns to carry over to the labels
    n_left_out: int = 0  # empty lines of a CSV file among these rows, which other readers count as rows
    # The engine fills in these two, and puts the arrays in C order.
    start: int = 0  # the first row's number within its run
    places: tuple[tuple[int, str], ...] = ()  # (the row of this block at which a part starts, its name)
    # These serve persisted data sets.
    is_empty_line: NDArray[np.bool_] | None = None  # of each row, if some stand for such lines of a CSV file
    is_held: bool = False  # the values lie in a data set's memory, so a cache need not copy them
    checksum: Checksum = Checksum()  # of the persisted columns, if these rows were read from the source again

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + (0 if self.weights is None else self.weights.nbytes)

    def floats(self) -> Matrix:
        """Return the values in the narrowest float type that kernels take and that holds them."""
        dtype = self.values.dtype
        if not isinstance(self.values, Csr) and dtype.char not in "fd":
            return frozen(self.values.astype(np.float32 if dtype.itemsize <= 2 else np.float64))
        return frozen(self.values)

    def place(self, row: int) -> tuple[str, int]:
        """Return the name of the part that holds a row, and the row's number there."""
        start, name = next(place for place in reversed(self.places) if place[0] <= row)
        return name, row - start


class Part(Protocol):
    """Consecutive rows that any process can read alone, any number of times. Parts pickle small.

    A part of a remote file may also have a method `spans(plan)`, which returns the bytes that it reads.
    Those of small parts are fetched while earlier parts are being read.
    """

    @property
    def name(self) -> str:
        """Where the rows lie, for messages, without credentials. Empty when there is nothing to add."""

    @property
    def n_rows(self) -> int | None:
        """The number of rows, or None when only reading can tell."""

    @property
    def n_bytes(self) -> int:
        """An estimate of the decoded size, used to balance tasks."""

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        """Yield the rows in order, in the same blocks for the same plan."""


@dataclass(frozen=True)
class Deferred:
    """A chunk of a Dask collection. `make` turns the computed `inputs` into a `Part`.

    A scan takes that step itself, so that Dask sees the chunks, at their true size, as what the scan needs.
    """

    name: str
    n_rows: int | None
    n_bytes: int
    make: Callable[..., Part]
    inputs: tuple[Delayed, ...]

    @cached_property
    def task(self) -> Delayed:
        """The delayed value that computes to the `Part`."""
        import dask

        return dask.delayed(self.make)(*self.inputs)


@dataclass(frozen=True)
class Grid:
    """The N-dimensional shape that the rows came from. The rows are its grid points in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Any] = field(default_factory=dict)  # name: (dims, values, attributes)
    projection: Mapping[str, Any] = field(default_factory=dict)  # attributes that place the grid on a map
    stacked: Mapping[str, Any] = field(default_factory=dict)  # axis: its MultiIndex, whose levels are coords


@dataclass(frozen=True)
class Source:
    """The rows of a data set, with its columns chosen."""

    name: str  # for messages, without credentials
    parts: tuple[Part | Deferred, ...]
    n_features: int
    columns: tuple[str, ...] | None  # None when the data has no names
    n_rows: int | None
    in_memory: bool  # the rows lie in the caller's memory, so they are clustered there
    weighted: bool = False
    chunk_bytes: int = 0  # memory that the largest chunk takes, as it must be decoded whole
    grid: Grid | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)  # column: why it is not a feature
    dtype: DTypeLike = np.float64  # holds the values of every block; a block's own may be narrower
    kept_schema: pa.Schema | None = None  # of every `RawBlock.kept`
    order_caveat: str = ""  # why labels may not line up by position with the rows as other tools read them
    any_order: bool = False  # a part is computed, and may give its rows in another order each time
    row_values: float | None = None  # if every block is a `Csr`: about how many values a row has
    kept_bytes: int = 0  # of a row's kept columns, once they are measured
    filter: Filter | None = None  # that these rows have passed, for messages
    is_remote: bool = False  # so reading takes `ReadPlan.fetch_bytes`
    notes: tuple[str, ...] = ()  # assumptions that the user should hear of
    checksum: Checksum | None = None  # to which those of all blocks add up, unless the source has changed
    keys: tuple[Key, ...] | None = None  # of the features, if they have any beside `columns`
    feature_grid: FeatureGrid | None = None  # if they lie along dimensions
    listing_bytes: int = 0  # that describe its files, in the process that has opened them
    decoder_bytes: int = 0  # that a thread's decoder takes however small `ReadPlan.buffer_bytes` is
    reopen: Callable[[], Source] | None = None  # makes it again, and keeps no persisted rows alive until then
    n_stated: int | None = None  # the rows that text files say they have, which only reading can confirm
    paths: tuple[str, ...] = ()  # as in `Reader`
    stamps: Stamps = field(default_factory=Stamps)  # of the local files that the parts read
    nodata: tuple[float, ...] = ()  # the stored values that mean missing, which kept columns still hold

    @property
    def is_sparse(self) -> bool:
        return self.row_values is not None


def n_rows_of(parts: Sequence[Part | Deferred]) -> int | None:
    """Return how many rows these parts have, or None if one of them cannot tell before it is read."""
    lengths = [part.n_rows for part in parts]
    return None if None in lengths else sum(filter(None, lengths))


def joined(blocks: Sequence[RawBlock], start: int) -> RawBlock:
    """Join consecutive blocks into one, laid out as kernels take it."""
    values, weights, kept = blocks[0].values, blocks[0].weights, blocks[0].kept
    if len(blocks) > 1:
        values = np.concatenate([raw.values for raw in blocks])
        if weights is not None:
            weights = np.concatenate([raw.weights for raw in blocks])  # type: ignore[arg-type]
        if kept is not None:
            import pyarrow as pa

            kept = pa.concat_tables([raw.kept for raw in blocks])
    if not isinstance(values, Csr):
        values = np.require(values, values.dtype.newbyteorder("="), ["C", "A", "E"])
    if weights is not None:
        weights = np.require(weights, np.float64, ["C", "A", "E"])
    places = tuple(place for raw in blocks for place in raw.places)
    is_empty = None
    if any(raw.is_empty_line is not None for raw in blocks):
        masks = (
            np.zeros(len(r.values), bool) if r.is_empty_line is None else r.is_empty_line for r in blocks
        )
        is_empty = np.concatenate([*masks])
    n_left_out, is_held = sum(raw.n_left_out for raw in blocks), blocks[0].is_held and len(blocks) == 1
    checksum = sum((raw.checksum for raw in blocks[1:]), blocks[0].checksum)
    return RawBlock(values, weights, kept, n_left_out, start, places, is_empty, is_held, checksum)


def default_plan(source: Source) -> ReadPlan:
    """Return a modest plan for reading that no memory limit governs."""
    n_values = int(source.row_values or source.n_features)
    return ReadPlan(block_rows=max(1, (1 << 19) // max(1, n_values)), buffer_bytes=1 << 26)
