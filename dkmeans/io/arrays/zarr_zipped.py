"""The Zarr store of a remote zip file, whose members are read side by side."""

from __future__ import annotations

import struct
import zipfile
from collections.abc import AsyncIterator, Iterable
from itertools import pairwise
from typing import Any, Self

from dkmeans.io.arrays.zarr_remote import Listed, RemoteStore, limits_of
from dkmeans.io.locations.location import Location
from dkmeans.io.locations.read_ahead import Span

_HEADER = struct.Struct("<26xHH")  # of a member. It ends with the lengths of two texts that follow it


class ZippedStore(RemoteStore):
    """A store that lists each member with its entry of the zip file's directory, and its bytes."""

    @classmethod
    def at(cls, location: Location) -> Self:
        with location.open() as file, zipfile.ZipFile(file) as archive:
            infos = sorted(archive.infolist(), key=lambda info: info.header_offset)
            edges = pairwise([*(info.header_offset for info in infos), archive.start_dir])
        listed = {info.filename: (info, range(*pair)) for info, pair in zip(infos, edges, strict=True)}
        return cls(location, listed)

    def listing(self, folder: str, keys: Iterable[str]) -> Listed:
        return {key: self.listed.get(key) for key in keys}

    def span(self, key: str, n_bytes: int) -> Span:
        return Span(self.location, self.listed[key][1] if self.listed.get(key) else range(0))

    def read(self, key: str, byte_range: Any = None) -> bytes | None:
        if not self.listed.get(key):
            return None
        info = self.listed[key][0]
        wanted = range(info.file_size)[slice(*limits_of(byte_range))]
        with self.location.open() as file:
            file.seek(info.header_offset)
            file.seek(sum(_HEADER.unpack(file.read(_HEADER.size))), 1)
            with zipfile.ZipExtFile(file, "r", info) as member:
                if byte_range is None or info.compress_type != zipfile.ZIP_STORED:
                    return member.read()[wanted.start : wanted.stop]
            file.seek(wanted.start, 1)
            return file.read(len(wanted))

    async def exists(self, key: str) -> bool:
        return bool(self.listed.get(key))

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.listed:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = prefix.strip("/") and prefix.strip("/") + "/"
        names = [key.removeprefix(prefix).partition("/")[0] async for key in self.list_prefix(prefix)]
        for name in filter(None, dict.fromkeys(names)):
            yield name
