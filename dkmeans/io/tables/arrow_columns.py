"""Describes Arrow columns and converts them to numbers. Every tabular format is read through these."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dkmeans.csr import Csr, Matrix, dense, slices_within
from dkmeans.errors import InputError
from dkmeans.io.columns import NO_VALUES, Field, Pick, Selection
from dkmeans.io.source import RawBlock
from dkmeans.io.text_numbers import parse_cells
from dkmeans.io.values import dtype_with_nan, make_block, nodata_to_nan

Where = Callable[[int], str]  # names a block's row in a message

SPARSE_BATCH_ROWS = 1024  # that are decoded at a time, as nothing tells beforehand how long they are

_SPARK_VECTOR = ["type", "size", "indices", "values"]
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)


def rows_of(name: str, first_row: int) -> Where:
    """Return a function that names, for messages, the rows of a block that begins at `first_row`."""
    return lambda row: f"row {first_row + row:,} of {name}"


def describe(name: str, kind: pa.DataType, sample: Callable[[], Iterable[pa.Array]]) -> Field:
    """Return the field for an Arrow column: a number, an embedding, or something that is left out.

    `sample` yields the column an array at a time. It is read only as far as an embedding's first row.
    """
    kind = _storage(kind)
    if pa.types.is_dictionary(kind):
        dtype = _number_dtype(kind.value_type)
        return Field(name, dtype, left_out="text" if dtype is None else "categorical")
    if (dtype := _number_dtype(kind)) is not None:
        left_out = NO_VALUES if pa.types.is_null(kind) else None
        return Field(name, dtype, left_out=left_out, integer=pa.types.is_integer(kind))
    lists = kind.field("values").type if _is_spark_vector(kind) else kind
    if not isinstance(lists, _LISTS) or (dtype := _number_dtype(lists.value_type)) is None:
        return Field(name, None, left_out=_kind_in_words(kind))
    if pa.types.is_fixed_size_list(lists):
        return Field(name, dtype, lists.list_size)
    for array in sample():
        array = _plain(array)
        if _is_spark_vector(array.type):
            n_stored = pc.list_value_length(pc.struct_field(array, "values"))
            lengths = _vector_lengths(array)
        else:
            n_stored = lengths = pc.list_value_length(array)
        if len(lengths := lengths.filter(pc.greater(lengths, 0))):
            # The commonest length, so that a ragged first row is the one that is blamed.
            width, mean = pc.mode(lengths)[0]["mode"].as_py(), max(1.0, pc.mean(n_stored).as_py() or 0)
            # Spark stores each vector in the shorter form, so short ones are sparse by chance.
            is_sparse = _is_spark_vector(array.type) and 4 * mean <= width
            return Field(name, dtype, width, row_values=mean if is_sparse else None)
    return Field(name, None, left_out="lists without values")


def kept_type(kind: pa.DataType) -> pa.DataType:
    """Return the type in which to keep a column: one for all blocks, and one that every writer takes."""
    if pa.types.is_dictionary(kind):
        return kept_type(kind.value_type)
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind):
        return pa.string()
    return pa.binary() if pa.types.is_binary_view(kind) else kind


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """Return the type in which to keep a column that has these types in its files or partitions.

    It is None if no type holds them all.
    """
    schemas = [pa.schema({"": kept_type(kind)}) for kind in kinds if kind != pa.null()]
    with suppress(pa.ArrowException):
        return pa.unify_schemas(schemas, promote_options="permissive").types[0] if schemas else pa.null()
    return None


def kept_schema(selection: Selection, type_of: Callable[[Pick], pa.DataType]) -> pa.Schema | None:
    """Return the schema of the kept columns, or None if there are none."""
    if not selection.keep:
        return None
    keep = selection.keep.items()
    return pa.schema({name: pa.float64() if p.elements else kept_type(type_of(p)) for name, p in keep})


def kept_table(
    selection: Selection, schema: pa.Schema | None, column: Callable[[Pick], pa.Array], where: Where
) -> pa.Table | None:
    """Return a block's kept columns, cast to `schema`. `column` gives the array of a pick."""
    if schema is None:
        return None
    arrays = []
    for (name, pick), kind in zip(selection.keep.items(), schema.types, strict=True):
        array = pa.array(numbers(column(pick), pick, where)[:, 0]) if pick.elements else column(pick)
        if pa.types.is_dictionary(array.type) and isinstance(kind, pa.BaseExtensionType):  # as from pd.cut
            array = _whole(array).dictionary_decode()
        elif pa.types.is_dictionary(array.type) and pa.types.is_string_view(array.type.value_type):
            array = _whole(array)  # as from Polars. Arrow cannot take from such text
            array = array.dictionary.cast(pa.large_string()).take(array.indices)
        try:
            arrays.append(array if array.type == kind else array.cast(kind))
        except pa.ArrowException as error:
            raise InputError(f"cannot keep column {name!r} as {kind}, from {where(0)} on: {error}") from None
    return pa.Table.from_arrays(arrays, schema=schema)


