"""`Location`: a path or URL with its file system, and errors that name it without its credentials.

Every request to a store goes through a location, which tries it again and tells absence from failure.
"""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar
from urllib.parse import urlsplit

from dkmeans.errors import (
    DkmeansError,
    InputError,
    MissingExtraError,
    OutageError,
    PassingStoreError,
    ReadError,
    StoreError,
)
from dkmeans.io.locations.faults import Outage, PassingFault, StoreFault, diagnosed
from dkmeans.io.locations.handles import Handle
from dkmeans.io.locations.remote_files import RemoteFile, RemoteStream
from dkmeans.io.locations.transfers import Version, download, is_s3, request, tuned
from dkmeans.io.locations.waiting import retried
from dkmeans.io.reader import is_instance

T = TypeVar("T")
PathLike = str | os.PathLike[str]  # or a `upath.UPath`, which is none if it is remote
Options = Mapping[str, Any] | None

# A password may hold any character, so everything up to the last @ before the query goes.
_USER = re.compile(r"(?<=://)(?:[^/@\s]*:[^\s]*?|[^/\s]*)@(?=[^@/\s]*(?:[/\s]|$))")
_QUERY = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?[^\s/]*=))\?[^\s'\"]*")  # elsewhere, ? is a glob's
_LINK = re.compile(r"::(?=\w+://)")  # between the URLs of a chain
_SECRET_OPTION = re.compile(r"key|secret|token|pass|credential|auth|sas|connection|header|cookie", re.I)
_ALIASES = {"local": "file", "s3a": "s3", "gcs": "gs", "az": "abfs", "abfss": "abfs"}
_STORE_ERRORS: tuple[tuple[Any, type[ReadError]], ...] = (
    (Outage, OutageError),
    (PassingFault, PassingStoreError),
    ((PermissionError, StoreFault, FileNotFoundError), StoreError),
)


class MissingReaderError(MissingExtraError, InputError):
    """This input needs a package that is not installed."""


def is_path(value: object) -> bool:
    """Return whether a value names a place: as text, a path object or a `UPath`."""
    return isinstance(value, str | os.PathLike) or is_instance(value, "upath", "UPath")


def path_text(path: PathLike) -> str:
    """Return a path or URL as text. That of a `UPath` lacks its storage options."""
    if not is_path(path):
        raise InputError(
            f"a path or URL is needed, not an object of type {type(path).__name__}. For a store or an open "
            "file, give the path or URL at which it lies, and any credentials in storage_options=."
        )
    return str(path) if is_instance(path, "upath", "UPath") else os.fspath(path)


def display(path: PathLike) -> str:
    """Return the path as messages show it: a URL loses its user, password and query."""
    return "::".join(_QUERY.sub(r"\1", _USER.sub("", link)) for link in _LINK.split(path_text(path)))


def protocol_of(path: PathLike) -> str:
    """Return one name for each kind of store, such as 's3' for s3a:// too. A plain path has 'file'."""
    protocol, is_url, _ = _LINK.split(path_text(path))[-1].partition("://")
    return _ALIASES.get(protocol, protocol) if is_url else "file"


@dataclass(frozen=True)
class Location:
    """A path or URL that means the same place in every process that shares the file system."""

    name: str  # for messages
    path: str = field(repr=False)  # absolute, as `fs` spells it
    remote: Handle | None = field(default=None, repr=False, compare=False)  # the file system, unless local
    secrets: tuple[str, ...] = field(default=(), repr=False)
    chain: str = field(default="", repr=False)  # the URL, if it is a chained one such as zip://a.csv::b.zip
    archive: Location | None = field(default=None, repr=False, compare=False)  # a remote one that holds it

    @property
    def is_local(self) -> bool:
        return self.remote is None

    @property
    def is_fetched(self) -> bool:
        """Whether its bytes are fetched by range. Those of a chained URL come through fsspec's own files."""
        return self.remote is not None and not self.chain

    @cached_property
    def file(self) -> RemoteFile:
        """What is known of the file here, if it `is_fetched`. The first look at it fixes its version."""
        return RemoteFile()

    @property
    def fs(self) -> Any:
        """The fsspec file system. Make requests with `call`."""
        import fsspec

        return fsspec.filesystem("file") if self.remote is None else self.remote.get()

    @property
    def url(self) -> str:
        """The path or URL of what holds the bytes: for a member of an archive, the archive."""
        if self.chain:
            return self.chain.rpartition("::")[2]
        return self.path if self.is_local else self.fs.unstrip_protocol(self.path)

    @property
    def is_on_the_web(self) -> bool:
        """Whether it is an HTTP URL. There a folder is a page, if it is shown at all."""
        return self.path.startswith(("http://", "https://"))

    @property
    def basename(self) -> str:
        name = self.name.replace(os.sep, "/") if self.is_local else self.name
        return (display(self.path) if self.chain else name).rstrip("/").rpartition("/")[2]

    def child(self, name: str) -> Location:
        """Return the location of a name within this folder."""
        folder, mark, query = self.path.partition("?") if self.is_on_the_web else (self.path, "", "")
        path = f"{folder.rstrip('/')}/{name}{mark}{query}" if folder else name
        if self.chain:
            return self.at(path)
        return replace(self, name=f"{self.name.rstrip('/')}/{name}", path=path)

    def at(self, path: str) -> Location:
        """Return the location of another path of the same file system."""
        if not self.chain:
            name = path if self.is_local else display(self.fs.unstrip_protocol(path))
            return replace(self, name=name, path=path)
        links = self.chain.split("::")
        first = next(i for i, link in enumerate(links) if not link.endswith("cache") or i == len(links) - 1)
        is_plain = "://" in path or (first == len(links) - 1 and "://" not in links[first])
        links[first] = path if is_plain else f"{links[first].partition('://')[0]}://{path}"
        return replace(self, name=display("::".join(links)), path=path, chain="::".join(links))

    def retried(self, attempt: Callable[[], T]) -> T:
        """Make a request of this store, and try again for about a minute after a fault that may pass.

        Only absence raises `FileNotFoundError`, and a refusal raises `PermissionError`.
        """
        return attempt() if self.is_local else retried(attempt, lambda e: f"{self.name}: {self.explain(e)}")

    def call(self, method: str, *arguments: Any, **named: Any) -> Any:
        """Call a method of the file system, as `retried` does and with a timeout."""
        return self.retried(lambda: request(self.fs, method, *arguments, **named))

    def info(self) -> Mapping[str, Any]:
        """Return what the store says of this path now."""
        self.fs.invalidate_cache()
        try:
            return self.call("info", self.path)
        except StoreFault:
            if is_s3(self.fs):  # whose answer to HEAD has no room for the cause, such as an expired login
                self.retried(lambda: download(self.fs, self.path, range(1), len))
            raise

    def probing(self) -> AbstractContextManager[None]:
        """Return a context for a look at what may well not exist. Web servers say that in many ways."""
        return suppress(PermissionError, StoreFault) if self.is_on_the_web else nullcontext()

    def kind(self) -> str | None:
        """Return 'file' or 'directory', or None where there is nothing."""
        try:
            info = self.info()
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_page = self.is_on_the_web and info.get("mimetype") == "text/html"
        if info["type"] == "directory" or (is_page and urlsplit(info["url"]).path.endswith("/")):
            return "directory"
        if self.is_fetched and not self.file.is_read:
            self.file.version = Version.of(info)
        return "file"

    def size(self) -> int:
        """Return a file's size. That of a remote one is of the version that was opened."""
        if not self.is_fetched:
            return self.call("size", self.path)
        if self.file.version is None:
            self.file.version = Version.of(self.info())
        if self.file.version.size is None:
            self.file.copy(self)
        assert self.file.version.size is not None
        return self.file.version.size

    def open(self) -> Any:
        """Open a binary stream for reading. Use it in a `with` block."""
        if self.is_fetched:
            return RemoteStream(self)
        if self.archive:
            self.archive.file.check(self.archive)
        return open(self.path, "rb") if self.is_local else self.call("open", self.path, "rb", 1 << 20)

    def read_bytes(self) -> bytes:
        """Return the whole of a file, which takes one request."""
        return bytes(self.file.fetch(self, None)) if self.is_fetched else self.call("cat_file", self.path)

    def explain(self, error: BaseException) -> str:
        """Return another library's message, with credentials removed."""
        text = display(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text.strip().rstrip(".")


def locate(path: PathLike, storage_options: Options = None) -> Location:
    """Resolve a path against this process's working folder, or a URL to its file system.

    A `UPath` has its own storage options, and is given no others.
    """
    text = path_text(path)
    if is_instance(path, "upath", "UPath"):
        storage_options = dict(path.storage_options)  # type: ignore[union-attr]
    if not text:
        raise InputError("the path is empty.")
    first, chained, _ = text.partition("::")
    import fsspec
    from fsspec.archive import AbstractArchiveFileSystem

    if "://" not in text and not (chained and first in fsspec.available_protocols()):
        return Location(text, _absolute(os.path.expanduser(text)))
    secrets = tuple(sorted({*_option_secrets(storage_options or {}), *_url_secrets(text)}, key=len))[::-1]
    chain = text if chained and re.fullmatch(r"\w+(://[^\[@]*|://[^:@]*)?", first) else ""  # no IPv6 address
    unopened = Location(display(text), "", None, secrets, chain)
    try:
        options = storage_options or {}
        options = options if chain else tuned(protocol_of(text), options)
        fs, inner = retried(lambda: fsspec.core.url_to_fs(text, **options), lambda _: unopened.name)
    except ImportError as error:
        if re.search(r"(^|::)s3a?://", text):
            raise missing_extra(unopened.name, "s3fs", "s3") from None
        raise MissingReaderError(f"cannot open {unopened.name}: {unopened.explain(error)}.") from None
    except FileNotFoundError:
        raise InputError(f"the archive of {unopened.name} does not exist. Check the path.") from None
    except Exception as error:
        raise InputError(
            f"cannot open {unopened.name}: {unopened.explain(error)}. "
            "Check the URL and storage_options= (--storage-options)."
        ) from None
    is_local = not chain and {"file", "local"} <= set(fs.protocol)
    remote = None if is_local else Handle(fs, thread_safe="tar://" not in chain)
    archive = _remote_archive(chain, fs) if isinstance(fs, AbstractArchiveFileSystem) else None
    return replace(unopened, remote=remote, path=inner.rstrip("/") or inner, archive=archive)


def _remote_archive(chain: str, unpacked: Any) -> Location | None:
    """Return the remote file that a chain of two URLs begins by unpacking, with its present version."""
    if len(links := _LINK.split(chain)) != 2 or protocol_of(chain) == "file":
        return None
    archive = locate(links[1], unpacked.storage_options.get("target_options"))
    with reading(archive):
        return archive if archive.kind() == "file" else None


def _absolute(path: str) -> str:
    """Make a path absolute as the system reads it, for which link/..

    is the folder above the link's target.
    """
    steps = path.replace(os.sep, "/").split("/")
    if ".." in steps:
        rest = steps[::-1].index("..")
        path = os.path.join(
            os.path.realpath("/".join(steps[: len(steps) - rest])), *steps[len(steps) - rest :]
        )
    return os.path.abspath(path).replace(os.sep, "/")


def named(name: str) -> Location:
    """Return a location that is only a name, for messages about data that the caller has opened.

    It counts as remote, since errors about that data may quote a signed URL.
    """
    return Location(display(name), "", Handle(None))


def missing_extra(name: str, package: str, extra: str = "", doing: str = "reading") -> MissingReaderError:
    """Return the error that says which package to install."""
    in_clone = f', or pip install ".[{extra}]" in a clone of dkmeans' if extra else ""
    return MissingReaderError(f"{doing} {name} needs {package}. Run pip install {package}{in_clone}.")


def require(module: str, name: str, package: str, extra: str = "", doing: str = "reading") -> Any:
    """Import a module that only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(name, package, extra, doing) from None


def _url_secrets(url: str) -> list[str]:
    users = [user for link in _LINK.split(url) for user in _USER.findall(link)]
    passwords = [user.rstrip("@").partition(":")[2] for user in users]
    query = url.partition("?")[2] if _QUERY.search(url) else ""
    return [secret for secret in (*passwords, query) if len(secret) > 3]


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
        fault = error if location.is_local else diagnosed(error)
        kind = next((ours for theirs, ours in _STORE_ERRORS if isinstance(fault, theirs)), ReadError)
        message = (
            f"cannot read {what or location.name}: {location.explain(fault)}. {_advice(location, fault)}"
        )
        # The cause of a remote failure may quote a signed URL.
        raise kind(message) from (error if location.is_local else None)


def _advice(location: Location, error: Exception) -> str:
    has_options = bool(location.path) and not location.is_local and "://" in location.url
    if isinstance(error, FileNotFoundError):
        return "Check the path; on a cluster, every worker must see it."
    if isinstance(error, Outage | PassingFault):
        return "Check the URL, and try again when the server is up."
    if isinstance(error, StoreFault):
        return "Check the URL and storage_options= (--storage-options)."
    if isinstance(error, PermissionError) and has_options:
        return "Check your rights, and the credentials in storage_options= (--storage-options)."
    if isinstance(error, ImportError) or re.search(r"codec not available|unknown codec", str(error), re.I):
        return "Install the package that it needs; on a cluster, on every worker."
    if "No Zarr data type" in str(error):
        return "The zarr package lacks that type. Open it with its writer's library and pass the array."
    if isinstance(error, PermissionError | BlockingIOError):
        return "Check that you may read it and that no writer has locked it."
    if getattr(error, "errno", None) == errno.EMFILE:
        return "Raise the limit on open files, with ulimit -n."
    if has_options:
        return "Check that it is undamaged and within reach, and check storage_options= (--storage-options)."
    return "Check that it is readable, complete and undamaged."


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Turn whatever a storage library raises into an error that names the output."""
    try:
        yield
    except (DkmeansError, MemoryError):
        raise
    except Exception as error:
        fault = error if location.is_local else diagnosed(error)
        raise DkmeansError(f"cannot write {location.name}: {location.explain(fault)}.") from (
            error if location.is_local else None
        )
