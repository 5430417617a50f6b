"""Tables spread over files: their order, their Hive keys, and the columns that they share."""

from __future__ import annotations

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any, Self, TypeVar
from urllib.parse import unquote

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.columns import NO_VALUES, Field, Pick, Selection
from dkmeans.io.filters.conditions import Filter
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.reader import FILE_BYTES, Request
from dkmeans.io.source import Grid, RawBlock, ReadPlan
from dkmeans.io.tables.descriptions import Descriptions

if TYPE_CHECKING:
    import pyarrow as pa

    from dkmeans.io.tables.pandas_index import RangeIndex

T = TypeVar("T")

_KEY_BYTES = 400  # of one partition key of one file, as text and as an Arrow scalar
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"-?[0-9]{1,19}(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_DASK_PART = re.compile(r"(?<=/)part\.[0-9]+\.parquet$")


@dataclass(frozen=True)
class TableFile:
    """One file of a data set, with what its folders or its table's log say of it."""

    location: Location
    keys: Mapping[str, Any] = field(default_factory=dict)  # from folders named key=value, or a table's log
    order_caveat: str = ""  # see `Source`
    # Keys of the folders in the given path itself. They give way to a stored column, and need no warning.
    outer_keys: Mapping[str, Any] = field(default_factory=dict)
    index: RangeIndex | None = None
    int96_unit: str = "ns"
    # What a table's log says of the file:
    logged: pa.Schema | None = field(default=None, repr=False)  # the table's columns, but for its keys
    columns: Mapping[str, str] = field(default_factory=dict)  # each one's name in the file, which may lack it
    deleted: bytes = field(default=b"", repr=False)  # a bit for each row, as from `np.packbits`


class FilesReader(ABC):
    """The base of the readers of tables in files.

    It gives each partition key one type, and opens no file whose keys fail the request's filter.
    """

    is_table = named = True
    in_memory = False
    n_rows: int | None = None
    grid: Grid | None = None
    fields: Sequence[Field]
    filter: Filter | None  # the request's, once it knows the keys' types
    all_rows_pass: bool  # of the opened files, as their keys show

    def __init__(
        self, name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request
    ) -> None:
        self.name, self.paths = name, paths
        outer = {key for file in files for key in file.outer_keys}.difference(*(file.keys for file in files))
        if any(each.column in outer for each in request.filter or ()):
            request = replace(request, filter=None)  # until it is known which of them are keys
        self._open_with(outer, files, request)
        if stored := {each.name for each in self.fields if each.name in outer and each.left_out != ""}:
            self._open_with(outer - stored, files, request)

    def _open_with(self, outer: set[str], files: Sequence[TableFile], request: Request) -> None:
        """Open the files with their own keys, and these of their outer ones."""

        def with_outer(file: TableFile) -> TableFile:
            own = {key: file.outer_keys.get(key) for key in sorted(outer)}
            return (
                replace(file, keys={**file.keys, **own}, outer_keys=own) if own or file.outer_keys else file
            )

        self._all_files = files = list(map(with_outer, files))
        self._keys = {
            key: _key_column([file.keys.get(key) for file in files])
            for key in dict.fromkeys(key for file in files for key in file.keys)
        }
        self._key_types = {key: column.type for key, column in self._keys.items()}
        self._open_passing(request)

    def opened_for(self, request: Request) -> Self:
        """Return a reader of those of the same files that may pass this request's filter."""
        if request.filter is self._requested:
            return self
        other = copy.copy(self)
        other._open_passing(request)
        ours = {each.name: each.left_out for each in self.fields if each.name in self._keys}
        other.fields = [replace(f, left_out=ours[f.name]) if f.name in ours else f for f in other.fields]
        return other

    def _open_passing(self, request: Request) -> None:
        files, chosen = self._all_files, list(range(len(self._all_files)))
        self._requested, self.filter, self.all_rows_pass = request.filter, None, True
        if request.filter:
            from dkmeans.io.filters.keys import by_keys

            self.filter, may_pass, passes = by_keys(request.filter, self._keys, [f.keys for f in files])
            self.all_rows_pass = bool((may_pass == passes).all())
            if not (chosen := list(compress(chosen, may_pass))):
                raise request.filter.no_rows_error(self.name)
        caveat = next((file.order_caveat for file in files if file.order_caveat), "")
        self._order_caveat = caveat if len(chosen) > 1 or not request.filter else ""
        self._descriptions = Descriptions()
        self.locations = [files[at].location for at in chosen]
        keys = ({key: column[at] for key, column in self._keys.items()} for at in chosen)
        self._open([replace(files[at], keys=own) for at, own in zip(chosen, keys, strict=True)], request)

    @abstractmethod
    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        """Find the columns. Each of these files has every key, as an Arrow scalar."""

    @property
    def _listing_bytes(self) -> int:
        """What is held of the files, as in `Source`."""
        n_keys = sum(len(file.keys) for file in self._all_files)
        return FILE_BYTES * len(self._all_files) + _KEY_BYTES * n_keys + self._descriptions.n_bytes

    def _kept_type(self, column: str, types: set[pa.DataType]) -> pa.DataType:
        """Return the type in which to keep a column that files store in these types."""
        from dkmeans.io.tables.arrow_columns import common_type

        if (kind := common_type(types)) is None:
            raise InputError(
                f"cannot keep column {column!r}: the files of {self.name} store it as "
                f"{' and '.join(sorted(map(str, types)))}. Store it as one type."
            )
        return kind


