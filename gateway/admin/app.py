"""The admin listener's routes."""

from dataclasses import dataclass

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gateway import keys
from gateway.admin.metrics import Metrics
from gateway.delivery.gateway import Gateway
from gateway.store.base import StoreUnavailable


@dataclass
class ProcessState:
    """What only the running process knows."""

    loaded_at: int  # the policy file in force
    reload_failed_at: int = 0  # set while the file on disk cannot be used
    reload_error: str = ""
    draining: bool = False


def create(gateway: Gateway, metrics: Metrics, state: ProcessState) -> web.Application:
    async def healthz(request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readyz(request: web.Request) -> web.Response:
        if state.draining:
            return web.json_response({"status": "draining"}, status=503)
        try:
            await gateway.ctx.store.get(keys.heartbeat(gateway.ctx.instance))
        except StoreUnavailable:
            return web.json_response({"status": "the store is unavailable"}, status=503)
        if not gateway.upkeep.store_is_up:
            return web.json_response({"status": "the store takes no writes"}, status=503)
        return web.json_response({"status": "ready"})

    async def scrape(request: web.Request) -> web.Response:
        return web.Response(
            body=await metrics.scrape(gateway), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    app = web.Application()
    app.add_routes([web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", scrape)])
    return app
