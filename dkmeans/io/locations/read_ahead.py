"""Fetches the bytes that a reader will need, in few large requests that run side by side and ahead of it."""

from __future__ import annotations

import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import takewhile
from typing import IO, NamedTuple, TypeVar

from dkmeans.errors import OutageError, ReadError
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.remote_files import LARGEST_REQUEST, Piece, RemoteStream, cut, missing, overlap
from dkmeans.io.locations.waiting import IN_FLIGHT, Background, while_waiting
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import Part, ReadPlan

T = TypeVar("T")

_SMALL_GAP = 1 << 10  # bytes between two ranges, which are fetched to join them
_WASTE = 16  # or wider gaps, up to one part in so many of a request
_SMALLEST_PIECE = 1 << 18
_MOST_STEPS = 8 * IN_FLIGHT  # ahead, however small they are


class Span(NamedTuple):
    """Some bytes of a remote file."""

    location: Location
    bytes: range
    is_estimate: bool = False  # it stands for a whole file of unknown size, which may be absent


class _Download(Piece):
    """A piece that is being fetched. Its request ends when nobody holds it any more."""

    def __init__(self, span: Span, scratch: Scratch | None) -> None:
        super().__init__(span.bytes)
        self.location = span.location
        self.call = Background(partial(_download, weakref.ref(self), span, scratch))
        weakref.finalize(self, self.call.cancel)

    def wait(self) -> None:
        with suppress(OSError):  # the reader then asks for itself
            self.call.result()

    @property
    def has_failed(self) -> bool:
        return self.call.future.done() and self.call.future.exception() is not None


def _download(owner: Callable[[], Piece | None], span: Span, scratch: Scratch | None) -> None:
    location = span.location
    if not span.bytes:  # which stands for a look at the version
        return location.file.check(location)
    try:
        data = location.file.fetch(location, None if span.is_estimate else span.bytes)
    except FileNotFoundError:
        if span.is_estimate:  # the reader asks again
            return None
        raise
    if (piece := owner()) is not None:
        piece.span = range(len(data)) if span.is_estimate else span.bytes
        # Without room on the disk, the reader fetches the bytes as it comes to them.
        offset = None if scratch is None else scratch.append(data)
        piece.data = data if scratch is None else None if offset is None else (scratch, offset)
    return None


