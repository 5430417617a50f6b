"""Finds the current files of a Delta table, which are then read like any other Parquet files."""

from __future__ import annotations

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from dkmeans.errors import ReadError
from dkmeans.io.locations.location import Location, missing_extra, reading
from dkmeans.io.locations.remote_folders import as_listed, files_below
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.tables.folders import TableFile


def current_files(table: Location) -> dict[str, TableFile]:
    """Return a Delta table's current files, by their paths within the table."""
    if find_spec("deltalake") is None:
        raise missing_extra(f"the Delta table {table.name}", "deltalake", "delta")
    import pyarrow as pa

    with tempfile.TemporaryDirectory() as copy:
        if not table.is_local:
            _copy_log(table, Path(copy))
        program = Path(__file__).with_name("delta_log.py")
        done = subprocess.run(
            [sys.executable, "-P", program, table.path if table.is_local else copy],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].rstrip(".")
        raise ReadError(
            f"cannot read the log of the Delta table {table.name}: {cause}. If it is undamaged, export the "
            "table as Parquet with the program that wrote it."
        )
    logged, files = pickle.loads(done.stdout)
    return {
        path: TableFile(
            table.at(table.fs._strip_protocol(path))
            if re.match(r"(\w+:)?/", path)
            else table.child(as_listed(table, path)),
            {key: pa.scalar(*value) for key, value in keys.items()},
            f"the Delta table {table.name} has no order of rows" if len(files) > 1 else "",
            int96_unit="us",
            logged=logged,
            deleted=deleted,
        )
        for path, keys, deleted in files
    }


def _copy_log(table: Location, copy: Path) -> None:
    """Copy a remote table's log and deletion vectors to a local folder.

    deltalake knows neither fsspec's file systems nor their options.
    """
    paths = {path[len(table.path) :].lstrip("/") for path in files_below(table)}
    checkpoint = "_delta_log/_last_checkpoint"
    first = json.loads(table.child(checkpoint).read_bytes())["version"] if checkpoint in paths else 0

    def fetch(name: str) -> None:
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        with reading(file := table.child(name)):
            (copy / name).write_bytes(file.read_bytes())

    def is_needed(name: str) -> bool:
        needed = re.fullmatch(r"_delta_log/(\d{20})?.*[^/]|(.*/)?deletion_vector_.*\.bin", name)
        return needed is not None and int(needed[1] or first) >= first and ".." not in name.split("/")

    side_by_side(fetch, filter(is_needed, sorted(paths)))
