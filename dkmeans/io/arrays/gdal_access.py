"""Opens GeoTIFF files with rasterio, wherever they lie."""

from __future__ import annotations

import errno
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dkmeans.io.locations.location import Location, reading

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
    sizes: dict[str, int]  # of a remote file and those beside it, by name

    @classmethod
    def at(cls, location: Location) -> RasterFile:
        """Describe the GeoTIFF at a location, looking up its sidecar files if it is remote."""
        sizes, name = {}, location.basename
        if not location.is_local:
            with reading(location):
                sizes[name] = location.fs.size(location.path)
                beside = (f"{name}.aux.xml", f"{name}.msk", f"{os.path.splitext(name)[0]}.tfw")
                for other in beside if location.path.endswith(name) else ():  # not so with a query
                    with suppress(FileNotFoundError, PermissionError):
                        sizes[other] = location.fs.size(location.path.removesuffix(name) + other)
        return cls(location, sizes)

    @contextmanager
    def opened(self, *, is_georeferenced: bool = False) -> Iterator[Any]:
        """Open the file with rasterio for the length of a `with` block.

        Closing it frees GDAL's cache of its tiles, which knows nothing of the memory limit.
        """
        import rasterio

        location = self.location
        path, opener = (location.path, None) if location.is_local else (location.basename, self._server())
        with reading(location):
            try:
                with (
                    rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"),
                    open_raster(path, is_georeferenced=is_georeferenced, opener=opener) as raster,
                ):
                    yield raster
                return
            except rasterio.errors.RasterioIOError as error:
                fault = str(error.__cause__ or error)  # GDAL's own error could not be sent from a worker
            if location.kind() is None:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
            raise OSError(fault)

    def _server(self) -> Any:
        from rasterio.abc import FileContainer

        location, sizes = self.location, self.sizes

        class Server(FileContainer):
            def open(self, path: str, mode: str = "r", **_: Any) -> Any:
                if path not in sizes:
                    raise FileNotFoundError(path)
                is_own = path == location.basename
                return (
                    location if is_own else location.at(location.path.removesuffix(location.basename) + path)
                ).open()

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
