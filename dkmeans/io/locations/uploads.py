"""Streams whose content becomes an object of a remote store, in one step and only when it is whole."""

from __future__ import annotations

import io
from typing import Any

from dkmeans.io.locations.location import Location
from dkmeans.io.locations.stores import Parts, store_of

PART_BYTES = 1 << 24
_PARTS_OF_A_SIZE = 1000  # then they double, as S3 takes 10,000 in all


class Upload(io.RawIOBase):
    """A stream to a remote file. It holds one part in memory, and a smaller file is a single request."""

    def __init__(self, place: Location) -> None:
        self.place, self._store = place, store_of(place)
        self._held = bytearray()
        self._parts: Parts | None = None
        self._n_parts = self._n_bytes = 0
        self._has_failed = False

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._n_bytes

    @property
    def has_begun(self) -> bool:
        """Whether the store has heard of it."""
        return self._parts is not None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        self._n_bytes += (n_bytes := len(left))
        while left and not self._has_failed:  # a library that unwinds may still write its footer
            if not (room := (PART_BYTES << self._n_parts // _PARTS_OF_A_SIZE) - len(self._held)):
                self._send_part()
            self._held += left[:room]
            left = left[room:]
        return n_bytes

    def finish(self, overwrite: bool = True) -> None:
        """Make the file appear. Without `overwrite`, one that is there raises `FileExistsError`."""
        if self._has_failed:
            raise OSError("a part of it could not be stored")
        if self._parts is None:
            self._store.put(self.place, bytes(self._held), overwrite)
        else:
            self._send_part()
            self._parts.complete(overwrite)
        self._held, self._parts = bytearray(), None

    def abort(self) -> None:
        """Take back what has been sent."""
        if self._parts is not None:
            self._parts.abort()

    def _send_part(self) -> None:
        self._has_failed = True
        self._parts = self._parts or self._store.parts(self.place)
        data, self._held = bytes(self._held), bytearray()
        self._parts.add(data)
        self._n_parts, self._has_failed = self._n_parts + 1, False
