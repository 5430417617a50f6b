"""Reads GeoTIFF through GDAL: the bands are the features, and the pixels the rows."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError, changed_error
from dkmeans.io.arrays.alpha import LastBand, doubt_about, judge_last_band
from dkmeans.io.arrays.boxes import Box
from dkmeans.io.arrays.coding import Coding, coding_of
from dkmeans.io.arrays.gdal_access import RasterFile
from dkmeans.io.arrays.georeferencing import Georeferencing
from dkmeans.io.arrays.reader import Coords, open_array, open_group, with_coordinates
from dkmeans.io.arrays.shards import joined
from dkmeans.io.arrays.variables import Stored, Variable, regular_starts
from dkmeans.io.locations.location import Location, require
from dkmeans.io.locations.read_ahead import Span
from dkmeans.io.reader import Reader, Request
from dkmeans.io.tables.folders import TableFile, each_file
from dkmeans.io.values import dtype_with_nan, masked_to_nan

_DIMS = ("band", "y", "x")


class _Raster(NamedTuple):
    """What is known of one GeoTIFF before its pixels are read."""

    file: RasterFile
    shape: tuple[int, int]
    bands: tuple[int, ...]  # GDAL's numbers, without that of an alpha band
    names: tuple[str, ...] | None
    codings: tuple[Coding, ...]
    dtype: np.dtype[Any]
    has_mask: bool  # GDAL must be asked which pixels are missing
    last_band: LastBand
    notes: tuple[str, ...]
    alpha: int | None  # that band's number
    chunks: tuple[int, ...]
    georeferencing: Georeferencing

    @property
    def location(self) -> Location:
        return self.file.location

    def has_grid_of(self, other: _Raster) -> bool:
        return self.shape == other.shape and self.georeferencing.is_like(other.georeferencing, self.shape)

    def variable(self, only: int | None = None) -> Variable:
        """Return all bands as a variable, or only the one at this position."""
        bands = self.bands if only is None else (self.bands[only],)
        shape = (len(bands), *self.shape)
        dtype = dtype_with_nan(self.dtype) if self.has_mask or self.alpha else self.dtype
        read, spans = (
            partial(_read, self, bands, only is not None),
            partial(_spans, self, bands, only is not None),
        )
        first = int(only is not None)  # of the axes
        return Variable(
            Stored(shape[first:], dtype, read, spans if self.location.is_fetched else None),
            _DIMS[first:],
            regular_starts(shape, self.chunks)[first:],
            self.codings[only or 0],
            projection=self.georeferencing.attributes(),
            notes=partial(tuple, self.notes),
        )


def open_geotiff(name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request) -> Reader:
    """Open GeoTIFF files, either as the bands of one scene or as rasters whose rows follow each other."""
    require("rasterio", name, "rasterio", "geotiff")
    if request.feature_dim not in (None, "band", 0, "0"):
        raise InputError(f"the features of {name} are its bands. Leave feature_dim= (--feature-dim) out.")
    rasters = each_file(lambda file: _describe(file.location, request.columns), files)
    if told := next((each.last_band for each in rasters if not each.last_band.is_empty), None):
        like = told._replace(is_doubtful=False)  # an empty tile is like the others
        rasters = [_describe(r.location, None, like) if r.last_band.is_empty else r for r in rasters]
    first, *others = rasters
    if not others or not _are_bands_of_one_scene(rasters):
        return joined(name, [with_coordinates(_open_one(raster, paths)) for raster in rasters])
    names = [os.path.splitext(raster.location.basename)[0] for raster in rasters]
    names = names if len(set(names)) == len(names) else [raster.location.name for raster in rasters]
    bands = dict(zip(names, (raster.variable(0) for raster in rasters), strict=True))
    coords = first.georeferencing.coords(first.shape)
    return with_coordinates(open_group(name, bands, Request(variable=list(bands)), coords, paths))


def _open_one(raster: _Raster, paths: tuple[str, ...]) -> Reader:
    name, coords = raster.location.name, raster.georeferencing.coords(raster.shape)
    if len(set(raster.codings)) == 1:
        labels: Coords = {"band": (("band",), np.array(raster.names), {})} if raster.names else {}
        return open_array(name, raster.variable(), "band", {**coords, **labels}, paths)
    names = raster.names or tuple(map(str, range(len(raster.bands))))
    bands = {each: raster.variable(at) for at, each in enumerate(names)}
    reader = open_group(name, bands, Request(variable=names), coords, paths)
    reader.named = bool(raster.names)
    return reader


def _are_bands_of_one_scene(rasters: Sequence[_Raster]) -> bool:
    """Return whether each file is one band of the same scene, as satellites' products come.

    Otherwise they are tiles or scenes.
    """
    if any(len(raster.bands) > 1 or raster.georeferencing.transform is None for raster in rasters):
        return False
    if all(map(rasters[0].has_grid_of, rasters)):
        return True
    corners = np.array([raster.georeferencing.corners(raster.shape) for raster in rasters])
    low, high = corners.min(1), corners.max(1)
    _, crs = np.unique([str(raster.georeferencing.crs) for raster in rasters], return_inverse=True)
    for at, center in enumerate(corners.mean(1)):
        over = np.flatnonzero(((low < center) & (center < high)).all(1) & (crs == crs[at]))
        if len(over) > 1:
            one, other = rasters[at], rasters[over[over != at][0]]
            odd = next(raster for raster in rasters if not one.has_grid_of(raster))
            raise InputError(
                f"{one.location.name} and {other.location.name} cover one area, as bands do, but "
                f"{odd.location.name} has another grid than the first. Choose bands of one scene and one "
                "resolution with a glob, or resample them with gdalwarp."
            )
    return False


def _describe(location: Location, columns: tuple[str, ...] | None, last: LastBand | None = None) -> _Raster:
    from rasterio.enums import Interleaving

    with (file := RasterFile.at(location)).opened() as raster:
        if raster.subdatasets:
            raise InputError(
                f"{location.name} holds {len(raster.subdatasets):,} pages, not one image with bands. Load it "
                "with tifffile and pass the array, or store the pages as bands."
            )
        last = last or judge_last_band(raster, columns)
        alpha, has_mask = raster.count if last.is_alpha else None, _has_mask(raster)
        every = _names(raster.descriptions) or range(raster.count)
        at = list(range(raster.count - bool(alpha)))
        dtype = np.dtype("complex64" if "complex" in raster.dtypes[0] else raster.dtypes[0])
        marks = [None] * raster.count if has_mask else raster.nodatavals
        return _Raster(
            file,
            raster.shape,
            tuple(i + 1 for i in at),
            _names(raster.descriptions[: len(at)]),
            tuple(_coding(marks[i], raster.scales[i], raster.offsets[i], dtype) for i in at),
            dtype,
            has_mask,
            last,
            (doubt_about(last, location.name, list(every)),) if last.is_doubtful else (),
            alpha,
            (1 if raster.interleaving is Interleaving.band else len(at), *raster.block_shapes[0]),
            Georeferencing.of_raster(raster),
        )


def _names(descriptions: tuple[str, ...]) -> tuple[str, ...] | None:
    return descriptions if all(descriptions) and len(set(descriptions)) == len(descriptions) else None


def _has_mask(raster: Any) -> bool:
    """Return whether GDAL masks by more than an alpha band, or than equality with the no-data value.

    It finds that value in floats within a tolerance, and cuts off its fraction for integers.
    """
    for flags, mark, dtype in zip(raster.mask_flag_enums, raster.nodatavals, raster.dtypes, strict=True):
        names = {flag.name for flag in flags}
        if names == {"nodata"} and mark is not None:
            if mark == mark and not ("int" in dtype and mark % 1 == 0 and abs(mark) < 2**53):
                return True
        elif not names & {"all_valid", "alpha"}:
            return True
    return False


def _coding(nodata: float | None, scale: float, offset: float, dtype: np.dtype[Any]) -> Coding:
    coding = coding_of({"_FillValue": nodata}, dtype)
    return coding if (scale, offset) == (1, 0) else replace(coding, scale=scale, offset=offset)


def _read(known: _Raster, bands: Sequence[int], is_flat: bool, box: Box) -> NDArray[Any]:
    window = tuple((side.start, side.stop) for side in box[-2:])
    with known.file.opened(is_georeferenced=known.georeferencing.transform is not None) as raster:
        if (raster.shape, raster.dtypes[0], _has_mask(raster)) != (known.shape, known.dtype, known.has_mask):
            raise changed_error(known.location.name)
        pixels = raster.read(wanted := list(bands if is_flat else bands[box[0]]), window=window)
        masks = [raster.read_masks(wanted, window=window)] if known.has_mask else []
        masks += [raster.read(known.alpha, window=window)] if known.alpha else []
    for mask in masks:
        pixels = masked_to_nan(pixels, mask == 0).astype(dtype_with_nan(pixels.dtype), copy=False)
    return pixels[0] if is_flat else pixels


def _spans(known: _Raster, bands: Sequence[int], is_flat: bool, box: Box) -> list[Span]:
    """Return the bytes of the tiles or strips that a box touches."""
    from rasterio.enums import Interleaving

    sides = zip(box[-2:], known.chunks[1:], strict=True)
    rows, columns = (range(side.start // n, -(-side.stop // n)) for side, n in sides)
    found = []
    with known.file.opened(is_georeferenced=known.georeferencing.transform is not None) as raster:
        wanted = [*(bands if is_flat else bands[box[0]]), *filter(None, [known.alpha])]
        for band, y, x in product(wanted if raster.interleaving is Interleaving.band else [1], rows, columns):
            start, size = (
                int(raster.get_tag_item(f"BLOCK_{each}_{x}_{y}", "TIFF", band) or 0)
                for each in ("OFFSET", "SIZE")
            )
            found.append(Span(known.location, range(start, start + size)))
    return found
