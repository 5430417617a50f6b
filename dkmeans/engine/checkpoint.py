"""Where a fit stands, as named values that can be saved and taken up again.

The engine saves before every pass, so an algorithm need only keep its state here and be able to go on from
it. A value's arrays are never changed in place. `model.checkpoint` has the file.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from dkmeans.errors import DkmeansError

T = TypeVar("T")
_LARGE = 1 << 18  # bytes; after a write of this size the next one waits...
_PATIENCE = 32  # ...for this many times as long as it took...
_LEAST_PAUSE = 5.0  # ...and for so many seconds, as a growing tree makes each write costlier than the last


class Checkpoint:
    """Until `attach` is called, it lives in memory alone."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._step = ""
        self._write: Callable[[Mapping[str, Any]], int] | None = None
        self._saved_at = self._pause = 0.0

    def attach(self, values: dict[str, Any], write: Callable[[Mapping[str, Any]], int]) -> None:
        """`values` were saved earlier. `write` returns the number of bytes that it wrote."""
        self._values, self._write = values, write

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """The result of a step. It is kept until the enclosing step or round ends."""
        outer, key = self._step, f"{self._step}/{name}"
        if key not in self._values:
            self._step = key
            try:
                result = compute()
                self.next_round()
            finally:
                self._step = outer
            self._values[key] = result
        return self._values[key]

    @contextmanager
    def resumed(self, name: str, initial: T) -> Iterator[T]:
        """A loop's state, which the loop changes in place: `initial`, or the one saved."""
        key = f"{self._step}:{name}"
        yield self._values.setdefault(key, initial)
        del self._values[key]

    def next_round(self) -> None:
        """Forget the steps within the current one, so that their names can be used again."""
        for key in [key for key in self._values if key.startswith(f"{self._step}/")]:
            del self._values[key]

    def save(self) -> None:
        if self._write is not None:
            started = time.monotonic()
            n_bytes = self._write(self._values)
            self._saved_at = time.monotonic()
            pause = max(_PATIENCE * (self._saved_at - started), _LEAST_PAUSE)
            self._pause = pause if n_bytes >= _LARGE else 0.0

    @contextmanager
    def saved(self, unless_within: float) -> Iterator[None]:
        """Around a pass. A save that is put off, because the last one was so recent, is made if it fails."""
        if is_due := time.monotonic() - self._saved_at >= max(unless_within, self._pause):
            self.save()
        try:
            yield
        except BaseException:
            if not is_due:
                with suppress(DkmeansError):  # the pass's own error is the one to tell
                    self.save()
            raise
