"""Reaching providers, on aiohttp's connection pool and parser but without its session.

A session adds headers, re-quotes URLs, keeps cookies, follows redirects, drops bytes that are not UTF-8 and
repeats some requests on its own. Undoing all that costs more than the rest of the gateway's work. Below it,
the request goes out byte for byte, and the line between "never sent" and "may have arrived" is one statement.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import cache, cached_property, lru_cache
from pathlib import Path

import aiohttp
from aiohttp.client_reqrep import ConnectionKey
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError
from multidict import CIMultiDictProxy
from yarl import URL

from gateway.clock import SECOND
from gateway.config.model import UpstreamConfig
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.proxy import framing
from gateway.proxy.deadlines import TIMER_SLACK, Deadlines
from gateway.proxy.headers import end_to_end
from gateway.wire import Request, Response, json_response

LARGEST_ANSWER = 32 * 2**20  # of those that are not streamed

_LONGEST_CONNECT = 10 * SECOND
_RELAY_TIMEOUT = 45 * SECOND
# Shorter than servers keep theirs: a request written to a connection just as it closes has an unknown outcome.
_KEEP_IDLE = 4
_MOST_ORIGINS = 1024  # redirects can add to those that are configured
_LONGEST_HEADER = 2**20
_MOST_HEADERS = 4096
_WITH_BODY = ("POST", "PUT", "PATCH")
_FAILURES = (aiohttp.ClientError, HttpProcessingError, OSError, aiohttp.EofStream)


class HttpClient:
    def __init__(self) -> None:
        self._pool = aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_IDLE)  # delivery bounds them
        self._deadlines = Deadlines()
        self._origin = lru_cache(_MOST_ORIGINS)(_Origin)
        self._loop = asyncio.get_running_loop()

    def send(
        self, upstream: UpstreamConfig, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Awaitable[Response]:
        return self._exchange(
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

    async def _exchange(
        self, origin: "_Origin", request: Request, timeout: int, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        message, loop = origin.serialise(request), self._loop
        deadline = loop.time() + timeout / SECOND
        try:
            connection = await self._pool.connect(origin.address, [], _connect_timeout(timeout))
        except _FAILURES as error:
            # aiohttp's own messages may quote the request or the answer, so only their kind is passed on.
            raise NeverSent(f"could not connect ({type(error).__name__})") from error
        protocol, transport = connection.protocol, connection.transport
        if protocol is None or transport is None or not may_write():
            connection.release()
            raise NeverSent("a connection took too long")

        # From here on, the request may have arrived.
        is_head, response = request.method == "HEAD", None
        self._deadlines.watch(transport, deadline)
        try:
            if is_head or not getattr(protocol, "_parser", None):  # a kept connection keeps its parser
                protocol.set_response_params(
                    skip_payload=is_head,
                    read_until_eof=True,
                    auto_decompress=False,
                    max_line_size=_LONGEST_HEADER,
                    max_field_size=_LONGEST_HEADER,
                    max_headers=_MOST_HEADERS,
                )
            transport.write(message)
            head, body = await protocol.read()
            while 100 <= head.code < 200:
                head, body = await protocol.read()
            if stream and head.code < 300 and not body.is_eof():
                response = Response(
                    head.code, end_to_end(head.headers), b"", head.reason, _Stream(connection, body, timeout)
                )
            else:
                content = framing.arrived(body) if body.is_eof() else await _read(body)
                if transport.is_closing() and loop.time() >= deadline - TIMER_SLACK:
                    raise TimeoutError  # a body that ends with its connection was ended by the timer
                response = Response(head.code, end_to_end(head.headers), content, head.reason)
        except _FAILURES as error:
            if loop.time() >= deadline - TIMER_SLACK:
                raise NoAnswer("no answer came in time", timed_out=True) from error
            raise NoAnswer("the connection closed before an answer") from error
        finally:
            self._deadlines.forget(transport)
            if response is None:
                transport.abort()
                connection.close()
        if not response.stream:
            # A provider may answer before it has read the whole request. After HEAD, the parser expects no body.
            if transport.is_closing() or transport.get_write_buffer_size() or is_head:
                protocol.force_close()
            connection.release()
        if response.stream or is_head:
            _keep_length(head.headers, response)
        return response


@cache
def _connect_timeout(attempt_timeout: int) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(connect=min(attempt_timeout, _LONGEST_CONNECT) / SECOND)


class _Address(aiohttp.ClientRequest):
    """All that the pool takes from a request. It asks for the key each time, which here never changes."""

    @cached_property
    def connection_key(self) -> ConnectionKey:
        return super().connection_key


class _Origin:
    """A base URL. A request only ever adds to its path, so none can choose the host."""

    def __init__(self, url: str, ca: Path | None) -> None:
        parsed = URL(url)
        try:
            trust = ssl.create_default_context(cafile=ca) if ca else True
        except OSError as error:
            raise NeverSent(f"the upstream's ca file cannot be used ({error.strerror})") from error
        self.address = _Address("GET", parsed, ssl=trust, loop=asyncio.get_running_loop())
        self._host = f"Host: {parsed.host_port_subcomponent}"
        self._path = parsed.raw_path if parsed.raw_path != "/" else ""
        self._query = parsed.raw_query_string

    def serialise(self, request: Request) -> bytes:
        query = "&".join(filter(None, (self._query, request.query))) if self._query else request.query
        target, body = (self._path + request.path or "/") + (query and f"?{query}"), request.body
        start = [f"{request.method} {target} HTTP/1.1", self._host]
        length = [f"Content-Length: {len(body)}"] if body or request.method in _WITH_BODY else []
        try:
            if " " in target:
                raise ValueError("a stray space")
            return framing.head(start, request.headers, *length) + body
        except ValueError:
            raise NeverSent("the request's head holds a stray space or line break") from None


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
        self._body.set_exception(ConnectionResetError())  # for a reader that is still waiting
        if transport := self._connection.transport:
            transport.abort()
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
