"""Every format by URL: what reading it costs, and what happens when the store fails or a file changes."""

import os
import pickle
import re
import shutil
import time
from dataclasses import replace
from pathlib import Path

import cloudpickle
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

import dkmeans
from benchmarks.proxy import Cut, Refuse, Reset, Stall
from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.locations import transfers, waiting
from dkmeans.io.reading import read_blocks
from dkmeans.io.source import ReadPlan
from tests.io.cases import READERS, frame_of
from tests.io.reading import assert_same
from tests.s3 import bucket  # noqa: F401
from tests.web import Web

SMALL, LARGE = (np.random.default_rng(n).normal(size=(n, 4)).astype("f4").astype("f8") for n in (36, 40_000))
PLAN = ReadPlan(block_rows=5000, buffer_bytes=1 << 21, fetch_bytes=1 << 21)
FILES = """parquet parquet_embedding csv tsv_gzip json_lines_gzip npy npy_fortran npy_records npz_compressed
    fvecs feather arrow_stream hdf5 netcdf_3 netcdf_4 geotiff zarr_zip""".split()  # noqa: SIM905
FOLDERS = ["parquet_folder", "npy_shards", "zarr_3", "zarr_2", "zarr_sharded", "zarr_by_column"]
SAMPLED = {"csv": 300_000, "json_lines_gzip": 300_000, "parquet_embedding": 1_100_000}  # lines, or a page
OPTIONS = {"netcdf_4": {"feature_dim": "band"}, "netcdf_3": {"variable": list(frame_of(SMALL).columns)}}


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.5)
    monkeypatch.setattr(waiting, "QUICK_PAUSES", (0.01,))


@pytest.fixture
def web(tmp_path):
    with Web(tmp_path) as server:
        yield server


def stored(name, values, folder):
    """Write the values in a format, and return the path."""
    folder.mkdir(exist_ok=True)
    if name == "zarr_zip":
        os.rename(
            shutil.make_archive(folder / "rows", "zip", stored("zarr_3", values, folder)), folder / "z.zip"
        )
        return folder / "z.zip"
    found = READERS[name](values, folder)
    return folder / os.path.basename(found._paths[0] if isinstance(found, Dataset) else found)


def size_of(path):
    return sum(each.stat().st_size for each in [path, *path.rglob("*")] if each.is_file())


def url_of(web, path):
    is_listed = path.is_dir() and path.suffix != ".zarr"
    return f"{web.url}/{path.relative_to(web.folder)}" + "/" * is_listed


def rows_of(dataset, plan=PLAN, *, n_parts=1, sent=False):
    """Read as the engine does: the parts in one process, or each as a worker gets it."""
    parts = dataset._source(n_parts=n_parts, quiet=True).parts
    runs = [pickle.loads(cloudpickle.dumps([part])) for part in parts] if sent else [parts]
    return np.concatenate([block.values for run in runs for block in read_blocks(run, plan)], dtype="f8")


@pytest.mark.parametrize("name", FILES + FOLDERS)
def test_each_byte_is_fetched_once_in_few_requests(name, web, tmp_path):
    path = stored(name, LARGE, tmp_path)
    for sent in (False, True):
        web.log.clear()
        dataset = open_dataset(url_of(web, path), **OPTIONS.get(name, {}))
        n_opening, opening_bytes = len(web.log), web.n_bytes
        assert_same(rows_of(pickle.loads(pickle.dumps(dataset)) if sent else dataset, sent=sent), LARGE)
        assert 0.99 * size_of(path) - 2000 <= web.n_bytes <= 1.05 * size_of(path)
        assert len(web.log) - n_opening <= 25
        assert opening_bytes <= SAMPLED.get(name, 100_000)


@pytest.mark.parametrize("scratch_dir", [None, False])
def test_parts_of_one_row_group_share_its_bytes_however_little_room_there_is(scratch_dir, web, tmp_path):
    values = np.tile(LARGE, 4)
    frame_of(values).to_parquet(path := tmp_path / "rows.parquet")
    dataset = open_dataset(url_of(web, path))
    assert len(dataset._source(n_parts=4).parts) == 4
    assert_same(rows_of(dataset, replace(PLAN, scratch_dir=scratch_dir), n_parts=4), values)
    if scratch_dir is None:
        assert web.n_bytes <= 1.01 * size_of(path)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_unused_columns_are_not_fetched(suffix, web, tmp_path):
    frame = pd.DataFrame({"a": LARGE[:, 0], "embedding": list(np.tile(LARGE, 3)), "b": LARGE[:, 1]})
    getattr(frame, f"to_{suffix}")(tmp_path / f"all.{suffix}")
    getattr(frame[["a", "b"]], f"to_{suffix}")(tmp_path / f"two.{suffix}")
    dataset = open_dataset(url_of(web, tmp_path / f"all.{suffix}"), columns=["a", "b"])
    assert_same(rows_of(dataset), LARGE[:, :2])
    assert web.n_bytes <= 1.1 * size_of(tmp_path / f"two.{suffix}")
    assert open_dataset(dataset, columns="embedding").n_features == 12