def arrow_block(
    selection: Selection,
    schema: pa.Schema | None,
    n_rows: int,
    column: Callable[[Pick], pa.Array],
    where: Where,
) -> RawBlock:
    """Make a block from Arrow arrays. `column` gives the array of a pick."""

    def read(pick: Pick) -> Matrix:
        found = _numbers(column(pick), pick, where)
        if isinstance(found, Csr) and selection.row_values:
            return found.with_values(nodata_to_nan(found.values, selection.nodata))
        return nodata_to_nan(dense(found), selection.nodata)

    return make_block(selection, n_rows, read, kept_table(selection, schema, column, where))


def row_blocks(
    selection: Selection, column: Callable[[Pick], Any], rows: range, most_rows: int
) -> Iterator[range]:
    """Cut some rows of the columns into blocks of up to `most_rows`, or fewer where sparse rows are long.

    `column` gives the whole array of a pick, or None. A null vector is long: all its values are missing.
    """
    picks = selection.features if selection.row_values else ()
    arrays = [(pick, column(pick)) for pick in picks if pick.width]
    for first in range(0, len(rows), most_rows):
        some = rows[first : first + most_rows]
        if not arrays:
            yield some
            continue
        sizes = np.zeros(len(some), np.int64)
        for pick, array in arrays:
            if not _is_spark_vector(getattr(array, "type", pa.null())):
                sizes += pick.n_columns
            else:
                values = pc.struct_field(array[some.start : some.stop], "values")
                sizes += pc.list_value_length(values).fill_null(pick.width).to_numpy()
        yield from (some[each] for each in slices_within(sizes, most_rows * (selection.row_values or 1)))


def rows_where(array: pa.Array, mask: NDArray[np.bool_]) -> pa.Array:
    """Return the cells of a column at which `mask` is true."""
    try:
        return array.filter(mask)
    except pa.ArrowNotImplementedError:  # as for views of text
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        whole = _whole(array)
        return pa.concat_arrays([whole[:0], *(whole[start:stop] for start, stop in edges.tolist())])


def numbers(array: pa.Array, pick: Pick, where: Where) -> NDArray[Any]:
    """Convert a column to a (rows, columns) array, without a copy where Arrow's format allows."""
    return dense(_numbers(array, pick, where))


def _numbers(array: pa.Array, pick: Pick, where: Where) -> Matrix:
    if pick.notation:
        return parse_cells(array.to_pylist(), pick, where)
    array = _plain(array)
    if array.null_count == len(array):
        return np.full((len(array), pick.n_columns), np.nan, np.float32)
    if pick.width is None:
        return _scalars(array, pick, where)[:, None]
    if _is_spark_vector(array.type):
        if pc.index(pc.struct_field(array, "type"), 0).as_py() >= 0:
            return _sparse_vectors(array, pick, where)
        array = pc.struct_field(array, "values")
    if not isinstance(array.type, _LISTS):
        raise InputError(f"column {pick.name!r} holds {array.type} instead of lists, from {where(0)} on.")
    lengths = _checked_lengths(pc.list_value_length(array), pick, where)
    values = _scalars(array.flatten(), pick, where).reshape(-1, pick.width)
    if lengths.null_count:  # `flatten` has dropped those rows
        present, values = values, np.full((len(array), pick.width), np.nan, dtype_with_nan(values.dtype))
        values[lengths.is_valid().to_numpy(zero_copy_only=False)] = present
    return values if pick.elements is None else values[:, pick.elements]


def _vector_lengths(vectors: pa.Array) -> pa.Array:
    """Return the length of each of Spark's vectors.

    A sparse one is of type 0, and states its length.
    """
    kind, size, _, values = vectors.flatten()
    return pc.if_else(pc.equal(kind, 0), size.cast(pa.int64()), pc.list_value_length(values).cast(pa.int64()))


