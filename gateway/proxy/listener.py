"""The listener that clients and webhooks reach."""

import asyncio
import re
from collections import defaultdict
from dataclasses import dataclass, field
from urllib.parse import unquote

from aiohttp import HttpVersion11, web

from gateway import codings
from gateway.clock import SECOND
from gateway.delivery.ports import Caller
from gateway.delivery.reception import Reception
from gateway.people.webhooks import Relay, Webhooks
from gateway.proxy import answer, framing, headers
from gateway.upstreams import Upstream
from gateway.wire import Request, Response, Unreadable, codings_of, json_response

OWN_PREFIX = "/_sendgate"

_BODY_TIMEOUT = 60
_LONGEST_HEADER = 64 * 2**10
_MOST_HEADERS = 256
_LEADING_SEGMENT = re.compile(r"/+([^/]*)")


@dataclass(slots=True)
class Load:
    """What `limits` bounds. It is shared by the listeners of all ports."""

    in_progress: defaultdict[tuple[str, bool], int] = field(default_factory=lambda: defaultdict(int))
    buffered: int = 0


class Listener(web.Server):
    def __init__(
        self, reception: Reception, webhooks: Webhooks, relay: Relay, load: Load, owner: str = ""
    ) -> None:
        """A port with an `owner` leads to that upstream alone."""
        super().__init__(
            self._handle,
            handler_cancellation=False,  # a hang-up could stop a handler between sending and recording
            auto_decompress=False,
            access_log=None,
            max_line_size=_LONGEST_HEADER,
            max_field_size=_LONGEST_HEADER,
            max_headers=_MOST_HEADERS,
        )
        self.owner = owner
        self._reception = reception
        self._webhooks = webhooks
        self._upstreams = reception.upstreams
        self._clock = reception.store.clock
        self._relay = relay
        self.callers: dict[web.RequestHandler, Caller] = {}  # by connection, while a request is in progress
        self._load = load
        # While draining, each answer closes its connection, or busy callers would never be done.
        self.is_draining = False

    @property
    def is_busy(self) -> bool:
        transports = filter(None, (connection.transport for connection in self.connections))
        return bool(self.callers) or any(transport.get_write_buffer_size() for transport in transports)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        if caller := self.callers.get(handler):
            caller.hang_up()

    async def _handle(self, incoming: web.BaseRequest) -> web.StreamResponse:
        if not (target := incoming.raw_path).startswith("/"):
            target = incoming.rel_url.raw_path_qs
        path, _, query = target.partition("?")
        upstream, path, is_webhook = self._route(incoming, path)
        if upstream is None or (method := incoming.method) == "CONNECT":
            nowhere = json_response(404, {"errors": ["Sendgate: no upstream has this path's prefix"]})
            return self._answer(incoming, nowhere)
        # Each has its own room, so that a provider that hangs leaves room for the others and for its own webhooks.
        door = upstream.name, is_webhook
        if self._load.in_progress[door] >= (most := self._upstreams.config.limits.callers):
            return self._turn_away(
                incoming, upstream, 503, f"{most} requests to this upstream are in progress already"
            )

        self._load.in_progress[door] += 1
        connection = incoming.protocol
        caller = self.callers[connection] = Caller(connection.transport is None)
        reserved = 0
        try:
            if "#" in target:
                raise Unreadable("a request's target cannot have a fragment")
            if (content := incoming.content).is_eof():
                body = framing.arrived(content)
            else:
                reserved = self._reserve(incoming.content_length or 0)
                body = await self._read(incoming)
            request = Request(method, path, query, headers.end_to_end(incoming.headers), body)
            reserved = self._reserve(_size(request, self._upstreams.config.limits.body), instead_of=reserved)

            if is_webhook:
                url = f"{incoming.scheme}://{incoming.host}{target}"
                receipt = await self._webhooks.receive(upstream, request, url, self._relay)
                return self._answer(incoming, receipt)
            result = await self._reception.handle(upstream, request, caller)
            headers.explain(result, self._clock.now())
            if stream := result.response.stream:
                caller.watch(stream.close)
                return await answer.stream(
                    incoming, result.response, stream, keep_alive=self._keeps(incoming)
                )
            return self._answer(incoming, result.response)
        except Unreadable as error:
            return self._turn_away(incoming, upstream, error.status, error.reason)
        finally:
            del self.callers[connection]
            self._load.in_progress[door] -= 1
            self._load.buffered -= reserved

    def _route(self, incoming: web.BaseRequest, path: str) -> tuple[Upstream | None, str, bool]:
        """The upstream by port, host name or longest prefix; the rest of the path; and whether it is a webhook."""
        # An ingress opens this prefix to the internet, so no spelling of it may reach an upstream.
        if (own := _after_prefix(path, OWN_PREFIX)) is not None:
            return self._upstreams.get(own.removeprefix("/webhooks/").removesuffix("/")), "", True
        if self.owner:
            return self._upstreams.get(self.owner), path, False
        found, rest = None, path
        for upstream in self._upstreams.values():
            if upstream.config.hosts and _host_name(incoming) in upstream.config.hosts:
                return upstream, path, False
            after = _after_prefix(path, upstream.config.prefix)
            if after is not None and (found is None or len(after) < len(rest)):
                found, rest = upstream, after
        return found, rest, False

    def _reserve(self, size: int, instead_of: int = 0) -> int:
        limits = self._upstreams.config.limits
        if size > limits.body:
            raise Unreadable(f"the body is larger than {limits.body} bytes", 413)
        if self._load.buffered + size - instead_of > limits.buffered:
            raise Unreadable(f"requests in progress hold {limits.buffered} bytes already", 503)
        self._load.buffered += size - instead_of
        return size

    async def _read(self, incoming: web.BaseRequest) -> bytes:
        if incoming.version == HttpVersion11 and incoming.headers.get("Expect", "").lower() == "100-continue":
            await incoming.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            incoming.writer.output_size = 0
        body, reserved = bytearray(), 0
        try:
            async with asyncio.timeout(_BODY_TIMEOUT):
                async for chunk in incoming.content.iter_any():
                    body += chunk
                    if incoming.content_length is None:
                        reserved = self._reserve(len(body), instead_of=reserved)
        except TimeoutError:
            raise Unreadable(f"the body did not arrive within {_BODY_TIMEOUT} seconds", 408) from None
        except (web.RequestPayloadError, ConnectionError):
            raise Unreadable("the body broke off") from None
        finally:
            self._load.buffered -= reserved
        return bytes(body)

    def _answer(self, incoming: web.BaseRequest, response: Response) -> answer.Written:
        return answer.write(incoming, response, keep_alive=self._keeps(incoming))

    def _keeps(self, incoming: web.BaseRequest) -> bool:
        """Whether its connection may carry another request. A body that was never asked for may or may not follow."""
        is_in_step = "Expect" not in incoming.headers or incoming.content.is_eof()
        return incoming.keep_alive and is_in_step and not self.is_draining

    def _turn_away(
        self, incoming: web.BaseRequest, upstream: Upstream, status: int, reason: str
    ) -> answer.Written:
        result = self._reception.refuse(upstream, status, reason, wait=SECOND if status == 503 else None)
        headers.explain(result, self._clock.now())
        return self._answer(incoming, result.response)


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


def _host_name(incoming: web.BaseRequest) -> str:
    return incoming.headers.get("Host", "").partition(":")[0].removesuffix(".").lower()


def _size(request: Request, limit: int) -> int:
    """As sent or decompressed, whichever is larger. Past `limit`, it is not worked out."""
    if "Content-Encoding" not in request.headers:
        return len(request.body)
    try:
        return max(len(request.body), len(codings.decode(request.body, codings_of(request.headers), limit)))
    except codings.TooLarge:
        return limit + 1
    except codings.Undecodable:  # the adapter will say so, if it needs to read it
        return len(request.body)
