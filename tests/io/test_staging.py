"""An output is whole or absent, and an old one is never lost."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

import fsspec
import numpy as np
import pytest

from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.outputs.staging import LocalStaging
from tests.io.writing import SUFFIXES, begin, check, labels_in, rows_of, write, write_runs

OLD, NEW = [1, 1, 1], [0, 1, 2, 3, 4, 5]


@pytest.fixture(params=["local", "memory"])
def folder(request, tmp_path):
    return str(tmp_path) if request.param == "local" else f"memory://{uuid.uuid4().hex}"


def names_in(folder):
    fs, path = fsspec.core.url_to_fs(folder)
    return sorted(os.path.basename(each) for each in fs.ls(path, detail=False)) if fs.exists(path) else []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("labels.txt", "one of .zarr, .parquet, .csv, .npy"),
        ("data/rows.csv", "is the input"),
        ("link.csv", "is the input"),
        ("store.zarr/labels.zarr", "lies inside the input"),
        ("absent/labels.csv", "there is no folder"),
        ("folder.csv", "is a folder"),
    ],
)
def test_a_wrong_place_is_refused_even_with_overwrite(tmp_path, name, message):
    for each in ("data", "store.zarr", "folder.csv"):
        (tmp_path / each).mkdir()
    (tmp_path / "data/rows.csv").write_text("1\n")
    (tmp_path / "link.csv").symlink_to(tmp_path / "data/rows.csv")
    with pytest.raises(InputError, match=message):
        check(
            tmp_path / name,
            overwrite=True,
            other_inputs=[tmp_path / "data/rows.csv", tmp_path / "store.zarr"],
        )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_existing_output_is_replaced_only_on_request_and_only_at_the_end(folder, suffix):
    path = f"{folder}/labels{suffix}"
    write(path, OLD)
    with pytest.raises(InputError, match=r"already exists.*--overwrite"):
        check(path)
    for ending in ("abort", "commit"):
        writer = begin(path, rows_of(6), overwrite=True, on_cluster=True)
        receipts = write_runs(writer, NEW)
        assert labels_in(path) == OLD
        writer.commit(receipts) if ending == "commit" else writer.staging.discard()
        assert names_in(folder) == [f"labels{suffix}"]
    writer.staging.discard()
    assert labels_in(path) == NEW
    write(path, OLD, overwrite=True)
    assert labels_in(path) == OLD


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_run_that_failed_half_way_can_be_written_again(folder, suffix):
    def failing():
        yield [np.array([9, 9], np.int32)]
        raise KeyError("not the output's fault")

    writer = begin(f"{folder}/labels{suffix}", rows_of(6), on_cluster=True)
    with pytest.raises(KeyError, match="not the output's fault"):
        writer.write(0, 0, failing())
    writer.commit(write_runs(writer, NEW))
    assert labels_in(f"{folder}/labels{suffix}") == NEW


def test_a_killed_workers_file_does_not_reach_the_output(tmp_path):
    writer = begin(tmp_path / "labels.parquet", rows_of(6), on_cluster=True)
    (next(tmp_path.iterdir()) / "new" / ".0123.partial").write_bytes(b"PAR1")
    writer.commit(write_runs(writer, NEW))
    assert names_in(str(tmp_path / "labels.parquet")) == [f"part-0000000{i}.parquet" for i in range(3)]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_next_writer_clears_up_and_the_abandoned_one_cannot_commit(folder, suffix):
    path = f"{folder}/labels{suffix}"
    abandoned = begin(path, rows_of(3), overwrite=True, on_cluster=True)
    receipts = write_runs(abandoned, OLD)
    (staging,) = names_in(folder)
    assert staging.startswith(".dkmeans-")
    write(path, NEW)
    assert names_in(folder) == [f"labels{suffix}"]
    with pytest.raises(DkmeansError, match="only one program"):
        abandoned.commit(receipts)
    assert labels_in(path) == NEW


def test_a_worker_that_cannot_see_the_output_says_so(tmp_path):
    writer = begin(tmp_path / "labels.zarr", rows_of(3))
    shutil.rmtree(next(tmp_path.iterdir()))
    with pytest.raises(DkmeansError, match="every worker"):
        write_runs(writer, OLD)


def test_a_task_that_writes_on_cannot_keep_the_staging_folder_in_place(tmp_path, monkeypatch):
    writer, rmdir = begin(tmp_path / "labels.parquet", rows_of(3), on_cluster=True), os.rmdir

    def after_one_more_file(*args, **options):
        with suppress(FileNotFoundError):
            Path(writer.staging.output.path, "late.parquet").touch()
        rmdir(*args, **options)

    monkeypatch.setattr(os, "rmdir", after_one_more_file)
    writer.staging.discard()
    assert not list(tmp_path.iterdir())


def test_too_few_labels_are_not_committed(tmp_path):
    with pytest.raises(DkmeansError, match="3 labels for 6 rows"):
        write(tmp_path / "labels.csv", OLD, rows_of(6))
    assert not list(tmp_path.iterdir())


def test_an_output_that_appeared_meanwhile_is_not_replaced(tmp_path):
    writer = begin(tmp_path / "labels.csv", rows_of(3))
    (tmp_path / "labels.csv").write_text("theirs")
    with pytest.raises(InputError, match="already exists"):
        writer.commit(write_runs(writer, OLD))
    assert (tmp_path / "labels.csv").read_text() == "theirs"


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("suffix", [".zarr", ".parquet"])
def test_a_failure_while_swapping_folders_brings_the_old_one_back(tmp_path, suffix, killed, monkeypatch):
    def failing(origin, target, replace=os.replace):
        if str(origin).endswith("/new"):
            raise OSError("the disk is full")
        replace(origin, target)

    path = tmp_path / f"labels{suffix}"
    write(path, OLD, on_cluster=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        if killed:
            patch.setattr(LocalStaging, "discard", lambda self: "")
        with pytest.raises(DkmeansError, match=f"labels{suffix}: the disk is full"):
            write(path, NEW, overwrite=True, on_cluster=True)
    if killed:
        assert not path.exists()
        begin(path, rows_of(6), overwrite=True).staging.discard()
    assert labels_in(path) == OLD
    assert os.listdir(tmp_path) == [path.name]


def test_without_a_cluster_drafts_lie_on_the_scratch_disk_while_it_has_room(tmp_path, monkeypatch):
    folder = f"memory://{uuid.uuid4().hex}"
    writer, usage = check(f"{folder}/labels.csv", rows_of(6)), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=n_free))
    n_free, receipts = 1 << 40, []
    writer.begin(rows_of(6)._source(quiet=True), False, str(tmp_path))
    for index, labels in enumerate([NEW[:2], NEW[2:]]):
        receipts.append(writer.write(index, None, [[np.array(labels, np.int32)]]))
        assert (len(list(tmp_path.glob("*/*"))), len(names_in(folder))) == (1, index)
        n_free = 1 << 38
    writer.commit(receipts)
    assert labels_in(f"{folder}/labels.csv") == NEW
    assert (names_in(folder), os.listdir(tmp_path)) == (["labels.csv"], [])
