import asyncio
import socket
from contextlib import ExitStack

import uvloop
from aiohttp import web

from gateway.proxy.site import Site


def test_connections_that_wait_are_accepted_together_not_one_in_each_turn_of_the_loop():
    async def accepted_within(turns):
        runner = web.ServerRunner(server := web.Server(None), shutdown_timeout=0.1)
        await runner.setup()
        await Site(runner, "127.0.0.1", 0).start()
        with ExitStack() as callers:
            for _ in range(100):
                callers.enter_context(socket.create_connection(runner.addresses[0]))
            for _ in range(turns):
                await asyncio.sleep(0)
            accepted = len(server.connections)
        await runner.cleanup()
        return accepted

    assert uvloop.run(accepted_within(turns=20)) == 100
