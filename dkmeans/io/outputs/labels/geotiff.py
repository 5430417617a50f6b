"""Writes labels as a tiled and compressed GeoTIFF of one band, which the client puts together."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.gdal_access import open_raster
from dkmeans.io.locations.files import new_file
from dkmeans.io.locations.location import Location, require, writing
from dkmeans.io.locations.stores import for_each, store_of
from dkmeans.io.outputs.labels.geotiff_place import image_of
from dkmeans.io.outputs.labels.writer import VERSION, VERSION_KEY, Receipt, Writer
from dkmeans.io.source import Source

_TILE = 256
_STRIPE_PIXELS = 1 << 22  # held at once, as long as that leaves a tile the 16 rows that TIFF asks for
_AUX_XML = ".aux.xml"  # where GDAL keeps what a GeoTIFF cannot hold
_SIDECARS = (_AUX_XML, ".ovr", ".msk")


class GeoTiffWriter(Writer):
    """The writer of a grid's labels as a GeoTIFF."""

    def _check(self, kept: Source) -> None:
        name = self.staging.target.name
        require("rasterio", name, "rasterio", "geotiff", "writing")
        if len(self.schema) > 1:
            raise InputError(
                f"{name} can hold the labels alone. For distance= (--distance), names= (--names), keep= "
                "(--keep) and n_nearest= (--n-nearest), write to .zarr, .parquet or .csv."
            )
        self._image, self._aux_xml = image_of(kept.grid, name), b""

    def commit(self, receipts: Sequence[Receipt]) -> int:
        n_rows, target = super().commit(receipts), self.staging.target
        # GDAL would show an older file's overviews and statistics.
        for_each(_remove_sidecar, [target.at(target.path + suffix) for suffix in _SIDECARS])
        if self._aux_xml:
            with writing(sidecar := target.at(target.path + _AUX_XML)), new_file(sidecar) as file:
                file.write(self._aux_xml)
        return n_rows

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        output, tables = self.staging.output, self._load_drafts(drafts)
        if output.is_local:
            self._write(output.path, tables)
            return
        with tempfile.TemporaryDirectory(prefix="dkmeans-") as folder:  # GDAL seeks as it writes
            self._write(path := os.path.join(folder, "labels.tif"), tables)
            with open(path, "rb") as whole, self.staging.new_output() as file:
                shutil.copyfileobj(whole, file)

    def _write(self, path: str, tables: Iterable[pa.Table]) -> None:
        (n_lines, length), transposed, georeferencing = self._image
        lines = max(16, min(_TILE, _STRIPE_PIXELS // length // 16 * 16))
        axis_order = -1 if transposed else 1
        windows = [
            ((i, min(i + lines, n_lines)), (0, length))[::axis_order] for i in range(0, n_lines, lines)
        ]
        written = found = 0
        with open_raster(
            path, "w", **self._profile((n_lines, length)[::axis_order], (lines, _TILE)[::axis_order])
        ) as raster:
            raster.set_band_description(1, "label")
            raster.update_tags(**{VERSION_KEY: VERSION})
            if georeferencing.polynomials:
                raster.update_tags(ns="RPC", **json.loads(georeferencing.polynomials))
            for window, labels in zip(windows, _stripes(tables, lines * length), strict=True):
                pixels = np.ascontiguousarray(labels.reshape(-1, length).transpose((0, 1)[::axis_order]))
                raster.write(pixels, 1, window=window)
                written = zlib.crc32(pixels.data, written)
        for window in windows:  # GDAL only logs a failure to write the last tiles
            with open_raster(path) as raster:
                found = zlib.crc32(raster.read(1, window=window).data, found)
        if found != written:
            raise OSError("it does not read back as it was written, as when the disk is full")
        if os.path.exists(path + _AUX_XML):
            with open(path + _AUX_XML, "rb") as file:
                self._aux_xml = file.read()

    def _profile(self, shape: tuple[int, ...], tile: tuple[int, ...]) -> dict[str, Any]:
        from rasterio import Affine
        from rasterio.control import GroundControlPoint
        from rasterio.crs import CRS

        georeferencing = self._image.georeferencing
        return {
            **dict(zip(("height", "width", "blockysize", "blockxsize"), (*shape, *tile), strict=True)),
            "count": 1,
            "dtype": "int32",
            "nodata": -1,
            "crs": georeferencing.crs or CRS(),
            "transform": georeferencing.transform and Affine.from_gdal(*georeferencing.transform),
            "gcps": [GroundControlPoint(*point) for point in georeferencing.points],
            "tiled": True,
            "compress": "deflate",
            "bigtiff": "if_safer",
        }


def _remove_sidecar(sidecar: Location) -> None:
    with writing(sidecar):
        if sidecar.is_local and os.path.isfile(sidecar.path):
            os.unlink(sidecar.path)
        elif not sidecar.is_local and store_of(sidecar).is_file(sidecar):
            store_of(sidecar).remove(sidecar)


def _stripes(tables: Iterable[pa.Table], n_pixels: int) -> Iterator[NDArray[np.int32]]:
    """Yield the labels, `n_pixels` at a time."""
    held, n_held = [], 0
    for table in tables:
        held.append(np.asarray(table["label"]))
        n_held += len(table)
        if n_held >= n_pixels:
            *full, rest = np.split(np.concatenate(held), range(n_pixels, n_held + 1, n_pixels))
            yield from full
            held, n_held = [rest], len(rest)
    if n_held:
        yield np.concatenate(held)
