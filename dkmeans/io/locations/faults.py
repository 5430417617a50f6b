"""Tells what a store's error means: absence, a refusal, or a fault that may pass.

fsspec's file systems wrap their clients' errors, sometimes in the wrong class. Over HTTP any failure of
`info` becomes `FileNotFoundError`. So the server's own answer is looked for among an error's causes.
"""

from __future__ import annotations

import errno
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress
from http import HTTPStatus

_PASSING_STATUSES = {408, 425, 429, 500, 502, 503, 504, 509, *range(520, 525)}
_PASSING_CODES = {"RequestTimeout", "SlowDown", "ConditionalRequestConflict", "OperationAborted"}  # of S3
_LOGIN_CODES = {"ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidAccessKeyId"}
_NO_ROUTE = {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH}
# By name, so that no client is imported: those of Python, aiohttp, botocore, httpx and Azure.
_BROKEN_CONNECTIONS = {
    *("ConnectionError", "TimeoutError", "IncompleteRead", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteReadError", "ResponseParserError", "TransportError"),
    *("ServiceRequestError", "ServiceResponseError"),
}


class PassingFault(OSError):
    """A store was busy, down or cut off. The same request may work soon."""


class Outage(OSError):
    """A passing fault did not pass while the request was tried again."""


class StoreFault(OSError):
    """A store gave an answer that no further try would change, and that is neither absence nor a refusal."""


def diagnosed(error: Exception) -> Exception:
    """Return an error that says what a request met, or the same one if it is of no known kind.

    Only absence is `FileNotFoundError`, and a refusal is `PermissionError`.
    """
    if isinstance(error, PassingFault | Outage | StoreFault | FileExistsError):
        return error
    causes = list(_causes(error))
    if any("HttpProcessingError" in _names(cause) for cause in causes):  # it has a status that nobody sent
        return PassingFault("the server's answer is cut short or garbled")
    for cause in causes:
        if answer := _answer(cause):
            return _of_answer(*answer, error)
    for cause in reversed(causes):
        names = _names(cause)
        if names & {"NoCredentialsError", "PartialCredentialsError", "DefaultCredentialsError"}:
            return PermissionError("the store asks for a login, and no credentials were found")
        if isinstance(cause, ssl.SSLCertVerificationError):
            return StoreFault(f"the server's certificate is not trusted: {cause}")
        if isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN:
            return StoreFault("cannot reach the server, as its name is unknown")
        if "TimeoutError" in names:
            return PassingFault("the server does not answer in time")
        if isinstance(cause, ConnectionRefusedError):
            return PassingFault("cannot connect to the server, which may be down")
        if names & _BROKEN_CONNECTIONS or getattr(cause, "errno", None) in _NO_ROUTE:
            return PassingFault(f"the connection to the server failed ({str(cause) or type(cause).__name__})")
    if isinstance(error, FileNotFoundError) and not isinstance(causes[-1], FileNotFoundError | KeyError):
        return StoreFault(str(causes[-1]) or type(causes[-1]).__name__)
    return error


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status behind an error, if a server has answered."""
    return next((answer[0] for cause in _causes(error) if (answer := _answer(cause))), None)


def _names(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(8):
        if error is not None:
            yield error
            # botocore keeps what it wraps as an argument.
            wrapped = getattr(error, "kwargs", None)
            inner = wrapped.get("error") if isinstance(wrapped, dict) else None
            error = error.__cause__ or (inner if isinstance(inner, BaseException) else None)


def _answer(error: BaseException) -> tuple[int, str] | None:
    """Return the HTTP status with which a server answered, and any error code of its own."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore's
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return (status, str(response.get("Error", {}).get("Code", ""))) if status else None
    found = (
        getattr(each, name, None) for each in (error, response) for name in ("status", "status_code", "code")
    )
    return next(((status, "") for status in found if isinstance(status, int) and 300 <= status < 600), None)


def _of_answer(status: int, code: str, error: Exception) -> Exception:
    said = code if code.isidentifier() else ""
    with suppress(ValueError):
        said = said or HTTPStatus(status).phrase
    said = f"{status} {said}".strip()
    if status in (404, 410):
        return FileNotFoundError(f"it is not there ({said})")
    if status in (401, 407) or code in _LOGIN_CODES:
        return PermissionError(f"the server asks for a valid login ({said})")
    if status == 403:
        return PermissionError(f"the server refuses access ({said})")
    # S3 may report an error in the body of a good answer.
    if status in _PASSING_STATUSES or status == 200 or code in _PASSING_CODES:
        return PassingFault(f"the server answers {said}")
    return StoreFault(f"the server answers {said}" + (f": {error}" if code.isidentifier() else ""))
