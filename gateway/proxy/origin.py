"""A base URL, and opening connections to it. Nothing here writes a request, so every failure is NeverSent."""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Mapping
from functools import cache
from math import inf
from pathlib import Path

import aiohappyeyeballs
from yarl import URL

from gateway.delivery.ports import NeverSent
from gateway.proxy.connection import encode_head
from gateway.proxy.egress import ForwardProxy, proxy_for
from gateway.proxy.parser import AnswerParser, Malformed
from gateway.proxy.pool import ProviderConnection
from gateway.wire import Headers, Request

# In seconds.
ADDRESSES_KEPT = 10
_NEXT_ADDRESS_AFTER = 0.25  # as RFC 8305 advises

_WITH_BODY = ("POST", "PUT", "PATCH")


class Origin:
    """A request only ever adds to its path, so none can choose the host."""

    def __init__(self, url: str, ca: Path | None, environ: Mapping[str, str]) -> None:
        """Raises ValueError, with a text for the operator."""
        parsed = URL(url)
        assert parsed.raw_host and parsed.port
        self._name = parsed.raw_host.removesuffix(".")
        self._authority = f"{parsed.host_subcomponent}:{parsed.port}"
        self._host = f"Host: {parsed.host_port_subcomponent}"
        self._path = parsed.raw_path if parsed.raw_path != "/" else ""
        self._query = parsed.raw_query_string
        self._tls = (_trusting(ca) if ca else _system_trust()) if parsed.scheme == "https" else None
        self._round_trip = inf  # the least seen: a busy gateway makes it look longer than it is
        self._proxy = proxy = proxy_for(parsed, environ)
        self._first_hop = _Host(proxy.host, proxy.port) if proxy else _Host(parsed.raw_host, parsed.port)

    def serialise(self, request: Request) -> bytes:
        query = "&".join(filter(None, (self._query, request.query))) if self._query else request.query
        target, body = (self._path + request.path or "/") + (query and f"?{query}"), request.body
        start = [f"{request.method} {target} HTTP/1.1", self._host]
        length = [f"Content-Length: {len(body)}"] if body or request.method in _WITH_BODY else []
        try:
            if " " in target:
                raise ValueError("a stray space")
            return encode_head(start, request.headers, *length) + body
        except ValueError:
            raise NeverSent("the request's head holds a stray space or line break") from None

    async def connect(self, timeout: float) -> ProviderConnection:
        try:
            async with asyncio.timeout(timeout):
                return await self._connect()
        except (OSError, EOFError, Malformed, UnicodeError) as error:
            way = " through the proxy" if self._proxy else ""
            raise NeverSent(f"could not connect{way} ({type(error).__name__})") from error

    async def _connect(self) -> ProviderConnection:
        loop, addresses = asyncio.get_running_loop(), await self._first_hop.addresses()
        began = loop.time()
        sock = await aiohappyeyeballs.start_connection(addresses, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER)
        try:
            if self._proxy:
                await self._tunnel(sock, self._proxy)
        except BaseException:
            sock.close()
            raise
        self._round_trip = min(self._round_trip, loop.time() - began)
        _, connection = await loop.create_connection(
            ProviderConnection, sock=sock, ssl=self._tls, server_hostname=self._name if self._tls else None
        )
        connection.round_trip = self._round_trip
        return connection

    async def _tunnel(self, sock: socket.socket, proxy: ForwardProxy) -> None:
        loop, parser, headers = asyncio.get_running_loop(), AnswerParser(), Headers(Host=self._authority)
        if proxy.authorization:
            headers["Proxy-Authorization"] = proxy.authorization
        await loop.sock_sendall(sock, encode_head([f"CONNECT {self._authority} HTTP/1.1"], headers))
        while not parser.answers:
            if parser.error or not (data := await loop.sock_recv(sock, 4096)):
                raise parser.error or EOFError
            parser.feed(data)
        if (status := parser.answers[0].status) >= 300:
            raise NeverSent(f"the proxy refused to connect (HTTP {status})")


class _Host:
    """Connections that open together share one look-up, and each starts at the next address."""

    def __init__(self, name: str, port: int) -> None:
        self._name = name
        self._port = port
        self._lookup: asyncio.Task[deque[aiohappyeyeballs.AddrInfoType] | OSError] | None = None
        self._expires = 0.0

    async def addresses(self) -> list[aiohappyeyeballs.AddrInfoType]:
        loop = asyncio.get_running_loop()
        if self._lookup is None or loop.time() >= self._expires:
            self._lookup, self._expires = loop.create_task(self._look_up()), loop.time() + ADDRESSES_KEPT
        if isinstance(found := await asyncio.shield(self._lookup), OSError):
            raise found
        addresses = list(found)
        found.rotate(-1)
        return addresses

    async def _look_up(self) -> deque[aiohappyeyeballs.AddrInfoType] | OSError:
        """A failure is returned, because everybody may have stopped waiting for it."""
        try:
            loop = asyncio.get_running_loop()
            return deque(await loop.getaddrinfo(self._name, self._port, type=socket.SOCK_STREAM))
        except OSError as error:
            self._expires = 0
            return error


def _trusting(ca: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise ValueError(f"the ca file {ca} cannot be used ({error.strerror})") from error
    context.set_alpn_protocols(["http/1.1"])
    return context


@cache
def _system_trust() -> ssl.SSLContext:
    return _trusting(None)
