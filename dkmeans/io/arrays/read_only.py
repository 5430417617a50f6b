"""Makes the stores behind a caller's arrays safe to read from any process, wherever they hide."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.variables import Stored
from dkmeans.io.handles import Handle
from dkmeans.io.location import Location, named, reading
from dkmeans.io.reader import is_instance

_OPENERS = ("zarr", "xarray", "h5py", "fsspec.archive")  # without these, there is nothing to replace
_WRITING_LAYERS = ("store", "load-store")  # Dask's names


def read_only_dask_array(array: Any, paths: list[str]) -> Any:
    """The same array, over a graph that opens nothing as it is unpickled. Its inputs join `paths`."""
    from dask.highlevelgraph import HighLevelGraph

    graph = array.dask
    if not any(name in sys.modules for name in _OPENERS):
        return array
    layers = {
        name: layer if str(name).startswith(_WRITING_LAYERS) else _with_stand_ins(layer, paths)
        for name, layer in graph.layers.items()
    }
    rebuild, arguments = array.__dask_postpersist__()
    return rebuild(HighLevelGraph(layers, graph.dependencies), *arguments)


def read_only_array(array: Any, location: Location, paths: list[str]) -> Stored:
    """Any array that reads a file when it is indexed. Its inputs join `paths`."""
    handle = Handle(_with_stand_ins(array, paths))
    return Stored(array.shape, array.dtype, partial(_read, location, handle))


def _read(location: Location, handle: Handle, index: Any) -> NDArray[Any]:
    with reading(location):
        return np.asarray(handle.get()[index])


class _Archive:
    """Stands for a zip or tar file system, which would open its file as it is unpickled."""

    def __init__(self, fs: Any) -> None:
        self._handle, self._location = Handle(fs), named("the archive behind the Dask array")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        with reading(self._location):
            fs = self._handle.get()
        return getattr(fs, name)


def _stand_in(value: Any, paths: list[str]) -> Any:
    """None for an object that needs none."""
    if is_instance(value, "zarr", "Array") or is_instance(value, "zarr.abc.store", "Store"):
        from dkmeans.io.arrays.zarr_access import read_only, store_paths

        paths += store_paths(getattr(value, "store", value))
        return read_only(value)
    if is_instance(value, "h5py", "Dataset"):
        paths.append(value.file.filename)
        return Stored(value.shape, value.dtype, partial(_read, named(paths[-1]), Handle(value)))
    if is_instance(value, "xarray.core.indexing", "ImplicitToExplicitIndexingAdapter"):
        return read_only_array(value, named("the file behind the xarray object"), paths)
    return _Archive(value) if is_instance(value, "fsspec.archive", "AbstractArchiveFileSystem") else None


def _with_stand_ins(whole: Any, paths: list[str]) -> Any:
    """A copy with stand-ins for the open objects inside it, or `whole` itself if there are none.

    Only a pickler finds every object that would travel, so the copy is made by pickling.
    """
    held: list[Any] = []  # stand-ins, and what must not be copied
    stand_ins = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, np.ndarray | Handle) or is_instance(value, "distributed", "Future"):
                held.append(value)
            elif value is not whole and (stand_in := _stand_in(value, paths)) is not None:
                held.append(stand_in)
                stand_ins.append(stand_in)
            else:
                return super().reducer_override(value)
            return _held, (len(held) - 1,)

    class Copier(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Callable[..., Any]:
            if (module, name) == (__name__, _held.__name__):
                return held.__getitem__
            return super().find_class(module, name)

    stream = io.BytesIO()
    try:
        Finder(stream).dump(whole)
    except Exception:  # what cannot be pickled never leaves this process
        return whole
    return Copier(io.BytesIO(stream.getvalue())).load() if stand_ins else whole


def _held(index: int) -> None:
    """Only a name in the pickle, for an object that was held back."""
