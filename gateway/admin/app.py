"""The admin listener's routes."""

from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gateway.admin import auditing, campaigns, exchange, explain, files, guard, people, policies
from gateway.admin.attribution import Attribution
from gateway.admin.audit import AuditLog
from gateway.admin.census import Census
from gateway.admin.delivery_log import DeliveryLog
from gateway.admin.gauges import Gauges
from gateway.admin.held import Held
from gateway.admin.history import History
from gateway.admin.messages import Messages
from gateway.admin.metrics import Metrics
from gateway.admin.operator import Operator
from gateway.admin.overview import Overview, ProcessState
from gateway.admin.pauses import Pauses
from gateway.admin.room import Room
from gateway.admin.trial import Trial
from gateway.admin.usage import UsageReport
from gateway.admin.vitals import Vitals
from gateway.core import Gateway
from gateway.people.by_operator import OperatorChoices
from gateway.upkeep import Upkeep

__all__ = ["ProcessState", "create"]


def create(
    gateway: Gateway,
    metrics: Metrics,
    state: ProcessState,
    audit: AuditLog,
    history: History,
    attribution: Attribution,
) -> web.Application:
    store, vault, journal, catalog = gateway.store, gateway.vault, gateway.journal, gateway.catalog
    upstreams, room, health, lookup = gateway.upstreams, gateway.room, gateway.health, gateway.lookup
    log = DeliveryLog(store, journal, gateway.refusals, catalog, upstreams)
    operator = Operator(store, journal, gateway.ids, room, gateway.observer, catalog, upstreams)
    trial = Trial(store, vault, journal, gateway.judge, gateway.audiences, room, health, gateway.ids)
    choices = OperatorChoices(store, vault, catalog, upstreams, lookup, gateway.learning)
    vitals = Vitals(store, gateway.upkeep, gateway.shedder, gateway.supervisor)
    gauges = Gauges(metrics, store, log, gateway.usage, upstreams, health, room, gateway.tasks, vitals)
    overview = Overview(store, upstreams, health, room, Census(store, log), history, metrics, state, vitals)

    app = web.Application(
        middlewares=[
            exchange.errors_as_json,
            guard.guard(lambda: upstreams.config.admin),
            auditing.recording(audit, lambda: upstreams.config),
        ],
        client_max_size=upstreams.config.limits.body
        + 2**20,  # any request that the proxy takes can be explained
    )
    overview.start_loops(gateway.supervisor)
    gateway.supervisor.start("audit", audit.turn, woken=audit.woken)
    app.on_response_prepare.append(guard.add_headers)
    app.add_routes(
        [
            *_monitoring(vitals, gauges, state),
            *overview.routes(),
            *guard.routes(),
            *auditing.routes(audit),
            *Pauses(store, upstreams, operator).routes(),
            web.post("/api/clock/reset", partial(_reset_clock, gateway.upkeep)),
            *Messages(log, operator, lookup).routes(),
            *Held(store, vault, journal, upstreams).routes(),
            *campaigns.routes(store, catalog, upstreams),
            *policies.routes(upstreams, gateway.usage, metrics),
            *UsageReport(store, upstreams, gateway.usage, attribution).routes(),
            *Room(store, journal, upstreams, gateway.usage).routes(),
            *history.routes(),
            *explain.routes(upstreams, trial),
            *people.routes(lookup, gateway.erasure, choices, gateway.audiences.subscribers),
            *files.routes(),
        ]
    )
    return app


async def _reset_clock(upkeep: Upkeep, request: web.Request) -> web.Response:
    if upkeep.timekeeper:
        await upkeep.timekeeper.reset()
    return exchange.answer({"now": exchange.moment(upkeep.store.clock.now())})


def _monitoring(vitals: Vitals, gauges: Gauges, state: ProcessState) -> list[web.RouteDef]:
    async def healthz(request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readyz(request: web.Request) -> web.Response:
        reason = "draining" if state.draining else await vitals.why_unready()
        return web.json_response({"status": reason or "ready"}, status=503 if reason else 200)

    async def scrape(request: web.Request) -> web.Response:
        return web.Response(body=await gauges.scrape(), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    return [web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", scrape)]
