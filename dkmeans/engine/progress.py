"""Progress as events, and the bars that show them."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from markupsafe import escape

from dkmeans.errors import counted

_LOG_SECONDS = 10.0  # between two lines of a log about one phase
_QUIET_SECONDS = 1.0  # an "auto" bar appears only after this long


@dataclass(frozen=True)
class ProgressEvent:
    """What a `progress` callback gets, while a pass runs and when it ends."""

    __module__ = "dkmeans"

    # survey, sample, tree, seeding, lloyd, minibatch, balance, refine, scores, labels, clusters, nearest or
    # pictures
    phase: str
    n_passes: int  # scans of all rows so far
    fraction: float  # of the current pass; 1.0 once, at its end
    iteration: int | None = None  # of Lloyd's, or the epoch, counted from 1
    sse: float | None = None  # the latest known
    note: str | None = None  # advice for the user, which is given once

    def __str__(self) -> str:
        iteration = "" if self.iteration is None else f", iteration {self.iteration}"
        sse = "" if self.sse is None else f", SSE {self.sse:.7g}"
        return f"{self.phase}{iteration}{sse} ({counted(self.n_passes, 'pass')})"


Listener = Callable[[ProgressEvent], object]


@contextmanager
def listening(progress: bool | str | Listener) -> Iterator[Listener | None]:
    """The listener that a `progress` argument asks for."""
    if callable(progress):
        yield progress
        return
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not progress or (progress == "auto" and not (in_notebook or in_terminal)):
        yield None
        return
    bar = _NotebookBar() if in_notebook else _TerminalBar() if in_terminal else _Log()
    stop, notes = threading.Event(), list[str]()
    # A thread draws, so the bar appears even while the first pass compiles its kernels.
    painter = threading.Thread(target=_paint, args=(bar, notes, stop, progress == "auto"), daemon=True)
    painter.start()

    def listen(event: ProgressEvent) -> None:
        bar.event = event
        notes.extend(filter(None, [event.note]))

    try:
        yield listen
    finally:
        stop.set()
        painter.join()


def _paint(
    bar: _TerminalBar | _NotebookBar | _Log, notes: list[str], stop: threading.Event, quiet_at_first: bool
) -> None:
    if quiet_at_first and stop.wait(_QUIET_SECONDS):
        return
    with bar.shown() as draw:
        is_over = False
        while not is_over:
            is_over = stop.wait(bar.pause)
            while notes:
                print(notes.pop(0), file=sys.stderr, flush=True)  # a terminal's bar makes way for it
            draw()


class _TerminalBar:
    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.1

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}")
        console = Console(stderr=True)
        options: dict[str, Any] = {"auto_refresh": False, "redirect_stdout": False}
        with Progress(*columns, console=console, transient=True, **options) as bar:
            task = bar.add_task(str(self.event), total=1.001)  # a task that is complete stops its clock
            yield lambda: bar.update(
                task, completed=self.event.fraction, description=str(self.event), refresh=True
            )


class _Log:
    """Plain lines, for a file or a pipe: one when a phase begins, now and then within it, and at the end."""

    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.1

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        started, said, said_at = time.monotonic(), None, 0.0

        def draw(is_last: bool = False) -> None:
            nonlocal said, said_at
            event, now = self.event, time.monotonic() - started
            is_due = said is None or event.phase != said.phase or now - said_at >= _LOG_SECONDS
            if sys.stderr is not None and (is_due or (is_last and event != said)):
                part = f", {event.fraction:.0%} of the next" if 0 < event.fraction < 1 else ""
                print(f"{timedelta(seconds=int(now))} {event}{part}", file=sys.stderr, flush=True)
                said, said_at = event, now

        yield draw
        draw(is_last=True)


class _NotebookBar:
    """Plain HTML, which needs no widget extension."""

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
