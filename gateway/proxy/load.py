"""The requests in progress, which `limits` bounds. The listeners of all ports share them."""

from collections import defaultdict

from gateway.shares import Shared
from gateway.upstreams import Upstream, Upstreams
from gateway.wire import Unreadable

Source = tuple[str, str | None]  # an upstream, and its client; None for its webhooks


class Load:
    """Anybody can post a webhook, so those have room of their own, beside the callers'."""

    def __init__(self, upstreams: Upstreams) -> None:
        self._upstreams = upstreams
        self._requests: defaultdict[tuple[str, bool], Shared] = defaultdict(Shared)
        self._callers_bytes, self._webhooks_bytes = Shared(), Shared()

    def enter(self, upstream: Upstream, client: str | None) -> Source:
        """Raises Unreadable."""
        requests, most = self._requests[upstream.name, client is None], self._upstreams.config.limits.callers
        if not requests.take(client, most, len(upstream.clients.allowed) if client else 1):
            whose = f", and {client} has its share" if client else ""
            raise Unreadable(
                f"{requests.total} requests to this upstream are in progress already{whose}", 503
            )
        return upstream.name, client

    def reserve(self, source: Source, size: int, instead_of: int) -> int:
        """Room for a body. Raises Unreadable, and the source then holds what it did."""
        limits = self._upstreams.config.limits
        if size > limits.body:
            raise Unreadable(f"the body is larger than {limits.body} bytes", 413)
        if source[1] is None:
            held, most, sources = (
                self._webhooks_bytes,
                max(limits.buffered // 4, limits.body),
                len(self._upstreams),
            )
        else:
            held, most, sources = self._callers_bytes, limits.buffered, self._upstreams.sources
        if not held.take(source, most, sources, size, instead_of):
            raise Unreadable(f"requests in progress hold {held.total} bytes already, of {most}", 503)
        return size

    def release(self, source: Source, reserved: int) -> None:
        (self._webhooks_bytes if source[1] is None else self._callers_bytes).give_back(source, reserved)

    def leave(self, source: Source, reserved: int) -> None:
        upstream, client = source
        self._requests[upstream, client is None].give_back(client)
        self.release(source, reserved)
