"""Servers and file systems that answer, list or spell things in their own way."""

import subprocess
import sys
import zipfile
from contextlib import contextmanager
from dataclasses import replace
from email.utils import formatdate

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

from benchmarks.proxy import Answer, Refuse
from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.locations import waiting
from tests.io.cases import frame_of
from tests.io.reading import assert_same, read
from tests.s3 import bucket  # noqa: F401
from tests.web import Web

ROWS = np.random.default_rng(0).normal(size=(6000, 2))


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(waiting, "QUICK_PAUSES", (0.01,))


class Altered(Web):
    """A web server whose answers go through a function of the request and the answer."""

    def __init__(self, folder, alter, **options):
        self.alter = alter
        super().__init__(folder, **options)

    @contextmanager
    def answering(self, request, target, body):
        with super().answering(request, target, body) as answer:
            yield self.alter(request, answer)


def halves(folder, *names):
    for name, half in zip(names, np.split(ROWS, 2), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        frame_of(half).to_parquet(folder / name)


def test_names_on_the_web_mean_what_they_do_on_a_disk(tmp_path):
    halves(tmp_path, "rows/day=1/run 1.parquet", "rows/day=2/100% #2.parquet")
    with Web(tmp_path) as web:
        assert_same(read(f"{web.url}/rows"), ROWS)
        assert_same(read(f"{web.url}/rows/", filters=[("day", "=", 2)]), ROWS[3000:])
        assert_same(read(f"{web.url}/rows/day=*/*2*.parquet"), ROWS[3000:])
        assert_same(read(f"{web.url}/rows/*/run%20*.parquet"), ROWS[:3000])


@pytest.mark.parametrize("pattern", ["rows/", "rows/*/*.parquet"])
@pytest.mark.parametrize(
    "answer",
    [Answer.of(404), Answer(302, {"location": "/login/", "content-length": "0"})],
    ids=["404", "login"],
)
def test_a_listed_folder_that_is_not_shown_is_an_error(pattern, answer, tmp_path):
    halves(tmp_path, "rows/a/1.parquet", "rows/b/1.parquet")
    (tmp_path / "login").mkdir()
    web = Altered(tmp_path, lambda one, usual: answer if one.path.startswith("/rows/b") else usual)
    with web, pytest.raises(InputError, match="rows/b"):
        open_dataset(f"{web.url}/{pattern}")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_is_read_from_a_server_that_refuses_what_it_lacks(zarr_format, tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=ROWS, zarr_format=zarr_format)
    with Web(tmp_path) as web:
        web.rule = lambda one: None if (tmp_path / one.path[1:]).is_file() else Refuse(403)
        assert_same(read(f"{web.url}/rows.zarr"), ROWS)
        web.rule = lambda _: Refuse(401)
        with pytest.raises(InputError, match="valid login"):
            open_dataset(f"{web.url}/rows.zarr")


def test_listed_attributes_that_are_not_found_are_an_error(bucket):  # noqa: F811
    packed = xr.Dataset({"v": (("row", "band"), np.arange(8).reshape(4, 2), {"scale_factor": 0.01})})
    packed.to_zarr(
        url := f"{bucket.url}/a.zarr", storage_options=bucket.options, zarr_format=2, consolidated=False
    )
    bucket.proxy.rule = lambda one: Refuse(404) if one.path.endswith("v/.zattrs") else None
    with pytest.raises(InputError, match=r"the server lists .*v/\.zattrs"):
        open_dataset(url, storage_options=bucket.options)


def test_keys_that_are_no_paths_are_named_and_an_expired_login_is_told(bucket):  # noqa: F811
    for key in ("rows/a.csv", "rows//b.csv", "rows/c", "rows/c/d.csv"):
        bucket.fs.call_s3("put_object", Bucket=bucket.name, Key=key, Body=b"x,y\n1.5,2.5\n")
    with pytest.warns(
        DkmeansWarning, match=r"b\.csv \(its path has an empty step\).*c \(a folder has the same"
    ):
        open_dataset(f"{bucket.url}/rows", storage_options=bucket.options)
    bucket.proxy.rule = lambda _: Refuse(400, "ExpiredToken")
    with pytest.raises(InputError, match=r"valid login \(400 ExpiredToken"):
        open_dataset(f"{bucket.url}/rows/a.csv", storage_options=bucket.options)


@pytest.mark.parametrize("habit", ["mirrors", "time of the request", "short ranges"])
def test_a_servers_habits_are_not_taken_for_a_change(habit, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)

    def alter(request, answer):
        headers = {"etag": f'"{len(web.log) % 2}"'} if habit == "mirrors" else {}
        headers |= (
            {"last-modified": formatdate(len(web.log), usegmt=True)} if habit.startswith("time") else {}
        )
        return replace(answer, headers=answer.headers | headers)

    def shorten(request):
        if habit == "short ranges" and (asked := request.headers.get("range")):
            first, last = map(int, asked.removeprefix("bytes=").split("-"))
            request.headers.replace_header("range", f"bytes={first}-{min(last, first + 9999)}")

    with Altered(tmp_path, alter, etags=False) as web:
        web.rule = shorten
        assert_same(read(f"{web.url}/rows.npy"), ROWS)


def test_a_query_that_ends_in_a_slash_and_fsspecs_configuration_are_kept(tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", ROWS)
    monkeypatch.setitem(fsspec.config.conf, "http", {"client_kwargs": {"headers": {"x-pass": "yes"}}})
    with Web(tmp_path) as web:
        web.rule = lambda one: None if one.headers.get("x-pass") else Refuse(401)
        assert_same(read(f"{web.url}/rows.npy?signature=abc%2F"), ROWS)


def test_a_file_system_that_wraps_another_is_read(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    options = {"path": str(tmp_path), "target_protocol": "file"}
    assert_same(read("dir://rows.npy", storage_options=options), ROWS)


def test_a_remote_archive_that_is_replaced_gives_an_error(tmp_path):
    def pack(rows):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive, archive.open("rows.npy", "w") as file:
            np.save(file, rows)

    pack(ROWS)
    with Web(tmp_path) as web:
        assert_same(read(dataset := open_dataset(f"zip://*.npy::{web.url}/a.zip")), ROWS)
        pack(ROWS[:100])
        with pytest.raises(InputError, match=r"a\.zip has changed"):
            read(dataset)


def test_a_process_ends_without_waiting_for_requests_that_are_tried_again(tmp_path):
    program = """
import sys, time
from dkmeans.io.locations import location, waiting
waiting.PATIENCE = 1000
call = waiting.Background(location.locate(sys.argv[1]).size)
while not waiting.traffic.fault:
    time.sleep(0.01)
"""
    with Web(tmp_path) as web:
        web.rule = lambda _: Refuse(503)
        assert subprocess.run([sys.executable, "-c", program, f"{web.url}/a"], timeout=120).returncode == 0
        assert web.log
