"""Writing an answer to its caller.

aiohttp's own responses add Server and Content-Type, and drop bytes that are not UTF-8. This one adds only what
the connection needs, and a Date if there is none.
"""

from http.client import responses

from aiohttp import HttpVersion11, web
from aiohttp.helpers import rfc822_formatted_time

from gateway.delivery.ports import NoAnswer
from gateway.proxy import framing
from gateway.wire import Response, Stream

_WITHOUT_BODY = (204, 304)


class Written(web.StreamResponse):
    """Tells aiohttp that the answer has gone, and whether the connection may be used again."""

    def __init__(self, keep_alive: bool) -> None:
        super().__init__()
        self._keep_alive = keep_alive

    async def prepare(self, request: web.BaseRequest) -> None:
        if request.protocol.writing_paused:  # a caller who does not read is sent no more
            await request.writer.drain()

    async def write_eof(self, data: bytes = b"") -> None:
        pass


_WRITTEN = {keep_alive: Written(keep_alive) for keep_alive in (False, True)}


def write(incoming: web.BaseRequest, response: Response, *, keep_alive: bool) -> Written:
    body = response.body
    if response.status in _WITHOUT_BODY:
        response.headers.popall("Content-Length", None)
        body = b""
    elif incoming.method == "HEAD":
        body = b""
    else:
        response.headers["Content-Length"] = str(len(body))
    if (transport := incoming.transport) and not transport.is_closing():
        transport.write(_head(incoming, response, keep_alive) + body)
    return _WRITTEN[keep_alive]


async def stream(incoming: web.BaseRequest, response: Response, body: Stream, *, keep_alive: bool) -> Written:
    has_length = "Content-Length" in response.headers
    is_chunked = not has_length and incoming.version >= HttpVersion11
    if is_chunked:
        response.headers["Transfer-Encoding"] = "chunked"
    keep_alive, writer = keep_alive and (has_length or is_chunked), incoming.writer
    try:
        await writer.write(_head(incoming, response, keep_alive))
        if is_chunked:
            writer.enable_chunking()
        async for chunk in body.chunks():
            await writer.write(chunk)
        await writer.write_eof()
    except (NoAnswer, ConnectionError):
        if incoming.transport:  # so that the caller does not take a part for the whole
            incoming.transport.abort()
        keep_alive = False
    finally:
        body.close()
    return _WRITTEN[keep_alive]


def _head(incoming: web.BaseRequest, response: Response, keep_alive: bool) -> bytes:
    headers, is_modern = response.headers, incoming.version >= HttpVersion11
    if "Date" not in headers:
        headers["Date"] = rfc822_formatted_time()
    if keep_alive != is_modern:
        headers["Connection"] = "keep-alive" if keep_alive else "close"
    reason = responses.get(response.status, "") if response.reason is None else response.reason
    return framing.head([f"HTTP/{'1.1' if is_modern else '1.0'} {response.status} {reason}"], headers)
