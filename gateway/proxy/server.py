"""The HTTP/1.1 server. It adds to an answer only what the connection needs, and a Date if there is none."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from email.utils import formatdate
from functools import lru_cache
from http.client import responses
from math import inf

import structlog
from multidict import istr

from gateway.delivery.ports import Caller, NoAnswer
from gateway.proxy.connection import Connection, encode_head
from gateway.proxy.parser import IncomingRequest, Malformed, RequestParser
from gateway.proxy.stages import next_stage
from gateway.wire import CONTENT_LENGTH, TRANSFER_ENCODING, Headers, Response, Stream, json_response

log = structlog.get_logger()

# In seconds.
IDLE_TIMEOUT = 3630  # longer than load balancers keep theirs, so that they close first
HEAD_TIMEOUT = 60
LINGER = 10  # closing on a caller who is still sending would wipe out the answer that they have not yet read

_WITHOUT_BODY = (204, 304)
_DATE = istr("Date")

Handler = Callable[["CallerConnection", IncomingRequest], Awaitable[None]]


class Server:
    """Makes the protocol for each new connection."""

    def __init__(self, handle: Handler) -> None:
        self.handle = handle
        self.connections: dict[CallerConnection, asyncio.Task[None]] = {}
        # While draining, each answer closes its connection, or busy callers would never be done.
        self.is_draining = False

    def __call__(self) -> "CallerConnection":
        return CallerConnection(self)

    @property
    def is_writing(self) -> bool:
        return any(connection.is_writing for connection in self.connections)

    async def close(self) -> None:
        """To requests still in progress, this is like a crash."""
        tasks = list(self.connections.values())
        for connection, task in self.connections.items():
            task.cancel()
            connection.abort()
        await asyncio.gather(*tasks, return_exceptions=True)


class CallerConnection(Connection[RequestParser]):
    """Requests are handled one at a time. A hang-up cancels none: it might be between sending and recording."""

    def __init__(self, server: Server) -> None:
        super().__init__(RequestParser())
        self.caller: Caller | None = None  # who is told of a hang-up, until their answer is written
        self._server = server
        self._is_kept = True
        self._answer = b""  # made, and to be written in the next stage

    @property
    def is_writing(self) -> bool:
        if self.is_lost:
            return False
        if self._answer:
            return True
        # A TLS transport does not count what it has encrypted, so a last answer is only surely out once it has closed.
        return self.transport.get_write_buffer_size() > 0 or (self.is_tls and self.transport.is_closing())

    @property
    def is_tls(self) -> bool:
        return self.transport.get_extra_info("sslcontext") is not None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        with suppress(OSError):  # finds callers who vanish without a word
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._server.connections[self] = self.loop.create_task(self._serve())

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.caller:
            self.caller.hang_up()

    async def _serve(self) -> None:
        try:
            with suppress(EOFError, OSError):  # the caller has left, or is out of time
                await self._answer_requests()
                self.close()
                await self.ignore_until_lost(self.loop.time() + IDLE_TIMEOUT)  # the last answer is going out
        finally:
            self.abort()
            del self._server.connections[self]

    async def _answer_requests(self) -> None:
        requests, patience = self.parser.requests, HEAD_TIMEOUT
        while self._is_kept:
            deadline, head_deadline = self.loop.time() + patience, inf
            try:
                while not requests:
                    if self.parser.is_in_head and head_deadline == inf:
                        deadline = head_deadline = self.loop.time() + HEAD_TIMEOUT
                    await self.receive(deadline)
            except Malformed as error:
                log.info("a request was not valid HTTP", error=str(error))
                return await self._give_up(400, f"the request is not valid HTTP: {error}")
            except TimeoutError:
                if self.parser.is_in_head:
                    await self._give_up(408, f"the head did not arrive within {HEAD_TIMEOUT} seconds")
                return None

            request, patience = requests.popleft(), IDLE_TIMEOUT
            try:
                await self._server.handle(self, request)
            except Exception:
                log.exception("a request could not be handled")
                return await self._give_up(500, "an internal error; the gateway's log has the details")
            await next_stage()  # which also makes a pipeline take turns with other callers
            self._write_answer()
            if self.is_full:  # a caller who does not read is sent no more
                await self.drain(self.loop.time() + IDLE_TIMEOUT)
            if not self._is_kept and (requests or self.parser.is_in_head or not request.is_complete):
                await self._linger()
            elif not request.is_complete:
                await self._skip_body(request)
        return None

    async def _skip_body(self, request: IncomingRequest) -> None:
        deadline = self.loop.time() + LINGER
        try:
            while not request.is_complete:
                request.body.clear()
                await self.receive(deadline)
        except Malformed:
            self._is_kept = False

    async def _give_up(self, status: int, reason: str) -> None:
        unread = IncomingRequest(Headers(), keep_alive=False, method="", target="", version="1.1")
        self.answer(unread, json_response(status, {"errors": [f"Sendgate: {reason}"]}))
        self._write_answer()
        await self._linger()

    async def _linger(self) -> None:
        if not self.transport.is_closing() and self.transport.can_write_eof():
            self.transport.write_eof()
        await self.ignore_until_lost(self.loop.time() + LINGER)

    # What a handler calls.

    def ask_for_body(self, request: IncomingRequest) -> None:
        if request.version == "1.1" and request.headers.get("Expect", "").lower() == "100-continue":
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def answer(self, request: IncomingRequest, response: Response) -> None:
        body = response.body
        if response.status in _WITHOUT_BODY:
            response.headers.popall(CONTENT_LENGTH, None)
            body = b""
        elif request.method == "HEAD":
            body = b""
        else:
            response.headers[CONTENT_LENGTH] = str(len(body))
        self._answer = self._head(request, response) + body

    async def stream(self, request: IncomingRequest, response: Response, body: Stream) -> None:
        has_length = CONTENT_LENGTH in response.headers
        if is_chunked := not has_length and request.version == "1.1":
            response.headers[TRANSFER_ENCODING] = "chunked"
        request.keep_alive &= has_length or is_chunked
        try:
            self._write(self._head(request, response))
            async for chunk in body.chunks():
                self._write(b"%x\r\n%b\r\n" % (len(chunk), chunk) if is_chunked else chunk)
                await self.drain(self.loop.time() + IDLE_TIMEOUT)
            if is_chunked:
                self._write(b"0\r\n\r\n")
        except Exception as error:
            self.abort()  # so that the caller does not take a part for the whole
            self._is_kept = False
            if not isinstance(error, NoAnswer | TimeoutError):
                raise
        finally:
            body.close()

    def _head(self, request: IncomingRequest, response: Response) -> bytes:
        headers, version = response.headers, request.version
        # A body that was never asked for may or may not follow.
        is_in_step = request.is_complete or not ("Expect" in request.headers or self.parser.error)
        self._is_kept = request.keep_alive and is_in_step and not self._server.is_draining
        if _DATE not in headers:
            headers[_DATE] = _date(int(time.time()))
        if self._is_kept != (version == "1.1"):
            headers["Connection"] = "keep-alive" if self._is_kept else "close"
        reason = responses.get(response.status, "") if response.reason is None else response.reason
        return encode_head([f"HTTP/{version} {response.status} {reason}"], headers)

    def _write_answer(self) -> None:
        self._write(self._answer)
        self._answer, self.caller = b"", None

    def _write(self, data: bytes) -> None:
        if self.transport.is_closing():
            self._is_kept = False
        else:
            self.transport.write(data)


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)
