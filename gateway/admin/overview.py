"""The state of the gateway and its upstreams."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from importlib.metadata import version

from aiohttp import web

from gateway.admin import lines
from gateway.admin.census import Census
from gateway.admin.exchange import Document, answer, moment
from gateway.admin.held import count_held
from gateway.admin.history import History
from gateway.admin.metrics import Metrics
from gateway.admin.vitals import Vitals
from gateway.clock import MINUTE, NEVER, SECOND
from gateway.delivery import upstream_state
from gateway.delivery.attempts.health import Health
from gateway.delivery.waiting import WaitingRoom
from gateway.message.record import SENT, UNDELIVERABLE, Status
from gateway.store.base import Store
from gateway.supervisor import Supervisor
from gateway.upstreams import Upstream, Upstreams


@dataclass
class ProcessState:
    """What only the running process knows."""

    loaded_at: int  # the policy file in force
    reload_failed_at: int = 0  # set while the file on disk cannot be used
    reload_error: str = ""
    draining: bool = False


class Overview:
    def __init__(
        self,
        store: Store,
        upstreams: Upstreams,
        health: defaultdict[str, Health],
        room: WaitingRoom,
        census: Census,
        history: History,
        metrics: Metrics,
        state: ProcessState,
        vitals: Vitals,
    ) -> None:
        self._store = store
        self._clock = store.clock
        self._upstreams = upstreams
        self._health = health
        self._room = room
        self._metrics = metrics
        self._state = state
        self._vitals = vitals
        self._started_at = self._clock.now()
        self._version = version("sendgate")
        self._census = census
        self._history = history

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/overview", self._overview),
        ]

    def start_loops(self, supervisor: Supervisor) -> None:
        supervisor.start("log_counts", self._census.warm, patience=5 * MINUTE)

    async def _status(self, request: web.Request) -> web.Response:
        """Needs no store."""
        config, state = self._upstreams.config, self._state
        return answer(
            {
                "version": self._version,
                "now": moment(self._clock.now()),
                "started_at": moment(self._started_at),
                "draining": state.draining,
                **self._vitals.status(),
                "upstreams": {name: upstream.provider for name, upstream in config.upstreams.items()},
                "clients": [client.name for client in config.clients],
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
        upstreams = dict(self._upstreams)
        states = await self._store.transact(
            lambda tx: {name: upstream_state.load(tx, name) for name in upstreams}
        )
        counts = await self._census.counts()
        reported = await lines.by_upstream(self._store, self._upstreams)
        messages: Counter[Status] = Counter()
        for each in counts.values():
            messages.update(each)
        attempts = self._metrics.attempts.totals("upstream", "outcome")
        receipts = self._metrics.receipts.totals("upstream", "receipt")
        traffic = await self._history.between(self._clock.now() - 10 * MINUTE, NEVER)
        ended = messages[SENT] + messages[UNDELIVERABLE]
        return answer(
            {
                "messages": messages,
                "undeliverable_share": messages[UNDELIVERABLE] / ended if ended else 0,
                "waiting_requests": len(self._room),
                "traffic": {
                    "step_seconds": traffic.step // SECOND,
                    "steps": [{"at": moment(at), "requests": each} for at, each in traffic.points.items()],
                },
                "unknown_routes": [
                    {
                        "upstream": name,
                        "route": shape,
                        "requests": seen.requests,
                        "last_at": moment(seen.last_at),
                        "refused": upstream.config.unknown_routes == "deny",
                    }
                    for name, upstream in upstreams.items()
                    for shape, seen in reversed(self._metrics.unknown_routes.recent(name).items())
                ],
                "upstreams": [
                    _health(
                        upstream,
                        self._health[name],
                        states[name],
                        await count_held(self._store, name),
                        self._clock.now(),
                    )
                    | {
                        "messages": counts.get(name, {}),
                        "attempts": attempts[name],
                        "receipts": receipts[name],
                        "lines": reported.get(name, []),
                    }
                    for name, upstream in upstreams.items()
                ],
            }
        )


def _health(
    upstream: Upstream, health: Health, state: upstream_state.UpstreamState, held: int, now: int
) -> Document:
    held_until = max((until for until in state.backoffs.values() if until > now), default=0)
    conditions = {
        "paused": state.paused,
        "credential_refused": held,
        "failing": health.is_failing,
        "backing_off": held_until,
    }
    return {
        "name": upstream.name,
        "provider": upstream.config.provider,
        "plan": upstream.config.plan or None,
        "health": next((name for name, holds in conditions.items() if holds), "ok"),
        "paused": state.paused,
        "backing_off_until": moment(held_until),
        "held_messages": held,
        "holds_credentials": upstream.config.credentials is not None,
        "in_flight": health.connections.total,
    }
