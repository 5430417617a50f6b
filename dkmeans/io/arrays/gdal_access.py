"""Opens GeoTIFF files with rasterio, wherever they lie."""

from __future__ import annotations

import errno
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, Self

from dkmeans.errors import StoreError
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.remote_folders import entries_of
from dkmeans.io.locations.waiting import side_by_side

_WARNINGS = threading.Lock()  # their filters are the same for all threads


def open_raster(path: str, mode: str = "r", *, is_georeferenced: bool = False, **options: Any) -> Any:
    """Open a file as GeoTIFF with rasterio.

    It is never opened as another of GDAL's formats, some of which name further files and URLs.
    """
    import rasterio

    with ExitStack() as stack:
        if not is_georeferenced:  # rasterio may warn
            stack.enter_context(_WARNINGS)
            category = rasterio.errors.NotGeoreferencedWarning
            stack.enter_context(warnings.catch_warnings(action="ignore", category=category))
        return rasterio.open(path, mode, driver="GTiff", **options)


@dataclass(frozen=True)
class RasterFile:
    """A local or remote GeoTIFF, with its sidecar files.

    GDAL looks for dozens of files beside a GeoTIFF. A server is asked for a few of them, and only once.
    """

    location: Location
    files: dict[str, Location]  # a remote file and those beside it, by name

    @classmethod
    def at(cls, location: Location) -> RasterFile:
        """Describe the GeoTIFF at a location, looking up its sidecar files if it is remote."""
        if location.is_local:
            return cls(location, {})
        name = location.basename
        others = (f"{name}.aux.xml", f"{name}.msk", f"{os.path.splitext(name)[0]}.tfw")
        beside = {other: location.at(location.path.removesuffix(name) + other) for other in others}
        beside = beside if location.path.endswith(name) else {}  # not so with a query
        with reading(location):
            found = dict(zip(beside, side_by_side(_is_there, beside.values()), strict=True))
        return cls(location, {name: location} | {other: beside[other] for other in beside if found[other]})

    @contextmanager
    def opened(self, *, is_georeferenced: bool = False) -> Iterator[Any]:
        """Open the file with rasterio for the length of a `with` block.

        Closing it frees GDAL's cache of its tiles, which knows nothing of the memory limit.
        """
        import rasterio

        location = self.location
        with reading(location), ExitStack() as streams:  # which raise the failures that GDAL passes over
            path, opener = (
                (location.path, None) if location.is_local else (location.basename, self._server(streams))
            )
            try:
                with (
                    rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"),
                    open_raster(path, is_georeferenced=is_georeferenced, opener=opener) as raster,
                ):
                    yield raster
                return
            except rasterio.errors.RasterioIOError as error:
                fault = str(error.__cause__ or error)  # GDAL's own error could not be sent from a worker
            streams.close()
            if location.kind() is None:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
            raise OSError(fault)

    def _server(self, streams: ExitStack) -> Any:
        from rasterio.abc import FileContainer

        files, sizes = self.files, {name: file.size() for name, file in self.files.items()}

        class Server(FileContainer):
            def open(self, path: str, mode: str = "r", **_: Any) -> Any:
                if path not in files:
                    raise FileNotFoundError(path)
                stream = _Forgiving(files[path].open())
                streams.callback(stream.end)
                return stream

            def isfile(self, path: str) -> bool:
                return path in sizes

            def isdir(self, path: str) -> bool:
                return False

            def ls(self, path: str) -> list[str]:
                return list(sizes)

            def mtime(self, path: str) -> int:
                return 0

            def size(self, path: str) -> int:
                return sizes.get(path, 0)

            def rm(self, path: str) -> None:
                raise PermissionError(path)

        return Server()


def _is_there(sidecar: Location) -> bool:
    """Return whether a sidecar file exists. Without the right to list, a store refuses what it lacks."""
    try:
        with sidecar.probing():
            return sidecar.kind() == "file"
    except PermissionError:
        with suppress(PermissionError):
            if sidecar.basename in entries_of(sidecar.at(sidecar.path.rpartition("/")[0])):
                raise StoreError(f"the server refuses access to {sidecar.name}. Check your rights.") from None
    return False


class _Forgiving:
    """A stream for GDAL, which passes on no exception. A failed read looks like the file's end to it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.seek, self.tell, self._stream = stream.seek, stream.tell, stream
        self._failure: BaseException | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            return b"" if self._failure else self._stream.read(size)
        except BaseException as error:
            self._failure = error
            return b""

    def close(self) -> None:
        """Do nothing: whoever opened it closes it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def end(self) -> None:
        """Close the stream, and raise the error of a read that has failed."""
        self._stream.close()
        if self._failure is not None:
            raise self._failure
