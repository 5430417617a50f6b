"""Keeps track of where a job stands, and tells its listener."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from dkmeans.io.progress import Listener, ProgressEvent, is_compiling


class Reporter:
    """The phase, iteration and number of passes of one set of rows.

    Work on a sample has a reporter of its own, whose events carry the phase and the passes of the `whole`.
    """

    def __init__(self, listener: Listener | None, whole: Reporter | None = None) -> None:
        self.status: tuple[int | None, float | None] = None, None  # the iteration and the SSE
        self.note: str | None = None  # advice that goes with the next event
        self.scanned = 0.0  # rows, as a multiple of all rows
        self._listener, self._whole = listener, whole
        self._phase: str | None = None
        self._fraction = 0.0  # of the pass under way

    @property
    def n_passes(self) -> int:
        """The number of scans of all rows so far, from the source or from a cache."""
        return math.ceil(self.scanned - 1e-9)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Name the events within. The outermost phase gives the name."""
        outer = self._phase
        self._phase = outer or name
        try:
            yield
        finally:
            self._phase, self.status = outer, (None, None)

    def report_again(self) -> None:
        """Tell the listener where the job stands, as when it begins to compile a kernel."""
        self.report(self._fraction)

    def report(self, fraction: float) -> None:
        """Tell the listener that this share of the current pass is done."""
        self._fraction = fraction % 1
        if self._listener is not None:
            whole = self._whole or self
            phase = whole._phase or self._phase or "survey"
            if fraction < 1 and is_compiling():  # the end of a pass keeps its name, as listeners count those
                phase = "compiling"
            note, whole.note = whole.note, None
            self._listener(ProgressEvent(phase, whole.n_passes, fraction, *self.status, note))
