"""Versioned JSON files with a checksum: the envelope of models and checkpoints."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from dkmeans._version import __version__
from dkmeans.errors import InputError
from dkmeans.io.files import read_bytes, write_atomic
from dkmeans.io.location import Options, PathLike, display

T = TypeVar("T")
_ENVELOPE = ("format", "version", "written_by", "checksum")


@dataclass(frozen=True)
class Format:
    kind: str
    version: int
    limit: int  # bytes

    def write(self, path: PathLike, body: Mapping[str, Any], storage_options: Options = None) -> None:
        values = {name: _canonical(value) for name, value in body.items()}
        envelope = f"dkmeans-{self.kind}", self.version, __version__, _checksum(values)
        values = dict(zip(_ENVELOPE, map(_canonical, envelope), strict=True)) | values
        data = ("{\n" + ",\n".join(f'"{name}": {text}' for name, text in values.items()) + "\n}\n").encode()
        if len(data) > self.limit:
            raise InputError(
                f"the {self.kind} takes {len(data):,} bytes, and the limit for its file is {self.limit:,}. "
                "Use fewer clusters, columns or bins."
            )
        write_atomic(path, data, storage_options=storage_options)

    def read(
        self, path: PathLike, parse: Callable[[dict[str, Any]], T], storage_options: Options = None
    ) -> T:
        """`parse` may raise any of the usual errors on content that is not as it should be."""
        name, data = display(path), read_bytes(path, limit=self.limit, storage_options=storage_options)
        try:
            document = json.loads(data)
            if not isinstance(document, dict) or document.get("format") != f"dkmeans-{self.kind}":
                raise InputError(f"{name} is not a dkmeans {self.kind}. Check the path.")
            if type(document["version"]) is not int or document["version"] < 1:
                raise ValueError("its version is not a positive whole number")
            if document["version"] > self.version:
                raise InputError(
                    f"{name} is a {self.kind} of format version {document['version']}, which is newer than "
                    f"this dkmeans reads (up to {self.version}). Upgrade dkmeans."
                )
            body = {key: value for key, value in document.items() if key not in _ENVELOPE}
            if document["checksum"] != _checksum({key: _canonical(value) for key, value in body.items()}):
                raise ValueError("its checksum does not match its content")
            return parse(body)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{name} is damaged, or is not a dkmeans {self.kind}: {cause:.200}. Restore it from a copy, "
                "or remove it and fit again."
            ) from None


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _checksum(values: Mapping[str, str]) -> str:
    digest = hashlib.sha256()
    for name in sorted(values):
        digest.update(f"{json.dumps(name)}:{values[name]}\n".encode())
    return digest.hexdigest()
