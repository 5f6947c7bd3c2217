"""Prometheus metrics. Every label value comes from the policy file or a fixed list, never from a request."""

import asyncio
from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector, generate_latest

from gateway import keys
from gateway.admin.tallies import Tally, Timings
from gateway.admin.unknown_routes import UnknownRoutes
from gateway.clock import SECOND
from gateway.delivery import gate
from gateway.delivery.gateway import Gateway
from gateway.delivery.message import (
    CANCELLED,
    DEFERRED,
    FAILED,
    REJECTED,
    SENT,
    UNDELIVERABLE,
    UNKNOWN,
    Message,
    created_at,
)
from gateway.delivery.operating import usage
from gateway.delivery.ports import Observer, Result
from gateway.providers.base import Outcome
from gateway.store.base import StoreUnavailable

# An overloaded gateway is slow to read its store. The scrape then has the last reading, and current counters.
_SECONDS_FOR_THE_STORE = 2
_IN_OUTBOX = (DEFERRED, UNDELIVERABLE, UNKNOWN)
_ENDS = (SENT, UNDELIVERABLE, FAILED, UNKNOWN, CANCELLED, REJECTED)


class Metrics(Observer):
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, help: str, *labels: str) -> Tally:
            registry.register(tally := Tally(f"sendgate_{name}", help, *labels))
            return tally

        def gauge(name: str, help: str, *labels: str) -> Gauge:
            return Gauge(f"sendgate_{name}", help, labels, registry=registry)

        def histogram(name: str, help: str) -> Timings:
            registry.register(timings := Timings(f"sendgate_{name}", help))
            return timings

        self.requests = counter(
            "requests", "Requests answered, by Sendgate-Status.", "upstream", "operation", "status"
        )
        self.messages = counter("messages", "Messages that reached an end.", "upstream", "status")
        self.decisions = counter("policy_decisions", "What each policy decided.", "policy", "decision")
        self.attempts = counter("upstream_attempts", "Attempts at a provider.", "upstream", "outcome")
        self.webhooks = counter("webhooks", "Webhooks received.", "upstream", "result")
        self._unknown = counter("unknown_routes", "Writes to a route that is not known.", "upstream")
        self.reloads = counter("config_reloads", "Reloads of the policy file.", "result")
        self.config_ok = gauge(
            "config_last_reload_successful", "0 while the file on disk is not the one in force."
        )
        self._request_time = histogram("request_duration_seconds", "Time to answer a caller, waits included.")
        self._attempt_time = histogram("upstream_attempt_duration_seconds", "Time one attempt took.")
        self._usage = gauge("policy_usage_ratio", "Used over max, for the policy's fullest count.", "policy")
        self._outbox = gauge(
            "outbox_messages", "Messages that wait for their time or for an operator.", "status"
        )
        self._oldest = gauge("outbox_oldest_age_seconds", "Age of the oldest deferred message.")
        self._overdue = gauge("outbox_overdue_seconds", "How far the outbox has fallen behind its schedule.")
        self._undeliverable = gauge(
            "undeliverable_ratio", "Of messages sent or undeliverable since start, the latter."
        )
        self._paused = gauge("upstream_paused", "1 while an operator has paused the upstream.", "upstream")
        self._breaker = gauge("upstream_breaker_open", "1 while the circuit breaker is open.", "upstream")
        self._waiting = gauge("waiting_requests", "Requests held in this process until there is room.")
        self._store_up = gauge("store_up", "1 if the store answered when last read.")

        self.unknown_routes = UnknownRoutes()
        self._reading: asyncio.Task[None] | None = None
        self._store_up.set(1)
        self.config_ok.set(1)
        self.reloads.counts.update({("success",): 0, ("failure",): 0})

    def answered(self, upstream: str, operation: str, result: Result, elapsed: int) -> None:
        self.requests.counts[upstream, operation, result.status] += 1
        self._request_time.observe(upstream, elapsed)

    def decided(self, decisions: Mapping[str, str]) -> None:
        for labels in decisions.items():
            self.decisions.counts[labels] += 1

    def attempted(self, upstream: str, outcome: Outcome, elapsed: int) -> None:
        self.attempts.counts[upstream, outcome] += 1
        self._attempt_time.observe(upstream, elapsed)

    def settled(self, message: Message) -> None:
        if message.status is not DEFERRED:
            self.messages.counts[message.upstream, message.status] += 1

    def received(self, upstream: str, result: str) -> None:
        self.webhooks.counts[upstream, result] += 1

    def unknown_route(self, upstream: str, shape: str) -> None:
        self._unknown.counts[upstream,] += 1
        self.unknown_routes.note(upstream, shape)

    def reloaded(self, *, ok: bool) -> None:
        self.reloads.counts["success" if ok else "failure",] += 1
        self.config_ok.set(ok)

    async def scrape(self, gateway: Gateway) -> bytes:
        ctx = gateway.ctx
        self._breaker.clear()
        for name, route in ctx.routes.items():
            self._breaker.labels(name).set(route.health.breaker.is_open)
            for status in _ENDS:  # a series that starts at 1 hides its first rise from rate()
                self.messages.counts.setdefault((name, status), 0)
            for outcome in Outcome:
                self.attempts.counts.setdefault((name, outcome), 0)
            self._unknown.counts.setdefault((name,), 0)
        self._waiting.set(len(ctx.room))
        sent, undeliverable = (
            sum(count for (_, end), count in self.messages.counts.items() if end == status)
            for status in (SENT, UNDELIVERABLE)
        )
        self._undeliverable.set(undeliverable / max(1, undeliverable + sent))
        if self._reading is None or self._reading.done():
            self._reading = ctx.spawn(self._try_store(gateway))
        await asyncio.wait([self._reading], timeout=_SECONDS_FOR_THE_STORE)
        return generate_latest(self.registry)

    async def _try_store(self, gateway: Gateway) -> None:
        try:
            await self._read_store(gateway)
            self._store_up.set(1)
        except StoreUnavailable:
            self._store_up.set(0)

    async def _read_store(self, gateway: Gateway) -> None:
        ctx, upstreams = gateway.ctx, await gateway.ctx.upstream_names()
        for status in _IN_OUTBOX:
            self._outbox.labels(status).set(
                sum([await ctx.store.count(keys.log(name, status)) for name in upstreams])
            )
        firsts = [i for name in upstreams for i in await ctx.store.members(keys.log(name, DEFERRED), limit=1)]
        self._oldest.set(max(0, ctx.clock.now() - created_at(min(firsts))) / SECOND if firsts else 0)
        dues = [keys.parse_due_member(member)[0] for member in await ctx.store.members(keys.DUE, limit=1)]
        self._overdue.set(max(0, ctx.clock.now() - dues[0]) / SECOND if dues else 0)

        paused = await ctx.store.transact(
            lambda tx: {name: gate.load(tx, name).paused for name in ctx.routes}
        )
        counts = await usage.by_policy(gateway)
        self._paused.clear()
        for name, is_paused in paused.items():
            self._paused.labels(name).set(is_paused)
        self._usage.clear()
        for policy, fullest in counts.items():
            self._usage.labels(policy).set(fullest[0].ratio if fullest else 0)
