"""The proxy's listening ports: the gateway's own, and those that lead to one upstream each."""

import os
import ssl
from collections.abc import Iterable
from dataclasses import dataclass

from aiohttp import web

from gateway.config.model import Listen, UpstreamConfig
from gateway.delivery.reception import Reception
from gateway.people.webhooks import Relay, Webhooks
from gateway.proxy.listener import Listener, Load
from gateway.proxy.site import Site

_BACKLOG = 4096


class CannotListen(Exception):
    """The text tells the operator why."""


async def listen(runner: web.BaseRunner, address: Listen, tls: ssl.SSLContext | None) -> str:
    """Returns the URL, with the port that was chosen for port 0."""
    await runner.setup()
    try:
        await Site(runner, address.host, address.port, ssl_context=tls, backlog=_BACKLOG).start()
    except OSError as error:
        await runner.cleanup()
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise CannotListen(f"cannot listen on {address}: {reason}") from error
    return f"{'https' if tls else 'http'}://{Listen(address.host, runner.addresses[0][1])}"


@dataclass(eq=False, slots=True)
class Port:
    address: Listen
    listener: Listener
    runner: web.ServerRunner
    url: str

    async def stop_accepting(self) -> None:
        """Requests in progress are answered, and each answer closes its connection."""
        self.listener.is_draining = True
        for site in list(self.runner.sites):
            await site.stop()


class Ports:
    def __init__(
        self, reception: Reception, webhooks: Webhooks, relay: Relay, tls: ssl.SSLContext | None
    ) -> None:
        self._reception = reception
        self._webhooks = webhooks
        self._relay = relay
        self._tls = tls
        self._load = Load()
        self._opened: list[Port] = []  # with those that a reload gave up, which may still have callers
        self.of_upstreams: dict[str, Port] = {}

    @property
    def is_busy(self) -> bool:
        return any(port.listener.is_busy for port in self._opened)

    async def open(self, address: Listen, owner: str = "") -> Port:
        listener = Listener(self._reception, self._webhooks, self._relay, self._load, owner)
        runner = web.ServerRunner(listener, shutdown_timeout=0.1)
        self._opened.append(port := Port(address, listener, runner, await listen(runner, address, self._tls)))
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
                await port.stop_accepting()
            raise
        for port in set(old.values()).difference(new.values()):
            await port.stop_accepting()
        for name, port in new.items():
            port.listener.owner = name
        self.of_upstreams = new

    def _held(self, address: Listen, name: str) -> Port | None:
        """A port can pass from one upstream to another, as in a rename. Port 0 is a different one for each."""
        for owner, port in self.of_upstreams.items():
            if port.address == address and (address.port or owner == name):
                return port
        return None

    async def stop_accepting(self) -> None:
        for port in self._opened:
            await port.stop_accepting()

    async def close(self) -> None:
        while self._opened:
            await self._opened.pop().runner.cleanup()
