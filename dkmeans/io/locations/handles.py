"""Sends open stores and file systems to other processes without harm to them or to the input.

Many of these open a file as they are unpickled, in their old mode. That can empty the user's file, or
raise in a scheduler that cannot see it. So they travel as bytes, which only the task that reads unpickles.
"""

from __future__ import annotations

import io
import os
import pickle
import threading
from functools import partial
from typing import Any

import cloudpickle

from dkmeans.errors import InputError
from dkmeans.io.reader import is_instance


class Handle:
    """A holder of an open object. Another process opens its own on first use, and only for reading."""

    def __init__(self, value: Any, *, thread_safe: bool = True) -> None:
        self._thread_safe = thread_safe
        self._opened = {} if value is None else {self._owner(): value}
        self._description: bytes | None = None
        self._obstacle = ""  # why there is no description

    def get(self) -> Any:
        """Return the object, opening it first if this process or thread has none of its own."""
        if (owner := self._owner()) not in self._opened:
            return self._opened.setdefault(owner, self._open())
        return self._opened[owner]

    def opened(self) -> list[Any]:
        """Return the objects that are open already."""
        return list(self._opened.values())

    def reopen(self) -> None:
        """Open a copy of the object, and leave the caller's own alone from now on."""
        self._opened = {self._owner(): self._open()}

    def describe(self) -> bytes | None:
        """Return the pickle from which the object is reopened, or None if it cannot leave this process."""
        if self._description is None and self._opened:
            stream = io.BytesIO()
            try:
                _Describer(stream).dump(next(iter(self._opened.values())))
                self._description = stream.getvalue()
            except Exception as error:  # whatever an object raises that will not be pickled
                self._obstacle = str(error)
        return self._description

    def __getstate__(self) -> dict[str, Any]:
        self.describe()
        return {**vars(self), "_opened": {}}

    def _owner(self) -> tuple[int, int]:
        """Return the key of the process, or thread, that may share one open object.

        A forked child must not share the position of its parent's open files.
        """
        return os.getpid(), 0 if self._thread_safe else threading.get_ident()

    def _open(self) -> Any:
        if (description := self.describe()) is None:
            raise InputError(
                f"only the process that opened this data can read it, not a cluster's workers: "
                f"{self._obstacle}. Close it and give its path, or work without a cluster."
            )
        return pickle.loads(description)


class _Describer(cloudpickle.Pickler):
    """A pickler that stores what is open, at any depth, as an absolute path to be opened for reading."""

    def reducer_override(self, value: Any) -> Any:
        if is_instance(value, "zarr.storage", "ZipStore"):
            if value._is_open and value._zmode != "r":  # its table of contents is written as it is closed
                raise InputError(f"{value.path} is open for writing")
            return open_zip_store, (os.path.abspath(value.path),)
        if is_instance(value, "zarr.storage", "LocalStore") and type(value).__name__ == "LocalStore":
            kind: Any = type(value)
            return partial(kind, read_only=True), (os.path.abspath(value.root),)
        if is_instance(value, "h5py", "Dataset"):
            return _open_hdf5, (os.path.abspath(value.file.filename), value.name)
        opens_a_file = is_instance(value, "fsspec.archive", "AbstractArchiveFileSystem")
        if opens_a_file and not getattr(value, "mode", "r").startswith("r"):
            raise InputError("its archive is open for writing")
        return super().reducer_override(value)


def open_zip_store(path: str) -> Any:
    from zarr.storage import ZipStore

    store = ZipStore(path, mode="r")
    store._sync_open()
    return store


def _open_hdf5(path: str, name: str) -> Any:
    import h5py

    return h5py.File(path, "r")[name]
