"""The table of formats: how each is recognised, and what reads it or what to do instead."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable, Sequence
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

    name: str  # as in docs/reference/inputs.md
    reader: str = ""  # "module:function" within dkmeans.io
    advice: str = ""  # the way out, for a format without a reader
    options: tuple[str, ...] = ()  # of `open_dataset`, beyond those that every format takes
    is_secondary: bool = False  # it is passed over in a folder that also holds Parquet, CSV or .npy
    # What it is recognised by:
    classes: tuple[str, ...] = ()  # "module:Class"
    suffix: str = ""  # a pattern for the end of a file's name
    magic: bytes = b""  # a pattern for a file's first bytes
    markers: tuple[str, ...] = ()  # a folder holds one of these, or all the names of one such as "a+b"
    member: str = ""  # a pattern for the name of some file in a zip file

    def refusal(self, name: str) -> InputError:
        """Return the error that says that this format is not read, and what to do instead."""
        return InputError(f"{name} is {self.name}, which dkmeans does not read. {self.advice}")

    def check(self, name: str, request: Request) -> None:
        """Refuse a format that is not read, and the options of other formats."""
        if not self.reader:
            raise self.refusal(name)
        request.refuse([each for each in ARRAY_OPTIONS + CSV_OPTIONS if each not in self.options], self.name)

    def load(self) -> Any:
        """Import and return the class or function that opens this format."""
        return _resolve(f"dkmeans.io.{self.reader}")


_resolve = cache(pkgutil.resolve_name)
_AXIS = ("feature_dim",)
COMPRESSION_SUFFIX = r"(\.(gz|gzip|bz2|xz|zst|zstd|zip))?"  # after the suffix of a compressed file

NUMPY = Format("a NumPy array", "arrays.objects:open_memory", options=_AXIS)  # or whatever converts to one
CSV = Format(
    "CSV",
    "csv.reader:CsvReader",
    options=CSV_OPTIONS,
    suffix=r"\.(csv|tsv|tab|psv)" + COMPRESSION_SUFFIX,
)
PARQUET = Format(
    "Parquet",
    "tables.parquet:ParquetReader",
    suffix=r"\.(parquet|parq|pq)",
    magic=rb"PAR1(?![\t-\r -~])",  # unlike a header that names a column PAR1
)
JSON_LINES = Format(
    "JSON Lines",
    "tables.json_lines:JsonLinesReader",
    suffix=r"\.(jsonl|ndjson|jsonlines|ldjson)" + COMPRESSION_SUFFIX,
    magic=rb'(\xef\xbb\xbf)?\s*\{[ \t]*("([^"\\\n]|\\.)*"[ \t]*:|\})',
)
JSON_DOCUMENT = Format(
    "a JSON document",
    advice="Load it with pandas and pass the frame, or store it with one object on each line.",
    suffix=r"\.(geo)?json" + COMPRESSION_SUFFIX,
)
DELTA = Format("a Delta table", PARQUET.reader, markers=("_delta_log",))
HUDI_OR_ICEBERG = Format(
    "a Hudi or Iceberg table",
    advice="Its folder also holds replaced rows, and the list of its current files may hold deleted ones. "
    "Read it with its own library, such as pyiceberg, and pass the table.",
    magic=rb'(?s)\s*\{.*"table-uuid"\s*:',
    markers=(".hoodie", "metadata"),
)
VERSIONED = (DELTA, HUDI_OR_ICEBERG)  # tables whose folders also hold replaced rows
ICECHUNK = Format(
    "an Icechunk repository",
    advice="Open it with icechunk, and pass the store of a session, or an array in it.",
    markers=("snapshots+transactions+refs", "snapshots+transactions+repo"),
)
KERCHUNK = Format(
    "a set of Kerchunk references",
    advice="Open it with xarray or Zarr through fsspec's reference file system, and pass the array.",
    magic=rb'\s*\{\s*("version"\s*:\s*1\s*,\s*"(refs|templates|gen)"\s*:\s*(\{|\[\s*\{)'
    rb'|("refs"\s*:\s*\{\s*)?"([^"]*/)?(\.zgroup|\.zarray|\.zattrs|zarr\.json)"\s*:)',
    markers=(".zmetadata",),  # without those of Zarr
)
ARCHIVE = Format(
    "an archive",
    advice="Unpack it, or name the files in it as in zip://*.csv::data.zip or tar://*.csv::data.tar.",
    suffix=r"\.(tar|tgz|7z|rar)" + COMPRESSION_SUFFIX,
    magic=rb"(?s).{257}ustar(  )?\0|7z\xbc\xaf|Rar!\x1a",
)
ZARR = Format(
    "Zarr",
    "arrays.zarr_stores:open_zarr_path",
    options=ARRAY_OPTIONS,
    suffix=r"\.zarr(\.zip)?",
    markers=("zarr.json", ".zarray", ".zgroup"),
    member=r"(.*/)?(zarr\.json|\.zarray|\.zgroup)",
)
HUGGING_FACE = Format(
    "a Hugging Face data set",
    "tables.hugging_face:open_saved",
    options=("variable",),
    markers=("dataset_dict.json", "state.json+dataset_info.json"),
)
LANCE = Format(
    "a Lance data set",
    "tables.lance_tables:LanceReader",
    is_secondary=True,
    suffix=r"\.lance",
    markers=("_versions+data", "_versions+_transactions"),
)
FOLDERS = (ZARR, HUGGING_FACE, LANCE, ICECHUNK, KERCHUNK)  # which are taken, or refused, whole
VECTORS = Format(
    "a file of raw vectors",
    "arrays.vectors:open_vectors",
    is_secondary=True,
    suffix=r"\.([fbi]vecs|(f|i|u8|i8|f16)bin)",
)
LFS_POINTER = Format(
    "a Git LFS pointer", advice="Fetch the file itself with git lfs pull.", magic=rb"version https://git-lfs"
)
OTHER_TEXT = (  # which is tried as CSV if an option says how
    Format(
        "a LIBSVM file",
        advice="Load it with sklearn.datasets.load_svmlight_file and pass the matrix.",
        suffix=r"\.(libsvm|svm|svmlight|libfm)" + COMPRESSION_SUFFIX,
    ),
    Format(
        "a Matrix Market file",
        advice="Load it with scipy.io.mmread and pass the matrix.",
        suffix=r"\.mtx" + COMPRESSION_SUFFIX,
    ),
    Format(
        "an ARFF file",
        advice="Load it with scipy.io.arff.loadarff and pass a frame of its records.",
        suffix=r"\.arff" + COMPRESSION_SUFFIX,
    ),
    Format(
        "an XML, HTML, YAML or Vowpal Wabbit file",
        advice="Load it with its own library and pass the array or frame.",
        suffix=r"\.(xml|html?|ya?ml|vw)" + COMPRESSION_SUFFIX,
    ),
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
        "an xarray DataTree",
        "arrays.xarray_objects:open_datatree",
        options=ARRAY_OPTIONS,
        classes=("xarray:DataTree",),
    ),
    Format(
        "a Zarr object",
        "arrays.zarr_stores:open_zarr_object",
        options=ARRAY_OPTIONS,
        classes=("zarr:Array", "zarr:Group", "zarr.abc.store:Store"),
    ),
    Format("a Dask array", "arrays.objects:open_dask_array", options=_AXIS, classes=("dask.array:Array",)),
    Format(
        "a sparse matrix",
        "arrays.objects:open_sparse",
        options=_AXIS,
        classes=("scipy.sparse:spmatrix", "scipy.sparse:sparray", "sparse:SparseArray", "dkmeans.csr:Csr"),
    ),
    Format(
        "an open file",
        "arrays.open_files:open_file_object",
        options=ARRAY_OPTIONS,
        classes=(
            "netCDF4:Dataset",
            "h5py:Group",
            "h5netcdf:Group",
            "scipy.io:netcdf_file",
            "rasterio.io:DatasetReader",
            "rasterio.io:DatasetWriter",
        ),
    ),
    Format(
        "an open variable",
        "arrays.open_files:open_variable_object",
        options=_AXIS,
        classes=("netCDF4:Variable", "h5py:Dataset", "h5netcdf:Variable", "scipy.io:netcdf_variable"),
    ),
    Format("a lazy Polars frame", "tables.polars_frames:QueryReader", classes=("polars:LazyFrame",)),
    Format(
        "a DuckDB relation",
        "tables.duckdb_relations:RelationReader",
        classes=("duckdb:DuckDBPyRelation",),
    ),
    Format(
        "a Hugging Face Dataset object",
        "tables.hugging_face_objects:DatasetReader",
        classes=("datasets:Dataset",),
    ),
    Format(
        "an Arrow dataset",
        advice="Give the path of its files, or load it first if it fits in memory.",
        classes=("pyarrow.dataset:Dataset",),
    ),
    NUMPY,
    PARQUET,
    CSV,
    *FOLDERS,
    *VERSIONED,
    JSON_LINES,
    Format("a .npy file", "arrays.npy:open_npy", options=_AXIS, suffix=r"\.npy", magic=b"\x93NUMPY"),
    Format(
        "a .npz file",
        "arrays.npz:open_npz",
        options=ARRAY_OPTIONS,
        is_secondary=True,
        suffix=r"\.npz",
        member=r".*\.npy",
    ),
    VECTORS,
    Format(
        "an Arrow or Feather file",
        "tables.ipc:IpcReader",
        is_secondary=True,
        suffix=r"\.(arrows?|ipc|feather)",
        magic=b"(?s)ARROW1\0|\xff\xff\xff\xff...\0",
    ),
    Format(
        "an HDF5 or netCDF file",
        "arrays.hdf5:open_hdf5",
        options=ARRAY_OPTIONS,
        is_secondary=True,
        suffix=r"\.(h5|hdf5?|he5|h5ad|nc4?)",
        magic=b"\x89HDF|CDF[\x01\x02\x05]",
    ),
    Format(
        "a GeoTIFF",
        "arrays.geotiff:open_geotiff",
        options=_AXIS,
        is_secondary=True,
        suffix=r"\.(geo)?tiff?",
        magic=rb"II[*+]\0|MM\0[*+]",
    ),
    Format("an HDF4 file", advice="Convert it with h4toh5 or gdal_translate.", magic=b"\x0e\x03\x13\x01"),
    Format(
        "a workbook",
        advice="Save the sheet as CSV.",
        suffix=r"\.(xls[xmb]?|ods|numbers)",
        magic=b"\xd0\xcf\x11\xe0",
        member=r"xl/workbook\..*|mimetype",
    ),
    Format(
        "an ORC, Avro or Feather 1 file",
        advice="Open it with pyarrow or Polars and pass the table.",
        suffix=r"\.(orc|avro)",
        magic=b"FEA1\0|Obj\x01",
    ),
    Format(
        "a raster or image other than TIFF",
        advice="Convert it with gdal_translate, or open it with xarray or Pillow and pass the array.",
        suffix=r"\.(jp2|vrt|gri?b2?|png|jpe?g)",
        magic=rb"\x89PNG|\xff\xd8\xff",
    ),
    Format(
        "a database",
        advice="Export the table as Parquet or CSV.",
        suffix=r"\.(sqlite3?|duckdb|gpkg)",
        magic=rb"(?s)SQLite format 3\0|.{8}DUCK.\0",
    ),
    Format(
        "a pickle or a tensor file",
        advice="Load it, if you trust it, and pass the array or frame.",
        suffix=r"\.(pkl|pickle|joblib|pth?|safetensors)" + COMPRESSION_SUFFIX,
        member=r".*/data\.pkl",
    ),
    Format(
        "a file of MATLAB, R, SAS, SPSS or Stata",
        advice="Load it with SciPy, pyreadr or pandas and pass the array or frame.",
        suffix=r"\.(mat|rds|rda|rdata|sas7bdat|xpt|sav|dta)",
    ),
    *OTHER_TEXT,
    Format(
        "a binary file of word2vec or fastText",
        advice="Load it with gensim and pass the vectors, or give its text form.",
        magic=rb"[0-9]+ [0-9]+\n[^ \0]+ [^\0-\x08]{0,200}[\0-\x08]|\xba\x16\x4f\x2f",
    ),
    JSON_DOCUMENT,
    LFS_POINTER,
    Format(
        "a file compressed with LZ4, Brotli or Snappy",
        advice="Unpack it, or compress it with gzip or Zstandard.",
        suffix=r"\.(lz4|br|sz|snappy)",
    ),
    ARCHIVE,
)


def by_name(name: str) -> Format | None:
    """Return the format that a file's suffix stands for, if any."""
    return next((row for row in FORMATS if row.suffix and re.search(f"{row.suffix}$", name, re.I)), None)


def by_magic(head: bytes) -> Format | None:
    """Return the format that a file's first bytes stand for, if any."""
    return next((row for row in FORMATS if row.magic and re.match(row.magic, head)), None)


def by_markers(holds: Callable[[str], object]) -> Format | None:
    """Return the format of a folder, if any, given a test of whether it holds a name."""
    return next(
        (row for row in FOLDERS for marker in row.markers if all(map(holds, marker.split("+")))), None
    )


def by_members(names: Sequence[str]) -> Format | None:
    """Return the format of a zip file, if any, given the names of the files in it."""
    marked = (row for row in FORMATS if row.member for name in names if re.fullmatch(row.member, name))
    return next(marked, None)
