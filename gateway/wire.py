"""HTTP messages as plain values, so that only the edges of the gateway need an HTTP library."""

import gzip
import zlib
from collections.abc import AsyncIterator
from typing import Protocol
from urllib.parse import unquote

import orjson
from msgspec import Struct
from multidict import CIMultiDict

Headers = CIMultiDict[str]

MAX_INFLATED = 32 * 2**20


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
        """The body, decompressed."""
        return _inflate(self.body, self.headers) if "Content-Encoding" in self.headers else self.body

    def with_content(self, content: bytes) -> "Request":
        """The same request with another body, compressed as the original was."""
        match _encoding(self.headers):
            case "gzip" | "x-gzip":
                content = gzip.compress(content, compresslevel=1, mtime=0)
            case "deflate":
                content = zlib.compress(content, level=1)
        return Request(self.method, self.path, self.query, self.headers, content)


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

    def json(self) -> object:
        """The parsed body, or None: providers' edges answer in HTML, plain text or nothing."""
        try:
            is_encoded = "Content-Encoding" in self.headers
            return orjson.loads(_inflate(self.body, self.headers) if is_encoded else self.body)
        except (Unreadable, orjson.JSONDecodeError):
            return None


def json_response(status: int, document: object) -> Response:
    return Response(status, Headers({"Content-Type": "application/json"}), orjson.dumps(document))


def header_text(value: str) -> str:
    """A header's value as text: UTF-8 if it can be, and otherwise Latin-1, which older clients send."""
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


def _encoding(headers: Headers) -> str:
    return ",".join(headers.getall("Content-Encoding", ())).strip().lower()


def _inflate(body: bytes, headers: Headers) -> bytes:
    encoding = _encoding(headers)
    if encoding in ("identity", "") or not body:
        return body
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise Unreadable("Content-Encoding must be gzip, deflate or absent")
    inflater = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32)  # either header
    try:
        content = inflater.decompress(body, MAX_INFLATED + 1)
    except zlib.error:
        raise Unreadable(f"the body is not valid {encoding}") from None
    if len(content) > MAX_INFLATED:
        raise Unreadable(f"the body inflates to more than {MAX_INFLATED} bytes", 413)
    if not inflater.eof or inflater.unused_data:
        raise Unreadable(f"the body is not one whole {encoding} stream")
    return content
