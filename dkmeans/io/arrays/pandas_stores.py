"""Reads the frames that pandas' `to_hdf` writes.

pandas stores the columns of one type together, as a block.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from dkmeans.io.arrays.boxes import Box, shape_of, whole
from dkmeans.io.arrays.trees import Attributes, Node
from dkmeans.io.arrays.variables import UNREAD, Stored, Variable, as_text


class _Block(NamedTuple):
    names: list[str]
    array: Variable
    member: str | None  # of the array's records, if it has such
    dtype: np.dtype[Any]  # of its columns


class _PlainData(pickle.Unpickler):
    """An unpickler that takes only lists, numbers and text. Whatever could run code is refused."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(
            f"its column names are pickled objects of {module}, which are never loaded"
        )


def with_frames(arrays: Mapping[str, Node], groups: Mapping[str, Attributes]) -> dict[str, Node]:
    """Return a file's arrays with each frame as one array of records, in place of the arrays of its group."""
    found = dict(arrays)
    for path, attributes in groups.items():
        kind = str(attributes.get("pandas_type"))
        if kind not in ("frame", "frame_table"):
            continue
        own = {name[len(path) + 1 :]: found.pop(name) for name in list(found) if name.startswith(f"{path}/")}
        if kind == "frame_table":
            rows, blocks = own["table"], list(_of_table(own["table"]))
            index = _loads(levels) if isinstance(levels := attributes.get("levels"), str) else ()
            order = [str(name) for name in _loads(attributes["non_index_axes"])[0][1] if name not in index]
        else:
            rows = own.get("axis1") or own["axis1_label0"]
            if "shape" in rows.attributes:  # in place of an empty array, pandas stores one value
                continue
            order, blocks = _names(own, "axis0"), list(_of_fixed(own, attributes["nblocks"]))
        types = {name: block.dtype for block in blocks for name in block.names}
        dtype, blocks = (
            np.dtype([(name, types[name]) for name in order]),
            [b for b in blocks if b.dtype != UNREAD],
        )
        starts = next((block.array.chunk_starts for block in blocks), None)
        data = Stored(rows.variable.data.shape, dtype, partial(_read, blocks, dtype))
        found[path] = Node(Variable(data, chunk_starts=starts and starts[:1]), {})
    return found


def _loads(text: str) -> Any:
    return _PlainData(io.BytesIO(text.encode("latin-1"))).load()


def _names(own: Mapping[str, Node], key: str) -> list[str]:
    if key not in own:
        raise ValueError("its columns have several levels of names. Save it with format='table'")
    data = own[key].variable.data
    return as_text(data[whole(data.shape)]).to_pylist()


def _of_fixed(own: Mapping[str, Node], n_blocks: int) -> Iterator[_Block]:
    for number in range(n_blocks):
        array, attributes = own[f"block{number}_values"]
        dtype = _column_dtype(array.data.dtype, attributes.get("value_type"))
        yield _Block(_names(own, f"block{number}_items"), array, None, dtype)


def _of_table(table: Node) -> Iterator[_Block]:
    stored, attributes = table.variable.data.dtype, table.attributes
    for member in stored.names[1:]:  # after the index
        is_coded = attributes.get(f"{member}_meta") == "category"
        dtype = UNREAD if is_coded else _column_dtype(stored[member].base, attributes[f"{member}_dtype"])
        yield _Block(list(map(str, _loads(attributes[f"{member}_kind"]))), table.variable, member, dtype)


def _column_dtype(stored: np.dtype[Any], kind: object) -> np.dtype[Any]:
    """Return the dtype of a block's columns, or `UNREAD` for those that only pandas decodes.

    Times are stored as integers, and Python's objects as a pickle.
    """
    return UNREAD if stored.hasobject or str(kind).startswith(("datetime", "timedelta")) else stored


def _read(blocks: list[_Block], dtype: np.dtype[Any], box: Box) -> NDArray[Any]:
    records, held = np.empty(shape_of(box), dtype), {}
    for names, array, member, _ in blocks:
        if id(array) not in held:
            held[id(array)] = array.data[(*box, *whole(array.data.shape[1:]))]
        cells = held[id(array)] if member is None else held[id(array)][member]
        for name, column in zip(names, cells.reshape(len(records), -1).T, strict=True):
            if name in (dtype.fields or ()):
                records[name] = column
    return records
