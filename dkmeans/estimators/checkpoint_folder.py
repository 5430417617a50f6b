"""Reads and writes a checkpoint's files. docs/reference/checkpoints.md describes them."""

from __future__ import annotations

import base64
import hashlib
import math
import os
import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkmeans.algorithms.balance import Balancing, Trading
from dkmeans.algorithms.fitting import Attempts
from dkmeans.algorithms.lloyd import Iterations
from dkmeans.algorithms.minibatch import Running
from dkmeans.algorithms.refinement import Breathing
from dkmeans.algorithms.seeding import Chosen
from dkmeans.algorithms.thorough import Swapping
from dkmeans.arrays import Array
from dkmeans.errors import DkmeansError, InputError, warn
from dkmeans.io.locations.files import path_in, write_atomic
from dkmeans.io.locations.location import Options, PathLike, display, locate, reading
from dkmeans.io.locations.partial_files import remove_leftovers
from dkmeans.io.locations.stores import for_each, store_of
from dkmeans.model.documents import Body, Format
from dkmeans.model.file import TREE_NAMES
from dkmeans.model.recipe import Recipe
from dkmeans.model.results import Solution, Splits
from dkmeans.passes.tree.forest import Cut, Forest, Node
from dkmeans.prepare.components import Components


def _names(same: str, **renamed: str) -> dict[str, str]:
    """Map stored names to attributes: the words of `same` to themselves, and the others as given."""
    return {name: name for name in same.split()} | renamed


# By stored name: the class, and its attribute for each stored field. A new attribute needs a default, and
# any other change to what is stored needs a migration.
RECORDS: dict[str, tuple[type, Mapping[str, str]]] = {
    "Attempts": (Attempts, _names("best count")),
    "Balancing": (Balancing, _names("centers prices history")),
    "Breathing": (Breathing, _names("best centers breadth")),
    "Chosen": (Chosen, _names("centers n_rounds")),
    "Components": (Components, _names("mean columns deviations axes explained")),
    "Cut": (Cut, _names("axis column histogram otsu threshold left", bounds="extent")),
    "Descent": (Iterations, _names("centers history converged few_rows solution prices")),
    "Forest": (Forest, _names("nodes size")),
    "Node": (Node, _names("count weight sse mean lo hi widest cut")),
    "Recipe": (
        Recipe,
        _names(
            "start n_starts sample_size method n_iter n_batches scoring search fallback refinements balanced"
        )
        | _names("n_updates repair"),
    ),
    "Running": (
        Running,
        _names("means masses mass_squares axes stretches foreseen sides losses seen final_means final_masses")
        | _names("guides n_steps history prices"),
    ),
    "Solution": (
        Solution,
        _names("centers counts weights inertia initial_inertia history converged offsets errors"),
    ),
    "Splits": (Splits, TREE_NAMES),
    "Swapping": (Swapping, _names("best n_rounds")),
    "Trading": (Trading, _names("best n_tries")),
}
_STORED_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}
_DTYPES = ("<f8", "<f4", "<i8", "<i4", "|b1")
_MOST_INLINE = 1 << 18  # bytes of new arrays; more go to a file of their own, and are not written again
_ARRAYS_FILE = re.compile(r"arrays-[0-9a-f]{32}\.bin")
_PAUSES = (0.05, 0.25, 1.0)  # seconds before each further try of a local write; a store has its own


def _to_version_2(body: Body) -> Body:
    """Migrate a checkpoint from version 1.

    The starts that iterate together become a plain list. In version 1, the default start is the same at any
    width.
    """
    values = [
        [key.replace(":Descents", ":Iterations"), value["fields"]["each"] if ":Descents" in key else value]
        for key, value in body["values"]
    ]
    automatic = [name for name in ("init", "split") if body["settings"].get(name) == "otsu-pca-part"]
    return body | {"values": values, "automatic": automatic}


def _to_version_4(body: Body) -> Body:
    """Migrate a checkpoint from version 3, which has no recipes.

    A fit that has taken any step has made choices that its recipe would lack, so it gets none.
    """
    return body | {"values": [*body["values"], ["/recipes", None]]} if body["values"] else body


# Version 3 only adds what balanced fits keep, which a reader of version 2 would take for damage.
FORMAT = Format("checkpoint", [_to_version_2, dict, _to_version_4], limit=1 << 32)


