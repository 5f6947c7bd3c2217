"""The metrics that are read off the gateway and its store at each scrape."""

import asyncio
from collections import defaultdict

from prometheus_client import generate_latest

from gateway import keys
from gateway.admin import lines
from gateway.admin.attribution import has_many_counts
from gateway.admin.delivery_log import DeliveryLog
from gateway.admin.held import count_held
from gateway.admin.metrics import Metrics
from gateway.admin.vitals import Vitals
from gateway.clock import SECOND
from gateway.delivery import pauses
from gateway.delivery.attempts.health import Health
from gateway.delivery.waiting import WaitingRoom
from gateway.journal import notifications
from gateway.journal.messages import due_members
from gateway.journal.usage import Usage
from gateway.message.ids import created_at
from gateway.message.record import DEFERRED, SENT, UNDELIVERABLE, UNKNOWN
from gateway.store.base import Store, StoreUnavailable
from gateway.tasks import Tasks
from gateway.upstreams import Upstreams

# An overloaded gateway is slow to read its store. The scrape then has the last reading, and current counters.
_SECONDS_FOR_THE_STORE = 2
_IN_OUTBOX = (DEFERRED, UNDELIVERABLE, UNKNOWN)


class Gauges:
    def __init__(
        self,
        metrics: Metrics,
        store: Store,
        log: DeliveryLog,
        usage: Usage,
        upstreams: Upstreams,
        health: defaultdict[str, Health],
        room: WaitingRoom,
        tasks: Tasks,
        vitals: Vitals,
    ) -> None:
        self._metrics, self._store, self._log, self._usage = metrics, store, log, usage
        self._upstreams, self._health, self._room, self._tasks = upstreams, health, room, tasks
        self._vitals = vitals
        self._reading: asyncio.Task[None] | None = None

    async def scrape(self) -> bytes:
        self._metrics.breaker.clear()
        for name in self._upstreams:
            self._metrics.breaker.labels(name).set(self._health[name].is_failing)
            self._metrics.start_series(name)
        self._metrics.waiting.set(len(self._room))
        sent, undeliverable = (
            sum(count for (_, end), count in self._metrics.messages.counts.items() if end == status)
            for status in (SENT, UNDELIVERABLE)
        )
        self._metrics.undeliverable.set(undeliverable / max(1, undeliverable + sent))
        self._vitals.report(self._metrics)
        if self._reading is None or self._reading.done():
            self._reading = self._tasks.spawn(self._try_store())
        await asyncio.wait([self._reading], timeout=_SECONDS_FOR_THE_STORE)
        return generate_latest(self._metrics.registry)

    async def _try_store(self) -> None:
        try:
            await self._read_store()
            self._metrics.store_up.set(self._vitals.store_takes_writes)
        except StoreUnavailable:
            self._metrics.store_up.set(0)

    async def _read_store(self) -> None:
        upstreams = await self._log.upstream_names()
        for status in _IN_OUTBOX:
            self._metrics.outbox.labels(status).set(
                sum([await self._store.count(keys.log(name, status)) for name in upstreams])
            )
        firsts = [
            i for name in upstreams for i in await self._store.members(keys.log(name, DEFERRED), limit=1)
        ]
        self._metrics.oldest.set(
            max(0, self._store.clock.now() - created_at(min(firsts))) / SECOND if firsts else 0
        )
        dues = sorted(keys.parse_due_member(member)[0] for member in await due_members(self._store, 1))
        self._metrics.overdue.set(max(0, self._store.clock.now() - dues[0]) / SECOND if dues else 0)

        queued = (await self._store.transact(notifications.size)).used if self._upstreams.config.notify else 0
        self._metrics.queued_notifications.set(queued)

        paused = await self._store.transact(lambda tx: pauses.in_force(tx, self._upstreams))
        counts = await self._usage.by_policy()
        held = {name: await count_held(self._store, name) for name in list(self._upstreams)}
        closed = {
            policy: await self._store.count(keys.closed_counts(policy.name))
            for policy in {rule.policy for rule in self._upstreams.rules() if rule.counts_failures}
        }
        self._metrics.closed.clear()
        for counted, number in closed.items():
            self._metrics.closed.labels(counted.name, "shadow" if counted.shadow else "enforced").set(number)
        reported = await lines.by_upstream(self._store, self._upstreams)
        self._metrics.line_state.clear()
        for name, shown in reported.items():
            for each in shown:
                self._metrics.line_state.labels(name, each["line"], each["state"]).set(1)
        self._metrics.held.clear()
        for name, messages in held.items():
            self._metrics.held.labels(name).set(messages)
        self._metrics.paused.clear()
        for name in self._upstreams:
            self._metrics.paused.labels(name).set(any((p.kind, p.name) == ("upstream", name) for p in paused))
        for kind in pauses.KINDS:
            self._metrics.pauses.labels(kind).set(sum(pause.kind == kind for pause in paused))
        self._metrics.usage.clear()
        unlisted = {rule.policy.name for rule in self._upstreams.rules() if has_many_counts(rule)}
        for policy, fullest in counts.items():
            if fullest or policy not in unlisted:
                self._metrics.usage.labels(policy).set(fullest[0].ratio if fullest else 0)
