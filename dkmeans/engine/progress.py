"""Progress as events, and the bars that show them."""

from __future__ import annotations

import html
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_QUIET_SECONDS = 1.0  # an "auto" bar appears only after this long


@dataclass(frozen=True)
class ProgressEvent:
    """What a `progress` callback gets, while a pass runs and when it ends."""

    __module__ = "dkmeans"

    phase: str  # survey, sample, tree, seeding, lloyd, refine, scores, labels or pictures
    n_passes: int  # scans of all rows so far
    fraction: float  # of the current pass; 1.0 once, at its end
    iteration: int | None = None  # of Lloyd's, counted from 1
    sse: float | None = None  # the latest known

    def __str__(self) -> str:
        iteration = "" if self.iteration is None else f", iteration {self.iteration}"
        sse = "" if self.sse is None else f", SSE {self.sse:.7g}"
        return f"{self.phase}{iteration}{sse} ({self.n_passes} passes)"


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
    bar = _NotebookBar() if in_notebook else _TerminalBar()
    stop = threading.Event()
    # A thread draws, so the bar appears even while the first pass compiles its kernels.
    painter = threading.Thread(target=_paint, args=(bar, stop, progress == "auto"), daemon=True)
    painter.start()
    try:
        yield lambda event: setattr(bar, "event", event)
    finally:
        stop.set()
        painter.join()


def _paint(bar: _TerminalBar | _NotebookBar, stop: threading.Event, quiet_at_first: bool) -> None:
    if quiet_at_first and stop.wait(_QUIET_SECONDS):
        return
    with bar.shown() as draw:
        while not stop.wait(bar.pause):
            draw()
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
        with Progress(*columns, console=console, transient=console.is_terminal, **options) as bar:
            task = bar.add_task(str(self.event), total=1.001)  # a task that is complete stops its clock
            yield lambda: bar.update(
                task, completed=self.event.fraction, description=str(self.event), refresh=True
            )


class _NotebookBar:
    """Plain HTML, which needs no widget extension."""

    event = ProgressEvent("survey", 0, 0.0)
    pause = 0.25

    @contextmanager
    def shown(self) -> Iterator[Callable[[], None]]:
        from IPython.display import display

        def content() -> dict[str, str]:
            text = str(self.event)
            bar = f'<progress value="{self.event.fraction:.3f}"></progress> {html.escape(text)}'
            return {"text/html": bar, "text/plain": text}

        handle = display(content(), raw=True, display_id=True)
        yield lambda: handle.update(content(), raw=True)
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
