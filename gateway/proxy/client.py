"""Reaching providers, on aiohttp's connection pool and parser but without its session.

A session adds headers, re-quotes URLs, keeps cookies, follows redirects, drops bytes that are not UTF-8 and
repeats some requests on its own. Undoing all that costs more than the rest of the gateway's work. Below it,
the request goes out byte for byte, and the line between "never sent" and "may have arrived" is one statement.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError
from multidict import CIMultiDictProxy
from yarl import URL

from gateway.clock import SECOND
from gateway.config.model import Upstream
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.proxy.headers import end_to_end
from gateway.wire import Request, Response, json_response

LARGEST_ANSWER = 32 * 2**20  # of those that are not streamed

_CONNECT_TIMEOUT = aiohttp.ClientTimeout(connect=10)
_RELAY_TIMEOUT = 45 * SECOND
# Shorter than servers keep theirs: a request written to a connection just as it closes has an unknown outcome.
_KEEP_IDLE = 4
_FAILURES = (aiohttp.ClientError, HttpProcessingError, OSError, aiohttp.EofStream)


class HttpClient:
    def __init__(self) -> None:
        self._pool = aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_IDLE)  # delivery bounds them
        self._origins: dict[tuple[str, Path | None], _Origin] = {}

    async def send(
        self, upstream: Upstream, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        return await self._exchange(
            self._origin(upstream.url, upstream.ca), request, upstream.timeout, stream, may_write
        )

    async def relay(self, url: str, request: Request) -> Response:
        """Pass a webhook on to the app."""
        try:
            return await self._exchange(self._origin(url, None), request, _RELAY_TIMEOUT, False, lambda: True)
        except (NeverSent, NoAnswer) as error:
            return json_response(502, {"error": f"the event was recorded, but not relayed: {error}"})

    async def close(self) -> None:
        await self._pool.close()

    def _origin(self, url: str, ca: Path | None) -> "_Origin":
        if (url, ca) not in self._origins:
            self._origins[url, ca] = _Origin(url, ca)
        return self._origins[url, ca]

    async def _exchange(
        self, origin: "_Origin", request: Request, timeout: int, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        message, connection = origin.serialise(request), None
        try:
            async with asyncio.timeout(timeout / SECOND):
                ready = await self._pool.connect(origin.address, [], _CONNECT_TIMEOUT)
                protocol, transport = ready.protocol, ready.transport
                if protocol is None or transport is None or not may_write():
                    ready.release()
                    raise NeverSent("a connection took too long")
                is_head = request.method == "HEAD"
                protocol.set_response_params(skip_payload=is_head, read_until_eof=True, auto_decompress=False)

                connection = ready  # from here on, the request may have arrived
                transport.write(message)
                head, body = await protocol.read()
                while 100 <= head.code < 200:
                    head, body = await protocol.read()

                response = Response(head.code, end_to_end(head.headers), reason=head.reason)
                if stream and head.code < 300 and not body.is_eof():
                    response.stream, connection = _Stream(ready, body, timeout), None
                else:
                    response.body = body.read_nowait() if body.is_eof() else await _read(body)
                    if not transport.is_closing() and not transport.get_write_buffer_size():
                        ready.release()
                if response.stream or is_head:
                    _keep_length(head.headers, response)
                return response
        except _FAILURES as error:
            # aiohttp's own messages may quote the answer, so only their kind is passed on.
            if connection is None:
                raise NeverSent(f"could not connect ({type(error).__name__})") from error
            if isinstance(error, TimeoutError):
                raise NoAnswer("no answer came in time", timed_out=True) from error
            raise NoAnswer("the connection closed before an answer") from error
        finally:
            # If it was not released, it may be in the middle of a message.
            if connection is not None and connection.protocol is not None:
                connection.protocol.abort()
                connection.close()


class _Origin:
    """A configured URL. A request only ever adds to its path, so none can choose the host."""

    def __init__(self, url: str, ca: Path | None) -> None:
        parsed = URL(url)
        try:
            trust = ssl.create_default_context(cafile=ca) if ca else True
        except OSError as error:
            raise NeverSent(f"the upstream's ca file cannot be used ({error.strerror})") from error
        self.address = aiohttp.ClientRequest("GET", parsed, ssl=trust, loop=asyncio.get_running_loop())
        self._host = parsed.host_port_subcomponent
        self._path = parsed.raw_path if parsed.raw_path != "/" else ""
        self._query = parsed.raw_query_string

    def serialise(self, request: Request) -> bytes:
        query = (
            f"{self._query}&{request.query}"
            if self._query and request.query
            else self._query or request.query
        )
        target = (self._path + request.path or "/") + (query and f"?{query}")
        lines = [
            f"{request.method} {target} HTTP/1.1",
            f"Host: {self._host}",
            *map(": ".join, request.headers.items()),
        ]
        if request.body or request.method in ("POST", "PUT", "PATCH"):
            lines.append(f"Content-Length: {len(request.body)}")
        head = "\r\n".join(lines)
        # What a caller sent has been through a parser. What came from a setting or an answer has not.
        if " " in target or not head.count("\n") == head.count("\r") == len(lines) - 1:
            raise NeverSent("the request's head holds a stray space or line break")
        return b"%b\r\n\r\n%b" % (head.encode(errors="surrogateescape"), request.body)


class _Stream:
    def __init__(self, connection: Connection, body: aiohttp.StreamReader, timeout: int) -> None:
        self._connection = connection
        self._body = body
        self._longest_silence = timeout / SECOND

    async def chunks(self) -> AsyncIterator[bytes]:
        try:
            while chunk := await asyncio.wait_for(self._body.readany(), self._longest_silence):
                yield chunk
        except _FAILURES as error:
            raise NoAnswer("the answer broke off") from error

    def close(self) -> None:
        self._connection.close()


async def _read(body: aiohttp.StreamReader) -> bytes:
    whole = bytearray()
    while chunk := await body.readany():
        whole += chunk
        if len(whole) > LARGEST_ANSWER:
            raise NoAnswer(f"the answer is larger than {LARGEST_ANSWER} bytes")
    return bytes(whole)


def _keep_length(received: CIMultiDictProxy[str], response: Response) -> None:
    if "Content-Length" in received:
        response.headers["Content-Length"] = received["Content-Length"]
