"""The state of the gateway and its upstreams, and the emergency stop."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import structlog
from aiohttp import web

from gateway.admin import activity
from gateway.admin.census import Census
from gateway.admin.exchange import ApiError, Document, answer, moment
from gateway.admin.metrics import Metrics
from gateway.clock import SECOND
from gateway.config.problems import suggest
from gateway.delivery import gate
from gateway.delivery.context import Context, Route
from gateway.delivery.message import SENT, UNDELIVERABLE, Status
from gateway.delivery.operating import operator

log = structlog.get_logger()


@dataclass
class ProcessState:
    """What only the running process knows."""

    loaded_at: int  # the policy file in force
    reload_failed_at: int = 0  # set while the file on disk cannot be used
    reload_error: str = ""
    draining: bool = False


class Overview:
    def __init__(self, ctx: Context, metrics: Metrics, state: ProcessState) -> None:
        self._ctx = ctx
        self._metrics = metrics
        self._state = state
        self._started_at = ctx.clock.now()
        self._version = version("sendgate")
        self._census = Census(ctx)
        self._traffic = activity.Traffic(metrics, ctx.clock)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/overview", self._overview),
            web.post("/api/upstreams/{name}/pause", partial(self._set_paused, True)),
            web.post("/api/upstreams/{name}/resume", partial(self._set_paused, False)),
        ]

    async def in_background(self, app: web.Application) -> AsyncIterator[None]:
        tasks = [
            asyncio.create_task(work) for work in (self._traffic.keep_sampling(), self._census.keep_warm())
        ]
        yield
        for task in tasks:
            task.cancel()

    async def _status(self, request: web.Request) -> web.Response:
        """Needs no store."""
        config, state = self._ctx.config, self._state
        return answer(
            {
                "version": self._version,
                "now": moment(self._ctx.clock.now()),
                "started_at": moment(self._started_at),
                "draining": state.draining,
                "upstreams": {name: upstream.provider for name, upstream in config.upstreams.items()},
                "policies": [policy.name for policy in config.all_policies()],
                "reload": {
                    "file": config.path.name,
                    "loaded_at": moment(state.loaded_at),
                    "failed_at": moment(state.reload_failed_at),
                    "error": state.reload_error or None,
                    "warnings": config.warnings,
                },
            }
        )

    async def _overview(self, request: web.Request) -> web.Response:
        ctx, routes = self._ctx, self._ctx.routes
        gates = await ctx.store.transact(lambda tx: {name: gate.load(tx, name) for name in routes})
        counts = await self._census.counts()
        messages: Counter[Status] = Counter()
        for each in counts.values():
            messages.update(each)
        attempts = activity.totals(self._metrics.attempts, "upstream", "outcome")
        ended = messages[SENT] + messages[UNDELIVERABLE]
        return answer(
            {
                "messages": messages,
                "undeliverable_share": messages[UNDELIVERABLE] / ended if ended else 0,
                "waiting_requests": len(ctx.room),
                "traffic": {"step_seconds": activity.STEP // SECOND, "steps": self._traffic.steps()},
                "upstreams": [
                    _health(route, gates[name], ctx.clock.now())
                    | {"messages": counts.get(name, {}), "attempts": attempts[name]}
                    for name, route in routes.items()
                ],
            }
        )

    async def _set_paused(self, paused: bool, request: web.Request) -> web.Response:
        if (name := request.match_info["name"]) not in self._ctx.routes:
            raise ApiError(404, f"there is no such upstream; {suggest(name, self._ctx.routes)}")
        await operator.set_paused(self._ctx, name, paused)
        log.warning("paused by an operator" if paused else "resumed by an operator", upstream=name)
        return answer({"name": name, "paused": paused})


def _health(route: Route, state: gate.Gate, now: int) -> Document:
    held_until = max((until for until in state.holds.values() if until > now), default=0)
    conditions = {"paused": state.paused, "failing": route.health.breaker.is_open, "backing_off": held_until}
    return {
        "name": route.name,
        "provider": route.upstream.provider,
        "plan": route.upstream.plan or None,
        "health": next((name for name, holds in conditions.items() if holds), "ok"),
        "paused": state.paused,
        "backing_off_until": moment(held_until),
        "in_flight": route.health.connections,
    }