def piece_bytes(plan: ReadPlan) -> int:
    """Return how long a request may be, so that several fit in a thread's room."""
    return max(_SMALLEST_PIECE, min(LARGEST_REQUEST, plan.fetch_bytes // 8))


def fetched(
    steps: Iterable[T],
    needs: Callable[[T], Iterable[Span]],
    plan: ReadPlan,
    *,
    only_small: bool = False,
) -> Generator[T, None, None]:
    """Yield each step of a reading once its bytes are at hand, and drop them when the next is asked for.

    Meanwhile those of later steps are fetched, as far as half of `plan.fetch_bytes` holds them. The other
    half is for a reading within a step. A step that is too large goes to a scratch file.

    With `only_small`, the steps are parts. Each waits for its own bytes, and fetches them if many.
    """
    room = plan.fetch_bytes // 2
    if not room:
        yield from steps
        return
    ahead: deque[tuple[T, list[_Download], int]] = deque()

    def oldest() -> Iterator[T]:
        step, pieces, _ = ahead[0]
        if not only_small:
            _wait_for(pieces, plan)
        yield step
        ahead.popleft()[1].clear()

    try:
        for step in steps:
            spans = []
            with while_waiting(plan.check_cancelled), _forgiving(only_small):
                spans = _joined(needs(step), piece_bytes(plan))
            n_bytes = sum(len(span.bytes) for span in spans)
            if only_small and n_bytes > room // 2:
                spans, n_bytes = [], 0
            while ahead and (len(ahead) >= _MOST_STEPS or n_bytes + sum(each[2] for each in ahead) > room):
                yield from oldest()
            pieces = _started(spans, None) if n_bytes <= room else _through_scratch(spans, room, plan)
            ahead.append((step, pieces, min(n_bytes, room)))
            if not spans:  # it may be large, or cost time to list the steps after it
                while ahead:
                    yield from oldest()
        while ahead:
            yield from oldest()
    finally:
        for _, pieces, _ in ahead:
            pieces.clear()


@contextmanager
def _forgiving(is_on: bool) -> Iterator[None]:
    try:
        yield
    except ReadError as error:
        if not is_on or isinstance(error, OutageError):
            raise


def spans_of(part: Part, plan: ReadPlan) -> Iterable[Span]:
    """Return the remote bytes that reading a part takes, if it can tell."""
    return part.spans(plan) if hasattr(part, "spans") else ()


def in_steps(items: Iterable[T], size_of: Callable[[T], int], plan: ReadPlan) -> Iterator[list[T]]:
    """Group consecutive small items into steps that are worth a request."""
    step, n_bytes = list[T](), 0
    for item in items:
        if step and n_bytes + size_of(item) > piece_bytes(plan):
            yield step
            step, n_bytes = [], 0
        step.append(item)
        n_bytes += size_of(item)
    if step:
        yield step


def _joined(spans: Iterable[Span], most: int) -> list[Span]:
    """Join the ranges of a file that lie near each other, and cut long ones, into those of requests."""
    by_file: dict[int, list[Span]] = {}
    for span in spans:
        if span.bytes and span.location.is_fetched:
            by_file.setdefault(id(span.location), []).append(span)
    requests = []
    for first, *others in (sorted(own, key=lambda span: span.bytes.start) for own in by_file.values()):
        joined, waste = [first.bytes], 0
        for after in (span.bytes for span in others):
            gap = max(0, after.start - joined[-1].stop)
            both = range(joined[-1].start, max(joined[-1].stop, after.stop))
            if gap <= _SMALL_GAP or _WASTE * (waste + gap) <= len(both):
                joined[-1], waste = both, waste + gap
            else:
                joined, waste = [*joined, after], 0
        pieces = joined if first.is_estimate else [piece for each in joined for piece in cut(each, most)]
        requests += [first._replace(bytes=each) for each in pieces]
    return requests


def _started(spans: Iterable[Span], scratch: Scratch | None) -> list[_Download]:
    """Return pieces that cover these spans. Those that another reading holds are shared."""
    found: list[_Download] = []
    checked: set[int] = set()
    for span in spans:
        file = span.location.file
        with file.lock:
            known = [piece for piece in file.pieces() if not getattr(piece, "has_failed", False)]
            shared = [one for one in known if isinstance(one, _Download) and overlap(one.span, span.bytes)]
            gaps = [] if span.is_estimate and shared else missing(span.bytes, known)
            if span.is_estimate and gaps:
                gaps = [span.bytes]
            # Bytes that opening has fetched, or a local copy, may be from long ago.
            if id(file) not in checked and not ((gaps or shared) and file.has_ranges):
                checks = [one for one in known if isinstance(one, _Download) and not one.span]
                shared, gaps = shared + checks, gaps if checks else [*gaps, range(0)]
            checked.add(id(file))
            new = [_Download(span._replace(bytes=gap), scratch) for gap in gaps]
            file.held = [ref for ref in file.held if ref() is not None]
            file.held.extend(weakref.ref(one) for one in new)
        found += [*shared, *new]
    return found


def _through_scratch(spans: list[Span], room: int, plan: ReadPlan) -> list[_Download]:
    """Copy spans to a scratch file, with no more than `room` bytes on their way at once."""
    scratch, found, n_arrived = Scratch(plan.scratch_dir), list[_Download](), 0
    try:
        for span in takewhile(lambda _: scratch.has_room, spans):
            while (
                found[n_arrived:] and sum(len(one.span) for one in found[n_arrived:]) + len(span.bytes) > room
            ):
                _wait_for(found[n_arrived : (n_arrived := n_arrived + 1)], plan)
            found += _started([span], scratch)
        return found.copy()
    finally:
        found.clear()


def _wait_for(pieces: list[_Download], plan: ReadPlan) -> None:
    # No piece is named here, or the traceback of Ctrl-C would keep its request alive.
    for location, call in [(piece.location, piece.call) for piece in pieces]:
        with reading(location), while_waiting(plan.check_cancelled):
            call.result()


@contextmanager
def streamed(location: Location, span: range, plan: ReadPlan) -> Iterator[IO[bytes]]:
    """Open a file of which this range will be read from start to end."""
    if not location.is_fetched or not plan.fetch_bytes:
        with location.open() as file:
            yield file
        return
    steps, current = cut(span, piece_bytes(plan)), range(span.start, span.start)

    def before_read(start: int) -> int:
        nonlocal current
        if current.stop == start < span.stop:
            current = next(ahead)
        return min((edge for edge in (current.start, current.stop) if edge > start), default=location.size())

    ahead = fetched(steps, lambda step: [Span(location, step)], plan)
    with closing(ahead), RemoteStream(location, before_read) as stream:
        yield stream  # type: ignore[misc]
