"""HTTP/1.1 heads and small bodies, byte for byte, for both directions."""

from collections.abc import Sequence

from aiohttp import StreamReader

from gateway.wire import Headers

_SMALL_BODY = 16 * 2**10  # far below the size at which aiohttp stops reading


def head(start: list[str], headers: Headers, *end: str) -> bytes:
    """Raises ValueError. What a peer sent has been through a parser; what came from a setting has not."""
    lines = [*start, *map(": ".join, headers.items()), *end, "", ""]
    if "\n" in (text := "".join(lines)) or "\r" in text:
        raise ValueError("a stray line break")
    return "\r\n".join(lines).encode("utf-8", "surrogateescape")


def arrived(body: StreamReader) -> bytes:
    """A body that is complete. Reading one runs the parser again, which is only of use if it had to pause."""
    chunks: Sequence[bytes] = getattr(body, "_buffer", ())
    if len(chunks) == 1 and len(chunks[0]) < _SMALL_BODY:
        return chunks[0]
    return body.read_nowait()
