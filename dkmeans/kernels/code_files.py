"""The files in which compiled kernels are kept, and the folders in which they are looked for."""

import functools
import hashlib
import os
import re
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

from dkmeans._version import __version__
from dkmeans.errors import DkmeansError

_required: Path | None = None  # see `require`


def folders() -> list[Path]:
    """Return the folders of compiled kernels. All are read, and the first that can be written gets new ones.

    They are NUMBA_CACHE_DIR or else one beside the kernels, and then one among the user's caches.
    """
    name, chosen = f"dkmeans-{__version__}", os.environ.get("NUMBA_CACHE_DIR")
    users = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    first = Path(chosen, name) if chosen else Path(__file__).with_name("__pycache__")
    found = [first, *([Path(users, name)] if os.path.isabs(users) else [])]
    return found if _required is None else found[: found.index(_required) + 1]


def writable_folder() -> Path:
    """Return the folder that gets new kernels, or raise an error that says why there is none."""
    reasons = []
    for folder in folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
        except OSError as error:
            reasons.append(f"{folder} ({error.strerror})")
    raise _not_kept(reasons)


def require(folder: Path) -> None:
    """Make this process fill one of `folders`. It ignores the later ones, and raises if it cannot save."""
    global _required
    _required = folder


def _not_kept(reasons: list[str]) -> DkmeansError:
    return DkmeansError(
        f"compiled kernels cannot be written to {' or to '.join(reasons)}.\n"
        "Set NUMBA_CACHE_DIR to a folder that can be written."
    )


class CodeFiles:
    """One file with a checksum for each compiled form of a kernel. A file that fails it is compiled anew.

    Numba's own files have no checksum, share an index that two processes can confuse, go stale when a
    function in another file changes, and are not read from a folder that cannot be written.
    """

    def __init__(self, module: str, name: str) -> None:
        self._stem, self._source = f"{module.removeprefix('dkmeans.kernels.')}.{name}", _source_digest(module)

    def load(self, key: str) -> bytes | None:
        """Return what was saved under this key, if any folder has it whole."""
        for folder in folders():
            with suppress(OSError):
                content = (folder / self._name(key)).read_bytes()
                if content[:32] == self._checksum(key, content[32:]):
                    return content[32:]
        return None

    def save(self, key: str, content: bytes) -> None:
        """Write the file in one step. If no folder takes it, the next process compiles again."""
        for folder in folders():
            partial = folder / f"{self._stem}.{uuid.uuid4().hex}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(self._checksum(key, content) + content)
                os.replace(partial, folder / self._name(key))
                return
            except OSError as error:
                if folder == _required:
                    raise _not_kept([f"{folder} ({error.strerror})"]) from error
            finally:
                with suppress(OSError):
                    partial.unlink()

    def _name(self, key: str) -> str:
        return f"{self._stem}.{hashlib.sha256(key.encode()).hexdigest()[:12]}.nbc"

    def _checksum(self, key: str, content: bytes) -> bytes:
        return hashlib.sha256(self._name(key).encode() + self._source + content).digest()


@functools.cache
def _source_digest(module: str) -> bytes:
    """Return a digest of a module, and of all the modules of kernels that it imports.

    It is empty for a name in this package that is no module. Any other module without a file gets a random
    one, so that no other process takes its kernels for its own.
    """
    is_ours = module.startswith("dkmeans.kernels")
    if is_ours:
        path = Path(__file__).parent.joinpath(*module.split(".")[2:]).with_suffix(".py")
    else:
        path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    if not path.is_file():
        return b"" if is_ours else uuid.uuid4().bytes
    source, imported = path.read_text("utf-8"), list[str]()
    for home, names in re.findall(r"^from (dkmeans\.kernels[\w.]*) import (\([^)]*\)|.*)", source, re.M):
        imported += [home, *(f"{home}.{name}" for name in re.findall(r"(?<!as )\b\w+", names))]
    return hashlib.sha256(source.encode() + b"".join(map(_source_digest, imported))).digest()
