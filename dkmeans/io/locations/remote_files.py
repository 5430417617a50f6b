"""A remote file as it was when it was opened, and the stream through which readers see it.

Every byte that is fetched is checked to be of that version. A read is served from bytes that are at hand:
those that opening has fetched, and the pieces that `read_ahead.py` is holding. Only the rest is asked for.
"""

from __future__ import annotations

import io
import itertools
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from dkmeans.errors import changed_error
from dkmeans.io.locations.faults import PassingFault, StoreFault
from dkmeans.io.locations.transfers import NoRangesError, Version, download
from dkmeans.io.locations.waiting import pause, side_by_side
from dkmeans.io.scratch import Scratch

if TYPE_CHECKING:
    from dkmeans.io.locations.location import Location

LARGEST_REQUEST = 1 << 23
SMALLEST_REQUEST = 1 << 14
_LARGEST_GUESS = 1 << 20  # that a stream fetches beyond what it is asked for
_KEPT_OF_A_FILE, _KEPT_IN_ALL = 1 << 22, 1 << 25  # bytes of headers and footers, in one process
_SENT_OF_A_FILE = 3 << 19  # of those, with each task that reads it
_LOOKS_AT_MIRRORS = 4


class Piece:
    """Consecutive bytes of a remote file, in memory or in a scratch file."""

    def __init__(self, span: range, data: Any = None) -> None:
        self.span = span
        self.data: memoryview | bytes | tuple[Scratch, int] | None = data  # None until they arrive

    def __reduce__(self) -> tuple[Any, ...]:
        assert isinstance(self.data, memoryview | bytes)
        return Piece, (self.span, bytes(self.data))

    def wait(self) -> None:
        """Wait until the bytes have arrived or failed to."""

    def copy_to(self, out: memoryview, start: int) -> None:
        """Fill `out` with the file's bytes from `start` on."""
        at = start - self.span.start
        if isinstance(self.data, tuple):
            self.data[0].read(self.data[1] + at, np.frombuffer(out, np.uint8))
        else:
            assert self.data is not None
            out[:] = self.data[at : at + len(out)]


class RemoteFile:
    """What is known of one remote file. It travels to workers with its `Location`, but for what is `held`."""

    n_kept_in_all = 0

    def __init__(self) -> None:
        self.version: Version | None = None
        self.is_read = False  # from then on the version is fixed
        self.has_ranges = True
        self.kept: list[Piece] = []  # what small reads have fetched, which is mostly headers and footers
        self._start_here()

    def _start_here(self) -> None:
        self.lock = threading.RLock()
        self.names: frozenset[str] | None = None  # if it is a folder after all, and opening has seen into it
        self.held: list[weakref.ref[Piece]] = []  # pieces last as long as someone reads ahead with them
        self._copy: IO[bytes] | None = None

    def __getstate__(self) -> tuple[Any, ...]:
        totals = itertools.accumulate(len(piece.span) for piece in self.kept)
        sent = [piece for piece, total in zip(self.kept, totals, strict=False) if total <= _SENT_OF_A_FILE]
        return self.version, self.is_read, self.has_ranges, sent

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.version, self.is_read, self.has_ranges, self.kept = state
        self._start_here()

    def pieces(self) -> list[Piece]:
        """Return the pieces that are at hand or on their way."""
        return [*self.kept, *filter(None, (ref() for ref in self.held))]

    def view(self, span: range) -> memoryview | None:
        """Return these bytes without a copy, if one piece has them in memory."""
        for piece in self.pieces():
            if isinstance(piece.data, memoryview) and overlap(piece.span, span) == span:
                return piece.data[span.start - piece.span.start : span.stop - piece.span.start]
        return None

    def keep(self, span: range, data: memoryview) -> Piece:
        """Make a piece of these bytes, and keep it for later reads if there is room."""
        piece = Piece(span, data)
        n_kept = sum(len(each.span) for each in self.kept)
        if n_kept + len(span) <= _KEPT_OF_A_FILE and self.n_kept_in_all + len(span) <= _KEPT_IN_ALL:
            self.kept.append(piece)
            self._count(len(span))
            weakref.finalize(piece, self._count, -len(span)).atexit = False
        return piece

    @staticmethod
    def _count(n_bytes: int) -> None:
        RemoteFile.n_kept_in_all += n_bytes

    def fetch(self, location: Location, span: range | None) -> memoryview:
        """Fetch a range of bytes, or all of them, in one request."""
        if self._copy is not None or not self.has_ranges:
            return self._from_copy(location, span)
        try:
            return location.retried(
                partial(self._whole if span is None else partial(self._range, span), location)
            )
        except NoRangesError:
            self.has_ranges = False
            return self._from_copy(location, span)
        except (StoreFault, FileNotFoundError):  # as when the file has become too short for the range
            if self.version is not None:
                self.check(location)
            raise

    def _whole(self, location: Location) -> memoryview:
        self._accept(location, download(location.fs, location.path, None, (data := bytearray()).extend))
        return memoryview(data)

    def _range(self, span: range, location: Location) -> memoryview:
        data, n_bytes = np.empty(len(span), np.uint8).data, 0  # NumPy asks for large pages, which fill sooner

        def write(more: bytes) -> None:
            nonlocal n_bytes
            data[n_bytes : n_bytes + len(more)] = more[: max(0, len(span) - n_bytes)]
            n_bytes += len(more)

        while (n_before := n_bytes) < len(span):  # a server may cap a range
            self._accept(location, download(location.fs, location.path, span[n_bytes:], write))
            if not n_before < n_bytes <= len(span):
                raise PassingFault(f"the server sent {n_bytes:,} bytes of {len(span):,}")
        return data

    def check(self, location: Location) -> None:
        """Raise an error if the store now has another version, or none."""
        try:
            self._accept(location, Version.of(location.info()))
        except FileNotFoundError:
            raise changed_error(location.name, "has been removed") from None

    def _accept(self, location: Location, version: Version) -> None:
        """Raise an error unless a version is the known one. Take from it what was not known yet."""
        known = self.version or version
        if known.differs(version):
            known = self._steady_part(location, known, version)
        self.is_read = True
        self.version = Version._make(
            new if old is None else old for old, new in zip(known, version, strict=True)
        )

    @staticmethod
    def _steady_part(location: Location, known: Version, version: Version) -> Version:
        """Return a version without what a web server changes by itself, or raise if the file has changed.

        Mirrors may each have a tag of their own, and a script may give the time of the request.
        """
        may_be_same = location.is_on_the_web and version.size in (None, known.size)
        if may_be_same and known.tag and version.tag:
            later = (Version.of(location.info()).tag for _ in range(_LOOKS_AT_MIRRORS))
            if known.time == version.time and any(tag != version.tag for tag in later):
                return known._replace(tag="")
        elif may_be_same:
            pause(1.0)
            if Version.of(location.info()).time != version.time:
                return known._replace(time="")
        raise changed_error(location.name)

    def _from_copy(self, location: Location, span: range | None) -> memoryview:
        with self.lock:
            copy = self.copy(location)
            copy.seek(0 if span is None else span.start)
            return memoryview(copy.read(-1 if span is None else len(span)))

    def copy(self, location: Location) -> IO[bytes]:
        """Return a local copy of a file whose server sends only whole ones, or does not tell its size."""

        def once(file: IO[bytes]) -> None:
            file.seek(0)
            file.truncate()
            self._accept(location, download(location.fs, location.path, None, file.write))

        with self.lock:
            if self._copy is None:
                file = tempfile.SpooledTemporaryFile(SMALLEST_REQUEST, prefix="dkmeans-")  # noqa: SIM115
                weakref.finalize(self, file.close)
                location.retried(partial(once, file))
                self._copy, self.has_ranges = file, False
            return self._copy


