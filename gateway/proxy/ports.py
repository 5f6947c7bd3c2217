"""The proxy's listening ports: the gateway's own, and those that lead to one upstream each."""

import asyncio
import ssl
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.config.model import Listen, UpstreamConfig
from gateway.delivery.reception import Reception
from gateway.people.webhooks import Relay, Webhooks
from gateway.proxy.listener import Listener
from gateway.proxy.load import Load
from gateway.proxy.site import CannotListen, Site, listen


@dataclass(eq=False, slots=True)
class Port:
    address: Listen
    listener: Listener
    site: Site

    def stop_accepting(self) -> None:
        """Requests in progress are answered, and each answer closes its connection."""
        self.listener.is_draining = True
        self.site.close()


class Ports:
    def __init__(
        self, reception: Reception, webhooks: Webhooks, relay: Relay, tls: ssl.SSLContext | None
    ) -> None:
        self._reception = reception
        self._webhooks = webhooks
        self._relay = relay
        self._tls = tls
        self._load = Load(reception.upstreams)
        self._opened: list[Port] = []  # with those that a reload gave up, which may still have callers
        self.of_upstreams: dict[str, Port] = {}

    @property
    def is_busy(self) -> bool:
        return any(port.listener.is_busy for port in self._opened)

    async def open(self, address: Listen, owner: str = "") -> Port:
        listener = Listener(self._reception, self._webhooks, self._relay, self._load, owner)
        self._opened.append(port := Port(address, listener, await listen(listener, address, self._tls)))
        return port

    async def assign(self, upstreams: Iterable[UpstreamConfig]) -> None:
        """Give each upstream the port that it asks for, and give up the others. If one cannot be had, none changes."""
        old, new = self.of_upstreams, {}
        try:
            for upstream in upstreams:
                if address := upstream.listen:
                    port = self._held(address, upstream.name) or await self.open(address, upstream.name)
                    new[upstream.name] = port
        except CannotListen:
            for port in set(new.values()).difference(old.values()):
                port.stop_accepting()
            raise
        for port in set(old.values()).difference(new.values()):
            port.stop_accepting()
        for name, port in new.items():
            port.listener.owner = name
        self.of_upstreams = new

    def _held(self, address: Listen, name: str) -> Port | None:
        """A port can pass from one upstream to another, as in a rename. Port 0 is a different one for each."""
        for owner, port in self.of_upstreams.items():
            if port.address == address and (address.port or owner == name):
                return port
        return None

    def stop_accepting(self) -> None:
        for port in self._opened:
            port.stop_accepting()

    async def close(self) -> None:
        self.stop_accepting()
        if self.is_busy:  # those whose wait ended with the drain are being told so
            await asyncio.sleep(0.2)
        while self._opened:
            await self._opened.pop().listener.close()
