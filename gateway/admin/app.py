"""The admin listener's routes."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gateway import keys
from gateway.admin import campaigns, exchange, explain, files, guard, people, policies
from gateway.admin.messages import Messages
from gateway.admin.metrics import Metrics
from gateway.admin.overview import Overview, ProcessState
from gateway.delivery.gateway import Gateway
from gateway.store.base import StoreUnavailable

__all__ = ["ProcessState", "create"]


def create(gateway: Gateway, metrics: Metrics, state: ProcessState) -> web.Application:
    ctx = gateway.ctx
    app = web.Application(
        middlewares=[exchange.errors_as_json, guard.guard(lambda: ctx.config.admin)],
        client_max_size=ctx.config.limits.body + 2**20,  # any request that the proxy takes can be explained
    )
    overview = Overview(ctx, metrics, state)
    app.cleanup_ctx.append(overview.in_background)
    app.on_response_prepare.append(guard.add_headers)
    app.add_routes(
        [
            *_monitoring(gateway, metrics, state),
            *overview.routes(),
            *Messages(ctx).routes(),
            *campaigns.routes(ctx),
            *policies.routes(gateway, metrics),
            *explain.routes(gateway),
            *people.routes(gateway),
            *files.routes(),
        ]
    )
    return app


def _monitoring(gateway: Gateway, metrics: Metrics, state: ProcessState) -> list[web.RouteDef]:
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

    return [web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", scrape)]
