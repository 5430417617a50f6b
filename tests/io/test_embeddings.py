"""An embedding column gives the same values from every library, alone or in a table."""

import array
from itertools import product

import dask
import dask.dataframe as dd
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dkmeans
from dkmeans import InputError, open_dataset
from tests.io.reading import assert_same, read, values_of

VALUES = np.random.default_rng(0).integers(-64, 64, (12, 4)) / 8  # which bfloat16 holds
WITH_GAPS = np.where(np.arange(12)[:, None] < 5, np.nan, VALUES)


def objects(cell, rows):
    cells = (None if np.isnan(row[0]) else cell(row) for row in rows)
    return pd.Series(np.fromiter(cells, object), name="e")


def arrow(kind, rows):
    return pa.array(list(objects(list, rows)), pa.list_(pa.float64())).cast(kind)


def tensors(rows):
    return pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(pa.float32(), (2, 2)), arrow(FIXED, rows))


def stored(rows, folder):
    pq.write_table(pa.table({"e": arrow(pa.list_(pa.float32()), rows)}), folder / "e.parquet")
    return folder / "e.parquet"


FIXED = pa.list_(pa.float32(), 4)
CELLS = {
    "lists": np.ndarray.tolist,
    "tuples": tuple,
    "arrays": np.float32,
    "float16": np.float16,
    "bfloat16": lambda row: row.astype(ml_dtypes.bfloat16),
    "big-endian": lambda row: row.astype(">f4"),
    "array module": lambda row: array.array("f", row),
    "series": pd.Series,
    "several kinds": lambda row: [list, np.float32, np.float64][int(8 * row[0]) % 3](row),
}
KINDS = {"list": pa.list_(pa.float32()), "large": pa.large_list(pa.float16()), "fixed": FIXED}
ARROW = {
    **{name: lambda rows, kind=kind: arrow(kind, rows) for name, kind in KINDS.items()},
    "tensor": tensors,
}
FROM_PANDAS = {
    "series": lambda series: series,
    "frame": pd.Series.to_frame,
    "values": lambda series: series.values,
    "array": lambda series: series.array,
    "values of frame": lambda series: series.to_frame().values,
    "dask": lambda series: dd.from_pandas(series, 4),
    "dask frame": lambda series: dd.from_pandas(series.to_frame(), 4),
    "dask delayed": lambda series: dd.from_delayed([dask.delayed(series.to_frame)()]),
}
FROM_ARROW = {
    "array": lambda column: column,
    "chunked": lambda column: pa.chunked_array([column[:7], column[7:]]),
    "table": lambda column: pa.table({"e": column}),
    "pandas": lambda column: pd.Series(column, dtype=pd.ArrowDtype(column.type), name="e"),
    "pandas array": pd.arrays.ArrowExtensionArray,
    "dask": lambda column: dd.from_pandas(FROM_ARROW["pandas"](column), 4),
    "polars": lambda column: pl.from_arrow(pa.table({"e": column}))["e"],
    "polars frame": lambda column: pl.from_arrow(pa.table({"e": column})),
    "polars lazy": lambda column: pl.from_arrow(pa.table({"e": column})).lazy(),
}


@pytest.mark.parametrize(
    ("cell", "hold"), sorted({*product(CELLS, ["series"]), *product(["lists", "bfloat16"], FROM_PANDAS)})
)
def test_a_column_of_objects(cell, hold):
    for rows in VALUES, WITH_GAPS:
        assert_same(read(FROM_PANDAS[hold](objects(CELLS[cell], rows))), rows)


@pytest.mark.parametrize("hold", FROM_ARROW)
@pytest.mark.parametrize("kind", ARROW)
def test_a_column_of_arrow_lists(kind, hold):
    for rows in VALUES, WITH_GAPS:
        assert_same(read(FROM_ARROW[hold](ARROW[kind](rows))), rows)


@pytest.mark.parametrize("load", [pd.read_parquet, dd.read_parquet, pl.read_parquet, pq.read_table])
def test_a_model_of_one_library_s_column_labels_the_file(load, tmp_path):
    path, expected = stored(VALUES, tmp_path), dkmeans.KMeans(3).fit(VALUES)
    found = dkmeans.KMeans(3).fit(load(path)["e"])
    assert found.fingerprint_ == expected.fingerprint_
    np.testing.assert_array_equal(np.asarray(found.predict(pl.scan_parquet(path))), expected.labels_)


def test_the_values_of_a_dask_series(tmp_path):
    assert_same(read(dd.read_parquet(stored(WITH_GAPS, tmp_path))["e"].values), WITH_GAPS)


def test_the_file_of_a_polars_query_counts_as_input(tmp_path):
    path = stored(VALUES, tmp_path)
    with pytest.raises(InputError, match=r"e\.parquet is the input"):
        dkmeans.KMeans(1).fit(VALUES).write_labels(pl.scan_parquet(path), path, overwrite=True)


def test_a_polars_query_that_fails_says_why():
    with pytest.raises(InputError, match=r"(?s)Polars query failed.*oops"):
        read(pl.LazyFrame({"a": ["1", "oops"]}).cast(pl.Float64))


def test_weights_come_with_embeddings_that_dask_would_make_text():
    frame = dd.from_pandas(pd.DataFrame({"e": list(VALUES), "w": VALUES[:, 0] ** 2}), 3).shuffle("w")
    found = dkmeans.KMeans(2).fit(frame["e"], sample_weight=frame["w"])
    assert found.fingerprint_ == dkmeans.KMeans(2).fit(VALUES, sample_weight=VALUES[:, 0] ** 2).fingerprint_


def test_objects_that_a_dask_frame_uses_as_text_stay_text():
    frame = dd.from_pandas(pd.DataFrame({"code": pd.Series([10, 200], dtype=object)}), 1)
    assert_same(read(frame.assign(n=frame["code"].str.len())), [[2], [3]])


@pytest.mark.parametrize("hold", [pd.Series, pa.array, pl.Series, lambda v: dd.from_pandas(pd.Series(v), 1)])
def test_a_lone_column_of_numbers_is_still_refused(hold):
    with pytest.raises(InputError, match="Expected 2D array"):
        open_dataset(hold([1.0, 2.0]))


def test_lists_that_are_no_embedding_are_left_out_with_the_reason():
    frame = pd.DataFrame({"tags": [["1"], ["2"]], "printed": ["[0.5 1.5]", "[2.5 3.5]"], "x": [1, 2]})
    frame["stacked"] = list(np.zeros((2, 1, 3)))
    reasons = open_dataset(frame).left_out
    assert "string" in reasons["tags"]
    assert "become text" in reasons["printed"]
    assert "shape (1, 3)" in reasons["stacked"]


def test_missing_values_within_a_cell():
    cells = [[1, None], [pd.NA, 2.5], np.ma.array([3.0, 4.0], mask=[True, False])]
    assert_same(read(pd.Series(cells)), [[1, np.nan], [np.nan, 2.5], [np.nan, 4]])


@pytest.mark.parametrize(
    "dtype", ["float16", ml_dtypes.bfloat16, "Float32", "halffloat[pyarrow]", "Sparse[float]"]
)
@pytest.mark.parametrize("lazily", [False, True])
def test_narrow_and_nullable_columns(dtype, lazily):
    frame = pd.DataFrame(WITH_GAPS, columns=list("abcd")).astype(dtype)
    source = open_dataset(dd.from_pandas(frame, 2) if lazily else frame)._source()
    assert_same(values_of(source), WITH_GAPS)
