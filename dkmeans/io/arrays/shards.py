"""Reads several files of arrays (shards) as one data set, whose rows follow each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.arrays.variables import MOST_NOTES
from dkmeans.io.cells.elements import Elements, elements_at, positions_of
from dkmeans.io.cells.matching import positions_in
from dkmeans.io.columns import Field, Pick, Selection, listing
from dkmeans.io.locations.location import Location
from dkmeans.io.reader import FILE_BYTES, Parts, Reader, Request
from dkmeans.io.source import Grid
from dkmeans.io.tables.folders import TableFile, each_file

_VARIABLE_BYTES = 2000  # that describe one array of a file

Opener = Callable[[str, Sequence[TableFile], tuple[str, ...], Request], Reader]


def sharded(open_one: Callable[[Location, tuple[str, ...], Request], Reader]) -> Opener:
    """Turn a function that opens one file into one that opens any number of them as one data set."""

    def open_all(name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request) -> Reader:
        return joined(name, each_file(lambda file: open_one(file.location, paths, request), files))

    return open_all


def joined(name: str, shards: Sequence[Reader]) -> Reader:
    """Return one reader for the rows of all shards, in order."""
    # Writers give an array without rows any shape.
    filled = [shard for shard in shards if shard.n_rows] or shards[:1]
    return filled[0] if len(filled) == 1 else _Shards(name, filled)


class _Shards:
    """The `Reader` of several shards that have the same features."""

    in_memory = False
    grid: Grid | None = None  # nothing says how the files' grids would lie beside each other

    def __init__(self, name: str, shards: Sequence[Reader]) -> None:
        self.name, self._shards = name, shards
        first = shards[0]
        self.named, self.paths = first.named, first.paths
        self.n_rows: int | None = sum(shard.n_rows or 0 for shard in shards)
        self._orders = _cell_orders(shards)
        for shard in shards:
            if _features(shard) != _features(first):
                raise InputError(
                    f"{shard.name} has {_in_words(shard)}, but {first.name} has {_in_words(first)}. "
                    "Choose files of one kind with a glob."
                )
        if all(getattr(shard, "is_flat", False) and shard.n_rows == first.n_rows for shard in shards):
            raise InputError(
                f"each file of {name} holds a single axis of {first.n_rows:,} values, which may be one row "
                "or one column. Join them with numpy.stack, or store them with two axes."
            )
        self._positions = [{each.name: at for at, each in enumerate(shard.fields)} for shard in shards]
        self.fields: Sequence[Field] = [each for each in map(self._shared, first.fields) if each]

    @property
    def folders(self) -> dict[str, Sequence[str]]:
        owns = [getattr(shard, "folders", {}) for shard in self._shards]
        return {f.name: [folder for own in owns for folder in own.get(f.name, ())] for f in self.fields}

    def _shared(self, field: Field) -> Field | None:
        """Return a field as it is across all files, or None unless every file has it."""
        dtypes: set[Any] = set()
        owns: list[Field] = []
        for shard, positions in zip(self._shards, self._positions, strict=True):
            own = shard.fields[positions[field.name]] if field.name in positions else None
            if own is None or own.width != field.width or (own.dtype is None) != (field.dtype is None):
                return None
            dtypes.add(own.dtype)
            owns.append(own)
        if sparse := [each.row_values for each in owns if each.row_values]:  # then all files' rows are
            field = replace(field, row_values=sum(sparse) / len(sparse))
        field = replace(field, codings=tuple(coding for each in owns for coding in each.codings))
        return field if len(dtypes) == 1 else replace(field, dtype=np.result_type(*dtypes))

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        found = []
        for shard, positions, orders in zip(self._shards, self._positions, self._orders, strict=True):
            share = -(-n_parts * (shard.n_rows or 0) // (self.n_rows or 1))
            own = selection.moved(positions)
            own = replace(own, features=tuple(self._reordered(pick, shard, orders) for pick in own.features))
            found.append(shard.parts(own, share))
            if (schema := found[-1].kept_schema) != found[0].kept_schema:
                raise InputError(
                    f"cannot keep {listing(selection.keep)}: {shard.name} stores {_types(schema)}, but "
                    f"{self._shards[0].name} stores {_types(found[0].kept_schema)}. Store them alike."
                )
        parts = tuple(part for each in found for part in each.parts)
        chunk_bytes = max(each.chunk_bytes for each in found)
        notes = [note for each in found for note in each.notes]
        if len(notes) > MOST_NOTES:
            notes[MOST_NOTES:] = [
                f"{len(notes) - MOST_NOTES:,} more such warnings on {self.name} are left out."
            ]
        listing_bytes = sum(map(_described_bytes, self._shards)) + sum(each.listing_bytes for each in found)
        return Parts(parts, chunk_bytes, found[0].kept_schema, tuple(notes), listing_bytes=listing_bytes)

    def _reordered(self, pick: Pick, shard: Reader, orders: Mapping[str, Elements | None]) -> Pick:
        """Return a shard's pick of the columns that the first shard has at these positions.

        They go by their keys, and the cells of a field by `orders`.
        """
        if order := orders.get(pick.name):
            return replace(
                pick, elements=Elements(np.asarray(order)[positions_of(pick.elements, pick.width)])
            )
        first, own = (
            self._shards[0].fields[self._positions[0][pick.name]].keys,
            shard.fields[pick.position].keys,
        )
        if not first or not own or first == own or set(first) != set(own):
            return pick
        places = {key: at for at, key in enumerate(own)}
        return replace(pick, elements=tuple(places[first[i]] for i in pick.elements or range(len(first))))


def _cell_orders(shards: Sequence[Reader]) -> list[dict[str, Elements | None]]:
    """Return where each shard has the first one's cells, by variable. None stands for the same order."""
    first, known = shards[0], dict[Elements | None, Elements | None]()
    fields = {each.name: each for each in first.fields if each.cells and len(each.cells.axes.sizes) > 1}

    def orders(shard: Reader) -> dict[str, Elements | None]:
        found, axes = {}, None
        for own in shard.fields:
            if own.cells and own.name in fields and (wanted := fields[own.name].cells) and wanted.dims:
                axes = axes or replace(own.cells.axes)  # a copy, so that no shard keeps its coordinates
                positions = positions_in(replace(own.cells, axes=axes), wanted, shard.name, first.name)
                found[own.name] = known.setdefault(order := elements_at(positions, own.width), order)
        return found

    return [{}, *map(orders, shards[1:])]


def _described_bytes(shard: Reader) -> int:
    """Return what is held of a file of arrays, with the coordinates of its grid that are loaded."""
    coords = [each[1] for each in shard.grid.coords.values()] if shard.grid else []
    loaded = sum(each.nbytes for each in coords if isinstance(each, np.ndarray))
    return FILE_BYTES + _VARIABLE_BYTES * len(getattr(shard, "variables", ())) + loaded


def _features(shard: Reader) -> dict[str, Any]:
    return {each.name: (each.width, each.labels) for each in shard.fields if each.left_out is None}


def _in_words(shard: Reader) -> str:
    names = [name for each in shard.fields if each.left_out is None for name in each.column_names()]
    return f"{len(names):,} column{'s' * (len(names) != 1)}" + f" ({listing(names)})" * shard.named


def _types(schema: Any) -> str:
    return ", ".join(map(str, schema.types))
