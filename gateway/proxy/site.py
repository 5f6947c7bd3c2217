"""A listening socket that keeps up with new connections while the event loop is busy.

uvloop accepts one connection in each turn of the loop. Under load a turn takes tens of milliseconds, so a caller
without a connection, or a health check, would wait behind all the others that have none.
"""

import asyncio
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from aiohttp import web

_MOST_IN_A_TURN = 128


class Site(web.TCPSite):
    _copies: Sequence[socket.socket] = ()  # of the listening sockets, for a second reader

    async def start(self) -> None:
        await super().start()
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[None]] = set()
        sockets = cast(asyncio.Server, self._server).sockets
        self._copies = [socket.socket(fileno=os.dup(each.fileno())) for each in sockets]
        for listening in self._copies:
            listening.setblocking(False)
            self._loop.add_reader(listening, self._accept, listening)

    async def stop(self) -> None:
        for listening in self._copies:
            self._loop.remove_reader(listening)
            listening.close()
        await super().stop()

    def _accept(self, listening: socket.socket) -> None:
        with suppress(OSError):  # none is waiting; any other trouble is met by the loop's own accept too
            for _ in range(_MOST_IN_A_TURN):
                self._opening.add(task := self._loop.create_task(self._open(listening.accept()[0])))
                task.add_done_callback(self._opening.discard)

    async def _open(self, connection: socket.socket) -> None:
        assert self._runner.server
        with suppress(OSError):  # a failed handshake is the caller's to report
            await self._loop.connect_accepted_socket(self._runner.server, connection, ssl=self._ssl_context)
