"""Reaching providers.

A library's client adds headers, re-quotes URLs, keeps cookies, follows redirects, drops bytes that are not UTF-8
and repeats some requests on its own. Here the request goes out byte for byte, and the line between "never sent"
and "may have arrived" is one statement.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import lru_cache, partial
from pathlib import Path

from gateway.clock import SECOND
from gateway.config.model import Notify, UpstreamConfig
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.proxy.headers import end_to_end
from gateway.proxy.origin import Origin
from gateway.proxy.parser import IncomingAnswer, Malformed
from gateway.proxy.pool import Pool, ProviderConnection
from gateway.proxy.stages import next_stage
from gateway.wire import CONTENT_LENGTH, TRANSFER_ENCODING, Request, Response, json_response

LARGEST_ANSWER = 32 * 2**20  # of those that are not streamed

_LONGEST_CONNECT = 10 * SECOND
_RELAY_TIMEOUT = 45 * SECOND
_MOST_ORIGINS = 1024  # redirects can add to those that are configured
_FAILURES = (OSError, EOFError, Malformed)

Origins = Callable[[str, Path | None], Origin]


class CannotReach(Exception):
    """The text tells the operator why."""


def origins_of(upstreams: Iterable[UpstreamConfig], environ: Mapping[str, str]) -> Origins:
    """Reads each `ca` file afresh. Connections to earlier origins are not used for these."""
    origins = lru_cache(_MOST_ORIGINS)(partial(Origin, environ=environ))
    for upstream in upstreams:
        try:
            origins(upstream.url, upstream.ca)
        except ValueError as error:
            raise CannotReach(f"upstream {upstream.name}: {error}") from error
    return origins


class HttpClient:
    def __init__(self, origins: Origins) -> None:
        self.origins = origins
        self._pool = Pool()
        self._loop = asyncio.get_running_loop()

    def send(
        self, upstream: UpstreamConfig, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Awaitable[Response]:
        return self._exchange(upstream.url, upstream.ca, request, upstream.timeout, stream, may_write)

    async def relay(self, url: str, request: Request) -> Response:
        """Pass a webhook on to the app."""
        try:
            return await self._exchange(url, None, request, _RELAY_TIMEOUT, False, lambda: True)
        except (NeverSent, NoAnswer) as error:
            return json_response(502, {"error": f"the event was recorded, but not relayed: {error}"})

    def notify(self, settings: Notify, request: Request) -> Awaitable[Response]:
        return self._exchange(settings.url, settings.ca, request, settings.timeout, False, lambda: True)

    async def close(self) -> None:
        self._pool.close()

    async def _exchange(
        self,
        url: str,
        ca: Path | None,
        request: Request,
        timeout: int,
        stream: bool,
        may_write: Callable[[], bool],
    ) -> Response:
        try:
            origin = self.origins(url, ca)
        except ValueError as error:
            raise NeverSent(str(error)) from error
        data, deadline = origin.serialise(request), self._loop.time() + timeout / SECOND
        await next_stage()
        connection = self._pool.take(origin) or await origin.connect(min(timeout, _LONGEST_CONNECT) / SECOND)
        transport, answers = connection.transport, connection.parser.answers
        if transport.is_closing():
            raise NeverSent("the connection closed as soon as it was made")
        if not may_write():
            self._pool.keep(origin, connection)
            raise NeverSent("a connection took too long")

        try:
            transport.write(data)  # From here on, the request may have arrived.
            while not answers:
                await connection.receive(deadline)
            answer, is_head = answers.popleft(), request.method == "HEAD"
            response = Response(answer.status, end_to_end(answer.headers), b"", answer.reason)
            if stream and answer.status < 300 and not (answer.is_complete or is_head):
                response.stream = _Stream(connection, answer, timeout)
                return _with_length(response, answer)
            while not (answer.is_complete or is_head):
                await _receive_body(connection, answer, deadline)
                if len(answer.body) > LARGEST_ANSWER:
                    raise NoAnswer(f"the answer is larger than {LARGEST_ANSWER} bytes")
        except BaseException as error:
            connection.abort()
            if isinstance(error, TimeoutError):
                raise NoAnswer("no answer came in time", timed_out=True) from error
            if isinstance(error, Malformed):
                raise NoAnswer(f"the answer is not valid HTTP ({error})") from error
            if isinstance(error, _FAILURES):
                raise NoAnswer("the connection closed before an answer") from error
            raise

        # A provider may answer before it has read the whole request. After HEAD, the parser still expects a body.
        if is_head or not answer.keep_alive or transport.is_closing() or transport.get_write_buffer_size():
            connection.abort()
        else:
            connection.rest(answer)
            self._pool.keep(origin, connection)
        response.body = bytes(answer.body)
        return _with_length(response, answer) if is_head else response


class _Stream:
    def __init__(self, connection: ProviderConnection, answer: IncomingAnswer, timeout: int) -> None:
        self._connection = connection
        self._answer = answer
        self._longest_silence = timeout / SECOND

    async def chunks(self) -> AsyncIterator[bytes]:
        connection, answer = self._connection, self._answer
        while answer.body or not answer.is_complete:
            if chunk := bytes(answer.body):
                answer.body.clear()
                yield chunk
                continue
            try:
                await _receive_body(connection, answer, connection.loop.time() + self._longest_silence)
            except _FAILURES as error:
                raise NoAnswer("the answer broke off") from error

    def close(self) -> None:
        self._connection.abort()


async def _receive_body(connection: ProviderConnection, answer: IncomingAnswer, deadline: float) -> None:
    try:
        await connection.receive(deadline)
    except EOFError:
        is_chunked = "chunked" in ",".join(answer.headers.getall(TRANSFER_ENCODING, ())).lower()
        if is_chunked or CONTENT_LENGTH in answer.headers:
            raise
        answer.is_complete = True  # its body ends with its connection


def _with_length(response: Response, answer: IncomingAnswer) -> Response:
    if CONTENT_LENGTH in answer.headers:
        response.headers[CONTENT_LENGTH] = answer.headers[CONTENT_LENGTH]
    return response