def in_natural_order(files: Iterable[TableFile]) -> list[TableFile]:
    """Sort the files of a folder or glob, so that part.2 comes before part.10.

    The first file gets an `order_caveat` if other readers order them differently.

    The parts that Dask has written need no caveat: it wrote the rows in this order, and reads them so too.
    """
    ordered = sorted(files, key=lambda file: _natural(file.location.path))
    for first, second in pairwise(ordered):
        a, b = first.location, second.location
        are_parts = not first.keys and _DASK_PART.sub("", a.path) == _DASK_PART.sub("", b.path)
        # pandas, Polars and DuckDB sort as text. Dask sorts Parquet naturally, but across the slashes.
        if not are_parts and (a.path > b.path or _numbered(a.path) > _numbered(b.path)):
            caveat = f"dkmeans reads {a.name} before {b.name}, unlike some other readers"
            return [replace(ordered[0], order_caveat=ordered[0].order_caveat or caveat), *ordered[1:]]
    return ordered


def _natural(path: str) -> tuple[list[Any], str]:
    """Return the sort key by which part.2 comes before part.10."""
    return list(map(_numbered, path.split("/"))), path


def _numbered(text: str) -> list[Any]:
    return [int(each) if i % 2 else each for i, each in enumerate(re.split(r"([0-9]+)", text))]


def each_file(function: Callable[[TableFile], T], files: Sequence[TableFile]) -> list[T]:
    """Apply a function to each file, to several at once where each must wait for a server."""
    is_local = all(file.location.is_local for file in files[:1])
    return list(map(function, files)) if is_local else side_by_side(function, files)


def hive_keys(folders: Iterable[str]) -> dict[str, str | None]:
    """Return the partition keys of folders that are named key=value."""
    pairs = (folder.partition("=") for folder in folders if "=" in folder)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, _, value in pairs}


def _key_column(values: Sequence[Any]) -> pa.Array:
    """Return the files' values of one partition key as an Arrow array.

    They become numbers only if those are written the same again, as 007 and 1.10 are not.
    """
    import pyarrow as pa

    if types := {value.type for value in values if isinstance(value, pa.Scalar)}:
        kind = types.pop() if len(types) == 1 else pa.string()
        scalars = (value if isinstance(value, pa.Scalar) else pa.scalar(value) for value in values)
        return pa.array([scalar.cast(kind).as_py() for scalar in scalars], kind)
    texts = set(values) - {None}
    if all(map(_NUMBER.fullmatch, texts)):
        if all(re.fullmatch(r"0|-?[1-9][0-9]*", text) and abs(int(text)) < 2**63 for text in texts):
            return pa.array([text and int(text) for text in values], pa.int64())
        spelt = all(repr(float(text)) in (text, f"{text}.0") for text in texts)
        if spelt and len(set(map(float, texts))) == len(texts):
            return pa.array([text and float(text) for text in values], pa.float64())
    return pa.array(values, pa.string())


