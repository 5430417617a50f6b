"""What dkmeans raises and warns, and how its messages spell names and numbers."""

import inspect
import warnings

from rich import filesize


class DkmeansError(Exception):
    """Base of every error that dkmeans raises on purpose."""


class InputError(DkmeansError, ValueError):
    """The data, a path or an argument is wrong. The command line exits with status 2."""


class ReadError(InputError):
    """Stored rows could not be read. The fault may be a passing one, so the engine tries again."""


class ClusterError(DkmeansError):
    """The Dask cluster cannot do the work."""


class MissingExtraError(DkmeansError, ImportError):
    """An optional dependency is not installed."""


class DkmeansWarning(UserWarning):
    """The result may not be what the caller meant."""


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package the cause shows."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("dkmeans", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DkmeansWarning, stacklevel=level)


def printable(name: str) -> str:
    """A user's text, with control characters spelt out so that a terminal does not obey them."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}{'es' if noun.endswith('s') else 's'}"


def size_text(n_bytes: float) -> str:
    """In the decimal units in which people give `memory_limit`."""
    return filesize.decimal(int(n_bytes), separator="").replace(".0", "")
