"""Finds the texts that a caller's graph holds, among which are the paths of the files that it reads."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

from dkmeans.io.locations.handles import Handle
from dkmeans.io.reader import is_instance

_LONGEST_PATH = 4096
_LIKE_A_PATH = re.compile(r"[./\\]")  # a bare word is more likely the name of a column
_DATA = (("pandas", "DataFrame", "Series", "Index"), ("pyarrow", "Table"), ("distributed", "Future"))


def path_texts_in(whole: Any) -> set[str]:
    """Return the texts within an object that may be paths or URLs.

    Dask does not say which files a task reads, but a pickler meets every argument that it takes along.
    """
    found: set[str] = set()
    waiting, seen = [whole], set()

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if type(value) is str and len(value) <= _LONGEST_PATH and _LIKE_A_PATH.search(value):
                found.add(value)
            return None

        def reducer_override(self, value: Any) -> Any:
            if (path := _file_of(value)) is not None:
                found.add(path)
            elif isinstance(value, Handle):
                waiting.extend([] if id(value) in seen else value.opened())
                seen.add(id(value))
            elif not isinstance(value, np.ndarray) and not any(is_instance(value, *each) for each in _DATA):
                return super().reducer_override(value)
            return tuple, ()

    while waiting:
        with suppress(Exception):  # whatever an object raises that will not be pickled
            Finder(SimpleNamespace(write=lambda data: None)).dump(waiting.pop())
    return found


def mapped_file(array: Any) -> str | None:
    """Return the file that an array, or the array of which it is a view, maps into memory."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename:
            return os.fspath(array.filename)
        array = array.base
    return None


def _file_of(value: Any) -> str | None:
    """Return the path of an object that stands for a file, but does not show it when it is pickled."""
    if isinstance(value, PurePath):
        return str(value)
    if is_instance(value, "netCDF4", "Variable"):
        return value.group().filepath()
    if is_instance(value, "h5py", "Dataset", "Group"):
        return value.file.filename
    return value.name if is_instance(value, "rasterio", "DatasetReader") else mapped_file(value)
