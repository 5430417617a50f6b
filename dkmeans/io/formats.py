"""The table of formats: how each is recognised, and what reads it or what to do instead."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from functools import cache
from typing import Any

from dkmeans.errors import InputError
from dkmeans.io.reader import ARRAY_OPTIONS, CSV_OPTIONS, Request


@dataclass(frozen=True)
class Format:
    """One kind of input. The first row of `FORMATS` that fits is taken.

    `reader` is imported only when needed, and returns a `Reader`. That of a file takes (name, files,
    paths, request). That of an object takes the object, and the request too if the format has options.
    """

    name: str  # as in docs/inputs.md
    reader: str = ""  # "module:function" within dkmeans.io
    advice: str = ""  # the way out, for a format without a reader
    options: tuple[str, ...] = ()  # of `open_dataset`, beyond those that every format takes
    joins: bool = False  # several files make one data set
    # What it is recognised by:
    classes: tuple[str, ...] = ()  # "module:Class"
    suffix: str = ""  # a pattern for the end of a file's name
    magic: bytes = b""  # a pattern for a file's first bytes
    marks: tuple[str, ...] = ()  # a folder holds one of these

    def check(self, name: str, request: Request) -> None:
        """Refuse a format that is not read, and the options of other formats."""
        if not self.reader:
            raise InputError(f"{name} is {self.name}, which dkmeans does not read. {self.advice}")
        request.refuse([each for each in ARRAY_OPTIONS + CSV_OPTIONS if each not in self.options], self.name)

    def load(self) -> Any:
        return _resolve(f"dkmeans.io.{self.reader}")


_resolve = cache(pkgutil.resolve_name)
_AXIS = ("feature_dim",)

NUMPY = Format("a NumPy array", "arrays.objects:open_memory", options=_AXIS)  # or whatever converts to one
CSV = Format(
    "CSV",
    "csv.reader:CsvReader",
    options=CSV_OPTIONS,
    joins=True,
    suffix=r"\.(csv|tsv|tab|psv)(\.(gz|bz2|xz|zst|zip))?",
)
ZARR = Format(
    "Zarr",
    "arrays.zarr_stores:open_zarr_path",
    options=ARRAY_OPTIONS,
    suffix=r"\.zarr(\.zip)?",
    marks=("zarr.json", ".zarray", ".zgroup"),
)
FORMATS = (
    Format("a pandas frame", "tables.frames:FrameReader", classes=("pandas:DataFrame",)),
    Format("a Dask frame", "tables.dask_frames:DaskFrameReader", classes=("dask.dataframe:DataFrame",)),
    Format("an Arrow table", "tables.arrow_tables:TableReader", classes=("pyarrow:Table",)),
    Format(
        "an xarray object",
        "arrays.xarray_objects:open_xarray",
        options=ARRAY_OPTIONS,
        classes=("xarray:DataArray", "xarray:Dataset"),
    ),
    Format(
        "a Zarr object",
        "arrays.zarr_stores:open_zarr_object",
        options=ARRAY_OPTIONS,
        classes=("zarr:Array", "zarr:Group", "zarr.abc.store:Store"),
    ),
    Format("a Dask array", "arrays.objects:open_dask_array", options=_AXIS, classes=("dask.array:Array",)),
    Format("a lazy Polars frame", "tables.polars_queries:QueryReader", classes=("polars:LazyFrame",)),
    Format(
        "an Arrow dataset",
        advice="Give the path of its files, or load it first if it fits in memory.",
        classes=("pyarrow.dataset:Dataset",),
    ),
    NUMPY,
    Format(
        "Parquet", "tables.parquet:ParquetReader", joins=True, suffix=r"\.(parquet|parq|pq)", magic=b"PAR1"
    ),
    CSV,
    Format("a .npy file", "arrays.npy:open_npy", options=_AXIS, suffix=r"\.npy", magic=b"\x93NUMPY"),
    ZARR,
    Format(
        "a Delta, Hudi or Iceberg table",
        advice="Its folder also holds replaced rows, so give the list of its current files.",
        marks=("/_delta_log/", "/.hoodie/", ".metadata.json"),
    ),
    Format(
        "an HDF5 or netCDF file",
        advice="Open it with xarray or anndata and pass the object.",
        magic=b"\x89HDF|CDF[\x01\x02]",
    ),
    Format(
        "a workbook or archive",
        advice="Save the sheet as CSV, or unpack it.",
        magic=b"PK\x03\x04|\xd0\xcf\x11\xe0",
    ),
    Format("an Arrow file", advice="Open it with pyarrow and pass the table.", magic=b"ARROW1"),
)
