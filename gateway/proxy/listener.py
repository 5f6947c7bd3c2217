"""The listener that clients and webhooks reach."""

import re
from urllib.parse import unquote

from yarl import URL

from gateway import codings
from gateway.clients import TOKEN_HEADER
from gateway.clock import SECOND
from gateway.delivery.ports import Caller
from gateway.delivery.reception import Reception
from gateway.people.webhooks import Relay, Webhooks
from gateway.proxy import headers
from gateway.proxy.load import Load, Source
from gateway.proxy.parser import IncomingRequest, Malformed
from gateway.proxy.server import CallerConnection, Server
from gateway.proxy.stages import next_stage
from gateway.upstreams import Upstream
from gateway.wire import (
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    Request,
    Response,
    Unreadable,
    codings_of,
    json_response,
)

OWN_PREFIX = "/_sendgate"

BODY_TIMEOUT = 60

_LEADING_SEGMENT = re.compile(r"/+([^/]*)")


class Listener(Server):
    def __init__(
        self, reception: Reception, webhooks: Webhooks, relay: Relay, load: Load, owner: str = ""
    ) -> None:
        """A port with an `owner` leads to that upstream alone."""
        super().__init__(self._handle)
        self.owner = owner
        self._reception = reception
        self._webhooks = webhooks
        self._upstreams = reception.upstreams
        self._clock = reception.store.clock
        self._relay = relay
        self._load = load
        self.callers = 0  # whose requests are in progress

    @property
    def is_busy(self) -> bool:
        return self.callers > 0 or self.is_writing

    async def _handle(self, connection: CallerConnection, incoming: IncomingRequest) -> None:
        target = incoming.target if incoming.target.startswith("/") else _without_origin(incoming.target)
        path, _, query = target.partition("?")
        upstream, path, is_webhook = self._route(incoming, path)
        if upstream is None or not target or incoming.method == "CONNECT":
            nowhere = json_response(404, {"errors": ["Sendgate: no upstream has this path's prefix"]})
            return connection.answer(incoming, nowhere)
        client = None if is_webhook else ""
        try:
            if self._upstreams.config.clients and not is_webhook:  # a stranger is given no room
                client = upstream.clients.identify(
                    Request(incoming.method, path, query, incoming.headers, b"")
                )
            source = self._load.enter(upstream, client)
        except Unreadable as error:
            return connection.answer(incoming, self._refusal(upstream, client, error))

        self.callers += 1
        caller = connection.caller = Caller(connection.is_lost, client)
        reserved = 0
        try:
            if "#" in target:
                raise Unreadable("a request's target cannot have a fragment")
            if not incoming.is_complete:
                await self._read_body(connection, incoming, source)
            request = Request(
                incoming.method, path, query, headers.end_to_end(incoming.headers), bytes(incoming.body)
            )
            incoming.body = bytearray()  # or a caller who waits would hold it twice
            reserved = self._load.reserve(source, _size(request, self._upstreams.config.limits.body), 0)

            if is_webhook:
                request.headers.popall(TOKEN_HEADER, None)
                scheme = "https" if connection.is_tls else "http"
                url = f"{scheme}://{incoming.headers.get('Host', '')}{target}"
                receipt = await self._webhooks.receive(upstream, request, url, self._relay)
                return connection.answer(incoming, receipt)
            await next_stage()
            job = self._reception.read(upstream, request, client or "")
            await next_stage()
            result = await self._reception.answer(job, caller)
            await next_stage()
            headers.explain(result, self._clock.now())
            if stream := result.response.stream:
                caller.watch(stream.close)
                return await connection.stream(incoming, result.response, stream)
            return connection.answer(incoming, result.response)
        except Unreadable as error:
            return connection.answer(incoming, self._refusal(upstream, client, error))
        finally:
            self.callers -= 1
            self._load.leave(source, reserved)

    def _route(self, incoming: IncomingRequest, path: str) -> tuple[Upstream | None, str, bool]:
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

    async def _read_body(
        self, connection: CallerConnection, incoming: IncomingRequest, source: Source
    ) -> None:
        """One that says how large it is has room before it is asked for. Any other finds room as it grows."""
        declared = int(incoming.headers.get(CONTENT_LENGTH, "").lstrip("0") or 0)
        reserved, deadline = self._load.reserve(source, declared, 0), connection.loop.time() + BODY_TIMEOUT
        try:
            connection.ask_for_body(incoming)
            while not incoming.is_complete:
                await connection.receive(deadline)
                reserved = self._load.reserve(source, declared or len(incoming.body), instead_of=reserved)
        except TimeoutError:
            incoming.keep_alive = False
            raise Unreadable(f"the body did not arrive within {BODY_TIMEOUT} seconds", 408) from None
        except Malformed as error:
            raise Unreadable(f"the body is not valid HTTP: {error}") from None
        except (EOFError, OSError):
            raise Unreadable("the body broke off") from None
        finally:
            self._load.release(source, reserved)

    def _refusal(self, upstream: Upstream, client: str | None, error: Unreadable) -> Response:
        wait = SECOND if error.status == 503 else None
        result = self._reception.refuse(upstream, error.status, error.reason, wait=wait, client=client or "")
        headers.explain(result, self._clock.now())
        return result.response


def _without_origin(target: str) -> str:
    """The path and query of a whole URL. Nothing for `*`, or for what is not a URL."""
    try:
        url = URL(target, encoded=True)
        return url.raw_path_qs if url.absolute else ""
    except ValueError:
        return ""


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


def _host_name(incoming: IncomingRequest) -> str:
    return incoming.headers.get("Host", "").partition(":")[0].removesuffix(".").lower()


def _size(request: Request, limit: int) -> int:
    """As sent or decompressed, whichever is larger. Past `limit`, it is not worked out."""
    if CONTENT_ENCODING not in request.headers:
        return len(request.body)
    try:
        return max(len(request.body), len(codings.decode(request.body, codings_of(request.headers), limit)))
    except codings.TooLarge:
        return limit + 1
    except codings.Undecodable:  # the adapter will say so, if it needs to read it
        return len(request.body)
