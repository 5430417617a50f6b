"""Progress as events, and the bars that show them."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from markupsafe import escape

from dkmeans.errors import counted, size_text
from dkmeans.io.locations.waiting import traffic, while_waiting
from dkmeans.kernels import jit

_LOG_SECONDS = 10.0  # between two lines of a log about one phase
_QUIET_SECONDS = 1.0  # an "auto" bar appears only after this long

compiling_workers: set[str] = set()  # their addresses
_on_waiting: ContextVar[Callable[[str | None], None] | None] = ContextVar("on_waiting", default=None)


def is_compiling() -> bool:
    """Return whether this process, or a worker of one of its jobs, is compiling a kernel."""
    return jit.is_compiling() or bool(compiling_workers)


@dataclass(frozen=True)
class ProgressEvent:
    """Where the work stands: what a `progress` function gets while a pass runs, and when it ends.

    A pass is one scan of the rows. ``str(event)`` is the line that the progress bar shows.

    Attributes
    ----------
    phase : str
        The step that is under way: "survey" (the first reading of the rows), "components", "sample",
        "tree", "seeding", "lloyd", "minibatch", "balance", "refine", "scores", "labels", "clusters",
        "nearest", "describe" or "pictures". In `Dataset.persist` it is "reading".
        Within any of them it is "compiling" while this process or a worker compiles a kernel that it finds in
        no cache. Such an event never ends a pass.
    n_passes : int
        The number of scans of all rows so far.
    fraction : float
        The share of the current pass that is done. It is 1.0 once, at the end of the pass.
    iteration : int or None
        The number of Lloyd's iteration or of the epoch, counted from 1.
    sse : float or None
        The latest known sum of squared errors (SSE).
    note : str or None
        Advice for the user, such as a quicker way to make a long fit. It is given once.
    n_bytes : int
        The bytes that this process and its workers have fetched from URLs since the work began.
    seconds_left : float or None
        An estimate of the time until the current pass ends, if that pass fetches its rows from a URL.
    retrying : str or None
        The place and the cause of a failed request to a store that is being tried again.
    waiting : str or None
        What the work waits for, on a cluster whose workers are all busy, paused or absent.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> events = []
    >>> model = dkmeans.KMeans(2, progress=events.append).fit(X)
    >>> list(dict.fromkeys(event.phase for event in events if event.fraction == 1))
    ['survey', 'tree', 'lloyd', 'labels']
    """

    __module__ = "dkmeans"

    phase: str
    n_passes: int
    fraction: float
    iteration: int | None = None
    sse: float | None = None
    note: str | None = None
    n_bytes: int = 0
    seconds_left: float | None = None
    retrying: str | None = None
    waiting: str | None = None

    def __str__(self) -> str:
        iteration = "" if self.iteration is None else f", iteration {self.iteration}"
        sse = "" if self.sse is None else f", SSE {self.sse:.7g}"
        fetched = f", {size_text(self.n_bytes)} fetched" if self.n_bytes else ""
        left = "" if self.seconds_left is None else f", {timedelta(seconds=round(self.seconds_left))} left"
        retrying = f"; retrying {self.retrying}" if self.retrying else ""
        waiting = f"; waiting for {self.waiting}" if self.waiting else ""
        passes = counted(self.n_passes, "pass")
        return f"{self.phase}{iteration}{sse} ({passes}{fetched}{left}){retrying}{waiting}"


Listener = Callable[[ProgressEvent], object]


@contextmanager
def listening(progress: bool | str | Listener) -> Iterator[Listener | None]:
    """Yield the listener that a `progress` argument asks for. Any bar lasts as long as the context."""
    with _shown(progress) as listener, with_traffic(listener) as told:
        yield told


@contextmanager
def waiting() -> Iterator[Callable[[str | None], None]]:
    """Yield a function to call again and again with what the work waits for, or None while it goes on.

    A wait that lasts is told to the listener. If there is none, a long one is logged, as it may have no end.
    """
    since, told_at, told, listen = time.monotonic(), 0.0, None, _on_waiting.get()

    def waits_for(cause: str | None) -> None:
        nonlocal since, told_at, told
        now = time.monotonic()
        if cause is None:
            since, was_told, told = now, told, None
            if listen and was_told:
                listen(None)
        elif listen and now - since >= _QUIET_SECONDS and (cause != told or now - told_at >= _QUIET_SECONDS):
            told, told_at = cause, now
            listen(cause)
        elif not listen and now - since >= _LOG_SECONDS and cause != told:
            told = cause
            logging.getLogger("dkmeans").warning("dkmeans is waiting for %s", cause)

    try:
        yield waits_for
    finally:
        waits_for(None)


@contextmanager
def with_traffic(listener: Listener | None) -> Iterator[Listener | None]:
    """Yield a listener that adds to each event what stores have sent, and what the work is `waiting` for.

    It repeats the latest event during a wait, or while a request is tried again, as the work then sends none.
    """
    if listener is None:
        yield None
        return
    latest, lock = ProgressEvent("survey", 0, 0.0), threading.RLock()
    first_bytes = pass_bytes = traffic.n_bytes
    told_at = pass_began = time.monotonic()
    awaited: str | None = None

    def tell(event: ProgressEvent) -> None:
        nonlocal latest, told_at, pass_began, pass_bytes
        with lock:
            told_at, n_bytes, done, left = time.monotonic(), traffic.n_bytes, event.fraction, None
            if done == 1:
                pass_began, pass_bytes = told_at, n_bytes
            elif done > 0 and n_bytes > pass_bytes:
                left = (told_at - pass_began) * (1 - done) / done
            if n_bytes > first_bytes or traffic.fault or event.retrying:
                event = replace(
                    event, n_bytes=n_bytes - first_bytes, seconds_left=left, retrying=traffic.fault
                )
            latest = event
            listener(replace(event, waiting=awaited) if awaited else event)

    def tell_of_wait(cause: str | None) -> None:
        nonlocal awaited
        awaited = cause
        tell(replace(latest, fraction=latest.fraction % 1, note=None))

    def repeat() -> None:
        if traffic.fault and (not latest.retrying or time.monotonic() - told_at >= _QUIET_SECONDS):
            tell(replace(latest, fraction=latest.fraction % 1, note=None))

    traffic.watchers.append(tell)
    token = _on_waiting.set(tell_of_wait)
    try:
        with while_waiting(repeat):
            yield tell
    finally:
        _on_waiting.reset(token)
        traffic.watchers.remove(tell)


@contextmanager
def showing_waits(progress: Any) -> Iterator[None]:
    """Show any wait for workers as a `progress` argument asks, in the steps that come before `listening`."""
    listener: Listener | None = None

    def show(cause: str | None) -> None:
        nonlocal listener
        listener = listener or stack.enter_context(_shown(progress if callable(progress) else True))
        if listener:
            listener(ProgressEvent("survey", 0, 0.0, waiting=cause))
        if cause is None:
            listener = None
            stack.close()

    token = _on_waiting.set(show if callable(progress) or _bar_for(progress) else _on_waiting.get())
    try:
        with ExitStack() as stack:
            yield
    finally:
        _on_waiting.reset(token)


def _bar_for(progress: object) -> _TerminalBar | _NotebookBar | _Log | None:
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if (
        not isinstance(progress, Hashable)
        or not progress
        or (progress == "auto" and not (in_notebook or in_terminal))
    ):
        return None
    return _NotebookBar() if in_notebook else _TerminalBar() if in_terminal else _Log()


@contextmanager
def _shown(progress: bool | str | Listener) -> Iterator[Listener | None]:
    if callable(progress):
        yield progress
        return
    if (bar := _bar_for(progress)) is None:
        yield None
        return
    stop, notes, latest = threading.Event(), list[str](), [bar.event]
    # A thread draws, so the bar appears even while the first pass compiles its kernels.
    arguments = bar, latest, notes, stop, progress == "auto"
    painter = threading.Thread(target=_paint, args=arguments, daemon=True)
    painter.start()

    def listen(event: ProgressEvent) -> None:
        latest[0] = event
        notes.extend(filter(None, [event.note]))

    try:
        yield listen
    finally:
        stop.set()
        painter.join()


def _paint(
    bar: _TerminalBar | _NotebookBar | _Log,
    latest: list[ProgressEvent],
    notes: list[str],
    stop: threading.Event,
    quiet_at_first: bool,
) -> None:
    """Draw the latest event and print the notes until `stop` is set."""

    def current() -> ProgressEvent:
        # No event comes while the thread that reports is waiting for a kernel that another compiles.
        event = replace(latest[0], retrying=traffic.fault)
        return replace(event, phase="compiling") if is_compiling() and not stop.is_set() else event

    if quiet_at_first and stop.wait(_QUIET_SECONDS):
        return
    bar.event = current()
    with bar.shown() as draw:
        is_over = False
        while not is_over:
            is_over = stop.wait(bar.pause)
            while notes:
                print(notes.pop(0), file=sys.stderr, flush=True)  # a terminal's bar makes way for it
            bar.event = current()
            draw()


class _TerminalBar:
    """A bar on standard error, which is erased at the end."""

    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.1

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = (
            SpinnerColumn(),
            BarColumn(20),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        console = Console(stderr=True)
        options: dict[str, Any] = {"auto_refresh": False, "redirect_stdout": False}
        with Progress(*columns, console=console, transient=True, **options) as bar:
            task = bar.add_task(str(self.event), total=1.001)  # a task that is complete stops its clock
            yield lambda: bar.update(
                task, completed=self.event.fraction, description=str(self.event), refresh=True
            )


class _Log:
    """Plain lines for a file or a pipe: one when a phase begins, now and then within it, and at the end."""

    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.1

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        started, said, said_at = time.monotonic(), None, 0.0

        def draw(is_last: bool = False) -> None:
            nonlocal said, said_at
            event, now = self.event, time.monotonic() - started
            is_news = said is None or event.phase != said.phase or bool(event.retrying and not said.retrying)
            is_news |= said is not None and event.waiting not in (None, said.waiting)
            is_due = is_news or now - said_at >= _LOG_SECONDS
            if sys.stderr is not None and (is_due or (is_last and event != said)):
                part = f", {event.fraction:.0%} of the next" if 0 < event.fraction < 1 else ""
                print(f"{timedelta(seconds=int(now))} {event}{part}", file=sys.stderr, flush=True)
                said, said_at = event, now

        yield draw
        draw(is_last=True)


class _NotebookBar:
    """A bar in plain HTML, which needs no widget extension."""

    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.25

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        from IPython.display import display

        def content() -> dict[str, str]:
            text = str(self.event)
            bar = f'<progress value="{self.event.fraction:.3f}"></progress> {escape(text)}'
            return {"text/html": bar, "text/plain": text}

        handle = display(content(), raw=True, display_id=True)
        yield lambda: handle.update(content(), raw=True)
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
