"""Writes labels as a Zarr group that xarray opens.

A chunk may have only one writer. Each holds consecutive rows, so a worker stores the chunks that lie within
its run, and leaves its share of the two at its ends to the client, in drafts named by their first row.

Zarr only encodes: it writes to memory, from where its files are stored as any others. It would ask a remote
store many times for each, and delete the chunks that hold only the fill value.
"""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore, StorePath

from dkmeans.errors import DkmeansError
from dkmeans.io.arrays.boxes import Box, consecutive_shape, shape_of, size_of
from dkmeans.io.counting import over_parts
from dkmeans.io.locations.files import NewFile, new_files
from dkmeans.io.outputs.labels.spelling import has_text_form, to_text
from dkmeans.io.outputs.labels.writer import VERSION, VERSION_KEY, Writer
from dkmeans.io.outputs.labels.zarr_coordinates import link_attributes, write_coordinates
from dkmeans.io.source import Grid, Part, ReadPlan, Source, default_plan

CHUNK_ROWS = 1 << 18
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_HAS_MISSING = "it has missing values, which a Zarr array of integers or booleans cannot hold"
_NOT_A_TIME = np.iinfo(np.int64).min

Files = dict[str, Any]  # Zarr's buffers, by their names in the group
Placed = tuple[int, pa.Table]  # rows, after the number of the first


class ZarrWriter(Writer):
    """The writer of labels as a Zarr group, with an array for each column."""

    needs_rows = True

    @property
    def _is_folder(self) -> bool:
        return True

    def __getstate__(self) -> dict[str, Any]:
        """Leave the metadata of the group and its coordinates on the client."""
        return {**vars(self), "_metadata": {}}

    def _check(self, kept: Source) -> None:
        taken = {*kept.grid.dims, *kept.grid.coords} if kept.grid else set()
        for column in self.schema:
            name = column.name
            if name in taken:
                raise self._cannot_keep(name, "the grid has an axis or coordinate of that name")
            if not name.strip(".") or name.startswith("__") or name == "zarr.json" or {"/", "\\"} & set(name):
                raise self._cannot_keep(name, "a Zarr array cannot have that name")
            if _stored_as(column.type) is None:
                raise self._cannot_keep(name, f"a Zarr array cannot hold values of type {column.type}")
        if any(map(_cannot_be_missing, kept.kept_schema.types if kept.kept_schema else ())):
            found = over_parts(_columns_with_missing, kept.parts, default_plan(kept), kept.in_memory)
            if names := set().union(*found):
                raise self._cannot_keep(min(names), _HAS_MISSING)

    def _prepare(self, source: Source) -> None:
        assert source.n_rows is not None
        grid = source.grid or Grid(("row",), (source.n_rows,))
        self._metadata: Files = {}
        store = MemoryStore(self._metadata)
        group = zarr.create_group(store, zarr_format=3, attributes={VERSION_KEY: VERSION})
        with new_files() as new_file:
            write_coordinates(group, grid, lambda: self._move_chunks(self._metadata, new_file))
        for column in self.schema:
            dtype, attributes = _stored_as(column.type) or (None, {})
            group.create_array(
                column.name,
                shape=grid.shape,
                chunks=consecutive_shape(grid.shape, CHUNK_ROWS),
                dtype=dtype,
                fill_value=-1 if column.name in self.schema.names[: self.n_nearest] else None,
                dimension_names=grid.dims,
                attributes=attributes | link_attributes(grid),
            )
        self._columns = {
            n: json.loads(self._metadata[f"{n}/zarr.json"].to_bytes()) for n in self.schema.names
        }

    def _store(self, index: int, first_row: int | None, tables: Iterable[pa.Table]) -> list[int]:
        assert first_row is not None
        files: Files = {}
        arrays, drafts = self._arrays(files), []
        with new_files() as new_file:
            for row, box, table in _by_chunk(_numbered(tables, first_row), arrays[0]):
                if len(table) == size_of(box):
                    self._encode(arrays, box, table)
                    self._move_chunks(files, new_file)
                else:
                    drafts.append(self._save_draft(row, [table]))
        return drafts

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        arrays = self._arrays(files := dict(self._metadata))
        edges = (
            placed
            for row, file in zip(drafts, self.staging.take_drafts(drafts), strict=True)
            for placed in _numbered(map(pa.table, pa.ipc.open_stream(file)), row)
        )
        with new_files() as new_file:
            for row, box, table in _by_chunk(edges, arrays[0]):
                if len(table) != size_of(box):
                    raise DkmeansError(
                        f"cannot write {self.staging.target.name}: labels near row {row:,} are lost."
                    )
                self._encode(arrays, box, table)
                self._move_chunks(files, new_file)
            # xarray warns if this is absent, Zarr that format 3 does not define it.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                zarr.consolidate_metadata(MemoryStore(files), zarr_format=3)
            self._move(files, list(files), new_file)

    def _arrays(self, files: Files) -> list[Any]:
        store = MemoryStore(files)
        return [
            zarr.Array.from_dict(StorePath(store, name), dict(each)) for name, each in self._columns.items()
        ]

    def _encode(self, arrays: Sequence[Any], box: Box, table: pa.Table) -> None:
        for array, name, column in zip(arrays, table.column_names, table.columns, strict=True):
            array[box] = self._values(name, column).reshape(shape_of(box))

    def _move_chunks(self, files: Files, new_file: NewFile) -> None:
        self._move(files, [name for name in files if name.rpartition("/")[2] != "zarr.json"], new_file)

    def _move(self, files: Files, names: Iterable[str], new_file: NewFile) -> None:
        """Move these files from memory to the staged output."""
        for name in names:
            if (location := self.staging.output.child(name)).is_local:
                os.makedirs(os.path.dirname(location.path), exist_ok=True)
            with new_file(location) as file:
                file.write(files.pop(name).to_bytes())

    def _values(self, name: str, column: pa.ChunkedArray) -> NDArray[Any]:
        kind = column.type
        if pa.types.is_date(kind):
            column = column.cast(pa.timestamp("s"))
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(kind):
            column = column.cast(pa.int64()).fill_null(_NOT_A_TIME)
        elif has_text_form(kind):
            column = to_text(column).fill_null("")
        elif column.null_count and _cannot_be_missing(kind):
            raise self._cannot_keep(name, _HAS_MISSING)
        return column.to_numpy()


