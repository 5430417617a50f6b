"""The reader of a persisted data set, which stands in for that of its source."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.io.arrays.boxes import whole
from dkmeans.io.checksums import not_as_persisted, verified, wrapped
from dkmeans.io.cluster.directory import WorkerDirectory
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.counting import check_stated
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.graphs.scheduling import active_client, local_threads, warn_of_unused_client
from dkmeans.io.input_files import opened_files
from dkmeans.io.persist.cluster import ClusterPieces, load_on
from dkmeans.io.persist.local import LocalPieces, load_here
from dkmeans.io.persist.parts import HeldPart, RereadPart
from dkmeans.io.persist.pieces import Facts, Group, Piece, grouped, spec_of
from dkmeans.io.persist.views import lacking, view_of
from dkmeans.io.progress import listening
from dkmeans.io.reader import Parts, Reader, Request
from dkmeans.io.reporter import Reporter
from dkmeans.io.source import Checksum, Deferred, Grid, Part, ScratchDir, Source, default_plan

if TYPE_CHECKING:
    from distributed import Client

    from dkmeans.io.filters.conditions import Filter
    from dkmeans.io.persist.narrowing import HeldFilter

_PIECES_PER_THREAD = 2
_WORTH_A_WORKER = 1 << 20  # values in a piece, for it to be cut for a worker that has yet to join

Pieces = LocalPieces | ClusterPieces


@dataclass(frozen=True)
class Loaded:
    """What is known of persisted rows, even when they are no longer held."""

    names: Sequence[str]  # of the pieces
    facts: Sequence[Facts]
    grid: Grid | None  # with its coordinates in memory
    notes: tuple[str, ...]  # as in `Source`
    order_caveat: str
    is_ordered: bool


def persisted(
    reader: Reader,
    selection: Selection,
    source_in: Callable[[int], Source],
    memory_limit: int | None,
    scratch_dir: ScratchDir,
) -> PersistedReader:
    """Read the selected features, and return a reader that holds them.

    `source_in` cuts them into so many parts, with the empty lines of a CSV file among the rows.
    """
    with listening("auto") as listener, ExitStack() as stack:
        directory = _directory_of(client_for(reader), stack)
        if directory is None:
            n_pieces = _PIECES_PER_THREAD * local_threads()
        else:
            n_pieces = directory.n_parts(reader.n_rows, _WORTH_A_WORKER / max(1, selection.n_features))
        reporter = Reporter(listener)

        def report(done: float) -> None:
            reporter.report(min(done, 0.999))

        source = source_in(n_pieces)
        source = verified(source, default_plan(source))
        spec, groups = spec_of(source, memory_limit, scratch_dir), grouped(source.parts, n_pieces)
        if directory is None and source.parts and isinstance(first := source.parts[0], Deferred):
            directory = _directory_of(active_client(*first.inputs), stack)  # if they are persisted there
        with reporter.phase("reading"):
            pieces: Pieces
            if directory is None:
                pieces, facts = load_here(spec, groups, report)
            else:
                pieces, facts = load_on(directory, spec, groups, report if listener else None)
            grid = source.grid and _in_memory(source.grid)
    source.stamps.check()
    check_stated(source, sum(each.checksum.n_rows for each in facts))
    if source.filter and not any(each.checksum.n_rows for each in facts):
        raise source.filter.no_rows_error(source.name)
    loaded = Loaded([*map(_name, groups)], facts, grid, source.notes, source.order_caveat, spec.is_ordered)
    origin = reader.origin if isinstance(reader, PersistedReader) else reader
    return PersistedReader(origin, selection, loaded, pieces)


def _directory_of(client: Client | None, stack: ExitStack) -> WorkerDirectory | None:
    return None if client is None else stack.enter_context(closing(WorkerDirectory(client)))


def client_for(reader: Reader) -> Client | None:
    """Return the client on whose workers a reader's rows are scanned, or None for this process.

    Rows that lie in memory, or are persisted, are scanned where they are.
    """
    if isinstance(reader, PersistedReader) and (pieces := reader.pieces) is not None:
        return pieces.client if isinstance(pieces, ClusterPieces) else None
    if reader.in_memory:
        return None
    warn_of_unused_client()
    return active_client()


class PersistedReader:
    """The `Reader` of persisted rows. It has all the fields of the source, but holds only some."""

    def __init__(self, origin: Reader, selection: Selection, loaded: Loaded, pieces: Pieces) -> None:
        self.name, self.fields, self.named = origin.name, origin.fields, origin.named
        self.in_memory, self.paths, self.grid = origin.in_memory, origin.paths, loaded.grid
        self.n_rows: int | None = sum(facts.checksum.n_rows for facts in loaded.facts)
        self.origin = origin  # the source of the rows that this reader gives
        self._whole, self._selection, self._loaded = origin, selection, loaded  # and of those that it holds
        self._filter: Filter | None = None  # that only the former have passed
        self._passing: HeldFilter | None = None  # its test, if the held columns are enough for that
        self._pieces: Pieces | weakref.ref[Pieces] | None = pieces

    @property
    def pieces(self) -> Pieces | None:
        """The held rows, or None if they are gone."""
        pieces = self._pieces() if isinstance(self._pieces, weakref.ref) else self._pieces
        return None if isinstance(pieces, ClusterPieces) and not pieces.is_usable else pieces

    @property
    def place(self) -> str:
        """Where the rows lie, in words."""
        if (pieces := self.pieces) is None:
            return "no longer, so the source is read again"
        is_of_use = self._filter is None or self._passing is not None
        return pieces.place + ("" if is_of_use else ", but this filter must read the source again")

    def narrowed(self, conditions: Filter, request: Request) -> PersistedReader:
        """Return a reader of the rows that also pass these conditions. `request` has the whole filter."""
        from dkmeans.io.persist.narrowing import FilteredLater, HeldFilter  # imports Arrow

        other = copy.copy(self)
        other.origin, other.n_rows = FilteredLater(self.origin, request), None
        other._filter = self._filter & conditions if self._filter else conditions
        other._passing = HeldFilter.of(other._filter, self._selection, self.fields, self.name)
        return other

    def weakly(self) -> PersistedReader:
        """Return a reader that uses the held rows while they last, but does not keep them."""
        other, pieces = copy.copy(self), self.pieces
        other._pieces = pieces and weakref.ref(pieces)
        return other

    def __copy__(self) -> PersistedReader:
        other = object.__new__(PersistedReader)
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, _: object) -> PersistedReader:
        """Share the rows, which never change."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle takes along the rows of this process. It has no claim to those on a cluster."""
        return {**vars(self), "_pieces": pieces if isinstance(pieces := self.pieces, LocalPieces) else None}

    def holds_just(self, selection: Selection) -> bool:
        """Tell whether the held rows are these, as they stand."""
        return self.pieces is not None and self._filter is None and selection == self._selection

    def holds(self, selection: Selection) -> bool:
        """Tell whether these columns can be had without the source."""
        needs_more = lacking(selection, self._selection) or selection.keep
        return bool(self.pieces and not needs_more and (self._filter is None or self._passing))

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        pieces, others = self.pieces, lacking(selection, self._selection)
        if pieces and self.holds(selection):
            return self._held(pieces, selection)
        if not selection.features:  # a look at kept columns, whose values meet no persisted row
            return self.origin.parts(selection, n_parts)
        if self._filter is None:
            return self._read_again(selection, others, n_parts)
        # Some rows cannot show the checksum of all. Files tell of a change by their times or versions.
        if opened_files(self.origin) is None:
            found = self._read_again(self._selection, (), n_parts)
            whole = Source(self.name, found.parts, self._selection.n_features, None, None, self.in_memory)
            verified(replace(whole, checksum=found.checksum), default_plan(whole))
        return self.origin.parts(selection, n_parts)

    def _held(self, pieces: Pieces, selection: Selection) -> Parts:
        view, loaded = view_of(selection, self._selection, self.fields, self.name), self._loaded
        parts: list[Part | Deferred] = []
        held: Sequence[Any] = pieces.pieces if isinstance(pieces, LocalPieces) else pieces.chunks()
        for name, facts, piece in zip(loaded.names, loaded.facts, held, strict=True):
            part_of = partial(HeldPart, name, view, selection.empty_rows, self._passing)
            if isinstance(piece, Piece):  # each block is a part, so even a single piece serves all threads
                parts += [part_of((block,)) for block in piece.blocks]
            elif facts.n_bytes:
                make = partial(_part_of_piece, self.name, facts.with_empty_lines, part_of)
                n_rows = None if self._filter or _has_gaps(facts) else facts.checksum.n_rows
                parts.append(Deferred(name, n_rows, facts.n_bytes, make, (piece,)))
        found = Parts(tuple(parts), 0, None, loaded.notes, loaded.order_caveat, not loaded.is_ordered)
        return replace(found, is_counted=not any(map(_has_gaps, loaded.facts)), is_held=True)

    def _read_again(self, selection: Selection, others: tuple[Pick, ...], n_parts: int) -> Parts:
        """Read the source, with all the persisted columns, by whose checksum a change shows."""
        persisted, loaded = self._selection, self._loaded
        wide = replace(selection, features=persisted.features + others, weights=None, nodata=persisted.nodata)
        if others:
            is_sparse = persisted.row_values or any(self.fields[pick.position].row_values for pick in others)
            each = [self.fields[pick.position].row_values or pick.n_columns for pick in others]
            wide = replace(wide, row_values=_row_size(persisted) + sum(each) if is_sparse else None)
        else:
            wide = replace(wide, row_values=persisted.row_values)
        found, view = self._whole.parts(wide, n_parts), view_of(selection, wide, self.fields, self.name)
        widening = max(1.0, _row_size(wide) / _row_size(selection))
        wrap = partial(RereadPart, view, persisted.n_features, loaded.is_ordered, widening)
        checksums = (one.with_empty_lines if selection.empty_rows else one.checksum for one in loaded.facts)
        return replace(
            found,
            parts=tuple(wrapped(part, wrap) for part in found.parts),
            checksum=sum(checksums, Checksum()),
            is_counted=not any(map(_has_gaps, loaded.facts)),
        )


def _part_of_piece(name: str, checksum: Checksum, part_of: Callable[..., Part], piece: Piece) -> Part:
    """Make a part of a piece on a worker. Dask may have read that again, after the death of another."""
    if piece.facts.with_empty_lines != checksum:
        raise not_as_persisted(name)
    return part_of(piece.blocks)


def _has_gaps(facts: Facts) -> bool:
    """Tell whether a piece has lines without any value, so that its rows can be counted in two ways."""
    return facts.n_left_out > 0 or facts.checksum != facts.with_empty_lines


def _row_size(selection: Selection) -> float:
    return selection.row_values or selection.n_features


def _name(group: Group) -> str:
    first, last = group[0].name, group[-1].name
    return first if first == last else f"{first} to {last}"


def _in_memory(grid: Grid) -> Grid:
    """Return a grid whose coordinates are no longer read from the source."""
    coords = {}
    for name, (dims, values, attributes) in grid.coords.items():
        coords[name] = dims, np.array(computed(values[whole(values.shape)]), values.dtype), attributes
    return replace(grid, coords=coords)
