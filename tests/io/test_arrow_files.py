"""Arrow files and streams, Hugging Face's folders and Lance, as their producers write them."""

import json
import os
import pickle
from pathlib import Path

import datasets
import fsspec
import lance
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from dkmeans.errors import DkmeansWarning, InputError, ReadError
from dkmeans.io import reader
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, blocks_of, kept_of, read, values_of
from tests.web import Web

ROWS = np.random.default_rng(0).normal(size=(600, 4))
NAMES = [f"é{i}" for i in range(600)]
TABLE = pa.table({"name": NAMES, "e": ROWS.tolist()})


@pytest.fixture(autouse=True)
def small_parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reader, "SMALLEST_STORED_PART", 1)


def save(path, batches, new=pa.ipc.new_stream, **options):
    with new(path, batches[0].schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        for batch in batches:
            writer.write_batch(batch)
    return Path(path)


@pytest.mark.parametrize("compression", [None, "lz4"])
@pytest.mark.parametrize(("new", "adds"), [("new_stream", False), ("new_stream", True), ("new_file", True)])
def test_each_part_finds_its_rows_and_dictionaries(compression, new, adds):
    def words(at):
        first = 0 if adds else at
        return pa.DictionaryArray.from_arrays(range(at - first, at - first + 100), NAMES[first : at + 100])

    batches = [
        TABLE.to_batches()[0][at : at + 100].append_column("d", words(at)) for at in range(0, 600, 100)
    ]
    save("a.arrow", batches, getattr(pa.ipc, new), compression=compression, emit_dictionary_deltas=adds)
    dataset = open_dataset("a.arrow", columns="e")
    assert_same(values_of(dataset._source(n_parts=5), ReadPlan(30, 5000)), ROWS)
    source = dataset._source(n_parts=5, keep=["d"])
    assert (len(source.parts), source.n_rows, source.chunk_bytes > 0) == (5, 600, bool(compression))
    assert kept_of(source)["d"].to_pylist() == NAMES


def test_one_plain_batch_is_cut_and_its_blocks_outlive_the_file():
    path = save("a.arrow", TABLE.to_batches(), pa.ipc.new_file)
    source = open_dataset(path, columns="e")._source(n_parts=4, keep=["name"])
    assert [part.n_rows for part in source.parts] == [150] * 4
    assert max(len(pickle.dumps(part)) for part in source.parts) < 2000
    before = pa.default_memory_pool().total_bytes_allocated()
    blocks = blocks_of(source, ReadPlan(30, 1 << 20))
    assert (
        pa.default_memory_pool().total_bytes_allocated() - before < 5 * TABLE.nbytes
    )  # not once for each block
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert_same(np.vstack([block.values for block in blocks]), ROWS)
    assert blocks[-1].kept["name"].to_pylist() == NAMES[570:]


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream"])
def test_the_categories_of_polars_are_kept(write):
    getattr(pl.from_arrow(TABLE).cast({"name": pl.Categorical}), write)("a.ipc", compression="zstd")
    assert kept_of(open_dataset("a.ipc")._source(keep=["name"]))["name"].to_pylist() == NAMES


def test_a_stream_that_ends_early_or_goes_on_is_not_taken_for_whole():
    whole = save("a.arrows", TABLE.to_batches(100), use_legacy_format=False).read_bytes()
    Path("a.arrows").write_bytes(whole[:-8])
    with pytest.warns(DkmeansWarning, match="lacks the mark that ends"):
        assert_same(read("a.arrows"), ROWS)
    Path("a.arrows").write_bytes(whole * 2)
    with pytest.raises(ReadError, match="more bytes follow"):
        open_dataset("a.arrows")


def test_damaged_offsets_are_an_error_and_no_crash():
    whole = save("a.arrows", TABLE.select(["e"]).to_batches()).read_bytes()
    at = whole.index(np.array([1200, 1204], "i4").tobytes())
    Path("a.arrows").write_bytes(whole[:at] + b"\xff\xff\xff\x7f" + whole[at + 4 :])
    with pytest.raises(ReadError, match=r"a\.arrows.*offset"):
        read("a.arrows")


def test_arrow_files_are_matched_by_name_and_have_hive_keys():
    for key, table in ((2, TABLE[:200]), (10, TABLE[200:].select(["e", "name"]))):
        os.makedirs(f"t/k={key}")
        save(f"t/k={key}/0.feather", table.to_batches(), pa.ipc.new_file)
    assert_same(read("t"), ROWS)
    assert_same(read("t", columns="k")[:, 0], [2] * 200 + [10] * 400)


def test_a_saved_data_set_is_read_as_its_state_says():
    datasets.Dataset(TABLE).save_to_disk("d", num_shards=3)
    datasets.load_from_disk("d").filter(lambda row: row["name"] < "é2")  # leaves a cache among the shards
    state = json.loads(Path("d/state.json").read_text())
    Path("d/state.json").write_text(json.dumps(state | {"_data_files": state["_data_files"][::-1]}))
    assert len(list(Path("d").glob("*.arrow"))) == 4
    assert_same(read("d"), datasets.load_from_disk("d")["e"][:])
    Path("d", state["_data_files"][1]["filename"]).unlink()
    with pytest.raises(ReadError, match="data-00001-of-00003"):
        open_dataset("d")


def test_splits_follow_each_other_unless_some_are_chosen():
    splits = {"train": datasets.Dataset(TABLE[:500]), "test": datasets.Dataset(TABLE[500:])}
    datasets.DatasetDict(splits).save_to_disk("d")
    assert_same(read("d"), ROWS)
    assert "train, test" in open_dataset("d").left_out["split"]
    source = open_dataset("d", columns="e")._source(keep=["split"])
    assert kept_of(source)["split"].to_pylist() == ["train"] * 500 + ["test"] * 100
    for test in (read("d", variable="test"), read("d/test"), read("d/te*")):
        assert_same(test, ROWS[500:])
    with pytest.raises(InputError, match=r"no split 'valid'.*'train', 'test'"):
        open_dataset("d", variable="valid")


def test_lance_gives_the_rows_that_were_current_when_it_was_opened():
    data = lance.write_dataset(TABLE.append_column("n", [range(600)]), "d", max_rows_per_file=250)
    data.delete("n % 3 = 0")
    source = open_dataset("d", columns="e")._source(n_parts=3, keep=["name"])
    data.delete("n > 100")
    assert len(source.parts) == 3
    assert_same(values_of(source, ReadPlan(30, 9000)), ROWS[np.arange(600) % 3 > 0])
    assert kept_of(source)["name"].to_pylist() == [name for i, name in enumerate(NAMES) if i % 3]
    with pytest.raises(InputError, match="may hold deleted rows"):
        open_dataset("d/data")


def test_lance_that_is_damaged_or_out_of_its_reach_is_named(tmp_path):
    lance.write_dataset(TABLE, "d.lance")
    fsspec.filesystem("memory").put("d.lance", f"{tmp_path.name}/d.lance", recursive=True)
    with pytest.raises(InputError, match="only from a folder, s3://"):
        open_dataset(f"memory://{tmp_path.name}/d.lance")
    (file,) = Path("d.lance/data").iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(ReadError, match=r"cannot read d\.lance"):
        read("d.lance")


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
def test_empty_lists_do_not_shorten_the_embedding_of_a_large_remote_batch(tmp_path, compression, kind):
    rows = np.random.default_rng(0).normal(size=(800, 64))
    lists = pa.array([row if at % 4 else [] for at, row in enumerate(rows)], kind(pa.float64()))
    table, options = pa.table({"e": lists}), pa.ipc.IpcWriteOptions(compression=compression)
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema, options=options) as writer:
        writer.write(table)
    rows[::4] = np.nan
    with Web(tmp_path) as web:
        assert_same(read(f"{web.url}/a.arrow"), rows)
