"""Which files a folder, glob or URL holds, in which order, and what is said of the others."""

import glob
import gzip
import os
import shutil
import sqlite3
import uuid
import warnings
import zipfile
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
import zarr

from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.limits import LIMITS
from dkmeans.io.outputs.protection import check_new_file
from tests.io.reading import assert_same, kept_of, read


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (tmp_path / "[here]").mkdir()
    monkeypatch.chdir(tmp_path / "[here]")
    monkeypatch.setenv("HOME", os.getcwd())


def save(*paths):
    """Each file holds one row: its position among the paths."""
    for at, path in enumerate(map(Path, paths)):
        path.parent.mkdir(parents=True, exist_ok=True)
        frame = pd.DataFrame({"x": [at + 0.5]})
        (frame.to_parquet if path.suffix == ".parquet" else frame.to_csv)(path, index=False)


def rows(data, **options):
    return read(data, **options)[:, 0].astype(int).tolist()


TREE = ["t/a.csv", "t/_b.csv", "t/1/c.csv", "t/1/2/d.csv", "t/e[1].csv", "t/e1.csv", "t/.h/f.csv", "u/g.csv"]
PATTERNS = ["t/*.csv", "t/**/[a-g]*.csv", "?/?.csv", "t/*/*/*.csv", "t/[!a]*.csv", "t/_*", "t/.*/*.csv"]
PATTERNS += [glob.escape("t/e[1].csv"), "t/**/**/d.csv", "*/1/c.csv"]


@pytest.mark.filterwarnings(r"ignore:.*passed over \S*\.h ")
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_glob_finds_what_pythons_does_by_every_route(pattern):
    save(*TREE)
    expected = sorted({TREE.index(path) for path in glob.glob(pattern, recursive=True)})
    assert expected
    remote = f"memory://{uuid.uuid4().hex}"
    for path in TREE:
        fsspec.filesystem("memory").pipe_file(f"{remote}/{path}", Path(path).read_bytes())
    shutil.make_archive("../all", "zip"), shutil.make_archive("../all", "gztar")
    routes = ["{}", "./{}", "~/{}", f"file://{os.getcwd()}/{{}}", f"{remote}/{{}}"]
    routes += ["zip://{}::../all.zip", f"simplecache::{remote}/{{}}"]
    for route in routes:
        assert sorted(rows(route.format(pattern))) == expected, route


def test_folders_are_read_inside_archives_and_behind_a_final_slash():
    save("t/k=1/a.parquet", "t/k=2/b.parquet", "t/c.parquet")
    assert rows("t/*/") == [0, 1]
    shutil.make_archive("all", "zip", ".", "t"), shutil.make_archive("all", "gztar", ".", "t")
    for data in ("t", "t/**", "zip://t::all.zip", "zip::all.zip", "tar://t::all.tar.gz"):
        assert rows(data) == [2, 0, 1]
        assert open_dataset(data).left_out == {"k": "Hive partition key"}


def test_a_name_that_exists_is_no_pattern():
    save("run[1]/a.csv", "run1/a.csv")
    assert rows("run[1]") == rows("run[1]/a.csv") == rows("run[1]/*.csv") == [0]


def test_links_are_followed_and_what_they_lead_to_counts_as_input():
    save("t/a.csv", "far/deep/b.csv", "far/c.csv")
    os.symlink("../far/deep", "t/linked")
    os.symlink("../far/c.csv", "t/m.csv")
    assert rows("t") == rows("t/**/*.csv") == [0, 1, 2]
    assert rows("t/*/*.csv") == [1]
    assert rows("t/linked/../c.csv") == [2]
    with pytest.raises(InputError, match="is the input"):
        check_new_file("far/deep/b.csv", [open_dataset("t")], overwrite=True)