def shared_fields(of_files: Iterable[Sequence[Field]], files: Sequence[TableFile]) -> list[Field]:
    """Return every column of any file, matched by name. Where files disagree, numbers win."""
    merged: dict[tuple[str, int], Field] = {}
    for fields in of_files:
        seen: dict[str, int] = {}
        for each in fields:
            seen[each.name] = seen.get(each.name, 0) + 1
            known = merged.setdefault(key := (each.name, seen[each.name]), each)
            if known.left_out == NO_VALUES:
                merged[key] = known = each
            if each.dtype is None or each == known or each.left_out == NO_VALUES:
                continue
            if known.dtype is None or (known.width is None and each.width is not None):
                merged[key] = each
            else:
                merged[key] = replace(known, dtype=np.result_type(known.dtype, each.dtype))
    keys = {name: "" if name in files[0].outer_keys else "Hive partition key" for name in files[0].keys}
    fields = [replace(f, left_out=keys[f.name]) if keys.get(f.name) else f for f in merged.values()]
    for name in keys:
        if (name, 1) not in merged:
            texts = {str(file.keys[name]) for file in files if file.keys[name].is_valid}
            dtype = np.dtype(np.float64) if all(map(_NUMBER.fullmatch, texts)) else None
            fields.append(Field(name, dtype, left_out=keys[name]))
    return fields


def file_block(
    file: TableFile,
    selection: Selection,
    schema: pa.Schema | None,
    columns: Mapping[str, pa.Array],
    rows: range,
    where: Callable[[int], str],
) -> RawBlock:
    """Make a block from some rows of the columns that were read from a file, and from its keys.

    Rows that fail the selection's filter are left out.
    """
    import pyarrow as pa

    from dkmeans.io.tables.arrow_columns import arrow_block, kept_table, rows_where

    if selection.filter:
        place = partial(_before_filtering, where)
        mask = selection.filter.passing(partial(file_column, file, columns, rows), place)
        columns = {name: rows_where(each[rows.start : rows.stop], mask) for name, each in columns.items()}
        passing = np.flatnonzero(mask)
        rows, where = range(len(passing)), lambda row: place(int(passing[row]))
    column = partial(file_column, file, columns, rows)

    def numbers(pick: Pick) -> pa.Array:
        """Return a column as numbers. A key such as 007 is kept as text, but may be chosen as a number."""
        return column(pick) if pick.name in columns else column(pick).cast(pa.float64(), safe=False)

    block = arrow_block(selection, None, len(rows), numbers, where)
    return replace(block, kept=kept_table(selection, schema, column, where))


def file_blocks(
    selection: Selection, columns: Mapping[str, pa.Array], rows: range, plan: ReadPlan
) -> Iterable[range]:
    """Cut some rows of the columns that were read from a file into those of each block."""
    from dkmeans.io.tables.arrow_columns import row_blocks

    return row_blocks(selection, lambda pick: columns.get(pick.name), rows, plan.block_rows)


def with_index(
    file: TableFile, selection: Selection, columns: dict[str, pa.Array], first_row: int, n_rows: int
) -> dict[str, pa.Array]:
    """Add the file's range index to the columns of some rows, if it is wanted."""
    if file.index and any(pick.name == file.index.name for pick in selection.picks):
        return {**columns, file.index.name: file.index.column(first_row, n_rows)}
    return columns


def _before_filtering(where: Callable[[int], str], row: int) -> str:
    """Name a row by its place in its file, where it can be repaired."""
    return f"{where(row)} before filtering"


def file_column(file: TableFile, columns: Mapping[str, pa.Array], rows: range, pick: Pick) -> pa.Array:
    """Return some rows of a column that was read from a file, or of a key. One that it lacks is null."""
    import pyarrow as pa

    if pick.name in columns:
        return columns[pick.name].slice(rows.start, len(rows))
    return pa.repeat(file.keys.get(pick.name), len(rows))


def check_present(selection: Selection, file: TableFile, names: Iterable[str]) -> None:
    """Refuse a file that lacks a selected column. `names` are the columns that it stores."""
    present = {*names, *file.keys, *file.columns, file.index and file.index.name}
    for pick in selection.picks:
        if pick.name not in present:
            raise InputError(
                f"{file.location.name} has no column {pick.name!r}, which other files have. "
                + (
                    "To filter by it, name only the files that have it."
                    if pick in selection.tested
                    else "Leave it out with exclude= (--exclude), or choose with columns= (--columns)."
                )
            )
