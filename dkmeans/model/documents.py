"""The envelope of models and checkpoints: a name, a checksum, a version and its migrations."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans._version import __version__
from dkmeans.errors import InputError

Body = dict[str, Any]  # JSON values and NumPy arrays, under the names that the format declares
_ENVELOPE = ("format", "version", "written_by", "checksum")


@dataclass(frozen=True)
class Format:
    """A kind of stored document, with the migrations that bring its earlier versions up to date."""

    kind: str
    migrations: Sequence[Callable[[Body], Body]]  # the first turns version 1 into version 2, and so on
    limit: int  # bytes of JSON
    advice: str = "Use fewer clusters, columns or bins."  # for a document beyond it
    # The version to write a body in, if an earlier one may hold it. Then earlier releases can still read it.
    least_version: Callable[[Body], int] | None = None

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def sealed(self, body: Body) -> Body:
        """Return the document for a body: the body in its envelope, without a checksum."""
        return self._envelope(body) | body

    def _envelope(self, body: Body) -> Body:
        version = self.version if self.least_version is None else self.least_version(body)
        return {"format": f"dkmeans-{self.kind}", "version": version, "written_by": __version__}

    def opened(self, document: Any, name: str, filled: Callable[[Body], Body] = dict) -> Body:
        """Check a document of any version, and return its body as the current version has it.

        `filled` fetches any arrays that are stored apart from it.
        """
        if not isinstance(document, dict) or document.get("format") != f"dkmeans-{self.kind}":
            raise InputError(f"{name} is not a dkmeans {self.kind}. Check the path.")
        if type(version := document["version"]) is not int or version < 1:
            raise ValueError("its version is not a positive whole number")
        if version > self.version:
            raise InputError(
                f"{name} is a {self.kind} of format version {version}, which is newer than "
                f"this dkmeans reads (up to {self.version}). Upgrade dkmeans."
            )
        body = {key: value for key, value in document.items() if key not in _ENVELOPE}
        if "checksum" in document and document["checksum"] != _checksum(_texts(body)):
            raise ValueError("its checksum does not match its content")
        for migrate in (filled, *self.migrations[version - 1 :]):
            body = migrate(body)
        return body

    def to_json(self, body: Body) -> bytes:
        """Return the document for a body as JSON with a checksum. Refuse it if that is beyond the limit."""
        texts = _texts(body)
        texts = _texts(self._envelope(body) | {"checksum": _checksum(texts)}) | texts
        data = ("{\n" + ",\n".join(f'"{name}": {text}' for name, text in texts.items()) + "\n}\n").encode()
        if len(data) > self.limit:
            raise InputError(
                f"the {self.kind} takes {len(data):,} bytes of JSON, and the limit for that is "
                f"{self.limit:,}. {self.advice}"
            )
        return data

    def from_json(self, data: bytes | str, name: str, filled: Callable[[Body], Body] = dict) -> Body:
        """Parse a document, which must have a checksum, and return its body as `opened` does."""
        document = json.loads(data)
        checked = {"checksum": None} | document if isinstance(document, dict) else document
        return self.opened(checked, name, filled)

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Turn the usual errors within the context into an InputError that calls the document damaged."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{name} is damaged, or is not a dkmeans {self.kind}: {cause:.200}. Restore it from a copy, "
                "or remove it and fit again."
            ) from None


def _texts(body: Body) -> dict[str, str]:
    """Return each value of a body as the canonical JSON that the checksum covers."""
    form: dict[str, Any] = {"sort_keys": True, "separators": (",", ":"), "allow_nan": False}
    return {name: json.dumps(value, default=np.ndarray.tolist, **form) for name, value in body.items()}


def _checksum(texts: Mapping[str, str]) -> str:
    digest = hashlib.sha256()
    for name in sorted(texts):
        digest.update(f"{json.dumps(name)}:{texts[name]}\n".encode())
    return digest.hexdigest()
