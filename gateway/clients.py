"""Who is calling: the client whose token a request carries."""

from collections.abc import Callable, Iterable

from multidict import istr

from gateway.config.model import Client, UpstreamConfig
from gateway.providers.base import Adapter
from gateway.wire import Request, Unreadable

TOKEN_HEADER = istr("Sendgate-Token")


class Clients:
    """One upstream's view of them. Tokens are looked up by a keyed hash, so no comparison's time tells of one."""

    def __init__(
        self, clients: Iterable[Client], upstream: UpstreamConfig, adapter: Adapter, tag: Callable[[str], str]
    ) -> None:
        self._by_token = {tag(token): client for client in clients for token in client.tokens}
        self._upstream, self._adapter, self._tag = upstream, adapter, tag
        self.allowed = {each.name: each for each in self._by_token.values() if each.reaches(upstream.name)}

    def identify(self, request: Request) -> str:
        """The client's name; empty if the file has none. Raises Unreadable. The request needs no body."""
        if not self._by_token:
            return ""
        in_place = self._find(self._adapter.secrets_in(request))
        if in_place and not self._upstream.credentials:
            raise Unreadable(
                f"this upstream holds no credentials: send the provider's own, and your token in {TOKEN_HEADER}",
                401,
            )
        client = in_place or self._find(request.headers.getall(TOKEN_HEADER, ()))
        if client is None:
            place = (
                "where the provider's secret would go" if self._upstream.credentials else f"in {TOKEN_HEADER}"
            )
            raise Unreadable(f"a client's token is needed, {place}", 401)
        if client.name not in self.allowed:
            raise Unreadable(f"the client {client.name} may not use this upstream", 403)
        return client.name

    def views_all(self, name: str) -> bool:
        """Whether this client may see other clients' messages, if there are any."""
        return name not in self.allowed or len(self.allowed) == 1 or self.allowed[name].views == "all"

    def _find(self, given: Iterable[str]) -> Client | None:
        return next(filter(None, (self._by_token.get(self._tag(each.strip())) for each in given)), None)
