"""Progress as events, and the bars that show them."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from markupsafe import escape

from dkmeans.errors import counted
from dkmeans.kernels.jit import is_compiling

_LOG_SECONDS = 10.0  # between two lines of a log about one phase
_QUIET_SECONDS = 1.0  # an "auto" bar appears only after this long


@dataclass(frozen=True)
class ProgressEvent:
    """Where the work stands: what a `progress` function gets while a pass runs, and when it ends.

    A pass is one scan of the rows. ``str(event)`` is the line that the progress bar shows.

    Attributes
    ----------
    phase : str
        The step that is under way: "survey" (the first reading of the rows), "sample", "tree", "seeding",
        "lloyd", "minibatch", "balance", "refine", "scores", "labels", "clusters", "nearest" or "pictures".
        Within any of them it is "compiling" while this process compiles a kernel that it finds in no cache.
        Such an event never ends a pass.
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

    def __str__(self) -> str:
        iteration = "" if self.iteration is None else f", iteration {self.iteration}"
        sse = "" if self.sse is None else f", SSE {self.sse:.7g}"
        return f"{self.phase}{iteration}{sse} ({counted(self.n_passes, 'pass')})"


Listener = Callable[[ProgressEvent], object]


@contextmanager
def listening(progress: bool | str | Listener) -> Iterator[Listener | None]:
    """Yield the listener that a `progress` argument asks for. Any bar lasts as long as the context."""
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
        return replace(latest[0], phase="compiling") if is_compiling() and not stop.is_set() else latest[0]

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

        columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}")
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
            is_due = said is None or event.phase != said.phase or now - said_at >= _LOG_SECONDS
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
