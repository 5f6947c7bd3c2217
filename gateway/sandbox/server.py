"""Serves every stand-in on one port, with the faults that need a connection or a wait."""

import asyncio
import ssl
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import aiohttp
from aiohttp import web
from yarl import URL

from gateway.sandbox.control import Control
from gateway.sandbox.standin import NO_ANSWER, StandIn
from gateway.sandbox.standins import StandIns
from gateway.sandbox.wire import MAX_BODY, Response, Webhook

WEBHOOK_TIMEOUT = aiohttp.ClientTimeout(total=15)


class Sandbox(StandIns):
    """`async with Sandbox() as box:` serves OneSignal at `box.url + "/onesignal"`, and so on."""

    def __init__(
        self,
        now: Callable[[], float] = time.time,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        tls: ssl.SSLContext | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(now)
        for standin in self.standins.values():
            standin.faults.seed = seed
            standin.on_webhook = partial(self._post_later, standin)
        self._host, self._port, self._tls = host, port, tls
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def url(self) -> str:
        return str(URL.build(scheme="https" if self._tls else "http", host=self._host, port=self._port))

    async def __aenter__(self) -> Self:
        app = web.Application(client_max_size=MAX_BODY)
        app.add_routes(Control(self, self.post).routes())
        for name, standin in self.standins.items():
            app.router.add_route("*", f"/{name}/{{path:(?s:.*)}}", partial(self._serve, standin))
        self._runner = web.AppRunner(app, access_log=None, auto_decompress=False, shutdown_timeout=1)
        await self._runner.setup()
        try:
            await web.TCPSite(
                self._runner, self._host, self._port, ssl_context=self._tls, backlog=4096
            ).start()
        except OSError:
            await self._runner.cleanup()
            raise
        self._port = self._runner.addresses[0][1]
        self._client = aiohttp.ClientSession(timeout=WEBHOOK_TIMEOUT)
        self._closing = False
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._closing = True
        await self._runner.cleanup()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._client.close()

    async def post(self, webhook: Webhook) -> Response:
        """Post a webhook once, and return its receiver's answer."""
        if not webhook.url:
            raise ValueError("set the stand-in's webhook_url first")
        url = URL(webhook.url, encoded=True)  # a signature may cover the URL's exact spelling
        async with self._client.post(
            url, headers=webhook.headers, data=webhook.body, allow_redirects=False
        ) as reply:
            return Response(reply.status, reply.headers, await reply.read())

    def _post_later(self, standin: StandIn[Any], webhook: Webhook) -> None:
        async def post() -> None:
            try:
                taken = (await self.post(webhook)).status < 300
            except (aiohttp.ClientError, TimeoutError, ValueError):
                taken = False
            standin.counters["webhooks" if taken else "webhooks_failed"] += 1

        task = asyncio.create_task(post())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, standin: StandIn[Any], request: web.Request) -> web.Response:
        try:
            body = await request.read()
        except ConnectionError:  # the client left before its request was whole
            return web.Response(status=400)
        faults = standin.faults
        fault = faults.draw(request.path)
        if delay := faults.arrival_delay():
            await asyncio.sleep(delay)
        target = request.raw_path[request.raw_path.index("/", 1) :]
        response = standin.handle(request.method, target, request.headers, body, fault)
        if faults.latency:
            await asyncio.sleep(faults.latency)
        if response is not NO_ANSWER:
            return web.Response(status=response.status, headers=response.headers, body=response.body)
        while fault in ("hang_before", "hang_after") and request.transport and not self._closing:
            await asyncio.sleep(0.05)
        if request.transport:
            request.transport.abort()
        return web.Response()