def test_small_files_are_fetched_side_by_side_but_no_further_ahead_than_there_is_room(web, tmp_path):
    (tmp_path / "rows").mkdir()
    for number in range(40):
        np.save(tmp_path / "rows" / f"{number}.npy", LARGE[:3000])
    parts = open_dataset(f"{web.url}/rows/")._source().parts
    web.log.clear()
    blocks = read_blocks(parts, PLAN)
    next(blocks)
    deadline = time.monotonic() + 30
    while len(web.log) < 8 and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.1)
    assert 8 <= len(web.log) <= PLAN.fetch_bytes // 2 // LARGE[:3000].nbytes
    blocks.close()


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_replaced_after_opening_gives_an_error(name, web, tmp_path):
    path = stored(name, SMALL, tmp_path)
    dataset = open_dataset(url_of(web, path), **OPTIONS.get(name, {}))
    os.replace(stored(name, SMALL[::-1], tmp_path / "new"), path)
    os.utime(path, (0, 0))  # the server's tag is the time, whose clock may not have moved
    with pytest.raises(InputError, match="has changed since it was opened"):
        rows_of(dataset)


@pytest.mark.parametrize("server", [{"etags": False}, {"ranges": False}, {"ranges": False, "etags": False}])
def test_simple_web_servers_are_read_and_their_changes_noticed(server, tmp_path):
    path = stored("parquet", LARGE, tmp_path)
    with Web(tmp_path, **server) as web:
        dataset = open_dataset(url_of(web, path))
        assert_same(rows_of(dataset), LARGE)
        assert sum(request.n_bytes == size_of(path) for request in web.log) <= 2
        os.utime(path, (0, 0))
        with pytest.raises(InputError, match="has changed"):
            rows_of(dataset)


def test_a_store_that_tells_no_version_with_its_bytes_is_asked_for_it(tmp_path):
    url = f"memory://{tmp_path.name}/rows.parquet"
    frame_of(LARGE).to_parquet(url)
    dataset = open_dataset(url)
    assert_same(rows_of(dataset), LARGE)
    frame_of(LARGE[::-1]).to_parquet(url)
    with pytest.raises(InputError, match="has changed"):
        rows_of(dataset)


def at_each_request(server, fault, work):
    """Yield what the work gives, or its error, when each path in turn meets a fault from then on."""
    server.rule = None
    server.log.clear()
    work()
    for failing in {(one.path, one.query.get("prefix")) for one in server.log}:
        server.rule = lambda one, at=failing: fault if (one.path, one.query.get("prefix")) == at else None
        try:
            yield failing, work()
        except DkmeansError as error:
            yield failing, error


def unnamed_parts(folder):
    """A table whose files have no suffix, in two folders."""
    for number, half in enumerate(np.split(SMALL, 2)):
        (folder / "rows" / f"day={number}").mkdir(parents=True)
        frame_of(half).to_parquet(folder / "rows" / f"day={number}" / "000000_0")
    return folder / "rows"


@pytest.mark.parametrize("name", ["unnamed", "zarr_3"])
def test_on_the_web_a_failure_is_never_taken_for_absence(name, web, tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.0)
    url = url_of(web, unnamed_parts(tmp_path) if name == "unnamed" else stored(name, SMALL, tmp_path))
    for status in (403, 503):
        for (path, _), found in at_each_request(web, Refuse(status), lambda: rows_of(open_dataset(url))):
            if isinstance(found, DkmeansError):
                assert str(status) in str(found)
            else:  # only a probe for what is not there may be refused
                assert (status, (tmp_path / path[1:]).is_file()) == (403, False)
                assert_same(found, SMALL)


@pytest.mark.parametrize("name", ["unnamed", "delta"])
def test_on_s3_a_refusal_is_never_taken_for_absence(name, bucket, tmp_path):  # noqa: F811
    path = unnamed_parts(tmp_path) if name == "unnamed" else stored(name, SMALL, tmp_path)
    bucket.fs.put(str(path), f"{bucket.url}/team/rows", recursive=True)
    url, n_errors = f"{bucket.url}/team/rows", 0

    def work():
        return rows_of(open_dataset(url, storage_options=bucket.options))

    if name == "delta":
        bucket.proxy.rule = lambda one: Refuse(403) if "_delta_log" in f"{one.path}{one.query}" else None
        with pytest.raises(InputError, match=r"refuses access \(403"):
            work()
        return
    for _, found in at_each_request(bucket.proxy, Refuse(403), work):
        if isinstance(found, DkmeansError):
            n_errors += "refuses access (403" in str(found)
        else:
            assert_same(found, SMALL)
    assert n_errors >= 4


