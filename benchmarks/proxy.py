"""An HTTP proxy on 127.0.0.1 that logs, delays and fails the requests to an S3 server.

    with Proxy("http://127.0.0.1:8333", latency=0.05) as proxy:
        proxy.rule = lambda request: Refuse(503) if len(proxy.log) == 3 else None
        dkmeans.open_dataset("s3://bucket/rows", storage_options={"endpoint_url": proxy.url, ...})
        print(len(proxy.log), proxy.n_bytes)

Headers pass unchanged, `Host` among them, so signatures stay valid.
"""

from __future__ import annotations

import http.client
import select
import socket
import struct
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

PIECE_BYTES = 1 << 20
_USUAL_CODES = {
    403: "AccessDenied",
    404: "NoSuchKey",
    412: "PreconditionFailed",
    500: "InternalError",
    503: "SlowDown",
}


@dataclass
class Request:
    """One request. The last three fields are filled in as it is answered."""

    method: str
    path: str  # decoded; on S3 it is /bucket/key
    query: dict[str, str]
    headers: Message
    status: int | None = None  # None if no answer was sent
    n_bytes: int = 0  # of the answer's body
    n_uploaded: int = 0  # of the request's body


@dataclass(frozen=True)
class Refuse:
    """Answer with this status and S3 error code. The code defaults to the usual one."""

    status: int
    code: str | None = None


@dataclass(frozen=True)
class Reset:
    """Reset the connection without an answer, either before or after the request is carried out."""

    carried_out: bool = False


@dataclass(frozen=True)
class Cut:
    """Close the connection after this share of the answer's body."""

    share: float = 0.5


@dataclass(frozen=True)
class Stall:
    """Go silent until the client hangs up: at once, or after this share of the answer's body."""

    share: float | None = None


@dataclass(frozen=True)
class Answer:
    status: int
    headers: dict[str, str]  # with names in lower case
    body: Iterable[bytes] = ()

    @classmethod
    def of(cls, status: int, body: bytes = b"", content_type: str = "application/xml") -> Answer:
        return cls(status, {"content-length": str(len(body)), "content-type": content_type}, [body])


Fault = Refuse | Reset | Cut | Stall


class Server(ThreadingHTTPServer):
    """A server that logs, delays and fails requests. A subclass says how to answer the others.

    `rule` sees each request just after it has joined `log`, one at a time, and returns a fault or None.
    """

    request_queue_size = 512

    def __init__(self, latency: float = 0.0) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.latency = latency
        self.rule: Callable[[Request], Fault | None] | None = None
        self.log: list[Request] = []
        self.stopped = threading.Event()
        self._admitting = threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.stopped.set()
        self.shutdown()
        self.server_close()

    @property
    def n_bytes(self) -> int:
        """The bytes of all the answers' bodies."""
        return sum(request.n_bytes for request in self.log)

    def admit(self, request: Request) -> Fault | None:
        with self._admitting:
            self.log.append(request)
            return self.rule(request) if self.rule else None

    def answering(
        self, request: Request, target: str, body: Iterator[bytes]
    ) -> AbstractContextManager[Answer]:
        """Carry out a request. `target` is its path and query as they were sent."""
        raise NotImplementedError

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a client may hang up at any time
            super().handle_error(request, client_address)


