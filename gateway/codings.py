"""Content codings (RFC 9110, section 8.4). A small body can stand for a huge one, so decoding stops at a limit."""

import gzip
import sys
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import brotli

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MOST_STACKED = 4
_MOST_MEMBERS = 64  # the rest of the body is copied after each
_BROTLI_STEP = 2**16


class Undecodable(Exception):
    """The text completes "the body ...", and quotes nothing."""


class TooLarge(Undecodable):
    def __init__(self, limit: int) -> None:
        super().__init__(f"inflates to more than {limit} bytes")


def listed(values: Sequence[str]) -> list[str]:
    """The codings in a message's Content-Encoding headers, in the order in which they were applied."""
    names = (name.strip() for name in ",".join(values).lower().split(","))
    # Some clients put a charset here, and servers ignore it.
    return [name for name in names if name not in ("", "identity", "none", "utf-8", "utf8")]


def decode(body: bytes, codings: Sequence[str], limit: int) -> bytes:
    if not body:
        return body
    for name in reversed(_known(codings)):
        try:
            body = CODINGS[name].decode(body, limit)
        except (zlib.error, brotli.error, zstd.ZstdError, EOFError):
            raise Undecodable(f"is not valid {name}") from None
        if len(body) > limit:
            raise TooLarge(limit)
    return body


def encode(content: bytes, codings: Sequence[str]) -> bytes:
    for name in _known(codings):
        content = CODINGS[name].encode(content)
    return content


def _known(codings: Sequence[str]) -> Sequence[str]:
    if len(codings) > _MOST_STACKED:
        raise Undecodable(f"has more than {_MOST_STACKED} encodings")
    if not CODINGS.keys() >= set(codings):
        raise Undecodable("has a Content-Encoding other than gzip, deflate, br and zstd")
    return codings


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def _members(start: Callable[[], _Decompressor], body: bytes, limit: int) -> bytes:
    """A gzip or zstd body may be several whole streams in a row."""
    parts, room = [], limit + 1
    for _ in range(_MOST_MEMBERS):
        decompressor = start()
        parts.append(decompressor.decompress(body, room))
        if not (room := room - len(parts[-1])):
            raise TooLarge(limit)
        if not decompressor.eof:
            break
        if not (body := decompressor.unused_data):
            return b"".join(parts)
    raise EOFError


def _inflate(body: bytes, limit: int) -> bytes:
    return _members(lambda: zlib.decompressobj(zlib.MAX_WBITS | 32), body, limit)  # gzip's header, or zlib's


def _inflate_with_or_without_header(body: bytes, limit: int) -> bytes:
    try:
        return _inflate(body, limit)
    except (zlib.error, EOFError):
        return _members(lambda: zlib.decompressobj(-zlib.MAX_WBITS), body, limit)


def _unbrotli(body: bytes, limit: int) -> bytes:
    """The library overshoots the size that it is asked for, so it is asked for a little at a time."""
    decompressor, parts, size = brotli.Decompressor(), [], 0
    while part := decompressor.process(body, output_buffer_limit=_BROTLI_STEP):
        if (size := size + len(part)) > limit:
            raise TooLarge(limit)
        parts.append(part)
        body = b""
    if not decompressor.is_finished():
        raise EOFError
    return b"".join(parts)


class Coding(NamedTuple):
    decode: Callable[[bytes, int], bytes]
    encode: Callable[[bytes], bytes]


_GZIP = Coding(_inflate, lambda content: gzip.compress(content, compresslevel=1, mtime=0))
CODINGS = {
    "gzip": _GZIP,
    "x-gzip": _GZIP,
    "deflate": Coding(_inflate_with_or_without_header, lambda content: zlib.compress(content, level=1)),
    "br": Coding(_unbrotli, lambda content: brotli.compress(content, quality=1)),
    "zstd": Coding(
        lambda body, limit: _members(zstd.ZstdDecompressor, body, limit),
        lambda content: zstd.compress(content, level=1),
    ),
}
