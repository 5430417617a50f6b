"""Names the objects of other libraries that are not read, each with a way out."""

from __future__ import annotations

from typing import Any

from dkmeans.errors import InputError

_STORE = "Write it as Parquet and give the path, or pass {} if it fits in memory."
_KNOWN = {  # by the start of the class's module and name
    "datasets.dataset_dict.": ("Hugging Face", 'Pass one of its splits, as in data["train"].'),
    "datasets.iterable_dataset.": ("Hugging Face", "Write it with to_parquet() and give the path."),
    "_duckdb.DuckDBPyConnection": ("DuckDB", 'Pass a query, as in connection.sql("select ...").'),
    "deltalake.": ("deltalake", "Give the table's folder or URL."),
    "pyiceberg.": ("pyiceberg", "Pass table.scan().to_arrow()."),
    "icechunk.": ("Icechunk", 'Pass a store, as in repository.readonly_session("main").store.'),
    "pyspark.": ("Spark", _STORE.format("its toPandas()")),
    "ray.data.": ("Ray", _STORE.format("its to_pandas()")),
    "cudf.": ("cuDF", _STORE.format("its to_pandas()")),
    "cupy.": ("CuPy", "Pass its get()."),
    "torch.utils.data.": ("PyTorch", "Pass the tensor of its rows, or save them as .npy files."),
    "pyarrow.parquet.": ("pyarrow", "Give the path of its files, or pass its read()."),
    "numpy.lib.npyio.NpzFile": ("NumPy", 'Give its path, or pass one of its arrays, as in file["x"].'),
    "pandas.io.": ("pandas", "Give the path of its file, or pass a whole frame."),
}
_CONVERSIONS = ("to_arrow", "to_arrow_table", "to_table", "to_pandas", "collect", "to_numpy", "compute")


def foreign_error(source: Any, cause: Exception) -> InputError | None:
    """Return the error for an object that did not convert to rows, or None if `cause` says enough."""
    if isinstance(source, list | tuple) and source and _is_table(source[0]):
        return InputError(
            f"cannot read rows from a list of {type(source[0]).__name__} objects. Join them with their own "
            "library, as with concat or vstack, or give a list of paths."
        )
    kind = type(source)
    names = [f"{each.__module__}.{each.__name__}" for each in kind.__mro__]
    known = next((_KNOWN[start] for start in _KNOWN for name in names if name.startswith(start)), None)
    method = next((name for name in _CONVERSIONS if callable(getattr(kind, name, None))), None)
    if isinstance(cause, InputError) and (hasattr(kind, "__array__") or not (known or method)):
        return None
    library, advice = known or (
        kind.__module__.partition(".")[0].replace("builtins", "Python"),
        _STORE.format(f"its {method}()") if method else f"Make an array or a frame of its rows ({cause}).",
    )
    return InputError(f"cannot read rows from an object of type {kind.__name__}, of {library}. {advice}")


def _is_table(item: Any) -> bool:
    """Return whether an item of a list is a frame, a data set or a sparse matrix, rather than a row."""
    return hasattr(type(item), "columns") or hasattr(type(item), "nnz")
