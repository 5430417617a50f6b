"""Checks that a scheduler or a worker has the client's Python and the client's copy of dkmeans."""

from __future__ import annotations

import platform
from collections.abc import Awaitable, Callable
from typing import Any

from dkmeans._version import CODE, METHOD_VERSION, __version__
from dkmeans.errors import ClusterError

_OUR_CODE = [__version__, METHOD_VERSION, CODE]


async def check_versions(who: str, call: Callable[[Callable[[], Any]], Awaitable[Any]]) -> None:
    """Raise `ClusterError` unless the process in which `call` runs a function has the client's versions."""
    # This function travels by name. The bytecode of another Python would crash the process that got it.
    ours, theirs = platform.python_version(), await call(platform.python_version)
    if theirs.split(".")[:2] != ours.split(".")[:2]:
        raise ClusterError(
            f"{who} runs Python {theirs}, but the client runs Python {ours}. Give the client, the scheduler "
            "and every worker the same version; only its last number may differ."
        )
    if (found := list(await call(_code_finder()))) != _OUR_CODE:  # even with the same version number
        form = "dkmeans {} (method {}, code {})"
        theirs = f"has {form.format(*found)}" if found else "does not have dkmeans installed"
        raise ClusterError(
            f"{who} {theirs}, but the client has {form.format(*_OUR_CODE)}. Install the client's very copy "
            "on the scheduler and on every worker, and restart them."
        )


def _code_finder() -> Callable[[], list[Any]]:
    """Make the function that asks a process for its dkmeans.

    It is nested so that it travels by value, to hosts that lack dkmeans too.
    """

    def find_code() -> list[Any]:
        try:
            import dkmeans
        except ImportError:
            return []
        facts = getattr(dkmeans, "_version", None)
        return [
            dkmeans.__version__,
            *(getattr(facts, name, "unknown") for name in ("METHOD_VERSION", "CODE")),
        ]

    return find_code
