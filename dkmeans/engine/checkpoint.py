"""Where a fit stands, as named values that can be written to a file and taken up again.

The engine saves before every pass, so an algorithm need only keep its state here and be able to
go on from it.
"""

from __future__ import annotations

import base64
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from dkmeans.errors import DkmeansError, InputError
from dkmeans.io.files import exists
from dkmeans.io.location import Options, PathLike, display
from dkmeans.model.documents import Format

T = TypeVar("T")
FORMAT = Format("checkpoint", version=1, limit=1 << 32)
_DTYPES = ("<f8", "<i8", "<i4", "|b1")
_RESUMABLE: dict[str, type] = {}


def resumable(kind: type[T]) -> type[T]:
    """Let a dataclass into checkpoints. Its name and fields become part of their format."""
    _RESUMABLE[kind.__name__] = kind
    return kind


class Checkpoint:
    """Until `attach` is called, it lives in memory alone."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._step = ""
        self._file: CheckpointFile | None = None
        self._saved_at = 0.0

    def attach(self, file: CheckpointFile) -> None:
        self._file, self._values = file, file.values

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """The result of a step. It is kept until the enclosing step or round ends."""
        outer, key = self._step, f"{self._step}/{name}"
        if key not in self._values:
            self._step = key
            try:
                result = compute()
                self.end_round()
            finally:
                self._step = outer
            self._values[key] = result
        return self._values[key]

    @contextmanager
    def working(self, initial: T) -> Iterator[T]:
        """A loop's state, which the loop changes in place: `initial`, or the one saved."""
        key = f"{self._step}:{type(initial).__name__}"
        yield self._values.setdefault(key, initial)
        del self._values[key]

    def end_round(self) -> None:
        """Forget the steps within the current one, so that their names can be used again."""
        for key in [key for key in self._values if key.startswith(f"{self._step}/")]:
            del self._values[key]

    def save(self, unless_within: float = 0.0) -> None:
        if self._file is not None and time.monotonic() - self._saved_at >= unless_within:
            self._file.write(self._values)
            self._saved_at = time.monotonic()


class CheckpointFile:
    """Refuses settings and data other than those that it was written for."""

    def __init__(self, folder: PathLike, settings: Mapping[str, Any], storage_options: Options) -> None:
        self._folder = display(folder)
        self._path = f"{os.fspath(folder).rstrip('/')}/checkpoint.json"
        self._options = storage_options
        self._settings = dict(settings)
        self._data: str | None = None
        self.values: dict[str, Any] = {}
        if exists(self._path, storage_options):
            saved, self._data, self.values = FORMAT.read(self._path, _parse, storage_options)
        if self._data is None:  # no fit has got past its survey here
            try:
                self.write({})
            except DkmeansError as error:
                raise InputError(f"{error} Give checkpoint= (--checkpoint) another folder.") from None
        elif changed := [name for name, value in self._settings.items() if saved.get(name) != value]:
            raise self._refusal(
                "other settings: " + ", ".join(f"{name} was {saved.get(name)!r:.80}" for name in changed)
            )

    def bind(self, data: str) -> None:
        """`data` is a digest of the rows."""
        if self._data not in (None, data):
            raise self._refusal("other data")
        self._data = data

    def write(self, values: Mapping[str, Any]) -> None:
        body = {"settings": self._settings, "data": self._data, "values": _encode(list(values.items()))}
        FORMAT.write(self._path, body, self._options)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the checkpoint in {self._folder} belongs to a fit with {cause}. Repeat that fit to resume it, "
            "or give checkpoint= (--checkpoint) an empty folder to start afresh."
        )


def _parse(body: Mapping[str, Any]) -> tuple[dict[str, Any], str | None, dict[str, Any]]:
    return dict(body["settings"]), body["data"], dict(_decode(body["values"]))


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"dtype": dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "type" in value:
        return _RESUMABLE[value["type"]](**{name: _decode(item) for name, item in value["fields"].items()})
    dtype = np.dtype(_DTYPES[_DTYPES.index(value["dtype"])])
    array = np.frombuffer(base64.b64decode(value["data"]), dtype).reshape(value["shape"])
    return array.astype(dtype.newbyteorder("="))
