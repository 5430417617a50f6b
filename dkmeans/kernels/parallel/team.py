"""The threads of one job in one process, and the two ways to give them work: `board_for` and `share`."""

from __future__ import annotations

import ctypes
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.kernels.parallel.board import (
    IS_CLOSED,
    N_THREADS,
    SPINS,
    dismiss,
    lock_place,
    new_board,
    offer,
    serve,
)

T = TypeVar("T")
POLL = 0.1  # seconds for which a leader waits in Python, before it reports progress or feels Ctrl-C
ALONE = new_board(1)  # on it, the calling thread runs all tasks
_THREADS_WORK = 30_000  # nanoseconds or so; less is not worth another thread
_SPINS = 1 << 13  # about a fifth of a millisecond, which outlasts the Python between two steps

_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_take_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_free_lock = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_free_lock", ctypes.pythonapi))


class _Led(threading.local):
    team: Team | None = None


_led = _Led()


class Team:
    """A leader and its helpers, which start when a step first has work for them.

    With more threads than `n_cores`, a thread that waits sleeps at once, as spinning would hold up another.
    """

    def __init__(self, n_threads: int, n_cores: int) -> None:
        self.n_threads, self._board = n_threads, new_board(n_threads)
        self._board[SPINS] = _SPINS if n_threads <= n_cores else 0
        self._n_helpers = 0
        self._task: Callable[[], None] | None = None  # of Python's, while `share` runs

    @contextmanager
    def led(self) -> Iterator[None]:
        """Within it, the calling thread leads this team. Only one thread may at a time."""
        outer, _led.team = _led.team, self
        try:
            yield
        finally:
            _led.team = outer

    def close(self) -> None:
        """Let the helpers end. Any thread may call it, and it waits for none."""
        self._board[IS_CLOSED] = 1
        if self._board[N_THREADS] > 1:  # a helper is on the board before it starts
            dismiss(self._board)

    def _staffed(self, n_threads: int) -> Array:
        """Return the board, with at least so many threads on it if the team has them."""
        if self._board[IS_CLOSED]:
            return ALONE
        if not self._n_helpers:
            dismiss(self._board)  # compiled now, and not on closing
            serve.compile("b1(i8[::1], i8)")  # type: ignore[attr-defined]  # here, where progress can tell
            self._give_lock(0)
        for thread in range(self._n_helpers + 1, min(n_threads, self.n_threads)):
            self._give_lock(thread)
            self._board[N_THREADS] = thread + 1
            threading.Thread(target=self._help, args=(thread,), name="dkmeans", daemon=True).start()
            self._n_helpers = thread
        return self._board

    def _give_lock(self, thread: int) -> None:
        self._board[lock_place(thread)] = lock = _new_lock()
        _take_lock(lock, 1)
        weakref.finalize(self, _free_lock, lock).atexit = False  # a running helper keeps the team alive

    @default_floats()
    def _help(self, thread: int) -> None:
        while serve(self._board, thread):
            assert self._task is not None
            self._task()

    def _share(self, work: Callable[[], None], n_threads: int, poll: Callable[[], None]) -> None:
        """Call `work` on this thread, and on each helper that comes before this thread is done."""
        if (board := self._staffed(n_threads)) is ALONE:
            return work()
        ended: SimpleQueue[None] = SimpleQueue()

        def task() -> None:
            work()
            ended.put(None)

        self._task = task
        try:
            offer(board, n_threads - 1)
            work()
            for _ in range(n_threads - 1 - offer(board, 0)):
                while not _arrives(ended):
                    poll()
        except BaseException:  # helpers may still be at work, so no step can follow
            self.close()
            raise
        self._task = None


def _arrives(queue: SimpleQueue[None]) -> bool:
    with suppress(Empty):
        return queue.get(timeout=POLL) is None
    return False


def board_for(work: float) -> Array:
    """Return the board for a compiled step of about so many nanoseconds.

    It is `ALONE` if that is too little to share, or if this thread leads no team.
    """
    team, n_threads = _led.team, int(work // _THREADS_WORK)
    return ALONE if team is None or min(n_threads, team.n_threads) < 2 else team._staffed(n_threads)


def share(
    function: Callable[[Any], T],
    items: Iterable[Any],
    most_threads: int | None = None,
    poll: Callable[[], None] = lambda: None,
) -> list[T]:
    """Return a Python function's result for each item, computed by the team that this thread leads.

    The function should spend its time in kernels or NumPy. It runs alone: kernels within it share no work.
    After an error no item is begun. `poll` is called now and then while this thread waits for the others.
    """
    team, items = _led.team, list(items)
    n_threads = 1 if team is None else min(len(items), team.n_threads, most_threads or len(items))
    if team is None or n_threads < 2:
        return list(map(function, items))
    results: list[Any] = [None] * len(items)
    numbers, errors, leader = itertools.count(), list[BaseException](), threading.get_ident()

    def work() -> None:
        try:
            while not errors and (at := next(numbers)) < len(items):
                results[at] = function(items[at])
        except BaseException as error:
            errors.append(error)
            if not isinstance(error, Exception) and threading.get_ident() == leader:
                raise  # Ctrl-C waits for no helper

    _led.team = None
    try:
        team._share(work, n_threads, poll)
    finally:
        _led.team = team
    if errors:
        raise errors[0]
    return results
