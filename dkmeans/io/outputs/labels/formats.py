"""The formats in which labels can be written, and the checks that come before any work."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from dkmeans.errors import InputError
from dkmeans.io.locations.location import Options, PathLike, locate
from dkmeans.io.outputs.protection import checked_place
from dkmeans.io.outputs.staging import staging_for

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset
    from dkmeans.io.outputs.labels.writer import Writer


class Format(NamedTuple):
    suffix: str
    writer: str  # in this package, and imported only when it is needed
    may_be_folder: bool
    is_folder: bool = False  # always
    has_coordinates: bool = False  # those of a grid, unasked


FORMATS = (
    Format(".zarr", "zarr_group:ZarrWriter", may_be_folder=True, is_folder=True, has_coordinates=True),
    Format(".parquet", "parquet:ParquetWriter", may_be_folder=True),
    Format(".csv", "csv_file:CsvWriter", may_be_folder=False),
    Format(".npy", "npy:NpyWriter", may_be_folder=False),
    Format(".tif", "geotiff:GeoTiffWriter", may_be_folder=False),
    Format(".tiff", "geotiff:GeoTiffWriter", may_be_folder=False),
)
SUFFIXES = ", ".join(each.suffix for each in FORMATS)


def open_writer(
    path: PathLike,
    dataset: Dataset,
    *,
    distance: bool,
    keep: Sequence[str],
    overwrite: bool,
    n_nearest: int = 1,
    names: bool = False,
    storage_options: Options = None,
    other_inputs: Iterable[PathLike] = (),
) -> Writer:
    """Check that the labels of `dataset` may go to `path`, and that its format can hold what is asked for.

    Nothing is stored yet.
    """
    target = locate(path, storage_options or dataset._options_for(path))
    found = next((each for each in FORMATS if target.basename.lower().endswith(each.suffix)), None)
    if found is None:
        raise InputError(
            f"cannot tell in which format to write {target.name}. End its name in one of {SUFFIXES}."
        )
    place = checked_place(target, [dataset], other_inputs, overwrite, found.is_folder)
    if place.kind == "directory" and not found.may_be_folder:
        raise InputError(
            f"{target.name} is a folder, but {found.suffix} labels are a file. Choose another name."
        )
    if found.has_coordinates and (grid := dataset._reader.grid):
        keep = [name for name in dataset._kept_names(keep) if dataset._kept(name).name not in grid.coords]
    writer = resolve_name(f"{__package__}.{found.writer}")
    return writer(staging_for(place), distance, dataset._kept_source(keep), n_nearest, names)
