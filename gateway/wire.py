"""HTTP messages as plain values, so that only the edges of the gateway need an HTTP library."""

import json
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Protocol
from urllib.parse import unquote

import orjson
from msgspec import Struct
from multidict import CIMultiDict, istr

from gateway import codings

Headers = CIMultiDict[str]

# Looking up an `istr` is several times as quick as any other name, so those that every request asks for are kept here.
CONTENT_ENCODING, CONTENT_LENGTH = istr("Content-Encoding"), istr("Content-Length")
CONTENT_TYPE, TRANSFER_ENCODING = istr("Content-Type"), istr("Transfer-Encoding")

MAX_INFLATED = 32 * 2**20

_JSON = Headers({CONTENT_TYPE: "application/json"})
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_MARKS = {"\ufeff".encode(charset): charset for charset in (*_WIDE, "utf-8")}
_STARTS = {start.encode(charset): charset for charset in _WIDE for start in "{[ \r\n"}
_DECLARED = re.compile(
    r'charset="?(iso-?8859-\d+|latin-?1|(?:windows-|cp)125\d|koi8-[ru]|shift.jis|euc-(?:jp|kr)|gb\w+|big5)',
    re.ASCII,
)


class Unreadable(Exception):
    """A request the gateway cannot count, and so will not forward. The text never quotes the request."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.reason = reason
        self.status = status


class Request(Struct):
    method: str
    path: str  # as sent, less the upstream's prefix
    query: str  # as sent, without the question mark
    headers: Headers
    body: bytes

    def content(self) -> bytes:
        """The body, decompressed; and if it is text in another charset, in UTF-8. Raises Unreadable."""
        return _content(self.body, self.headers)

    def with_content(self, content: bytes) -> "Request":
        """The same request with another body, in the original's charset and compressed as it was."""
        if CONTENT_ENCODING not in self.headers and _content(self.body, self.headers) is self.body:
            return Request(self.method, self.path, self.query, self.headers, content)
        _, mark, charset = _in_utf8(_decompressed(self.body, self.headers), self.headers)
        if charset:
            content = mark + content.decode().encode(charset, errors="replace")
        try:
            body = codings.encode(content, codings_of(self.headers))
        except codings.Undecodable as error:
            raise Unreadable(f"the body {error}") from None
        return Request(self.method, self.path, self.query, self.headers, body)


class Stream(Protocol):
    def chunks(self) -> AsyncIterator[bytes]: ...

    def close(self) -> None: ...


class Response(Struct):
    status: int
    headers: Headers
    body: bytes = b""
    reason: str | None = None
    # Set instead of `body` when nothing has to be read from the answer. Whoever holds it must close it.
    stream: Stream | None = None

    def content(self) -> bytes | None:
        """As a request's. None if it cannot be decompressed: it may then say anything."""
        try:
            return _content(self.body, self.headers)
        except Unreadable:
            return None

    def json(self) -> object:
        """The parsed body, or None: providers' edges answer in HTML, plain text or nothing."""
        content = self.content() or b""
        try:
            return orjson.loads(content)
        except orjson.JSONDecodeError:
            pass
        try:  # An answer may echo a text that was cut in the middle of a character.
            return json.loads(content.decode(errors="replace"), strict=False)
        except (ValueError, RecursionError):
            return None


def json_response(status: int, document: object) -> Response:
    return Response(status, _JSON.copy(), orjson.dumps(document))


def header_text(value: str) -> str:
    """A header's value as text: UTF-8 if it can be, and otherwise Latin-1, which older clients send."""
    if value.isascii():
        return value
    raw = value.encode(errors="surrogateescape")
    return value if raw.decode(errors="ignore") == value else raw.decode("latin-1")


def segments(path: str) -> list[str]:
    """A path as a lenient server would route it: decoded, with empty and dot segments resolved."""
    resolved: list[str] = []
    for raw in path.split("/"):
        segment = unquote(raw)
        if segment == "..":
            if not resolved:
                raise Unreadable("the path climbs above the upstream's root")
            resolved.pop()
        elif segment and segment != ".":
            resolved.append(segment)
    return resolved


def codings_of(headers: Headers) -> list[str]:
    return codings.listed(headers.getall(CONTENT_ENCODING)) if CONTENT_ENCODING in headers else []


def _content(body: bytes, headers: Headers) -> bytes:
    if CONTENT_ENCODING not in headers and body.isascii() and 0 not in body[:2]:
        return body
    return _in_utf8(_decompressed(body, headers), headers)[0]


def _decompressed(body: bytes, headers: Headers) -> bytes:
    if CONTENT_ENCODING not in headers:
        return body
    try:
        return codings.decode(body, codings_of(headers), MAX_INFLATED)
    except codings.Undecodable as error:
        raise Unreadable(f"the body {error}", 413 if isinstance(error, codings.TooLarge) else 400) from None


def _in_utf8(content: bytes, headers: Headers) -> tuple[bytes, bytes, str]:
    """With the byte-order mark and the charset that it had, if it had to be changed."""
    if content.isascii() and 0 not in content[:2]:
        return content, b"", ""
    mark = next(filter(content.startswith, _MARKS), b"")
    charset = _MARKS.get(mark) or _STARTS.get(content[:4]) or _STARTS.get(content[:2])
    if not charset and (declared := _DECLARED.search(headers.get(CONTENT_TYPE, "").lower())):
        # Clients declare their library's default, whatever they send, and other text is seldom valid UTF-8.
        charset = declared[1] if content.decode(errors="ignore").encode() != content else None
    if charset:
        with suppress(UnicodeError, LookupError):
            return content[len(mark) :].decode(charset).encode(), mark, charset
    return content, b"", ""