def test_a_refused_sidecar_or_tile_of_a_geotiff_is_an_error(bucket, tmp_path):  # noqa: F811
    bucket.fs.put(str(stored("geotiff", LARGE, tmp_path)), url := f"{bucket.url}/scene.tif")
    dataset = open_dataset(url, storage_options=bucket.options)
    bucket.proxy.rule = lambda one: Refuse(403)
    with pytest.raises(InputError, match="403"):
        rows_of(dataset, replace(PLAN, fetch_bytes=0))
    bucket.fs.pipe_file(f"{url}.aux.xml", b"<PAMDataset/>")
    bucket.proxy.rule = lambda one: Refuse(403) if one.path.endswith(".xml") else None
    with pytest.raises(InputError, match=r"refuses access to .*aux\.xml"):
        open_dataset(url, storage_options=bucket.options)


@pytest.mark.parametrize(
    ("fault", "said", "most_requests"),
    [
        (Refuse(401), r"asks for a valid login \(401", 2),
        (Refuse(403), r"refuses access \(403", 2),
        (Refuse(404), "does not exist", 2),
        (Refuse(503), "answers 503 Service Unavailable, and that has lasted", 20),
        (None, "cannot connect to the server", 0),
    ],
)
def test_an_error_gives_the_true_cause_and_only_a_passing_fault_is_tried_again(
    fault, said, most_requests, tmp_path
):
    with Web(tmp_path) as web:
        web.rule = lambda _: fault
        if fault is None:
            web.__exit__()
        with pytest.raises(InputError, match=said):
            open_dataset(f"{web.url}/rows.csv")
    assert min(1, most_requests) <= len(web.log) <= most_requests


