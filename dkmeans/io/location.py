"""A path or URL with its file system, and how to speak of it without giving away credentials."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from dkmeans.errors import DkmeansError, InputError, ReadError

PathLike = str | os.PathLike[str]
Options = Mapping[str, Any] | None

# A password may hold any character, so everything up to the last @ before the query goes.
_USER = re.compile(r"(?<=://)(?:[^/@\s]*:[^\s]*?|[^/\s]*)@(?=[^@/\s]*(?:[/\s]|$))")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|sas|connection|header|cookie", re.I)
_ALIASES = {"local": "file", "s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}


def display(path: PathLike) -> str:
    """The path as messages show it: a URL loses its user, password and query."""
    return _QUERY.sub(r"\1", _USER.sub("", os.fspath(path)))


def protocol_of(path: PathLike) -> str:
    """One name for each kind of store, such as 's3' for s3a:// too. A plain path has 'file'."""
    protocol, is_url, _ = os.fspath(path).partition("://")
    return _ALIASES.get(protocol, protocol) if is_url else "file"


@dataclass(frozen=True)
class Location:
    """Means the same place in every process that shares the file system."""

    name: str  # for messages
    fs: Any = field(repr=False)
    path: str = field(repr=False)  # absolute, as `fs` spells it
    secrets: tuple[str, ...] = field(default=(), repr=False)

    @property
    def is_local(self) -> bool:
        return "file" in self.fs.protocol and "local" in self.fs.protocol

    @property
    def url(self) -> str:
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def basename(self) -> str:
        return self.name.rstrip("/").rpartition("/")[2]

    def child(self, name: str) -> Location:
        return replace(self, name=f"{self.name.rstrip('/')}/{name}", path=f"{self.path.rstrip('/')}/{name}")

    def at(self, path: str) -> Location:
        """Another path of the same file system."""
        return replace(
            self, name=path if self.is_local else display(self.fs.unstrip_protocol(path)), path=path
        )

    def kind(self) -> str | None:
        """'file' or 'directory', or None where there is nothing."""
        self.fs.invalidate_cache()
        try:
            return "directory" if self.fs.info(self.path)["type"] == "directory" else "file"
        except (FileNotFoundError, NotADirectoryError):
            return None

    def open(self) -> Any:
        """A binary stream for reading."""
        return open(self.path, "rb") if self.is_local else self.fs.open(self.path, "rb", block_size=1 << 20)

    def explain(self, error: BaseException) -> str:
        """Another library's message, with credentials removed."""
        text = display(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text.strip().rstrip(".")


def locate(path: PathLike, storage_options: Options = None) -> Location:
    """Resolve a path against this process's working folder, or a URL to its file system."""
    import fsspec

    text = os.fspath(path)
    if not text:
        raise InputError("the path is empty.")
    if "://" not in text:
        return Location(text, fsspec.filesystem("file"), os.path.abspath(os.path.expanduser(text)))
    secrets = tuple(sorted({*_option_secrets(storage_options or {}), *_url_secrets(text)}, key=len))[::-1]
    unopened = Location(display(text), None, "", secrets)
    try:
        fs, inner = fsspec.core.url_to_fs(text, **(storage_options or {}))
    except Exception as error:
        raise InputError(
            f"cannot open {unopened.name}: {unopened.explain(error)}. "
            "Check the URL and storage_options= (--storage-options)."
        ) from None
    return replace(unopened, fs=fs, path=inner.rstrip("/") or inner)


def _url_secrets(url: str) -> list[str]:
    passwords = [user.rstrip("@").partition(":")[2] for user in _USER.findall(url)]
    return [secret for secret in (*passwords, url.partition("?")[2]) if len(secret) > 3]


def _option_secrets(value: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _option_secrets(inner, secret or bool(_SECRET_OPTION.search(str(key))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _option_secrets(inner, secret)
    elif secret and isinstance(value, str) and len(value) > 3:
        yield value


@contextmanager
def reading(location: Location, what: str | None = None) -> Iterator[None]:
    """Turn whatever a storage or format library raises into a ReadError that names the place."""
    try:
        yield
    except (DkmeansError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, FileNotFoundError):
            advice = "Check the path; on a cluster, every worker must see it."
        elif location.is_local:
            advice = "Check that it is readable, complete and undamaged."
        else:
            advice = "Check that it is undamaged, and check storage_options= (--storage-options)."
        # The cause of a remote failure may quote a signed URL.
        raise ReadError(f"cannot read {what or location.name}: {location.explain(error)}. {advice}") from (
            error if location.is_local else None
        )


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Turn whatever a storage library raises into an error that names the output."""
    try:
        yield
    except (DkmeansError, MemoryError):
        raise
    except Exception as error:
        raise DkmeansError(f"cannot write {location.name}: {location.explain(error)}.") from (
            error if location.is_local else None
        )
