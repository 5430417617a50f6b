"""Warns of a column that is missing throughout a large batch, as after a broken join.

Each part notes its empty columns as it is read for its labels, so nothing is read or computed twice.
"""

from __future__ import annotations

import threading
import uuid
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans import dask_internals
from dkmeans.arrays import Array
from dkmeans.errors import warn
from dkmeans.io.checksums import wrapped
from dkmeans.io.columns import listing
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.source import Part, RawBlock, ReadPlan, Source
from dkmeans.prepare.preparation import Preparation, missing_by_column

_FEWEST_ROWS = 100  # in fewer, a column with many gaps may be empty by chance
_FIRST_ROWS = 16
_TOPIC = "dkmeans-empty-columns"  # of the events by which workers report to the client
_TALLIES: weakref.WeakValueDictionary[str, _Tally] = weakref.WeakValueDictionary()


def watched(source: Source, preparation: Preparation, client: Any) -> Source:
    """Return a source that warns once all its parts are read, if a column has shown no value.

    `client` is that of the cluster on which they will be read, or None.
    """
    is_small = source.n_rows is not None and source.n_rows < _FEWEST_ROWS
    if is_small or (preparation.missing == "raise" and not _are_filled(preparation).any()):
        return source
    is_empty = np.full(source.n_features, preparation.missing != "raise") | _are_filled(preparation)
    waiting = {at for at, part in enumerate(source.parts) if part.n_rows != 0}
    _TALLIES[token := uuid.uuid4().hex] = tally = _Tally(source.name, preparation, is_empty, waiting)
    if client is not None:
        client.subscribe_topic(_TOPIC, lambda event: _take(*event[1]))
    watch = partial(_watch, _Address(token, tally))
    return replace(source, parts=tuple(wrapped(p, partial(watch, at)) for at, p in enumerate(source.parts)))


def _are_filled(preparation: Preparation) -> Array:
    """Tell of each column, or of all at once, whether a step of the preparation fills its gaps."""
    return np.zeros(1, bool) if preparation.steps is None else ~np.isnan(preparation.steps.fill)


class _Tally:
    """The columns that have been empty in every part so far, and the parts that have yet to be read."""

    def __init__(self, name: str, preparation: Preparation, is_empty: Array, waiting: set[int]) -> None:
        self._name, self._preparation, self._is_empty, self._waiting = name, preparation, is_empty, waiting
        self._lock, self._n_rows = threading.Lock(), 0

    def add(self, index: int, n_rows: int, columns: Any) -> None:
        """Take in a part's empty columns. It may be read more than once."""
        with self._lock:
            if index not in self._waiting:
                return
            self._waiting.remove(index)
            self._n_rows += n_rows
            if n_rows:
                self._is_empty &= np.isin(np.arange(len(self._is_empty)), columns)
            if self._waiting or self._n_rows < _FEWEST_ROWS or not self._is_empty.any():
                return
        preparation, is_empty = self._preparation, self._is_empty
        names = listing((preparation.name(int(at)) for at in np.flatnonzero(is_empty)), 3, str)
        effect = "every row is skipped" if preparation.missing == "skip" else "the mean of the fit stands in"
        if (_are_filled(preparation) | ~is_empty).all():
            effect = "the fill of the fit stands in"
        warn(f"{names}: missing in all {self._n_rows:,} rows of {self._name}, so {effect}. Check the data.")


@dataclass(frozen=True)
class _Address:
    """The way to a tally from any process. It keeps the tally alive, but leaves it behind when pickled."""

    token: str
    tally: _Tally | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Address, (self.token,)

    def send(self, index: int, n_rows: int, columns: list[int]) -> None:
        if self.token in _TALLIES:
            _take(self.token, index, n_rows, columns)
        elif (worker := dask_internals.any_worker()) is not None:
            worker.log_event(_TOPIC, (self.token, index, n_rows, columns))


def _take(token: str, index: int, n_rows: int, columns: Any) -> None:
    if (tally := _TALLIES.get(token)) is not None:
        tally.add(index, n_rows, columns)


def _watch(address: _Address, index: int, part: Part) -> Part:
    if part.n_rows == 0:  # which nothing will read
        address.send(index, 0, [])
    return _WatchedPart(part, address, index)


@dataclass(frozen=True)
class _WatchedPart(PartWrapper):
    """A part that reports at its end, unless each column has had a value. Then the tally never ends."""

    part: Part
    address: _Address
    index: int

    @property
    def n_rows(self) -> int | None:
        return self.part.n_rows

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        is_empty, n_rows = np.ones(1, bool), 0
        for raw in self.part.read(plan):
            # The first rows nearly always settle it.
            for values in raw.values[:_FIRST_ROWS], raw.values[_FIRST_ROWS:]:
                if len(values) and is_empty.any():
                    is_empty = is_empty & (missing_by_column(RawBlock(values).floats()) == len(values))
            n_rows += len(raw.values)
            yield raw
        if is_empty.any():
            self.address.send(self.index, n_rows, np.flatnonzero(is_empty).tolist())
