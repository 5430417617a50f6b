"""Turns warnings and errors into lines on standard error, and into an exit status."""

from __future__ import annotations

import functools
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import click

from dkmeans.errors import DkmeansError, InputError, printable

# Messages name an argument both ways, as in "missing='skip' (--missing skip)".
_BOTH_SPELLINGS = re.compile(r"\b[a-z_]+=(?:'\w*'|True|False)? \((--?[a-z][^()]*)\)")


def reported(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that its warnings and errors become plain lines, and give it `--debug`."""

    @click.option("--debug", is_flag=True, help="Show the traceback of an error.")
    @functools.wraps(command)
    def run(debug: bool, **options: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial outputs are removed
        said: set[str] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in said:
                said.add(str(message))
                _say("warning", message)

        try:
            with warnings.catch_warnings():
                warnings.showwarning = show
                command(**options)
        except (click.ClickException, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if debug:
                traceback.print_exc()
            sys.exit(_explain(error))

    return run


def _explain(error: BaseException) -> int:
    """Print what stopped a command, and return the exit status for it."""
    if isinstance(error, KeyboardInterrupt):
        advice = getattr(error, "__notes__", ["A fit that is given --checkpoint FOLDER can be resumed."])
        click.echo(" ".join(["Interrupted.", *advice]), err=True)
        return 130
    if isinstance(error, DkmeansError):
        _say("error", error)
    elif isinstance(error, MemoryError):
        _say("error", "out of memory. Set a lower --memory-limit.")
    else:
        notes = [*getattr(error, "__notes__", []), "Run again with --debug to see where it arose."]
        _say("error", "\n".join([f"{type(error).__name__}: {error}", *notes]))
    return 2 if isinstance(error, InputError) else 1


def _say(kind: str, message: object) -> None:
    """Print a warning or an error, with arguments named by their flags alone."""
    text = _BOTH_SPELLINGS.sub(r"\1", str(message))
    click.echo(f"{kind}: " + "\n".join(map(printable, text.split("\n"))), err=True)