@pytest.mark.parametrize("data", ["t", "t/**/*.csv"])
@pytest.mark.parametrize("target", [".", "..", "2024"])
def test_a_link_back_into_the_search_is_named_and_not_followed(data, target):
    save("t/2024/a.csv")
    os.symlink(target, "t/latest")
    with pytest.warns(DkmeansWarning, match=r"t/latest \(a link"):
        assert rows(data) == [0]


def test_a_file_that_is_found_twice_is_named_and_so_is_a_broken_link():
    save("t/a.csv")
    os.symlink("a.csv", "t/b.csv")
    with pytest.warns(DkmeansWarning, match="t/a.csv and t/b.csv"):
        assert rows("t") == [0, 0]
    os.remove("t/a.csv")
    for data in ("t", "t/*.csv", "t/b.csv"):
        with pytest.raises(InputError, match=r"b\.csv is a link to a\.csv, which is not there"):
            open_dataset(data)


@pytest.mark.parametrize(
    "names",
    [
        ["feb.txt", "jan.csv", "mar.dat"],
        ["log.csv", "log.csv.1.gz", "log.csv.2"],
        ["0.part", "1.part.gz", "2.part"],
        ["000000_0", "000001_0", "part.csv"],
    ],
)
def test_a_folder_reads_what_a_glob_reads(names):
    save(*(f"t/{name}" for name in names))
    save(".ipynb_checkpoints/jan-checkpoint.csv")
    shutil.move(".ipynb_checkpoints", "t")
    for helper in ("README.md", "_SUCCESS", ".DS_Store", ".~lock.jan.csv#"):
        Path("t", helper).write_text("x\n7\n")
    assert rows("t") == rows("t/*") == [0, 1, 2]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_folder_that_dask_wrote_is_read_in_its_order(kind):
    frame = pd.DataFrame({"x": np.arange(12) + 0.5})
    getattr(dd.from_pandas(frame, npartitions=12), f"to_{kind}")("t")
    assert_same(read("t"), frame)
    assert not open_dataset("t")._source(quiet=True).order_caveat


@pytest.mark.parametrize("table", ["a.csv", "a.parquet"])
@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("notes.txt", b"These rows were measured in May.\n", "unlike the other files"),
        ("about.json", b'{"x": 1}\n', "unlike the other files"),
        ("about.json", b'{\n  "x": 1\n}\n', "a JSON document"),
        ("a.csv.bak", b"x\n1\n", "of no known format"),
        ("broken.gz", b"\x1f\x8b\x08", "of no known format"),
        ("more.arrow", b"ARROW1\0\0", "an Arrow"),
        ("_more.csv", b"x\n1\n", "hidden"),
        ("cube.zarr/zarr.json", b"{}", "a Zarr store"),
    ],
)
def test_what_a_folder_passes_over_is_named(table, name, content, why):
    save(f"t/{table}")
    Path("t", name).parent.mkdir(exist_ok=True)
    Path("t", name).write_bytes(content)
    with pytest.warns(DkmeansWarning, match=rf"passed over t/{name.partition('/')[0]} \({why}"):
        assert rows("t") == [0]


