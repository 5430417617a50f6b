"""Lets Ctrl-C arrive as a `KeyboardInterrupt`, even if it comes while a kernel runs."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Within it, what a signal's handler raises is not hidden behind a `SystemError`.

    Numba runs some Python to hand back an array, and that is where the handler of a pending signal runs. If
    the array is part of a tuple, Numba overlooks the exception, and Python makes it a `SystemError`'s cause.
    """
    try:
        yield
    except Exception as error:
        if (hidden := _hidden_in(error)) is None:
            raise
        raise hidden from None


def _hidden_in(error: BaseException) -> BaseException | None:
    """Return the cause of the innermost `SystemError` that has led to an error, if there is one."""
    hidden, seen = None, {id(error)}
    while (cause := error.__cause__) is not None and id(cause) not in seen:
        if isinstance(error, SystemError) and not isinstance(cause, SystemError):
            hidden = cause
        seen.add(id(error := cause))
    return hidden