def _sparse_vectors(vectors: pa.Array, pick: Pick, where: Where) -> Csr:
    """Convert Spark's vectors, of which some may be dense or null, to sparse rows."""
    (kind, _, indices, values), width = vectors.flatten(), pick.width or 0
    lengths = _checked_lengths(_vector_lengths(vectors), pick, where)
    is_sparse = pc.equal(kind, 0).fill_null(False).to_numpy(zero_copy_only=False)
    n_values, n_indices = (pc.list_value_length(each).fill_null(0).to_numpy() for each in (values, indices))
    rows = np.repeat(np.arange(len(vectors)), n_values)
    columns = np.arange(len(rows)) - (n_values.cumsum() - n_values)[rows]
    if not len(bad := np.flatnonzero(n_indices != n_values * is_sparse)):
        columns[is_sparse[rows]] = indices.flatten().fill_null(-1).to_numpy()
        bad = rows[(columns < 0) | (columns >= width)]
    if len(bad):
        raise InputError(
            f"the vector in column {pick.name!r}, {where(int(bad[0]))}, has indices that do not suit its "
            "values or its size. Repair that row."
        )
    nulls = np.flatnonzero(lengths.is_null().to_numpy(zero_copy_only=False))
    x = Csr.of_entries(
        np.append(rows, np.repeat(nulls, width)),
        np.append(columns, np.tile(np.arange(width * bool(len(nulls))), len(nulls))),
        np.append(_scalars(values.flatten(), pick, where), np.full(len(nulls) * width, np.nan)),
        (len(vectors), width),
    )
    return x if pick.elements is None else x.take_columns(np.array(pick.elements))


def _checked_lengths(lengths: pa.Array, pick: Pick, where: Where) -> pa.Array:
    """Refuse a ragged row, and return the lengths with a null for each row that is null or empty."""
    if pick.width and pc.min(lengths).as_py() == 0:
        lengths = pc.if_else(pc.equal(lengths, 0), None, lengths)
    if (row := pc.index(pc.not_equal(lengths, pick.width), True).as_py()) >= 0:
        raise ragged_error(pick, where(row), lengths[row].as_py())
    return lengths


def ragged_error(pick: Pick, row: str, length: int) -> InputError:
    """Return the error for a row whose embedding has another length than the others."""
    return InputError(
        f"column {pick.name!r} is ragged: {row} has {length} values where others have {pick.width}. "
        "Repair that row, or leave the column out with exclude= (--exclude)."
    )


def _scalars(array: pa.Array, pick: Pick, where: Where) -> NDArray[Any]:
    dtype = _number_dtype(array.type)
    if dtype is None:
        raise InputError(
            f"column {pick.name!r} holds {array.type} instead of numbers, from {where(0)} on. "
            "Convert it, or leave it out with exclude= (--exclude)."
        )
    if pa.types.is_decimal(array.type):  # Arrow's direct cast can miss the nearest float by a bit
        array = array.cast(pa.string()).cast(pa.float64())
    elif array.type == pa.null() or (array.null_count and not pa.types.is_floating(array.type)):
        array = array.cast(pa.from_numpy_dtype(dtype), safe=False)
    return array.to_numpy(zero_copy_only=False)


def _number_dtype(kind: pa.DataType) -> np.dtype[Any] | None:
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        letter = "f" if pa.types.is_floating(kind) else "i"
        return dtype_with_nan(np.dtype(f"{letter}{max(1, kind.bit_width // 8)}"))
    if pa.types.is_null(kind):
        return np.dtype(np.float32)
    return np.dtype(np.float64) if pa.types.is_decimal(kind) else None


def _storage(kind: pa.DataType) -> pa.DataType:
    """Return the list type underneath a tensor type, and any other type as it is.

    Other extensions, such as periods, only look like numbers.
    """
    extension = isinstance(kind, pa.BaseExtensionType)
    return kind.storage_type if extension and isinstance(kind.storage_type, _LISTS) else kind


def _whole(array: pa.Array) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def _plain(array: pa.Array) -> pa.Array:
    array = _whole(array)
    if isinstance(array, pa.ExtensionArray):
        return array.storage
    return array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array


def _is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and [field.name for field in kind] == _SPARK_VECTOR


def _kind_in_words(kind: pa.DataType) -> str:
    if kept_type(kind) == pa.string():
        return "text"
    return "date or time" if pa.types.is_temporal(kind) else f"of type {kind}"