class CheckpointFolder:
    """The folder in which a fit saves its state.

    `settings`, `automatic`, `data` and `values` begin as what it held when it was opened.
    """

    def __init__(self, folder: PathLike, storage_options: Options) -> None:
        self.name = display(folder)
        self.settings: dict[str, Any] = {}
        self.automatic: list[str] = []  # the settings whose value is what "auto" means in this fit
        self.data: str | None = None  # a digest of the rows; None if no fit has got past its survey here
        self.values: dict[str, Any] = {}
        self._path, self._options, self._folder = folder, storage_options, locate(folder, storage_options)
        self.is_remote = not self._folder.is_local
        self._filed: dict[int, tuple[Array, Body]] = {}  # by the array's id: it, and where it lies
        self._files: set[str] | None = None  # of arrays, that the folder holds, once it has been listed
        self._has_warned = False
        if (text := self._read("checkpoint.json", FORMAT.limit)) is not None:
            with FORMAT.reading(name := self._folder.child("checkpoint.json").name):
                body = FORMAT.from_json(text, name)
                self.settings, self.data = dict(body["settings"]), body["data"]
                self.automatic = [name for name in body["automatic"] if name in self.settings]
                self.values = dict(self._decode(body["values"], {}))

    def write(self, values: Mapping[str, Any]) -> int:
        """Save a fit's state, and return the number of bytes written.

        Until checkpoint.json is replaced, in one step, the old one and all its arrays are there.
        """
        found: list[tuple[Array, Body]] = []
        body: Body = {"settings": self.settings, "automatic": self.automatic, "data": self.data}
        body["values"] = _encode(list(values.items()), found)
        new = {id(array): array for array, _ in found if id(array) not in self._filed}
        n_bytes = self._file(new) if sum(array.nbytes for array in new.values()) > _MOST_INLINE else 0
        filed = {id(array): self._filed[id(array)] for array, _ in found if id(array) in self._filed}
        for array, stored in found:
            stored |= filed[id(array)][1] if id(array) in filed else {"data": _base64(array)}
        self._write("checkpoint.json", text := FORMAT.to_json(body))
        self._filed = filed
        self._tidy({place["file"] for _, place in filed.values()})
        return n_bytes + len(text)

    def _file(self, arrays: Mapping[int, Array]) -> int:
        """Write arrays to one new file, note where each lies, and return the file's size."""
        data = b"".join(_little_endian(array).data for array in arrays.values() if array.size)
        self._write(name := _name_for(data), data)
        if self._files is not None:
            self._files.add(name)
        offset = 0
        for key, array in arrays.items():
            self._filed[key] = array, {"file": name, "offset": offset}
            offset += array.nbytes
        return len(data)

    def _tidy(self, needed: set[str]) -> None:
        """Remove the files of arrays that are not needed any more."""
        folder = self._folder
        try:
            if folder.is_local:
                remove_leftovers(folder.path)
                for name in set(filter(_ARRAYS_FILE.fullmatch, os.listdir(folder.path))) - needed:
                    os.unlink(folder.child(name).path)
                return
            if self._files is None:
                self._files = {
                    name for name, _ in store_of(folder).files_in(folder) if _ARRAYS_FILE.fullmatch(name)
                }
            spare, self._files = self._files - needed, set(needed)
            for_each(store_of(folder).remove, map(folder.child, spare))
        except OSError as error:  # what stays takes room, and does no harm
            if not self._has_warned:
                self._has_warned = True
                warn(f"old files arrays-*.bin may stay behind in {self.name}: {folder.explain(error)}.")

    def _write(self, name: str, data: bytes) -> None:
        """Write a file in one step, and try again after a failure."""
        for pause in (*(() if self.is_remote else _PAUSES), None):
            try:
                return write_atomic(path_in(self._path, name), data, storage_options=self._options)
            except DkmeansError as error:
                if pause is None:
                    kind = InputError if self.data is None else DkmeansError
                    way_out = "Free it, or give checkpoint= (--checkpoint) another folder."
                    if self.is_remote and self.data is not None:
                        way_out = f"The last save in {self.name} is whole. Run the same fit again to resume."
                    elif self.is_remote:
                        way_out = "Check the credentials, or give checkpoint= (--checkpoint) another folder."
                    raise kind(f"{error} {way_out}") from None
                time.sleep(pause)

    def _read(self, name: str, limit: int = 1 << 62) -> bytes | None:
        """Return a file's bytes, or None if it is not there. Any other failure raises."""
        with reading(file := self._folder.child(name)):
            try:
                if file.is_local and file.size() > limit:
                    raise InputError(
                        f"{file.name} is larger than the limit of {limit:,} bytes for a checkpoint."
                    )
                return file.read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None

    def _decode(self, value: Any, files: dict[str, bytes]) -> Any:
        """Turn stored JSON values back into records and arrays. `files` caches the files of arrays."""
        if isinstance(value, list):
            return [self._decode(item, files) for item in value]
        if not isinstance(value, dict):
            return value
        if "type" in value:
            kind, names = RECORDS[value["type"]]
            return kind(**{names[name]: self._decode(item, files) for name, item in value["fields"].items()})
        dtype, shape = np.dtype(_DTYPES[_DTYPES.index(value["dtype"])]), value["shape"]
        data = base64.b64decode(value["data"]) if "data" in value else self._arrays(value["file"], files)
        array = np.frombuffer(data, dtype, math.prod(shape), value.get("offset", 0))
        array = array.reshape(shape).astype(dtype.newbyteorder("="))
        if "file" in value:
            self._filed[id(array)] = array, {"file": value["file"], "offset": value["offset"]}
        return array

    def _arrays(self, name: str, files: dict[str, bytes]) -> bytes:
        """Return the bytes of a file of arrays, checked against the digest in its name."""
        if name not in files:
            if not _ARRAYS_FILE.fullmatch(name) or (data := self._read(name)) is None:
                raise ValueError(f"{name}, which belongs beside it, is not there")
            files[name] = data
            if _name_for(files[name]) != name:
                raise ValueError(f"the checksum of {name} does not match its content")
        return files[name]


def _encode(value: Any, arrays: list[tuple[Array, Body]]) -> Any:
    """Turn records and arrays into JSON values.

    Each array is listed in `arrays` with its description, which lacks the data.
    """
    if isinstance(value, np.ndarray):
        arrays.append((value, {"dtype": value.dtype.newbyteorder("<").str, "shape": list(value.shape)}))
        return arrays[-1][1]
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if name := _STORED_NAMES.get(type(value)):
        fields = {stored: _encode(getattr(value, ours), arrays) for stored, ours in RECORDS[name][1].items()}
        return {"type": name, "fields": fields}
    return value.item() if isinstance(value, np.generic) else value


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def _base64(array: Array) -> str:
    return base64.b64encode(_little_endian(array).tobytes()).decode()


def _name_for(data: bytes) -> str:
    return f"arrays-{hashlib.sha256(data).hexdigest()[:32]}.bin"
