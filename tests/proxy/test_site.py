import asyncio
import socket
from contextlib import ExitStack

import uvloop

from gateway.config.model import Listen
from gateway.proxy.server import Server
from gateway.proxy.site import listen


def test_connections_that_wait_are_accepted_together_not_one_in_each_turn_of_the_loop():
    async def accepted_within(turns):
        site = await listen(server := Server(None), Listen("127.0.0.1", 0), None)
        with ExitStack() as callers:
            for _ in range(100):
                callers.enter_context(socket.create_connection(("127.0.0.1", site.port)))
            for _ in range(turns):
                await asyncio.sleep(0)
            accepted = len(server.connections)
        site.close()
        await server.close()
        return accepted

    assert uvloop.run(accepted_within(turns=20)) == 100
