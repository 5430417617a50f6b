"""How threads wait for stores: side by side, with further tries, and so that they can be stopped."""

from __future__ import annotations

import asyncio
import logging
import os
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, Generic, TypeVar

from dkmeans.errors import DkmeansError, OutageError, PassingStoreError, ReadError
from dkmeans.io.locations.faults import Outage, PassingFault, diagnosed

T = TypeVar("T")

IN_FLIGHT = 32  # requests of one process, however many threads it computes on
PATIENCE = 60.0  # seconds for which a passing fault is tried again
QUICK_PAUSES = (0.05, 0.25, 1.0)  # seconds before each further try after any other error
_LONGEST_PAUSE = 5.0
_POLL = 0.1
_LOG_SECONDS = 10.0

# Each list holds one check until its block ends. Event loops copy a context, and may keep it for longer.
_checks: ContextVar[tuple[list[Callable[[], None]], ...]] = ContextVar("checks", default=())

# Python waits for its pools' threads before it calls `atexit`'s functions, and they might retry for a minute.
_is_exiting: list[bool] = []
getattr(threading, "_register_atexit", lambda *_: None)(_is_exiting.append, True)


class Traffic:
    """What this process and its workers have fetched from stores, and what they are trying again."""

    def __init__(self) -> None:
        self.n_bytes = 0
        self.watchers: list[object] = []  # the jobs that show progress of their own
        self._faults: dict[object, str] = {}  # by thread or worker
        self._logged = -_LOG_SECONDS

    @property
    def fault(self) -> str | None:
        """The place and cause of one request that is being tried again, if there is any."""
        return next(iter(list(self._faults.values())), None)

    def note(self, fault: str | None, worker: str | None = None) -> None:
        """Record what this thread or a worker is trying again, or with None that it has ended."""
        who = worker or threading.get_ident()
        if fault is None:
            self._faults.pop(who, None)
            return
        is_repeated, self._faults[who] = who in self._faults, fault
        if is_repeated and not self.watchers and time.monotonic() - self._logged >= _LOG_SECONDS:
            self._logged = time.monotonic()
            logging.getLogger("dkmeans").warning("dkmeans is retrying %s", fault)


traffic = Traffic()


@contextmanager
def while_waiting(check: Callable[[], None]) -> Iterator[None]:
    """Within it, call `check` now and then whenever this thread waits for a store. It raises to give up."""
    token = _checks.set((*_checks.get(), own := [check]))
    try:
        yield
    finally:
        own.clear()
        _checks.reset(token)


def awaited(future: Future[T], timeout: float | None = None) -> T:
    """Wait for a future's result."""
    started = time.monotonic()
    while not wait([future], _POLL).done:
        _check()
        if timeout is not None and time.monotonic() - started > timeout:
            raise TimeoutError
    return future.result()


def pause(seconds: float) -> None:
    """Sleep before a further try."""
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        _check()
        time.sleep(min(left, _POLL))


def _check() -> None:
    if _is_exiting:
        raise Unwanted
    for check in [check for own in _checks.get() for check in own]:
        check()


def patient_pauses() -> Iterator[float]:
    """Yield the pauses between tries, for `PATIENCE` seconds from the first.

    They grow, and are uneven so that many workers do not all come back at once.
    """
    end, longest, chance = time.monotonic() + PATIENCE, 0.1, random.Random()
    while (left := end - time.monotonic()) > 0:
        yield min(left, longest * chance.uniform(0.5, 1))
        longest = min(2 * longest, _LONGEST_PAUSE)


def retried(request: Callable[[], T], describe: Callable[[Exception], str]) -> T:
    """Make a request until no passing fault stops it. Its errors are raised as `diagnosed`.

    `describe` words a fault for progress.
    """
    pauses, started, has_failed = patient_pauses(), time.monotonic(), False
    try:
        while True:
            try:
                return request()
            except (DkmeansError, MemoryError):
                raise
            except Exception as error:
                if (fault := diagnosed(error)) is error and not isinstance(error, PassingFault):
                    raise
            if not isinstance(fault, PassingFault):
                raise fault
            if (seconds := next(pauses, None)) is None:
                raise Outage(f"{fault}, and that has lasted for {time.monotonic() - started:.0f} s")
            has_failed = True
            traffic.note(describe(fault))
            pause(seconds)
    finally:
        if has_failed:
            traffic.note(None)


class Retries:
    """The further tries of some work that makes many requests, such as the reading of a part."""

    def __init__(self) -> None:
        self._quick, self._patient = iter(QUICK_PAUSES), patient_pauses()

    def wait_or_raise(self, error: ReadError) -> None:
        """Pause before the next try, or raise the error if there is to be none."""
        is_passing = isinstance(error, PassingStoreError)
        seconds = next(self._patient if is_passing else self._quick, None)
        if seconds is None or isinstance(error, OutageError):
            raise error
        try:
            traffic.note(str(error).removeprefix("cannot read ").partition(". ")[0] if is_passing else None)
            pause(seconds)
        finally:
            traffic.note(None)


def retried_whole(work: Callable[[], T]) -> T:
    """Begin some work again after a passing fault that a library met in its own requests."""
    retries = Retries()
    while True:
        try:
            with while_waiting(lambda: None):  # what it leaves running ends with it
                return work()
        except PassingStoreError as error:
            retries.wait_or_raise(error)


class Unwanted(DkmeansError):
    """The error that ends a request whose result nobody waits for any more."""


class Background(Generic[T]):
    """A call that waits for a store, on one of the threads that a process keeps for that."""

    def __init__(self, function: Callable[[], T]) -> None:
        self.future: Future[T] = Future()
        self._function, self._is_wanted, self._claim = function, True, threading.Lock()
        _pool(os.getpid()).submit(self._run)

    def result(self) -> T:
        """Wait for the result.

        A call that has not begun gets a thread of its own, so that calls which wait for others never clog.
        """
        if not self._claim.locked() and not wait([self.future], 0.002).done and not self._claim.locked():
            threading.Thread(target=self._run, name="dkmeans-store", daemon=True).start()
        return awaited(self.future)

    def cancel(self) -> None:
        """Let the call end at its next wait, or never begin."""
        self._is_wanted = False

    def _run(self) -> None:
        if not self._claim.acquire(blocking=False):
            return
        try:
            with while_waiting(self._check):
                self._check()
                self.future.set_result(self._function())
        except BaseException as error:
            self.future.set_exception(error)
        finally:
            del self._function

    def _check(self) -> None:
        if not self._is_wanted:
            raise Unwanted


@cache
def _pool(process: int, name: str = "dkmeans-store") -> ThreadPoolExecutor:
    """Return threads of this process. Those of its parent are dead in a forked child."""
    return ThreadPoolExecutor(IN_FLIGHT, name)


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Wait for a store from an event loop.

    A `Background` call may be waiting for that loop, so these calls have threads of their own.
    """
    callers = list(filter(None, _checks.get()))

    def check() -> None:
        if not all(callers):  # as after Ctrl-C
            raise Unwanted

    call = partial(copy_context().run, while_waiting(check)(function), *arguments)
    return await asyncio.get_running_loop().run_in_executor(_pool(os.getpid(), "dkmeans-zarr"), call)


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Return a function's result for each item, where each call must wait for a store."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    calls: list[Background[T]] = []
    results: list[T] = []
    try:
        while len(results) < len(items):
            ahead = items[len(calls) : len(results) + 8 * IN_FLIGHT]
            calls += [Background(partial(function, item)) for item in ahead]
            results.append(calls[len(results)].result())
        return results
    finally:
        for call in calls:
            call.cancel()
