"""Replaces the open files and stores inside a caller's arrays and graphs with read-only stand-ins.

They are then safe to read from any process.
"""

from __future__ import annotations

import io
import os
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from dkmeans import dask_internals
from dkmeans.errors import InputError
from dkmeans.io.arrays.variables import Stored, Variable
from dkmeans.io.graphs.texts import path_texts_in
from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.location import Location, named, reading
from dkmeans.io.reader import is_instance

_ZARR = ("zarr:Array", "zarr.abc.store:Store")
_LAZY = "xarray.core.indexing:ImplicitToExplicitIndexingAdapter"
_OPENERS = (  # each of which opens a file as it is unpickled, or holds something that does
    *_ZARR,
    "h5py:Dataset",
    _LAZY,
    "fsspec.archive:AbstractArchiveFileSystem",
)
_NOT_COPIED = ("numpy:ndarray", "pandas:DataFrame", "pandas:Series", "pyarrow:Table", "distributed:Future")


def read_only_dask_array(array: Any, paths: list[str]) -> Any:
    """Return the same array, over a graph that opens nothing as it is unpickled.

    The paths of its inputs are appended to `paths`.
    """
    rebuild, arguments = array.__dask_postpersist__()
    return rebuild(read_only_graph(array.dask, paths), *arguments)


def read_only_graph(graph: Any, paths: list[str]) -> Any:
    """Return a graph with stand-ins for its open files and stores, whose paths are appended to `paths`."""
    from dask.highlevelgraph import HighLevelGraph

    if not isinstance(graph, HighLevelGraph):
        return _with_stand_ins(graph, paths)
    layers = {
        name: layer if str(name).startswith(dask_internals.WRITING_LAYERS) else _with_stand_ins(layer, paths)
        for name, layer in graph.layers.items()
    }
    return HighLevelGraph(layers, graph.dependencies)


def with_zarr_in(whole: Any, variable: Variable) -> Variable:
    """Give a variable the notes and folders of the Zarr arrays in its graph or lazy array."""
    if not (arrays := _zarr_arrays_in(whole)):
        return variable
    from dkmeans.io.arrays.zarr_stores import with_origin

    return with_origin(variable, arrays)


def zarr_paths_in(whole: Any) -> list[str]:
    """Return the paths of the Zarr stores that a graph reads."""
    if not (arrays := _zarr_arrays_in(whole)):
        return []
    from dkmeans.io.arrays.zarr_access import store_paths

    return [path for array in arrays for path in store_paths(array.store)]


def _zarr_arrays_in(whole: Any) -> list[Any]:
    found = found_in(whole, ("zarr:Array", _LAZY)) if "zarr" in sys.modules else []
    inner = ([each] if is_instance(each, "zarr", "Array") else _zarr_arrays_in(each) for each in found)
    return [array for arrays in inner for array in arrays]


def check_no_writable_zip(graph: Any) -> None:
    """Refuse a graph that holds a Zarr zip store that was opened for writing.

    This is for a graph that Dask sends as it is. Unpickling a zip store opens it again in its old mode.
    """
    for value in found_in(graph, _ZARR):
        from dkmeans.io.arrays.zarr_access import innermost

        store = innermost(getattr(value, "store", value))
        if getattr(store, "_zmode", "r") != "r":
            raise InputError(
                f"{store.path} was opened for writing, and a cluster would open it so again. Close it, "
                "and make the data from a ZipStore with mode='r'."
            )


def read_only_array(array: Any, location: Location, paths: list[str]) -> Stored:
    """Wrap any array that reads a file when it is indexed, so that other processes can read it.

    The paths of its inputs are appended to `paths`.
    """
    stores: list[str] = []
    handle = Handle(_with_stand_ins(array, stores))
    paths += stores or sorted(map(os.path.abspath, filter(_is_data_file, path_texts_in(array))))
    location = named(stores[0]) if stores and stores[0] else location
    return Stored(array.shape, array.dtype, partial(_read, location, handle))


def _is_data_file(path: str) -> bool:
    return os.path.isfile(path) and not path.endswith(".py")  # a pickled function names its source


def _read(location: Location, handle: Handle, index: Any) -> NDArray[Any]:
    sides = index if isinstance(index, tuple) else (index,)
    box = ", ".join(f"{side.start}:{side.stop}" if isinstance(side, slice) else "..." for side in sides)
    with reading(location, f"[{box}] of {location.name}"):
        return np.asarray(handle.get()[index])


class _Archive:
    """A stand-in for a zip or tar file system, which would open its file as it is unpickled."""

    def __init__(self, fs: Any) -> None:
        self._handle, self._location = Handle(fs), named("the archive behind the Dask collection")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        with reading(self._location):
            fs = self._handle.get()
        return getattr(fs, name)


def _stand_in(value: Any, paths: list[str]) -> Any:
    if isinstance(value, _classes(_ZARR)):
        from dkmeans.io.arrays.zarr_access import read_only, store_paths

        paths += store_paths(getattr(value, "store", value))
        return read_only(value)
    if is_instance(value, "h5py", "Dataset"):
        paths.append(value.file.filename)
        return Stored(value.shape, value.dtype, partial(_read, named(paths[-1]), Handle(value)))
    if is_instance(value, "fsspec.archive", "AbstractArchiveFileSystem"):
        return _Archive(value)
    return read_only_array(value, named("the file behind the xarray object"), paths)


def _with_stand_ins(whole: Any, paths: list[str]) -> Any:
    """Return a copy with stand-ins for the open objects inside it, or `whole` itself if there are none."""
    if not found_in(whole, _OPENERS):
        return whole
    stream, openers = io.BytesIO(), _classes(_OPENERS)
    held = [_stand_in(each, paths) if isinstance(each, openers) else each for each in _pickle(whole, stream)]

    class Copier(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Callable[..., Any]:
            if (module, name) == (__name__, _held.__name__):
                return held.__getitem__
            return super().find_class(module, name)

    return Copier(io.BytesIO(stream.getvalue())).load()


def found_in(whole: Any, names: Sequence[str]) -> list[Any]:
    """Return the objects of these classes that would travel with `whole`."""
    if kinds := _classes(names):
        # What cannot be pickled never leaves this process.
        with suppress(Exception):
            nowhere = SimpleNamespace(write=lambda data: None)
            return [each for each in _pickle(whole, nowhere, names) if isinstance(each, kinds)]
    return []


def _pickle(whole: Any, stream: Any, also: Sequence[str] = ()) -> list[Any]:
    """Pickle `whole` without the objects in it that open files or hold data, and return those.

    Only a pickler finds every object that would travel.
    """
    held: list[Any] = []
    kinds = (Handle, *_classes([*_OPENERS, *_NOT_COPIED, *also]))

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if value is whole or not isinstance(value, kinds):
                return super().reducer_override(value)
            held.append(value)
            return _held, (len(held) - 1,)

    Finder(stream).dump(whole)
    return held


def _classes(names: Iterable[str]) -> tuple[type, ...]:
    """Return those of the named classes that are loaded, since nothing is an instance of any other."""
    pairs = (name.split(":") for name in names)
    return tuple(filter(None, (getattr(sys.modules.get(module), name, None) for module, name in pairs)))


def _held(index: int) -> None:
    """Do nothing. Its name stands in the pickle for an object that was held back."""
