"""The listener that clients and webhooks reach."""

import asyncio
import re
from contextlib import suppress
from urllib.parse import unquote

from aiohttp import HttpVersion11, web

from gateway.clock import SECOND
from gateway.delivery.context import Route
from gateway.delivery.gateway import Gateway
from gateway.delivery.people.webhooks import Relay
from gateway.delivery.ports import Caller, NoAnswer
from gateway.proxy import headers
from gateway.wire import Request, Response, Stream, Unreadable, json_response

OWN_PREFIX = "/_sendgate"

_BODY_TIMEOUT = 60
_LEADING_SEGMENT = re.compile(r"/+([^/]*)")


class Listener(web.Server):
    def __init__(self, gateway: Gateway, relay: Relay) -> None:
        # A handler that was cancelled by a hang-up could stop between sending and recording.
        super().__init__(self._handle, handler_cancellation=False, auto_decompress=False, access_log=None)
        self._gateway = gateway
        self._ctx = gateway.ctx
        self._relay = relay
        self.callers: dict[web.RequestHandler, Caller] = {}  # by connection, while a request is in progress
        self._buffered = 0

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        if caller := self.callers.get(handler):
            caller.hang_up()

    async def _handle(self, incoming: web.BaseRequest) -> web.StreamResponse:
        target = incoming.raw_path if incoming.raw_path.startswith("/") else incoming.rel_url.raw_path_qs
        path, _, query = target.partition("?")
        # An ingress opens this prefix to the internet, so no spelling of it may reach an upstream.
        own_path = _after_prefix(path, OWN_PREFIX)
        is_webhook = own_path is not None
        route, path = self._route(path) if own_path is None else self._webhook_route(own_path)
        if route is None or incoming.method == "CONNECT":
            return _plain(json_response(404, {"errors": ["Sendgate: no upstream has this path's prefix"]}))
        if len(self.callers) >= (limits := self._ctx.config.limits).callers:
            return self._turn_away(route, 503, f"{limits.callers} requests are in progress already")

        caller = self.callers[incoming.protocol] = Caller()
        caller.is_gone = incoming.transport is None
        reserved = 0
        try:
            if "#" in target:
                raise Unreadable("a request's target cannot have a fragment")
            request = Request(incoming.method, path, query, headers.end_to_end(incoming.headers), b"")
            self._reserve(size := incoming.content_length or 0)
            reserved = size
            request.body = await self._read(incoming)
            if (size := _size(request)) != reserved:
                self._reserve(size, instead_of=reserved)
                reserved = size

            if is_webhook:
                url = f"{incoming.scheme}://{incoming.host}{target}"
                return _plain(await self._gateway.webhooks.receive(route, request, url, self._relay))
            result = await self._gateway.handle(route, request, caller)
            headers.explain(result, self._ctx.clock.now())
            response = result.response
            return (
                await _stream(incoming, caller, response, response.stream)
                if response.stream
                else _plain(response)
            )
        except Unreadable as error:
            return self._turn_away(route, error.status, error.reason)
        finally:
            del self.callers[incoming.protocol]
            self._buffered -= reserved

    def _route(self, path: str) -> tuple[Route | None, str]:
        """The upstream with the longest prefix, and the rest of the path, as it was sent."""
        found, rest = None, path
        for route in self._ctx.routes.values():
            after = _after_prefix(path, route.upstream.prefix)
            if after is not None and (found is None or len(after) < len(rest)):
                found, rest = route, after
        return found, rest

    def _webhook_route(self, path: str) -> tuple[Route | None, str]:
        return self._ctx.routes.get(path.removeprefix("/webhooks/").removesuffix("/")), ""

    def _reserve(self, size: int, instead_of: int = 0) -> None:
        limits = self._ctx.config.limits
        if size > limits.body:
            raise Unreadable(f"the body is larger than {limits.body} bytes", 413)
        if self._buffered + size - instead_of > limits.buffered:
            raise Unreadable(f"requests in progress hold {limits.buffered} bytes already", 503)
        self._buffered += size - instead_of

    async def _read(self, incoming: web.BaseRequest) -> bytes:
        content = incoming.content
        if content.is_eof():
            return content.read_nowait()
        if incoming.version == HttpVersion11 and incoming.headers.get("Expect", "").lower() == "100-continue":
            await incoming.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            incoming.writer.output_size = 0
        body, reserved = bytearray(), 0
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                async for chunk in content.iter_any():
                    body += chunk
                    if incoming.content_length is None:
                        self._reserve(len(body), instead_of=reserved)
                        reserved = len(body)
        except TimeoutError:
            raise Unreadable(f"the body did not arrive within {_BODY_TIMEOUT} seconds", 408) from None
        except (web.RequestPayloadError, ConnectionError):
            raise Unreadable("the body broke off") from None
        finally:
            self._buffered -= reserved
        return bytes(body)

    def _turn_away(self, route: Route, status: int, reason: str) -> web.StreamResponse:
        result = self._gateway.refuse(route, status, reason, wait=SECOND if status == 503 else None)
        headers.explain(result, self._ctx.clock.now())
        return _plain(result.response)


def _after_prefix(path: str, prefix: str) -> str | None:
    if path.startswith(prefix) and path[len(prefix) : len(prefix) + 1] in ("", "/"):
        return path[len(prefix) :]
    if "%" not in path and "//" not in path:
        return None
    position = 0
    for expected in prefix.split("/")[1:]:
        if not (segment := _LEADING_SEGMENT.match(path, position)) or unquote(segment[1]) != expected:
            return None
        position = segment.end()
    return path[position:]


def _size(request: Request) -> int:
    if "Content-Encoding" in request.headers:
        with suppress(Unreadable):  # the adapter will say so, if it needs to read it
            return max(len(request.body), len(request.content()))
    return len(request.body)


class _Verbatim(web.StreamResponse):
    """Without the Server and Content-Type that aiohttp adds to an answer that has none."""

    async def _prepare_headers(self) -> None:
        absent = [name for name in ("Server", "Content-Type") if name not in self.headers]
        await super()._prepare_headers()
        for name in absent:
            self.headers.popall(name, None)


class _VerbatimWhole(_Verbatim, web.Response):
    pass


def _plain(response: Response) -> web.StreamResponse:
    return _VerbatimWhole(
        status=response.status,
        reason=response.reason,
        headers=headers.writable(response.headers),
        body=response.body,
    )


async def _stream(
    incoming: web.BaseRequest, caller: Caller, response: Response, body: Stream
) -> web.StreamResponse:
    outgoing = _Verbatim(
        status=response.status, reason=response.reason, headers=headers.writable(response.headers)
    )
    caller.watch(body.close)
    try:
        await outgoing.prepare(incoming)
        async for chunk in body.chunks():
            await outgoing.write(chunk)
    except (NoAnswer, ConnectionError):
        if incoming.transport:  # so that the caller does not take a part for the whole
            incoming.transport.abort()
    finally:
        body.close()
    return outgoing
