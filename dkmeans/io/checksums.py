"""Checks that rows which are read again from a source are those that were persisted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.counting import over_parts
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.source import Checksum, Deferred, Part, RawBlock, ReadPlan, Source, joined
from dkmeans.kernels.dense_or_sparse import hash_rows
from dkmeans.kernels.hashing import GOLDEN


def hashes_of(raw: RawBlock) -> Array:
    """Return a hash of each row, which depends on neither the dtype nor on whether the rows are sparse."""
    return hash_rows(joined([raw], 0).floats())


def checksum_of(hashes: Array, is_ordered: bool) -> Checksum:
    """Return the checksum of the rows with these hashes. It ignores their order unless `is_ordered`."""
    base = int(GOLDEN) if is_ordered else 1
    powers = np.cumprod(np.full(len(hashes), base, np.uint64))
    return Checksum(len(hashes), int((hashes * powers).sum()), pow(base, len(hashes), 2**64))


def not_as_persisted(name: str) -> InputError:
    """Return the error for a source that no longer has the rows that were persisted."""
    return InputError(
        f"{name} has changed or gone since it was persisted, and something must be read from it again: a "
        "kept column, a column that was not chosen, or rows that are no longer held. Open and persist it "
        "anew."
    )


def verified(source: Source, plan: ReadPlan) -> Source:
    """Return a source whose parts each check themselves, for work that never sees all of them together.

    A source with a `checksum` is read once for that. The engine needs none of this, as it adds up the
    checksums during its first pass.
    """
    if source.checksum is None:
        return source
    found = over_parts(_measure, source.parts, plan, source.in_memory)
    if sum(found, Checksum()) != source.checksum:
        raise not_as_persisted(source.name)
    parts: list[Part | Deferred] = []
    for part, checksum in zip(source.parts, found, strict=True):
        wrap = partial(_VerifiedPart, source.name, checksum)
        part = wrapped(part, wrap)
        parts.append(replace(part, n_rows=checksum.n_rows) if isinstance(part, Deferred) else part)
    return replace(source, parts=tuple(parts), checksum=None)


def wrapped(part: Part | Deferred, wrap: Callable[[Part], Part]) -> Part | Deferred:
    """Apply `wrap` to a part, now or as soon as Dask has made it."""
    if isinstance(part, Deferred):
        return replace(part, make=partial(_made_and_wrapped, part.make, wrap))
    return wrap(part)


def _made_and_wrapped(make: Callable[..., Part], wrap: Callable[[Part], Part], *chunks: Any) -> Part:
    return wrap(make(*chunks))


def _measure(part: Part, plan: ReadPlan) -> Checksum:
    return sum((raw.checksum for raw in part.read(plan)), Checksum())


@dataclass(frozen=True)
class _VerifiedPart(PartWrapper):
    """A part that fails at its end unless its blocks had this checksum."""

    source_name: str
    checksum: Checksum
    part: Part

    @property
    def n_rows(self) -> int:
        return self.checksum.n_rows

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        found = Checksum()
        for raw in self.part.read(plan):
            found += raw.checksum
            if found.n_rows > self.n_rows:
                break
            yield raw
        if found != self.checksum:
            raise not_as_persisted(self.source_name)
