"""What describes many files, and what decodes Parquet's pages, counts within the memory limit."""

import gc
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans import InputError, KMeans, open_dataset
from dkmeans.engine.memory.plan import Needs, plan_memory

FRAME = pd.DataFrame(np.random.default_rng(0).random((3, 40)).round(2)).add_prefix("x")
WRITERS = {
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "npy": lambda path: np.save(path, FRAME.to_numpy()),
}


def folder_of(folder, suffix, n_files):
    WRITERS[suffix](first := folder / f"0.{suffix}")
    for at in range(1, n_files):
        shutil.copy(first, folder / f"{at:03}.{suffix}")
    return first


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_take_about_what_is_charged_however_many_columns_they_have(suffix, tmp_path):
    open_dataset(folder_of(tmp_path, suffix, 24))._source()  # loads the reader
    tracemalloc.start()
    try:
        source = (dataset := open_dataset(tmp_path))._source()
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert dataset.n_features == 40
    assert 0.4 * source.listing_bytes < held < 1.3 * source.listing_bytes < 24 * 6500  # unshared, 12 kB each


def test_files_with_other_types_keep_their_own(tmp_path):
    pq.write_table(pa.table({"a": ["x"], "b": [1], "c": pa.array([0.5], "f4")}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"a": ["y"], "b": [2], "c": [0.1]}), tmp_path / "1.parquet")
    found = open_dataset(tmp_path, columns=["b", "c"]).to_dask().compute(scheduler="sync")
    assert found.tolist() == [[1, 0.5], [2, 0.1]]


def test_too_many_files_are_refused_with_a_limit_that_is_enough(tmp_path, monkeypatch):
    monkeypatch.setattr("dkmeans.engine.memory.plan._GRACE", 0)
    monkeypatch.setattr("dkmeans.io.tables.folders.FILE_BYTES", 10**6)
    monkeypatch.setattr("dkmeans.io.reading._MOST_JOINED", 3)
    folder_of(tmp_path, "parquet", 20)
    model = KMeans(2, init="first", memory_limit="10MB")
    with pytest.raises(InputError, match=r"description of the files .* Fewer and larger files") as caught:
        model.fit(tmp_path)
    model.set_params(memory_limit=str(caught.value).rstrip(".").split()[-1]).fit(tmp_path)
    assert model.fingerprint_ == KMeans(2, init="first").fit(pd.concat([FRAME] * 20)).fingerprint_


def test_open_columns_leave_room_for_fewer_threads_and_rows(tmp_path):
    table = pa.table({f"x{j}": np.zeros(300_000) for j in range(10)})
    pq.write_table(table, tmp_path / "x.parquet")
    source = open_dataset(tmp_path / "x.parquet")._source()
    tight, ample = (plan_memory(source, Needs(), limit, 8, 16, None, None) for limit in (6 * 10**7, 10**9))
    assert (tight.threads, ample.threads) == (1, 8)
    assert 0 < tight.cache_bytes < 6 * 10**7 - 32 * 2**20


@pytest.mark.parametrize("compression", ["none", "snappy"])
def test_a_page_that_cannot_fit_is_refused_unless_its_column_is_left_out(compression, tmp_path):
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(np.zeros(10**6), 100), "a": np.arange(10_000.0)})
    options = {"use_dictionary": False, "compression": compression}
    pq.write_table(table, path := tmp_path / "x.parquet", data_page_size=1 << 30, **options)
    model = KMeans(2, init="first", max_iter=0, memory_limit="10MB")
    with pytest.raises(InputError, match=r"a chunk of .*x\.parquet takes 16\.\dMB"):
        model.fit(path)
    assert model.fit(open_dataset(path, columns="a")).counts_.sum() == 10_000
    pq.write_table(table, path, **options)
    assert open_dataset(path)._source().chunk_bytes == 0
