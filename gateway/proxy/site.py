"""A listening socket that keeps up with new connections while the event loop is busy.

uvloop accepts one connection in each turn of the loop. Under load a turn takes tens of milliseconds, so a caller
without a connection, or a health check, would wait behind all the others that have none.
"""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from gateway.config.model import Listen

_BACKLOG = 4096
_MOST_IN_A_TURN = 128

Protocols = Callable[[], asyncio.Protocol]


class CannotListen(Exception):
    """The text tells the operator why."""


async def listen(protocols: Protocols, address: Listen, tls: ssl.SSLContext | None) -> "Site":
    try:
        server = await asyncio.get_running_loop().create_server(
            protocols, address.host, address.port, ssl=tls, backlog=_BACKLOG
        )
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise CannotListen(f"cannot listen on {address}: {reason}") from error
    return Site(server, protocols, address.host, tls)


class Site:
    def __init__(
        self, server: asyncio.Server, protocols: Protocols, host: str, tls: ssl.SSLContext | None
    ) -> None:
        self.port: int = server.sockets[0].getsockname()[1]  # the one that was chosen, for port 0
        self.url = f"{'https' if tls else 'http'}://{Listen(host, self.port)}"
        self._server = server
        self._protocols = protocols
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[None]] = set()
        # Of the listening sockets, for a second reader.
        self._copies = [socket.socket(fileno=os.dup(each.fileno())) for each in server.sockets]
        for listening in self._copies:
            listening.setblocking(False)
            self._loop.add_reader(listening, self._accept, listening)

    def close(self) -> None:
        """Connections that are open stay so."""
        while self._copies:
            self._loop.remove_reader(listening := self._copies.pop())
            listening.close()
        self._server.close()

    def _accept(self, listening: socket.socket) -> None:
        with suppress(OSError):  # none is waiting; any other trouble is met by the loop's own accept too
            for _ in range(_MOST_IN_A_TURN):
                self._opening.add(task := self._loop.create_task(self._open(listening.accept()[0])))
                task.add_done_callback(self._opening.discard)

    async def _open(self, connection: socket.socket) -> None:
        with suppress(OSError):  # a failed handshake is the caller's to report
            await self._loop.connect_accepted_socket(self._protocols, connection, ssl=self._tls)
