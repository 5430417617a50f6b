"""Finds the share of a fit that more threads could not shorten, by sampling it on one thread.

The fit is told of many threads, so it cuts its work as for them. But the helpers end at once, and the leader
takes every task. A timer of CPU time interrupts whichever thread runs, and a compiled handler notes whether
that thread holds the GIL, and how many tasks the open step has. A step that is too small to be posted, and
any way of sharing work that this module does not know, count as serial.
"""

from __future__ import annotations

import ctypes
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from dkmeans.engine import threads
from dkmeans.kernels.parallel import board, team

_INTERVAL = 0.001  # seconds; the system may round it up to its tick
# Places in `_NOTES`: the address of the team's board, the number of Python's tasks, and counts of samples.
_BOARD, _PYTHON_TASKS, _WITH_GIL, _ALONE, _AMONG_FEW, _AMONG_MANY = range(6)
_NOTES = np.zeros(6, np.int64)


@dataclass(frozen=True)
class Samples:
    """How many samples fell where. Each is counted once, in the first that applies."""

    with_gil: int
    alone: int  # outside any step of two or more tasks
    among_few: int  # in a step with fewer tasks than threads
    among_many: int
    cpu_seconds: float

    @property
    def total(self) -> int:
        return self.with_gil + self.alone + self.among_few + self.among_many


def sample(work: Callable[[], object], n_threads: int) -> Samples:
    """`work` must ask for `n_threads` itself. Only a process's main thread may call this."""
    handler = _handler(n_threads)
    install = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("signal", ctypes.CDLL(None)))
    _NOTES[:] = 0
    with _without_helpers():
        install(signal.SIGPROF, handler.address)
        started = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, _INTERVAL, _INTERVAL)
        try:
            work()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, signal.SIG_IGN)
    return Samples(*_NOTES[_WITH_GIL:].tolist(), time.process_time() - started)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.int64)(types.int64), emit


def _handler(n_threads: int) -> Any:
    """It is compiled, as a handler in Python would run only later, when the thread has the GIL again."""
    holds_gil = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
    address, unfinished, n_posted = _NOTES.ctypes.data, board._UNFINISHED, board._N_TASKS

    @numba.cfunc(types.void(types.intc))
    def note(_: int) -> None:
        notes = _pointer(address)
        n_tasks = notes[_PYTHON_TASKS]
        if notes[_BOARD] and _pointer(notes[_BOARD])[unfinished]:
            n_tasks = _pointer(notes[_BOARD])[n_posted]
        if holds_gil():
            notes[_WITH_GIL] += 1
        else:
            notes[_ALONE if n_tasks < 2 else _AMONG_FEW if n_tasks < n_threads else _AMONG_MANY] += 1

    return note


class _OneAtATime(ThreadPoolExecutor):
    """Stands in for the pool of `map_long_steps`."""

    def __init__(self, n_threads: int) -> None:
        super().__init__(1)
        self._n_threads = n_threads

    def submit(self, *arguments: Any, **named: Any) -> Future[Any]:
        _NOTES[_PYTHON_TASKS] = min(_NOTES[_PYTHON_TASKS] + 1, self._n_threads)
        return super().submit(*arguments, **named)

    def shutdown(self, *arguments: Any, **named: Any) -> None:
        super().shutdown(*arguments, **named)
        _NOTES[_PYTHON_TASKS] = 0


@contextmanager
def _without_helpers() -> Iterator[None]:
    """Within it, tasks run one at a time, and `_NOTES` tells of the open step."""
    boards, share = [], team.Team._share

    def noted_board(n_threads: int) -> np.ndarray:
        boards.append(board.new_board(n_threads))  # kept, since the handler may read it after its team's end
        _NOTES[_BOARD] = boards[-1].ctypes.data
        return boards[-1]

    def noted_share(self: team.Team, work: Callable[[], None], n_threads: int, *others: Any) -> None:
        _NOTES[_PYTHON_TASKS] = n_threads
        share(self, work, n_threads, *others)
        _NOTES[_PYTHON_TASKS] = 0

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(team, "new_board", noted_board))
        stack.enter_context(mock.patch.object(team.Team, "_share", noted_share))
        stack.enter_context(mock.patch.object(team.Team, "_help", return_value=None))
        stack.enter_context(mock.patch.object(threads, "thread_pool", _OneAtATime))
        yield
