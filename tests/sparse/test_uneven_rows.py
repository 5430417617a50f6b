"""Sparse rows keep to the memory limit, however their values are spread and whatever fills them."""

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
import zarr

from dkmeans import InputError, KMeans, MiniBatchKMeans, open_dataset
from dkmeans.csr import dense
from dkmeans.io.arrays import sparse, sparse_parts
from dkmeans.io.source import ReadPlan
from tests.memory import peak_bytes
from tests.samples import fixed_sparse, mixture
from tests.sparse.test_sparse_inputs import VECTOR, untidy, vectors

LIMIT = 8_000_000
FILLED = {"metric": "cosine", "missing": "mean"}


@pytest.fixture(scope="module")
def uneven():
    """The first 4% of the rows have nearly all values: 5 MB. Also gives the fingerprint of their fit."""
    rng = np.random.default_rng(0)
    thin = sp.csr_array((np.ones(9000), rng.integers(0, 1000, 9000), np.arange(9001)), (9000, 1000))
    rows = sp.vstack([sp.csr_array(rng.integers(1, 9, (400, 1000)).astype(float)), thin]).tocsr()
    return rows, KMeans(2, init="first", max_iter=0).fit(rows).fingerprint_


def stored(matrix, path):
    root = h5py.File(path, "w")
    root.create_group("X").attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
    for member in ("data", "indices", "indptr"):
        root[f"X/{member}"] = getattr(matrix, member)
    root.close()
    return open_dataset(path, variable="X")


@pytest.mark.parametrize("name", ["csr.h5ad", "csc.h5ad", "csc", "coo"])
def test_rows_of_which_a_few_have_most_values_keep_to_the_limit(name, uneven, tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "_ENTRIES_AT_ONCE", 1 << 15)  # all is a tenth of its size, or less
    monkeypatch.setattr(sparse_parts, "_SORTED_ENTRIES", 1 << 16)
    monkeypatch.setattr(sparse_parts, "_SORTED_AT_ONCE", 1 << 15)
    matrix = uneven[0].asformat(name[:3])
    source = stored(matrix, tmp_path / name) if "." in name else matrix
    model = KMeans(2, init="first", max_iter=0, memory_limit="4MB", n_threads=1)
    assert peak_bytes(lambda: model.fit(source)) < 6e6  # sorting all at once takes 11 MB
    assert model.fingerprint_ == uneven[1]


def test_a_chunk_of_values_that_cannot_fit_is_refused(tmp_path):
    matrix, group = sp.eye_array(3, format="csr"), zarr.create_group(tmp_path / "x.zarr", path="X")
    group.attrs.update({"encoding-type": "csr_matrix", "shape": (3, 3)})
    group["indptr"] = matrix.indptr * 10**6
    for member in ("data", "indices"):
        group.create_array(member, data=np.ones(3 * 10**6, "i4"), chunks=(3 * 10**6,))
    with pytest.raises(InputError, match=r"a chunk of .* takes 12"):
        KMeans(2, memory_limit=LIMIT).fit(open_dataset(tmp_path / "x.zarr", variable="X"))


@pytest.mark.parametrize("kind", ["csc", "coo"])
@pytest.mark.parametrize("most_sorted", [1, 100, 400])
def test_sorting_a_few_rows_at_a_time_gives_the_same_sums(kind, most_sorted, monkeypatch):
    monkeypatch.setattr(sparse, "_ENTRIES_AT_ONCE", 37)
    matrix = untidy(kind, "float32")
    blocks = sparse.in_memory(matrix, "").blocks(range(1, 13), 5, 1000, most_sorted)
    np.testing.assert_array_equal(np.vstack([*map(dense, blocks)]), matrix.toarray()[1:])


@pytest.mark.parametrize("name", ["table", "x.parquet", "x.arrow"])
def test_long_and_null_vectors_of_spark_come_in_short_blocks(name, tmp_path):
    x = np.vstack([np.eye(400)[:3].repeat(40, axis=0), np.ones((30, 400)), np.full((30, 400), np.nan)])
    table = pa.table({"v": pa.array([*(vectors([row])[0] for row in x[:150]), *[None] * 30], VECTOR)})
    pq.write_table(table, tmp_path / "x.parquet")
    with pa.ipc.new_file(tmp_path / "x.arrow", table.schema) as file:
        file.write(table)
    source = open_dataset(table if name == "table" else tmp_path / name)._source()
    blocks = [raw.values for part in source.parts for raw in part.read(ReadPlan(100, 1 << 24))]
    assert all(len(each) == 1 or len(each.values) <= 100 * source.row_values for each in blocks)
    np.testing.assert_array_equal(np.vstack([*map(dense, blocks)]), x)


@pytest.fixture(scope="module")
def mostly_empty():
    """With the mean in place of their zeros, they take 11 MB."""
    return sp.vstack([sp.csr_array(fixed_sparse(600, 300, 8)), sp.csr_array((3000, 300))]).tocsr()[::-1]


def test_rows_of_zeros_get_the_mean_within_the_limit(mostly_empty, tmp_path):
    sp.save_npz(path := tmp_path / "x.npz", mostly_empty)
    weights, model = np.arange(3600.0) % 3, KMeans(3, init="macqueen", n_init=1, max_iter=1, **FILLED)
    expected = model.fit(mostly_empty, sample_weight=weights).fingerprint_, model.labels_.tolist()

    def work():
        model.fit(path, sample_weight=weights).write_labels(path, tmp_path / "y.npy", overwrite=True)

    work()  # loads the kernels
    model.set_params(memory_limit=LIMIT)
    assert peak_bytes(work) < LIMIT
    assert (model.fingerprint_, np.load(tmp_path / "y.npy").tolist()) == expected
    assert np.asarray(model.predict(path)).tolist() == expected[1]


def test_mini_batches_of_rows_that_are_filled_in_portions_are_the_same(monkeypatch):
    rows = np.where(np.arange(40_000)[:, None] % 400, mixture(40_000, 12, 4), 0)
    model = MiniBatchKMeans(3, init="first", max_iter=2, **FILLED)
    expected = model.fit(sp.csr_array(rows)).fingerprint_
    assert model.recipe_.method == "minibatch"
    monkeypatch.setattr("dkmeans.prepare.zero_rows._FILLING_BYTES", 1 << 30)  # one row at a time
    assert model.fit(sp.csr_array(rows)).fingerprint_ == expected


def test_a_sample_of_filled_rows_is_refused_once_their_length_is_known(mostly_empty):
    with pytest.raises(InputError, match="too small for the sample of rows"):
        KMeans(3, init="maximin", sample_size=3000, memory_limit=LIMIT, **FILLED).fit(mostly_empty)


@pytest.mark.parametrize("init", ["k-means++", "k-means||", "otsu-var-part"])
def test_the_limit_that_wide_rows_are_said_to_need_is_about_their_peak(init, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.memory.plan._GRACE", 0)
    narrow = sp.csr_array(fixed_sparse(300, 100, 8))
    wide = sp.csr_array((narrow.data, narrow.indices * 300, narrow.indptr), (300, 30_000))
    model = KMeans(12, init=init, max_iter=3).fit(narrow)
    with pytest.raises(InputError, match="Centres are dense") as caught:
        model.set_params(memory_limit="1MB").fit(wide)
    limit = float(str(caught.value).split()[-1].removesuffix("MB.")) * 1e6
    assert 0.6 * limit < peak_bytes(lambda: model.set_params(memory_limit=limit).fit(wide)) < 1.1 * limit