@pytest.mark.parametrize("fault", [Refuse(503), Refuse(429), Reset(), Cut(), Stall(), Stall(0.5)], ids=repr)
def test_a_passing_fault_in_any_request_costs_only_time(fault, bucket, web, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr(waiting, "PATIENCE", 30.0)
    monkeypatch.setattr(transfers, "STALL_SECONDS", 0.2 if isinstance(fault, Stall) else 15.0)
    path = stored("zarr_sharded", SMALL, tmp_path)
    bucket.fs.put(str(path), f"{bucket.url}/rows.zarr", recursive=True)
    np.save(tmp_path / "rows.npy", LARGE)
    for server, url, options, values in [
        (bucket.proxy, f"{bucket.url}/rows.zarr", bucket.options, SMALL),
        (web, f"{web.url}/rows.npy", None, LARGE),
    ]:
        seen = set()

        def first_time(one, seen=seen):
            key = one.path, str(one.query), one.headers.get("range")
            is_new = key not in seen and one.method == "GET" and "prefix" not in one.query
            return (seen.add(key) or fault) if is_new else None

        server.rule = first_time
        assert_same(rows_of(open_dataset(url, storage_options=options)), values)
        assert len(seen) >= 2


def test_progress_shows_bytes_the_time_left_and_retries(web, tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 30.0)
    path, events = stored("npy_shards", np.tile(LARGE, (4, 1)), tmp_path), []

    def fail_until_told(request):
        """Once while it opens, and once while it reads."""
        is_reading = not request.headers.get("range", "bytes=0-").startswith("bytes=0-")
        is_told = any("502" in (event.retrying or "") and event.seconds_left for event in events)
        if is_reading and "shard10" in request.path and not is_told:
            return Refuse(502)
        return None if events else Refuse(503)

    web.rule, web.latency = fail_until_told, 0.03
    dkmeans.KMeans(2, max_iter=1, progress=events.append, memory_limit="30MB").fit(url_of(web, path))
    assert re.search(f"retrying {web.url}/rows/.*: the server answers 503", str(events[0]))
    assert [event for event in events if "502 Bad Gateway" in (event.retrying or "")]
    assert (events[-1].retrying, events[-1].seconds_left) == (None, None)
    assert 0.95 * size_of(path) < events[-1].n_bytes <= size_of(path)
    assert "MB fetched" in str(events[-1])
    assert [event for event in events if event.seconds_left and " left)" in str(event)]


class TestZarr:
    @pytest.fixture
    def array(self, bucket):  # noqa: F811
        """An array whose last chunk is not stored, as the caller would open it."""
        values = np.concatenate([SMALL, np.zeros((12, 4))])
        url = f"{bucket.url}/rows.zarr"
        return zarr.create_array(url, data=values, chunks=(12, 4), storage_options=bucket.options)

    def test_the_listing_says_which_chunks_exist(self, array, bucket):  # noqa: F811
        expected, faults = array[:], [Refuse(404)]
        for source in (f"{bucket.url}/rows.zarr", array):
            dataset = open_dataset(source, storage_options=bucket.options)
            bucket.proxy.log.clear()
            bucket.proxy.rule = lambda one: faults.pop() if faults and one.path.endswith("c/1/0") else None
            assert_same(rows_of(dataset, sent=True), expected)
            assert not faults
            assert not [one for one in bucket.proxy.log if one.path.endswith("c/3/0")]
            faults.append(Refuse(404))

    @pytest.mark.parametrize("change", ["rewritten", "removed", "added"])
    def test_a_chunk_that_changes_after_opening_gives_an_error(self, change, array, bucket):  # noqa: F811
        dataset = open_dataset(f"{bucket.url}/rows.zarr", storage_options=bucket.options)
        array[slice(36, 48) if change == "added" else slice(12, 24)] = change != "removed"
        with pytest.raises(InputError, match="since it was opened"):
            rows_of(dataset, sent=True)

    @pytest.mark.parametrize("plan", [PLAN, replace(PLAN, fetch_bytes=0)], ids=["ahead", "as needed"])
    def test_without_a_listing_an_absent_chunk_is_asked_for_again(self, plan, web, tmp_path):
        values, faults = np.concatenate([SMALL, np.zeros((12, 4))]), [Refuse(404)]
        zarr.create_array(tmp_path / "rows.zarr", data=values, chunks=(12, 4))
        dataset = open_dataset(f"{web.url}/rows.zarr")
        web.rule = lambda one: faults.pop() if faults and one.path.endswith("c/1/0") else None
        assert_same(rows_of(dataset, plan), values)
        assert not faults

    @pytest.mark.parametrize("index_location", ["start", "end"])
    def test_a_shard_takes_few_requests_also_when_it_is_read_in_pieces(self, index_location, web, tmp_path):
        shards = {"shape": (30_000, 4), "index_location": index_location}
        zarr.create_array(path := tmp_path / "rows.zarr", data=LARGE, chunks=(200, 4), shards=shards)
        assert_same(rows_of(open_dataset(url_of(web, path))), LARGE)
        assert sum("/c/" in one.path for one in web.log) <= 10
        assert web.n_bytes <= 1.02 * size_of(path)


def test_a_upath_carries_its_own_storage_options(bucket):  # noqa: F811
    from upath import UPath

    place = UPath(f"{bucket.url}/rows.parquet", **bucket.options)
    with place.open("wb") as file:
        pq.write_table(pa.Table.from_pandas(frame_of(SMALL)), file)
    for source in (place, [place], place.parent / "*.parquet"):
        assert_same(rows_of(dataset := open_dataset(source)), SMALL)
        assert "dummy" not in repr(dataset)
    assert dkmeans.KMeans(2).fit(place).fingerprint_ == dkmeans.KMeans(2).fit(frame_of(SMALL)).fingerprint_


def test_the_guides_daily_job_runs_and_costs_what_it_says(bucket, tmp_path, monkeypatch):  # noqa: F811
    days = np.arange(len(LARGE)) % 5
    frame = pd.DataFrame({"x": LARGE[:, 0], "y": LARGE[:, 1], "z": LARGE[:, 2], "day": days})
    frame.to_parquet(tmp_path / "events", partition_cols=["day"], index=False)
    bucket.fs.put(str(tmp_path / "events"), f"{bucket.url}/events", recursive=True)
    monkeypatch.setitem(fsspec.config.conf, "s3", bucket.options)
    bucket.proxy.log.clear()
    page = (Path(__file__).parents[2] / "docs/guides/data-on-s3.md").read_text()
    exec(re.findall(r"```py\n(.*?)```", page, re.S)[0].replace("s3://bucket", bucket.url), names := {})
    of_table = [one for one in bucket.proxy.log if "jobs" not in f"{one.path}{one.query}"]
    assert len(of_table) == 3 + 6 + 1 + 1 + 2  # the file has two row groups
    assert {one.path.split("/")[3] for one in of_table if ".parquet" in one.path} == {"day=3"}
    expected = dkmeans.KMeans(8).fit(frame[days == 3][["x", "y"]])
    assert names["model"].fingerprint_ == expected.fingerprint_
    labels = pq.read_table(f"{bucket.name}/jobs/3/labels.parquet", filesystem=bucket.fs)["label"]
    assert labels.to_pylist() == expected.labels_.tolist()
