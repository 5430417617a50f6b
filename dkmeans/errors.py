"""What dkmeans raises and warns, and how its messages spell names and numbers."""

import inspect
import warnings

from rich import filesize


class DkmeansError(Exception):
    """The base of every error that dkmeans raises on purpose.

    Its message says what went wrong, and where it can, the way out.

    Examples
    --------
    >>> import dkmeans
    >>> try:
    ...     dkmeans.load("absent.json")
    ... except dkmeans.DkmeansError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(DkmeansError, ValueError):
    """The error for wrong data, a wrong path or a wrong argument.

    It is a `DkmeansError` and a `ValueError`. The command line exits with status 2 for it.

    Examples
    --------
    >>> import dkmeans
    >>> try:
    ...     dkmeans.KMeans(0).fit([[1.0], [2.0]])
    ... except dkmeans.InputError as error:
    ...     print(error)
    n_clusters= (-k) must be a whole number from 1 to 1,000,000, not 0.
    """


class ReadError(InputError):
    """Stored rows could not be read. The fault may be a passing one, so the engine tries again."""


class StoreError(ReadError):
    """A store refused a request or failed. That says nothing of what lies there."""


class PassingStoreError(StoreError):
    """A store failed in a way that may pass, beneath a library that does not try again."""


class OutageError(StoreError):
    """A store still failed after it had been tried again for long."""


class ClusterError(DkmeansError):
    """The error for a Dask cluster that cannot do the work.

    The cluster may be out of reach, have no workers, have cancelled the work, or run another copy of
    dkmeans than the client. It is a `DkmeansError` but no `InputError`, as the same call may work later.

    Examples
    --------
    >>> import dkmeans
    >>> try:
    ...     model = dkmeans.KMeans(2).fit([[1.0], [2.0]])
    ... except dkmeans.ClusterError:
    ...     print("Mend the cluster, and try again.")
    ... else:
    ...     print(model.n_clusters_)
    2
    """


class MissingExtraError(DkmeansError, ImportError):
    """An optional dependency is not installed."""


class DkmeansWarning(UserWarning):
    """The warning that a result may not be what the caller meant.

    It tells, for example, of columns that were left out, or of fewer clusters than were asked for. It is a
    `UserWarning`.

    Examples
    --------
    >>> import warnings
    >>> import dkmeans
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", dkmeans.DkmeansWarning)
    ...     model = dkmeans.KMeans(3).fit([[1.0], [1.0], [2.0]])
    >>> print(caught[0].message)
    the array has fewer distinct rows than n_clusters=3, so the result has only 2 clusters.
    """


def changed_error(name: str, how: str = "has changed") -> ReadError:
    """Return the error for data that has changed since it was opened."""
    return StoreError(f"{name} {how} since it was opened. Open it again.")


def warn(message: str) -> None:
    """Warn from the caller's own line, however deep in the package the cause shows."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("dkmeans", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DkmeansWarning, stacklevel=level)


def printable(name: str) -> str:
    """Spell out the control characters in a user's text, so that a terminal does not obey them."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def counted(n: int, noun: str) -> str:
    """Return a number with its noun, such as "1 pass" or "1,200 passes"."""
    return f"{n:,} {noun}" if n == 1 else f"{n:,} {noun}{'es' if noun.endswith('s') else 's'}"


def size_text(n_bytes: float) -> str:
    """Return a size as text, in the decimal units in which people give `memory_limit`."""
    return filesize.decimal(int(n_bytes), separator="").replace(".0", "")
