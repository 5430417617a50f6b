"""Every source of sparse rows gives the values of `toarray`, and damaged ones are refused."""

import dask.array as da
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import zarr

from dkmeans import InputError, KMeans, open_dataset
from dkmeans.io.source import ReadPlan
from tests.samples import fixed_sparse

X = fixed_sparse(60, 40, 4)
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def read(source, **options):
    found = open_dataset(source, **options).to_dask().compute(scheduler="sync")
    assert sp.issparse(found)
    return found.toarray()


def untidy(kind, dtype):
    """With many values for one row and column, in no order, and with zeros and NaN among them."""
    rng = np.random.default_rng(0)
    values = (rng.normal(size=900) * 60 * (rng.random(900) > 0.1)).clip(-120, 120).astype(dtype)
    values[5] = np.nan if values.dtype.kind == "f" else 0
    lines, places = np.sort(rng.integers(1, 12, 900)), rng.integers(0, 11, 900)
    if kind == "coo":
        return sp.coo_array((values, (rng.permutation(lines), places)), (13, 13))
    return getattr(sp, f"{kind}_matrix")((values, places, lines.searchsorted(np.arange(14))), (13, 13))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "bool"])
@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_an_untidy_matrix_is_read_as_scipy_does_and_left_alone(kind, dtype, tmp_path):
    matrix = untidy(kind, dtype)
    expected, before = matrix.toarray(), matrix.data.copy()
    sp.save_npz(tmp_path / "x.npz", matrix, compressed=dtype != "float32")
    for source in (matrix, tmp_path / "x.npz"):
        np.testing.assert_array_equal(read(source), expected)
        np.testing.assert_array_equal(read(source, feature_dim=0), expected.T)
    np.testing.assert_array_equal(matrix.data, before)


@pytest.mark.parametrize("kind", ["lil", "dok", "bsr"])
def test_scipys_other_formats(kind):
    assert np.array_equal(read(sp.csr_array(X).asformat(kind)), X)


def test_a_folder_of_matrices(tmp_path):
    sp.save_npz(tmp_path / "1.npz", sp.csr_array(X[:25]))
    sp.save_npz(tmp_path / "2.npz", sp.csc_array(X[25:]))
    np.savez(tmp_path / "0.npz", X[:3])
    assert np.array_equal(read(tmp_path), np.vstack([X[:3], X]))


def test_columns_weights_and_marks():
    x = np.column_stack([np.arange(60) % 3, X, np.where(np.arange(60) == 7, -9.9, 0)]).astype(np.float32)
    assert np.array_equal(read(sp.csr_array(x), columns=[9, 2, 30]), x[:, [9, 2, 30]])
    assert np.argwhere(np.isnan(read(sp.csr_array(x), nodata=-9.9))).tolist() == [[7, 41]]
    dense, sparse = (KMeans(3).fit(rows, sample_weight="0") for rows in (x, sp.csr_array(x)))
    assert sparse.fingerprint_ == dense.fingerprint_
    assert (
        sparse.nearest_rows(open_dataset(sp.csr_array(x), exclude=0), keep=["0"])["0"].isin([0, 1, 2]).all()
    )
    with pytest.raises(InputError, match=r"nodata=0 .* would fill"):
        read(sp.csr_array(x), nodata=0)


def test_long_rows_make_short_blocks():
    x = np.vstack([np.ones((8, 40)), np.eye(40)[np.arange(400) % 40]])
    (part,) = open_dataset(sp.csr_array(x))._source().parts
    sizes = [len(block.values.values) for block in part.read(ReadPlan(50, 1 << 20))]
    assert (sum(sizes), max(sizes)) == (720, 88)


@pytest.mark.parametrize("chunks", [(25, 40), (25, 15)])
@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csc_array, sp.coo_array])
def test_a_dask_array_of_sparse_chunks(kind, chunks):
    assert np.array_equal(read(da.from_array(X, chunks).map_blocks(kind)), X)


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize("name", ["counts.h5ad", "counts.zarr"])
def test_anndatas_layout_with_weights_beside_it(name, kind, tmp_path):
    matrix, weights, path = sp.csr_array(X).asformat(kind), np.arange(60.0), tmp_path / name
    root = h5py.File(path, "w") if name.endswith("h5ad") else zarr.open_group(path, mode="w")
    root.create_group("X").attrs.update({"encoding-type": f"{kind}_matrix", "shape": list(X.shape)})
    for member in ("data", "indices", "indptr"):
        root[f"X/{member}"] = getattr(matrix, member)
    root["obs/w"] = weights
    getattr(root, "close", lambda: None)()
    model = KMeans(3).fit(open_dataset(path, variable="X"), sample_weight="obs/w")
    assert model.fingerprint_ == KMeans(3).fit(X, sample_weight=weights).fingerprint_


def vectors(x):
    """As Spark stores them, some in full."""
    return [
        {"type": 0, "size": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]}
        if at % 20 != 3
        else {"type": 1, "values": row}
        for at, row in enumerate(x)
    ]


def test_sparks_vectors_beside_a_plain_column(tmp_path):
    table = pa.table({"v": pa.array([*vectors(X), None], VECTOR), "a": np.arange(61) / 7})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=16)
    expected = np.column_stack([np.vstack([X, np.full(40, np.nan)]), table["a"]])
    np.testing.assert_array_equal(read(tmp_path / "x.parquet"), expected)
    np.testing.assert_array_equal(read(table, columns=["v[9]", "a", "v[0]"]), expected[:, [9, 40, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"indices": [40]}, "do not suit"), ({"indices": [1, 2]}, "do not suit"), ({"size": 41}, "is ragged")],
)
def test_a_damaged_vector_is_named(change, message):
    bad = {"type": 0, "size": 40, "indices": [1], "values": [1.0]} | change
    with pytest.raises(InputError, match=message) as error:
        read(pa.table({"v": pa.array([*vectors(X), bad], VECTOR)}))
    assert "row 60 " in str(error.value)


@pytest.mark.parametrize("kind", ["csr", "csc"])
@pytest.mark.parametrize(
    ("member", "at", "value"),
    [("indices", 3, 60), ("indices", 3, -1), ("indptr", 0, 1), ("indptr", 9, 0), ("indptr", -1, 999)],
)
def test_a_damaged_matrix_is_refused(kind, member, at, value, tmp_path):
    matrix = sp.csr_array(X).asformat(kind)
    getattr(matrix, member)[at] = value
    sp.save_npz(tmp_path / "x.npz", matrix)
    for source in (matrix, tmp_path / "x.npz"):
        with pytest.raises(InputError, match="no valid sparse matrix"):
            read(source)
