"""Lets Ctrl-C arrive as a `KeyboardInterrupt`, even if it comes while a kernel runs or is compiled."""

import _thread
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_PAUSE = 0.05  # seconds in which the main thread leaves the code that has dropped an interrupt


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Within it, what a signal's handler raises is not hidden behind a `SystemError`.

    Numba runs some Python to hand back an array, and that is where the handler of a pending signal runs. If
    the array is part of a tuple, Numba overlooks the exception, and Python makes it a `SystemError`'s cause.

    Nor is an interrupt lost that comes in a finalizer or a callback from C, of which compiling runs many.
    Python would only print it.
    """
    dropped: list[BaseException] = []
    outer, is_main = sys.unraisablehook, threading.current_thread() is threading.main_thread()

    def note(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            return outer(unraisable)
        dropped.append(unraisable.exc_value)
        _thread.start_new_thread(_interrupt_again, (dropped,))  # `Thread.start` would wait, and be hit here
        return None

    try:
        if is_main:
            sys.unraisablehook = note
        yield
    except Exception as error:
        if (hidden := _hidden_in(error)) is None:
            raise
        raise hidden from None
    finally:
        if sys.unraisablehook is note:
            sys.unraisablehook = outer
        if dropped:
            with suppress(IndexError):  # the other thread has just taken it
                raise dropped.pop()


def _interrupt_again(dropped: list[BaseException]) -> None:
    time.sleep(_PAUSE)
    with suppress(IndexError):  # it has been raised by now
        dropped.pop()
        _thread.interrupt_main()


def _hidden_in(error: BaseException) -> BaseException | None:
    """Return the cause of the innermost `SystemError` that has led to an error, if there is one."""
    hidden, seen = None, {id(error)}
    while (cause := error.__cause__) is not None and id(cause) not in seen:
        if isinstance(error, SystemError) and not isinstance(cause, SystemError):
            hidden = cause
        seen.add(id(error := cause))
    return hidden
