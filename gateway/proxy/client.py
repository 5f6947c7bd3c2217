"""Reaching providers, with every one of aiohttp's conveniences turned off."""

import ssl
from collections.abc import AsyncIterator, Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp.connector import Connection
from yarl import URL

from gateway.clock import SECOND
from gateway.config.model import Upstream
from gateway.delivery.ports import NeverSent, NoAnswer
from gateway.proxy.headers import end_to_end
from gateway.wire import Request, Response, json_response

LARGEST_ANSWER = 32 * 2**20  # of those that are not streamed

_CONNECT_TIMEOUT = 10
_RELAY_TIMEOUT = 45 * SECOND
# Shorter than servers keep theirs: a request written to a connection just as it closes has an unknown outcome.
_KEEP_IDLE = 4


class _Exchange:
    __slots__ = ("may_write", "written")

    def __init__(self, may_write: Callable[[], bool]) -> None:
        self.may_write = may_write
        self.written = False


_exchange: ContextVar[_Exchange] = ContextVar("exchange")


class _Connector(aiohttp.TCPConnector):
    """Marks the line between "never sent" and "may have arrived", and lets no request cross it twice."""

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        exchange = _exchange.get()
        if exchange.written:  # aiohttp repeats a GET, PUT or DELETE on its own
            raise NoAnswer("the connection closed before an answer")
        connection = await super().connect(*args, **kwargs)
        if not exchange.may_write():
            connection.release()
            raise NeverSent("a connection took too long")
        exchange.written = True
        return connection


class _Body:
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response

    async def chunks(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._response.content.iter_any():
                yield chunk
        except (aiohttp.ClientError, TimeoutError) as error:
            raise NoAnswer("the answer broke off") from error

    def close(self) -> None:
        self._response.release()


class HttpClient:
    def __init__(self) -> None:
        self._sessions: dict[tuple[str, Path | None], aiohttp.ClientSession] = {}

    async def send(
        self, upstream: Upstream, request: Request, *, stream: bool, may_write: Callable[[], bool]
    ) -> Response:
        # The path is empty or starts with a slash, so nothing in it can change the host.
        target = (
            f"{upstream.url}{request.path}?{request.query}" if request.query else upstream.url + request.path
        )
        session = self._session(upstream.name, upstream.ca)
        return await _exchange_with(session, target, request, upstream.timeout, stream, may_write)

    async def relay(self, url: str, request: Request) -> Response:
        """Pass a webhook on to the app."""
        base = str(URL(url))
        target = f"{base}{'&' if '?' in base else '?'}{request.query}" if request.query else base
        try:
            return await _exchange_with(
                self._session("", None), target, request, _RELAY_TIMEOUT, False, lambda: True
            )
        except (NeverSent, NoAnswer) as error:
            return json_response(502, {"error": f"the event was recorded, but not relayed: {error}"})

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    def _session(self, name: str, ca: Path | None) -> aiohttp.ClientSession:
        if (session := self._sessions.get((name, ca))) is None:
            try:
                trust = ssl.create_default_context(cafile=ca) if ca else True
            except OSError as error:
                raise NeverSent(f"the upstream's ca file cannot be used ({error.strerror})") from error
            session = self._sessions[name, ca] = aiohttp.ClientSession(
                connector=_Connector(
                    limit=0, keepalive_timeout=_KEEP_IDLE, ssl=trust
                ),  # delivery bounds them
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            )
        return session


async def _exchange_with(
    session: aiohttp.ClientSession,
    url: str,
    request: Request,
    timeout: int,
    stream: bool,
    may_write: Callable[[], bool],
) -> Response:
    _exchange.set(exchange := _Exchange(may_write))
    seconds = timeout / SECOND
    limits = aiohttp.ClientTimeout(
        total=None if stream else seconds,
        sock_read=seconds if stream else None,
        sock_connect=min(seconds, _CONNECT_TIMEOUT),
        ceil_threshold=float("inf"),
    )
    try:
        answer = await session.request(
            request.method,
            URL(url, encoded=True),
            headers=request.headers,
            data=request.body or None,
            allow_redirects=False,
            timeout=limits,
        )
        response = Response(answer.status, end_to_end(answer.headers), reason=answer.reason)
        is_streamed = stream and answer.status < 300 and not answer.content.is_eof()
        if (is_streamed or request.method == "HEAD") and "Content-Length" in answer.headers:
            response.headers["Content-Length"] = answer.headers["Content-Length"]
        if is_streamed:
            response.stream = _Body(answer)
        else:
            response.body = await _read(answer)
    except (aiohttp.ClientError, OSError, ValueError) as error:
        # aiohttp's own messages quote the URL, which may hold an address.
        if not exchange.written:
            raise NeverSent(f"could not connect ({type(error).__name__})") from error
        if isinstance(error, TimeoutError):
            raise NoAnswer("no answer came in time", timed_out=True) from error
        raise NoAnswer("the connection closed before an answer") from error
    return response


async def _read(answer: aiohttp.ClientResponse) -> bytes:
    try:
        if answer.content.is_eof():
            return answer.content.read_nowait()
        body = bytearray()
        async for chunk in answer.content.iter_any():
            body += chunk
            if len(body) > LARGEST_ANSWER:
                raise NoAnswer(f"the answer is larger than {LARGEST_ANSWER} bytes")
        return bytes(body)
    finally:
        answer.release()
