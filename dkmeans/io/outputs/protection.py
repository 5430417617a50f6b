"""Keeps outputs from replacing their input, however it was given."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from dkmeans.errors import InputError
from dkmeans.io.graphs.texts import path_texts_in
from dkmeans.io.locations.location import Location, Options, PathLike, locate, protocol_of, reading
from dkmeans.io.locations.places import Place, check_apart, check_place, output_files
from dkmeans.io.outputs.staging.copying import PLACEHOLDER
from dkmeans.io.reader import UNKNOWN_PLACE, stored_reader

if TYPE_CHECKING:
    from dkmeans.io.dataset import Dataset

_OUR_PARQUET = re.compile(r"part-[0-9]{8}\.parquet|cluster=-?[0-9]+/part-0\.parquet")
_OUR_KEY = re.compile(r"dkmeans_\w+_version")


def check_new_file(
    path: PathLike,
    datasets: Sequence[Dataset],
    other_inputs: Iterable[PathLike] = (),
    *,
    overwrite: bool,
    storage_options: Options = None,
) -> None:
    """Refuse a place where one file cannot, or must not, be written."""
    target = locate(path, storage_options)
    if checked_place(target, datasets, other_inputs, overwrite, is_folder=False).kind == "directory":
        raise InputError(f"{target.name} is a folder. Give the name of a file.")


def checked_place(
    target: Location,
    datasets: Sequence[Dataset],
    other_inputs: Iterable[PathLike],
    overwrite: bool,
    is_folder: bool,
) -> Place:
    """Refuse what `check_place` refuses, and to replace anything from which the rows may come."""
    paths = [path for dataset in datasets for path in dataset._paths]
    inputs = [*filter(None, paths), *other_inputs]
    place = check_place(target, overwrite=overwrite, inputs=inputs, is_folder=is_folder)
    if place.kind is None:
        return place
    with reading(target):
        for dataset in datasets:
            for path in _possible_inputs(dataset, target):
                check_apart(target, path, may_lie_inside=True)
        if place.kind == "directory" and UNKNOWN_PLACE in paths and not _is_our_output(target):
            raise InputError(
                f"{target.name} holds other things than an output of dkmeans, and the input's store does not "
                "say where it lies, so this may be the input. Choose another place, or remove it yourself."
            )
    return place


def _possible_inputs(dataset: Dataset, target: Location) -> Iterator[str]:
    """Yield the paths in the target's store that the data's graphs name, and that its patterns match."""
    texts = set().union(*map(path_texts_in, getattr(stored_reader(dataset._reader), "collections", ())))
    if target.is_local:
        yield from (
            text for text in texts if os.path.exists(os.path.expanduser(text.removeprefix("file://")))
        )
        return
    # A file system keeps its paths without the protocol.
    yield from (text if "://" in text else target.fs.unstrip_protocol(text) for text in texts)
    for pattern in filter(glob.has_magic, dataset._paths):
        if protocol_of(pattern) == protocol_of(target.url):
            yield from map(target.fs.unstrip_protocol, target.call("glob", pattern))


def _is_our_output(folder: Location) -> bool:
    """Tell whether a folder holds labels or rows by cluster, and nothing else."""
    names = sorted(_files_in(folder))
    if not names:
        return True
    is_zarr = "zarr.json" in names
    if not is_zarr and not all(map(_OUR_PARQUET.fullmatch, names)):
        return False
    with folder.child("zarr.json" if is_zarr else names[0]).open() as file:
        if file.read(len(PLACEHOLDER)) == PLACEHOLDER.encode():
            return True
        file.seek(0)
        with suppress(ValueError, LookupError, TypeError):
            if not is_zarr:
                import pyarrow.parquet as pq

                return any(_OUR_KEY.fullmatch(key.decode()) for key in pq.read_schema(file).metadata)
            group = json.loads(file.read())
            members = {"zarr.json", *group["consolidated_metadata"]["metadata"]}
            is_ours = any(map(_OUR_KEY.fullmatch, group["attributes"]))
            return is_ours and all(name.partition("/")[0] in members for name in names)
    return False


def _files_in(folder: Location) -> Iterator[str]:
    if not folder.is_local:
        yield from (name for name, _ in output_files(folder))
        return
    for inner, _, names in os.walk(folder.path):
        for name in set(names) - {".DS_Store"}:
            yield os.path.relpath(os.path.join(inner, name), folder.path).replace(os.sep, "/")