def missing(span: range, pieces: Iterable[Piece]) -> list[range]:
    """Return the ranges of a span that none of these pieces holds."""
    found, start = [], span.start
    for other in sorted((p.span for p in pieces if overlap(p.span, span)), key=lambda each: each.start):
        found += [range(start, other.start)] if start < other.start else []
        start = max(start, other.stop)
    return found + ([range(start, span.stop)] if start < span.stop else [])


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def cut(span: range, most: int) -> list[range]:
    """Cut a range into the fewest of about equal length that are no longer than `most`."""
    n = -(-len(span) // most)
    edges = (span.start + len(span) * i // n for i in range(n + 1)) if n else ()
    return [range(*pair) for pair in itertools.pairwise(edges)]


class RemoteStream(io.RawIOBase):
    """A binary stream of a remote file.

    Libraries take a failed read for the end of a file, or for damage. So leaving its `with` block raises the
    failure again.
    """

    def __init__(self, location: Location, before_read: Callable[[int], int] | None = None) -> None:
        """`before_read` is told where a read begins, and returns where it must end at the latest."""
        self._location, self._file, self._size = location, location.file, location.size()
        self._before_read = before_read
        self._position, self._guess = 0, SMALLEST_REQUEST
        self._last: list[Piece] = []  # that this stream fetched
        self._failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError("cannot seek before the start of a file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        left = max(0, self._size - self._position)
        self.readinto(data := bytearray(left if size is None or size < 0 else min(size, left)))
        return bytes(data)

    def readline(self, size: int | None = -1) -> bytes:
        line, most = b"", self._size if size is None or size < 0 else size
        while not line.endswith(b"\n") and (more := self.read(min(most - len(line), len(line) + 256))):
            taken = more[: more.find(b"\n") + 1 or None]
            line, self._position = line + taken, self._position - len(more) + len(taken)
        return line

    def readinto(self, buffer: Any) -> int:
        out, first = memoryview(buffer).cast("B"), self._position
        stop = min(first + len(out), self._size)
        try:
            while (start := self._position) < stop:
                end = stop if self._before_read is None else min(stop, self._before_read(start))
                self._fill(out[start - first : end - first], range(start, end))
                self._position = end
        except BaseException as error:
            self._failure = error
            raise
        return self._position - first

    def _fill(self, out: memoryview, span: range) -> None:
        pieces = [*self._last, *self._file.pieces()]
        for piece in pieces:
            if piece.data is None and overlap(piece.span, span):
                piece.wait()
        pieces = [piece for piece in pieces if piece.data is not None]
        if gaps := missing(span, pieces):
            pieces += self._fetched(gaps, pieces)
        for piece in pieces:
            if shared := overlap(piece.span, span):
                piece.copy_to(out[shared.start - span.start : shared.stop - span.start], shared.start)

    def _fetched(self, gaps: list[range], known: list[Piece]) -> list[Piece]:
        """Fetch these ranges. A short read takes more, and the more the longer it has read on."""
        start, stop = gaps[0].start, gaps[-1].stop
        reads_on = any(piece.span.stop == start for piece in self._last)
        self._guess = min(2 * self._guess, _LARGEST_GUESS) if reads_on else SMALLEST_REQUEST
        if stop - start < self._guess:
            stop = min(start + self._guess, self._size)
            gaps = missing(range(max(0, min(start, stop - SMALLEST_REQUEST)), stop), known)
        spans = [span for gap in gaps for span in cut(gap, LARGEST_REQUEST)]
        found = side_by_side(partial(self._file.fetch, self._location), spans)
        self._last = list(map(self._file.keep, spans, found))
        return self._last

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self.close()
        failure, self._failure, self._last = self._failure, None, []
        if failure is not None and failure is not error:
            raise failure
