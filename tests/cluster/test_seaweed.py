"""A daily job on a real S3 server, with keys that have rights to one prefix only."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
from distributed import Client

import dkmeans
from benchmarks import seaweed
from benchmarks.proxy import Proxy
from dkmeans.io.locations import stores, uploads
from tests.cluster.processes import wait_until
from tests.io import writing
from tests.s3 import keep_clients_on_this_machine

pytestmark = pytest.mark.skipif(not seaweed.program(), reason=seaweed.NOT_INSTALLED)


@pytest.fixture(scope="module")
def server():
    with pytest.MonkeyPatch.context() as monkeypatch:
        keep_clients_on_this_machine(monkeypatch)
        with seaweed.seaweed(["team"]) as running:
            yield running


def test_the_keys_work_through_the_proxy_and_within_their_prefix_only(server):
    with Proxy(server.url) as proxy:
        fs = s3fs.S3FileSystem(**server.options("team", through=proxy.url))
        fs.pipe_file("bucket/team/a b", b"content")
        assert fs.cat_file("bucket/team/a b", start=1, end=4) == b"ont"
        for refused in (lambda: fs.pipe_file("bucket/other/a", b""), lambda: fs.ls("bucket")):
            with pytest.raises(PermissionError):
                refused()


@pytest.mark.parametrize("n_workers", [0, 2])
def test_a_fit_resumes_and_writes_its_labels_and_clusters(server, n_workers):
    def interrupt(event):
        if event.phase == "lloyd":
            raise KeyboardInterrupt

    options, url = server.options("team"), f"s3://bucket/team/on-{n_workers}"
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 3)), columns=["a", "b", "c"])
    frame.to_parquet(f"{url}/rows.parquet", storage_options=options, row_group_size=1000)
    expected = dkmeans.KMeans(6, max_iter=4).fit(frame)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=n_workers, **settings) if n_workers else nullcontext():
        data = dkmeans.open_dataset(f"{url}/rows.parquet", storage_options=options)
        model = dkmeans.KMeans(6, max_iter=4, checkpoint=f"{url}/progress", progress=interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(data)
        model.set_params(progress=False).fit(data)
        assert model.fingerprint_ == expected.fingerprint_
        assert model.n_passes_ < expected.n_passes_
        for name in ("labels.parquet", "labels.csv", "labels.zarr"):
            model.write_labels(data, f"{url}/{name}")
            assert writing.labels_in(f"{url}/{name}", options) == expected.labels_.tolist()
        dkmeans.KMeans(9, max_iter=1).fit(frame).write_clusters(data, f"{url}/clusters")
        model.write_clusters(data, f"{url}/clusters", overwrite=True)
    rows = pd.read_parquet(f"{url}/clusters", storage_options=options).sort_values("row")
    assert rows["cluster"].tolist() == expected.labels_.tolist()
    assert not [path for path in s3fs.S3FileSystem(**options).find(url) if ".dkmeans" in path]


def test_a_file_that_takes_the_name_of_a_folder_outlasts_the_servers_clean_up(server):
    """Every 10 s the server deletes whatever has the name of a folder that was emptied."""
    options, url = server.options("team"), "s3://bucket/team/swapped"
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    grid = dkmeans.open_dataset(
        xr.DataArray(np.zeros((2, 3, 1)), dims=["y", "x", "band"]), feature_dim="band"
    )

    def write(name, label, rows=None, **named):
        writing.write(f"{url}/{name}", [label] * 6, rows, storage_options=options, **named)

    def swap(name):
        if name == "marked.parquet":
            fs.call_s3("put_object", Bucket="bucket", Key=f"team/swapped/{name}/")
        write(name, 1, grid if name == "labels.zarr" else None, on_cluster=True)  # its chunk is c/0/0
        if name.startswith("emptied"):
            for part in fs.find(f"{url}/{name}"):
                fs.rm_file(part)
        write(name, 7, overwrite=name != "emptied.parquet")

    names = ["labels.parquet", "marked.parquet", "emptied.parquet", "emptied-too.parquet", "labels.zarr"]
    with ThreadPoolExecutor(len(names)) as threads:  # so that all wait for one clean-up
        list(threads.map(swap, names))
    wait_for_a_clean_up(fs)
    for name in names:
        assert writing.labels_in(f"{url}/{name}", options) == [7] * 6, name
    for name, rows in ("labels.parquet", None), ("labels.zarr", grid):  # and the reverse
        write(name, 8, rows, overwrite=True, on_cluster=True)
        assert writing.labels_in(f"{url}/{name}", options) == [8] * 6


def wait_for_a_clean_up(fs):
    def is_gone():
        try:
            return not fs.call_s3("head_object", Bucket="bucket", Key="team/emptied/")
        except FileNotFoundError:
            return True

    fs.pipe_file("bucket/team/emptied/file", b"")
    fs.rm_file("bucket/team/emptied/file")
    wait_until(is_gone)


def test_large_files_are_uploaded_and_copied_in_parts(server, monkeypatch):
    monkeypatch.setattr(uploads, "PART_BYTES", 5 << 20)
    monkeypatch.setattr(stores, "_COPIED_AT_ONCE", 5 << 20)
    monkeypatch.setattr("dkmeans.io.outputs.labels.zarr_group.CHUNK_ROWS", 1 << 21)
    options, labels = server.options("team"), np.random.default_rng(0).integers(1 << 31, size=1_500_000)
    writer = writing.begin(
        "s3://bucket/team/large.zarr", writing.rows_of(len(labels)), storage_options=options
    )
    writer.commit([writer.write(0, 0, [[labels.astype(np.int32)]])])
    assert (xr.open_zarr(writer.staging.target.url, storage_options=options)["label"] == labels).all()
