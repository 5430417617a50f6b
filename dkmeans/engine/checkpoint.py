"""Where a fit stands, as named values that can be saved and taken up again.

The engine saves before every pass, so an algorithm need only keep its state here and be able to go on from
it. A value's arrays are never changed in place. `estimators/checkpoint_folder.py` has the file.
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
_LONGEST_PAUSE = 600.0
_REMOTE_PATIENCE = 10  # as `_PATIENCE`, for a small write to a store, which may take longer than a pass


class Checkpoint:
    """The named values of a fit's state. Until `attach` is called, they live in memory alone."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._step = ""
        self._write: Callable[[Mapping[str, Any]], int] | None = None
        self._saved_at = self._pause = 0.0
        self._is_remote = False

    def attach(
        self, values: dict[str, Any], write: Callable[[Mapping[str, Any]], int], is_remote: bool = False
    ) -> None:
        """Take up the `values` that were saved earlier, and save with `write` from now on.

        `write` returns the number of bytes that it wrote.
        """
        self._values, self._write, self._is_remote = values, write, is_remote

    @property
    def is_attached(self) -> bool:
        """Whether it is ever written."""
        return self._write is not None

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Return the result of a step, computed only if it is not kept.

        It is kept until the enclosing step or round ends.
        """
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
        """Give a loop's state, which the loop changes in place: `initial`, or the one saved."""
        key = f"{self._step}:{name}"
        yield self._values.setdefault(key, initial)
        del self._values[key]

    def next_round(self) -> None:
        """Forget the steps within the current one, so that their names can be used again."""
        for key in [key for key in self._values if key.startswith(f"{self._step}/")]:
            del self._values[key]

    def save(self) -> None:
        """Write the values now, if there is a place for them."""
        if self._write is not None:
            started = time.monotonic()
            n_bytes = self._write(self._values)
            self._saved_at = time.monotonic()
            seconds = self._saved_at - started
            if n_bytes >= _LARGE:  # a write that had to wait for a store must not put off the next for long
                self._pause = min(max(_PATIENCE * seconds, _LEAST_PAUSE), _LONGEST_PAUSE)
            else:
                self._pause = min(_REMOTE_PATIENCE * seconds, _LEAST_PAUSE) if self._is_remote else 0.0

    @contextmanager
    def saved(self, unless_within: float) -> Iterator[None]:
        """Save before the pass within, unless the last save was too recent.

        A save that is put off is made if the pass fails.
        """
        if is_due := time.monotonic() - self._saved_at >= max(unless_within, self._pause):
            self.save()
        try:
            yield
        except BaseException:
            if not is_due:
                with suppress(DkmeansError):  # the pass's own error is the one to tell
                    self.save()
            raise