class Proxy(Server):
    """Passes requests on to the server at `upstream`, a URL."""

    def __init__(self, upstream: str, latency: float = 0.0) -> None:
        self.upstream = upstream
        self._idle: list[http.client.HTTPConnection] = []
        super().__init__(latency)

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        while self._idle:
            self._idle.pop().close()

    @contextmanager
    def answering(self, request: Request, target: str, body: Iterator[bytes]) -> Iterator[Answer]:
        connection, is_reusable = self._connect(), False
        try:
            connection.putrequest(request.method, target, skip_host=True, skip_accept_encoding=True)
            for name, value in request.headers.items():
                if name.lower() != "expect":  # the client has been told to go on
                    connection.putheader(name, value)
            with suppress(ConnectionError):  # a server may refuse before it has read the body
                connection.endheaders(body, encode_chunked="transfer-encoding" in request.headers)
            with connection.getresponse() as response:
                headers = {name.lower(): value for name, value in response.getheaders()}
                for name in ("connection", "transfer-encoding"):
                    headers.pop(name, None)
                yield Answer(response.status, headers, iter(lambda: response.read(PIECE_BYTES), b""))
                is_reusable = response.isclosed() and connection.sock is not None
        finally:
            if is_reusable and not self.stopped.is_set():
                self._idle.append(connection)
            else:
                connection.close()

    def _connect(self) -> http.client.HTTPConnection:
        with suppress(IndexError):
            while _is_readable((connection := self._idle.pop()).sock, 0):  # the server has closed it
                connection.close()
            return connection
        return http.client.HTTPConnection(urlsplit(self.upstream).netloc)


class _Connection(BaseHTTPRequestHandler):
    """Serves the requests of one client's connection."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def serve(self) -> None:
        path, _, query = self.path.partition("?")
        request = Request(self.command, unquote(path), dict(parse_qsl(query, True)), self.headers)
        fault, body = self.server.admit(request), self._read_body(request)
        if self.server.stopped.wait(self.server.latency):
            self._reset()
        elif isinstance(fault, Refuse):
            _drain(body)
            code = fault.code or _USUAL_CODES.get(fault.status, "Error")
            text = f"<Error><Code>{code}</Code><Message>The rule says {code}</Message></Error>"
            self._send(request, Answer.of(fault.status, text.encode()))
        elif fault in (Reset(), Stall()):
            _drain(body)
            self._end(fault)
        else:
            with self.server.answering(request, self.path, body) as answer:
                _drain(body)
                if not isinstance(fault, Reset):
                    self._send(request, answer, fault.share if fault else None)
            self._end(fault)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def _read_body(self, request: Request) -> Iterator[bytes]:
        if "transfer-encoding" not in self.headers:
            yield from self._read(request, int(self.headers.get("content-length", 0)))
            return
        while size := int(self.rfile.readline().partition(b";")[0], 16):
            yield from self._read(request, size)
            self.rfile.readline()
        while self.rfile.readline().strip():  # trailers
            pass

    def _read(self, request: Request, size: int) -> Iterator[bytes]:
        while size:
            if not (piece := self.rfile.read(min(size, PIECE_BYTES))):
                raise ConnectionAbortedError
            size -= len(piece)
            request.n_uploaded += len(piece)
            yield piece

    def _send(self, request: Request, answer: Answer, share: float | None = None) -> None:
        has_body = request.method != "HEAD" and answer.status not in (204, 304)
        headers, body = answer.headers, answer.body
        if has_body and "content-length" not in headers:  # only listings and the like, which are small
            body = [whole := b"".join(body)]
            headers = {**headers, "content-length": str(len(whole))}
        size = int(headers["content-length"]) if has_body else 0
        limit = size if share is None else int(size * share)
        request.status = answer.status
        self.send_response_only(answer.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        for piece in body:
            wanted = memoryview(piece)[: limit - request.n_bytes]
            request.n_bytes += len(wanted)  # first, so that the log is complete when the client is done
            self.wfile.write(wanted)
            if len(wanted) < len(piece):
                break

    def _end(self, fault: Fault | None) -> None:
        while isinstance(fault, Stall) and not self.server.stopped.is_set():
            if _is_readable(self.connection, 0.05):
                break
        if isinstance(fault, Reset):
            self._reset()
        self.close_connection |= fault is not None

    def _reset(self) -> None:
        # A socket that is closed with no time to linger sends RST. Its reader would hold it open.
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()
        self.close_connection = True


def _drain(body: Iterator[bytes]) -> None:
    for _ in body:
        pass


def _is_readable(connection: socket.socket, seconds: float) -> bool:
    poll = select.poll()
    poll.register(connection, select.POLLIN)
    return bool(poll.poll(seconds * 1000))