def _stored_as(kind: pa.DataType) -> tuple[Any, dict[str, Any]] | None:
    """Return the dtype, and the CF attributes with which xarray restores the values."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return pa.array([], kind).to_numpy(zero_copy_only=False).dtype, {}
    if pa.types.is_duration(kind):
        return np.int64, {"units": _TIME_UNITS[kind.unit], "dtype": f"timedelta64[{kind.unit}]"}
    if has_text_form(kind):
        return str, {}
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        unit = _TIME_UNITS[getattr(kind, "unit", "s")]
        zone = {"time_zone": kind.tz} if getattr(kind, "tz", None) else {}  # the values are in UTC
        return np.int64, {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian", **zone}
    return None


def _cannot_be_missing(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _columns_with_missing(part: Part, plan: ReadPlan) -> set[str]:
    """Return the kept columns that have missing values, though their type in Zarr has none."""
    names = set()
    for block in part.read(plan):
        assert block.kept is not None
        columns = zip(block.kept.column_names, block.kept.columns, strict=True)
        names |= {name for name, cells in columns if cells.null_count and _cannot_be_missing(cells.type)}
    return names


def _numbered(tables: Iterable[pa.Table], row: int) -> Iterator[Placed]:
    for table in tables:
        yield row, table
        row += len(table)


def _by_chunk(tables: Iterable[Placed], array: Any) -> Iterator[tuple[int, Box, pa.Table]]:
    """Yield, for each chunk that the rows touch: the first one's number, the chunk, and those in it."""
    held: list[pa.Table] = []
    first = stop = 0
    box: Box = ()
    for row, table in tables:
        while len(table):
            if row >= stop:
                if held:
                    yield first, box, pa.concat_tables(held)
                held, first, box = [], row, _chunk_at(row, array.shape, array.chunks)
                stop = int(np.ravel_multi_index([side.start for side in box], array.shape)) + size_of(box)
            held.append(table[: stop - row])
            row, table = row + len(held[-1]), table[len(held[-1]) :]
    if held:
        yield first, box, pa.concat_tables(held)


def _chunk_at(row: int, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Box:
    corner = (int(i) // side * side for i, side in zip(np.unravel_index(row, shape), chunks, strict=True))
    return tuple(slice(i, min(i + side, size)) for i, side, size in zip(corner, chunks, shape, strict=True))