def test_too_many_files_are_refused_while_they_are_listed(monkeypatch):
    save("t/a.csv", "t/b.csv", "t/c.csv")
    monkeypatch.setitem(LIMITS, "files", 1)
    with pytest.raises(InputError, match="2 files; the limit"):
        open_dataset("t")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    "names",
    [
        ["month=2/0", "month=10/0"],
        ["month=02/0", "month=10/0"],
        ["month=a/0", "month=a-b/0"],
        ["all/day2", "all/day10"],
        ["all/day02", "all/day10"],
    ],
)
def test_an_order_that_other_readers_do_not_share_has_a_caveat(suffix, names):
    paths = [f"t/{name}.{suffix}" for name in names]
    save(*paths)
    for data in ("t", "t/*/*"):
        assert rows(data) == [0, 1]
        assert bool(open_dataset(data)._source(quiet=True).order_caveat) == (sorted(paths) != paths)
    assert not open_dataset(paths)._source(quiet=True).order_caveat


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("texts", "kept"),
    [
        (["007", "7", "02134"], ["007", "7", "02134"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1", "1.0"], ["1", "1.0"]),
        (["12e3", "13e3"], ["12e3", "13e3"]),
        (["0.5", "2"], [0.5, 2.0]),
        (["0", str(2**63 - 1), "__HIVE_DEFAULT_PARTITION__"], [0, 2**63 - 1, None]),
    ],
)
def test_a_hive_key_is_kept_as_it_is_spelt_and_can_still_be_a_feature(suffix, texts, kept):
    save(*(f"t/k={text}/0.{suffix}" for text in texts))
    source = open_dataset("t", columns=["x", "k"])._source(keep=["k"])
    assert kept_of(source)["k"].to_pylist() == kept
    assert_same(read("t", columns="k")[:, 0], [np.nan if key is None else float(key) for key in kept])


@pytest.mark.parametrize("name", ["s.zarr.zip", "s.zip"])
@pytest.mark.parametrize("folder", [".", "s.zarr", "a/b"])
def test_a_zipped_zarr_store_is_read_at_any_depth(name, folder):
    zarr.create_array(f"top/{folder}", data=np.eye(3))
    shutil.make_archive(name.removesuffix(".zip"), "zip", "top")
    remote = f"memory://{uuid.uuid4().hex}/{name}"
    fsspec.filesystem("memory").put_file(name, remote)
    for data in (name, "s.*", remote, *["top/*.zarr"] * (folder == "s.zarr")):
        assert_same(read(data), np.eye(3))


def zip_of(*names):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            for name in names:
                archive.writestr(name, "x\n1\n")

    return write


def database(path):
    connection = sqlite3.connect(path)
    connection.execute("create table t (x)")
    connection.close()


FRAME = pd.DataFrame({"x": [1.0, 2.0]})
UNREAD = {
    "a.hdf": (lambda path: path.write_bytes(b"\x0e\x03\x13\x01"), "an HDF4 file"),
    "lfs.fvecs": (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"), "Git LFS"),
    "a.zip": (zip_of("a.csv", "b.csv"), r"an archive.*zip://\*\.csv::"),
    "a.tar.gz": (lambda path: shutil.make_archive("a", "gztar", "empty"), "an archive"),
    "book.csv": (zip_of("[Content_Types].xml", "xl/workbook.xml"), "a workbook"),
    "feather.parquet": (
        lambda path: pyarrow.feather.write_feather(pa.table(FRAME), path, version=1),
        "Feather 1",
    ),
    "a.pkl.gz": (FRAME.to_pickle, "a pickle"),
    "a.dta": (FRAME.to_stata, "Stata"),
    "a.json": (FRAME.to_json, "a JSON document"),
    "b.json.gz": (lambda path: FRAME.to_json(path, orient="records"), "a JSON document"),
    "zarr.json": (lambda path: zarr.create_array(".", data=np.eye(2)), "describes a Zarr store"),
    "data": (database, "a database"),
    "a.parquet.gz": (lambda path: path.write_bytes(gzip.compress(FRAME.to_parquet())), "Parquet inside"),
    "lfs.parquet": (lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"), "Git LFS"),
}


@pytest.mark.parametrize("name", UNREAD)
def test_a_format_that_is_not_read_is_named_whatever_the_file_is_called(name):
    write, message = UNREAD[name]
    os.mkdir("empty")
    with warnings.catch_warnings(action="ignore"):
        write(Path(name))
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        open_dataset(name)


def test_an_option_of_csv_makes_a_file_of_unknown_suffix_csv():
    save("a.out")
    with pytest.raises(InputError, match=r"cannot tell the format.*--delimiter"):
        open_dataset("a.out")
    assert rows("a.out", delimiter=",") == [0]


def test_a_header_that_begins_as_parquet_does_is_still_csv():
    Path("light.csv").write_text("PAR1,PAR2\n0.5,1.5\n")
    assert open_dataset("light.csv").columns == ("PAR1", "PAR2")
