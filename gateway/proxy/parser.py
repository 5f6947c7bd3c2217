"""Bytes to requests and answers, with no I/O. llhttp knows the grammar; this adds the limits that it leaves to us."""

from collections import deque
from functools import lru_cache

import httptools
from msgspec import Struct, field
from multidict import istr

from gateway.wire import CONTENT_TYPE, TRANSFER_ENCODING, Headers

_HOST = istr("Host")
_NO_HEADERS = Headers()  # copying is quicker than making
_LONGEST_USUAL_NAME = 64


class Malformed(Exception):
    """Nothing more can be read from the connection. The text never quotes what was sent."""


class Incoming(Struct, gc=False):
    """A request or an answer, from the moment when its head is whole."""

    headers: Headers
    keep_alive: bool
    body: bytearray = field(default_factory=bytearray)  # what has come, less what its reader has taken out
    is_complete: bool = False


class IncomingRequest(Incoming, kw_only=True, gc=False):
    method: str
    target: str
    version: str


class IncomingAnswer(Incoming, kw_only=True, gc=False):
    status: int
    reason: str


class Parser:
    """The methods named `on_` are llhttp's callbacks."""

    longest_line: int
    most_headers: int
    _llhttp: httptools.HttpRequestParser | httptools.HttpResponseParser

    def __init__(self) -> None:
        self.error: Malformed | None = None  # it comes after everything that was parsed
        self.is_in_head = False
        self._start = b""  # a request's target, or an answer's reason
        self._headers = Headers()
        self._current: Incoming | None = None  # while its body is coming
        self._undigested = 0  # bytes fed since the last header or piece of body

    def feed(self, data: bytes) -> None:
        self._undigested += len(data)
        try:
            while True:
                try:
                    self._llhttp.feed_data(data)
                    break
                except httptools.HttpParserUpgrade as upgrade:
                    data = self._decline_upgrade() + data[upgrade.args[0] :]
            if self._undigested > 2 * self.longest_line:  # a header is only told of when the next one begins
                raise self._too_large()
            if self.is_in_head and len(self._headers) > self.most_headers:
                raise self._too_large()
        except Malformed as error:
            self.error = error
        except httptools.HttpParserError as error:
            cause = error.__context__
            self.error = cause if isinstance(cause, Malformed) else Malformed(str(error))

    def on_message_begin(self) -> None:
        self.is_in_head, self._start, self._headers = True, b"", _NO_HEADERS.copy()

    def on_header(self, name: bytes, value: bytes) -> None:
        """Bytes that are not UTF-8 become surrogates, so that they can be written as they came."""
        if self._current is None:  # otherwise it is a trailer, which is dropped
            if len(value) > self.longest_line:
                raise self._too_large()
            decoded = _usual_name(name) if len(name) <= _LONGEST_USUAL_NAME else name.decode()
            self._headers.add(decoded, value.rstrip(b" \t").decode("utf-8", "surrogateescape"))
            self._undigested = 0

    def on_body(self, piece: bytes) -> None:
        assert self._current
        self._current.body += piece
        self._undigested = 0

    def on_message_complete(self) -> None:
        assert self._current
        if not self._llhttp.should_upgrade():
            self._current.is_complete, self._current, self._undigested = True, None, 0

    def _end_head(self) -> str:
        self.is_in_head, self._undigested = False, 0
        if len(self._start) > self.longest_line or len(self._headers) > self.most_headers:
            raise self._too_large()
        return self._start.decode("utf-8", "surrogateescape")

    def _too_large(self) -> Malformed:
        return Malformed(f"a head can have {self.most_headers} headers of {self.longest_line} bytes each")

    def _decline_upgrade(self) -> bytes:
        raise Malformed("the connection changed to another protocol")


class RequestParser(Parser):
    """Strict, because a request that two parsers read differently can hide another."""

    longest_line, most_headers = 64 * 2**10, 256
    _llhttp: httptools.HttpRequestParser

    def __init__(self) -> None:
        super().__init__()
        self.requests: deque[IncomingRequest] = deque()
        self._llhttp = httptools.HttpRequestParser(self)

    def on_url(self, piece: bytes) -> None:
        self._start += piece

    def on_headers_complete(self) -> None:
        if self._current:  # the stand-in from `_decline_upgrade`
            self.is_in_head = False
            return
        target, headers = self._end_head(), self._headers
        method, version = self._llhttp.get_method().decode(), self._llhttp.get_http_version()
        _check_request(version, headers)
        keep_alive = self._llhttp.should_keep_alive() and method != "CONNECT"
        self._current = request = IncomingRequest(
            headers, keep_alive, method=method, target=target, version=version
        )
        self.requests.append(request)

    def _decline_upgrade(self) -> bytes:
        """httptools skips the body of a request that offers another protocol, as Java's client does by default.

        So a new parser reads that body, after a stand-in head that says only how it is framed.
        """
        assert self._current
        headers, self._llhttp = self._current.headers, httptools.HttpRequestParser(self)
        framing = f"Content-Length: {headers.get('Content-Length', 0)}"
        if TRANSFER_ENCODING in headers:
            framing = "Transfer-Encoding: chunked"
        return f"POST / HTTP/1.1\r\n{framing}\r\n\r\n".encode()


class AnswerParser(Parser):
    """Lenient, because an answer that cannot be read leaves a message in doubt."""

    longest_line, most_headers = 2**20, 4096
    _llhttp: httptools.HttpResponseParser

    def __init__(self) -> None:
        super().__init__()
        self.answers: deque[IncomingAnswer] = deque()
        self._llhttp = httptools.HttpResponseParser(self)
        self._llhttp.set_dangerous_leniencies(
            lenient_headers=True, lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )

    def on_status(self, piece: bytes) -> None:
        self._start += piece

    def on_headers_complete(self) -> None:
        reason, headers = self._end_head(), self._headers
        status, keep_alive = self._llhttp.get_status_code(), self._llhttp.should_keep_alive()
        self._current = answer = IncomingAnswer(headers, keep_alive, status=status, reason=reason)
        if status >= 200:  # interim answers are skipped
            self.answers.append(answer)


@lru_cache(maxsize=256)
def _usual_name(name: bytes) -> istr:
    return istr(name.decode())


def _check_request(version: str, headers: Headers) -> None:
    if version not in ("1.1", "1.0"):
        raise Malformed("only HTTP/1.1 and HTTP/1.0 are spoken here")
    if version == "1.1" and _HOST not in headers:
        raise Malformed("there is no Host header")
    # The gateway and the provider might each believe a different one.
    if headers.getall(_HOST, ())[1:] or headers.getall(CONTENT_TYPE, ())[1:]:
        raise Malformed("Host or Content-Type is repeated")
    if TRANSFER_ENCODING in headers:
        codings = ",".join(headers.getall(TRANSFER_ENCODING))
        if codings.lower() != "chunked" or version == "1.0":
            raise Malformed("Transfer-Encoding can only be chunked, in HTTP/1.1")
